"""A normal sample whose mean and variance have independent priors."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_points
from zvframework.models.arguments import as_observations, as_positive
from zvframework.samplers.gibbs import Conditional, Gamma, InverseGamma, MetropolisStep, Normal
from zvframework.targets.base import Target


@frozen
class _Summary:
    size: int
    mean: float
    squares: float

    def misfit(self, mean: Array) -> Array:
        """Return ½Σ(y − mean)²."""
        return (self.squares + self.size * (mean - self.mean) ** 2) / 2


def _summarised(y: Any) -> _Summary:
    data = as_observations(y, "y")
    return _Summary(len(data), float(data.mean()), float(len(data) * data.var()))


@frozen(eq=False)
class _NormalSample(Target):
    _y: _Summary = field(converter=_summarised)

    dim = 2
    bounds = ((None, None), (0, None))


@frozen(eq=False)
class NormalMean(_NormalSample):
    """The posterior of (μ, γ) for y ~ N(μ, 1/γ), with μ ~ N(0, prior_sd²) and γ ~ Gamma.

    Parameters
    ----------
    y : array, shape (n,)
    prior_sd : float
    prior_shape, prior_rate : float
        Those of the precision γ.
    """

    prior_sd: float = 10.0
    prior_shape: float = 0.001
    prior_rate: float = 0.001

    names = ("mean", "precision")

    def __attrs_post_init__(self) -> None:
        for name in ("prior_sd", "prior_shape", "prior_rate"):
            as_positive(getattr(self, name), name)

    def log_density(self, x: Array) -> Array:
        x = as_points(x, 2)
        law, (mean, precision) = self._precision_law(x), x.T
        prior = -0.5 * (mean / self.prior_sd) ** 2
        return np.asarray(prior + (law.shape - 1) * np.log(precision) - law.rate * precision)

    def initial_point(self) -> Array:
        centre = np.array([[self._y.mean, 1.0]])
        return np.array([self._y.mean, self._precision_law(centre).mean()[0]])

    def gibbs_blocks(self) -> list[Conditional]:
        """Return the conjugate blocks of the mean and the precision."""
        return [Conditional(0, self._mean_law), Conditional(1, self._precision_law)]

    def _mean_law(self, x: Array) -> Normal:
        weight = self._y.size * x[:, 1]
        variance = 1 / (weight + self.prior_sd**-2)
        return Normal(variance * weight * self._y.mean, np.sqrt(variance))

    def _precision_law(self, x: Array) -> Gamma:
        return Gamma(self.prior_shape + self._y.size / 2, self.prior_rate + self._y.misfit(x[:, 0]))


@frozen(eq=False)
class CauchyMean(_NormalSample):
    """The posterior of (φ, V) for y ~ N(φ, V), with φ ~ Cauchy(0, 1) and V ~ InverseGamma(1, 1).

    Parameters
    ----------
    y : array, shape (n,)
    step_size : float, optional
        That of the Metropolis step that updates φ in `Gibbs`; None has it tuned.
    """

    step_size: float | None = None

    names = ("mean", "variance")

    def log_density(self, x: Array) -> Array:
        x = as_points(x, 2)
        law, (mean, variance) = self._variance_law(x), x.T
        return np.asarray(
            -np.log1p(mean**2) - (law.shape + 1) * np.log(variance) - law.scale / variance
        )

    def initial_point(self) -> Array:
        return np.array([self._y.mean, (2 + self._y.squares) / self._y.size])

    def gibbs_blocks(self) -> list[MetropolisStep | Conditional]:
        """Return a Metropolis step for the mean, and the conjugate block of the variance."""
        return [MetropolisStep(0, self.step_size), Conditional(1, self._variance_law)]

    def _variance_law(self, x: Array) -> InverseGamma:
        return InverseGamma(1 + self._y.size / 2, 1 + self._y.misfit(x[:, 0]))
