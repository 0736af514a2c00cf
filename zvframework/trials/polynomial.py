"""Polynomial trial functions."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, as_count, as_points, as_positions
from zvframework._utils.options import changed_options, with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.coordinates.frame import Frame
from zvframework.coordinates.plane import Plane
from zvframework.coordinates.whitening import WELL_CONDITIONED, Whitening
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.trials.base import TrialFunction
from zvframework.trials.monomials import Monomials, monomial_count, monomials

_MOST_MONOMIALS = 2_000_000  # their controls at a few hundred draws would fill the memory
# Condition numbers of the correlations that need no rotation. Linear functions lose few digits.
# More functions than draws need a penalty, and a rotation would hide the lasso's sparsity.
_LINEAR_CONDITION = 1e3
_SPARSE_CONDITION = 1e4


def as_degree(degree: int) -> int:
    """Check a `degree` argument."""
    return as_count(degree, "degree")


def _as_coordinates(coordinates: Iterable[int] | None) -> tuple[int, ...] | None:
    return None if coordinates is None else tuple(sorted(set(as_positions(coordinates))))


@defers_to_overrides
@frozen(eq=False, repr=False)
class Polynomial(TrialFunction):
    """The monomials up to a degree.

    They are ordered by degree and then lexicographically: x₀, x₁, x₀², x₀x₁, x₁². An estimator
    works in a better-conditioned basis of the same span, and reports coefficients for these.

    With `Schrodinger` they give the controls of Mira, Solgi and Imparato (2010).

    Parameters
    ----------
    degree : int
        In d dimensions there are C(d + degree, d) − 1 functions.
    min_degree : int
        Leave out lower degrees. With 0 the constant comes first, for an operator that does not map
        it to zero. With 2, every gradient vanishes at the origin, which suits a density that is
        positive at a bound at 0. Such a family stays on the original scale.
    coordinates : sequence of int, optional
        Use only these coordinates, counted from 0.
    cross_terms : bool
        With False, use only the powers of each coordinate: d × degree functions.

    Examples
    --------
    >>> zv.Polynomial(2).labels(["a", "b"])
    ['a', 'b', 'a^2', 'a*b', 'b^2']
    >>> zv.Polynomial(2, min_degree=0).value(np.array([[2.0, 3.0]]))
    array([[1., 2., 3., 4., 6., 9.]])
    """

    degree: int = field(converter=as_degree)
    min_degree: int = field(default=1, kw_only=True)
    coordinates: tuple[int, ...] | None = field(
        default=None, kw_only=True, converter=_as_coordinates
    )
    cross_terms: bool = field(default=True, kw_only=True)
    _frame: Frame | None = field(default=None, init=False)

    known_smooth = True

    def __attrs_post_init__(self) -> None:
        if as_count(self.min_degree, "min_degree", 0) > self.degree:
            raise InputError(f"min_degree is {self.min_degree}, above degree {self.degree}.")

    def value(self, x: Array) -> Array:
        table, frame, x = self._setting(x)
        return table.values(frame.points(self._own(x)))[self._first(table) :].T

    def gradient(self, x: Array) -> Array:
        table, frame, x = self._setting(x)
        z = frame.points(self._own(x))
        axes = frame.vectors(self._own(np.eye(x.shape[1])))
        slopes = [table.derivative(z, np.broadcast_to(a[:, None], z.shape)) for a in axes.T]
        return np.stack(slopes)[:, self._first(table) :].T

    def laplacian(self, x: Array) -> Array:
        return Polynomial.diffusion(self, x, np.zeros(np.shape(x)))  # a subclass's calls this

    def hessian(self, x: Array) -> Array:
        table, frame, x = self._setting(x)
        axes = frame.vectors(self._own(np.eye(x.shape[1])))
        second = table.hessians(frame.points(self._own(x)))[self._first(table) :]
        return np.asarray(axes.T @ np.moveaxis(second, -1, 0) @ axes)

    def diffusion(
        self, x: Array, drift: Array, metric: Array | None = None, *, factor: float = 1.0
    ) -> Array:
        table, frame, x = self._setting(x)
        if metric is not None and self.coordinates is not None:
            metric = self._own(metric)
            metric = metric if metric.ndim == 2 else metric[:, self.coordinates]
        z, velocity = frame.points(self._own(x)), frame.vectors(self._own(drift), factor)
        return table.diffusion(z, velocity, factor * frame.metric(metric))[self._first(table) :].T

    def divergence(self, x: Array, score: Array) -> Array:
        table, frame, x = self._setting(x)
        own = self._positions(x.shape[1])
        values = table.values(frame.points(self._own(x)))
        # The fields point along the frame's own axes, so each derivative is one monomial.
        scores = frame.scores(self._own(score))
        if self.coordinates is not None:
            scores, turned = score.T.copy(), scores
            scores[own] = turned
        out = values[:, None] * scores
        monomial, variable, power, lowered = table.partials
        out[monomial, own[variable]] += power[:, None] * values[lowered]
        return out[self._first(table) if self.original_scale else 0 :].reshape(-1, len(x)).T

    def adapt(self, sample: Block) -> Polynomial:
        self._setting(sample.x)
        frame = self._within_span(self._for_overrides(sample)).frame_for(self._own(sample.x))
        return with_state(self, _frame=None if frame.is_identity else frame)

    def as_written(self, sample: Block) -> TrialFunction:
        return self.adapt(sample.as_written())

    def _within_span(self, sample: Block) -> Whitening:
        """Return as much of the sample's trial coordinates as keeps the span, and is of use."""
        offered = sample.trial_coordinates
        condition = offered.condition
        if self.min_degree > 1 or not self.cross_terms:
            condition = np.inf  # a rotation would change the span
        elif self.degree == 1:
            condition = max(condition, _LINEAR_CONDITION)
        elif (
            offered == WELL_CONDITIONED
            and self._table(sample.x.shape[1]).size - 1 > sample.draws.size
        ):
            condition = _SPARSE_CONDITION
        # A shift keeps the span only if every lower degree is there.
        return evolve(offered, centre=offered.centre and self.min_degree <= 1, condition=condition)

    @property
    def original_scale(self) -> bool:
        return self.min_degree > 1

    def count(self, dim: int) -> int:
        dim = len(self._positions(dim))
        below = monomial_count(dim, self.min_degree - 1, self.cross_terms)
        return monomial_count(dim, self.degree, self.cross_terms) - below

    def labels(self, names: Sequence[str]) -> Sequence[str]:
        table = self._table(len(names))
        return table.labels([names[j] for j in self._positions(len(names))])[self._first(table) :]

    def field_count(self, dim: int) -> int:
        return dim * (self.count(dim) + self._adds_constant_fields)

    def field_labels(self, names: Sequence[str]) -> Sequence[str]:
        functions = ["1"] * self._adds_constant_fields + list(self.labels(names))
        return [f"{g} along {name}" for g in functions for name in names]

    def function_of_field(self, dim: int) -> Array:
        return np.repeat(np.arange(-self._adds_constant_fields, self.count(dim)), dim)

    @property
    def _adds_constant_fields(self) -> int:
        return int(self.min_degree == 1)

    def function_degrees(self, dim: int) -> Array:
        used, degrees = len(self._positions(dim)), np.arange(self.min_degree - 1, self.degree + 1)
        counts = [monomial_count(used, q, self.cross_terms) for q in degrees.tolist()]
        return np.repeat(degrees[1:], np.diff(counts))

    def function_coordinates(self, dim: int) -> Array | None:
        if self.cross_terms:
            return None
        powers = np.tile(self._positions(dim), self.degree + 1 - max(self.min_degree, 1))
        return powers if self.min_degree else np.append(-1, powers)

    def raw_coefficients(self, coefficients: Array, *, fields: bool = False) -> Array:
        frame = self._frame
        if frame is None:
            return coefficients
        table = monomials(len(frame.scale), self.degree, self.cross_terms)
        first = 0 if fields and not self.original_scale else self._first(table)
        full = np.zeros((table.size, coefficients.size // max(1, table.size - first)))
        full[first:] = coefficients.reshape(full[first:].shape)
        raw = table.substitute(full, frame.matrix, frame.shift)[first:]
        if fields:
            raw = raw.reshape(len(raw), -1, coefficients.shape[1])
            own, inverse = self._positions(raw.shape[1]), frame.inverse
            raw[:, own] = (np.diag(inverse) if inverse.ndim == 1 else inverse) @ raw[:, own]
        return raw.reshape(coefficients.shape)

    def degree_in(self, coordinates: Sequence[int]) -> int:
        used = self.coordinates is None or not set(self.coordinates).isdisjoint(coordinates)
        return self.degree if used else 0

    def restrict(self, plane: Plane) -> Polynomial:
        if self.coordinates is None:
            return self
        # A repeated coordinate is stood in for by the one that it repeats.
        used = np.nonzero(self._own(plane.basis))[0].tolist()
        return with_state(self, coordinates=_as_coordinates(used))

    def _positions(self, dim: int) -> Array:
        if self.coordinates is None:
            return np.arange(dim)
        if max(self.coordinates, default=0) >= dim:
            raise InputError(
                f"{self} uses coordinate {max(self.coordinates)}, but there are only {dim}, "
                "counted from 0."
            )
        return np.array(self.coordinates, dtype=int)

    def _own(self, array: Array) -> Array:
        return array if self.coordinates is None else array[..., self._positions(array.shape[-1])]

    def _table(self, dim: int) -> Monomials:
        table = monomials(len(self._positions(dim)), self.degree, self.cross_terms)
        if table.size > _MOST_MONOMIALS:
            raise InputError(
                f"{self} has {table.size - 1:,} functions in {dim} dimensions, which makes more "
                "controls than memory holds. Lower the degree, or pass coordinates= or "
                "cross_terms=False."
            )
        return table

    def _setting(self, x: Array) -> tuple[Monomials, Frame, Array]:
        x = as_points(x, np.shape(x)[-1])
        table = self._table(x.shape[1])
        return table, self._frame or Frame(np.zeros(table.dim), np.ones(table.dim)), x

    def _first(self, table: Monomials) -> int:
        return monomial_count(table.dim, self.min_degree - 1, self.cross_terms)

    def __repr__(self) -> str:
        return changed_options(self).replace("(degree=", "(")
