"""The conditional distributions that have densities."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from attrs import field, frozen
from scipy import special

from zvframework._utils.arrays import Array
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.samplers.gibbs.base import Law, Shape, of_element


class _Symmetric(Law):
    def fresh(self, rng: np.random.Generator, shape: Shape) -> Sequence[Array]:
        # An antithetic pair averages the linear part of any function exactly.
        values = self.draw(rng, shape)
        return [values, 2 * np.asarray(self.mean()) - values]


@defers_to_overrides
@frozen(eq=False)
class Normal(_Symmetric):
    """Independent normal coordinates, with means `loc` and standard deviations `scale`."""

    loc: Array
    scale: Array

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return self.loc + self.scale * rng.standard_normal(shape)

    def mean(self) -> Array:
        return self.loc

    def covariance(self) -> Array:
        return self.scale**2

    def log_density(self, values: Array) -> Array:
        return np.asarray(-0.5 * ((values - self.loc) / self.scale) ** 2)

    def cdf(self, thresholds: Array, shape: Shape, element: int) -> Array:
        loc, scale = of_element(shape, element, self.loc, np.abs(self.scale))
        with np.errstate(all="ignore"):  # a scale of 0 is a point mass
            return np.where(scale > 0, special.ndtr((thresholds - loc) / scale), loc <= thresholds)


@defers_to_overrides
@frozen(eq=False)
class MultivariateNormal(_Symmetric):
    """A normal vector, or r independent ones that share their covariance.

    Parameters
    ----------
    loc : array, shape (n, p) or (n, r, p)
    cov : array, shape (p, p) or (n, p, p)
    root : array shaped like `cov`, optional
        Any L with LLᵀ = cov, which spares a factorisation at each step.
    """

    loc: Array
    cov: Array
    root: Array | None = field(default=None, kw_only=True)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        root = np.linalg.cholesky(self.cov) if self.root is None else self.root
        noise = rng.standard_normal(shape)
        vectors = noise.reshape(*shape[: root.ndim - 2], -1, root.shape[-1])
        return self.mean() + (vectors @ root.mT).reshape(shape)

    def mean(self) -> Array:
        return self.loc.reshape(len(self.loc), -1) if np.ndim(self.loc) == 3 else self.loc

    def covariance(self) -> Array:
        matrices = np.reshape(self.cov, (-1, *np.shape(self.cov)[-2:]))
        return np.kron(np.eye(self.loc.shape[1]), matrices) if np.ndim(self.loc) == 3 else matrices

    def log_density(self, values: Array) -> Array:
        root = np.linalg.cholesky(self.cov) if self.root is None else self.root
        deviations = (values - self.mean()).reshape(len(values), -1, root.shape[-1])
        return np.asarray(-0.5 * (np.linalg.solve(root, deviations.mT) ** 2).sum(axis=(1, 2)))

    def cdf(self, thresholds: Array, shape: Shape, element: int) -> Array:
        (loc,), j = of_element(shape, element, self.mean()), element % np.shape(self.cov)[-1]
        return Normal(loc[:, 0], np.asarray(self.cov)[..., j, j] ** 0.5).cdf(
            thresholds, shape[:1], 0
        )


@defers_to_overrides
@frozen(eq=False)
class Gamma(Law):
    """Independent coordinates with density ∝ x^(shape − 1) exp(−rate·x).

    Parameters
    ----------
    shape, rate : array that broadcasts to the shape of a draw
    """

    shape: Array | float
    rate: Array

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return rng.standard_gamma(self.shape, shape) / self.rate

    def mean(self) -> Array:
        return self.shape / self.rate

    def covariance(self) -> Array:
        variance: Array = self.shape / self.rate**2
        return variance

    def log_density(self, values: Array) -> Array:
        return np.asarray((self.shape - 1) * np.log(values) - self.rate * values)

    def cdf(self, thresholds: Array, shape: Shape, element: int) -> Array:
        a, rate = of_element(shape, element, self.shape, self.rate)
        return np.asarray(special.gammainc(a, rate * np.maximum(thresholds, 0)))


@defers_to_overrides
@frozen(eq=False)
class InverseGamma(Law):
    """The reciprocal of ``Gamma(shape, scale)``. It has a mean if shape > 1, a variance if > 2.

    Parameters
    ----------
    shape, scale : array that broadcasts to the shape of a draw
    """

    shape: Array | float
    scale: Array

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return self.scale / rng.standard_gamma(self.shape, shape)

    def mean(self) -> Array:
        return self.scale / np.maximum(self.shape - 1, 0.0)

    def covariance(self) -> Array:
        variance: Array = self.mean() ** 2 / np.maximum(self.shape - 2, 0.0)
        return variance

    def log_density(self, values: Array) -> Array:
        return -(self.shape + 1) * np.log(values) - self.scale / values

    def cdf(self, thresholds: Array, shape: Shape, element: int) -> Array:
        a, scale = of_element(shape, element, self.shape, self.scale)
        with np.errstate(divide="ignore"):
            return np.asarray(
                special.gammaincc(a, scale / np.where(thresholds > 0, thresholds, 0.0))
            )


@defers_to_overrides
@frozen(eq=False)
class LogGamma(Law):
    """The logarithm of ``Gamma(shape, rate)``.

    Parameters
    ----------
    shape, rate : array that broadcasts to the shape of a draw
    """

    shape: Array
    rate: Array

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return np.log(rng.standard_gamma(self.shape, shape) / self.rate)

    def mean(self) -> Array:
        mean: Array = special.digamma(self.shape) - np.log(self.rate)
        return mean

    def covariance(self) -> Array:
        variance: Array = special.polygamma(1, self.shape)
        return variance

    def log_density(self, values: Array) -> Array:
        return np.asarray(self.shape * values - self.rate * np.exp(values))

    def cdf(self, thresholds: Array, shape: Shape, element: int) -> Array:
        with np.errstate(over="ignore"):
            return Gamma(self.shape, self.rate).cdf(np.exp(thresholds), shape, element)


@defers_to_overrides
@frozen(eq=False)
class Beta(Law):
    """Independent coordinates with density ∝ x^(a − 1) (1 − x)^(b − 1).

    Parameters
    ----------
    a, b : array that broadcasts to the shape of a draw
    """

    a: Array
    b: Array

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return rng.beta(self.a, self.b, shape)

    def mean(self) -> Array:
        mean: Array = self.a / (self.a + self.b)
        return mean

    def covariance(self) -> Array:
        variance: Array = self.mean() * (1 - self.mean()) / (self.a + self.b + 1)
        return variance

    def log_density(self, values: Array) -> Array:
        return np.asarray((self.a - 1) * np.log(values) + (self.b - 1) * np.log1p(-values))

    def cdf(self, thresholds: Array, shape: Shape, element: int) -> Array:
        a, b = of_element(shape, element, self.a, self.b)
        return np.asarray(special.betainc(a, b, np.clip(thresholds, 0, 1)))


@defers_to_overrides
@frozen(eq=False)
class InverseWishart(Law):
    """A covariance matrix Σ whose inverse is Wishart(df, scale⁻¹), for `scale` of shape (n, p, p).

    The block's coordinates are the upper triangle, row by row: Σ₀₀, Σ₀₁, …, Σ₁₁, ….

    Parameters
    ----------
    df : float
    scale : array, shape (n, p, p)
    """

    df: float
    scale: Array

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        n, p = shape[0], self.scale.shape[-1]
        # Bartlett's decomposition: AAᵀ is Wishart(df, I).
        steps = np.arange(p)
        lower = rng.standard_normal((n, p, p)) * (steps[:, None] > steps)
        lower[:, steps, steps] = np.sqrt(rng.chisquare(self.df - steps, (n, p)))
        root = np.linalg.solve(lower, np.linalg.cholesky(self.scale).mT)
        return (root.mT @ root)[:, steps[:, None] <= steps]

    def mean(self) -> Array:
        p = self.scale.shape[-1]
        return self.scale[..., *np.triu_indices(p)] / max(self.df - p - 1, 0.0)

    def covariance(self) -> Array:
        p = self.scale.shape[-1]
        s, spare, (k, m) = self.scale.reshape(-1, p, p), self.df - p, np.triu_indices(p)
        i, j = k[:, None], m[:, None]
        crossed = s[:, i, k] * s[:, j, m] + s[:, i, m] * s[:, j, k]
        top = 2 * s[:, i, j] * s[:, None, k, m] + (spare - 1) * crossed
        variance: Array = top / (spare * (spare - 1) ** 2 * max(spare - 3, 0.0))
        return variance

    def log_density(self, values: Array) -> Array:
        p = self.scale.shape[-1]
        matrices, (i, j) = np.empty((len(values), p, p)), np.triu_indices(p)
        matrices[:, i, j] = matrices[:, j, i] = values
        trace = (np.linalg.inv(matrices) * self.scale).sum(axis=(1, 2))
        return np.asarray(-0.5 * ((self.df + p + 1) * np.linalg.slogdet(matrices)[1] + trace))

    def cdf(self, thresholds: Array, shape: Shape, element: int) -> Array | None:
        p = self.scale.shape[-1]
        i, j = np.transpose(np.triu_indices(p))[element]
        variance = InverseGamma((self.df - p + 1) / 2, self.scale[..., i, i] / 2)
        return variance.cdf(thresholds, shape[:1], 0) if i == j else None
