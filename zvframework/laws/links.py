"""Rising maps from a quantity to the scale of a smooth index of the point."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Literal

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import Array

_SPACING = 0.01  # standard deviations between knots, so that rounding cannot bend the spline
_BEND_STEP = 0.5  # standard deviations, the gap that chance leaves between the outermost draws
_THINNING = 2.0  # of log mass, for each standard deviation beyond them; a normal tail has 3.5


class Link(ABC):
    """A strictly rising map from the values of a quantity to those of its index."""

    @abstractmethod
    def to_index(self, values: Array) -> Array:
        """Return the index at some values; ±∞ where they lie beyond the map's range."""

    @abstractmethod
    def to_values(self, index: Array) -> Array:
        """Return the inverse of `to_index`."""

    @abstractmethod
    def slope(self, index: Array) -> Array:
        """Return the derivative of `to_values`."""

    @property
    def is_linear(self) -> bool:
        """Whether the map only shifts and scales."""
        return False

    @property
    def in_doubt(self) -> float:
        """How many draws' worth of mass may lie where the map no longer rises."""
        return 0.0


@frozen
class NamedLink(Link):
    """The index (g(value) − centre)/scale, for one of the usual link functions g."""

    name: Literal["identity", "log", "logit", "probit"] = "identity"
    centre: float = 0.0
    scale: float = 1.0

    @property
    def is_linear(self) -> bool:
        return self.name == "identity"

    def to_index(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            if self.name == "log":
                values = np.log(values.clip(min=0))
            elif self.name != "identity":
                values = (special.logit if self.name == "logit" else special.ndtri)(
                    values.clip(0, 1)
                )
        return (values - self.centre) / self.scale

    def to_values(self, index: Array) -> Array:
        inverses: dict[str, Any] = {"log": np.exp, "logit": special.expit, "probit": special.ndtr}
        return np.asarray(inverses.get(self.name, np.asarray)(self.centre + self.scale * index))

    def slope(self, index: Array) -> Array:
        linked, values = self.centre + self.scale * index, self.to_values(index)
        if self.name == "probit":
            return np.asarray(self.scale * np.exp(-(linked**2) / 2) / np.sqrt(2 * np.pi))
        if self.name == "logit":
            return np.asarray(self.scale * values * (1 - values))
        return self.scale * (values if self.name == "log" else np.ones(values.shape))


@frozen(eq=False)
class TabulatedLink(Link):
    """A link that is known only at the draws, such as a sampler's transform of a coordinate.

    Attributes
    ----------
    index, values : array
        The knots, both strictly rising.
    spline : scipy.interpolate.CubicSpline
        Through them. It is not let out of the range of the two knots around it.
    """

    index: Array
    values: Array
    spline: Any

    @classmethod
    def through(cls, index: Array, values: Array) -> TabulatedLink | None:
        """Join sorted values and a standardised index that rises with them, if they are enough."""
        from scipy.interpolate import CubicSpline

        steps = np.floor(np.maximum.accumulate(index) / _SPACING)
        knots = np.flatnonzero(np.diff(steps, prepend=-np.inf) > 0)
        knots = knots[np.diff(values[knots], prepend=-np.inf) > 0]
        if len(knots) < 4:
            return None
        return cls(index[knots], values[knots], CubicSpline(index[knots], values[knots]))

    def to_index(self, values: Array) -> Array:
        index = np.interp(values, self.values, self.index)
        low, high = (self.index[k] for k in self._knots_around(index))
        for _ in range(3):  # Newton's steps
            misses = self.spline(index) - values.clip(self.values[0], self.values[-1])
            index = (index - misses / self.slope(index)).clip(low, high)
        index[values < self.values[0]] = -np.inf
        index[values > self.values[-1]] = np.inf
        return index

    def to_values(self, index: Array) -> Array:
        low, high = (self.values[k] for k in self._knots_around(index))
        return np.asarray(self.spline(index).clip(low, high))

    def slope(self, index: Array) -> Array:
        left, right = self._knots_around(index)
        chord = (self.values[right] - self.values[left]) / (self.index[right] - self.index[left])
        return np.asarray(self.spline(index, 1).clip(chord / 3, 3 * chord))

    @property
    def in_doubt(self) -> float:
        """The mass beyond a pole or a turning point, to which the bend at either end points.

        At a distance d from one, the slope is a power of d. So the reciprocal of the change in its
        logarithm is proportional to d. About one draw's worth of mass lies beyond each end.
        """
        step = min(_BEND_STEP, np.ptp(self.index) / 6)
        index = self.index[[0, -1], None] + step * np.outer([1, -1], np.arange(4))
        with np.errstate(all="ignore"):
            outer, inner = np.diff(np.log(np.abs(np.diff(self.to_values(index))))).T
            distance = step * (inner / (outer - inner) - 1)
        ahead = (outer / inner > 1) & (np.abs(outer) > _SPACING)
        return float(np.exp(-_THINNING * distance[ahead].clip(min=0)).sum())

    def _knots_around(self, index: Array) -> tuple[Array, Array]:
        right = self.index.searchsorted(index).clip(1, len(self.index) - 1)
        return right - 1, right
