"""Intervals for probabilities, which stay within [0, 1] and cover for rare events."""

from __future__ import annotations

from functools import partial

import numpy as np
from attrs import evolve
from scipy import special

from zvframework._utils.arrays import Array
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.estimators.estimator import average
from zvframework.estimators.result import Result, jackknives

# An estimate p with error se rests on (p/se)² independent occurrences of its event.
_FEW_OCCURRENCES = 20.0  # below which an estimate is skewed, and says little about its own error
_PRIOR_OCCURRENCES = 3.0  # the weight of the coordinates' autocorrelation beside the event's own
_NEARLY_EXACT = 100.0  # a gain that controls reach for an event only by summing over it
_MOST_COORDINATES = 16  # whose autocorrelation is measured


def indicators(result: Result, quantities: Quantities, sample: Block) -> Array:
    """Return which quantities take the values 0 and 1, both and no others, shape (m,)."""
    with np.errstate(all="ignore"):
        p, variance = result.plain_mean, result.plain_ess * result.plain_se**2
        suits = (p > 0) & (p < 1) & np.isclose(variance, p * (1 - p), rtol=1e-6, atol=0)
    return np.asarray(
        suits & np.isin(quantities.evaluate(sample), (0, 1)).all(axis=0) if suits.any() else suits
    )


def with_event_intervals(result: Result, draws: Draws, events: Array) -> Result:
    """Give the quantities marked in `events`, shape (m,), the intervals of probabilities.

    They are the exact binomial intervals of Clopper and Pearson, for the number of independent
    trials that would give the same error. An event that never or always occurs gets the error
    1.5/trials, for the rule of three.
    """
    found, plain = jackknives(result)
    mean = np.where(events, found.mean.clip(0, 1), found.mean)
    p, plain_p = mean.clip(0, 1), plain.mean.clip(0, 1)
    trials, plain_trials = _trials(p, found.se), _trials(plain_p, plain.se)
    unseen = events & np.isin(plain.mean, (0, 1))
    occurrences = np.where(unseen, 0.0, plain_trials * np.minimum(plain_p, 1 - plain_p))
    by_chance = draws.log_weights is None and not draws.design.coupled
    scarce = (occurrences < _FEW_OCCURRENCES) & (result.variance_ratio < _NEARLY_EXACT) & by_chance
    rare = unseen | (events & scarce)
    if rare.any():
        # Too few visits show how they cluster, so the coordinates' autocorrelation has a say.
        weights = occurrences / (occurrences + _PRIOR_OCCURRENCES)
        pooled = weights / np.maximum(plain_trials, 1) + (1 - weights) / _effective_size(draws)
        plain_trials = np.where(rare, np.minimum(1 / pooled, draws.size), plain_trials)
    se = np.where(unseen, 1.5 / np.where(unseen, plain_trials, 1), found.se)
    skewed = events & ~rare & (trials * np.minimum(p, 1 - p) < _FEW_OCCURRENCES) & (trials > 0)
    centre, trials = np.where(rare, plain_p, p), np.where(rare, plain_trials, trials)
    ends = partial(_ends, mean, se, result.degrees_of_freedom, centre, trials * (rare | skewed))
    return evolve(
        result,
        controlled=evolve(found, mean=mean, se=se),
        limits=(np.where(events, 0.0, -np.inf), np.where(events, 1.0, np.inf)),
        ends=ends,
    )


def _trials(p: Array, se: Array) -> Array:
    """Return p(1 − p)/se², or 0 where there is no error."""
    with np.errstate(all="ignore"):
        return np.asarray(np.nan_to_num(p * (1 - p) / se**2, posinf=0.0))


def _effective_size(draws: Draws) -> float:
    """Return the harmonic mean of some coordinates' effective sample sizes."""
    if draws.design.coupled:
        return draws.size
    step = 1 + (draws.dim - 1) // _MOST_COORDINATES
    sizes = average(draws, lambda x: x[:, ::step], check=False).plain_ess
    moving = sizes[sizes > 1]
    return float(1 / np.mean(1 / moving)) if len(moving) else float(draws.chains)


def _ends(
    mean: Array, se: Array, freedom: int, centre: Array, trials: Array, level: float
) -> tuple[Array, Array]:
    """Return binomial intervals about `centre` where `trials` is positive, and else mean ± t·se."""
    tail = (1 - level) / 2
    t = -special.stdtrit(freedom, tail)
    lower, upper = mean - t * se, mean + t * se
    rows = np.flatnonzero(trials > 0)
    # Korn and Graubard's allowance for the error of the error.
    count = trials[rows] * (special.ndtri(tail) / t) ** 2
    hits, misses = count * centre[rows], count * (1 - centre[rows])
    lower[rows] = np.where(hits > 0, special.betaincinv(hits, misses + 1, tail), 0.0)
    upper[rows] = np.where(misses > 0, special.betaincinv(hits + 1, misses, 1 - tail), 1.0)
    return np.minimum(lower, mean), np.maximum(upper, mean)
