"""The exact and the Nyström kernel fits, by factorisations that never square the kernel matrix."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from itertools import accumulate

import numpy as np
from attrs import frozen
from scipy.linalg import lapack

from zvframework._utils.arrays import EPS, Array, even_slices
from zvframework._utils.memory import require_memory
from zvframework.errors import InputError
from zvframework.rules.groups import Groups

_RESOLUTION = 1e-10  # of a control's size, below which a combination of controls is damped


@frozen(eq=False)
class Interpolation:
    """The exact form, with a centre on every distinct draw, solved without squaring K₀.

    If LLᵀ = K₀ + λ/weight, then μ and the polynomial's coefficients come from least squares of
    L⁻¹f on L⁻¹[1, P], and a is L⁻ᵀ times the residual. Deleting a centre and its draw is the same
    as adding a regressor that is 1 there and 0 elsewhere, so one factor serves every refit.
    """

    gram: Array
    regressors: Array
    f: Array
    weights: Array
    deleted: list[Array]
    factor: float

    @classmethod
    def of(
        cls, groups: Groups, of_draw: Array, polynomial: Array, gram: Array, factor: float
    ) -> Interpolation:
        """Merge the repeats of each draw into their total weight and their mean of f."""
        block = groups.sample.at(slice(0, len(of_draw)))
        w = np.ones(len(block)) if block.weights is None else block.weights / block.weights.mean()
        weights, f = np.bincount(of_draw, w), np.zeros((len(gram), len(groups.f_unit)))
        np.add.at(f, of_draw, groups.f(block) * w[:, None])
        deleted = [np.unique(of_draw[cuts[0] : cuts[-1]]) for cuts in groups.edges]
        regressors = np.column_stack([np.ones(len(gram)), polynomial])
        return cls(gram, regressors, f / weights[:, None], weights, deleted, factor)

    def solve(self, penalty: float) -> Array:
        """Return θ without each group and with all, shape (G + 1, controls, m)."""
        nugget = penalty * np.median(self.gram.diagonal()) / self.weights
        lower = _cholesky(self.gram, nugget)
        whiten = lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]
        regressors, f = whiten @ self.regressors, whiten @ self.f
        scale = np.linalg.norm(regressors, axis=0)
        scale[scale == 0] = 1.0
        both, polynomials, residuals = np.hstack([regressors / scale, f]), [], []
        for deleted in [*self.deleted, np.arange(0)]:
            q = np.linalg.qr(whiten[:, deleted])[0]
            x, y = np.split(both - q @ (q.T @ both), [len(scale)], axis=1)
            beta = np.linalg.lstsq(x, y, rcond=1e-11)[0] * (len(deleted) < len(f))
            polynomials.append((beta / scale[:, None])[1:])
            residuals.append(y - x @ beta)
        a = np.stack(np.hsplit(whiten.T @ np.hstack(residuals), len(residuals)))
        return np.asarray(np.hstack([polynomials, a]) / -self.factor)


@frozen(eq=False)
class _Triangle:
    """A least-squares problem |Aθ − f|², reduced by orthogonal steps to |Rθ − z|²."""

    r: Array
    z: Array

    def with_rows(self, a: Array, f: Array, triangular: bool = False) -> _Triangle:
        """Return the problem with more rows."""
        shape = len(a) if triangular else 0
        r, reflectors, blocks, _ = lapack.dtpqrt(shape, min(16, len(self.r)), self.r, a)
        return _Triangle(r, lapack.dtpmqrt(shape, reflectors, blocks, self.z, f, trans="T")[0])

    def __add__(self, other: _Triangle) -> _Triangle:
        return self.with_rows(other.r, other.z, triangular=True)


@frozen(eq=False)
class Nystrom:
    """The form with fewer centres than draws: least squares by QR, a block of draws at a time.

    Attributes
    ----------
    problems : list of (array of int, _Triangle)
        Without each group and with all: the columns of [1, u] that remain, and the problem.
    norm : array, shape (centres, centres)
        The matrix of the penalty on the kernels' coefficients.
    """

    problems: list[tuple[Array, _Triangle]]
    norm: Array

    @classmethod
    def of(cls, groups: Groups, columns: Array, centres: Array, norm: Array) -> Nystrom:
        """Reduce the problems for these `columns`, of which the last sit at the draws `centres`."""
        p, m = 1 + len(columns), len(groups.f_unit)
        require_memory(
            4.0 * len(groups) * p * (p + m),
            f"A fit on {len(centres):,} centres",
            "Use fewer centres.",
        )
        empty = _Triangle(np.zeros((p, p)), np.zeros((p, m)))

        def blocks(cuts: Array) -> Iterator[tuple[Array, Array]]:
            for block in map(groups.sample.at, even_slices(cuts[0], cuts[-1], 1024)):
                w = np.ones(len(block)) if block.weights is None else block.weights
                root = np.sqrt(w * (groups.size / groups.total.weight))[:, None]
                u = groups.controls.evaluate(block)[:, columns]
                yield np.hstack([root, root * u]), root * groups.f(block)

        own = [reduce(lambda t, b: t.with_rows(*b), blocks(cuts), empty) for cuts in groups.edges]
        *before, total = accumulate(own, initial=empty)
        after = list(accumulate(own[:0:-1], initial=empty))[::-1]
        first, problems = p - len(centres), []
        for left, right, cuts in zip(before, after, groups.edges, strict=True):
            outside = np.flatnonzero((centres < cuts[0]) | (centres >= cuts[-1]))
            problems.append((np.r_[:first, first + outside], left + right))
        return cls([*problems, (np.arange(p), total)], norm)

    def solve(self, penalty: float) -> Array:
        """Return θ without each group and with all, shape (G + 1, controls, m)."""
        total = self.problems[-1][1]
        sizes, first = np.linalg.norm(total.r, axis=0), len(total.r) - len(self.norm)
        floor = _RESOLUTION * np.where(sizes > 0, sizes, 1.0)
        root = np.pad(_cholesky(self.norm).T, [(0, 0), (first, 0)]) if penalty else None
        theta = np.zeros((len(self.problems), *total.z.shape))
        for fit, (kept, problem) in zip(theta, self.problems, strict=True):
            damped = _Triangle(np.diag(floor[kept]), fit[kept])
            if root is not None:
                damped = damped.with_rows(penalty**0.5 * root[:, kept], fit[first:])
            reduced = damped.with_rows(problem.r[:, kept], problem.z)
            fit[kept] = -lapack.dtrtrs(reduced.r, reduced.z)[0]
        return theta[:, 1:]


def _cholesky(matrix: Array, nugget: Array | float = 0.0) -> Array:
    """Factor matrix + diag(nugget), raising its diagonal by no more than rounding requires."""
    diagonal, jitter = np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0), len(matrix) * EPS
    while jitter < 1:
        raised = np.array(matrix.T, order="F")
        np.fill_diagonal(raised, diagonal * (1 + jitter) + nugget)
        lower, failed = lapack.dpotrf(raised, lower=True, overwrite_a=True)
        if not failed:
            return np.asarray(lower)
        jitter *= 100
    raise InputError("The kernel matrix is not positive definite. Choose another bandwidth.")
