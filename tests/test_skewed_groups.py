"""Many skewed groups: Poisson counts whose rates are gamma, which can be integrated out exactly."""

from functools import cache

import numpy as np
import pytest
from scipy import special

import zvframework as zv
from tests.helpers import assert_within_errors
from zvframework.diagnostics import inspect_draws
from zvframework.hierarchy import gaussian, layers, sizes, straightening


@cache
def poisson_gamma(groups, shape, n):
    """Return exact draws of (log a, log b, log rates), the hubs' marginal score, and E(a, b).

    The rates are gamma with shape a and rate b, whose logs have standard normal priors.
    """
    rng = np.random.default_rng(0)
    y = rng.poisson(rng.gamma(shape, 3 / shape, groups))
    counts, times = np.unique(y, return_counts=True)

    def mass(h):
        a, b = np.exp(h.T[..., None])
        terms = special.gammaln(a + counts) - special.gammaln(a) + a * np.log(b)
        height = (terms - (a + counts) * np.log1p(b)) @ times - (h * h).sum(axis=1) / 2
        return np.exp(height - height.max())

    # Where the grid and the proposals end, the density has fallen by many orders of magnitude.
    centre, reach = np.log([shape, shape / 3]), 24 / np.sqrt(groups)
    grid = centre + reach * (np.indices((301, 301)).reshape(2, -1).T / 150 - 1)
    h = centre + reach * rng.uniform(-1, 1, (400 * n, 2))
    h = h[rng.random(len(h)) < mass(h)][:n]
    a, b = np.exp(h.T[..., None])
    rates = rng.gamma(a + y, 1 / (b + 1))

    def hub_score(logs, rates):
        by_a, by_b = a * (logs + np.log(b) - special.digamma(a)), a - b * rates
        return np.column_stack([by_a.sum(axis=1), by_b.sum(axis=1)]) - h

    x = np.hstack([h, np.log(rates)])
    score = np.hstack([hub_score(np.log(rates), rates), a + y - (b + 1) * rates])
    exact = hub_score(special.digamma(a + y) - np.log1p(b), (a + y) / (b + 1))
    truth = np.average(np.exp(grid), axis=0, weights=mass(grid))
    return zv.Draws(x.reshape(4, n // 4, -1), score.reshape(4, n // 4, -1)), exact, truth


def noise(draws, exact, _):
    """The share of the marginal score's variance by which a `Marginalization` misses it."""
    block = zv.Block(draws)
    _, found = zv.Marginalization([0, 1]).adapt(block).transform(block.x, block.gradient)
    return np.mean((found - exact) ** 2) / np.mean(exact**2)


def test_the_hubs_of_a_thousand_skewed_groups_gain_hundreds():
    draws, _, truth = poisson_gamma(1000, 2.0, 3000)
    result = zv.estimate(draws, np.exp(draws.x[..., :2]))
    assert_within_errors(result, truth)
    assert result.variance_ratio.min() > 300


def test_many_skewed_groups_are_not_taken_for_a_neck():
    for groups in range(200, 208):
        flags = inspect_draws(poisson_gamma(groups, 0.8, 400)[0]).flags
        assert "neck of a funnel" not in " ".join(flags)


def test_very_skewed_groups_need_bent_powers_and_rationed_terms(monkeypatch):
    def least_noise():  # a few outlying draws spoil one data set in seven
        return min(noise(*poisson_gamma(groups, 0.8, 3000)) for groups in (256, 257, 258))

    usual = least_noise()
    assert usual < 0.02
    for name, value in [("_BEND", 0.0), ("_SHARES", (0.7,) * 10)]:
        with monkeypatch.context() as changed:
            changed.setattr(sizes, name, value)
            assert least_noise() > 3 * usual, name


@pytest.mark.fixed_seed  # only some draws give a map that is unsteady
def test_very_skewed_groups_need_a_steady_map(monkeypatch):
    model = poisson_gamma(256, 0.8, 3000)
    usual = noise(*model)
    monkeypatch.setattr(gaussian, "_STEADY", -1.0)
    assert noise(*model) > 3 * usual


@pytest.mark.parametrize(("many", "apart"), [(straightening._MANY_BLOCKS, True), (1000, False)])
def test_the_halves_of_many_groups_are_straightened_without_their_own_draws(
    monkeypatch, many, apart
):
    """A small change in the first half's scores does not move its own straightened locals."""
    monkeypatch.setattr(straightening, "_MANY_BLOCKS", many)
    block = zv.Block(draws := poisson_gamma(256, 0.8, 3000)[0])
    x, score, hierarchy = block.x, block.gradient, zv.find_hubs(draws, [0, 1])
    adapted = zv.Straightening(hierarchy).adapt(block)
    rows, usual = next(adapted.halves(x, score))
    # The halves share the choice of the hubs' functions, so that is held fixed.
    monkeypatch.setattr(layers, "natural_basis", lambda *_: adapted._layers[0].basis)
    changed = score.copy()
    changed[rows] *= 1.001
    other = zv.Block(zv.Draws(draws.x, changed.reshape(draws.x.shape)))
    _, found = next(zv.Straightening(hierarchy).adapt(other).halves(x, score))
    assert np.allclose(found.u, usual.u, rtol=0, atol=1e-9) == apart
