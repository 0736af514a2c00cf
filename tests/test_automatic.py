"""`zv.estimate`, and the summaries that are built on it."""

import numpy as np
import pytest
from attrs import evolve
from scipy import special, stats

import zvframework as zv
from tests.helpers import (
    assert_covers,
    assert_within_errors,
    autoregression,
    normal_draws,
    polynomial,
    skewed_draws,
)
from zvframework.draws.quantities import Quantities
from zvframework.estimators.estimator import plan_of, subsample
from zvframework.estimators.search import search
from zvframework.fitting.errors import ErrorParts
from zvframework.fitting.fits import fit_plans
from zvframework.fitting.jackknife import Jackknife
from zvframework.fitting.selection import Candidate, average, shares_of


def banana_draws(shape, seed):
    z = normal_draws(shape, seed)[0]
    x = np.dstack([z[..., 0], z[..., 1] + z[..., 0] ** 2 / 2])
    return zv.Draws(x, np.dstack([z[..., 0] * (z[..., 1] - 1), -z[..., 1]]))


def test_each_quantity_gets_the_simplest_exact_controls():
    x, s = normal_draws()
    f = {"linear": x[..., 0], "square": x[..., 0] ** 2, "constant": np.ones(x.shape[:2])}
    result = zv.estimate(zv.Draws(x, s), f)
    assert result.choice == (polynomial(1).label, polynomial(2).label, "none")
    assert result.mean == pytest.approx([0, 1, 1], abs=1e-12)
    assert result.series == pytest.approx(np.broadcast_to([0, 1, 1], (4, 500, 3)), abs=1e-10)
    assert result.coefficients.shape == (3, len(result.control_names))
    assert "Polynomial(2)" in str(result)


def test_the_stein_field_is_exact_on_a_banana():
    result = zv.estimate(banana_draws((4, 500, 2), 0))
    assert all(choice.startswith("SteinField") for choice in result.choice)
    assert result.mean == pytest.approx([0, 0.5], abs=1e-10)


def test_noise_that_no_control_explains_is_not_made_worse():
    x, s = normal_draws((4, 100, 3))
    noise = normal_draws((4, 100, 400), 1)[0]
    result = zv.estimate(zv.Draws(x, s), noise)
    assert np.mean(result.mean**2) < 1.05 * np.mean(result.plain_mean**2)


def test_a_short_run_in_one_dimension_gets_the_kernel_functions():
    x, gradient = normal_draws((4, 100, 1))
    result = zv.estimate(zv.Draws(x, gradient), special.expit(2 * x), check=False)
    assert_within_errors(result, 0.5)
    assert result.variance_ratio > 2000


def test_intervals_cover_although_a_rich_fit_is_biased(recwarn):
    """On a banana, fields of degree 3 fit cos x so well that only the unseen tails matter."""
    runs, truth = 180, np.exp(-0.5)
    fields = [zv.Estimator(zv.SteinField(), zv.Polynomial(degree)) for degree in (1, 2, 3)]
    results = {"bare": [], "explicit": [], "automatic": []}
    for seed in range(runs):
        draws = banana_draws((4, 250, 2), seed)
        f = np.cos(draws.x[..., 0])
        results["bare"].append(fields[-1].estimate(draws, f, check=False))
        results["explicit"].append(fields[-1].estimate(draws, f))
        results["automatic"].append(zv.estimate(draws, f, candidates=fields, check=False))
    covered = {
        name: [r.interval()[0] < truth < r.interval()[1] for r in found]
        for name, found in results.items()
    }
    assert np.mean(covered["bare"]) < 0.85
    assert_covers(covered["explicit"], runs, 0.93)
    assert_covers(covered["automatic"], runs, 0.93)
    assert np.mean([(r.mean - truth) ** 2 / r.plain_se**2 for r in results["automatic"]]) < 0.05


def test_a_fit_of_low_degree_keeps_its_jackknife_error():
    draws = zv.Draws(*skewed_draws())
    checked, unchecked = (polynomial(1).estimate(draws, check=check) for check in (True, False))
    assert np.array_equal(checked.se, unchecked.se)


def test_the_search_grows_beyond_700_controls_where_that_pays():
    """Degree 3 has 815 controls in 15 dimensions, and is exact for a cubic."""
    x, s = normal_draws((4, 500, 15))
    f = x[..., 0] * (1 + x[..., 1]) + 0.2 * x[..., 2] * x[..., 3] * x[..., 4]
    grown, limited = (zv.estimate(zv.Draws(x, s), f, max_controls=most) for most in (None, 700))
    assert grown.choice == (polynomial(3).label,)
    assert grown.mean == pytest.approx(0, abs=1e-10)
    assert limited.se > 1e-3


@pytest.mark.parametrize("exact", [False, True])
def test_the_search_stops_where_growing_cannot_pay(exact):
    x, s = normal_draws((4, 500, 15))
    draws, f = zv.Draws(x, s), x[..., 0] if exact else normal_draws((4, 500, 1), 1)[0]
    tried = search(subsample(draws, f), None).rivals
    assert max(controls.size for controls in tried) < 300


def test_candidates_of_like_loss_are_averaged():
    """Each coordinate's control leaves the other, so their average leaves half the variance."""
    x, s = normal_draws((4, 1000, 2))
    weights = np.linspace(0.95, 1.05, 5)
    f = x[..., :1] + x[..., 1:] * weights
    halves = [polynomial(1, coordinates=[j]) for j in (0, 1)]
    result = zv.estimate(zv.Draws(x, s), f, candidates=halves)
    assert (result.series.var(axis=(0, 1)) < 0.9 * weights.min() ** 2).all()
    assert result.series.mean(axis=(0, 1)) == pytest.approx(result.mean)
    assert np.sqrt(result.covariance.diagonal()) == pytest.approx(result.se)


@pytest.mark.parametrize("weighted", [False, True])
def test_refits_by_a_groups_own_rows_equal_fresh_fits(weighted):
    x, s = skewed_draws((4, 100, 8))
    draws = zv.Draws(x, s, log_weights=0.2 * x[..., 0] if weighted else None)
    sample = zv.Block.subsample(draws)
    (applied,) = fit_plans([plan_of(polynomial(3), sample)], Quantities.of(np.sin, draws), sample)
    vectors = applied.groups.batches.u
    afresh = zv.Rule.fit(zv.LeastSquares(), applied.groups).refitted(vectors)
    assert applied.fit.refitted(vectors) == pytest.approx(afresh, abs=1e-8)


def test_candidates_of_the_users_share_moments_and_give_their_own_estimates():
    calls = []

    class Counted(zv.Operator):
        def apply(self, trial, block):
            calls.append((getattr(trial, "degree", 0), len(block)))
            return zv.Schrodinger().apply(trial, block)

    x, s = skewed_draws()
    draws = zv.Draws(x, s)
    f = np.dstack([np.exp(x[..., 0]), x[..., 0]])
    candidates = [zv.Estimator(Counted(), zv.Polynomial(degree)) for degree in (1, 2)]
    result = zv.estimate(draws, f, candidates=candidates, check=False)
    assert sum(rows for degree, rows in calls if degree == 1) < 100
    assert result.choice == ("Counted(), Polynomial(1)", "Counted(), Polynomial(2)")
    assert result.mean == pytest.approx([5, polynomial(2).estimate(draws).mean[0]])
    assert result.se[1] >= polynomial(2).estimate(draws, check=False).se[0]


def test_the_cost_limit_is_kept():
    result = zv.estimate(zv.Draws(*skewed_draws()), max_controls=5)
    assert set(result.choice) == {polynomial(2).label}


def test_draws_with_only_a_kernel_use_it():
    draws = zv.Gibbs().sample(zv.models.Gaussian([1, 2], [[1, 0.5], [0.5, 1]]), rng=0)
    result = zv.estimate(zv.Draws(draws.x, kernel=draws.kernel, records=draws.records))
    assert result.choice[0].startswith("ReversibleKernel")
    assert result.mean == pytest.approx([1, 2])


def test_draws_with_nothing_say_so():
    with pytest.warns(zv.ZVWarning, match="plain mean"):
        result = zv.estimate(zv.Draws(normal_draws()[0]))
    assert np.array_equal(result.mean, result.plain_mean)


def test_second_moments_of_a_distant_gaussian_are_exact():
    cov = np.array([[4.0, -0.6], [-0.6, 0.25]])
    draws = zv.Independent().sample(zv.models.Gaussian([1e6, -3], cov), 500, rng=0)
    assert zv.covariance(draws).mean.reshape(2, 2) == pytest.approx(cov, rel=1e-8)
    assert zv.variance(draws).mean == pytest.approx([4, 0.25], rel=1e-8)
    assert zv.std(draws).mean == pytest.approx([2, 0.5], rel=1e-8)
    assert zv.std(draws).plain_mean == pytest.approx(draws.x.std(axis=(0, 1)))


def test_errors_of_a_standard_deviation_cover():
    runs, truth = 100, np.sqrt(special.polygamma(1, 5))
    results = [
        zv.std(zv.Draws(*skewed_draws((2000, 1), seed)), estimator=polynomial(2), check=False)
        for seed in range(runs)
    ]
    assert_covers([r.interval()[0] < truth < r.interval()[1] for r in results], runs, 0.92)
    assert np.mean([r.se for r in results]) < 1.5 * np.std([r.mean for r in results])


def test_a_negative_variance_falls_back_to_the_plain_one():
    x, s = normal_draws((2000, 1))
    wild = polynomial(1, zv.Fixed([0, 1e4 * np.sign(s.mean())]))
    with pytest.warns(zv.ZVWarning, match="negative"):
        result = zv.std(zv.Draws(x, s), estimator=wild)
    assert result.mean == pytest.approx(x.std())
    assert result.choice == ("none",)


def test_probabilities():
    draws = zv.Draws(*skewed_draws())
    result = zv.probability(draws, lambda x: x > np.log(4))
    assert_within_errors(result, stats.gamma(5).sf(4))
    with pytest.warns(zv.ZVWarning, match="no draw"):
        never = zv.probability(draws, lambda x: x[:, 0] > 10)
    assert never.mean == 0
    assert never.interval()[1] > 3 / draws.size
    with pytest.raises(zv.InputError, match="true or false"):
        zv.probability(draws, np.sin)


def test_transform_agrees_with_the_covariance_between_estimates():
    result = zv.estimate(zv.Draws(*skewed_draws()), lambda x: np.sin(x[:, [0, 0]] + [0, 0.3]))
    gap = result.transform(lambda means: means[0] - means[1], ["gap"])
    assert gap.names == ("gap",)
    assert gap.mean == pytest.approx(result.mean[0] - result.mean[1])
    assert gap.se**2 == pytest.approx(np.array([1, -1]) @ result.covariance @ [1, -1])
    with pytest.raises(zv.InputError, match="not finite"):
        result.transform(lambda means: np.log(-np.abs(means)))


@pytest.mark.parametrize("sampler", [zv.MALA(), zv.RandomWalk()], ids=repr)
def test_valid_runs_rarely_warn(sampler, recwarn):
    runs, target = 50, zv.models.Distribution(stats.loggamma([3, 5, 8]))
    exact = zv.FunctionTarget(target.log_density, 3, lambda x: [3, 5, 8] - np.exp(x), True)
    pool = sampler.sample(exact, 1000, chains=4 * runs, rng=0)
    flagged = [
        polynomial(3).estimate(zv.Draws(pool.x[i::runs], pool.gradient[i::runs])).flags
        for i in range(runs)
    ]
    assert sum(map(bool, flagged)) <= stats.binom.isf(1e-3, runs, 0.02)


def test_many_quantities_get_the_estimates_that_few_do():
    """Their products with the controls are then kept as factors."""
    x, s = skewed_draws((4, 100, 5))
    f = np.sin(x @ np.random.default_rng(1).normal(size=(5, 3000)))
    draws = zv.Draws(x, s, log_weights=0.1 * x[..., 0])
    candidates = [polynomial(2), polynomial(3)]
    many = zv.estimate(draws, f, candidates=candidates, check=False)
    few = zv.estimate(draws, f[..., :20], candidates=candidates, check=False)
    assert many.mean[:20] == pytest.approx(few.mean, abs=1e-10)
    assert many.se[:20] == pytest.approx(few.se, rel=1e-6)


def test_own_coordinates_are_found_among_hundreds():
    x, s = skewed_draws((4, 500, 300))
    draws, powers = zv.Draws(x, s), zv.Polynomial(2, cross_terms=False)
    order = np.random.default_rng(0).permutation(300)
    found, told = (
        zv.Estimator(zv.Schrodinger(), powers, rule).estimate(draws, x[..., order], check=False)
        for rule in (zv.OwnCoordinates(), zv.OwnCoordinates(order.tolist()))
    )
    alone = polynomial(2).estimate(zv.Draws(x[..., order[:1]], s[..., order[:1]]), check=False)
    assert found.mean == pytest.approx(told.mean, rel=1e-12)
    assert (found.mean[0], found.se[0]) == pytest.approx((alone.mean[0], alone.se[0]), rel=1e-6)


def test_covariances_with_sparse_corrections_need_no_matrix_of_products():
    draws = zv.Draws(*skewed_draws((4, 200, 400)))
    sample = zv.Block.subsample(draws)
    own = zv.Estimator(zv.Schrodinger(), zv.Polynomial(2, cross_terms=False), zv.OwnCoordinates())
    (applied,) = fit_plans([plan_of(own, sample)], Quantities.of(None, draws), sample)
    total, theta = applied.groups.total, applied.fit.coefficients
    assert total.products.summed is None
    assert total.cov_corrections(theta) == pytest.approx((theta * total.cov_uf).sum(axis=0))


def test_a_large_candidate_without_room_leaves_the_smaller_ones(monkeypatch):
    x, s = normal_draws((4, 500, 15))
    f = x[..., 0] * (1 + x[..., 1]) + 0.2 * x[..., 2] * x[..., 3] * x[..., 4]
    monkeypatch.setattr("zvframework._utils.memory.memory_limit", lambda: 2e7)
    result = zv.estimate(zv.Draws(x, s), f, check=False)
    assert result.choice != (polynomial(3).label,)
    assert result.variance_ratio > 10


def candidate(size, mean, se):
    estimate = Jackknife.of(np.array([mean]), se * np.array([[1.0], [-1.0]]))
    parts = ErrorParts(estimate, np.zeros(1), estimate.se)
    return Candidate(size, parts, np.full((2, 1), se**2 / 2), estimate.se**2)


@pytest.mark.parametrize(("finer_se", "expected"), [(1.5, 4.0), (2.5, 1.0)])
def test_the_error_reaches_a_finer_fit_only_if_that_is_nearly_as_precise(finer_se, expected):
    candidates = [candidate(0, 0.0, 100.0), candidate(5, 0.0, 1.0), candidate(9, 5.0, finer_se)]
    found = average(candidates, np.array([[0.0], [1.0], [0.0]]))
    np.testing.assert_allclose([found.mean, found.se], [[0.0], [expected]])


@pytest.mark.parametrize(("cruder_se", "expected"), [(2.0, 4.0), (3.5, 1.0)])
def test_the_error_reaches_towards_a_cruder_fit_that_is_comparable(cruder_se, expected):
    candidates = [candidate(0, 0.0, 100.0), candidate(5, 7.0, cruder_se), candidate(9, 0.0, 1.0)]
    shares = np.array([[0.0], [0.0], [1.0]])
    np.testing.assert_allclose(average(candidates, shares, smooth=False).se, expected)
    np.testing.assert_allclose(average(candidates, shares).se, 1.0)


def test_a_rival_with_thrice_the_loss_hardly_raises_the_error():
    candidates = [candidate(0, 0.0, 100.0), candidate(5, 0.0, 1.0), candidate(9, 0.0, 3**0.5)]
    assert average(candidates, shares_of(candidates)).se < 1.1


@pytest.mark.parametrize(("distance", "least", "most"), [(0, 1, 1.01), (25, 2, 2.5), (200, 2.5, 5)])
def test_the_fitting_error_grows_with_the_distance_of_a_cruder_fit(distance, least, most):
    """The cruder fit has the error 10, and all of the finer one's comes from fitting."""
    finer = candidate(9, 0.0, 1.0)
    finer = evolve(finer, parts=evolve(finer.parts, fixed=np.zeros(1)))
    candidates = [candidate(0, 0.0, 100.0), candidate(5, float(distance), 10.0), finer]
    assert least <= average(candidates, shares_of(candidates)).se <= most


def test_intervals_cover_although_the_residual_is_skewed():
    x, s = normal_draws((4, 50, 1))
    f = 100 * x + np.exp(1.5 * normal_draws((4, 50, 3000), 1)[0])
    result = zv.estimate(zv.Draws(x, s), f, candidates=[polynomial(1)], check=False)
    lower, upper = result.interval()
    truth = np.exp(1.5**2 / 2)
    assert_covers((lower < truth) & (truth < upper), 3000, 0.94)


def event_coverage(draws, events, chance):
    result = zv.probability(draws, events, estimator=polynomial(1), check=False)
    lower, upper = result.interval()
    return (lower <= chance) & (chance <= upper)


def test_intervals_cover_for_events_that_come_in_a_few_long_visits():
    x = autoregression(0.97, (4, 500, 1000))
    hits = event_coverage(zv.Draws(x[..., :4], -x[..., :4]), x < special.ndtri(0.02), 0.02)
    assert_covers(hits, 1000, 0.95)


def test_intervals_cover_for_rare_events_under_weights():
    x, s = normal_draws((2000, 1))
    events = np.random.default_rng(1).random((1, 2000, 1000)) < 0.002
    hits = event_coverage(zv.Draws(x, s, log_weights=1e-3 * x[:, 0]), events, 0.002)
    assert_covers(hits, 1000, 0.96)


def test_a_rare_event_that_the_controls_sum_over_keeps_its_narrow_interval():
    sampler = zv.Gibbs(zv.gibbs.Conditional(0, lambda x: zv.gibbs.Bernoulli(0.01)))
    draws = sampler.sample(zv.FunctionTarget(lambda x: 0.0, 1), 250, warmup=1, rng=0)
    exact = zv.Estimator(zv.ReversibleKernel(), zv.Polynomial(1))
    result = zv.probability(draws, draws.x > 0, estimator=exact, check=False)
    assert np.ravel(result.interval()) == pytest.approx(0.01, rel=1e-6)
