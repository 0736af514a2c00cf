"""Refusing work that cannot fit in memory, before any of it is allocated if possible."""

import errno
import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from zvframework.errors import InputError

_USABLE = 0.8  # the share of the memory that one piece of work may take
_UNKNOWN = 64 * 2**30  # bytes assumed where the system does not say
_BLAS_BUFFER = 2**25  # bytes that each OpenBLAS in the wheels maps for a thread's first product
# For those of NumPy and SciPy, the thread's stack, and the 128 MiB from which glibc cuts its heap.
_THREAD = 2 * _BLAS_BUFFER + 2**23 + 2**27
# What the loader of compiled modules and `threading` say in place of raising a MemoryError.
_SHORTAGES = ("failed to map segment", "cannot allocate memory", "can't start new thread")

FEWER_DRAWS = "Use fewer draws or quantities at a time."


def memory_limit() -> float:
    """Return the bytes that the machine, the container or the address space has for new work."""
    return min(_physical_limit(), _address_space_left())


def require_memory(numbers: float, what: str, remedy: str) -> None:
    """Raise an error if `numbers` float64 values would take most of the memory."""
    if 8 * numbers > (limit := _USABLE * memory_limit()):
        raise InputError(
            f"{what} would need {_size(8 * numbers)} of memory, and this process can spare "
            f"{_size(limit)}. {remedy}"
        )


@contextmanager
def explained_shortage(remedy: str = FEWER_DRAWS, *, blas: bool = True) -> Iterator[None]:
    """Turn a shortage that no forecast prevented into an error with a remedy.

    Every public entry whose memory grows with its input has this as a decorator. `blas` says
    whether it multiplies matrices.
    """
    try:
        if blas:
            _claim_blas_buffers()
        yield
    except (MemoryError, OSError, ImportError, RuntimeError) as error:
        if not _is_shortage(error):
            raise
        traceback.clear_frames(error.__traceback__)  # or the error would keep the arrays alive
        cause = f" ({error})" if str(error) else ""
        raise InputError(
            f"The work does not fit in memory{cause}. {remedy} Or give this process more memory."
        ) from None


def spare_threads() -> float:
    """Return how many more threads the address space has room for, with half of it left over."""
    return _address_space_left() / (2 * _THREAD)


def _is_shortage(error: Exception) -> bool:
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    return any(words in str(error).lower() for words in _SHORTAGES)


def _size(count: float) -> str:
    return f"{count / 2**30:,.1f} GiB" if count >= 2**30 else f"{count / 2**20:,.0f} MiB"


@cache
def _claim_blas_buffers() -> None:
    """Make BLAS map its buffers first. Later it might find no room, and then it exits or hangs."""
    import numpy as np
    from scipy.linalg import blas

    require_memory(2 * _BLAS_BUFFER / 8, "Linear algebra", "Raise the limit, as with ulimit -v.")
    square = np.ones((128, 128))  # products of up to 100³ terms use no buffer
    blas.dgemm(1.0, square @ square, square)


@cache
def _physical_limit() -> float:
    limits = []
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for file in _cgroup_files():
        with suppress(ValueError, OSError):
            limits.append(int(file.read_text()))
    return float(min(limits, default=_UNKNOWN))


def _cgroup_files() -> list[Path]:
    """List the limits of this process's control groups and their parents, as a batch job has."""
    groups = {Path("/")}
    with suppress(OSError):
        lines = Path("/proc/self/cgroup").read_text().splitlines()
        groups |= {Path(line.split(":", 2)[-1]) for line in lines}
    folders = {str(folder).lstrip("/") for group in groups for folder in (group, *group.parents)}
    return [
        Path("/sys/fs/cgroup", controller, folder, name)
        for folder in folders
        for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes"))
    ]


def _address_space_left() -> float:
    """Return what `ulimit -v` and `ulimit -d` leave, beyond what the process has mapped."""
    try:
        import resource
    except ImportError:  # Windows
        return float("inf")
    left = float("inf")
    for kind, column in ((resource.RLIMIT_AS, 0), (resource.RLIMIT_DATA, 5)):
        limit = resource.getrlimit(kind)[0]
        if limit != resource.RLIM_INFINITY:
            with suppress(OSError):
                pages = int(Path("/proc/self/statm").read_text().split()[column])
                limit -= pages * resource.getpagesize()
            left = min(left, max(limit, 0))
    return left
