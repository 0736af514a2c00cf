"""Reading the draws for their plain distribution and their mixing: whole, or a piece at a time.

The number of draws alone decides which, and where the pieces end, so every storage agrees.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import closing
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, effective_count, even_slices
from zvframework._utils.blocks import BAND, HELD_VALUES
from zvframework._utils.progress import reading
from zvframework.diagnostics.mixing import (
    DIAGNOSTICS,
    TAIL,
    blom_scores,
    mixing_of_batches,
    mixing_table,
)
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.fitting.workers import map_pieces
from zvframework.marginals.plain import Empirical, Sorted, has_atom
from zvframework.marginals.tally import Tallied, Tally

_MOST_SORTED = 2**19  # draws, whose ranks take about 100 MB
_PIECE_ROWS = 2**17  # whose sorting takes about 15 MB
_MOST_TALLIES = 2**7  # groups × quantities in one pass; each takes about 0.3 MB
_BATCHES = 2**16  # in all chains, which give an effective size to about 2%
_FEWEST_BATCHES = 16  # in half a chain, so that their autocorrelation shows


def empiricals(draws: Draws, quantities: Quantities) -> Iterator[Empirical]:
    """Yield the distribution of the draws of each quantity in turn."""
    if draws.size > _MOST_SORTED:
        for part in _parts(draws, quantities):
            yield from _tallied(draws, quantities, part)
        return
    edges = _group_edges(draws)
    group = np.repeat(np.arange(len(edges) - 1, dtype=np.int16), np.diff(edges))
    weights = None if draws.weights is None else draws.weights.ravel()
    for part in _parts(draws, quantities):
        for column in read_columns(draws, quantities, part, 0, draws.size):
            yield Sorted.of(column, group, weights, draws.design.unit)


def mixing_of(draws: Draws, quantities: Quantities) -> dict[str, Array]:
    """Return R-hat and the effective sizes. Each walker of an ensemble counts as a chain."""
    walkers = draws.design.unit if draws.design.serial else 1
    way = _mixing_in_pieces if draws.size > _MOST_SORTED else _mixing_at_once
    tables = [way(draws, quantities, part, walkers) for part in _parts(draws, quantities)]
    return dict(zip(DIAGNOSTICS, np.hstack(tables), strict=True))


def _parts(draws: Draws, quantities: Quantities) -> list[slice]:
    """Divide the quantities into those that are read together."""
    if draws.size > _MOST_SORTED:
        most = _MOST_TALLIES // (len(_group_edges(draws)) - 1)
    else:
        most = HELD_VALUES // draws.size
    return even_slices(0, len(quantities.names), max(most, 1))


def _group_edges(draws: Draws) -> Array:
    return np.append(draws.design.batches(draws.chains, draws.length)[:, 0], draws.size)


@np.errstate(all="ignore")
def read_columns(draws: Draws, quantities: Quantities, part: slice, start: int, stop: int) -> Array:
    """Return some rows of a `part` of the quantities, with shape (quantities, rows)."""
    columns = np.empty((part.stop - part.start, stop - start))
    most = max(BAND, HELD_VALUES // max(len(quantities.names), draws.dim))
    for rows in even_slices(start, stop, most):
        values = quantities.evaluate(Block(draws, rows))[:, part]
        if not np.isfinite(values).all():
            quantities.require_finite(Block(draws, rows))
        columns[:, rows.start - start : rows.stop - start] = values.T
    return columns


def _pass(
    task: Callable[..., Any], draws: Draws, quantities: Quantities, part: slice
) -> Iterator[tuple[int, Any]]:
    """Yield the group of each piece of the draws, and ``task(columns, block)`` on that piece."""
    edges, most = _group_edges(draws), min(_PIECE_ROWS, max(HELD_VALUES // draws.dim, BAND))
    groups = [even_slices(edges[i], edges[i + 1], most) for i in range(len(edges) - 1)]
    pieces = [np.array([rows.start, rows.stop]) for group in groups for rows in group]
    results = map_pieces(partial(_on_piece, task, quantities, part), draws, quantities, pieces)
    with reading(draws.size) as advance, closing(results):
        for (start, stop), result in zip(pieces, results, strict=True):
            advance(int(stop - start))
            yield int(edges.searchsorted(start, "right")) - 1, result


def _on_piece(
    task: Callable[..., Any], quantities: Quantities, part: slice, source: Block, cuts: Array
) -> Any:
    start, stop = cuts.tolist()
    columns = read_columns(source.draws, quantities, part, start, stop)
    return task(columns, source.at(slice(start, stop)))


def _tallied(draws: Draws, quantities: Quantities, part: slice) -> Iterator[Tallied]:
    """Tally a `part` of the quantities in one pass. One is discrete if it is so in most pieces."""
    groups: dict[int, list[Tally]] = {}
    votes = []
    for group, (tallies, discrete) in _pass(_tally_piece, draws, quantities, part):
        if group in groups:
            tallies = [*map(Tally.merged, zip(groups[group], tallies, strict=True))]
        groups[group] = tallies
        votes.append(discrete)
    worth = draws.size if draws.weights is None else effective_count(draws.weights)
    for j, share in enumerate(np.mean(votes, axis=0).tolist()):
        yield Tallied.of([tallies[j] for tallies in groups.values()], share > 0.5, worth)


def _tally_piece(columns: Array, block: Block) -> tuple[list[Tally], list[bool]]:
    tallies, discrete, weights = [], [], block.weights
    for column in columns:
        ordered = column[order := np.argsort(column)]
        tallies.append(Tally.of(ordered, None if weights is None else weights[order]))
        discrete.append(has_atom(ordered, order, block.draws.design.unit))
    return tallies, discrete


def _mixing_at_once(draws: Draws, quantities: Quantities, part: slice, walkers: int) -> Array:
    columns = read_columns(draws, quantities, part, 0, draws.size)
    by_walker = columns.reshape(len(columns), draws.chains, -1, walkers).transpose(1, 3, 2, 0)
    table = mixing_table(by_walker.reshape(draws.chains * walkers, -1, len(columns)))
    return np.array(list(table.values()))


def _mixing_in_pieces(draws: Draws, quantities: Quantities, part: slice, walkers: int) -> Array:
    """Take the ranks from a first pass, and sum their normal scores over batches in a second."""
    halves, length = 2 * draws.chains, draws.length // walkers // 2
    if length < 2:
        return np.full((len(DIAGNOSTICS), part.stop - part.start), np.nan)
    batches = min(max(_BATCHES // (halves * walkers), _FEWEST_BATCHES), length)
    scores = [_Scores.of(each.tally) for each in _tallied(draws, quantities, part)]
    sums = np.zeros((len(scores), 4, halves * batches * walkers))
    squares = np.zeros((len(scores), 4, halves * walkers))
    task = partial(_batch_piece, scores, walkers, batches)
    for _, found in _pass(task, draws, quantities, part):
        for total, (first, own) in zip((sums, squares), found, strict=True):
            total[..., first : first + own.shape[2]] += own
    counts = np.diff(-(-length * np.arange(batches + 1) // batches))
    by_walker = (s.reshape(4, halves, batches, walkers).swapaxes(2, 3) for s in sums)
    pairs = zip(by_walker, squares, strict=True)
    return np.array([mixing_of_batches(s.reshape(4, -1, batches), q, counts) for s, q in pairs]).T


def _batch_piece(
    scores: list[_Scores], walkers: int, batches: int, columns: Array, block: Block
) -> list[tuple[int, Array]]:
    """Sum the scores by batch and their squares by half chain, each from a first one on."""
    steps = block.draws.length // walkers
    chain, step = np.divmod(block.index // walkers, steps)
    second = step >= steps // 2
    step -= second * (steps - steps // 2)  # the middle step of an odd chain gets −1
    half, walker = 2 * chain + second, block.index % walkers
    batch = half * batches + step.clip(min=0) * batches // (steps // 2)
    keys = [each * walkers + walker for each in (batch, half)]
    firsts = [int(key.min()) for key in keys]
    sums, squares = [], []
    for own, column in zip(scores, columns, strict=True):
        series = own.at(column) * (step >= 0)
        sums.append([np.bincount(keys[0] - firsts[0], each) for each in series])
        squares.append([np.bincount(keys[1] - firsts[1], each * each) for each in series])
    return [(firsts[0], np.array(sums)), (firsts[1], np.array(squares))]


@frozen(eq=False)
class _Scores:
    """The normal scores of the `knots` and of their distance from the median, and two `cuts`."""

    knots: Array
    scores: Array
    cuts: Array

    @classmethod
    def of(cls, tally: Tally) -> _Scores:
        knots, counts = tally.knots, tally.sums[..., 0]
        n = counts[-1, 1]
        median, *cuts = np.interp(
            n * np.array([0.5, TAIL, 1 - TAIL]), counts.ravel(), knots.repeat(2)
        )
        mirrored = tally.at(2 * median - knots)[..., 0]
        # The draws that are nearer to the median than a knot, and those that are no further.
        between = np.where(
            (knots > median)[:, None], counts - mirrored[:, ::-1], mirrored - counts[:, ::-1]
        )
        ranks = np.array([counts, between.clip(min=0)]).mean(axis=2) + 0.5
        return cls(knots, blom_scores(ranks, n), np.array(cuts))

    def at(self, values: Array) -> Array:
        """Return both scores of some values, and whether they are at or below each cut; (4, n)."""
        scores = [np.interp(values, self.knots, each) for each in self.scores]
        return np.vstack([scores, values <= self.cuts[:, None]])
