"""Quantiles, distribution functions and densities against exact marginals."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import special, stats

import zvframework as zv
from benchmarks import marginals as known
from benchmarks.common import split_runs
from tests.helpers import assert_covers, assert_within_errors, autoregression, normal_draws
from zvframework.laws import standard
from zvframework.marginals import passes

LEVELS = np.array([0.01, 0.05, 0.5, 0.95, 0.99])


def log_gamma(shape=(4, 1000, 3), seed=0, rho=0.0):
    """Return Markov chains whose coordinates are independent logs of Gamma(4)."""
    grid = np.linspace(-7, 7, 20_001)
    table = stats.loggamma(4).ppf(special.ndtr(grid))
    x = np.interp(autoregression(rho, shape, seed), grid, table)
    return zv.Draws(x, gradient=4 - np.exp(x))


def student(seed, length=500, rho=0.5):
    """Return Markov chains on a bivariate Student-t(6), whose marginal score is noisy."""
    z = autoregression(rho, (4, length, 8), seed)
    x = z[..., :2] / np.sqrt((z[..., 2:] ** 2).mean(axis=-1, keepdims=True))
    return zv.Draws(x, gradient=-8 * x / (6 + (x**2).sum(axis=-1, keepdims=True)))


def funnel(locals_, seed=0, size=4000):
    """Return draws of v ~ N(0, 0.3²) and of locals N(1, exp 2v)."""
    z = np.random.default_rng(seed).standard_normal((size, 1 + locals_))
    v, u = 0.3 * z[:, :1], z[:, 1:]
    score = np.hstack([(u**2 - 1).sum(axis=1, keepdims=True) - v / 0.09, -u * np.exp(-v)])
    return zv.Draws(np.hstack([v, 1 + u * np.exp(v)]), gradient=score)


def gain(result, truth):
    return ((result.plain_mean - truth) ** 2).sum() / ((result.mean - truth) ** 2).sum()


def test_the_result_is_laid_out_by_quantity_and_level():
    draws = log_gamma()
    result = zv.quantile(draws, LEVELS)
    assert result.shapes == {"x": (3, 5)}
    assert (result.names[6], result.labels[6]) == ("x[1,1]", "x[1, 0.05]")
    sample = np.quantile(draws.x, LEVELS, axis=(0, 1)).T
    np.testing.assert_allclose(result.plain_mean.reshape(3, 5), sample)
    truth = np.tile(stats.loggamma(4).ppf(LEVELS), 3)
    assert_within_errors(result, truth)
    assert gain(result, truth) > 5000


@pytest.mark.parametrize("precision", [np.float64, np.float32])
@pytest.mark.parametrize(
    ("function", "law", "least"),
    [
        (np.exp, stats.gamma(4), 3000),
        (lambda x: np.exp(-x), stats.invgamma(4), 3000),
        (lambda x: 3 - 2 * np.exp(x), None, 3000),
    ],
)
def test_monotone_functions_are_recognised_from_their_values(function, law, least, precision):
    draws = log_gamma()
    stored = zv.Draws(draws.x.astype(precision), draws.gradient.astype(precision))
    result = zv.quantile(stored, LEVELS, function(draws.x[..., 1]).astype(precision))
    truth = 3 - 2 * stats.gamma(4).isf(LEVELS) if law is None else law.ppf(LEVELS)
    assert "none" not in result.choice
    assert_within_errors(result, truth)
    assert gain(result, truth) > least


def test_a_monotone_function_with_a_jump_keeps_honest_errors():
    x, gradient = normal_draws((4, 1000, 1))
    levels = np.array([0.3, 0.499, 0.502, 0.8])
    result = zv.quantile(zv.Draws(x, gradient), levels, x + (x > 0))
    assert_within_errors(result, special.ndtri(levels) + (levels > 0.5))


@pytest.mark.parametrize("dim", [4, 12, 40])
def test_links_of_linear_combinations_gain_in_any_dimension(dim):
    rng = np.random.default_rng(dim)
    root, c = np.eye(dim) + rng.normal(size=(dim, dim)) / dim, rng.normal(size=dim) / dim**0.5
    z = rng.standard_normal((4, 1000, dim))
    draws, sd = zv.Draws(z @ root.T, -z @ np.linalg.inv(root)), np.linalg.norm(c @ root)
    for link in (np.asarray, np.exp, special.expit, special.ndtr):
        result = zv.quantile(draws, LEVELS, link(draws.x @ c))
        truth = link(sd * special.ndtri(LEVELS))
        assert_within_errors(result, truth)
        assert gain(result, truth) > 1000


@pytest.mark.parametrize("link", [np.sinh, np.tanh])
def test_a_median_at_a_centre_of_symmetry_allows_for_the_cubic_term(link):
    for seed in range(4):
        x = autoregression(0.5, (4, 500, 2), seed)
        assert_within_errors(zv.quantile(zv.Draws(x, -x), 0.5, link(2 * x[..., 0])), 0.0)


@pytest.mark.parametrize("dim", [3, 30])
def test_a_nonlinear_quantity_of_several_coordinates_gains(dim):
    draws = log_gamma((4, 1000, dim))
    result = zv.quantile(draws, LEVELS, lambda x: np.exp(x[:, 1]) + np.exp(x[:, -1]))
    assert_within_errors(result, stats.gamma(8).ppf(LEVELS))
    assert np.median(result.variance_ratio) > 30


@pytest.mark.parametrize(
    ("function", "law"),
    [
        (lambda x: x[:, 0] ** 2, stats.chi2(1)),
        (lambda x: np.abs(x[:, 0]), stats.halfnorm()),
        (lambda x: np.hypot(x[:, 0], x[:, 1]), stats.rayleigh()),
        (lambda x: x[:, 0] / x[:, 1], stats.cauchy()),
        (lambda x: np.arctan2(x[:, 0], x[:, 1]), stats.uniform(-np.pi, 2 * np.pi)),
    ],
)
def test_quantities_with_edges_spikes_and_jumps_stay_right(function, law):
    draws = zv.Draws(*normal_draws((4, 1000, 2)))
    assert_within_errors(zv.quantile(draws, LEVELS, function), law.ppf(LEVELS))
    assert_within_errors(zv.cdf(draws, law.ppf(LEVELS), function), LEVELS)


def test_a_hub_and_its_locals_gain_in_a_wide_funnel():
    result = zv.quantile(funnel(100), LEVELS, ["x[0]", "x[1]"])
    nodes, weights = special.roots_hermitenorm(60)
    local = known.NormalMixture(weights / weights.sum(), np.ones(60), np.exp(0.3 * nodes))
    assert_within_errors(result, np.append(0.3 * special.ndtri(LEVELS), local.ppf(LEVELS)))
    assert np.median(result["x[0]"].variance_ratio) > 100
    assert np.median(result["x[1]"].variance_ratio) > 5


def test_more_coordinates_than_a_covariance_allows():
    draws = log_gamma((4, 100, 300))
    result = zv.quantile(draws, [0.25, 0.75], "x[7]")
    assert_within_errors(result, stats.loggamma(4).ppf([0.25, 0.75]))
    assert result.variance_ratio.min() > 10


def test_errors_cover_and_beat_the_sample_quantile_on_markov_chains():
    levels, runs = np.array([0.02, 0.5, 0.95]), 200
    truth = stats.t(6).ppf(levels)
    results = [zv.quantile(student(seed), levels, "x[0]", check=False) for seed in range(runs)]
    found, se, plain, plain_se = (
        np.array([getattr(r, name) for r in results])
        for name in ("mean", "se", "plain_mean", "plain_se")
    )
    for k in range(len(levels)):
        assert_covers(np.abs(found - truth)[:, k] <= 2.13 * se[:, k], runs, 0.9)
        assert_covers(np.abs(plain - truth)[:, k] <= 2.13 * plain_se[:, k], runs, 0.9)
    errors = np.sqrt(((found - truth) ** 2).mean(axis=0))
    assert (np.median(se, axis=0) < 1.6 * errors).all()
    assert (errors < 0.5 * np.sqrt(((plain - truth) ** 2).mean(axis=0))).all()


def test_high_degrees_do_not_mimic_light_tails():
    target, runs = zv.models.StudentT(5, np.zeros(3)), 70
    pool = zv.HMC().sample(target, 1000, chains=4 * runs, rng=0)
    hits = []
    for draws in split_runs(pool, runs):
        lower, upper = zv.quantile(draws, 0.99, check=False).interval()
        hits += list((lower <= stats.t(5).ppf(0.99)) & (stats.t(5).ppf(0.99) <= upper))
    assert_covers(hits, len(hits), 0.92)


def test_scores_do_not_settle_the_weights_of_modes_that_no_draw_connects():
    rng = np.random.default_rng(0)
    side = np.where(rng.random(4000) < 0.3, -6.0, 6.0)
    z = rng.standard_normal(4000)
    result = zv.cdf(zv.Draws(side + z, gradient=-z), [-6, 0, 6])
    assert_within_errors(result, [0.15, 0.3, 0.65])
    assert result.variance_ratio[1] < 2


def test_declared_bounds_hold_the_quantiles_and_the_density():
    x = np.random.default_rng(0).beta(1, 3, size=(4, 1000, 1))
    draws, law = zv.Draws(x, gradient=-2 / (1 - x), bounds=(0, 1)), stats.beta(1, 3)
    result = zv.quantile(draws, LEVELS)
    assert_within_errors(result, law.ppf(LEVELS))
    assert gain(result, law.ppf(LEVELS)) > 1000
    points = np.array([-0.1, 0.01, 0.5, 1.1])
    found = zv.density(draws, points)
    assert_within_errors(found, law.pdf(points))
    assert found.mean[[0, -1]].tolist() == [0, 0]


@pytest.mark.parametrize("seed", range(3))
def test_quantiles_and_probabilities_never_cross(seed):
    draws = student(seed, length=150, rho=0.8)
    levels = np.random.default_rng(seed).permutation(np.linspace(0.001, 0.999, 400))
    found = zv.quantile(draws, levels, check=False).mean.reshape(2, -1)[:, np.argsort(levels)]
    assert (np.diff(found) >= 0).all()
    assert (draws.x.min(axis=(0, 1)) <= found.T).all()
    assert (draws.x.max(axis=(0, 1)) >= found.T).all()
    shares = zv.cdf(draws, np.linspace(-15, 15, 400), check=False).mean.reshape(2, -1)
    assert (np.diff(shares, prepend=0, append=1) >= 0).all()


def test_the_distribution_function_inverts_the_quantiles():
    draws = student(0)
    points = zv.quantile(draws, LEVELS[1:-1]).mean.reshape(2, -1)
    shares = zv.cdf(draws, points)
    assert (np.abs(shares.mean - np.tile(LEVELS[1:-1], 2)) < shares.se / 2).all()


def test_infinite_thresholds_are_certain():
    result = zv.cdf(log_gamma(), [-np.inf, np.inf], "x[0]")
    assert (result.mean.tolist(), result.flags) == ([0, 1], ())


def test_the_density_beats_the_kernel_estimate():
    draws, points = student(0, length=1000), np.linspace(-4, 4, 41)
    result, truth = zv.density(draws, points, "x[0]"), stats.t(6).pdf(points)
    rival = stats.gaussian_kde(draws.x[..., 0].ravel())(points)
    assert ((result.mean - truth) ** 2).sum() < ((rival - truth) ** 2).sum() / 20
    assert_within_errors(result, truth)


def test_without_a_gradient_the_answers_are_plain():
    x = np.random.default_rng(0).uniform(size=(4, 1000, 1))
    draws = zv.Draws(x)
    result = zv.quantile(draws, LEVELS)
    np.testing.assert_allclose(result.mean, np.quantile(x, LEVELS))
    assert set(result.choice) == {"none"}
    assert_within_errors(result, LEVELS)
    assert zv.cdf(draws, 0.3).mean[0] == (x <= 0.3).mean()
    assert_within_errors(zv.density(draws, [-0.05, 0.01, 0.5, 0.99]), [0, 1, 1, 1])


def test_weighted_draws_get_the_weighted_answer():
    x = np.random.default_rng(0).normal(1, 1.5, size=(4, 2000, 1))
    logs = (stats.norm.logpdf(x) - stats.norm.logpdf(x, 1, 1.5))[..., 0]
    draws = zv.Draws(x, gradient=-x, log_weights=logs)
    result = zv.quantile(draws, LEVELS)
    expected = np.quantile(x.ravel(), LEVELS, weights=np.exp(logs).ravel(), method="inverted_cdf")
    np.testing.assert_allclose(result.mean, expected)
    assert_within_errors(result, special.ndtri(LEVELS))
    assert_within_errors(zv.cdf(draws, [-1, 3]), special.ndtr([-1, 3]))
    assert_within_errors(zv.density(draws, [-1, 0]), stats.norm.pdf([-1, 0]))


def test_discrete_and_tied_quantities_get_values_that_occur():
    x, gradient = normal_draws((4, 1000, 1))
    draws = zv.Draws(x, gradient)
    f = {"count": np.round(2 * x), "floor": np.maximum(x, 0), "event": x > 1, "same": 0 * x + 7}
    f |= {"large count": np.round(1000 * x), "rounded": np.round(x, 2)}
    result = zv.quantile(draws, [0.2, 0.7], f)
    expected = [np.quantile(1.0 * v, [0.2, 0.7], method="inverted_cdf") for v in f.values()]
    np.testing.assert_array_equal(result.mean, np.ravel(expected))
    assert_within_errors(zv.cdf(draws, 0, {"floor": f["floor"]}), 0.5)
    with pytest.warns(zv.ZVWarning, match="no density for count"):
        zv.density(draws, 0.0, {"count": f["count"]})


def test_the_interval_of_a_quantile_at_a_jump_holds_both_atoms():
    coin = np.random.default_rng(0).permutation(np.arange(4000) % 2).reshape(4, 1000, 1)
    lower, upper = zv.quantile(zv.Draws(coin), 0.5).interval()
    assert lower[0] <= 0
    assert upper[0] >= 1


def test_six_stored_digits_are_not_taken_for_atoms():
    x, gradient = normal_draws((4, 1000, 1))
    result = zv.quantile(zv.Draws(np.round(243 + 2.7 * x, 3), gradient / 2.7), LEVELS)
    assert_within_errors(result, 243 + 2.7 * special.ndtri(LEVELS))
    assert result.variance_ratio.min() > 1000


def test_one_weight_that_dwarfs_the_rest_is_flagged():
    x, _ = normal_draws()
    with pytest.warns(zv.ZVWarning):
        result = zv.quantile(zv.Draws(x, log_weights=300 * x[..., 0]), 0.5)
    assert np.isfinite(result.se).all()
    assert "few weights" in " ".join(result.flags)


def test_repeats_of_a_metropolis_chain_are_not_taken_for_atoms():
    draws = zv.RandomWalk().sample(zv.models.Gaussian([0, 0], np.eye(2)), 2000, rng=0)
    result = zv.quantile(draws, LEVELS, "x[0]")
    assert_within_errors(result, special.ndtri(LEVELS))
    assert result.variance_ratio.min() > 1000


def test_levels_and_thresholds_beyond_the_draws_are_flagged():
    draws = log_gamma((4, 100, 1))
    with pytest.warns(zv.ZVWarning, match=r"beyond the level of x\[0, 0.999\]"):
        assert len(zv.quantile(draws, [0.5, 0.999]).flags) == 1
    with pytest.warns(zv.ZVWarning, match="No draw lies beyond"):
        result = zv.cdf(draws, 10.0)
    assert result.mean[0] == 1
    assert result.interval()[0][0] < 1 - 2 / 400


@pytest.mark.parametrize("length", [1, 2, 5, 30])
def test_very_short_runs_get_the_plain_answer(length):
    x, gradient = normal_draws((2, length, 1))
    result = zv.quantile(zv.Draws(x, gradient), 0.5, check=False)
    assert result.mean[0] == pytest.approx(np.median(x))
    assert 0 < result.se[0] < np.inf


@pytest.mark.parametrize("call", [zv.quantile, zv.cdf, zv.density])
def test_a_wrong_gradient_is_refused(call):
    x, gradient = normal_draws()
    with pytest.raises(zv.InvalidControlsError):
        call(zv.Draws(x, -gradient), 0.5)


def test_a_wall_gives_a_warning_and_the_right_answer():
    x = np.random.default_rng(0).standard_normal(5000)
    x = x[x > -1.2][:4000]
    with pytest.warns(zv.ZVWarning, match="wall"):
        result = zv.quantile(zv.Draws(x, gradient=-x), LEVELS)
    assert_within_errors(result, stats.truncnorm(-1.2, np.inf).ppf(LEVELS))


def test_controls_that_contradict_the_draws_are_discarded_even_without_checks():
    x, gradient = normal_draws((4, 1000, 1))
    result = zv.quantile(zv.Draws(x, gradient + 0.5), 0.5, check=False)
    assert result.mean[0] == pytest.approx(np.median(x))
    assert "further than chance explains" in result.flags[0]


def test_a_chain_that_never_moved_gets_no_controls():
    x, _ = normal_draws((4, 1000, 1))
    x[0] = -3.0
    with pytest.warns(zv.ZVWarning):
        assert set(zv.quantile(zv.Draws(x, -x), [0.5, 0.9]).choice) == {"none"}


@pytest.mark.parametrize(
    ("call", "argument", "message"),
    [
        (zv.quantile, 95, "write 0.95"),
        (zv.quantile, [0, 0.5], "strictly between"),
        (zv.quantile, [], "one or more levels"),
        (zv.quantile, np.nan, "strictly between"),
        (zv.quantile, np.exp, "one or more levels"),
        (zv.cdf, np.nan, "no NaN"),
        (zv.density, np.zeros((3, 4)), r"shape \(2, k\)"),
    ],
)
def test_bad_levels_and_points_are_refused(call, argument, message):
    with pytest.raises(zv.InputError, match=message):
        call(zv.Draws(*normal_draws()), argument)


def test_a_nan_in_f_is_located():
    x, gradient = normal_draws((4, 1000, 1))
    f = x.copy()
    f[2, 501] = np.nan
    with pytest.raises(zv.InputError, match="chain 2, draw 501"):
        zv.quantile(zv.Draws(x, gradient), 0.5, f, check=False)


def test_units_and_redundant_coordinates_do_not_matter():
    draws = student(1)
    expected = zv.quantile(draws, LEVELS, "x[0]").mean
    x = np.dstack([1e6 + 1e3 * draws.x[..., 0], 1e-9 * draws.x[..., 1], np.ones((4, 500))])
    gradient = np.dstack([draws.gradient / [1e3, 1e-9], np.zeros((4, 500))])
    found = zv.quantile(zv.Draws(x, gradient), LEVELS, "x[0]").mean
    np.testing.assert_allclose((found - 1e6) / 1e3, expected, atol=1e-5)


def test_blocks_batches_and_executors_do_not_change_the_answer(monkeypatch, tmp_path):
    draws = log_gamma((2, 5000, 9))
    expected = zv.quantile(draws, LEVELS)
    assert_within_errors(expected, np.tile(stats.loggamma(4).ppf(LEVELS), 9))
    monkeypatch.setattr(passes, "HELD_VALUES", 1)
    monkeypatch.setattr(standard, "HELD_VALUES", 1)
    np.save(tmp_path / "x.npy", draws.x)
    stored = zv.Draws(np.load(tmp_path / "x.npy", mmap_mode="r"), draws.gradient)
    with ThreadPoolExecutor(2) as pool, zv.parallel(pool):
        found = zv.quantile(stored, LEVELS)
    np.testing.assert_allclose(found.mean, expected.mean, atol=1e-8)


def test_the_parts_compose_with_any_rule():
    draws, thresholds = student(0, length=1000), np.array([-1.5, 0.5])
    for rule in (None, zv.Ridge()):
        operator = zv.SteinField(maps=zv.MarginalScore(1))
        estimator = zv.Estimator(operator, zv.KinkedField(thresholds), rule)
        result = estimator.estimate(draws, lambda x: x[:, 1:] <= thresholds)
        assert_within_errors(result, stats.t(6).cdf(thresholds))
        assert result.variance_ratio.min() > 10


def test_the_marginal_score_serves_polynomials_too():
    estimator = zv.Estimator(zv.Schrodinger(maps=zv.MarginalScore(0)), zv.Polynomial(2))
    result = estimator.estimate(funnel(30), lambda x: x[:, 0] ** 2)
    assert_within_errors(result, 0.09)
    assert result.variance_ratio[0] > 10


def test_the_kinked_fields_have_the_right_slopes_and_refuse_second_derivatives():
    draws = log_gamma()
    family = zv.KinkedField([1.0, 1.5], coordinate=2).adapt(zv.Block(draws))
    x, step = draws.x[0, :50], np.array([0, 0, 1e-7])
    slopes = (family.value(x + step) - family.value(x - step)) / 2e-7
    np.testing.assert_allclose(family.gradient(x)[..., 2], slopes, atol=1e-5)
    with pytest.raises(zv.InvalidControlsError, match="kink"):
        zv.Estimator(zv.Schrodinger(), zv.KinkedField(1.0)).estimate(draws)
    with pytest.raises(zv.InputError, match="only coordinate 0"):
        zv.Estimator(zv.SteinField(maps=zv.MarginalScore(2)), family).estimate(draws)
