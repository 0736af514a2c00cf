"""Finding the hubs that multiply a part of the locals' precision.

A noise scale multiplies the likelihood's part, and the scale of centred effects their prior's.
Each such part gets a weight w(h) = exp(κ·h). The exponents κ are fitted, so the units of a hub do
not matter, and several weights together can follow any other smooth dependence.
"""

from __future__ import annotations

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.regression import regress, solve_normal, standardised

_EXACT = 1e-10  # of the variance of a score, below which a fit is not improved
_ROUNDED = 1e-6  # likewise, what six stored digits may leave; it calls for no further weight
_MOST_WEIGHTS = 7  # the search for eleven takes four times as long
_PROGRESS = 0.15  # times √k, by which a step must lower the sum of the logs of k misfits
_WORTHWHILE = 1.5  # by which a weight must divide a score's misfit, to count


def weighted_columns(weights: Array, effects: Array) -> Array:
    """Return the products of `weights`, (n, t), with 1 and the `effects`, (n, dim)."""
    columns = np.hstack([np.ones((len(effects), 1)), effects])
    return np.asarray((weights[:, :, None] * columns[:, None]).reshape(len(effects), -1))


def find_exponents(x: Array, effects: Array, force: Array, rows: Array, hubs: Array) -> Array:
    """Return κ for each weight, shape (weights, dim). The first weight is 1.

    Parameters
    ----------
    x, effects : array, shape (n, dim)
        The points, and the same with u in place of ξ. Both are standardised.
    force : array, shape (n, dim)
        The score of u, without the prior of non-centred effects.
    rows : array of bool, shape (dim,)
        The scores that are to be explained.
    hubs : array of bool, shape (dim,)
        The hubs that are already known.
    """
    force = force / np.maximum(np.median(np.abs(force), axis=0), np.finfo(float).tiny)
    # In the neck of a funnel the scores are huge, and a few draws would rule every fit.
    damping = 1 / np.sqrt(1 + np.sum(force[:, rows] ** 2, 1, keepdims=True) / max(rows.sum(), 1))
    problem = _Problem(x, effects, force * damping, damping)
    best = fit = problem.fit(np.zeros((1, x.shape[1])), rows & ~hubs)
    room = min(_MOST_WEIGHTS, len(x) // (x.shape[1] + 1))
    while len(fit.exponents) < room and fit.rows.sum() > 1:
        richer = problem.extended(fit)
        if best.gain_from(richer) > 0 and best.gain_from(richer := problem.refined(richer)) > 1:
            best = richer
        elif fit is not best or not richer.improves_on(fit):
            break
        fit = richer  # two scales can hide each other, so one that helps a little gets a partner
    return best.exponents


@frozen(eq=False)
class _Fit:
    """The regression of the scores `rows` on the weighted `columns`.

    `misfits` has one entry for each coordinate, and is that of draws which are left out.
    """

    exponents: Array
    rows: Array
    columns: Array
    projection: Array
    coefficients: Array
    residuals: Array
    misfits: Array

    def gain_from(self, other: _Fit) -> float:
        """Return how much better another fit is, summed over the scores that clearly differ."""
        ratios = np.log((self.misfits + _ROUNDED) / (other.misfits + _ROUNDED))[other.rows]
        return float(np.sum(ratios - ratios.clip(-np.log(_WORTHWHILE), np.log(_WORTHWHILE))))

    def improves_on(self, other: _Fit) -> bool:
        """Whether the misfits are lower than another fit's by enough to go on."""
        fall = np.log(other.misfits / self.misfits)[self.rows]
        return bool(fall.sum() > _PROGRESS * np.sqrt(len(fall)))


@frozen(eq=False)
class _Problem:
    x: Array
    effects: Array
    force: Array
    damping: Array

    def fit(self, exponents: Array, rows: Array) -> _Fit:
        columns = weighted_columns(self.damping * np.exp(self.x @ exponents.T), self.effects)
        projection = solve_normal(columns.T @ columns, np.eye(columns.shape[1])) @ columns.T
        force, misfits = self.force[:, rows], np.ones(len(rows))
        coefficients = projection @ force
        residuals = force - columns @ coefficients
        leverage = np.einsum("nk,kn->n", columns, projection)
        left_out = residuals / (1 - leverage[:, None]).clip(min=_EXACT)
        misfits[rows] = np.mean(left_out**2, axis=0) / np.mean(force**2, axis=0) + _EXACT
        return _Fit(exponents, rows, columns, projection, coefficients, residuals, misfits)

    def extended(self, fit: _Fit) -> _Fit:
        """Add a weight in the coordinate with which the slopes of the scores seem to vary most."""
        inexact = fit.misfits[fit.rows] > _ROUNDED
        if not inexact.any():
            return fit
        residuals, rows = fit.residuals[:, inexact], np.flatnonzero(fit.rows)[inexact]
        evidence = np.zeros((len(rows), self.x.shape[1]))
        for factor in (self.force[:, rows] - residuals, self.effects[:, rows] * self.damping):
            moments = (standardised(residuals * factor).T @ self.x) ** 2 / len(self.x)
            evidence = np.maximum(evidence, moments)
        evidence[np.arange(len(rows)), rows] = 0.0
        hub = evidence.sum(axis=0).argmax()
        own = np.arange(len(fit.rows)) == hub
        # The new exponent starts away from those of the other weights.
        start = own * (min(fit.exponents[:, hub].min(), 0.0) - 0.3)
        return self.fit(np.vstack([fit.exponents, start]), fit.rows & ~own)

    def refined(self, fit: _Fit) -> _Fit:
        """Fit all exponents by the Gauss–Newton method."""
        while True:
            step, before = self._step(fit), fit
            for length in np.array([1.0, 0.3]) / max(np.abs(step).max(), 1.0):
                moved = self.fit(fit.exponents + length * step, fit.rows)
                if np.log(moved.misfits / fit.misfits).sum() < 0:
                    fit = moved
                    break
            if not fit.improves_on(before):
                return fit

    def _step(self, fit: _Fit) -> Array:
        """Return the step in the exponents that lowers the sum of the logs of the misfits."""
        misfits, (count, n) = fit.misfits[fit.rows], (len(fit.exponents), len(self.x))
        hubs = np.flatnonzero(fit.exponents.any(axis=0))
        columns = fit.columns.reshape(n, count, -1).transpose(1, 0, 2)[1:]
        size = np.sqrt(misfits * np.mean(self.force[:, fit.rows] ** 2, axis=0))
        parts = columns @ (fit.coefficients / size).reshape(count, -1, len(size))[1:]
        slopes = np.einsum("tnm,nh->nmth", parts, self.x[:, hubs]).reshape(n, -1)
        slopes = (slopes - fit.columns @ (fit.projection @ slopes)).reshape(n * len(size), -1)
        found = regress(slopes, (fit.residuals / size).ravel())[0]
        step = np.zeros(fit.exponents.shape)
        step[1:, hubs] = found.reshape(count - 1, -1)
        return step
