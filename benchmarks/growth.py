"""The time of a summary at ten times the size, and on one core: python -m benchmarks.growth."""

import warnings
from collections.abc import Callable, Iterator

import numpy as np
from threadpoolctl import threadpool_limits

import zvframework as zv
from benchmarks import hierarchies
from benchmarks.common import best_times, print_table
from benchmarks.diagonal_hmc import DiagonalHMC


def mixed(family: str, groups: int, draws: int = 4000, quantities: int = 0) -> Callable[[], object]:
    """Return a job that summarises the coordinates of a mixed model, or so many contrasts."""
    if family == "Gaussian":
        target = hierarchies.gaussian(groups, 0.8, True, 9, 9)[0]
    else:
        target = hierarchies.counts(family, groups, 0.7, False, 2, 9)[0]
    run = DiagonalHMC().sample(target, draws // 4, rng=1)
    x, gradient, rng = run.x, run.gradient, np.random.default_rng(0)
    f = x[..., -groups:] @ rng.standard_normal((groups, quantities)) if quantities else None
    return lambda: zv.summary(zv.Draws(x, gradient), f)


def rows() -> Iterator[list[object]]:
    steps = [("draws", 4000), ("quantities", 100), ("groups", 10), ("groups", 20), ("groups", 100)]
    for family in ("Gaussian", "binomial"):
        for what, size in steps:
            small, large = (mixed(family, **{"groups": 30, what: n}) for n in (size, 10 * size))
            times = best_times(small, large, repeats=2)
            with threadpool_limits(1):
                (alone,) = best_times(large, repeats=2)
            yield [family, f"{size:,} {what}", *times, times[1] / times[0], alone / times[1]]


if __name__ == "__main__":
    warnings.simplefilter("ignore", zv.ZVWarning)
    heading = ["Model", "From", "Seconds", "At ten times that", "Ratio", "One core ÷ all"]
    print_table(heading, rows())
