"""Sample quantiles and the empirical distribution function, with errors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import EPS, Array, even_slices
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.fitting.jackknife import Jackknife
from zvframework.laws.normal_scores import location_scale
from zvframework.marginals.spread import Spread, as_estimates, inverted

_LADDER = special.ndtr(np.linspace(-3.25, 3.25, 27))  # the levels at which variances are pooled
_RUNGS = np.gradient(_LADDER)
_ATOM_SHARE = 0.01  # of the draws at one value; rounding to single precision gives far less
_ATOM_VISITS = 3  # a Markov chain may stay at any value, but it returns only to an atom
_FRESH = 0.9  # the share of moves that reach a new value, below which values are revisited
_LATTICE = 0.004  # standard deviations between values; six stored digits are mostly finer
_BATCH_VALUES = 2**22  # draws × quantities that are read at a time


@frozen(eq=False)
class Empirical:
    """The draws of one quantity in rising order.

    Attributes
    ----------
    values : array, shape (n,)
    order : array of int, shape (n,)
        The row of each, with the chains laid end to end.
    group : array of int, shape (n,)
        Its jackknife group.
    weights : array of shape (n,), or None
    unit : int
        The rows from one step of a chain to the next.
    """

    values: Array
    order: Array
    group: Array
    weights: Array | None
    unit: int

    @classmethod
    def of(cls, values: Array, group: Array, weights: Array | None, unit: int) -> Empirical:
        """Sort the values, which have shape (n,) as the groups and weights do."""
        order = np.argsort(values)
        ordered = None if weights is None else weights[order]
        return cls(values[order], order, group[order], ordered, unit)

    @property
    def constant(self) -> bool:
        """Whether all the values are the same."""
        return bool(self.values[0] == self.values[-1])

    @cached_property
    def discrete(self) -> bool:
        """Whether the quantity is constant, or returns again and again to some value."""
        return _has_atom(self.values, self.order, self.unit)

    def beyond(self, points: Array) -> Array:
        """Count the draws at or beyond each point, on the side that has fewer."""
        above = len(self.values) - self.values.searchsorted(points)
        return np.minimum(self.values.searchsorted(points, "right"), above)

    def cdf(self, thresholds: Array, *, counted: bool = True) -> Jackknife:
        """Return the share of the draws at or below each threshold."""
        rows = self.shares(thresholds)
        # Stratified draws can agree exactly, and still be off by a part of one draw.
        least = np.where(rows[0] * (1 - rows[0]) > 0, 0.0 if self.discrete else 0.3, 1.5)
        se = self._spread.se(rows, counted=counted)
        return as_estimates(rows, np.maximum(se, least * self.least_share))

    def quantile(self, levels: Array) -> tuple[Jackknife, Jackknife]:
        """Return the sample quantiles, and the shares of the draws below them.

        The quantiles are NumPy's by default, or drawn values if there are atoms.
        """
        found = self.inverse(levels)
        shares = self.cdf(found, counted=False)
        if self.discrete:  # an atom has a share below it too, and either may be the one in doubt
            below = self.cdf(np.nextafter(found, -np.inf), counted=False)
            shares = shares.replaced(below.se > shares.se, below)
        return inverted(self.inverse, levels, shares, jumps=self.discrete), shares

    def effective_share(self, points: Array) -> Array:
        """Return the share of one effective draw near each point."""
        return np.maximum(self._spread.ratio(self.shares(points)[0]), self.least_share)

    @cached_property
    def totals(self) -> Array:
        """The weight of all draws and of those outside each group, shape (1 + groups, 1)."""
        return with_and_without(np.bincount(self.group, self.weights)[:, None])

    @cached_property
    def cumulative(self) -> Array:
        """The share of the draws up to each value."""
        weights = np.ones(len(self.values)) if self.weights is None else self.weights
        return np.asarray(weights.cumsum() / self.totals[0])

    @cached_property
    def least_share(self) -> float:
        """The share of one draw in the tails."""
        outermost = 1.0 if self.weights is None else self.weights[[0, -1]].min()
        return float(outermost / self.totals[0, 0])

    @cached_property
    def _spread(self) -> Spread:
        return Spread.of(self.shares(self.inverse(_LADDER)), _RUNGS)

    def shares(self, thresholds: Array) -> Array:
        """Return F from all draws and without each group, shape (1 + groups, thresholds)."""
        counts = self.values.searchsorted(thresholds, "right")
        ends = np.sort(np.concatenate([counts, [0, len(self.values)]]))
        groups, lengths, back = (
            len(self.totals) - 1,
            ends[1:] - ends[:-1],
            ends[1:].searchsorted(counts),
        )
        key = np.repeat(groups * np.arange(len(lengths)), lengths) + self.group
        sums = np.bincount(key, self.weights, groups * len(lengths)).reshape(-1, groups)
        below = with_and_without(sums.cumsum(axis=0).T)
        return np.asarray(below[:, back] / below[:, -1:])

    def inverse(self, levels: Array) -> Array:
        """Return the sample quantiles alone."""
        values, last = self.values, len(self.values) - 1
        if self.discrete or self.weights is not None:
            return values[self.cumulative.searchsorted(levels - 4 * EPS).clip(0, last)]
        place = levels.clip(0, 1) * last
        left = np.minimum(place.astype(np.intp), last - 1)
        return np.asarray(values[left] + (place - left) * (values[left + 1] - values[left]))


def empiricals(draws: Draws, quantities: Quantities) -> Iterator[Empirical]:
    """Yield the draws of each quantity in turn."""
    edges = np.append(draws.design.batches(draws.chains, draws.length)[:, 0], draws.size)
    group = np.repeat(np.arange(len(edges) - 1, dtype=np.int16), np.diff(edges))
    weights = None if draws.weights is None else draws.weights.ravel()
    for columns in whole_columns(draws, quantities):
        yield from (Empirical.of(column, group, weights, draws.design.unit) for column in columns)


def whole_columns(draws: Draws, quantities: Quantities) -> Iterator[Array]:
    """Yield all the draws of a few quantities at a time, with shape (few, n)."""
    count = len(quantities.names)
    for part in even_slices(0, count, max(_BATCH_VALUES // draws.size, 4)):
        columns = np.empty((part.stop - part.start, draws.size))
        for rows in even_slices(0, draws.size, max(256, _BATCH_VALUES // max(count, draws.dim))):
            with np.errstate(all="ignore"):
                columns[:, rows] = quantities.evaluate(Block(draws, rows))[:, part].T
                if not np.isfinite(columns[:, rows]).all():
                    quantities.require_finite(Block(draws, rows))
        yield columns


def with_and_without(sums: Array) -> Array:
    """Turn the sums of each group, (groups, k), into their total and those without each group."""
    kept = 1 - np.eye(len(sums) + 1, len(sums), -1)  # subtracting would lose the light groups
    return np.asarray(kept @ sums)


def _has_atom(ordered: Array, order: Array, unit: int) -> bool:
    if ordered[0] == ordered[-1]:
        return True
    gaps = ordered[1:] - ordered[:-1]
    if not gaps.all():
        chain = np.empty(len(order))
        chain[order] = ordered
        revisits = np.count_nonzero(gaps) < _FRESH * np.count_nonzero(chain[unit:] != chain[:-unit])
        coarse = gaps[gaps > 0].min() > _LATTICE * location_scale(ordered)[1]
        if revisits and (coarse or (ordered == ordered.round()).all()):
            return True
    span = max(_ATOM_VISITS, int(_ATOM_SHARE * len(ordered)))
    for atom in np.unique(ordered[span:][ordered[span:] == ordered[:-span]]):
        rows = order[ordered.searchsorted(atom) : ordered.searchsorted(atom, "right")]
        if np.count_nonzero(~np.isin(rows - unit, rows)) >= _ATOM_VISITS:
            return True
    return False
