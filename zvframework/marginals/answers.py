"""Probabilities, quantiles and densities: controlled where that is sound, and otherwise plain."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from attrs import astuple, frozen

from zvframework._utils.arrays import Array
from zvframework.diagnostics.validity import CONFLICT
from zvframework.fitting.jackknife import Jackknife
from zvframework.functionals.base import Functional
from zvframework.functionals.steps import Kernels, Steps
from zvframework.marginals.inversion import Pilot
from zvframework.marginals.plain import Empirical

_WORSE = 3.0  # than the plain error, which an error that was widened to hold that can be

Means = Callable[[Functional, int], tuple[Jackknife, Array]]
"""Estimates the k functions of a functional. It returns their choices too, shape (k·m,)."""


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
    sampled = [(e.cdf(t), e.beyond(t), e.constant) for e, t in zip(each, thresholds, strict=True)]
    plains, beyond, constant = zip(*sampled, strict=True)
    plain, seen = _joined(plains), np.array(beyond) > 0
    found, choice = _by_quantity(means, Steps(thresholds.T), thresholds.shape)
    usable = (seen & (choice != "none")).ravel() & (found.mean > 0) & (found.mean < 1)
    unsure = ~seen & np.isfinite(thresholds) & ~np.array(constant)[:, None]
    return _answer(
        found, plain, usable, _conflicts(found, plain, usable), choice, unsure, thresholds
    )


def quantiles(each: Iterator[Empirical], levels: Array, means: Means) -> Answer:
    """Return quantiles that rise with the `levels`, (m, k), and lie among the draws."""
    pilots, (m, k) = list(map(Pilot.of, each, levels)), levels.shape
    steps = Steps(np.array([pilot.thresholds for pilot in pilots]).T)
    shares, choice = _by_quantity(means, steps, (m, 3 * k))
    controlled = (choice != "none").ravel()
    conflicts = _conflicts(shares, _joined([pilot.shares for pilot in pilots]), controlled)
    rows = np.arange(3 * k * m).reshape(m, -1)
    found = _joined([p.inverted(shares.take(own)) for p, own in zip(pilots, rows, strict=True)])
    plain, unsure = _joined([p.plain for p in pilots]), np.array([p.few for p in pilots])
    usable = controlled[1::3] & np.isfinite(found.mean) & (found.se < _WORSE * plain.se)
    return _answer(found, plain, usable, conflicts, choice[:, 1::3], unsure, levels)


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
    controlled, within = (choice != "none") & ~atoms[:, None], (low <= points) & (points <= high)
    usable = (controlled & within).ravel()
    found = Jackknife(found.mean.clip(min=0), found.se, found.deviations)
    # Beyond the draws a kernel only spills over, and the controls only extrapolate.
    spilled = (controlled.any(axis=1, keepdims=True) & ~within).ravel()
    nothing = Jackknife(0 * plain.mean, np.hypot(plain.se, plain.mean), plain.deviations)
    conflicts, found = _conflicts(found, plain, usable), found.replaced(spilled, nothing)
    unsure = atoms[:, None] & (np.arange(points.shape[1]) == 0)
    return _answer(found, plain, usable | spilled, conflicts, choice, unsure, None)


def _by_quantity(
    means: Means, functional: Functional, shape: tuple[int, ...]
) -> tuple[Jackknife, Array]:
    """Estimate the k functions of m quantities, and order them by quantity. `shape` is (m, k)."""
    found, choice = means(functional, shape[1])
    order = np.arange(len(choice)).reshape(shape[::-1]).T
    return found.take(order.ravel()), choice[order]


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
    """Take the `usable` estimates of the quantities without `conflicts`, and else the plain."""
    refuted = np.asarray(conflicts.reshape(len(choice), -1).any(axis=1))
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
