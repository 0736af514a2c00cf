"""Fitting a sparse polynomial to a quantity, by stepwise selection. Points are columns."""

from __future__ import annotations

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array
from zvframework.laws.terms import Term, lowered, terms_up_to

_EXACT = 1e-6  # a share of the variance that is not worth another term
_WORTHWHILE = 0.02  # the share of the remaining variance that a term must remove
_SIGNIFICANT = 6.0  # standard errors of a linear coefficient, with room for autocorrelation
_CANDIDATES = 60  # terms that a round weighs, to bound the work
_NEWCOMERS = 3  # coordinates that a round may bring in
_FEW = 3  # coordinates, beyond which their linear combination is tried as a variable


@frozen(eq=False)
class SparseSearch:
    """The search for one quantity. The variables are the coordinates, and then the `combination`.

    Attributes
    ----------
    points, sizes : array, shape (dim, n)
        The standardised coordinates, and their centred absolute values.
    combination : array, shape (n,)
        The linear fit of the target.
    target : array, shape (n,)
        Standardised.
    most_terms, most_variables : int
    """

    points: Array
    sizes: Array
    combination: Array
    target: Array
    most_terms: int
    most_variables: int
    _known: dict[Term, Array] = field(factory=dict, init=False)

    def best(self, evidence: Array) -> tuple[list[Term], Array]:
        """Return the terms and their coefficients, given the t value of each linear coefficient."""
        dim = len(self.points)
        clear = [j for j in np.argsort(-evidence).tolist() if evidence[j] > _SIGNIFICANT]
        starts = [clear[:_FEW]]
        if len(clear) > _FEW:
            is_linear = (self.target - self.combination).var() < _EXACT
            starts.insert(0 if is_linear else 1, [dim])
        if _FEW < dim < min(self.most_variables, self.most_terms / 2):
            starts.append(list(range(dim)))  # curvature may hide behind the other coordinates
        found = []
        for start in starts:
            found.append(self._grown(start))
            if found[-1][0] < _EXACT:
                break
        return min(found, key=lambda fit: fit[0])[1:]

    def _grown(self, pool: list[int]) -> tuple[float, list[Term], Array]:
        """Grow a polynomial from one that is linear in some variables; return its residue too."""
        chosen: list[Term] = [(), *((v,) for v in pool)]
        candidates, residue = list[Term](), np.inf
        while True:
            terms = chosen + candidates
            columns = np.array([*map(self._values, terms), self.target])
            kept, coefficients = self._select(terms, columns @ columns.T, len(chosen))
            chosen, residuals = [terms[k] for k in kept], self.target - coefficients @ columns[kept]
            before, residue = residue, float(residuals.var())
            if not _EXACT < residue < (1 - 2 * _WORTHWHILE) * before:
                return residue, chosen, coefficients
            candidates = self._candidates(chosen, residuals)

    def _values(self, term: Term) -> Array:
        if not term:
            return np.ones(len(self.target))
        if term not in self._known:
            last = self.combination if term[-1] == len(self.points) else self.points[term[-1]]
            self._known[term] = self._values(term[:-1]) * last
        return self._known[term]

    def _candidates(self, chosen: list[Term], residuals: Array) -> list[Term]:
        """Return the most promising of the terms that differ from a chosen one by one factor."""
        pool = list(dict.fromkeys(v for term in chosen for v in term))
        pool += self._newcomers(pool, residuals)
        near = {tuple(sorted((*term, v))) for term in chosen for v in pool}
        near |= {lowered(term, v) for term in chosen for v in term}
        candidates = sorted((near | set(terms_up_to(pool[-2 * _NEWCOMERS :], 2))) - set(chosen))
        values = np.array([self._values(term) for term in candidates])
        promise = np.abs(values @ residuals) / np.sqrt(np.einsum("tn,tn->t", values, values))
        return [candidates[k] for k in np.argsort(-promise, kind="stable")[:_CANDIDATES]]

    def _newcomers(self, pool: list[int], residuals: Array) -> list[int]:
        """Return the coordinates that explain most, alone or times a variable of the pool."""
        weighted = np.array([self._values(t) for t in [(), *((v,) for v in pool)]]) * residuals
        weighted /= np.linalg.norm(weighted, axis=1, keepdims=True) + 1e-300
        # A product of two variables with mean zero shows only in the size of the residuals.
        sizes = np.abs(residuals) - np.abs(residuals).mean()
        by_size = np.abs(self.sizes @ sizes) / (np.linalg.norm(sizes) + 1e-300)
        ranked = np.argsort(-np.maximum(np.abs(self.points @ weighted.T).max(axis=1), by_size))
        return [v for v in ranked[: len(pool) + _NEWCOMERS].tolist() if v not in pool][:_NEWCOMERS]

    def _select(self, terms: list[Term], gram: Array, given: int) -> tuple[list[int], Array]:
        """Add terms to the first `given`, and then drop those that have become useless.

        The last row of `gram` is the target's.
        """
        gram = gram + 1e-13 * np.diag(np.diag(gram))
        kept, used = list(range(given)), {v for term in terms[:given] for v in term}
        left = gram - gram[:, :given] @ np.linalg.solve(gram[:given, :given], gram[:given])
        while len(kept) < self.most_terms and left[-1, -1] > _EXACT * gram[-1, -1]:
            norms = np.diag(left)[:-1]
            allowed = norms > 1e-9 * np.diag(gram)[:-1]
            if self.most_variables <= len(self.points):
                allowed &= [len(used.union(term)) <= self.most_variables for term in terms]
            gains = allowed * left[:-1, -1] ** 2 / np.where(allowed, norms, 1.0)
            k = int(gains.argmax())
            if gains[k] < _WORTHWHILE * left[-1, -1]:
                break
            left = left - np.outer(left[k], left[k] / left[k, k])
            kept.append(k)
            used.update(terms[k])
        least = _WORTHWHILE / 2 * max(left[-1, -1], _EXACT * gram[-1, -1])
        while True:
            inverse = np.linalg.inv(gram[np.ix_(kept, kept)])
            coefficients = inverse @ gram[kept, -1]
            losses = (coefficients**2 / np.diag(inverse))[1:]
            if given == len(terms) or losses.min(initial=np.inf) >= least:
                return kept, coefficients
            del kept[1 + int(losses.argmin())]
