"""Least squares through the normal equations, for the many small fits that learn a law."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from zvframework._utils.arrays import Array
from zvframework.hierarchy.basis import standardized

_RIDGE = 1e-13  # of each column's sum of squares: above rounding, so that copies do no harm


def solve_normal(gram: Array, cross: Array) -> Array:
    """Return the coefficients, given XᵀX, shape (k, k), and XᵀY, shape (k,) or (k, m)."""
    size = np.sqrt(np.diag(gram))
    size[size == 0] = 1.0
    scaled, unit = gram / size / size[:, None], size.reshape(-1, *[1] * (cross.ndim - 1))
    for ridge in _RIDGE * 1e3 ** np.arange(5):
        _, solution, failed = lapack.dposv(scaled + ridge * np.eye(len(gram)), cross / unit)
        if not failed:
            return np.asarray(solution / unit)
    return np.zeros(cross.shape)


def regress(columns: Array, responses: Array) -> tuple[Array, Array]:
    """Regress `responses`, shape (n,) or (n, m), on `columns`, shape (n, k).

    Returns the coefficients and the residuals.
    """
    coefficients = solve_normal(columns.T @ columns, columns.T @ responses)
    return coefficients, responses - columns @ coefficients


def standardised(columns: Array) -> Array:
    """Centre and scale each column. One that is constant becomes zero."""
    return standardized(columns.T).T
