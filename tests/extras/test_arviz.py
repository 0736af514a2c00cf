"""Draws for ArviZ, and results for xarray."""

import arviz
import numpy as np
import pytest

import zvframework as zv
from tests.helpers import DATA, autoregression, banknote, normal_draws, polynomial
from zvframework.diagnostics.mixing import mixing_table


@pytest.fixture(scope="module")
def stan():
    return zv.read_stan(DATA / "stan/conjugate_sample_*", DATA / "stan/conjugate_diagnostic_*")


def test_quantities_keep_their_shapes(stan):
    data = stan.to_arviz()
    assert type(data).__name__ == ("InferenceData" if arviz.__version__ < "1" else "DataTree")
    assert data.posterior["M"].dims == ("chain", "draw", "M_dim_0", "M_dim_1")
    np.testing.assert_array_equal(data.posterior["M"], stan.quantities["M"])
    means = arviz.summary(data, var_names=["w"], round_to=6)["mean"]
    np.testing.assert_allclose(means, [0.20456, 0.34892, 0.44652], atol=1e-5)


def test_own_runs_bring_their_statistics():
    draws = zv.MALA().sample(banknote(), draws=100, rng=1)
    data = draws.to_arviz()
    assert data.sample_stats["diverging"].dtype == bool
    np.testing.assert_array_equal(data.sample_stats["acceptance_rate"], draws.records["acceptance"])


def test_walkers_become_chains():
    steps = normal_draws((50, 6, 2))[0]
    draws = zv.Draws(steps.reshape(-1, 2), names=["a", "b"], design=zv.Design(unit=6))
    np.testing.assert_array_equal(draws.to_arviz().posterior["b"], steps[..., 1].T)


def test_weights_are_not_dropped_in_silence():
    x = normal_draws()[0]
    with pytest.warns(zv.ZVWarning, match="ignores importance weights"):
        data = zv.Draws(x, log_weights=x[..., 0]).to_arviz()
    np.testing.assert_array_equal(data.sample_stats["log_weight"], x[..., 0])


def test_the_datasets_of_read_stan_are_positional(stan):
    dataset = zv.summary(stan, "w").to_xarray()
    assert dataset["w"].sel(statistic="mean", w_dim_0=1) == pytest.approx(0.35, abs=1e-3)


def test_results_by_variable(stan):
    result = polynomial(2).estimate(stan)
    dataset = result.to_xarray(level=0.5)
    assert list(dataset) == ["mu", "tau", "w", "M"]
    assert dataset["M"].sel(statistic="mean")[1, 0] == pytest.approx(0.2, abs=1e-6)
    np.testing.assert_array_equal(dataset["w"].sel(statistic="upper"), result.interval(0.5)[1][2:5])


def test_names_of_axes_are_refused():
    x = normal_draws()[0]
    with pytest.raises(zv.InputError, match="Rename"):
        zv.Draws(x, names=["draw", "b"]).to_arviz()
    with pytest.raises(zv.InputError, match="Rename"):
        zv.average(zv.Draws(x, names=["statistic", "b"])).to_xarray()


@pytest.mark.parametrize("shape", [(4, 500), (2, 101), (3, 9), (2, 4), (1, 60)])
def test_diagnostics_are_those_of_arviz(shape):
    series = np.dstack([autoregression(rho, (*shape, 4)) for rho in (-0.9, -0.3, 0.0, 0.7, 0.99)])
    trend = np.linspace(0, 3, shape[1])[:, None]
    series = np.dstack([series, np.exp(series), np.round(series) + 0.0, series + trend])
    data = zv.Draws(series[..., :1], quantities={"a": series}).to_arviz()
    table = mixing_table(series)
    for ours, theirs in [
        (zv.diagnostics.effective_sample_size(series), arviz.ess(data, method="mean")),
        (table["ess_bulk"], arviz.ess(data, method="bulk")),
        (table["ess_tail"], arviz.ess(data, method="tail", prob=0.05)),
    ]:
        np.testing.assert_allclose(ours, theirs["a"], rtol=1e-9)
    if shape[0] > 1 and shape[1] > 10:  # ArviZ needs two chains, and halves that vary
        np.testing.assert_allclose(table["r_hat"], arviz.rhat(data)["a"], rtol=1e-9)
