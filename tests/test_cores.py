"""A summary shares its work between the cores, and can be stopped."""

import signal
import threading

import numpy as np
import pytest
from threadpoolctl import threadpool_info

import zvframework as zv
from tests import mixed_models as models
from zvframework._utils import execution
from zvframework.laws.linear_score import LinearScore

MODEL = models.crossed()
DRAWS = MODEL.draws(250)


@pytest.fixture
def four_cores(monkeypatch):
    monkeypatch.setattr(execution, "cores", lambda: 4)
    monkeypatch.setattr(execution, "WORTH_THREADS", 0)


def test_the_answer_is_the_same_on_any_cores_and_f_stays_in_the_calling_thread(request):
    callers = set()

    def f(x):
        callers.add(threading.current_thread())
        return MODEL.effects(x)

    alone = zv.summary(DRAWS, f).columns
    request.getfixturevalue("four_cores")
    for name, column in zv.summary(DRAWS, f).columns.items():
        np.testing.assert_allclose(column, alone[name], rtol=1e-9)
    assert callers == {threading.current_thread()}


@pytest.mark.usefixtures("four_cores")
def test_threads_run_together_keep_the_settings_of_numpy_and_start_no_more():
    together = threading.Barrier(2, timeout=60)

    def work(_):
        together.wait()
        inner = execution.map_on_cores(lambda _: threading.current_thread(), range(8))
        return np.geterr()["divide"], set(inner) == {threading.current_thread()}

    with np.errstate(divide="raise"):
        assert execution.map_on_cores(work, range(2)) == [("raise", True)] * 2


@pytest.mark.usefixtures("four_cores")
def test_ctrl_c_stops_all_threads_and_leaves_nothing_behind(monkeypatch):
    calls, given, once = [], LinearScore.given, threading.Lock()

    def interrupted(*arguments):
        calls.append(None)
        if len(calls) > 10 and once.acquire(blocking=False):
            signal.raise_signal(signal.SIGINT)
        return given(*arguments)

    threads, blas = set(threading.enumerate()), threadpool_info()
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with monkeypatch.context() as patch:
            patch.setattr(LinearScore, "given", interrupted)
            patch.setattr("zvframework.laws.model._BLOCK_VALUES", 1)  # so there are 72 calls
            with pytest.raises(KeyboardInterrupt):
                zv.summary(DRAWS, MODEL.effects)
    finally:
        signal.signal(signal.SIGINT, handler)
    for thread in set(threading.enumerate()) - threads:  # one that was just being started
        thread.join(60)
        assert not thread.is_alive()
    assert len(calls) < 50
    assert threadpool_info() == blas
    assert zv.summary(DRAWS, MODEL.effects).columns["gain"].min() > 100
