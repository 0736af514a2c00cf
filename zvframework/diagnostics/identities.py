"""The identities E[s] = 0 and E[(x − μ)sᵀ] = −I, and what their failure points to."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array, effective_count
from zvframework.diagnostics.cutoffs import DRAWS_PER_DIMENSION, Cutoff
from zvframework.diagnostics.tails import SECOND_LOOK
from zvframework.diagnostics.zero_mean import GroupTotals, Outcome, Verdict
from zvframework.draws.block import Block
from zvframework.errors import listed

_MOST_CROSSED = 48  # coordinates between which the off-diagonal entries are tested
_WHITENING_BIAS = 1.5  # times dim/ESS, which is the bias for a Gaussian; the rest is for its noise
_MOST_DIAGNOSED = 1024  # coordinates among which another order of the columns is looked for
_UNRELATED = 0.25  # a correlation of x with s below which their rows seem not to belong together
# A flat density has a quarter as many draws within the first distance of its end as within the
# second, in standard deviations, and one that fades linearly has a sixteenth.
_NEAR, _FURTHER, _FLAT_SHARE = 0.15, 0.6, 0.19


def check_identities(
    sample: Block, edges: Array, *, doubt: bool = False
) -> tuple[Verdict, Identities]:
    """Test the identities on a subsample, and in case of doubt on a larger one."""
    identities = Identities.of(sample, edges)
    verdict = identities.test().verdict
    if (doubt or verdict == Verdict.DOUBTFUL) and len(sample) < sample.draws.size:
        larger = sample.at(Block.subsample(sample.draws, min(SECOND_LOOK, 16 * len(sample))).rows)
        identities = Identities.of(larger, edges)
        verdict = identities.test().verdict
    return verdict, identities


@frozen(eq=False)
class Identities:
    """A subsample of points and gradients, shape (n, dim), cut into groups at `cuts`."""

    x: Array
    score: Array
    weights: Array
    cuts: Array
    names: tuple[str, ...]

    @classmethod
    def of(cls, sample: Block, edges: Array) -> Identities:
        """Take a subsample in an operator's coordinates, and the edges of the groups."""
        starts = edges[:: 1 + len(edges) // 65, 0]
        cuts = np.unique(np.append(np.searchsorted(sample.index, starts), len(sample)))
        weights = np.ones(len(sample)) if sample.weights is None else sample.weights
        return cls(sample.x, sample.gradient, weights / weights.sum(), cuts, sample.names)

    @cached_property
    def _standard(self) -> tuple[Array, Array]:
        """The standardised points and their standard deviations."""
        deviations = self.x - self.weights @ self.x
        sd = np.sqrt(self.weights @ deviations**2)
        return deviations / np.where(sd > 0, sd, 1.0), np.where(sd > 0, sd, 1.0)

    def _white(self) -> tuple[Array, Array, int]:
        """Return points and gradients in decorrelated coordinates, and how many were mixed.

        Among correlated coordinates xⱼsⱼ is so noisy that even a wrong sign would pass.
        """
        z, sd = self._standard
        n, dim = z.shape
        if 1 < dim <= n / DRAWS_PER_DIMENSION:
            try:
                lower = np.linalg.cholesky((z.T * self.weights) @ z + 1e-13 * np.eye(dim))
                return z @ np.linalg.inv(lower).T, (self.score * sd) @ lower, dim
            except np.linalg.LinAlgError:
                pass
        return z, self.score * sd, 1

    def test(self) -> Outcome:
        """Test both identities."""
        z, t, mixed = self._white()
        w, dim = self.weights[:, None], z.shape[1]
        some = np.unique(np.linspace(0, dim - 1, min(dim, _MOST_CROSSED)).astype(int))
        left, right = (some[i] for i in np.nonzero(1 - np.eye(len(some))))
        apart = ~np.eye(len(some), dtype=bool)
        weighted, crossed = w * z[:, some], t[:, some]
        own = np.hstack([t, z * t + 1])
        starts = self.cuts[:-1]
        products = [(weighted[a:b].T @ crossed[a:b])[apart] for a, b in pairwise(self.cuts)]
        totals = GroupTotals(
            np.add.reduceat(self.weights, starts),
            np.hstack([np.add.reduceat(w * own, starts), np.array(products)]),
            np.append(self.weights @ own**2, ((weighted * z[:, some]).T @ crossed**2)[apart]),
            effective_count(self.weights),
        )

        def values(columns: Array) -> Array:
            pairs = columns - 2 * dim
            series = [own[:, p] if p < 0 else z[:, left[p]] * t[:, right[p]] for p in pairs]
            return np.asarray(w * np.column_stack(series))

        # Centring and whitening on the same draws bias each entry by up to mixed / ESS.
        noise = max((np.add.reduceat(w * z, starts) ** 2).sum(axis=0).mean(), 1 / totals.draws)
        return totals.test(values, _WHITENING_BIAS * mixed * noise)

    def hold_within(self, cutoffs: Sequence[Cutoff]) -> bool:
        """Whether the identities hold for the density times a weight that vanishes at the cuts."""
        weights, score = self.weights, self.score
        for cut in cutoffs:
            # The weight is tanh³, whose logarithm has a slope of finite variance.
            depth = np.clip((cut.level - self.x @ cut.direction) / cut.spread, 1e-9, 20)
            weights = weights * np.tanh(depth) ** 3
            score = score - np.outer(6 / np.sinh(2 * depth), cut.direction / cut.spread)
        within = evolve(self, weights=weights / weights.sum(), score=score)
        return within.test().verdict != Verdict.DECISIVE

    def rearrangement(self) -> str | None:
        """Return the change of signs, or of the columns' order, that mends the gradient."""
        dim = self.x.shape[1]
        for flipped in (np.ones(dim, dtype=bool), self._own_covariances > 0):
            if flipped.any() and self._mended_by(np.where(flipped, -self.score, self.score)):
                which = "" if flipped.all() else f" for {listed(np.array(self.names)[flipped])}"
                return (
                    f"The gradient has the wrong sign{which}, as that of a potential energy has. "
                    "Pass the gradient of the log density: negate it."
                )
        for order in self._orders() if dim <= _MOST_DIAGNOSED else ():
            if (order != np.arange(dim)).any() and self._mended_by(self.score[:, order]):
                return (
                    "The gradient's columns are in another order than those of the draws. Pass "
                    f"gradient[..., [{listed(order, 12)}]]."
                )
        return None

    def cause(self) -> str:
        """Return the likeliest reason for a failure, and its remedy."""
        if remedy := self.rearrangement():
            return remedy
        diagonal, means = self._own_covariances, self.weights @ self.score
        if len(crowded := np.argwhere(self._crowded_ends())):
            j, side = crowded[0]
            sd = self._standard[1][j]
            edge = np.round((self.x[:, j].min(), self.x[:, j].max())[side] / sd, 1) * sd
            return (
                f"{self.names[j]} seems to have a wall near {edge:.3g}, a boundary at which the "
                "density does not vanish. Declare it with bounds=[(lower, upper), ...] on the "
                "draws or on the target."
            )
        spread = np.sqrt(self.weights @ (self.score - means) ** 2) + 1e-300
        sizes = spread * self._standard[1]  # at least 1 for a gradient that is right
        if (
            (sizes > 1 - _UNRELATED).all()
            and (np.abs(diagonal) < _UNRELATED * sizes).all()
            and np.median(diagonal) > -2 * _UNRELATED
        ):
            return (
                "The gradients are unrelated to the draws, so their rows are probably out of "
                "step. Order the chains of both arrays alike, and discard and thin them alike."
            )
        if self._mended_by(self.score - means):
            j = np.argmax(np.abs(means) / spread)
            return (
                f"The gradient for {self.names[j]} has mean {means[j]:.2g}. If it is a "
                "log or another transform, the Jacobian is probably left out: add the gradient of "
                "its logarithm. Otherwise a term of the density is missing, the density has a "
                "jump, or the chains have not converged."
            )
        j = np.argmax(np.abs(diagonal + 1))
        return (
            f"Cov(x, s) is {diagonal[j]:.2g} for {self.names[j]} and should be −1. The gradient is "
            "probably on another scale than the draws, such as the log scale, or lacks a factor "
            "or a Jacobian: pass draws and gradient in the same coordinates. If it is right, the "
            "density may have a jump or a wall, or the chains have not converged."
        )

    @cached_property
    def _own_covariances(self) -> Array:
        """The diagonal of Cov(x, s)."""
        z, sd = self._standard
        return np.asarray(self.weights @ (z * self.score) * sd)

    def _mended_by(self, score: Array) -> bool:
        return evolve(self, score=score).test().verdict == Verdict.PASSED

    def _orders(self) -> list[Array]:
        """Guess which column of the gradient belongs to each coordinate."""
        from scipy.optimize import linear_sum_assignment

        z, sd = self._standard
        covariance = (z.T * self.weights) @ self.score
        orders = [linear_sum_assignment(covariance / (self.score.std(axis=0) + 1e-300))[1]]
        if len(z) > 2 * len(sd):
            # The regression of s on x is minus a precision matrix, if the order is right.
            slopes = np.linalg.lstsq(z, self.score - self.score.mean(axis=0))[0] / sd[:, None]
            precision = np.linalg.pinv((z.T * self.weights) @ z) / np.outer(sd, sd)
            scale = np.sqrt(np.abs(precision.diagonal()))[:, None] + 1e-300
            a, b = precision / scale, slopes / scale
            orders.append(linear_sum_assignment((b**2).sum(axis=0) + 2 * a.T @ b)[1])
        return orders

    def _crowded_ends(self) -> Array:
        """Return whether the draws crowd against their lowest and highest values, (dim, 2)."""
        z = self._standard[0]
        gaps = np.stack([z - z.min(axis=0), z.max(axis=0) - z], axis=2)
        near, further = ((gaps < width).mean(axis=0) for width in (_NEAR, _FURTHER))
        return np.asarray((near > 0.025 + 2 / len(z)) & (near > _FLAT_SHARE * further))
