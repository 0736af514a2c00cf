"""The GARCH, conjugate and credit-risk models."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import zvframework as zv
from benchmarks.papers import BANKRUPTCY_MEANS, bankruptcy, loans
from benchmarks.posteriors import GARCH_MEANS, garch
from benchmarks.quadrature import STUDIES, posterior_means
from tests.helpers import assert_within_errors, polynomial
from zvframework import testing

FRAME = pd.DataFrame(zv.datasets.loans()).iloc[::20]
X, DEFAULT, GRADE = FRAME[["all_util", "inq_last_6mths"]] / 50, FRAME["default"], FRAME["grade"]


def assert_matches(model, log_density, x):
    """Compare a model, after pickling, with a plain definition of its density at single points."""
    model, plain = pickle.loads(pickle.dumps(model)), zv.FunctionTarget(log_density, model.dim)
    height, score = model.log_density_and_gradient(x)
    assert np.array_equal(height, model.log_density(x))
    assert np.ptp(height - plain.log_density(x)) < 1e-12 * np.abs(height).max() + 1e-11
    assert score[:2] == pytest.approx(plain.gradient(x[:2]), rel=1e-6, abs=1e-6)
    assert score[-1:] == pytest.approx(model.gradient(x[-1:]))


def test_garch_follows_its_recursion():
    returns, sd = zv.datasets.dem2gbp()["return_pct"][:60], np.array([1.0, 2.0, 0.5])

    def log_density(point):
        h = [0.3]
        for r in returns[:-1]:
            h.append(point @ [1, r**2, h[-1]])
        return stats.norm.logpdf(returns, 0, np.sqrt(h)).sum() - (point**2 / sd**2).sum() / 2

    x = np.random.default_rng(0).uniform(0.05, 1.2, (300, 3))
    assert_matches(zv.models.Garch(pd.Series(returns), sd, first_variance=0.3), log_density, x)


def test_garch_has_no_mass_outside_its_support_or_where_it_explodes():
    x = np.array([[-0.01, 0.2, 0.6], [0.1, 0.2, 50.0], [0.0, 0.0, 0.0], [0.05, 0.2, 0.6]])
    assert np.isneginf(garch().log_density(x)).tolist() == [True, True, True, False]


@pytest.mark.parametrize(
    ("name", "tolerance"), [("probit", 1e-5), ("logit", 1e-5), ("prophet", 1e-6)]
)
def test_the_reference_means_come_from_the_quadrature(name, tolerance):
    """A short version of benchmarks/quadrature.py, on a coarser grid."""
    build, in_use, nodes, reach = STUDIES[name]
    assert posterior_means(build(), nodes * 3 // 4, reach) == pytest.approx(in_use, abs=tolerance)


def test_garch_means_agree_with_quadrature():
    draws = zv.MALA().sample(garch(), 1000, chains=16, rng=0)
    estimator = zv.Estimator(zv.Schrodinger(original_scale=True), zv.Polynomial(3))
    result = estimator.estimate(draws, check=False)  # some runs are flagged for their thin tail
    assert_within_errors(result, GARCH_MEANS, slack=1e-7)
    assert np.all(result.variance_ratio > 1000)
    # These controls leave less noise than the bias of their fit, so the error bar is no yardstick.
    fields = zv.Estimator(zv.SteinField(), zv.Polynomial(3)).estimate(draws, check=False)
    assert np.all(np.abs(fields.mean - GARCH_MEANS) < result.plain_se / 50)


def test_bankruptcy_means_agree_with_quadrature():
    draws = zv.HMC().sample(bankruptcy(), 1000, rng=0)
    result = zv.Estimator(zv.SteinField(), zv.Polynomial(2)).estimate(draws)
    assert_within_errors(result, BANKRUPTCY_MEANS, slack=1e-4)
    assert np.all(result.variance_ratio > 100)
    assert result.names[:2] == ("intercept", "current_ratio")


@pytest.mark.parametrize("build", [garch, loans, lambda: zv.Unconstrained(garch())])
def test_models_pass_the_checks_offered_to_users(build):
    testing.check_target(build())


def test_conjugate_posteriors_are_prior_times_likelihood():
    y, x = np.array([3, 0, 5, 4]), np.array([[0.5], [2.0], [4.0]])
    normal = zv.models.GaussianGaussian(y, sd=3, prior_mean=1, prior_sd=2)
    counts = zv.models.PoissonGamma(y, prior_shape=4, prior_rate=2)
    assert_matches(normal, lambda t: stats.norm.logpdf([*y, 1], t, [3, 3, 3, 3, 2]).sum(), x)
    prior = stats.gamma(4, scale=1 / 2)
    assert_matches(counts, lambda t: stats.poisson.logpmf(y, t).sum() + prior.logpdf(t[0]), x)
    assert counts.mean == 16 / 6
    for model in (normal, counts):
        assert model.laplacian(x) == pytest.approx(zv.Target.laplacian(model, x))
        draws = zv.Independent().sample(model, rng=0)
        assert polynomial(1).estimate(draws).mean == pytest.approx(model.mean, abs=1e-12)
        assert_within_errors(zv.average(draws, (draws.x - model.mean) ** 2), model.variance)


def test_the_hierarchical_model_follows_its_definition():
    model = zv.models.HierarchicalLogit(X, DEFAULT, GRADE, [1, 2, 3], variance_prior=(2.0, 0.5))
    group, rows = GRADE.map("ABCDEFG".index).to_numpy(), X.to_numpy()
    signs = 2 * DEFAULT.to_numpy() - 1

    def log_density(point):
        alpha, beta, (mu, sigma) = np.split(point, [7, 9])
        return (
            special.log_expit(signs * (alpha[group] + rows @ beta)).sum()
            + stats.norm.logpdf(alpha, mu, sigma).sum()
            + stats.norm.logpdf([*beta, mu], 0, [1, 2, 3]).sum()
            + stats.gamma.logpdf(sigma**2, 2.0, scale=2.0)
            + np.log(2 * sigma)
        )

    x = np.random.default_rng(0).normal(size=(150, 11))
    x[:, -1] = np.exp(x[:, -1] / 2)
    x[1, :9] *= 500  # far enough for exp to overflow
    assert_matches(model, log_density, x)
    assert model.names[6:] == ("alpha[G]", "all_util", "inq_last_6mths", "mu", "sigma")
    assert model.log_density(-x[:1]) == -np.inf


def test_degree_one_removes_95_percent_of_the_hierarchical_variance():
    draws = zv.MALA().sample(loans(), 1000, rng=0)
    assert polynomial(1).estimate(draws).variance_reduction.mean() > 0.95


def test_new_cases_are_matched_by_name():
    model = zv.models.HierarchicalLogit(X, DEFAULT, GRADE.astype("category"))
    x = np.arange(22.0).reshape(2, 11) / 20
    new = pd.DataFrame({"inq_last_6mths": [1.0, 0.0], "other": "a", "all_util": [0.0, -2.0]})
    expected = special.expit(np.column_stack([x[:, 2] + x[:, 8], x[:, 0] - 2 * x[:, 7]]))
    assert model.probability(x, new, ["C", "A"]) == pytest.approx(expected)
    assert model.probability(x, [0.0, 1.0], "C") == pytest.approx(expected[:, :1])
    with pytest.raises(zv.InputError, match="no group 'H'"):
        model.probability(x, new, "H")
    with pytest.raises(zv.InputError, match="lacks the columns all_util"):
        model.probability(x, new[["inq_last_6mths"]], "A")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: m.Garch([0.1, np.nan, 0.2]), "nan in row 1"),
        (lambda m: m.Garch(np.zeros(9)), "all zero"),
        (lambda m: m.Garch(np.ones((9, 2))), "one column"),
        (lambda m: m.Garch([0.1, 0.2], prior_sd=-1), "prior_sd"),
        (lambda m: m.PoissonGamma([1, 2.5], 1, 1), "counts"),
        (lambda m: m.GaussianGaussian([1.0], 0, 0, 1), "sd must be"),
        (lambda m: m.HierarchicalLogit(X, DEFAULT, GRADE.to_numpy()[1:]), "rows"),
        (lambda m: m.HierarchicalLogit(X, DEFAULT, GRADE[::-1]), "row labels"),
        (lambda m: m.HierarchicalLogit(X, DEFAULT, GRADE.where(GRADE > "A")), "missing"),
        (lambda m: m.Logit(FRAME[["grade", "all_util"]], DEFAULT), "Column 'grade'"),
        (lambda m: m.Logit({"a": [1, 2], "b": [1, 2, 3]}, [0, 1]), "equally long"),
        (lambda m: m.Logit(X[["all_util", "all_util"]], DEFAULT), "repeats a name"),
    ],
)
def test_bad_data_are_refused(build, message):
    with pytest.raises(zv.InputError, match=message):
        build(zv.models)
