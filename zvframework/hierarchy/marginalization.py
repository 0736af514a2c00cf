"""Integrating the locals out, at a cost that is linear in their number."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.options import require_adapted, with_state
from zvframework.coordinates.base import CoordinateMap
from zvframework.errors import InputError
from zvframework.hierarchy.basis import HubBasis
from zvframework.hierarchy.blocks import BlockMonomials, batches
from zvframework.hierarchy.gaussian import GAUSSIAN
from zvframework.hierarchy.layers import Straight
from zvframework.hierarchy.regression import VaryingRegression, combine
from zvframework.hierarchy.sizes import Sizes
from zvframework.hierarchy.straightening import Straightening, as_straightening, learning_rows


@frozen(eq=False, repr=False)
class Marginalization(CoordinateMap):
    """The map to the hubs alone, with a score for them from which the locals' noise is removed.

    Given the hubs h, the mean of their score is the score of their marginal distribution. The
    rest is noise, to which every local contributes. After a `Straightening`, each block's log
    density Lᵢ is fitted to its scores, and a vector field is found whose control matches ∂Lᵢ/∂h.
    Subtracting these controls leaves the mean as it was, and little noise. Any gradient operator
    can then treat the hubs as a small posterior of their own. The fields are cross-fitted: each
    half of the draws gets those that were learned from the other.

    Parameters
    ----------
    hubs : names or positions of coordinates, a Hierarchy or a Straightening, optional
        By default `find_hubs` finds them.

    Examples
    --------
    >>> z = np.random.default_rng(0).standard_normal((2000, 101))
    >>> u, v = z[:, :100], z[:, 100:]
    >>> score = np.hstack([-u * np.exp(-v), (u**2 - 1).sum(axis=1, keepdims=True) - v])
    >>> draws = zv.Draws(np.hstack([u * np.exp(v), v]), gradient=score)
    >>> operator = zv.SteinField(maps=zv.Marginalization())
    >>> zv.Estimator(operator, zv.Polynomial(1)).estimate(draws, v[None] ** 2).mean.round(2)
    array([1.])
    """

    straightening: Straightening = field(default=None, converter=as_straightening, alias="hubs")
    _basis: HubBasis | None = field(default=None, init=False)
    _transports: tuple[list[_Transport], ...] = field(default=(), init=False)  # for each half

    def adapt(self, sample: Any) -> Marginalization:
        straightening = self.straightening.adapt(sample)
        if self._basis is not None:
            return self
        if not straightening.hierarchy.hubs:
            raise InputError(
                "No hub was found, so there is nothing to keep when the locals are integrated "
                "out. Name the hubs, or leave out zv.Marginalization."
            )
        rows, hierarchy = learning_rows(sample), straightening.hierarchy
        sizes = Sizes.of(rows.x.T[list(hierarchy.hubs)], hierarchy)

        def learned_from(half: Straight) -> list[_Transport]:
            regression, misfits = VaryingRegression.of(sizes.basis, half.hubs), half.u + half.score
            curved = (b for b in batches(straightening.blocks) if misfits[b].var() > GAUSSIAN)
            return [_Transport.fit(regression, half, members, sizes) for members in curved]

        others = straightening.halves(rows.x, rows.gradient, crossed=True)
        transports = tuple(learned_from(half) for _, half in others)
        return with_state(
            self, straightening=straightening, _basis=sizes.basis, _transports=transports
        )

    def transform(self, x: Array, score: Array) -> tuple[Array, Array]:
        """Return the hubs in `x`, shape (n, hubs), and their `score` with little noise."""
        basis = require_adapted(self, self._basis)
        hubs, halves = self.points(x), self.straightening.halves(x, score)
        marginal = np.empty(hubs.shape)
        for (rows, half), transports in zip(halves, self._transports, strict=True):
            monomials, noise = basis.values(half.hubs), np.zeros(half.hubs.shape)
            for transport in transports:
                noise += transport.control(half, monomials)
            marginal[rows] = (half.hub_score - basis.to_hubs(half.hubs, noise)).T
        return hubs, marginal

    def points(self, x: Array) -> Array:
        return x[:, list(self.straightening.hierarchy.hubs)]

    def rename(self, names: Sequence[str]) -> Sequence[str]:
        return [names[k] for k in self.straightening.hierarchy.hubs]

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.straightening})".replace("Straightening()", "")


@frozen(eq=False)
class _Transport:
    """The fields that move some blocks as their distribution moves with each hub.

    There is one array of `coefficients`, shape (hubs, blocks, size), for each term in the locals.
    """

    members: Array
    terms: BlockMonomials
    coefficients: list[Array]

    @classmethod
    def fit(
        cls, regression: VaryingRegression, draws: Straight, members: Array, sizes: Sizes
    ) -> _Transport:
        u, score, basis = draws.u[members], draws.score[members], regression.basis
        terms = sizes.density(len(members))
        # The standard normal's own part of the score is left out, since no hub changes it.
        found = regression.fit(terms.gradients(u), terms.sizes, (score + u)[None])
        density, values = [c[0] for c in found], terms.values(u)
        by_hub = (basis.derivative(k, regression.monomials) for k in range(len(draws.hubs)))
        slopes = np.array([combine(density, values, derivative) for derivative in by_hub])
        terms = sizes.fields(len(members), skewed=True)
        fields = regression.fit_controls(terms.controls(u, score), terms.sizes, slopes)
        return cls(members, terms, fields)

    def control(self, draws: Straight, monomials: Array) -> Array:
        """Return the sum over the blocks of the fields' controls, shape (hubs, n)."""
        controls = self.terms.controls(draws.u[self.members], draws.score[self.members])
        total = np.zeros(draws.hubs.shape)
        for coefficients, control in zip(self.coefficients, controls, strict=True):
            summed = coefficients.swapaxes(1, 2) @ control
            total += np.einsum("kmn,mn->kn", summed, monomials[: summed.shape[1]])
        return total
