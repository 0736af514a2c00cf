"""The fused polynomial paths against the definitions, in every basis that they use."""

import numpy as np
import pytest

import zvframework as zv
from tests.helpers import polynomial

FAMILIES = [
    zv.Polynomial(1),
    zv.Polynomial(2),
    zv.Polynomial(4),
    zv.Polynomial(3, min_degree=2),
    zv.Polynomial(3, coordinates=[0, 2]),
    zv.Polynomial(4, cross_terms=False),
    zv.Polynomial(3, min_degree=2, cross_terms=False, coordinates=[1, 2]),
]
MATRIX = np.array([[2.0, 0.5, 0.1], [0.5, 1.0, -0.3], [0.1, -0.3, 3.0]])
OPERATORS = [
    zv.Schrodinger(),
    zv.Schrodinger(MATRIX),
    zv.Schrodinger(lambda x: 1 + x**2),
    zv.Schrodinger(lambda x: MATRIX + x[:, :, None] * x[:, None]),
    zv.SteinField(),
]


def correlated_draws(correlation):
    cov = (correlation + (1 - correlation) * np.eye(3)) * np.outer([1, 2, 0.5], [1, 2, 0.5])
    return zv.Independent().sample(zv.models.Gaussian([1, -2, 0.5], cov), 400, chains=1, rng=0)


def test_values_are_the_monomials_in_the_documented_order():
    trial = zv.Polynomial(3)
    assert trial.value(np.array([[2.0, 3.0]])).tolist() == [[2, 3, 4, 6, 9, 8, 12, 18, 27]]
    assert trial.labels("ab") == ["a", "b", "a^2", "a*b", "b^2", "a^3", "a^2*b", "a*b^2", "b^3"]


@pytest.mark.parametrize("trial", FAMILIES, ids=repr)
def test_derivatives_match_finite_differences(trial):
    x = correlated_draws(0.3).x[0, :20]
    numerical = zv.Basis(trial.value)
    assert trial.value(x).shape == (20, trial.count(3))
    assert trial.gradient(x) == pytest.approx(numerical.gradient(x), rel=1e-7, abs=1e-7)
    assert trial.laplacian(x) == pytest.approx(numerical.laplacian(x), rel=1e-6, abs=1e-6)


@pytest.mark.parametrize("correlation", [0.0, 0.99], ids=["scaled", "rotated"])
@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
@pytest.mark.parametrize("trial", FAMILIES, ids=repr)
def test_reported_coefficients_refer_to_the_raw_monomials(trial, operator, correlation):
    draws = correlated_draws(correlation)
    f = np.sin(draws.x[0, :, :2])
    result = zv.Estimator(operator, trial).estimate(draws, f, check=False)
    block = zv.Block(draws, slice(None))
    raw = operator.apply(trial, block)
    unfused = operator.apply(zv.Basis(trial.value, original_scale=trial.original_scale), block)
    assert np.abs(raw - unfused).max() < 1e-7 * np.abs(raw).max()
    assert result.series[0] == pytest.approx(f + raw @ result.coefficients.T, abs=1e-6)
    assert len(result.control_names) == raw.shape[1]


def test_minimum_degree_is_not_centred():
    """Example 5.1 of Mira et al.: x² alone gives the mean of an exponential exactly."""
    x = np.random.default_rng(0).exponential(size=2000)
    draws = zv.Draws(x, gradient=-np.ones_like(x), bounds=[(0, None)])
    assert polynomial(2, min_degree=2).estimate(draws).mean == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "options", [{"degree": 0}, {"degree": 1.5}, {"degree": 2, "min_degree": 3}]
)
def test_impossible_degrees_are_refused(options):
    with pytest.raises(zv.InputError, match="degree"):
        zv.Polynomial(**options)


def test_one_correlated_pair_does_not_hide_a_sparse_fit_from_the_lasso():
    covariance = np.eye(30)
    covariance[0, 1] = covariance[1, 0] = 0.995
    draws = zv.Independent().sample(zv.models.Gaussian(np.zeros(30), covariance), 50, rng=0)
    estimator = zv.Estimator(zv.Schrodinger(), zv.Polynomial(2), zv.Lasso())
    result = estimator.estimate(draws, lambda x: x[:, 5] ** 2, check=False)
    assert result.variance_ratio > 100  # one of the 495 controls is exact


@pytest.mark.parametrize(("degree", "rotated"), [(1, False), (2, True)])
def test_linear_functions_are_spared_a_rotation_that_powers_need(degree, rotated):
    z = np.random.default_rng(0).standard_normal((1000, 2))
    sample = zv.Block.subsample(zv.Draws(z @ [[1, 1], [0, 0.12]]))  # a condition number near 300
    assert (zv.Polynomial(degree).adapt(sample)._frame.rotation is not None) == rotated
