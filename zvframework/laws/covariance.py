"""The covariance of the locals at each draw, in a form whose size is linear in the groups.

The effects of different groups are linked only through a few common locals, such as an intercept.
Their precision is then an arrow, and its inverse is block diagonal plus a part of low rank. Where
no locals are separate, all are common, and that part is the whole.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.laws.matrices import Blocks, Layout

_LARGEST_BLOCK = 4  # effects of one group; the work on blocks grows as the cube of their size
_FEWEST_SEPARATE = 20  # locals, below which an arrow saves no time
# Two locals are linked if their partial correlation is so many times the lower quartile of all.
# Where most are only noise, the second is six standard deviations, and the first allows for noise
# that differs between groups.
_LINKED = (80.0, 20.0)
_ROUNDING = 1e-5  # a partial correlation that six stored digits can cause
_BY_ROWS = 16  # the order up to which a triangle is inverted row by row, and not by halves


@frozen(eq=False)
class Covariance:
    """Σ = B + UᵀU at each of n draws.

    Attributes
    ----------
    within : Blocks
        B, the covariance given the common locals.
    root : array, shape (n, common, locals)
        U.
    """

    within: Blocks
    root: Array

    @classmethod
    @np.errstate(all="ignore")
    def of_precision(
        cls, blocks: Blocks, border: Array, common: Array, fallback: Array
    ) -> tuple[Covariance, Array]:
        """Invert arrow-shaped precisions, by the Schur complement of their blocks.

        Parameters
        ----------
        blocks : Blocks
            The entries within the blocks. Those of the common locals are not read.
        border : array, shape (n, common, locals)
            The rows of the common locals.
        common : array of int
        fallback : array, shape (locals,)
            The variances of independent locals, for a precision that is not positive definite.

        Returns
        -------
        Covariance, and whether each draw fell back, shape (n,)
        """
        layout, inverse = blocks.layout, blocks.inverse()
        inverse.values[:, :, layout.block[common]] = 0.0
        if len(common) == len(fallback):
            root = inverse_root(border)
        else:
            slopes = inverse(border)
            slopes[:, np.arange(len(common)), common] = -1.0
            root = inverse_root(-slopes @ border.swapaxes(1, 2)) @ slopes
        failed = ~np.isfinite(root.sum(axis=(1, 2)) + inverse.values.sum(axis=(0, 1, 2)))
        each, values = np.arange(len(fallback)), inverse.values
        root[failed] = 0.0
        values[..., failed] = layout.matrices(each, each, fallback[None], 0.0).values
        return cls(Blocks(layout, values), root), failed

    def __call__(self, vectors: Array) -> Array:
        """Return Σv for r `vectors` at each draw, shape (n, r, locals)."""
        return np.asarray(self.within(vectors) + vectors @ self.root.swapaxes(1, 2) @ self.root)

    def mapped(self, matrix: Blocks) -> Covariance:
        """Return AΣAᵀ."""
        blocks = matrix.within(self.within.layout)
        return Covariance(blocks @ self.within @ blocks.transposed, matrix(self.root))

    @cached_property
    def diagonal(self) -> Array:
        """The variances, shape (n, locals)."""
        return np.asarray(self.within.diagonal + np.einsum("nrl,nrl->nl", self.root, self.root))

    def at(self, rows: Array, columns: Array) -> Array:
        """Return some entries within the blocks, shape (n, entries)."""
        if np.array_equal(rows, columns):
            return self.diagonal[:, rows]
        shared = np.einsum("nre,nre->ne", self.root[..., rows], self.root[..., columns])
        return np.asarray(self.within.at(rows, columns) + shared)

    def variances(self, loadings: Array) -> Array:
        """Return aᵀΣa for each column a of `loadings`, shape (n, columns)."""
        several = np.count_nonzero(loadings, axis=0) > 1
        found, chosen = self.diagonal @ loadings**2, loadings[:, several]
        (rows, columns), spread = self.within.layout.entries, self._root_times(chosen)
        within = self._entries @ (chosen[rows] * chosen[columns])
        found[:, several] = within + np.einsum("nrm,nrm->nm", spread, spread)
        return np.asarray(found)

    def between(self, loadings: Array) -> Array:
        """Return LᵀΣL for `loadings` L of shape (locals, k), with shape (n, k, k)."""
        (rows, columns), spread = self.within.layout.entries, self._root_times(loadings)
        within = np.tensordot(self._entries, loadings[rows, :, None] * loadings[columns, None], 1)
        return np.asarray(within + spread.swapaxes(1, 2) @ spread)

    def trace(self, matrix: Array) -> Array:
        """Return tr(ΣM) for one symmetric `matrix` M, shape (n,)."""
        within = self._entries @ matrix[self.within.layout.entries]
        return np.asarray(within + np.einsum("nrl,nrl->n", self._root_times(matrix), self.root))

    @cached_property
    def _entries(self) -> Array:
        return self.within.at(*self.within.layout.entries)

    def _root_times(self, matrix: Array) -> Array:
        product = self.root.reshape(-1, len(matrix)) @ matrix  # one large product is the quickest
        return np.asarray(product.reshape(*self.root.shape[:2], matrix.shape[1]))


def arrows_of(sizes: Array, given: Layout) -> Iterator[tuple[Layout, Array]]:
    """Yield the groups and the common locals that may suit a precision, the sparsest first.

    `sizes` holds the absolute values of its entries. No block that is `given` is split.
    """
    partial = sizes / np.sqrt(np.outer(np.diag(sizes), np.diag(sizes)))
    noise = np.quantile(partial, 0.25)
    for least in dict.fromkeys(max(factor * noise, _ROUNDING) for factor in _LINKED):
        if least < 1:
            layout, common = _arrow(partial > least, given)
            if len(sizes) - len(common) >= _FEWEST_SEPARATE:
                yield layout, common


def _arrow(linked: Array, given: Layout) -> tuple[Layout, Array]:
    """Return small blocks, and the common locals without which no two blocks are `linked`."""
    together = given.block[:, None] == given.block
    linked, common = linked | together, np.zeros(len(linked), dtype=bool)
    counts = linked.sum(axis=1)
    while (counts * ~common).max() > _LARGEST_BLOCK:
        busiest = together[(counts * ~common).argmax()]
        common, counts = common | busiest, counts - linked[busiest].sum(axis=0)
    parts = _components(linked & ~common & ~common[:, None]).block
    common |= np.bincount(parts)[parts] > _LARGEST_BLOCK
    return _components(together | (linked & ~common & ~common[:, None])), np.flatnonzero(common)


def _components(linked: Array) -> Layout:
    rows, columns = np.nonzero(linked)
    return Layout.joining(rows, columns, len(linked))


def inverse_root(matrices: Array) -> Array:
    """Return the inverse of the Cholesky factor of each matrix, or NaN where it has none."""
    try:
        lower = np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        lower = np.full(matrices.shape, np.nan)
        for k, matrix in enumerate(matrices):
            with suppress(np.linalg.LinAlgError):
                lower[k] = np.linalg.cholesky(matrix)
    _invert(lower)
    return lower


def _invert(lower: Array) -> None:
    """Overwrite lower triangular matrices, shape (n, d, d), with their inverses."""
    if (half := lower.shape[1] // 2) > _BY_ROWS // 2:
        first, second = lower[:, :half, :half], lower[:, half:, half:]
        _invert(first)
        _invert(second)
        lower[:, half:, :half] = -second @ lower[:, half:, :half] @ first
        return
    diagonal = np.einsum("nii->ni", lower)
    scaled = lower / -diagonal[:, :, None]
    np.reciprocal(diagonal, out=diagonal)
    for i in range(1, lower.shape[1]):
        lower[:, i : i + 1, :i] = scaled[:, i : i + 1, :i] @ lower[:, :i, :i]
