"""Least squares that pays special heed to what varies slowly along the chains."""

from __future__ import annotations

from numbers import Real

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.errors import InputError
from zvframework.rules.base import Fit, Rule
from zvframework.rules.cross import Cross
from zvframework.rules.groups import Groups
from zvframework.rules.least_squares import LeastSquares
from zvframework.rules.moments import Moments


@defers_to_overrides
@frozen
class BatchMeans(Rule):
    """Minimise the variance per draw of f + uᵀθ, plus that which its batch means imply.

    A hub mixes slowly, while the noise in its score changes at every step. Least squares then
    shrinks θ to keep that noise out, although it would have averaged away. This rule allows for
    that much as `Spectral` does, at the cost of least squares.

    Parameters
    ----------
    weight : float
        Of the batch means. With 0 this is least squares.
    """

    weight: float = 1.0

    def __attrs_post_init__(self) -> None:
        if not (isinstance(self.weight, Real) and 0 <= float(self.weight) < np.inf):
            raise InputError(f"weight must be a number from 0 upwards, but is {self.weight!r}.")

    def solve(self, moments: Moments) -> Array:
        return LeastSquares().solve(moments)

    def fit(self, groups: Groups) -> Fit:
        batches = groups.batches
        sizes = batches.weight[..., None]
        # Each batch's centred sum enters the sums of products as one more draw would.
        u, f = (
            np.sqrt(self.weight) * (sums - sizes * sums.sum(axis=(0, 1)) / sizes.sum()).mT
            for sums in (batches.u, batches.f)
        )
        members = tuple(
            evolve(
                member,
                cross=Cross.total([member.products, Cross(None, ((u[g], f[g].copy),))]),
                rows=(*member.rows, u[g]),
            )
            for g, member in enumerate(groups.members)
        )
        return LeastSquares().fit(evolve(groups, members=members))
