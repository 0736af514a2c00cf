"""A Cholesky factorisation of the controls' covariance that detects their rank."""

from __future__ import annotations

import numpy as np
from attrs import frozen
from scipy.linalg import blas, lapack

from zvframework._utils.arrays import Array
from zvframework._utils.blocks import bands
from zvframework.rules.moments import Moments, add_squares

TOLERANCE = 1e-12
"""The least share of a control's mean square that the others must leave unexplained."""

_CLEAR = 1e3  # times which, every control may be kept without a search for the best ones


@frozen(eq=False)
class Factor:
    """Cov(u, u) = (D⁻¹L)(D⁻¹L)ᵀ on the controls that are `kept`, where D = diag(`scale`)."""

    lower: Array
    scale: Array
    kept: Array
    pivoted: bool = False

    @classmethod
    def of(cls, moments: Moments, without: Moments | None = None, *, pivot: bool = False) -> Factor:
        """Factor the covariance, leaving out constant controls and combinations of others.

        The draws of `without` do not count. `pivot` says that the rank is likely to be short.
        """
        if not moments.k:
            return cls(np.empty((0, 0)), np.empty(0), np.arange(0))
        k, mean_squares = moments.k, moments.u_squares / moments.weight
        weight = moments.weight - (0.0 if without is None else without.weight)

        def centred() -> Array:
            """Return the sum of squares about the mean, in a lower triangle that LAPACK reuses."""
            sums, matrix, less = moments.sums[:k], moments.gram[:k, :k], []
            if without is not None:
                sums, less = sums - without.sums[:k], [rows[:k] for rows in without.rows]
            if without is None or without.square is None:
                matrix = matrix.copy()
            else:
                matrix = matrix - without.square[:k, :k]
            for rows in (*less, sums[:, None] / np.sqrt(weight)):
                add_squares(matrix.T, rows, -1.0)
            return matrix.T

        if not pivot:
            lower, failed = lapack.dpotrf(centred(), lower=True, overwrite_a=True, clean=False)
            least = _CLEAR * TOLERANCE * weight * mean_squares
            if not failed and (lower.diagonal() ** 2 > least).all():
                return cls(lower, np.full(k, np.sqrt(weight)), np.arange(k))
        scale, matrix = 1 / np.sqrt(np.where(mean_squares > 0, mean_squares, np.inf)), centred()
        matrix *= scale / weight
        matrix *= scale[:, None]
        lower, order, rank, _ = lapack.dpstrf(matrix, tol=TOLERANCE, lower=True, overwrite_a=True)
        if rank and lower[0, 0] ** 2 <= TOLERANCE:  # LAPACK accepts any positive first pivot
            rank = 0
        kept = order[:rank] - 1
        return cls(np.asfortranarray(lower[:rank, :rank]), scale[kept], kept, pivoted=True)

    def whiten(self, right: Array) -> Array:
        """Return L⁻¹D @ `right` on the controls that are kept, shape (kept, r)."""
        scaled = (right[self.kept] * self.scale[:, None]).T
        return np.asarray(
            blas.dtrsm(1.0, self.lower, scaled, side=1, lower=1, trans_a=1, overwrite_b=1).T
        )

    def solve(self, right: Array) -> Array:
        """Return Cov(u, u)⁻¹ @ right for shape (k, r), with zeros for the controls left out."""
        solution = np.zeros(right.shape)
        if len(self.kept):
            scale = self.scale[:, None]
            for some in bands(right.shape[1]):
                scaled = scale * right[self.kept, some]
                solution[self.kept, some] = scale * lapack.dpotrs(self.lower, scaled, 1)[0]
        return solution
