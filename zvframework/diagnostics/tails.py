"""Whether a series has tails too heavy for the central limit theorem."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from zvframework._utils.arrays import Array, even_slices
from zvframework.draws.block import Block

Series: TypeAlias = Callable[[Block, Array], Array]
"""Gives some columns of a series on a block, shape (n, columns)."""

SECOND_LOOK = 16_384
"""The most draws on which a suspicion from the subsample is followed up."""

MOST_SUSPECTS = 64
"""The most series that are evaluated on those draws."""

EXTREME_VALUES = 2**17
"""The most numbers among which a check seeks the extreme draws."""

INFINITE_VARIANCE = 0.5
"""The tail shape ξ from which a variance is infinite."""

_MOST_VALUES = 2**21  # in a subsample that is checked, unless that leaves fewer than
_FEWEST_ROWS = 256  # these, on which a wrong sign in one column is still decisive
_FEWEST_EXTREMES = 10  # distinct ones, from which ξ is known to a third
_OUTER_LEEWAY = 1.6  # two standard errors of the estimate from the outer third of the extremes


def thinned(sample: Block, columns: int = 0) -> Block:
    """Return a subsample, with fewer rows if the draws or the other `columns` are very wide."""
    rows = max(_MOST_VALUES // max(sample.draws.dim, columns), _FEWEST_ROWS)
    return sample if len(sample) <= rows else sample.at(Block.subsample(sample.draws, rows).rows)


def tail_shape(values: Array, margin: float = 0.0) -> Array:
    """Return Hill's estimate of ξ for each column of `values`, less `margin` standard errors.

    If P(|v| > t) falls like t^(−1/ξ), the variance is finite only for ξ < ½ and the mean only
    for ξ < 1. Columns with few distinct extreme values get 0.
    """
    n = len(values)
    count = min(int(2 * n**0.5), n // 5)
    if count < _FEWEST_EXTREMES:
        return np.zeros(values.shape[1])
    columns = values.T
    few = np.sort(columns[:, :: 1 + n // 128], axis=1)
    sizes = np.abs(np.subtract(columns, few[:, few.shape[1] // 2, None], order="C"))
    sizes.partition(n - count - 1, axis=1)
    top = np.sort(sizes[:, n - count - 1 :], axis=1)
    distinct = (np.diff(top, axis=1) > 0).sum(axis=1)  # rejections repeat a value
    usable = (top[:, 0] > 0) & (distinct >= _FEWEST_EXTREMES)
    logs = np.log(np.where(usable[:, None], top, 1.0))
    shape = logs[:, 1:].mean(axis=1) - logs[:, 0]
    # A power law holds further out too, whereas a bump or a kink does not.
    outer = logs[:, -(count // 3) :].mean(axis=1) - logs[:, -(count // 3) - 1]
    return np.asarray(
        np.minimum(shape, _OUTER_LEEWAY * outer) * (1 - margin / np.sqrt(np.maximum(distinct, 1)))
    )


def heavy_columns(
    series: Series, sample: Block, columns: Array, limit: float, values: Array | None = None
) -> Array:
    """Return those `columns` whose ξ is above `limit`, with a second look at more draws if needed.

    `values` is ``series(sample, columns)``, for a caller who already has it.
    """
    shapes = tail_shape(series(sample, columns) if values is None else values)
    suspects = columns[shapes > limit][:MOST_SUSPECTS]
    if not len(suspects):
        return suspects
    margin = 1 + np.sqrt(np.log(len(columns)))
    values = second_look(lambda block: series(block, suspects), sample)
    return suspects[tail_shape(values, margin) > limit]


def second_look(evaluate: Callable[[Block], Array], sample: Block) -> Array:
    """Evaluate a few series on a larger, but still bounded, subsample."""
    index = Block.subsample(sample.draws, SECOND_LOOK).index
    parts = even_slices(0, len(index), 1024)
    if len(index) == sample.draws.size:  # slices are read without a copy
        return np.vstack([evaluate(sample.at(part)) for part in parts])
    return np.vstack([evaluate(sample.at(index[part])) for part in parts])
