"""Asymptotic variance and R-hat on chains whose answers are known."""

import numpy as np
import pytest

import zvframework as zv
from tests.helpers import autoregression
from zvframework.diagnostics.mixing import mixing_table


@pytest.mark.parametrize("method", ["geyer", "sokal", "batch_means"])
@pytest.mark.parametrize("rho", [-0.5, 0.0, 0.8])
def test_asymptotic_variance_of_an_autoregression(method, rho):
    series = 3 * autoregression(rho, (4, 10_000, 25))
    estimates = zv.diagnostics.asymptotic_variance(series, method) / (9 * (1 + rho) / (1 - rho))
    bias = 0.05  # of a truncated window, or of batches of 100 draws
    assert estimates.mean() == pytest.approx(1, abs=bias + 4 * estimates.std() / 5)
    ess = zv.diagnostics.effective_sample_size(series, method)
    times = 40_000 / ess / ((1 + rho) / (1 - rho))
    assert times.mean() == pytest.approx(1, abs=bias + 4 * times.std() / 5)


def test_no_lag_crosses_the_end_of_a_chain():
    series = autoregression(0.7, (5, 40))
    z = (series - series.mean()) / series.std()
    direct = [(z[:, : 40 - lag] * z[:, lag:]).sum() / z.size for lag in range(40)]
    assert zv.diagnostics.autocorrelation(series) == pytest.approx(direct)


@pytest.mark.parametrize("method", ["geyer", "sokal", "batch_means"])
def test_alternating_chains_have_a_positive_variance(method):
    x = autoregression(-0.99, (2, 500))
    assert 0 < zv.diagnostics.asymptotic_variance(x, method) < 1.01 * x.var()


def test_rhat_sees_shifts_scales_and_trends():
    x = np.random.default_rng(0).standard_cauchy((4, 1000))
    first = (np.arange(4) == 0)[:, None]
    assert zv.diagnostics.rhat(x) < 1.01
    for faulty in (x + 3 * first, x * (1 + 5 * first), x + np.linspace(0, 6, 1000)):
        assert zv.diagnostics.rhat(faulty) > 1.05
    assert zv.diagnostics.rhat(np.ones((4, 100))) == 1


def test_halves_that_disagree_count_as_chains_that_disagree():
    series = autoregression(0.0, (2, 800)) + 3 * (np.arange(800) < 400)
    between = series.reshape(4, 400).mean(axis=1).var(ddof=1)
    rho = between / (1 + between)  # at each of the 400 lags
    expected = 1600 / (2 * 400 * rho)
    assert zv.diagnostics.effective_sample_size(series) == pytest.approx(expected, rel=0.1)


def test_the_bulk_ignores_a_monotone_change_and_the_tail_sees_a_stuck_chain():
    series = autoregression(0.6, (4, 2000, 20))
    assert mixing_table(np.exp(5 * series))["ess_bulk"].mean() == pytest.approx(
        8000 * 0.4 / 1.6, rel=0.05
    )
    stuck = autoregression(0.0, (4, 2000))
    stuck[0, :150] = 9.0
    assert mixing_table(stuck)["ess_tail"] < mixing_table(stuck)["ess_bulk"] / 2


def test_constant_columns_and_short_chains_get_an_answer():
    series = np.dstack([np.full((2, 50), 0.1), autoregression(0.0, (2, 50))])
    assert [column[0] for column in mixing_table(series).values()] == [1, 100, 100]
    assert np.isfinite(list(mixing_table(series[:1, :4]).values())).all()
    assert np.isnan(list(mixing_table(series[:, :3]).values())).all()
    assert mixing_table(series[..., :0])["r_hat"].shape == (0,)
