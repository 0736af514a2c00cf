"""Polynomials in the locals of each block, and the controls that they give."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.trials.monomials import Monomials, monomials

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
    members : int
    by_degree : sequence of int
        For each degree from 1, how many monomials in the hubs multiply these in a regression.
    bend : float
        If it is 0, w = u.
    """

    members: int
    by_degree: Sequence[int]
    bend: float = 0.0

    @property
    def family(self) -> Monomials:
        """The table of the monomials, with the constant."""
        return monomials(self.members, len(self.by_degree), True)

    @property
    def sizes(self) -> list[int]:
        """The entry of `by_degree` for each monomial."""
        return [self.by_degree[len(term) - 1] for term in self.family.terms[1:]]

    def values(self, u: Array) -> Array:
        """Return each monomial, shape (blocks, n), at locals of shape (members, blocks, n)."""
        return _by_block(self.family.values(self._bent(u)[0]), u)

    def gradients(self, u: Array) -> Array:
        """Return the gradient of each monomial, shape (members, blocks, n)."""
        w, slope, _ = self._bent(u)
        return _by_block(self.family.gradients(w) * slope, u)

    def controls(self, u: Array, score: Array) -> Array:
        """Return Δg + ∇g·score for each monomial g, shape (blocks, n).

        These have mean zero given all coordinates outside the block, so they may be multiplied
        by any function of the hubs.
        """
        w, slope, curvature = self._bent(u)
        drift = slope * score.reshape(w.shape) + curvature
        return _by_block(self.family.diffusion(w, drift, slope * slope), u)

    def _bent(self, u: Array) -> tuple[Array, Array, Array | float]:
        """Return w and its first two derivatives, with a row for each member."""
        u = u.reshape(self.members, u.shape[1] * u.shape[2])
        if not self.bend:
            return u, np.ones((self.members, 1)), 0.0
        v = self.bend * u
        slope = 1 / np.sqrt(1 + v * v)
        return np.arcsinh(v) / self.bend, slope, -self.bend * v * slope * slope * slope


def _by_block(rows: Array, u: Array) -> Array:
    return rows.reshape(*rows.shape[:-1], *u.shape[1:])[1:]


def batches(blocks: Sequence[Sequence[int]]) -> list[Array]:
    """Group blocks of equal size into arrays of shape (members, at most BATCH)."""
    by_size = [np.array([b for b in blocks if len(b) == size]).T for size in {*map(len, blocks)}]
    return [same[:, i : i + BATCH] for same in by_size for i in range(0, same.shape[1], BATCH)]
