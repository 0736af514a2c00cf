"""Gibbs samplers with indicators and labels, and the increments of step functions."""

import itertools
from functools import partial

import numpy as np
import pytest
from scipy import special, stats

import zvframework as zv
from tests.helpers import assert_within_errors, banknote
from tests.steps import assert_mean, assert_single_steps, kernel_pg
from tests.test_gibbs import GAUSSIAN, LAWS, SAMPLERS
from zvframework import gibbs
from zvframework.errors import diverted_warnings
from zvframework.estimators.candidates import default_candidates

pytestmark = pytest.mark.filterwarnings("error")
WEIGHTS = np.array([[2.0, 0.0, 1.0, 5.0], [1.0, 1.0, 6.0, 0.0]])
PRIOR = np.log(0.3 / 0.7)


class Coin(gibbs.Law):
    """An indicator as a user might write it: its draws are booleans."""

    def __init__(self, p):
        self.p = p

    def draw(self, rng, shape):
        return rng.random(shape) < self.p

    def mean(self):
        return self.p

    def covariance(self):
        return self.p * (1 - self.p)


def two_labels(p):
    return gibbs.Categorical(np.stack([1 - p, p], axis=-1))


def joint(x):
    """z is 1 with probability 0.3, and y ~ N(2z, 1)."""
    return x[:, 0] * PRIOR - (x[:, 1] - 2 * x[:, 0]) ** 2 / 2


def strict(x):
    return np.where(x[:, 0] % 1 == 0, joint(x), -np.inf)


def score(x):
    return np.column_stack([np.zeros(len(x)), 2 * x[:, 0] - x[:, 1]])


def indicator_run(law=gibbs.Bernoulli, log_density=joint, rng=0, **options):
    blocks = [
        gibbs.Conditional(0, lambda x: law(special.expit(PRIOR + 2 * x[:, 1] - 2))),
        gibbs.Conditional(1, lambda x: gibbs.Normal(2 * x[:, 0], 1.0)),
    ]
    target = zv.FunctionTarget(log_density, 2, vectorized=True, **options)
    return zv.Gibbs(blocks).sample(target, 500, chains=16, warmup=50, rng=rng)


def assert_kernel_serves(run, truth):
    """The errors match those of the same controls by hand, but for the allowance for choosing."""
    by_hand, excess = zv.Estimator(zv.ReversibleKernel(), zv.Polynomial(2)), []
    for seed in range(3):
        draws, doubts = run(rng=seed), []
        with diverted_warnings(doubts.append):
            result = zv.estimate(draws)
        assert_within_errors(result, truth, slack=1e-10)
        excess.append([len(doubts), *result.se - 1.5 * by_hand.estimate(draws, check=False).se])
    # One run in a hundred meets a warning or a large allowance by chance, but hardly two of three.
    assert np.all(np.median(excess, axis=0) <= 1e-10)


@pytest.mark.parametrize(
    ("law", "chances"),
    [
        (gibbs.Bernoulli(np.array([0.2, 1.0])), [[0.8, 0.2], [0, 1]]),
        (gibbs.Bernoulli(logits=np.array([np.log(3), -np.inf])), [[0.25, 0.75], [1, 0]]),
        (gibbs.Categorical(WEIGHTS), WEIGHTS / 8),
        (gibbs.Categorical(logits=special.xlogy(1, WEIGHTS) - 2000), WEIGHTS / 8),
    ],
)
def test_discrete_laws_match_their_tables(law, chances):
    chances = np.array(chances)
    labels = np.arange(chances.shape[1])
    assert_mean(law.draw(np.random.default_rng(0), (50_000, 2))[..., None] == labels, chances)
    assert law.mean() == pytest.approx(chances @ labels)
    assert law.covariance() == pytest.approx(chances @ labels**2 - (chances @ labels) ** 2)
    assert np.exp(law.log_density(np.tile(labels[:, None], 2))) == pytest.approx(chances.T)
    for j in range(2):
        assert law.cdf(labels, (1, 2), j)[0] == pytest.approx(chances[j].cumsum())


@pytest.mark.parametrize(
    ("law", "options", "message"),
    [
        (gibbs.Bernoulli, {}, "either p or logits"),
        (gibbs.Categorical, {"p": [1], "logits": [0]}, "either p or logits"),
        (gibbs.Bernoulli, {"p": [0.5, 1.2]}, "1.2, which is not between"),
        (gibbs.Bernoulli, {"logits": np.nan}, "nan, which is not between"),
        (gibbs.Categorical, {"p": [-1, -2]}, "none negative"),
        (gibbs.Categorical, {"p": [[1, 1], [0, 0]]}, "not all 0"),
        (gibbs.Categorical, {"logits": [0, np.nan]}, "finite"),
        (gibbs.Categorical, {"p": 0.5}, "last axis"),
        (gibbs.Categorical, {"logits": 0.5}, "last axis"),
    ],
)
def test_bad_probabilities_are_explained(law, options, message):
    with pytest.raises(zv.InputError, match=message):
        law(**options)


@pytest.mark.parametrize("law", [gibbs.Bernoulli, two_labels, stats.bernoulli, Coin])
def test_an_indicator_keeps_exact_kernel_controls(law):
    draws, trial = indicator_run(law), zv.Polynomial(2)
    assert draws.kernel.exact(trial)
    assert not draws.has_gradient
    assert_single_steps(draws, trial.value, kernel_pg(trial))
    assert_kernel_serves(partial(indicator_run, law), [0.3, 0.6])


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": [(0, 1), None]},
        {"log_density": strict},
        {"log_density": strict, "bounds": [(0, 1), None]},
        {"gradient": score},
    ],
)
def test_it_does_so_however_the_target_is_written(options):
    assert_kernel_serves(partial(indicator_run, **options), [0.3, 0.6])


def test_it_does_so_in_a_latent_block_without_a_density():
    blocks = [
        gibbs.Latent(lambda x, rng: rng.random(x.shape) < special.expit(PRIOR + 2 * x - 2)),
        gibbs.Conditional([0], lambda x, z: gibbs.Normal(2 * z, 1.0)),
    ]
    target = zv.FunctionTarget(lambda x: 0.0, 1)
    assert_kernel_serves(partial(zv.Gibbs(blocks).sample, target, chains=16), 0.6)


class Scales(gibbs.Law):
    def draw(self, rng, shape):
        return rng.choice([0.1, 2.5], shape)


@pytest.mark.parametrize(
    ("law", "discrete"),
    [
        (Scales(), True),
        (stats.randint(0, 10**9), True),
        (stats.norm(), False),
        (gibbs.Gamma(1e-4, 1.0), False),  # most of its draws underflow to 0
    ],
)
def test_point_masses_are_noticed(law, discrete):
    sampler = zv.Gibbs([gibbs.Conditional(0, lambda x: law)])
    assert sampler.kernel(zv.FunctionTarget(lambda x: 0.0, 1)).discrete == discrete


def test_indicators_that_visit_every_state_get_exact_means():
    def log_density(x):
        return x @ [0.5, -0.4] - 1.1 * x.prod(axis=1)

    def law(x, j):
        other = x[np.arange(len(x)), 1 - j]
        return gibbs.Bernoulli(logits=np.where(j, -0.4, 0.5) - 1.1 * other)

    states = np.array([*itertools.product([0.0, 1.0], repeat=2)])
    target = zv.FunctionTarget(log_density, 2, vectorized=True)
    draws = zv.Gibbs(gibbs.SingleSite(law)).sample(target, rng=0)
    truth = special.softmax(log_density(states))[-1]
    assert zv.estimate(draws, lambda x: x.prod(axis=1)).mean == pytest.approx(truth, abs=1e-10)


def test_labels_with_an_unseen_value_do_not():
    block = gibbs.Conditional([0, 1], lambda x: gibbs.Categorical([1, 1, 1e-8]))
    draws = zv.Gibbs(block).sample(zv.FunctionTarget(lambda x: 0.0, 2), rng=0)
    degrees = [each.trial.degree for each in default_candidates(zv.Block.subsample(draws))]
    assert degrees == [1]


def test_a_mixture_gains_with_many_labels_of_which_some_never_change():
    """y ~ ½N(μ₀, 1) + ½N(μ₁, 1), with priors N(∓1, ¼). The chains stay where μ₀ < μ₁."""
    n, prior = 150, np.array([-1.0, 1.0])
    y = np.random.default_rng(1).normal(np.resize([-1.5, 1.5], n))

    def means(x):
        members = np.stack([1 - x[:, 2:], x[:, 2:]], axis=1)
        precision = 4 + members.sum(axis=2)
        return gibbs.Normal((4 * prior + members @ y) / precision, precision**-0.5)

    def labels(x):
        return gibbs.Categorical(logits=-((y[:, None] - x[:, None, :2]) ** 2) / 2)

    grid = np.stack(np.meshgrid(*np.linspace([-3, 0], [0, 3], 61).T), axis=-1).reshape(-1, 2)
    likelihood = special.logsumexp(labels(grid).logits, axis=2).sum(axis=1)
    truth = special.softmax(likelihood - 2 * ((grid - prior) ** 2).sum(axis=1)) @ grid
    sampler = zv.Gibbs(
        [gibbs.Conditional([0, 1], means), gibbs.Conditional(range(2, n + 2), labels)]
    )
    target = zv.FunctionTarget(lambda x: 0.0, n + 2)
    draws = sampler.sample(target, 250, 16, warmup=50, rng=0, initial=[*prior, *(y > 0)])
    result = zv.estimate(draws, lambda x: x[:, :2])
    assert_within_errors(result, truth)
    assert result.variance_ratio.min() > 20  # about 100 over many runs, and 1 with every label


@pytest.mark.parametrize(("law", "size"), LAWS, ids=lambda law: type(law).__name__)
def test_distribution_functions_match_the_draws(law, size):
    values = law.draw(np.random.default_rng(0), (50_000, size))
    for j, column in enumerate(values.T):
        thresholds = np.array([-np.inf, *np.quantile(column, [0.1, 0.5, 0.9]), np.inf])
        below = law.cdf(thresholds, (1, size), j)
        if isinstance(law, gibbs.InverseWishart) and j in (1, 2, 4):
            assert below is None
        else:
            assert_mean(column[:, None] <= thresholds, below[0])


def test_a_normal_without_spread_is_a_point_mass():
    assert gibbs.Normal(1.0, 0.0).cdf(np.arange(3.0), (1,), 0).tolist() == [[0, 1, 1]]


RUNS = {
    **{
        name: lambda name=name: SAMPLERS[name].sample(GAUSSIAN, 20, warmup=20, rng=0)
        for name in ("uneven", "blocked", "overlapping")
    },
    "latent": lambda: zv.Gibbs().sample(banknote("Probit"), 20, warmup=100, rng=0),
    "indicator": indicator_run,
    "scipy": lambda: indicator_run(lambda p: stats.bernoulli(p=p)),
}


@pytest.mark.parametrize("name", RUNS)
def test_step_increments_are_the_means_of_single_steps(name):
    draws = RUNS[name]()
    for j in range(draws.dim):
        thresholds = draws.run.state.x[0, j] + draws.x[..., j].std() * np.array([-0.1, 0, 0.1])

        def steps(x, j=j, thresholds=thresholds):
            return 1.0 * (x[:, [j]] <= thresholds)

        def pg(there, j=j, thresholds=thresholds):
            block = zv.Block(there, slice(None))
            return steps(block.x) + there.kernel.step_increment(block, j, thresholds)

        assert_single_steps(draws, steps, pg)


class Folded(gibbs.Normal):
    def draw(self, rng, shape):
        return np.abs(super().draw(rng, shape))


def test_a_step_increment_is_none_unless_it_is_exact():
    def known(draws):
        block = zv.Block.subsample(draws)
        return [draws.kernel.step_increment(block, j, [0.0]) is not None for j in range(draws.dim)]

    assert known(SAMPLERS["metropolis"].sample(GAUSSIAN, 9, warmup=9, rng=0)) == [
        False,
        False,
        True,
    ]
    assert known(indicator_run(Coin)) == [False, True]
    assert not any(known(zv.RandomWalk().sample(GAUSSIAN, 9, rng=0)))
    assert Folded(0.0, 1.0).cdf(np.zeros(1), (1,), 0) is None
