"""Finding the hubs, and the blocks of locals that they leave."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, even_slices
from zvframework._utils.cores import blas_threads
from zvframework._utils.memory import explained_shortage
from zvframework._utils.names import is_names, positions
from zvframework._utils.regression import standardised_rows
from zvframework.draws.block import Block, rows_to_fit
from zvframework.errors import InputError, listed
from zvframework.hierarchy.dependence import LARGEST_BLOCK, Links, influence, scale_hubs
from zvframework.interop.runs import as_draws
from zvframework.operators.stein_field import SteinField
from zvframework.trials.polynomial import Polynomial

_FEWEST_DRAWS = 100  # with fewer, no link can reach significance
_MOST_HUBS = 32  # with more, even the quadratics in them are too many to fit
_DRAWS_PER_HUB = 40  # with fewer, the links that chance hides make a long list of hubs look right
_ROWS = 2000  # on which the links are tested
_PROBES = 128  # scores that are tested; a hub touches many, so these reveal it
_STRAY_LINKS = 2  # among the probes, which chance may cause and do not justify testing every score
# A coordinate that only echoes a hub has few links, both in number and beside those of that hub.
_MANY_LINKS, _LEAST_SHARE = 12, 0.5
_DOMINANT = 0.6  # the share of a coupled local's links that makes the other end its partner


@frozen(eq=False)
class Hierarchy:
    """The hubs of a posterior, and the blocks into which its other coordinates fall.

    `find_hubs` makes it. Positions count the coordinates of a gradient operator, which are those
    of the draws unless some are fixed or repeated.

    Attributes
    ----------
    names : tuple of str
        The names of the hubs, from the one that most affects the locals' spread.
    hubs : tuple of int
        Their positions.
    blocks : tuple of tuples of int
        The positions of the locals. Different blocks are nearly independent given the hubs.
    coupling : float
        How far that fails: a local's summed squared partial correlations with the other blocks,
        on average. It is 0 for nested effects, and 0.1 or more for crossed or spatial ones.
    influence : array, shape (hubs,)
        The variance that each hub causes in the logs of the locals' precisions, roughly.
    """

    names: tuple[str, ...]
    hubs: tuple[int, ...] = field(repr=False)
    blocks: tuple[tuple[int, ...], ...] = field(repr=False)
    coupling: float = field(repr=lambda value: f"{value:.2g}")
    influence: Array = field(repr=False)

    @property
    def local_positions(self) -> Array:
        """The positions of all locals, in order."""
        return np.sort(np.array([j for block in self.blocks for j in block], dtype=int))

    @property
    def costs(self) -> Array:
        """What a power of each hub costs in a polynomial: 1 for the first, and up to 2."""
        return 2 - (self.influence / (self.influence.max(initial=0.0) or 1.0)) ** 0.25


@blas_threads(many=False)
@explained_shortage()
def find_hubs(draws: Any, hubs: Any = None) -> Hierarchy:
    """Find the few coordinates that act on many others, from the draws and gradients alone.

    Each score is regressed on its own coordinate and the hubs found so far. A coordinate that
    shifts or scales what is left of four or more scores is another hub. The links that remain
    join the other coordinates, the locals, into blocks of up to four. If no 32 hubs separate the
    locals, the hubs are only the scales: the few coordinates that change the spread of others.

    Parameters
    ----------
    draws : Draws
        With gradients.
    hubs : names or positions of coordinates, optional
        Take these as the hubs, and find only the blocks.

    Returns
    -------
    Hierarchy

    Examples
    --------
    In Neal's funnel, the last coordinate here sets the scale of the others.

    >>> z = np.random.default_rng(0).standard_normal((2000, 9))
    >>> u, v = z[:, :8], z[:, 8:]
    >>> score = np.hstack([-u * np.exp(-v), (u**2 - 1).sum(axis=1, keepdims=True) - v])
    >>> zv.find_hubs(zv.Draws(np.hstack([u * np.exp(v), v]), gradient=score))
    Hierarchy(names=('x[8]',), coupling=0)
    """
    return hierarchy_of(free_sample(Block.subsample(as_draws(draws))), hubs)


def free_sample(sample: Block) -> Block:
    """Return a sample in a gradient operator's coordinates: no bounds, and none redundant."""
    operator: Any = SteinField().adapt(Polynomial(1), sample.as_written())[0]
    view: Block = operator.view(sample)
    return view


def rows_to_learn_from(sample: Block, most: int) -> Block:
    """Return all draws in the coordinates of a `sample`, or `most` of them from all parts."""
    draws = sample.draws
    if draws.size < _FEWEST_DRAWS:
        raise InputError(
            f"Learning a hierarchy needs at least {_FEWEST_DRAWS} draws, and has {draws.size}."
        )
    return rows_to_fit(sample, most)


def hierarchy_of(sample: Block, hubs: Any = None) -> Hierarchy:
    """Do the work of `find_hubs` in the coordinates of a `sample`."""
    if isinstance(hubs, Hierarchy):
        return _checked(hubs, len(sample.names))
    rows = rows_to_learn_from(sample, _ROWS)
    x, score = standardised_rows(rows.x.T.copy()), standardised_rows(rows.gradient.T.copy())
    # Scattered, and not evenly spaced, since neighbouring columns often belong to one group.
    order = np.random.default_rng(0).permutation(len(x))
    count = min(_PROBES, len(rows) // 12)
    tried: dict[tuple[int, ...], Links] = {}

    def links_given(known: list[int]) -> Links:
        if (key := tuple(known)) not in tried:
            tried[key] = Links.of(x, score, known, np.sort(order[~np.isin(order, known)][:count]))
        return tried[key]

    room = min(_MOST_HUBS, len(rows) // _DRAWS_PER_HUB, len(x) // 2)
    if hubs is not None:
        links = links_given(found := _named(hubs, sample))
    elif (search := _search(links_given, room)) is None:
        links = links_given(found := list(scale_hubs(x, score, links_given([])))[:room])
    else:
        found, links = search
    others = np.setdiff1d(np.arange(len(x)), found)
    tested = [links]
    if len(links.edges[0]) > _STRAY_LINKS:  # the scores that were not probed have partners too
        rest = np.setdiff1d(others, links.rows)
        parts = even_slices(0, len(rest), count) if len(rest) else []
        tested += [Links.of(x, score, found, rest[part]) for part in parts]
    blocks, coupling = _blocks(tested, others)
    effects = influence(x, score, found, links.rows)
    ranked = [found[k] for k in np.argsort(-effects, kind="stable")]
    names = tuple(sample.names[k] for k in ranked)
    return Hierarchy(names, tuple(ranked), blocks, coupling, np.sort(effects)[::-1])


def _search(links_given: Callable[[list[int]], Links], most: int) -> tuple[list[int], Links] | None:
    """Add hubs in rounds, and return them with the links that they leave, or None if too many."""
    found: list[int] = []
    while new := _cover(links := links_given(found), most - len(found)):
        found = found + new
    return None if new is None else (found, links)


def _cover(links: Links, room: int) -> list[int] | None:
    """Take out coordinates, the best connected first, until none touches more than a block.

    Returns those whose links cannot be echoes of an earlier one's: they are many, or they lead to
    other scores. If more than `room` would have to go, the locals cannot be separated: None.
    """
    strength, sure = links.strength, []
    reached = np.zeros(len(strength), dtype=bool)
    many = max(_MANY_LINKS, _LEAST_SHARE * np.count_nonzero(strength, axis=0).max())
    while (degrees := np.count_nonzero(strength, axis=0)).max() >= LARGEST_BLOCK:
        if (room := room - 1) < 0:
            return None
        best = np.lexsort((strength.sum(axis=0), degrees))[-1]
        touched = strength[:, best] > 0
        if degrees[best] >= many or not reached[touched].any():
            sure.append(int(links.columns[best]))
            reached |= touched
        strength[:, best] = 0.0
        strength[links.rows == links.columns[best]] = 0.0
    return sure


def _blocks(tested: list[Links], others: Array) -> tuple[tuple[tuple[int, ...], ...], float]:
    """Join the locals into blocks, and measure the links that are left over.

    A small connected set is a block. In a larger one, only pairs that dominate each other are.
    """
    from scipy.sparse import coo_array, csgraph

    dim = int(others.max()) + 1
    starts, ends, strengths = (
        np.concatenate(parts) for parts in zip(*(links.edges for links in tested), strict=True)
    )
    graph = coo_array((strengths, (starts, ends)), shape=(dim, dim))
    label = csgraph.connected_components(graph, directed=False)[1]
    large = np.flatnonzero(np.bincount(label)[label] > LARGEST_BLOCK)
    dominant = strengths > _DOMINANT * np.bincount(starts, strengths, dim)[starts]
    partner = np.arange(dim)
    partner[starts[dominant]] = ends[dominant]
    mutual = partner[partner[large]] == large
    label[large] = dim + np.where(mutual, np.minimum(large, partner[large]), large)
    blocks: dict[int, list[int]] = {}
    for j in others.tolist():
        blocks.setdefault(label[j], []).append(j)
    left = strengths[label[starts] != label[ends]].sum()
    return tuple(map(tuple, blocks.values())), float(left / len(others))


def _named(hubs: Any, sample: Block) -> list[int]:
    """Return the positions in a sample's coordinates of the hubs that the user named."""
    draws = sample.draws
    if isinstance(hubs, str) or is_names(hubs):
        try:
            wanted = positions({}, draws.names, hubs)
        except InputError:
            raise InputError(
                f"hubs is {hubs!r}, but the coordinates are {listed(draws.names, 20)}. Name some "
                "of those, or give their positions."
            ) from None
    else:
        given = np.atleast_1d(np.asarray(hubs))
        whole = given.ndim == 1 and (given.dtype.kind in "iu" or not given.size)
        if not whole or ((given < -draws.dim) | (given >= draws.dim)).any():
            raise InputError(
                f"hubs must be names of coordinates, or positions from 0 to {draws.dim - 1}, but "
                f"is {hubs!r}."
            )
        wanted = list(dict.fromkeys((given.astype(int) % draws.dim).tolist()))
    free = list(range(draws.dim)) if sample.chart.free is None else sample.chart.free.tolist()
    found = [free.index(j) for j in wanted if j in free]
    if len(found) == len(free):
        raise InputError("Every coordinate is named as a hub. Name only those that act on many.")
    return found


def _checked(hierarchy: Hierarchy, dim: int) -> Hierarchy:
    covered = sorted([*hierarchy.hubs, *hierarchy.local_positions.tolist()])
    if covered != list(range(dim)):
        raise InputError(
            f"The hierarchy describes {len(covered)} coordinates, and the draws have {dim}. Call "
            "zv.find_hubs on these draws."
        )
    return hierarchy
