"""From estimates of F at three thresholds around each sample quantile, to the quantile itself."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import astuple, frozen
from scipy import special

from zvframework._utils.arrays import Array
from zvframework.fitting.jackknife import Jackknife
from zvframework.laws.links import NamedLink
from zvframework.marginals.plain import Empirical
from zvframework.marginals.spread import joined, normal_scores
from zvframework.rules.groups import jackknife_error

FEWEST_BEYOND = 5
"""The draws beyond a level that it takes to estimate it, and to measure the error."""

_BRACKET = 1.5  # plain errors, from the sample quantile to each of the thresholds beside it
_LADDER = np.linspace(-3, 3, 49)  # brackets, at which the sample quantiles are kept
_THRESHOLDS = np.flatnonzero(np.isin(_LADDER, (-1, 0, 1)))
_THIRD_ORDER = 0.05  # of a quantile function in the normal score; Student's t on 5 has 0.05
_LINKS = {  # the usual ones, each with its domain
    NamedLink(): (-np.inf, np.inf),
    NamedLink("log"): (0, np.inf),
    NamedLink("logit"): (0, 1),
    NamedLink("probit"): (0, 1),
}


@frozen(eq=False)
class Pilot:
    """What the sample says about k quantiles, of one quantity or of several.

    Attributes
    ----------
    plain : Jackknife
        The sample quantiles.
    levels, values : array, shape (k, rungs)
        A ladder of levels around each, and the sample quantiles there.
    shares : Jackknife
        Of the draws below each of the `thresholds`.
    few : array of bool, shape (k,)
        Where too few draws lie beyond the level.
    smooth : array of bool, shape (k,)
        Where F has a slope, so that it can be inverted.
    ends : array, shape (k, 2)
        The range of the draws.
    inner : array, shape (k,)
        The sample quantiles one normal score further inwards, unless the quantity is discrete.
    """

    plain: Jackknife
    levels: Array
    values: Array
    shares: Jackknife
    few: Array
    smooth: Array
    ends: Array
    inner: Array

    @classmethod
    def of(cls, empirical: Empirical, levels: Array) -> Pilot:
        """Look at the draws of one quantity."""
        (plain, shares), tail = empirical.quantile(levels), np.minimum(levels, 1 - levels)
        ladder = levels[:, None] + np.outer(np.minimum(_BRACKET * shares.se, 0.7 * tail), _LADDER)
        values = empirical.inverse(ladder)
        # A threshold lies midway between two draws, where rounding cannot put one across it.
        values[:, _THRESHOLDS] = empirical.midway(values[:, _THRESHOLDS])
        beyond = empirical.beyond(plain.mean) if empirical.weighted else tail * empirical.size
        few = (beyond < FEWEST_BEYOND) & (not empirical.constant)
        thresholds = values[:, _THRESHOLDS]
        smooth = (np.diff(thresholds) > 0).all(axis=1) & ~few & (not empirical.discrete)
        shares = empirical.cdf(thresholds.ravel())
        further = special.ndtr(special.ndtri(levels) + _inwards(levels))
        inner = plain.mean if empirical.discrete else empirical.inverse(further)
        ends = empirical.values[[[0, -1]] * len(levels)]
        return cls(plain, ladder, values, shares, few, smooth, ends, inner)

    @classmethod
    def joined(cls, pilots: Sequence[Pilot]) -> Pilot:
        """Put the quantiles of several quantities one after another."""
        fields = zip(*(astuple(pilot, recurse=False) for pilot in pilots), strict=True)
        whole: list[Any] = [
            joined(parts) if isinstance(parts[0], Jackknife) else np.concatenate(parts)
            for parts in fields
        ]
        return cls(*whole)

    @property
    def thresholds(self) -> Array:
        """Three around each quantile, shape (3k,)."""
        return self.values[:, _THRESHOLDS].ravel()

    @np.errstate(all="ignore")
    def inverted(self, shares: Jackknife) -> Jackknife:
        """Return the quantiles, given better estimates of F at the `thresholds`; NaN if that fails.

        The quantile function is taken as a parabola in the normal score Φ⁻¹(F), under the usual
        link that bends it least. Where it bends too much for that, the estimates only correct the
        level at which the sample quantile is read.
        """
        best = Jackknife(self.plain.mean, np.full(len(self.few), np.inf), self.plain.deviations)
        low, high = self.ends.T
        for link, (least, most) in _LINKS.items():
            if (suits := (least < low) & (high < most)).any():
                other = self._by_parabola(shares, link)
                best = best.replaced(suits & (other.se < best.se), other)
        ranked = self._by_rank(shares)
        best = best.replaced(ranked.se < best.se, ranked)
        inside = (low < best.mean) & (best.mean < high)
        found = np.where(inside & self.smooth, best.mean, np.nan)
        return Jackknife(found, best.se, best.deviations)

    def corrected(self, shares: Jackknife) -> Jackknife:
        """Return the sample quantiles, with errors that reach where the estimates of F point.

        Chains that miss a tail show no sign of it, and the quantile may even lie beyond them.
        """
        distances = normal_scores(shares.mean[1::3]) - normal_scores(self.shares.mean[1::3])
        sharper = shares.se[1::3] < self.shares.se[1::3]
        reach = np.abs(distances * (self.inner - self.plain.mean)) * sharper
        return self.plain.with_se(np.maximum(self.plain.se, reach))

    def _by_parabola(self, shares: Jackknife, link: NamedLink) -> Jackknife:
        """Interpolate on the scale of a `link`. The error is infinite where that is unsound."""
        scores = special.ndtri(shares.mean).reshape(-1, 3).T
        a, b, c = scores - special.ndtri(self._level)
        left, middle, right = link.to_index(self.values.T[_THRESHOLDS])
        first, second = (middle - left) / (b - a), (right - middle) / (c - b)
        bend = (second - first) / (c - a)
        found, slope = middle - b * first + a * b * bend, first - (a + b) * bend
        # The next term is guessed from the last. That is zero at a centre of symmetry, so the
        # slope of the sample further in is also compared with the one that the bend foretells.
        way, ratio = _inwards(self._level), np.abs(bend / slope)
        missed = np.log(way * (link.to_index(self.inner) - found) / slope) - way * bend / slope
        third = ratio**2 + np.maximum(np.expm1(np.abs(missed)), _THIRD_ORDER)
        slope = slope * link.slope(found)
        lagrange = [b * c / (a - b) / (a - c), a * c / (b - a) / (b - c), a * b / (c - a) / (c - b)]
        effects = lagrange * (slope * np.sqrt(2 * np.pi) * np.exp(scores**2 / 2))
        by_threshold = shares.deviations.reshape(-1, len(found), 3)
        deviations = np.nan_to_num(-np.einsum("gkj,jk->gk", by_threshold, effects))
        own = np.abs(effects * shares.se.reshape(-1, 3).T).sum(0) / np.abs(lagrange).sum(0)
        se = np.hypot(np.maximum(jackknife_error(deviations), own), a * b * c * slope * third)
        sound = (a < b) & (b < c) & (ratio * np.maximum(c - a, np.abs(b)) < 1)
        return Jackknife(link.to_values(found), np.where(sound, se, np.inf), deviations)

    def _by_rank(self, shares: Jackknife) -> Jackknife:
        """Read the sample quantile at a level that the nearest threshold's estimate corrects."""
        nearest = np.abs(shares.mean.reshape(-1, 3) - self._level[:, None]).argmin(axis=1)
        nearest += 3 * np.arange(len(nearest))
        known, counted = shares.take(nearest), self.shares.take(nearest)
        distance = self._level - known.mean
        # Between that threshold and the quantile, the draws are only counted.
        between = counted.se * np.sqrt(np.abs(distance) / (counted.mean * (1 - counted.mean)))
        error = np.hypot(known.se, between)
        low, found, high = self._on_ladder(counted.mean + distance + np.outer([-2, 0, 2], error))
        se = np.hypot(found - low, high - found) / np.sqrt(8)
        return Jackknife(found, se, -known.deviations * se / error)

    def _on_ladder(self, levels: Array) -> Array:
        """Return the sample quantiles at `levels`, shape (..., k), or NaN beyond the ladder."""
        first, last, rungs = self.levels[:, 0], self.levels[:, -1], len(_LADDER)
        place = (rungs - 1) * (levels - first) / (last - first) + rungs * np.arange(len(first))
        found = np.interp(place, np.arange(self.values.size), self.values.ravel())
        return np.where((first <= levels) & (levels <= last), found, np.nan)

    @property
    def _level(self) -> Array:
        """The level of each quantile, in the middle of its ladder."""
        return self.levels[:, len(_LADDER) // 2]


def _inwards(levels: Array) -> Array:
    """Return the sign of the way from each level to the median."""
    return np.where(levels < 0.5, 1, -1)
