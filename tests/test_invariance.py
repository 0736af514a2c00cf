"""Every kind of answer stays the same, within its error, when the problem is only rewritten."""

from functools import cache

import numpy as np
import pytest

import zvframework as zv
from tests.helpers import skewed_draws

LEVELS, POINTS = [0.05, 0.5, 0.9], np.array([[1.0, 1.6], [3.0, 6.0], [0.1, 0.5]])
KINDS = ["mean", "sd", "probability", "quantile", "density", "hdi"]


def problem(seed):
    """Return points, gradients, and a linear, a skewed and a folded quantity."""
    x, gradient = skewed_draws((4, 300, 3), seed)
    f = np.dstack([x[..., 0], np.exp(x[..., 1]), np.abs(x[..., 0] - x[..., 2])])
    return x, gradient, f


def answers(x, gradient, f, *, scale=1.0, shift=0.0, rows=slice(3)):
    """Return the estimates and errors for scale·f + shift, in the terms of f, each (2, 3, k)."""
    draws, y = zv.Draws(x, gradient), scale * f + shift
    points = np.zeros((f.shape[2], 2))
    points[rows] = scale * POINTS + shift
    points = np.where(points == 0, np.median(y, axis=(0, 1))[:, None], points)
    results = {
        "mean": zv.estimate(draws, y),
        "sd": zv.std(draws, y),
        "probability": zv.cdf(draws, points, y),
        "quantile": zv.quantile(draws, LEVELS if scale > 0 else 1 - np.array(LEVELS), y),
        "density": zv.density(draws, points, y),
        "hdi": zv.hdi(draws, 0.9, y),
    }
    found = {
        k: np.reshape([r.mean, r.se], (2, f.shape[2], -1))[:, rows] for k, r in results.items()
    }
    for kind in ("mean", "quantile", "hdi"):
        found[kind] = np.array([(found[kind][0] - shift) / scale, found[kind][1] / abs(scale)])
    found["sd"], found["density"] = found["sd"] / abs(scale), found["density"] * abs(scale)
    if scale < 0:
        found["probability"][0] = 1 - found["probability"][0]
        found["hdi"] = found["hdi"][..., ::-1]
    return found


@cache
def original(seed):
    return answers(*problem(seed))


def affine_f(x, gradient, f, rng):
    return answers(x, gradient, f, scale=10 ** rng.uniform(-6, 6), shift=0.0)


def flipped_and_shifted_f(x, gradient, f, rng):
    return answers(x, gradient, f, scale=-rng.uniform(0.1, 10), shift=rng.uniform(-1000, 1000))


def affine_coordinates(x, gradient, f, rng):
    A = (np.eye(3) + 0.3 * rng.standard_normal((3, 3))) * 10 ** rng.uniform(-3, 3, 3)
    return answers(x @ A + rng.normal(0, 10, 3), gradient @ np.linalg.inv(A).T, f)


def permuted_columns(x, gradient, f, rng):
    order = np.roll(np.arange(3), rng.integers(1, 3))
    return answers(x[..., order], gradient[..., order], f[..., order], rows=np.argsort(order))


def permuted_chains(x, gradient, f, rng):
    order = np.roll(np.arange(4), rng.integers(1, 4))
    return answers(x[order], gradient[order], f[order])


def added_quantities(x, gradient, f, rng):
    others = np.dstack([rng.standard_normal(x.shape[:2]), np.sin(x.sum(axis=2))])
    return answers(x, gradient, np.dstack([f, others]))


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize(
    "rewrite",
    [
        affine_f,
        flipped_and_shifted_f,
        affine_coordinates,
        permuted_columns,
        permuted_chains,
        added_quantities,
    ],
)
def test_a_rewritten_problem_has_the_same_answers(rewrite, seed):
    before, after = original(seed), rewrite(*problem(seed), np.random.default_rng(seed))
    for kind in KINDS:
        (one, error), (other, other_error) = before[kind], after[kind]
        # Both rest on the same draws, so even unrelated errors would seldom differ by this much.
        assert (np.abs(one - other) <= 3 * np.hypot(error, other_error) + 1e-9).all(), kind
