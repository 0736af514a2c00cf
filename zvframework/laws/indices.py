"""Recognising a quantity from its values, as a rising function of a smooth index of the point.

A kink must sit on a function whose gradient is known, and quantities come as bare values. The
index is a coordinate if the quantity is monotone in one. Otherwise it is a linear combination, or
a sparse polynomial, that is fitted to the quantity. Any index gives valid controls; what it misses
of the quantity only lowers the gain. Points are columns, standardised.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from attrs import evolve, frozen
from scipy import linalg

from zvframework._utils.arrays import Array
from zvframework.laws.links import Link, NamedLink, TabulatedLink
from zvframework.laws.sparse import SparseSearch
from zvframework.laws.terms import Terms

_PROBES = 24  # draws, which an unrelated coordinate orders alike once in 24! tries
_ROUNDING = 2e-3  # standard deviations by which stored values may stray from being monotone
_SINGLE = 1e-4  # standard deviations by which single precision may stray from a named link
_ROWS = 1536  # on which a polynomial is fitted
_ROWS_PER_TERM = 16  # so that a polynomial fits new draws nearly as well as its own

BETTER_LINK = 0.5
"""The share of the identity's residual variance that another link must stay below."""


@frozen(eq=False)
class Index:
    """A function y of the point, and the link that brings a quantity close to it.

    Attributes
    ----------
    columns : array of int
        The coordinates on which it depends.
    loadings : array, shape (variables, columns)
        Its variables are these combinations of them.
    link : Link
    terms : Terms, optional
        The monomials in the variables. Without them the index is one coordinate, up to its sign,
        and the quantity is exactly a function of it.
    table : array, shape (1 + variables, terms), optional
        The coefficients of y, and then of its derivative in each variable.
    """

    columns: Array
    loadings: Array
    link: Link
    terms: Terms | None = None
    table: Array | None = None

    @property
    def is_coordinate(self) -> bool:
        """Whether the quantity is a monotone function of one coordinate."""
        return self.terms is None

    def loadings_on(self, dim: int) -> Array:
        """Return the loadings on all `dim` coordinates."""
        loadings = np.zeros((len(self.loadings), dim))
        loadings[:, self.columns] = self.loadings
        return loadings

    def evaluate(self, x: Array) -> tuple[Array, Array]:
        """Return y, shape (n,), and its gradient in the variables, shape (variables, n)."""
        variables = self.loadings @ x[self.columns]
        if self.terms is None or self.table is None:
            return variables[0], np.ones(variables.shape)
        values = self.table @ self.terms.values(variables)
        return values[0], values[1:]


@frozen(eq=False)
class Recogniser:
    """Finds the indices of quantities, from their values at some points.

    Attributes
    ----------
    x : array, shape (dim, n)
    distinct : int
        How many of the points differ.
    most_variables : int
        That an index may have.
    """

    x: Array
    distinct: int
    most_variables: int

    def index_of(self, values: Array) -> Index | None:
        """Return the best index for a quantity's values, shape (n,), or None if there is none."""
        return self.coordinate_of(values) or self._polynomial(values[self._rows])

    def coordinate_of(self, values: Array) -> Index | None:
        """Return the coordinate of which a quantity is a monotone function, if there is one."""
        rows, probes = self._probes
        ranked = probes[np.argsort(values[rows])]
        steps = ranked[1:] - ranked[:-1]
        for j in np.flatnonzero(np.minimum(steps.max(axis=0), -steps.min(axis=0)) < _ROUNDING):
            sign, order = np.sign(steps[:, j].sum()), np.argsort(values)
            index, rising = sign * self.x[j, order], values[order]
            if sign and rises(index):
                link = _named_link(index, rising) or TabulatedLink.through(index, rising)
                return None if link is None else Index(np.array([j]), np.array([[sign]]), link)
        return None

    @cached_property
    def _probes(self) -> tuple[Array, Array]:
        """A few rows, and the points there, shape (rows, dim)."""
        rows = np.arange(_PROBES) * self.x.shape[1] // _PROBES
        return rows, np.ascontiguousarray(self.x[:, rows].T)

    @cached_property
    def _rows(self) -> Array:
        n = self.x.shape[1]
        count = min(n, max(_ROWS, 4 * len(self.x)))
        return np.asarray(np.arange(count) * n // count)

    @cached_property
    def _points(self) -> Array:
        return np.ascontiguousarray(self.x[:, self._rows])

    @cached_property
    def _searched(self) -> tuple[Array, Array, slice]:
        """The points for the polynomials, their centred sizes, and their place in `_points`."""
        wanted = _ROWS // 2 if self.most_variables <= len(self.x) else _ROWS  # for fewer terms
        rows = slice(None, None, max(len(self._rows) // wanted, 1))
        points = np.ascontiguousarray(self._points[:, rows])
        return points, np.abs(points) - np.abs(points).mean(axis=1, keepdims=True), rows

    @cached_property
    def _inverse_gram(self) -> Array | None:
        """That of the centred coordinates, if the points are enough to fit them all."""
        if 2 * len(self.x) > min(self.distinct, len(self._rows)):
            return None
        gram = np.atleast_2d(np.cov(self._points, bias=True)) * len(self._rows)
        return np.asarray(linalg.inv(gram + 1e-11 * len(self._rows) * np.eye(len(gram))))

    def _linear(self, target: Array) -> tuple[Array, Array, float]:
        """Return a standardised target's linear coefficients, their t values, and the residue."""
        if self._inverse_gram is None:
            return np.zeros(len(self.x)), np.zeros(len(self.x)), float(np.mean(target**4))
        slopes = self._inverse_gram @ (self._points @ target)
        residue = float((target - slopes @ self._points).var())
        errors = np.sqrt(residue * np.diag(self._inverse_gram))
        return slopes, np.abs(slopes) / (errors + 1e-300), residue

    def _polynomial(self, values: Array) -> Index | None:
        fits: list[tuple[float, NamedLink, Array, Array, Array]] = []
        for link in links_for(values):
            link = evolve(link, centre=link.centre + link.scale * link.to_index(values).mean())
            target = link.to_index(values)
            slopes, evidence, residue = self._linear(target)
            fits.append((residue * (1 if fits else BETTER_LINK), link, target, slopes, evidence))
        if not fits:
            return None
        _, link, target, slopes, evidence = min(fits, key=lambda fit: fit[0])
        dim, room = len(self.x), min(self.distinct, self._searched[0].shape[1]) // _ROWS_PER_TERM
        points, sizes, rows = self._searched
        combination = slopes @ points
        search = SparseSearch(points, sizes, combination, target[rows], room, self.most_variables)
        chosen, coefficients = search.best(evidence)
        used = sorted({v for term in chosen for v in term})
        if not used:
            return None
        loadings = np.array([slopes if v == dim else np.arange(dim) == v for v in used], float)
        columns = np.flatnonzero(loadings.any(axis=0))
        renamed = [tuple(used.index(v) for v in term) for term in chosen]
        terms = Terms.spanning(renamed)
        spread = np.zeros(len(terms))
        spread[[terms.position[term] for term in renamed]] = coefficients
        table = np.vstack([spread, terms.derivatives(spread, len(used))])
        return Index(columns, loadings[:, columns], link, terms, table)


def rises(index: Array) -> bool:
    """Whether a standardised index never falls by more than rounding can explain."""
    return bool((np.maximum.accumulate(index) - index).max() < _ROUNDING)


def _named_link(index: Array, values: Array) -> NamedLink | None:
    """Return the usual link, if there is one, that turns sorted values into their coordinate."""
    centred = index - index.mean()
    for link in links_for(values):
        linked = link.to_index(values)
        slope = linked @ centred / (centred @ centred)
        misses = np.abs((linked - linked.mean()) / slope - centred)
        if misses.max() < _SINGLE:
            centre = link.centre + link.scale * (linked.mean() - slope * index.mean())
            return NamedLink(link.name, centre, link.scale * slope)
    return None


def links_for(values: Array) -> Iterator[NamedLink]:
    """Yield the links that suit the range of some values, each set to scale them to about 1."""
    links = [NamedLink(), NamedLink("log"), NamedLink("logit"), NamedLink("probit")]
    for link in links[: 1 if values.min() <= 0 else 2 if values.max() >= 1 else 4]:
        linked = link.to_index(values)
        deviations = linked - linked.mean()
        if (size := np.abs(deviations).max()) > 0:
            scale = size * np.std(deviations / size)  # values near zero keep their digits
            yield evolve(link, centre=linked.mean() * (abs(linked.mean()) > scale), scale=scale)
