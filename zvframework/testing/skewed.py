"""The target on which parts are checked by default."""

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import Array
from zvframework.draws.draws import Draws
from zvframework.targets.base import Target


@frozen
class Skewed(Target):
    """log Gamma(6), and log Gamma(4) plus half the first: no symmetry hides a fault."""

    dim = 2

    def log_density(self, x: Array) -> Array:
        return self.log_density_and_gradient(x)[0]

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        z = x @ np.array([[1, -0.5], [0, 1]])
        log_density = (np.array([6, 4]) * z - np.exp(z)).sum(axis=1)
        return log_density, (np.array([6, 4]) - np.exp(z)) @ np.array([[1, 0], [-0.5, 1]])

    def quantile(self, u: Array) -> Array:
        return _sheared(special.gammaincinv([6, 4], u))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return _sheared(rng.gamma([6, 4], size=(n, 2)))


def _sheared(gammas: Array) -> Array:
    x: Array = np.log(gammas) @ np.array([[1, 0.5], [0, 1]])
    return x


def skewed_draws(rng: np.random.Generator) -> Draws:
    """Return a few independent draws, with their target."""
    return Draws(Skewed().sample(200, rng), target=Skewed())
