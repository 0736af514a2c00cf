"""Whether the error bars of means, deviations, probabilities, quantiles and densities hold."""

from collections.abc import Callable, Iterator, Mapping
from itertools import islice

import numpy as np
from attrs import frozen

import zvframework as zv
from benchmarks.common import independent_runs, print_table
from benchmarks.exact_answers import LEVELS, NAMES, PROB, Exact
from benchmarks.menagerie import HELD_OUT, Case
from zvframework.diagnostics.records import divergence_warnings
from zvframework.draws.quantities import Quantities

KINDS = ("mean", "sd", "probability", "quantile", "density", "HDI")
FAR = 6.0  # errors from the truth
_KNOWN_TO = 1e-7  # the relative error of the exact answers
_EVENT = 2  # the level whose threshold is also asked for as a bare event


@frozen
class Answers:
    """Answers of one kind. The arrays have a row for each run and a column for each answer.

    Attributes
    ----------
    z : array
        The distance from the truth, in reported errors.
    covered : array of bool
    exact : array of bool
        Whether the error is below that of the truth, and rightly so.
    warned : array of bool
    """

    z: np.ndarray
    covered: np.ndarray
    exact: np.ndarray
    warned: np.ndarray

    @classmethod
    def of(cls, results: list[zv.Result], truth: np.ndarray, unit: np.ndarray) -> "Answers":
        """Score the `results` of several runs. The `unit` is the size of each answer."""
        truth, slack = truth.ravel(), _KNOWN_TO * np.broadcast_to(unit, truth.shape).ravel()
        mean, se = np.array([(r.mean, r.se) for r in results]).swapaxes(0, 1)
        lower, upper = np.array([r.interval() for r in results]).swapaxes(0, 1)
        covered = (lower - slack <= truth) & (truth <= upper + slack)
        warned = np.array([[bool(r.flags)] * len(truth) for r in results])
        return cls((mean - truth) / np.hypot(se, slack), covered, covered & (se < slack), warned)

    @classmethod
    def join(cls, parts: list["Answers"]) -> "Answers":
        """Put several sets of answers together."""
        fields = zip(*((p.z, p.covered, p.exact, p.warned) for p in parts), strict=True)
        return cls(*(np.concatenate([array.ravel() for array in each]) for each in fields))

    @property
    def coverage(self) -> float:
        """That of the answers with no warning, in percent. Exact ones are left out."""
        counted = ~self.warned & ~self.exact
        return 100 * float(self.covered[counted].mean()) if counted.any() else np.nan

    @property
    def far(self) -> int:
        """How many answers with no warning lie more than `FAR` errors from the truth."""
        return int(np.sum(~self.warned & (np.abs(self.z) > FAR)))


def ask(draws: zv.Draws, values: dict, exact: Exact) -> dict[str, zv.Result]:
    """Return every kind of answer on one run. The calls share what they learn, to save time."""
    f, at = Quantities.of(values, draws), exact.quantiles
    continuous = Quantities.of({name: values[name] for name in NAMES[:-1]}, draws)
    events = {name: y <= t for (name, y), t in zip(values.items(), at[:, _EVENT], strict=True)}
    return {
        "mean": zv.estimate(draws, f),
        "sd": zv.std(draws, f),
        "event": zv.probability(draws, events),
        "probability": zv.cdf(draws, at, f),
        "quantile": zv.quantile(draws, LEVELS, f),
        "density": zv.density(draws, at[:-1], continuous),
        "HDI": zv.hdi(draws, PROB, continuous),
    }


def score(runs: list[dict[str, zv.Result]], exact: Exact) -> dict[str, Answers]:
    """Compare the answers of several `runs` with the exact ones."""
    (mean, sd), one = exact.moments, np.ones(1)
    truths = {
        "mean": (mean, sd),
        "sd": (sd, sd),
        "event": (exact.probabilities[:, _EVENT], one),
        "probability": (exact.probabilities, one),
        "quantile": (exact.quantiles, sd[:, None]),
        "density": (exact.densities, np.maximum(exact.densities, 1 / sd[:-1, None])),
        "HDI": (exact.intervals, sd[:-1, None]),
    }
    return {kind: Answers.of([run[kind] for run in runs], *truths[kind]) for kind in truths}


def study(case: Case, runs: int, seed: int) -> tuple[dict[str, Answers], int]:
    """Return the answers of each kind on independent runs, and the number of refusals.

    A run in which the sampler diverged is always warned of, so another takes its place.
    """
    exact, rng, answered = Exact(case.law), np.random.default_rng(seed), []
    valid = (d for d in independent_runs(case, 4 * runs, seed) if not divergence_warnings(d))
    for draws in (chosen := list(islice(valid, runs))):
        variable = case.variable(draws.x.reshape(draws.size, -1)).reshape(draws.chains, -1)
        try:
            answered.append(ask(draws, exact.values(variable, rng), exact))
        except zv.InputError:
            continue
    found = score(answered, exact)
    found["probability"] = Answers.join([found["probability"], found.pop("event")])
    return found, len(chosen) - len(answered)


def table(cases: Mapping[str, Callable[[], Case]], runs: int, seed: int) -> None:
    """Print a row for each posterior, and their averages."""
    studies: list[tuple[dict[str, Answers], int]] = []

    def row(name: str, some: list[tuple[dict[str, Answers], int]]) -> list[object]:
        every = Answers.join([answers for found, _ in some for answers in found.values()])
        covered = np.ma.masked_invalid([[found[k].coverage for k in KINDS] for found, _ in some])
        cells = ["–" if each is np.ma.masked else f"{each:.1f}" for each in covered.mean(axis=0)]
        far, warned = f"{every.far} of {np.sum(~every.warned):,}", 100 * every.warned.mean()
        return [name, *cells, far, f"{warned:.1f}", sum(refused for _, refused in some)]

    def rows() -> Iterator[list[object]]:
        for name, make in cases.items():
            studies.append(study(make(), runs, seed))
            yield row(name + " †" * (name in HELD_OUT), studies[-1:])
        if held_out := [
            each for name, each in zip(cases, studies, strict=True) if name in HELD_OUT
        ]:
            yield row("**Held out, †**", held_out)
        yield row("**All**", studies)

    print_table(
        [
            "Posterior",
            *(kind[0].upper() + kind[1:] for kind in KINDS),
            "Far",
            "Warned, %",
            "Refused",
        ],
        rows(),
    )
