"""Weighting fitted candidates by their error on draws that they were not fitted on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.fitting.extrapolation import ErrorParts
from zvframework.fitting.jackknife import Jackknife
from zvframework.rules.base import Fit
from zvframework.rules.groups import Groups, jackknife_error

# Powers from 2 to 4 gained within 2% of one another on the development posteriors, on average.
_SHARPNESS = 3.0  # a rival with twice the loss gets an eighth of the weight
_CLOSE = 4.0  # the ratio of losses beyond which a rival gets none, and counts as cruder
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
_ROUNDING = 1e-20  # losses below this share of the plain mean's are all alike
_HOPELESS = 1e100  # the loss of a fit that overflowed
_TINY = 1e-300


@frozen(eq=False)
class Candidate:
    """What is remembered of a fit. Losses are squared errors, in the unit of the moments.

    Attributes
    ----------
    size : int
        The number of controls.
    parts : ErrorParts
    held_out : array, shape (groups, m)
        The loss on each group, of the fit without it.
    loss : array, shape (m,)
        The cross-validated error times the jackknife's. The first overrates a fit where the draws
        miss the tails, and the second where they reach them. It is infinite for a quantity that
        did not ask for this fit.
    skewness : array, shape (m,)
        That of the estimate, which is near ±1 if one batch makes up most of its error.
    """

    size: int
    parts: ErrorParts
    held_out: Array
    loss: Array
    skewness: Array | float = 0.0

    @classmethod
    def of(cls, groups: Groups, fit: Fit) -> Candidate:
        """Score a fit by cross-validated batch means, and by the jackknife.

        Each batch's mean of f + uᵀθ is compared with the estimate, both from the fit without the
        batch's group. Unlike the variance per draw, their spread allows for autocorrelation.
        """
        batches = groups.batches
        weight = batches.weight[..., None]
        mean_u, mean_f = batches.means_without()
        vectors = np.concatenate([mean_u[:, None], batches.u / weight - mean_u[:, None]], axis=1)
        refitted = fit.refitted(vectors)
        errors = (batches.f + weight * (refitted[:, 1:] - mean_f[:, None])) / groups.total.weight
        held_out = np.einsum("gbm,gbm->gm", errors, errors)
        if groups.sample.draws.design.serial:  # a Bartlett window over neighbouring batches
            held_out += np.einsum("gbm,gbm->gm", errors[:, 1:], errors[:, :-1])
        held_out = np.fmin(held_out, _HOPELESS)
        parts = ErrorParts.of(groups, fit, refitted[:, 0])
        loss = np.sqrt(held_out.sum(axis=0)) * parts.total / groups.f_unit
        errors = errors.reshape(-1, len(loss))
        errors = errors / (np.abs(errors).max(axis=0) + _TINY)
        squares = errors * errors
        skewness = np.nan_to_num((squares * errors).sum(axis=0) / (squares.sum(0) ** 1.5 + _TINY))
        return cls(groups.total.k, parts, held_out, np.fmin(loss, _HOPELESS) + _TINY, skewness)

    def beats(self, baseline: Candidate) -> Array:
        """Return where its held-out loss is below the `baseline`'s by a standard error."""
        both = self.held_out + baseline.held_out + _TINY
        # Shares of a pair's loss are bounded, so one wild group cannot swamp the comparison.
        doubt = (self.held_out / both).std(axis=0, ddof=1) / np.sqrt(len(both))
        below = self.held_out.sum(axis=0) / both.sum(axis=0) + doubt < 0.5
        # An error that no group shows, as that of a gap between modes, is not in that loss.
        own = self.parts.estimate
        hidden = own.floored & (own.se > _CLOSE**0.5 * baseline.parts.estimate.se)
        return below & (self.loss < baseline.loss) & ~hidden


def shares_of(candidates: Sequence[Candidate]) -> Array:
    """Return the weight of each candidate in each estimate, shape (candidates, m).

    The first of the `candidates` is the baseline, and stands alone unless another beats it. Of
    several that are exact to rounding, the earliest takes all the weight.
    """
    baseline, *rivals = candidates
    losses = np.array(
        [baseline.loss, *(np.where(c.beats(baseline), c.loss, np.inf) for c in rivals)]
    )
    losses[0, np.isfinite(losses[1:]).any(axis=0)] = np.inf
    exact = losses < _ROUNDING * baseline.loss
    closeness = losses.min(axis=0) / losses
    weights = np.where(closeness > 1 / _CLOSE, closeness**_SHARPNESS, 0.0)
    weights = np.where(exact.any(axis=0), exact & (exact.cumsum(axis=0) == 1), weights)
    return weights / weights.sum(axis=0)


def average(
    candidates: Sequence[Candidate], shares: Array, *, squares: bool = False, smooth: bool = True
) -> Jackknife:
    """Return the weighted average of the `candidates`' estimates, with its error.

    Each candidate's error has its fitting part multiplied by z, where a cruder one is z > 1 errors
    away. The average gets the same average of their errors, which is exact for perfectly correlated
    estimates and otherwise too large. The slack pays for choosing the `shares` on the same draws.
    What a good fit leaves is often far out in one tail, and then the error allows for its skewness.
    So does that of the baseline if the quantities are `squares`, which are always skewed.
    A finer fit that is nearly as precise may be the less biased, so the error also reaches it.
    Unless the quantities are `smooth`, it reaches towards a comparable cruder fit as well.
    """
    estimates = [c.parts.estimate for c in candidates]
    means, errors = (np.array([getattr(e, name) for e in estimates]) for name in ("mean", "se"))
    losses, sizes = np.array([c.loss for c in candidates]), np.array([c.size for c in candidates])
    each = np.arange(shares.shape[1])
    first = shares.argmax(axis=0)
    leader = means[first, each]
    mean = leader + np.where(shares > 0, shares * (means - leader), 0.0).sum(axis=0)
    se, deviations = np.zeros(len(each)), np.zeros(estimates[0].deviations.shape)
    for i in np.flatnonzero(shares.any(axis=1)).tolist():
        # The cruder fit is the best of the smaller ones that are clearly worse, or the baseline.
        worse = (losses > _CLOSE * losses[i]) & (sizes < sizes[i])[:, None]
        cruder = np.where(worse, losses, np.inf).argmin(axis=0), each
        parts = candidates[i].parts
        z = parts.distance(means[cruder], errors[cruder])
        own = parts.widened(np.clip(z, 1, _MOST_WIDENING)) if i else errors[0]
        lopsided = 1 + _PER_SKEWNESS * np.abs(candidates[i].skewness) * (i > 0 or squares)
        own = np.maximum(own, jackknife_error(estimates[i].deviations) * lopsided)
        used = shares[i] > 0
        se[used] += (shares[i] * own)[used]
        deviations[:, used] += (shares[i] * estimates[i].deviations)[:, used]
    finer = (sizes[:, None] >= sizes[first]) & (errors < _NEARLY_AS_PRECISE * se) & (first > 0)
    finer &= np.isfinite(losses)
    se = np.maximum(se, np.where(finer, np.abs(means - mean), 0.0).max(axis=0) / _REACH)
    cruder_fits = (sizes[:, None] < sizes[first]) & (errors < _COMPARABLE * se)
    cruder_fits &= np.isfinite(losses) & (not smooth)
    beyond = np.where(cruder_fits, np.abs(means - mean) - errors, 0.0)[1:].max(axis=0, initial=0.0)
    se = np.maximum(se, beyond / _REACH)
    # Where an error is that of rounding, the deviations say nothing and are not stretched.
    floors = np.where(shares > 0, errors * [e.floored for e in estimates], 0.0).max(axis=0)
    return Jackknife.of(mean, deviations, floors).with_se(se)
