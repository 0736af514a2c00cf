"""The evidence of a user's own model, against conjugate answers."""

import re
from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import zvframework as zv
from tests.extras.conjugate import COUNTS, Y
from tests.helpers import DATA, assert_within_errors

ALPHA = np.array([1.0, 2.0, 3.0])


def exact(y=Y, centre=0.0):
    """Given tau ~ Gamma(3, rate 2) and mu ~ Normal(centre, precision tau), y follows a t law."""
    return stats.multivariate_t(np.full(len(y), centre), (np.eye(len(y)) + 1) * 2 / 3, 6).logpdf(y)


def evidence(model, **options):
    return zv.evidence(zv.temper(model, draws=500, warmup=200, rng=1, **options))


def assert_near(found, truth, within):
    lower, upper = found.interval(1 - 1e-4)
    assert truth - within < lower < truth < upper < truth + within, (found, truth)


def test_the_bayes_factor_of_the_manual():
    page, names = (DATA.parent.parent / "docs/evidence.md").read_text("utf-8"), {}
    exec(re.search(r"```python title=pymc\n(.*?)```", page, re.S)[1], names)
    assert_near(names["near"], exact(), 0.002)
    assert_within_errors(names["result"], exact() - exact(centre=4.0))
    with pytest.raises(zv.InputError, match=r"zv\.temper\(model\)"):
        zv.evidence(names["model"](0))


def test_the_way_from_the_prior_with_a_simplex_and_a_variable_that_the_data_ignore():
    with pm.Model() as model:
        pm.Normal("idle", 3, 2)
        pm.Multinomial("counts", 14, pm.Dirichlet("w", ALPHA), observed=COUNTS)
    truth = stats.dirichlet_multinomial(ALPHA, 14).logpmf(COUNTS)
    assert_near(evidence(model, from_prior=True), truth, 0.05)


def test_an_ordered_prior_is_normalised():
    with pm.Model() as model:
        cuts = pm.Normal("cuts", shape=2, transform=pm.distributions.transforms.ordered)
        model.set_initval(cuts, [-1.0, 1.0])
        pm.Normal("y", cuts.sum(), 1, observed=1.0)
    assert_near(evidence(model), stats.norm(0, np.sqrt(3)).logpdf(1), 0.1)  # and not log 2 less


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (lambda: pm.Flat("a"), "prior of a is improper"),
        (lambda: pm.HalfFlat("a"), "prior of a is improper"),
        (lambda: pm.GaussianRandomWalk("a", init_dist=pm.Flat.dist(), steps=2), "a is improper"),
        (lambda: pm.Poisson("a", 3), "discrete variables a"),
        (lambda: pm.Potential("wall", pm.math.log(pm.Normal("a", initval=1) > 0)), "hard limit"),
    ],
)
def test_a_pymc_model_without_an_evidence_is_refused(variable, cause):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("b", variable().sum()), observed=1.0)
    with pytest.raises(zv.InputError, match=cause):
        zv.temper(model, draws=100, warmup=100, rng=1)


def test_bambi():
    bambi = pytest.importorskip("bambi", reason="Bambi is installed from Python 3.12 on")
    x, normal = np.arange(7.0), bambi.Prior("Normal", mu=0, sigma=2)
    priors = {"Intercept": normal, "x": normal, "sigma": 1.0}
    model = bambi.Model("y ~ x", pd.DataFrame({"x": x, "y": Y}), priors=priors)
    covariance = np.eye(7) + 4 + 4 * np.outer(x - 3, x - 3)  # Bambi centres the predictor
    assert_near(evidence(model), stats.multivariate_normal(cov=covariance).logpdf(Y), 0.002)


def test_numpyro():
    numpyro, jax = pytest.importorskip("numpyro"), pytest.importorskip("jax")
    laws = numpyro.distributions

    def model(y, seen=None, flat=False):
        tau = numpyro.sample("tau", laws.Gamma(3.0, 2.0))
        mu = numpyro.sample("mu", laws.Normal(0.0, tau**-0.5).mask(not flat))
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", laws.Normal(mu, tau**-0.5), obs=y, obs_mask=seen)

    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=1, num_samples=1, progress_bar=False
    )
    mcmc.run(jax.random.key(1), Y.copy())
    assert_near(evidence(mcmc), exact(), 0.002)
    assert_near(
        evidence(partial(model, Y[:3], np.array([True, False, True]))), exact(Y[:3:2]), 0.05
    )
    for given, cause in [
        (model, r"functools\.partial"),
        (partial(model, Y, flat=True), "prior of mu is improper"),
    ]:
        with pytest.raises(zv.InputError, match=cause):
            zv.temper(given)
