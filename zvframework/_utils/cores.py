"""Sharing the cores between BLAS and our own threads.

NumPy and SciPy each bring a BLAS whose idle threads spin for a while. On matrices of modest size
the two then slow each other, and our threads, more than they help. So an estimate keeps BLAS to
one thread, and gives it the cores back for large matrices only.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from threading import Lock
from typing import Any

from threadpoolctl import ThreadpoolController

from zvframework._utils.memory import explained_shortage

LARGE = 800
"""The order of a matrix from which BLAS's own threads pay."""

_LOCK = Lock()
_LIMITS: list[list[int]] = []  # the user's own thread counts, then those of each open context


@cache
@explained_shortage()
def _libraries() -> list[Any]:
    import_module("scipy.linalg")  # only libraries that are loaded can be found
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


def cores() -> int:
    """Return the number of cores that the user lets BLAS use, which is the number that we use."""
    with _LOCK:
        counts = _LIMITS[0] if _LIMITS else [library.num_threads for library in _libraries()]
    return min(counts, default=1)


@contextmanager
def blas_threads(*, many: bool) -> Iterator[None]:
    """Give BLAS the user's number of threads, or one. Contexts may nest, and overlap in time."""
    with _LOCK:
        before = [library.num_threads for library in _libraries()]
        if not _LIMITS:
            _LIMITS.append(before)
        own = list(_LIMITS[0]) if many else [1] * len(_LIMITS[0])
        _LIMITS.append(own)
        _apply(own)
    try:
        yield
    finally:
        with _LOCK:
            _LIMITS[:] = [counts for counts in _LIMITS if counts is not own]
            shared = _LIMITS.pop() if len(_LIMITS) == 1 else _LIMITS[-1]
            # Under OpenMP each thread has its own count, which no other thread can restore.
            _apply(
                [
                    mine if getattr(library, "threading_layer", None) == "openmp" else common
                    for library, mine, common in zip(_libraries(), before, shared, strict=True)
                ]
            )


def _apply(counts: list[int]) -> None:
    for library, count in zip(_libraries(), counts, strict=True):
        library.set_num_threads(count)
        # From threadpoolctl 3.8, the first thread to limit OpenBLAS keeps it until it lets go.
        # That would silence both the user's later limits and our own restoring.
        if hasattr(library, "clear_controlling_thread"):
            library.clear_controlling_thread()
