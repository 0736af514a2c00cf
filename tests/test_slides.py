"""The models of the slides: their conditionals, their closed-form Pg and their gains."""

import pickle

import numpy as np
import pytest
from attrs import evolve
from scipy import integrate, special, stats

import zvframework as zv
from benchmarks import slides
from tests.helpers import assert_covers, assert_within_errors
from tests.steps import assert_mean, assert_single_steps, kernel_pg

GIBBS = ["gaussian", "rats", "cauchy", "temperature-2", "log-linear", "mixture"]


def short_run(example):
    return example.sampler.sample(example.target, 10, chains=2, warmup=100, rng=0)


@pytest.mark.parametrize("name", [*GIBBS, "threshold", "ising"])
def test_pg_is_the_mean_of_single_steps(name):
    example = slides.EXAMPLES[name]()

    def pg(draws):
        block = zv.Block(draws, slice(None))
        return example.pg(*draws.kernel.state(block))

    draws = short_run(example)
    recipe = kernel_pg(example.trial) if example.pg is None else pg
    assert example.pg is not None or draws.kernel.exact(example.trial)
    assert_single_steps(draws, example.trial.value, recipe)
    pickle.dumps(draws)


@pytest.mark.parametrize("name", GIBBS)
def test_quadratic_pg_is_the_mean_of_single_steps(name):
    draws = short_run(slides.EXAMPLES[name]())
    trial = zv.Polynomial(2, coordinates=[0, 1, 2, *range(60, 66)] if name == "rats" else None)
    trial = trial.adapt(zv.Block.subsample(draws))
    assert_single_steps(
        draws, trial.value, kernel_pg(trial), steps=3000 if name == "rats" else 10_000
    )


@pytest.mark.parametrize("name", GIBBS[1:])
def test_blocks_leave_the_log_density_invariant(name):
    """Gibbs draws must have E[s] = 0 and E[(x − μ)s] = −1 in each coordinate."""
    target = slides.EXAMPLES[name]().target
    x = zv.Gibbs(scan="systematic").sample(target, 1, 1500, warmup=60, rng=0).x[:, 0]
    steps = 1e-5 * np.diag(x.std(axis=0))
    rises = [target.log_density(x + h) - target.log_density(x - h) for h in steps]
    score = np.column_stack(rises) / (2 * steps.diagonal())
    assert_mean(score, 0)
    assert_mean((x - x.mean(axis=0)) * score, -1)


def test_the_cauchy_mean_agrees_with_quadrature():
    y = np.random.default_rng(1).normal(2, 2, 12)
    mean, variance = np.meshgrid(np.linspace(-4, 8, 300), np.geomspace(0.1, 200, 300))
    prior = stats.cauchy.pdf(mean) * stats.invgamma.pdf(variance, 1) * variance
    weights = prior * stats.norm.pdf(y[:, None, None], mean, np.sqrt(variance)).prod(axis=0)
    draws = zv.Gibbs().sample(zv.models.CauchyMean(y), 1000, chains=64, warmup=300, rng=0)
    result = zv.Estimator(zv.ReversibleKernel(), zv.Polynomial(1)).estimate(draws, check=False)
    assert_within_errors(result, [np.average(v, weights=weights) for v in (mean, variance)])


def test_the_rats_agree_with_the_published_means():
    target = slides.rats().target
    draws = zv.Gibbs().sample(target, 300, chains=16, warmup=100, rng=0)
    result = zv.Estimator(zv.ReversibleKernel(), zv.Polynomial(1)).estimate(draws, check=False)
    assert target.dim == 66
    assert result.mean[60:62] == pytest.approx([106.568, 6.186], abs=0.05)  # the pooled line


def test_threshold_probabilities_agree_with_direct_integration():
    rate = zv.datasets.tbill()["rate"]
    target = zv.models.ThresholdAutoregression(rate, thresholds=[0, 5, 7.07, 13.69])
    level, change = rate[:-1], np.diff(rate)

    def log_evidence(c1, c2, log_ratio):
        sd = np.exp(log_ratio / 2 * (level >= c2))
        X = np.column_stack([level**p * side for side in (level < c1, level >= c1) for p in (0, 1)])
        X, y = X / sd[:, None], change / sd
        squares = np.linalg.lstsq(X, y)[1][0]
        volume = np.linalg.slogdet(X.T @ X)[1]
        return -np.log(sd).sum() - volume / 2 - (len(y) - 4) / 2 * np.log(squares)

    grid, cuts = np.linspace(-5, 5, 201), target.thresholds
    table = np.array([[[log_evidence(a, b, t) for t in grid] for b in cuts] for a in cuts])
    expected = np.log(integrate.trapezoid(np.exp(table - table.max())))
    assert cuts.tolist() == [5, 7.07, 13.69]
    assert target.log_posterior == pytest.approx(expected - special.logsumexp(expected), abs=1e-3)


def test_log_linear_gain_and_coverage():
    example = slides.loglinear()
    found = slides.measure(example, 100, 1000)
    theirs, ours = evolve(found, truth=None).gain.value
    # A ratio of variances from 100 runs is within a factor of 2 with probability 0.999.
    assert np.all((theirs > 3.55 / 2) & (theirs < 5.57 * 2))
    assert np.median(ours) > 5 * 5.57
    assert_covers(found.coverage.value[1], 100, 0.93)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda m: m.NormalMean([1.0, np.nan]), r"nan in row 1"),
        (lambda m: m.NormalMean([1.0, 2.0], prior_sd=0), "prior_sd"),
        (lambda m: m.CauchyMean(np.ones((3, 2))), "one column"),
        (lambda m: m.GrowthCurves(np.ones((5, 30)), range(5)), "30 entries"),
        (lambda m: m.LogLinear({"a": [0, 0, 1]}, [1, 2, 0]), "a = 1"),
        (lambda m: m.LogLinear({"a": [0, 1], "b": [0, 1]}, [1, 2]), "repeats"),
        (lambda m: m.LogLinear({"a": [0, 1]}, [1, 2, 3]), "shape"),
        (lambda m: m.NormalMixture([1, 1, 1]), "same"),
        (lambda m: m.ThresholdAutoregression(np.arange(20.0), [100]), "Fewer than two"),
        (lambda m: m.ThresholdAutoregression(np.arange(20.0)), "improper"),
        (lambda m: m.Ising(1, 0.3), "side"),
    ],
)
def test_bad_data_are_explained(build, message):
    with pytest.raises(zv.InputError, match=message):
        build(zv.models)
