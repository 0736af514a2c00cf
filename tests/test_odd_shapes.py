"""Errors cover, or a warning says why not, where a quantity has no smooth and simple law."""

import numpy as np
import pytest
from scipy import special, stats

import zvframework as zv
from benchmarks import menagerie
from benchmarks.common import independent_runs
from benchmarks.exact_answers import Exact
from tests.helpers import assert_covers, assert_within_errors, autoregression, normal_draws

LONG = (4, 1000, 2)


def errors_off(result, truth):
    return np.abs(result.mean - truth) / result.se


@pytest.mark.parametrize("side", [1, -1])
def test_the_density_at_a_bound_is_its_limit(side):
    scale = np.abs(normal_draws((4, 1000, 1))[0])
    draws = zv.Draws(np.log(scale), 1 - scale**2, quantities={"scale": 3 + side * scale[..., 0]})
    found = zv.density(draws, [3, 3 - side * 0.05])
    assert_within_errors(found, [np.sqrt(2 / np.pi), 0])
    assert found.se[0] < 0.1
    assert found.mean[1] == 0


def test_a_density_without_a_limit_at_its_bound_is_flagged():
    x, gradient = normal_draws(LONG)
    with pytest.warns(zv.ZVWarning, match="zero or infinite"):
        zv.density(zv.Draws(x, gradient), 0.0, x[..., 0] ** 2)


@pytest.mark.parametrize("sigma", [1, 2])
def test_the_density_of_a_noisy_skewed_prediction(sigma):
    law, hits = stats.lognorm(sigma), []
    points = law.ppf([0.005, 0.05, 0.5, 0.95])
    for seed in range(30):
        y = np.exp(sigma * normal_draws(LONG, seed)[0][..., 0])
        off = errors_off(zv.density(zv.Draws(y[..., None]), points), law.pdf(points))
        hits += list(off < 2.13)
        assert off.max() < 5
    assert_covers(hits, len(hits), 0.93)


@pytest.mark.parametrize(("weight", "centre", "width"), [(0.3, 2.0, 0.02), (0.5, 30.0, 1.0)])
def test_the_density_at_and_between_modes(weight, centre, width):
    case = menagerie.mixture([1 - weight, weight], [0, centre], [1, width])
    points = np.array([0, centre / 2, centre - 2 * width, centre])
    found = zv.density(next(independent_runs(case, 1)), points, case.variable)
    assert_within_errors(found, case.law.pdf(points))
    assert found.se[-1] < 0.2 * found.mean[-1]


def test_the_density_on_the_steep_side_of_a_skewed_law():
    z = 1.2 * stats.norm.ppf(0.05)
    point = np.exp(np.arcsinh(z))
    truth = stats.norm(0, 1.2).pdf(z) * np.sqrt(1 + z * z) / point
    hits = []
    for seed in range(80):
        y = np.exp(np.arcsinh(1.2 * autoregression(0.6, (4, 1000, 1), seed)))
        hits.append(errors_off(zv.density(zv.Draws(y), point, check=False), truth)[0] < 2.13)
    assert_covers(hits, len(hits), 0.95)


def test_a_rounded_lattice_is_not_taken_for_narrow_modes():
    y = np.random.default_rng(0).standard_normal(200_000).round(3)
    assert_within_errors(zv.density(zv.Draws(y), [0, 1]), stats.norm.pdf([0, 1]))


def test_the_density_of_a_quantity_that_its_index_only_resembles():
    case = menagerie.DEVELOPMENT["logistic, 3"]()
    z = np.array([-0.5, 0.0])
    truth = stats.logistic.pdf(z) * np.sqrt(1 + z * z) / np.exp(np.arcsinh(z))

    def f(x):
        return np.exp(np.arcsinh(case.variable(x)))

    for draws in independent_runs(case, 3):
        assert_within_errors(zv.density(draws, np.exp(np.arcsinh(z)), f), truth)


@pytest.mark.parametrize("share", [0.49, 0.51, 0.47])
def test_a_quantile_beside_an_atom_never_claims_to_be_exact(share):
    rng = np.random.default_rng(0)
    for _ in range(60):
        found = zv.quantile(zv.Draws(1.0 * (rng.random((4, 250, 1)) < share)), 0.5, check=False)
        assert abs(found.mean[0] - (share > 0.5)) <= 4 * found.se[0]


def test_a_quantile_in_the_gap_between_modes_reaches_the_other_side():
    rng, truth = np.random.default_rng(0), stats.norm.ppf(0.5 / 0.515)
    for _ in range(60):
        y = rng.normal(40 * (rng.random((4, 250, 1)) > 0.515))
        assert errors_off(zv.quantile(zv.Draws(y), 0.5, check=False), truth) < 6


@pytest.mark.parametrize("mean", [3.6, 4.0])
def test_a_pole_that_no_draw_crosses_is_allowed_for(mean):
    levels = np.array([0.25, 0.5, 0.75])
    truth = 1 / (mean + special.ndtri(1 + special.ndtr(-mean) - levels))
    for seed in range(4):
        x, gradient = normal_draws(LONG, seed)
        assert_within_errors(
            zv.quantile(zv.Draws(x, gradient), levels, 1 / (mean + x[..., 0])), truth
        )


def test_a_harmless_link_keeps_its_gain():
    x, gradient = normal_draws(LONG)
    found = zv.quantile(zv.Draws(x, gradient), [0.1, 0.5], np.tanh(0.3 * x[..., 0]))
    assert found.variance_ratio.min() > 3e4


def test_the_deviation_under_an_exponential_tail_allows_for_the_draws_to_come():
    law = zv.Estimator(zv.Schrodinger(), zv.Polynomial(1), law=zv.TabulatedMarginal())
    hits = []
    for seed in range(80):
        x = np.random.default_rng(seed).logistic(size=(4, 250, 1))
        found = zv.std(zv.Draws(x, -np.tanh(x / 2)), candidates=[law], check=False)
        hits.append(errors_off(found, np.pi / np.sqrt(3))[0] < 2.13)
    assert_covers(hits, len(hits), 0.95)


def test_the_deviation_of_a_quantity_with_a_turning_point():
    x = autoregression(0.3, LONG)
    columns = zv.summary(zv.Draws(x, -x), -0.5 * (1 - x[..., 0]) ** 2).columns
    assert abs(columns["sd"] - np.sqrt(1.5)) < 4 * columns["mcse_sd"]


def test_a_mildly_log_normal_deviation_gets_no_warning():
    x, gradient = normal_draws(LONG)
    found = zv.std(zv.Draws(x, gradient), np.exp(0.6 * x[..., 0]))
    assert_within_errors(found, stats.lognorm(0.6).std())


def test_an_exact_fit_is_checked_beyond_the_draws():
    x, gradient = normal_draws(LONG)
    edge = x[..., 0].max() + 0.1
    f = {
        "payoff": lambda x: np.maximum(x[:, 0] - edge, 0),
        "clipped": lambda x: np.minimum(x[:, 0], edge),
        "cubic": lambda x: x[:, 0] ** 2 * x[:, 1],
        "constant": lambda x: 0 * x[:, 0] + 3,
    }
    beyond = stats.norm.pdf(edge) - edge * stats.norm.sf(edge)
    found = zv.estimate(zv.Draws(x, gradient), f)
    assert_within_errors(found, [beyond, -beyond, 0, 3], slack=1e-12)
    assert found.se[2:].max() < 1e-12


def test_an_exact_fit_is_checked_against_the_density_beyond_the_draws():
    x, gradient = normal_draws((4, 1000, 1))
    edge = x.max() + 0.1
    target = zv.FunctionTarget(lambda x: (np.maximum(x[0] - edge, 0) ** 2 - x[0] ** 2) / 2, 1)
    grid = np.linspace(-10, 12, 20_001)
    weights = special.softmax(target.log_density(grid[:, None]))
    assert_within_errors(zv.estimate(zv.Draws(x, gradient, target=target)), weights @ grid)


def test_a_function_that_fails_beyond_the_draws_is_no_obstacle():
    x, gradient = normal_draws()

    def f(points):
        assert np.abs(points).max() <= np.abs(x).max()
        return points[:, 0]

    assert zv.estimate(zv.Draws(x, gradient), f).se < 1e-12


def truncated_funnel(seed, share):
    """Return draws of v ~ N(0, 2²) and three effects, without a `share` of the neck."""
    case = menagerie.funnel(3, 2.0, 0)
    x = case.sampler.draw(np.random.default_rng(seed), 4200)
    x = x[x[:, 0] > case.law.ppf(share)][:4000]
    return zv.Draws(x.reshape(4, -1, 4), case.target.gradient(x).reshape(4, -1, 4))


@pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")
def test_a_neck_that_is_barely_missed_limits_the_gain():
    levels, law = np.array([0.05, 0.5, 0.95]), menagerie.funnel(3, 2.0, 1).law
    for seed in range(4):
        found = zv.quantile(truncated_funnel(seed, 0.006), levels, "x[1]")
        assert_within_errors(found, law.ppf(levels))
        assert found.variance_ratio.max() < 1000


def test_a_quantile_that_lies_in_the_missing_neck_is_flagged():
    found = zv.quantile(truncated_funnel(0, 0.008), 0.004, "x[0]", check=False)
    assert "missed a tail" in " ".join(found.flags)
    assert_within_errors(found, stats.norm(0, 2).ppf(0.004))


def test_densities_and_quantiles_far_in_a_heavy_tail():
    law, levels = stats.t(2), np.array([0.002, 0.995])
    points = law.ppf([1e-5, 1e-3, 1e-2])
    for seed in range(12):
        x = law.ppf(special.ndtr(autoregression(0.4, LONG, seed)))
        draws = zv.Draws(x, -3 * x / (2 + x * x))
        assert errors_off(zv.density(draws, points, "x[0]"), law.pdf(points)).max() < 6
        assert errors_off(zv.quantile(draws, levels, "x[0]"), law.ppf(levels)).max() < 6


@pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")
def test_a_plain_deviation_allows_for_its_skewness_and_an_infinite_one_is_flagged():
    law, hits, warned = stats.lognorm(0.5), [], 0
    for seed in range(100):
        found = zv.std(zv.Draws(law.rvs((4, 250, 1), random_state=seed)), candidates=[])
        hits.append(errors_off(found, law.std())[0] < 2.13)
        warned += bool(found.flags)
        assert found.variance_ratio == 1
    assert warned < 30
    assert_covers(hits, len(hits), 0.94)
    with pytest.warns(zv.ZVWarning, match="square of x.* heavy tails"):
        zv.std(zv.Draws(stats.t(1.8).rvs((4, 1000, 1), random_state=0)), candidates=[])


def test_a_field_of_high_degree_allows_for_what_lies_outside_the_draws():
    case, hits = menagerie.DEVELOPMENT["logistic regression"](), []
    threshold = case.law.ppf([0.9])
    for draws in independent_runs(case, 90):
        found = zv.cdf(draws, threshold, case.variable, check=False)
        hits.append(errors_off(found, 0.9)[0] < 2.13)
    assert_covers(hits, len(hits), 0.95)


@pytest.mark.parametrize("name", ["eight schools, scale", "regression, noise scale", "spike"])
def test_the_exact_answers_of_the_calibration_match_exact_draws(name):
    exact, rng = (
        Exact((menagerie.DEVELOPMENT | menagerie.HELD_OUT)[name]().law),
        np.random.default_rng(0),
    )
    grid = np.linspace(*exact.law.ppf([1e-6, 1 - 1e-6]), 2001)
    u = np.interp(rng.random((1, 40_000)), exact.law.cdf(grid), grid)
    y = np.dstack(list(exact.values(u, rng).values()))
    draws = zv.Draws(y)
    assert_within_errors(zv.average(draws, check=False), exact.moments[0])
    assert_within_errors(zv.cdf(draws, exact.quantiles, check=False), exact.probabilities.ravel())
