"""What the default search tries for the sake of gain, and what it spares for the sake of time."""

import numpy as np
import pytest
from scipy import special, stats

import zvframework as zv
from benchmarks import hierarchies
from benchmarks.diagonal_hmc import DiagonalHMC
from benchmarks.many_controls import log_gamma
from tests import mixed_models
from tests.helpers import normal_draws, skewed_draws
from zvframework.estimators.by_laws import DefaultLaws
from zvframework.estimators.candidates import affordable_controls, default_candidates
from zvframework.estimators.estimator import subsample
from zvframework.estimators.search import search
from zvframework.laws.model import Model

MEAN = special.digamma(5)


def gain(result, truth):
    """The plain mean's squared error over the actual one, on average over the quantities."""
    return np.mean(result.plain_se**2) / np.mean((result.mean - truth) ** 2 + 1e-300)


def offered(shape, quantities=1):
    """Return the default candidates for draws of a shape."""
    sample = zv.Block.subsample(zv.Draws(*normal_draws(shape)))
    return list(default_candidates(sample, quantities=quantities))


def funnel(groups, length):
    """Return exact draws of normal effects and, last, the log of their scale."""
    z = normal_draws((4, length, groups + 1))[0]
    u, v = z[..., :-1], 0.5 * z[..., -1:]
    score = np.dstack([-u * np.exp(-v), (u**2 - 1).sum(axis=2, keepdims=True) - 4 * v])
    return zv.Draws(np.dstack([u * np.exp(v), v]), score)


def test_the_highest_degrees_are_exact_where_they_suffice():
    """a ~ N(0, 1) and b ~ N(a⁴/20, 1). The field (a, a⁴/5) has the control 1 − a²."""
    a, gap = np.moveaxis(normal_draws((4, 200, 2))[0], 2, 0)
    bent = zv.Draws(np.dstack([a, gap + a**4 / 20]), np.dstack([gap * a**3 / 5 - a, -gap]))
    options = {"candidates": offered((4, 200, 2)), "check": False}
    assert zv.estimate(bent, a**2, **options).mean == pytest.approx(1, abs=1e-6)
    assert zv.estimate(
        zv.Draws(a[..., None], -a[..., None]), a**6, **options
    ).mean == pytest.approx(15, abs=1e-6)


def test_degree_one_is_exact_on_barely_more_draws_than_dimensions():
    root, z = np.eye(25) + 0.3, normal_draws((31, 25))[0]
    result = zv.estimate(zv.Draws(1 + z @ root, -z @ np.linalg.inv(root)), check=False)
    assert result.mean == pytest.approx(1, abs=1e-6)


@pytest.mark.parametrize(
    ("target", "f", "least"),
    [
        (zv.models.StudentT(5, loc=[0, 0, 0]), None, 20),  # narrower kernels gain 4
        (zv.models.Gaussian([0, 0]), lambda x: np.sign(x - 0.5), 2),  # without a penalty, 0.02
    ],
    ids=["heavy tails", "a jump"],
)
def test_the_kernels_gain(target, f, least):
    (kernels,) = (each for each in offered((4, 250, target.dim)) if "Kernel" in each.label)
    runs = (zv.Independent().sample(target, 1000, chains=1, rng=seed) for seed in range(6))
    gains = [kernels.estimate(draws, f, check=False).variance_ratio for draws in runs]
    assert stats.gmean(gains, axis=None) > least


def test_own_cubes_gain_on_a_long_run():
    result = zv.estimate(zv.Draws(*skewed_draws((4, 500, 60))), lambda x: x[:, :20], check=False)
    assert gain(result, MEAN) > 20_000  # own squares gain 600


def test_the_squares_gain_where_the_lasso_is_too_dear():
    (draws,), truth = log_gamma(1, (4, 750, 100), 0.7)
    assert gain(zv.estimate(draws, check=False), truth) > 22  # degree 1 gains 12, and they 50


def test_the_lasso_finds_a_product_among_more_controls_than_draws():
    draws = zv.Draws(*normal_draws((100, 15)))
    assert gain(zv.estimate(draws, lambda x: x[:, 0] * x[:, 1], check=False), 0) > 1e4


def test_very_many_gaussian_groups_are_exact():
    result = zv.estimate(funnel(125, 150), lambda x: x[:, -1], check=False)
    assert gain(result, 0) > 1e6
    assert result.variance_ratio > 1e6


@pytest.mark.parametrize(
    ("shape", "quantities", "spared"),
    [
        ((4, 10, 40), 1, "Polynomial(3, cross_terms=False)"),
        ((1, 16, 60), 1, "Lasso"),
        ((300, 60), 60, "Polynomial(2), Lasso"),
        ((4, 1000, 12), 1, "KernelBasis"),
        ((4, 30, 2), 1, "KernelBasis"),
        ((4, 50_000, 1), 1, "KernelBasis"),
    ],
)
def test_a_candidate_is_spared_where_it_is_slow_or_unsafe(shape, quantities, spared):
    assert not any(spared in each.label for each in offered(shape, quantities))


@pytest.mark.parametrize(
    ("size", "quantities", "least", "most"),
    [
        (10**5, 1, 900, 3000),  # the time of one fit stays at seconds
        (10**7, 1, 500, 1000),  # and for each draw stays below that of sampling
        (4000, 1000, 1500, 2000),  # coefficients that take a few megabytes are granted
        (4000, 10**5, 200, 1000),  # but they stay well below the size of f
    ],
)
def test_the_largest_fit_suits_the_time_and_the_memory(size, quantities, least, most):
    draws = zv.Draws(np.broadcast_to(0.0, (1, size, 1)))
    assert least <= affordable_controls(draws, None, quantities) <= most


def test_no_fit_without_a_promise_takes_half_the_draws():
    """It would double the variance of a quantity that it does not explain."""
    assert "Schrodinger(), Polynomial(2)" not in [each.label for each in offered((140, 10))]


@pytest.mark.parametrize(("shape", "most"), [((4, 250, 2), 20), ((4, 600, 10), 300)])
def test_the_search_ends_with_a_small_fit_that_is_exact(shape, most):
    sample = subsample(zv.Draws(*normal_draws(shape)))
    assert max(each.size for each in search(sample, None).rivals) <= most


def test_no_law_is_learned_for_hundreds_of_dependent_locals(monkeypatch):
    monkeypatch.setattr(Model, "of", None)
    laws = DefaultLaws.of(subsample(zv.Draws(*normal_draws((4, 400, 400))), "x[0]"))
    assert laws.of_locals(100, always=True) == []


@pytest.mark.parametrize(("shape", "tabulated"), [(1e9, False), (1e5, True)])
def test_a_marginal_is_tabulated_unless_its_gaussian_is_exact(shape, tabulated):
    """Sums and differences of the logs of gamma variables, which a large shape makes Gaussian."""
    g, turn = np.random.default_rng(0).gamma(shape, size=(4, 250, 2)), np.array([[1, 1], [1, -1]])
    draws = zv.Draws(np.log(g / shape) @ turn, (shape - g) @ turn / 2)
    assert bool(DefaultLaws.of(subsample(draws, "x[0]")).of_marginals()) == tabulated


@pytest.mark.parametrize(("groups", "left"), [(3, False), (12, True)])
def test_polynomials_give_way_to_a_law_only_in_many_dimensions(groups, left):
    laws = DefaultLaws.of(subsample(funnel(groups, 100), "x[0]"))
    assert laws.explained(exactly=True) == left


def test_fields_of_high_degree_in_the_hubs_gain_under_gaussian_locals():
    model = mixed_models.correlated()
    draws, law = model.draws(), zv.GaussianLocals()
    modest = zv.Estimator(zv.SteinField(maps=law), zv.LogisticFields(7, 60), law=law)
    first, default = (
        estimate(draws, model.effects, check=False).series.var(axis=(0, 1))
        for estimate in (modest.estimate, zv.estimate)
    )
    assert np.median(first / default) > 30


def test_binomial_groups_get_the_second_step_and_fields_of_their_own():
    target, f, _ = hierarchies.counts("binomial", 16, 0.5, False, 2, 3)
    run = DiagonalHMC().sample(target, 250, rng=1)
    sample = subsample(zv.Draws(run.x, run.gradient), lambda x: f(x)[:, :3])
    laws, tried = DefaultLaws.of(sample), search(sample, None, 200).rivals
    assert not laws.explained(exactly=True).any()
    assert laws.explained(exactly=False).all()
    assert any("SkewedFields" in repr(each.trial) for each in tried)
    assert any("LocalFields" in repr(each.operator) for each in tried)
    (largest,) = laws.second_step(10_000)
    assert largest.adapt(sample)[0].size < run.size / 4  # more would fit the chains' noise


def gibbs_run(dim):
    """Return a run with exact conditionals, of a target without a gradient, and its calls."""
    calls = []

    def log_density(x):
        calls.append(len(x))
        return -(x**2).sum(axis=1) / 2

    blocks = [zv.gibbs.Conditional(j, lambda x: zv.gibbs.Normal(0.0, 1.0)) for j in range(dim)]
    target = zv.FunctionTarget(log_density, dim, vectorized=True)
    return zv.Gibbs(blocks).sample(target, 250, warmup=1, rng=0, initial=np.zeros(dim)), calls


def test_an_exact_kernel_in_many_dimensions_spares_differences_and_its_quadratics():
    draws, calls = gibbs_run(20)
    calls.clear()
    found = search(subsample(draws, "x[0]"), None)
    assert sum(calls) < draws.size
    assert max(each.size for each in found.rivals) == draws.dim
