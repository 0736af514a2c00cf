"""Walls, jumps and necks are found and named, and valid draws raise no alarm."""

import gc
import warnings
import weakref

import numpy as np
import pytest
from scipy import special, stats

import zvframework as zv
from benchmarks.common import split_runs
from benchmarks.posteriors import Written
from benchmarks.trust import (
    LAWS,
    CentredSchools,
    Decay,
    change_point,
    oblique,
    stepped,
    valid_draws,
    walled,
    walled_draws,
    walled_mean,
)
from tests.helpers import (
    assert_covers,
    assert_within_errors,
    autoregression,
    normal_draws,
    polynomial,
)
from zvframework.diagnostics import inspect_draws


def warned(pattern, estimate, *arguments, **options):
    """Return a result whose flags are the warnings that it issued, one of which matches."""
    with pytest.warns(zv.ZVWarning) as caught:
        result = estimate(*arguments, **options)
    assert [str(w.message) for w in caught] == list(result.flags)
    assert pattern in " ".join(result.flags)
    return result


def constrained(allowed, dim, outside=-np.inf, **options):
    """Return exact draws of a standard normal under a constraint, and their mean by Monte Carlo."""
    x = np.random.default_rng(0).standard_normal((400_000, dim))
    x = x[allowed(x)]
    target = Written(dim, lambda x: (np.where(allowed(x), -(x * x).sum(1) / 2, outside), -x))
    kept = x[:4000].reshape(4, 1000, dim)
    return zv.Draws(kept, -kept, target=target, **options), x[4000:].mean(axis=0)


@pytest.mark.parametrize("outside", [-np.inf, np.nan, -1e10])
def test_a_wall_on_a_coordinate_becomes_a_bound(outside):
    draws, _ = constrained(lambda x: (x[:, 0] > -2.25) & (x[:, 2] < 1), 3, outside)
    assert inspect_draws(draws).draws.bounds.tolist() == [
        [-2.25, np.inf],
        [-np.inf, np.inf],
        [-np.inf, 1],
    ]
    result = warned("x[0] > -2.25, x[2] < 1", zv.estimate, draws)
    truth = [stats.truncnorm(-2.25, np.inf).mean(), 0, stats.truncnorm(-np.inf, 1).mean()]
    assert_within_errors(result, truth)
    assert np.all(result.variance_ratio > 10)


def test_a_density_that_raises_outside_its_support_has_a_wall():
    def log_density(x):
        if x[0] > 2:
            raise ValueError("out of range")
        return -x @ x / 2

    x = walled_draws(np.ones(1), 2, np.random.default_rng(0))
    draws = zv.Draws(x, -x, target=zv.FunctionTarget(log_density, 1))
    assert_within_errors(warned("x[0] = 2:", zv.estimate, draws), walled_mean(np.ones(1), 2))


@pytest.mark.parametrize("dim", [2, 4])
def test_an_oblique_wall_keeps_most_of_the_gain(dim):
    normal = oblique(dim)
    x = walled_draws(normal, 2.5, np.random.default_rng(0))
    result = warned("wall where", zv.estimate, zv.Draws(x, -x, target=walled(normal, 2.5)))
    assert_within_errors(result, walled_mean(normal, 2.5))
    assert np.all(result.variance_ratio > 10)
    assert result.plain_series == pytest.approx(x)


@pytest.mark.parametrize(
    ("allowed", "used"),
    [
        (lambda x: (x[:, 0] < x[:, 1] + 2) & (x[:, 1] < x[:, 2] + 2.5), "bounds that were found"),
        (lambda x: (x * x).sum(axis=1) < 8, "plain mean"),
        (lambda x: np.abs(x[:, 0] - 1) > 0.3, "plain mean"),
    ],
    ids=["ordered", "ball", "hole"],
)
def test_other_constraints(allowed, used):
    draws, truth = constrained(allowed, 3)
    result = warned("wall", zv.estimate, draws)
    assert used in result.flags[0]
    assert_within_errors(result, truth, slack=4 / np.sqrt(300_000))


@pytest.mark.parametrize("dim", [30, 300])
def test_the_density_shows_a_wall_in_many_dimensions(dim):
    x = walled_draws(oblique(dim), 2.5, np.random.default_rng(0), 2000)
    found = inspect_draws(zv.Draws(x, -x, target=walled(oblique(dim), 2.5)))
    assert "wall" in found.flags[0]
    assert not found.draws.has_gradient


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_the_draws_alone_show_a_wall(dim):
    rng, runs = np.random.default_rng(0), 50
    draws = (walled_draws(oblique(dim), 2.5, rng) for _ in range(runs))
    assert_covers(["wall" in str(inspect_draws(zv.Draws(x, -x)).flags) for x in draws], runs, 0.95)


@pytest.mark.parametrize("distance", [0.0, 1.0, 2.0])
def test_without_the_density_a_wall_leaves_the_plain_mean(distance):
    normal = np.array([1, -1, 0]) / np.sqrt(2)
    x = walled_draws(normal, distance, np.random.default_rng(0))
    result = warned("near a - b =", zv.estimate, zv.Draws(x, -x, names="abc"))
    assert np.array_equal(result.mean, result.plain_mean)


def test_an_explicit_estimator_shows_no_tiny_error_beside_a_wall():
    x = walled_draws(np.ones(1), 2.5, np.random.default_rng(0))
    draws = zv.Draws(x, -x)
    assert polynomial(1).estimate(draws, check=False).se < 1e-12
    result = warned("wall", polynomial(1).estimate, draws)
    assert result.se >= result.plain_se
    assert_within_errors(result, walled_mean(np.ones(1), 2.5))


def test_controls_that_vanish_at_the_wall_are_left_alone():
    x = np.abs(normal_draws((4, 1000, 1))[0])
    vanishing = zv.Estimator(zv.SteinField(), zv.Weighted(zv.Polynomial(2), b=lambda x: x[:, 0]))
    assert_within_errors(zv.estimate(zv.Draws(x, -x), candidates=vanishing), np.sqrt(2 / np.pi))


def test_a_density_that_fades_away_has_no_wall():
    x = np.random.default_rng(0).gamma(5, size=(4, 1000, 1))
    target = zv.FunctionTarget(lambda x: stats.gamma.logpdf(x[:, 0], 5), 1, vectorized=True)
    assert_within_errors(zv.estimate(zv.Draws(x, 4 / x - 1, target=target)), 5, slack=1e-8)


@pytest.mark.parametrize(("size", "at", "dim"), [(0.2, 0.0, 1), (-0.01, 2.0, 4), (3.0, -1.0, 20)])
def test_a_jump_is_measured_and_leaves_the_kernel(size, at, dim):
    target, truth = stepped(size, at, dim)
    draws = zv.MALA().sample(target, rng=0)
    result = warned(f"jump of {abs(size):g} ", zv.estimate, draws, lambda x: x[:, 0])
    assert_within_errors(result, truth)
    assert result.choice[0].startswith(("ReversibleKernel", "none"))


@pytest.mark.fixed_seed  # other data can have modes that the chains do not reach
def test_a_change_point_is_not_blamed_on_the_gradient():
    target, truth = change_point()
    draws = zv.RandomWalk().sample(target, 2000, rng=0)
    result = warned("jump", zv.estimate, draws, lambda x: x[:, 0])
    assert_within_errors(result, truth)
    mine = warned(
        "plain mean", zv.estimate, zv.Draws(draws.x, target=target), candidates=polynomial(1)
    )
    assert mine.choice == ("none", "none")
    assert not any(word in str(result.flags) for word in ("Jacobian", "sign"))


@pytest.mark.parametrize(
    ("log_density", "slope"),
    [
        (
            lambda x: -x * x / 2 - 1e-3 * np.abs(x) ** 0.5,
            lambda x: -x - 5e-4 * x / np.abs(x) ** 1.5,
        ),
        (lambda x: -x * x / 2 - 0.02 * np.abs(x - 1), lambda x: -x - 0.02 * np.sign(x - 1)),
        (lambda x: (-x * x / 2 - 20_000).astype(np.float32), np.negative),
        (lambda x: -x * x / 2 + 1e-2 * np.sin(1e9 * x), np.negative),
        (lambda x: np.log(np.exp(-x * x / 2)), np.negative),
    ],
    ids=["cusp", "kink", "single precision", "noise", "underflow"],
)
def test_rough_densities_have_no_jump(log_density, slope):
    target = zv.FunctionTarget(lambda x: log_density(x).sum(axis=1), 2, vectorized=True)
    x = normal_draws()[0]
    assert inspect_draws(zv.Draws(x, slope(x), target=target)).flags == ()


@pytest.mark.parametrize(
    ("fault", "cause"),
    [(lambda s: s * [1, 1.02], "finite differences"), (np.negative, "wrong sign")],
)
def test_the_density_shows_a_wrong_gradient(fault, cause):
    x, s = normal_draws()
    with pytest.raises(zv.InvalidControlsError, match=cause):
        zv.estimate(zv.Draws(x, fault(s), target=zv.models.Gaussian([0, 0])))


def test_a_gradient_that_we_computed_is_not_blamed():
    with pytest.raises(zv.InvalidControlsError, match="do not follow that density") as caught:
        zv.estimate(zv.Draws(normal_draws()[0] + 0.7, target=zv.models.Gaussian([0, 0])))
    assert "Jacobian" not in str(caught.value)


@pytest.mark.parametrize("rho", [0.0, 0.95])
@pytest.mark.parametrize("shift", [(1, 1), (-1, 1), (300, 1), (1, 0)], ids=str)
def test_gradients_out_of_step(rho, shift):
    x = autoregression(rho, (4, 4000, 3))
    with pytest.raises(zv.InvalidControlsError, match="out of step"):
        zv.estimate(zv.Draws(x, np.roll(-x, *shift)))


@pytest.mark.parametrize("centre", [1e5, 3e5, 1e6])
def test_coarse_rounding_is_named(centre):
    z = normal_draws((4000,))[0]
    x = np.array([float(f"{value:.6g}") for value in centre + z])
    result = warned("sig_figs", zv.estimate, zv.Draws(x, -z))
    assert result.se >= result.plain_se


def test_the_density_is_probed_once_and_near_the_draws():
    calls = []

    def log_density(x):
        calls.append(x.copy())
        return -np.abs(x).sum(axis=1)

    x = np.random.default_rng(0).laplace(size=(4, 1000, 10))
    draws = zv.Draws(x, -np.sign(x), target=zv.FunctionTarget(log_density, 10, vectorized=True))
    polynomial(1).estimate(draws)
    points = np.vstack(calls)
    assert len(points) <= 1100
    assert np.abs(points).max() < np.abs(x).max() + 2
    polynomial(2).estimate(draws)
    assert len(np.vstack(calls)) == len(points)
    gone = weakref.ref(draws)
    del draws
    gc.collect()
    assert gone() is None


@pytest.mark.parametrize("sampler", [zv.RandomWalk(), zv.MALA(), zv.HMC()], ids=repr)
def test_samplers_stay_near_the_posterior_from_any_start(sampler):
    target = Decay()
    for seed in range(4):
        initial = np.exp(np.random.default_rng(seed).normal(size=2))
        sampler.sample(target, 20, warmup=100, rng=seed, initial=initial)
    assert np.vstack(target.calls).max() < 1e4


@pytest.mark.parametrize("name", ["diverging", "divergent"])
def test_a_few_divergences_warn_and_cost_nothing(name, tmp_path):
    x, s = normal_draws()
    record = np.zeros(x.shape[:2], dtype=bool)
    record[1, [7, 99, 300]] = True
    zv.Draws(x, s, records={name: record}).save(tmp_path / "run.npz")
    for estimate in (zv.average, zv.estimate):
        result = warned("3 divergences in 2,000", estimate, zv.Draws.load(tmp_path / "run.npz"))
    assert np.all(result.se < 1e-12)


@pytest.mark.parametrize(("leapfrogs", "kept"), [(1, True), (5, False)])
def test_many_divergences_in_a_tail_cost_the_gradient_only_for_trajectories(leapfrogs, kept):
    x, s = normal_draws()
    records = {"diverging": x[..., 0] < -1.7, "leapfrogs": np.full(x.shape[:2], leapfrogs)}
    found = inspect_draws(zv.Draws(x, s, records=records))
    assert "divergences in 2,000" in str(found.flags)
    assert found.draws.has_gradient == kept


def test_the_neck_of_the_centred_schools():
    runs = list(split_runs(zv.HMC().sample(CentredSchools(), chains=32, rng=0), 8))
    assert runs[0].records["diverging"].dtype == bool
    bare = [inspect_draws(zv.Draws(d.x, d.gradient, bounds=d.bounds, names=d.names)) for d in runs]
    necks = [found for found in bare if "neck of a funnel beyond log(tau)" in str(found.flags)]
    assert len(necks) >= stats.binom.ppf(1e-3, 8, 0.8)
    assert not any(found.draws.has_gradient for found in necks)


def funnel_draws(lowest):
    rng = np.random.default_rng(0)
    v = stats.truncnorm(lowest, np.inf).rvs((4, 1000, 1), random_state=rng)
    z = rng.standard_normal((4, 1000, 9))
    slope = -v + (z * z - 1).sum(axis=2, keepdims=True)
    return zv.Draws(np.dstack([v, z * np.exp(v)]), np.dstack([slope, -z * np.exp(-v)]))


def test_a_funnel_is_flagged_only_if_its_neck_is_missing():
    assert inspect_draws(funnel_draws(-np.inf)).flags == ()
    result = warned("neck", zv.estimate, funnel_draws(-1.6), lambda x: x[:, 0])
    assert result.choice == ("none",)
    assert_within_errors(result, stats.truncnorm(-1.6, np.inf).mean())


@pytest.mark.parametrize(("size", "dim", "turns"), [(50, 2, 12), (200, 40, 1), (2000, 3, 8)])
def test_valid_draws_are_not_refused_and_seldom_warned(size, dim, turns):
    rng, flagged = np.random.default_rng(0), []
    estimator = zv.Estimator(zv.Schrodinger("covariance"), zv.Polynomial(2), zv.Ridge())
    with warnings.catch_warnings(action="ignore", category=zv.ZVWarning):
        for turn in range(turns):
            for law in LAWS.values():
                draws = valid_draws(law, size, dim, bool(turn % 2), rng)
                flagged.append(zv.estimate(draws, lambda x: x[:, 0], candidates=estimator).flags)
    assert sum(map(bool, flagged)) <= stats.binom.isf(1e-3, len(flagged), 0.02)


@pytest.mark.parametrize("rho", [0.0, 0.8])
def test_intervals_of_rare_events_cover_within_the_unit_interval(rho):
    runs, chances = 100, np.array([0.01, 0.001, 0.999])
    pool = autoregression(rho, (4 * runs, 500, 1)).reshape(runs, 4, 500, 1)
    options = {"estimator": polynomial(1), "check": False}
    results = [zv.probability(zv.Draws(x, -x), x < special.ndtri(chances), **options) for x in pool]
    lower, upper = np.array([result.interval() for result in results]).swapaxes(0, 1)
    assert np.all((lower >= 0) & (upper <= 1))
    for covered in ((lower <= chances) & (chances <= upper)).T:
        assert_covers(covered, runs, 0.95)
    assert np.median(upper[:, 0] - lower[:, 0]) < 0.03


def test_an_indicator_gets_the_same_interval_from_estimate():
    x, s = normal_draws((4, 500, 1))
    rare = x[..., 0] > np.sort(x, axis=None)[-5]
    draws, f = zv.Draws(x, s), {"rare": rare, "mean": x[..., 0] - 3}
    result = zv.estimate(draws, f, candidates=[polynomial(1)])  # richer ones could be exact
    assert result["rare"].interval()[0] > 0
    assert result["mean"].interval()[1] == pytest.approx(-3)
    count = f["rare"].sum()
    exact = stats.binomtest(count, draws.size).proportion_ci()
    assert result["rare"].interval()[1] == pytest.approx(exact.high, rel=0.6)
