"""Quantiles, intervals, distribution functions and densities, with their Monte Carlo errors."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from attrs import evolve

from zvframework._utils.arrays import Array, as_float
from zvframework._utils.cores import blas_threads
from zvframework._utils.memory import explained_shortage
from zvframework.draws.draws import Draws
from zvframework.errors import InputError
from zvframework.estimators.estimator import Estimator
from zvframework.estimators.result import Result
from zvframework.marginals.checked import FEWER_POINTS, Marginals


@blas_threads(many=False)
@explained_shortage(FEWER_POINTS)
def quantile(
    draws: Draws,
    q: Any,
    f: Any = None,
    *,
    check: bool = True,
    candidates: Iterable[Estimator] | None = None,
) -> Result:
    """Estimate quantiles of each quantity, such as the ends of a credible interval.

    A quantile solves F̂(t) = q for the controlled distribution function of `cdf`. The estimates
    rise with q and lie within the range of the draws. Discrete quantities, weighted draws, and
    draws with neither a gradient nor a kernel get the sample quantile.

    Parameters
    ----------
    draws : Draws
    q : float or sequence of float
        The levels, strictly between 0 and 1. One with fewer than five draws beyond it is flagged.
    f : callable, array, name or dict of these, optional
        The m quantities, as for `zv.estimate`.
    check : bool
        Whether to test that the controls are valid and the error bars can be trusted.
    candidates : iterable of Estimator, optional
        Among which to choose, as for `zv.estimate`. By default those with the laws
        `GaussianLocals` and `TabulatedMarginal`, and `ReversibleKernel` if there is a kernel.

    Returns
    -------
    Result
        ``mean.reshape(m, len(q))`` holds the quantiles and `se` their Monte Carlo errors.
        `plain_mean` and `plain_se` are those of the sample quantiles. Each variable gains a last
        axis, "quantile".

    Raises
    ------
    InvalidControlsError
        If the gradient is wrong.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(10, 2, size=4000)
    >>> zv.quantile(zv.Draws(x, gradient=(10 - x) / 4), [0.025, 0.975]).mean.round(3)
    array([ 6.08, 13.92])
    """
    levels = as_levels(q, "q")
    return Marginals.of(draws, f, check, candidates).quantiles(levels)


@blas_threads(many=False)
@explained_shortage(FEWER_POINTS)
def hdi(
    draws: Draws,
    prob: float = 0.94,
    f: Any = None,
    *,
    check: bool = True,
    candidates: Iterable[Estimator] | None = None,
) -> Result:
    """Estimate the highest-density interval of each quantity.

    It is the shortest interval that holds the probability `prob`, as in ArviZ. With several modes
    it is still one interval, and a warning says if it spans a valley. With a mode at a bound, one
    end is the most extreme draw, and its error reaches the bound.

    Parameters
    ----------
    draws : Draws
    prob : float
        Strictly between 0 and 1.
    f, check, candidates
        As for `quantile`.

    Returns
    -------
    Result
        ``mean.reshape(m, 2)`` holds the lower and upper ends, and `se` their Monte Carlo errors.
        `plain_mean` is the shortest interval between two draws. Each variable gains a last axis,
        "hdi".

    Examples
    --------
    >>> x = np.random.default_rng(0).normal(10, 2, size=4000)
    >>> zv.hdi(zv.Draws(x, gradient=(10 - x) / 4), 0.95).mean.round(3)
    array([ 6.08, 13.92])
    """
    prob = as_probability(prob, "prob")
    return Marginals.of(draws, f, check, candidates).intervals(prob)


@blas_threads(many=False)
@explained_shortage(FEWER_POINTS)
def cdf(
    draws: Draws,
    thresholds: Any,
    f: Any = None,
    *,
    check: bool = True,
    candidates: Iterable[Estimator] | None = None,
) -> Result:
    """Estimate P(f ≤ t) for each quantity f and each threshold t.

    A law gives each step the control of a vector field with a kink where f = t, whose divergence
    cancels the step. The estimates rise with t and lie within [0, 1].

    Parameters
    ----------
    draws : Draws
    thresholds : float, or array of shape (k,) or (m, k)
        The same for all quantities, or a row for each. One beyond all the draws is flagged.
    f : callable, array, name or dict of these, optional
        The m quantities, as for `zv.estimate`.
    check : bool
        Whether to test that the controls are valid and the error bars can be trusted.
    candidates : iterable of Estimator, optional
        Among which to choose, as for `zv.estimate`. By default those with the laws
        `GaussianLocals` and `TabulatedMarginal`, and `ReversibleKernel` if there is a kernel.

    Returns
    -------
    Result
        ``mean.reshape(m, k)`` holds the probabilities, and `plain_mean` the shares of the draws.
        For P(f > t), take 1 − `mean`, which has the same error.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal(4000)
    >>> zv.cdf(zv.Draws(x, gradient=-x), [-1, 2]).mean.round(4)
    array([0.1587, 0.9772])
    """
    marginals = Marginals.of(draws, f, check, candidates)
    points = _as_points(thresholds, "thresholds", len(marginals.quantities.names))
    return evolve(marginals.probabilities(points), limits=(0.0, 1.0))


@blas_threads(many=False)
@explained_shortage(FEWER_POINTS)
def density(
    draws: Draws,
    points: Any,
    f: Any = None,
    *,
    check: bool = True,
    candidates: Iterable[Estimator] | None = None,
) -> Result:
    """Estimate the marginal density of each quantity.

    It is the derivative of the controlled distribution function of `cdf`, and needs no bandwidth.
    Weighted draws and draws without a gradient get a normal kernel estimate.

    Parameters
    ----------
    draws : Draws
    points : float, or array of shape (k,) or (m, k)
        The same for all quantities, or a row for each.
    f : callable, array, name or dict of these, optional
        The m quantities, as for `zv.estimate`. A discrete one has no density, and is flagged.
    check : bool
        Whether to test that the controls are valid and the error bars can be trusted.
    candidates : iterable of Estimator, optional
        Among which to choose, as for `zv.estimate`. By default those with the laws
        `GaussianLocals` and `TabulatedMarginal`, and `ReversibleKernel` if there is a kernel.

    Returns
    -------
    Result
        ``mean.reshape(m, k)`` holds the densities, and `plain_mean` the kernel estimates. Their
        bandwidth is Scott's, or less where the draws show a finer shape. The errors include an
        estimate of the bias from smoothing.

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal(4000)
    >>> zv.density(zv.Draws(x, gradient=-x), [0, 1]).mean.round(4)
    array([0.3989, 0.242 ])
    """
    marginals = Marginals.of(draws, f, check, candidates)
    return marginals.densities(_as_points(points, "points", len(marginals.quantities.names)))


def as_levels(q: Any, what: str) -> Array:
    """Return probabilities strictly between 0 and 1, as an array of shape (k,)."""
    levels = np.atleast_1d(as_float(q, what)) if not callable(q) else np.empty(0)
    if levels.ndim != 1 or not levels.size or not ((levels > 0) & (levels < 1)).all():
        raise InputError(
            f"{what} must be one or more levels strictly between 0 and 1, such as "
            f"(0.05, 0.5, 0.95), but is {q!r}. For 95%, write 0.95."
        )
    return levels


def as_probability(prob: Any, what: str) -> float:
    """Return the probability of an interval."""
    if not isinstance(prob, float | np.floating) or not 0 < prob < 1:
        raise InputError(
            f"{what} must be one number strictly between 0 and 1, but is {prob!r}. For 94%, write "
            "0.94, and pass any quantities as f=."
        )
    return float(prob)


def _as_points(given: Any, what: str, quantities: int) -> Array:
    points = np.atleast_1d(as_float(given, what))
    if points.shape[:-1] not in ((), (quantities,)) or not points.size or np.isnan(points).any():
        raise InputError(
            f"{what} must be a number, an array of shape (k,), or one of shape ({quantities}, k) "
            f"with a row for each quantity, and hold no NaN. It has shape {points.shape}."
        )
    return points
