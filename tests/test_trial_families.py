"""Weighted, Neumann and joined families."""

import pickle

import numpy as np
import pytest
from scipy import stats

import zvframework as zv
from tests.helpers import assert_within_errors
from tests.plane_targets import Skewed, Walled, quadrature
from zvframework import testing
from zvframework.operators.base import Controls

SHAPE = np.array([[1.0, 0.4], [0.4, 2.0]])


def log_q(x):
    return 0.55 * Skewed().log_density(x) - 0.1 * np.hypot(x[:, 0], 1)


def b(x):
    return 1 / (1 + x[:, 0] ** 2) + np.sin(x[:, 1])


def draws_of(target, n=500):
    return zv.Independent().sample(target, n, rng=0)


def laplacian_by_differences(function, x, metric, step=2e-3):
    """Return ∇·(M∇function) for a constant M, by a five-point stencil of the test's own."""
    stencil = zip((-2, -1, 0, 1, 2), np.array([-1, 16, -30, 16, -1]) / (12 * step**2), strict=True)
    axes = np.linalg.cholesky(metric).T
    return sum(weight * function(x + i * step * axis) for i, weight in stencil for axis in axes)


def quadratics(x):
    return np.column_stack([np.ones(len(x)), x, x[:, 0] ** 2, x[:, 0] * x[:, 1], x[:, 1] ** 2])


def root(target):
    return lambda x: np.exp(target.log_density(x) / 2)[:, None]


def box(x):
    return ((x[:, 0] * (1 - x[:, 0]) * x[:, 1]) ** 2)[:, None]


def flat_cubics(x):
    return np.column_stack([x[:, 1] ** 2, x[:, 0] ** 3 - 1.5 * x[:, 0] ** 2, x[:, 1] ** 3])


WAVES = {
    "plain": (Skewed(), zv.Polynomial(2), lambda x: quadratics(x)[:, 1:] * root(Skewed())(x)),
    "q": (
        Skewed(),
        zv.Weighted(zv.Polynomial(2), log_q),
        lambda x: quadratics(x) * np.exp(log_q(x))[:, None],
    ),
    "b": (
        Skewed(),
        zv.Weighted(zv.Polynomial(2), b=b),
        lambda x: quadratics(x) * b(x)[:, None] * root(Skewed())(x),
    ),
    "box": (
        Walled(),
        zv.Weighted(zv.Polynomial(2), b=zv.BoxWeight()),
        lambda x: quadratics(x) * box(x) * root(Walled())(x),
    ),
    "neumann": (Walled(), zv.NeumannPolynomial(3), lambda x: flat_cubics(x) * root(Walled())(x)),
}


@pytest.mark.parametrize("name", WAVES)
@pytest.mark.parametrize(
    "metric", [None, np.diag([0.5, 3.0]), SHAPE], ids=["I", "diagonal", "full"]
)
def test_the_control_is_the_hamiltonian_applied_to_psi(name, metric):
    target, family, psi = WAVES[name]
    sample = zv.Block(draws_of(target, 10), slice(None), raw=True)
    x, matrix = sample.x, np.eye(2) if metric is None else metric
    potential = 0.5 * laplacian_by_differences(root(target), x, matrix) / root(target)(x)
    expected = (potential * psi(x) - 0.5 * laplacian_by_differences(psi, x, matrix)) / root(target)(
        x
    )
    if name == "neumann" and metric is SHAPE:
        with pytest.raises(zv.InvalidControlsError, match="diagonal metric"):
            Controls.of(zv.Schrodinger(metric), family, sample)
        return
    controls = Controls.of(zv.Schrodinger(metric), family, sample).evaluate(sample)
    assert controls == pytest.approx(expected, abs=1e-7 * np.abs(expected).max())


@pytest.mark.parametrize("operator", [zv.Schrodinger(), zv.SteinField()], ids=repr)
@pytest.mark.parametrize(
    ("target", "family"),
    [
        *[wave[:2] for wave in WAVES.values()],
        (Walled(), zv.NeumannPolynomial(6)),
        (Skewed(), zv.NeumannPolynomial(3)),
        (Skewed(), zv.Weighted(zv.Polynomial(3, min_degree=2), log_q)),
        (Skewed(), zv.Union(zv.Polynomial(2), zv.Basis(b), zv.Weighted(zv.Polynomial(1), b=b))),
    ],
    ids=lambda part: repr(part) if isinstance(part, zv.TrialFunction) else "",
)
def test_reported_coefficients_belong_to_the_functions_as_written(operator, target, family):
    draws = draws_of(target)
    fitted = zv.Estimator(operator, family).estimate(draws)
    given = zv.Estimator(operator, family, zv.Fixed(fitted.coefficients)).estimate(draws)
    assert given.series == pytest.approx(fitted.series, abs=1e-6)
    assert given.control_names == fitted.control_names
    x, weights = quadrature(target)
    assert_within_errors(fitted, weights @ x, slack=1e-9)


@pytest.mark.parametrize(("in_pi", "in_q"), [(3e4, 0), (-3e4, 5e3), (0, -1e4)])
def test_no_normalising_constant_matters(in_pi, in_q):
    draws, skewed = draws_of(Skewed(), 100), Skewed()
    expected = zv.Estimator(zv.Schrodinger(), zv.Weighted(zv.Polynomial(2), log_q)).estimate(draws)
    target = zv.FunctionTarget(lambda x: skewed.log_density(x) + in_pi, 2, vectorized=True)
    family = zv.Weighted(zv.Polynomial(2), lambda x: log_q(x) + in_q)
    result = zv.Estimator(zv.Schrodinger(), family).estimate(zv.Draws(draws.x, target=target))
    assert result.mean == pytest.approx(expected.mean, abs=1e-6)
    assert result.se == pytest.approx(expected.se, rel=1e-3)


def test_a_target_lends_q_its_derivatives():
    # With q = √π of a Gaussian, the family is the usual one, and exact.
    target = zv.models.Gaussian([1.0, -2.0], SHAPE)
    family = zv.Weighted(zv.Polynomial(1), zv.models.Gaussian(target.mean, 2 * SHAPE))
    pilot, draws = (zv.Independent().sample(target, 100, rng=seed) for seed in (0, 1))
    fitted = pickle.loads(pickle.dumps(zv.Estimator(zv.Schrodinger(), family))).fit(pilot)
    assert fitted.estimate(draws).mean == pytest.approx(target.mean, abs=1e-10)


@pytest.mark.parametrize(
    ("operator", "family"),
    [
        (zv.Schrodinger(), zv.Polynomial(2, min_degree=2)),
        (zv.Schrodinger(), zv.NeumannPolynomial(2)),
        (zv.Schrodinger(), zv.NeumannPolynomial(4)),
        (zv.Schrodinger(), zv.Weighted(zv.Polynomial(1), b=zv.BoxWeight())),
        (zv.SteinField(), zv.Weighted(zv.Polynomial(1), b=zv.BoxWeight(1))),
    ],
    ids=repr,
)
@pytest.mark.parametrize("start", [0.0, 1e4])
def test_the_exponential_of_example_5_1_is_exact(operator, family, start):
    draws = draws_of(zv.models.Distribution(stats.expon(start, 1 / 3)))
    if start and isinstance(family, zv.Polynomial):  # x² is flat at 0, and not at this bound
        with pytest.raises(zv.InvalidControlsError, match="boundary term"):
            zv.Estimator(operator, family).estimate(draws)
        return
    result = zv.Estimator(operator, family).estimate(draws)
    assert result.series == pytest.approx(start + 1 / 3, abs=1e-7)


@pytest.mark.parametrize(
    "family", [zv.NeumannPolynomial(3), zv.Weighted(zv.Polynomial(1), b=zv.BoxWeight())], ids=repr
)
def test_draws_may_sit_on_a_bound_and_have_a_fixed_coordinate(family):
    x = np.random.default_rng(0).exponential(size=(2000, 2)) * [1, 0]
    x[5, 0] = 0.0
    for columns in (1, 2):
        draws = zv.Draws(x[:, :columns], -np.ones((2000, columns)), bounds=(0, None))
        result = zv.Estimator(zv.Schrodinger(), family).estimate(draws)
        assert result.mean == pytest.approx([1, 0][:columns], abs=1e-7)


@pytest.mark.parametrize("other", [[1, 0], [1, 1]], ids=["fixed", "repeated"])
def test_neumann_fields_have_no_flux_beside_a_redundant_coordinate(other):
    x = np.abs(np.random.default_rng(0).standard_normal((2000, 1)))
    estimator = zv.Estimator(zv.SteinField(), zv.NeumannPolynomial(3))
    alone = estimator.estimate(zv.Draws(x, -x, bounds=(0, None)))
    both = estimator.estimate(zv.Draws(x * other, -x * [1, 0], bounds=(0, None)))
    assert both.mean == pytest.approx(alone.mean * other)


def test_the_root_of_the_target_as_q_gives_the_plain_polynomials():
    draws = draws_of(zv.models.Distribution(stats.gamma(3)))
    family = zv.Weighted(zv.Polynomial(2), lambda x: np.log(x[:, 0]) - x[:, 0] / 2)
    assert zv.Estimator(zv.Schrodinger(), family).estimate(draws).mean == pytest.approx(3, abs=1e-7)


def test_neumann_polynomials_are_all_that_are_flat_on_the_bounds():
    bounds = [(-1, 2), (None, 3), None]
    x = np.random.default_rng(0).uniform(-1, 2, (300, 3))
    sample = zv.Block(zv.Draws(x, bounds=bounds), slice(None))
    family, every = zv.NeumannPolynomial(5).adapt(sample), zv.Polynomial(5)
    conditions = []
    for j, wall in [(0, -1), (0, 2), (1, 3)]:
        face = np.where(np.arange(3) == j, wall, x)
        assert family.gradient(face)[..., j] == pytest.approx(0, abs=1e-9)
        conditions.append(every.gradient(face)[..., j])
    free = every.count(3) - np.linalg.matrix_rank(np.vstack(conditions))
    assert np.linalg.matrix_rank(family.value(x)) == family.count(3) == free
    assert family.gradient(x) == pytest.approx(zv.Basis(family.value).gradient(x), abs=1e-6)


def test_a_flux_that_cancels_between_two_bounds_is_allowed():
    angles = zv.FunctionTarget(lambda x: 2 * np.cos(x[0] - 1), 1, bounds=(-np.pi, np.pi))
    x = stats.vonmises(2, 1).rvs((500, 1), random_state=0)
    waves = zv.Basis([np.sin, np.cos], original_scale=True)
    result = zv.Estimator(zv.Schrodinger(), waves).estimate(zv.Draws(x, target=angles), np.sin)
    assert_within_errors(result, stats.vonmises(2, 1).expect(np.sin))


@pytest.mark.parametrize(
    ("distribution", "family", "message"),
    [
        (stats.norm(), zv.Weighted(zv.Polynomial(2), lambda x: 0.0), "square-integrable"),
        (stats.t(4), zv.Weighted(zv.Polynomial(3), lambda x: 0.0), "square-integrable"),
        (
            stats.gamma(2),
            zv.Weighted(zv.Polynomial(1), b=lambda x: np.exp(-x)),
            "square-integrable",
        ),
        (stats.expon(), zv.Weighted(zv.Polynomial(1), lambda x: -x), "boundary term"),
        (stats.expon(), zv.Weighted(zv.Polynomial(1), b=zv.BoxWeight(1)), "boundary term"),
        (stats.expon(), zv.Union(zv.Polynomial(1), zv.NeumannPolynomial(2)), "boundary term"),
        (stats.norm(), zv.Weighted(zv.Polynomial(1), b=zv.BoxWeight()), "Declare"),
        (stats.norm(), zv.Weighted(zv.Polynomial(1), b=lambda x: x * [1, 2]), "one function"),
        (stats.norm(), zv.Weighted(zv.Polynomial(1), lambda x: np.log(0 * x)), "positive"),
        (stats.uniform(), zv.NeumannPolynomial(2), "Raise the degree"),
    ],
)
def test_unsound_families_are_refused(distribution, family, message):
    with pytest.raises(zv.InputError, match=message):
        zv.Estimator(zv.Schrodinger(), family).estimate(
            draws_of(zv.models.Distribution(distribution))
        )


def test_a_q_with_heavier_tails_than_the_root_of_the_target_warns():
    family = zv.Weighted(zv.Polynomial(2), zv.models.Gaussian(0, 3))
    with pytest.warns(zv.ZVWarning, match="no heavier"):
        zv.Estimator(zv.Schrodinger(), family).fit(draws_of(zv.models.Gaussian()))


@pytest.mark.parametrize("name", WAVES)
def test_families_pass_the_checks_offered_to_users(name):
    target, family, _ = WAVES[name]
    testing.check_trial(zv.Union(family, zv.Basis(b)), draws_of(target))


def test_without_a_target_the_draws_show_a_boundary_term():
    x = np.abs(np.random.default_rng(0).standard_normal(4000))
    draws = zv.Draws(x, -x, bounds=(0, None))
    with pytest.raises(zv.InvalidControlsError, match="boundary term"):
        zv.Estimator(zv.Schrodinger(), zv.Weighted(zv.Polynomial(1), b=zv.BoxWeight(1))).estimate(
            draws
        )
    with pytest.raises(zv.InputError, match="target="):
        zv.Estimator(zv.Schrodinger(), zv.Weighted(zv.Polynomial(1), log_q)).estimate(draws)


@pytest.mark.parametrize(
    "build",
    [
        lambda: zv.Weighted(zv.Polynomial(1)),
        lambda: zv.Weighted(zv.Polynomial(1), log_q, b=b),
        lambda: zv.Weighted(log_q, zv.Polynomial(1)),
        lambda: zv.Weighted(zv.Polynomial(1), zv.BoxWeight()),
        lambda: zv.BoxWeight(0),
        lambda: zv.Union(),
        lambda: zv.Union(zv.Polynomial(1), b),
    ],
)
def test_families_check_their_arguments(build):
    with pytest.raises(zv.InputError):
        build()


@pytest.mark.parametrize("operator", [zv.Schrodinger(), zv.SteinField()], ids=repr)
def test_a_union_spans_its_members_and_drops_what_they_share(operator):
    draws, cubes = draws_of(Skewed()), zv.Polynomial(3, min_degree=3)
    families = [
        zv.Polynomial(3),
        zv.Union(zv.Polynomial(2), cubes),
        zv.Union(zv.Polynomial(3), zv.Polynomial(1)),
    ]
    whole, parts, twice = (zv.Estimator(operator, g).estimate(draws, check=False) for g in families)
    assert parts.series == pytest.approx(whole.series, abs=1e-6)  # raw cubes are ill conditioned
    assert parts.control_names == whole.control_names
    assert twice.series == pytest.approx(whole.series, abs=1e-6)
    assert len(twice.dropped) == len(twice.control_names) - len(whole.control_names) > 0


def test_an_infinite_variance_is_refused_though_the_control_oscillates():
    """With q = 1, u²π is (2 + cos x₁)² times a power of x₁, as far as x₁ goes."""

    def mirror(psi, x):
        return psi(x * [-1, 1] + [1, 0]) * (2 + np.cos(x[:, 1:]))

    operator = zv.GeneralHamiltonian(mirror, original_scale=True)
    family = zv.Weighted(zv.Polynomial(1), lambda x: 0.0)
    for seed in range(20):
        draws = zv.Independent().sample(Walled(), 50, rng=seed)
        with pytest.raises(zv.InputError, match="infinite variance"):
            Controls.of(operator, family, zv.Block.subsample(draws))


def test_a_family_too_large_to_fit_is_refused_before_any_edge_is_followed():
    def log_density(x):
        pytest.fail("The density was evaluated.")

    x = np.random.default_rng(0).standard_normal((500, 300))
    draws = zv.Draws(x, -x, target=zv.FunctionTarget(log_density, 300))
    estimator = zv.Estimator(zv.Schrodinger(), zv.Polynomial(2, min_degree=2))
    with pytest.raises(zv.InputError, match="too many"):
        estimator.estimate(draws, x[:, 0], check=False)
