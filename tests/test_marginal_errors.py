"""The errors of quantiles, intervals and densities where the draws are few, gapped or spiked."""

import numpy as np
import pytest
from scipy import signal, special, stats

import zvframework as zv
from tests.helpers import assert_covers
from zvframework.fitting.jackknife import Jackknife
from zvframework.marginals.inversion import Pilot
from zvframework.marginals.plain import Sorted
from zvframework.marginals.shortest import SampleInterval
from zvframework.marginals.smoothing import KernelDensity

N = 4000
CRITICAL = stats.t(15).ppf(0.975)


def empirical(values):
    return Sorted.of(values, np.arange(N) * 16 // N, None, 1)


def runs(count, form=np.asarray, rho=0.0):
    """Return the distributions of a function of standard normal Markov chains."""
    noise = np.random.default_rng(0).standard_normal((count, N + 50))
    z = signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], noise)[:, 50:]
    return [empirical(form(each)) for each in z]


def misses(estimates, truth):
    """Return the distances from the truth and the reported errors, with a row for each run."""
    return np.abs([e.mean - truth for e in estimates]), np.array([e.se for e in estimates])


@pytest.mark.parametrize(
    ("form", "discrete"),
    [
        pytest.param(lambda z: np.maximum(z, -1.5), True, id="one atom"),
        pytest.param(lambda z: z.round(2), True, id="a coarse lattice"),
        pytest.param(lambda z: (243 + z).round(3), False, id="six digits"),
        pytest.param(lambda z: np.append(np.full(100, z[0]), z[100:]), False, id="one long stay"),
        pytest.param(lambda z: np.argsort(z[:200]).repeat(20) / 7, False, id="few moves"),
    ],
)
def test_only_values_to_which_the_chain_returns_are_atoms(form, discrete):
    assert runs(1, form)[0].discrete == discrete


def test_a_probability_covers_where_few_draws_lie_beyond():
    shares = [each.cdf(special.ndtri([0.001])) for each in runs(400, rho=0.6)]
    distance, se = misses(shares, 0.001)
    assert_covers(distance <= CRITICAL * se, len(shares), 0.94)


@pytest.mark.parametrize("form", [np.sign, lambda z: z + 100 * np.sign(z)], ids=["atom", "gap"])
def test_a_jump_three_errors_from_the_level_shows_in_the_error(form):
    (draws,) = runs(1, form)
    below = draws.cdf(np.zeros(1))
    found, _ = draws.quantile(below.mean - 3 * below.se)
    assert draws.values[draws.values > 0][0] - found.mean < 7 * found.se


def test_exact_probabilities_leave_the_error_of_the_interpolation():
    """At the centre of a symmetric law the parabola is straight, and shows no sign of its error."""
    law, grid, found = stats.t(5), np.linspace(-6, 6, 1201), []
    table = law.ppf(special.ndtr(grid))
    for draws in runs(30, lambda z: np.interp(z, grid, table), rho=0.9):
        pilot = Pilot.of(draws, np.array([0.5]))
        exact = Jackknife(law.cdf(pilot.thresholds), np.full(3, 1e-14), np.zeros((16, 3)))
        found.append(pilot.inverted(exact))
    distance, se = misses(found, 0.0)
    assert (distance <= CRITICAL * se).all()


def test_the_shortest_interval_covers_where_others_are_nearly_as_short():
    found = [SampleInterval.of(each, 0.5) for each in runs(100)]
    distance, se = misses([each.plain for each in found], special.ndtri([0.25, 0.75]))
    assert_covers(distance <= CRITICAL * se, len(found), 0.95)


def test_chance_makes_no_valley_in_a_flat_law():
    assert not any(SampleInterval.of(each, 0.94).valley for each in runs(20, special.ndtr))


def test_controls_do_not_spoil_an_interval_among_several_modes():
    rng = np.random.default_rng(0)
    weights, means, sds = np.array([[0.3, 0.4, 0.3], [-4, 0, 4], [0.7, 1, 0.5]])
    for modes in rng.choice(3, (10, N), p=weights):
        x = rng.normal(means[modes], sds[modes])[:, None]
        parts = weights * stats.norm.pdf(x, means, sds)
        gradient = np.average((means - x) / sds**2, axis=1, weights=parts)
        found = zv.hdi(zv.Draws(x[:, 0], gradient), 0.6, check=False)
        assert found.variance_ratio.min() > 0.5


def test_a_density_resolves_a_spike():
    rng, truth = np.random.default_rng(0), stats.norm.pdf(0, 0, [0.02, 1]) @ [0.1, 0.9]
    draws = runs(10, lambda z: z * np.where(rng.random(N) < 0.1, 0.02, 1))
    distance, _ = misses([KernelDensity(each).at(np.zeros(1)).estimate for each in draws], truth)
    assert np.median(distance) < 0.3 * truth  # Scott's bandwidth loses two thirds of it


def test_a_density_follows_the_steep_side_of_a_skewed_law():
    point = np.exp([-2.5])
    found = [KernelDensity(each).at(point).estimate for each in runs(30, np.exp)]
    distance, _ = misses(found, truth := stats.lognorm(1).pdf(point))
    assert np.median(distance) < 0.3 * truth


def test_a_mildly_skewed_law_keeps_the_bandwidth_of_a_normal_one():
    law = stats.lognorm(0.2)
    draws = runs(9, lambda z: np.exp(0.2 * z))
    widths = [KernelDensity(each).at(law.ppf([0.16])).bandwidth for each in draws]
    assert np.median(widths) == pytest.approx(law.std() * N**-0.2, rel=0.1)


def test_a_density_is_small_and_sure_beyond_the_draws_of_a_sticky_chain():
    draws = runs(30, lambda z: z[: N // 16].repeat(16))
    found = [KernelDensity(each).at(each.values[:1] - 0.5).estimate for each in draws]
    # The repeats of the least draw are no bound, at which the density would be about 0.03.
    assert np.mean([each.mean for each in found]) < 0.005
    assert np.median([each.se for each in found]) < 0.02


def test_a_density_beyond_a_bound_is_zero_and_at_the_bound_its_limit():
    for draws in runs(5, special.ndtr):
        found = KernelDensity(draws).at(np.array([-0.02, 0.0])).estimate
        assert found.mean[0] == 0
        assert found.mean[1] == pytest.approx(1, abs=0.5)
