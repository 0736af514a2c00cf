"""A mixture of two normal distributions, whose labels can switch."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import field, frozen
from scipy import special

from zvframework._utils.arrays import Array, as_points
from zvframework.errors import InputError
from zvframework.models.arguments import as_observations
from zvframework.samplers.gibbs import Beta, Conditional, InverseGamma, Latent, Normal
from zvframework.targets.base import Target

_PRIOR_SHAPE = 2.0
_PRIOR_SCALE = 0.02


@frozen(init=False, eq=False)
class NormalMixture(Target):
    """The posterior of (μ₀, μ₁, σ₀², σ₁², p) for y ~ p·N(μ₀, σ₀²) + (1 − p)·N(μ₁, σ₁²).

    For data with midpoint ξ and range R, the priors are μⱼ ~ N(ξ, R²),
    σⱼ² ~ InverseGamma(2, 0.02R²) and a uniform p. They treat both labels alike, so estimate
    functions that do not depend on the labels, such as `ordered`.

    Parameters
    ----------
    y : array, shape (n,)
    """

    y: Array = field(repr=False)
    _centre: float = field(repr=False)
    _range: float = field(repr=False)
    _powers: Array = field(repr=False)
    _totals: Array = field(repr=False)

    dim = 5
    names = ("mean[0]", "mean[1]", "variance[0]", "variance[1]", "weight")
    bounds = (None, None, (0, None), (0, None), (0, 1))

    def __init__(self, y: Any) -> None:
        data = as_observations(y, "y")
        if not np.ptp(data):
            raise InputError(
                "Every y is the same, and the priors need their range. Check the data."
            )
        centre = (data.min() + data.max()) / 2
        powers = (data - centre) ** np.arange(3)[:, None]
        self.__attrs_init__(data, centre, np.ptp(data), powers, powers.sum(axis=1))

    def log_density(self, x: Array) -> Array:
        x = as_points(x, self.dim)
        terms, variances = self._quadratics(x) @ self._powers, x[:, 2:4]
        prior = (
            -0.5 * ((x[:, :2] - self._centre) / self._range) ** 2
            - (_PRIOR_SHAPE + 1) * np.log(variances)
            - _PRIOR_SCALE * self._range**2 / variances
        )
        return np.asarray(np.logaddexp(terms[:, 0], terms[:, 1]).sum(axis=1) + prior.sum(axis=1))

    def initial_point(self) -> Array:
        variance = self.y.var()
        return np.array([*np.quantile(self.y, [0.25, 0.75]), variance / 2, 2 * variance, 0.5])

    def gibbs_blocks(self) -> list[Conditional | Latent]:
        """Return four blocks: the means, the variances, the weight and the latent labels.

        Of the labels, only the first component's Σ(y − ξ)ᵏ for k = 0, 1, 2 are stored.
        """
        return [
            Conditional([0, 1], self._means_law),
            Conditional([2, 3], self._variances_law),
            Conditional(4, self._weight_law),
            Latent(self._labels),
        ]

    def ordered(self, x: Array) -> Array:
        """Return the smaller mean and its component's standard deviation at `x`, shape (n, 2)."""
        return np.column_stack([x[:, :2].min(axis=1), _of_lower(x, np.sqrt(x[:, 2:4]))])

    def next_ordered(self, x: Array, latent: Array) -> Array:
        """Return Pg for g = `ordered` under ``Gibbs()``, given `x` and `latent`, shape (n, 2)."""
        means, variances = self._means_law(x, latent), self._variances_law(x, latent)
        spread = np.hypot(*means.scale.T)
        gap = (means.loc[:, 1] - means.loc[:, 0]) / spread
        lower = special.ndtr(gap[:, None] * [1, -1])  # the chance of drawing the smaller mean
        least = np.vecdot(lower, means.loc) - spread * np.exp(-(gap**2) / 2) / np.sqrt(2 * np.pi)
        new_sd = np.sqrt(variances.scale) * special.poch(variances.shape, -0.5)
        now = self.ordered(x)
        after_means = np.column_stack([least, np.vecdot(lower, np.sqrt(x[:, 2:4]))])
        after_variances = np.column_stack([now[:, 0], _of_lower(x, new_sd)])
        return np.asarray((after_means + after_variances + 2 * now) / 4)

    def _quadratics(self, x: Array) -> Array:
        """Return log(weight × density) of each component in powers of y − ξ, shape (n, 2, 3)."""
        shift, precision = x[:, :2] - self._centre, 1 / x[:, 2:4]
        weights = np.column_stack([x[:, 4], 1 - x[:, 4]])
        constant = np.log(weights * np.sqrt(precision)) - precision * shift**2 / 2
        return np.stack([constant, precision * shift, -precision / 2], axis=2)

    def _labels(self, x: Array, rng: np.random.Generator) -> Array:
        quadratics = self._quadratics(x)
        against = np.exp(np.minimum((quadratics[:, 1] - quadratics[:, 0]) @ self._powers, 700.0))
        return np.asarray((rng.random(against.shape) * (1 + against) < 1) @ self._powers.T)

    def _sums(self, latent: Array) -> Array:
        """Return Σ(y − ξ)ᵏ for k = 0, 1, 2 in each component, shape (3, n, 2)."""
        return np.array([latent, self._totals - latent]).T

    def _means_law(self, x: Array, latent: Array) -> Normal:
        count, total, _ = self._sums(latent)
        variance = 1 / (count / x[:, 2:4] + self._range**-2)
        return Normal(self._centre + variance * total / x[:, 2:4], np.sqrt(variance))

    def _variances_law(self, x: Array, latent: Array) -> InverseGamma:
        (count, total, squares), shift = self._sums(latent), x[:, :2] - self._centre
        misfit = (squares - 2 * shift * total + count * shift**2) / 2
        return InverseGamma(_PRIOR_SHAPE + count / 2, _PRIOR_SCALE * self._range**2 + misfit)

    def _weight_law(self, x: Array, latent: Array) -> Beta:
        return Beta(1 + latent[:, 0], 1 + len(self.y) - latent[:, 0])


def _of_lower(x: Array, values: Array) -> Array:
    """Pick, from values of shape (n, 2), that of the component with the smaller mean."""
    return np.where(x[:, 0] < x[:, 1], values[:, 0], values[:, 1])
