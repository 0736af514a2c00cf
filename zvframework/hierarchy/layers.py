"""The steps from which a straightening is built."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from attrs import frozen
from scipy import linalg

from zvframework._utils.arrays import Array
from zvframework._utils.regression import projector, standardised_rows, unexplained
from zvframework.hierarchy.basis import HubBasis
from zvframework.hierarchy.blocks import batches
from zvframework.hierarchy.gaussian import (
    ConditionalGaussian,
    Standardized,
    natural_basis,
    score_spread,
)
from zvframework.hierarchy.regression import VaryingRegression

_PROBES, _FEWEST_PROBES = 8, 3  # on which a basis is chosen: single locals, or larger blocks
_LEAST_EIGENVALUE = 0.1  # keeps the fitted precision of whitened locals definite


@frozen(eq=False)
class Straight(Standardized):
    """Draws after some layers, with one row for each local and one column for each draw.

    The `scale` and `step` are those of the locals that the last layer received, after its rotation.

    Attributes
    ----------
    hubs, hub_score : array, shape (q, n)
    """

    hubs: Array
    hub_score: Array


@frozen(eq=False)
class Rotation:
    """A linear change of the locals, `forward` @ y, and its inverse."""

    forward: Array
    backward: Array

    @classmethod
    def separating(cls, draws: Straight, k: int) -> Rotation:
        """Return the axes along which the locals stay independent while hub `k` varies.

        They diagonalise both the locals' precision matrix and its slope in that hub. Where the
        matrix is (prior scale) × A + (noise scale) × B, they do so for every value of the scales.
        """
        z = standardised_rows(draws.hubs)
        level = np.tanh(z[k : k + 1])  # bounded, so that a funnel's neck does not decide
        columns = np.vstack([np.ones(z.shape[1]), z, level * z])
        y = unexplained(draws.u, columns)
        sd = y.std(axis=1)
        variances, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(y)))
        roots = np.sqrt(np.maximum(variances, 1e-12))
        forward, backward = (axes / roots).T / sd, sd[:, None] * axes * roots
        y, score = forward @ y, backward.T @ draws.score
        weights = 1 / score_spread(draws.hubs, np.sqrt((score**2).mean(axis=0)))
        fitted = (
            score * weights @ projector(np.vstack([y, *(level[:, None] * y), columns]) * weights)
        )
        precision = -fitted[:, : len(y)]
        slope = fitted[:, len(y) : 2 * len(y)] if len(level) else precision
        values, vectors = np.linalg.eigh((precision + precision.T) / 2)
        definite = vectors * np.maximum(values, _LEAST_EIGENVALUE) @ vectors.T
        _, vectors = linalg.eigh(slope + slope.T, definite)
        return cls(vectors.T @ definite @ forward, backward @ vectors)


@frozen(eq=False)
class Layer:
    """Perhaps a rotation, and then each block standardised by its Gaussian given the hubs."""

    rotation: Rotation | None
    basis: HubBasis
    gaussians: tuple[ConditionalGaussian, ...]

    @classmethod
    def fit(
        cls,
        draws: Straight,
        blocks: Sequence[Sequence[int]],
        costs: Array,
        rotation: Rotation | None = None,
        basis: HubBasis | None = None,
    ) -> Layer:
        """Fit the Gaussians of the `blocks`, which hold positions among the locals."""
        y, score = _rotated(draws, rotation)
        grouped = batches(blocks)
        # The basis is chosen on the commonest kind of block, from all parts of the coordinates.
        lengths = [len(block) for block in blocks]
        typical = int(np.bincount(lengths, lengths).argmax())
        alike = np.hstack([members for members in grouped if len(members) == typical])
        count = min(max(_PROBES // typical**2, _FEWEST_PROBES), alike.shape[1])
        probes = alike[:, np.linspace(0, alike.shape[1] - 1, count).astype(int)]
        basis = basis or natural_basis(draws.hubs, costs, y[probes], score[probes])
        regression = VaryingRegression.of(basis, draws.hubs)
        fits = (ConditionalGaussian.fit(regression, b, y[b], score[b], draws.hubs) for b in grouped)
        return cls(rotation, basis, tuple(fits))

    def apply(self, draws: Straight) -> Straight:
        """Return the draws after this layer."""
        y, score = _rotated(draws, self.rotation)
        monomials = self.basis.values(draws.hubs)
        u, t, scale, step = (np.empty(y.shape) for _ in range(4))
        sensitivity = np.zeros(monomials.shape)
        for gaussian in self.gaussians:
            at = gaussian.members
            found, share = gaussian.standardize(monomials, y[at], score[at])
            u[at], t[at], scale[at], step[at] = found.u, found.score, found.scale, found.step
            sensitivity += share
        slopes = np.empty(draws.hubs.shape)
        for k in range(len(slopes)):
            slopes[k] = np.einsum("mn,mn->n", self.basis.derivative(k, monomials), sensitivity)
        hub_score = draws.hub_score + self.basis.to_hubs(draws.hubs, slopes)
        return Straight(u, t, scale, step, draws.hubs, hub_score)


def _rotated(draws: Straight, rotation: Rotation | None) -> tuple[Array, Array]:
    if rotation is None:
        return draws.u, draws.score
    return rotation.forward @ draws.u, rotation.backward.T @ draws.score
