"""Sparse sets of monomials, and the vector fields that they make.

Points are columns here: arrays have shape (dim, n), so that each coordinate is contiguous.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from math import comb
from typing import TypeAlias

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array

Term: TypeAlias = tuple[int, ...]  # the sorted factors of a monomial: x₀²x₂ is (0, 0, 2)

_HIGHEST_DEGREE = 4  # higher ones nearly double the time of a quantile, and gain nothing


def terms_up_to(variables: Iterable[int], degree: int) -> list[Term]:
    """List every monomial in some variables, by rising degree."""
    ordered = sorted(variables)
    return [t for p in range(degree + 1) for t in combinations_with_replacement(ordered, p)]


def lowered(term: Term, variable: int) -> Term:
    """Take one factor out of a monomial."""
    at = term.index(variable)
    return term[:at] + term[at + 1 :]


@frozen(eq=False)
class Terms:
    """Monomials by rising degree, together with all their factors.

    Attributes
    ----------
    position : dict of term to int
    """

    position: dict[Term, int]

    @classmethod
    def spanning(cls, wanted: Iterable[Term]) -> Terms:
        """Return some monomials and all that divide them."""
        found, new = set[Term](), {(), *wanted}
        while new:
            found |= new
            new = {lowered(term, v) for term in new for v in set(term)} - found
        return cls({t: k for k, t in enumerate(sorted(found, key=lambda t: (len(t), t)))})

    def __len__(self) -> int:
        return len(self.position)

    def values(self, z: Array) -> Array:
        """Return the monomials, shape (terms, n)."""
        table = np.empty((len(self), z.shape[1]))
        table[0] = 1.0
        for term, k in self.position.items():
            if term:
                np.multiply(table[self.position[term[:-1]]], z[term[-1]], out=table[k])
        return table

    def derivatives(self, coefficients: Array, dim: int) -> Array:
        """Differentiate polynomials: coefficients (..., terms) become (dim, ..., terms)."""
        result = np.zeros((dim, *coefficients.shape))
        for term, k in self.position.items():
            for v in set(term):
                result[v, ..., self.position[lowered(term, v)]] = (
                    term.count(v) * coefficients[..., k]
                )
        return result


@frozen(eq=False)
class Fields:
    """Vector fields, each a monomial along one axis. The constant ones come first, in order.

    Attributes
    ----------
    terms : Terms
    pairs : tuple of (term, int)
        The monomial and the axis of each field.
    sizes : tuple of int
        The lengths of the nested families, from the constant fields to all.
    """

    terms: Terms
    pairs: tuple[tuple[Term, int], ...]
    sizes: tuple[int, ...]

    @cached_property
    def axis(self) -> Array:
        """The axis of each field."""
        return np.array([axis for _, axis in self.pairs])

    @cached_property
    def term(self) -> Array:
        """The position of each field's monomial."""
        return np.array([self.terms.position[term] for term, _ in self.pairs])

    @cached_property
    def degrees(self) -> Array:
        """The degree of the largest complete set of polynomials in each nested family."""
        dim = self.sizes[0]
        counts = np.cumsum(np.bincount([len(term) for term, _ in self.pairs]))
        complete = [c for p, c in enumerate(counts) if c == dim * comb(dim + p, p)]
        return np.searchsorted(complete, self.sizes, "right") - 1

    @cached_property
    def _divergences(self) -> tuple[Array, Array, Array]:
        """The fields that have a divergence, its monomial, and its factor."""
        found = [
            (k, self.terms.position[lowered(term, axis)], term.count(axis))
            for k, (term, axis) in enumerate(self.pairs)
            if axis in term
        ]
        which, lower, factor = np.array(found, dtype=int).reshape(-1, 3).T
        return which, lower, factor

    def controls(self, monomials: Array, score: Array) -> Array:
        """Return ∇·v + v·s for each field, shape (fields, n)."""
        which, lower, factor = self._divergences
        controls = monomials[self.term]
        controls *= score[self.axis]
        controls[which] += factor[:, None] * monomials[lower]
        return controls


@lru_cache(maxsize=64)
def nested_fields(dim: int, most: int, hubs: Sequence[int] = ()) -> Fields:
    """Return the constant fields, and then each richer family that keeps the count within `most`.

    The families are the polynomials of each degree. Between degrees 1 and 2 come the fields that
    hubs call for: quadratics in the hubs, times a low power of the field's own coordinate.
    """

    def complete(degree: int) -> list[tuple[Term, int]]:
        fits = not degree or dim * comb(dim + degree, degree) <= most
        return [(t, i) for t in terms_up_to(range(dim), degree) for i in range(dim)] if fits else []

    def arrow(count: int) -> list[tuple[Term, int]]:
        return [
            (tuple(sorted(term + (i,) * power)), i)
            for power in range(3)
            for term in terms_up_to(hubs[:count], 2 - power)
            for i in range(dim)
        ] + [(term, i) for term in terms_up_to(hubs[:count], 3) for i in hubs[:count]]

    pairs = dict.fromkeys(complete(0))
    sizes = [len(pairs)]
    families = [complete(1), *(arrow(count) for count in sorted({1, len(hubs)}) if hubs)]
    for family in families + [complete(degree) for degree in range(2, _HIGHEST_DEGREE + 1)]:
        grown = pairs | dict.fromkeys(family)
        if len(pairs) < len(grown) <= most:
            pairs = grown
            sizes.append(len(pairs))
    return Fields(Terms.spanning(term for term, _ in pairs), tuple(pairs), tuple(sizes))
