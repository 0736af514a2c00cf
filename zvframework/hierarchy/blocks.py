"""Polynomials in the locals of each block, and the controls that they give."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.trials.monomials import Monomials, monomials

BEND = 0.5
"""The bend for skewed locals: w follows u for two standard deviations, where most draws lie."""

BATCH = 32
"""The blocks that are worked on together, so that their arrays stay in the cache."""


@frozen(eq=False)
class BlockMonomials:
    """The monomials in w = asinh(bend·u)/bend, for the members u of many blocks of one size.

    Among a thousand skewed locals, every draw has one that is further out than any which was
    learned from. A high power of u goes wild there, and one of w does not. Results have a first
    axis for the monomials, by rising degree and without the constant.

    Attributes
    ----------
    family : Monomials
    u : array, shape (members, blocks, n)
    bend : float
        If it is 0, w = u.
    """

    family: Monomials
    u: Array
    bend: float

    @classmethod
    def of(cls, u: Array, degree: int, bend: float = 0.0) -> BlockMonomials:
        """Return the monomials up to a degree."""
        return cls(monomials(len(u), degree, True), u, bend)

    def sizes(self, by_degree: Sequence[int]) -> list[int]:
        """Give each monomial the entry for its degree, counted from 1."""
        return [by_degree[len(term) - 1] for term in self.family.terms[1:]]

    def values(self) -> Array:
        """Return each monomial, shape (blocks, n)."""
        return self._by_block(self.family.values(self._bent[0]))

    def gradients(self) -> Array:
        """Return the gradient of each monomial, shape (members, blocks, n)."""
        w, slope, _ = self._bent
        return self._by_block(self.family.gradients(w) * slope)

    def controls(self, score: Array) -> Array:
        """Return Δg + ∇g·score for each monomial g, shape (blocks, n).

        These have mean zero given all coordinates outside the block, so they may be multiplied
        by any function of the hubs.
        """
        w, slope, curvature = self._bent
        drift = slope * score.reshape(w.shape) + curvature
        return self._by_block(self.family.diffusion(w, drift, slope * slope))

    def _by_block(self, rows: Array) -> Array:
        return rows.reshape(*rows.shape[:-1], *self.u.shape[1:])[1:]

    @cached_property
    def _bent(self) -> tuple[Array, Array, Array | float]:
        """The value of w and its first two derivatives, with a row for each member."""
        members, blocks, n = self.u.shape
        u = self.u.reshape(members, blocks * n)
        if not self.bend:
            return u, np.ones((members, 1)), 0.0
        v = self.bend * u
        slope = 1 / np.sqrt(1 + v * v)
        return np.arcsinh(v) / self.bend, slope, -self.bend * v * slope * slope * slope


def batches(blocks: Sequence[Sequence[int]]) -> list[Array]:
    """Group blocks of equal size into arrays of shape (members, at most BATCH)."""
    by_size = [np.array([b for b in blocks if len(b) == size]).T for size in {*map(len, blocks)}]
    return [same[:, i : i + BATCH] for same in by_size for i in range(0, same.shape[1], BATCH)]
