"""Posterior variances, standard deviations, covariances and probabilities, with errors."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.memory import explained_shortage, require_memory
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Derived, Quantities
from zvframework.errors import InputError, listed, warn
from zvframework.estimators.automatic import LESS_WORK, estimate_by
from zvframework.estimators.estimator import Estimator, subsample
from zvframework.estimators.events import with_event_intervals
from zvframework.estimators.result import Result, jackknives
from zvframework.functionals.integrands import integrand
from zvframework.functionals.moments import Powers
from zvframework.interop.runs import as_draws

_COPIES = 7  # of the products on the subsample: the peak memory was 5 in 200 dimensions


def variance(
    draws: Draws,
    f: Any = None,
    *,
    estimator: Estimator | None = None,
    check: bool = True,
    candidates: Iterable[Estimator] | None = None,
) -> Result:
    """Estimate the variance of each quantity under the target.

    It is E[(f − c)²] − E[f − c]² for a c near the mean, so no digits cancel. Where the controls
    would make it negative, the plain variance is reported and flagged.

    Parameters
    ----------
    draws : Draws
    f : callable, array, name or dict of these, optional
        The m quantities, as for `Estimator.estimate`.
    estimator : Estimator, optional
        By default `zv.estimate` chooses the controls.
    check : bool
        Whether to test that the controls are valid and the error bars can be trusted.
    candidates : iterable of Estimator, optional
        Among which to choose, as for `zv.estimate`, if there is no `estimator`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np
    >>> import zvframework as zv
    >>> x = np.random.default_rng(0).normal(0, 2, size=2000)
    >>> zv.variance(zv.Draws(x, gradient=-x / 4)).mean.round(9)
    array([4.])
    """
    return _second_moments(draws, f, estimate_by(estimator, candidates), check, "variance")


def std(
    draws: Draws,
    f: Any = None,
    *,
    estimator: Estimator | None = None,
    check: bool = True,
    candidates: Iterable[Estimator] | None = None,
) -> Result:
    """Estimate the standard deviation of each quantity.

    Parameters
    ----------
    draws : Draws
    f : callable, array, name or dict of these, optional
        The m quantities, as for `Estimator.estimate`.
    estimator : Estimator, optional
        By default `zv.estimate` chooses the controls.
    check : bool
        Whether to test that the controls are valid and the error bars can be trusted.
    candidates : iterable of Estimator, optional
        Among which to choose, as for `zv.estimate`, if there is no `estimator`.

    Returns
    -------
    Result
    """
    return _second_moments(draws, f, estimate_by(estimator, candidates), check, "std")


def covariance(
    draws: Draws,
    f: Any = None,
    *,
    estimator: Estimator | None = None,
    check: bool = True,
    candidates: Iterable[Estimator] | None = None,
) -> Result:
    """Estimate the covariance matrix of the m quantities, as ``result.mean.reshape(m, m)``.

    Each entry has its own controls, so the matrix need not be positive definite. For the
    covariance between estimates, see `Result.covariance`.

    Parameters
    ----------
    draws : Draws
    f : callable, array, name or dict of these, optional
        The m quantities, as for `Estimator.estimate`.
    estimator : Estimator, optional
        By default `zv.estimate` chooses the controls.
    check : bool
        Whether to test that the controls are valid and the error bars can be trusted.
    candidates : iterable of Estimator, optional
        Among which to choose, as for `zv.estimate`, if there is no `estimator`.

    Returns
    -------
    Result
    """
    return _second_moments(draws, f, estimate_by(estimator, candidates), check, "covariance")


@explained_shortage(LESS_WORK)
def probability(
    draws: Draws,
    event: Any,
    *,
    estimator: Estimator | None = None,
    check: bool = True,
    candidates: Iterable[Estimator] | None = None,
) -> Result:
    """Estimate the probability of events, with estimates and intervals within [0, 1].

    The interval of a rare event is that of a binomial proportion, and is not symmetric. An event
    that occurs in no draw, or in all, is flagged and gets the error 1.5/ESS, for the rule of three.

    Parameters
    ----------
    draws : Draws
    event : callable, array, name or dict of these
        An f whose values are booleans.
    estimator : Estimator, optional
        By default `zv.estimate` chooses the controls.
    check : bool
        Whether to test that the controls are valid and the error bars can be trusted.
    candidates : iterable of Estimator, optional
        Among which to choose, as for `zv.estimate`, if there is no `estimator`.

    Returns
    -------
    Result

    Examples
    --------
    >>> import numpy as np
    >>> import zvframework as zv
    >>> x = np.random.default_rng(0).standard_normal(4000)
    >>> lower, upper = zv.probability(zv.Draws(x, gradient=-x), x > 3).interval()
    >>> bool(0 < lower[0] < 0.00135 < upper[0])
    True
    """
    draws = as_draws(draws)
    sample = subsample(draws, event)
    quantities = sample.quantities
    if not np.isin(sample.f, (0, 1)).all():
        raise InputError("An event must be true or false, such as lambda x: x[:, 0] > 0.")
    result = estimate_by(estimator, candidates)(draws, quantities, check=check)
    result = with_event_intervals(result, draws, np.ones(len(result.names), dtype=bool))
    unseen = np.isin(result.plain_mean, (0, 1))
    if not np.any(unseen):
        return result
    return _flagged(
        result,
        f"{listed(np.array(result.labels)[unseen])} occurs in no draw or in all, so the interval "
        "is only a bound. Take more draws, or use zv.Importance.",
        check,
    )


@frozen(eq=False)
class _Products(Derived):
    """The standardised quantities z, followed by the products z[left]·z[right]."""

    centre: Array
    unit: Array
    left: Array
    right: Array

    def evaluate(self, block: Block) -> Array:
        z = (self.quantities.evaluate(block) - self.centre) / self.unit
        return np.hstack([z, z[:, self.left] * z[:, self.right]])


@explained_shortage(LESS_WORK)
def _second_moments(
    draws: Draws, f: Any, estimate: Callable[..., Result], check: bool, kind: str
) -> Result:
    sample = subsample(draws, f)
    draws, quantities = sample.draws, sample.quantities
    names, labels, m = quantities.names, quantities.labels, len(quantities.names)
    if kind == "covariance":
        require_memory(
            _COPIES * len(sample) * m * (m + 3) / 2,
            f"The covariance matrix of {m:,} quantities",
            "Pass fewer of them as f, or call zv.variance for the diagonal.",
        )
    centre, unit = quantities.scale(sample)
    left, right = np.triu_indices(m) if kind == "covariance" else (np.arange(m),) * 2
    pairs = [
        f"the square of {labels[i]}" if i == j else f"({labels[i]})·({labels[j]})"
        for i, j in zip(left, right, strict=True)
    ]
    if kind == "covariance":
        products = _Products(quantities, centre, unit, left, right)
        moments = Quantities((products,), dict.fromkeys([*labels, *pairs], ()))
    else:
        moments = integrand(Powers(2, centre, unit), quantities, [*labels, *pairs])
    result = estimate(draws, moments, check=check)

    def central(means: Array) -> Array:
        return np.asarray(means[m:] - means[left] * means[right])

    found, plain = (each.transform(central) for each in jackknives(result))
    negative = (left == right) & (found.mean <= 0) & (plain.mean > 0)
    found = found.replaced(negative, plain)
    choice = np.where(negative, "none", result.choice[m:])
    plain = plain.replaced(choice == "none", found)  # whose error allows for skewness
    shapes, axes, order = quantities.shapes, quantities.axes, np.arange(m)
    if kind == "covariance":
        order = np.empty((m, m), dtype=int)
        order[left, right] = order[right, left] = np.arange(len(left))
        names = tuple(f"cov({a}, {b})" for a in names for b in names)
        labels = tuple(f"cov({a}, {b})" for a in labels for b in labels)
        shapes, axes, order = {"covariance": (m, m)}, {}, order.ravel()

    def finish(values: Array) -> Array:
        if kind == "std":
            return np.asarray(unit * np.sqrt(np.maximum(values, 0.0)))
        return np.asarray((values * unit[left] * unit[right])[order])

    summary = Result(
        names,
        shapes,
        tuple(choice[order].tolist()),
        result.dropped,
        (*quantities.flags, *result.flags),
        found.transform(finish),
        plain.transform(finish),
        labels=labels,
        axes=axes,
    )
    if not negative.any():
        return summary
    return _flagged(
        summary,
        f"The controls made the variance of {listed(np.array(quantities.labels)[left[negative]])} "
        "negative, so the plain one is reported. Use fewer controls or more draws.",
        check,
    )


def _flagged(result: Result, flag: str, check: bool) -> Result:
    if check:
        warn(flag)
    return evolve(result, flags=(*result.flags, flag))
