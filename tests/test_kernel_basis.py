"""Kernel trial functions and their minimum-norm rule."""

import numpy as np
import pytest
from scipy import special

import zvframework as zv
from tests.helpers import (
    assert_covers,
    assert_within_errors,
    normal_draws,
    polynomial,
    skewed_draws,
    zvcv_reference,
)
from zvframework._utils.derivatives import differentiate

MEAN = special.digamma(5)
OPERATORS = [zv.SteinField(), zv.Schrodinger()]
FORMULAS = {
    "gaussian": lambda r: np.exp(-(r**2)),
    "rational_quadratic": lambda r: 1 / (1 + r**2),
    "matern": lambda r: 2**-3.5 / special.gamma(4.5) * (3 * r) ** 4.5 * special.kv(4.5, 3 * r),
}


def functional(operator=OPERATORS[0], rule=None, kernel="gaussian", **options):
    return zv.Estimator(operator, zv.KernelBasis(kernel, **options), rule)


def controls_at_draws(estimator, draws):
    block = zv.Block(draws, np.arange(draws.size))
    return estimator.adapt(block)[0].evaluate(block)


@pytest.mark.parametrize(("key", "degree"), [("cf_gaussian", 0), ("secf_gaussian_degree_2", 2)])
def test_agrees_with_zvcv(key, degree):
    x, gradient, _, expected = zvcv_reference()
    result = functional(bandwidth=1, degree=degree).estimate(zv.Draws(x, gradient), check=False)
    assert result.mean == pytest.approx(expected[key], abs=1e-7)


@pytest.mark.parametrize(
    ("estimator", "expected"),
    [
        (functional(OPERATORS[1], kernel="matern", bandwidth=1), 0.89964363),
        (functional(kernel="matern", bandwidth=1, smoothness=2.5), 0.90054300),
        (functional(OPERATORS[1], kernel="rational_quadratic", bandwidth=1, degree=1), 0.89843773),
    ],
)
@pytest.mark.fixed_seed
def test_other_kernels_and_the_second_order_agree_with_zvcv(estimator, expected):
    """The expected values are those of CF and SECF in ZVCV 2.1.3 on the same draws."""
    x, s = skewed_draws((80, 3))
    assert estimator.estimate(zv.Draws(x, s), np.sin(x[:, 0]), check=False).mean == pytest.approx(
        expected, abs=1e-7
    )


@pytest.mark.parametrize("kernel", FORMULAS)
def test_stein_kernels_are_the_derivatives_of_the_stated_kernel(kernel):
    y, t = skewed_draws((5, 3))
    x, s = skewed_draws((4, 3), seed=1)
    trial = zv.KernelBasis(kernel, bandwidth=1.3).adapt(zv.Block(zv.Draws(y, t), np.arange(5)))
    h = 1e-3 * np.eye(3)

    def k(x, y):
        return FORMULAS[kernel](np.linalg.norm(x[:, None] - y, axis=2) / 1.3)

    def field(x, j):
        return (k(x, y + h[j]) - k(x, y - h[j])) / 2e-3 + t[:, j] * k(x, y)

    first = sum(
        (field(x + h[j], j) - field(x - h[j], j)) / 2e-3 + s[:, [j]] * field(x, j) for j in range(3)
    )
    assert trial.divergence(x, s) == pytest.approx(first, abs=1e-4)
    g = sum(
        (k(x, y + e) - 2 * k(x, y) + k(x, y - e)) / 1e-6 + tj * (k(x, y + e) - k(x, y - e)) / 2e-3
        for e, tj in zip(h, t.T, strict=True)
    )
    assert trial.value(x) == pytest.approx(g, abs=1e-4)


@pytest.mark.parametrize("kernel", FORMULAS)
def test_second_order_on_whitened_draws_is_the_operator_in_x(kernel):
    z, _ = normal_draws((30, 3))
    root = np.array([[1, 0.9, 0], [0, 0.5, 1], [0, 0, 2]])
    x, s = z @ root, -z @ np.linalg.inv(root).T
    trial = zv.KernelBasis(kernel, degree=1).adapt(zv.Block(zv.Draws(x, s), np.arange(30)))
    expected = differentiate(trial.value, x, 2).sum(axis=2)
    expected += np.einsum("nkd,nd->nk", differentiate(trial.value, x), s)
    assert trial.diffusion(x, s) == pytest.approx(expected, abs=1e-4 * np.abs(expected).max())


@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
@pytest.mark.parametrize(("centres", "penalty"), [(None, 0), (None, 0.1), (16, 0), (16, 0.1)])
def test_error_comes_from_refits_without_the_groups_centres(operator, centres, penalty):
    x, s = skewed_draws((64, 3))
    w = np.exp(x[:, 0]) / np.exp(x[:, 0]).mean()
    draws, f = zv.Draws(x, s, log_weights=np.log(w)), np.sin(2 * x[:, 0])
    estimator = functional(
        operator, zv.MinimumNorm(penalty), degree=1, centres=centres, bandwidth=1
    )
    u = controls_at_draws(estimator, draws) * (1 if operator is OPERATORS[0] else -2)
    sites = np.arange(64) if centres is None else np.arange(2, 64, 4)
    gram = u[sites, 3:]

    def estimate_without(g):
        rows, kept = np.arange(64) // 4 != g, sites // 4 != g
        design = np.column_stack([np.ones(64), u[:, :3], u[:, 3:][:, kept]])[rows]
        size = penalty * np.median(gram.diagonal())
        root = np.sqrt(size) * np.linalg.cholesky(gram[kept][:, kept]).T
        if centres is None and not penalty:  # the interpolant of least norm
            p = design[:, :4]
            solved = np.linalg.solve(gram[kept][:, kept], p)
            return np.linalg.solve(p.T @ solved, solved.T @ f[rows])[0]
        a = np.vstack([design * np.sqrt(w[rows, None]), np.pad(root, [(0, 0), (4, 0)])])
        return np.linalg.lstsq(a, np.pad((f * np.sqrt(w))[rows], (0, len(root))))[0][0]

    result = estimator.estimate(draws, f, check=False)
    full, replicates = estimate_without(-1), np.array([estimate_without(g) for g in range(16)])
    assert result.mean[0] == pytest.approx(full, abs=1e-8)
    bias = 15 * (replicates.mean() - full)
    assert result.se[0] == pytest.approx(np.sqrt(15 * replicates.var() + bias**2), rel=1e-4)


def test_repeated_draws_are_merged_in_the_solve_and_kept_in_the_mean():
    x, s = skewed_draws((100, 2))
    counts = np.random.default_rng(0).integers(1, 5, 100)
    repeated = zv.Draws(np.repeat(x, counts, axis=0), np.repeat(s, counts, axis=0))
    estimator = functional(kernel="matern", bandwidth=0.5, smoothness=2.5)
    once, result = estimator.estimate(zv.Draws(x, s)), estimator.estimate(repeated)
    assert result.mean == pytest.approx(once.mean, abs=1e-8)
    assert result.plain_mean == pytest.approx(np.average(x, axis=0, weights=counts))
    assert result.series.mean(axis=(0, 1)) == pytest.approx(result.mean, abs=1e-8)


@pytest.mark.parametrize("operator", OPERATORS, ids=repr)
@pytest.mark.parametrize("centres", [None, 20])
def test_semi_exact_form_is_exact_for_gaussian_moments(operator, centres):
    z, _ = normal_draws((120, 2))
    draws = zv.Draws(100 + z * [1, 3], -z / [1, 3])
    result = functional(operator, degree=2, centres=centres).estimate(draws, lambda x: x**2)
    assert result.mean == pytest.approx([10_001, 10_009], abs=1e-4)


def test_first_order_does_not_depend_on_the_scales_of_the_coordinates():
    x, s = skewed_draws((100, 3))
    scales, estimator = np.array([1e-4, 1, 1e4]), functional(kernel="matern")
    scaled = estimator.estimate(zv.Draws(x * scales, s / scales))
    assert scaled.mean / scales == pytest.approx(estimator.estimate(zv.Draws(x, s)).mean, abs=1e-7)


def test_cross_validation_rejects_a_poor_bandwidth_and_smooths_noise():
    x, s = skewed_draws((160, 2))
    draws = zv.Draws(x, s)
    chosen, good = (functional(bandwidth=b).estimate(draws, check=False) for b in ([0.02, 2], 2))
    assert chosen.mean == pytest.approx(good.mean, abs=1e-7)
    noisy = x[:, 0] + 0.2 * np.random.default_rng(1).standard_normal(160)
    smoothed = functional(rule=zv.MinimumNorm(None), bandwidth="cv").estimate(draws, noisy)
    assert_within_errors(smoothed, MEAN)
    assert smoothed.se[0] < 0.1 * functional().estimate(draws, noisy, check=False).se[0]


@pytest.mark.parametrize(
    "estimator",
    [functional(), functional(OPERATORS[1], degree=2), functional(degree=1, centres=25)],
    ids=lambda estimator: estimator.label,
)
def test_intervals_cover_although_the_fit_is_biased(estimator):
    hits = []
    for seed in range(100):
        result = estimator.estimate(zv.Draws(*skewed_draws((128, 2), seed)), check=False)
        lower, upper = result.interval()
        hits.append((lower <= MEAN) & (upper >= MEAN))
        assert np.all(np.abs(result.mean - MEAN) < 3 * result.plain_se)
    assert_covers(hits, 100, 0.92)


def test_estimate_uses_kernels_where_they_win():
    draws = zv.Draws(*normal_draws((2000, 2)))
    f = np.cos(2 * draws.x[..., 0])
    result = zv.estimate(draws, f)
    assert "KernelBasis" in result.choice[0]
    assert_within_errors(result, np.exp(-2))
    assert result.series.var() < 0.1 * polynomial(4).estimate(draws, f, check=False).series.var()


def test_bounds_fixed_coordinates_a_pilot_and_a_metric():
    def gamma_draws(seed):
        x = np.random.default_rng(seed).gamma(5.0, size=(150, 2))
        x[:, 1] = 1.0
        return zv.Draws(x, (4 / x - 1) * [1, 0], bounds=(0, None))

    for operator in (zv.SteinField(), zv.Schrodinger("covariance")):
        fitted = functional(operator, zv.MinimumNorm(0.1), degree=2, centres=10).fit(
            gamma_draws(0), np.log
        )
        result = fitted.estimate(gamma_draws(1), check=False)
        assert_within_errors(result, [MEAN, 0])
        assert result.variance_ratio[0] > 10
        assert fitted.control_names[0] == "log(x[0])"


def test_an_exact_solve_beyond_memory_points_to_the_approximation():
    draws = zv.Draws(*skewed_draws((4, 50_000, 1)))
    with pytest.raises(zv.InputError, match=r"GiB.*Nyström.*centres="):
        functional().estimate(draws)
    result = functional(centres=12, degree=1).estimate(draws, check=False)
    assert_within_errors(result, MEAN)
    assert result.variance_ratio[0] > 2  # it varies much with the 12 centres


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: functional(kernel="RQ"), "rational_quadratic"),
        (lambda: functional(bandwidth=0), "positive number"),
        (lambda: functional(smoothness=3), "2.5, 3.5"),
        (lambda: functional(centres=0), "centres"),
        (lambda: functional(degree=9), "Lower its degree"),
        (lambda: functional(OPERATORS[1], kernel="matern", smoothness=2.5), "at least 4.5"),
        (lambda: zv.Estimator(OPERATORS[1], zv.Polynomial(2), zv.MinimumNorm()), "KernelBasis"),
    ],
)
def test_bad_options_are_explained(make, message):
    with pytest.raises(zv.InputError, match=message):
        make().estimate(zv.Draws(*normal_draws((50, 2))))
