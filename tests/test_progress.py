"""Long estimates show one progress bar to a person, and none to a script."""

import re
import sys
import threading
from functools import partial

import pytest
from tqdm import tqdm

import zvframework as zv
from tests.helpers import polynomial, skewed_draws
from zvframework._utils import progress

DRAWS = zv.Draws(*skewed_draws((4, 250, 2)))


@pytest.fixture
def bars(monkeypatch):
    """Treat all work as long, and return each bar's unit, count and total when it closes."""
    closed, leave = [], tqdm.__exit__

    def record(bar, *error):
        closed.append((bar.unit, bar.n, bar.total))
        leave(bar, *error)

    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(tqdm, "__exit__", record)
    return closed


def test_all_passes_of_an_estimate_share_a_bar(bars, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    polynomial(2).estimate(DRAWS)
    zv.estimate(DRAWS)
    one, (unit, done, total) = bars
    assert one == ("draw", 1000, 1000)
    assert (unit, done % 1000, total) == ("draw", 0, done)
    assert done > 1000
    assert re.search(r"draw/s", capsys.readouterr().err)


def test_a_summary_names_its_stages_and_keeps_time_within_one(bars, monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("tqdm.tqdm", partial(tqdm, mininterval=0))
    monkeypatch.setattr(progress, "_TICK", 0.01)
    ticked, display = threading.Event(), tqdm.display

    def shown(bar, *text, **options):
        if threading.current_thread() is not threading.main_thread():
            ticked.set()
        return display(bar, *text, **options)

    def slow(x):
        assert progress._OPEN.get() is None or ticked.wait(60)
        return x

    monkeypatch.setattr(tqdm, "display", shown)
    zv.summary(DRAWS, slow)
    assert bars == [("stage", 4, 4)]
    assert re.search(r"(?s)Means, stage 1/4 \[00:.*Quantiles, stage 3/4", capsys.readouterr().err)


def test_an_estimate_within_other_work_adds_no_bar(bars, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    zv.compare([polynomial(1)], lambda rng: zv.Draws(*skewed_draws(seed=rng)), runs=3, rng=0)
    assert bars == [("run", 3, 3)]


def test_a_script_sees_no_bar(bars, monkeypatch, capsys):
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    zv.estimate(DRAWS), zv.summary(DRAWS)
    assert (bars, capsys.readouterr().err) == ([], "")


def test_bars_that_the_user_turned_off_do_no_harm(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("tqdm.tqdm", partial(tqdm, disable=True))  # as TQDM_DISABLE=1 does
    assert zv.estimate(DRAWS).variance_ratio.min() > 100
    assert zv.summary(DRAWS).columns["gain"].min() > 100
    assert not capsys.readouterr().err
