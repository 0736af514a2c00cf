"""Error bars for a distribution function, which hold in the tails too."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import EPS, Array
from zvframework.fitting.jackknife import Jackknife
from zvframework.rules.groups import jackknife_error

_ANCHORS = np.linspace(-3, 3, 9)  # normal scores, between which relative variances are pooled
_REACH = 1 + 1e-9  # so that rounding does not leave an atom just outside an interval
_RARE = 2.0  # times the 95% interval of F, which the truth leaves once in 1,500 runs
# The ends of that wider interval lie within these multiples of the quantile's own. A smooth tail
# stays within the second by itself, and so keeps its error.
_FAR_ATOM, _FAR = 1.75, 2.8
_ADDED = 2.0  # effective draws on each side of a threshold, as in Agresti and Coull's interval


def jackknife_variance(rows: Array) -> Array:
    """Return the variance from estimates on all draws, followed by those without each group."""
    return jackknife_error(rows[1:]) ** 2


def as_estimates(rows: Array, se: Array) -> Jackknife:
    """Return the estimates of such rows, with the errors `se`."""
    return Jackknife.of(rows[0], rows[1:]).with_se(se)


def joined(parts: Sequence[Jackknife]) -> Jackknife:
    """Put estimates one after another."""
    fields = zip(*((part.mean, part.se, part.deviations) for part in parts), strict=True)
    return Jackknife(*map(np.hstack, fields))


def normal_scores(shares: Array) -> Array:
    """Return Φ⁻¹ of probabilities, kept finite."""
    return np.asarray(special.ndtri(shares.clip(1e-9, 1 - 1e-9)))


@frozen(eq=False)
class Spread:
    """Var F̂(t) / (F(1 − F)), pooled over neighbouring thresholds: one over an effective size.

    A run that seldom visited a tail shows too small a variance just there, and just when its
    estimate is furthest off. The thresholds further in have seen more.
    """

    ratios: Array

    @classmethod
    def of(cls, rows: Array, weights: Array) -> Spread:
        """Pool estimates of F at many thresholds, each counting for `weights` of the draws."""
        shares = rows[0].clip(0, 1)
        distance = np.abs(normal_scores(shares).clip(*_ANCHORS[[0, -1]]) - _ANCHORS[:, None])
        pooling = np.maximum(1 - distance / (_ANCHORS[1] - _ANCHORS[0]), 0.0) * weights
        binomial = pooling @ (shares * (1 - shares))
        seen = binomial > 0
        if not seen.any():
            return cls(np.zeros(len(_ANCHORS)))
        ratios = (pooling @ jackknife_variance(rows))[seen] / binomial[seen]
        return cls(np.interp(_ANCHORS, _ANCHORS[seen], ratios))

    def ratio(self, shares: Array) -> Array:
        """Return one over the effective size, where F has some values."""
        return np.asarray(np.interp(normal_scores(shares), _ANCHORS, self.ratios))

    def se(self, rows: Array, *, counted: bool = False) -> Array:
        """Return the error of estimates of F: their own, or their neighbours' if that is larger.

        `counted` allows for a count of draws in the tail that is small by chance.
        """
        shares = rows[0].clip(0, 1)
        ratio = self.ratio(shares)
        added = _ADDED * ratio * counted
        pooled = ratio * (shares + added) * (1 - shares + added)
        return np.asarray(np.sqrt(np.maximum(jackknife_variance(rows), pooled.clip(max=0.25))))


def inverted(
    inverse: Callable[[Array], Array], levels: Array, shares: Jackknife, *, jumps: bool = False
) -> Jackknife:
    """Return quantiles, given F⁻¹ and the estimates of F at them.

    F's 95% interval is mapped through F⁻¹, which needs no density. The error is the root mean
    square of its two arms, over the critical value. If F `jumps` it is the longer arm, so that
    the interval reaches the next atom. An atom or a gap a little further off may still lie between
    the estimate and the truth, so the error also allows for a much wider interval.
    """
    critical = special.stdtrit(len(shares.deviations) - 1, 0.975)
    reach = np.outer([0, -critical, critical, -_RARE * critical, _RARE * critical], shares.se)
    middle, *ends = inverse((levels + reach).ravel()).reshape(len(reach), -1)
    arms, far = np.split(np.abs(np.array(ends) - middle), 2)
    se = (_REACH * arms.max(axis=0) if jumps else np.hypot(*arms) / np.sqrt(2)) / critical
    se = np.maximum(se, far.max(axis=0) / (_FAR_ATOM if jumps else _FAR) / critical)
    slope = np.divide(se, shares.se, out=np.zeros(len(se)), where=shares.se > 0)
    return Jackknife(middle, np.maximum(se, 2 * EPS * np.abs(middle)), -slope * shares.deviations)
