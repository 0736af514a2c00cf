"""Our own parts pass the checks of `zvframework.testing`, and faulty parts fail them."""

import numpy as np
import pytest
from scipy import stats

import zvframework as zv
from tests.helpers import banknote
from zvframework.testing import (
    ContractError,
    check_operator,
    check_sampler,
    check_target,
    check_trial,
)

GAUSSIAN = zv.models.Gaussian([1, -2], [[2, 0.6], [0.6, 0.5]])

VALUES = np.sin(np.arange(30.0) ** 2)


class Laplace(zv.Target):
    dim = 2

    def log_density(self, x):
        return -np.abs(x).sum(axis=1)

    def gradient(self, x):
        return -np.sign(x)

    def laplacian(self, x):
        return np.zeros(len(x))


@pytest.mark.parametrize(
    "target",
    [
        lambda: GAUSSIAN,
        lambda: zv.models.StudentT(3, [0, 5]),
        lambda: banknote("Logit"),
        lambda: banknote("Probit"),
        lambda: zv.models.Distribution(stats.beta(2, 3)),
        lambda: zv.models.Distribution(stats.expon()),
        lambda: zv.models.Distribution(stats.laplace([0, 3])),
        lambda: zv.models.Distribution(stats.uniform()),
        lambda: Laplace(),
        lambda: zv.models.Garch(zv.datasets.dem2gbp()["return_pct"][:200]),
        lambda: zv.models.HierarchicalLogit(VALUES, np.roll(VALUES, 1) < VALUES, np.arange(30) % 3),
        lambda: zv.models.GaussianGaussian(VALUES, 3, 0, 3),
        lambda: zv.models.PoissonGamma([3, 5, 4], 4, 4),
        lambda: zv.models.CauchyMean(VALUES),
        lambda: zv.models.NormalMean(VALUES),
        lambda: zv.models.Mixture([0.3, 0.7], [stats.norm(), stats.norm(2)]),
        lambda: zv.models.Simulation(np.exp, 2, "normal"),
        lambda: zv.models.Ising(3, 0.2),
        lambda: zv.Unconstrained(zv.models.Distribution(stats.gamma([2, 3]))),
    ],
)
def test_targets(target):
    assert check_target(target()) is None


@pytest.mark.parametrize(
    "trial",
    [
        zv.Polynomial(3),
        zv.Polynomial(3, min_degree=2),
        zv.Polynomial(2, min_degree=0),
        zv.Basis(np.sin),
        zv.Basis(lambda x: x),
        zv.Basis(lambda x: 1e6 * x @ [1, 2] + 7),
        zv.Basis(lambda x: np.ones(len(x))),
        zv.Basis(lambda x: np.maximum(x - 1, 0) ** 3),
        zv.Union(zv.Polynomial(1), zv.Basis(np.cos)),
        zv.Weighted(zv.Polynomial(2), lambda x: -(x**2).sum(axis=1)),
        zv.KernelBasis(degree=1, centres=10),
    ],
    ids=repr,
)
def test_trial_families(trial):
    assert check_trial(trial) is None


@pytest.mark.parametrize(
    "operator",
    [
        zv.Schrodinger(),
        zv.Schrodinger("covariance"),
        zv.SteinField(),
        zv.ReversibleKernel(),
        zv.Stack(zv.SteinField(), zv.ReversibleKernel()),
    ],
    ids=lambda operator: type(operator).__name__,
)
def test_operators(operator):
    assert check_operator(operator) is None


@pytest.mark.parametrize(
    "sampler",
    [
        zv.RandomWalk(),
        zv.MALA(),
        zv.HMC(),
        zv.Independent(),
        zv.Batched(zv.MALA()),
        zv.Antithetic(),
        zv.Stratified("latin", replicates=2),
        zv.Importance(),
    ],
    ids=lambda sampler: type(sampler).__name__,
)
def test_samplers(sampler):
    assert check_sampler(sampler) is None


def test_parts_that_need_a_target_of_their_own():
    assert check_sampler(zv.Gibbs(), GAUSSIAN) is None
    assert check_sampler(zv.DiscreteMetropolis(), zv.models.Distribution(stats.poisson(3))) is None
    draws = zv.Gibbs().sample(GAUSSIAN, 500, chains=64, rng=0)
    assert check_operator(zv.Conditioning(), draws=draws) is None
    assert check_operator(zv.KnownMean([1, -2]), zv.Polynomial(1), draws) is None
    halves = zv.Draws(np.abs(draws.x), bounds=(0, None))
    assert check_trial(zv.NeumannPolynomial(3), halves) is None


@pytest.mark.parametrize("nearest", [1e-4, 1e-3, 3e-3, 0.01])
def test_points_beside_a_kink_raise_no_false_alarm_and_hide_no_fault(nearest):
    class Bent(Laplace):
        def laplacian(self, x):
            return np.full(len(x), 0.01)

    x = np.column_stack([[*np.linspace(nearest, 2 * nearest, 9), 1.0], np.linspace(1, 2, 10)])
    assert check_target(Laplace(), x) is None
    with pytest.raises(ContractError, match="laplacian"):
        check_target(Bent(), x)


def test_a_wrong_laplacian_of_a_target():
    class Slipped(zv.Target):
        dim = 2
        log_density = staticmethod(GAUSSIAN.log_density)

        def laplacian(self, x):
            return -GAUSSIAN.laplacian(x)

    with pytest.raises(ContractError, match="laplacian"):
        check_target(Slipped())
    with pytest.raises(ContractError, match="sign is reversed"):
        check_target(zv.FunctionTarget(lambda x: -x @ x / 2, 2, lambda x: x))


def test_wrong_derivatives_of_a_family():
    with pytest.raises(ContractError, match="gradient"):
        check_trial(zv.Basis(lambda x: x[:, 0] ** 2, lambda x: x * [1, 0]))
    with pytest.raises(ContractError, match="laplacian"):
        check_trial(zv.Basis(lambda x: x[:, 0] ** 2, laplacian=lambda x: np.ones(len(x))))


def test_an_operator_that_is_slightly_off():
    class Off(zv.Operator):
        def apply(self, trial, block):
            drift = np.einsum("nkd,nd->nk", trial.gradient(block.x), block.gradient)
            return drift + 0.9 * trial.laplacian(block.x)

    class Recentred(zv.Operator):
        def apply(self, trial, block):
            return trial.value(block.x) - trial.value(block.x).mean(axis=0)

    with pytest.raises(ContractError, match="is off by"):
        check_operator(Off())
    with pytest.raises(ContractError, match="smaller block"):
        check_operator(Recentred())


def test_langevin_without_the_metropolis_step_is_not_invariant():
    class Unadjusted(zv.Sampler):
        def step(self, target, state, rng):
            noise = rng.standard_normal(state.x.shape)
            return zv.State(state.x + 0.045 * target.gradient(state.x) + 0.3 * noise)

    with pytest.raises(ContractError, match="spread"):
        check_sampler(Unadjusted())


def test_a_gradient_that_was_assigned_is_checked_and_used():
    class Assigned(zv.Target):
        dim = 2
        log_density = staticmethod(GAUSSIAN.log_density)

        def __init__(self, gradient):
            self.gradient = gradient

    assert check_target(Assigned(GAUSSIAN.gradient)) is None
    assert Assigned(GAUSSIAN.gradient).has_gradient
    with pytest.raises(ContractError, match="sign is reversed"):
        check_target(Assigned(lambda x: -GAUSSIAN.gradient(x)))


@pytest.mark.parametrize(
    ("hook", "faulty"),
    [
        ("count", lambda self, dim: 3),
        ("labels", lambda self, names: ["one"]),
        ("function_degrees", lambda self, dim: np.ones(5)),
        ("hessian", lambda self, x: -np.sin(x)[:, :, None, None] * np.ones((2, 2)) / 2),
        ("diffusion", lambda self, x, drift, metric=None, factor=1.0: np.cos(x) * drift),
        ("divergence", lambda self, x, score: np.sin(x) * score + 0.9 * np.cos(x)),
    ],
)
def test_each_hook_of_a_family_is_checked(hook, faulty):
    family = type("Sines", (zv.TrialFunction,), {"value": lambda self, x: np.sin(x), hook: faulty})
    with pytest.raises(ContractError, match=hook):
        check_trial(family())
