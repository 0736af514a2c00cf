"""The rising map ψ that makes a variable z standard normal, fitted to noisy values of its score.

The score is regressed on smooth functions of z and integrated, which gives a density p, its
distribution function F, and ψ = Φ⁻¹(F). Any ψ gives valid controls, since the new score is worked
out from the interpolant itself. Arrays have a column for each of m variables.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from attrs import astuple, frozen
from numpy.polynomial import chebyshev
from scipy import special

from zvframework._utils.arrays import Array
from zvframework.draws.block import SUBSAMPLE

SHAPE_ROWS = 8192
"""The most draws to which a shape is fitted."""

_LINEAR_RANGE = 2.0  # standard deviations, beyond which the cells widen in proportion to z
_DECILE_RANGE = 2 * special.ndtri(0.9)  # of a standard normal
_CELLS = 128  # cubics on them follow the score of a gamma law to 1e-4
_DEGREE = 12  # of the polynomials that follow the score in the bulk
_MARGIN = 0.6  # of the warp, by which the cells pass the draws: from 3.5 to 6.7 deviations
_SECANTS = (0.15, 0.45)  # of the warp, over which the score's slope at an end is taken, twice
_OUTERMOST = 16  # draws at each end, whose residuals show the noise there
_DEEP = 4.0  # in log density: across such a valley even an exact score says nothing of the odds
_GAP = 0.3  # standard deviations without a draw, across which the fitted score starts to stray


def location_scale(y: Array) -> tuple[Array, Array]:
    """Return the mean and the deviation of the normal law with the outer deciles of each column."""
    ordered = np.sort(y[:: 1 + len(y) // SUBSAMPLE], axis=0)
    low, high = ordered[len(ordered) // 10], ordered[-1 - len(ordered) // 10]
    scale = np.where(high > low, (high - low) / _DECILE_RANGE, np.ptp(y, axis=0))
    return (low + high) / 2, np.where(scale > 0, scale, 1.0)


def warp(z: Array) -> Array:
    """Return a variable that follows z in the bulk and log|z| in the tails."""
    return np.arcsinh(z / _LINEAR_RANGE)


@frozen(eq=False)
class NormalScores:
    """ψ as a piecewise cubic in w = warp((z − centre)/scale), which is linear beyond its cells.

    Attributes
    ----------
    centre, scale, first, step : array, shape (m,)
        The cells start at w = first, and have the width `step`.
    cubics : array, shape (4, cells + 2, m)
        The coefficients on each cell, from the constant up. The outermost two are the lines.
    unseen : array, shape (2, m)
        How far F may be off near each end, because of stretches that hold no draw.
    """

    centre: Array
    scale: Array
    first: Array
    step: Array
    cubics: Array
    unseen: Array

    @classmethod
    def fit(cls, z: Array, score: Array) -> NormalScores:
        """Fit values of shape (n, m), where the mean of `score` given `z` is the score of z."""
        centre, scale = location_scale(z)
        curve = _ScoreCurve.fit(warp((z - centre) / scale).T, (score * scale).T)
        first, last = curve.ends.T[:, :, None] + [[[-_MARGIN]], [[_MARGIN]]]
        step = (last - first) / _CELLS
        w = first + step * np.arange(2 * _CELLS + 1) / 2
        slope = curve.continued(w) * _LINEAR_RANGE * np.cosh(w) + np.tanh(w)  # d log p(w)/dw
        rises = step * (slope[:, :-1:2] + 4 * slope[:, 1::2] + slope[:, 2::2]) / 6
        log_p, slope = np.pad(rises.cumsum(axis=1), ((0, 0), (1, 0))), slope[:, ::2]
        p = np.exp((log_p - log_p.max(axis=1, keepdims=True)).clip(min=-600))
        # The mass of a cell is exact for an exponential, and corrected for the bend of log p.
        mass = step * np.maximum(p[:, :-1], p[:, 1:]) * special.exprel(-np.abs(rises))
        mass *= np.exp((-step * np.diff(slope) / 12).clip(-1, 1))
        tails = p[:, [0, -1]] / np.maximum(slope[:, [0, -1]] * [1, -1], 0.5)
        total = mass.sum(axis=1, keepdims=True) + tails.sum(axis=1, keepdims=True)
        below = np.hstack([tails[:, :1], mass]).cumsum(axis=1) / total
        above = np.hstack([mass, tails[:, 1:]])[:, ::-1].cumsum(axis=1)[:, ::-1] / total
        psi = special.ndtri(np.minimum(below, above)) * np.where(below < above, 1, -1)
        slopes = step * np.sqrt(2 * np.pi) * np.exp(np.log(p / total) + psi**2 / 2)
        density = np.array([
            np.interp(*row) for row in zip(curve.ends, w[:, ::2], p / total, strict=True)
        ])  # fmt: skip
        unseen = curve.in_tails(density).T + curve.in_gap
        return cls(centre, scale, first[:, 0], step[:, 0], _rising_cubics(psi, slopes), unseen)

    def take(self, columns: Array) -> NormalScores:
        """Return the maps of some of the variables."""
        return NormalScores(*(array[..., columns] for array in astuple(self, recurse=False)))

    @classmethod
    def join(cls, parts: Sequence[NormalScores]) -> NormalScores:
        """Put the maps of several sets of variables together."""
        arrays = zip(*(astuple(part, recurse=False) for part in parts), strict=True)
        return cls(*(np.concatenate(each, axis=-1) for each in arrays))

    def at(self, z: Array, order: int = 0) -> list[Array]:
        """Return ψ at `z`, shape (..., m), and up to `order` 2 also ψ′ and ψ″/ψ′."""
        u = (z - self.centre) / (self.scale * _LINEAR_RANGE)
        place = (np.arcsinh(u.clip(-1e100, 1e100)) - self.first) / self.step + 1
        cell = np.fmin(np.fmax(place, 0), _CELLS + 1).astype(np.intp)
        place -= cell
        cell = cell * len(self.step) + np.arange(len(self.step))
        a, b, c, d = (each.ravel().take(cell) for each in self.cubics)
        found = [a + place * (b + place * (c + place * d))]
        if order:
            stretch = 1 / np.sqrt(1 + u * u)
            pace = stretch / (self.step * self.scale * _LINEAR_RANGE)
            slope = b + place * (2 * c + 3 * place * d)
            bend = (2 * c + 6 * place * d) / slope - u * stretch * self.step
            found += [slope * pace, bend * pace]
        return found[: order + 1]

    def inverse(self, scores: Array) -> Array:
        """Return the z, shape (k, m), at which ψ has each of k normal `scores`."""
        knots = self.cubics[0, 1:].T
        place = np.array([np.interp(scores, row, np.arange(_CELLS + 1)) for row in knots]).T
        z = self.centre + self.scale * _LINEAR_RANGE * np.sinh(self.first + self.step * place)
        value, slope = self.at(z, 1)
        return np.asarray(z - ((value - scores[:, None]) / slope).clip(-self.scale, self.scale))


def _rising_cubics(values: Array, slopes: Array) -> Array:
    """Join `values` with `slopes` per cell, which are cut so that no cubic falls or is flat."""
    chords = np.diff(values).clip(min=1e-9)
    values = np.pad(chords.cumsum(axis=1), ((0, 0), (1, 0))) + values[:, :1]
    either = np.pad(chords, ((0, 0), (1, 1)), "edge")
    least = np.minimum(either[:, :-1], either[:, 1:])
    slopes = slopes.clip(least / 2.5, 2.5 * least)
    left, right = slopes[:, :-1], slopes[:, 1:]
    cubics = np.zeros((4, len(values), _CELLS + 2))
    cubics[..., 1:-1] = (
        values[:, :-1],
        left,
        3 * chords - 2 * left - right,
        left + right - 2 * chords,
    )
    cubics[:2, :, 0] = values[:, 0] - slopes[:, 0], slopes[:, 0]
    cubics[:2, :, -1] = values[:, -1], slopes[:, -1]
    return np.ascontiguousarray(cubics.swapaxes(1, 2))


@frozen(eq=False)
class _ScoreCurve:
    """The fitted score of the standardised variable, as a function of its warp w.

    Attributes
    ----------
    ends : array, shape (m, 2)
        The least and the greatest w among the draws.
    coefficients : array, shape (m, functions, 1)
    noise : array, shape (m, 2)
        The standard deviation of the residuals, or that of the outermost at each end if larger.
    in_gap : array, shape (m,)
        The error that the worst gap between two draws may cause in F.
    """

    ends: Array
    coefficients: Array
    noise: Array
    in_gap: Array

    @classmethod
    def fit(cls, w: Array, score: Array) -> _ScoreCurve:
        """Fit arrays of shape (m, n), with a penalty on high degrees that grows with the noise."""
        order, n = np.argsort(w, axis=1), w.shape[1]
        ordered = np.take_along_axis(w, order, axis=1)
        ends = ordered[:, [0, -1]]
        basis = _basis(w, ends)
        gram, cross = basis.swapaxes(1, 2) @ basis, basis.swapaxes(1, 2) @ score[:, :, None]
        penalty = np.diag(np.arange(-1, _DEGREE + 3).clip(min=0) ** 4 / 4)
        noise = np.zeros((len(w), 1))
        for _ in range(2):
            ridge = noise[:, :, None] ** 2 * penalty + 1e-12 * n * np.eye(len(penalty))
            coefficients = np.linalg.solve(gram + ridge, cross)
            fitted = (basis @ coefficients)[:, :, 0]
            residuals = score - fitted
            noise = residuals.std(axis=1, keepdims=True)
        # An error of the score across a gap changes the odds of the two sides.
        gaps, shares = np.diff(_LINEAR_RANGE * np.sinh(ordered)), np.arange(1, n) / n
        widths = np.diff(ordered) * _LINEAR_RANGE
        slopes = np.take_along_axis(fitted, order, axis=1)
        depth = gaps * np.minimum(-slopes[:, :-1], slopes[:, 1:])  # of a valley between two modes
        doubt = gaps * (widths / _GAP) ** 2 * noise + (depth / _DEEP).clip(0, 1) ** 3
        in_gap = (doubt * shares * (1 - shares)).max(axis=1)
        few = min(_OUTERMOST, n // 2)
        outer = w <= ordered[:, few - 1, None], w >= ordered[:, -few, None]
        # The curve bends towards these draws, and absorbs about half of their squares.
        at_ends = np.sqrt([2 * np.sum(residuals**2 * side, axis=1) / few for side in outer]).T
        return cls(ends, coefficients, np.maximum(noise, at_ends), in_gap)

    def at(self, w: Array) -> Array:
        """Return the score at points of shape (m, k) within the ends."""
        return np.asarray((_basis(w, self.ends) @ self.coefficients)[:, :, 0])

    def continued(self, w: Array) -> Array:
        """Return the score anywhere: beyond the ends it is a line, or else falls off as 1/z."""
        size, growth = self._at_ends(_SECANTS[0])
        found = self.at(w.clip(self.ends[:, :1], self.ends[:, 1:]))
        for side, sign in enumerate((-1, 1)):
            s, slope, end = (a[:, [side]] for a in (size, growth, self.ends))
            beyond = (sign * _LINEAR_RANGE * (np.sinh(w) - np.sinh(end))).clip(min=0)
            outer = np.where(slope > 0, s + slope * beyond, s / (1 + np.abs(slope) / s * beyond))
            found = np.where(beyond > 0, -sign * outer, found)
        return found

    def in_tails(self, density: Array) -> Array:
        """Return how far the mass beyond each end is in doubt, given p(w) there, shape (m, 2)."""
        (size, near), (_, far) = map(self._at_ends, _SECANTS)
        one, other = (1 / (size + growth / size) for growth in (near, far))  # Mills's ratio
        doubt = np.abs(one - other) + one * (self.noise / size).clip(max=1.0)
        return np.asarray(density / (_LINEAR_RANGE * np.cosh(self.ends)) * doubt)

    def _at_ends(self, secant: float) -> tuple[Array, Array]:
        """Return the inward pull of the score at each end, and its outward slope, each (m, 2)."""
        inner = self.ends + np.minimum(secant, np.diff(self.ends) / 4) * [1, -1]
        at_end, further_in = self.at(self.ends) * [1, -1], self.at(inner) * [1, -1]
        distance = _LINEAR_RANGE * np.abs(np.sinh(self.ends) - np.sinh(inner))
        size = np.maximum(at_end, 1 / np.cosh(self.ends) / _LINEAR_RANGE)
        return size, np.maximum((at_end - further_in) / distance, -0.6 * size**2)


def _basis(w: Array, ends: Array) -> Array:
    """Return functions for normal, exponential and power tails, and for the bulk, (m, n, k)."""
    low, high = np.tanh(ends / 2).T[:, :, None]
    position = (2 * np.tanh(w / 2) - low - high) / (high - low)
    bulk = np.moveaxis(chebyshev.chebvander(position, _DEGREE), 2, 0) / np.cosh(w)
    return np.moveaxis(np.concatenate([[np.ones(w.shape), np.sinh(w), np.tanh(w)], bulk]), 0, 2)
