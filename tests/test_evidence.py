"""The log evidence, against the closed forms of conjugate models."""

import numpy as np
import pytest
from scipy import special, stats

import zvframework as zv
from benchmarks.evidence import counts, regression
from tests.helpers import assert_covers, assert_within_errors, normal_draws, polynomial

METHODS = ["first_order", "second_order", "ratios"]
# A N(0, 1) prior, and the likelihood exp(−10(x − 1)²).
EXACT = -0.5 * np.log(21) - 10 / 21
LADDER = np.linspace(0, 1, 12) ** 3


def arrays(ladder=LADDER, seed=0, n=400):
    """Return exact draws from each power posterior, as `Tempered` takes them."""
    precision = 1 + 20 * ladder[:, None, None]
    z = np.random.default_rng(seed).standard_normal((len(ladder), n, 1))
    x = 1 - 1 / precision + z / np.sqrt(precision)
    return [ladder, x, -10 * (x[..., 0] - 1) ** 2, -20 * (x - 1), -x]


def assert_holds(result, exact):
    lower, upper = result.interval(1 - 1e-4)
    assert lower <= exact <= upper, (result, exact)


@pytest.mark.parametrize("model", [regression, counts])
def test_our_samplers_give_the_closed_form(model):
    prior, likelihood, exact = model()
    tempered = zv.temper(prior, likelihood, 400, warmup=200, rng=1, overlap=0.8)
    for method in METHODS:
        result = zv.evidence(tempered, method, estimator=polynomial(2), check=False)
        assert_holds(result, exact)
        assert result.se < result.plain_se


def test_a_scipy_prior_given_temperatures_and_the_default_controls():
    likelihood = zv.FunctionTarget(
        lambda x: -10 * (x[:, 0] - 1) ** 2, 1, lambda x: -20 * (x - 1), vectorized=True
    )
    tempered = zv.temper(
        stats.norm(), likelihood, 400, warmup=200, rng=1, sampler=zv.HMC(), temperatures=LADDER
    )
    assert tempered.temperatures.tolist() == LADDER.tolist()
    result = zv.evidence(tempered)
    assert_holds(result, EXACT)
    assert result.log_evidence == pytest.approx(EXACT, abs=0.01)
    assert "quadrature bias" in repr(result)


@pytest.mark.parametrize("method", METHODS[:2])
def test_the_reported_bias_is_that_of_the_quadrature(method):
    # At degree 6 the three cumulants are exact, so the quadrature's is the only error left.
    result = zv.evidence(zv.Tempered(*arrays()), method, estimator=polynomial(6))
    assert result.se < 1e-8
    assert result.bias == pytest.approx(result.log_evidence - EXACT, rel=0.1)


@pytest.mark.parametrize("refined", [False, True])
@pytest.mark.parametrize("method", METHODS[1:])
def test_intervals_cover(method, refined):
    hits, widths, ladder = [], [], np.linspace(0, 1, 6) ** 3
    for seed in range(50):
        tempered = zv.Tempered(*arrays(ladder, seed))
        temperatures = np.linspace(0, 1, 11) ** 3 if refined else None
        lower, upper = zv.evidence(
            tempered, method, estimator=polynomial(1), temperatures=temperatures, check=False
        ).interval()
        hits.append(lower <= EXACT <= upper)
        widths.append(upper - lower)
    assert np.median(widths) < 0.5
    assert_covers(hits, 50, 0.95)


def test_a_finer_schedule_removes_the_bias_without_new_draws():
    tempered = zv.Tempered(*arrays(np.linspace(0, 1, 5) ** 2))
    with pytest.warns(zv.ZVWarning, match="bias.*more temperatures"):
        coarse = zv.evidence(tempered, "first_order", estimator=polynomial(4))
    ladder = tempered.schedule(0.99)
    fine = zv.evidence(tempered, estimator=polynomial(4), temperatures=ladder)
    assert abs(fine.log_evidence - EXACT) < 1e-4 < 0.1 < abs(coarse.log_evidence - EXACT)
    w = np.exp(ladder[1] * tempered.at(0).quantities["log_likelihood"])
    assert w.mean() ** 2 / np.mean(w**2) == pytest.approx(0.99, abs=1e-4)


def test_weighted_particles_and_a_huge_log_likelihood():
    ladder, x, log_likelihood, slope, score = arrays()
    # Every temperature reuses the prior's draws, weighted.
    x, log_likelihood, slope, score = (a[[0] * 12] for a in (x, log_likelihood, slope, score))
    tempered = zv.Tempered(
        ladder, x, log_likelihood - 1e6, slope, score, log_weights=ladder[:, None] * log_likelihood
    )
    for method in METHODS:
        assert_holds(zv.evidence(tempered, method, estimator=polynomial(2)), EXACT - 1e6)


@pytest.mark.parametrize("method", METHODS[1:])
def test_control_functionals_serve_as_the_controls(method):
    estimator = zv.Estimator(zv.SteinField(), zv.KernelBasis(degree=2, stretch=2))
    result = zv.evidence(zv.Tempered(*arrays(n=100)), method, estimator=estimator)
    assert_holds(result, EXACT)
    assert result.se < result.plain_se / 10


def test_ratios_warn_of_a_step_that_is_too_long():
    ladder, x, log_likelihood, slope, score = arrays(np.array([0, 1.0]))
    tempered = zv.Tempered(ladder, x, 30 * log_likelihood, slope, score)
    with pytest.warns(zv.ZVWarning, match="stay effective"):
        zv.evidence(tempered, "ratios", estimator=polynomial(1))


def test_a_wrong_gradient_is_caught():
    *rest, slope, score = arrays()
    with pytest.raises(zv.InvalidControlsError):
        zv.evidence(zv.Tempered(*rest, -slope, score))


@pytest.mark.parametrize("shift", [-5000, 5000])
def test_integrands_on_the_log_scale(shift):
    draws = zv.Draws(*normal_draws())
    log_f = {"a": lambda x: shift + x / 2, "b": lambda x: np.where(x[:, 0] > 0, shift, -np.inf)}
    result = zv.log_expectation(draws, log_f, estimator=polynomial(2))
    assert result.names == ("a[0]", "a[1]", "b")
    assert_within_errors(result, shift + np.array([1 / 8, 1 / 8, np.log(0.5)]))
    assert np.all(result.variance_ratio[:2] > 20)


def test_a_negative_expectation_falls_back_to_the_plain_mean():
    draws = zv.Draws(*normal_draws((100, 1)))
    spoiled = polynomial(1, zv.Fixed(-1e6 * draws.x.mean()))
    with pytest.warns(zv.ZVWarning, match="negative"):
        result = zv.log_expectation(draws, lambda x: x, estimator=spoiled, check=False)
    assert result.mean[0] == pytest.approx(np.log(np.exp(draws.x).mean()))


@pytest.mark.parametrize(
    ("position", "change", "message"),
    [
        (0, lambda t: t[::-1], "rise strictly"),
        (0, lambda t: t / 2, "from 0 to 1"),
        (1, lambda x: np.moveaxis(x, 0, -1), "moveaxis"),
        (2, lambda v: np.where(v < -60, -np.inf, v), "temperature 0.*log_likelihood is -inf"),
        (3, lambda g: g[:, :5], "likelihood_gradient has shape"),
    ],
)
def test_bad_arrays_are_explained(position, change, message):
    given = arrays()
    given[position] = change(given[position])
    with pytest.raises(zv.InputError, match=message):
        zv.Tempered(*given)


def test_bad_options_are_explained():
    tempered, (prior, likelihood, _) = zv.Tempered(*arrays()), regression()
    for call, message in [
        (lambda: zv.evidence(tempered, "smc"), "ratios"),
        (lambda: zv.evidence(tempered.at(1)), "zv.temper"),
        (lambda: tempered.at(1.5), "between 0 and 1"),
        (lambda: zv.temper(prior, likelihood, overlap=1), "overlap"),
        (lambda: zv.temper(stats.norm(), likelihood), "same parameters"),
        (lambda: zv.log_expectation(tempered.at(1), lambda x: x - np.inf), "at every draw"),
    ]:
        with pytest.raises(zv.InputError, match=message):
            call()


def test_an_integrand_that_diverges_at_the_prior_gets_the_ratios():
    """One observation of 1 ~ Normal(0, sd), with sd half-normal: E[log L] is −∞ under the prior."""
    prior = zv.FunctionTarget(
        lambda u: u[:, 0] - np.exp(2 * u[:, 0]) / 2, 1, lambda u: 1 - np.exp(2 * u), True
    )
    seen = zv.FunctionTarget(
        lambda u: -u[:, 0] - np.exp(-2 * u[:, 0]) / 2, 1, lambda u: np.exp(-2 * u) - 1, True
    )
    found = zv.evidence(zv.temper(prior, seen, 500, warmup=200, rng=0, sampler=zv.HMC()))
    lower, upper = found.interval(1 - 1e-4)
    assert lower < np.log(np.sqrt(2 / np.pi) * special.k0(1)) < upper < lower + 0.1
