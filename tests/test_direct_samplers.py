"""What the samplers without a Markov chain share, antithetic pairs, and simulations as targets."""

import numpy as np
import pytest
from scipy import stats

import zvframework as zv
from tests.helpers import assert_covers, assert_within_errors, polynomial

EXP_U = zv.models.Simulation(np.exp)
NORMAL = zv.models.Gaussian()
GAUSSIAN = zv.models.Gaussian([0.5, -1.0], [[1.0, 0.3], [0.3, 0.5]])

each_sampler = pytest.mark.parametrize(
    "sampler",
    [
        zv.Independent(),
        zv.Antithetic(),
        zv.Stratified(),
        zv.Stratified("sobol"),
        zv.Stratified(4, allocation=[1, 1, 2, 4]),
        zv.Importance(),
    ],
    ids=["independent", "antithetic", "latin", "sobol", "allocated", "importance"],
)


@each_sampler
@pytest.mark.parametrize(
    ("target", "f", "truth"),
    [
        (EXP_U, None, np.e - 1),
        (
            zv.models.Simulation(lambda z: np.exp(z.sum(axis=1) / 4), 2, "normal"),
            None,
            np.e**0.0625,
        ),
        (zv.models.Distribution(stats.gamma([3, 5])), None, [3, 5]),
        (zv.models.Distribution(stats.multivariate_normal([1, 0], [[1, 1], [1, 3]])), None, [1, 0]),
        (zv.models.StudentT(9, [1, 2], [[2, 1], [1, 1]]), lambda x: x[:, 0], 1),
    ],
    ids=["uniform", "normal", "gamma", "multivariate", "student"],
)
@pytest.mark.filterwarnings("ignore:Coupling the draws")
def test_each_sampler_serves_each_kind_of_target(sampler, target, f, truth):
    draws = sampler.sample(target, 1000, chains=3, rng=0)
    assert draws.x.shape == (3, 1000, target.dim)
    assert_within_errors(zv.average(draws, f), truth)
    assert_within_errors(polynomial(1).estimate(draws, f), truth)


@each_sampler
def test_second_moments_are_right(sampler):
    cov = np.array([[2.0, 1.0], [1.0, 1.0]])
    for target, scale in [
        (zv.models.Distribution(stats.multivariate_normal([0, 0], cov)), 1),
        (zv.models.StudentT(12, [0, 0], cov), 1.2),
    ]:
        draws = sampler.sample(target, 4000, rng=0)
        result = zv.average(draws, lambda x: x[:, :, None] * x[:, None], check=False)
        assert_within_errors(result, scale * cov.ravel())


@each_sampler
def test_intervals_cover_alone_and_with_controls(sampler):
    runs, truth = 150, np.cos(-0.5) * np.exp(-GAUSSIAN.cov.sum() / 2)
    pool = [sampler.sample(GAUSSIAN, 1024, chains=1, rng=seed) for seed in range(runs)]
    for estimate in (zv.average, polynomial(2).estimate):
        results = [estimate(draws, lambda x: np.cos(x.sum(axis=1)), check=False) for draws in pool]
        errors, se = np.array([(r.mean[0] - truth, r.se[0]) for r in results]).T
        assert_covers(np.abs(errors) < stats.t.ppf(0.975, 15) * se, runs, 0.93)
        # Nor are they too wide. The log of this ratio has a standard error of about 0.08.
        assert 0.72 < np.sqrt(np.mean(se**2) / np.mean(errors**2)) < 1.38


@each_sampler
def test_checks_pass_valid_controls_and_catch_invalid_ones(sampler):
    draws = sampler.sample(GAUSSIAN, rng=0)
    result = polynomial(2).estimate(draws)
    assert result.mean == pytest.approx(GAUSSIAN.mean, abs=1e-12)
    assert not result.flags
    flipped = zv.Draws(draws.x, -draws.gradient, log_weights=draws.log_weights, design=draws.design)
    with pytest.raises(zv.InvalidControlsError, match="wrong sign"):
        polynomial(2).estimate(flipped)
    with pytest.raises(zv.InvalidControlsError, match="known mean is wrong"):
        zv.Estimator(zv.KnownMean([0.5, -0.8]), zv.Polynomial(1)).estimate(draws)


@pytest.mark.parametrize("sampler", [zv.Antithetic(), zv.Stratified()], ids=["pairs", "strata"])
def test_checks_are_as_sharp_as_the_design(sampler):
    """Independent draws could not tell this mean from the true 0.5."""
    with pytest.raises(zv.InvalidControlsError):
        zv.Estimator(zv.KnownMean(0.51), zv.Polynomial(1)).estimate(sampler.sample(EXP_U, rng=0))


@each_sampler
def test_seeds_reproduce_and_a_generator_moves_on(sampler):
    rng = np.random.default_rng(0)
    first, again, second = (sampler.sample(GAUSSIAN, 64, 2, rng=r).x for r in (0, rng, rng))
    assert np.array_equal(first, again)
    assert not np.isin(first, second).any()
    assert not np.isin(first[0], first[1]).any()


@each_sampler
def test_more_draws_than_memory_are_refused(sampler):
    with pytest.raises(zv.InputError, match="memory"):
        sampler.sample(GAUSSIAN, 10**13)


@pytest.mark.parametrize(
    ("sampler", "target", "f"),
    [
        (zv.Antithetic(), EXP_U, None),
        (zv.Antithetic(), zv.models.Distribution(stats.uniform()), np.exp),
        (zv.Antithetic(lambda x, rng: 1 - x), EXP_U, None),
    ],
    ids=["reflection", "quantile", "coupling"],
)
def test_pairs_gain_the_classical_factor(sampler, target, f):
    result = zv.average(sampler.sample(target, 100_000, rng=0), f)
    assert_within_errors(result, np.e - 1)
    values = result.series.reshape(-1, 2)
    assert values.var() / (2 * values.mean(axis=1).var()) == pytest.approx(30.93, rel=0.012)
    assert result.plain_se == pytest.approx(values.std() / np.sqrt(values.size), rel=1e-4)
    lower, upper = stats.chi2.interval(1 - 1e-4, result.degrees_of_freedom)
    assert lower < 30.93 / result.variance_ratio * result.degrees_of_freedom < upper


def test_pairs_report_that_they_harm_a_symmetric_function():
    draws = zv.Antithetic().sample(NORMAL, 50_000, rng=0)
    with pytest.warns(zv.ZVWarning, match="made even worse than independent draws"):
        result = zv.average(draws, {"even": lambda x: np.cos(x[:, 0]), "rising": np.exp})
    assert 0.25 < result.variance_ratio[0] < 1  # it is 0.5, with an error of 18%


def test_pairs_cancel_a_linear_function_down_to_rounding():
    for seed in range(10):
        result = zv.average(zv.Antithetic().sample(NORMAL, rng=seed))
        assert abs(result.mean) < 2 * result.se < 1e-14


def test_resuming_keeps_the_pairs():
    sampler = zv.Antithetic()
    draws = sampler.resume(sampler.sample(NORMAL, 10, rng=0), 6)
    assert draws.length == 16
    assert np.array_equal(draws.x[:, ::2], -draws.x[:, 1::2])


def test_a_coupling_may_be_random_or_discrete():
    noisy = zv.Antithetic(lambda x, rng: -0.8 * x + 0.6 * rng.standard_normal(x.shape))
    assert_within_errors(zv.average(noisy.sample(NORMAL, rng=0)), 0)
    binomial = zv.models.Distribution(stats.binom(9, 0.5))
    draws = zv.Antithetic(lambda x, rng: 9 - x).sample(binomial, rng=0)
    assert zv.average(draws).mean == pytest.approx(4.5)


@pytest.mark.parametrize(
    ("coupling", "message"),
    [
        (lambda x, rng: 0.6 - x, "changes the distribution: coordinate"),
        (lambda x, rng: x * [1, -1], "changes the distribution: the log density"),
        (lambda x: -x, r"coupling\(x, rng\)"),
        (lambda x, rng: -x[0], r"returned shape \(2,\)"),
    ],
)
def test_bad_couplings_are_refused(coupling, message):
    with pytest.raises(zv.InputError, match=message):
        zv.Antithetic(coupling).sample(zv.models.Gaussian(0, [[1, 0.5], [0.5, 1]]), rng=0)


def test_pairs_need_an_even_number_and_a_way_to_pair():
    with pytest.raises(zv.InputError, match="must be even, but is 999"):
        zv.Antithetic().sample(NORMAL, 999)
    with pytest.raises(zv.InputError, match=r"quantile\(u\)"):
        zv.Antithetic().sample(zv.FunctionTarget(lambda x: -x @ x, 1))
    with pytest.raises(zv.InputError, match="must be a function"):
        zv.Antithetic("reflect")


def test_a_simulation_names_its_outputs_and_may_work_in_place():
    def walk(z):
        np.cumsum(z, axis=1, out=z)
        return {"path": z, "end squared": z[:, -1] ** 2}

    draws = zv.Independent().sample(zv.models.Simulation(walk, 3, "normal"), rng=0)
    result = polynomial(2).estimate(draws)
    assert result.names == ("path[0]", "path[1]", "path[2]", "end squared")
    assert result.mean == pytest.approx([0, 0, 0, 3], abs=1e-10)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda u: u[0] + u[1], 2), r"x\[:, 0\] in place of x\[0\]"),
        ((lambda u: u[:, 2], 2), "IndexError"),
        ((np.sum, 3), "axis=1"),
        ((np.exp, 1, "gamma"), '"uniform" or "normal"'),
        ((3,), "needs a function"),
    ],
)
def test_bad_simulations_are_refused(arguments, message):
    with pytest.raises(zv.InputError, match=message):
        zv.models.Simulation(*arguments)
