"""Box-shaped supports, and the log and logit coordinates that remove their boundaries."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import Array
from zvframework.errors import InputError

_LARGEST_EXPONENT = 709.0  # whose exponential is finite


def as_bounds(bounds: Any, dim: int) -> Array | None:
    """Return bounds as an array of shape (dim, 2), or None if no side is finite.

    `bounds` holds a (lower, upper) pair for each coordinate, or is one pair for them all.
    None stands for an open side, or for an unbounded coordinate.
    """
    if bounds is None:
        return None
    try:
        pairs = list(bounds)
        if any(pair is not None and np.ndim(pair) == 0 for pair in pairs):
            pairs = [pairs] * dim
        sides = [(None, None) if pair is None else pair for pair in pairs]
        table = np.array(
            [(-np.inf if a is None else a, np.inf if b is None else b) for a, b in sides],
            dtype=float,
        )
    except (TypeError, ValueError):
        table = np.empty(0)
    if table.shape != (dim, 2) or not (table[:, 0] < table[:, 1]).all():
        raise InputError(
            f"bounds must hold one (lower, upper) pair, with lower < upper, for each of the "
            f"{dim} coordinates, such as {[(0, None)] * min(dim, 2)}, but is {bounds!r}."
        )
    return table if np.isfinite(table).any() else None


def full_bounds(table: Array | None, dim: int) -> Array:
    """Return a copy of a `table` of bounds, shape (dim, 2), with every side open if it is None."""
    return np.tile([-np.inf, np.inf], (dim, 1)) if table is None else table.copy()


@frozen(eq=False)
class Box:
    """The map y = log(x − lower) − log(upper − x), in which an open side has no term.

    A coordinate with no bound is left alone. Points are arrays of shape (..., dim).
    """

    lower: Array
    upper: Array

    @cached_property
    def _sides(self) -> tuple[Array, Array]:
        return np.isfinite(self.lower), np.isfinite(self.upper)

    @cached_property
    def _rays(self) -> tuple[Array, Array, Array]:
        """Return (edge, sign, other), where x = edge + sign·exp(sign·y) on a half-line.

        `other` marks the remaining coordinates, whose edge and sign are 0.
        """
        below, above = self._sides
        sign = below.astype(float) - above
        return np.select([sign > 0, sign < 0], [self.lower, self.upper]), sign, sign == 0

    @cached_property
    def _intervals(self) -> tuple[Array, Array, Array] | None:
        """Return the coordinates with two bounds, and those bounds."""
        both = np.flatnonzero(np.logical_and(*self._sides))
        return (both, self.lower[both], self.upper[both]) if len(both) else None

    @cached_property
    def _inside(self) -> tuple[Array, Array]:
        return np.nextafter(self.lower, np.inf), np.nextafter(self.upper, -np.inf)

    @property
    def free_dim(self) -> int:
        """The number of unconstrained coordinates."""
        return len(self.lower)

    @property
    def open_sides(self) -> Array:
        """The sign of y towards which a half-line is unbounded; 0 for the other coordinates."""
        return self._rays[1]

    def gaps(self, x: Array) -> tuple[Array, Array]:
        """Return the distances to both bounds, with 1 for an open side."""
        below, above = self._sides
        return np.where(below, x - self.lower, 1.0), np.where(above, self.upper - x, 1.0)

    def free(self, x: Array) -> Array:
        """Map points of the box to unconstrained coordinates."""
        left, right = self.gaps(x)
        return np.where(np.logical_or(*self._sides), np.log(left) - np.log(right), x)

    def constrain(self, y: Array) -> Array:
        """Map unconstrained points into the box; rounding never puts one on a bound."""
        edge, sign, other = self._rays
        x: Array = np.exp(np.minimum(sign * y, _LARGEST_EXPONENT))
        x *= sign
        x += edge
        np.copyto(x, y, where=other)
        if self._intervals is not None:
            both, lower, upper = self._intervals
            logit = y[..., both]
            gap = (upper - lower) * special.expit(-np.abs(logit))
            x[..., both] = np.where(logit < 0, lower + gap, upper - gap)
        np.minimum(np.maximum(x, self._inside[0], out=x), self._inside[1], out=x)
        return x

    def jacobian(self, x: Array) -> tuple[Array, Array]:
        """Return J = dx/dy and d(log J)/dy, so that the gradient in y is J·s + d(log J)/dy.

        The second may lack the leading axes.
        """
        edge, drift, other = self._rays
        jacobian = (x - edge) * drift + other
        if self._intervals is not None:
            both, lower, upper = self._intervals
            left, right = x[..., both] - lower, upper - x[..., both]
            drift = drift + np.zeros(x.shape)
            jacobian[..., both] = left * right / (upper - lower)
            drift[..., both] = (right - left) / (upper - lower)
        return jacobian, drift

    def pull_back(self, x: Array, score: Array) -> Array:
        """Turn ∇log π at x into the gradient in y, Jacobian included."""
        jacobian, drift = self.jacobian(x)
        pulled: Array = score * jacobian + drift
        return pulled

    def log_jacobian(self, y: Array) -> Array:
        """Return log|dx/dy|, summed over coordinates. It keeps falling where x has rounded."""
        exponents = np.minimum(y * self.open_sides, _LARGEST_EXPONENT)  # as in `constrain`
        total: Array = exponents.sum(axis=-1)
        if self._intervals is not None:
            both, lower, upper = self._intervals
            size = np.abs(y[..., both])
            total += (np.log(upper - lower) - size - 2 * np.log1p(np.exp(-size))).sum(axis=-1)
        return total

    def contains(self, x: Array) -> Array:
        """Whether each point lies strictly inside."""
        return np.asarray(((x > self.lower) & (x < self.upper)).all(axis=-1))

    def covers(self, x: Array) -> Array:
        """Whether each point lies inside or on a bound."""
        return np.asarray(((x >= self.lower) & (x <= self.upper)).all(axis=-1))

    def rename(self, names: Sequence[str]) -> tuple[str, ...]:
        """Name the unconstrained coordinates."""
        return tuple(
            f"logit({name})" if below and above else f"log({name})" if below or above else name
            for name, below, above in zip(names, *self._sides, strict=True)
        )


def box_of(bounds: Any, dim: int) -> Box | None:
    """Return the box that `bounds` declare, or None if they declare none."""
    table = as_bounds(bounds, dim)
    return None if table is None else Box(*table.T)
