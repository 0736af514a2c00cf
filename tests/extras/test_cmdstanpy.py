import numpy as np
import pytest

import zvframework as zv
from tests.extras import prophet_model
from tests.helpers import assert_within_errors

# By quadrature, to eight decimals.
MEANS = {"k": 0.0, "m": 1.30069816, "sigma_obs": 0.73412485, "beta": 0.73306373}


def sample(**options):
    model = prophet_model.compiled()
    return model.sample(prophet_model.DATA, chains=2, seed=1, show_progress=False, **options)


@pytest.mark.parametrize("options", [{}, {"save_warmup": True, "thin": 3}])
def test_a_fit_is_read_as_cmdstanpy_reads_it(options):
    fit = sample(save_diagnostics=True, **options)
    draws = zv.read_stan(fit)
    np.testing.assert_array_equal(
        draws.quantities["trend"].reshape(-1, 4), fit.stan_variable("trend")
    )
    divergent = fit.method_variables()["divergent__"].T  # which includes any saved warm-up
    np.testing.assert_array_equal(draws.records["diverging"], divergent[:, -draws.length :])
    result = zv.estimate(fit, list(MEANS))
    assert_within_errors(result, list(MEANS.values()), 1e-8)
    assert (result.variance_ratio > 10).all()


def test_a_fit_without_gradients_names_the_option():
    with pytest.raises(zv.InputError, match="save_diagnostics=True"):
        zv.read_stan(sample())


@pytest.mark.parametrize("options", [{}, {"save_warmup": True, "thin": 3, "sig_figs": 6}])
def test_recomputed_draws_and_their_target_match_the_diagnostic_files(options):
    fit = sample(save_diagnostics=True, iter_sampling=150, **options)
    draws = zv.from_stan(fit, prophet_model.compiled(), prophet_model.DATA)
    saved = zv.read_stan(fit)
    np.testing.assert_allclose(draws.x, saved.x, atol=1e-4)
    np.testing.assert_allclose(draws.gradient, saved.gradient, atol=1e-3)
    # This CmdStan is one of those whose log_prob reads a matrix of points in the wrong order.
    np.testing.assert_allclose(draws.target.gradient(draws.x[0]), draws.gradient[0], atol=1e-12)
    with pytest.raises(zv.InputError, match="keeps no copy of a dict"):
        zv.from_stan(fit, prophet_model.compiled())


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("variational", {"require_converged": False}),
        ("optimize", {}),
        ("pathfinder", {"num_paths": 1}),
        ("laplace_sample", {}),
        ("sample", {"fixed_param": True, "chains": 1, "show_progress": False}),
    ],
)
def test_other_methods_are_refused(method, options):
    model = prophet_model.compiled()
    fit = getattr(model, method)(prophet_model.DATA, seed=1, **options)
    for read in (zv.read_stan, lambda fit: zv.from_stan(fit, model, prophet_model.DATA)):
        with pytest.raises(zv.InputError, match=r"Stan's (Hamiltonian )?sampler"):
            read(fit)
