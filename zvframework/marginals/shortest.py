"""The shortest interval that holds a given probability: from the draws, and from estimates of F."""

from __future__ import annotations

import numpy as np
from attrs import frozen
from numpy.polynomial import chebyshev
from scipy import special

from zvframework._utils.arrays import Array
from zvframework.fitting.jackknife import Jackknife
from zvframework.marginals.inversion import FEWEST_BEYOND
from zvframework.marginals.plain import Empirical
from zvframework.rules.groups import jackknife_error

_NODES = np.cos(np.pi * np.arange(7) / 6)  # in each tail; a log-normal's ends then err by 1e-5 sd
_DEGREES = range(2, len(_NODES))
_PLAUSIBLE = 1.5  # errors by which a rival of the shortest sample interval may be longer
_WINDOW = 20  # effective draws, whose spacing is known to a quarter
_VALLEY = 3.0  # times the spacing at the ends, which chance does not produce in such a window
_HALVINGS = 45  # of the range of tail odds, down to rounding


@frozen(eq=False)
class SampleInterval:
    """What the draws of one quantity say about its shortest interval.

    Attributes
    ----------
    plain : Jackknife
        The ends of the shortest interval between two draws, as ArviZ finds them.
    thresholds : array, shape (2, nodes)
        In the lower and the upper tail, from the outermost inwards.
    shares : Jackknife
        Of the draws below each of them.
    least : float
        The mass beyond an outermost threshold.
    smooth : bool
        Whether F has a slope in both tails.
    few : bool
        Whether too few draws lie outside the interval.
    valley : bool
        Whether it holds a stretch that is clearly less dense than its ends.
    """

    plain: Jackknife
    thresholds: Array
    shares: Jackknife
    least: float
    smooth: bool
    few: bool
    valley: bool

    @classmethod
    def of(cls, draws: Empirical, prob: float) -> SampleInterval:
        """Look at the draws of one quantity."""
        outside = 1 - prob
        one = float(draws.effective_share(draws.inverse(np.array([outside, 1 + prob]) / 2)).max())
        least = min(FEWEST_BEYOND * one, outside / 8)
        first, last = special.ndtri([least, min(1.1 * outside, (1 + outside) / 2)])
        tail = special.ndtr(first + (last - first) * (1 - _NODES) / 2)
        thresholds = draws.inverse(np.array([tail, 1 - tail]))
        few = outside * draws.size < 2 * FEWEST_BEYOND and not draws.constant
        smooth = bool(np.diff(thresholds).all()) and not few and not draws.discrete
        plain, start = _between_draws(draws, prob, one)
        windows = max(min(int(prob / (_WINDOW * one)), len(draws.values)), 3)
        levels = np.linspace(start, start + prob, windows + 1)
        spacings = np.diff(draws.inverse(levels))
        valley = smooth and spacings.max() > _VALLEY * max(spacings[0], spacings[-1])
        return cls(plain, thresholds, draws.cdf(thresholds.ravel()), least, smooth, few, valley)


def _between_draws(draws: Empirical, prob: float, one: float) -> tuple[Jackknife, float]:
    """Return the sample's shortest interval and its lower level. `one` is an effective draw.

    Its position wanders far more than a quantile does, since intervals nearby are nearly as short.
    So the errors reach every interval whose greater length chance can explain.
    """
    lower, intervals = draws.intervals(prob)
    best = int((intervals[1] - intervals[0]).argmin())
    moves = intervals - intervals[:, [best]]
    noise = np.hypot(*moves) * np.sqrt(one / np.maximum(np.abs(lower - lower[best]), one))
    rivals = moves[:, moves[1] - moves[0] <= _PLAUSIBLE * noise]
    own = draws.quantile((lower[best] + np.array([0, prob])).clip(one / 2, 1 - one / 2))[0]
    se = np.hypot(own.se, np.hypot(rivals.min(axis=1), rivals.max(axis=1)) / np.sqrt(8))
    # The outermost draws may lie close together by chance, so several set the least error.
    inward = np.array([FEWEST_BEYOND * one, prob - FEWEST_BEYOND * one]).clip(0, prob)
    se = np.maximum(se, np.abs(draws.inverse(lower[best] + inward) - intervals[:, best]) / 2)
    return Jackknife(intervals[:, best], own.se, own.deviations).with_se(se), float(lower[best])


@np.errstate(all="ignore")
def from_shares(
    samples: list[SampleInterval], shares: Jackknife, plain: Jackknife, prob: float
) -> Jackknife:
    """Return the ends for m quantities, given better estimates of F at their thresholds.

    In each tail the quantile function is fitted as a polynomial in the normal score. The interval
    is slid until the density is the same at both ends. Each quantity gets the degree with the least
    error, which includes the range of its answer and those of two more degrees. The error is
    infinite where no fit is sound.
    """
    m, least = len(samples), np.array([sample.least for sample in samples])
    thresholds = np.array([sample.thresholds for sample in samples]) * [[1], [-1]]
    mass = _in_tails(shares.mean.reshape(thresholds.shape))
    # Two more replicates move both tails by the part of their errors that no group shows.
    seen = jackknife_error(shares.deviations)
    unseen = np.sqrt((shares.se**2 - seen**2).clip(min=0)).reshape(mass.shape)
    moves = shares.deviations.reshape(-1, *mass.shape) * [[1], [-1]]
    masses = mass + np.concatenate([[0 * mass], moves, [unseen, unseen * [[1], [-1]]]])
    weights = np.exp(-(special.ndtri(mass) ** 2) / 2) / shares.se.reshape(mass.shape)
    weights /= np.abs(np.gradient(thresholds, axis=2) / np.gradient(special.ndtri(mass), axis=2))
    outer = plain.mean.reshape(m, 2) * [1, -1], plain.se.reshape(m, 2)
    fits = [_Tails.fit(thresholds, masses, weights, degree) for degree in _DEGREES]
    ends, doubts = zip(*(fit.shortest(1 - prob, least, *outer) for fit in fits), strict=True)
    best = Jackknife(plain.mean, np.full(2 * m, np.inf), plain.deviations)
    answers = (np.array(ends) * [1, -1]).reshape(len(fits), -1, 2 * m)
    for i, (own, doubt) in enumerate(zip(answers[:-1], doubts, strict=False)):
        finer = np.ptp(answers[min(i, len(fits) - 3) : i + 3, 0], axis=0)
        found = Jackknife.of(own[0], own[1:-2])
        parts = [found.se, np.abs(own[-2:] - own[0]).max(axis=0), finer, doubt.ravel()]
        se = np.nan_to_num(np.hypot.reduce(parts), nan=np.inf, posinf=np.inf)
        better = (se / plain.se).reshape(m, 2).sum(1) < (best.se / plain.se).reshape(m, 2).sum(1)
        best = best.replaced(np.repeat(better, 2), Jackknife(found.mean, se, found.deviations))
    return best


def _in_tails(shares: Array) -> Array:
    """Turn F, shape (..., 2, nodes), into the mass beyond each threshold."""
    return np.asarray(np.array([[0], [1]]) + shares * [[1], [-1]])


@frozen(eq=False)
class _Tails:
    """Quantile functions of the lower tail of y and of −y, in the normal score of the tail's mass.

    Attributes
    ----------
    coefficients : array, shape (degree + 1, replicates, m, 2)
    centre, reach : array, shape (m, 2)
        Those of the normal scores that were fitted.
    """

    coefficients: Array
    centre: Array
    reach: Array

    @classmethod
    def fit(cls, thresholds: Array, masses: Array, weights: Array, degree: int) -> _Tails:
        scores = special.ndtri(masses)
        first, last = scores[0, ..., :1], scores[0, ..., -1:]
        centre, reach = (first + last) / 2, (last - first) / 2
        weights = np.nan_to_num(weights / weights.max(axis=2, keepdims=True)).clip(min=1e-3)
        basis = chebyshev.chebvander((scores - centre) / reach, degree) * weights[..., None]
        sound = np.isfinite(basis).all(axis=(-2, -1))
        q, r = np.linalg.qr(np.where(sound[..., None, None], basis, 0.0))
        offsets = (thresholds - thresholds[..., :1]) * weights
        found = np.linalg.solve(r + 1e-14 * np.eye(degree + 1), q.mT @ offsets[..., None])[..., 0]
        found[..., 0] += np.where(sound, thresholds[..., 0], np.nan)
        return cls(np.moveaxis(found, -1, 0), centre[..., 0], reach[..., 0])

    def shortest(
        self, outside: float, least: Array, extremes: Array, errors: Array
    ) -> tuple[Array, Array]:
        """Return the ends, shape (replicates, m, 2), and the errors that they do not show, (m, 2).

        An end that runs out of the thresholds, as at a mode on a bound, is left at the sample's
        `extremes`, with their `errors`. Those then say how much mass may lie beyond it.
        """
        limit = -special.logit(least / outside)
        odds, step = np.zeros(self.coefficients.shape[1:-1]), limit / 2
        slopes = chebyshev.chebder(self.coefficients) / self.reach
        for _ in range(_HALVINGS):
            mass = outside * special.expit(odds[..., None] * [1, -1])
            spacing = self._at(slopes, mass) * np.exp(special.ndtri(mass) ** 2 / 2)
            odds, step = odds + step * np.sign(spacing[..., 0] - spacing[..., 1]), step / 2
        spacing = np.sqrt(2 * np.pi) * spacing[0]
        out = odds[0, :, None] * [-1, 1] > 0.999 * limit[:, None]
        beyond = np.minimum(least[:, None] / 2, errors / spacing[:, ::-1])
        mass = np.where(out[:, ::-1], outside - beyond[:, ::-1] / 2, mass)
        doubt = np.where(out, errors, out[:, ::-1] * beyond[:, ::-1] * spacing)
        ends = np.where(out, extremes, self._at(self.coefficients, mass))
        return ends, np.where((spacing > 0) | out, doubt, np.inf)

    def _at(self, coefficients: Array, mass: Array) -> Array:
        place = (special.ndtri(mass) - self.centre) / self.reach
        return np.asarray(chebyshev.chebval(place, coefficients, tensor=False))
