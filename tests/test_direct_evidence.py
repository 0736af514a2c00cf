"""What the stored draws and the density show is blamed on its true cause, and is never skipped."""

import numpy as np
import pytest
from scipy import special

import zvframework as zv
from tests.helpers import assert_within_errors, autoregression, normal_draws
from zvframework.diagnostics import inspect_draws
from zvframework.diagnostics.records import gradient_lag


def undefined(x):
    raise NameError("name 'data' is not defined")


def undefined_in_a_tail(x):
    return undefined(x) if x[1] > 2 else -x @ x / 2


BROKEN = {
    "NameError.*'data' is not defined": undefined,
    "fails at the draws with NameError": undefined_in_a_tail,
    "is nan at some": lambda x: np.nan,
    "is -inf at some": lambda x: -np.inf if x[0] < -2 else -x @ x / 2,
}
ASKS = {
    "mean": (lambda draws: zv.estimate(draws, np.square), 1.0),
    "fixed": (lambda d: zv.Estimator(zv.Schrodinger(), zv.Polynomial(2)).estimate(d, np.square), 1),
    "std": (zv.std, 1.0),
    "quantile": (lambda draws: zv.quantile(draws, 0.9), special.ndtri(0.9)),
}


def with_density(log_density, factor=1.03):
    x, s = normal_draws()
    return zv.Draws(x, factor * s, target=zv.FunctionTarget(log_density, 2))


@pytest.mark.parametrize("cause", BROKEN)
def test_a_density_that_fails_at_the_draws_is_quoted(cause):
    with pytest.warns(zv.ZVWarning, match=f"{cause}.*did not run"):
        result = zv.estimate(with_density(BROKEN[cause]), np.square)
    assert_within_errors(result, 1.0)


@pytest.mark.parametrize("ask", ASKS)
def test_no_answer_is_precise_if_its_checks_did_not_run(ask):
    estimate, truth = ASKS[ask]
    with pytest.warns(zv.ZVWarning, match="NameError"):
        result = estimate(with_density(undefined))
    assert "NameError" in str(result.flags)
    assert_within_errors(result, truth)


def test_nor_is_a_summary():
    with pytest.warns(zv.ZVWarning, match="NameError"):
        summary = zv.summary(with_density(undefined))
    assert "NameError" in str(summary.flags)
    assert summary.columns["gain"].max() <= 1


def test_the_other_checks_still_run():
    with pytest.raises(zv.InvalidControlsError, match=r"wrong sign.*NameError"):
        zv.estimate(with_density(undefined, -1))


def test_an_exception_beyond_the_draws_is_quoted():
    x = normal_draws((4000, 2))[0]
    x = x[x[:, 1] < 2]
    found = inspect_draws(zv.Draws(x, -x, target=zv.FunctionTarget(undefined_in_a_tail, 2)))
    assert "raised NameError" in found.flags[0]


def logit_beta(u):
    """Return the log density of the logit of Beta(2, 1/2), which loses 1 − p to rounding."""
    p = special.expit(u[:, 0].astype(np.float32))
    return 2 * np.log(p) + np.log1p(-np.minimum(p, np.float32(1 - 1e-7))) / 2


def test_the_rounding_of_single_precision_is_not_blamed_on_the_model():
    rng = np.random.default_rng(0)
    u = np.log(rng.gamma(2, size=(4000, 1)) / rng.gamma(0.5, size=(4000, 1)))
    u = u[u[:, 0] < 15.5]
    target = zv.FunctionTarget(logit_beta, 1, vectorized=True)
    (flag,) = inspect_draws(zv.Draws(u, 2 - 2.5 * special.expit(u), target=target)).flags
    assert "single precision" in flag
    assert "change point" not in flag


def test_draws_that_stop_where_single_precision_ends_are_told_so():
    rng = np.random.default_rng(0)
    u = np.log(rng.gamma(2, size=4000) / rng.gamma(0.15, size=4000))
    u = u[u < 16.6]
    for dtype in (np.float32, np.float64):
        (flag,) = inspect_draws(zv.Draws(u.astype(dtype), 2 - 2.15 * special.expit(u))).flags
        assert ("single precision" in flag) == (dtype == np.float32)


@pytest.mark.parametrize(("single", "remedy"), [(True, "enable_x64"), (False, "sig_figs")])
def test_coarse_draws_get_the_remedy_for_their_rounding(single, remedy):
    x, s = normal_draws()
    x = (1e7 + x).astype(np.float32) if single else np.round(1e5 + x)
    assert remedy in inspect_draws(zv.Draws(x, s)).flags[0]


def two_modes(rng, shape):
    """Return independent draws of two normals that lie far apart, and their exact gradients."""
    z = rng.standard_normal((*shape, 1))
    return z + 40 * (rng.random(z.shape) < 0.5), -z


def slow_cauchy(rng, shape):
    """Return a chain that lingers where its density is log-convex."""
    x = np.tan(np.pi * (special.ndtr(autoregression(0.999, (*shape, 1), rng)) - 0.5))
    return x, -2 * x / (1 + x * x)


@pytest.mark.parametrize(("make", "runs"), [(two_modes, 2000), (slow_cauchy, 100)])
def test_exact_gradients_are_never_out_of_step(make, runs):
    x, s = make(np.random.default_rng(0), (runs, 512))
    assert not any(gradient_lag(zv.Draws(*run)) for run in zip(x, s, strict=True))


@pytest.mark.parametrize("lag", [-2, -1, 1, 2])
def test_a_lag_is_found_between_jumps_from_mode_to_mode(lag):
    x, s = two_modes(np.random.default_rng(0), (4, 1000))
    assert gradient_lag(zv.Draws(x, np.roll(s, lag, axis=1))) == lag
