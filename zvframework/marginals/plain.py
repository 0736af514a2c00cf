"""Sample quantiles and the empirical distribution function, with errors."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import EPS, Array, effective_count
from zvframework.fitting.jackknife import Jackknife
from zvframework.laws.normal_scores import location_scale
from zvframework.marginals.spread import Spread, as_estimates, inverted

_LADDER = special.ndtr(np.linspace(-3.25, 3.25, 27))  # the levels at which variances are pooled
_RUNGS = np.gradient(_LADDER)
_ATOM_SHARE = 0.01  # of the draws at one value; rounding to single precision gives far less
_ATOM_VISITS = 3  # a Markov chain may stay at any value, but it returns only to an atom
_FRESH = 0.9  # the share of moves that reach a new value, below which values are revisited
_LATTICE = 0.004  # standard deviations between values; six stored digits are mostly finer
REACH = 6.0  # bandwidths, beyond which a normal kernel is below 2e-8 of its peak


@frozen(eq=False)
class Empirical(ABC):
    """The distribution of the draws of one quantity, with and without each jackknife group.

    Attributes
    ----------
    values : array, shape (k,)
        Drawn values in rising order, from the least to the greatest.
    weights : array of shape (k,), or None if they are equal
        Of the draws for which each value stands.
    size : int
        The number of draws.
    weighted : bool
        Whether they have importance weights.
    discrete : bool
        Whether the quantity is constant, or returns again and again to some value.
    """

    values: Array
    weights: Array | None
    size: int
    weighted: bool
    discrete: bool

    @abstractmethod
    def shares(self, thresholds: Array) -> Array:
        """Return F from all draws and without each group, shape (1 + groups, thresholds)."""

    @abstractmethod
    def inverse(self, levels: Array) -> Array:
        """Return the sample quantiles alone."""

    @abstractmethod
    def beyond(self, points: Array) -> Array:
        """Count the draws at or beyond each point, on the side that has fewer."""

    @abstractmethod
    def midway(self, points: Array) -> Array:
        """Move each point to the middle between the two draws around it."""

    @abstractmethod
    def intervals(self, prob: float) -> tuple[Array, Array]:
        """Return the lower levels of the intervals that hold `prob`, and their ends, (2, k)."""

    @abstractmethod
    def kernel_sums(self, centres: Array, widths: Array) -> Array:
        """Sum exp(−z²/2) over the draws near the first centre, shape (centres, groups, widths)."""

    @abstractmethod
    def resolution(self, point: float) -> float:
        """Return the distance within which the draws near a point cannot be told apart."""

    @property
    @abstractmethod
    def totals(self) -> Array:
        """The weight of all draws and of those outside each group, shape (1 + groups, 1)."""

    @property
    @abstractmethod
    def least_share(self) -> float:
        """The share of one draw in the tails."""

    @property
    @abstractmethod
    def worth(self) -> float:
        """The number of equally weighted draws that these are worth."""

    @property
    @abstractmethod
    def scale(self) -> float:
        """The deviation of the normal law with the same outer deciles, ignoring any weights."""

    @property
    def constant(self) -> bool:
        """Whether all the values are the same."""
        return bool(self.values[0] == self.values[-1])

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
    def _spread(self) -> Spread:
        return Spread.of(self.shares(self.inverse(_LADDER)), _RUNGS)


@frozen(eq=False)
class Sorted(Empirical):
    """Every draw, with its jackknife `group`."""

    group: Array

    @classmethod
    def of(cls, values: Array, group: Array, weights: Array | None, unit: int) -> Sorted:
        """Sort the values, which have shape (n,). A step of a chain takes `unit` rows."""
        order = np.argsort(values)
        values, weights = values[order], None if weights is None else weights[order]
        discrete = has_atom(values, order, unit)
        return cls(values, weights, len(values), weights is not None, discrete, group[order])

    def shares(self, thresholds: Array) -> Array:
        counts = self.values.searchsorted(thresholds, "right")
        ends = np.sort(np.concatenate([counts, [0, len(self.values)]]))
        groups, lengths = len(self.totals) - 1, ends[1:] - ends[:-1]
        key = np.repeat(groups * np.arange(len(lengths)), lengths) + self.group
        sums = np.bincount(key, self.weights, groups * len(lengths)).reshape(-1, groups)
        below = with_and_without(sums.cumsum(axis=0).T)
        return np.asarray(below[:, ends[1:].searchsorted(counts)] / below[:, -1:])

    def inverse(self, levels: Array) -> Array:
        values, last = self.values, self.size - 1
        if self.discrete or self.weighted:
            return np.asarray(values[self._cumulative.searchsorted(levels - 4 * EPS).clip(0, last)])
        place = levels.clip(0, 1) * last
        left = np.minimum(place.astype(np.intp), last - 1)
        return np.asarray(values[left] + (place - left) * (values[left + 1] - values[left]))

    def beyond(self, points: Array) -> Array:
        above = self.size - self.values.searchsorted(points)
        return np.minimum(self.values.searchsorted(points, "right"), above)

    def midway(self, points: Array) -> Array:
        above = self.values.searchsorted(points, "right").clip(1, self.size - 1)
        return np.asarray((self.values[above - 1] + self.values[above]) / 2)

    def intervals(self, prob: float) -> tuple[Array, Array]:
        values, levels = self.values, self._cumulative
        if self.discrete:  # an interval then starts below its first atom
            starts = np.flatnonzero(np.diff(values, prepend=-np.inf))
            lower = np.append(0.0, levels)[starts]
            ends = levels.searchsorted(lower + prob - 4 * EPS)
            starts, ends, lower = (a[ends < len(values)] for a in (starts, ends, lower))
        else:
            starts = np.arange(max(levels.searchsorted(1 - prob + levels[0] * (1 - 1e-6)), 1))
            lower = levels[starts]
            ends = levels.searchsorted(lower + prob + 4 * EPS, "right") - 1
        return lower, np.array([values[starts], values[ends]])

    def kernel_sums(self, centres: Array, widths: Array) -> Array:
        first, last = self.values.searchsorted(centres[0] + np.outer([-REACH, REACH], widths))
        counts, groups = last - first, len(self.totals) - 1
        width = np.repeat(np.arange(len(widths)), counts)
        near = np.arange(len(width)) + (last - counts.cumsum())[width]
        z = (self.values[near] - centres[:, None]) / widths[width]
        kernels = np.exp(-z * z / 2) * (1.0 if self.weights is None else self.weights[near])
        key = self.group[near].astype(np.intp) * len(widths) + width
        sums = [np.bincount(key, each, groups * len(widths)) for each in kernels]
        return np.reshape(sums, (len(centres), groups, -1))

    def resolution(self, point: float) -> float:
        return 0.0

    @cached_property
    def totals(self) -> Array:
        return with_and_without(np.bincount(self.group, self.weights)[:, None])

    @cached_property
    def least_share(self) -> float:
        outermost = 1.0 if self.weights is None else self.weights[[0, -1]].min()
        return float(outermost / self.totals[0, 0])

    @cached_property
    def worth(self) -> float:
        return self.size if self.weights is None else effective_count(self.weights)

    @cached_property
    def scale(self) -> float:
        return float(location_scale(self.values)[1])

    @cached_property
    def _cumulative(self) -> Array:
        """The share of the draws up to each value."""
        weights = np.ones(self.size) if self.weights is None else self.weights
        return np.asarray(weights.cumsum() / self.totals[0])


def with_and_without(sums: Array) -> Array:
    """Turn the sums of each group, (groups, k), into their total and those without each group."""
    kept = 1 - np.eye(len(sums) + 1, len(sums), -1)  # subtracting would lose the light groups
    return np.asarray(kept @ sums)


def has_atom(ordered: Array, order: Array, unit: int) -> bool:
    """Whether sorted values, from the rows `order`, are constant or return to some value."""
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
