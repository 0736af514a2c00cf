"""The distribution function and the density of a quantity.

For the step H = 1{z ≤ a}, Stein's equation has the solution g = Φ(z)(1 − Φ(a))/φ(z) below a, and
g = Φ(a)(1 − Φ(z))/φ(z) above it. The kink at a cancels the step.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from attrs import field, frozen
from scipy import special

from zvframework._utils.arrays import EPS, Array
from zvframework.draws.block import rows_to_fit
from zvframework.functionals.base import Functional
from zvframework.laws.normal_scores import SHAPE_ROWS
from zvframework.laws.standard import StandardLaw, State

_FARTHEST = 35.0  # normal score, beyond which 1/φ overflows


@frozen(eq=False)
class _AtPoints(Functional):
    """Functions that each belong to one of the `points`, shape (k, m)."""

    points: Array
    smooth: ClassVar[bool] = False
    _linked: dict[StandardLaw, Array] = field(factory=dict, init=False)

    def linked(self, law: StandardLaw) -> Array:
        """Return the points on the scale of the indices, shape (k, served)."""
        if law not in self._linked:
            self._linked[law] = law.to_index(self.points[:, law.served])
        return self._linked[law]

    def sides(self, law: StandardLaw, state: State) -> tuple[Array, Array, Array]:
        """Return the standardised points, whether each draw is below them, and a factor c.

        The control of a step is −(1 − Φ(a))·c below it, and Φ(a)·c above. All broadcast to
        the shape (n, k, served).
        """
        from_below, from_above = mills_ratios(state.z)
        lower = state.speed + from_below * state.misfit
        upper = state.speed - from_above * state.misfit
        points = self.linked(law)
        below = state.index[:, None] <= points
        centre, scale = state.centre[:, None], state.scale[:, None]
        if (centre == centre[0]).all() and (scale == scale[0]).all():  # as in a marginal law
            centre, scale = centre[:1], scale[:1]
        at = points - centre
        at /= scale
        return at, below, np.where(below, lower[:, None], upper[:, None])


@frozen(eq=False)
class Steps(_AtPoints):
    """1{y ≤ t} for each of the thresholds t in `points`."""

    def values(self, y: Array) -> Array:
        return (y[:, None] <= self.points).astype(float)

    def controls(self, law: StandardLaw, state: State) -> Array:
        at, below, factor = self.sides(law, state)
        (a,) = law.normal_scores(at)
        if len(a) == 1:
            return np.asarray(np.where(below, -special.ndtr(-a), special.ndtr(a)) * factor)
        sign = np.where(below, -1.0, 1.0)
        factor *= sign
        factor *= special.ndtr(np.multiply(sign, a, out=a), out=a)
        return factor

    def unseen(self, law: StandardLaw) -> Array:
        below = (law.sample.f[:, None, law.served] <= self.points[:, law.served]).mean(axis=0)
        return np.asarray((1 - below) * law.unseen[0] + below * law.unseen[1])


@frozen(eq=False)
class Kernels(_AtPoints):
    """A normal kernel at each of the `points`, each with its `bandwidth`.

    The control is the derivative in t of the control of a step. That has a spike at t, which is
    smoothed by the same kernel. So where the index is exact, the kernels and their bias cancel.
    """

    bandwidth: Array = field(kw_only=True)
    smoothing_bias: Array = field(kw_only=True)

    @property
    def bias(self) -> Array:
        return self.smoothing_bias

    def values(self, y: Array) -> Array:
        found = _kernel(y[:, None] - self.points, self.bandwidth)
        return np.where(found * self.bandwidth > EPS, found, 0.0)  # or its unit could underflow

    def controls(self, law: StandardLaw, state: State) -> Array:
        at, _, factor = self.sides(law, state)
        (a, slope), points = law.normal_scores(at, 1), self.linked(law)
        stretch = law.by_link(np.nan_to_num(points), lambda link, index: link.slope(index))
        smooth = np.where(np.isfinite(points), _kernel(a, 1.0) * slope * factor / stretch, 0.0)
        distance = law.to_values(state.index)[:, None] - self.points[:, law.served]
        spike = state.speed[:, None] * _kernel(distance, self.bandwidth[:, law.served])
        return np.asarray(smooth / state.scale[:, None] - spike)

    @np.errstate(all="ignore")
    def unseen(self, law: StandardLaw) -> Array:
        # What the spikes fail to cancel of the kernels has a bias, which narrower kernels show.
        rows = rows_to_fit(law.sample, SHAPE_ROWS)
        state, y = law.at(rows), rows.f[:, law.served]
        wide, narrow = (self._left(law, state, y, share) for share in (1.0, 0.5))
        # An error in F is spread over the local scale, from which the bandwidth came.
        below = (y[:, None] <= self.points[:, law.served]).mean(axis=0).clip(0.01, 0.99)
        scale = self.bandwidth[:, law.served] * law.sample.draws.size**0.2
        tails = law.unseen.max(axis=0) * np.maximum(np.abs(special.ndtri(below)), 1.0) / scale
        return np.asarray(4 / 3 * np.abs(wide - narrow) + tails + self._one_more(law, state, y))

    def _one_more(self, law: StandardLaw, state: State, y: Array) -> Array:
        """Return how far one more draw at each point would move the estimate.

        That is the law's error in the score, over n. The nearest draw shows that error.
        """
        nearest = np.array([np.abs(y - t).argmin(axis=0) for t in self.points[:, law.served]])
        at = state.take((nearest, np.arange(len(law.served))))
        slope = law.normal_scores((at.index - at.centre) / at.scale, 1)[1] / at.scale
        slope /= law.by_link(at.index, lambda link, index: link.slope(index))
        return np.asarray(np.nan_to_num(np.abs(at.misfit) * slope) / law.sample.draws.size)

    def _left(self, law: StandardLaw, state: State, y: Array, share: float) -> Array:
        """Return the mean of the kernels less the spikes, at a `share` of the bandwidths."""
        index, found = law.to_values(state.index), []
        for t, width in zip(self.points[:, law.served], self.bandwidth[:, law.served], strict=True):
            own, spike = (_kernel(values - t, share * width) for values in (y, index))
            found.append((own - state.speed * spike).mean(axis=0))
        return np.array(found)


def _kernel(distance: Array, bandwidth: Array | float) -> Array:
    z = distance / bandwidth
    return np.asarray(np.exp(-z * z / 2) / (np.sqrt(2 * np.pi) * bandwidth))


def mills_ratios(z: Array) -> tuple[Array, Array]:
    """Return Φ(z)/φ(z) and (1 − Φ(z))/φ(z)."""
    z = z.clip(-_FARTHEST, _FARTHEST)
    whole = np.sqrt(2 * np.pi) * np.exp(z * z / 2)
    inner = whole - (outer := whole * special.ndtr(-np.abs(z)))
    return np.where(z < 0, outer, inner), np.where(z < 0, inner, outer)
