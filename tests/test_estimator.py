"""Fitting, the jackknife and the two-stage estimate."""

import pickle

import numpy as np
import pytest
from scipy import special

import zvframework as zv
from tests.helpers import (
    BANKNOTE_MEANS,
    assert_covers,
    assert_within_errors,
    autoregression,
    banknote,
    normal_draws,
    polynomial,
    skewed_draws,
    zvcv_reference,
)


@pytest.mark.parametrize(
    ("key", "estimator"),
    [
        ("degree_1", polynomial(1)),
        ("degree_2", polynomial(2)),
        ("degree_3", polynomial(3)),
        ("degree_2_weighted", polynomial(2)),
        ("degree_2_coordinates_1_2", polynomial(2, coordinates=[0, 1])),
    ],
)
def test_least_squares_agrees_with_zvcv(key, estimator):
    x, gradient, log_weights, expected = zvcv_reference()
    draws = zv.Draws(x, gradient, log_weights=log_weights if "weighted" in key else None)
    result = estimator.estimate(draws, check=False)
    assert result.mean == pytest.approx(expected[f"least_squares_{key}"], abs=1e-8)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("dim", "degree"), [(2, 2), (8, 3)], ids=["direct", "iterative"])
def test_error_is_the_jackknife_that_refits(dim, degree, weighted):
    x, s = skewed_draws((4, 400, dim))
    log_weights = 0.2 * x[..., 0] * weighted
    draws = zv.Draws(x, s, log_weights=log_weights if weighted else None)
    f = np.sin(x[..., :2]).reshape(-1, 2)
    result = polynomial(degree).estimate(draws, f.reshape(4, 400, 2), check=False)

    u = zv.Schrodinger().apply(zv.Polynomial(degree), zv.Block(draws, slice(None)))
    root = np.exp(log_weights / 2).reshape(-1, 1)
    A, b = np.column_stack([np.ones(1600), u]) * root, f * root
    group = np.arange(1600) // 100
    refits = np.array([np.linalg.lstsq(A[group != g], b[group != g])[0][0] for g in range(16)])
    assert result.mean == pytest.approx(np.linalg.lstsq(A, b)[0][0], rel=1e-9)
    assert result.se == pytest.approx(np.sqrt(15 * refits.var(axis=0)), rel=1e-3)


@pytest.mark.parametrize("model", ["Probit", "Logit"])
def test_banknote_errors_are_small_and_honest(model):
    """A short version of benchmarks/banknote.py."""
    target, truth, runs = banknote(model), BANKNOTE_MEANS[model], 100
    pool = zv.MALA().sample(target, 1000, chains=4 * runs, rng=1)
    results = [
        polynomial(2).estimate(zv.Draws(pool.x[i::runs], pool.gradient[i::runs]), check=False)
        for i in range(runs)
    ]
    errors = np.array([r.mean - truth for r in results])
    plain = np.array([r.plain_mean - truth for r in results])
    assert np.mean(plain**2) > 500 * np.mean(errors**2)
    assert_covers([np.abs(r.mean - truth) < r.interval()[1] - r.mean for r in results], runs, 0.92)


def test_errors_allow_for_autocorrelation():
    x = autoregression(0.9, (400, 1000, 1))
    results = [zv.average(zv.Draws(x[i : i + 4]), check=False) for i in range(0, 400, 4)]
    # Each se² has 15 degrees of freedom, and groups of 250 draws lose 4% of τ = 19.
    assert np.mean([r.se**2 for r in results]) == pytest.approx(19 / 4000, rel=0.04 + 4 * 0.037)


def test_two_stages_freeze_the_coefficients():
    pilot, second = (zv.Draws(*skewed_draws(seed=seed)) for seed in (1, 2))
    fitted = polynomial(2).fit(pilot)
    result = fitted.estimate(second)
    given = polynomial(2, zv.Fixed(fitted.coefficients)).estimate(second)
    assert result.coefficients == pytest.approx(polynomial(2).estimate(pilot).coefficients)
    assert result.mean == pytest.approx(given.mean, rel=1e-12)
    assert result.se == pytest.approx(given.se, rel=1e-8)
    assert_within_errors(result, special.digamma(5))
    assert np.all(result.variance_ratio > 20)


def test_an_array_must_be_passed_again_to_the_second_stage():
    pilot, second = (zv.Draws(*skewed_draws(seed=seed)) for seed in (1, 2))
    fitted = polynomial(1).fit(pilot, np.exp(pilot.x[..., 0]))
    with pytest.raises(zv.InputError, match="Pass its values"):
        fitted.estimate(second)
    assert fitted.estimate(second, np.exp(second.x[..., 0])).mean == pytest.approx(5)


def test_fast_version_adds_the_covariance_times_the_gradient():
    x, s = skewed_draws((4000, 2))
    result = polynomial(1, zv.FastVersion()).estimate(zv.Draws(x, s))
    assert result.series[0] == pytest.approx(x + s @ np.cov(x.T, ddof=0))
    assert np.all(result.variance_reduction > 0.8)
    with pytest.raises(zv.InputError, match=r"Polynomial\(1\)"):
        polynomial(2, zv.FastVersion()).estimate(zv.Draws(x, s))


def test_dependent_controls_are_dropped_and_named():
    draws = zv.Draws(*skewed_draws())
    trial = zv.Basis(
        lambda x: np.column_stack([x, x.sum(axis=1), np.ones(len(x))]),
        names=["a", "b", "sum", "one"],
    )
    result = zv.Estimator(zv.Schrodinger(), trial).estimate(draws)
    assert len(result.dropped) == 2
    assert "one" in result.dropped
    assert result.mean == pytest.approx(polynomial(1).estimate(draws).mean, abs=1e-8)


def test_every_form_of_f_gives_the_same_answer():
    x, s = skewed_draws()
    draws, estimator = zv.Draws(x, s), polynomial(2)
    expected = estimator.estimate(draws, lambda x: x**2)
    named = estimator.estimate(draws, {"a": x[..., 0] ** 2, "b": lambda x: x[:, 1] ** 2})
    stored = estimator.estimate(zv.Draws(x, s, quantities={"q": x[..., None, :] ** 2}))
    for result in (estimator.estimate(draws, x**2), named, stored):
        assert result.mean == pytest.approx(expected.mean)
    assert (expected.names, named.names) == (("f[0]", "f[1]"), ("a", "b"))
    assert (stored.names, stored.shapes) == (("q[0,0]", "q[0,1]"), {"q": (1, 2)})


def test_result_is_frozen_printable_and_picklable():
    result = polynomial(2).estimate(zv.Draws(*skewed_draws(), names=["alpha", "beta"]))
    with pytest.raises(AttributeError):
        result.mean = 0
    with pytest.raises(ValueError, match="read-only"):
        result.mean[0] = 0
    row = str(result).splitlines()[1].split()
    assert row[0] == "alpha"
    assert float(row[1]) == pytest.approx(result.mean[0], abs=result.se[0] / 10)
    assert pickle.loads(pickle.dumps(result)).series == pytest.approx(result.series)
    assert result.ess / result.plain_ess == pytest.approx(result.variance_ratio)
    assert np.diag(result.covariance) == pytest.approx(result.se**2)


def test_a_lag_window_stays_short_beside_a_block_of_a_very_long_run():
    """Each block of some thousand rows works out the controls again within a window of its ends."""
    x = normal_draws((4, 2**19, 1))[0]
    _, rule = polynomial(1, zv.Spectral()).adapt(zv.Block.subsample(zv.Draws(x, -x)))
    assert rule.window < 1000
