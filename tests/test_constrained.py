"""ψ = P·q with P constrained on the bounds (Mira et al. 2010, section 9.1), by quadrature."""

import pickle

import numpy as np
import pytest
from scipy import integrate, stats

import zvframework as zv
from tests.helpers import assert_within_errors
from tests.plane_targets import Walled, quadrature
from zvframework import testing
from zvframework.operators.base import Controls

OPERATORS = [zv.Schrodinger(), zv.SteinField()]


def flat(x):
    return 0.0


def falling(x):
    return -np.abs(x[:, -1])


def narrow(x):
    return -(x[:, -1] ** 2) / 2


def constrained(degree, log_q=flat):
    return zv.Weighted(zv.Polynomial(degree), log_q, constrained=True)


def draws_of(target, n=250):
    is_target = isinstance(target, zv.Target)
    return zv.Independent().sample(
        target if is_target else zv.models.Distribution(target), n, rng=0
    )


def assert_mean_zero(controls, x, weights):
    grid = zv.Draws(x, target=controls.sample.draws.target)
    u = controls.evaluate(zv.Block(grid, slice(None)))
    assert np.all(np.abs(weights @ u) <= 1e-6 * (weights @ np.abs(u)))


# Of a quintic's six coefficients, how many stay free for each operator.
LINES = {
    "interval": (stats.truncnorm(0, 1), flat, 4, 4),
    "far and narrow": (stats.truncnorm(-1, 2, 1e4, 0.1), flat, 4, 4),
    "tilted q": (stats.truncexpon(2), lambda x: np.sin(x[:, 0]), 4, 4),
    "half-line": (stats.expon(), falling, 5, 5),
    "upper bound": (stats.weibull_max(1), falling, 5, 5),
    "half-normal": (stats.halfnorm(1), narrow, 5, 5),
    "π vanishes": (stats.beta(2, 6), flat, 2, 4),
    "π vanishes like t², so P = t makes g constant": (stats.gamma(3), falling, 5, 5),
    "q vanishes like t": (stats.expon(), lambda x: np.log(x[:, 0]) - x[:, 0], 5, 6),
    "q vanishes like t²": (stats.expon(), lambda x: 2 * np.log(x[:, 0]) - x[:, 0], 6, 6),
}


@pytest.mark.parametrize("name", LINES)
@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
def test_controls_on_a_line_have_mean_zero(name, operator):
    distribution, log_q, *counts = LINES[name]
    controls = Controls.of(
        operator, constrained(5, log_q), zv.Block.subsample(draws_of(distribution))
    )
    assert controls.size == counts[OPERATORS.index(operator)]
    # Gauss–Legendre in θ, where x follows cos θ, is exact for square roots at the ends too.
    nodes, weights = np.polynomial.legendre.leggauss(40 if name == "π vanishes" else 80)
    lower, upper = np.where(np.isfinite(distribution.support()), distribution.support(), [-30, 30])
    angle = np.pi * (nodes + 1) / 2
    x = lower + (upper - lower) * np.sin(angle / 2) ** 2
    weights = weights * np.sin(angle) * distribution.pdf(x)
    assert_mean_zero(controls, x[:, None], weights / weights.sum())


class Wavy(Walled):
    """The slope across each bound is no polynomial along it, so P must vanish there twice over."""

    def log_density(self, x):
        return super().log_density(x) + np.sin(x[:, 0] * x[:, 1] + x[:, 0] + x[:, 1]) / 2

    def gradient(self, x):
        wave = np.cos(x[:, :1] * x[:, 1:] + x[:, :1] + x[:, 1:]) / 2
        return super().gradient(x) + wave * (x[:, ::-1] + 1)


@pytest.mark.parametrize("target", [Walled(), Wavy()], ids=["correlated", "wavy"])
@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
def test_controls_on_a_strip_have_mean_zero_even_from_few_draws(target, operator):
    draws = zv.Draws(target.sample(12, np.random.default_rng(0)), target=target)
    controls = Controls.of(operator, constrained(7, narrow), zv.Block.subsample(draws))
    assert controls.size >= 3  # x₀²(1 − x₀)²x₁² times 1, x₀ and x₁
    assert_mean_zero(controls, *quadrature(target, 72))


@pytest.mark.parametrize(
    ("operator", "degree", "count"), [(zv.Schrodinger(), 7, 4), (zv.SteinField(), 3, 12)], ids=repr
)
def test_controls_on_a_cube_have_mean_zero(operator, degree, count):
    lower, upper = np.array([0.0, -1.0, 0.5]), np.array([1.0, 2.0, 1.5])
    draws = draws_of(stats.truncnorm(lower, upper))
    controls = Controls.of(operator, constrained(degree), zv.Block.subsample(draws))
    assert controls.size == count
    nodes, weights = np.polynomial.legendre.leggauss(11)
    grid = np.indices((11,) * 3).reshape(3, -1).T
    x = lower + (upper - lower) * (nodes[grid] + 1) / 2
    weights = weights[grid].prod(axis=1) * np.exp(-(x**2).sum(axis=1) / 2)
    assert_mean_zero(controls, x, weights / weights.sum())


@pytest.mark.parametrize("centre", [0.2, 0.5, 0.8])
def test_a_function_that_is_zero_on_most_of_a_face_may_not_cross_it(centre):
    bump = zv.Basis(lambda x: np.maximum(0.2**2 - (x[:, 1] - centre) ** 2, 0) ** 3)
    family = zv.Weighted(bump, b=lambda x: np.ones(len(x)), constrained=True)
    x = np.random.default_rng(0).random((200, 2))
    sample = zv.Block.subsample(zv.Draws(x, 0 * x, bounds=(0, 1)))
    assert Controls.of(zv.SteinField(), family, sample).size == 1  # the bump along x₁ alone


def test_the_controls_of_the_paper_in_closed_form():
    """On (0, 1) with π ∝ exp(−x²/2) and q = 1, P′ + xP/2 = 0 at both ends, and V = (x² − 2)/8."""
    distribution = stats.truncnorm(0, 1)
    draws = draws_of(distribution)
    x = draws.x
    P, bend = np.dstack([x**2 - 5, x**3 - 7]), np.dstack([2 + 0 * x, 6 * x])
    expected = ((x**2 - 2) / 8 * P - bend / 2) / np.sqrt(distribution.pdf(x))
    estimator = zv.Estimator(zv.Schrodinger(), constrained(3))
    assert estimator.controls(draws) == pytest.approx(expected, abs=1e-6)
    result = estimator.estimate(draws)
    assert result.control_names == ("w*x[0]^2 + ...", "w*x[0]^3 + ...")
    assert_within_errors(result, integrate.quad(lambda t: t * distribution.pdf(t), 0, 1)[0])
    assert result.variance_ratio > 100


@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
def test_with_the_root_of_the_target_as_q_they_are_the_neumann_polynomials(operator):
    x = np.abs(np.random.default_rng(0).standard_normal(2000))
    draws = zv.Draws(x, -x, bounds=(0, None))
    degree = 3 if operator == zv.SteinField() else 4
    family = zv.Weighted(zv.Polynomial(degree), b=lambda x: np.ones(len(x)), constrained=True)
    expected = zv.Estimator(zv.Schrodinger(), zv.NeumannPolynomial(4)).estimate(draws)
    assert zv.Estimator(operator, family).estimate(draws).series == pytest.approx(expected.series)


@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
def test_coefficients_carry_over_to_other_draws(operator):
    family, draws = constrained(6, narrow), draws_of(Walled(), 500)
    fitted = pickle.loads(pickle.dumps(zv.Estimator(operator, family).fit(draws)))
    later = zv.Independent().sample(Walled(), 500, rng=1)
    given = zv.Estimator(operator, family, zv.Fixed(fitted.coefficients)).estimate(
        later, check=False
    )
    assert given.series == pytest.approx(fitted.estimate(later, check=False).series, abs=1e-5)
    assert given.control_names == fitted.control_names


def test_the_family_passes_the_checks_offered_to_users():
    testing.check_trial(constrained(6, narrow), draws_of(Walled()))


@pytest.mark.parametrize(
    ("distribution", "family", "message"),
    [
        (stats.truncnorm(0, 1), zv.Weighted(zv.Polynomial(3), flat), "constrained=True"),
        (stats.beta(2, 3), zv.Weighted(zv.Polynomial(3), flat), "constrained=True"),
        (stats.truncnorm(0, 1), constrained(1), "Raise the degree"),
        (stats.expon(), constrained(3), "infinite variance"),
        (stats.norm(), constrained(3, narrow), "Declare"),
    ],
)
@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
def test_what_cannot_work_is_refused_with_a_remedy(distribution, family, message, operator):
    with pytest.raises(zv.InputError, match=message):
        zv.Estimator(operator, family).estimate(draws_of(distribution))


def test_a_redundant_coordinate_is_refused():
    x = np.random.default_rng(0).random((500, 1)) * [1, 0]
    family = zv.Weighted(zv.Polynomial(3), b=lambda x: 1 + x[:, 0], constrained=True)
    with pytest.raises(zv.InputError, match="fixed or repeated"):
        zv.Estimator(zv.SteinField(), family).estimate(zv.Draws(x, 0 * x, bounds=(0, 1)))
