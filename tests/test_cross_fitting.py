"""`CrossFitted` removes the bias of any part that learns from the draws."""

import pickle

import numpy as np
import pytest
from scipy import stats

import zvframework as zv
from tests import mixed_models
from tests.helpers import assert_covers, assert_within_errors, normal_draws, skewed_draws


class Bumps(zv.TrialFunction):
    """Normal bumps that sit on some of the draws."""

    def __init__(self, centres=None):
        self.centres = centres

    def adapt(self, sample):
        return Bumps(sample.x[::5][:30])

    def value(self, x):
        return np.exp(-((x[:, None] - self.centres) ** 2).sum(2) / 2)

    def gradient(self, x):
        return (self.centres - x[:, None]) * self.value(x)[..., None]

    def laplacian(self, x):
        return (((x[:, None] - self.centres) ** 2).sum(2) - x.shape[1]) * self.value(x)


class Spy(zv.TrialFunction):
    """Remembers what it was shown, and uses the first coordinate."""

    def __init__(self):
        self.seen = []

    def adapt(self, sample):
        self.seen.append((sample.draws.x.reshape(-1, 2), sample.x, sample.f))
        return zv.Polynomial(1, coordinates=[0])

    def value(self, x):
        raise AssertionError("only the adapted family is used")


def test_a_family_that_sits_on_the_draws_is_biased_unless_it_is_cross_fitted():
    runs = [zv.Draws(*normal_draws((4, 125, 5), seed)) for seed in range(60)]

    def errors(family):
        estimator = zv.Estimator(zv.Schrodinger(), family)
        results = [estimator.estimate(run, (run.x**2).sum(2), check=False) for run in runs]
        return np.array([(result.mean[0] - 5) / result.se[0] for result in results])

    biased, fair = errors(Bumps()), errors(zv.CrossFitted(Bumps()))
    assert abs(stats.ttest_1samp(biased, 0).statistic) > 4
    assert abs(stats.ttest_1samp(fair, 0).statistic) < 4
    assert_covers(np.abs(fair) < 2.13, len(runs), 0.95)


def test_each_fold_is_learned_from_the_others_and_sees_f():
    draws, spy = zv.Draws(*skewed_draws((4, 300, 2))), Spy()
    estimator = zv.Estimator(zv.Schrodinger(), zv.CrossFitted(spy, folds=3))
    result = estimator.estimate(draws, lambda x: x[:, 0] ** 2)
    assert len(spy.seen) == 3
    counts = np.unique(np.vstack([every for every, _, _ in spy.seen])[:, 0], return_counts=True)[1]
    assert counts.tolist() == [2] * draws.size
    for _, x, f in spy.seen:
        np.testing.assert_array_equal(f[:, 0], x[:, 0] ** 2)
    assert_within_errors(result, stats.loggamma(5).moment(2))
    assert result.choice == (f"Schrodinger(), CrossFitted({spy}, folds=3)",)


def test_a_cross_fitted_family_serves_a_kernel_and_a_stack():
    target = zv.models.Gaussian([1, 2], [[1, 0.9], [0.9, 1]])
    draws, family = (
        zv.Gibbs().sample(target, 1000, chains=4, rng=0),
        zv.CrossFitted(zv.Polynomial(1)),
    )
    for operator in (zv.ReversibleKernel(), zv.Stack(zv.ReversibleKernel(), zv.Schrodinger())):
        result = zv.Estimator(operator, family).estimate(draws)
        assert_within_errors(result, [1, 2])
        assert result.variance_ratio.min() > 10


def test_a_cross_fitted_map_gives_each_point_the_map_of_its_fold():
    rows = zv.Block(zv.Draws(*skewed_draws()))
    crossed = pickle.loads(pickle.dumps(zv.CrossFitted(zv.Whitening()).adapt(rows)))
    y, score = crossed.transform(rows.x, rows.gradient)
    np.testing.assert_allclose(crossed.transform(rows.x[::-1], rows.gradient[::-1])[0][::-1], y)
    assert not np.allclose(y, zv.Whitening().adapt(rows).points(rows.x))
    assert np.abs(y.T @ score / len(y) + np.eye(2)).max() < 5 * np.sqrt(2 / len(y))
    estimator = zv.Estimator(zv.Schrodinger(maps=zv.CrossFitted(zv.Whitening())), zv.Polynomial(2))
    assert_within_errors(estimator.estimate(rows.draws), stats.loggamma(5).mean())


def test_a_cross_fitted_law_joins_the_indices_of_its_folds():
    model = mixed_models.random_walk()
    law, last = zv.CrossFitted(zv.GaussianLocals(), folds=2), np.eye(14)[[-1]]
    estimator = zv.Estimator(zv.SteinField(maps=law), zv.LogisticFields(), law=law)
    result = zv.quantile(
        model.draws(), 0.9, lambda x: model.effects(x)[:, -1], candidates=[estimator]
    )
    assert_within_errors(result, model.exact(last, [0.9])[2], slack=1e-5)
    assert result.variance_ratio[0] > 1000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: zv.CrossFitted(zv.Schrodinger()), "wraps an instance"),
        (lambda: zv.CrossFitted(Bumps), "wraps an instance"),
        (lambda: zv.CrossFitted(Bumps(), folds=1), "folds"),
        (lambda: zv.CrossFitted(Bumps()).value(np.zeros((1, 1))), "depend on the fold"),
    ],
)
def test_misuse_is_refused_with_its_cause(call, message):
    with pytest.raises(zv.InputError, match=message):
        call()
