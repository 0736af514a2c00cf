"""Cross-fitting: what is learned without one fold of the draws is applied to that fold.

A control that is fitted to the draws which it then corrects has a small bias. Those of many
locals add up in a hub's score, where the sum exceeds the error that is left.
"""

from __future__ import annotations

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, even_slices
from zvframework.draws.block import Block, spread_rows

_STRETCHES = 64  # enough for every fold to see the tails; more would cut a slow chain too finely
_SHORTEST = 50  # draws in a stretch, so that few are correlated with those of the next
_COORDINATES = 8  # by which a draw is recognised
_MOST_KEYS = 2**18  # beyond it, the draws that are learned from lie too far apart to leak


def fold_of_rows(rows: Array, size: int, count: int) -> Array:
    """Deal stretches of `size` draws into `count` folds, and return the fold of some `rows`."""
    rounds = np.clip(size // (_SHORTEST * count), 1, max(_STRETCHES // count, 1))
    return np.asarray(rows * (rounds * count) // size % count)


@frozen(eq=False)
class Folds:
    """The folds of some draws, which are recognised by their coordinates.

    A map sees points and not their rows. So each point is looked up, which also keeps a repeated
    draw in one fold, and makes the result the same in any blocks, process or stream. A point that
    is not among the draws gets a fold from its last digits.

    Attributes
    ----------
    count : int
    centre, sd : array
        Of the first few coordinates.
    keys : array of complex
        Two sums of those coordinates, standardised, for each draw. Sorted.
    labels : array of int
        The fold of each key.
    """

    count: int
    centre: Array
    sd: Array
    keys: Array
    labels: Array

    @classmethod
    def of(cls, x: Array, count: int = 2) -> Folds:
        """Split draws of shape (n, dim), which are in the order of their chains."""
        few = x[:, :_COORDINATES]
        centre, sd = few.mean(axis=0), np.where(few.std(axis=0) > 0, few.std(axis=0), 1.0)
        keys, first = np.unique(_keys(few, centre, sd), return_index=True)
        return cls(count, centre, sd, keys, fold_of_rows(first, len(x), count))

    @classmethod
    def over(cls, sample: Block, count: int = 2) -> Folds:
        """Split all the draws that a `sample` comes from, in its coordinates."""
        size = sample.draws.size
        rows = np.arange(size) if size <= _MOST_KEYS else spread_rows(sample.draws, _MOST_KEYS)
        parts = [sample.at(rows[part]) for part in even_slices(0, len(rows), 4096)]
        return cls.of(np.vstack([part.x[:, :_COORDINATES] for part in parts]), count)

    def locate(self, x: Array) -> tuple[Array, Array]:
        """Return the position of each row of `x` among the keys, or the nearest, and its fold."""
        keys = _keys(x[:, :_COORDINATES], self.centre, self.sd)
        places = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        digits = np.nan_to_num((x[:, 0] - self.centre[0]) / self.sd[0] * 1e4 % 1)
        otherwise = (digits * self.count).astype(int) % self.count
        return places, np.where(self.keys[places] == keys, self.labels[places], otherwise)

    def fold_of(self, x: Array) -> Array:
        """Return the fold of each row of `x`."""
        return self.locate(x)[1]

    def halves(self, x: Array) -> tuple[Array, Array]:
        """Return the rows of `x` that are in the first fold, and all the others."""
        first = self.fold_of(x) == 0
        return np.flatnonzero(first), np.flatnonzero(~first)


def _keys(few: Array, centre: Array, sd: Array) -> Array:
    # Rounded, since an earlier map may round differently in blocks of another size.
    z = (few - centre) / sd
    return np.asarray(np.round(z[:, ::2].sum(axis=1) + 1j * z[:, 1::2].sum(axis=1), 6))
