"""The map from non-centred locals ξ to the effects u = A(h)ξ, as a product of one factor per hub.

A factor F is known by its generator G = F⁻¹ dF/dh, since that is what the hub's score shows.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, frozen
from numpy.polynomial import chebyshev

from zvframework._utils.arrays import Array
from zvframework.laws.matrices import product

_LOG_RANGE = 50.0  # of a scale: beyond rounding, and products of several stay finite
_STEPS = 256  # of the table of a mixing factor; its error is then below 1e-8


@frozen(eq=False)
class Factor(ABC):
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
    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """Return F, its inverse and G at points `x` of shape (n, dim)."""

    def among(self, kept: Array) -> Factor:
        """Return the factor that acts on the coordinates `kept` alone, which are in order."""
        inside = np.isin(self.rows, kept) & np.isin(self.columns, kept)
        rows, columns = (np.searchsorted(kept, a[inside]) for a in (self.rows, self.columns))
        series = self.series[:, inside]
        return evolve(self, rows=rows, columns=columns, series=series, dim=len(kept))

    def _position(self, x: Array) -> Array:
        """Return the hub, on the scale where its range is from −1 to 1."""
        return (2 * x[:, self.hub] - self.low - self.high) / (self.high - self.low)

    def _generator(self, position: Array) -> Array:
        return chebyshev.chebvander(position.clip(-1, 1), len(self.series) - 1) @ self.series


@frozen(eq=False)
class Scaling(Factor):
    """A diagonal factor, as of a standard deviation or a length scale: log F = ∫G dh."""

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        position, (logs, generator) = self._position(x), np.zeros((2, len(x), self.dim))
        inside, slopes = position.clip(-1, 1), self._generator(position)
        integral = chebyshev.chebvander(inside, len(self.series)) @ self._integral
        integral += (position - inside)[:, None] * slopes
        logs[:, self.rows], generator[:, self.rows] = (self.high - self.low) / 2 * integral, slopes
        scales = np.exp(logs.clip(-_LOG_RANGE, _LOG_RANGE))
        return scales, 1 / scales, generator

    @cached_property
    def _integral(self) -> Array:
        """The series of ∫G, with the constant that makes its largest value on the range 0."""
        series = chebyshev.chebint(self.series)
        series[0] -= chebyshev.chebval(np.linspace(-1, 1, len(series)), series).max(axis=1)
        return series


@frozen(eq=False)
class Mixing(Factor):
    """A factor with small blocks, as of a correlation: it solves dF/dh = FG."""

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        position, (rows, columns, table) = self._position(x), self._table
        both = np.zeros((2, len(x), self.dim, self.dim))
        both[:, :, rows, columns] = table(position.clip(-1, 1)).transpose(1, 0, 2)
        generator = np.zeros(both.shape[1:])
        generator[:, self.rows, self.columns] = self._generator(position)
        return both[0], both[1], generator

    @cached_property
    def _table(self) -> tuple[Array, Array, Any]:
        """The entries of the blocks, and a spline of F and its inverse there."""
        from scipy.interpolate import CubicSpline
        from scipy.sparse import coo_array, csgraph

        graph = coo_array((np.ones(len(self.rows)), (self.rows, self.columns)), (self.dim,) * 2)
        block = csgraph.connected_components(graph, directed=False)[1]
        place = np.tril(block[:, None] == block, -1).sum(axis=1)
        size, grid = place.max() + 1, np.linspace(-1, 1, 2 * _STEPS + 1)
        g = np.zeros((len(grid), block.max() + 1, size, size))
        g[:, block[self.rows], place[self.rows], place[self.columns]] = self._generator(grid)
        g *= (self.high - self.low) / _STEPS
        # The classical Runge–Kutta step, which for a linear equation is a matrix.
        start, middle, end, one = g[:-1:2], g[1::2], g[2::2], np.eye(size)
        second = (one + start / 2) @ middle
        third = (one + second / 2) @ middle
        steps = one + (start + 2 * second + 2 * third + (one + third) @ end) / 6
        path = [np.broadcast_to(one, g.shape[1:])]
        for step in steps:
            path.append(path[-1] @ step)
        matrices = np.linalg.inv(path[_STEPS // 2]) @ np.array(path)
        rows, columns = np.nonzero(block[:, None] == block)
        both = np.stack([matrices, np.linalg.inv(matrices)], axis=1)
        values = both[:, :, block[rows], place[rows], place[columns]]
        return rows, columns, CubicSpline(grid[::2], values)


def effects_map(factors: Sequence[Factor], x: Array, dim: int) -> tuple[Array, Array, list[Array]]:
    """Multiply `factors` of size `dim`, from the one that acts first, at points `x`.

    Returns A, its inverse, and A⁻¹∂A/∂h for the hub of each factor.
    """
    whole = inverse = np.ones((len(x), dim))
    generators = []
    for factor in factors:
        matrix, undo, generator = factor.at(x)
        if generator.ndim == 3 or whole.ndim == 3:  # diagonal ones commute
            generator = product(inverse, product(generator, whole))
        generators.append(generator)
        whole, inverse = product(matrix, whole), product(inverse, undo)
    return whole, inverse, generators
