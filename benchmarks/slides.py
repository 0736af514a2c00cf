"""Every example of Dellaportas and Kontoyiannis's slides: their variance reduction beside ours.

    python -m benchmarks.slides [--runs 100] [--only log-linear ...]
    python -m benchmarks.slides --limits

A run is one chain. Each figure is the variance of the plain mean across the runs, divided by that
of the estimate. Coverage is that of the default rule's 95% interval.
"""

import argparse
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from attrs import evolve
from scipy.special import digamma, ndtri

import zvframework as zv
from benchmarks.common import print_table, split_runs

NUMBERS = 2e8  # of the draws that are held at once
RULES = (zv.KMatrix(), None)
LINEAR = zv.Polynomial(1)


@dataclass
class Example:
    """An experiment, and the slides' figures at that number of steps by the row's label."""

    target: zv.Target
    steps: int
    slides: dict[str, str]
    trial: zv.TrialFunction = LINEAR
    f: Callable | None = None
    pg: Callable | None = None
    sampler: zv.Sampler = zv.Gibbs()  # noqa: RUF009
    initial: tuple | None = None  # where the slides give a start, there is no warm-up
    warmup: int = 1000
    truth: object = None  # by default, the mean of the runs
    columns: dict[str, slice] | None = None


def gaussian() -> Example:
    covariance = 0.99 * np.sqrt(10)
    target = zv.models.Gaussian([0, 0], [[1, covariance], [covariance, 10]])
    slides = {"Gaussian": "122.4"}
    return Example(target, 50_000, slides, f=lambda x: x[:, 0], initial=(0.5, 0.5), truth=0.0)


def rats(precision: bool = True) -> Example:
    data = zv.datasets.rats()
    target = zv.models.GrowthCurves(data["weight"].reshape(30, 5), data["day"][:5])
    rows = {
        "rats, the 60 intercepts and slopes": (slice(60), "10.04–81.36"),
        "rats, mean intercept and slope": (slice(60, 62), "31.14–39.22"),
        "rats, covariance": (slice(62, 65), "3.88–5.12"),
        "rats, noise variance": (slice(65, 66), "5.17"),
    }
    trial = zv.Basis(target.with_precision) if precision else LINEAR
    return Example(
        target,
        50_000,
        {label: row[1] for label, row in rows.items()},
        trial,
        pg=target.next_with_precision if precision else None,
        columns={label: row[0] for label, row in rows.items()},
    )


def cauchy() -> Example:
    target = zv.models.CauchyMean(2 + 2 * normal_scores(100), step_size=1.0)
    slides, variance = {"Cauchy": "7.48"}, zv.Polynomial(1, coordinates=[1])
    return Example(target, 50_000, slides, variance, lambda x: x[:, 1], initial=(0.0, 1.0))


def temperature(both: bool = False, prior_sd: float = 10.0) -> Example:
    target = zv.models.NormalMean(zv.datasets.bodytemp()["temperature"], prior_sd)
    slides = {"temperature, G₁ and G₂": "0.68"} if both else {"temperature, G₁": "69,659"}
    trial = zv.Polynomial(1, coordinates=[0, 1] if both else [0])
    return Example(target, 500_000, slides, trial, lambda x: x[:, 0])


def threshold(extended: bool = False) -> Example:
    target = zv.models.ThresholdAutoregression(zv.datasets.tbill()["rate"])
    best = target.likeliest(3)

    def indicators(x):
        first, second = x[:, :1] == best[:, 0], x[:, 1:] == best[:, 1]
        return np.hstack([first & second, first, second]) if extended else first & second

    label = "threshold, and each threshold alone" if extended else "threshold, three models"
    return Example(
        target,
        50_000,
        {label: "–" if extended else "30–120"},
        zv.Basis(indicators),
        lambda x: indicators(x)[:, 0],
        sampler=zv.DiscreteMetropolis(),
        warmup=10_000,
        truth=np.exp(target.log_posterior.max()),
    )


def loglinear_target(baseline: str = "yes") -> zv.models.LogLinear:
    """Return the model whose effect of hypertension is measured from the level `baseline`."""
    table = zv.datasets.hypertension()
    order = np.argsort(table["hypertension"] != baseline, stable=True)
    table = {name: column[order] for name, column in table.items()}
    counts = table.pop("count")
    return zv.models.LogLinear(table, counts)


def loglinear(baseline: str = "no") -> Example:
    target, slides = loglinear_target(baseline), {"log-linear": "85.41–179.11"}
    trial, truth = zv.Basis(np.exp), exact_means(target)
    return Example(target, 200_000, slides, trial, pg=target.next_exp, truth=truth)


def exact_means(target: zv.models.LogLinear) -> np.ndarray:
    """Return E[β] for a full table: the total is gamma, and each factor's shares are Dirichlet."""
    total, margins = target.counts.sum(), target.counts @ target.X[:, 1:]
    factors = np.array([name.partition("[")[0] for name in target.names[1:]])
    first = {factor: total - margins[factors == factor].sum() for factor in set(factors)}
    intercept = digamma(total) + sum(digamma(count) - digamma(total) for count in first.values())
    return np.append(intercept, digamma(margins) - digamma([first[name] for name in factors]))


def normal_scores(n: int) -> np.ndarray:
    """Return evenly spaced normal quantiles: a typical sample, which owes nothing to a seed."""
    return ndtri((np.arange(n) + 0.5) / n)


def mixture(second_mean: float = 0.1) -> Example:
    y = np.append(0.5 * normal_scores(350), second_mean + 3 * normal_scores(150))
    target = zv.models.NormalMixture(y)
    return Example(
        target,
        10_000,
        {"mixture": "25.36"} if second_mean == 0.1 else {f"mixture, {second_mean} apart": "–"},
        zv.Basis(target.ordered),
        lambda x: x[:, :2].min(axis=1),
        target.next_ordered,
    )


def ising() -> Example:
    target = zv.models.Ising(4, 0.3, 0.05)
    states = 1.0 - 2 * (np.arange(2**16)[:, None] >> np.arange(16) & 1)

    def f(x):
        return np.column_stack(list(target.quantities(x).values()))

    def trial(x):
        magnetisation, alignment = f(x).T
        return np.column_stack([alignment, *(magnetisation**p for p in (1, 2, 3))])

    columns = {"Ising, magnetisation": slice(1), "Ising, alignment": slice(1, 2)}
    return Example(
        target,
        10_000,
        dict.fromkeys(columns, "–"),
        zv.Basis(trial),
        f,
        sampler=zv.DiscreteMetropolis(),
        truth=np.average(f(states), axis=0, weights=np.exp(target.log_density(states))),
        columns=columns,
    )


EXAMPLES = {
    "gaussian": gaussian,
    "rats": rats,
    "cauchy": cauchy,
    "temperature-1": temperature,
    "temperature-2": partial(temperature, both=True),
    "threshold": threshold,
    "threshold-extended": partial(threshold, extended=True),
    "log-linear": loglinear,
    "mixture": mixture,
    "mixture-apart": partial(mixture, second_mean=0.5),
    "ising": ising,
}

# The choices that the slides leave open, and that decide whether their figures are reached.
READINGS = {
    "rats, the 60 intercepts and slopes": {
        "Σ among the trial functions": partial(rats, precision=False),
        "Σ⁻¹ in its place": rats,
    },
    "log-linear": {
        "baseline: with hypertension": partial(loglinear, "yes"),
        "baseline: without": loglinear,
    },
    "temperature, G₁": {
        "prior variance 100": temperature,
        "prior standard deviation 100": partial(temperature, prior_sd=100.0),
    },
}


def chains(example: Example, runs: int, steps: int) -> Iterator[zv.Draws]:
    """Yield independent runs of one chain each, sampled as many at a time as memory allows."""
    rng, at_once = np.random.default_rng(steps), max(1, int(NUMBERS / steps / example.target.dim))
    warmup = example.warmup if example.initial is None else 0
    for done in range(0, runs, at_once):
        count = min(at_once, runs - done)
        pool = example.sampler.sample(
            example.target, steps, count, warmup, rng, initial=example.initial
        )
        yield from split_runs(pool, count)


def measure(
    example: Example, runs: int, steps: int, rules: Sequence[zv.Rule | None] = RULES
) -> zv.Comparison:
    """Compare the rules on the same runs."""
    operator = zv.ReversibleKernel(example.pg)
    estimators = {
        str(rule): partial(zv.Estimator(operator, example.trial, rule).estimate, check=False)
        for rule in rules
    }
    sample = chains(example, runs, steps)
    return zv.compare(estimators, sample, example.f, runs=runs, truth=example.truth)


def rows(example: Example, runs: int) -> Iterator[list]:
    study = measure(example, runs, example.steps)
    # The slides' factors are ratios of variances, even where the truth is known.
    gains, hits = evolve(study, truth=None).gain.value, 100 * study.coverage.value[1]
    for label, printed in example.slides.items():
        columns = (example.columns or {}).get(label, slice(None))
        shown = ["exact" if gain[columns].min() > 1e18 else gain[columns] for gain in gains]
        yield [label, example.steps, printed, *shown, hits[columns]]


def limit(example: Example, runs: int = 1000, steps: int = 3000) -> np.ndarray:
    """Return the gains of a very long run, from short ones whose coefficients are all but known."""
    estimator = zv.Estimator(zv.ReversibleKernel(example.pg), example.trial)
    pilot = example.sampler.sample(example.target, steps, 100, example.warmup, rng=0)
    fitted = {"fitted": partial(estimator.fit(pilot, example.f).estimate, check=False)}
    return zv.compare(fitted, chains(example, runs, steps), example.f, runs=runs).gain.value[0]


def limits() -> Iterator[list]:
    for label, readings in READINGS.items():
        for reading, build in readings.items():
            example = build()
            columns = (example.columns or {}).get(label, slice(None))
            yield [label, reading, example.slides[label], limit(example)[columns]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--only", nargs="+", choices=EXAMPLES, default=list(EXAMPLES))
    parser.add_argument("--limits", action="store_true", help="compare readings of the slides")
    options = parser.parse_args()
    if options.limits:
        print_table(["Example", "Reading", "Slides", "Limit of the gain"], limits())
    else:
        print_table(
            ["Example", "Steps", "Slides", "`KMatrix`", "Default rule", "Coverage, %"],
            (row for name in options.only for row in rows(EXAMPLES[name](), options.runs)),
        )


if __name__ == "__main__":
    main()
