"""The Gaussian and Student-t distributions in any dimension."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from attrs import field, frozen
from scipy import linalg, special

from zvframework._utils.arrays import Array, as_float, as_points
from zvframework.errors import InputError
from zvframework.samplers.gibbs import Normal, SingleSite
from zvframework.targets.base import Target


@frozen(eq=False)
class _Ellipse:
    """A centre μ and a positive definite matrix Σ = LLᵀ."""

    centre: Array
    matrix: Array
    lower: Array

    @classmethod
    def of(cls, centre: Any, matrix: Any, what: str) -> _Ellipse:
        centre, matrix = as_float(centre, "The centre"), as_float(matrix, what)
        dim = centre.size if centre.ndim or not matrix.ndim else len(matrix)
        if centre.ndim > 1 or matrix.shape not in ((), (dim,), (dim, dim)):
            raise InputError(
                f"The centre has shape {centre.shape} and {what} has shape {matrix.shape}, but "
                f"(dim,) is needed, with a number, (dim,) or (dim, dim)."
            )
        matrix = matrix.copy() if matrix.ndim == 2 else matrix * np.eye(dim)
        try:
            if np.isfinite(centre).all() and np.allclose(
                matrix, matrix.T, atol=1e-10 * np.abs(matrix).max()
            ):
                return cls(centre * np.ones(dim), matrix, linalg.cholesky(matrix, lower=True))
        except ValueError:
            pass
        raise InputError(f"The centre must be finite, and {what} symmetric and positive definite.")

    @cached_property
    def precision(self) -> Array:
        return np.asarray(linalg.cho_solve((self.lower, True), np.eye(len(self.centre))))

    @cached_property
    def regressions(self) -> tuple[Array, Array]:
        """The slopes of each coordinate on the others, one row each, and the residual sd."""
        diagonal = self.precision.diagonal()
        return np.eye(len(diagonal)) - self.precision / diagonal[:, None], diagonal**-0.5

    def pull(self, x: Array) -> tuple[Array, Array]:
        """Return (x − μ)ᵀΣ⁻¹(x − μ) and Σ⁻¹(μ − x)."""
        offsets = self.centre - as_points(x, len(self.centre))
        pull = offsets @ self.precision
        return np.vecdot(offsets, pull), pull

    def place(self, z: Array) -> Array:
        """Return μ + Lz."""
        x = z * self.lower[0, 0] if len(self.centre) == 1 else z @ self.lower.T
        x += self.centre
        return np.asarray(x)


@frozen(init=False, eq=False)
class Gaussian(Target):
    """The normal distribution, with log π = −½(x − μ)ᵀΣ⁻¹(x − μ).

    Parameters
    ----------
    mean : float or array, shape (dim,)
    cov : float or array, shape (dim,) or (dim, dim)
        Variances, or a covariance matrix.
    """

    _ellipse: _Ellipse = field(repr=False)

    def __init__(self, mean: Any = 0.0, cov: Any = 1.0) -> None:
        self.__attrs_init__(_Ellipse.of(mean, cov, "cov"))

    @property
    def dim(self) -> int:
        return len(self.mean)

    @property
    def mean(self) -> Array:
        """μ, shape (dim,)."""
        return self._ellipse.centre

    @property
    def cov(self) -> Array:
        """Σ, shape (dim, dim)."""
        return self._ellipse.matrix

    @property
    def precision(self) -> Array:
        """Σ⁻¹, shape (dim, dim)."""
        return self._ellipse.precision

    @property
    def log_normalizer(self) -> float:
        """The log of the integral of exp(`log_density`)."""
        return float(np.log(np.sqrt(2 * np.pi) * self._ellipse.lower.diagonal()).sum())

    def log_density(self, x: Array) -> Array:
        return -0.5 * self._ellipse.pull(x)[0]

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        distance, pull = self._ellipse.pull(x)
        return -0.5 * distance, pull

    def laplacian(self, x: Array) -> Array:
        return np.full(len(x), -np.trace(self.precision))

    def initial_point(self) -> Array:
        return self.mean

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self._ellipse.place(rng.standard_normal((n, self.dim)))

    def quantile(self, u: Array) -> Array:
        """Return the draws μ + L·Φ⁻¹(u) for uniform points `u` of the unit cube, shape (n, dim)."""
        return self._ellipse.place(special.ndtri(u))

    def reflect(self, x: Array) -> Array:
        """Return 2μ − x, which has the same distribution as the draws `x`."""
        return np.asarray(2 * self.mean - x)

    def gibbs_blocks(self) -> list[SingleSite]:
        """Return one block for each coordinate."""
        return [SingleSite(self._site_law)]

    def _site_law(self, x: Array, j: Array) -> Normal:
        slopes, sd = self._ellipse.regressions
        return Normal(self.mean[j] + np.vecdot(slopes.take(j, axis=0), x - self.mean), sd[j])


@frozen(init=False, eq=False)
class StudentT(Target):
    """The Student-t distribution, with log π = −½(ν + dim) log(1 + (x − μ)ᵀΣ⁻¹(x − μ)/ν).

    Parameters
    ----------
    df : float
        ν, the degrees of freedom.
    loc : float or array, shape (dim,)
        μ. Pass ``np.zeros(dim)`` for the standard distribution in `dim` dimensions.
    shape : float or array, shape (dim,) or (dim, dim)
        Σ. The covariance is Σν/(ν − 2).
    """

    df: float
    _ellipse: _Ellipse = field(repr=False)

    def __init__(self, df: float, loc: Any = 0.0, shape: Any = 1.0) -> None:
        if not 0 < df < np.inf:
            raise InputError(f"df must be positive and finite, but is {df!r}.")
        self.__attrs_init__(float(df), _Ellipse.of(loc, shape, "shape"))

    @property
    def dim(self) -> int:
        return len(self._ellipse.centre)

    @property
    def log_normalizer(self) -> float:
        """The log of the integral of exp(`log_density`)."""
        volume = np.log(np.sqrt(self.df * np.pi) * self._ellipse.lower.diagonal()).sum()
        ratio = special.gammaln(self.df / 2) - special.gammaln((self.df + self.dim) / 2)
        return float(volume + ratio)

    def log_density(self, x: Array) -> Array:
        return self.log_density_and_gradient(x)[0]

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        distance, pull = self._ellipse.pull(x)
        power = self.df + self.dim
        log_density = -0.5 * power * np.log1p(distance / self.df)
        return log_density, pull * (power / (self.df + distance))[:, None]

    def laplacian(self, x: Array) -> Array:
        distance, pull = self._ellipse.pull(x)
        bend = 2 * np.vecdot(pull, pull) / (self.df + distance) - np.trace(self._ellipse.precision)
        return np.asarray((self.df + self.dim) / (self.df + distance) * bend)

    def initial_point(self) -> Array:
        return self._ellipse.centre

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        z = rng.standard_normal((n, self.dim))
        return self._ellipse.place(z / np.sqrt(rng.chisquare(self.df, (n, 1)) / self.df))

    def quantile(self, u: Array) -> Array:
        """Return draws, by each conditional's inverse, for uniform `u` of shape (n, dim)."""
        z, spread = np.empty(np.shape(u)), np.full(len(u), self.df)
        for j in range(self.dim):
            z[:, j] = special.stdtrit(self.df + j, u[:, j]) * np.sqrt(spread / (self.df + j))
            spread += z[:, j] ** 2
        return self._ellipse.place(z)

    def reflect(self, x: Array) -> Array:
        """Return 2μ − x, which has the same distribution as the draws `x`."""
        return np.asarray(2 * self._ellipse.centre - x)
