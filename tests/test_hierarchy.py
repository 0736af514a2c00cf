"""The parts for hierarchical posteriors, on models that can be drawn from exactly."""

import pickle
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import numpy as np
import pytest
from scipy import special

import zvframework as zv
from benchmarks.posteriors import funnel_draws
from tests.helpers import assert_within_errors, normal_draws
from zvframework.hierarchy.folds import Folds

SPREAD = 0.3  # of the log scale v
SHAPE = 4.0  # of the gamma variables whose logs are the skewed effects


def effects(groups, n=2000, seed=0, *, skewed=False, centred=True):
    """Return x = (μ, v, locals), its scores and its means, for effects μ + eᵛz with iid z.

    Non-centred locals are z(1 + e²ᵛ)^−½ − μ/2, which tighten as the scale grows.
    """
    rng = np.random.default_rng(seed)
    mu, v = rng.standard_normal((n, 1)), SPREAD * rng.standard_normal((n, 1))
    if skewed:
        z = np.log(rng.gamma(SHAPE, size=(n, groups)))
        slope, mean = SHAPE - np.exp(z), special.digamma(SHAPE) * np.exp(SPREAD**2 / 2)
    else:
        z = rng.standard_normal((n, groups))
        slope, mean = -z, 0.0
    if centred:
        shift, scale, growth = 1.0, np.exp(v), 1.0
    else:
        shift, scale, growth = -0.5, (1 + np.exp(2 * v)) ** -0.5, -special.expit(2 * v)
    by_mu = -mu - shift * (slope / scale).sum(axis=1, keepdims=True)
    by_v = -v / SPREAD**2 - growth * (1 + z * slope).sum(axis=1, keepdims=True)
    x = np.hstack([mu, v, shift * mu + scale * z])
    return x, np.hstack([by_mu, by_v, slope / scale]), np.r_[0.0, 0.0, np.full(groups, mean)]


def gaussian_given_hubs(precision, slope, hubs, n=2000, seed=0):
    """Return x = (h, y) and its scores, for h ~ N(0, SPREAD²) and y ~ N(0, precision(h)⁻¹)."""
    rng = np.random.default_rng(seed)
    h = SPREAD * rng.standard_normal((n, hubs))
    p, slopes = precision(h), slope(h)
    y = np.linalg.solve(np.linalg.cholesky(p).mT, rng.standard_normal((*p.shape[:2], 1)))[..., 0]
    spare = np.linalg.inv(p) - y[:, :, None] * y[:, None]
    by_h = np.einsum("nij,nkij->nk", spare, slopes) / 2 - h / SPREAD**2
    return np.hstack([h, y]), np.hstack([by_h, -np.einsum("nij,nj->ni", p, y)])


def pairs(groups=10, **options):
    """Pairs whose correlation is 0 on average, and changes sign with the second hub."""
    eye, swap = np.eye(2 * groups), np.kron(np.eye(groups), [[0, 1], [1, 0]])

    def precision(h):
        return np.exp(-2 * h[:, :1, None]) * eye + eye + h[:, 1:, None] * swap / 2

    def slope(h):
        return np.stack(np.broadcast_arrays(-2 * np.exp(-2 * h[:, :1, None]) * eye, swap / 2), 1)

    return gaussian_given_hubs(precision, slope, 2, **options)


def walk(length=24, noise=1.0, **options):
    """A random walk with steps of scale eʰ, which is observed with `noise`."""
    steps = np.diff(np.eye(length), axis=0)

    def prior(h):
        return np.exp(-2 * h[..., None]) * (steps.T @ steps)

    return gaussian_given_hubs(
        lambda h: prior(h) + np.eye(length) / noise**2,
        lambda h: -2 * prior(h)[:, None],
        1,
        **options,
    )


def crossed(levels=(12, 18), power=1.0, **options):
    """Two crossed factors with standard normal z, of which the data see z·exp(power·h)."""
    rng, owner = np.random.default_rng(5), np.repeat([0, 1], levels)
    design = np.hstack([np.eye(count)[rng.integers(count, size=200)] for count in levels])
    member = (owner == np.arange(2)[:, None]).astype(float)

    def data(h):
        scales = np.exp(power * h[:, owner])
        return scales[:, :, None] * (design.T @ design) * scales[:, None]

    def slope(h):
        return power * data(h)[:, None] * (member[:, :, None] + member[:, None])

    return gaussian_given_hubs(lambda h: data(h) + np.eye(len(owner)), slope, 2, **options)


def as_draws(x, score, *_, **options):
    shape = (4, len(x) // 4, x.shape[1])
    return zv.Draws(x.reshape(shape), gradient=score.reshape(shape), **options)


def integrated(f=None, hubs=None, rule=None):
    parts = zv.LocalControls(f, hubs), zv.SteinField(maps=zv.Marginalization(hubs))
    return zv.Estimator(zv.Stack(*parts), zv.SkewedFields(), rule or zv.Paired())


def gains(result, truth):
    """The plain mean's squared standard error over the actual squared error."""
    return result.plain_se**2 / ((result.mean - truth) ** 2 + 1e-300)


@pytest.mark.parametrize("options", [{}, {"skewed": True}, {"centred": False}])
def test_hubs_are_found_in_any_order_and_any_units(options):
    x, score, _ = effects(20, **options)
    rng = np.random.default_rng(1)
    order, units = rng.permutation(22), 10 ** rng.uniform(-6, 6, 22)
    found = zv.find_hubs(as_draws(x[:, order] * units + 5 * units, score[:, order] / units))
    assert order[list(found.hubs)].tolist() == [1, 0]
    assert found.coupling < 1e-3


def test_hubs_and_pairs_are_found_among_more_coordinates_than_are_tested_together():
    x, score, _ = effects(400, n=1200)
    turn = np.array([[1.0, 0.5], [0.0, 1.0]])
    for values, matrix in ((x, turn), (score, np.linalg.inv(turn).T)):
        values[:, 2:] = (values[:, 2:].reshape(-1, 200, 2) @ matrix).reshape(-1, 400)
    found = zv.find_hubs(as_draws(x, score))
    assert found.names == ("x[1]", "x[0]")
    assert len(set(found.blocks) & {(j, j + 1) for j in range(2, 402, 2)}) > 190


def test_pairs_are_found_although_they_are_uncorrelated_on_average():
    found = zv.find_hubs(as_draws(*pairs()), [0, 1])
    assert found.blocks == tuple((j, j + 1) for j in range(2, 22, 2))


def test_dependent_locals_leave_only_the_scale_as_a_hub():
    found = zv.find_hubs(as_draws(*walk()))
    assert found.hubs == (0,)
    assert found.coupling > 0.1


def test_independent_coordinates_have_no_hub():
    draws = zv.Draws(*normal_draws((4, 250, 12)))
    assert zv.find_hubs(draws).hubs == ()
    with pytest.raises(zv.InputError, match="No hub"):
        integrated().estimate(draws)


def test_hubs_may_be_named_and_bounded_beside_a_fixed_coordinate():
    x, score, _ = effects(10)
    tau = np.exp(x[:, 1:2])
    x = np.hstack([np.ones_like(tau), x[:, :1], tau, x[:, 2:]])
    score = np.hstack([0 * tau, score[:, :1], (score[:, 1:2] - 1) / tau, score[:, 2:]])
    names = ["one", "mu", "tau", *(f"a[{j}]" for j in range(10))]
    bounds = [(0, None) if name == "tau" else (None, None) for name in names]
    draws = as_draws(x, score, names=names, bounds=bounds)
    assert zv.find_hubs(draws, ["mu", "tau"]).hubs == zv.find_hubs(draws, [2, 1]).hubs == (1, 0)
    result = integrated(hubs=["mu", "tau"]).estimate(draws, check=False)
    truth = np.r_[1.0, 0.0, np.exp(SPREAD**2 / 2), np.zeros(10)]
    assert gains(result, truth)[1:].min() > 1000


@pytest.mark.parametrize("hubs", ["sigma", [99], [0.5], [[0, 1]], list(range(8))])
def test_bad_hubs_are_refused(hubs):
    with pytest.raises(zv.InputError, match="hub"):
        zv.find_hubs(as_draws(*effects(6, n=400)), hubs)


@pytest.mark.parametrize(
    "mistake",
    [
        lambda draws: zv.find_hubs(zv.Draws(draws.x)),
        lambda draws: zv.find_hubs(draws[:, :10]),
        lambda draws: zv.Straightening().transform(draws.x[0], draws.gradient[0]),
        lambda draws: zv.Marginalization().transform(draws.x[0], draws.gradient[0]),
        lambda draws: zv.find_hubs(as_draws(*effects(9, n=400)), zv.find_hubs(draws)),
        lambda draws: zv.Estimator(zv.Schrodinger(), zv.SkewedFields()).estimate(draws),
        lambda draws: integrated(lambda x: x[:, 0]).estimate(draws, lambda x: x[:, :2]),
        lambda draws: zv.Estimator(zv.SteinField(), zv.Polynomial(1), zv.Paired()).estimate(draws),
        lambda draws: zv.SkewedFields(coordinates=[8]).adapt(zv.Block(draws)),
        lambda draws: zv.SkewedFields(-1),
        lambda draws: zv.Centring().points(draws.x[0]),
        lambda draws: zv.ArrowFields((0,)),
        lambda draws: zv.CouplingFields(0),
        lambda draws: zv.BatchMeans(-1),
        lambda draws: zv.Paired(zv.Spectral()),
    ],
)
def test_mistakes_are_refused(mistake):
    with pytest.raises(zv.InputError):
        mistake(as_draws(*effects(6, n=400)))


@pytest.mark.parametrize(
    ("model", "change"),
    [
        (effects(5, skewed=True), zv.Straightening([0, 1])),
        (pairs(3), zv.Straightening([0, 1])),
        (walk(6), zv.Straightening([0, 1], rotate=True)),
        (crossed(power=-0.7), zv.Centring()),
    ],
)
def test_the_new_score_obeys_the_change_of_variables(model, change):
    """Jᵀt = s − ∇log|det J|, with J = ∂y/∂x and its determinant from finite differences."""
    x, score = model[:2]
    learned = change.adapt(zv.Block(as_draws(x, score)))
    assert not np.allclose(learned.points(x), x)
    steps = 1e-4 * np.eye(x.shape[1])

    def jacobian(point):
        return (learned.points(point + steps) - learned.points(point - steps)).T / 2e-4

    def volume(point):
        return np.linalg.slogdet(jacobian(point))[1]

    for point, s in zip(x[:3], score[:3], strict=True):
        growth = np.array([volume(point + step) - volume(point - step) for step in steps]) / 2e-4
        t = learned.transform(point[None], s[None])[1][0]
        np.testing.assert_allclose(jacobian(point).T @ t, s - growth, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (effects(10), {}),
        (effects(10, centred=False), {}),
        (pairs(), {}),
        (walk(), {"rotate": True}),
    ],
)
def test_gaussian_locals_become_standard_normal(model, options):
    x, score = model[:2]
    hubs = [0] if options else [0, 1]
    learned = zv.Straightening(hubs, **options).adapt(zv.Block(as_draws(x, score)))
    u, t = (values[:, len(hubs) :] for values in learned.transform(x, score))
    assert np.mean((u + t) ** 2) < (1e-3 if options else 1e-8)


def test_neals_funnel_becomes_exact():
    z = np.random.default_rng(0).standard_normal((2000, 10))
    u, v = z[:, :9], 3 * z[:, 9:]
    by_v = (u**2 - 1).sum(axis=1, keepdims=True) / 2 - v / 9
    draws = as_draws(np.hstack([u * np.exp(v / 2), v]), np.hstack([-u * np.exp(-v / 2), by_v]))
    result = zv.estimate(draws, lambda x: x[:, 9] ** 2, check=False)  # the scores are lognormal
    assert abs(result.mean - 9) < 0.01 * result.plain_se


def test_the_marginal_score_of_the_hubs_loses_the_noise_of_skewed_locals():
    x, score, _ = effects(100, skewed=True)
    learned = zv.Marginalization([0, 1]).adapt(zv.Block(as_draws(x, score)))
    hubs, found = learned.transform(x, score)
    exact = -hubs / np.array([SPREAD**2, 1.0])
    assert ((found - exact).var(axis=0) < 1e-3 * (score[:, [1, 0]] - exact).var(axis=0)).all()


def test_each_half_of_the_draws_is_recognised_in_any_order():
    x = 1e8 + np.random.default_rng(0).standard_normal((640, 3))
    folds = Folds.of(x)
    first, second = folds.halves(x)
    assert len(first) == len(second)
    assert np.array_equal(np.sort(639 - folds.halves(x[::-1])[0]), first)


def test_cross_fitting_removes_the_bias_of_many_skewed_locals(monkeypatch):
    runs = 14

    def run(seed):
        """Logs of gamma variables, whose shape is 8eᵛ."""
        rng = np.random.default_rng(seed)
        v = SPREAD * rng.standard_normal((1000, 1))
        shape = 8 * np.exp(v)
        y = np.log(rng.gamma(shape, size=(1000, 96)))
        by_v = shape * (y - special.digamma(shape)).sum(axis=1, keepdims=True) - v / SPREAD**2
        return as_draws(np.hstack([v, y]), np.hstack([by_v, shape - np.exp(y)]))

    operator = zv.SteinField(maps=zv.Marginalization(zv.find_hubs(run(0))))
    estimator = zv.Estimator(operator, zv.Polynomial(3))

    def bias():
        """The average error of the mean of v, in standard errors of that average."""
        results = [estimator.estimate(run(i), lambda x: x[:, 0], check=False) for i in range(runs)]
        return abs(np.mean([result.mean / result.se for result in results])) * np.sqrt(runs)

    assert bias() < 4
    monkeypatch.setattr(Folds, "halves", lambda self, x: (np.arange(len(x)),) * 2)
    assert bias() > 4


def test_the_automatic_estimate_gains_on_hubs_locals_and_derived_quantities():
    x, score, truth = effects(60, 4000, skewed=True)

    def f(x):
        z = (x[:, 2] - x[:, 0]) * np.exp(-x[:, 1])
        return np.column_stack([x[:, :5], np.exp(x[:, 1]), np.exp(z), x[:, 2:].mean(axis=1)])

    truth = np.r_[truth[:5], np.exp(SPREAD**2 / 2), SHAPE, truth[-1]]
    result = zv.estimate(as_draws(x, score), f)
    assert_within_errors(result, truth)
    assert (result.plain_se > 5 * result.se).all()


def test_the_automatic_estimate_gains_with_dependent_locals():
    x, score = walk(50, seed=1)
    result = zv.estimate(as_draws(x, score), lambda x: np.exp(x[:, 0]) + x[:, 5])
    assert_within_errors(result, np.exp(SPREAD**2 / 2))
    assert result.plain_se > 10 * result.se


@pytest.mark.parametrize("maps", [(), zv.Straightening([0])])
@pytest.mark.parametrize("family", [zv.ArrowFields((2, 2, 1)), zv.CouplingFields(3)])
def test_structured_fields_have_mean_zero_on_fresh_draws(family, maps):
    estimator = zv.Estimator(zv.SteinField(maps=maps), family)
    controls, _ = estimator.adapt(zv.Block(as_draws(*walk(12))))
    values = controls.evaluate(zv.Block(as_draws(*walk(12, n=8000, seed=1))))
    assert len(set(controls.names)) == values.shape[1]
    assert np.abs(values.mean(axis=0) / values.std(axis=0)).max() * np.sqrt(8000) < 4.5


def test_coupling_fields_remove_most_of_what_the_hubs_own_fields_leave():
    draws, in_hubs = as_draws(*walk()), (zv.SteinField(), zv.SkewedFields(2, coordinates=[0]))
    alone, coupled = (
        zv.Estimator(zv.Stack(*members), zv.CouplingFields(3)).estimate(draws, lambda x: x[:, 0])
        for members in ([in_hubs], [in_hubs, zv.SteinField()])
    )
    assert coupled.variance_ratio > 10 * alone.variance_ratio


@pytest.mark.parametrize("weight", [0.0, 2.0])
def test_paired_and_batch_means_solve_their_least_squares_problems(weight):
    draws = as_draws(*effects(6, skewed=True))
    estimator = integrated(hubs=[0, 1], rule=zv.Paired(zv.BatchMeans(weight)))
    u, result = estimator.controls(draws).reshape(2000, -1), estimator.estimate(draws, check=False)
    f, shared = draws.x.reshape(2000, -1) + u[:, :8], u[:, 8:]
    starts = draws.design.batches(4, 500, u.shape[1])[:, :-1].ravel()

    def rows(values):
        centred = values - values.mean(axis=0)
        return np.vstack([centred, np.sqrt(weight) * np.add.reduceat(centred, starts)])

    theta = np.linalg.lstsq(rows(shared), rows(f))[0]
    assert np.abs(result.mean - (f - shared @ theta).mean(axis=0)).max() < 0.02 * result.se.min()


def test_constant_discrete_and_enormous_quantities_do_no_harm():
    def f(x):
        return np.column_stack([np.ones(len(x)), x[:, 0] > 0, x[:, 2] > 99, 1e200 * x[:, 3]])

    result = zv.estimate(as_draws(*effects(10, 1000)), f, check=False)
    assert_within_errors(result, np.array([1.0, 0.5, 0.0, 0.0]))


def test_worker_processes_give_the_same_estimate():
    draws = as_draws(*effects(10, skewed=True))
    alone = integrated().estimate(draws, check=False)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool, zv.parallel(pool):
        shared = integrated().estimate(draws, check=False)
    assert np.abs(shared.mean - alone.mean).max() < 0.01 * alone.se.max()


def test_a_pilot_fit_can_be_pickled_and_used_on_new_draws():
    fitted = integrated().fit(as_draws(*effects(10, skewed=True)))
    x, score, truth = effects(10, seed=1, skewed=True)
    result = pickle.loads(pickle.dumps(fitted)).estimate(as_draws(x, score), check=False)
    assert_within_errors(result, truth)
    assert np.median(gains(result, truth)) > 100


def test_fixed_and_repeated_coordinates_leave_the_fields_as_they_are():
    x, score = funnel_draws(250, 8)
    wide = np.dstack([np.ones((4, 250)), x, -x[..., 3]])
    draws = zv.Draws(wide, np.pad(score, [(0, 0), (0, 0), (1, 1)]))
    for family in (zv.SkewedFields(2, 30), zv.ArrowFields((2, 1))):
        estimator = zv.Estimator(zv.SteinField(), family)
        expected = estimator.estimate(zv.Draws(x, score), np.cos(x), check=False)
        assert estimator.estimate(draws, np.cos(x), check=False).mean == pytest.approx(
            expected.mean
        )
    padded, bare = (zv.estimate(each, np.exp(x[..., 0])) for each in (draws, zv.Draws(x, score)))
    assert padded.mean == pytest.approx(bare.mean, abs=0.1 * bare.se[0])


@pytest.mark.parametrize("power", [1.0, 0.5, -0.7])
def test_centring_finds_the_scales_and_their_powers_in_any_order(power):
    x, score = crossed(power=power)
    order = np.random.default_rng(2).permutation(x.shape[1])
    draws = as_draws(x[:, order], score[:, order])
    learned = zv.Centring().adapt(zv.Block(draws))
    assert sorted(order[list(learned.scales)]) == [0, 1]
    hubs = x[:, :2] - x[:, :2].mean(axis=0)
    expected = np.hstack([x[:, :2], x[:, 2:] * np.exp(power * np.repeat(hubs, (12, 18), axis=1))])
    # Here the rest of each scale's score involves the other scale, which blurs the fitted power.
    np.testing.assert_allclose(learned.points(x[:, order]), expected[:, order], rtol=0.01)


@pytest.mark.parametrize("model", [effects(20), pairs(), walk(), effects(150, n=400)])
def test_centring_leaves_other_posteriors_alone(model):
    # Data of 0 with unit noise would be a standard normal prior, and make these non-centred.
    x, score = model[0] + 2, model[1]
    learned = zv.Centring().adapt(zv.Block(as_draws(x, score)))
    assert learned.scales == ()
    np.testing.assert_array_equal(learned.transform(x, score), (x, score))


def test_the_scales_of_non_centred_crossed_factors_gain():
    result = zv.estimate(as_draws(*crossed(n=4000)), lambda x: np.exp(x[:, :2]))
    assert_within_errors(result, np.exp(SPREAD**2 / 2))
    assert result.variance_ratio.prod() > 100**2


def test_locals_gain_although_they_are_too_many_for_one_regression():
    x, score, truth = effects(500, n=1200)
    result = integrated(hubs=[0, 1]).estimate(as_draws(x, score), check=False)
    # Slopes on all 500 locals, fitted one by one to 600 draws, would be mostly noise.
    assert np.median(gains(result, truth)[2:]) > 1e6
