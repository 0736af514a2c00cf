"""Expectations of integrands that are given by their logarithms."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import evolve

from zvframework._utils.arrays import require_finite
from zvframework._utils.blocks import row_slices
from zvframework._utils.memory import explained_shortage
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, listed, warn
from zvframework.estimators.automatic import estimate_by
from zvframework.estimators.estimator import Estimator, subsample
from zvframework.estimators.result import Result, jackknives
from zvframework.fitting.jackknife import Jackknife
from zvframework.interop.runs import as_draws


@explained_shortage()
def log_expectation(
    draws: Draws, log_f: Any, *, estimator: Estimator | None = None, check: bool = True
) -> Result:
    """Estimate log E[exp(log_f)], for integrands too large or too small to exponentiate.

    Where the controls would make an expectation negative, the plain one is reported and flagged.

    Parameters
    ----------
    draws, check
        As for `Estimator.estimate`.
    log_f : callable, array or dict of these
        In any form that f takes. It may be −inf.
    estimator : Estimator, optional
        By default `zv.estimate` chooses the controls.

    Returns
    -------
    Result
    """
    draws = as_draws(draws)
    sample = subsample(draws, log_f)
    quantities = sample.quantities
    names = quantities.names
    blocks = row_slices(draws.size, draws.dim + len(names))
    logs = np.vstack([quantities.evaluate(sample.at(rows)) for rows in blocks])
    require_finite(np.maximum(logs, 0.0), "log_f", draws.length, names)
    shift = logs.max(axis=0)
    if np.isneginf(shift).any():
        raise InputError(
            f"{listed(np.array(names)[np.isneginf(shift)])} is −inf at every draw, so the draws "
            "say nothing about its size. Sample where the integrand is positive."
        )
    columns = np.exp(logs - shift).T.reshape(-1, draws.chains, draws.length)
    f = dict(zip(names, columns, strict=True))
    result = estimate_by(estimator)(draws, f, check=check)
    (found, plain), flags = jackknives(result), (*quantities.flags, *result.flags)
    if (negative := found.mean <= 0).any():
        flags += (
            f"The controls make the expectation of {listed(np.array(names)[negative])} negative, "
            "so the plain mean is reported. Use fewer controls, or take more draws.",
        )
        warn(flags[-1])
        found = found.replaced(negative, plain)

    def log(of: Jackknife) -> Jackknife:  # to first order, since a replicate may be 0
        mean = np.log(of.mean) + shift
        se = np.maximum(of.se / of.mean, np.spacing(np.abs(mean)))
        return evolve(of, mean=mean, se=se, deviations=of.deviations / of.mean)

    choice = tuple(np.where(negative, "none", result.choice).tolist())
    return Result(
        names,
        quantities.shapes,
        choice,
        result.dropped,
        flags,
        log(found),
        log(plain),
        labels=quantities.labels,
        axes=quantities.axes,
    )
