"""`find_hubs` on inputs that invite false hubs and links, or hide true ones."""

import numpy as np
import pytest

import zvframework as zv
from tests.test_hierarchy import as_draws, crossed, effects, gaussian_given_hubs
from zvframework.hierarchy.dependence import Links, scale_hubs
from zvframework.hierarchy.folds import fold_of_rows
from zvframework.hierarchy.structure import _cover


def mixed(model, matrix):
    """Return a model of two hubs with its locals y replaced by y @ matrix."""
    x, score = model[0].copy(), model[1].copy()
    x[:, 2:], score[:, 2:] = x[:, 2:] @ matrix, score[:, 2:] @ np.linalg.inv(matrix).T
    return as_draws(x, score)


def centred_factors(levels):
    """Crossed factors with the scales eʰ, which are observed 300 times with noise of scale 2."""
    rng, owner = np.random.default_rng(5), np.repeat(range(len(levels)), levels)
    design = np.hstack([np.eye(count)[rng.integers(count, size=300)] for count in levels]) / 2
    member = owner == np.arange(len(levels))[:, None]

    def prior(h):
        return np.exp(-2 * h[:, owner, None]) * np.eye(len(owner))

    return gaussian_given_hubs(
        lambda h: prior(h) + design.T @ design,
        lambda h: -2 * prior(h)[:, None] * member[..., None],
        len(levels),
    )


def links_of(stretch):
    """Return the links whose only effect is this matrix, with a row for each score."""
    positions = np.arange(len(stretch))
    return Links(positions, positions, 0 * stretch, stretch, 0 * stretch)


@pytest.mark.parametrize(("n", "dim", "repeats"), [(300, 250, 1), (100, 30, 20)])
def test_short_and_sticky_runs_of_independent_coordinates_show_no_links(n, dim, repeats):
    x = np.log(np.random.default_rng(0).gamma(4, size=(n, dim))).repeat(repeats, axis=0)
    found = zv.find_hubs(as_draws(x, 4 - np.exp(x)))
    assert found.hubs == ()
    assert len(found.blocks) > 0.7 * dim


def test_links_too_weak_to_limit_the_gain_are_ignored():
    z = np.random.default_rng(0).standard_normal((2000, 14))
    found = zv.find_hubs(mixed((z, -z), np.eye(12) + 1e-5))
    assert (found.hubs, len(found.blocks), found.coupling) == ((), 14, 0)


def test_pairs_are_kept_although_weak_links_chain_them():
    matrix = np.kron(np.eye(8), [[1, 0.8], [0, 1]]) + 0.03 * np.eye(16, k=2)
    found = zv.find_hubs(mixed(effects(16), matrix), [0, 1])
    assert found.blocks == tuple((j, j + 1) for j in range(2, 18, 2))


def test_blocks_of_four_are_found():
    found = zv.find_hubs(mixed(effects(16), np.kron(np.eye(4), np.eye(4) + 0.5 * np.tri(4))))
    assert found.blocks == tuple(tuple(range(j, j + 4)) for j in range(2, 18, 4))


def test_a_chance_link_does_not_have_every_score_tested(monkeypatch):
    tested, links = [], Links.of

    def with_one_link(x, score, hubs, rows):
        tested.extend(rows)
        found = links(x, score, hubs, rows)
        found.shift[0, -1] = 1e-3
        return found

    monkeypatch.setattr(Links, "of", with_one_link)
    z = np.random.default_rng(0).standard_normal((1600, 300))
    zv.find_hubs(as_draws(z, -z), [0])
    assert len(tested) < 150


@pytest.mark.parametrize(("scores", "echoed"), [(12, 8), (100, 20)])
def test_a_coordinate_that_touches_some_of_a_hubs_scores_waits_for_the_next_round(scores, echoed):
    stretch = np.zeros((scores + 2, scores + 2))
    stretch[2:, 0] = stretch[-echoed:, 1] = 0.1
    assert _cover(links_of(stretch), 32) == [0]


def test_a_short_run_does_not_take_a_whole_factor_for_hubs():
    assert set(zv.find_hubs(as_draws(*crossed((28, 28), n=600))).hubs) <= {0, 1}


def test_the_scales_of_small_crossed_factors_are_the_only_hubs():
    """That of the smallest factor is sometimes missed."""
    assert {1, 2} <= set(zv.find_hubs(as_draws(*centred_factors((4, 6, 8)))).hubs) <= {0, 1, 2}


@pytest.mark.parametrize(
    ("stretches", "bends", "scales"),
    [
        ([0.1, 0.02], [0.0, 0.0], [0]),  # a weak stretch beside a strong one
        ([1e-3, 0.0], [0.0, 0.05], []),  # the largest effects, but slight
        ([0.0, 0.0], [0.2, 0.2], []),  # every score is about as bent
    ],
)
def test_a_scale_must_stand_out(stretches, bends, scales):
    x, noise = np.random.default_rng(0).standard_normal((2, 10, 1000))
    stretch = np.zeros((10, 10))
    stretch[2:, :2] = stretches
    score = -x + noise * np.r_[np.full(9, bends[0]), bends[1]][:, None]
    assert scale_hubs(x, score, links_of(stretch)) == scales


@pytest.mark.parametrize(("size", "lag"), [(400, 10), (100_000, 250)])
def test_few_draws_have_their_neighbours_in_the_other_fold(size, lag):
    folds = fold_of_rows(np.arange(size), size, 2)
    assert np.mean(folds[lag:] != folds[:-lag]) < 0.25
    assert all(0.4 < chain.mean() < 0.6 for chain in folds.reshape(4, -1))
