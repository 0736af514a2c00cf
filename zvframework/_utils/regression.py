"""Least squares through the normal equations, for the many small fits that learn a part.

The functions up to `standardised` take one row for each draw. The others take one column for each
draw, as the hierarchy's arrays have.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from scipy.linalg import lapack

from zvframework._utils.arrays import Array
from zvframework._utils.execution import map_on_cores

_LEAST_RIDGE = 1e-13  # of each column's sum of squares: above rounding, so copies do no harm
_RIDGE = 1e-10  # the same, where the equations are solved only once
_TINY = 1e-100  # keeps a column of zeros from stopping a factorisation


def solve_normal(gram: Array, cross: Array) -> Array:
    """Return the coefficients, given XᵀX, shape (k, k), and XᵀY, shape (k,) or (k, m)."""
    size = np.sqrt(np.diag(gram))
    size[size == 0] = 1.0
    unit = size.reshape(-1, *[1] * (cross.ndim - 1))
    for ridge in _LEAST_RIDGE * 1e3 ** np.arange(5):
        scaled = gram / size
        scaled /= size[:, None]
        np.einsum("ii->i", scaled)[...] += ridge
        _, solution, failed = lapack.dposv(scaled.T, cross / unit, lower=True, overwrite_a=True)
        if not failed:
            return np.asarray(solution / unit)
    return np.zeros(cross.shape)


def regress(columns: Array, responses: Array) -> tuple[Array, Array]:
    """Regress `responses`, shape (n,) or (n, m), on `columns`, shape (n, k).

    Returns the coefficients and the residuals.
    """
    coefficients = solve_normal(columns.T @ columns, columns.T @ responses)
    return coefficients, responses - columns @ coefficients


def without_each_fold(left: Array, right: Array, folds: Sequence[slice]) -> Array:
    """Return leftᵀ right, summed over all rows but those of each fold, shape (folds, p, q)."""
    sums = map_on_cores(lambda rows: left[rows].T @ right[rows], folds, left.size * right.shape[1])
    return np.tensordot(1 - np.eye(len(folds)), sums, 1)  # a difference could lose digits


def fold_slices(folds: Array, count: int) -> list[slice]:
    """Return the rows of each of `count` folds, given the sorted fold of each row."""
    return [slice(*ends) for ends in pairwise(folds.searchsorted(range(count + 1)))]


def standardised(columns: Array) -> Array:
    """Centre and scale each column. One that is constant becomes zero."""
    return standardised_rows(columns.T).T


def standardised_rows(rows: Array) -> Array:
    """Give each row mean 0 and variance 1. A constant row becomes 0."""
    deviations: Array = rows - rows.mean(axis=-1, keepdims=True)
    sd = np.sqrt(np.vecdot(deviations, deviations) / rows.shape[-1])[..., None]
    deviations /= np.where(sd > 0, sd, np.inf)
    return deviations


def projector(columns: Array) -> Array:
    """Return the matrix (n, p) that takes rows of n values to their coefficients on p `columns`."""
    return columns.T @ inverse_squares(columns)


def inverse_squares(columns: Array) -> Array:
    """Return the inverse of the sums of products of `columns`, shape (p, n), if need be ridged."""
    squares = columns @ columns.T
    add_ridge(squares)
    return np.linalg.inv(squares)


def unexplained(rows: Array, columns: Array) -> Array:
    """Return the residuals of `rows`, shape (..., n), on `columns`, shape (p, n)."""
    residuals: Array = rows - rows @ projector(columns) @ columns
    return residuals


def add_ridge(squares: Array) -> None:
    """Make sums of products, shape (..., p, p), definite. They are changed in place."""
    diagonals = np.einsum("...jj->...j", squares)
    diagonals += _RIDGE * diagonals + _TINY
