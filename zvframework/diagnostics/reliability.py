"""Reasons to doubt an error bar although the controls are valid."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from zvframework._utils.arrays import Array
from zvframework.diagnostics.context import CheckContext, weighted
from zvframework.diagnostics.tails import (
    INFINITE_VARIANCE,
    MOST_SUSPECTS,
    heavy_columns,
    tail_shape,
)
from zvframework.diagnostics.zero_mean import FALSE_ALARM
from zvframework.draws.block import Block
from zvframework.errors import listed
from zvframework.fitting.fits import centred_correction
from zvframework.functionals.integrands import are_squares

# The jackknife error over that of fixed coefficients. Set on log-gamma draws, where degree 2
# exceeds it in under 5% of runs of 400 draws, and degree 7 in most.
_UNSTABLE = 4.0
_EXACT = 1e-9  # an error, relative to the spread of f, that is only rounding
_INFINITE_MEAN = 1.2  # a tail shape clearly above the 1 from which a mean does not exist


def of_fit(context: CheckContext) -> Iterator[str]:
    """Look for a fit that extrapolates, whose bias the jackknife does not measure."""
    groups, fit = context.fits[0].groups, context.fits[0].fit
    if context.rivals or fit.biased or groups.sample.draws.design.coupled or context.degenerate:
        return  # these errors allow for bias, or are flagged already
    total, batches = groups.total, groups.batches
    mean = total.mean_f + total.mean_u @ fit.coefficients
    residuals = batches.f.sum(axis=1) + batches.u.sum(axis=1) @ fit.coefficients
    residuals -= batches.weight.sum(axis=1)[:, None] * mean
    in_sample = np.sqrt((residuals**2).sum(axis=0)) / total.weight
    replicates = batches.means_without()[1] + context.fits[0].refitted_means
    refitting = np.linalg.norm(replicates - replicates.mean(axis=0), axis=0)
    unstable = (refitting > _UNSTABLE * in_sample) & (
        in_sample > _EXACT / 10 * np.sqrt(total.var_f)
    )
    if unstable.any() and not context.mixing_faults:
        yield (
            f"The fit for {listed(np.array(groups.quantities.labels)[unstable])} rests on a few "
            "extreme draws, so the interval may be too narrow. Use fewer controls or more "
            "draws, or zv.estimate, whose errors allow for this."
        )


def of_sampling(context: CheckContext) -> Iterator[str]:
    """Look at the chains, the weights, and what a coupled design achieved."""
    groups, draws = context.groups, context.groups.sample.draws
    yield from context.mixing_faults
    if context.degenerate:
        yield (
            f"A few weights hold nearly all the mass: the effective number of draws is "
            f"{context.draws_worth:.3g} of {draws.size:,}, so the estimate and its error are "
            "unreliable. Use a proposal closer to the target, with heavier tails."
        )
    if draws.design.coupled and draws.log_weights is None and not context.fits[0].groups.total.k:
        total, weight = groups.total, groups.batches.weight.reshape(-1, 1)
        spread = groups.batches.f.reshape(len(weight), -1) - weight * total.mean_f
        freedom = len(weight) - 1
        limit = special.chdtri(freedom, FALSE_ALARM / len(total.var_f)) / len(weight)
        worse = (spread**2).sum(axis=0) > limit * total.weight * total.var_f + 1e-20
        if worse.any():
            yield (
                f"Coupling the draws made {listed(np.array(groups.quantities.labels)[worse])} "
                "worse than independent draws would. Antithetic pairs help a monotone f and "
                "harm a symmetric one; use zv.Independent() for it."
            )


def of_tails(context: CheckContext) -> Iterator[str]:
    """Look for the infinite variances that void the central limit theorem."""
    draws = context.groups.sample.draws
    importance = draws.log_weights is not None and not draws.design.coupled

    def message(what: str, names: Array, remedy: str) -> str:
        return (
            f"The {what} for {listed(names)} has such heavy tails that its variance may be "
            "infinite, so the central limit theorem and the errors are in doubt. "
            + ("Use a proposal with heavier tails." if importance else remedy)
        )

    for sample in context.charted:
        heavy = heavy_columns(_score, sample, np.arange(len(sample.names)), INFINITE_VARIANCE)
        if len(heavy):
            remedy = "Near a bound, declare bounds= so that the controls use the log scale."
            yield message("gradient", np.array(sample.names)[heavy], remedy)
            return
    if len(heavy := _heavy_quantities(context)):
        remedy = "Estimate a bounded or log-transformed quantity, or use fewer controls."
        yield message("series", np.array(context.groups.quantities.labels)[heavy], remedy)


def _heavy_quantities(context: CheckContext) -> Array:
    groups, sample, mean_f = context.groups, context.sample, context.groups.total.mean_f

    def plain(block: Block, columns: Array) -> Array:
        return weighted(block, groups.f(block, columns) - mean_f[columns])

    def renormalized(block: Block, columns: Array) -> Array:
        correction = centred_correction(context.fits, groups, block, columns)
        return plain(block, columns) + weighted(block, correction)

    # An exact estimate leaves only rounding, whatever the tails of f.
    inexact = np.flatnonzero(context.se > _EXACT)
    if not len(inexact):
        return inexact
    heavy = heavy_columns(plain, sample, inexact, INFINITE_VARIANCE)
    # The search lengthens its errors for a moderately long tail, except that of a plain mean.
    bare = sum(f.all_shares for f in context.fits if f.groups is groups) + np.zeros(len(mean_f))
    if context.rivals and len(heavy):
        very = heavy_columns(plain, sample, heavy, _very_heavy(groups.size))
        heavy = very if are_squares(groups.quantities) else np.union1d(very, heavy[bare[heavy] > 0])
    if all(each.groups is groups and not groups.total.k for each in context.fits):
        return heavy
    # What a polynomial leaves of a light-tailed f looks heavy in any sample of modest size
    # although it has every moment. So there the mean itself must be in doubt.
    examined = np.union1d(heavy, inexact[:: 1 + len(inexact) // MOST_SUSPECTS])
    values = renormalized(sample, examined)
    values[:, values.std(axis=0) < 0.1 * context.se[examined]] = 0  # an interpolant's rounding
    still_heavy = np.isin(examined, heavy) & (tail_shape(values) > INFINITE_VARIANCE)
    without_mean = heavy_columns(renormalized, sample, examined, _INFINITE_MEAN, values)
    return np.union1d(examined[still_heavy], without_mean)


def _very_heavy(draws: int) -> float:
    """Return the tail shape up to which errors that allow for skewness still cover over 90%.

    It is 0.75 on 4,000 draws. Hill's estimate for the square of an exponential tail, which is
    harmless, is 2/(1 + log(draws/extremes)), and so is larger on fewer draws.
    """
    return float(0.3 + 2 / (1 + np.log(np.sqrt(min(max(draws, 16), 4000)) / 2)))


def _score(block: Block, columns: Array) -> Array:
    return weighted(block, block.gradient[:, columns])
