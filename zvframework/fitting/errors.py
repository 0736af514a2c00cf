"""The ways in which an error is widened, mostly for tails that no draw has reached.

The jackknife measures what fitting adds to the error by leaving out draws, so it sees only the
tails that the draws reached. Whether that is enough can be tested: a cruder fit misses the same
tails, and its actual error is visible as its distance from the finer one.
"""

from __future__ import annotations

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.fitting.fits import AppliedFit
from zvframework.fitting.jackknife import (
    Jackknife,
    controlled_estimate,
    fixed_error,
    jackknife_bias,
    plain_estimate,
)
from zvframework.rules.base import Fit
from zvframework.rules.groups import Groups, jackknife_error
from zvframework.rules.least_squares import DRAWS_PER_CONTROL, USUAL_CONTROLS, LeastSquares
from zvframework.rules.subsets import groups_of

_STABLE = 1.25  # the most that refitting may multiply an error by, if the jackknife is to stand
_MOST_WIDENING = 3.0  # measured: a larger factor widened errors and hardly raised the coverage
# An error is widened to reach the estimate of any finer fit that is nearly as precise. The two
# limits were set on funnels whose neck most runs miss; `benchmarks.calibration` gives the coverage.
_NEARLY_AS_PRECISE = 2.0  # a finer fit counts if its error is less than this many times as large
_REACH = 1.25  # its estimate then lies at most this many errors away
# Fitted to a step on chains that are slow in a tail, each degree drifts further off with a smaller
# error. So that reaches to within one error of a cruder fit whose error is under this multiple.
_COMPARABLE = 3.0
# Cornish and Fisher's expansion lengthens the long arm of a 95% interval by 0.8 times the skewness
# of the estimate. A run that is far off has missed a long tail, and so shows half the skewness.
_PER_SKEWNESS = 1.6


@frozen(eq=False)
class ErrorParts:
    """A fit's estimates, and what their errors are made of. The arrays have shape (m,).

    Attributes
    ----------
    estimate : Jackknife
    bias : array
        The jackknife's estimate of the bias, unless `estimate.se` already includes it.
    fixed : array
        The error if θ is taken as given.
    """

    estimate: Jackknife
    bias: Array
    fixed: Array

    @classmethod
    def of(cls, groups: Groups, fit: Fit, refitted: Array) -> ErrorParts:
        """Take the error apart, given ūᵀθ without each group, shape (groups, m)."""
        bias = jackknife_bias(groups, fit, refitted) * (not fit.biased)
        return cls(controlled_estimate(groups, fit, refitted), bias, fixed_error(groups, fit))

    @property
    def total(self) -> Array:
        """The jackknife's root mean squared error."""
        return np.hypot(self.estimate.se, self.bias)

    @property
    def fitting(self) -> Array:
        """The part of it that comes from fitting θ."""
        refitting = jackknife_error(self.estimate.deviations)
        excess = np.sqrt(np.maximum(refitting - self.fixed, 0)) * np.sqrt(refitting + self.fixed)
        return np.asarray(np.hypot(excess, self.bias))

    def distance(self, cruder_mean: Array, cruder_se: Array) -> Array:
        """Return z, the distance of a cruder fit in units of the two jackknife errors together."""
        expected = np.hypot(cruder_se, self.estimate.se)
        return np.asarray(
            np.abs(cruder_mean - self.estimate.mean) / np.where(expected > 0, expected, np.inf)
        )

    def widened(self, factor: Array) -> Array:
        """Return the total error when its fitting part is multiplied by a `factor` of 1 or more."""
        return np.asarray(np.hypot(self.total, np.sqrt(factor**2 - 1) * self.fitting))

    def beside(self, cruder_mean: Array, cruder_se: Array) -> Array:
        """Return the total error with its fitting part times z, the distance of a cruder fit."""
        return self.widened(np.clip(self.distance(cruder_mean, cruder_se), 1, _MOST_WIDENING))

    def lopsided(self, skewness: Array | float) -> Array:
        """Return the jackknife's error, lengthened for what a fit leaves far out in one tail."""
        return jackknife_error(self.estimate.deviations) * (1 + _PER_SKEWNESS * np.abs(skewness))


def reaching(se: Array, distances: Array, errors: Array, finer: Array, cruder: Array) -> Array:
    """Lengthen errors `se`, (m,), towards comparable fits, which may be the less biased.

    The other arguments have a row for each fit: how far it lies, its errors, and whether it counts
    as a `finer` or as a `cruder` one.
    """
    finer = finer & (errors < _NEARLY_AS_PRECISE * se)
    se = np.maximum(se, np.where(finer, distances, 0.0).max(axis=0) / _REACH)
    cruder = cruder & (errors < _COMPARABLE * se)
    return np.asarray(
        np.maximum(se, np.where(cruder, distances - errors, 0.0).max(axis=0) / _REACH)
    )


def holding_plain(estimate: Jackknife, plain: Jackknife) -> Jackknife:
    """Return the estimates with errors whose 95% intervals hold those of the plain ones."""
    return estimate.with_se(
        np.maximum(estimate.se, plain.se + np.abs(estimate.mean - plain.mean) / 2)
    )


def tested_estimate(applied: AppliedFit) -> Jackknife:
    """Return the estimates of one fit, with errors tested against a fit of lower degree.

    A quantity whose error hardly grows when θ is refitted keeps its jackknife error. For the
    others the fitting part is multiplied by 1 + z, which is generous: unlike a candidate of the
    search, this fit has not been seen to predict held-out draws well.
    """
    groups, fit = applied.groups, applied.fit
    if not groups.total.k or fit.biased:
        return controlled_estimate(groups, fit)
    parts = ErrorParts.of(groups, fit, applied.refitted_means)
    estimate, refitting = parts.estimate, jackknife_error(parts.estimate.deviations)
    # An error that stands at its floor is that of rounding, and no tail adds to it.
    unstable = (refitting > _STABLE * parts.fixed) & ~estimate.floored
    if not unstable.any():
        return estimate
    cruder = _cruder_estimate(groups)
    factor = 1 + parts.distance(cruder.mean, cruder.se)
    return estimate.replaced(unstable, estimate.with_se(parts.widened(factor)))


def _cruder_estimate(groups: Groups) -> Jackknife:
    """Fit the controls below the highest degree; of a family without degrees, the first half."""
    degrees, most = groups.controls.degrees, min(groups.size // DRAWS_PER_CONTROL, USUAL_CONTROLS)
    if np.isfinite(degrees).any():
        kept = np.flatnonzero(degrees < np.sort(degrees)[: most + 1][-1])
    else:
        kept = np.arange(min(len(degrees) // 2, most))
    if not len(kept):
        return plain_estimate(groups)
    fewer = groups_of(groups, kept)
    return controlled_estimate(fewer, LeastSquares().fit(fewer))
