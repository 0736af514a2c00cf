"""A kink or a jump in a family is named, and smooth families pass however steep they are."""

import numpy as np
import pytest
from scipy import special

import zvframework as zv
from tests.helpers import assert_within_errors, skewed_draws
from zvframework.testing import ContractError, check_trial

DRAWS = zv.Draws(*skewed_draws((4, 250, 3)))
KINKED = {
    "hinge": lambda x: np.maximum(x - 2.2, 0),
    "absolute": lambda x: np.abs(x[:, 2] - 1.4),
    "oblique": lambda x: np.abs(x @ [1, -1, 0.3] - 0.8),
    "largest": lambda x: x.max(axis=1),
    "slight": lambda x: np.sin(x) + 0.05 * np.abs(x - 1.5),
    "among many": lambda x: np.hstack([*(np.sin(w * x) for w in range(1, 30)), np.abs(x - 1)]),
    "tiny": lambda x: 1e-30 * np.clip(x, 1, 2),
}
JUMPY = {"step": lambda x: x[:, 1] > 1.7, "rounded": np.floor, "cut": lambda x: x * (x > 1)}
SMOOTH = {
    "linear": lambda x: x,
    "quadratic spline": lambda x: np.maximum(x - np.array([1.1, 1.5, 2.0]), 0) ** 2,
    "cubic spline": lambda x: np.abs(x - 1.5) ** 3,
    "steep": lambda x: np.tanh(40 * (x - 1.5)),
    "softplus": lambda x: np.logaddexp(0, 100 * (x - 1.5)),
    "bumps": lambda x: np.exp(-(((x[:, :1] - np.linspace(0, 3, 60)) / 0.03) ** 2)),
    "a solver's noise": lambda x: np.sin(x) + 1e-5 * np.sin(1e9 * np.sin(1e6 * x)),
    "single precision": lambda x: np.tanh(3 * x.astype(np.float32)),
}


def adapt(operator, function, draws=DRAWS):
    return zv.Estimator(operator, zv.Basis(function)).adapt(zv.Block.subsample(draws))[0]


@pytest.mark.parametrize("name", KINKED)
def test_a_kink_is_refused_by_second_order_operators_only(name):
    with pytest.raises(zv.InvalidControlsError, match=r"kink.*SteinField"):
        adapt(zv.Schrodinger(), KINKED[name])
    with pytest.raises(ContractError, match=r"kink.*order=1"):
        check_trial(zv.Basis(KINKED[name]), DRAWS)
    assert adapt(zv.SteinField(), KINKED[name]).size


def test_a_kinked_family_serves_the_stein_field():
    family = zv.Basis([lambda x: x, KINKED["hinge"]])
    assert check_trial(family, order=1) is None
    result = zv.Estimator(zv.SteinField(), family).estimate(DRAWS)
    assert_within_errors(result, special.digamma(5))


def test_the_message_says_where_the_kink_is():
    draws = zv.Draws(*skewed_draws((4, 250, 1)))
    with pytest.raises(zv.InvalidControlsError, match=r"Function 1 .* near x = \[1\.2(49|5|51)\]"):
        adapt(zv.Schrodinger(), [np.sin, lambda x: np.abs(x - 1.25)], draws)


@pytest.mark.parametrize("name", JUMPY)
@pytest.mark.parametrize("operator", [zv.Schrodinger(), zv.SteinField()], ids=repr)
def test_a_jump_is_refused_by_gradient_operators(operator, name):
    with pytest.raises(zv.InvalidControlsError, match="jump"):
        adapt(operator, JUMPY[name])
    assert check_trial(zv.Basis(JUMPY[name]), DRAWS, order=0) is None


@pytest.mark.parametrize("name", SMOOTH)
def test_smooth_families_pass(name):
    for seed in range(20):
        draws = zv.Draws(*skewed_draws((4, 50, 3), seed))
        assert adapt(zv.Schrodinger(), SMOOTH[name], draws).size
