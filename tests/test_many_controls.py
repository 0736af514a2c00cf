"""The penalised, ensemble and own-coordinate rules."""

import numpy as np
import pytest
from scipy import special

import zvframework as zv
from benchmarks.many_controls import log_gamma
from tests.helpers import (
    assert_covers,
    assert_within_errors,
    normal_draws,
    polynomial,
    skewed_draws,
)
from zvframework.draws.quantities import Quantities
from zvframework.estimators.estimator import subsample
from zvframework.fitting.accumulate import accumulate
from zvframework.rules.factor import Factor
from zvframework.rules.sparse_path import SparsePath

MEAN = special.digamma(5)
RULES = [zv.Ridge(), zv.Lasso(), zv.ElasticNet(), zv.Ensemble(5), zv.OwnCoordinates()]


def estimator_for(rule, degree=2):
    return polynomial(degree, rule, cross_terms=not isinstance(rule, zv.OwnCoordinates))


def fitted(estimator, draws, f):
    """Return the groups, the fit, and the controls and the quantities at every draw."""
    sample = subsample(draws)
    controls, rule = estimator.adapt(sample)
    groups = accumulate(controls, rule, Quantities.of(f, draws), sample)
    block = sample.at(slice(0, draws.size))
    return groups, rule.fit(groups), controls.evaluate(block), groups.f(block)


def coefficients_without_each_group(groups, fit):
    return fit.refitted(np.tile(np.eye(groups.total.k), (len(groups), 1, 1)))


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("shape", [(400, 3), (48, 10)], ids=["tall", "wide"])
@pytest.mark.parametrize(("l1_ratio", "exact_degree"), [(0, 0), (0, 1), (0.5, 1), (1, 0), (1, 1)])
def test_fit_and_refits_minimise_the_stated_objective(l1_ratio, exact_degree, shape, weighted):
    x, s = skewed_draws(shape)
    w = np.exp(x[:, 1] * weighted)
    draws = zv.Draws(x, s, log_weights=np.log(w) if weighted else None)
    rule = zv.ElasticNet(0.02, l1_ratio=l1_ratio, exact_degree=exact_degree)
    groups, fit, u, f = fitted(polynomial(2, rule), draws, np.sin(3 * x[None, :, :2]))
    rms, sd = np.sqrt(np.average(u**2, 0, w)), np.sqrt(np.cov(f.T, aweights=w, ddof=0).diagonal())
    penalty = 0.02 * (np.arange(u.shape[1]) >= exact_degree * shape[1])[:, None]
    group = np.arange(shape[0]) * 16 // shape[0]
    for g, theta in enumerate([*coefficients_without_each_group(groups, fit), fit.coefficients]):
        rows = group != g
        residual = ((f + u @ theta) / sd)[rows]
        residual -= np.average(residual, 0, w[rows])
        theta = theta * rms[:, None] / sd
        slope = (u / rms)[rows].T @ (residual * w[rows, None]) / w[rows].sum()
        slope += penalty * ((1 - l1_ratio) * theta + l1_ratio * np.sign(theta))
        assert np.all(np.abs(slope) <= penalty * l1_ratio * ((theta == 0) + 1.1e-3) + 1e-9)
    assert (fit.coefficients == 0).any() == (l1_ratio > 0)


@pytest.mark.parametrize("rule", [zv.Ridge(0), zv.Lasso(0), zv.Ensemble()], ids=repr)
def test_without_a_penalty_it_is_least_squares(rule):
    draws = zv.Draws(*skewed_draws((4, 100, 3)))
    ours, reference = (polynomial(2, r).estimate(draws) for r in (rule, None))
    assert ours.mean == pytest.approx(reference.mean, abs=1e-10)
    assert ours.se == pytest.approx(reference.se, rel=1e-6)


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_a_refit_does_not_learn_f_from_the_group_that_it_leaves_out(rule):
    """Most of f is noise, so only a fit that has seen a draw can cancel it there."""
    seen = unseen = 0.0
    for seed in range(4):
        x, s = skewed_draws((96, 14), seed)
        noise = np.random.default_rng(100 + seed).standard_normal((96, 8))
        f = noise + 0.5 * x[:, :8]
        groups, fit, u, _ = fitted(estimator_for(rule), zv.Draws(x, s), f[None])
        thetas = coefficients_without_each_group(groups, fit)
        held_out = np.vstack([u[6 * g : 6 * g + 6] @ theta for g, theta in enumerate(thetas)])
        seen -= np.mean(noise * (u @ fit.coefficients))
        unseen -= np.mean(noise * held_out)
    # A leak gives 1. The refits share a penalty that all the draws chose, which leaves 0.25 ± 0.1.
    assert seen > 0
    assert unseen / seen < 0.65


@pytest.mark.parametrize(
    "rule", [zv.Ridge(exact_degree=1), zv.Lasso(exact_degree=1), zv.Ensemble()], ids=repr
)
def test_stays_exact_for_a_gaussian_with_more_controls_than_draws(rule):
    z, _ = normal_draws((80, 15))
    root = np.eye(15) + 0.3
    draws = zv.Draws(1e4 + z @ root, -z @ np.linalg.inv(root))
    assert polynomial(2, rule).estimate(draws).mean == pytest.approx(1e4, abs=1e-8)


def test_lasso_finds_the_few_controls_that_matter():
    draws = zv.Draws(*normal_draws((100, 20)))
    result = polynomial(2, zv.Lasso()).estimate(draws, lambda x: x[:, 0] * x[:, 1])
    assert abs(result.mean[0]) < 1e-4 * result.plain_se[0]
    assert result.control_names[np.abs(result.coefficients[0]).argmax()] == "x[0]*x[1]"
    assert np.count_nonzero(result.coefficients) < 50


def test_ensemble_is_the_average_of_its_members():
    x, s = skewed_draws((64, 4))
    rule = zv.Ensemble(3, size=8, rng=5)
    groups, fit, u, f = fitted(polynomial(2, rule), zv.Draws(x, s), None)
    rng = np.random.default_rng(5)
    subsets = [np.r_[:4, 4 + rng.choice(10, 4, replace=False)] for _ in range(3)]
    for g, theta in enumerate([*coefficients_without_each_group(groups, fit), fit.coefficients]):
        rows, expected = np.arange(64) // 4 != g, np.zeros((14, 4))
        for columns in subsets:
            design = np.column_stack([np.ones(64), u[:, columns]])
            expected[columns] -= np.linalg.lstsq(design[rows], f[rows])[0][1:] / 3
        assert theta == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("shape", [(4, 300, 5), (1, 64, 30)], ids=["tall", "wide"])
@pytest.mark.parametrize("coordinates", [None, [3, [0, 4]]])
def test_own_coordinates_equal_a_polynomial_in_them(coordinates, shape):
    x, s = skewed_draws(shape)
    x[..., 1], s[..., 1] = 2.0, 0.0  # a fixed coordinate must not shift the others
    draws = zv.Draws(x, s, log_weights=0.1 * x[..., 2])
    f = np.stack([x[..., 3] ** 2, np.exp(x[..., 0] / 2) + 0.2 * x[..., 4]], axis=2)
    ours = estimator_for(zv.OwnCoordinates(coordinates), 3).estimate(draws, f, check=False)
    for j, own in enumerate(coordinates or [3, 0]):
        single = polynomial(3, coordinates=own, cross_terms=False).estimate(draws, f, check=False)
        assert ours.mean[j] == pytest.approx(single.mean[j], abs=1e-9)
        assert ours.se[j] == pytest.approx(single.se[j], rel=1e-5)


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_intervals_cover_with_more_controls_than_draws(rule):
    hits, errors, plain_errors = [], [], []
    for seed in range(12):
        draws = zv.Draws(*skewed_draws((64, 11), seed))
        result = estimator_for(rule).estimate(draws, check=False)
        lower, upper = result.interval()
        hits.append((lower <= MEAN) & (upper >= MEAN))
        errors.append(result.mean - MEAN)
        plain_errors.append(result.plain_mean - MEAN)
    assert_covers(hits, np.size(hits), 0.92)
    assert np.mean(np.square(errors)) < 0.7 * np.mean(np.square(plain_errors))


@pytest.mark.parametrize(
    ("correlation", "rule", "least"), [(0.0, "TabulatedMarginal", 20), (0.7, "Lasso", 2)]
)
def test_estimate_uses_them_when_dimensions_are_many(correlation, rule, least):
    (draws,), truth = log_gamma(1, (200, 50), correlation)
    result, linear = zv.estimate(draws), polynomial(1).estimate(draws)
    assert np.mean([rule in choice for choice in result.choice]) > 0.5
    assert least * np.sum((result.mean - truth) ** 2) < np.sum((linear.mean - truth) ** 2)


def test_estimate_gains_with_fewer_draws_than_dimensions():
    result = zv.estimate(zv.Draws(*skewed_draws((100, 400))), check=False)
    assert np.mean(["OwnCoordinates" in choice for choice in result.choice]) > 0.5
    assert 3 * np.sum((result.mean - MEAN) ** 2) < np.sum((result.plain_mean - MEAN) ** 2)


@pytest.mark.parametrize("rule", RULES, ids=repr)
def test_constants_extreme_scales_and_a_pilot(rule):
    pilot, draws = (zv.Draws(*skewed_draws((2, 100, 3), seed)) for seed in (0, 1))

    def f(x):
        return np.column_stack([x[:, 0], 1e-150 * x[:, 0], np.full(len(x), 7.0)])

    result = estimator_for(rule).estimate(draws, f)
    assert result.mean == pytest.approx(
        result.mean[0] * np.array([1, 1e-150, 0]) + [0, 0, 7], rel=1e-9, abs=0
    )
    second = estimator_for(rule).fit(pilot).estimate(draws)
    assert_within_errors(second, MEAN)
    assert np.all(second.variance_ratio > 10)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: polynomial(2, zv.Lasso(-1)), "at least 0"),
        (lambda: polynomial(2, zv.Ridge("cv")), "None to choose"),
        (lambda: polynomial(2, zv.ElasticNet(l1_ratio=2)), "between 0"),
        (lambda: polynomial(3, zv.Ridge(exact_degree=2)), "too many"),
        (lambda: polynomial(2, zv.Ensemble(size=60)), "too many"),
        (lambda: polynomial(3, zv.Ensemble(exact_degree=2)), "raise size"),
        (lambda: polynomial(2, zv.OwnCoordinates()), "cross_terms=False"),
        (lambda: estimator_for(zv.OwnCoordinates([0])), "1 entries for 10 quantities"),
        (lambda: estimator_for(zv.OwnCoordinates([10] * 10)), "only 10"),
        (
            lambda: zv.Estimator(zv.Schrodinger(), zv.Basis(np.sin), zv.Ridge(exact_degree=1)),
            "no degrees",
        ),
    ],
)
def test_bad_options_are_explained(make, message):
    with pytest.raises(zv.InputError, match=message):
        make().estimate(zv.Draws(*normal_draws((64, 10))))


def test_the_lasso_leaves_its_path_once_the_fit_gets_worse(monkeypatch):
    steps, advance = [], SparsePath.advance
    monkeypatch.setattr(SparsePath, "advance", lambda *args: steps.append(1) or advance(*args))
    noise = normal_draws((1, 64, 1), 1)[0]
    polynomial(2, zv.Lasso()).estimate(zv.Draws(*normal_draws((64, 12))), noise, check=False)
    assert len(steps) < 15  # of the 30 halvings that reach least squares


@pytest.mark.parametrize(("dim", "degree"), [(4, 2), (9, 3)])
def test_only_a_small_fit_is_factored_again_for_each_group(monkeypatch, dim, degree):
    calls, of = [], Factor.of
    monkeypatch.setattr(Factor, "of", lambda *args, **kw: calls.append(1) or of(*args, **kw))
    polynomial(degree).estimate(zv.Draws(*normal_draws((4, 1000, dim))), "x[0]", check=False)
    assert (len(calls) > 8) == (dim == 4)
