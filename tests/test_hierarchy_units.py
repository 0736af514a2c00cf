"""What is learned about a hierarchy does not depend on the units of its coordinates."""

import numpy as np
import pytest

import zvframework as zv
from tests.test_hierarchy import as_draws, crossed, effects, walk


def non_centred(groups=8):
    """Effects z·exp(h₀), each observed once as 1 with noise of scale exp(h₁)."""
    rng = np.random.default_rng(0)
    h = 0.4 * rng.standard_normal((2000, 2))
    scale, weight = np.exp(h[:, :1]), np.exp(-2 * h[:, 1:])
    precision, shift = 1 + scale**2 * weight, scale * weight
    z = shift / precision + rng.standard_normal((2000, groups)) / np.sqrt(precision)
    by_precision = (1 / precision + (shift / precision) ** 2 - z * z).sum(axis=1, keepdims=True) / 2
    by_shift = (z - shift / precision).sum(axis=1, keepdims=True)
    by_h = by_precision * (precision - 1) * [2, -2] + by_shift * shift * [1, -2] - h / 0.16
    return np.hstack([h, z]), np.hstack([by_h, shift - precision * z])


@pytest.mark.parametrize("unit", [0.013, -0.7, 10.0])
@pytest.mark.parametrize("model", [effects(10), effects(10, centred=False), non_centred()])
def test_gaussian_locals_become_standard_normal_in_any_units(model, unit):
    units = np.r_[3 * unit, unit, np.ones(model[0].shape[1] - 2)]
    x, score = model[0] * units, model[1] / units
    learned = zv.Straightening([0, 1]).adapt(zv.Block(as_draws(x, score)))
    assert learned.straighten(x, score).misfit < 1e-10


def test_the_errors_of_skewed_effects_do_not_depend_on_the_units_of_their_scale():
    x, score, _ = effects(20, skewed=True)
    units, f = np.where(np.arange(22) == 1, 10.0, 1.0), x[:, 2:].reshape(4, 500, 20)
    usual, rescaled = (zv.estimate(as_draws(x * u, score / u), f) for u in (1.0, units))
    assert rescaled.se == pytest.approx(usual.se, rel=0.01)


def test_centring_gives_the_same_effects_in_any_units():
    x, score = crossed()
    units = 10 ** np.random.default_rng(1).uniform(-2, 2, x.shape[1])
    usual, rescaled = (
        zv.Centring().adapt(zv.Block(as_draws(x * u, score / u))) for u in (1.0, units)
    )
    assert rescaled.scales == (0, 1)
    np.testing.assert_allclose(rescaled.points(x * units) / units, usual.points(x), rtol=1e-6)


def test_centring_takes_no_single_effect_for_a_factor():
    assert zv.Centring().adapt(zv.Block(as_draws(*effects(1, skewed=True)))).scales == ()


def test_centring_is_not_misled_by_centred_effects_far_from_zero():
    """There a square is nearly linear, so the neighbours' squares explain each effect's score."""
    x, score = walk(noise=0.3)
    x[:, 1:] += 30
    assert zv.Centring().adapt(zv.Block(as_draws(x, score))).scales == ()
