"""Summaries across independent runs, each with its uncertainty.

Runs lie along the second-last axis and quantities along the last. A run that gave no answer is NaN.
"""

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import Array

LEVEL = 0.95
"""The level of the intervals whose coverage is counted, and of each measure's own interval."""

EXACT = 1e18
"""The gain from which an estimate counts as exact: its error is a billionth of the plain one."""

_UPPER_TAIL = (1 + LEVEL) / 2


@frozen(eq=False)
class Measure:
    """A figure that a comparison measured, and how well its number of runs pins the figure down.

    Attributes
    ----------
    value, se : array
        The figure and its standard error. They are NaN where the runs cannot tell.
    lower, upper : array
        The ends of its 95% confidence interval.
    """

    value: Array
    se: Array
    lower: Array
    upper: Array


def count(values: Array) -> Array:
    """Return the number of runs that gave an answer."""
    runs: Array = np.sum(~np.isnan(values), axis=-2)
    return runs


@np.errstate(all="ignore")
def centred(values: Array) -> Array:
    """Return deviations from the mean across runs, scaled to have the variance as mean square."""
    runs = count(values)[..., None, :]
    deviations: Array = (values - _average(values)[..., None, :]) * np.sqrt(runs / (runs - 1))
    return deviations


@np.errstate(all="ignore")
def mean(values: Array) -> Measure:
    """Return the mean, with Student's interval."""
    value, runs = _average(values), count(values)
    se = _root_mean_square(centred(values)) / np.sqrt(runs)
    half = special.stdtrit(runs - 1, _UPPER_TAIL) * se
    return Measure(value, se, value - half, value + half)


@np.errstate(all="ignore")
def root_mean_square(errors: Array) -> Measure:
    """Return √(mean of errors²). The delta method gives the error of its logarithm."""
    return _positive(_root_mean_square(errors), _relative_squares(errors) / 2)


@np.errstate(all="ignore")
def gain(baseline: Array, errors: Array) -> Measure:
    """Return the ratio of two mean squared errors, allowing for their sharing the runs."""
    return _positive(*_ratio(baseline, errors))


@np.errstate(all="ignore")
def overall_gain(baseline: Array, errors: Array) -> Measure:
    """Return, as one column, the geometric mean of the gains that are not exact, if any."""
    ratio, influence = _ratio(baseline, errors)
    exact = ratio >= EXACT
    kept = ~exact | exact.all(axis=-1, keepdims=True)
    value = np.exp(np.log(ratio).mean(axis=-1, keepdims=True, where=kept))
    return _positive(value, influence.mean(axis=-1, keepdims=True, where=kept[..., None, :]))


@np.errstate(all="ignore")
def share(hits: Array, pooled: int = 1) -> Measure:
    """Return the share of hits, with the Clopper–Pearson interval.

    Each value is 0 or 1, or the average of `pooled` such values. The spread of the averages then
    says how many independent trials a run is worth. One hit and one miss are added for the
    standard error, which is therefore never zero.
    """
    value = _average(hits)
    variance = _average((hits - value[..., None, :]) ** 2)
    worth = np.where(variance > 0, value * (1 - value) / variance, 1.0)
    trials = count(hits) * np.clip(worth, 1, pooled)
    good, bad = value * trials, (1 - value) * trials
    lower = np.where(good == 0, 0.0, special.betaincinv(good, bad + 1, 1 - _UPPER_TAIL))
    upper = np.where(bad == 0, 1.0, special.betaincinv(good + 1, bad, _UPPER_TAIL))
    return Measure(value, np.sqrt((good + 1) * (bad + 1) / trials) / (trials + 2), lower, upper)


def median(values: Array) -> Measure:
    """Return the median, with the interval that the binomial law of its rank gives."""
    runs, z = count(values)[..., None, :], special.ndtri(_UPPER_TAIL)
    ordered, last = np.sort(values, axis=-2), np.maximum(runs - 1, 0)

    def at(rank: Array) -> Array:
        return np.take_along_axis(ordered, np.clip(rank, 0, last).astype(int), -2)[..., 0, :]

    reach = z * np.sqrt(runs) / 2
    lower, upper = at(np.floor(last / 2 - reach)), at(np.ceil(last / 2 + reach))
    return Measure((at(last // 2) + at(runs // 2)) / 2, (upper - lower) / (2 * z), lower, upper)


def _average(values: Array) -> Array:
    average: Array = np.nansum(values, axis=-2) / count(values)
    return average


def _root_mean_square(values: Array) -> Array:
    """Return it without squaring, which would overflow for very large or small quantities."""
    size: Array = np.hypot.reduce(np.nan_to_num(values), axis=-2) / np.sqrt(count(values))
    return size


def _relative_squares(errors: Array) -> Array:
    """Return errors² over their mean: up to a constant, each run's effect on the mean's log."""
    size = _root_mean_square(errors)[..., None, :]
    return (errors / np.where(size == 0, 1.0, size)) ** 2


def _ratio(baseline: Array, errors: Array) -> tuple[Array, Array]:
    """Return a ratio of mean squares, 1 if both are 0, and each run's effect on its log."""
    top, bottom = _root_mean_square(baseline), _root_mean_square(errors)
    ratio = np.where(top == bottom, 1.0, (top / bottom) ** 2)
    return ratio, _relative_squares(baseline) - _relative_squares(errors)


def _positive(value: Array, influence: Array) -> Measure:
    """Return a measure whose logarithm varies as the mean of `influence` does."""
    log = mean(influence)
    factor = np.exp(log.upper - log.value)
    return Measure(value, value * log.se, value / factor, value * factor)
