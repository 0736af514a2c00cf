"""Input that only looks faulty: it seems to wrap around, to mix rows, or to be rounded."""

import numpy as np
import pytest
from scipy import integrate

import zvframework as zv
from tests.helpers import normal_draws
from zvframework._utils.rounding import rounding_error
from zvframework.interop.angles import has_unseen_tail


@pytest.mark.parametrize(
    ("mu", "kappa", "repeats"),
    [(0.2, 1.25, 1), (0, 3, 6)],
    ids=["many draws just beyond the cut", "a mean that autocorrelation moves from zero"],
)
def test_an_angle_seldom_loses_its_controls_without_cause(mu, kappa, repeats):
    runs = np.random.default_rng(0).vonmises(mu, kappa, (150, 3600 // repeats))
    assert sum(has_unseen_tail(run.repeat(repeats)) for run in runs) < 12


def test_a_few_levels_are_not_taken_for_rounding():
    levels = np.random.default_rng(0).choice([0.25, 0.5, 0.75], (1000, 1))
    assert rounding_error(levels) == 0


def test_an_ode_solver_may_choose_its_steps_for_the_whole_batch():
    def decayed(x):
        rates = np.exp(x[:, 0] / 2)
        return integrate.solve_ivp(lambda t, y: -rates * y, (0, 1), np.ones(len(x))).y[:, -1]

    x, _ = normal_draws()
    found = zv.average(zv.Draws(x), decayed, check=False)
    assert found.mean == pytest.approx(np.exp(-np.exp(x[..., 0] / 2)).mean(), abs=1e-3)
