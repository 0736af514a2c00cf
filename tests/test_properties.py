"""Invariances that hold for any draws."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import zvframework as zv
from tests.helpers import polynomial, skewed_draws

seeded = settings(derandomize=True, max_examples=15, deadline=None, database=None)
seeds = st.integers(0, 2**32)
sizes = st.floats(-6, 6).map(lambda exponent: 10**exponent)
FIELD = zv.Estimator(zv.SteinField(), zv.Polynomial(2))
ESTIMATES = st.sampled_from([zv.estimate, polynomial(3).estimate, FIELD.estimate])


def assert_same(result, mean, se):
    assert np.all(np.abs(result.mean - mean) < 1e-4 * se)
    assert result.se == pytest.approx(se, rel=1e-3)


@seeded
@given(ESTIMATES, seeds, sizes, st.sampled_from([-1, 1]), st.floats(-1e3, 1e3))
def test_affine_change_of_f(estimate, seed, size, sign, shift):
    x, s = skewed_draws(seed=seed)
    draws, f = zv.Draws(x, s), np.sin(x)
    before = estimate(draws, f, check=False)
    after = estimate(draws, sign * size * (f + shift), check=False)
    assert_same(after, sign * size * (before.mean + shift), size * before.se)


@seeded
@given(ESTIMATES, seeds, sizes, st.floats(-1e3, 1e3))
def test_shift_and_scale_of_x(estimate, seed, size, shift):
    x, s = skewed_draws(seed=seed)
    before = estimate(zv.Draws(x, s), np.sin(x), check=False)
    after = estimate(zv.Draws(size * (x + shift), s / size), np.sin(x), check=False)
    assert_same(after, before.mean, before.se)


@seeded
@given(seeds, st.floats(0, 6.28))
def test_rotation_of_x_for_the_laplacian(seed, angle):
    x, s = skewed_draws(seed=seed)
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    before = polynomial(3).estimate(zv.Draws(x, s), np.sin(x), check=False)
    after = polynomial(3).estimate(zv.Draws(x @ turn, s @ turn), np.sin(x), check=False)
    assert_same(after, before.mean, before.se)


@seeded
@given(seeds, sizes, st.floats(-30, 30))
def test_any_affine_change_of_x_for_the_affine_invariant_operators(seed, size, shear):
    x, s = skewed_draws(seed=seed)
    matrix = np.array([[1, shear], [0, 1]]) * [1, size]
    moved = zv.Draws(x @ matrix + matrix[1], s @ np.linalg.inv(matrix).T)
    for estimator in (FIELD, zv.Estimator(zv.Schrodinger("covariance"), zv.Polynomial(3))):
        before = estimator.estimate(zv.Draws(x, s), np.sin(x), check=False)
        assert_same(estimator.estimate(moved, np.sin(x), check=False), before.mean, before.se)


@seeded
@given(ESTIMATES, seeds, st.sampled_from([2, 3, 4, 7, 20]))
def test_order_of_chains(estimate, seed, chains):
    x, s = skewed_draws((chains, 301, 2), seed)
    order = np.random.default_rng(seed).permutation(chains)
    before = estimate(zv.Draws(x, s), np.sin, check=False)
    assert_same(estimate(zv.Draws(x[order], s[order]), np.sin, check=False), before.mean, before.se)


@seeded
@given(ESTIMATES, seeds, st.integers(1, 30_000), st.integers(500, 5000))
def test_size_of_blocks_and_pieces(estimate, seed, block, piece):
    x, s = skewed_draws((2, 7001, 2), seed)
    draws = zv.Draws(x, s, log_weights=0.1 * x[..., 0])
    before = estimate(draws, np.sin, check=False)
    with (
        patch("zvframework.fitting.summation.BLOCK_VALUES", block),
        patch("zvframework.fitting.accumulate.HELD_VALUES", piece),
    ):
        assert_same(estimate(draws, np.sin, check=False), before.mean, before.se)
