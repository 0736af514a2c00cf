"""The hierarchical model of linear growth of Gelfand, Hills, Racine-Poon and Smith (1990)."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_float, as_points
from zvframework.errors import InputError
from zvframework.models.arguments import as_observations
from zvframework.samplers.gibbs import Conditional, InverseGamma, InverseWishart, MultivariateNormal
from zvframework.targets.base import Target

_MEAN_PRECISION = 1e-6
_DF = 2
_NOISE_PRIOR = 0.001
_SHARED = ("alpha_mean", "beta_mean", "alpha_var", "alpha_beta_cov", "beta_var", "noise_var")


@frozen(init=False, eq=False)
class GrowthCurves(Target):
    """yᵢⱼ ~ N(αᵢ + βᵢtⱼ, σ²), with (αᵢ, βᵢ) ~ N(μ, Σ) for each of k subjects.

    The 2k + 6 coordinates are α₀, β₀, α₁, β₁, …, then μ, the upper triangle of Σ, and σ². The
    priors are μ ~ N(0, 10⁶I), Σ ~ InverseWishart(2, diag(prior_scale)) and
    σ² ~ InverseGamma(0.001, 0.001).

    Parameters
    ----------
    y : array, shape (k, times)
    times : array, shape (times,)
    prior_scale : pair of float
        The default suits the weights of rats, in grams against days.
    """

    y: Array = field(repr=False)
    _design: Array = field(repr=False)
    prior_scale: Array

    def __init__(self, y: Any, times: Any, prior_scale: Any = (200.0, 0.2)) -> None:
        data, t = as_observations(y, "y", 2, least=4), as_observations(times, "times")
        if data.shape[1] != len(t) or not np.ptp(t):
            raise InputError(
                f"y has shape {data.shape}, so times needs {data.shape[1]} entries, one for each "
                f"column and not all equal, but is {t}."
            )
        scale = np.array(as_float(prior_scale, "prior_scale"))
        if scale.shape != (2,) or not ((scale > 0) & (scale < np.inf)).all():
            raise InputError(f"prior_scale must be two positive numbers, but is {prior_scale!r}.")
        self.__attrs_init__(data, np.column_stack([np.ones(len(t)), t]), scale)

    @property
    def dim(self) -> int:
        return 2 * len(self.y) + 6

    @property
    def names(self) -> tuple[str, ...]:
        return (*(f"{p}[{i}]" for i in range(len(self.y)) for p in ("alpha", "beta")), *_SHARED)

    @property
    def bounds(self) -> list[tuple[int, None] | None]:
        return [(0, None) if name.endswith("_var") else None for name in self.names]

    def log_density(self, x: Array) -> Array:
        x = as_points(x, self.dim)
        spread, noise = self._spread_law(x), self._noise_law(x)
        determinant = x[:, -4] * x[:, -2] - x[:, -3] ** 2
        with np.errstate(all="ignore"):
            log_density = (
                -0.5 * _MEAN_PRECISION * (x[:, -6:-4] ** 2).sum(axis=1)
                - 0.5 * (spread.df + 3) * np.log(determinant)
                - 0.5 * (spread.scale * _precision(x)).sum(axis=(1, 2))
                - (noise.shape + 1) * np.log(x[:, -1])
                - noise.scale / x[:, -1]
            )
        return np.where((determinant > 0) & (x[:, [-4, -1]] > 0).all(axis=1), log_density, -np.inf)

    def initial_point(self) -> Array:
        lines = np.linalg.lstsq(self._design, self.y.T)[0].T
        x = np.concatenate([lines.ravel(), lines.mean(axis=0), np.zeros(4)])[None]
        x[:, -4:-1], x[:, -1] = self._spread_law(x).mean(), self._noise_law(x).mean()
        return np.asarray(x[0])

    def gibbs_blocks(self) -> list[Conditional]:
        """Return four conjugate blocks: all the lines, μ, Σ and σ²."""
        end = self.dim - 6
        return [
            Conditional(range(end), self._lines_law),
            Conditional([end, end + 1], self._mean_law),
            Conditional(range(end + 2, end + 5), self._spread_law),
            Conditional(end + 5, self._noise_law),
        ]

    def with_precision(self, x: Array) -> Array:
        """Return the points `x` with Σ⁻¹ in place of Σ, shape (n, dim).

        These are better trial functions than the coordinates, since the lines' conditional means
        are more nearly linear in Σ⁻¹.
        """
        return np.hstack([x[:, :-4], _precision(x)[:, *np.triu_indices(2)], x[:, -1:]])

    def next_with_precision(self, x: Array) -> Array:
        """Return Pg for g = `with_precision` under ``Gibbs()`` at `x`, shape (n, dim)."""
        spread = self._spread_law(x)
        redrawn = [
            self._lines_law(x).mean().reshape(len(x), -1),
            self._mean_law(x).mean(),
            spread.df * np.linalg.inv(spread.scale)[:, *np.triu_indices(2)],
            self._noise_law(x).mean(),
        ]
        return np.asarray((3 * self.with_precision(x) + np.column_stack(redrawn)) / 4)

    def _lines_law(self, x: Array) -> MultivariateNormal:
        precision, noise = _precision(x), x[:, -1, None, None]
        covariance = np.linalg.inv(precision + self._design.T @ self._design / noise)
        pull = self.y @ self._design / noise + x[:, None, -6:-4] @ precision
        return MultivariateNormal(pull @ covariance, covariance)

    def _mean_law(self, x: Array) -> MultivariateNormal:
        precision = _precision(x)
        covariance = np.linalg.inv(len(self.y) * precision + _MEAN_PRECISION * np.eye(2))
        total = np.ones((1, len(self.y))) @ _lines(x)
        return MultivariateNormal((total @ precision @ covariance)[:, 0], covariance)

    def _spread_law(self, x: Array) -> InverseWishart:
        deviations = _lines(x) - x[:, None, -6:-4]
        scale = np.diag(self.prior_scale) + deviations.mT @ deviations
        return InverseWishart(_DF + len(self.y), scale)

    def _noise_law(self, x: Array) -> InverseGamma:
        residuals = (_lines(x) @ self._design.T - self.y).reshape(len(x), -1)
        squares = np.vecdot(residuals, residuals)
        return InverseGamma(_NOISE_PRIOR + self.y.size / 2, _NOISE_PRIOR + squares / 2)


def _lines(x: Array) -> Array:
    """Return each subject's (α, β), shape (n, k, 2)."""
    return x[:, :-6].reshape(len(x), -1, 2)


def _precision(x: Array) -> Array:
    """Return Σ⁻¹, shape (n, 2, 2)."""
    determinant = x[:, -4] * x[:, -2] - x[:, -3] ** 2
    return np.asarray(x[:, [[-2, -3], [-3, -4]]] * [[1, -1], [-1, 1]] / determinant[:, None, None])
