"""A real Dask cluster of worker processes on the loopback address."""

import os
import re
import signal
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import zvframework as zv
from benchmarks.posteriors import funnel_draws
from tests import test_compare
from tests.helpers import assert_within_errors, banknote, polynomial, skewed_draws
from zvframework.marginals import passes

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

# Workers then start without importing Dask again, and do not profile themselves.
QUICK = {
    "distributed.worker.multiprocessing-method": "forkserver",
    "distributed.worker.profile.enabled": False,
}
FUNNEL = funnel_draws(1000, 30)


@contextmanager
def local_client(workers, threads=1):
    address = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with (
        dask.config.set(QUICK),
        LocalCluster(n_workers=workers, threads_per_worker=threads, **address) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def client():
    with local_client(workers=2) as client:
        yield client


def assert_same(result, expected):
    assert result.mean == pytest.approx(expected.mean, rel=1e-10)
    assert result.se == pytest.approx(expected.se, rel=1e-6)


def kill_one_worker(marker, driver):
    """End the first worker process that calls this, without warning."""
    if os.getpid() != driver:
        try:
            marker.touch(exist_ok=False)
        except FileExistsError:
            return
        os.kill(os.getpid(), signal.SIGKILL)


def funnel_answers(draws):
    f = {"scale": lambda x: np.exp(x[:, 0]), "square": lambda x: x[:, 1] ** 2}
    return zv.estimate(draws, f), zv.quantile(draws, [0.1, 0.5], lambda x: x[:, :2])


@cache
def local_funnel_answers():
    means, quantiles = funnel_answers(zv.Draws(*FUNNEL))
    assert "GaussianLocals" in means.choice[0]
    assert_within_errors(means, np.exp([1 / 8, 1 / 2]))
    return means, quantiles


def assert_as_local(results):
    for result, local in zip(results, local_funnel_answers(), strict=True):
        assert np.all(np.abs(result.mean - local.mean) <= 1e-3 * local.se + 1e-12)
        # Refitting a high degree in one hub magnifies the rounding of other blocks.
        assert result.se == pytest.approx(local.se, rel=1e-2, abs=1e-12)


def assert_changes_nothing(client):
    with zv.parallel(client):
        study = test_compare.study(lambda rng: test_compare.normal(rng))
        results = funnel_answers(zv.Draws(*FUNNEL))
    test_compare.assert_same(study, test_compare.study())
    assert_as_local(results)


def test_one_worker_with_two_threads_changes_no_comparison_or_hierarchy():
    with local_client(workers=1, threads=2) as client:
        assert_changes_nothing(client)


def test_two_workers_change_no_comparison_or_hierarchy(client):
    assert_changes_nothing(client)


def test_dask_arrays_give_the_hierarchy_of_numpy_arrays(client):
    lazy = client.persist([da.from_array(a, (1, 500, -1)) for a in FUNNEL])
    assert_as_local(funnel_answers(zv.Draws(*lazy)))


def test_dask_arrays_give_the_answer_of_numpy_arrays(client):
    x, s = skewed_draws((4, 5000, 3))
    lazy = zv.Draws(*client.persist([da.from_array(a, (1, 2000, 3)) for a in (x, s)]))
    assert isinstance(lazy.x, da.Array)
    f = {"array": da.sin(lazy.x), "function": lambda x: x[:, 0] ** 2}
    result = polynomial(2).estimate(lazy, f)
    assert_same(result, polynomial(2).estimate(zv.Draws(x, s), f | {"array": np.sin(x)}))
    assert_same(zv.estimate(lazy, max_controls=10), zv.estimate(zv.Draws(x, s), max_controls=10))
    with pytest.raises(zv.InvalidControlsError, match="sign"):
        polynomial(1).estimate(zv.Draws(lazy.x, -lazy.gradient))


def test_a_nan_in_a_dask_array_is_located(client):
    x, s = skewed_draws()
    s[2, 77, 1] = np.nan
    with pytest.raises(zv.InputError, match="chain 2, draw 77, coordinate 1"):
        zv.Draws(da.from_array(x), da.from_array(s))


def test_a_worker_killed_while_summing(client, tmp_path):
    draws = zv.Draws(*skewed_draws((4, 5000, 3)))
    kill = partial(kill_one_worker, tmp_path / "killed", os.getpid())

    def f(x):
        kill()
        return np.sin(x)

    with zv.parallel(client):
        result = polynomial(2).estimate(draws, f)
    assert (tmp_path / "killed").exists()
    assert_same(result, polynomial(2).estimate(draws, np.sin))


@pytest.fixture
def long_run(monkeypatch):
    """Draws that count as too many to sort, with two pieces in each group."""
    monkeypatch.setattr(passes, "_MOST_SORTED", 0)
    monkeypatch.setattr(passes, "_PIECE_ROWS", 1000)
    x = np.log(np.random.default_rng(0).gamma(5, size=(4, 5000, 2)))
    return x, 5 - np.exp(x)


def assert_same_table(table, expected):
    for key, column in expected.columns.items():
        tolerance = 1e-3 if key.startswith("mcse") or "gain" in key else 1e-9
        assert table.columns[key] == pytest.approx(column, rel=tolerance), key


def test_dask_arrays_give_the_marginals_of_numpy_arrays(client, long_run):
    lazy = zv.Draws(*client.persist([da.from_array(a, (1, 2000, 2)) for a in long_run]))
    here = zv.Draws(*long_run)
    f, lazy_f = ({"x": lambda x: x[:, 0], "largest": d.x.max(axis=2)} for d in (here, lazy))
    options = {"candidates": [polynomial(1)], "check": False}
    summary = partial(zv.summary, ci_kind="hdi", **options)
    assert_same_table(summary(lazy, lazy_f), summary(here, f))
    for call, points in [(zv.quantile, [0.05, 0.5]), (zv.density, [1, 2])]:
        assert_same(*(call(draws, points, f["x"], **options) for draws in (lazy, here)))


@pytest.mark.parametrize("stage", ["_tally_piece", "_batch_piece"])
def test_a_worker_killed_while_summarising(client, long_run, tmp_path, monkeypatch, stage):
    draws = zv.Draws(*long_run, log_weights=np.cos(long_run[0][..., 0]))
    summary = partial(zv.summary, draws, candidates=[polynomial(1)], check=False)
    expected = summary()
    kill = partial(kill_one_worker, tmp_path / "killed", os.getpid())

    def dying(*arguments):
        from zvframework.marginals import passes  # the worker's own, which is not patched

        kill()
        return getattr(passes, stage)(*arguments)

    monkeypatch.setattr(passes, stage, dying)
    with zv.parallel(client):
        table = summary()
    assert (tmp_path / "killed").exists()
    assert_same_table(table, expected)


def test_a_worker_killed_while_sampling(client, tmp_path):
    logit = banknote()
    kill = partial(kill_one_worker, tmp_path / "killed", os.getpid())
    calls = []

    def log_density(x):
        calls.append(None)
        if len(calls) == 900:  # only the stretches after warm-up are this long
            kill()
        return logit.log_density(x)

    def run():
        target = zv.FunctionTarget(log_density, 4, logit.gradient, vectorized=True)
        return zv.Batched(zv.MALA(), 4).sample(target, 2000, chains=8, warmup=300, rng=1)

    with zv.parallel(client):
        draws = run()
    assert (tmp_path / "killed").exists()
    assert draws.x == pytest.approx(run().x, rel=1e-9)


def test_the_snippet_of_the_manual(client, capsys):
    page = (Path(__file__).parents[2] / "docs" / "scale.md").read_text("utf-8")
    (code,) = re.findall(r"^```python title=dask\n(.*?)^```", page, re.DOTALL | re.MULTILINE)
    names = {"np": np, "zv": zv, "estimator": polynomial(2), "target": zv.models.Gaussian([1, 2])}
    names["address"] = client.scheduler.address
    exec(code, names)
    assert "0.60" in capsys.readouterr().out
    assert names["draws"].chains == 16
