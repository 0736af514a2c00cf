"""Summing the moments of every jackknife group."""

from __future__ import annotations

from contextlib import closing

import numpy as np

from zvframework._utils.arrays import Array, even_slices
from zvframework._utils.blocks import HELD_VALUES
from zvframework._utils.memory import require_memory
from zvframework._utils.progress import reading
from zvframework.draws.block import Block
from zvframework.draws.quantities import Quantities
from zvframework.errors import InputError
from zvframework.fitting.summation import Summation, merge
from zvframework.fitting.workers import sum_pieces
from zvframework.operators.base import Controls
from zvframework.rules.base import Rule
from zvframework.rules.groups import Batches, Groups

_FACTORED_MATRICES = 5  # of controls × quantities, that a fit holds if the groups hold none

_FEWER_CONTROLS = (
    "Lower the degree, or pass coordinates= or cross_terms=False to Polynomial; or let "
    "zv.estimate choose."
)


def accumulate(
    controls: Controls,
    rule: Rule,
    quantities: Quantities,
    sample: Block,
    edges: Array | None = None,
    like: Groups | None = None,
) -> Groups:
    """Sum the moments of each jackknife group of the draws that `sample` comes from.

    They share the scale of f with the groups `like`, if there are any.
    """
    draws = sample.draws
    if edges is None:
        edges = draws.design.batches(draws.chains, draws.length, controls.size)
    require_room(controls.size, len(quantities.names), edges, rule)
    summation = Summation.of(controls, rule, quantities, sample, like)
    most = max(HELD_VALUES // draws.dim, 4 * controls.size)
    pieces = [
        [np.clip(cuts, rows.start, rows.stop) for rows in even_slices(cuts[0], cuts[-1], most)]
        for cuts in edges
    ]
    totals = []
    every = [cuts for group in pieces for cuts in group]
    with reading(draws.size) as advance, closing(sum_pieces(summation, sample, every)) as sums:
        for group in pieces:
            parts = []
            for cuts in group:
                parts.append(next(sums))
                advance(int(cuts[-1] - cuts[0]))
            totals.append(merge(parts))
    members, batches = zip(*totals, strict=True)
    joined, centre = Batches.join(batches), summation.f_centre
    return Groups(
        controls, quantities, sample, edges, members, joined, centre, draws.size, in_order=True
    )


def require_room(k: int, m: int, edges: Array, rule: Rule) -> None:
    """Refuse more controls than the draws determine, or than memory holds."""
    sizes = edges[:, -1] - edges[:, 0]
    n, fewest = int(sizes.sum()), int(sizes.sum() - sizes.max())
    if k and rule.needs_more_draws and k + 1 >= fewest:
        raise InputError(
            f"{k:,} controls are too many for {n:,} draws: the fit and its error bar need more "
            f"than {(k + 1) * n // fewest:,} draws, and work well from {5 * k:,}. Take more "
            f"draws or use a penalised rule such as zv.Ridge(). {_FEWER_CONTROLS}"
        )
    matrices = len(sizes) if m * len(sizes) <= n else _FACTORED_MATRICES
    numbers = k * (np.minimum(sizes, k).sum() + 3.0 * k + matrices * m)
    require_memory(numbers, f"{k:,} controls on {n:,} draws", _FEWER_CONTROLS)
