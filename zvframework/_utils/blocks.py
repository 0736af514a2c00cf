"""The sizes of the blocks in which large arrays are worked on.

They change the speed and the memory, and a result only by rounding.
"""

from zvframework._utils.arrays import even_slices

CACHED_VALUES = 2**16
"""The numbers in each of the few temporaries of a formula, so that they stay in the cache."""

BLOCK_VALUES = 2**20
"""The numbers in a block of rows, which is dropped before the next is made: 8 MB."""

HELD_VALUES = 2**22
"""The numbers in an array that is kept or sent whole, and would grow with the run: 32 MB."""

BAND = 256
"""Rows or columns that are enough for BLAS, and for a call's fixed cost not to matter."""

ROWS_AT_ONCE = 8192
"""The most rows in a block, since a user's function may need much memory for each."""


def cached_slices(count: int, width: int, least: int = 1) -> list[slice]:
    """Cut `count` items of `width` numbers into slices that fit the cache, or hold `least`."""
    return even_slices(0, count, max(CACHED_VALUES // max(width, 1), least))


def row_slices(count: int, width: int) -> list[slice]:
    """Cut `count` rows of `width` numbers into blocks with bounded temporaries."""
    return even_slices(0, count, min(max(BLOCK_VALUES // max(width, 1), BAND), ROWS_AT_ONCE))


def bands(count: int) -> list[slice]:
    """Cut the rows or the columns of a matrix into bands, so that it is never copied whole."""
    return even_slices(0, count, BAND)
