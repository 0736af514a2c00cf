"""A Poisson log-linear model for a contingency table."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_points
from zvframework.errors import InputError
from zvframework.models.arguments import as_observations
from zvframework.samplers.gibbs import LogGamma, SingleSite
from zvframework.targets.base import Target


@frozen(init=False, eq=False)
class LogLinear(Target):
    """The main-effects model yᵢ ~ Poisson(exp(xᵢᵀβ)), under a flat prior.

    The coordinates are an intercept and an effect for each level of each factor, other than the
    level that comes first. Given the others, each exp(βⱼ) has a gamma distribution. `Gibbs`
    mixes faster, and its controls gain more, if a common level comes first.

    Parameters
    ----------
    factors : mapping of str to array of shape (cells,), or data frame
        The level of each factor in each cell.
    counts : array, shape (cells,)

    Attributes
    ----------
    X : array of 0 and 1, shape (cells, dim)
    """

    X: Array = field(repr=False)
    counts: Array = field(repr=False)
    names: tuple[str, ...]
    _columns: Array = field(repr=False)
    _margins: Array = field(repr=False)

    def __init__(self, factors: Mapping[str, Any], counts: Any) -> None:
        y = as_observations(counts, "counts", least=1)
        if (y < 0).any() or not y.any() or not hasattr(factors, "items"):
            raise InputError(
                "LogLinear needs a dict of factors, and counts that are not negative or all zero."
            )
        columns = {"intercept": np.ones(len(y))}
        for factor, given in factors.items():
            cells = np.asarray(given)
            if cells.shape != y.shape:
                raise InputError(f"{factor} has shape {cells.shape}, but counts has {y.shape}.")
            for i, level in enumerate(dict.fromkeys(cells.tolist())):
                if not y[cells == level].any():
                    raise InputError(
                        f"No count falls in {factor} = {level}, so the posterior under a flat "
                        "prior is improper. Merge that level with another, or remove it."
                    )
                if i:
                    columns[f"{factor}[{level}]"] = cells == level
        rows = np.array(list(columns.values()), dtype=float)
        if np.linalg.matrix_rank(rows[:, y > 0]) < len(rows):
            raise InputError(
                "The cells with counts do not determine every effect, so the posterior under a "
                "flat prior may be improper. Remove a factor that repeats others, or merge levels."
            )
        self.__attrs_init__(rows.T, y, tuple(columns), rows, rows @ y)

    @property
    def dim(self) -> int:
        return len(self.names)

    def log_density(self, x: Array) -> Array:
        return self.log_density_and_gradient(x)[0]

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        x = as_points(x, self.dim)
        fitted = np.exp(x @ self._columns) @ self.X
        return x @ self._margins - fitted[:, 0], self._margins - fitted

    def initial_point(self) -> Array:
        return np.linalg.lstsq(self.X, np.log(self.counts + 0.5))[0]

    def gibbs_blocks(self) -> list[SingleSite]:
        """Return one block for each coefficient."""
        return [SingleSite(self._site_law)]

    def next_exp(self, x: Array) -> Array:
        """Return Pg for g = exp(β) under ``Gibbs()`` at the points `x`, shape (n, dim)."""
        fitted = np.exp(x @ self._columns) @ self.X
        return np.asarray(np.exp(x) * (1 + (self._margins / fitted - 1) / self.dim))

    def _site_law(self, x: Array, j: Array) -> LogGamma:
        fitted = np.vecdot(np.exp(x.dot(self._columns)), self._columns.take(j, axis=0))
        return LogGamma(self._margins[j], fitted / np.exp(x[np.arange(len(x)), j]))
