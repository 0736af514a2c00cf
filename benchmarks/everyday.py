"""The summary on mixed, additive and Gaussian-process models: python -m benchmarks.everyday [RUNS].

The data are simulated, and the effects are non-centred, as brms and Bambi write them. Each run has
four chains of 1,000 draws. No exact answer is known, so a gain compares the spread of the runs
with that of their plain summaries, and an interval counts as covering if it agrees with the
average of the other runs.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from attrs import frozen
from scipy import special

import zvframework as zv
from benchmarks.common import geometric_mean, independent_runs, print_table
from benchmarks.diagonal_hmc import DiagonalHMC

CAP = 1e6
COLUMNS = ("mean", "sd", "q5", "q50", "q95")
PRIOR_SD = 2.5


@frozen(eq=False)
class Regression(zv.Target):
    """A linear predictor Xb + Zu, with u = A(h)·z and standard normal z.

    The coordinates are b, z, the log of each term's scale, the log of a length scale if there are
    `frequencies`, and the log of the noise scale if y is not binary. The scales are half-normal.
    """

    X: np.ndarray
    Z: np.ndarray
    term: np.ndarray
    y: np.ndarray
    frequencies: np.ndarray | None = None

    @property
    def binary(self) -> bool:
        return self.y.dtype == bool

    @property
    def dim(self) -> int:
        extra = (self.frequencies is not None) + (not self.binary)
        return int(self.X.shape[1] + len(self.term) + self.term.max() + 1 + extra)

    def parts(self, x):
        """Return b, z, the logs of all scales, A, and the slope of log A in the log length."""
        b, z, logs = np.split(x, np.cumsum([self.X.shape[1], len(self.term)]), axis=1)
        log_a, slope = logs[:, self.term], None
        if self.frequencies is not None:  # the spectrum of a squared-exponential kernel
            decay = (np.exp(logs[:, [1]]) * self.frequencies) ** 2
            log_a, slope = log_a + logs[:, [1]] / 2 - decay / 4, (1 - decay) / 2
        return b, z, logs, np.exp(log_a), slope

    def log_density(self, x):
        return self.log_density_and_gradient(x)[0]

    def gradient(self, x):
        return self.log_density_and_gradient(x)[1]

    def log_density_and_gradient(self, x):
        b, z, logs, a, slope = self.parts(x)
        eta, squares = b @ self.X.T + (a * z) @ self.Z.T, np.exp(2 * logs)
        height = (logs - squares / 2).sum(1) - (z**2).sum(1) / 2 - (b**2).sum(1) / 2 / PRIOR_SD**2
        by_logs = 1 - squares
        if self.frequencies is not None:  # the length is log-normal instead
            height += squares[:, 1] / 2 - logs[:, 1] - 2 * (logs[:, 1] + 1) ** 2
            by_logs[:, 1] = -4 * (logs[:, 1] + 1)
        if self.binary:
            pull = self.y - special.expit(eta)
            height += (self.y * eta - np.logaddexp(0, eta)).sum(1)
        else:
            pull = (self.y - eta) / squares[:, -1:]
            height -= (misfit := (pull * (self.y - eta)).sum(1)) / 2 + len(self.y) * logs[:, -1]
            by_logs[:, -1] += misfit - len(self.y)
        force = a * (pull @ self.Z)
        by_logs[:, : self.term.max() + 1] += (force * z) @ np.eye(self.term.max() + 1)[self.term]
        if slope is not None:
            by_logs[:, 1] += (force * z * slope).sum(1)
        return height, np.hstack([pull @ self.X - b / PRIOR_SD**2, force - z, by_logs])

    def report(self, x):
        """Return the coefficients, ten effects, five predictions and the scales."""
        b, z, logs, a, _ = self.parts(x)
        rows = np.linspace(0, len(self.y) - 1, 5).astype(int)
        predictions = b @ self.X[rows].T + (a * z) @ self.Z[rows].T
        return np.hstack([b, (a * z)[:, :10], predictions, np.exp(logs)])


@frozen
class Case:
    name: str
    target: Regression
    sampler: ClassVar[zv.Sampler] = DiagonalHMC()


def cases() -> Iterator[Case]:
    rng = np.random.default_rng(7)

    pupil, item = np.divmod(rng.choice(30 * 12, 240, replace=False), 12)
    X, Z = np.c_[np.ones(240), rng.normal(size=240)], np.c_[np.eye(30)[pupil], np.eye(12)[item]]
    term = np.repeat([0, 1], [30, 12])
    eta = X @ [0.3, 0.6] + Z @ (rng.normal(size=42) * np.array([0.7, 0.5])[term])
    yield Case("crossed effects, Gaussian", Regression(X, Z, term, eta + rng.normal(size=240)))

    t, clinic = rng.uniform(-1, 1, 400), rng.integers(16, size=400)
    bends = np.abs(t[:, None] - np.linspace(-0.9, 0.9, 10)) ** 3
    X = np.c_[np.ones(400), t]
    spline = np.linalg.svd(bends - X @ np.linalg.lstsq(X, bends)[0], full_matrices=False)
    Z = np.c_[spline[0] * 20 * (spline[1] / spline[1][0]) ** 0.5, np.eye(16)[clinic]]
    y = rng.random(400) < special.expit(np.sin(3 * t) + 0.6 * rng.normal(size=16)[clinic])
    yield Case("a spline and clinics, binary", Regression(X, Z, np.repeat([0, 1], [10, 16]), y))

    t, frequencies = rng.uniform(-1, 1, 80), np.pi * np.arange(1, 21) / 3
    Z = np.sin(frequencies * (t[:, None] + 1.5)) * (2 * np.pi) ** 0.25 / np.sqrt(1.5)
    y = 0.5 * np.sin(4 * t) + 0.3 * t + 0.6 * rng.normal(size=80)
    yield Case(
        "Gaussian process", Regression(np.ones((80, 1)), Z, np.zeros(20, int), y, frequencies)
    )


def row(case: Case, runs: int) -> list[object]:
    """Return the gains of the means, deviations and quantiles, the coverage and the time."""
    found, se, plain, seconds = [], [], [], []
    for draws in independent_runs(case, runs):
        start, f = time.process_time(), case.target.report(draws.x.reshape(draws.size, -1))
        table = zv.summary(draws, case.target.report)
        seconds.append(time.process_time() - start)
        found.append([table.columns[key] for key in COLUMNS])
        se.append([table.columns[f"mcse_{key}"] for key in COLUMNS])
        plain.append([f.mean(axis=0), f.std(axis=0), *np.quantile(f, [0.05, 0.5, 0.95], axis=0)])
    found, se = np.array(found), np.array(se)
    gains = np.minimum(np.var(plain, axis=0) / found.var(axis=0), CAP)
    others = (found.sum(axis=0) - found) / (runs - 1)
    error = np.sqrt(se**2 + ((se**2).sum(axis=0) - se**2) / (runs - 1) ** 2)
    typical = [geometric_mean(gains[rows]) for rows in (0, 1, slice(2, None))]
    covered = 100 * float(np.mean(np.abs(found - others) <= 2.13 * error))
    return [
        case.name,
        case.target.dim,
        *typical,
        float(gains.min()),
        covered,
        float(np.median(seconds)),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", zv.ZVWarning)
    count = int(sys.argv[1]) if sys.argv[1:] else 40
    heading = ["Model", "Dimensions", "Gain: means", "Deviations", "Quantiles", "Least gain"]
    print_table([*heading, "Coverage, %", "Seconds"], (row(case, count) for case in cases()))
