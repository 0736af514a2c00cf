"""Conditional laws, on mixed models whose summaries are known by quadrature."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import special, stats

import zvframework as zv
from benchmarks import everyday
from tests import mixed_models as models
from tests.helpers import assert_covers, assert_within_errors, normal_draws, skewed_draws

LEVELS = (0.05, 0.5, 0.95)
COLUMNS = ("mean", "sd", "q5", "q50", "q95")
GRID = 2e-5  # posterior standard deviations by which the quadrature may be off
MODELS = {
    "crossed": models.crossed,
    "crossed and centred": lambda: models.crossed(centred=True),
    "serial": models.random_walk,
    "serial and centred": lambda: models.random_walk(centred=True),
    "correlated": models.correlated,
    "Gaussian process": models.gaussian_process,
}


def contrasts_of(model):
    """An effect, a difference of two, and two predictions."""
    effects = np.eye(model.Z.shape[1])
    return np.array([effects[1], effects[2] - effects[3], model.Z[0], model.Z[-1]])


def summarised(model, draws, **options):
    """Return the summary's numbers, their errors, the plain numbers and the truth."""
    contrasts = contrasts_of(model)
    f = model.effects(draws.x.reshape(draws.size, -1)) @ contrasts.T
    columns = zv.summary(draws, f.reshape(4, -1, 4), check=False, **options).columns
    found, se = (np.array([columns[kind + key] for key in COLUMNS]) for kind in ("", "mcse_"))
    return found, se, np.array([f.mean(0), f.std(0), *np.quantile(f, LEVELS, 0)])


def with_locals():
    law = zv.GaussianLocals()
    return zv.Estimator(zv.SteinField(maps=law), zv.LogisticFields(), law=law)


@pytest.fixture(scope="module")
def crossed():
    model = models.crossed()
    return model, model.draws(), model.exact(contrasts_of(model), LEVELS)


@pytest.mark.parametrize("name", MODELS)
def test_the_whole_summary_gains_whatever_the_structure(name):
    model = MODELS[name]()
    draws, truth = model.draws(), model.exact(contrasts_of(model), LEVELS)
    law = zv.GaussianLocals().adapt(zv.Block(draws))
    assert law.hubs == tuple(range(model.hubs))
    assert law.misfit < 1e-6
    found, se, plain = summarised(model, draws)
    assert (np.abs(found - truth) < 5 * se + GRID * truth[1]).all()
    gains = ((plain - truth) ** 2).sum(axis=1) / ((found - truth) ** 2).sum(axis=1)
    # Each rests on four errors, so it is within a factor of 50 with probability 0.999.
    assert gains.min() > 20
    assert stats.gmean(gains) > 100


def test_two_scales_that_hide_each_other_are_found():
    """In these data the first scale to be tried explains too little to count on its own."""
    draws = models.random_walk(centred=True, seed=39).draws()
    assert zv.GaussianLocals().adapt(zv.Block(draws)).hubs == (0, 1)


def test_the_marginal_score_of_the_hubs_is_that_of_the_closed_form():
    model = models.correlated()
    rows = zv.Block(model.draws())
    hubs, rho = zv.GaussianLocals().adapt(rows).transform(rows.x, rows.gradient)
    steps = 1e-5 * np.eye(model.hubs)
    exact = [(model.given(hubs + e)[0] - model.given(hubs - e)[0]) / 2e-5 for e in steps]
    assert np.sqrt(np.mean((rho - np.transpose(exact)) ** 2)) < 1e-4 * rho.std()


def test_the_errors_of_short_runs_cover_for_every_column():
    model, runs = models.random_walk(), 60
    truth = model.exact(contrasts_of(model), LEVELS)
    results = [summarised(model, model.draws(60, seed)) for seed in range(runs)]
    hits = np.array([np.abs(x - truth) < 2.13 * se + GRID * truth[1] for x, se, _ in results])
    for column in range(len(COLUMNS)):
        assert_covers(hits[:, column], runs, 0.95)


@pytest.mark.parametrize("centred", [False, True])
def test_the_units_of_the_coordinates_do_not_matter(centred):
    draws = models.crossed(centred).draws()
    units = 10.0 ** np.random.default_rng(0).uniform(-2, 2, draws.dim)
    rescaled = zv.Draws(draws.x * units, draws.gradient / units)
    law = zv.GaussianLocals().adapt(zv.Block(rescaled))
    assert (law.hubs, law.misfit < 1e-6) == ((0, 1, 2), True)
    ratios = zv.std(rescaled, draws.x, check=False).se / zv.std(draws, check=False).se
    assert 1 / 3 < np.median(ratios) < 3


def test_no_gain_is_claimed_beyond_what_the_unseen_tails_allow():
    draws = models.crossed().draws()
    result = zv.estimate(draws, draws.x[..., 3:6], check=False)
    np.testing.assert_allclose(result.variance_ratio, (draws.size / 4) ** 2, rtol=0.05)


def test_a_scale_that_is_not_a_logarithm_is_found():
    def misfit(seed):
        draws = models.crossed().draws(seed=seed)
        x, gradient = draws.x.copy(), draws.gradient.copy()
        x[..., 0] = np.sinh(x[..., 0])
        stretch = np.hypot(1, x[..., 0])
        gradient[..., 0] = gradient[..., 0] / stretch - x[..., 0] / stretch**2
        return zv.GaussianLocals().adapt(zv.Block(zv.Draws(x, gradient))).misfit

    # It varies by many orders of magnitude, and is about 1e-4 if the exponents are not fitted.
    assert np.median([misfit(seed) for seed in range(5)]) < 1e-6


def test_a_target_stands_in_for_draws_that_are_too_few():
    model = models.correlated()
    alone, helped = (
        zv.GaussianLocals().adapt(zv.Block(model.draws(26, with_target=each))).misfit
        for each in (False, True)
    )
    assert helped < 1e-6 < alone


def test_other_quantities_leave_an_answer_as_it_is(crossed):
    _, draws, _ = crossed
    noise = np.random.default_rng(0).normal(size=(4, 500, 30))
    f = np.dstack([draws.x[..., [0, 5]], noise, noise * draws.x[..., [4]]])
    for call in (zv.estimate, zv.std, lambda *given, check: zv.quantile(given[0], 0.1, given[1])):
        alone, together = call(draws, f[..., :2], check=False), call(draws, f, check=False)
        assert (np.abs(together.mean[:2] - alone.mean) < alone.se / 10).all()
        np.testing.assert_allclose(together.se[:2], alone.se, rtol=0.1)


def test_a_binary_model_gains_more_with_the_second_step():
    case = list(everyday.cases())[1]
    draws = case.sampler.sample(case.target, 1000, chains=4, rng=1)
    law = zv.GaussianLocals().adapt(zv.Block(draws))
    hubs = zv.SteinField(maps=law)
    operators = hubs, zv.Stack(hubs, (zv.SteinField(), zv.LocalFields(law)))
    first, second = (
        zv.Estimator(operator, zv.LogisticFields(7, 60), law=law).estimate(
            draws, case.target.report
        )
        for operator in operators
    )
    assert np.median(first.variance_ratio) > 30
    # This ratio is 2 to 3.7 across seeds. That of the errors is too noisy in one run.
    assert np.median(first.series.var(axis=(0, 1)) / second.series.var(axis=(0, 1))) > 1.5
    assert (np.abs(first.mean - second.mean) < 5 * first.se).all()


def test_a_users_estimator_reaches_every_call(crossed):
    model, draws, truth = crossed
    mine, f = [with_locals()], lambda x: model.effects(x) @ contrasts_of(model).T
    found, se, _ = summarised(model, draws, candidates=mine)
    assert (np.abs(found - truth) < 5 * se + GRID * truth[1]).all()
    results = [
        zv.std(draws, f, candidates=mine),
        zv.quantile(draws, 0.05, f, candidates=mine),
        zv.cdf(draws, truth[2][:, None], f, candidates=mine),
        zv.density(draws, truth[3][:, None], f, candidates=mine),
        zv.probability(draws, draws.x[..., 4] > 0, candidates=mine),
    ]
    for result in results:
        assert set(result.choice) == {mine[0].label}, result
        assert result.variance_ratio.min() > 100
    assert_within_errors(results[2], 0.05, slack=GRID)
    assert set(zv.quantile(draws, 0.5, f, candidates=[]).choice) == {"none"}


def test_a_law_works_on_a_second_run_in_a_series_and_in_a_comparison(crossed):
    model, draws, truth = crossed
    contrasts = contrasts_of(model)

    def f(x):
        return model.effects(x) @ contrasts.T

    result = with_locals().fit(draws, f).estimate(model.draws(seed=1))
    assert_within_errors(result, truth[0], slack=GRID)
    assert result.variance_ratio.min() > 1000
    np.testing.assert_allclose(result["f[1]"].series.mean(), result.mean[1], atol=1e-10)
    runs = (model.draws(100, seed) for seed in range(4))
    found = zv.compare([with_locals()], runs, f, runs=4, truth=truth[0])
    assert found.gain.value.min() > 100


def test_a_result_with_a_law_pickles(crossed):
    result = zv.estimate(crossed[1], check=False)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(result)).series, result.series, atol=1e-9)


class Axes(zv.ConditionalLaw):
    """Each coordinate moves along its own axis. The centre and the scale are poor on purpose."""

    def __init__(self, shift=0.0):
        self.shift = shift

    def given(self, block):
        return 1.0, 3.0, 3.0 * block.gradient + self.shift


def along_axes(shift=0.0):
    return zv.Estimator(zv.Schrodinger(), zv.Polynomial(1), law=Axes(shift))


def test_a_law_of_ones_own_needs_only_a_right_score():
    draws, law = zv.Draws(*skewed_draws()), stats.loggamma(5)
    quantile = zv.quantile(draws, 0.9, candidates=[along_axes()])
    deviation = zv.std(draws, estimator=along_axes())
    assert_within_errors(quantile, law.ppf(0.9))
    assert_within_errors(deviation, law.std())
    assert min(*quantile.variance_ratio, *deviation.variance_ratio) > 300


def test_a_law_with_a_wrong_score_gets_no_tiny_error():
    draws = zv.Draws(*skewed_draws())
    estimator = zv.Estimator(zv.Schrodinger(), zv.Polynomial(1, coordinates=[1]), law=Axes(3.0))
    with pytest.warns(zv.ZVWarning, match="law moved the mean"):
        result = estimator.estimate(draws)
    assert_within_errors(result, special.digamma(5))


def test_means_gain_on_few_draws_of_many_coordinates():
    x = np.random.default_rng(0).logistic(size=(4, 50, 40))
    result = zv.estimate(zv.Draws(x, -np.tanh(x / 2)))
    assert_within_errors(result, 0.0)
    assert (result.plain_mean**2).sum() > 100 * (result.mean**2).sum()


@pytest.mark.parametrize("threshold", [0.5, 0.4321])
def test_bare_events_are_recognised_as_thresholds(threshold):
    x, gradient = normal_draws((4, 1000, 10))
    draws = zv.Draws(x, gradient, quantities={"b": np.exp(x[..., 0])})
    events = {"above": draws["b"] > threshold, "below": x[..., 3] < threshold}
    result = zv.probability(draws, events | {"both": events["above"] & events["below"]})
    truth = special.ndtr([-np.log(threshold), threshold])
    assert_within_errors(result, [*truth, truth.prod()])
    assert result.variance_ratio[:2].min() > 100
    np.testing.assert_array_equal(zv.estimate(draws, events).mean, result.mean[:2])


def test_the_quantiles_of_a_gibbs_run_gain_from_its_kernel():
    target = zv.models.Gaussian([1, 2], [[1, 0.9], [0.9, 1]])
    run = zv.Gibbs().sample(target, draws=2000, chains=8, rng=1)
    draws = zv.Draws(run.x, kernel=run.kernel, records=run.records)
    kernel = [zv.Estimator(zv.ReversibleKernel(), zv.Polynomial(2))]
    given, default = zv.quantile(draws, 0.9, candidates=kernel), zv.quantile(draws, 0.9)
    for result in (given, default):
        assert_within_errors(result, np.array([1, 2]) + special.ndtri(0.9))
    assert given.variance_ratio.min() > 2
    assert all(choice.startswith("Pg − g for each step") for choice in default.choice)
    assert zv.std(draws).variance_ratio.min() > 1000


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda d: zv.Estimator(zv.SteinField(), zv.Polynomial(1), law="normal"), "law must be"),
        (lambda d: along_axes().estimate(d, d.x[..., [0, 1, 1]]), r"shape \(2000, 3\)"),
        (lambda d: with_locals().estimate(d), "finds no hubs"),
        (lambda d: with_locals().estimate(d[:, :10]), "Take more draws"),
        (lambda d: with_locals().estimate(zv.Draws(d.x)), "gradient"),
        (lambda d: zv.std(d, estimator=along_axes(), candidates=[]), "not both"),
        (lambda d: zv.summary(d, candidates=["fast"]), "must be a zv.Estimator"),
        (lambda d: zv.GaussianLocals().hubs, "learned from draws"),
        (lambda d: zv.Block(d).f, "has no f"),
    ],
)
def test_misuse_is_refused_with_its_cause(call, message):
    with pytest.raises(zv.InputError, match=message):
        call(zv.Draws(*normal_draws()))


def test_worker_processes_give_the_same_summary(crossed):
    draws = crossed[1][:, :100]
    expected = zv.summary(draws, check=False).columns
    with ProcessPoolExecutor(1, get_context("spawn")) as pool, zv.parallel(pool):
        found = zv.summary(draws, check=False).columns
    for key in COLUMNS:
        assert (np.abs(found[key] - expected[key]) < expected[f"mcse_{key}"] / 100).all()


def test_quantities_that_no_law_can_serve_get_valid_answers(crossed):
    draws = crossed[1][:, :200]
    a, b = draws.x[..., -1], draws.x[..., 0]
    f = np.dstack([0 * a, a.round(), 1e150 * a, 1e-200 * a, a / b, a > 0, np.sin(9 * a), a * b])
    for result in (zv.quantile(draws, 0.3, f, check=False), zv.density(draws, 0.3, f, check=False)):
        gaps = np.abs(result.mean - result.plain_mean)
        assert (gaps <= 6 * np.hypot(result.se, result.plain_se)).all()
