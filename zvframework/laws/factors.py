"""The map from non-centred locals ξ to the effects u = A(h)ξ, as a product of one factor per hub.

A factor F is known by its generator G = F⁻¹ dF/dh, since that is what the hub's score shows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from attrs import evolve, frozen
from numpy.polynomial import chebyshev

from zvframework._utils.arrays import Array
from zvframework.laws.matrices import Blocks, Layout

_LOG_RANGE = 100.0  # of a scale: beyond rounding, and products of several stay finite
_STEPS = 128  # of the table of a mixing factor; its error is then about 1e-6
_REACH = 1.5  # of that table, where the hub's range is from −1 to 1


@frozen(eq=False)
class HubFactor(ABC):
    """A matrix F(h) that depends on one hub. Any constant matrix times F would serve as well.

    Attributes
    ----------
    hub : int
        Its position among the coordinates.
    low, high : float
        The hub's range in the draws.
    rows, columns : array of int, shape (entries,)
        The entries of G that are not zero.
    series : array, shape (degree + 1, entries)
        Their Chebyshev series on that range.
    dim : int
    """

    hub: int
    low: float
    high: float
    rows: Array
    columns: Array
    series: Array
    dim: int

    @abstractmethod
    def at(self, x: Array, layout: Layout) -> tuple[Blocks, Blocks]:
        """Return F and its inverse at points `x` of shape (n, dim), in the blocks of a `layout`."""

    def generator(self, x: Array, layout: Layout) -> Blocks:
        """Return G, likewise."""
        return layout.matrices(self.rows, self.columns, self._generator(self._position(x)), 0.0)

    def among(self, kept: Array) -> HubFactor:
        """Return the factor that acts on the coordinates `kept` alone, which are in order."""
        inside = np.isin(self.rows, kept) & np.isin(self.columns, kept)
        rows, columns = (np.searchsorted(kept, a[inside]) for a in (self.rows, self.columns))
        series = self.series[:, inside]
        return evolve(self, rows=rows, columns=columns, series=series, dim=len(kept))

    def _position(self, x: Array) -> Array:
        """Return the hub, on the scale where its range is from −1 to 1."""
        return np.asarray((2 * x[:, self.hub] - self.low - self.high) / (self.high - self.low))

    def _generator(self, position: Array) -> Array:
        return chebyshev.chebvander(position.clip(-1, 1), len(self.series) - 1) @ self.series


@frozen(eq=False)
class Scaling(HubFactor):
    """A diagonal factor, as of a standard deviation or a length scale: log F = ∫G dh."""

    def at(self, x: Array, layout: Layout) -> tuple[Blocks, Blocks]:
        inside = (position := self._position(x)).clip(-1, 1)
        integral = chebyshev.chebvander(inside, len(self.series)) @ self._integral
        if (position != inside).any():
            integral += (position - inside)[:, None] * self._generator(position)
        scales = np.exp(((self.high - self.low) / 2 * integral).clip(-_LOG_RANGE, _LOG_RANGE))
        matrix, inverse = (
            layout.matrices(self.rows, self.rows, a, 1.0) for a in (scales, 1 / scales)
        )
        return matrix, inverse

    @cached_property
    def _integral(self) -> Array:
        """The series of ∫G, with the constant that makes its largest value on the range 0."""
        series = chebyshev.chebint(self.series)
        series[0] -= chebyshev.chebval(np.linspace(-1, 1, len(series)), series).max(axis=1)
        return series


@frozen(eq=False)
class Mixing(HubFactor):
    """A factor with small blocks, as of a correlation: it solves dF/dh = FG."""

    def at(self, x: Array, layout: Layout) -> tuple[Blocks, Blocks]:
        rows, columns, table = self._table
        both = table(self._position(x).clip(-_REACH, _REACH)).swapaxes(0, 1)
        matrix, inverse = (layout.matrices(rows, columns, values, 1.0) for values in both)
        return matrix, inverse

    @cached_property
    def _table(self) -> tuple[Array, Array, Any]:
        """The entries of the blocks, and a spline of F and its inverse there."""
        from scipy.interpolate import CubicSpline

        layout = Layout.joining(self.rows, self.columns, self.dim)
        grid = np.linspace(-_REACH, _REACH, 2 * _STEPS + 1)
        g = layout.matrices(self.rows, self.columns, self._generator(grid), 0.0).values
        g = g.transpose(3, 2, 0, 1) * _REACH * (self.high - self.low) / _STEPS
        # The classical Runge–Kutta step, which for a linear equation is a matrix.
        start, middle, end, one = g[:-1:2], g[1::2], g[2::2], np.eye(g.shape[-1])
        second = (one + start / 2) @ middle
        third = (one + second / 2) @ middle
        steps = one + (start + 2 * second + 2 * third + (one + third) @ end) / 6
        path = np.array(list(accumulate(steps, np.matmul, initial=one + 0 * g[0])))
        path = np.linalg.inv(path[_STEPS // 2]) @ path
        both, (rows, columns) = np.stack([path, np.linalg.inv(path)], axis=1), layout.entries
        values = both[:, :, layout.block[rows], layout.place[rows], layout.place[columns]]
        return rows, columns, CubicSpline(grid[::2], values)


@frozen(eq=False)
class EffectsMap:
    """The product A of some `factors`, which start with the one that acts first."""

    factors: tuple[HubFactor, ...]
    layout: Layout

    @classmethod
    def of(cls, factors: Sequence[HubFactor], dim: int) -> EffectsMap:
        """Multiply `factors` of size `dim`."""
        entries = np.hstack([np.zeros((2, 0), int), *((f.rows, f.columns) for f in factors)])
        return cls(tuple(factors), Layout.joining(entries[0], entries[1], dim))

    def at(self, x: Array, *, slopes: bool = False) -> tuple[Blocks, Blocks, list[Blocks]]:
        """Return A and its inverse at points `x`, and with `slopes` A⁻¹∂A/∂h for each factor."""
        none, generators = np.zeros(0, int), []
        whole = inverse = self.layout.matrices(none, none, x[:, :0], 1.0)
        for factor in self.factors:
            if slopes:
                generator = factor.generator(x, self.layout)
                generators.append(generator if whole.is_diagonal else inverse @ generator @ whole)
            matrix, undo = factor.at(x, self.layout)
            whole, inverse = matrix @ whole, inverse @ undo
        return whole, inverse, generators
