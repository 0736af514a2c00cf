"""Trying a user's function of the points before it is applied to the draws block by block."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array, as_float, probe_size
from zvframework.draws.block import Block, spread_rows
from zvframework.draws.draws import Draws
from zvframework.errors import InputError

# Enough rows that a shifted mean or median flips some indicator such as x > x.mean().
_ROWS = 48
# A change counts if it exceeds this share of the quantity's range, which allows for an ODE solver
# that picks its steps for the whole batch, plus this share of its size, for single precision.
_SOLVER_NOISE, _ROUNDING = 3e-3, 1e-5
# A function with noise of its own must fail to repeat itself in this many further tries.
_REPEATS = 4


def output_shape(function: Callable[[Array], Any], name: str, draws: Draws) -> tuple[int, ...]:
    """Return the shape that `function` gives for each point, or explain how it must be written."""
    rows = probe_size(draws.dim)
    x = Block(draws, np.arange(rows) % draws.size).x
    remedy = (
        "It receives all points at once, one in each row, and must return one row for each: "
        "write x[:, 0] in place of x[0], and join columns with np.column_stack."
    )
    try:
        values = function(x)
    except (IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{name} failed on a batch of shape {x.shape} with {error!r}. {remedy}"
        ) from error
    shape = as_float(values, name).shape
    if shape[:1] != (rows,):
        raise InputError(f"{name} returned shape {shape} for a batch of shape {x.shape}. {remedy}")
    return tuple(shape[1:])


def require_rowwise(function: Callable[[Array], Any], name: str, draws: Draws) -> None:
    """Refuse a function whose value at one point depends on the other points of its batch.

    Every second row keeps its point and its place, while the rows between change and the batch
    grows. Values that also differ between two calls on one batch are noise, which is allowed.
    """
    x = Block(draws, spread_rows(draws, min(_ROWS, draws.size))).x

    def evaluate(points: Array) -> Array:
        with np.errstate(all="ignore"):
            values = as_float(function(points.copy()), name)
        if values.shape[:1] != (len(points),):
            raise InputError(
                f"{name} returned shape {values.shape} for a batch of shape {points.shape}. It "
                "must return one row for each point, however many there are."
            )
        return values.reshape(len(points), -1).copy()

    first = evaluate(x)
    known = np.ma.masked_invalid(first)
    tolerance = np.ma.filled(
        _SOLVER_NOISE * (known.max(axis=0) - known.min(axis=0))
        + _ROUNDING * np.abs(known).max(axis=0),
        np.inf,
    )

    def differ(a: Array, b: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray((np.abs(a - b) > tolerance).any(axis=0))

    for parity in (0, 1):
        kept = slice(parity, len(x), 2)
        other = np.repeat(x[[-parity]], len(x) + len(x) // 4, axis=0)
        other[kept] = x[kept]
        second = evaluate(other)
        mixed = differ(first[kept], second[kept])
        for _ in range(_REPEATS):
            if mixed.any():
                mixed &= ~differ(first, evaluate(x)) & ~differ(second, evaluate(other))
        if mixed.any():
            raise InputError(
                f"{name} gives a point different values in different batches, so it mixes rows. "
                "It is called on a few hundred draws at a time, and each row must depend on its "
                "own point alone: reduce with axis=1, and compute anything like x.mean(0) "
                "beforehand. For a variance, call zv.variance."
            )
