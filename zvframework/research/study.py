"""`compare`: running several estimators on replicated draws."""

from __future__ import annotations

import signal
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from contextlib import closing, contextmanager
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from attrs import evolve

from zvframework._utils.arrays import Array, Seed, as_count, as_float
from zvframework._utils.memory import explained_shortage
from zvframework._utils.names import Catalogue, positions
from zvframework._utils.progress import progress_bar
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, listed, warn
from zvframework.estimators.result import Result
from zvframework.research.comparison import Comparison
from zvframework.research.findings import findings, notes
from zvframework.research.methods import STATISTICS, Answer, labelled_calls
from zvframework.research.replicate import Outcome, Replicate, Source, replicates

_FEWEST_RUNS = 2  # for a spread


@explained_shortage("Use fewer runs, draws or quantities.")
def compare(
    estimators: Any,
    sample: Callable[[np.random.Generator], Any] | Iterable[Any],
    f: Any = None,
    *,
    runs: int = 100,
    truth: Any = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Comparison:
    """Measure the error, gain, bias, coverage and time of estimators across independent runs.

    Every estimator sees the same draws. Within `zv.parallel` the runs go to the workers, and all
    but the times stay the same. Ctrl-C warns and returns the runs that were finished.

    Parameters
    ----------
    estimators : estimator, list of estimators, or dict from labels to estimators
        Each is an `Estimator` or a function of (draws, f), such as `zv.estimate` or `zv.average`.
        A function returns a `Result`, an `Evidence` or a bare array of estimates. It need not take
        `f` if `f` is None.
    sample : callable or iterable
        ``sample(rng)`` returns the draws of one run, made with that generator. A list or an
        iterator holds runs that were made beforehand. A run reaches the estimators untouched, so
        it may be anything that they take, such as a pilot run and a second run.
    f : callable, dict of callables, name or list of names, optional
        As for `Estimator.estimate`, except that it cannot be an array.
    runs : int
        The number of runs. From an iterable, at most this many are taken.
    truth : number, array of shape (m,), dict from names to these, or Result, optional
        The exact expectations. Without them, errors are measured from each estimator's own mean
        across the runs, and bias from the plain mean.
    rng : int or numpy.random.Generator, optional
        Gives each run its seed.
    progress : bool, optional
        Whether to show a progress bar; by default only in long interactive studies.

    Returns
    -------
    Comparison
        A run that an estimator refuses is left out of that estimator's figures, with a warning. A
        run on which it only warns stays in. Both are counted.

    Examples
    --------
    Under a standard normal target, degree 1 cuts the variance for E[exp x] by (e − 1)/(e − 2).

    >>> def sample(rng):
    ...     x = rng.standard_normal((4, 250, 1))
    ...     return zv.Draws(x, gradient=-x)
    >>> linear = zv.Estimator(zv.Schrodinger(), zv.Polynomial(1))
    >>> gain = zv.compare([linear], sample, np.exp, truth=np.exp(0.5), rng=0).gain
    >>> gain.lower < (np.e - 1) / (np.e - 2), (np.e - 1) / (np.e - 2) < gain.upper
    (array([[ True]]), array([[ True]]))
    """
    calls, runs = labelled_calls(estimators, f), as_count(runs, "runs", _FEWEST_RUNS)
    sources, seeds = _sources(sample, runs, rng)
    available = len(sample) if seeds is None and isinstance(sample, Sized) else runs
    ledger, flags = _Ledger(tuple(calls), truth), []
    try:
        with (
            progress_bar(min(runs, available), progress, "run") as report,
            _noting_interrupts() as interrupts,
            closing(replicates(calls, sources)) as results,
        ):
            for replicate in results:
                if interrupts:
                    raise KeyboardInterrupt
                ledger.add(replicate)
                report(1)
    except KeyboardInterrupt:
        if len(ledger.runs) < _FEWEST_RUNS or ledger.reference is None:
            raise
        flags.append(f"The comparison was interrupted, and holds {len(ledger.runs):,} runs.")
    if available > runs:
        flags.append(f"Only {runs:,} of the {available:,} runs were used. Pass runs={available}.")
    comparison = ledger.comparison(seeds)
    flags += findings(comparison, ledger.runs)
    for flag in flags:
        warn(flag)
    return evolve(comparison, flags=tuple(flags), notes=notes(comparison, ledger.runs))


def _sources(sample: Any, runs: int, rng: Seed) -> tuple[Iterable[Source], Array | None]:
    """Return a function for each run that gives its draws, and the seeds if the runs are new."""
    if callable(sample):
        seeds = np.random.default_rng(rng).integers(2**63, size=runs)
        return (partial(sample, np.random.default_rng(seed)) for seed in seeds), seeds
    if isinstance(sample, Draws | Mapping | str) or not isinstance(sample, Iterable):
        raise InputError(
            f"sample must make a new run at each call, but is a {type(sample).__name__}. Pass "
            "lambda rng: sampler.sample(target, rng=rng), or a list of independent runs."
        )
    return (partial(_itself, draws) for draws in islice(sample, runs)), None


def _itself(draws: Any) -> Any:
    return draws


@contextmanager
def _noting_interrupts() -> Iterator[list[int]]:
    """Yield a list that fills on Ctrl-C, even if a sampler catches it and returns a shorter run."""
    noted: list[int] = []
    previous = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(previous):
        yield noted
        return

    def note(number: int, frame: Any) -> None:
        noted.append(number)
        previous(number, frame)

    signal.signal(signal.SIGINT, note)
    try:
        yield noted
    finally:
        signal.signal(signal.SIGINT, previous)


class _Ledger:
    """The runs so far. The first answer fixes the quantities, and the truth is matched to them."""

    def __init__(self, labels: tuple[str, ...], truth: Any) -> None:
        self.labels, self.given = labels, truth
        self.runs: list[Replicate] = []
        self.reference: Answer | None = None
        self.truth: Array | None = None

    def add(self, replicate: Replicate) -> None:
        """Keep a run. Answers about other quantities are an error at first, and later a refusal."""
        answers = [outcome.answer for outcome in replicate.outcomes if outcome.answer is not None]
        if self.reference is None and answers:
            reference = max(answers, key=lambda answer: answer.named)
            for answer in answers:
                answer.require_like(reference)
            if self.given is not None:
                self.truth = _exact_values(self.given, reference.catalogue)
            self.reference = reference
        self.runs.append(evolve(replicate, outcomes=tuple(map(self._checked, replicate.outcomes))))

    def _checked(self, outcome: Outcome) -> Outcome:
        if outcome.answer is None or self.reference is None:
            return outcome
        try:
            outcome.answer.require_like(self.reference)
        except InputError as error:
            return Outcome(refusal=str(error))
        # All answers then share one copy of the names, which outweigh the numbers.
        return evolve(outcome, answer=evolve(self.reference, values=outcome.answer.values))

    def comparison(self, seeds: Array | None) -> Comparison:
        """Return the runs as arrays."""
        if len(self.runs) < _FEWEST_RUNS:
            raise InputError(
                f"A comparison needs at least {_FEWEST_RUNS} runs, but sample holds "
                f"{len(self.runs)}. An iterator can be used only once."
            )
        if self.reference is None:
            raise InputError(
                f"No estimator gave an answer on any of the {len(self.runs):,} runs. "
                f"{self.labels[0]}: {self.runs[0].outcomes[0].refusal}"
            )
        missing = np.full(self.reference.values.shape, np.nan)
        table = list(zip(*(run.outcomes for run in self.runs), strict=True))
        values = np.array(
            [[o.answer.values if o.answer else missing for o in row] for row in table]
        )
        columns = dict(zip(STATISTICS, np.moveaxis(values, 2, 0), strict=True))
        # Bare estimates borrow the plain mean from the first estimator that gave one on that run.
        plain = columns.pop("plain")
        lent = np.take_along_axis(plain, np.isnan(plain).argmin(axis=0)[None], axis=0)
        return Comparison(
            self.labels,
            self.reference.catalogue.names,
            self.reference.catalogue.labels,
            self.reference.catalogue.shapes,
            baseline=np.where(np.isnan(plain), lent, plain),
            seconds=np.array([[outcome.seconds for outcome in row] for row in table]),
            warned=np.array([[bool(outcome.warnings) for outcome in row] for row in table]),
            truth=self.truth,
            seeds=None if seeds is None else seeds[: len(self.runs)],
            **columns,
        )


def _exact_values(truth: Any, catalogue: Catalogue) -> Array:
    """Return the true value of each quantity, shape (m,)."""
    if isinstance(truth, Result):
        known = dict(zip(truth.names, truth.mean, strict=True))
        pairs = zip(catalogue.names, catalogue.labels, strict=True)
        shared = {label: known[name] for name, label in pairs if name in known}
        truth = shared or truth.mean
    exact = np.full(len(catalogue.names), np.nan)
    if hasattr(truth, "items"):
        parts = [
            (positions(catalogue.shapes, catalogue.names, str(name), catalogue.labels), value)
            for name, value in truth.items()
        ]
    else:
        parts = [(list(range(len(exact))), truth)]
    for rows, value in parts:
        values = as_float(value, "truth")
        if values.ndim and values.size != len(rows):
            raise InputError(
                f"truth has {values.size} values for the {len(rows)} quantities "
                f"{listed(catalogue.labels[i] for i in rows)}. Give one for each, or one number."
            )
        exact[rows] = values.ravel()
    if len(unknown := np.flatnonzero(~np.isfinite(exact))):
        raise InputError(
            f"truth has no finite value for {listed(catalogue.labels[i] for i in unknown)}. Give "
            "one, or leave those quantities out of f."
        )
    return exact
