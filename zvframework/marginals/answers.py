"""Probabilities, quantiles and densities: controlled where that is sound, and otherwise plain."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from attrs import astuple, frozen
from scipy import special

from zvframework._utils.arrays import Array
from zvframework.diagnostics.validity import CONFLICT
from zvframework.fitting.jackknife import Jackknife
from zvframework.functionals.base import Functional
from zvframework.functionals.steps import Kernels, Steps
from zvframework.marginals.plain import Empirical
from zvframework.rules.groups import jackknife_error

FEWEST_BEYOND = 5
"""The draws beyond a level that it takes to estimate it, and to measure the error."""

_BRACKET = 1.5  # plain errors, from the sample quantile to each of the thresholds beside it
_FARTHEST = 3.0  # brackets, beyond which the parabola through the thresholds is not trusted
_THIRD_ORDER = 0.05  # of a quantile function in the normal score; Student's t on 5 has 0.05

Means = Callable[[Functional, int], tuple[Jackknife, Array]]
"""Estimates the k functions of a functional. It returns their choices too; all have shape (k·m,)."""


@frozen(eq=False)
class Answer:
    """Estimates at k levels or points for each of m quantities, one quantity after another.

    Attributes
    ----------
    found, plain : Jackknife
    choice : array of str, shape (m, k)
    unsure : array of bool, shape (m, k)
        Where the draws say too little.
    conflicts : array of bool, shape (m,)
        The quantities whose controls were discarded, because the draws contradict them.
    """

    found: Jackknife
    plain: Jackknife
    choice: Array
    unsure: Array
    conflicts: Array


def probabilities(each: Iterator[Empirical], thresholds: Array, means: Means) -> Answer:
    """Return P(y ≤ t) at `thresholds`, (m, k). They rise with t, and lie within [0, 1]."""
    plains, beyond, constant, discrete = zip(
        *(
            (e.cdf(t), e.beyond(t), e.constant, e.discrete)
            for e, t in zip(each, thresholds, strict=True)
        ),
        strict=True,
    )
    plain, seen = _joined(plains), np.array(beyond) > 0
    found, choice = _by_quantity(means, Steps(thresholds.T), thresholds.shape)
    usable = (seen & (choice != "none")).ravel() & (found.mean > 0) & (found.mean < 1)
    unsure = ~seen & np.isfinite(thresholds) & ~np.array(constant)[:, None]
    return _answer(
        found, plain, usable, _conflicts(found, plain, usable), choice, unsure, thresholds
    )


def quantiles(each: Iterator[Empirical], levels: Array, means: Means) -> Answer:
    """Return quantiles that rise with the `levels`, (m, k), and lie within the range of the draws.

    F is estimated at each sample quantile and on both sides of it. The quantile function is
    interpolated through those three points, as a parabola in the normal score Φ⁻¹(F).
    """
    plains, shares, thresholds, ranges, unsure, smooth = zip(
        *map(_pilot, each, levels), strict=True
    )
    plain, points, shape = _joined(plains), np.array(thresholds), levels.shape
    steps = Steps(points.reshape(len(points), -1).T)
    below, choice = _by_quantity(means, steps, (shape[0], 3 * shape[1]))
    controlled = (choice != "none").ravel()
    conflicts = _conflicts(below, _joined(shares), controlled).reshape(-1, 3).any(axis=1)
    found = _interpolated(below, points.reshape(-1, 3), levels.ravel())
    low, high = np.repeat(ranges, shape[1], axis=0).T
    usable = controlled[1::3] & np.concatenate(smooth) & (low < found.mean) & (found.mean < high)
    usable &= found.se < plain.se / 0.5
    return _answer(found, plain, usable, conflicts, choice[:, 1::3], np.array(unsure), levels)


def densities(each: Iterator[Empirical], points: Array, means: Means) -> Answer:
    """Return densities at `points`, (m, k), which are not negative."""
    plains, biases, bandwidths, discrete, ends = zip(
        *(
            (*e.density(t), e.bandwidth, e.discrete, e.values[[0, -1]])
            for e, t in zip(each, points, strict=True)
        ),
        strict=True,
    )
    plain, (low, high), atoms = _joined(plains), np.array(ends).T[:, :, None], np.array(discrete)
    kernels = Kernels(points.T, bandwidth=np.array(bandwidths), smoothing_bias=np.array(biases).T)
    found, choice = _by_quantity(means, kernels, points.shape)
    usable = ((choice != "none") & ~atoms[:, None] & (low <= points) & (points <= high)).ravel()
    found = Jackknife(found.mean.clip(min=0), found.se, found.deviations)
    unsure = atoms[:, None] & (np.arange(points.shape[1]) == 0)
    return _answer(found, plain, usable, _conflicts(found, plain, usable), choice, unsure, None)


def _pilot(
    empirical: Empirical, levels: Array
) -> tuple[Jackknife, Jackknife, Array, Array, Array, Array]:
    """Return what the sample says of some quantiles.

    That is the quantiles, the shares of the draws below three thresholds around each, those
    thresholds, the range of the draws, where the draws are too few, and where F has a slope.
    """
    plain, shares = empirical.quantile(levels)
    reach = np.minimum(_BRACKET * shares.se, 0.7 * np.minimum(levels, 1 - levels))
    thresholds = empirical.inverse((levels + reach * np.array([[-1], [0], [1]])).T.ravel())
    beyond = np.minimum(levels, 1 - levels) * len(empirical.values)
    beyond = beyond if empirical.weights is None else empirical.beyond(plain.mean)
    few = (beyond < FEWEST_BEYOND) & (not empirical.constant)
    smooth = (np.diff(thresholds.reshape(-1, 3)) > 0).all(axis=1) & ~few & (not empirical.discrete)
    return plain, empirical.cdf(thresholds), thresholds, empirical.values[[0, -1]], few, smooth


@np.errstate(all="ignore")
def _interpolated(shares: Jackknife, thresholds: Array, levels: Array) -> Jackknife:
    """Return F⁻¹ at r `levels`, given the `shares` F at three `thresholds` for each, (r, 3)."""
    scores, wanted = special.ndtri(shares.mean).reshape(-1, 3).T, special.ndtri(levels)
    (a, b, c), (left, middle, right) = scores - wanted, thresholds.T
    first, second = (middle - left) / (b - a), (right - middle) / (c - b)
    bend = (second - first) / (c - a)
    quantile, slope = middle - b * first + a * b * bend, first - (a + b) * bend
    sound = (a < b) & (b < c) & (slope > 0) & (np.abs(b) < _FARTHEST * (c - a) / 2)
    # The next term of the interpolation is not seen, and is guessed from the last.
    neglected = np.abs(a * b * c) * slope * ((bend / slope) ** 2 + _THIRD_ORDER)
    weights = np.array(
        [b * c / (a - b) / (a - c), a * c / (b - a) / (b - c), a * b / (c - a) / (c - b)]
    )
    per_share = slope * np.sqrt(2 * np.pi) * np.exp(scores**2 / 2)
    by_threshold = shares.deviations.reshape(-1, len(levels), 3)
    deviations = np.nan_to_num(-np.einsum("grj,jr->gr", by_threshold, weights * per_share))
    errors = (np.abs(weights) * per_share * shares.se.reshape(-1, 3).T).sum(0) / np.abs(
        weights
    ).sum(0)
    se = np.hypot(np.maximum(jackknife_error(deviations), errors), neglected)
    return Jackknife(np.where(sound, quantile, np.nan), se, deviations)


def _by_quantity(
    means: Means, functional: Functional, shape: tuple[int, ...]
) -> tuple[Jackknife, Array]:
    """Estimate the k functions of m quantities, and order them by quantity. `shape` is (m, k)."""
    found, choice = means(functional, shape[1])
    order = np.arange(len(choice)).reshape(shape[::-1]).T
    parts = (part[..., order.ravel()] for part in astuple(found, recurse=False))
    return Jackknife(*parts), choice[order]


def _conflicts(found: Jackknife, plain: Jackknife, usable: Array) -> Array:
    return usable & (np.abs(found.mean - plain.mean) > CONFLICT * np.hypot(plain.se, found.se))


def _answer(
    found: Jackknife,
    plain: Jackknife,
    usable: Array,
    conflicts: Array,
    choice: Array,
    unsure: Array,
    along: Array | None,
) -> Answer:
    """Take the `usable` estimates of the quantities that have no `conflicts`, and else the plain."""
    refuted = conflicts.reshape(choice.shape).any(axis=1)
    usable = usable.reshape(choice.shape) & ~refuted[:, None]
    found = plain.replaced(usable.ravel(), found)
    found = found if along is None else _rising(found, along)
    return Answer(found, plain, np.where(usable, choice, "none"), unsure, refuted)


def _rising(estimates: Jackknife, along: Array) -> Jackknife:
    """Make estimates rise with each row of `along`. Those further from the middle give way."""
    order, anchor = np.argsort(along, axis=1, kind="stable"), along.shape[1] // 2
    ordered = np.take_along_axis(estimates.mean.reshape(along.shape), order, axis=1)
    ordered[:, anchor:] = np.maximum.accumulate(ordered[:, anchor:], axis=1)
    ordered[:, anchor::-1] = np.minimum.accumulate(ordered[:, anchor::-1], axis=1)
    mean = np.take_along_axis(ordered, np.argsort(order, axis=1), axis=1).ravel()
    return Jackknife(mean, np.hypot(estimates.se, mean - estimates.mean), estimates.deviations)


def _joined(parts: Sequence[Jackknife]) -> Jackknife:
    fields = zip(*(astuple(part, recurse=False) for part in parts), strict=True)
    return Jackknife(*map(np.hstack, fields))
