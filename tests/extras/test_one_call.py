"""`zv.summary(run, model=model)` takes the runs of the samplers other than PyMC's too."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest

import zvframework as zv
from tests.extras import prophet_model, test_cmdstanpy, test_emcee


def assert_standard_normal(summary):
    assert summary.columns["mean"] == pytest.approx(0, abs=1e-5)
    assert summary.columns["sd"] == pytest.approx(1, abs=1e-5)


def test_numpyro():
    def model():
        numpyro.sample("x", numpyro.distributions.Normal())

    kernel = numpyro.infer.NUTS(model)
    mcmc = numpyro.infer.MCMC(kernel, num_warmup=200, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(1))
    assert_standard_normal(zv.summary(mcmc, model=model))
    with pytest.raises(zv.InputError, match="Leave out model="):
        zv.summary(mcmc, model=test_emcee.normal)


def test_a_random_walk_of_blackjax():
    def log_density(x):
        return -x @ x / 2

    walk = blackjax.normal_random_walk(log_density, jnp.array([2.4]))
    keys = jax.random.split(jax.random.key(1), 8000)
    _, states = jax.lax.scan(lambda s, k: (walk.step(k, s)[0],) * 2, walk.init(jnp.zeros(1)), keys)
    assert_standard_normal(zv.summary(states, model=log_density))


def test_an_ensemble_of_emcee():
    sampler = test_emcee.run(test_emcee.normal, 1, 4000, vectorize=True)
    assert_standard_normal(zv.summary(sampler, model=test_emcee.normal))


def test_a_fit_of_cmdstanpy_or_its_files():
    fit, program = test_cmdstanpy.sample(iter_sampling=150), prophet_model.compiled()
    options = {"model": program, "data": prophet_model.DATA, "var_names": "m", "check": False}
    files = fit.csv_files if hasattr(fit, "csv_files") else fit.runset.csv_files
    first, second = (zv.summary(run, **options).columns for run in (fit, files))
    np.testing.assert_array_equal(first["mean"], second["mean"])
    assert abs(first["mean"] - test_cmdstanpy.MEANS["m"]) < 5 * first["mcse_mean"]
