"""The parts from which a law is learned, each on a small input that has a known answer."""

from functools import cache

import numpy as np
import pytest
from attrs import evolve
from scipy import linalg, special, stats

import zvframework as zv
from benchmarks import menagerie
from benchmarks.common import independent_runs
from tests import mixed_models as models
from tests.helpers import assert_covers, assert_within_errors, normal_draws, skewed_draws
from zvframework.draws.quantities import Quantities
from zvframework.estimators.estimator import PLAIN
from zvframework.laws import logistic_fields, precisions, slopes, tabulated, unit_fields
from zvframework.laws.covariance import arrows_of
from zvframework.laws.factors import Mixing
from zvframework.laws.indices import Recogniser
from zvframework.laws.linear_indices import LinearIndices
from zvframework.laws.links import TabulatedLink
from zvframework.laws.matrices import Layout


def normal(*shape, seed=0):
    return np.random.default_rng(seed).standard_normal(shape)


def six_digits(values):
    return np.char.mod("%.6g", values).astype(float)


def calls_of(monkeypatch, owner, name):
    """Return a list that gets the arguments of each call of a method."""
    calls, method = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *given: calls.append(given) or method(*given))
    return calls


def under(law):
    return [zv.Estimator(PLAIN.operator, PLAIN.trial, law=law)]


# The hubs and the model of the locals


@cache
def draws_of(model, length=128, seed=0):
    return model().draws(length, seed)


def locals_of(x, gradient):
    return zv.GaussianLocals().adapt(zv.Block(zv.Draws(x, gradient)))


def test_six_stored_digits_call_for_no_further_weight():
    draws = draws_of(models.gaussian_process, 256)
    law = locals_of(six_digits(draws.x), six_digits(draws.gradient))
    assert law.misfit < 1e-7
    assert len(law.model.structure.exponents) == 2  # the constant and the noise scale


def test_basis_functions_whose_scale_vanishes_do_not_magnify_rounding():
    model = models.gaussian_process()
    longer = models.with_data(model.Z, lambda h: model.factor(h + np.eye(h.shape[1])[1] * 0.8), 3)
    draws = longer.draws()
    assert locals_of(six_digits(draws.x), six_digits(draws.gradient)).misfit < 1e-5


def test_slopes_stay_smooth_where_the_hub_has_few_draws():
    def error(seed):
        x, (h, noise) = normal(200, 6, seed=seed), normal(2, 200, seed=seed + 9)
        a, b = normal(2, 6)
        y = np.sum(x * (a + b * np.exp(h[:, None] / 2)), axis=1) + 0.01 * noise
        grid = np.linspace(h.min(), h.max(), 50)
        found = slopes.functions_of(grid) @ slopes.varying_slopes(x, h, y / y.std())[1] * y.std()
        return np.abs(found - a - b * np.exp(grid[:, None] / 2)).max()

    assert np.median([error(seed) for seed in range(1, 8)]) < 2


def test_a_correlation_is_found_in_short_runs():
    runs = (draws_of(models.correlated, 50, seed) for seed in range(7))
    # Three in four such runs show it.
    assert any(locals_of(run.x, run.gradient).misfit < 1e-6 for run in runs)


def test_a_coordinate_without_a_score_does_not_stall_the_search():
    x, every = normal(200, 3), np.ones(3, dtype=bool)
    with np.errstate(invalid="ignore"):
        assert not precisions.find_exponents(x, x, x * [0, -1, -1], every, ~every).any()


def test_groups_of_counts_have_their_scale_as_the_only_hub():
    def hubs(z):
        level, scale, effects = 0.15 * z[..., :1], 0.5 * np.exp(0.2 * z[..., 1:2]), 0.5 * z[..., 2:]
        pull = 3 - 3 * np.exp(level + scale * effects)
        gradient = np.dstack([pull.sum(2), (pull * scale * effects).sum(2), pull * scale - effects])
        return locals_of(np.dstack([level, np.log(scale), effects]), gradient).hubs

    # The level also sets the precision a little, and counts in one run of 20.
    assert [hubs(z) for z in normal(5, 4, 500, 26)].count((1,)) >= 3


def test_scales_are_found_under_a_prior_that_links_them():
    draws = draws_of(models.crossed)
    pull = 2 * (draws.x[..., [0]] - draws.x[..., [1]]) * (np.eye(18)[1] - np.eye(18)[0])
    assert locals_of(draws.x, draws.gradient + pull).misfit < 1e-3


@pytest.mark.parametrize(
    ("model", "module", "most"),
    [
        (models.crossed, slopes, 28),
        (lambda: evolve(models.correlated(), centred=True), precisions, 50),
    ],
    ids=["plain scales", "a centred correlation"],
)
def test_the_search_for_hubs_takes_few_regressions(monkeypatch, model, module, most):
    fits, draws = calls_of(monkeypatch, module._Problem, "fit"), draws_of(model)
    locals_of(draws.x, draws.gradient)
    assert len(fits) < most


def test_independent_coordinates_are_not_tried_as_scales(monkeypatch):
    fits = calls_of(monkeypatch, slopes._Problem, "fit")
    assert locals_of(*skewed_draws((4, 128, 12))).hubs == ()
    assert len(fits) < 6


def test_fewer_draws_than_the_folds_need_are_refused():
    with pytest.raises(zv.InputError, match="each of the 60 coordinates"):
        locals_of(*normal_draws((4, 35, 60)))


def test_a_correlation_is_followed_beyond_the_range_of_the_draws():
    generator, (rows, columns) = np.array([[0, 0], [1, -0.5]]), np.array([[1, 1], [0, 1]])
    factor = Mixing(0, -1.0, 1.0, rows, columns, generator[None, rows, columns], 2)
    found = factor.at(np.array([[1.3]]), Layout.joining(rows, columns, 2))[0]
    np.testing.assert_allclose(found.values[..., 0, 0], linalg.expm(1.3 * generator), atol=1e-6)


@pytest.mark.parametrize(("noisiest", "link"), [(0.04, 0.15), (0.001, 0.04)])
def test_a_common_local_is_found_if_its_links_stand_out_from_the_noise(noisiest, link):
    sizes, each = np.full((30, 30), 0.001), np.arange(30)
    sizes[:10, :10], sizes[-1], sizes[:, -1] = noisiest, link, link
    np.fill_diagonal(sizes, 1.0)
    arrows = arrows_of(sizes, Layout.joining(each, each, 30))
    assert [29] in [common.tolist() for _, common in arrows]


# The fields in the hubs


def left_by_logistic_fields(x, gradient, y, **options):
    estimator = zv.Estimator(zv.SteinField(), zv.LogisticFields(**options))
    return estimator.estimate(zv.Draws(x, gradient), y, check=False).series.var() / y.var()


def test_only_plain_scales_tell_the_rate_of_their_shrinkage():
    draws = draws_of(models.gaussian_process, 256)
    rates = locals_of(draws.x, draws.gradient).model.shrinkage(np.zeros(3))[0]
    np.testing.assert_allclose(rates, [2, np.nan, 2], rtol=0.01)  # a variance is exp(2h)


def test_logistic_fields_follow_the_moments_of_normal_hubs():
    x, gradient = normal_draws((4, 250, 1))
    assert left_by_logistic_fields(x, gradient, np.exp(0.5 * x[..., 0]), degree=4) < 5e-8


def test_logistic_fields_follow_the_shrinkage_by_a_scale_near_zero():
    scale = np.abs(normal(4, 250, 1))
    shrinkage = 1 / (1 + 4 * scale[..., 0] ** 2)
    assert left_by_logistic_fields(np.log(scale), 1 - scale**2, shrinkage, degree=6) < 1e-5


def test_logistic_fields_stay_centred_near_the_draws_where_the_data_are_strong(monkeypatch):
    model = models.crossed()
    draws = models.with_data(30 * model.Z, model.factor, 3).draws()
    law = locals_of(draws.x, draws.gradient)

    def gain():
        fields = zv.Estimator(zv.SteinField(maps=law), zv.LogisticFields(4, 24, law))
        return fields.estimate(draws, np.exp(draws.x[..., :3]), check=False).variance_ratio

    usual = gain()
    monkeypatch.setattr(logistic_fields, "_FARTHEST", np.inf)
    assert stats.gmean(usual / gain()) > 1.02


def test_few_fields_reach_the_products_of_several_hubs():
    x, gradient = normal_draws((4, 250, 4))
    assert left_by_logistic_fields(x, gradient, x.sum(axis=2) ** 3, size=48) < 1e-3


# The index of a quantity


def linear_indices(y, locals_):
    n = len(locals_)
    return LinearIndices.fit(y, np.ones((n, 1)), locals_, locals_, np.arange(n) % 4)


def test_an_index_has_the_terms_of_its_quantity_and_no_others():
    x, noise = normal(400, 6), normal(400, seed=1)
    y = np.c_[x[:, 0] + x[:, 1] + 1e-3 * noise, x.sum(axis=1) + noise]
    used = linear_indices(y, x).loadings.any(axis=0)
    assert used.T.tolist() == [[True] * 2 + [False] * 4, [True] * 6]


def test_quantities_that_the_locals_do_not_explain_are_left_to_other_laws():
    assert not any(linear_indices(normal(400, 60, seed=1), normal(400, 2)).links)


def test_noise_does_not_make_a_positive_quantity_look_curved():
    x = normal(400, 2)
    y = 200 + x.sum(axis=1, keepdims=True) + 0.3 * normal(400, 12, seed=1)
    assert all(link.is_linear for link in linear_indices(y, x).links)
    assert all(Recogniser(x.T, 400, 3).index_of(column).link.is_linear for column in y.T)


def test_an_index_follows_a_limit_that_lies_two_scales_above_a_local():
    draws = draws_of(models.crossed)
    limit = draws.x[..., 5] + 2 * np.exp(draws.x[..., 0])
    law = zv.GaussianLocals()
    sample = zv.Block(draws, quantities=Quantities.of(limit, draws))
    assert law.adapt(sample).indices.left < 1e-4


@pytest.mark.parametrize(
    ("dim", "n", "f", "most"),
    [
        (30, 2000, lambda x: x[7] * x[19], 1e-6),
        (10, 2000, lambda x: x[0] + np.exp(0.5 * x[1]) * x[2], 1e-3),
        (30, 2000, lambda x: np.logaddexp(0, x.sum(axis=0) / 4) - 1, 0.03),
        (10, 120, lambda x: x[0] + normal(x.shape[1], seed=2), 1.0),
    ],
    ids=["product", "scaled effect", "curved prediction", "noisy and short"],
)
def test_a_polynomial_index_follows_its_quantity_on_new_points(dim, n, f, most):
    x, new = normal(dim, n), normal(dim, 1000, seed=1)
    index = Recogniser(x, n, 5 if dim > 24 else dim + 1).index_of(f(x))
    y = index.link.to_index(f(new))
    assert np.var(y - index.evaluate(new)[0]) < most * y.var()


def test_a_polynomial_index_is_not_started_from_coordinates_that_show_nothing():
    x = normal(30, 2000)
    for noise in normal(4, 2000, seed=1):
        columns = Recogniser(x, 2000, 5).index_of(x[7] + noise).columns
        assert 7 in columns
        assert len(columns) < 5  # chance may add a term


def test_rounding_does_not_bend_a_tabulated_link():
    index = np.sort(normal(4000))
    link = TabulatedLink.through(index, six_digits(30 + np.sinh(index)))
    at = np.linspace(-2, 2, 200)
    np.testing.assert_allclose(link.slope(at), np.cosh(at), rtol=0.05)


# The marginal score, and the shape that is fitted to it


class Scores(zv.ConditionalLaw):
    """Each quantity has a given score."""

    def __init__(self, scores):
        self.scores = scores.reshape(-1, scores.shape[-1])

    def given(self, block):
        return 0.0, 1.0, self.scores[block.index]


def plain_law(law, score):
    return lambda u: (x := law.ppf(u), score(x)), law.cdf


def with_outliers(u):
    """Return points of which one in twenty is N(1, 4²) and the rest N(0, 1), and their scores."""
    z = normal(*u.shape, seed=1)
    x = np.where(u < 0.05, 1 + 4 * z, z)
    share = special.expit(np.log(1 / 19 / 4) + (x**2 - ((x - 1) / 4) ** 2) / 2)
    return x, -(1 - share) * x - share * (x - 1) / 16


def cdf_with_outliers(x):
    return 0.95 * special.ndtr(x) + 0.05 * special.ndtr((x - 1) / 4)


SHAPES = {
    "light tails": (*plain_law(stats.gennorm(4), lambda x: -4 * x**3), [-1.2, 0, 1.2]),
    "skewed": (*plain_law(stats.loggamma(1.5), lambda x: 1.5 - np.exp(x)), [-2.4, 0, 1.6]),
    "heavy tails": (*plain_law(stats.t(3), lambda x: -4 * x / (3 + x * x)), [-3.5, -0.6, 3.5]),
    "logistic": (*plain_law(stats.logistic(), lambda x: -np.tanh(x / 2)), [-4, -1, 4]),
    "outliers": (with_outliers, cdf_with_outliers, [-2.3, -0.5, 2.6]),
}


def probabilities(name, noise=0.0, runs=60):
    """Return the errors of the distribution function in independent runs, and those claimed."""
    points, cdf, thresholds = SHAPES[name]
    x, score = points(np.random.default_rng(0).random((4, 250, runs)))
    law = Scores(score + noise * normal(*x.shape, seed=2))
    result = zv.cdf(zv.Draws(x, score), thresholds, candidates=under(law), check=False)
    return result.mean.reshape(runs, -1) - cdf(np.array(thresholds)), result.se.reshape(runs, -1)


@pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")
@pytest.mark.parametrize("name", SHAPES)
def test_an_exact_score_allows_for_the_stretches_that_hold_no_draw(name):
    errors, se = probabilities(name)
    assert_covers(np.abs(errors) < 2.13 * se, len(errors), 0.95)
    assert (np.abs(errors) < 10 * se).all()


@pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")
def test_a_score_that_is_fitted_poorly_at_the_ends_widens_the_errors():
    errors, se = probabilities("outliers", runs=400)
    assert np.sum(np.abs(errors) > 4 * se) <= 3  # Student's t expects 1.4 of these 1,200


@pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")
def test_a_shape_that_does_not_lower_the_noise_is_dropped():
    errors, _ = probabilities("outliers", noise=0.2)
    assert np.mean(errors**2) < 3e-5


def test_a_wild_score_at_one_draw_loses_the_contest_without_stopping_it():
    x, gradient = normal_draws((4, 100, 1))
    scores = gradient.copy()
    scores[0, 7] = 1e300
    result = zv.cdf(zv.Draws(x, gradient), 0.0, candidates=under(Scores(scores)), check=False)
    assert_within_errors(result, 0.5)


def test_a_curved_ridge_keeps_its_gain():
    def gain(z):
        a, miss = z[..., 0], z[..., 1] / 0.05
        x = np.dstack([a, np.sin(a) + 0.05 * z[..., 1]])
        draws = zv.Draws(x, np.dstack([np.cos(a) * miss - a, -miss]))
        result = zv.cdf(draws, 0.0, a, candidates=under(zv.TabulatedMarginal()), check=False)
        assert_within_errors(result, 0.5)
        return result.variance_ratio

    assert np.median([gain(z) for z in normal(5, 4, 500, 2)]) > 700  # one run in 20 has less


def test_a_field_of_low_degree_needs_no_allowance_beyond_the_draws():
    x, gradient = normal_draws((4, 100, 2))
    gradient = gradient + 4e-3 * normal(4, 100, 2, seed=1)
    law = under(zv.TabulatedMarginal())
    result = zv.cdf(zv.Draws(x, gradient), 0.0, candidates=law, check=False)
    assert result.variance_ratio.max() > 1e4


@pytest.mark.fixed_seed  # only some data sets call for a high degree
def test_a_field_of_high_degree_gets_an_allowance_beyond_the_draws(monkeypatch):
    case = menagerie.DEVELOPMENT["logistic regression"]()
    thresholds, usual = case.law.ppf([0.025, 0.5, 0.975]), tabulated._STRAYING

    def error(draws, straying):
        monkeypatch.setattr(tabulated, "_STRAYING", straying)
        return zv.cdf(draws, thresholds, case.variable, check=False).se.sum()

    assert any(error(each, 0.0) < error(each, usual) for each in independent_runs(case, 4))


def test_large_families_of_fields_are_tried_only_where_they_may_help(monkeypatch):
    tried = calls_of(monkeypatch, unit_fields.FieldRegression, "_best")
    x, gradient = skewed_draws((4, 1000, 6))
    y = np.dstack([x[..., 0], x[..., 1].round()])
    zv.cdf(zv.Draws(x, gradient), 1.5, y, candidates=under(zv.TabulatedMarginal()), check=False)
    assert len(tried) == 1


# Events


def test_a_round_threshold_is_taken_at_its_word():
    x, gradient = normal_draws((4, 250, 8))
    result = zv.probability(zv.Draws(x, gradient), x < 1.0, check=False)
    assert np.median(np.abs(result.mean - special.ndtr(1.0))) < 1e-6


@pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")
def test_an_event_at_one_draw_is_too_rare_to_be_recognised_as_a_threshold():
    x, gradient = normal_draws((4, 250, 2))
    result = zv.probability(zv.Draws(x, gradient), x[..., 0] == x[..., 0].max(), check=False)
    assert result.se > result.plain_se / 2
