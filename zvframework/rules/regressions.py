"""The regressions of every quantity, with and without each group, on their principal axes."""

from __future__ import annotations

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.memory import require_memory
from zvframework.rules.cross_validation import training_sets
from zvframework.rules.factor import TOLERANCE
from zvframework.rules.groups import Groups


@frozen(eq=False)
class Regressions:
    """The problems min ½θᵀSθ − tᵀθ, for F = G + 1 sets of draws and m quantities.

    S = Cov(u, u) and t = −Cov(u, f), where u has unit mean square and f unit variance. The first
    b controls bear no penalty, so they are regressed out of f and of the other k. Vectors lie
    along the last axis.

    Attributes
    ----------
    span : array, shape (k, r), or None
        An orthonormal basis of the draws, if there are fewer of them than controls.
    axes, variances : array, shapes (F, r, r) and (F, 1, r)
        The eigenvectors and eigenvalues of S in that basis.
    targets : array, shape (F, m, r)
        t on those axes.
    on_exact : array, shape (F, r + m, b)
        The coefficients of u and of f on the first b controls.
    scale, spread : array, shapes (b + k,) and (m, 1)
        What u was multiplied by, and what f was divided by.
    """

    span: Array | None
    axes: Array
    variances: Array
    targets: Array
    on_exact: Array
    scale: Array
    spread: Array

    @classmethod
    def of(cls, groups: Groups, b: int) -> Regressions:
        """Set up the problems, with the first `b` controls free of the penalty."""
        total = groups.total
        n, m = groups.size, len(groups.f_unit)
        require_memory(
            (len(groups) + 1) * (4.0 * min(total.k, n + b) ** 2 + 8.0 * total.k * m),
            f"A penalised fit of {total.k:,} controls to {m:,} quantities on {n:,} draws",
            "Lower the degree, or estimate fewer quantities at a time.",
        )
        scale = 1 / np.sqrt(np.where(total.u_squares > 0, total.u_squares / total.weight, np.inf))
        spread = np.sqrt(np.where(total.var_f > 0, total.var_f, 1.0))
        span = None
        if total.square is None and n < total.k - b:
            span = np.linalg.qr(np.hstack(total.rows)[b:] * scale[b:, None])[0]

        def reduced(columns: Array) -> Array:
            columns = columns * scale[:, None]
            return columns if span is None else np.vstack([columns[:b], span.T @ columns[b:]])

        def products(g: int) -> Array:
            member = groups.members[g]
            if member.square is None:
                rows = reduced(np.hstack(member.rows))
                gram = rows @ rows.T
            else:
                gram = member.new_gram() * np.outer(scale, scale)
            return np.hstack([gram, reduced(member.cross) / spread])

        weight = training_sets([np.full((1, 1), member.weight) for member in groups.members])
        mean_u = training_sets([reduced(g.sums[:, None]) for g in groups.members]) / weight
        mean_f = training_sets([(g.f_sums / spread)[:, None] for g in groups.members]) / weight
        # Each row is a control; the columns are the controls and then the quantities.
        covariance = training_sets([products(g) for g in range(len(groups))]) / weight
        covariance -= mean_u * np.hstack([mean_u, mean_f]).mT
        on_exact = np.linalg.pinv(covariance[:, :b, :b], TOLERANCE, True) @ covariance[:, :b, b:]
        rest = covariance[:, b:, b:] - covariance[:, b:, :b] @ on_exact
        r = rest.shape[1]
        variances, axes = np.linalg.eigh(rest[..., :r])
        real = variances[:, None] > TOLERANCE
        targets = -(rest[..., r:].mT @ axes) * real
        return cls(
            span, axes, variances[:, None] * real, targets, on_exact.mT, scale, spread[:, None]
        )

    def onto_axes(self, vectors: Array) -> Array:
        """Map shape (F, m, k) to (F, m, r)."""
        return _times(vectors, self.span) @ self.axes

    def from_axes(self, vectors: Array) -> Array:
        """Map shape (F, m, r) to (F, m, k)."""
        return _times(vectors @ self.axes.mT, None if self.span is None else self.span.T)

    def ridge(self, penalty: float) -> Array:
        """Return (S + penalty·I)⁻¹t on the axes. Without a penalty it is the least such vector."""
        return self.targets / np.where(self.variances > 0, self.variances + penalty, np.inf)

    def standardize(self, u: Array, f: Array) -> tuple[Array, Array]:
        """Restate centred rows of u and f, shapes (F, rows, b + k) and (F, rows, m), for θ."""
        exact, u = np.split(u * self.scale, [self.on_exact.shape[2]], axis=2)
        of_u, of_f = np.split(exact @ self.on_exact.mT, [self.axes.shape[1]], axis=2)
        return u - _times(
            of_u, None if self.span is None else self.span.T
        ), f / self.spread.T - of_f

    def restore(self, theta: Array) -> Array:
        """Return the coefficients of all b + k controls, in the unit of the moments."""
        of_u, of_f = np.split(self.on_exact, [self.axes.shape[1]], axis=1)
        exact = -of_f - _times(theta, self.span) @ of_u
        return np.asarray(np.concatenate([exact, theta], axis=2) * (self.spread * self.scale))


def _times(vectors: Array, matrix: Array | None) -> Array:
    """Multiply all the vectors in one BLAS call. None is the identity."""
    if matrix is None:
        return vectors
    return (vectors.reshape(-1, len(matrix)) @ matrix).reshape(*vectors.shape[:2], -1)
