"""Importance sampling, and weights on any draws."""

import numpy as np
import pytest
from scipy import special, stats

import zvframework as zv
from tests.helpers import BANKNOTE_MEANS, assert_within_errors, banknote, polynomial, zvcv_reference

NORMAL = zv.models.Gaussian()
GAMMA = zv.models.Distribution(stats.gamma(3))


def test_weighted_fit_agrees_with_zvcv_whatever_the_constant():
    x, gradient, log_weights, expected = zvcv_reference()
    results = [
        polynomial(2).estimate(zv.Draws(x, gradient, log_weights=log_weights + shift), check=False)
        for shift in (0, 1000, -1000)
    ]
    for result in results:
        assert result.mean == pytest.approx(expected["least_squares_degree_2_weighted"], abs=1e-9)
        assert result.se == pytest.approx(results[0].se)


def test_average_is_the_self_normalised_mean_with_its_delta_method_error():
    draws = zv.Importance(stats.norm(1, 2)).sample(NORMAL, 50_000, rng=0)
    x = draws.x.ravel()
    w = stats.norm.pdf(x) / stats.norm.pdf(x, 1, 2)
    mean = np.average(x**2, weights=w)
    result = zv.average(draws, np.square)
    assert result.mean == pytest.approx(mean)
    # An error from 64 groups has a relative error of 9%.
    assert result.se == pytest.approx(np.linalg.norm(w * (x**2 - mean)) / w.sum(), rel=0.35)


def test_default_proposal_suits_a_real_posterior():
    draws = zv.Importance().sample(banknote(), rng=0)
    assert draws.weights.sum() ** 2 / (draws.weights**2).sum() > 0.5 * draws.size
    assert draws.run.evaluations == draws.size
    result = polynomial(2).estimate(draws)
    assert_within_errors(result, BANKNOTE_MEANS["Logit"])
    assert np.all(result.variance_ratio > 100)


@pytest.mark.parametrize(
    "distribution",
    [stats.gamma(0.7), stats.beta(0.8, 3), stats.weibull_max(2), stats.norm(1e6, 1e-3)],
)
def test_default_proposal_respects_bounds_and_scale(distribution):
    draws = zv.Importance().sample(zv.models.Distribution(distribution), 5000, rng=0)
    assert_within_errors(zv.average(draws), distribution.mean())


def test_draws_outside_the_support_get_no_weight_and_break_nothing():
    draws = zv.Importance(stats.t(4, 2, 2)).sample(GAMMA, 500, rng=0)
    outside = np.isneginf(draws.log_weights).sum()
    assert stats.binomtest(outside, draws.size, stats.t.cdf(-1, 4)).pvalue > 1e-4
    assert_within_errors(polynomial(2).estimate(draws, np.log), special.digamma(3))


def test_a_defensive_mixture_reaches_a_rare_event():
    proposal = zv.models.Mixture([0.5, 0.5], [NORMAL, zv.models.Gaussian(6)])
    result = zv.average(zv.Importance(proposal).sample(NORMAL, rng=0), lambda x: x > 6)
    assert_within_errors(result, special.ndtr(-6))
    assert result.se < 0.15 * special.ndtr(-6)  # 0.06 in theory, and estimated to about a quarter


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="needs SciPy 1.16")
def test_discrete_targets_take_a_discrete_proposal():
    for counts in (stats.poisson(4), stats.Binomial(n=20, p=0.2)):
        draws = zv.Importance(stats.nbinom(4, 0.5)).sample(zv.models.Distribution(counts), rng=0)
        assert_within_errors(zv.average(draws), 4)


def test_resuming_keeps_the_proposal():
    sampler = zv.Importance()
    first = sampler.sample(GAMMA, 100, rng=0)
    draws = sampler.resume(first, 100)
    x = draws.x.reshape(-1, 1)
    expected = GAMMA.log_density(x) - first.run.sampler.proposal.log_density(x)
    inside = np.isfinite(draws.log_weights.ravel())  # a draw outside the support is moved into it
    assert inside.mean() > 0.95
    assert draws.log_weights.ravel()[inside] == pytest.approx(expected[inside])


def test_degenerate_weights_are_reported():
    draws = zv.Importance(stats.norm(6)).sample(NORMAL, rng=0)
    with pytest.warns(zv.ZVWarning) as caught:
        zv.average(draws)
    assert any("effective number of draws" in str(warning.message) for warning in caught)


def test_weights_of_infinite_variance_are_reported():
    draws = zv.Importance(stats.norm(0, 0.6)).sample(NORMAL, rng=0)
    with pytest.warns(zv.ZVWarning, match="proposal"):
        zv.average(draws, np.square)


def test_an_undefined_density_is_reported():
    target = zv.FunctionTarget(lambda x: 2 * np.log(x[:, 0]) - x[:, 0], 1, vectorized=True)
    with pytest.warns(zv.ZVWarning, match="NaN at .* declare the target's bounds"):
        draws = zv.Importance(stats.t(4, 2, 2)).sample(target, rng=0)
    assert_within_errors(zv.average(draws), 3)


@pytest.mark.parametrize(
    ("proposal", "target", "message"),
    [
        (stats.expon(), NORMAL, "stops at 0 in coordinate 0"),
        (stats.uniform(0, 6), GAMMA, "stops at 6 in coordinate 0"),
        (stats.binom(8, 0.5), zv.models.Distribution(stats.poisson(4)), "stops at 8"),
        (None, zv.models.Distribution(stats.poisson(4)), "discrete distribution"),
        (stats.norm(-50), GAMMA, "zero at all"),
        (stats.norm([0, 0]), NORMAL, "proposal has 2 coordinates"),
        (zv.FunctionTarget(np.sum, 1), NORMAL, "cannot be sampled directly"),
        ("normal", NORMAL, "instance of zv.Target"),
    ],
)
def test_bad_proposals_are_refused(proposal, target, message):
    with pytest.raises(zv.InputError, match=message):
        zv.Importance(proposal).sample(target, rng=0)
