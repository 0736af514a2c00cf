"""The distribution of a long run, from counts at some thousand of its values.

Between two such knots the draws are taken as evenly spread. A bin there holds a share of about
F(1 − F)/128, so the count within it errs by a thirtieth of the error of F, however long the run.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, frozen
from scipy import special

from zvframework._utils.arrays import EPS, Array
from zvframework.laws.normal_scores import location_scale
from zvframework.marginals.plain import REACH, Empirical, with_and_without

_STEP = 2**-7  # of logit F, from one knot to the next
_ATOM = _STEP / 16  # a value that holds this much is a knot too, as are the outermost 2,048 draws
_FEW_VALUES = 4096  # distinct ones, up to which every value is a knot
_SPARSE_BINS = 1024  # that hold equal parts of ∫√p, and so keep valleys and the ends of gaps
_NARROW = 1e-4  # bandwidths, below which the middle of a bin is more precise than a difference of Φ


@frozen(eq=False)
class Tally:
    """Running sums over draws in rising order, which are linear between the knots.

    Attributes
    ----------
    knots : array, shape (k,)
        Distinct values that were drawn, with the least and the greatest among them.
    sums : array, shape (k, 2, columns)
        Over the draws below each knot, and those at or below it. The first column counts them.
    """

    knots: Array
    sums: Array

    @classmethod
    def of(cls, ordered: Array, weights: Array | None) -> Tally:
        """Count sorted draws. Any `weights` are summed in a second column."""
        starts = np.flatnonzero(np.diff(ordered, prepend=-np.inf))
        sums = np.column_stack([starts, np.append(starts[1:], len(ordered))])[..., None]
        if weights is not None:
            sums = np.dstack([sums, np.append(0.0, weights.cumsum())[sums]])
        return cls(ordered[starts], sums.astype(float))._thinned()

    @classmethod
    def merged(cls, parts: Sequence[Tally]) -> Tally:
        """Add up the tallies of different draws."""
        knots = np.unique(np.concatenate([part.knots for part in parts]))
        return cls(knots, np.asarray(sum(part.at(knots) for part in parts)))._thinned()

    def at(self, points: Array) -> Array:
        """Return the sums below some points and at or below them, shape (points, 2, columns)."""
        knots, sums = self.knots, self.sums
        within = points.clip(knots[0], knots[-1])
        left = knots.searchsorted(within, "right") - 1
        right = np.minimum(left + 1, len(knots) - 1)
        part = (within - knots[left]) / np.where(right > left, knots[right] - knots[left], 1.0)
        upto = sums[left, 1] + part[:, None] * (sums[right, 0] - sums[left, 1])
        below = np.where((points == knots[left])[:, None], sums[left, 0], upto)
        return np.asarray(np.stack([below, upto], axis=1) * (points >= knots[0])[:, None, None])

    def _thinned(self) -> Tally:
        """Keep the knots that the counts need, and those that any weights need."""
        if len(self.knots) <= _FEW_VALUES:
            return self
        keep = np.zeros(len(self.knots), dtype=bool)
        for shares in np.moveaxis(self.sums / self.sums[-1, 1], 2, 0):
            below, upto = special.logit(shares.clip(EPS, 1 - EPS)).T
            keep |= (upto - below > _ATOM) | (np.diff(np.floor(upto / _STEP), prepend=-np.inf) > 0)
            roots = np.sqrt(np.diff(self.knots) * np.diff(shares[:, 1]).clip(min=0)).cumsum()
            passed = np.flatnonzero(np.diff(_SPARSE_BINS * roots // (roots[-1] or 1), prepend=0))
            keep[passed] = keep[passed + 1] = True
        keep[-1] = True
        return Tally(self.knots[keep], self.sums[keep])


@frozen(eq=False)
class Tallied(Empirical):
    """A `tally` whose columns hold the count of the draws, and then the weight of each group."""

    tally: Tally
    worth: float

    @classmethod
    def of(cls, groups: Sequence[Tally], discrete: bool, worth: float) -> Tallied:
        """Join the tallies of the jackknife groups."""
        whole = Tally.merged(groups)
        columns = [whole.sums[..., 0], *(group.at(whole.knots)[..., -1] for group in groups)]
        weights, size = np.diff(whole.sums[:, 1, -1], prepend=0), round(whole.sums[-1, 1, 0])
        tally, weighted = evolve(whole, sums=np.dstack(columns)), whole.sums.shape[2] > 1
        return cls(whole.knots, weights, size, weighted, discrete, tally, worth)

    def shares(self, thresholds: Array) -> Array:
        below = with_and_without(self.tally.at(np.append(thresholds, np.inf))[:, 1, 1:].T)
        return np.asarray(below[:, :-1] / below[:, -1:])

    def inverse(self, levels: Array) -> Array:
        if self.discrete or self.weighted:
            return _read(levels - 4 * EPS, self._cumulative, self.values)
        return _read(levels * (self.size - 1), self.tally.sums[..., 0] - [0, 1], self.values)

    def beyond(self, points: Array) -> Array:
        below, upto = self.tally.at(points)[..., 0].T
        return np.asarray(np.minimum(upto, self.size - below))

    def midway(self, points: Array) -> Array:
        if self.constant:
            return points
        left = (self.values.searchsorted(points, "right") - 1).clip(0, len(self.values) - 2)
        start, inside = self.values[left], self._inside[left]
        spacing = (self.values[left + 1] - start) / (inside + 1)
        return np.asarray(start + spacing * (np.minimum((points - start) // spacing, inside) + 0.5))

    def intervals(self, prob: float) -> tuple[Array, Array]:
        lower = self._cumulative[:, 0]
        lower = lower[lower + prob - 4 * EPS <= 1]
        return lower, np.array([self.values[: len(lower)], self.inverse(lower + prob)])

    def kernel_sums(self, centres: Array, widths: Array) -> Array:
        # Each knot is a bin without width, between two others.
        edges, sums = np.repeat(self.values, 2), self.tally.sums.reshape(2 * len(self.values), -1)
        found = []
        for width in widths:
            first, last = edges.searchsorted(centres[0] + np.array([-REACH, REACH]) * width)
            near = slice(max(first - 1, 0), last + 1)
            z = (edges[near] - centres[:, None]) / width
            middle, across = (z[:, 1:] + z[:, :-1]) / 2, np.diff(z)
            mean = np.sqrt(2 * np.pi) * np.diff(special.ndtr(z)) / across.clip(min=_NARROW)
            kernels = np.where(across > _NARROW, mean, np.exp(-middle * middle / 2))
            found.append(kernels @ np.diff(sums[near, 1:], axis=0))
        return np.dstack(found)

    def resolution(self, point: float) -> float:
        place = int(self.values.searchsorted(point))
        around = slice(max(place - 2, 0), place + 1)  # its own bin may be narrow by chance
        return float((np.diff(self.values) * (self._inside > 0))[around].max(initial=0))

    @cached_property
    def totals(self) -> Array:
        return with_and_without(self.tally.sums[-1, 1, 1:, None])

    @cached_property
    def least_share(self) -> float:
        outermost = np.diff(self.tally.sums[[0, -1]], axis=1)[:, 0]
        return float((outermost[:, 1:].sum(axis=1) / outermost[:, 0]).min() / self.totals[0, 0])

    @cached_property
    def scale(self) -> float:
        percentiles = _read(np.linspace(0, self.size, 101), self.tally.sums[..., 0], self.values)
        return float(location_scale(percentiles)[1])

    @cached_property
    def _cumulative(self) -> Array:
        """The share of the draws below each knot, and at or below it."""
        weights = self.tally.sums[..., 1:].sum(axis=2)
        return np.asarray(weights / weights[-1, 1])

    @cached_property
    def _inside(self) -> Array:
        """The number of draws between each knot and the next."""
        return np.asarray(self.tally.sums[1:, 0, 0] - self.tally.sums[:-1, 1, 0])


def _read(levels: Array, spans: Array, knots: Array) -> Array:
    """Return the values at some `levels`, given the first and the last level of each knot."""
    return np.asarray(np.interp(levels, np.maximum.accumulate(spans.ravel()), np.repeat(knots, 2)))
