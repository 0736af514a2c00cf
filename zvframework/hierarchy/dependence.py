"""Which coordinates a score depends on, once the hubs that are known have had their say."""

from __future__ import annotations

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import EPS, Array, even_slices
from zvframework._utils.regression import projector, standardised_rows, unexplained
from zvframework.hierarchy.basis import LEADING_HUBS, HubBasis, cheapest_monomials
from zvframework.hierarchy.gaussian import score_spread
from zvframework.hierarchy.regression import DRAWS_PER_SLOPE, VaryingRegression, combine

LARGEST_BLOCK = 4
"""The most locals in a block. A coordinate that is linked to more is a hub."""

_SIGNIFICANT = 5.0  # standard errors, which chance exceeds about once in a million tests
_NEGLIGIBLE = 1e-6  # a share of a score's variance, which would cap the gain at a million
_OWN_SIZES = (30, 20, 6, 1)  # monomials in the hubs, for each power of a score's own coordinate
_STRETCHES = 25  # of consecutive draws, whose spread gives a second standard error
_DRAWS_PER_COLUMN = 6  # with fewer, the residuals understate the noise, and false links appear
_MOST_COLUMNS = 320  # coordinates that are tested together, which bounds the time
# The evidence for a scale, in shares of a score's variance, must be more than each of these.
_LEAST_EVIDENCE = 0.02
_NEAR_BEST = 0.4  # times the largest stretch, since the effects of a scale stretch each other too
_STANDS_OUT = 9.0  # times the median share that is not linear, since no score is quite linear


@frozen(eq=False)
class Links:
    """The significant effects of some coordinates on some scores.

    Attributes
    ----------
    rows, columns : array of int
        The positions of the scores and of the coordinates.
    shift, stretch : array, shape (rows, columns)
        The share of a score's variance that a coordinate alone explains by shifting it, and by
        scaling it. Shares that chance could explain are 0, and so is the share of a score's own
        coordinate.
    varying : array, shape (rows, columns)
        Likewise for a shift whose size depends on a hub. It joins blocks, but is too easily a
        false alarm to make a hub.
    """

    rows: Array
    columns: Array
    shift: Array
    stretch: Array
    varying: Array

    @classmethod
    def of(cls, x: Array, score: Array, hubs: list[int], rows: Array) -> Links:
        """Test the scores `rows` against the coordinates that are not `hubs`.

        `x` and `score` have shape (dim, n), and `x` is standardised.
        """
        n = x.shape[1]
        costs = np.linspace(1, 2, len(hubs))
        size = max(min(_OWN_SIZES[0], n // 40), len(hubs) + 1)
        own = VaryingRegression.of(HubBasis.unskewed(x[hubs], costs, size, 3), x[hubs])
        spread = score_spread(x[hubs], score[rows])
        t = standardised_rows(score[rows] / spread)
        u = _levelled(own, x[rows], spread)

        def beyond_own(values: Array) -> Array:
            factors = [np.ones(u.shape), u, u * u, u * u * u]
            found = own.fit([f[None] for f in factors], [size, *_OWN_SIZES[1:]], values[None, None])
            return values - combine([c[0] for c in found], factors, own.monomials)

        residuals = beyond_own(t)
        # The log of a score's size shows a strong scale, whose outliers swamp every other test.
        logs = unexplained(np.log(np.abs(t) + EPS), own.monomials)
        columns = np.setdiff1d(np.arange(len(x)), hubs)
        room = min(n // _DRAWS_PER_COLUMN, _MOST_COLUMNS)
        if len(columns) > room:
            signs = np.array([residuals, unexplained(residuals * t, own.monomials), logs])
            columns = _suspects(x, own.monomials, signs, rows, columns, room)
        z = _levelled(own, x[columns], score_spread(x[hubs], score[columns]))
        test = _Test.of(standardised_rows(unexplained(z, own.monomials)), rows[:, None] != columns)
        slopes = np.zeros((len(rows), len(columns)))
        for _ in range(2):  # alternate between the score's own terms and the other coordinates
            slopes += residuals @ test.project
            residuals = beyond_own(t - slopes @ test.z)
        shift = test.shares(residuals + slopes @ test.z)
        residuals -= residuals @ test.project @ test.z
        # Two effects that are uncorrelated on average may be correlated at each value of a hub.
        varying = np.zeros(shift.shape)
        for hub in x[hubs[:LEADING_HUBS]]:
            varying = np.maximum(varying, test.shares(residuals * np.tanh(hub)))
        # Scaling a score by 1 + γxₖ leaves a residual whose product with it has the slope γ.
        stretch = np.maximum(test.shares(residuals * t), test.shares(logs))
        return cls(rows, columns, shift, stretch, varying)

    @property
    def strength(self) -> Array:
        """Both effects together, shape (rows, columns)."""
        return self.shift + self.stretch

    @property
    def edges(self) -> tuple[Array, Array, Array]:
        """The position of the score, that of the coordinate, and the strength of each link."""
        i, j = np.nonzero(strength := self.strength + self.varying)
        return self.rows[i], self.columns[j], strength[i, j]


@frozen(eq=False)
class _Test:
    """A regression on the rows of `z`, shape (columns, n), of which the `allowed` slopes count."""

    z: Array
    project: Array
    allowed: Array

    @classmethod
    def of(cls, z: Array, allowed: Array) -> _Test:
        return cls(z, projector(z), allowed)

    def shares(self, values: Array) -> Array:
        """Return the variance of each row of `values` that each column alone explains, or 0."""
        n, variances, slopes = values.shape[1], self.project**2, values @ self.project
        noise = values - values.mean(axis=1, keepdims=True) - slopes @ self.z
        # A chain that lingers in a funnel's neck makes many draws count as one.
        stretches = even_slices(0, n, n // _STRETCHES)
        lingering = sum((noise[:, rows] @ self.project[rows]) ** 2 for rows in stretches)
        clear = slopes**2 > _SIGNIFICANT**2 * np.maximum(noise**2 @ variances, lingering)
        explained = slopes**2 / (n * variances.sum(axis=0) + EPS)
        return np.where(self.allowed & clear & (explained > _NEGLIGIBLE), explained, 0.0)


def scale_hubs(x: Array, score: Array, links: Links) -> list[int]:
    """Return the few coordinates that act as scales, given the `links` without any hub.

    A scale of many effects stretches their scores. One of few effects hardly does, but its own
    score is a quadratic form in them, which stands out if the other scores are nearly linear.
    """
    evidence = np.zeros(len(x))
    reach = links.stretch.sum(axis=0) - links.stretch.max(axis=0)  # a partner is no evidence
    evidence[links.columns] = reach * (reach > max(_LEAST_EVIDENCE, _NEAR_BEST * reach.max()))
    if DRAWS_PER_SLOPE * len(x) <= x.shape[1]:
        bends = unexplained(score, x).var(axis=1)
        evidence += bends * (bends > max(_STANDS_OUT * np.median(bends), _LEAST_EVIDENCE))
    return [k for k in np.argsort(-evidence).tolist() if evidence[k]]


def influence(x: Array, score: Array, hubs: list[int], rows: Array) -> Array:
    """Return the mean squared slope of the log precisions of `rows` in each standardised hub."""
    costs, spread = np.ones(len(hubs)), score_spread(x[hubs], score[rows])
    linear = cheapest_monomials(costs, len(hubs) + 1, 1)
    basis = HubBasis.exponential(x[hubs], np.zeros(len(hubs)), costs, linear)
    factors = [1 / spread[None], x[rows] / spread[None]]
    targets = (score[rows] / spread)[None, None]
    _, (slopes,) = VaryingRegression.of(basis, x[hubs]).fit(factors, [len(basis)] * 2, targets)
    relative = slopes @ linear @ basis.mixing / (np.abs(slopes[:, :1]) + EPS)
    return np.asarray(np.minimum(relative**2, 1.0).mean(axis=0))


def _levelled(regression: VaryingRegression, x: Array, spread: Array) -> Array:
    """Remove the hubs' effects on the mean and the scale of coordinates, given `score_spread`."""
    (found,) = regression.fit([spread[None]], [len(regression.basis)], (x * spread)[None, None])
    return standardised_rows((x - found[0] @ regression.monomials) * spread)


def _suspects(
    x: Array, monomials: Array, signs: Array, rows: Array, others: Array, room: int
) -> Array:
    """Choose the coordinates worth testing, by their plain correlations with the `signs`."""
    signs = standardised_rows(signs).astype(np.float32)
    evidence = np.empty((len(rows), len(others)))
    for part in even_slices(0, len(others), _MOST_COLUMNS):
        z = standardised_rows(unexplained(x[others[part]], monomials)).astype(np.float32)
        evidence[:, part] = ((signs @ z.T) ** 2).sum(axis=0)
    evidence[rows[:, None] == others] = 0.0
    evidence /= x.shape[1]  # now about χ² where there is no link
    # A hub matters a little to many scores, and a block's partner much to one.
    broad = np.argsort(-evidence.sum(axis=0))[: room // 5]
    partners = LARGEST_BLOCK - 1
    nominated = np.argpartition(-evidence, partners, axis=1)[:, :partners]
    weight = np.take_along_axis(evidence, nominated, axis=1)
    narrow = nominated[weight > _SIGNIFICANT**2][np.argsort(-weight[weight > _SIGNIFICANT**2])]
    wanted = dict.fromkeys([*rows.tolist(), *others[broad].tolist(), *others[narrow].tolist()])
    return np.sort(list(wanted)[:room])
