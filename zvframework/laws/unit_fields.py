"""Fitting the vector field that raises an index at unit speed, with the least noise in its score.

The control u = ∇·v + v·s of such a field has the index's marginal score as its mean given the
index, and the rest of it is noise. Least squares over polynomial fields makes the noise small.
Each fold of the draws gets the field that was fitted to the others, so the noise is not overfitted.
Points are columns.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import frozen
from scipy.linalg import lapack

from zvframework._utils.arrays import Array
from zvframework._utils.regression import without_each_fold
from zvframework.laws.normal_scores import location_scale, warp
from zvframework.laws.terms import Fields

_SPEED_WEIGHT = 2.0  # E[g′²]/E[g²] for a kinked field: 1.4 at the median and 2.6 at 5%
# A high degree can mimic a light tail on the draws at hand, at the cost of tails that they missed.
_HANDICAP = 4.0  # by which each degree above 2 must lower the noise
_PROFILE_DEGREE = 7  # of the polynomials in an index that stand for its marginal score
_RIDGE = 1e-9  # of each diagonal entry; a Gaussian target makes some controls exactly dependent


@frozen(eq=False)
class UnitField:
    """A field for each fold, and the mean squared noise that each left on the fold.

    Attributes
    ----------
    fields : Fields
    coefficients : array, shape (folds, size)
        Of the first `size` fields.
    loss : float
        With the handicap of a high degree.
    """

    fields: Fields
    coefficients: Array
    loss: float


@frozen(eq=False)
class FieldRegression:
    """The controls of some fields on the rows from which we learn, shared by many indices.

    Attributes
    ----------
    fields : Fields
    monomials : array, shape (terms, n)
    controls : array, shape (fields, n)
    folds : sequence of slice
        The rows of each fold.
    """

    fields: Fields
    monomials: Array
    controls: Array
    folds: Sequence[slice]

    @classmethod
    def of(cls, fields: Fields, z: Array, score: Array, folds: Sequence[slice]) -> FieldRegression:
        """Evaluate the fields at points and scores of shape (dim, n), cut into `folds`."""
        monomials = fields.terms.values(z)
        return cls(fields, monomials, fields.controls(monomials, score), folds)

    def along_axis(self, y: Array, axis: int, sign: float) -> UnitField | None:
        """Raise y = sign·z[axis]. Only fields along other axes are added, so the speed is exact."""
        free = np.flatnonzero(self.fields.axis != axis)
        profile = _profile(y)
        cross = self._without_each_fold(self.controls, profile)
        systems = [
            (gram[free][:, free], each[free], -sign * np.append(each[axis], gram[axis, free]))
            for gram, each in zip(self._grams, cross, strict=True)
        ]
        start = sign * (np.arange(len(self.controls)) == axis)
        return self._best(y, profile, systems, free, start, self.fields.sizes)

    def along_gradient(self, y: Array, gradient: Array, most: int) -> UnitField | None:
        """Raise any y, given its `gradient` (dim, n), with at most `most` fields.

        The departure of the speed from 1 is fitted together with the noise of the score.
        """
        sizes = [size for size in self.fields.sizes if size <= max(most, self.fields.sizes[0])]
        k, profile = sizes[-1], _profile(y)
        speeds = self.monomials[self.fields.term[:k]] * gradient[self.fields.axis[:k]]
        grams = self._grams[:, :k, :k] + _SPEED_WEIGHT * self._without_each_fold(speeds, speeds)
        cross = self._without_each_fold(self.controls[:k], profile)
        sums = _SPEED_WEIGHT * self._without_each_fold(speeds, profile[:1])[..., 0]
        sums = np.hstack([np.zeros((len(sums), len(profile))), sums])
        systems = list(zip(grams, cross, sums, strict=True))
        return self._best(y, profile, systems, np.arange(k), np.zeros(k), sizes, speeds)

    @cached_property
    def _grams(self) -> Array:
        return self._without_each_fold(self.controls, self.controls)

    def _without_each_fold(self, left: Array, right: Array) -> Array:
        return without_each_fold(left.T, right.T, self.folds)

    def _best(
        self,
        y: Array,
        profile: Array,
        systems: Sequence[tuple[Array, Array, Array]],
        free: Array,
        start: Array,
        sizes: Sequence[int],
        speeds: Array | None = None,
    ) -> UnitField | None:
        """Fit every nested family on every fold, and keep the one with the least held-out noise.

        A system is the Gram matrix of the `free` fields, their products with the profile, and the
        right-hand side for the profile and the fields.
        """
        p, losses, found = len(profile), np.zeros(len(sizes)), []
        nested = np.append(np.full(p, -1), free)[:, None] < np.array(sizes)
        weights = 1 / (1 + y**2 / 2)  # about g² for a kink in the bulk
        own = self._without_each_fold(profile, profile)
        for fold, corner, (gram, cross, sums) in zip(self.folds, own, systems, strict=True):
            matrix = np.zeros((len(sums),) * 2)
            matrix[:p, :p], matrix[p:, :p], matrix[p:, p:] = corner, cross, gram
            matrix.flat[:: len(matrix) + 1] *= 1 + _RIDGE
            matrix.flat[:: len(matrix) + 1] += _RIDGE
            factor, failed = lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)
            if failed:
                return None
            # The leading part of the factor is that of each smaller family.
            half = lapack.dtrtrs(factor, sums, trans=True)[0]
            solutions = lapack.dtrtrs(factor, half[:, None] * nested)[0].T
            theta = np.tile(start, (len(sizes), 1))
            theta[:, free] = solutions[:, p:]
            noise = theta @ self.controls[: len(start), fold] + solutions[:, :p] @ profile[:, fold]
            losses += noise**2 @ weights[fold]
            if speeds is not None:
                losses += _SPEED_WEIGHT * (theta @ speeds[:, fold] - 1) ** 2 @ weights[fold]
            found.append(theta)
        if not np.isfinite(losses).all():
            return None
        losses *= _HANDICAP ** np.maximum(self.fields.degrees[: len(sizes)] - 2, 0)
        best = int(losses.argmin())
        return UnitField(
            self.fields, np.array(found)[:, best, : sizes[best]], losses[best] / len(y)
        )


def _profile(y: Array) -> Array:
    """Return functions of y alone, starting with 1, among which its marginal score nearly lies."""
    centre, scale = location_scale(y)
    z = (y - centre) / scale
    bounded = np.tanh(warp(z) / 2)
    functions = np.empty((_PROFILE_DEGREE + 2, len(y)))
    functions[0], functions[-1] = 1.0, z
    for power in range(_PROFILE_DEGREE):
        np.multiply(functions[power], 2 * bounded, out=functions[power + 1])
    return functions
