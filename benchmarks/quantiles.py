"""Quantiles and densities against exact marginals: python -m benchmarks.quantiles [PART ...].

The parts are "quantiles" and "densities". Each run has four Markov chains of 1,000 draws.
"""

import sys
import warnings
from functools import partial

import numpy as np
from scipy import stats

import zvframework as zv
from benchmarks.common import independent_runs, print_table
from benchmarks.marginals import known_marginals

LEVELS = np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99])
RUNS, DENSITY_RUNS, POINTS = 100, 40, 101


def quantile_rows():
    """Yield each posterior's gains and coverages, over its quantities and the levels."""
    for known in known_marginals():

        def estimator(draws, f):
            return zv.quantile(draws, LEVELS, f)

        runs, truth = independent_runs(known, RUNS), known.quantiles(LEVELS)
        found = zv.compare({"quantile": estimator}, runs, known.f, runs=RUNS, truth=truth)
        gains, coverage = np.minimum(found.gain.value[0], 1e6), 100 * found.coverage.value[0]
        yield (
            known.name,
            type(known.sampler).__name__,
            float(stats.gmean(gains)),
            float(gains.min()),
            float(coverage.mean()),
            float(coverage.min()),
            100 * float(found.warned.mean()),
        )


def density_rows():
    """Yield the integrated squared errors between the 0.5% and 99.5% points, times the sd."""
    for known in known_marginals():
        points = np.array([np.linspace(*law.ppf([0.005, 0.995]), POINTS) for law in known.laws])
        truth = np.array([law.pdf(at) for law, at in zip(known.laws, points, strict=True)])
        units = np.array([law.std() for law in known.laws])

        def kernel_estimate(draws, f, points=points):
            columns = f(draws.x.reshape(draws.size, -1)).T
            return [stats.gaussian_kde(c)(at) for c, at in zip(columns, points, strict=True)]

        ways = {"ours": partial(zv.density, points=points, check=False), "kernel": kernel_estimate}
        runs = independent_runs(known, DENSITY_RUNS)
        found = zv.compare(ways, runs, known.f, runs=DENSITY_RUNS, truth=truth)
        squares = found.rmse.value.reshape(2, *truth.shape) ** 2
        own, kernel = units * np.trapezoid(squares, points)
        typical = (f"{stats.gmean(each):.0e}" for each in (own, kernel))
        covered = 100 * found.overall_coverage.value[0]
        yield known.name, *typical, np.minimum(kernel / own, 1e6), covered


PARTS = {
    "quantiles": (
        [
            "Posterior",
            "Sampler",
            "Gain",
            "Least gain",
            "Coverage, %",
            "Least coverage",
            "Warned, %",
        ],
        quantile_rows,
    ),
    "densities": (
        ["Posterior", "zv.density", "gaussian_kde", "Ratios", "Coverage, %"],
        density_rows,
    ),
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in sys.argv[1:] or PARTS:
        heading, rows = PARTS[part]
        print_table(heading, rows())
