"""Sample quantiles, the empirical distribution function and the kernel density, with errors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import EPS, Array, effective_count, even_slices
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.fitting.jackknife import Jackknife
from zvframework.laws.normal_scores import location_scale
from zvframework.marginals.spread import Spread, as_estimates, inverted, jackknife_variance

_LADDER = special.ndtr(np.linspace(-3.25, 3.25, 27))  # the levels at which variances are pooled
_RUNGS = np.gradient(_LADDER)
_ATOM_SHARE = 0.01  # of the draws at one value; rounding to single precision gives far less
_ATOM_VISITS = 3  # a Markov chain may stay at any value, but it returns only to an atom
_FRESH = 0.9  # the share of moves that reach a new value, below which values are revisited
_LATTICE = 0.004  # standard deviations between values; six stored digits are mostly finer
_KERNEL_REACH = 6.0  # bandwidths, beyond which a normal kernel is below 2e-8 of its peak
_BATCH_VALUES = 2**22  # draws × quantities that are read at a time
_EDGE_SHARE = 0.25  # of a uniform law's draws near an extreme; a normal law has 0.01 of them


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
    def in_order(self) -> Array:
        """The values in the order of their rows."""
        values = np.empty(len(self.values))
        values[self.order] = self.values
        return values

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
        rows = self._shares(thresholds)
        # Stratified draws can agree exactly, and still be off by a part of one draw.
        least = np.where(rows[0] * (1 - rows[0]) > 0, 0.0 if self.discrete else 0.3, 1.5)
        se = self._spread.se(rows, counted=counted)
        return as_estimates(rows, np.maximum(se, least * self._least_share))

    def quantile(self, levels: Array) -> tuple[Jackknife, Jackknife]:
        """Return the sample quantiles, and the shares of the draws below them.

        The quantiles are NumPy's by default, or drawn values if there are atoms.
        """
        shares = self.cdf(self.inverse(levels), counted=False)
        return inverted(self.inverse, levels, shares, jumps=self.discrete), shares

    @np.errstate(over="ignore")
    def density(self, points: Array) -> tuple[Jackknife, Array]:
        """Return the normal kernel estimate, reflected at an edge where the draws pile up.

        Its error includes the smoothing bias, judged by the change under a wider kernel. The
        second result is the bias of a kernel that is not reflected.
        """
        rows = self._kernel_sums(points, self.bandwidth)
        bias = self._kernel_sums(points, np.sqrt(2) * self.bandwidth)[0] - rows[0]
        unseen = 0.5 * self._least_share / self.bandwidth
        own = np.sqrt(jackknife_variance(rows * self.bandwidth)) / self.bandwidth
        at_edge = np.abs(points[:, None] - self._edges).min(axis=1) < 3 * self.bandwidth
        estimate = as_estimates(rows, np.hypot(np.hypot(own, bias), unseen))
        return estimate, np.abs(bias) + at_edge * rows[0] / 2

    @cached_property
    def bandwidth(self) -> float:
        """Scott's, from the standard deviation or from the deciles if those are closer."""
        count = len(self.values) if self.weights is None else effective_count(self.weights)
        low, high = self.inverse(np.array([0.1, 0.9]))
        unit = location_scale(self.values)[1]
        z = (self.values - low) / unit
        deviations = z - np.average(z, weights=self.weights)
        sd = unit * np.sqrt(np.average(deviations**2, weights=self.weights))
        spread = min(sd, (high - low) / 2) or sd or max(EPS * abs(low), 1e-150)
        return float(spread * count**-0.2)

    @cached_property
    def _totals(self) -> Array:
        return _with_and_without(np.bincount(self.group, self.weights)[:, None])

    @cached_property
    def _cumulative(self) -> Array:
        weights = np.ones(len(self.values)) if self.weights is None else self.weights
        return np.asarray(weights.cumsum() / self._totals[0])

    @cached_property
    def _least_share(self) -> float:
        """The share of one draw in the tails."""
        outermost = 1.0 if self.weights is None else self.weights[[0, -1]].min()
        return float(outermost / self._totals[0, 0])

    @cached_property
    def _spread(self) -> Spread:
        return Spread.of(self._shares(self.inverse(_LADDER)), _RUNGS)

    def _shares(self, thresholds: Array) -> Array:
        """Return F from all draws and without each group, shape (1 + groups, thresholds)."""
        counts = self.values.searchsorted(thresholds, "right")
        ends = np.sort(np.concatenate([counts, [0, len(self.values)]]))
        groups, lengths, back = (
            len(self._totals) - 1,
            ends[1:] - ends[:-1],
            ends[1:].searchsorted(counts),
        )
        key = np.repeat(groups * np.arange(len(lengths)), lengths) + self.group
        sums = np.bincount(key, self.weights, groups * len(lengths)).reshape(-1, groups)
        below = _with_and_without(sums.cumsum(axis=0).T)
        return np.asarray(below[:, back] / below[:, -1:])

    def inverse(self, levels: Array) -> Array:
        """Return the sample quantiles alone."""
        values, last = self.values, len(self.values) - 1
        if self.discrete or self.weights is not None:
            return values[self._cumulative.searchsorted(levels - 4 * EPS).clip(0, last)]
        place = levels.clip(0, 1) * last
        left = np.minimum(place.astype(np.intp), last - 1)
        return np.asarray(values[left] + (place - left) * (values[left + 1] - values[left]))

    @cached_property
    def _edges(self) -> tuple[float, float]:
        """The extreme draws where the density is plainly cut off there, and otherwise ±∞."""
        low, high = self.values[[0, -1]]
        near = self._shares(np.array([low + self.bandwidth, high - self.bandwidth]))[0]
        uniform = self.bandwidth / max(3 * float(location_scale(self.values)[1]), self.bandwidth)
        enough = max(_EDGE_SHARE * uniform, 10 / len(self.values))
        return low if near[0] > enough else -np.inf, high if 1 - near[1] > enough else np.inf

    def _kernel_sums(self, points: Array, bandwidth: float) -> Array:
        (low, high), groups = self._edges, len(self._totals) - 1
        sums, reach = np.zeros((groups, len(points))), _KERNEL_REACH * bandwidth
        for k in np.flatnonzero((points >= low) & (points <= high)):
            near = slice(*self.values.searchsorted([points[k] - reach, points[k] + reach]))
            images = [points[k], *(2 * e - points[k] for e in (low, high) if np.isfinite(e))]
            z = (self.values[near] - np.array(images)[:, None]) / bandwidth
            kernel = np.exp(-0.5 * z**2).sum(axis=0)
            weighted = kernel if self.weights is None else kernel * self.weights[near]
            sums[:, k] = np.bincount(self.group[near], weighted, groups)
        return np.asarray(_with_and_without(sums) / (self._totals * bandwidth * np.sqrt(2 * np.pi)))


def empiricals(draws: Draws, quantities: Quantities) -> Iterator[Empirical]:
    """Yield the draws of each quantity in turn, holding only a few columns at a time."""
    edges = np.append(draws.design.batches(draws.chains, draws.length)[:, 0], draws.size)
    group = np.repeat(np.arange(len(edges) - 1, dtype=np.int16), np.diff(edges))
    weights, count = None if draws.weights is None else draws.weights.ravel(), len(quantities.names)
    for part in even_slices(0, count, max(_BATCH_VALUES // draws.size, 4)):
        columns = np.empty((part.stop - part.start, draws.size))
        for rows in even_slices(0, draws.size, max(256, _BATCH_VALUES // max(count, draws.dim))):
            with np.errstate(all="ignore"):
                columns[:, rows] = quantities.evaluate(Block(draws, rows))[:, part].T
                if not np.isfinite(columns[:, rows]).all():
                    quantities.require_finite(Block(draws, rows))
        yield from (Empirical.of(column, group, weights, draws.design.unit) for column in columns)


def _with_and_without(sums: Array) -> Array:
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
