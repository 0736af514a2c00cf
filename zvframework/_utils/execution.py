"""Where independent pieces of work run: here, on threads, in other processes or on a cluster."""

from __future__ import annotations

import pickle
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from importlib import import_module
from io import BytesIO
from typing import Any, TypeVar

import numpy as np

from zvframework._utils.blocks import cached_slices
from zvframework._utils.cores import blas_threads, cores
from zvframework._utils.memory import spare_threads
from zvframework.errors import InputError

IN_FLIGHT = 256  # calls, which bounds the memory that their arguments and results take
WORTH_THREADS = 1e8  # multiplications: a few milliseconds, beside which starting a thread is cheap
_PER_SPECIAL_VALUE = 1000  # multiplications that take as long as a formula with a special function
_MOST_THREADS = 8  # more than one thread can feed
_BACKLOG = 2  # calls for each helping thread: one in hand, and one so that it never waits

_Calls = Iterable[tuple[Any, ...]]
_Item = TypeVar("_Item")
_Value = TypeVar("_Value")
_EXECUTOR: ContextVar[Any] = ContextVar("executor", default=None)
_SHARING_CORES = ContextVar("within a call that runs beside others", default=False)


@contextmanager
def parallel(executor: Any) -> Iterator[None]:
    """Run block moments, and the batches of a `Batched` sampler, on an executor.

    Results do not depend on the executor or on its number of workers, beyond rounding.

    Parameters
    ----------
    executor : concurrent.futures.Executor or distributed.Client

    Returns
    -------
    context manager
    """
    if not callable(getattr(executor, "submit", None)):
        raise InputError(
            f"parallel needs a concurrent.futures executor or a Dask client, but got {executor!r}."
        )
    # A Dask client would merge calls that look alike; its executor runs each one.
    own = executor.get_executor(pure=False) if hasattr(executor, "get_executor") else executor
    token = _EXECUTOR.set(own)
    try:
        yield
    finally:
        _EXECUTOR.reset(token)


def is_parallel() -> bool:
    """Whether the caller is within `parallel`."""
    return _EXECUTOR.get() is not None


def is_remote() -> bool:
    """Whether work goes to other processes, so that all that it needs must be pickled."""
    return not isinstance(_EXECUTOR.get(), ThreadPoolExecutor | None)


def run_all(function: Callable[..., _Value], calls: _Calls) -> Generator[_Value]:
    """Yield ``function(*arguments)`` for each call, in order; within `parallel`, from workers."""
    if (executor := _EXECUTOR.get()) is None:
        return run_in_turn(function, calls)
    return _submit(executor, function, calls)


def run_in_turn(function: Callable[..., _Value], calls: _Calls) -> Generator[_Value]:
    """Like `run_all`, always in this thread."""
    return (function(*arguments) for arguments in calls)


def run_on_cores(function: Callable[..., _Value], calls: _Calls) -> Generator[_Value]:
    """Like `run_all`, on one thread for each core.

    This thread prepares the calls, and makes one itself whenever the others have enough waiting.
    """
    helpers = int(min(cores() - 1, _MOST_THREADS - 1, spare_threads()))
    if not helpers or _SHARING_CORES.get():
        yield from run_in_turn(function, calls)
        return
    queue: deque[tuple[Future[_Value], tuple[Any, ...]]] = deque()

    def make_the_latest() -> bool:
        """Take back the last call that no helper has begun, if there is one."""
        for place in reversed(range(len(queue))):
            future, arguments = queue[place]
            if future.cancel():
                queue[place] = (own := Future[_Value]()), ()
                own.set_result(on_one_core(function, *arguments))
                return True
        return False

    with blas_threads(many=False), ThreadPoolExecutor(helpers) as pool:
        try:
            for arguments in calls:
                within_ours = copy_context().run  # which holds NumPy's handling of errors
                future = pool.submit(within_ours, on_one_core, function, *arguments)
                queue.append((future, arguments))
                if sum(not future.done() for future, _ in queue) > _BACKLOG * helpers:
                    make_the_latest()
                while queue and (queue[0][0].done() or len(queue) > 4 * _BACKLOG * helpers):
                    yield queue.popleft()[0].result()
            while queue:
                if queue[0][0].done() or not make_the_latest():
                    yield queue.popleft()[0].result()
        finally:
            pool.shutdown(cancel_futures=True)


def map_on_cores(
    function: Callable[[_Item], _Value], items: Iterable[_Item], work: float = np.inf
) -> list[_Value]:
    """Return the `function` of each item, on every core if there is enough `work` in all.

    The function must be our own, since a user's may not be safe on threads. It gains only where
    its time goes into NumPy: SciPy's wrappers of LAPACK keep all other threads waiting.
    """
    calls = [(item,) for item in items]
    threaded = len(calls) > 1 and work > WORTH_THREADS
    return list((run_on_cores if threaded else run_in_turn)(function, calls))


def by_rows(fill: Callable[[slice], None], rows: int, columns: int) -> None:
    """Call `fill` on slices of the rows of a table, which are small enough to stay in the cache."""
    map_on_cores(fill, cached_slices(rows, columns), _PER_SPECIAL_VALUE * rows * columns)


def on_one_core(function: Callable[..., _Value], *arguments: Any) -> _Value:
    """Call a `function` that runs beside others, and so must start no threads of its own."""
    token = _SHARING_CORES.set(True)
    try:
        return function(*arguments)
    finally:
        _SHARING_CORES.reset(token)


def _submit(executor: Any, function: Callable[..., _Value], calls: _Calls) -> Generator[_Value]:
    futures: deque[Any] = deque()
    try:
        with blas_threads(many=False):
            for arguments in calls:
                futures.append(executor.submit(on_one_core, function, *arguments))
                while futures and (len(futures) > IN_FLIGHT or futures[0].done()):
                    yield futures.popleft().result()
            while futures:
                yield futures.popleft().result()
    finally:
        for future in futures:
            future.cancel()


def pickled(value: object, stand_in: Callable[[object], object] = lambda _: None) -> bytes:
    """Pickle what workers need, lambdas too where cloudpickle is installed.

    `stand_in` is the pickler's ``persistent_id``.
    """
    base: Any = pickle.Pickler
    with suppress(ImportError):
        base = import_module("cloudpickle").Pickler
    buffer = BytesIO()
    try:
        type("Pickler", (base,), {"persistent_id": staticmethod(stand_in)})(buffer).dump(value)
    except (pickle.PicklingError, AttributeError, TypeError) as error:
        raise InputError(
            f"The work cannot be sent to other processes: {error}. Define functions and classes "
            "at the top of a module, or install cloudpickle, or use a ThreadPoolExecutor."
        ) from error
    return buffer.getvalue()


def is_portable(value: object) -> bool:
    """Whether `pickle` can write `value` so that another program can read it. No array is read."""

    class Trial(pickle.Pickler):
        def persistent_id(self, part: object) -> bool | None:
            if getattr(part, "__module__", None) == "__main__":
                raise pickle.PicklingError  # only this script or notebook has that code
            return (isinstance(part, np.ndarray) and not part.dtype.hasobject) or None

    try:
        Trial(BytesIO()).dump(value)
    except Exception:  # the hooks of users' classes may raise anything
        return False
    return True
