"""Undoing a non-centred parameterisation, under which dependent effects are hard to fit."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.options import require_adapted, with_state
from zvframework._utils.regression import inverse_squares, projector, standardised_rows
from zvframework.coordinates.base import CoordinateMap
from zvframework.hierarchy.straightening import learning_rows

_DRAWS_PER_COORDINATE = 4  # the regressions have two columns for each
_MOST_SUSPECTS = 12  # each adds the columns of its prior to a regression
_DEGREE = 6  # of the polynomial that stands for the score of a scale's prior
_FEWEST_EFFECTS = 3  # of one scale; one or two products fit too many scores by chance
_FAR = 2.0  # standard deviations of their prior, within which most effects must lie
_MISFIT = 0.02  # of a score's variance; it is not 0 if a scale is a logit, as under a uniform prior


@frozen(eq=False, repr=False)
class Centring(CoordinateMap):
    """The map that multiplies non-centred effects by their scales.

    If the likelihood depends on normal z of variance v only through z·exp(c·h), the score of h is
    c·Σ zⱼ(sⱼ + zⱼ/v) plus a function of h. `adapt` finds every such scale h, its effects and c by
    regressing the scores on each zⱼsⱼ and zⱼ², so the coordinates may be in any units. For the
    centred effects the scales change only the prior's part of the precision matrix, which suits a
    `Straightening` with rotations.

    Where there is no such scale, or fewer than four draws for each coordinate, nothing is changed.

    Papaspiliopoulos, Roberts and Sköld (2007) compare the two parameterisations.

    Examples
    --------
    Four effects z·exp(h) are each observed once as 0, with unit noise.

    >>> rng = np.random.default_rng(0)
    >>> h = rng.normal(0, 0.3, (2000, 1))
    >>> z = rng.standard_normal((2000, 4)) / np.sqrt(1 + np.exp(2 * h))
    >>> pull = -z * np.exp(2 * h)
    >>> score = np.hstack([pull - z, (z * pull).sum(axis=1, keepdims=True) - 9 * h])
    >>> zv.Centring().adapt(zv.Block(zv.Draws(np.hstack([z, h]), score))).scales
    (4,)
    """

    _learned: tuple[Array, Array, Array] | None = field(default=None, init=False)

    @property
    def scales(self) -> tuple[int, ...]:
        """The positions of the scales, once the map has been adapted."""
        return tuple(self._parts[0].tolist())

    def adapt(self, sample: Any) -> Centring:
        if self._learned is not None:
            return self
        rows = learning_rows(sample)
        dim = len(rows.names)
        scales, powers = np.empty(0, dtype=int), np.empty((0, dim))
        if _DRAWS_PER_COORDINATE * dim <= len(rows):
            scales, powers = _scales(rows.x.T, rows.gradient.T)
        return with_state(self, _learned=(scales, powers, rows.x[:, scales].mean(axis=0)))

    def transform(self, x: Array, score: Array) -> tuple[Array, Array]:
        (scales, powers, _), factors = self._parts, self._factors(x)
        moved = score / factors
        moved[:, scales] -= (x * score + 1) @ powers.T
        return x * factors, moved

    def points(self, x: Array) -> Array:
        return x * self._factors(x)

    def rename(self, names: Sequence[str]) -> Sequence[str]:
        scaled = np.count_nonzero(self._parts[1], axis=0).tolist()
        return [f"centred({n})" if moved else n for n, moved in zip(names, scaled, strict=True)]

    def _factors(self, x: Array) -> Array:
        scales, powers, centre = self._parts
        return np.asarray(np.exp((x[:, scales] - centre) @ powers))

    @property
    def _parts(self) -> tuple[Array, Array, Array]:
        """The positions of the scales, their powers (scales, dim), and their means."""
        return require_adapted(self, self._learned)


def _scales(x: Array, score: Array) -> tuple[Array, Array]:
    """Return the scales among coordinates of shape (dim, n), and their power in each coordinate."""
    products, squares, found = x * score, x * x, {}
    _, explained = _regressed(score, np.vstack([products, squares]))
    suspects, powers = np.argsort(-explained)[:_MOST_SUSPECTS], np.arange(_DEGREE + 1)[:, None]
    priors = {k: np.tanh(standardised_rows(x[k]) / 3) ** powers for k in suspects}
    slopes, _ = _regressed(score, np.vstack([products, squares, *(p[1:] for p in priors.values())]))
    for k, prior in priors.items():
        # The effects of a scale share its power, up to whole multiples. Only that power is fitted.
        leading = slopes[k, np.argmax(np.abs(slopes[k]) * products.std(axis=1))]
        ratios = np.round(slopes[k] / leading)
        effects = np.flatnonzero(ratios)
        columns = np.vstack([ratios @ products, squares[effects], prior])
        fit = score[k] @ projector(columns)
        # Each effect's z²/v. A centred effect can mimic the identity, but not with such a prior.
        sizes = fit[1 : 1 + len(effects)] * squares[effects].mean(1) / (fit[0] * ratios[effects])
        normal = len(effects) >= _FEWEST_EFFECTS and sizes.min() > 0 and np.median(sizes) < _FAR**2
        if normal and (score[k] - fit @ columns).var() < _MISFIT * score[k].var():
            found[k] = fit[0] * ratios
    scales = np.array(sorted(found), dtype=int)
    table = np.reshape([found[k] for k in scales], (len(scales), len(x)))
    table[:, scales] = 0.0  # the scales stay as they are, so that the map can be inverted
    return scales, table


def _regressed(score: Array, columns: Array) -> tuple[Array, Array]:
    """Regress the j-th score on all `columns` but the j-th, which is its own product.

    Returns the slopes on the products, shape (dim, dim), and the share of variance explained.
    """
    dim, columns = len(score), columns - columns.mean(axis=1, keepdims=True)
    inverse, sums = inverse_squares(columns), score @ columns.T
    slopes, total = sums @ inverse, score.var(axis=1) * score.shape[1]
    slopes -= (slopes.diagonal() / inverse.diagonal()[:dim])[:, None] * inverse[:dim]
    return slopes[:, :dim], np.vecdot(slopes, sums) / np.where(total > 0, total, np.inf)
