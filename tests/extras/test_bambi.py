"""Bambi's traces, from which it has dropped the offsets and in which it has moved the intercept."""

import numpy as np
import pandas as pd
import pytensor
import pytest

import zvframework as zv
from tests.helpers import assert_within_errors

bambi = pytest.importorskip("bambi", reason="Bambi is installed from Python 3.12 on")

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"x": rng.normal(3, 1, 90), "g": list("abcdef") * 15, "k": list("uvwwv") * 18})
DATA["y"] = 1 + 2 * DATA.x + np.tile([-2, -1, 0, 1, 2, 3], 15) + rng.normal(size=90)
DATA["c"] = pd.Categorical(rng.choice(list("pqr"), 90))


def fit(model, draws=400, **options):
    options = {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False, **options}
    return model.fit(draws=draws, tune=draws, compute_convergence_checks=False, **options)


def test_a_flat_prior_gives_the_least_squares_line():
    flat = bambi.Prior("Flat")
    model = bambi.Model("y ~ x", DATA, priors={"Intercept": flat, "x": flat})
    result = zv.estimate(zv.from_pymc(fit(model), model), ["x", "Intercept"])
    assert_within_errors(result, np.polyfit(DATA.x, DATA.y, 1), 1e-9)
    assert (result.variance_ratio > 100).all()


def test_group_effects_get_their_offsets_back():
    model = bambi.Model("y ~ x + (k | g)", DATA)
    model.set_alias({"x": "slope"})
    trace = fit(model, omit_offsets=False)
    kept = [trace.posterior[name].values for name in ("1|g_offset", "k|g_offset")]
    trace["posterior"] = trace.posterior.to_dataset().drop_vars(["1|g_offset", "k|g_offset"])
    for given in (model, model.backend.model):
        draws = zv.from_pymc(trace, given)
        np.testing.assert_allclose(draws["1|g_offset"], kept[0])
        np.testing.assert_allclose(draws["k|g_offset"].sum(axis=2), kept[1].sum(axis=(2, 3)))
        centred = draws["Intercept"] + DATA.x.mean() * draws["slope"]
        np.testing.assert_allclose(draws["unconstrained(Intercept)"], centred, atol=1e-6)
    assert "1|g[a]" in zv.average(draws, check=False).labels


@pytest.mark.parametrize(
    ("formula", "family", "sampler"),
    [
        (bambi.Formula("y ~ x + k + (1 | g)", "sigma ~ x"), "gaussian", "nutpie"),
        (bambi.Formula("c ~ x + k"), "categorical", "pymc"),
    ],
)
@pytensor.config.change_flags(mode="FAST_COMPILE")  # a few draws need no compiled code
def test_several_intercepts(formula, family, sampler):
    model = bambi.Model(formula, DATA, family=family)
    trace = fit(model, draws=20, inference_method=sampler)
    draws = zv.from_pymc(trace, model)
    recorded = trace.sample_stats["logp" if sampler == "nutpie" else "lp"]
    assert np.ptp(draws.target.log_density(draws.x[0]) - recorded.values[0]) < 1e-8
    np.testing.assert_allclose(zv.from_pymc(trace, model.backend.model).x, draws.x, atol=1e-6)
