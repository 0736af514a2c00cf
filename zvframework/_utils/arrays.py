"""Turning what users pass into arrays, and saying where it is wrong."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import pairwise, product
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
from attrs import frozen
from numpy.typing import NDArray

from zvframework._utils.labelled import is_dataset, is_labelled, unlabelled
from zvframework.errors import InputError, ZVError

# Stored draws may also be lazy arrays, which are read through the same interface.
Array: TypeAlias = NDArray[Any]
Function: TypeAlias = Callable[[Array], Array]
Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
FilePath: TypeAlias = str | PathLike[str]

_FLOAT = np.dtype(float)
EPS = float(np.finfo(float).eps)


@frozen(eq=False)
class Window:
    """Stands for an array of shape (chain, draw, ...) on a worker that holds only some rows."""

    shape: tuple[int, ...]
    start: int
    rows: Array

    def reshape(self, *shape: int) -> "Window":
        """Lay the chains end to end, as the rows already are."""
        return self

    def __getitem__(self, rows: slice | Array) -> Array:
        first, last = (
            (rows.start, rows.stop - 1) if isinstance(rows, slice) else (min(rows), max(rows))
        )
        if first < self.start or last >= self.start + len(self.rows):
            raise InputError(
                "The controls read rows outside their block, which this worker does not hold. "
                "Estimate without zv.parallel, or with a ThreadPoolExecutor."
            )
        if isinstance(rows, slice):
            return self.rows[first - self.start : last + 1 - self.start]
        chosen: Array = self.rows[rows - self.start]
        return chosen


def as_float(values: Any, what: str) -> Array:
    """Return `values` as a float64 array, without a copy where it already is one."""
    if type(values) is np.ndarray and values.dtype == _FLOAT:
        return values
    values = unlabelled(values) if is_dataset(values) else values
    if np.ma.is_masked(values):
        raise InputError(f"{what} has masked entries. Fill them in, or remove their rows.")
    try:
        array = np.asarray(values)
        if array.dtype.kind == "c":
            raise TypeError("it is complex; pass the real and imaginary parts separately")
        return array.astype(float, copy=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must be a rectangular array of real numbers: {error}") from None


def is_lazy(values: Any) -> bool:
    """Whether `values` lives on disk or on a cluster, and must be read a block at a time."""
    return isinstance(values, np.memmap | Window) or is_dask(values)


def is_dask(values: Any) -> bool:
    """Whether `values` is a Dask array, without importing Dask. xarray mimics its hooks."""
    return hasattr(values, "__dask_graph__") and not is_labelled(values)


def as_stored(values: Any, what: str) -> Array:
    """Like `as_float`, but leave lazy arrays where they are, and put chain and draw first."""
    values = unlabelled(values) if is_labelled(values) else values
    return values if is_lazy(values) else as_float(values, what)


def as_points(x: Any, dim: int) -> Array:
    """Return `x` as a batch of points of shape (n, dim)."""
    points = as_float(x, "x")
    if points.ndim != 2 or points.shape[1] != dim:
        raise InputError(
            f"Expected a batch of points of shape (n, {dim}), but got {points.shape}. "
            "Pass a single point as x[None]."
        )
    return points


def as_columns(values: Any, rows: int, what: str) -> Array:
    """Return what a user's function gave for `rows` points as an array of shape (rows, k)."""
    array = as_float(values, what)
    if array.ndim not in (1, 2) or len(array) != rows:
        raise InputError(
            f"{what} returned shape {array.shape} for {rows} points, but ({rows},) or "
            f"({rows}, k) is needed. It receives all points at once, one in each row: write "
            "x[:, 0] in place of x[0], and join columns with np.column_stack."
        )
    return array if array.ndim == 2 else array[:, None]


def as_count(value: Any, what: str, least: int = 1) -> int:
    """Return `value` as an integer of at least `least`; 1e4 counts as one."""
    whole = isinstance(value, int | np.integer | float) and float(value).is_integer()
    if isinstance(value, bool) or not whole or value < least:
        raise InputError(f"{what} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)


def as_positions(given: int | Iterable[int], of: str = "coordinate") -> tuple[int, ...]:
    """Return one position, or several, as a tuple."""
    entries = given if isinstance(given, Iterable) else [given]
    return tuple(as_count(j, f"The position of a {of}", 0) for j in entries)


def require_finite(
    rows: Array, what: str, length: int, names: Sequence[str], first: int = 0
) -> None:
    """Raise an error that locates the first NaN or infinity.

    Parameters
    ----------
    rows : array, shape (n, len(names))
        Rows `first` onwards of chains of `length` draws, laid end to end.
    """
    with np.errstate(all="ignore"):
        if np.isfinite(rows.sum()):
            return
    for part in even_slices(0, len(rows), 65_536):
        values = np.asarray(rows[part])
        bad = np.argwhere(~np.isfinite(values))
        if len(bad):
            row, column = bad[0]
            chain, draw = divmod(first + part.start + row, length)
            raise InputError(
                f"{what} is {values[row, column]} at chain {chain}, draw {draw}, coordinate "
                f"{column} ({names[column]}), counting from 0. Mend the computation that gave it; "
                "dropping the row would bias the estimate."
            )


@contextmanager
def explained_failure(what: str, x: Array, remedy: str) -> Iterator[None]:
    """Turn the failure of a user's function on the batch `x` into an error with a remedy."""
    try:
        yield
    except ZVError:
        raise
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{what} failed on a batch of shape {x.shape} with {error!r}. {remedy}"
        ) from error


def even_slices(start: int, stop: int, most: int) -> list[slice]:
    """Cut a range into the fewest nearly equal slices of at most `most` rows."""
    count = max(1, -(-(stop - start) // most))
    edges = [start + (stop - start) * i // count for i in range(count + 1)]
    return [slice(a, b) for a, b in pairwise(edges)]


def indexed_names(name: str, shape: tuple[int, ...], first: Sequence[int] = ()) -> list[str]:
    """Name each element in C order: ``a[0,0]``, ``a[0,1]`` and so on, or from index `first`."""
    if not shape:
        return [name]
    ranges = (range(i, i + size) for i, size in zip(first or [0] * len(shape), shape, strict=True))
    return [f"{name}[{','.join(map(str, index))}]" for index in product(*ranges)]


def effective_count(weights: Array) -> float:
    """Return (Σw)²/Σw², the number of equally weighted draws that `weights` are worth."""
    scaled = weights.ravel() / weights.max()
    return float(scaled.sum() ** 2 / (scaled @ scaled))


def probe_size(dim: int) -> int:
    """Return how many points to try a user's function on.

    The batch is never square, which would hide x[0] written for x[:, 0].
    """
    return 5 if dim == 3 else 3
