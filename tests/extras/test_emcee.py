import emcee
import numpy as np
import pytest

import zvframework as zv
from tests.extras import conjugate
from tests.helpers import assert_covers, assert_within_errors
from zvframework.interop.runs import as_draws

BLOBS = [("mu", float), ("tau", float), ("w", float, 3), ("M", float, (2, 2))]


def run(log_prob, dim, steps, walkers=12, seed=1, **options):
    sampler = emcee.EnsembleSampler(walkers, dim, log_prob, **options)
    start = np.random.default_rng(seed).uniform(0.1, 1.0, (walkers, dim))
    sampler.run_mcmc(
        emcee.State(start, random_state=np.random.RandomState(seed).get_state()), steps
    )
    return sampler


def normal(x, centre=0.0):
    return -0.5 * np.sum((x - centre) ** 2, axis=-1)


@pytest.fixture(scope="module")
def sampler():
    def log_prob(u):
        return conjugate.log_density(u), *conjugate.constrain(u).values(), conjugate.gradient(u)

    return run(log_prob, 4, 4000, blobs_dtype=[*BLOBS, ("gradient", float, 4)])


def test_gradients_from_a_blob_a_function_or_an_array(sampler):
    draws = zv.from_emcee(sampler, discard=300, thin=2)
    conjugate.assert_finds_the_means(draws)
    assert (draws.chains, draws.design) == (1, zv.Design(serial=True, unit=12))
    assert list(draws.quantities) == ["x", *conjugate.MEANS]
    np.testing.assert_array_equal(draws.x[0], sampler.get_chain(discard=300, thin=2, flat=True))
    for source, gradient in [
        (sampler, conjugate.gradient),
        (sampler, sampler.get_blobs()["gradient"]),
        (sampler.backend, None),
    ]:
        other = zv.from_emcee(source, gradient, discard=300, thin=2)
        np.testing.assert_allclose(other.gradient, draws.gradient)


def test_finite_differences_of_the_samplers_own_function():
    def log_prob(u):
        return conjugate.log_density(u), *conjugate.constrain(u).values()

    draws = zv.from_emcee(run(log_prob, 4, 40, blobs_dtype=BLOBS))
    expected = np.apply_along_axis(conjugate.gradient, 2, draws.x)
    np.testing.assert_allclose(draws.gradient, expected, atol=1e-7)


def test_arguments_and_named_parameters():
    def log_prob(p, centre, scale):
        return normal(np.append(p["b"], p["a"]), centre) / scale

    options = {"args": [2.0], "kwargs": {"scale": 4.0}}
    for columns, names in [
        ({"b": [1, 2], "a": 0}, ("a", "b[0]", "b[1]")),
        ({"b": [2, 0], "a": 1}, ("b[1]", "a", "b[0]")),
    ]:
        draws = zv.from_emcee(run(log_prob, 3, 10, parameter_names=columns, **options))
        assert draws.names == names
        np.testing.assert_allclose(draws.gradient, (2 - draws.x) / 4, atol=1e-8)


def test_a_hard_limit_is_declared_or_else_found():
    sampler = run(lambda x: np.where(x[:, 0] > 0, normal(x), -np.inf), 1, 4000, vectorize=True)
    with pytest.warns(zv.ZVWarning, match=r"wall where x\[0\] = 0.*bounds="):
        found = zv.estimate(zv.from_emcee(sampler, discard=200))
    assert_within_errors(found, np.sqrt(2 / np.pi))
    result = zv.estimate(zv.from_emcee(sampler, discard=200, bounds=[(0, None)], names=["sd"]))
    assert result.names == ("sd",)
    assert_within_errors(result, np.sqrt(2 / np.pi))


def test_intervals_cover_although_walkers_depend_on_each_other():
    hits = []
    for seed in range(80):
        sampler = run(normal, 2, 1000, walkers=8, seed=seed, vectorize=True)
        draws = zv.from_emcee(sampler, lambda x: -x, discard=100)
        lower, upper = zv.average(draws, check=False).interval()
        hits.append((lower < 0) & (upper > 0))
    assert_covers(hits, 80, 0.93)


def test_what_is_missing_is_named():
    centre = np.zeros(2)
    sampler = run(lambda x: normal(x, centre), 2, 10)
    with pytest.raises(zv.InputError, match="backend=backend"):
        zv.from_emcee(sampler.backend)
    with pytest.raises(zv.InputError, match="10 steps, and discard=10"):
        zv.from_emcee(sampler, discard=10)
    with pytest.raises(zv.InputError, match="for all steps"):
        zv.from_emcee(sampler, -sampler.get_chain(discard=2), discard=2)
    centre += 1
    with pytest.raises(zv.InputError, match="data have changed"):
        zv.from_emcee(sampler)
    assert zv.from_emcee(sampler, -sampler.get_chain()).target is None
    with pytest.raises(zv.InputError, match=r"zv\.from_emcee\(sampler, discard="):
        zv.estimate(sampler)


def test_an_hdf_file_with_a_gradient_function(tmp_path):
    path = tmp_path / "run.h5"
    run(conjugate.log_density, 4, 60, backend=emcee.backends.HDFBackend(path))
    backend = emcee.backends.HDFBackend(path, read_only=True)
    draws = zv.from_emcee(backend, conjugate.gradient, discard=10, thin=2)
    np.testing.assert_allclose(draws.gradient, np.apply_along_axis(conjugate.gradient, 2, draws.x))
    for wrong in (lambda u: -conjugate.gradient(u), lambda u: conjugate.gradient(u + 0.01)):
        with pytest.raises(zv.InputError, match="not that of the log probabilities"):
            zv.from_emcee(backend, wrong)
    with pytest.raises(zv.InputError, match="keeps no args"):
        zv.from_emcee(backend, lambda u, data: -u)
    with pytest.raises(zv.InputError, match=r"HDF5.*from_emcee"):
        zv.read_csv(path)


def boxed(x):
    return normal(x) if np.abs(x).max() < 8 else 5e3 if (x == 20).all() else -np.inf


def run_with_one_walker_at(value):
    start = np.random.default_rng(0).uniform(0.1, 1.0, (8, 2))
    start[3] = value
    sampler = emcee.EnsembleSampler(8, 2, boxed)
    sampler.run_mcmc(emcee.State(start, random_state=np.random.RandomState(1).get_state()), 200)
    return sampler


def test_a_dead_walker_is_named():
    with pytest.raises(zv.InputError, match="walker 3 is -inf to the end"):
        zv.from_emcee(run_with_one_walker_at(50), discard=50)
    late = run_with_one_walker_at(15)
    with pytest.raises(zv.InputError, match=r"walker 3 is -inf.*discard"):
        zv.from_emcee(late)
    assert zv.from_emcee(late, lambda x: -x, discard=150).length == 8 * 50
    with pytest.warns(zv.ZVWarning, match="walker 3 never moved"):
        zv.from_emcee(run_with_one_walker_at(20), -np.ones((200, 8, 2)), discard=50)


def test_a_walker_may_stay_put_in_a_short_run():
    sampler = run(normal, 2, 2, walkers=100)
    assert (np.ptp(sampler.get_chain(), axis=0) == 0).all(axis=1).any()
    assert zv.from_emcee(sampler).size == 200


def test_bounds_by_name_and_walkers_as_the_chains_of_f():
    sampler = run(lambda x: normal(x) if x[1] > 0 else -np.inf, 2, 30)
    draws = zv.from_emcee(sampler, names=["a", "b"], bounds={"b": (0, None)})
    np.testing.assert_array_equal(draws.bounds, [[-np.inf, np.inf], [0, np.inf]])
    series = zv.average(draws, draws.to_arviz().posterior["b"], check=False).plain_series
    np.testing.assert_array_equal(series[..., 0], draws["b"])


@pytest.mark.parametrize(("centre", "sd"), [(30.0, 1.0), (0.5, 1000.0)], ids=["far", "narrow"])
def test_with_its_log_probability_a_run_loses_its_burn_in(centre, sd):
    def log_prob(x):
        return normal((x - centre) / sd)

    sampler = run(log_prob, 2, 1000)
    for given in (sampler, sampler.backend):
        draws = as_draws(given, log_prob)
        first = (draws.x[0, :12] - centre) / sd
        assert np.abs(first).max() < 4.5  # as the largest of 24 standard normal values is
        assert first.std() > 0.4
        assert draws.size > 12 * 500
    with pytest.raises(zv.InputError, match="Leave out model="):
        as_draws(sampler, normal)
