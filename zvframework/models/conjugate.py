"""Posteriors with a closed form, against which an estimator can be judged."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import Array, as_points
from zvframework.errors import InputError
from zvframework.models.arguments import as_observations, as_positive
from zvframework.targets.base import Target


@frozen(init=False, eq=False)
class GaussianGaussian(Target):
    """The posterior of θ where yᵢ ~ N(θ, sd²) and θ ~ N(prior_mean, prior_sd²).

    Parameters
    ----------
    y : array, shape (n,)
        The observations.
    sd : float
        Their known standard deviation.
    prior_mean, prior_sd : float

    Attributes
    ----------
    mean, variance : float
        Those of the posterior, which is normal.
    """

    mean: float
    variance: float

    dim = 1
    names = ("theta",)

    def __init__(self, y: Any, sd: float, prior_mean: float, prior_sd: float) -> None:
        data = as_observations(y, "y", least=1)
        centre = as_observations([prior_mean], "prior_mean", least=1).item()
        each = as_positive(sd, "sd").item() ** -2
        prior = as_positive(prior_sd, "prior_sd").item() ** -2
        variance = 1 / (prior + len(data) * each)
        self.__attrs_init__(variance * (prior * centre + each * float(data.sum())), variance)

    def log_density(self, x: Array) -> Array:
        return -0.5 * (as_points(x, 1)[:, 0] - self.mean) ** 2 / self.variance

    def gradient(self, x: Array) -> Array:
        return (self.mean - as_points(x, 1)) / self.variance

    def laplacian(self, x: Array) -> Array:
        return np.full(len(x), -1 / self.variance)

    def initial_point(self) -> Array:
        return np.array([self.mean])

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return rng.normal(self.mean, self.variance**0.5, (n, 1))


@frozen(init=False, eq=False)
class PoissonGamma(Target):
    """The posterior of θ where yᵢ ~ Poisson(θ) and θ ~ Gamma(prior_shape, prior_rate).

    Parameters
    ----------
    y : array, shape (n,)
        The counts.
    prior_shape, prior_rate : float

    Attributes
    ----------
    shape, rate : float
        Those of the posterior, which is Gamma(prior_shape + Σy, prior_rate + n).
    """

    shape: float
    rate: float

    dim = 1
    names = ("theta",)
    bounds = ((0.0, np.inf),)

    def __init__(self, y: Any, prior_shape: float, prior_rate: float) -> None:
        counts = as_observations(y, "y", least=1)
        if (wrong := (counts < 0) | (counts % 1 != 0)).any():
            row = np.argmax(wrong)
            raise InputError(f"y must hold counts, but is {counts[row]} in row {row}.")
        self.__attrs_init__(
            as_positive(prior_shape, "prior_shape").item() + float(counts.sum()),
            as_positive(prior_rate, "prior_rate").item() + len(counts),
        )

    @property
    def mean(self) -> float:
        """The posterior mean."""
        return self.shape / self.rate

    @property
    def variance(self) -> float:
        """The posterior variance."""
        return self.shape / self.rate**2

    def log_density(self, x: Array) -> Array:
        theta = as_points(x, 1)[:, 0]
        log_density = special.xlogy(self.shape - 1, theta) - self.rate * theta
        return np.where(theta < 0, -np.inf, log_density)

    def gradient(self, x: Array) -> Array:
        return (self.shape - 1) / as_points(x, 1) - self.rate

    def laplacian(self, x: Array) -> Array:
        return np.asarray((1 - self.shape) / as_points(x, 1)[:, 0] ** 2)

    def initial_point(self) -> Array:
        return np.array([self.mean])

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return rng.gamma(self.shape, 1 / self.rate, (n, 1))
