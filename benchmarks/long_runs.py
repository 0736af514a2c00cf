"""The memory and the time of a summary as the run grows, and the precision of its tallies.

python -m benchmarks.long_runs [memory | time | tallies]
"""

import sys
import tempfile
import time
import tracemalloc
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
from scipy import signal

import zvframework as zv
from benchmarks.common import print_table
from zvframework.draws.quantities import Quantities
from zvframework.marginals import passes


def log_gamma(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Return four chains of two skewed coordinates, and their gradients."""
    x = np.log(np.random.default_rng(0).gamma(5, size=(4, size // 4, 2)))
    return x, 5 - np.exp(x)


def memory(sizes: tuple[int, ...] = (500_000, 800_000, 8_000_000)) -> None:
    """Print the most memory that a summary of memory-mapped draws allocates, and its time."""

    def measured(size: int) -> tuple[float, float]:
        with tempfile.TemporaryDirectory() as folder:
            paths = [Path(folder) / name for name in ("x.npy", "gradient.npy")]
            for path, array in zip(paths, log_gamma(size), strict=True):
                np.save(path, array)
            tracemalloc.start()
            start = time.process_time()
            zv.summary(zv.Draws(*(np.load(path, mmap_mode="r") for path in paths)))
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            return peak / 1e6, time.process_time() - start

    measured(4000)  # for what is loaded on first use
    peaks, seconds = np.array([measured(size) for size in sizes]).T
    rows = zip(sizes, peaks, seconds / seconds[0], strict=True)
    print_table(["Draws", "Most memory allocated, MB", "Time ÷ that of the first row"], rows)


def times() -> None:
    """Print the time of a summary of many quantities over that of ArviZ's."""
    import arviz as az

    def seconds(job) -> float:
        start = time.process_time()
        job()
        return time.process_time() - start

    def row(count: int) -> tuple[int, float, float]:
        rng = np.random.default_rng(0)
        x = rng.standard_normal((4, 1000, 5))
        f = {"f": np.exp(0.3 * x @ rng.standard_normal((5, count)))}
        ours, theirs = partial(zv.summary, zv.Draws(x, -x), f), partial(az.summary, f)
        unit = seconds(theirs)
        return count, seconds(ours) / unit, seconds(partial(ours, candidates=[])) / unit

    row(2)
    print_table(["Quantities", "`zv.summary`", "With `candidates=[]`"], map(row, (500, 5000)))


def tallies(runs: int = 3) -> None:
    """Print how far the plain answers from pieces lie from those of the sorted draws."""
    f = {
        "normal": lambda x: x[:, 0],
        "log-normal": lambda x: np.exp(x[:, 0]),
        "Cauchy": lambda x: x[:, 0] / x[:, 1],
        "two modes": lambda x: x[:, 0] + 6 * (x[:, 1] > 0),
    }
    levels = np.array([0.001, 0.01, *np.arange(1, 20) / 20, 0.99, 0.999])

    def answers(draws: zv.Draws, points: np.ndarray, most: int) -> tuple[dict, dict]:
        with mock.patch.object(passes, "_MOST_SORTED", most):
            results = {
                "quantile": zv.quantile(draws, levels, f, check=False),
                "cdf": zv.cdf(draws, points, f, check=False),
                "hdi": zv.hdi(draws, 0.94, f, check=False),
                "density": zv.density(draws, points[:, ::2], f, check=False),
            }
            return results, passes.mixing_of(draws, Quantities.of(f, draws))

    apart, errors, mixing = {}, {}, {}
    for seed in range(runs):
        noise = np.random.default_rng(seed).standard_normal((4, 250_000, 2))
        draws = zv.Draws(signal.lfilter([0.6], [1, -0.8], noise, axis=1))
        points = np.array([np.quantile(g(draws.x.reshape(-1, 2)), levels) for g in f.values()])
        (found, batched), (exact, ranked) = (answers(draws, points, n) for n in (0, draws.size))
        for key, result in found.items():
            apart.setdefault(key, []).extend(np.abs(result.mean - exact[key].mean) / exact[key].se)
            errors.setdefault(key, []).extend(result.se / exact[key].se)
        for key, column in batched.items():
            mixing.setdefault(key, []).extend(np.abs(column / ranked[key] - 1))
    rows = (
        [key, np.median(apart[key]), max(apart[key]), np.quantile(errors[key], [0.05, 0.95])]
        for key in apart
    )
    print_table(["Answer", "Median difference", "Largest", "Ratio of errors, 5% to 95%"], rows)
    print_table(["Column", "Largest relative difference"], ([k, max(v)] for k, v in mixing.items()))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    parts = {"memory": memory, "time": times, "tallies": tallies}
    for name in sys.argv[1:] or parts:
        parts[name]()
