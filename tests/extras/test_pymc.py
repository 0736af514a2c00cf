import pickle

import arviz
import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import zvframework as zv
from tests.extras import conjugate
from tests.helpers import assert_within_errors

QUIET = {"chains": 2, "cores": 1, "progressbar": False, "compute_convergence_checks": False}


def sample(model, draws=500, **options):
    options = {"nuts_sampler": "pymc", "random_seed": 1, **QUIET, **options}
    return pm.sample(draws, tune=300, model=model, **options)


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"party": ["red", "green", "blue"]}) as model:
        y = pm.Data("y", conjugate.Y)
        w = pm.Dirichlet("w", np.array([1.0, 2.0, 3.0]), dims="party")
        tau = pm.Gamma("tau", 3, 2)
        mu = pm.Normal("mu", 0, tau=tau)
        pm.Normal("observed", mu, tau=tau, observed=y)
        pm.Multinomial("counts", 14, w, observed=conjugate.COUNTS)
        pm.Deterministic("M", pt.stack([mu, tau, w[0], mu * tau]).reshape((2, 2)))
    return model


@pytest.fixture(scope="module")
def trace(model):
    return sample(model)


@pytest.fixture(scope="module")
def compiled(model):
    return nutpie.compile_pymc_model(model)


def run_nutpie(compiled, **options):
    return nutpie.sample(compiled, draws=500, chains=2, seed=1, progress_bar=False, **options)


@pytest.fixture(scope="module")
def draws(model, trace):
    return zv.from_pymc(trace, model)


def with_group(trace, name, group):
    trace = trace.copy()
    if arviz.__version__ < "1":
        setattr(trace, name, group)
    else:
        trace[name] = group
    return trace


def test_own_nuts(model, trace, draws):
    conjugate.assert_finds_the_means(draws)
    assert set(draws.quantities) == set(conjugate.MEANS)
    assert draws.names == ("w_simplex__[0]", "w_simplex__[1]", "tau_log__", "mu")
    np.testing.assert_array_equal(
        draws.records["diverging"], trace.sample_stats["diverging"].values, strict=True
    )
    with model:
        np.testing.assert_array_equal(zv.estimate(trace, "mu").mean, zv.estimate(draws, "mu").mean)


def test_labels_are_those_of_arviz(trace, draws):
    result = zv.average(draws)
    assert sorted(result.labels) == sorted(arviz.summary(trace, kind="stats").index)
    assert result["w[green]"].names == ("w[1]",)
    assert draws.to_arviz().posterior["w"].dims == ("chain", "draw", "w_dim_0")
    labelled = draws.to_arviz(labels=True).posterior["w"]
    assert labelled.equals(trace.posterior["w"])


def test_the_target_is_the_density_that_was_sampled_and_stays_so(model, trace, draws):
    x = draws.x[0, :20]
    pm.set_data({"y": conjugate.Y + 1}, model=model)
    try:
        values, gradient = draws.target.log_density_and_gradient(x)
    finally:
        pm.set_data({"y": conjugate.Y}, model=model)
    np.testing.assert_allclose(values, trace.sample_stats["lp"][0, :20])
    np.testing.assert_allclose(gradient, draws.gradient[0, :20])
    stored = pickle.loads(pickle.dumps(draws))
    assert stored.target is None
    np.testing.assert_array_equal(stored.gradient, draws.gradient)


def test_sliced_traces(model, trace, draws):
    posterior = trace.posterior if arviz.__version__ < "1" else trace.posterior.to_dataset()
    reordered = posterior.sel(chain=[1, 0], draw=slice(100, None)).sortby("party").transpose()
    for part, key in [
        (trace.sel(chain=1), np.s_[1:]),
        (with_group(trace, "posterior", reordered), np.s_[[1, 0], 100:]),
    ]:
        found = zv.from_pymc(part, model)
        np.testing.assert_allclose(found.gradient, draws.gradient[key])
        np.testing.assert_array_equal(found.records["diverging"], draws.records["diverging"][key])
        series = zv.average(found, trace.posterior["mu"], check=False).plain_series
        np.testing.assert_array_equal(series[..., 0], draws["mu"][key])


def test_kept_unconstrained_draws_agree_with_the_transformed_ones(model, draws):
    kept = zv.from_pymc(sample(model, idata_kwargs={"include_transformed": True}), model)
    assert set(kept.quantities) == set(conjugate.MEANS)
    np.testing.assert_allclose(kept.gradient, draws.gradient, atol=1e-9)


def test_nutpie_with_stored_gradients_needs_no_model(model, compiled):
    trace = run_nutpie(compiled, store_gradient=True, store_unconstrained=True)
    stored = zv.from_pymc(trace)
    conjugate.assert_finds_the_means(stored)
    assert stored.records["diverging"].shape == (2, 500)
    np.testing.assert_array_equal(zv.estimate(trace, "mu").mean, zv.estimate(stored, "mu").mean)
    target = zv.from_pymc(trace, model).target
    np.testing.assert_allclose(target.gradient(stored.x[0, :9]), stored.gradient[0, :9], atol=1e-8)
    for options in ({}, {"store_gradient": True}):
        other = zv.from_pymc(run_nutpie(compiled, **options), model)
        np.testing.assert_allclose(other.x, stored.x, atol=1e-9)
        np.testing.assert_allclose(other.gradient, stored.gradient, atol=1e-8)


@pytest.mark.parametrize("sampler", ["nutpie", "numpyro"])
def test_other_samplers_through_pymc(model, sampler):
    conjugate.assert_finds_the_means(zv.from_pymc(sample(model, nuts_sampler=sampler), model))


def test_discrete_variables_are_held_at_their_draws():
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.3)
        pm.Normal("y", pm.Normal("x", 2 * z, 1), 1, observed=1.0)
    conjugate.assert_conditions_on_the_discrete_part(zv.from_pymc(sample(model, 2000), model))


def test_bounds_that_depend_on_another_variable_under_two_step_methods():
    with pm.Model() as model:
        a = pm.Gamma("a", 5, 1)
        b = pm.Uniform("b", 0, a)
        trace = sample(model, 1500, step=[pm.NUTS([a]), pm.Slice([b])])
    draws = zv.from_pymc(trace, model)
    result = zv.estimate(draws, {name: draws.quantities[name] for name in "ab"})
    assert_within_errors(result, [5, 2.5], 1e-9)
    assert (result.variance_ratio > 20).all()


def test_a_model_without_continuous_variables_is_refused():
    with pm.Model() as model:
        pm.Poisson("k", 3)
    with pytest.raises(zv.InputError, match="no continuous parameter"):
        zv.from_pymc(sample(model, 20), model)


def test_circular_variables_are_bounded():
    def mean(mu, kappa):
        return integrate.quad(lambda a: a * stats.vonmises.pdf(a, kappa, mu), -np.pi, np.pi)[0]

    with pm.Model() as model:
        pm.VonMises("a", [3.0, 1.0], [20.0, 30.0])
    for options in ({}, {"idata_kwargs": {"include_transformed": True}}):
        draws = zv.from_pymc(sample(model, **options), model)
        np.testing.assert_allclose(draws.x, draws["a"])
        np.testing.assert_array_equal(draws.bounds, [[-np.pi, np.pi]] * 2)
    result = zv.estimate(draws, check=False)
    assert_within_errors(result, [mean(3.0, 20.0), mean(1.0, 30.0)])
    assert result.variance_ratio[1] > 20


def test_a_transform_that_folds_is_refused():
    class Folded(pm.distributions.transforms.Transform):
        name = "folded"

        def forward(self, value, *inputs):
            return value + 0.0

        def backward(self, value, *inputs):
            return pt.abs(value)

        def log_jac_det(self, value, *inputs):
            return pt.zeros_like(value)

    with pm.Model() as model:
        pm.HalfNormal("s", default_transform=Folded(), initval=1.0)
    with pytest.raises(zv.InputError, match=r"transform of s is not one to one.*include_transf"):
        zv.from_pymc(sample(model, 100), model)


def test_bounds_are_given_on_the_models_own_scale():
    with pm.Model() as model:
        mu, tau = pm.Normal("mu", initval=1.0), pm.Exponential("tau", 1.0, initval=3.0)
        pm.Potential("walls", pt.switch((mu > 0) & (tau > 2), 0, -np.inf))
        trace = sample(model, 1500, step=pm.Slice())
    draws = zv.from_pymc(trace, model, bounds={"mu": (0, None), "tau": (2, None)})
    np.testing.assert_allclose(draws.bounds, [[0, np.inf], [np.log(2), np.inf]])
    assert_within_errors(zv.estimate(draws, ["mu", "tau"]), [np.sqrt(2 / np.pi), 3])
    assert draws.target.log_density(np.array([[-1.0, 1.0]])) == -np.inf


def test_what_is_missing_is_named(model, trace):
    with pytest.raises(zv.InputError, match=r"Pass the model.*store_gradient=True"):
        zv.from_pymc(trace)
    for run in (trace, trace.posterior, model):
        with pytest.raises(zv.InputError, match=r"zv\.from_pymc\(trace, model\)"):
            zv.estimate(run)
    prior = pm.sample_prior_predictive(5, model)
    for given, cause in [
        (model, "a Model. Pass what pm.sample returns first"),
        (trace.posterior, r"only the variables .*trace\.sel"),
        (prior, "only prior, prior_predictive"),
    ]:
        with pytest.raises(zv.InputError, match=f"posterior group, but got .*{cause}"):
            zv.from_pymc(given, model)
    with pytest.raises(zv.InputError, match=r"w, tau.*var_names"):
        zv.from_pymc(sample(model, 20, var_names=["mu"]), model)


def test_a_summary_takes_the_trace_and_the_model(model, trace):
    assert zv.summary(trace, "mu", model=model).columns["mean"] == pytest.approx(1, abs=1e-4)
    with pytest.raises(zv.InputError, match="PyMC's or Bambi's, but this is a function"):
        zv.summary(trace, model=sample)
    with pytest.raises(zv.InputError, match="data= holds the data of a Stan program"):
        zv.summary(trace, model=model, data={})
