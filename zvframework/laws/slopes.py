"""A regression whose slopes vary smoothly with a hub: y = Σᵢ xᵢ·Gᵢ(h) + g(h).

The slopes are combinations of a few shapes, which are fitted too. So one that the draws hardly
show takes its shape from the others.
"""

from __future__ import annotations

import numpy as np
from attrs import frozen
from numpy.polynomial import chebyshev

from zvframework._utils.arrays import Array
from zvframework._utils.regression import solve_normal

EXACT = 1e-9
"""The share of the variance of y that a richer fit need not improve on."""

DEGREE = 14
"""Of the functions of a hub. It is enough for a heavy-tailed prior on a log scale."""

HIGHEST_RANK = 5
"""The most shapes. A correlation or a squared-exponential kernel needs 2, and Matérn's about 5."""

_ONE_SHAPE = 0.1  # the most that constant slopes leave of a scale that is not given as its log
_DECAY = 2.0  # of the expected size of a Chebyshev coefficient, from each degree to the next
_PENALTY = _DECAY ** (2.0 * np.arange(DEGREE + 1))


def functions_of(hub: Array) -> Array:
    """Return Chebyshev polynomials on the range of a `hub`, shape (n, degree + 1)."""
    return chebyshev.chebvander((2 * hub - hub.min() - hub.max()) / np.ptp(hub), DEGREE)


def varying_slopes(
    x: Array, hub: Array, y: Array, others: Array | None = None, highest: int = HIGHEST_RANK
) -> tuple[float, Array]:
    """Fit a standardised `y` to the columns `x`, (n, k), with at most `highest` shapes.

    `others` are further columns, whose slopes are constant. Returns the residual variance, and the
    Chebyshev series of the slopes, shape (degree + 1, k).
    """
    basis = functions_of(hub)
    problem = _Problem(x, basis, basis if others is None else np.hstack([basis, others]), y)
    best = problem.fit(np.eye(DEGREE + 1, 1), 0.0)

    def has_room(rank: int) -> bool:
        return bool(len(y) > 1.5 * (rank * (x.shape[1] + DEGREE) + problem.free.shape[1]))

    fit, constant = best, best.misfit
    for rank in range(1, highest + 1):
        if best.misfit < EXACT or not has_room(rank):
            break
        if rank == 1 and best.misfit > _ONE_SHAPE:
            continue
        if rank == 2:
            fit = problem.fit(np.eye(DEGREE + 1, 2), 0.0)
            if fit.misfit > constant / 2:  # most coordinates are no such hub, and this shows it
                break
        elif rank > 2:
            more = np.linalg.qr(np.hstack([fit.shapes, np.eye(DEGREE + 1, 1, 1 - rank)]))[0]
            fit = problem.fit(more, fit.misfit)
        fit = problem.refined(fit)
        if fit.misfit < best.misfit / 4:
            best = fit
        elif rank > 1:
            break
    return best.misfit, best.series


@frozen(eq=False)
class _Fit:
    """The `shapes`, (degree + 1, rank), and the least squares fit of all else given them."""

    shapes: Array
    design: Array
    gram: Array
    coefficients: Array
    loadings: Array
    misfit: float

    @property
    def series(self) -> Array:
        return np.asarray(self.shapes @ self.loadings)


@frozen(eq=False)
class _Problem:
    x: Array
    basis: Array
    free: Array
    y: Array

    def fit(self, shapes: Array, noise: float) -> _Fit:
        """Fit the loadings of some `shapes`, and g with a penalty that suits the `noise`."""
        (n, k), rank = self.x.shape, shapes.shape[1]
        varying = ((self.basis @ shapes)[:, :, None] * self.x[:, None]).reshape(n, -1)
        design = np.hstack([self.free, varying])
        gram = design.T @ design
        coefficients = _penalised(gram.copy(), self.y @ design, noise * _PENALTY)
        misfit = np.sum((self.y - design @ coefficients) ** 2) / (n - design.shape[1])
        loadings = coefficients[-rank * k :].reshape(rank, k)
        return _Fit(shapes, design, gram, coefficients, loadings, misfit)

    def refined(self, fit: _Fit) -> _Fit:
        """Fit the shapes by the Gauss–Newton method.

        The penalty on high degrees keeps them smooth at the ends, where the draws are few.
        """
        while fit.misfit > EXACT**2:
            rank, residuals = fit.shapes.shape[1], self.y - fit.design @ fit.coefficients
            slopes = (self.x @ fit.loadings.T)[:, :, None] * self.basis[:, None]
            slopes = slopes.reshape(len(self.y), -1)
            present = np.append(fit.shapes.T, fit.coefficients[: DEGREE + 1])
            penalty = fit.misfit * np.tile(_PENALTY, rank + 1)
            mixed = slopes.T @ fit.design
            gram = np.block([[slopes.T @ slopes, mixed], [mixed.T, fit.gram]])
            cross = np.append(residuals @ slopes, residuals @ fit.design)
            step = _penalised(gram, cross, penalty, -present)[: fit.shapes.size].reshape(rank, -1).T
            for length in (1.0, 0.3, 0.1):
                moved = self.fit(np.linalg.qr(fit.shapes + length * step)[0], fit.misfit)
                if moved.misfit < fit.misfit:
                    break
            if moved.misfit > 0.9 * fit.misfit:
                return min(fit, moved, key=lambda each: each.misfit)
            fit = moved
        return fit


def _penalised(gram: Array, cross: Array, penalty: Array, centre: Array | float = 0.0) -> Array:
    """Solve normal equations, with the first coefficients drawn to a `centre` by a `penalty`."""
    first = np.arange(len(penalty))
    gram[first, first] += penalty
    cross[first] += penalty * centre
    return solve_normal(gram, cross)
