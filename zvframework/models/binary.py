"""Bayesian regression for a binary outcome."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any

import numpy as np
from attrs import field, frozen
from scipy import special

from zvframework._utils.arrays import Array, as_float, as_points
from zvframework.errors import InputError
from zvframework.models.regression_data import as_design, require_proper
from zvframework.samplers.gibbs import Conditional, Latent, MultivariateNormal
from zvframework.targets.base import Target


@frozen(init=False, eq=False)
class BinaryRegression(Target):
    """The posterior of β where P(y = 1) = F(xᵀβ), for a symmetric distribution function F."""

    X: Array = field(repr=False)
    y: Array = field(repr=False)
    names: tuple[str, ...]
    prior_precision: Array | None = field(repr=False)
    _signed: Array = field(repr=False)

    def __init__(self, X: Any, y: Any, prior_sd: Any = None) -> None:
        matrix, outcome, names = as_design(X, y)
        signed = np.asfortranarray(matrix * (2 * outcome - 1)[:, None])
        precision = None
        if prior_sd is None:
            require_proper(signed, names)
        else:
            sd = as_float(prior_sd, "prior_sd")
            if sd.shape not in ((), (len(names),)) or not ((sd > 0) & (sd < np.inf)).all():
                raise InputError(
                    f"prior_sd must be one positive number or {len(names)} of them, or None for a "
                    f"flat prior, but is {prior_sd!r}."
                )
            precision = np.ones(len(names)) / sd**2
        self.__attrs_init__(matrix, outcome, names, precision, signed)

    @abstractmethod
    def _log_likelihood(self, margins: Array) -> Array:
        """Return Σ log F(t) over each row of margins t = (2y − 1)·xᵀβ."""

    @abstractmethod
    def _with_slopes(self, margins: Array) -> tuple[Array, Array]:
        """Return that sum, and (log F)′(t)."""

    @abstractmethod
    def _bends(self, margins: Array, slopes: Array) -> Array:
        """Return (log F)″(t)."""

    @property
    def dim(self) -> int:
        return len(self.names)

    def log_density(self, x: Array) -> Array:
        x = as_points(x, self.dim)
        log_density = self._log_likelihood(x.dot(self._signed.T))
        if self.prior_precision is None:
            return log_density
        return np.asarray(log_density - 0.5 * x**2 @ self.prior_precision)

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        x = as_points(x, self.dim)
        log_density, slopes = self._with_slopes(x.dot(self._signed.T))
        score = slopes.dot(self._signed)
        if self.prior_precision is None:
            return log_density, score
        pull = x * self.prior_precision
        return log_density - 0.5 * np.vecdot(x, pull), score - pull

    def laplacian(self, x: Array) -> Array:
        margins = as_points(x, self.dim) @ self._signed.T
        bends = self._bends(margins, self._with_slopes(margins)[1])
        prior = 0.0 if self.prior_precision is None else self.prior_precision.sum()
        return np.asarray(bends @ (self._signed**2).sum(axis=1) - prior)


class Logit(BinaryRegression):
    """Logistic regression: P(y = 1) = 1/(1 + exp(−xᵀβ)).

    Parameters
    ----------
    X : array or data frame, shape (n, dim)
        Used as given: add a column of ones for an intercept. Column names are kept.
    y : array of 0 and 1, shape (n,)
    prior_sd : float or array of shape (dim,), optional
        The standard deviations of independent normal priors about 0. By default the prior is
        flat, and separable data are refused.
    """

    __slots__ = ()

    def _log_likelihood(self, margins: Array) -> Array:
        return np.asarray(
            (np.minimum(margins, 0.0) - np.log1p(np.exp(-np.abs(margins)))).sum(axis=1)
        )

    def _with_slopes(self, margins: Array) -> tuple[Array, Array]:
        # Beyond the cap, log(1 + eᵗ) = t and the slope is 0, both to rounding.
        capped = np.minimum(margins, 40.0)
        odds = np.exp(capped)
        odds += 1.0
        capped -= np.log(odds)
        return capped.sum(axis=1), np.reciprocal(odds, out=odds)

    def _bends(self, margins: Array, slopes: Array) -> Array:
        return np.asarray(slopes * (slopes - 1))


class Probit(BinaryRegression):
    """Probit regression: P(y = 1) = Φ(xᵀβ).

    Parameters
    ----------
    X, y, prior_sd
        As for `Logit`.
    """

    __slots__ = ()

    def _log_likelihood(self, margins: Array) -> Array:
        return np.asarray(special.log_ndtr(margins).sum(axis=1))

    def _with_slopes(self, margins: Array) -> tuple[Array, Array]:
        # φ/Φ through the scaled error function, which does not cancel in the lower tail.
        slopes = np.sqrt(2 / np.pi) / special.erfcx(margins * -np.sqrt(0.5))
        return self._log_likelihood(margins), slopes

    def _bends(self, margins: Array, slopes: Array) -> Array:
        return np.asarray(-slopes * (margins + slopes))

    def gibbs_blocks(self) -> list[Latent | Conditional]:
        """Return the two blocks of Albert and Chib (1993): the latent utilities, and then β.

        Of the utilities, only the mean of β given them is stored.
        """
        blocks = _AlbertChib.of(self._signed, self.prior_precision)
        return [Latent(blocks.utilities), Conditional(range(self.dim), blocks.coefficients)]


@frozen(eq=False)
class _AlbertChib:
    """With signed rows s, the utilities are w ~ N(sᵀβ, 1) cut at w > 0, and β | w ~ N(CSᵀw, C)."""

    signed: Array
    smoother: Array
    covariance: Array
    root: Array

    @classmethod
    def of(cls, signed: Array, prior_precision: Array | None) -> _AlbertChib:
        prior = [] if prior_precision is None else [np.diag(np.sqrt(prior_precision))]
        basis, upper = np.linalg.qr(np.vstack([signed, *prior]))
        root = np.linalg.inv(upper)
        return cls(signed, basis[: len(signed)] @ root.T, root @ root.T, root)

    def utilities(self, x: Array, rng: np.random.Generator) -> Array:
        margins = x.dot(self.signed.T)
        w = rng.standard_normal(margins.shape)
        w += margins
        # Most plain draws are positive already. The others are drawn again, by inversion.
        again = w < 0
        t = margins[again]
        w[again] = t - special.ndtri_exp(special.log_ndtr(t) - rng.standard_exponential(len(t)))
        return np.asarray(w.dot(self.smoother))

    def coefficients(self, x: Array, mean: Array) -> MultivariateNormal:
        return MultivariateNormal(mean, self.covariance, root=self.root)
