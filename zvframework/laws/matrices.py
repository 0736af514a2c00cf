"""Block-diagonal matrices that differ from draw to draw, and inverses of full ones."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy.linalg import lapack

from zvframework._utils.arrays import Array


@frozen(eq=False)
class Layout:
    """A partition of some coordinates into small blocks.

    Attributes
    ----------
    block, place : array of int, shape (dim,)
        The block of each coordinate, and its place there.
    """

    block: Array
    place: Array

    @classmethod
    def joining(cls, rows: Array, columns: Array, dim: int) -> Layout:
        """Return the smallest blocks that hold the entries at `rows` and `columns`."""
        if np.array_equal(rows, columns):
            return cls(np.arange(dim), np.zeros(dim, dtype=int))
        from scipy.sparse import coo_array, csgraph

        graph = coo_array((np.ones(len(rows)), (rows, columns)), (dim, dim))
        block = csgraph.connected_components(graph, directed=False)[1]
        return cls(block, np.tril(block[:, None] == block, -1).sum(axis=1))

    @cached_property
    def entries(self) -> tuple[Array, Array]:
        """The rows and the columns of all entries within the blocks."""
        rows, columns = np.nonzero(self.block[:, None] == self.block)
        return rows, columns

    def matrices(self, rows: Array, columns: Array, values: Array, diagonal: float) -> Blocks:
        """Return n matrices with `values`, (n, entries), and elsewhere `diagonal` or zero."""
        size = self.place.max() + 1
        blocks = np.zeros((size, size, self.block.max() + 1, len(values)))
        blocks[np.arange(size), np.arange(size)] = diagonal
        blocks[self.place[rows], self.place[columns], self.block[rows]] = values.T
        return Blocks(self, blocks)


@frozen(eq=False)
class Blocks:
    """A matrix A for each of n draws: blocks in `values` of shape (size, size, blocks, n)."""

    layout: Layout
    values: Array

    @property
    def transposed(self) -> Blocks:
        """Aᵀ."""
        return Blocks(self.layout, self.values.swapaxes(0, 1))

    @property
    def is_diagonal(self) -> bool:
        """Whether every block has one coordinate."""
        return len(self.values) == 1

    def __matmul__(self, other: Blocks) -> Blocks:
        return Blocks(self.layout, np.einsum("ijbn,jkbn->ikbn", self.values, other.values))

    def __call__(self, vectors: Array) -> Array:
        """Return Av for `vectors` of shape (n, dim)."""
        if self.is_diagonal:
            return np.asarray(self.values[0, 0].T * vectors)
        where, parts = (self.layout.place, self.layout.block), np.zeros(self.values.shape[1:])
        parts[where] = vectors.T
        return np.asarray(np.einsum("ijbn,jbn->ibn", self.values, parts)[where].T)

    def at(self, rows: Array, columns: Array) -> Array:
        """Return some entries within the blocks, shape (n, entries)."""
        layout = self.layout
        return np.asarray(
            self.values[layout.place[rows], layout.place[columns], layout.block[rows]].T
        )

    def row_sizes(self) -> Array:
        """Return the length of each row, shape (n, dim)."""
        lengths = np.sqrt(np.sum(self.values**2, axis=1))
        return np.asarray(lengths[self.layout.place, self.layout.block].T)

    def around(self, matrix: Array) -> Array:
        """Return AMAᵀ for matrices M of shape (n, dim, dim)."""
        if self.is_diagonal:
            scales = np.ascontiguousarray(self.values[0, 0].T)
            result = matrix * scales[:, None]
            result *= scales[:, :, None]
            return np.asarray(result)
        (rows, columns), full = self.layout.entries, np.zeros(matrix.shape)
        full[:, rows, columns] = self.at(rows, columns)
        return np.asarray(full @ matrix @ full.swapaxes(1, 2))


def inverse_of_precision(precision: Array, fallback: Array) -> tuple[Array, list[int]]:
    """Invert symmetric matrices, shape (n, d, d), which are overwritten.

    One that is not positive definite gets the inverse of the matrix `fallback`, (d, d). The
    positions of those come second.
    """
    failed = []
    for k, matrix in enumerate(precision):
        # The transpose is in Fortran's order, which LAPACK overwrites without a copy.
        if lapack.dpotrf(matrix.T, overwrite_a=True)[1] or not np.isfinite(matrix[-1, -1]):
            matrix[...] = np.linalg.cholesky(fallback)
            failed.append(k)
        lapack.dtrtri(matrix.T, overwrite_c=True)
    return precision.swapaxes(1, 2) @ precision, failed
