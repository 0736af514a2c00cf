"""The tutorial on a PyMC run finds the exact posterior means."""

import re

import numpy as np
import pytest

import zvframework as zv
from tests.helpers import assert_within_errors
from tests.test_docs import PYMC_TUTORIAL, run_page


def exact_means(rats):
    """Sum over a grid of the three scales. Given them, the model is Gaussian.

    The days are centred, so each rat's mean weight and slope are independent statistics.
    """
    order = np.lexsort((rats["day"], rats["rat"]))
    weights, days = rats["weight"][order].reshape(30, 5), rats["day"][order][:5] - 22
    levels, slopes = weights.mean(axis=1), weights @ days / (days @ days)
    residual = np.sum((weights - levels[:, None] - np.outer(slopes, days)) ** 2)
    size, growth, noise = np.meshgrid(
        np.linspace(6, 45, 150), np.linspace(0, 1.8, 150), np.linspace(3.5, 11, 100), sparse=True
    )
    log_density = -90 * np.log(noise) - residual / (2 * noise**2)
    log_density = log_density - ((size / 50) ** 2 + (growth / 2) ** 2 + (noise / 20) ** 2) / 2
    centres = []
    for seen, variance, prior_mean, prior_variance in [
        (levels, size**2 + noise**2 / 5, 250, 100**2),
        (slopes, growth**2 + noise**2 / (days @ days), 0, 10**2),
    ]:
        total, gap = prior_variance + variance / 30, seen.mean() - prior_mean
        log_density -= (29 * np.log(variance) + 30 * seen.var() / variance) / 2
        log_density -= (np.log(total) + gap**2 / total) / 2
        centres.append(prior_mean + gap * prior_variance / total)
    mass = np.exp(log_density - log_density.max())
    return (
        np.array([np.sum(mass * value) for value in (*centres, size, growth, noise)]) / mass.sum()
    )


def test_the_tutorial_finds_the_exact_means(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    left = run_page(PYMC_TUTORIAL)
    result = left["result"][list(left["summary"].names)]
    assert_within_errors(result, exact_means(zv.datasets.rats()))
    assert np.all(result.variance_ratio > 100)
    assert not left["summary"].flags


def test_the_five_lines_with_bambi():
    pytest.importorskip("bambi", reason="Bambi is installed from Python 3.12 on")
    code = re.search(r"```python title=bambi\n(.*?)```", PYMC_TUTORIAL.read_text("utf-8"), re.S)[1]
    tables = []
    exec(code, {"print": tables.append})
    # The design is balanced and the priors are weak, so this is nearly the least-squares slope.
    rats = zv.datasets.rats()
    slope = np.polyfit(rats["day"], rats["weight"], 1)[0]
    assert tables[0].loc["I(day - 22)", "mean"] == pytest.approx(slope, abs=0.002)
    assert tables[0].loc["I(day - 22)", "gain"] > 100
