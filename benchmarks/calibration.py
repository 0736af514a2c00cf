"""How the estimates and their errors fare on posteriors with known answers."""

import argparse
import warnings
from collections.abc import Iterable, Iterator
from functools import partial
from typing import Any

import numpy as np
from attrs import frozen

import zvframework as zv
from benchmarks import coverage, menagerie
from benchmarks.common import geometric_mean, independent_runs, print_table
from benchmarks.hierarchies import DEVELOPMENT, HELD_OUT, hierarchy
from benchmarks.posteriors import Posterior, posteriors

CAP = 1e6  # larger gains are shown as this
EXACT = 1e14  # beyond this gain an error is that of rounding, or of the truth itself
WIDE = 400  # dimensions from which a posterior gets a third of the runs
HEADING = ["Coverage, %", "Least", "Reported ÷ true error", "Gain", "Least", "Warned", "Seconds"]


@frozen
class Study:
    """The figures of each quantity that is not exact, and of the runs."""

    coverage: np.ndarray
    ratio: np.ndarray
    gain: np.ndarray
    runs: int
    warned: int
    refused: int
    seconds: float

    @classmethod
    def of(cls, estimator: Any, posterior: Posterior, runs: Iterable, count: int) -> "Study":
        """Apply an `estimator` to each of `count` runs."""
        found = zv.compare([estimator], runs, posterior.f, runs=count, truth=posterior.truth)
        inexact, answered = found.gain.value[0] < EXACT, ~found.refused[0]
        errors = np.abs(found.estimates[0, answered] - found.truth)[:, inexact]
        reported = found.se[0, answered][:, inexact]
        return cls(
            100 * found.coverage.value[0, inexact],
            np.sqrt((reported**2).sum(axis=0) / (errors**2).sum(axis=0)),
            found.gain.value[0, inexact],
            found.runs,
            int(found.warned.sum()),
            int(found.refused.sum()),
            float(found.time.value[0]),
        )

    def row(self) -> list[object]:
        """Return the figures that `HEADING` names."""
        capped = np.minimum(self.gain, CAP)
        return [
            self.coverage.mean(),
            self.coverage.min(),
            np.median(self.ratio),
            geometric_mean(capped),
            capped.min(),
            f"{self.warned} of {self.runs}",
            self.seconds,
        ]


def automatic(chosen: Iterable[Posterior], runs: int, seed: int) -> None:
    """Print a row for each posterior, and their summary."""
    studies = []

    def rows() -> Iterator[list[object]]:
        for each in chosen:
            count = runs if each.target.dim < WIDE else max(2, runs // 3)
            studies.append(Study.of(zv.estimate, each, independent_runs(each, count, seed), count))
            yield [each.name, each.target.dim, *studies[-1].row()]

    print_table(["Posterior", "Dimensions", *HEADING], rows())
    if studies:
        print(
            f"Coverage: {np.mean([s.coverage.mean() for s in studies]):.1f}%. Median ratio of "
            f"reported to true error: {np.median([np.median(s.ratio) for s in studies]):.2f}. "
            f"Least gain: {min(s.gain.min() for s in studies):.2f}. "
            f"Refused: {sum(s.refused for s in studies)} of {sum(s.runs for s in studies)} runs.\n"
        )


def explicit(chosen: Iterable[Posterior], runs: int, seed: int) -> None:
    """Print a row for each of several fixed estimators, on the same runs of each posterior."""
    estimators = [
        *(zv.Estimator(zv.Schrodinger(), zv.Polynomial(degree)) for degree in range(1, 6)),
        *(zv.Estimator(zv.SteinField(), zv.Polynomial(degree)) for degree in range(1, 5)),
    ]
    for each in chosen:
        pool = list(independent_runs(each, runs, seed))
        rows = ([e.label, *Study.of(e, each, pool, runs).row()] for e in estimators)
        print_table([each.name, *HEADING], rows)


def main() -> None:
    parts = ["small", "development", "held-out", "explicit", "summaries"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    parser.add_argument("--runs", type=int, default=200, help="of 4 × 1,000 draws")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--only", default="", help="a part of the name of the posteriors to run")
    options = parser.parse_args()
    warnings.simplefilter("ignore", zv.ZVWarning)  # they are counted
    small = [each for each in posteriors() if options.only in each.name]
    development, held_out = (
        (hierarchy(name) for name in names if options.only in name)
        for names in (DEVELOPMENT, HELD_OUT)
    )
    cases = (menagerie.DEVELOPMENT | menagerie.HELD_OUT).items()
    jobs = [
        partial(automatic, small),
        partial(automatic, development),
        partial(automatic, held_out),
        partial(explicit, [each for each in small if each.name == "GARCH"]),
        partial(coverage.table, {name: make for name, make in cases if options.only in name}),
    ]
    for part, job in zip(parts, jobs, strict=True):
        if part in (options.parts or parts):
            print(part.capitalize(), end="\n\n")
            job(options.runs, options.seed)


if __name__ == "__main__":
    main()
