"""A matrix for each draw: shape (n, d) if all are diagonal, and otherwise (n, d, d)."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from zvframework._utils.arrays import Array


def transposed(a: Array) -> Array:
    """Return Aᵀ."""
    return a if a.ndim == 2 else a.transpose(0, 2, 1)


def product(a: Array, b: Array) -> Array:
    """Return AB."""
    if a.ndim == b.ndim:
        return a * b if a.ndim == 2 else a @ b
    return a[:, :, None] * b if a.ndim == 2 else a * b[:, None]


def applied(a: Array, v: Array) -> Array:
    """Return Av, for vectors of shape (n, d)."""
    return a * v if a.ndim == 2 else (a @ v[:, :, None])[:, :, 0]


def diagonal(a: Array) -> Array:
    """Return the diagonals, shape (n, d)."""
    return a if a.ndim == 2 else np.einsum("nii->ni", a)


def trace_of_product(a: Array, b: Array) -> Array:
    """Return tr(AB), shape (n,)."""
    if a.ndim == b.ndim == 3:
        return np.einsum("nij,nji->n", a, b)
    return np.einsum("ni,ni->n", diagonal(a), diagonal(b))


def inverse_of_precision(precision: Array, fallback: Array) -> Array:
    """Invert symmetric matrices, shape (n, d, d), in place.

    One that is not positive definite gets the inverse of the matrix `fallback`, (d, d).
    """
    for matrix in precision:
        # The transpose is in Fortran's order, which LAPACK overwrites without a copy.
        if lapack.dpotrf(matrix.T, overwrite_a=True)[1] or not np.isfinite(matrix[-1, -1]):
            matrix[...] = np.linalg.cholesky(fallback)
        lapack.dtrtri(matrix.T, overwrite_c=True)
    return np.asarray(transposed(precision) @ precision)
