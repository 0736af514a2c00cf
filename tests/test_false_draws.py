"""Draws that are not what they claim, and controls that are not valid, are named."""

import numpy as np
import pytest
from scipy import special

import zvframework as zv
from tests.helpers import autoregression, normal_draws

pytestmark = pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")
CALLS = [zv.estimate, zv.std, zv.summary, zv.hdi, lambda draws: zv.density(draws, 0.0)]


def said(result):
    return " ".join(result.flags)


def logistic(x):
    return zv.Draws(x, -np.tanh(x / 2))


@pytest.mark.parametrize("call", CALLS)
def test_copied_chains_are_named(call):
    x = np.tile(np.random.default_rng(0).logistic(size=(1, 1000, 2)), (4, 1, 1))
    assert "same seed" in said(call(logistic(x)))


def test_one_copy_among_many_chains_is_named():
    x = np.random.default_rng(0).logistic(size=(16, 200, 2))
    x[11] = x[4]
    assert "chain 11 are copies of those of chain 4" in said(zv.estimate(logistic(x)))


def test_chains_that_a_shared_seed_draws_together_are_named():
    x = np.tile(autoregression(0.9, (1, 600, 2)), (4, 1, 1))
    x += np.arange(4)[:, None, None] * 0.9 ** np.arange(600)[:, None]
    found = zv.estimate(zv.Draws(x, -x))
    assert "same seed" in said(found)
    assert (found.se >= found.plain_se).all()


def test_a_chain_that_was_joined_to_itself_is_named():
    x = np.tile(normal_draws((1, 500, 2))[0], (1, 2, 1))
    assert "earlier draws of its own" in said(zv.estimate(zv.Draws(x, -x)))


@pytest.mark.parametrize("digits", [0, 1, 6])
def test_few_states_or_many_rejections_are_not_copies(digits):
    x = np.repeat(autoregression(0.5, (4, 2000, 1)).round(digits), 3, axis=1)
    assert not zv.average(zv.Draws(x)).flags


@pytest.mark.parametrize("call", CALLS)
def test_a_high_r_hat_is_called_unconverged(call):
    x = autoregression(0.998, (4, 1000, 1), seed=3)
    assert zv.diagnostics.rhat(x) > 1.3
    assert "have not converged" in said(call(zv.Draws(x, -x)))


def test_unconverged_chains_claim_no_gain():
    x = autoregression(0.998, (4, 1000, 1), seed=3)
    columns = zv.summary(zv.Draws(x, -x)).columns
    assert columns["gain"] <= 1
    assert columns["quantile_gain"] <= 1


def test_a_summary_never_shows_a_high_r_hat_in_silence():
    runs = (zv.Draws(*normal_draws((2, 8, 3), seed)) for seed in range(40))
    tables = [zv.summary(draws, quantiles=0.5) for draws in runs]
    high = [table for table in tables if table.columns["r_hat"].max() > 1.2]
    assert high
    assert all("converged" in said(table) for table in high)


@pytest.mark.parametrize(("apart", "gap"), [(8, 8.0), (1, 2.0), (0, 0.0)])
def test_walkers_that_stay_apart_are_found(apart, gap):
    walkers = autoregression(0.5, (16, 500, 1))
    x = (walkers + gap * (np.arange(16) < apart)[:, None, None]).swapaxes(0, 1).reshape(1, -1, 1)
    table = zv.summary(zv.Draws(x, design=zv.Design(unit=16)))
    assert ("walkers have not converged" in said(table)) == (apart > 0)
    assert (table.columns["r_hat"] > 1.05) == (apart > 0)


class NoJacobian(zv.CoordinateMap):
    def transform(self, x, score):
        return np.arcsinh(x), np.sqrt(1 + x * x) * score


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("searched", [False, True])
def test_invalid_controls_never_show_a_small_error(degree, searched):
    estimator = zv.Estimator(zv.Schrodinger(maps=NoJacobian()), zv.Polynomial(degree))
    for seed in range(5):
        draws, f = zv.Draws(*normal_draws(seed=seed)), lambda x: x[:, 0] ** 2
        try:
            found = (
                zv.estimate(draws, f, candidates=[estimator])
                if searched
                else estimator.estimate(draws, f)
            )
        except zv.InvalidControlsError:
            continue
        assert found.flags
        assert abs(found.mean - 1) < 4 * found.se


def test_invalid_controls_of_low_degree_show_before_the_estimate_is_far_off():
    estimator = zv.Estimator(zv.Schrodinger(maps=NoJacobian()), zv.Polynomial(3))
    draws = [zv.Draws(*normal_draws((4, 250, 2), seed)) for seed in range(100)]
    flags = [said(estimator.estimate(each, lambda x: x[:, 0] ** 2)) for each in draws]
    assert sum("Jacobian" in flag for flag in flags) >= 25  # of 43 ± 5


def test_draws_of_a_laplace_approximation_are_flagged_or_corrected():
    shape = 6.0
    truth = [special.digamma(shape), np.sqrt(special.polygamma(1, shape))]
    for seed in range(6):
        x = np.log(shape) + normal_draws((1, 2000, 1), seed)[0] / np.sqrt(shape)
        try:
            table = zv.summary(zv.Draws(x, shape - np.exp(x)))
        except zv.InvalidControlsError:
            continue
        for key, exact in zip(("mean", "sd"), truth, strict=True):
            assert table.flags or abs(table.columns[key] - exact) < 4 * table.columns[f"mcse_{key}"]


def test_draws_without_gradients_are_told_of_every_other_source():
    with pytest.warns(zv.ZVWarning, match="gradient=.*target=.*kernel="):
        zv.summary(zv.Draws(normal_draws()[0]))
