"""Discrete Metropolis, explicit transition matrices and the Ising model."""

import pickle

import numpy as np
import pytest
from scipy import special, stats

import zvframework as zv
from benchmarks import slides
from tests.helpers import assert_covers, assert_within_errors
from tests.steps import assert_single_steps, kernel_pg

ISING = zv.models.Ising(3, 0.25, 0.1)
POISSON = zv.FunctionTarget(
    lambda x: x[:, 0] * np.log(4) - special.gammaln(x[:, 0] + 1),
    1,
    vectorized=True,
    bounds=[(0, None)],
)
CYCLE = [[0.2, 0.7, 0.1], [0.1, 0.2, 0.7], [0.5, 0.1, 0.4]]


@pytest.fixture(scope="module")
def chain():
    return zv.DiscreteMetropolis().transition_matrix(ISING)


def magnetisation(x):
    return x.mean(axis=1)


def test_the_hamiltonian_is_symmetric_and_annihilates_the_root_of_the_target(chain):
    pi, h = special.softmax(ISING.log_density(chain.states)), chain.hamiltonian
    assert chain.states.shape == (512, 9)
    assert chain.reversible
    assert chain.stationary == pytest.approx(pi, rel=1e-12)
    assert np.abs(h - h.T).max() < 1e-14
    assert np.abs(h @ np.sqrt(pi)).max() < 1e-15


def test_the_poisson_solution_gives_zero_variance(chain):
    solution, truth = chain.poisson(magnetisation), chain.stationary @ magnetisation(chain.states)
    estimator = zv.Estimator(zv.ReversibleKernel(), zv.Basis(lambda x: solution[chain.index(x)]))
    sampled = zv.DiscreteMetropolis().sample(ISING, 200, chains=16, rng=0)
    for draws in (sampled, chain.simulate(200, chains=16, rng=0)):
        result = estimator.estimate(draws, magnetisation, check=False)
        assert result.coefficients[0] == pytest.approx(1)
        assert np.abs(result.series - truth).max() < 1e-12


def test_a_chain_that_is_not_reversible_gets_the_spectral_rule():
    chain = zv.TransitionMatrix(CYCLE, states=[-1, 0, 5])
    draws, truth = chain.simulate(500, chains=16, rng=0), chain.stationary @ [-1, 0, 5]
    assert chain.stationary @ CYCLE == pytest.approx(chain.stationary)
    assert_within_errors(zv.average(draws), truth)
    result = zv.Estimator(zv.ReversibleKernel(), zv.Polynomial(2)).estimate(draws)
    assert result.mean == pytest.approx(truth, abs=1e-13)
    with pytest.raises(zv.InputError, match="not reversible"):
        zv.Estimator(zv.ReversibleKernel(), zv.Polynomial(2), zv.KMatrix()).estimate(draws)


def test_successors_agree_with_the_faster_sums(chain):
    draws = zv.DiscreteMetropolis().sample(ISING, 20, warmup=20, rng=0)
    block, trial = zv.Block(draws, slice(None)), zv.Polynomial(2)
    expected = chain.increment(trial, block)
    assert draws.kernel.increment(trial, block) == pytest.approx(expected)
    for kernel in (chain, draws.kernel):
        assert zv.Kernel.increment(kernel, trial, block) == pytest.approx(expected)


@pytest.mark.parametrize("target", [ISING, POISSON], ids=["Ising", "Poisson"])
def test_pg_is_the_mean_of_single_steps(target):
    draws, trial = zv.DiscreteMetropolis().sample(target, 10, warmup=20, rng=0), zv.Polynomial(2)
    assert_single_steps(draws, trial.value, kernel_pg(trial))


def test_any_target_on_the_integers_needs_no_gradient():
    draws = zv.DiscreteMetropolis().sample(POISSON, 1000, chains=32, warmup=200, rng=0)
    assert draws.x.min() == 0
    result = zv.Estimator(zv.ReversibleKernel(), zv.Polynomial(3)).estimate(draws)
    assert_within_errors(result, 4)
    assert result.variance_ratio > 10
    with pytest.raises(zv.InputError, match="gradient"):
        zv.Estimator(zv.Schrodinger(), zv.Polynomial(1)).estimate(draws)


def test_tiny_stationary_probabilities_keep_their_digits():
    target = zv.FunctionTarget(lambda x: stats.binom.logpmf(x[:, 0], 60, 0.1), 1, vectorized=True)
    chain = zv.DiscreteMetropolis().transition_matrix(target)
    assert chain.stationary == pytest.approx(stats.binom.pmf(range(61), 60, 0.1), rel=1e-10, abs=0)
    assert chain.reversible


def test_ising_runs_pickle_and_resume():
    first = zv.DiscreteMetropolis().sample(ISING, 20, warmup=0, rng=0)
    both = zv.DiscreteMetropolis().resume(pickle.loads(pickle.dumps(first)), 20)
    assert np.array_equal(both.x[:, 20], first.run.state.x)
    assert list(both.quantities) == ["magnetisation", "alignment"]


def test_ising_intervals_cover():
    example = slides.ising()
    found = slides.measure(example, 100, 3000, rules=[None])
    assert_covers(found.coverage.value, 100, 0.93)


class Ring(zv.DiscreteTarget):
    dim, moves = 1, 2

    def log_density(self, x):
        return np.cos(x[:, 0])

    def neighbour(self, x, move):
        return (x + 2 * move[:, None] - 1) % 7


class OneWay(Ring):
    moves = 1


class WrongRatio(Ring):
    def log_ratio(self, x, move):
        return np.zeros(len(x))


class InPlace(Ring):
    def neighbour(self, x, move):
        x += 1
        return x


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: zv.DiscreteMetropolis().sample(OneWay()), "symmetric"),
        (lambda: zv.DiscreteMetropolis().sample(WrongRatio()), "log_ratio"),
        (lambda: zv.DiscreteMetropolis().sample(InPlace()), "new array"),
        (lambda: zv.DiscreteMetropolis().sample(POISSON, initial=[0.5]), "integers"),
        (lambda: zv.DiscreteMetropolis().sample(ISING, initial=np.zeros(9)), "initial point"),
        (lambda: zv.DiscreteMetropolis().transition_matrix(zv.models.Ising(4, 0.1)), "4,096"),
        (lambda: zv.TransitionMatrix(np.transpose(CYCLE)), "transpose"),
        (lambda: zv.TransitionMatrix(np.eye(2)), "cannot be reached"),
        (lambda: zv.TransitionMatrix(CYCLE[:2]), "square"),
        (lambda: zv.TransitionMatrix(CYCLE, [0, 1, 1]), "different points"),
        (lambda: zv.TransitionMatrix(CYCLE).index(np.array([[3.0]])), "not among"),
    ],
)
def test_bad_input_is_explained(action, message):
    with pytest.raises(zv.InputError, match=message):
        action()
