"""A PyMC model is compared with what its trace recorded, and gets the data that were sampled."""

import numpy as np
import nutpie
import pymc as pm
import pymc.dims as pmd
import pytest
from pymc.step_methods.compound import BlockedStep

import zvframework as zv
from tests.extras import conjugate
from tests.extras.test_pymc import sample
from tests.helpers import assert_within_errors


def shifted(centre, discrete=False):
    with pm.Model() as model:
        pm.Normal("a", pm.Data("centre", centre), 1)
        pm.Normal("b", pm.Bernoulli("z", 0.5) if discrete else 0.0, 1)
    return model


def without_data(trace):
    """Leave only the log densities to show a change, as when a prior's code has changed."""
    trace = trace.copy()
    del trace["constant_data"]
    return trace


class Silent(BlockedStep):
    """A user's Gibbs step for z, which reports no statistics."""

    def __init__(self, variables):
        self.vars, self.rng = variables, np.random.default_rng(0)

    def step(self, point):
        return point | {"z": np.array(int(self.rng.logistic() < point["b"] - 0.5))}, []


STEPS = {
    "HMC": lambda m: pm.HamiltonianMC(),
    "Slice, NUTS": lambda m: [pm.Slice([m.a]), pm.NUTS([m.b])],
    "HMC, HMC": lambda m: [pm.HamiltonianMC([m.a]), pm.HamiltonianMC([m.b])],
    "Metropolis": lambda m: pm.Metropolis(),
    "DEMetropolisZ": lambda m: pm.DEMetropolisZ(),
    "z, NUTS": lambda m: [pm.BinaryGibbsMetropolis([m.z]), pm.NUTS([m.a, m.b])],
    "NUTS, silent z": lambda m: [pm.NUTS([m.a, m.b]), Silent([m.rvs_to_values[m.z]])],
}


@pytest.mark.parametrize("steps", STEPS)
def test_a_changed_prior_is_noticed(steps):
    with shifted(0.0, discrete="z" in steps) as model:
        trace = without_data(sample(model, 100, step=STEPS[steps](model)))
    for run in (trace, trace.sel(draw=slice(10, None))):
        draws = zv.from_pymc(run, model)
        np.testing.assert_allclose(draws.gradient[..., 0], -draws["a"])
    pm.set_data({"centre": 0.01}, model=model)
    with pytest.raises(zv.InputError, match="does not give the log densities"):
        zv.from_pymc(trace, model)


def test_a_record_that_does_not_describe_the_draws_refuses_nothing():
    with shifted(0.0) as model:
        first = sample(model, 100, step=[pm.NUTS([model.a]), pm.Metropolis([model.b])])
        thinned = sample(model, 300, step=pm.Metropolis()).sel(draw=slice(None, None, 2))
    for trace in (first, thinned):
        assert zv.from_pymc(trace, model).target is not None


def test_a_bound_that_is_observed_is_not_redrawn():
    with pm.Model() as model:
        top = pm.Gamma("top", pm.Exponential("shape", 1), 1, observed=2.0)
        pm.Uniform("u", 0, 3 * top)
    draws = zv.from_pymc(sample(model), model)
    np.testing.assert_allclose(draws["u_interval__"], np.log(draws["u"] / (6 - draws["u"])))
    assert_within_errors(zv.estimate(draws, "u"), 3.0)


X = np.linspace(-1, 2, 7)


def assert_finds_the_slope(draws):
    assert_within_errors(zv.estimate(draws, "slope"), X @ conjugate.Y / (1 + X @ X), 1e-9)
    assert draws.target.gradient(draws.x[0]) == pytest.approx(draws.gradient[0])


@pytest.mark.parametrize("library", [pm, pmd], ids=["tensors", "dims"])
def test_the_data_that_were_sampled_are_used_after_a_prediction(library):
    with pm.Model(coords={"row": range(7)}) as model:
        x, y = library.Data("x", X, dims=("row",)), library.Data("y", conjugate.Y, dims=("row",))
        library.Normal("seen", library.Normal("slope") * x, 1, observed=y, dims=("row",))
        trace = sample(model, 200)
        before = zv.from_pymc(trace)
        pm.set_data({"x": [1.0, 2.0], "y": [0.0, 0.0]}, coords={"row": [8, 9]})
        pm.sample_posterior_predictive(trace, progressbar=False)
    assert_finds_the_slope(before)
    assert_finds_the_slope(zv.from_pymc(trace, model))
    assert x.get_value().tolist() == [1, 2]
    with pytest.raises(zv.InputError, match="set the data back"):
        zv.from_pymc(without_data(trace), model)


def test_data_that_a_prediction_overwrote_in_the_trace_are_not_used():
    with pm.Model() as model:
        pm.Normal("seen", pm.Normal("slope") * pm.Data("x", X), 1, observed=conjugate.Y)
        trace = sample(model, 200)
    trace.constant_data["x"].values[:] = 1.0
    assert_finds_the_slope(zv.from_pymc(trace, model))


def test_changed_data_are_refused_where_no_density_can_confirm_the_old_ones():
    with pm.Model() as model:
        x, y, grid = (pm.Data(name, conjugate.Y) for name in ("x", "y", "grid"))
        slope = pm.Normal("slope")
        pm.Normal("observed", slope * x, observed=y)
        pm.Deterministic("line", slope * grid)
        trace = sample(model, 50, step=pm.Slice())
        pm.set_data({"grid": np.arange(3.0)})  # which the density does not use
        zv.from_pymc(trace)
        for name in ("x", "y"):
            pm.set_data({name: conjugate.Y + 0.001})
            with pytest.raises(zv.InputError, match=rf"data .*{name.replace('y', 'observed')}"):
                zv.from_pymc(trace)
            pm.set_data({name: conjugate.Y})


def test_an_interrupted_run_gives_its_finished_draws():
    with pm.Model() as model:
        pm.Gamma("g", 3, 1)
    trace = nutpie.sample(
        nutpie.compile_pymc_model(model), draws=400, chains=3, seed=1, progress_bar=False
    )
    whole = zv.from_pymc(trace, model)

    def stop_at(lengths):  # as nutpie pads the chains that are behind
        for group in (trace.posterior, trace.sample_stats):
            for array in group.data_vars.values():
                for chain, length in enumerate(lengths):
                    array.values[chain, length:] = np.nan if array.dtype.kind == "f" else 0

    stop_at([400, 3, 300])
    with pytest.warns(zv.ZVWarning, match="finished 400, 3, 300 draws. The first 300 of 2 chains"):
        draws = zv.from_pymc(trace, model)
    np.testing.assert_array_equal(draws.gradient, whole.gradient[[0, 2], :300])
    assert_within_errors(zv.estimate(draws, trace.posterior["g"]), 3.0, 1e-9)
    stop_at([0, 0, 0])
    with pytest.raises(zv.InputError, match="during its warm-up"):
        zv.from_pymc(trace, model)


def test_the_density_is_compiled_once_whatever_the_layout_of_its_arguments():
    event = pytest.importorskip("numba.core.event")
    with pm.Model() as model:
        pm.Normal("b", [1.0, 2.0, 3.0], 1.0)
    draws = zv.from_pymc(sample(model, 100), model)
    with event.install_recorder("numba:compile") as compiled:
        draws.target.log_density(np.asfortranarray(draws.x[0]))
    assert not compiled.buffer
