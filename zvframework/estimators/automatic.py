"""One call that picks the controls."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve

from zvframework._utils.cores import blas_threads
from zvframework._utils.memory import explained_shortage
from zvframework._utils.progress import reading
from zvframework.diagnostics.inspection import keep_valid
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, warn
from zvframework.estimators.estimator import Estimator, plan_of, subsample
from zvframework.estimators.events import indicators, with_event_intervals
from zvframework.estimators.report import report
from zvframework.estimators.result import Result
from zvframework.estimators.search import as_estimators, search
from zvframework.functionals.events import with_thresholds
from zvframework.interop.runs import as_draws

LESS_WORK = "Estimate fewer quantities at a time, lower max_controls, or call zv.average."


@blas_threads(many=False)
@explained_shortage(LESS_WORK)
@reading()
def estimate(
    draws: Draws,
    f: Any = None,
    *,
    check: bool = True,
    candidates: Iterable[Estimator] | None = None,
    max_controls: int | None = None,
) -> Result:
    """Estimate E[f], choosing the controls for each quantity by out-of-sample error.

    `Result.choice` reports what was chosen, and the errors allow for the choosing. If the
    density has a wall or a jump, or the chains missed a neck, the estimate uses only the controls
    that stay valid, and warns.

    Parameters
    ----------
    draws, f, check
        As for `Estimator.estimate`.
    candidates : iterable of Estimator, optional
        By default, if the draws have a gradient: `Schrodinger` and `SteinField` at rising
        degrees, hierarchical controls where a few coordinates act on many, penalised and
        own-coordinate fits where dimensions are many, and `KernelBasis` where they are few.
        `ReversibleKernel` joins if they carry a kernel. The plain mean always competes.
    max_controls : int, optional
        The cost limit: the time grows as draws × max_controls². No default candidate has more
        controls, except degree 1 and a penalised one on few draws. By default the search grows
        the controls while that pays.

    Returns
    -------
    Result

    Raises
    ------
    InvalidControlsError
        If the gradient is wrong.

    Examples
    --------
    >>> import numpy as np
    >>> import zvframework as zv
    >>> x = np.random.default_rng(0).normal(3, 1, size=(4, 500, 1))
    >>> zv.estimate(zv.Draws(x, gradient=3 - x), np.square).mean.round(9)
    array([10.])
    """
    draws = as_draws(draws)
    sample = subsample(draws, f)
    quantities = with_thresholds(sample)
    sample = evolve(sample, quantities=quantities)
    if candidates is None and check and not draws.has_gradient and draws.kernel is None:
        warn(
            "The draws carry neither a gradient nor a kernel, so this is the plain mean. Pass "
            "zv.Draws(x, gradient=g), or target= to have the gradient computed from the log "
            "density, or kernel= for a Gibbs or discrete sampler. Each can gain hundreds or more. "
            "For the plain mean without this warning, call zv.average."
        )
    if candidates is not None:  # they may be needed twice
        candidates = as_estimators(candidates)
    found = search(sample, candidates, max_controls)
    # Only now is it known whether the gradient, which may be dear, was used at all. A fault in it
    # is reported even if its controls lost, since it is why they did.
    valid, repairs = draws, list[str]()
    if check and any(each.operator.charts(each.trial) for each in found.rivals):
        valid, repairs = keep_valid(draws, may_turn=candidates is None)
    for repair in repairs:
        warn(repair)
    if valid is not draws:
        if valid.names != draws.names:  # f was written for the old coordinates
            values = quantities.evaluate(Block(draws, slice(None)))
            quantities = evolve(quantities, sources=(values.reshape(*draws.x.shape[:2], -1),))
        sample = subsample(valid, quantities)
        if candidates is not None:
            candidates = applicable(candidates, sample)
        found = search(sample, candidates, max_controls)
    result = report(found, check)
    if repairs:
        result = evolve(result, flags=tuple(dict.fromkeys([*repairs, *result.flags])))
    events = indicators(result, quantities, sample)
    return with_event_intervals(result, valid, events) if np.any(events) else result


def applicable(candidates: Iterable[Estimator], sample: Block) -> list[Estimator]:
    """Return the estimators for which the draws of a `sample` still have all that they need."""
    kept = []
    for estimator in candidates:
        with suppress(InputError):
            plan_of(estimator, sample)
            kept.append(estimator)
    return kept


def estimate_by(
    estimator: Estimator | None, candidates: Iterable[Estimator] | None = None
) -> Callable[..., Result]:
    """Return the estimator's `estimate`, or without one the choice among the `candidates`."""
    if estimator is not None and candidates is not None:
        raise InputError("Pass either one estimator, or candidates to choose among, but not both.")
    return partial(estimate, candidates=candidates) if estimator is None else estimator.estimate
