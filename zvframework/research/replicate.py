"""One run of a comparison: sampling once, and putting every estimator to those draws."""

import pickle
import sys
import time
from collections.abc import Callable, Generator, Iterable, Mapping
from contextvars import Context
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.cores import blas_threads
from zvframework._utils.execution import is_parallel, is_remote, pickled, run_all
from zvframework.errors import InputError, InvalidControlsError, ZVError, diverted_warnings
from zvframework.research.methods import Answer

Calls = Mapping[str, Callable[[Any], Any]]
Source = Callable[[], Any]
"""Returns the draws of one run."""


@frozen(eq=False)
class Outcome:
    """How one estimator fared on one run: an answer, or the reason why there is none."""

    answer: Answer | None = None
    refusal: str = ""
    warnings: tuple[str, ...] = ()
    seconds: float = np.nan


@frozen(eq=False)
class Replicate:
    """One run: the outcome for each estimator, and the time and the warnings of its sampling."""

    outcomes: tuple[Outcome, ...]
    seconds: float = np.nan
    warnings: tuple[str, ...] = ()


def replicates(calls: Calls, sources: Iterable[Source]) -> Generator[Replicate]:
    """Yield the runs in order, from wherever `zv.parallel` sends them."""
    if not is_remote():
        return run_all(_alone, ((calls, source, run) for run, source in enumerate(sources)))
    work = pickled(calls)
    return run_all(_unpickled, ((work, pickled(s), run) for run, s in enumerate(sources)))


def _unpickled(calls: bytes, source: bytes, run: int) -> Replicate:
    return _alone(pickle.loads(calls), pickle.loads(source), run)


def _alone(calls: Calls, source: Source, run: int) -> Replicate:
    """Do a run on one core, so that neither its rounding nor its time depends on where it is."""
    with blas_threads(many=False):
        if is_parallel():  # a forked worker inherits the executor, and would wait on it for ever
            return Context().run(_replicate, calls, source, run)
        return _replicate(calls, source, run)


def _replicate(calls: Calls, source: Source, run: int) -> Replicate:
    """Sample and estimate. A fault in the first run is raised, and a later one is recorded."""
    try:
        draws, seconds, warnings = _observed(source)
        if draws is None:
            raise InputError("sample returned None. It must return the draws of one run.")
    except Exception as error:
        if run == 0:
            raise
        return Replicate((Outcome(refusal=f"Sampling failed. {_reason(error)}"),) * len(calls))
    # Whichever goes first pays for what the draws then cache, so the estimators take turns.
    labels, first = list(calls), run % len(calls)
    outcomes, faults = {}, []
    for label in labels[first:] + labels[:first]:
        try:
            outcomes[label] = _attempt(partial(calls[label], draws))
        except Exception as error:
            error.add_note(f"This came from the estimator {label!r}, on the first run.")
            if run == 0 and not isinstance(error, ZVError):
                raise
            outcomes[label] = Outcome(refusal=_reason(error))
            faults.append(error)
    # Invalid controls are a finding. Any other fault that all share lies in the arguments.
    misused = [error for error in faults if not isinstance(error, InvalidControlsError)]
    if run == 0 and len(misused) == len(calls):
        raise misused[0]
    return Replicate(tuple(outcomes[label] for label in labels), seconds, warnings)


def _attempt(call: Callable[[], Any]) -> Outcome:
    given, seconds, warnings = _observed(call)
    answer = Answer.of(given)
    if not np.isfinite(answer.values[0]).all():
        return Outcome(refusal="The estimate is not finite.")
    warnings = tuple(dict.fromkeys(warnings + answer.flags))
    return Outcome(evolve(answer, flags=()), "", warnings, seconds)


def _observed(call: Callable[[], Any]) -> tuple[Any, float, tuple[str, ...]]:
    """Return what a call returns, the seconds that it takes and the warnings that it issues."""
    messages: list[str] = []

    def listen(message: str) -> None:
        # A sampler answers Ctrl-C with a warning and a shorter run, which is no fair replicate.
        if isinstance(sys.exception(), KeyboardInterrupt):
            raise KeyboardInterrupt
        messages.append(message)

    with diverted_warnings(listen):
        start = time.perf_counter()
        value = call()
        return value, time.perf_counter() - start, tuple(messages)


def _reason(error: Exception) -> str:
    return str(error) if isinstance(error, ZVError) else f"{type(error).__name__}: {error}"
