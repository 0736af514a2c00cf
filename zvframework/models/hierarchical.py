"""Logistic regression with an intercept for each group."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import field, frozen
from scipy import special
from scipy.linalg import blas

from zvframework._utils.arrays import Array, as_points
from zvframework._utils.blocks import cached_slices
from zvframework.errors import InputError, listed
from zvframework.models.arguments import as_positive
from zvframework.models.regression_data import as_covariates, as_design, require_aligned
from zvframework.targets.base import Target

_FACTORS = 32  # the terms 1 + exp(η) that share one logarithm


@frozen(init=False, eq=False)
class HierarchicalLogit(Target):
    """The credit-risk model P(y = 1) = 1/(1 + exp(−αⱼ − xᵀβ)) for a member of group j.

    The priors are αⱼ ~ N(μ, σ²), independent normals about 0 for β and μ, and a gamma
    distribution for σ². The coordinates are α, in the sorted order of the groups, then β, μ and σ.
    σ is declared positive, so samplers and controls work with log σ.

    Parameters
    ----------
    X : array, data frame or dict of columns, shape (n, p)
        The covariates, without an intercept. Column names are kept. The default priors suit
        standardised columns.
    y : array of 0 and 1, shape (n,)
    groups : array of labels, shape (n,)
    prior_sd : float or array of shape (p + 1,)
        The standard deviations of the priors of β and μ.
    variance_prior : (shape, rate)
        The gamma prior of σ². The defaults are those of Bressanini et al. (2008).

    Attributes
    ----------
    levels : tuple
        The label of each group.
    """

    names: tuple[str, ...]
    levels: tuple[Any, ...]
    prior_precision: Array = field(repr=False)
    variance_prior: tuple[float, float]
    _covariates: Array = field(repr=False)
    _sizes: Array = field(repr=False)
    _starts: Array = field(repr=False)
    _failures: Array = field(repr=False)
    _successes: Array = field(repr=False)

    def __init__(
        self,
        X: Any,
        y: Any,
        groups: Any,
        prior_sd: Any = 8.0,
        variance_prior: tuple[float, float] = (9 / 5, 25 / 9),
    ) -> None:
        matrix, outcome, columns = as_design(X, y)
        require_aligned(X, groups, "groups")
        levels, group = _as_levels(groups, len(matrix))
        if {"mu", "sigma"} & set(columns):
            raise InputError("The model has parameters mu and sigma. Rename that column of X.")
        sizes = np.bincount(group)

        def totals(weights: Array) -> Array:
            return np.concatenate([np.bincount(group, weights), weights @ matrix, [0.0, 0.0]])

        self.__attrs_init__(
            (*(f"alpha[{level}]" for level in levels), *columns, "mu", "sigma"),
            levels,
            as_positive(prior_sd, "prior_sd", len(columns) + 1) ** -2,
            tuple(as_positive(variance_prior, "variance_prior", 2).tolist()),
            np.ascontiguousarray(matrix[np.argsort(group, kind="stable")].T),
            sizes,
            np.cumsum(sizes) - sizes,
            totals(1 - outcome),
            totals(outcome),
        )

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def bounds(self) -> list[tuple[float, float]]:
        return [(-np.inf, np.inf)] * (self.dim - 1) + [(0.0, np.inf)]

    def log_density(self, x: Array) -> Array:
        return self._evaluate(as_points(x, self.dim), with_gradient=False)[0]

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        return self._evaluate(as_points(x, self.dim), with_gradient=True)

    def initial_point(self) -> Array:
        count = len(self.levels)
        alpha = np.log((self._successes[:count] + 0.5) / (self._failures[:count] + 0.5))
        return np.concatenate([alpha, np.zeros(len(self._covariates)), [alpha.mean(), 1.0]])

    def probability(self, x: Array, X: Any, groups: Any) -> Array:
        """Return P(y = 1) for m new cases under each of n points, shape (n, m).

        Its posterior mean is the predictive probability: use it as the f of an estimate.

        Parameters
        ----------
        x : array, shape (n, dim)
        X : array, data frame or dict of columns, shape (m, p)
            Named columns are matched by name.
        groups : label or array of m labels
        """
        x, count = as_points(x, self.dim), len(self.levels)
        matrix = as_covariates(X, self.names[count:-2])
        labels = np.atleast_1d(groups).tolist()
        if unknown := [label for label in labels if label not in self.levels]:
            raise InputError(
                f"The data have no group {unknown[0]!r}. Use one of {listed(self.levels, 10)}."
            )
        if len(labels) not in (1, len(matrix)):
            raise InputError(f"X has {len(matrix)} rows, but groups has {len(labels)} labels.")
        alpha = x[:, [self.levels.index(label) for label in labels]]
        return np.asarray(special.expit(alpha + x[:, count:-2] @ matrix.T))

    @np.errstate(all="ignore")
    def _evaluate(self, x: Array, with_gradient: bool) -> tuple[Array, Array]:
        count, (log_density, score) = len(self.levels), self._prior(x)
        log_density += x.dot(self._successes)
        score -= self._failures
        for rows in cached_slices(len(x), self._covariates.shape[1]):
            odds = self._predictors(x[rows])
            np.exp(odds, out=odds)
            odds += 1.0
            total = _log_product(odds)
            if total.max(initial=0.0) == np.inf:
                total = np.logaddexp(0.0, self._predictors(x[rows])).sum(axis=1)
            log_density[rows] -= total
            if with_gradient:
                np.reciprocal(odds, out=odds)  # now P(y = 0)
                score[rows, :count] += np.add.reduceat(odds, self._starts, axis=1)
                score[rows, count:-2] += odds.dot(self._covariates.T)
            del odds  # so that the next rows reuse its memory
        log_density[~(x[:, -1] > 0)] = -np.inf
        return log_density, score

    def _predictors(self, x: Array) -> Array:
        """Return η = αⱼ + xᵀβ for every observation, sorted by group."""
        count = len(self.levels)
        eta = x[:, :count].repeat(self._sizes, axis=1)
        # BLAS adds the product in place, which saves a second array of this size.
        return np.asarray(
            blas.dgemm(1.0, self._covariates.T, x[:, count:-2].T, 1.0, eta.T, overwrite_c=True).T
        )

    def _prior(self, x: Array) -> tuple[Array, Array]:
        """Return the log prior density of (α, β, μ, σ), and its gradient."""
        count, (shape, rate) = len(self.levels), self.variance_prior
        sigma, power = x[:, -1], 2 * shape - 1 - count
        variance, offsets = sigma * sigma, x[:, -2:-1] - x[:, :count]
        score = np.empty(x.shape)
        pull = np.divide(offsets, variance[:, None], out=score[:, :count])
        np.multiply(x[:, count:-1], -self.prior_precision, out=score[:, count:-1])
        spread = np.vecdot(offsets, pull)
        log_density = power * np.log(sigma) - rate * variance
        log_density += 0.5 * (np.vecdot(x[:, count:-1], score[:, count:-1]) - spread)
        score[:, -2] -= pull.sum(axis=1)
        score[:, -1] = (power + spread - 2 * rate * variance) / sigma
        return log_density, score


def _log_product(factors: Array) -> Array:
    """Return the sum of the logarithms of each row, or +inf where a partial product overflows."""
    n, length = factors.shape
    whole = length - length % _FACTORS
    products = factors[:, :whole].reshape(n, _FACTORS, whole // _FACTORS).prod(axis=1)
    return np.asarray(np.log(products).sum(axis=1) + np.log(factors[:, whole:].prod(axis=1)))


def _as_levels(groups: Any, rows: int) -> tuple[tuple[Any, ...], Array]:
    """Return the sorted labels, and the position among them of each row's label."""
    labels = np.asarray(groups)
    if labels.shape != (rows,):
        raise InputError(f"groups has shape {labels.shape}, but X has {rows} rows.")
    try:
        levels, group = np.unique(labels, return_inverse=True)
        if (levels == levels).all():
            return tuple(levels.tolist()), group
    except TypeError:
        pass
    raise InputError("groups has missing labels, or labels of mixed types. Give every row one.")
