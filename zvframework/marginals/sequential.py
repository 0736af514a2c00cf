"""Sampling until the errors are small enough."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import evolve

from zvframework._utils.arrays import Array, Seed, as_count, as_float
from zvframework._utils.memory import explained_shortage
from zvframework._utils.progress import progress_bar
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, diverted_warnings, listed, warn
from zvframework.estimators.automatic import estimate
from zvframework.estimators.result import Result, sample_sd
from zvframework.samplers.base import Sampler
from zvframework.targets.base import Target

_FIRST = 1024  # draws in each chain
_STEP = 64  # lengths are multiples of it, which suits pairs and strata
_GROWTH = (1.5, 8.0)  # from one look to the next: few looks, but early errors foretell little
_MARGIN = 1.3  # an error bar from 16 groups is this much too large once in 20 times
_CLEARLY_MET = 0.5  # of the tolerance; chance makes an error bar half its size once in 600 times
_LEAST_ESS = 400  # below which a chain's error bars cannot be trusted (Vehtari et al. 2021)


@explained_shortage("Lower max_draws, or raise se.")
def estimate_until(
    sampler: Sampler,
    target: Target,
    f: Any = None,
    *,
    se: Any,
    max_draws: int = 1_000_000,
    chains: int = 4,
    rng: Seed = None,
    progress: bool | None = None,
) -> Result:
    """Lengthen the chains until every Monte Carlo error of `zv.estimate` is at most `se`.

    Stopping at the first error bar below the tolerance would favour bars that are too small by
    chance. So each length is planned from the errors at the one before, with a margin, and the
    run stops only at a length that was planned to suffice, or if the errors are below half the
    tolerance. The plain draws must also be worth 400 independent ones.

    Parameters
    ----------
    sampler : Sampler
    target : Target
    f : callable, name or dict of these, optional
        The m quantities, as for `zv.estimate`, but not an array of values.
    se : float, or array of shape (m,)
        The tolerance: one for all quantities, or one for each.
    max_draws : int
        The most draws in all chains together. There, or after Ctrl-C, the estimate so far is
        returned with a warning.
    chains : int
    rng : int or numpy.random.Generator, optional
    progress : bool, optional
        Whether to show progress bars; by default only in long interactive runs.

    Returns
    -------
    Result
        The estimate from all the draws.

    Examples
    --------
    >>> target = zv.models.Gaussian([0.0], [[1.0]])
    >>> result = zv.estimate_until(zv.MALA(), target, np.abs, se=0.001, rng=1)
    >>> bool(result.se[0] <= 0.001)
    True
    """
    if not isinstance(sampler, Sampler):
        raise InputError(f"sampler must be a zv.Sampler, such as zv.MALA(), but is {sampler!r}.")
    tolerance = as_float(se, "se")
    if tolerance.ndim > 1 or not tolerance.size or not (tolerance > 0).all():
        raise InputError(f"se must be a positive number, or one for each quantity, but is {se!r}.")
    chains, unit = as_count(chains, "chains"), sampler.design(_STEP).unit
    limit = as_count(max_draws, "max_draws", 2 * chains * unit) // (chains * unit) * unit
    generator, length = np.random.default_rng(rng), min(_FIRST, limit)
    draws = sampler.sample(target, length, chains, rng=generator, progress=progress)
    result, planned, shown = _quiet_estimate(draws, f), False, 0
    if tolerance.size not in (1, len(result.names)):
        raise InputError(
            f"se has {tolerance.size} entries, but there are {len(result.names)} quantities: "
            f"{listed(result.labels)}. Pass one number, or one for each."
        )
    with progress_bar(100, progress) as report:
        while True:
            excess, scarcity = (result.se / tolerance).max(), _scarcity(result, draws)
            if excess <= (1.0 if planned else _CLEARLY_MET) and scarcity <= 1:
                return _finished(result, None)
            if draws.length < length or draws.length >= limit:
                return _finished(
                    result, _shortfall(result, tolerance, draws, draws.length < length)
                )
            needed = max((_MARGIN * excess) ** 2, _MARGIN**2 * scarcity)
            shown += (step := max(int(100 / max(needed, _GROWTH[0])) - shown, 0))
            report(step)
            length = min(_STEP * int(np.ceil(length * np.clip(needed, *_GROWTH) / _STEP)), limit)
            planned = excess**2 * draws.length <= length
            try:
                if draws.design.replicates is None:
                    longer = sampler.resume(draws, length - draws.length, progress=progress)
                else:  # strata cannot be lengthened
                    longer = sampler.sample(
                        target, length, chains, rng=generator, progress=progress
                    )
                result, draws = _quiet_estimate(longer, f), longer
            except KeyboardInterrupt:
                return _finished(result, _shortfall(result, tolerance, draws, True))


def _quiet_estimate(draws: Draws, f: Any) -> Result:
    """Estimate without warnings, which more draws may cure."""
    with diverted_warnings(lambda message: None):
        return estimate(draws, f)


def _scarcity(result: Result, draws: Draws) -> float:
    """Return the factor by which the draws must grow before their error bars can be trusted."""
    if not draws.design.serial and draws.weights is None:
        return 0.0
    return float(_LEAST_ESS / result.plain_ess[sample_sd(result) > 0].min(initial=np.inf))


def _shortfall(result: Result, tolerance: Array, draws: Draws, interrupted: bool) -> str | None:
    """Say what was not reached, if anything."""
    reason = "was interrupted" if interrupted else "reached max_draws"
    stop = f"Sampling {reason} at {draws.size:,} draws"
    excess = result.se / tolerance
    if excess.max() > 1:
        return (
            f"{stop}, with the error of {listed(np.array(result.labels)[excess > 1])} up to "
            f"{excess.max():.3g} times the tolerance. That would take about "
            f"{draws.size * excess.max() ** 2:.2g} draws. Raise max_draws or se."
        )
    if _scarcity(result, draws) > 1:
        return (
            f"{stop}, which are worth fewer than {_LEAST_ESS} independent ones, so the errors may "
            "be too small. Raise max_draws, or use a sampler that mixes faster."
        )
    return None


def _finished(result: Result, shortfall: str | None) -> Result:
    """Issue the warnings of the last estimate, and that of any shortfall."""
    result = result if shortfall is None else evolve(result, flags=(*result.flags, shortfall))
    for flag in result.flags:
        warn(flag)
    return result
