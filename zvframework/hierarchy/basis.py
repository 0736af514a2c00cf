"""Polynomials in the hubs, on a scale that suits their long tails."""

from __future__ import annotations

import heapq
from functools import cached_property

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.regression import add_ridge, standardised_rows
from zvframework.trials.monomials import partials_of

LEADING_HUBS = 6
"""The hubs that are examined one by one. Doing so for all of thirty would double the time."""

_STEEPEST = 0.6  # rate per standard deviation; beyond it a few draws carry every polynomial
_STEEP = 1.25  # a rate beyond which ξ is exp(λz)/λ, which spans the same polynomials


@frozen(eq=False)
class HubBasis:
    """Monomials in ξ = (exp(λz) − 1)/λ, where z holds the standardised hubs.

    The logarithm of a scale has one long tail, along which everything else settles to a limit.
    A polynomial in ξ settles too, whereas one in z does not. The monomials are sorted by cost,
    so the first few of them are a basis in their own right. Arrays have one column for each draw.

    Attributes
    ----------
    centre : array, shape (q,)
    mixing : array, shape (q, q)
        z = mixing @ (h − centre).
    rates : array, shape (q,)
        λ. Where it is 0, ξ = z.
    costs : array, shape (q,)
        What each power of a hub adds to the cost of a monomial.
    exponents : array of int, shape (size, q)
    """

    centre: Array
    mixing: Array
    rates: Array
    costs: Array
    exponents: Array

    @classmethod
    def unskewed(cls, hubs: Array, costs: Array, size: int, degree: int) -> HubBasis:
        """Whiten the hubs, shape (q, n), and choose rates that remove most of their skewness."""
        centre, mixing = hubs.mean(axis=1), _whitening(hubs)
        # To first order ξ has the skewness of z plus 3λ. Measured: removing less works better.
        rates = -skewness(mixing @ (hubs - centre[:, None])) / 4
        exponents = cheapest_monomials(costs, size, degree)
        return cls(centre, mixing, np.clip(rates, -_STEEPEST, _STEEPEST), costs, exponents)

    @classmethod
    def exponential(cls, hubs: Array, rates: Array, costs: Array, exponents: Array) -> HubBasis:
        """Return the polynomials in exp(rate × standardised hub), and in the hubs of rate 0."""
        mixing, plain = np.diag(1 / hubs.std(axis=1)), np.flatnonzero(rates == 0)
        mixing[np.ix_(plain, plain)] = _whitening(hubs[plain])
        return cls(hubs.mean(axis=1), mixing, rates, costs, exponents)

    def __len__(self) -> int:
        return len(self.exponents)

    @cached_property
    def lowered(self) -> Array:
        """The position of each monomial divided by each ξₖ, shape (q, size), or else 0."""
        hubs, table = np.arange(len(self.rates)), np.zeros(self.exponents.T.shape, dtype=int)
        monomial, hub, _, lowered = partials_of([tuple(hubs.repeat(e)) for e in self.exponents])
        table[hub, monomial] = lowered
        return table

    def values(self, hubs: Array) -> Array:
        """Return the monomials, shape (size, n), at hubs of shape (q, n)."""
        z, rates = self._standardized(hubs), self.rates[:, None]
        warped = np.divide(np.expm1(rates * z), rates, out=z, where=rates != 0)
        # Over many orders of magnitude, subtracting 1 would lose the smallest values' digits.
        if (steep := np.abs(self.rates) > _STEEP).any():
            warped[steep] = self.stretch(hubs)[steep] / rates[steep]
        values = np.ones((len(self), hubs.shape[1]))
        for i in range(1, len(self)):
            k = self.exponents[i].argmax()
            np.multiply(values[self.lowered[k, i]], warped[k], out=values[i])
        return values

    def stretch(self, hubs: Array) -> Array:
        """Return dξ/dz, shape (q, n)."""
        return np.asarray(np.exp(self.rates[:, None] * self._standardized(hubs)))

    def derivative(self, k: int, values: Array) -> Array:
        """Return ∂/∂ξₖ of the monomials, given their `values`."""
        return np.asarray(self.exponents[:, k, None] * values[self.lowered[k]])

    def to_hubs(self, hubs: Array, slopes: Array) -> Array:
        """Turn derivatives with respect to ξ, shape (q, n), into those with respect to the hubs."""
        return np.asarray(self.mixing.T @ (self.stretch(hubs) * slopes))

    def _standardized(self, hubs: Array) -> Array:
        return np.asarray(self.mixing @ (hubs - self.centre[:, None]))


def cheapest_monomials(costs: Array, size: int, degree: int, highest: Array | None = None) -> Array:
    """Return the exponents of up to `size` monomials of at most this degree, by rising cost.

    `highest`, shape (q,), limits the exponent of each hub.
    """
    limits = [degree] * len(costs) if highest is None else highest.tolist()
    constant = (0,) * len(costs)
    found: list[tuple[int, ...]] = []
    waiting, seen = [(0.0, constant)], {constant}
    while waiting and len(found) < size:
        cost, exponents = heapq.heappop(waiting)
        found.append(exponents)
        for k in range(len(costs) if sum(exponents) < degree else 0):
            raised = (*exponents[:k], exponents[k] + 1, *exponents[k + 1 :])
            if raised[k] <= limits[k] and raised not in seen:
                seen.add(raised)
                heapq.heappush(waiting, (round(cost + float(costs[k]), 9), raised))
    return np.array(found, dtype=int).reshape(len(found), len(costs))


def skewness(z: Array) -> Array:
    """Return the third moment of each standardised row."""
    return np.asarray((z * z * z).mean(axis=1))


def _whitening(hubs: Array) -> Array:
    """Return the triangular matrix that whitens each row against the earlier ones."""
    z = standardised_rows(hubs)
    correlations = z @ z.T / z.shape[1]
    add_ridge(correlations)
    return np.asarray(np.linalg.inv(np.linalg.cholesky(correlations)) / hubs.std(axis=1))
