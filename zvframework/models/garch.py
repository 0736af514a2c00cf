"""The GARCH(1, 1) model with normal innovations."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_points, even_slices
from zvframework._utils.blocks import CACHED_VALUES
from zvframework.errors import InputError
from zvframework.models.arguments import as_observations, as_positive
from zvframework.targets.base import Target

_ONE = np.ones(1)


@frozen(init=False, eq=False)
class Garch(Target):
    """The posterior of (ω, α, β) where rₜ ~ N(0, hₜ) and hₜ = ω + α·r²ₜ₋₁ + β·hₜ₋₁.

    The priors are independent normals about 0, cut off at 0. Stationarity is not imposed.

    Parameters
    ----------
    returns : array, shape (T,)
        In time order, with mean about zero. The default prior suits returns in percent.
    prior_sd : float or array of shape (3,)
        The standard deviations of the priors before the cut.
    first_variance : float, optional
        h₁; by default the mean square of the returns.
    """

    returns: Array = field(repr=False)
    prior_precision: Array = field(repr=False)
    first_variance: float
    _squares: Array = field(repr=False)
    _inputs: Array = field(repr=False)

    dim = 3
    names = ("omega", "alpha", "beta")
    bounds = ((0.0, np.inf),) * 3

    def __init__(
        self, returns: Any, prior_sd: Any = 1000**0.5, first_variance: float | None = None
    ) -> None:
        series = as_observations(returns, "returns", least=2)
        squares = series**2
        if not squares[1:].any():
            raise InputError("The returns are all zero, so the posterior is improper.")
        first = squares.mean() if first_variance is None else first_variance
        inputs = np.zeros((3, len(series)))  # what ω and α multiply; β acts through the filter
        inputs[0, 1:], inputs[1, 1:] = 1.0, squares[:-1]
        self.__attrs_init__(
            series,
            as_positive(prior_sd, "prior_sd", 3) ** -2,
            as_positive(first, "first_variance").item(),
            squares,
            inputs,
        )

    def log_density(self, x: Array) -> Array:
        return self._evaluate(as_points(x, 3), with_gradient=False)[0]

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self._evaluate(as_points(x, 3), with_gradient=True)

    def initial_point(self) -> Array:
        return np.array([0.1 * self._squares.mean(), 0.1, 0.8])

    @np.errstate(all="ignore")
    def _evaluate(self, x: Array, with_gradient: bool) -> tuple[Array, Array]:
        most = max(16, CACHED_VALUES // len(self.returns))
        if len(x) > most:
            parts = (self._evaluate(x[r], with_gradient) for r in even_slices(0, len(x), most))
            log_densities, scores = zip(*parts, strict=True)
            return np.concatenate(log_densities), np.concatenate(scores)
        poles = np.ones((len(x), 2))
        np.negative(x[:, 2], out=poles[:, 1])
        h = x.dot(self._inputs)
        h[:, 0] = self.first_variance
        _recur(poles, h)
        surprise = self._squares / h
        pull = x * self.prior_precision
        terms = np.log(h)
        terms += surprise
        log_density = -0.5 * (terms.sum(axis=1) + np.vecdot(x, pull))
        log_density[np.isnan(log_density) | (x.min(axis=1, initial=0.0) < 0)] = -np.inf
        if not with_gradient:
            return log_density, pull
        # One backward pass turns ∂/∂hₜ into the total effect of hₜ, for all three derivatives.
        surprise -= 1.0
        effect = np.divide(surprise, h, out=surprise)
        _recur(poles, effect[:, ::-1])
        score = effect.dot(self._inputs.T)
        score[:, 2] = np.vecdot(effect[:, 1:], h[:, :-1])
        return log_density, 0.5 * score - pull


def _recur(poles: Array, series: Array) -> None:
    """Replace each row v by uₜ = vₜ + β·uₜ₋₁, where its row of `poles` is (1, −β)."""
    import scipy.signal

    for pole, row in zip(poles, series, strict=True):
        row[:] = scipy.signal.lfilter(_ONE, pole, row)
