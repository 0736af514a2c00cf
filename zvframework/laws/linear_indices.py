"""Recognising quantities, from their values, as rising functions of a linear index of the locals.

The index is aᵀu or aᵀξ, plus a function of the hubs. Coefficients, effects, contrasts and
predictions are all of this kind. Any index gives valid controls: what it misses of a quantity
only lowers the gain.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.regression import fold_slices, solve_normal, standardised, without_each_fold
from zvframework.laws.indices import BETTER_LINK, Recogniser, links_for
from zvframework.laws.links import Link

# Shares of a quantity's variance.
_EXACT = 1e-10  # that a fit may leave, and that a loading must exceed
_NEARLY = 1e-6  # that an effect keeps where the map A is known only roughly
_STRAY = 10.0  # times that remainder, which a term must exceed not to be a fit to it
_SERVED = 0.5  # that the locals must explain of what the hubs leave

HUB_DEGREE = 4
"""Of the powers of each hub in an index. They follow exp(h) to 1e-4 for a well-known scale."""


@frozen(eq=False)
class LinearIndices:
    """The index of each quantity that is served, fitted without each fold of the draws.

    Attributes
    ----------
    links : sequence of Link or None
        One for every quantity; None if it is not served.
    left : array, shape (m,)
        The share of each quantity's variance that neither the index nor the hubs explain.
    of_effects : array of bool, shape (served,)
        Whether the index is linear in u, and not in ξ.
    scaled : array of bool, shape (served,)
        Whether it holds an effect that a hub scales, and so is not linear in the coordinates.
    loadings : array, shape (folds, locals, served)
    offsets : array, shape (folds, functions, served)
        The coefficients of the functions of the hubs.
    """

    links: Sequence[Link | None]
    left: Array
    of_effects: Array
    scaled: Array
    loadings: Array
    offsets: Array

    @classmethod
    def fit(
        cls, y: Array, of_hubs: Array, locals_: Array, effects: Array, folds: Array
    ) -> LinearIndices:
        """Fit quantities `y`, (n, m), given the `folds` of the rows.

        `of_hubs` holds 1 and functions of the hubs. `locals_` is ξ, and `effects` is u.
        """
        bases = [effects] if np.array_equal(effects, locals_) else [locals_, effects]
        fits = [_Regression.of(np.hstack([of_hubs, basis]), folds) for basis in bases]
        links, linked = _best_links(y, fits, Recogniser(standardised(locals_).T, len(y), 1))
        left = np.array([fit.left(linked) for fit in fits])
        by_hubs = _Regression.of(of_hubs, folds).left(linked)
        served = (left.min(axis=0) < _SERVED * by_hubs) & (by_hubs > np.sqrt(_EXACT))
        basis = (left.clip(min=_EXACT).argmin(axis=0))[served]
        found = np.zeros((folds.max() + 1, fits[0].columns.shape[1], served.sum()))
        for k, fit in enumerate(fits):
            found[:, :, basis == k] = fit.cross_fitted(linked[:, served][:, basis == k])
        offsets, loadings = np.split(found, [of_hubs.shape[1]], axis=1)
        kept = [link if serve else None for link, serve in zip(links, served, strict=True)]
        return cls(kept, left.min(axis=0), basis == len(bases) - 1, basis > 0, loadings, offsets)


@frozen(eq=False)
class _Regression:
    """Least squares on `columns`, shape (n, k), which are centred on `means` but for the first."""

    columns: Array
    means: Array
    folds: Array
    gram: Array

    @classmethod
    def of(cls, columns: Array, folds: Array) -> _Regression:
        means = np.append(0.0, columns[:, 1:].mean(axis=0))
        centred = columns - means
        return cls(centred, means, folds, centred.T @ centred)

    def left(self, y: Array) -> Array:
        """Return the variance that each column of `y` keeps, as it would be on new draws."""
        n, k = self.columns.shape
        residuals = y - self.columns @ solve_normal(self.gram, self.columns.T @ y)
        return np.asarray(np.mean(residuals**2, axis=0) * (n / (n - k)) ** 2)

    def cross_fitted(self, y: Array) -> Array:
        """Return the coefficients of the columns before centring, shape (folds, k, m)."""
        order = np.argsort(self.folds, kind="stable")
        x, folds = self.columns[order], fold_slices(self.folds[order], self.folds.max() + 1)
        grams, crosses = (without_each_fold(x, each, folds) for each in (x, y[order]))
        coefficients = np.array(list(map(solve_normal, grams, crosses)))
        # An effect may be tiny at most draws, and any stray term would then swamp it.
        least = _EXACT + _STRAY * np.minimum(self.left(y), _NEARLY)
        shares = coefficients**2 * np.diag(self.gram)[:, None] / len(y)
        coefficients[:, 1:] *= shares[:, 1:] > least
        coefficients[:, 0] -= self.means @ coefficients
        coefficients[:, 0] *= coefficients[:, 0] ** 2 > least
        return coefficients


def _best_links(
    y: Array, fits: Sequence[_Regression], recogniser: Recogniser
) -> tuple[list[Link | None], Array]:
    """Return the link that makes each quantity most nearly linear, and the linked values."""

    def left(values: Array) -> Array:
        return np.asarray(np.min([fit.left(values) for fit in fits], axis=0))

    links: list[Link | None] = [next(links_for(column), None) for column in y.T]
    linked = np.column_stack(
        [
            link.to_index(column) if link else 0 * column
            for link, column in zip(links, y.T, strict=True)
        ]
    )
    least = left(linked)
    for j in np.flatnonzero(least > _EXACT):
        coordinate, others = recogniser.coordinate_of(y[:, j]), list(links_for(y[:, j]))[1:]
        if coordinate is not None:
            links[j], linked[:, j] = coordinate.link, coordinate.evaluate(recogniser.x)[0]
        elif others:
            values = np.column_stack([link.to_index(y[:, j]) for link in others])
            if (misfits := left(values)).min() < BETTER_LINK * least[j]:
                links[j], linked[:, j] = others[misfits.argmin()], values[:, misfits.argmin()]
    return links, linked
