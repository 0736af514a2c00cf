"""NUTS with `zv.summary` against NUTS with `az.summary`: python -m benchmarks.time_to_error [RUNS].

The error of a cell is its spread between runs, in posterior standard deviations. That of a column
is either the geometric mean over its cells, or their root mean square, or the largest. The goal is
the error of our worst column after 4 × 1,000 draws. Plain errors fall as the root of the draws,
which tells how long NUTS must run for every plain column to reach that goal. Compiling and
warm-up are counted on both sides. The chains are timed in turn, and taken to share the cores
perfectly.
"""

import os
import sys
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import arviz as az
import jax
import numpy as np
import numpyro
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import initialize_model
from scipy import stats

import zvframework as zv
from benchmarks.common import best_times, geometric_mean, print_table
from benchmarks.real_models import FILES, data_of, regression, reported

COLUMNS = ("mean", "sd", "q5", "q50", "q95")
CAP = 1e6  # on a gain, as elsewhere


def sampled(file: Path, runs: int) -> tuple[MCMC, float, float]:
    """Return four chains for each run, and a run's seconds before and while it keeps draws."""
    seconds = []

    def in_turn(chain: Callable) -> Callable:
        def every_chain(starts):
            begun = time.perf_counter()
            program = jax.jit(partial(jax.lax.map, chain)).lower(starts).compile()
            compiled = time.perf_counter()
            found = jax.block_until_ready(program(starts))
            each = (time.perf_counter() - compiled) / runs / min(os.cpu_count(), 4)
            seconds.append((compiled - begun, each))
            return found

        return every_chain

    model, begun = partial(regression, **data_of(file)), time.perf_counter()
    initialize_model(jax.random.key(0), model)  # as a run does whose chains are not compiled whole
    setting_up, kernel = time.perf_counter() - begun, NUTS(model, target_accept_prob=0.95)
    options = {"num_chains": 4 * runs, "chain_method": in_turn, "progress_bar": False}
    mcmc = MCMC(kernel, num_warmup=500, num_samples=1000, **options)
    mcmc.warmup(jax.random.key(0))
    mcmc.run(mcmc.post_warmup_state.rng_key)
    return mcmc, setting_up + sum(seconds[0]), seconds[1][1]


def summarised(draws: zv.Draws, f: dict[str, np.ndarray]) -> tuple[list, list, list[float]]:
    """Return our columns, the plain ones, and the seconds of `zv.summary` and `az.summary`."""
    tables, trace = [], az.from_dict(f)
    jobs = (lambda: tables.append(zv.summary(draws, f))), partial(az.summary, trace)
    seconds = best_times(*jobs, repeats=1)
    y = np.hstack([values.reshape(draws.size, -1) for values in f.values()])
    plain = [y.mean(axis=0), y.std(axis=0), *np.quantile(y, [0.05, 0.5, 0.95], axis=0)]
    return [tables[0].columns[name] for name in COLUMNS], plain, seconds


def row(file: Path, runs: int) -> list[object]:
    mcmc, before, sampling = sampled(file, runs)
    f, begun = reported(mcmc.get_samples(group_by_chain=True)), time.perf_counter()
    pool = zv.from_numpyro(mcmc)
    gradients = time.perf_counter() - begun  # mostly for compiling, so each run pays it all
    fours = (slice(4 * run, 4 * run + 4) for run in range(runs))
    results = [summarised(pool[four], {name: a[four] for name, a in f.items()}) for four in fours]
    found, plain, seconds = map(np.array, zip(*results, strict=True))
    ours, theirs = np.median(seconds, axis=0).tolist()
    errors, plain_errors = (a.var(axis=0) / plain[:, 1].mean(axis=0) ** 2 for a in (found, plain))
    errors = np.maximum(errors, plain_errors / CAP)

    def speed_up(of_column: Callable) -> float:
        longer = of_column(plain_errors, axis=1).max() / of_column(errors, axis=1).max()
        with_arviz = before + float(longer) * (sampling + theirs)
        return with_arviz / (before + sampling + gradients + ours)

    times = before + sampling, gradients, ours, ours / theirs
    jax.clear_caches()
    return [file.stem, found.shape[-1], *times, *map(speed_up, (stats.gmean, np.mean, np.max))]


def rows(runs: int):
    found = []
    for file in FILES:
        found.append(row(file, runs))
        yield found[-1]
    ratios = np.array([each[-4:] for each in found])
    yield ["geometric mean", *[""] * 4, *map(geometric_mean, ratios.T)]
    yield ["median", *[""] * 4, *np.median(ratios, axis=0).tolist()]


if __name__ == "__main__":
    numpyro.enable_x64()
    warnings.simplefilter("ignore")
    seconds = ["NUTS, s", "Gradients, s", "`zv.summary`, s"]
    ratios = ["÷ `az.summary`", "Speed-up: typical cell", "Root mean square", "Worst cell"]
    print_table(["Model", "Quantities", *seconds, *ratios], rows(int((sys.argv[1:] or [10])[0])))
