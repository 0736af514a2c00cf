"""The algebra of an affine change of variables."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array


@frozen(eq=False)
class Frame:
    """The variables z = rotation @ ((x − centre) / scale).

    Points come in as (n, dim) and go out transposed, as (dim, n).
    """

    centre: Array
    scale: Array
    rotation: Array | None = None

    @classmethod
    def fit(cls, x: Array, *, centred: bool, condition: float) -> Frame:
        """Standardise `x`; on its principal axes if its correlations exceed this condition number.

        On those axes the Laplacian stays diagonal, and the controls of a nearly Gaussian target
        are nearly orthogonal.
        """
        centre = x.mean(axis=0) if centred else np.zeros(x.shape[1])
        deviations = x - centre
        scale = np.sqrt(np.einsum("nd,nd->d", deviations, deviations) / len(x))
        scale[scale == 0] = 1.0
        if condition < np.inf and 1 < x.shape[1] < len(x) / 2:
            z = deviations / scale
            variances, axes = np.linalg.eigh(z.T @ z / len(x))
            if 1e-14 * variances[-1] < variances[0] < variances[-1] / condition:
                # Whiten, then turn to the principal axes of x. Going by way of the correlations
                # keeps this accurate when the scales differ by many orders of magnitude.
                root = axes * np.sqrt(variances)
                turn = np.linalg.svd(scale[:, None] * root)[2]
                return cls(centre, scale, turn @ (axes / np.sqrt(variances)).T)
        return cls(centre, scale)

    @cached_property
    def matrix(self) -> Array:
        """A = ∂z/∂x, with shape (dim,) if it is diagonal."""
        return 1 / self.scale if self.rotation is None else self.rotation / self.scale

    @cached_property
    def inverse(self) -> Array:
        """A⁻¹, with shape (dim,) if it is diagonal."""
        if self.rotation is None:
            return self.scale
        return self.scale[:, None] * np.linalg.inv(self.rotation)

    @property
    def is_identity(self) -> bool:
        """Whether z is x."""
        return self.rotation is None and not self.centre.any() and bool((self.scale == 1).all())

    @property
    def shift(self) -> Array:
        """The value of z at x = 0."""
        return self.points(np.zeros((1, len(self.scale))))[:, 0]

    def points(self, x: Array) -> Array:
        """Return z."""
        z = np.subtract(x.T, self.centre[:, None], order="C")
        if self.rotation is not None:
            return self.matrix @ z
        z *= self.matrix[:, None]
        return z

    def restored(self, z: Array) -> Array:
        """Return x, given z. Here both have shape (n, dim)."""
        x: Array = self.centre + (z * self.inverse if self.rotation is None else z @ self.inverse.T)
        return x

    def vectors(self, v: Array, factor: float = 1.0) -> Array:
        """Return factor × Av, where v·∇ₓ = (Av)·∇_z."""
        if self.rotation is None:
            return np.multiply(v.T, factor * self.matrix[:, None], order="C")
        return factor * self.matrix @ v.T

    def scores(self, s: Array) -> Array:
        """Return A⁻ᵀs, the gradient of the log density with respect to z."""
        if self.rotation is None:
            return np.multiply(s.T, self.scale[:, None], order="C")
        return self.inverse.T @ s.T

    def metric(self, metric: Array | None) -> Array:
        """Return AMAᵀ with the points last; M is as in `TrialFunction.diffusion`."""
        a = self.matrix
        metric = np.ones((1, len(a))) if metric is None else metric
        if self.rotation is None:
            scaled: Array = metric * (a * a if metric.ndim == 2 else np.outer(a, a))
            return scaled.T
        return ((a * metric[:, None] if metric.ndim == 2 else a @ metric) @ a.T).T
