"""Monomials and their derivatives by recurrence, at O(1) operations for each value.

Arrays here hold one row per coordinate or monomial and one column per point, so that each
step of a recurrence works on contiguous memory. Row 0 is the constant monomial. The others
follow by degree, and within a degree in lexicographic order: z₀², z₀z₁, …, z₁², ….
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from math import comb

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array


@frozen(eq=False)
class _Step:
    """Monomials zⱼ·p of one degree, where no p holds a coordinate before j.

    Only the first few p hold zⱼ at all. For these, ∂ⱼp = power × the monomial in `lowered`.
    """

    variable: slice
    parents: slice
    children: slice
    lowered: slice
    power: Array


def monomial_count(dim: int, degree: int, cross_terms: bool) -> int:
    """Return the number of monomials up to `degree`, the constant included."""
    if degree < 0:
        return 0
    return comb(dim + degree, degree) if cross_terms else 1 + dim * degree


def partials_of(terms: Sequence[tuple[int, ...]]) -> Array:
    """Return the non-zero derivatives of monomials, whose `terms` include all their divisors.

    The four rows say that ∂monomial/∂variable = power × lowered monomial.
    """
    row = {term: i for i, term in enumerate(terms)}
    entries = [
        (i, j, term.count(j), row[term[: term.index(j)] + term[term.index(j) + 1 :]])
        for i, term in enumerate(terms)
        for j in set(term)
    ]
    return np.array(entries, dtype=int).reshape(-1, 4).T


def label(powers: Iterable[tuple[str, int]], times: str) -> str:
    """Write a monomial out, given the name and the power of each variable."""
    return times.join(name if p == 1 else f"{name}^{p}" for name, p in powers if p) or "1"


@frozen(eq=False)
class Monomials:
    """All monomials in `dim` variables up to `degree`, or only the powers of each variable."""

    dim: int
    degree: int
    cross_terms: bool

    @property
    def size(self) -> int:
        """The number of monomials, the constant included."""
        return monomial_count(self.dim, self.degree, self.cross_terms)

    @cached_property
    def terms(self) -> list[tuple[int, ...]]:
        """The variables of each monomial: (0, 0, 2) stands for z₀²z₂."""
        if not self.cross_terms:
            return [(), *((j,) * q for q in range(1, self.degree + 1) for j in range(self.dim))]
        return [
            term
            for q in range(self.degree + 1)
            for term in combinations_with_replacement(range(self.dim), q)
        ]

    @cached_property
    def partials(self) -> Array:
        """The non-zero derivatives, as ∂monomial/∂variable = power × lowered monomial."""
        return partials_of(self.terms)

    @cached_property
    def _steps(self) -> list[_Step]:
        """The recurrence for degrees 2 and up."""
        d, steps = self.dim, []
        if not self.cross_terms:
            rows = [slice(0, 1), *(slice(1 + d * q, 1 + d * (q + 1)) for q in range(self.degree))]
            return [
                _Step(slice(0, d), rows[q - 1], rows[q], rows[q - 2], np.full((d, 1), q - 1.0))
                for q in range(2, self.degree + 1)
            ]
        for j in range(d):
            # The monomials of each degree that hold nothing before zⱼ end that degree.
            tails = [
                slice(comb(d + q, q) - comb(d - j - 1 + q, q), comb(d + q, q))
                for q in range(self.degree + 1)
            ]
            power = np.ones((1, 1))
            for q in range(2, self.degree + 1):
                count = tails[q - 1].stop - tails[q - 1].start
                children = slice(tails[q].start, tails[q].start + count)
                steps.append(_Step(slice(j, j + 1), tails[q - 1], children, tails[q - 2], power))
                power = np.vstack([power + 1, np.ones((count - len(power), 1))])
        return sorted(steps, key=lambda step: step.children.start)

    def values(self, z: Array) -> Array:
        """Evaluate every monomial."""
        out = self._start(1.0, z)
        for step in self._steps:
            np.multiply(out[step.parents], z[step.variable], out=out[step.children])
        return out

    def derivative(self, z: Array, direction: Array) -> Array:
        """Return direction·∇p for every monomial p."""
        return self.diffusion(z, direction, None)

    def gradients(self, z: Array) -> Array:
        """Return ∇p for every monomial p, shape (size, dim, n)."""
        return self._differentiated(self.values(z))

    def hessians(self, z: Array) -> Array:
        """Return ∇²p for every monomial p, shape (size, dim, dim, n)."""
        return self._differentiated(self.gradients(z))

    def diffusion(self, z: Array, drift: Array, metric: Array | None) -> Array:
        """Return Lp = tr(M∇²p) + drift·∇p by L(zⱼp) = zⱼLp + driftⱼ·p + 2(M∇p)ⱼ.

        `metric` has shape (dim, n) if diagonal and (dim, dim, n) otherwise, where n may be 1.
        None is zero.
        """
        out = self._start(0.0, drift)
        if self.degree < 2:
            return out
        lower = monomials(self.dim, self.degree - 1, self.cross_terms)
        values = lower.values(z)
        scratch = np.empty_like(values)
        if metric is not None:
            metric = 2 * metric
            if metric.ndim == 3 and not self.cross_terms:
                metric = np.einsum("jjn->jn", metric)
        for step in self._steps:
            j, child = step.variable, out[step.children]
            np.multiply(out[step.parents], z[j], out=child)
            child += np.multiply(values[step.parents], drift[j], out=scratch[: len(child)])
            if metric is None:
                continue
            if metric.ndim == 2:
                child[: len(step.power)] += step.power * metric[j] * values[step.lowered]
            elif step.parents.stop == 1 + self.dim:
                child += metric[j.start, j.start :]
            else:
                row = np.broadcast_to(metric[j.start], z.shape)
                child += lower.derivative(z, row)[step.parents]
        return out

    def substitute(self, coefficients: Array, matrix: Array, shift: Array) -> Array:
        """Rewrite polynomials in z = matrix @ x + shift as polynomials in x.

        `coefficients` has shape (size, m). `matrix` is (dim, dim), or (dim,) if diagonal.
        """
        from scipy import sparse

        monomial, variable, _, lowered = self.partials
        matrix = np.diag(matrix) if matrix.ndim == 1 else matrix
        # Row i of `expansion` holds monomial i of z in terms of the monomials of x.
        expansion = sparse.csr_array(np.vstack([np.eye(1, 1 + self.dim), np.c_[shift, matrix]]))
        expansion.resize((1 + self.dim, self.size))
        for step in self._steps:
            parts = []
            parents = expansion[step.parents]
            variables = range(self.dim)[step.variable]
            for i, j in enumerate(variables):
                times = sparse.csr_array(
                    (matrix[j, variable], (lowered, monomial)), (self.size,) * 2
                )
                times.eliminate_zeros()
                rows = parents if len(variables) == 1 else parents[[i]]
                parts.append(rows @ times + shift[j] * rows)
            expansion = sparse.vstack([expansion, *parts], format="csr")
        return np.asarray(expansion.T @ coefficients)

    def labels(self, names: Sequence[str]) -> list[str]:
        """Write each monomial out."""
        return [label(((names[j], p) for j, p in Counter(t).items()), "*") for t in self.terms]

    def _differentiated(self, rows: Array) -> Array:
        """Given the monomials, or a derivative of them, add an axis for one more derivative."""
        monomial, variable, power, lowered = self.partials
        out = np.zeros((self.size, self.dim, *rows.shape[1:]))
        out[monomial, variable] = (power * rows[lowered].T).T
        return out

    def _start(self, constant: float, linear: Array) -> Array:
        out = np.empty((self.size, linear.shape[1]))
        out[0] = constant
        if self.degree:
            out[1 : 1 + self.dim] = linear
        return out


@lru_cache(maxsize=64)
def monomials(dim: int, degree: int, cross_terms: bool) -> Monomials:
    """Return the family, sharing its tables between calls."""
    return Monomials(dim, degree, cross_terms)
