"""The parts for hierarchies on wide scales, short runs, outliers and several scales at once."""

import numpy as np
import pytest

import zvframework as zv
from benchmarks.diagonal_hmc import DiagonalHMC
from benchmarks.hierarchical import lattice
from tests import test_hierarchy
from tests.test_hierarchy import as_draws, effects, gaussian_given_hubs, integrated, walk
from tests.test_hub_search import centred_factors
from zvframework.estimators.separate_groups import SeparateGroups, hierarchy_if_any
from zvframework.hierarchy import gaussian, sizes


def misfit(model, hubs, **options):
    """The mean square of u + score after a `Straightening`."""
    learned = zv.Straightening(hubs, **options).adapt(zv.Block(as_draws(*model)))
    return learned.straighten(*model[:2]).misfit


def local_controls(model, f):
    estimator = zv.Estimator(zv.LocalControls(f, [0, 1]), zv.Polynomial(1))
    return estimator.controls(as_draws(*model)).reshape(len(model[0]), -1)


def correlated_pairs(seed):
    """Six pairs with the scales exp(h₀) and exp(h₁) and the correlation tanh(h₂)."""

    def precision(h):
        a, b, rho = np.exp(h[:, 0]), np.exp(h[:, 1]), np.tanh(h[:, 2])
        covariance = np.array([[a * a, rho * a * b], [rho * a * b, b * b]]).T
        return np.kron(np.eye(6), np.linalg.inv(covariance))

    def slope(h):
        return np.stack([precision(h + e) - precision(h - e) for e in 1e-5 * np.eye(3)], 1) / 2e-5

    return gaussian_given_hubs(precision, slope, 3, 3000, seed)


def test_effects_on_scales_over_many_orders_of_magnitude_are_straightened(monkeypatch):
    monkeypatch.setattr(test_hierarchy, "SPREAD", 1.5)
    assert misfit(effects(8), [0, 1]) < 1e-9


def hub_noise(n, seed, centred):
    """The mean squared error of the marginal scores of hubs that are independent normals."""
    x, score, _ = effects(12, n, seed, skewed=True, centred=centred)
    learned = zv.Marginalization([0, 1]).adapt(zv.Block(as_draws(x, score)))
    hubs, found = learned.transform(x, score)
    sd = learned.points(np.array([[1.0, test_hierarchy.SPREAD]]))
    return np.mean((found * sd + hubs / sd) ** 2)


@pytest.mark.parametrize(
    ("spread", "centred", "n", "most"),
    [(0.8, True, 3000, 3e-3), (0.3, False, 2000, 4e-4), (1.5, True, 3000, 2.0)],
)
def test_skewness_leaves_little_noise_in_the_hubs_scores(monkeypatch, spread, centred, n, most):
    """One run in 20 has more than `most`, so the median of five has once in a thousand."""
    monkeypatch.setattr(test_hierarchy, "SPREAD", spread)
    assert np.median([hub_noise(n, seed, centred) for seed in range(5)]) < most


def test_a_short_run_gets_few_monomials_in_the_hubs(monkeypatch):
    usual = [hub_noise(120, seed, True) for seed in range(40)]
    monkeypatch.setattr(sizes, "DRAWS_PER_MONOMIAL", 1)
    assert np.median([hub_noise(120, seed, True) / each for seed, each in enumerate(usual)]) > 1


def test_correlated_pairs_are_straightened():
    """The largest basis is allowed in more than half of all runs."""
    assert any(misfit(correlated_pairs(seed), [0, 1, 2]) < 2e-5 for seed in range(10))


@pytest.mark.fixed_seed  # one run in six has so small a scale
def test_high_powers_of_a_steep_exponential_are_left_out(monkeypatch):
    model = correlated_pairs(2)
    assert misfit(model, [0, 1, 2]) < 1e-3
    monkeypatch.setattr(gaussian, "_WIDE", gaussian._FINITE)
    assert misfit(model, [0, 1, 2]) > 1


def test_a_precision_that_is_fitted_as_negative_leaves_the_map_tame():
    """Far outside the draws, the polynomial that matches the precision 1 + h/2 is below zero."""
    x, score = gaussian_given_hubs(
        lambda h: (1 + h[..., None] / 2) * np.eye(4),
        lambda h: np.eye(4) / 2 + 0 * h[..., None, None],
        1,
    )
    learned = zv.Straightening([0]).adapt(zv.Block(as_draws(x, score)))
    far = np.array([[-4.0, 1, 1, 1, 1]])
    assert np.abs(learned.transform(far, -far)[1][:, 1:]).max() < 30


def test_rotations_straighten_three_crossed_factors():
    assert misfit(centred_factors((4, 6, 8)), [0, 1, 2], rotate=True) < 1.5e-3


def test_a_function_of_the_hubs_gets_no_local_control():
    assert not local_controls(effects(100), lambda x: np.sin(5 * x[:, :2])).any()


@pytest.mark.parametrize(("model", "separate"), [(effects(24), True), (walk(), False)])
def test_only_independent_locals_are_treated_as_separate_groups(model, separate):
    view = zv.Block(as_draws(*model))
    assert (SeparateGroups.find(view, hierarchy_if_any(view)) is not None) == separate


def test_sums_of_more_locals_than_one_regression_holds_are_cancelled():
    def f(x):
        return np.column_stack([x[:, 2] - x[:, 3], x[:, 2:].mean(axis=1) - x[:, 0]])

    model = effects(300, n=1200)
    contrast, average = (f(model[0]) + local_controls(model, f)).var(0) / f(model[0]).var(0)
    assert contrast < 1e-6
    assert average < 0.8


def test_an_enormous_quantity_is_averaged_without_a_control():
    def f(x):
        return 1e200 * x[:, 3]

    result = integrated(f, [0, 1]).estimate(as_draws(*effects(10, 1000)), f, check=False)
    assert abs(result.mean) < 5 * result.se < 1e201


def test_only_the_most_skewed_coordinate_reaches_the_highest_degree():
    x = np.random.default_rng(0).standard_normal((2000, 3))
    x[:, 2] = np.exp(x[:, 2] / 2)
    labels = zv.SkewedFields(4).adapt(zv.Block(as_draws(x, -x))).field_labels(["a", "b", "c"])
    assert {label.split()[0] for label in labels if "^4" in label} == {"c^4"}


def test_one_outlying_draw_in_a_pilot_run_does_not_spoil_the_fields():
    def gain(x):
        pilot = np.vstack([x[1:], [[40.0]]])
        fields = zv.SkewedFields(4).adapt(zv.Block(as_draws(pilot, -pilot)))
        estimator = zv.Estimator(zv.SteinField(), fields)
        return estimator.estimate(as_draws(x, -x), np.square, check=False).variance_ratio

    assert np.median([gain(x) for x in np.random.default_rng(0).standard_normal((9, 2000, 1))]) > 3


def test_the_search_gains_hundreds_on_counts_on_a_lattice():
    """So many sites pass for hubs that the arrow-shaped fields must take the scale alone."""
    draws = DiagonalHMC().sample(lattice(8)[0], 500, chains=4, rng=0)
    result = zv.estimate(draws, draws.x[..., 1:13], check=False)
    assert np.median(result.variance_ratio) > 200
