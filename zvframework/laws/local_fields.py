"""The second step, for locals that are not Gaussian: polynomial fields in the effects."""

from __future__ import annotations

from itertools import combinations, combinations_with_replacement
from math import comb
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_count
from zvframework._utils.options import with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.block import Block
from zvframework.hierarchy.fields import VectorFields
from zvframework.laws.gaussian_locals import GaussianLocals
from zvframework.laws.linear_score import LocalsLaw
from zvframework.laws.model import Memory

_OWN = 8  # fields for each effect, which get at most two thirds of the size


@defers_to_overrides
@frozen(repr=False, eq=False)
class LocalFields(VectorFields):
    """Polynomial fields in the locals, which remove what `GaussianLocals` leaves of their score.

    Each field moves along Σa, for a combination aᵀu of the effects, and is a polynomial in the
    deviations of such combinations from their means given the hubs. Each effect gets the powers up
    to three of itself, and two of its group's linear predictor. The combinations that the data
    determine best also get their products. The family is for `SteinField` without maps.

    Parameters
    ----------
    law : GaussianLocals, optional
    size : int
        The most fields.
    """

    law: GaussianLocals = field(factory=GaussianLocals, repr=False)
    size: int = 600
    _products: Any = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        as_count(self.size, "size")

    def adapt(self, sample: Block) -> LocalFields:
        if self._products is not None:
            return self
        law = self.law.adapt(sample)
        products = _Products.of(law, sample, self.size)
        law.model.prepare(products.memory, products.controls)
        return with_state(self, law=law, _products=products)

    def divergence(self, x: Array, score: Array) -> Array:
        products: _Products = self.require(self._products)
        return self.law.model.remembered(products.memory, products.controls, x, score)

    def field_count(self, dim: int) -> int | None:
        return None if self._products is None else int(self._products.memory.width)


@frozen(eq=False)
class _Products:
    """The combinations of the effects, and the products of them that are used.

    Attributes
    ----------
    loadings : array, shape (locals, combinations)
        The principal combinations, and then the rows of M. For a group's effect, its row is about
        the group's linear predictor.
    usual : array, shape (locals,)
        The usual conditional standard deviation of each effect.
    own : int
        The number of fields in a single effect or row.
    pairs, triples : array of int, shapes (2, k) and (3, k)
        Of principal combinations.
    memory : Memory
    """

    loadings: Array
    usual: Array
    own: int
    pairs: Array
    triples: Array
    memory: Memory

    @classmethod
    def of(cls, law: GaussianLocals, sample: Block, size: int) -> _Products:
        model, count = law.model, len(law.model.structure.locals)
        middle = np.median(sample.x, axis=0, keepdims=True)
        typical = model.fits[0].given(middle, 0 * middle)
        precision = np.tensordot(model.structure.weights(middle)[0], model.fits[0].precisions, 1)
        variances, axes = np.linalg.eigh(typical.effects_covariance(np.eye(count)[None])[0])
        root = axes * np.sqrt(variances.clip(min=0))
        turns = np.linalg.eigh(root.T @ precision @ root)[1]
        principal = (precision @ root @ turns)[:, ::-1]  # the best determined come first
        own = min(_OWN * count, 2 * size // 3)
        for_pairs, for_triples = (
            max(r for r in range(count + 1) if comb(r + extra, p) <= (size - own) / 2)
            for p, extra in ((2, 0), (3, 2))
        )
        pairs = np.array(list(combinations(range(for_pairs), 2)), int).reshape(-1, 2)
        products = combinations_with_replacement(range(min(for_pairs, for_triples)), 3)
        triples = np.array(list(products), int).reshape(-1, 3)
        loadings = np.hstack([principal[:, :for_pairs], precision])
        memory, usual = model.memory(own + len(pairs) + len(triples)), np.linalg.norm(root, axis=1)
        return cls(loadings, usual + np.finfo(float).tiny, own, pairs.T, triples.T, memory)

    def controls(self, law: LocalsLaw) -> Array:
        """Return ∇·v + v·s for each field v, shape (n, k)."""
        deviation, step = law.scales(law.locals - law.mean), law.scales(law.step)
        covariance, count = law.effects_covariance, len(self.usual)
        sd = np.sqrt(covariance.diagonal).clip(min=1e-100)
        z, t, size = deviation / sd, step / sd, np.tanh(np.log(sd / self.usual))
        r, along = deviation @ self.loadings, step @ self.loadings
        row, of_row = r[:, -count:], along[:, -count:]
        variance = covariance.variances(self.loadings[:, -count:])
        square = z * t + 1
        own = [t, square, row * of_row + variance, row * (row * of_row + 2 * variance)]
        own += [size * t, size * square, z * (square + 1), z * z * (square + 2)]
        between = covariance.between(self.loadings[:, :-count])
        i, j = self.pairs
        pairs = r[:, j] * along[:, i] + between[:, i, j]
        i, j, k = self.triples
        triples = r[:, j] * (r[:, k] * along[:, i] + between[:, i, k]) + between[:, i, j] * r[:, k]
        return np.hstack([np.hstack(own)[:, : self.own], pairs, triples])
