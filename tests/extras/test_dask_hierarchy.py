"""The hierarchical and the quantile parts on a real Dask cluster, with one worker and with two."""

import dask.array as da
import numpy as np
import pytest
from distributed import Client, LocalCluster

import zvframework as zv
from benchmarks.posteriors import funnel_draws
from tests.helpers import assert_within_errors

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")

X, SCORE = funnel_draws(1000, 30)


def answers(draws):
    f = {"scale": lambda x: np.exp(x[:, 0]), "square": lambda x: x[:, 1] ** 2}
    return zv.estimate(draws, f), zv.quantile(draws, [0.1, 0.5], lambda x: x[:, :2])


@pytest.mark.parametrize("workers", [1, 2])
def test_any_number_of_workers_gives_the_local_answer(workers):
    expected = answers(zv.Draws(X, SCORE))
    assert "GaussianLocals" in expected[0].choice[0]
    assert_within_errors(expected[0], np.exp([1 / 8, 1 / 2]))
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_port": 0}
    with LocalCluster(n_workers=workers, threads_per_worker=1, **options) as c, Client(c) as client:
        with zv.parallel(client):
            found = [answers(zv.Draws(X, SCORE))]
        if workers > 1:
            lazy = client.persist([da.from_array(a, (1, 500, -1)) for a in (X, SCORE)])
            found.append(answers(zv.Draws(*lazy)))
    for results in found:
        for result, local in zip(results, expected, strict=True):
            assert np.all(np.abs(result.mean - local.mean) <= 1e-3 * local.se + 1e-12)
            # Refitting a high degree in one hub magnifies the rounding of other blocks.
            assert result.se == pytest.approx(local.se, rel=1e-2, abs=1e-12)
