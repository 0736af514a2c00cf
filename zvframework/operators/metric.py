"""The metrics M(x) of the Schrödinger operator."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array, Function, as_float, probe_size
from zvframework._utils.derivatives import differentiate
from zvframework._utils.options import not_adapted
from zvframework.draws.block import Block
from zvframework.errors import InputError


class Metric(ABC):
    """A symmetric matrix at each point."""

    varies = False

    @abstractmethod
    def adapt(self, sample: Block) -> Metric:
        """Return the metric to use in the coordinates of `sample`."""

    @abstractmethod
    def at(self, block: Block) -> tuple[Array, Array]:
        """Return M, shaped as `TrialFunction.diffusion` takes it, and the drift Ms + ∇·M."""


def as_metric(metric: Any) -> Metric | None:
    """Interpret the `metric` argument of `Schrodinger`."""
    if metric is None or isinstance(metric, Metric):
        return metric
    if isinstance(metric, str):
        if metric != "covariance":
            raise InputError(f'metric is {metric!r}, but the only one by name is "covariance".')
        return _Covariance()
    if callable(metric):
        return _Field(metric)
    matrix = np.array(as_float(metric, "metric"))
    matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
    _require_symmetric(np.atleast_2d(matrix)[None])
    if not matrix.any():
        raise InputError("The metric is zero, and so is every control. Use None for the identity.")
    return _Constant(matrix, "matrix")


def _require_symmetric(matrices: Array) -> None:
    square = matrices.ndim == 3 and matrices.shape[1] == matrices.shape[2]
    if not (square and np.isfinite(matrices).all()) or not np.allclose(
        matrices, matrices.swapaxes(1, 2), atol=1e-10 * np.abs(matrices).max(initial=0.0)
    ):
        raise InputError(
            f"The metric, of shape {matrices.shape[1:]}, must be a finite symmetric matrix. "
            "Pass (M + M.T) / 2."
        )


@frozen(eq=False, repr=False)
class _Constant(Metric):
    matrix: Array
    name: str

    def adapt(self, sample: Block) -> Metric:
        dim, free = sample.draws.dim, sample.chart.free
        matrix = self.matrix if self.matrix.ndim else self.matrix * np.eye(dim)
        if len(matrix) != dim:
            raise InputError(
                f"The metric has shape {matrix.shape}, but the draws need {(dim, dim)}."
            )
        return evolve(self, matrix=matrix if free is None else matrix[np.ix_(free, free)])

    def at(self, block: Block) -> tuple[Array, Array]:
        diagonal = self.matrix.diagonal()
        if np.count_nonzero(self.matrix) == np.count_nonzero(diagonal):
            return diagonal[None], block.gradient * diagonal
        return self.matrix[None], block.gradient @ self.matrix

    def __repr__(self) -> str:
        return self.name


@frozen(repr=False)
class _Covariance(Metric):
    def adapt(self, sample: Block) -> Metric:
        covariance = np.cov(sample.x.T, aweights=sample.weights, ddof=0)
        return _Constant(np.atleast_2d(covariance), repr(self))

    def at(self, block: Block) -> tuple[Array, Array]:
        raise not_adapted("The covariance metric")

    def __repr__(self) -> str:
        return "'covariance'"


@frozen(repr=False)
class _Field(Metric):
    function: Function
    varies = True

    def adapt(self, sample: Block) -> Metric:
        if sample.chart.free is not None:
            raise InputError(
                "A metric that depends on position needs draws without fixed or repeated "
                "coordinates. Remove those columns from x and from the gradient."
            )
        self._values(sample.x[: probe_size(sample.x.shape[1])])
        values = self._values(sample.x)
        if values.ndim == 3:
            _require_symmetric(values)
        return self

    def at(self, block: Block) -> tuple[Array, Array]:
        metric, slopes = self._values(block.x), differentiate(self._values, block.x)
        if metric.ndim == 2:
            return metric, metric * block.gradient + np.einsum("njj->nj", slopes)
        drift = np.einsum("nij,nj->ni", metric, block.gradient) + np.einsum("nijj->ni", slopes)
        return metric, drift

    def _values(self, x: Array) -> Array:
        values, (n, dim) = as_float(self.function(x), "metric"), x.shape
        if values.shape in ((n,), (n, 1)):
            return np.broadcast_to(values.reshape(n, 1), x.shape)
        if values.shape not in ((n, dim), (n, dim, dim)):
            raise InputError(
                f"The metric returned shape {values.shape} for points of shape {x.shape}, but "
                f"{(n,)}, {(n, dim)} or {(n, dim, dim)} is needed."
            )
        return values

    def __repr__(self) -> str:
        return "function"
