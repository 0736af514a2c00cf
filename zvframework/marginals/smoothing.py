"""The kernel estimate of a density, with a bandwidth for each point that the draws can defend.

Scott's bandwidth suits a normal law. It blurs a narrow mode, a gap, or the steep side of a skewed
law. So each point starts from the spread of the quantiles around it, if that is smaller, and its
bandwidth is halved until no narrower kernel contradicts the estimate. This is Lepski's method.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import EPS, Array
from zvframework.fitting.jackknife import Jackknife
from zvframework.marginals.plain import Empirical, with_and_without
from zvframework.marginals.spread import as_estimates, jackknife_variance

_HALVINGS = 2.0 ** -np.arange(24)
_AROUND = np.array([-0.75, 0.0, 0.75])  # normal scores, between which the local spread is taken
_OUTERMOST = 0.02  # the level beyond which too few draws are left to take that spread
_LEEWAY = 2.0  # times the local spread, so that a law that is nearly normal keeps Scott's bandwidth
_CONTRADICTION = 3.0  # errors of the narrower estimate
_EDGE_SHARE = 0.25  # of a uniform law's draws near an extreme; a normal law has 0.01 of them
_EMPTY = 7.0  # effective draws that a stretch beside an edge lacks by chance once in 1,000 runs


@frozen(eq=False)
class Smoothed:
    """Kernel estimates at k points. The arrays have shape (k,).

    Attributes
    ----------
    estimate : Jackknife
        Its error includes the bias from smoothing.
    bandwidth : array
    bias : array
        That of a kernel of this width which is not reflected at an edge.
    at_edge : array of bool
        Where a point lies just beyond the draws, at an end where they pile up.
    steep : array of bool
        Where such a point needed a narrower kernel, so that the density may have no finite limit.
    """

    estimate: Jackknife
    bandwidth: Array
    bias: Array
    at_edge: Array
    steep: Array


@frozen(eq=False)
class KernelDensity:
    """Normal kernels on the draws of one quantity, reflected at an end where they pile up."""

    draws: Empirical

    @np.errstate(over="ignore")
    def at(self, points: Array) -> Smoothed:
        """Return the estimates at some points, shape (k,)."""
        inside, gap = points.clip(*self._edges), np.zeros(len(points))
        np.subtract(points, inside, out=gap, where=points != inside)
        # An edge has draws on one side only, so it needs the widest kernel that they allow.
        widest = np.where(gap != 0, self._scott, self._local_bandwidths(points))
        found = map(self._adapted, inside, widest)
        rows, se, bandwidth, bias = (np.array(each).T for each in zip(*found, strict=True))
        # Beyond an edge, the draws that are missing bound the density: the rule of three.
        missing = np.abs(gap) * rows[0] / self.draws.effective_share(inside)
        outside, at_edge = missing > _EMPTY, (gap != 0) & (missing <= _EMPTY)
        se = np.where(outside, 1.5 * rows[0] / np.maximum(missing, 1), se)
        steep = at_edge & (bandwidth < self._scott / 2)
        return Smoothed(as_estimates(rows * ~outside, se), bandwidth, bias, at_edge, steep)

    def _local_bandwidths(self, points: Array) -> Array:
        """Return Scott's rule with the least slope of the quantiles in their normal scores."""
        scores = special.ndtri(self.draws.shares(points)[0].clip(_OUTERMOST, 1 - _OUTERMOST))
        quantiles = self.draws.inverse(special.ndtr(scores[:, None] + _AROUND))
        slope = (np.diff(quantiles) / np.diff(_AROUND)).min(axis=1)
        local = _LEEWAY * slope * self.draws.worth**-0.2
        return np.asarray(local.clip(min(self._spacing, self._scott), self._scott))

    def _adapted(self, point: float, widest: float) -> tuple[Array, float, float, float]:
        """Return the estimates with and without each group, the error, bandwidth and bias."""
        finest = max(self._spacing, self.draws.resolution(point))
        widths = widest * _HALVINGS[: max(np.count_nonzero(widest * _HALVINGS > finest), 2)]
        own, reflected = self._kernel_means(point, widths)
        means, one = reflected[0], self.draws.least_share * widest / widths
        by_groups = jackknife_variance(reflected)
        # A count near the point has a variance in proportion to its mean, times a factor for the
        # draws that come in clusters. Few groups show that factor poorly, so widths share it.
        poisson = one * means / (2 * np.sqrt(np.pi))
        counted = poisson > one**2
        factor = np.fmax(np.mean(by_groups[counted] / poisson[counted]) if counted.any() else 1, 1)
        per_mean, least = factor * one / (2 * np.sqrt(np.pi)), (factor * one / 2) ** 2
        variances = np.maximum(by_groups, per_mean * np.maximum(means, means[:, None])) + least
        contradicted = (means - means[:, None]) ** 2 > _CONTRADICTION**2 * variances
        i = min(int(np.triu(contradicted).any(axis=1).argmin()), len(widths) - 2)
        bias = 4 / 3 * abs(means[i] - means[i + 1])  # it grows as the square of the bandwidth
        se = np.sqrt(variances[i, i] + bias**2)
        unreflected = bias + abs(means[i] - own[i])
        return reflected[:, i] / widest, se / widest, widths[i], unreflected / widest

    def _kernel_means(self, point: float, widths: Array) -> tuple[Array, Array]:
        """Return the estimate at each width, and the reflected one with and without each group.

        The unit of both is one over the first width.
        """
        images = [point, *(2 * edge - point for edge in self._edges if np.isfinite(edge))]
        sums, totals = self.draws.kernel_sums(np.array(images), widths), self.draws.totals
        scale = widths[0] / widths / np.sqrt(2 * np.pi)
        own = sums[0].sum(axis=0) / totals[0]
        return scale * own, scale * with_and_without(sums.sum(axis=0)) / totals

    @cached_property
    def _spacing(self) -> float:
        """That of rounded values, below which a kernel would see only their lattice."""
        gaps = np.diff(self.draws.values)
        return np.inf if self.draws.discrete else float(gaps[gaps > 0].min())

    @cached_property
    def _scott(self) -> float:
        """Scott's bandwidth, from the standard deviation or from the deciles if they are closer."""
        values, weights = self.draws.values, self.draws.weights
        low, high = self.draws.inverse(np.array([0.1, 0.9]))
        unit = self.draws.scale
        z = (values - low) / unit
        sd = unit * np.sqrt(np.average((z - np.average(z, weights=weights)) ** 2, weights=weights))
        spread = min(sd, (high - low) / 2) or sd or max(EPS * abs(low), 1e-150)
        return float(spread * self.draws.worth**-0.2)

    @cached_property
    def _edges(self) -> tuple[float, float]:
        """The extreme draws where the density is plainly cut off there, and otherwise ±∞."""
        (low, high), width = self.draws.values[[0, -1]], self._scott
        near = self.draws.shares(np.array([low + width, high - width]))[0]
        uniform = width / max(3 * self.draws.scale, width)
        enough = max(_EDGE_SHARE * uniform, 10 / self.draws.size)
        return low if near[0] > enough else -np.inf, high if 1 - near[1] > enough else np.inf
