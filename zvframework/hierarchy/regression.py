"""Many small regressions at once, whose coefficients are polynomials in the hubs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from attrs import frozen
from scipy.linalg import lapack

from zvframework._utils.arrays import Array
from zvframework._utils.regression import add_ridge
from zvframework.hierarchy.basis import HubBasis

Factors: TypeAlias = Sequence[Array] | Array

DRAWS_PER_MONOMIAL = 10
"""The fewest draws for each monomial in the hubs: a regression then has four rows for a column."""

DRAWS_PER_SLOPE = 3
"""The fewest draws for each coordinate in a regression on all coordinates at once."""


@frozen(eq=False)
class VaryingRegression:
    """Least squares on the columns (a factor of one block) × (a monomial in the hubs).

    Every block has factors of its own, but all share the monomials. A product of two monomials is
    another one, so one matrix product with a table of those gives every block's sums of squares.

    Attributes
    ----------
    basis : HubBasis
    monomials : array, shape (size, n)
    products : array, shape (distinct products, n)
    position : array of int, shape (size, size)
        The row of `products` that holds the product of two monomials.
    """

    basis: HubBasis
    monomials: Array
    products: Array
    position: Array

    @classmethod
    def of(cls, basis: HubBasis, hubs: Array) -> VaryingRegression:
        """Tabulate a basis at hubs of shape (q, n)."""
        monomials, exponents, size = basis.values(hubs), basis.exponents, len(basis)
        # Sums of random integers tell the distinct sums of exponents apart.
        keys = exponents @ np.random.default_rng(0).integers(2**56, size=exponents.shape[1])
        _, first, inverse = np.unique(keys[:, None] + keys, return_index=True, return_inverse=True)
        left, right = np.divmod(first, size)
        order = np.argsort((exponents[left] + exponents[right]) @ basis.costs, kind="stable")
        products = np.empty((len(order), hubs.shape[1]))
        for row, i, j in zip(products, left[order], right[order], strict=True):
            np.multiply(monomials[i], monomials[j], out=row)
        return cls(basis, monomials, products, np.argsort(order)[inverse].reshape(size, size))

    def fit(self, factors: Factors, sizes: Sequence[int], targets: Array) -> list[Array]:
        """Regress each block's targets on its factors times the first few monomials.

        Parameters
        ----------
        factors : arrays, shape (equations, blocks, n)
            A block's equations share their coefficients.
        sizes : sequence of int
            The number of monomials that multiply each factor.
        targets : array, shape (r, equations, blocks, n)

        Returns
        -------
        list of arrays, shape (r, blocks, size)
            The coefficients of each factor.
        """
        sizes = [min(size, len(self.monomials)) for size in sizes]
        ends = np.cumsum(sizes)
        spans = [slice(end - size, end) for end, size in zip(ends, sizes, strict=True)]
        blocks = targets.shape[2]
        squares = np.zeros((blocks, ends[-1], ends[-1]))
        right = np.empty((blocks, ends[-1], len(targets)))
        for a, factor in enumerate(factors):
            for b in range(a + 1):
                rows = self.position[: sizes[a], : sizes[b]]
                sums = _inner(factor, factors[b]) @ self.products[: rows.max() + 1].T
                squares[:, spans[a], spans[b]] = sums[:, rows]
            for r, target in enumerate(targets):
                right[:, spans[a], r] = _inner(factor, target) @ self.monomials[: sizes[a]].T
        add_ridge(squares)
        for g in range(blocks):
            _, solution, failed = lapack.dposv(squares[g].T, right[g], overwrite_a=True)
            right[g] = 0.0 if failed else solution
        return [np.ascontiguousarray(right[:, span].transpose(2, 0, 1)) for span in spans]

    def fit_controls(self, controls: Factors, sizes: Sequence[int], targets: Array) -> list[Array]:
        """Like `fit` with one equation, beside free polynomials in the hubs that are not returned.

        The `controls` have shape (blocks, n), and the `targets` (r, blocks, n).
        """
        factors = [factor[None] for factor in (*controls, np.ones(targets.shape[1:]))]
        return self.fit(factors, [*sizes, len(self.basis)], targets[:, None])[:-1]


def combine(coefficients: Sequence[Array], factors: Factors, monomials: Array) -> Array:
    """Return the sum of the factors, each times its polynomial of shape (blocks, size)."""
    total = np.zeros(factors[0].shape)
    for polynomial, factor in zip(coefficients, factors, strict=True):
        total += (polynomial @ monomials[: polynomial.shape[1]]) * factor
    return total


def _inner(left: Array, right: Array) -> Array:
    """Sum the products over the equations."""
    return np.asarray(
        left[0] * right[0] if len(left) == 1 else np.einsum("egn,egn->gn", left, right)
    )
