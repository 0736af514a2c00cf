"""What a reader of a comparison must be told beside its figures."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from zvframework.errors import listed
from zvframework.research.comparison import Comparison
from zvframework.research.measures import count, median
from zvframework.research.replicate import Replicate

_FALSE_ALARM = 1e-4  # the chance that a comparison calls an unbiased estimator biased
_HARMLESS = 0.5  # a shift of this many standard deviations takes a fifth off the gain
_ROUNDING = 1e-12  # a shift of this share of an estimate may come from the arithmetic


def findings(comparison: Comparison, runs: Sequence[Replicate]) -> Iterator[str]:
    """Yield a warning for each thing that would make the figures mislead."""
    for i, label in enumerate(comparison.estimators):
        if (refused := comparison.refused[i]).any():
            first = int(refused.argmax())
            yield (
                f"{label} gave no answer on {refused.sum():,} of {len(runs):,} runs, which its "
                f"figures leave out. On run {first}: {runs[first].outcomes[i].refusal}"
            )
    answered = ~comparison.refused.all(axis=0)
    # An exact estimator repeats itself, but its plain mean does not.
    reported = np.vstack([comparison.estimates, comparison.se, comparison.baseline])
    answers = np.nan_to_num(reported).swapaxes(0, 1)
    distinct = len({answer.tobytes() for answer in answers[answered]})
    if 2 * distinct <= answered.sum():
        yield (
            f"The answers repeat: only {distinct:,} of the {len(runs):,} runs differ. Unless the "
            "quantities hardly vary, the runs are not independent. sample must draw from the rng "
            "that it is given."
        )
    if comparison.truth is None:
        yield from _unseen_biases(comparison)


def _unseen_biases(comparison: Comparison) -> Iterator[str]:
    """Name the estimators whose small spread hides a shift from the plain mean."""
    bias, estimates = comparison.bias, comparison.estimates
    critical = -special.stdtrit(count(estimates) - 1, _FALSE_ALARM / 2 / bias.value.size)
    rounding = _ROUNDING * np.abs(np.nan_to_num(estimates)).max(axis=1)
    harmless = _HARMLESS * comparison.rmse.value
    shifted = np.abs(bias.value) > np.maximum(critical * bias.se, harmless) + rounding
    for label, row in zip(comparison.estimators, shifted, strict=True):
        if row.any():
            yield (
                f"{label} differs from the plain mean by more than chance for "
                f"{listed(comparison.labels[j] for j in np.flatnonzero(row))}. One of the two is "
                "biased, which the error, the gain and the coverage leave out. Pass truth."
            )


def notes(comparison: Comparison, runs: Sequence[Replicate]) -> tuple[str, ...]:
    """Return the time that sampling took, and the first warning from it and from each estimator."""
    lines = []
    if comparison.seeds is not None:
        seconds = median(np.array([[run.seconds] for run in runs])).value[0]
        lines.append(f"The times leave out sampling, which took {seconds:.2g} s a run.")
    heard = [("Sampling", [run.warnings for run in runs])]
    for i, label in enumerate(comparison.estimators):
        heard.append((label, [run.outcomes[i].warnings for run in runs]))
    for label, by_run in heard:
        if warned := [run for run, messages in enumerate(by_run) if messages]:
            lines.append(
                f"{label} warned on {len(warned):,} of {len(runs):,} runs, which are kept. On run "
                f"{warned[0]}: {by_run[warned[0]][0]}"
            )
    return tuple(lines)
