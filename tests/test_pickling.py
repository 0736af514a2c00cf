"""Every result pickles and copies, whatever code went into it."""

import copy
import pickle
import threading

import numpy as np
import pytest

import zvframework as zv
from tests.helpers import polynomial, skewed_draws

PARTS = ("mean", "se", "ess", "coefficients", "series", "plain_series", "variance_reduction")


def through_pickle(value):
    return pickle.loads(pickle.dumps(value))


copiers = pytest.mark.parametrize("copier", [through_pickle, copy.deepcopy, copy.copy])


def locked(function):
    """Return a function that can neither be pickled nor copied."""

    class Local:
        def __init__(self):
            self.lock = threading.Lock()

        def __call__(self, x):
            return function(x)

    return Local()


def draws(**parts):
    return zv.Draws(*skewed_draws((2, 200, 2)), **parts)


def own_target():
    target = zv.FunctionTarget(lambda x: np.sum(5 * x - np.exp(x)), 2, lambda x: 5 - np.exp(x))
    return zv.estimate(zv.MALA().sample(target, 400, warmup=100, rng=0), np.sin, check=False)


MEANS = {
    "lambda": lambda: zv.estimate(draws(), lambda x: np.sin(x)),
    "lock": lambda: polynomial(2).estimate(draws(), locked(np.sin)),
    "weights": lambda: zv.average(draws(log_weights=np.eye(2, 200)), lambda x: x),
    "event": lambda: zv.probability(draws(), lambda x: x > 1.5),
    "fitted": lambda: polynomial(1).fit(draws(), lambda x: x).estimate(draws()),
    "trial": lambda: zv.Estimator(zv.Schrodinger(), zv.Basis(lambda x: x)).estimate(draws()),
    "target": own_target,
}


@copiers
@pytest.mark.parametrize("make", MEANS.values(), ids=MEANS)
def test_a_mean_keeps_all_its_parts(make, copier):
    result = make()
    twin, last = copier(copier(result)), result.labels[-1]
    for found, expected in [(twin, result), (twin[last], result[last])]:
        for part in (*PARTS, "rhat"):
            np.testing.assert_allclose(getattr(found, part), getattr(expected, part), atol=1e-12)
        np.testing.assert_equal(found.weights, expected.weights)
        np.testing.assert_equal(found.interval(), expected.interval())
        assert (repr(found), found.control_names) == (repr(expected), expected.control_names)


@pytest.mark.parametrize(
    "make",
    [
        *(zv.std, zv.covariance, zv.log_expectation, zv.summary),
        lambda draws, f: zv.quantile(draws, 0.3, f),
        lambda draws, f: zv.cdf(draws, 0.5, f),
        lambda draws, f: zv.density(draws, 0.9, f),
        lambda draws, f: zv.average(draws, f).transform(lambda means: 2 * means),
        lambda draws, f: zv.compare([lambda *run: zv.average(*run)], [draws[0], draws[1]], f),
        lambda draws, f: polynomial(1).estimate_stream(zv.Stream([draws], draws.length), f),
    ],
)
@pytest.mark.filterwarnings("ignore::zvframework.ZVWarning")
def test_every_other_result_survives(make):
    result = make(draws(), locked(np.sin))
    assert repr(through_pickle(result)) == repr(copy.deepcopy(result)) == repr(result)


def test_code_of_a_script_is_not_needed_to_read_its_result(monkeypatch):
    def f(x):
        return np.sin(x)

    f.__module__, f.__qualname__ = "__main__", "f"
    monkeypatch.setattr("__main__.f", f, raising=False)
    result = polynomial(1).estimate(draws(), f)
    stored = pickle.dumps(result)
    monkeypatch.undo()
    np.testing.assert_array_equal(pickle.loads(stored).series, result.series)


def test_series_that_cannot_be_stored_say_so(tmp_path):
    x, gradient = skewed_draws()
    np.save(tmp_path / "x.npy", x)
    on_disk, factors = zv.Draws(np.load(tmp_path / "x.npy", mmap_mode="r"), gradient), [2.0]
    results = [polynomial(1).estimate(d, lambda x: factors[0] * x) for d in (on_disk, draws())]
    factors.clear()
    for result, cause in zip(results, ["not in memory", "IndexError"], strict=True):
        twin = through_pickle(result)
        np.testing.assert_array_equal(twin.coefficients, result.coefficients)
        with pytest.raises(zv.InputError, match=f"has no series.*{cause}.*Ask the original"):
            _ = twin["f[0]"].rhat


def test_coefficients_that_cannot_be_computed_say_so(monkeypatch):
    result = polynomial(1).estimate(draws(), lambda x: x)
    monkeypatch.setattr("zvframework.estimators.renormalized.np.vstack", None)
    twin = through_pickle(result)["f[1]"]
    np.testing.assert_array_equal(twin.series, result.series[..., 1:])
    with pytest.raises(zv.InputError, match=r"no coefficients.*Ask the original"):
        _ = twin.coefficients
