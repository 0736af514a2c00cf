"""Block-diagonal matrices that differ from draw to draw."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import frozen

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

    @cached_property
    def partners(self) -> Array:
        """The others in each coordinate's block, shape (size − 1, dim), filled up with itself."""
        rows, columns = np.array(self.entries)[:, self.entries[0] != self.entries[1]]
        turn = self.place[columns] - (columns > rows)
        partners = np.tile(np.arange(len(self.block)), (turn.max(initial=-1) + 1, 1))
        partners[turn, rows] = columns
        return partners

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

    @cached_property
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
        """Return Av for `vectors` of shape (n, dim), or for r of them at each draw, (n, r, dim)."""
        diagonal, *others = self._bands if vectors.ndim == 2 else self._bands[:, :, None]
        product = diagonal * vectors
        for band, partners in zip(others, self.layout.partners, strict=True):
            product += band * vectors[..., partners]
        return np.asarray(product)

    @cached_property
    def _bands(self) -> Array:
        """The diagonal, and then the entries with each of the `partners`, shape (size, n, dim)."""
        each = np.arange(len(self.layout.block))
        others = [self.at(each, partners) * (partners != each) for partners in self.layout.partners]
        return np.array([self.at(each, each), *others])

    @property
    def diagonal(self) -> Array:
        """Shape (n, dim)."""
        return np.asarray(self._bands[0])

    def within(self, layout: Layout) -> Blocks:
        """Return the same matrices in a `layout` whose blocks are at least as large."""
        entries = self.layout.entries
        return self if layout is self.layout else layout.matrices(*entries, self.at(*entries), 1.0)

    def among(self, kept: Array) -> Blocks:
        """Return the matrices for the coordinates `kept`, which make up whole blocks."""
        return Blocks(Layout(self.layout.block[kept], self.layout.place[kept]), self.values)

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

    def inverse(self) -> Blocks:
        """Return the inverses by the sweep operator, or NaN for a block that is not definite."""
        values = self.values.copy()
        for k in range(len(values)):
            pivot = np.where(values[k, k] > 0, values[k, k], np.nan)
            column, row = values[:, k].copy(), values[k] / pivot
            values -= column[:, None] * row
            values[k], values[:, k], values[k, k] = row, -column / pivot, 1 / pivot
        return Blocks(self.layout, values)
