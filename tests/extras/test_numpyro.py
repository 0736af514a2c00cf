import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro import infer
from numpyro.infer.reparam import CircularReparam

import zvframework as zv
from tests.extras import conjugate
from tests.helpers import DATA, assert_within_errors

Y, COUNTS = conjugate.Y.tolist(), conjugate.COUNTS.tolist()
FIELDS = ("z_grad", "z.mu", "z.tau", "z.w")


@pytest.fixture(autouse=True)
def double_precision():
    with jax.enable_x64(True):
        yield


def model(y, counts=None):
    w = numpyro.sample("w", dist.Dirichlet(jnp.array([1.0, 2.0, 3.0])))
    tau = numpyro.sample("tau", dist.Gamma(3.0, 2.0))
    mu = numpyro.sample("mu", dist.Normal(0.0, tau**-0.5))
    with numpyro.plate("observations", len(y)):
        numpyro.sample("y", dist.Normal(mu, tau**-0.5), obs=y)
    numpyro.factor("counts", jnp.log(w) @ counts)
    numpyro.deterministic("M", jnp.array([[mu, tau], [w[0], mu * tau]]))


def run(kernel, *args, draws=500, chains=2, fields=(), method="vectorized", **kwargs):
    options = {"num_chains": chains, "chain_method": method, "progress_bar": False}
    mcmc = infer.MCMC(kernel, num_warmup=300, num_samples=draws, **options)
    mcmc.run(jax.random.key(1), *args, extra_fields=fields, **kwargs)
    return mcmc


def run_model(kernel, **options):
    return run(kernel, jnp.array(Y), counts=jnp.array(COUNTS), **options)


def test_recomputed_gradients_agree_with_the_stored_ones():
    stored = zv.from_numpyro(run_model(infer.NUTS(model), fields=FIELDS))
    recomputed = zv.from_numpyro(run_model(infer.NUTS(model)))
    for draws in (stored, recomputed):
        conjugate.assert_finds_the_means(draws)
        assert draws.names[:3] == ("mu", "unconstrained(tau)", "unconstrained(w)[0]")
    expected = stored.target.gradient(recomputed.x[0])
    np.testing.assert_allclose(recomputed.gradient[0], expected, atol=1e-7)
    x = stored.x[0, :40]
    np.testing.assert_allclose(stored.target.gradient(x), stored.gradient[0, :40], atol=1e-9)
    assert pickle.loads(pickle.dumps(stored)).target is None


def test_one_chain_in_single_precision():
    with jax.enable_x64(False):
        draws = zv.from_numpyro(run_model(infer.NUTS(model), chains=1, draws=1000))
    conjugate.assert_finds_the_means(draws, slack=1e-6)


def test_an_ensemble_kernel_gives_one_chain():
    draws = zv.from_numpyro(run_model(infer.AIES(model), chains=12, draws=4000))
    assert (draws.chains, draws.design) == (1, zv.Design(serial=True, unit=12))
    conjugate.assert_finds_the_means(draws)


def test_a_potential_without_a_model():
    kernel = infer.NUTS(potential_fn=lambda u: -conjugate.log_density(u, jnp))
    draws = zv.from_numpyro(run(kernel, init_params=jnp.zeros((2, 4)), draws=50))
    expected = np.apply_along_axis(conjugate.gradient, 2, draws.x)
    np.testing.assert_allclose(draws.gradient, expected, atol=1e-10)


@pytest.mark.parametrize("kernel", [infer.DiscreteHMCGibbs, infer.MixedHMC])
def test_discrete_sites_are_held_at_their_draws(kernel):
    def mixed():
        z = numpyro.sample("z", dist.Bernoulli(0.3))
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(2.0 * z, 1)), 1), obs=1.0)

    mcmc = run(kernel(infer.HMC(mixed, trajectory_length=1.2)), chains=1, draws=4000)
    conjugate.assert_conditions_on_the_discrete_part(zv.from_numpyro(mcmc))


def test_a_continuous_site_that_gibbs_steps_keep_constrained():
    def prior():
        numpyro.sample("tau", dist.Gamma(3.0, 2.0))
        numpyro.sample("x", dist.Normal())

    def update(rng_key, gibbs_sites, hmc_sites):
        return {"tau": dist.Gamma(3.0, 2.0).sample(rng_key)}

    kernel = infer.HMCGibbs(infer.NUTS(prior), update, ["tau"])
    draws = zv.from_numpyro(run(kernel, chains=1, draws=20, fields=("z.tau", "z.x")))
    np.testing.assert_allclose(draws.gradient[..., 0], 3 - 2 * draws.quantities["tau"])


def location(data):
    """Return a model that reads its data when it is run, as one does a notebook's globals."""

    def model():
        mu = numpyro.sample("mu", dist.Normal(0, 10.0))
        numpyro.deterministic("residual", mu - data["y"].mean())
        numpyro.sample("y", dist.Normal(mu, 1), obs=data["y"])

    return model


@pytest.mark.parametrize(
    ("kernel", "chains", "double"),
    [
        (infer.NUTS, 1, False),
        (infer.NUTS, 2, True),
        (infer.BarkerMH, 1, False),
        (infer.SA, 1, False),
        (infer.AIES, 4, True),
    ],
)
def test_data_that_changed_are_noticed(kernel, chains, double):
    data = {"y": np.array(Y)}  # JAX cannot share one array between precisions
    with jax.enable_x64(double):
        mcmc = run(kernel(location(data)), chains=chains, draws=50)
        draws = zv.from_numpyro(mcmc)
        for changed in (conjugate.Y[1:], conjugate.Y + 0.01):
            data["y"] = changed
            with pytest.raises(zv.InputError, match="have changed since"):
                zv.from_numpyro(mcmc)
    np.testing.assert_allclose(draws.target.gradient(draws.x[0]), draws.gradient[0], atol=1e-5)


def test_a_stored_gradient_outlives_the_data():
    data = {"y": np.array(Y)}
    mcmc = run(infer.NUTS(location(data)), fields=("z_grad",), chains=1)
    data["y"] = conjugate.Y[1:]
    assert zv.from_numpyro(mcmc).target is None
    assert zv.estimate(mcmc, "mu").mean == pytest.approx(conjugate.Y.sum() / 7.01)


def test_a_support_that_changed_is_noticed():
    limit = [1.0]
    mcmc = run(infer.NUTS(lambda: numpyro.sample("p", dist.Uniform(0, limit[0]))), draws=20)
    limit[0] = 2.0
    with pytest.raises(zv.InputError, match="have changed since"):
        zv.from_numpyro(mcmc)


def test_a_large_model_in_single_precision_is_not_taken_for_a_changed_one():
    y = np.random.default_rng(0).normal(300.0, 2.0, 20_000)

    def large():
        mu, sd = numpyro.sample("mu", dist.Normal(300, 1)), numpyro.sample("sd", dist.HalfNormal(5))
        numpyro.sample("y", dist.Normal(mu, sd), obs=y)

    with jax.enable_x64(False):
        kernel = infer.NUTS(large, init_strategy=infer.init_to_median)
        mcmc = run(kernel, draws=20, fields=("potential_energy",))
        assert zv.from_numpyro(mcmc).target is not None


def test_forward_mode():
    def looped():
        mu = numpyro.sample("mu", dist.Normal())
        total = jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] + mu), (0, 0.0))
        numpyro.sample("y", dist.Normal(total[1]), obs=1.0)

    mcmc = run(infer.NUTS(looped, forward_mode_differentiation=True), draws=100, chains=1)
    draws = zv.from_numpyro(mcmc)
    np.testing.assert_allclose(draws.gradient, 3 - 10 * draws.x, atol=1e-10)


def grouped():
    with numpyro.plate("county", 2):
        numpyro.sample("a", dist.Normal(1.0))
        numpyro.sample("b", dist.Normal(jnp.zeros(3)).to_event(1))


def test_plates_name_the_axes_of_sequential_chains():
    mcmc = run(infer.NUTS(grouped), draws=100, method="sequential")
    assert list(zv.from_numpyro(mcmc).axes["b"]) == ["county", "b_dim_1"]
    coords = {"county": ["north", "south"], "term": ["x", "y", "z"]}
    draws = zv.from_numpyro(mcmc, dims={"b": ["term"]}, coords=coords)
    assert zv.average(draws, check=False).labels[1:4] == ("a[south]", "b[north, x]", "b[north, y]")
    np.testing.assert_allclose(draws.gradient[..., :2], 1 - draws["a"], atol=1e-12)
    with pytest.raises(zv.InputError, match=r"a has shape \(2,\)"):
        zv.from_numpyro(mcmc, coords={"county": ["north"]})


def test_parallel_chains():
    """JAX fixes its number of devices when it starts, so this needs a process of its own."""
    code = (
        "from tests.extras.test_numpyro import *\n"
        "mcmc = run(infer.NUTS(grouped), draws=100, method='parallel')\n"
        "draws = zv.from_numpyro(mcmc)\n"
        "assert mcmc.chain_method == 'parallel' and draws.records['diverging'].shape == (2, 100)\n"
        "np.testing.assert_allclose(draws.gradient[..., :2], 1 - draws['a'], atol=1e-6)"
    )
    devices = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    subprocess.run([sys.executable, "-c", code], env=devices, cwd=DATA.parent.parent, check=True)


def test_an_unwrapped_angle_is_bounded():
    @numpyro.handlers.reparam(config={"a": CircularReparam()})
    def circular():
        numpyro.sample("a", dist.VonMises(3.0, 1.0))

    draws = zv.from_numpyro(run(infer.NUTS(circular), draws=1000))
    assert np.abs(draws["a_unwrapped"]).max() > 2 * np.pi
    grid = np.linspace(-np.pi, np.pi, 20_001)
    density = np.exp(np.cos(grid - 3))
    truth = np.trapezoid(grid * density) / np.trapezoid(density)
    assert_within_errors(zv.estimate(draws, "a", check=False), truth)


def test_a_wall_leaves_divergences_and_takes_bounds():
    def walled():
        numpyro.factor("wall", jnp.where(numpyro.sample("x", dist.Normal()) > 0, 0, -jnp.inf))

    mcmc = run(infer.NUTS(walled), draws=1500)
    draws = zv.from_numpyro(mcmc, bounds={"x": (0, None)})
    expected = np.asarray(mcmc.get_extra_fields(group_by_chain=True)["diverging"])
    assert expected.any()
    np.testing.assert_array_equal(draws.records["diverging"], expected, strict=True)
    assert_within_errors(zv.estimate(draws, check=False), np.sqrt(2 / np.pi))


def test_what_is_missing_is_named():
    with pytest.raises(zv.InputError, match="after calling its run"):
        zv.from_numpyro(infer.MCMC(infer.NUTS(model), num_warmup=1, num_samples=1))
    with pytest.raises(zv.InputError, match=r"extra_fields=\('z.tau',\)"):
        zv.from_numpyro(run_model(infer.NUTS(model), draws=5, chains=1, fields=("~z.tau",)))


def test_subsampling_is_refused():
    def subsampled(y):
        x = numpyro.sample("x", dist.Normal())
        with numpyro.plate("n", len(y), subsample_size=3):
            numpyro.sample("y", dist.Normal(x), obs=numpyro.subsample(y, event_dim=0))

    mcmc = run(infer.HMCECS(infer.NUTS(subsampled)), jnp.array(Y), draws=5, chains=1)
    with pytest.raises(zv.InputError, match="subsampling"):
        zv.from_numpyro(mcmc)


@pytest.mark.parametrize(
    ("kernel", "chains", "collect"),
    [(infer.NUTS, 1, False), (infer.NUTS, 1, True), (infer.AIES, 16, False)],
)
def test_a_run_that_was_only_warmed_up_is_told_to_run(kernel, chains, collect):
    options = {"num_chains": chains, "chain_method": "vectorized", "progress_bar": False}
    mcmc = infer.MCMC(kernel(grouped), num_warmup=20, num_samples=20, **options)
    mcmc.warmup(jax.random.key(1), collect_warmup=collect)
    with pytest.raises(zv.InputError, match="only been warmed up"):
        zv.from_numpyro(mcmc)
    mcmc.run(jax.random.key(2))
    mcmc.post_warmup_state = mcmc.last_state  # as one does to continue
    assert zv.from_numpyro(mcmc).size == 20 * chains


@pytest.mark.parametrize("positive", [False, True])
def test_the_elements_that_obs_mask_leaves_idle_are_left_out(positive):
    y, seen = np.array([1.0, 2.0, 9.0, 0.5]), np.array([True, True, False, True])

    def imputing():
        mu = numpyro.sample("mu", dist.Normal())
        with numpyro.plate("rows", 4):
            law, obs = (dist.LogNormal(mu), np.exp(y)) if positive else (dist.Normal(mu), y)
            numpyro.sample("y", law, obs=obs, obs_mask=seen)

    draws = zv.from_numpyro(run(infer.NUTS(imputing, max_tree_depth=5), chains=1))
    assert draws.dim == 2
    assert list(draws.quantities) == ["mu", "y", "y_unobserved[2]"]
    imputed = np.log(draws["y[2]"]) if positive else draws["y[2]"]
    # An idle element on the log scale overflows, which the sampler takes for a divergence.
    result = zv.estimate(draws, {"mu": draws["mu"], "y": imputed}, check=not positive)
    assert result.mean == pytest.approx(3.5 / 4)
    np.testing.assert_allclose(draws.target.gradient(draws.x[0]), draws.gradient[0])
