"""Probabilities, quantiles, intervals and densities: controlled where sound, and else plain."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.diagnostics.validity import CONFLICT
from zvframework.fitting.jackknife import Jackknife
from zvframework.functionals.base import Functional
from zvframework.functionals.steps import Kernels, Steps
from zvframework.marginals.inversion import Pilot
from zvframework.marginals.plain import Empirical
from zvframework.marginals.shortest import SampleInterval, from_shares
from zvframework.marginals.smoothing import KernelDensity
from zvframework.marginals.spread import joined

_WORSE = 3.0  # times the plain error; chance does not make that of a sound estimate so large
_SLIGHTLY_WORSE = 1.2  # the same for the ends of an interval, whose plain errors are generous

Means = Callable[[Functional, int], tuple[Jackknife, Array]]
"""Estimates the k functions of a functional. It returns their choices too, shape (k·m,)."""


@frozen(eq=False)
class Answer:
    """Estimates at k levels or points for each of m quantities, one quantity after another.

    Attributes
    ----------
    found, plain : Jackknife
    choice : array of str, shape (m, k)
    unsure : mapping of str to array of bool, shape (m, k)
        Where the draws say too little, for each reason.
    conflicts : array of bool, shape (m,)
        The quantities whose controls were discarded, because the draws contradict them.
    """

    found: Jackknife
    plain: Jackknife
    choice: Array
    unsure: Mapping[str, Array]
    conflicts: Array


def probabilities(each: Iterator[Empirical], thresholds: Array, means: Means) -> Answer:
    """Return P(y ≤ t) at `thresholds`, (m, k). They rise with t, and lie within [0, 1]."""
    sampled = [(e.cdf(t), e.beyond(t), e.constant) for e, t in zip(each, thresholds, strict=True)]
    plains, beyond, constant = zip(*sampled, strict=True)
    plain, seen = joined(plains), np.array(beyond) > 0
    found, choice = _by_quantity(means, Steps(thresholds.T), thresholds.shape)
    usable = (seen & (choice != "none")).ravel() & (found.mean > 0) & (found.mean < 1)
    unsure = {"unseen": ~seen & np.isfinite(thresholds) & ~np.array(constant)[:, None]}
    return _answer(
        found, plain, usable, _conflicts(found, plain, usable), choice, unsure, thresholds
    )


def quantiles(each: Iterator[Empirical], levels: Array, means: Means) -> Answer:
    """Return quantiles that rise with the `levels`, (m, k), and lie among the draws."""
    pilot, (m, k) = Pilot.joined(list(map(Pilot.of, each, levels))), levels.shape
    shares, choice = _by_quantity(means, Steps(pilot.thresholds.reshape(m, -1).T), (m, 3 * k))
    controlled = (choice != "none").ravel()
    conflicts = _conflicts(shares, pilot.shares, controlled)
    found, fallback = pilot.inverted(shares), pilot.corrected(shares)
    plain, few = pilot.plain, pilot.few.reshape(m, k)
    usable = controlled[1::3] & np.isfinite(found.mean) & (found.se < _WORSE * plain.se)
    missed = (~usable & (fallback.se > _WORSE * plain.se)).reshape(m, k)
    unsure = {"few": few, "missed": missed & ~few}
    return _answer(found, plain, usable, conflicts, choice[:, 1::3], unsure, levels, fallback)


def intervals(each: Iterator[Empirical], prob: float, means: Means) -> Answer:
    """Return the ends of the shortest intervals that hold the probability `prob`."""
    samples = [SampleInterval.of(empirical, prob) for empirical in each]
    thresholds = np.array([sample.thresholds.ravel() for sample in samples])
    shares, choice = _by_quantity(means, Steps(thresholds.T), thresholds.shape)
    controlled, plain = choice != "none", joined([sample.plain for sample in samples])
    conflicts = _conflicts(shares, joined([s.shares for s in samples]), controlled.ravel())
    found, choice = from_shares(samples, shares, plain, prob), choice.reshape(len(choice), 2, -1)
    sound = (found.se < _SLIGHTLY_WORSE * plain.se).reshape(-1, 2).all(axis=1)
    usable = np.repeat(sound & controlled.any(axis=1) & [s.smooth for s in samples], 2)
    unsure = {
        "few": np.array([[sample.few] * 2 for sample in samples]),
        "valley": np.array([[sample.valley, False] for sample in samples]),
    }
    leading = np.take_along_axis(choice, (choice != "none").argmax(axis=2)[..., None], 2)[..., 0]
    leading = np.where(leading == "none", leading[:, ::-1], leading)
    return _answer(found, plain, usable, conflicts, leading, unsure, None)


def densities(each: Iterator[Empirical], points: Array, means: Means) -> Answer:
    """Return densities at `points`, (m, k), which are not negative."""
    sampled = [
        (KernelDensity(e).at(t), e.discrete, e.values[[0, -1]])
        for e, t in zip(each, points, strict=True)
    ]
    smoothed, discrete, ends = zip(*sampled, strict=True)
    plain, (low, high) = joined([s.estimate for s in smoothed]), np.array(ends).T[:, :, None]
    bandwidth, bias, at_edge, steep = map(
        np.array, zip(*((s.bandwidth, s.bias, s.at_edge, s.steep) for s in smoothed), strict=True)
    )
    kernels = Kernels(points.T, bandwidth=bandwidth.T, smoothing_bias=bias.T)
    found, choice = _by_quantity(means, kernels, points.shape)
    atoms, within = np.array(discrete)[:, None], (low <= points) & (points <= high)
    controlled = (choice != "none") & ~atoms
    usable = (controlled & within).ravel()
    found = Jackknife(found.mean.clip(min=0), found.se, found.deviations)
    # Beyond the draws a kernel only spills over, and the controls only extrapolate.
    spilled = (controlled.any(axis=1, keepdims=True) & ~within & ~at_edge).ravel()
    nothing = Jackknife(
        0 * plain.mean, np.hypot.reduce([plain.se, plain.mean, found.mean]), plain.deviations
    )
    conflicts, found = _conflicts(found, plain, usable), found.replaced(spilled, nothing)
    unsure = {"atoms": atoms & (np.arange(points.shape[1]) == 0), "steep": steep & ~atoms}
    return _answer(found, plain, usable | spilled, conflicts, choice, unsure, None)


def _by_quantity(
    means: Means, functional: Functional, shape: tuple[int, ...]
) -> tuple[Jackknife, Array]:
    """Estimate the k functions of m quantities, and order them by quantity. `shape` is (m, k)."""
    found, choice = means(functional, shape[1])
    order = np.arange(len(choice)).reshape(shape[::-1]).T
    return found.take(order.ravel()), choice[order]


def _conflicts(found: Jackknife, plain: Jackknife, usable: Array) -> Array:
    return np.asarray(
        usable & (np.abs(found.mean - plain.mean) > CONFLICT * np.hypot(plain.se, found.se))
    )


def _answer(
    found: Jackknife,
    plain: Jackknife,
    usable: Array,
    conflicts: Array,
    choice: Array,
    unsure: Mapping[str, Array],
    along: Array | None,
    fallback: Jackknife | None = None,
) -> Answer:
    """Take the `usable` estimates of the quantities without `conflicts`, and else the plain.

    A `fallback` holds the plain estimates with other errors.
    """
    refuted = np.asarray(conflicts.reshape(len(choice), -1).any(axis=1))
    usable = usable.reshape(choice.shape) & ~refuted[:, None]
    found = (fallback or plain).replaced(usable.ravel(), found)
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
