"""The marginal score and the kinked fields, as parts for any estimator."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, as_count, as_float
from zvframework._utils.options import require_adapted, with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.coordinates.base import CoordinateMap
from zvframework.draws.block import Block, rows_to_fit
from zvframework.draws.quantities import Quantities
from zvframework.errors import InputError
from zvframework.estimators.separate_groups import SeparateGroups, hierarchy_if_any
from zvframework.functionals.steps import mills_ratios
from zvframework.laws.normal_scores import SHAPE_ROWS, NormalScores
from zvframework.laws.tabulated import MANY_DIMENSIONS, TabulatedMarginal
from zvframework.trials.base import TrialFunction

_FEWEST_DRAWS = 16  # as many as the functions on which a score is regressed


def _as_coordinate(value: Any) -> int:
    return as_count(value, "coordinate", 0)


def _require_coordinate(coordinate: int, sample: Any) -> None:
    if coordinate >= len(sample.names):
        raise InputError(
            f"coordinate is {coordinate}, but the operator has {len(sample.names)}, counted from "
            "0. After zv.MarginalScore only coordinate 0 is left."
        )


@frozen(eq=False, repr=False)
class MarginalScore(CoordinateMap):
    """The map to one coordinate y, with an estimate of the score of its marginal distribution.

    For any vector field v that moves y at unit speed, u = ∇·v + v·s has the mean
    E[u | y] = d log p(y)/dy. So (y, u) serve as the draws and gradients of a problem in one
    dimension, for any gradient operator. `adapt` fits the field that leaves the least noise in u.
    The jackknife does not refit that field; `TabulatedMarginal` cross-fits it.

    Parameters
    ----------
    coordinate : int
        Its position among the operator's coordinates.

    Examples
    --------
    >>> covariance = np.array([[1.0, 0.9], [0.9, 1.0]])
    >>> x = np.random.default_rng(0).multivariate_normal([0, 0], covariance, 2000)
    >>> draws = zv.Draws(x, gradient=-x @ np.linalg.inv(covariance))
    >>> estimator = zv.Estimator(zv.SteinField(maps=zv.MarginalScore(1)), zv.KinkedField(1.0))
    >>> estimator.estimate(draws, lambda x: x[:, 1] <= 1).mean.round(3)
    array([0.841])
    """

    coordinate: int = field(default=0, converter=_as_coordinate)
    _law: TabulatedMarginal | None = field(default=None, init=False)

    def adapt(self, sample: Any) -> MarginalScore:
        _require_coordinate(self.coordinate, sample)

        def coordinate(x: Array) -> Array:
            return np.asarray(sample.chart.points(x)[:, self.coordinate])

        hierarchy = hierarchy_if_any(sample) if len(sample.names) > MANY_DIMENSIONS else None
        groups = SeparateGroups.find(sample, hierarchy)
        law = TabulatedMarginal(None if groups is None else groups.marginalization).adapt(
            evolve(sample, quantities=Quantities((coordinate,), {}))
        )
        if law.links(1)[0] is None:
            raise InputError(
                "A marginal score is learned from a coordinate that moves, and from finite "
                "gradients. Take more draws, or leave out zv.MarginalScore."
            )
        return with_state(self, _law=law)

    def transform(self, x: Array, score: Array) -> tuple[Array, Array]:
        """Return the coordinate of `x`, and its marginal score from `score`; each is (n, 1)."""
        law = require_adapted(self, self._law)
        return self.points(x), law._score_of_coordinate(x, score)[:, None]

    def points(self, x: Array) -> Array:
        return x[:, [self.coordinate]]

    def rename(self, names: Sequence[str]) -> Sequence[str]:
        return [names[self.coordinate]]

    def __repr__(self) -> str:
        return f"MarginalScore({self.coordinate})"


def _as_thresholds(given: Any) -> tuple[float, ...]:
    thresholds = np.atleast_1d(as_float(given, "thresholds"))
    if thresholds.ndim != 1 or not thresholds.size or not np.isfinite(thresholds).all():
        raise InputError(f"thresholds must be one or more finite numbers, but is {given!r}.")
    return tuple(thresholds.tolist())


@defers_to_overrides
@frozen(eq=False, repr=False)
class KinkedField(TrialFunction):
    """Functions of one coordinate y with a kink at each threshold, for `SteinField`.

    A polynomial cannot follow the step of 1{y ≤ t}, but the derivative of a kink can. For a
    density p with distribution function F, g(y) = (F(min(y, t)) − F(y)·F(t))/p(y) gives the
    control g′ + g·p′/p = 1{y ≤ t} − F(t) exactly. `adapt` fits p to the scores. The family has g
    and y·g for each threshold, and then y and y². In several dimensions, put `MarginalScore`
    before it.

    Parameters
    ----------
    thresholds : float or sequence of float
        In the operator's coordinate, which is the log or the logit of a bounded one.
    coordinate : int
        Its position among the operator's coordinates.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal(2000)
    >>> estimator = zv.Estimator(zv.SteinField(), zv.KinkedField(-1.0))
    >>> estimator.estimate(zv.Draws(x, gradient=-x), x <= -1).mean.round(3)
    array([0.159])
    """

    thresholds: tuple[float, ...] = field(converter=_as_thresholds)
    coordinate: int = field(default=0, converter=_as_coordinate)
    _shape: NormalScores | None = field(default=None, init=False)
    _range: Any = field(default=None, init=False)

    def adapt(self, sample: Block) -> KinkedField:
        _require_coordinate(self.coordinate, sample)
        rows = rows_to_fit(sample, SHAPE_ROWS)
        y, score = rows.x[:, [self.coordinate]], rows.gradient[:, [self.coordinate]]
        if len(np.unique(y)) < _FEWEST_DRAWS:
            raise InputError(f"KinkedField needs at least {_FEWEST_DRAWS} different draws.")
        return with_state(self, _shape=NormalScores.fit(y, score), _range=(y.min(), y.max()))

    def value(self, x: Array) -> Array:
        return self._functions(x)[0]

    def gradient(self, x: Array) -> Array:
        slopes = self._functions(x)[1]
        return np.asarray(slopes[:, :, None] * (np.arange(x.shape[1]) == self.coordinate))

    @property
    def has_derivatives(self) -> bool:
        return True

    def count(self, dim: int) -> int:
        return 2 * len(self.thresholds) + 2

    def labels(self, names: Sequence[str]) -> Sequence[str]:
        name = names[self.coordinate]
        kinks = [f"kink({name} = {t:g})" for t in self.thresholds]
        return [*kinks, *(f"z·{kink}" for kink in kinks), f"z({name})", f"z({name})²"]

    def _functions(self, x: Array) -> tuple[Array, Array]:
        """Return the functions, and their derivatives in the coordinate."""
        shape = require_adapted(self, self._shape)

        def ratios(y: Array) -> tuple[Array, Array]:
            """Return F/p and (1 − F)/p, shape (2, n, 1), and their derivatives."""
            score, slope, bend = shape.at(y, 2)
            ratio = np.array(mills_ratios(score)) / slope
            return ratio, [[[1]], [[-1]]] + ratio * (score * slope - bend)

        y, at = x[:, [self.coordinate]], np.clip(self.thresholds, *self._range)
        # Beyond the draws each function is constant. Each is scaled to 1 at its kink.
        within, peaks = y.clip(*self._range), ratios(at[:, None])[0].swapaxes(1, 2)
        g, slope = (np.where(y > at, *(each / peaks)[::-1]) for each in ratios(within))
        z, slope = (y - shape.centre) / shape.scale, slope * (y == within) * shape.scale
        slopes = np.hstack([slope, g + z * slope, np.ones(z.shape), 2 * z])
        return np.hstack([g, z * g, z, z**2]), slopes / shape.scale

    def __repr__(self) -> str:
        where = f", coordinate={self.coordinate}" * (self.coordinate > 0)
        return f"KinkedField({list(self.thresholds)}{where})"
