"""What each candidate of the search and each widening of its errors is worth.

python -m benchmarks.ablation [RUNS]

Each search runs once. Its candidates are then averaged again with one part switched off, so no
other candidate steps in that the search would have tried instead.
"""

import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import nullcontext, suppress
from functools import partial
from unittest import mock

import numpy as np

import zvframework as zv
from benchmarks import menagerie
from benchmarks.common import geometric_mean, independent_runs, print_table
from benchmarks.exact_answers import Exact
from benchmarks.hierarchies import DEVELOPMENT, HELD_OUT, hierarchy
from benchmarks.posteriors import posteriors
from zvframework.diagnostics.beyond import with_unseen_errors
from zvframework.estimators import search
from zvframework.fitting import errors, selection
from zvframework.functionals.integrands import integrand_of

CAP = 1e6
LARGEST = 250  # dimensions
FAMILIES = (  # each is a part of the label of some candidates
    *("GaussianLocals", "LocalFields", "TabulatedMarginal", "LocalControls", "ArrowFields"),
    *("OwnCoordinates", "Lasso", "KernelBasis", "SteinField(), Polynomial"),
)
WIDENINGS = {
    "the distance to a cruder fit": {"_MOST_WIDENING": 1.0},
    "skewness": {"_PER_SKEWNESS": 0.0},
    "reaching a finer fit": {"_NEARLY_AS_PRECISE": 0.0},
    "reaching a cruder fit of a step": {"_COMPARABLE": 0.0},
}


def variants(call: Callable[[], zv.Result]) -> np.ndarray | None:
    """Return means and errors, (variants, 2, m): plain, as they are, and with each part off."""
    searches, outcome = [], search._Search.outcome
    spy = mock.patch.object(search._Search, "outcome", lambda c: searches.append(c) or outcome(c))
    with spy, suppress(zv.InvalidControlsError):
        if call().flags or not searches:
            return None
        tried, found = searches[-1], outcome(searches[-1])
        least = with_unseen_errors(found).se
        least *= least > found.estimate.se
        smooth = integrand_of(tried.sample.quantities).functional.smooth

        def averaged(without: str | None = None, **constants: float) -> list[np.ndarray]:
            pairs = zip(tried.candidates, tried.plans, strict=True)
            kept = [c for c, plan in pairs if without is None or without not in plan.label]
            with mock.patch.multiple(errors, **constants) if constants else nullcontext():
                estimate = selection.average(kept, selection.shares_of(kept), smooth=smooth)
            return [estimate.mean, np.maximum(estimate.se, least)]

        plain = tried.candidates[0].parts.estimate
        others = [*map(averaged, FAMILIES), *(averaged(**off) for off in WIDENINGS.values())]
        return np.array([[plain.mean, plain.se], averaged(), *others])
    return None


def studies(runs: int) -> Iterator[tuple[str, list, np.ndarray]]:
    """Yield a name, the `variants` of each run, and the truth: for means, and for probabilities."""
    for each in (*posteriors(), *map(hierarchy, (*DEVELOPMENT, *HELD_OUT))):
        if each.target.dim <= LARGEST:
            calls = (partial(zv.estimate, d, each.f) for d in independent_runs(each, runs))
            yield each.name, list(map(variants, calls)), each.truth
    for name, make in (menagerie.DEVELOPMENT | menagerie.HELD_OUT).items():
        case, rng, means, shares = make(), np.random.default_rng(0), [], []
        exact = Exact(case.law)
        for draws in independent_runs(case, runs):
            y = case.variable(draws.x.reshape(draws.size, -1)).reshape(draws.chains, -1)
            f = exact.values(y, rng)
            means.append(variants(partial(zv.estimate, draws, f)))
            shares.append(variants(partial(zv.cdf, draws, exact.quantiles, f)))
        yield name, means, exact.moments[0]
        yield f"{name}, probabilities", shares, exact.probabilities.T.ravel()


def figures(found: list, truth: np.ndarray) -> np.ndarray | None:
    """Return the gain and the coverage of each variant, on the runs that gave no warning."""
    if 2 * len(kept := [run for run in found if run is not None]) < len(found):
        return None
    mean, se = np.moveaxis(kept, 2, 0)
    squares = np.mean((mean - truth) ** 2, axis=0)
    gains = squares[0] / np.maximum(squares, squares[0] / CAP)
    covered = np.abs(mean - truth) <= 2.13 * np.maximum(se, se[:, :1] / np.sqrt(CAP))
    gains = gains[:, np.isfinite(gains[0])]
    return np.array([list(map(geometric_mean, gains)), 100 * covered.mean(axis=(0, 2))])[:, 1:]


def main(runs: int) -> None:
    found = {name: figures(*rest) for name, *rest in studies(runs)}
    names = [name for name, each in found.items() if each is not None]
    gains, coverage = np.stack([found[name] for name in names], axis=2)

    def rows() -> Iterator[list[object]]:
        for i, part in enumerate([*(f"`{name}`" for name in FAMILIES), *WIDENINGS], start=1):
            lost, j = gains[0] / gains[i], (coverage[0] - coverage[i]).argmax()
            if i <= len(FAMILIES):
                j = lost.argmax()
            yield [part, names[j], float(lost[j]), *coverage[[0, i], j].tolist()]

    heading = ["Without", "The posterior that loses most", "Its loss of gain", "Coverage with, %"]
    print_table([*heading, "Without, %"], rows())
    print(f"There are {len(names)} studies.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(int((sys.argv[1:] or [20])[0]))
