"""The distribution function and the density of a quantity.

For the step H = 1{z ≤ a}, Stein's equation has the solution g = Φ(z)(1 − Φ(a))/φ(z) below a, and
g = Φ(a)(1 − Φ(z))/φ(z) above it. The kink at a cancels the step.
"""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from attrs import field, frozen
from scipy import special

from zvframework._utils.arrays import Array
from zvframework.functionals.base import Functional
from zvframework.laws.standard import StandardLaw, State

_RANGE = 6.0  # standard deviations that a sample spans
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

        The control of a step is −(1 − Φ(a))·c below it, and Φ(a)·c above. All are (n, k, served).
        """
        from_below, from_above = mills_ratios(state.z)
        lower = state.speed + from_below * state.misfit
        upper = state.speed - from_above * state.misfit
        points = self.linked(law)
        below = state.index[:, None] <= points
        at = (points - state.centre[:, None]) / state.scale[:, None]
        return at, below, np.where(below, lower[:, None], upper[:, None])


@frozen(eq=False)
class Steps(_AtPoints):
    """1{y ≤ t} for each of the thresholds t in `points`."""

    def values(self, y: Array) -> Array:
        return (y[:, None] <= self.points).astype(float)

    def controls(self, law: StandardLaw, state: State) -> Array:
        at, below, factor = self.sides(law, state)
        sign = 1.0 - 2.0 * below
        return np.asarray(sign * special.ndtr(sign * law.normal_scores(at)[0]) * factor)

    def unseen(self, law: StandardLaw) -> Array:
        return np.broadcast_to(law.unseen, self.linked(law).shape)


@frozen(eq=False)
class Kernels(_AtPoints):
    """A normal kernel at each of the `points`, with a `bandwidth` for each quantity.

    The control is the derivative in t of the control of a step. That has a spike at t, which is
    smoothed by the same kernel. So where the index is exact, the kernels and their bias cancel.
    """

    bandwidth: Array = field(kw_only=True)
    smoothing_bias: Array = field(kw_only=True)

    @property
    def bias(self) -> Array:
        return self.smoothing_bias

    def values(self, y: Array) -> Array:
        return _normal((y[:, None] - self.points) / self.bandwidth) / self.bandwidth

    def controls(self, law: StandardLaw, state: State) -> Array:
        at, _, factor = self.sides(law, state)
        (a, slope), points = law.normal_scores(at, 1), self.linked(law)
        stretch = law.by_link(np.nan_to_num(points), lambda link, index: link.slope(index))
        smooth = np.where(np.isfinite(points), _normal(a) * slope * factor / stretch, 0.0)
        distance = law.to_values(state.index)[:, None] - self.points[:, law.served]
        bandwidth = self.bandwidth[law.served]
        spike = state.speed[:, None] * _normal(distance / bandwidth) / bandwidth
        return np.asarray(smooth / state.scale[:, None] - spike)

    def unseen(self, law: StandardLaw) -> Array:
        # What the kernels fail to cancel keeps its share of their bias.
        left = np.minimum(law.mismatch + law.drag, 1.0) * self.smoothing_bias[:, law.served]
        return np.asarray(left + law.unseen / np.ptp(law.sample.f[:, law.served], axis=0) * _RANGE)


def _normal(z: Array) -> Array:
    return np.asarray(np.exp(-z * z / 2) / np.sqrt(2 * np.pi))


def mills_ratios(z: Array) -> tuple[Array, Array]:
    """Return Φ(z)/φ(z) and (1 − Φ(z))/φ(z)."""
    z = z.clip(-_FARTHEST, _FARTHEST)
    outer = np.sqrt(np.pi / 2) * special.erfcx(np.abs(z) / np.sqrt(2))
    inner = np.sqrt(2 * np.pi) * np.exp(z * z / 2) - outer
    return np.where(z < 0, outer, inner), np.where(z < 0, inner, outer)
