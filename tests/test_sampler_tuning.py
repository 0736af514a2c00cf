"""The start, the warm-up and the limits of the samplers, on targets that are hard for them."""

import numpy as np
import pytest
from attrs import evolve
from scipy import special, stats

import zvframework as zv
from benchmarks.hierarchies import counts
from benchmarks.posteriors import Written, log_gamma
from tests.helpers import assert_within_errors
from zvframework.interop.factors import Factors
from zvframework.samplers.start import laplace_approximation, starting_gaussian


def recorded(target, calls, gradient=True):
    """Return the same target, which also notes the points that it receives."""

    def both(x):
        calls.append(x.copy())
        return target.log_density_and_gradient(x)

    if gradient:
        return Written(target.dim, both, target.bounds)
    return zv.FunctionTarget(lambda x: both(x)[0], target.dim, vectorized=True)


def correlated(dim, rho):
    return zv.models.Gaussian(np.zeros(dim), rho ** np.abs(np.arange(dim) - np.c_[:dim]))


def test_the_climb_comes_down_a_long_exponential_wall():
    centre, _ = laplace_approximation(log_gamma(1), np.array([100.0]))
    assert centre == pytest.approx([np.log(4)], abs=0.5)


def test_the_climb_does_not_leap_far_past_the_mode():
    calls = []
    laplace_approximation(recorded(log_gamma(1), calls), np.array([-6.0]))
    assert np.vstack(calls).max() < 50  # Newton's step is 1,600


def test_without_a_gradient_a_few_correlations_are_still_found():
    target = correlated(6, 0.99)
    _, root = laplace_approximation(recorded(target, [], gradient=False), np.ones(6))
    assert (root @ root.T)[0] == pytest.approx(0.99 ** np.arange(6), rel=0.01)


def test_without_a_gradient_a_wide_start_costs_no_more_than_the_run():
    calls = []
    target = recorded(zv.models.Gaussian(np.zeros(60)), calls, gradient=False)
    zv.RandomWalk().start(target, 4, np.random.default_rng(0), None)
    assert sum(map(len, calls)) < 4 * 2000


def test_a_skewed_target_far_away_is_started_at_its_mode():
    """Its Laplace approximation fits as poorly as that of a funnel, but nothing holds more mass."""
    skewed = log_gamma(200)
    target = Written(200, lambda x: skewed.both(x + 60))
    centre, _ = starting_gaussian(target, np.full(200, -160.0))
    assert centre == pytest.approx(np.log(4) - 60, abs=0.5)


def test_a_mode_in_a_neck_is_not_taken_for_the_place_of_the_mass():
    """On two data sets in five the climb ends in the neck, at a Gaussian that fits it well."""
    for seed in range(20):
        target, _, _ = counts("Poisson", 50, 0.8, centred=True, seed=seed, nodes=12)
        centre, _ = starting_gaussian(target, np.zeros(target.dim))
        assert centre[1] > -1.5  # log τ is −0.2 ± 0.2, and about −3.5 in the neck


def test_the_climb_stops_where_a_funnel_holds_its_mass():
    def both(x):  # v ~ N(0, 3²), and nine coordinates N(0, exp v)
        v, pull = x[:, 0], -x[:, 1:] * np.exp(-x[:, :1])
        energy = -(pull * x[:, 1:]).sum(axis=1) / 2
        return -(v**2) / 18 - 4.5 * v - energy, np.column_stack([energy - v / 9 - 4.5, pull])

    centre, _ = laplace_approximation(Written(10, both), np.zeros(10))
    assert abs(centre[0]) < 6  # the mode is at −40


def test_warm_up_mends_a_poor_first_covariance():
    target, state = correlated(20, 0.9), zv.State(np.zeros((4, 20)), latent=np.eye(20))
    state = evolve(state, log_density=target.log_density(state.x), gradient=state.x)
    tuned, _ = zv.MALA().warm_up(target, state, 300, np.random.default_rng(0), int)
    exact = 0.9 ** np.abs(np.arange(20) - np.c_[:20])
    ratios = np.linalg.eigvals(np.linalg.solve(exact, tuned.covariance)).real
    assert ratios.max() < 1.5 * ratios.min()  # at first it is 200 times as large


def test_a_direction_that_is_flat_but_for_noise_is_improper():
    def log_density(x):
        return -(x[:, 0] ** 2) / 2 + 1e-5 * np.sin(1e3 * x[:, 1:]).sum(axis=1)

    with pytest.raises(zv.InputError, match="improper"):
        zv.RandomWalk().sample(zv.FunctionTarget(log_density, 4, vectorized=True), rng=0)


def test_a_gradient_with_the_error_of_a_solver_is_accepted():
    target = Written(2, lambda x: (-(x**2).sum(axis=1) / 2, -x * (1 + 1e-4 * np.sin(1e3 * x))))
    assert zv.MALA().sample(target, 10, warmup=10, rng=0).length == 10


def test_a_tiny_step_does_not_make_a_trajectory_endless():
    draws = zv.HMC(step_size=1e-4).sample(zv.models.Gaussian(), 4, chains=1, warmup=0, rng=0)
    assert draws.run.evaluations < 4 * 1024  # the limit of NUTS


def test_an_unstable_trajectory_ends_before_it_is_far_out():
    calls = []
    target, sampler = recorded(zv.models.Gaussian(), calls), zv.HMC(step_size=3.0, leapfrogs=30)
    sampler.sample(target, 10, warmup=0, rng=0)
    assert np.abs(np.vstack(calls)).max() < 1e4  # each step multiplies x by 7


def test_the_default_proposal_covers_a_heavy_tail():
    target = zv.models.StudentT(5, np.zeros(2))
    proposal = zv.Importance().sample(target, 10, rng=0).run.sampler.proposal
    x = np.array([[0.0, 0.0], [3.0, 0.0], [10.0, 0.0], [100.0, 100.0]])
    log_weights = target.log_density(x) - proposal.log_density(x)
    assert log_weights.max() < log_weights[0] + 1


def test_draws_of_no_weight_are_moved_to_where_a_quantity_is_finite():
    sampler = zv.Importance(stats.cauchy())
    draws = sampler.sample(zv.models.Gaussian(), 5000, rng=0)
    assert_within_errors(zv.average(draws, np.exp, check=False), np.exp(0.5))


def test_tempering_from_a_gaussian_reaches_a_long_tail(monkeypatch):
    model = Factors([], [], lambda terms: log_gamma(3), regular=True)
    monkeypatch.setattr("zvframework.samplers.tempering.factors_of", lambda _: model)
    found = zv.evidence(zv.temper("a model", draws=300, warmup=50, rng=0))
    assert abs(found.log_evidence - 3 * special.gammaln(4)) < 5 * found.se
    assert found.se < 1e-3  # about 2e-4, and ten times that with steps as long as a prior's
