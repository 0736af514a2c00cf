"""Weighting fitted candidates by their error on draws that they were not fitted on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.fitting.errors import ErrorParts, reaching
from zvframework.fitting.jackknife import Jackknife
from zvframework.rules.base import Fit
from zvframework.rules.groups import Groups

# Powers from 2 to 4 gained within 2% of one another on the development posteriors, on average.
_SHARPNESS = 3.0  # a rival with twice the loss gets an eighth of the weight
_CLOSE = 4.0  # the ratio of losses beyond which a rival gets none, and counts as cruder
_ROUNDING = 1e-20  # losses below this share of the plain mean's are all alike
_HOPELESS = 1e100  # the loss of a fit that overflowed
_TINY = 1e-300  # keeps the ratios of losses finite where a fit is exact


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
        held_out = np.fmin(np.einsum("gbm,gbm->gm", errors, errors), _HOPELESS)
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
        return np.asarray(below & (self.loss < baseline.loss) & ~hidden)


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
    return np.asarray(weights / weights.sum(axis=0))


def average(
    candidates: Sequence[Candidate], shares: Array, *, squares: bool = False, smooth: bool = True
) -> Jackknife:
    """Return the weighted average of the `candidates`' estimates, with its error.

    It gets the same average of their errors, which is exact for perfectly correlated estimates and
    otherwise too large. The slack pays for choosing the `shares` on the same draws. The error of
    the baseline allows for skewness only if the quantities are `squares`, which are always skewed.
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
        own = parts.beside(means[cruder], errors[cruder]) if i else errors[0]
        own = np.maximum(own, parts.lopsided(candidates[i].skewness * (i > 0 or squares)))
        used = shares[i] > 0
        se[used] += (shares[i] * own)[used]
        deviations[:, used] += (shares[i] * estimates[i].deviations)[:, used]
    tried = np.isfinite(losses)
    finer = tried & (sizes[:, None] >= sizes[first]) & (first > 0)
    coarser = tried & (sizes[:, None] < sizes[first]) & (not smooth)
    coarser[0] = False
    se = reaching(se, np.abs(means - mean), errors, finer, coarser)
    # Where an error is that of rounding, the deviations say nothing and are not stretched.
    floors = np.where(shares > 0, errors * [e.floored for e in estimates], 0.0).max(axis=0)
    return Jackknife.of(mean, deviations, floors).with_se(se)
