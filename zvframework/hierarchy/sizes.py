"""How rich the regressions of each block are. The figures were measured on counts and slopes."""

from __future__ import annotations

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.hierarchy.basis import HubBasis
from zvframework.hierarchy.blocks import BlockMonomials
from zvframework.hierarchy.regression import DRAWS_PER_MONOMIAL
from zvframework.hierarchy.structure import Hierarchy

# For each degree in the locals, the share of the budget of monomials in the hubs that it gets.
# The hubs' score sums over all blocks and needs every degree. One quantity needs the first half.
_SHARES = (0.7, 0.6, 0.22, 0.17, 0.17, 0.09, 0.09, 0.0, 0.0, 0.0)
_BEND = 0.5  # so the powers of a skewed local follow it for two standard deviations

_DEGREE = 6  # in the hubs and the locals together, but a quadratic in the hubs is always allowed
_BUDGET = 70  # monomials in the hubs
_MANY_LOCALS = 150  # more pin the hubs down, so the budget falls by up to half, which saves time


@frozen(eq=False)
class Sizes:
    """The monomials in the hubs, and how many of them multiply each power of a block's locals."""

    basis: HubBasis
    budget: int

    @classmethod
    def of(cls, hubs: Array, hierarchy: Hierarchy) -> Sizes:
        """Choose the sizes for regressions on each half of the draws of `hubs`, shape (q, n)."""
        q, n = hubs.shape
        share = np.clip(_MANY_LOCALS / len(hierarchy.local_positions), 0.5, 1.0)
        budget = max(min(int(share * _BUDGET), n // 2 // DRAWS_PER_MONOMIAL), q + 1)
        return cls(HubBasis.unskewed(hubs, hierarchy.costs, budget, _DEGREE), budget)

    def density(self, members: int) -> BlockMonomials:
        """Return the terms of the log density of a block with so many `members`."""
        return self._terms(_SHARES, members, skewed=True)

    def fields(self, members: int, *, skewed: bool = False) -> BlockMonomials:
        """Return the terms of the potential whose gradient is a block's field."""
        return self._terms(_SHARES[:-2] if members else (), members, skewed)

    def _terms(self, shares: tuple[float, ...], members: int, skewed: bool) -> BlockMonomials:
        """Give a larger block fewer degrees and monomials, since each degree has more terms."""
        degrees, sizes = self.basis.exponents.sum(axis=1), []
        count = len(shares) // members if skewed else len(shares) // 2 + 1 - members
        for power, share in enumerate(shares[: max(count, 2)]):
            allowed = np.append(degrees <= max(_DEGREE - power, 2), False).argmin()
            fewest = np.count_nonzero(degrees <= 1) if power == 0 else 1
            wanted = share * self.budget / members ** (power / 2)
            sizes.append(int(min(max(wanted, fewest), allowed)))
        return BlockMonomials(members, sizes, _BEND if skewed and members == 1 else 0.0)
