"""How often the checks name a fault that is hard to see, and how seldom they invent one."""

import re

import numpy as np
import pytest
from scipy import signal, special, stats

import zvframework as zv
from benchmarks.posteriors import Written
from benchmarks.trust import LAWS, oblique, walled, walled_draws, walled_mean
from tests.helpers import assert_within_errors, polynomial
from zvframework.diagnostics import inspect_draws
from zvframework.diagnostics.zero_mean import GroupTotals

pytestmark = pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")


def chains(rng, size, dim, rho=0.0, count=4):
    noise = rng.standard_normal((count, size // count, dim))
    noise[:, 1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], noise, axis=1)


def normal(rng, *shape, factor=1.0, shift=0.0, **options):
    x = chains(rng, *shape)
    return zv.Draws(x, shift - factor * x, **options)


def wall(rng, direction, distance, *, density=False, **options):
    x = walled_draws(direction, distance, rng)
    return zv.Draws(x, -x, target=walled(direction, distance) if density else None, **options)


def funnel(rng, size, dim, rho=0.0, missing=0.0, diverging=0, spread=1.0):
    """Return a funnel without a `missing` share of its neck, whose lowest draws are `diverging`."""
    z = chains(rng, size, dim, rho)
    v, z = spread * special.ndtri(missing + (1 - missing) * special.ndtr(z[..., :1])), z[..., 1:]
    slope = -v / spread**2 + (z * z - 1).sum(axis=2, keepdims=True)
    records = {"diverging": v[..., 0] < np.sort(v, axis=None)[diverging]}
    x, gradient = np.dstack([v, z * np.exp(v)]), np.dstack([slope, -z * np.exp(-v)])
    return zv.Draws(x, gradient, records=records)


def jump(rng, law, size, dim):
    """Return draws of a density that is `size` lower where the last coordinate is negative."""
    law = LAWS[law]
    x = law.draw(rng, (1, 2000, dim))
    x = x[(x[..., -1] > 0) | (rng.random(2000) < np.exp(-size))]
    target = Written(dim, lambda x: (law.log_density(x).sum(1) + size * (x[:, -1] > 0), x))
    return zv.Draws(x, law.slope(x), target=target)


def jump_in_a_tail(rng, dim):
    x = rng.standard_normal((2400, dim))
    x = x[(x[:, -1] > -1) | (rng.random(len(x)) < np.exp(-3))]
    target = Written(dim, lambda x: (3 * (x[:, -1] > -1) - (x * x).sum(axis=1) / 2, -x))
    return zv.Draws(x, -x, target=target)


def gradient_of_the_logarithm(rng):
    x = rng.gamma(2, size=(4, 500, 1))
    return zv.Draws(x, 2 - x)


def fading(rng):
    x = rng.gamma(3, size=(4, 250, 60))
    target = zv.FunctionTarget(lambda x: stats.gamma.logpdf(x, 3).sum(axis=1), 60, vectorized=True)
    return zv.Draws(x, 2 / x - 1, target=target)


def overshoots(rng):
    records = {"diverging": rng.random((4, 250)) < 0.01, "leapfrogs": np.ones((4, 250))}
    return normal(rng, 1000, 1, records=records)


def count(pattern, make, runs, check=inspect_draws):
    """Count the runs whose warnings or refusal match."""
    rng, found = np.random.default_rng(0), 0
    for _ in range(runs):
        try:
            said = " ".join(check(make(rng)).flags)
        except zv.InvalidControlsError as error:
            said = str(error)
        found += bool(re.search(pattern, said))
    return found


SUM = np.isin(np.arange(10), [1, 6]) / np.sqrt(2)
WALL, SCALE = "(is|have|has) a wall", "another scale"
# What the message must say, the draws, the runs, and a share of them that it misses at most.
FAULTS = {
    "oblique wall": (WALL, lambda r: wall(r, oblique(12), 1.95), 40, 0.02),
    "oblique wall in many dimensions": (WALL, lambda r: wall(r, oblique(20), 1), 6, 0.02),
    "bound on a sum": (r"x\[1\] \+ x\[6\] =", lambda r: wall(r, SUM, 2.4), 6, 0.02),
    "wall in two of five coordinates": (
        r"near x\[0\] \+ \S+ x\[1\] =",
        lambda r: wall(r, np.array([0.92, 0.39, 0, 0, 0]), 1.5),
        6,
        0.05,
    ),
    "wall of weighted draws": (
        WALL,
        lambda r: wall(r, np.ones(1), 0, log_weights=r.normal(0, 0.3, (4, 1000))),
        6,
        0.02,
    ),
    "wall beyond the draws": (WALL, lambda r: wall(r, oblique(10), 3, density=True), 8, 0.05),
    "jump among steep slopes": ("jump of", lambda r: jump(r, "Student-t(5)", 0.01, 5), 24, 0.05),
    "jump in one of many coordinates": ("jump of 3 ", lambda r: jump_in_a_tail(r, 60), 8, 0.02),
    "gradient of the logarithm": (SCALE, gradient_of_the_logarithm, 12, 0.05),
    "factor in many dimensions": (SCALE, lambda r: normal(r, 400, 200, factor=1.8), 3, 0.01),
    "small shift": ("not match", lambda r: normal(r, 1000, 2, shift=0.17), 50, 0.08),
    "small neck": ("neck of", lambda r: funnel(r, 4000, 10, 0, 0.012), 6, 0.02),
    "neck among many groups": ("neck of", lambda r: funnel(r, 1000, 300, 0, 0.1), 4, 0.02),
    "neck of a slow chain": ("neck of", lambda r: funnel(r, 1000, 5, 0.9, 0.1), 12, 0.1),
    "neck with divergences": ("gather at low", lambda r: funnel(r, 4000, 5, 0.8, 0.01, 8), 8, 0.05),
}
# What it must not say of valid draws, and a share of the runs in which it does at most.
VALID = {
    "ends that are abrupt by chance": (".", lambda r: normal(r, 400, 2), 60, 0.005),
    "density that fades": ("has a wall", fading, 3, 0.005),
    "many directions": (".", lambda r: normal(r, 1000, 20), 5, 0.01),
    "clustered extremes": (".", lambda r: normal(r, 2000, 3, 0.9), 20, 0.01),
    "few effective draws for each dimension": (".", lambda r: normal(r, 1000, 100, 0.9), 8, 0.01),
    "gradient of a loose solver": (
        ".",
        lambda r: normal(r, 400, 2, factor=1.0005, target=zv.models.Gaussian([0, 0])),
        3,
        0.005,
    ),
    "short run of a funnel": ("neck of a funnel b", lambda r: funnel(r, 400, 4, 0.94), 150, 0.006),
    "chains that drift": ("neck of a funnel b", lambda r: normal(r, 2000, 3, 0.999), 50, 0.005),
    "three divergences": ("gather|So many", lambda r: funnel(r, 200, 3, diverging=3), 4, 0.005),
    "overshoots": ("diverg", overshoots, 3, 0.005),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named(name):
    pattern, make, runs, missed = FAULTS[name]
    assert runs - count(pattern, make, runs) <= stats.binom.isf(1e-3, runs, missed)


@pytest.mark.parametrize("name", VALID)
def test_a_fault_is_not_invented(name):
    pattern, make, runs, rate = VALID[name]
    assert count(pattern, make, runs) <= stats.binom.isf(1e-3, runs, rate)


def test_a_few_independent_draws_are_not_called_slow():
    found = count("too short", lambda r: zv.Draws(chains(r, 16, 200, count=1)), 12, zv.average)
    assert found <= 1


@pytest.mark.parametrize(("gap", "warnings"), [(0.08, 0), (0.5, 3)])
def test_chains_are_said_to_disagree_only_beyond_the_usual_r_hat(gap, warnings):
    def apart(rng):
        return zv.Draws(chains(rng, 40_000, 1) + gap * np.eye(4)[0, :, None, None])

    assert count("chains disagree", apart, 3, zv.average) == warnings


def test_a_fit_that_extrapolates_in_a_deep_funnel_casts_no_doubt_on_the_others():
    def check(draws):
        return zv.estimate(draws, draws.x[..., :2])

    assert count("should have 0", lambda r: funnel(r, 2000, 10, spread=3.0), 15, check) <= 1


def test_a_distant_bump_is_no_heavy_tail():
    def bump(rng):
        return zv.Draws(rng.normal(20 * (rng.random((4, 500, 1)) < 0.03)))

    assert count("heavy tails", bump, 5, zv.average) <= 1


def test_what_a_polynomial_leaves_of_a_light_tail_is_not_called_heavy():
    def check(draws):
        return polynomial(5).estimate(draws, lambda x: np.exp(x / 3))

    assert count("heavy tails", lambda r: normal(r, 2000, 1), 20, check) <= 2


def test_a_skewed_series_passes_although_most_runs_miss_its_tail():
    rng, runs, failed = np.random.default_rng(0), 1000, 0
    for _ in range(runs):
        y = rng.lognormal(0, 1.5, (16, 10, 8)) - np.exp(1.5**2 / 2)
        totals = GroupTotals(np.full(16, 10), y.sum(axis=1), (y * y).mean(axis=(0, 1)), 160)
        failed += bool(totals.test(lambda j, y=y: y.reshape(160, -1)[:, j], 0.0).verdict)
    assert failed <= stats.binom.isf(1e-3, runs, 0.002)


def test_errors_allow_for_the_gap_between_the_draws_and_a_bound():
    rng, one = np.random.default_rng(0), np.ones(1)
    for _ in range(12):
        x = walled_draws(one, 1.465, rng, 600)  # 1 run in 20 leaves as wide a gap before 1.5
        found = zv.estimate(zv.Draws(x, -x, bounds=(None, 1.5)))
        assert_within_errors(found, walled_mean(one, 1.5))


def test_a_density_that_fades_at_its_bound_keeps_its_gain():
    x = np.random.default_rng(0).gamma(6, size=(4, 1000, 1))
    found = polynomial(4).estimate(zv.Draws(x, 5 / x - 1, bounds=(0, None)), np.sqrt)
    assert_within_errors(found, special.poch(6, 0.5))
    assert found.variance_ratio > 1e4
