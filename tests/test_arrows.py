"""The covariance of the locals as blocks plus a part of low rank, against plain inverses."""

from functools import cache

import numpy as np
import pytest

import zvframework as zv
from benchmarks import hierarchies
from benchmarks.diagonal_hmc import DiagonalHMC
from tests import mixed_models as models
from zvframework.laws import scales
from zvframework.laws.covariance import Covariance, arrows_of
from zvframework.laws.linear_score import LinearScore
from zvframework.laws.matrices import Layout


def arrow(common, sizes, draws=5):
    """Return precisions in which groups of these `sizes` are linked by some `common` locals."""
    rng = np.random.default_rng(0)
    group = rng.permutation(np.repeat([-1, *range(len(sizes))], [common, *sizes]))
    linked = (group[:, None] == group) | (group[:, None] < 0) | (group < 0)
    entries = rng.uniform(0.5, 1, (draws, *linked.shape)) * linked
    return entries + entries.mT + 2 * len(group) * np.eye(len(group)), group


def inverted(precisions, layout, common):
    blocks = layout.matrices(*layout.entries, precisions[:, *layout.entries], 1.0)
    variances = np.arange(1.0, 1 + precisions.shape[1])
    return Covariance.of_precision(blocks, precisions[:, common], common, variances)


def singletons(dim):
    return Layout.joining(np.arange(dim), np.arange(dim), dim)


@pytest.mark.parametrize(
    ("common", "sizes"), [(3, [1] * 30), (2, [1, 2, 3, 4] * 8), (0, [2] * 20), (40, [])]
)
def test_every_use_of_the_covariance_agrees_with_the_inverse(common, sizes):
    precisions, group = arrow(common, sizes)
    dim, rng, inverse = len(group), np.random.default_rng(1), np.linalg.inv(precisions)
    whole = singletons(dim), np.arange(dim)
    layout, found = next(arrows_of(precisions[0], singletons(dim))) if sizes else whole
    assert found.tolist() == np.flatnonzero(group < 0).tolist()
    covariance, failed = inverted(precisions, layout, found)
    assert not failed.any()
    loadings, matrix = rng.normal(size=(dim, 3)), precisions[0] ** 2
    loadings[1:, 0] = 0
    between, units = loadings.T @ inverse @ loadings, rng.normal(size=(5, dim))
    mapped = covariance.mapped(whole[0].matrices(whole[1], whole[1], units, 1.0))
    for ours, exact in [
        (covariance(np.tile(np.eye(dim), (5, 1, 1))), inverse),
        (covariance.at(*layout.entries), inverse[:, *layout.entries]),
        (covariance.between(loadings), between),
        (covariance.variances(loadings), np.einsum("nii->ni", between)),
        (covariance.trace(matrix), np.einsum("nij,ji->n", inverse, matrix)),
        (mapped.diagonal, np.einsum("nii->ni", inverse) * units**2),
    ]:
        np.testing.assert_allclose(ours, exact, atol=1e-12)


def test_a_precision_that_is_not_definite_falls_back_alone():
    precisions, group = arrow(2, [2] * 15)
    layout, common = next(arrows_of(precisions[0], singletons(32)))
    expected, own = np.linalg.inv(precisions), group.argmax()
    precisions[1, own, own] = precisions[2, common[0], common[0]] = -1
    precisions[3] = np.nan
    expected[1:4] = np.diag(np.arange(1.0, 33))
    covariance, failed = inverted(precisions, layout, common)
    assert failed.tolist() == [False, True, True, True, False]
    np.testing.assert_allclose(covariance(np.tile(np.eye(32), (5, 1, 1))), expected, atol=1e-12)


def test_correlated_groups_keep_the_exact_marginal_score():
    model = models.correlated(groups=14, intercept=True)
    rows = zv.Block(model.draws(250))
    law = zv.GaussianLocals().adapt(rows)
    assert law.model.fits[0].common.tolist() == [28]
    steps, (hubs, rho) = 1e-5 * np.eye(model.hubs), law.transform(rows.x, rows.gradient)
    exact = [(model.given(hubs + e)[0] - model.given(hubs - e)[0]) / 2e-5 for e in steps]
    assert np.sqrt(np.mean((rho - np.transpose(exact)) ** 2)) < 1e-4 * rho.std()


def test_links_that_are_weak_but_real_are_kept():
    rng = np.random.default_rng(0)
    Z = np.vstack([np.eye(30).repeat(3, 0), 0.05 * rng.normal(size=(20, 30))])
    model = models.MixedModel(
        Z, rng.normal(size=110), lambda h: np.exp(h[:, :1, None]) * Z[:90:3], 2
    )
    assert zv.GaussianLocals().adapt(zv.Block(model.draws(250))).misfit < 1e-9


@cache
def binomial_groups():
    draws = DiagonalHMC().sample(
        hierarchies.counts("binomial", 100, 0.7, False, 2, 3)[0], 500, rng=1
    )
    return zv.Draws(draws.x, draws.gradient)


def test_the_noise_of_a_likelihood_that_is_not_gaussian_links_no_groups():
    fit = zv.GaussianLocals().adapt(zv.Block(binomial_groups())).model.fits[0]
    assert (fit.common.tolist(), fit.layout.place.max()) == ([0], 0)


def test_a_summary_works_out_the_law_of_each_draw_once(monkeypatch):
    rows, given = [], LinearScore.given
    monkeypatch.setattr(LinearScore, "given", lambda f, x, s: rows.append(len(x)) or given(f, x, s))
    zv.summary(binomial_groups(), lambda x: x[:, :3], check=False)
    assert 2000 <= sum(rows) < 2400  # a few more to judge the fit


def test_a_few_groups_keep_their_full_precision():
    assert not list(arrows_of(arrow(1, [1] * 12)[0][0], singletons(13)))


def test_one_coordinate_at_most_is_tried_as_a_correlation_without_evidence(monkeypatch):
    tried, fit = [], scales._Identity._fit

    def counted(identity, hub, entries, *rest, **options):
        tried.append((entries[0] != entries[1]).any())
        return fit(identity, hub, entries, *rest, **options)

    monkeypatch.setattr(scales._Identity, "_fit", counted)
    law = zv.GaussianLocals().adapt(zv.Block(models.crossed().draws(250)))
    assert law.hubs == (0, 1, 2)
    assert sum(tried) <= 1
