"""Limits of the machine, and overrides on the built-in targets and samplers."""

import re
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import threadpoolctl
from attrs import evolve

import zvframework as zv
from tests.helpers import normal_draws, polynomial


@pytest.mark.parametrize("estimate", [zv.estimate, zv.variance, polynomial(2).estimate])
def test_extreme_scales_are_exact_or_refused(estimate):
    x, s = normal_draws()
    clean = estimate(zv.Draws(x + 1, s)).mean
    for size in (1e-65, 1e65):
        power = 2 if estimate is zv.variance else 1
        assert estimate(zv.Draws((x + 1) * size, s / size)).mean / size**power == pytest.approx(
            clean
        )
    for size in (1e-250, 1e160):
        with pytest.raises(zv.InputError, match="Rescale"):
            estimate(zv.Draws(x * size, s / size))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_controls_that_overflow_are_refused():
    x, s = normal_draws()
    with pytest.raises(zv.InputError, match="Rescale"):
        polynomial(2).estimate(zv.Draws(x * 1e-100, s * 1e100))


def blas_counts():
    return [i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"]


def test_blas_has_one_thread_during_an_estimate():
    counts = set()
    with threadpoolctl.threadpool_limits(2):
        polynomial(1).estimate(
            zv.Draws(*normal_draws()), lambda x: (counts.update(blas_counts()), x)[-1]
        )
    assert counts == {1} or sys.platform == "darwin"  # Apple's BLAS cannot be limited


def test_overlapping_estimates_leave_the_blas_threads_as_they_were():
    draws, first_in, second_in = zv.Draws(*normal_draws()), threading.Event(), threading.Event()

    def run(entered, until):
        polynomial(1).estimate(draws, lambda x: (entered.set(), until(), x)[-1])

    with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(2) as pool:
        before = blas_counts()
        first = pool.submit(run, first_in, lambda: second_in.wait(60))
        first_in.wait(60)
        pool.submit(run, second_in, first.result).result()
        assert blas_counts() == before


def test_no_warning_filter_changes_during_a_call():
    seen, target = [], zv.models.Gaussian([0.0])

    def f(x):
        seen.append(warnings.filters == before and warnings.filters is own)
        return x

    zv.estimate_until(zv.Independent(), target, se=0.1, rng=0)  # SciPy adds filters as it loads
    own, before = warnings.filters, list(warnings.filters)
    zv.estimate_until(zv.Independent(), target, f, se=0.1, rng=0)
    assert seen
    assert all(seen)


def test_the_package_never_touches_the_warning_filters():
    for path in Path(zv.__file__).parent.rglob("*.py"):
        calls = r"\b(catch_warnings|simplefilter|filterwarnings|resetwarnings)\("
        assert not re.search(calls, path.read_text("utf-8")), path


def test_an_estimate_leaves_other_threads_free_to_set_limits():
    def limited():
        with threadpoolctl.threadpool_limits(2):
            return blas_counts()

    with ThreadPoolExecutor(1) as pool:
        before = pool.submit(limited).result()
        polynomial(1).estimate(zv.Draws(*normal_draws()))
        assert pool.submit(limited).result() == before


class Tilted(zv.models.Gaussian):
    def log_density(self, x):
        return super().log_density(x) + x[:, 0]


class Counted(zv.models.Gaussian):
    def log_density(self, x):
        return super().log_density(x) + 3.0


SAMPLERS = [zv.Independent(), zv.Antithetic(), zv.Stratified(), zv.Gibbs(), zv.MALA()]


@pytest.mark.parametrize("sampler", SAMPLERS, ids=lambda sampler: type(sampler).__name__)
def test_a_changed_density_is_refused_where_an_inherited_method_ignores_it(sampler):
    with pytest.raises(zv.InputError, match=r"inherits|disagrees"):
        sampler.sample(Tilted([0, 0]), 512, rng=0)
    same = sampler.sample(Counted([0, 0]), 512, rng=0).x
    assert same == pytest.approx(sampler.sample(zv.models.Gaussian([0, 0]), 512, rng=0).x)


def test_an_inherited_gradient_and_ratio_are_refused():
    with pytest.raises(zv.InputError, match="finite differences"):
        zv.estimate(zv.Draws(normal_draws()[0] + [1, 0], target=Tilted([0, 0])))

    class Pinned(zv.models.Ising):
        def log_density(self, x):
            return super().log_density(x) + x[:, 0]

    with pytest.raises(zv.InputError, match="log_ratio"):
        zv.DiscreteMetropolis().sample(Pinned(3, 0.1), 100, rng=0)


@pytest.mark.parametrize("parent", [zv.MALA, zv.Gibbs])
def test_a_step_of_a_subclass_takes_effect(parent):
    class Folded(parent):
        def step(self, target, state, rng):
            state = super().step(target, state, rng)
            return evolve(state, x=np.abs(state.x), gradient=None)

    draws = Folded().sample(zv.models.Gaussian([0, 0]), 50, warmup=20, rng=0)
    assert np.all(draws.x[:, 1:] >= 0)
    assert draws.kernel is None


def test_a_step_on_a_direct_sampler_is_refused():
    class Mine(zv.Independent):
        def step(self, target, state, rng):
            return state

    with pytest.raises(zv.InputError, match="never called"):
        Mine().sample(zv.models.Gaussian(), rng=0)
