"""Vector fields in the hubs that level off in both tails."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import field, frozen
from numpy.polynomial import hermite_e
from scipy import special

from zvframework._utils.arrays import Array, as_count
from zvframework._utils.options import with_state
from zvframework._utils.regression import regress, standardised
from zvframework._utils.sharing import shared
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.hierarchy.basis import cheapest_monomials
from zvframework.hierarchy.fields import VectorFields, monomial_label
from zvframework.laws.gaussian_locals import GaussianLocals

# The rate κ times the hub's standard deviation is a multiple of how far its score is from linear.
# Measured on mixed, additive and Gaussian-process models; half or twice as much loses up to 10×.
_RATE_PER_BEND = 2.5
_RATES = (0.15, 1.1)  # from nearly polynomial to what suits a scale that may be near zero
_FARTHEST = 1.5  # logits from the median to the centre; beyond it the draws see only one tail
_REDUNDANT = 2.0  # degrees, added for a field that a triangular flow could do without


@defers_to_overrides
@frozen(repr=False, eq=False)
class LogisticFields(VectorFields):
    """Polynomial fields in the logistic function of each of a few coordinates.

    Given its scale τ, an effect is shrunk by a factor like τ²/(τ² + c), which is a logistic
    function of log τ. Polynomials in such factors follow the conditional moments closely, and
    stay right in the tails that no draw has reached. Each coordinate h also gets the field
    log(1 + exp κh), for quantities that grow with it. The family suits the hubs that
    `GaussianLocals` leaves.

    Parameters
    ----------
    degree : int
        The highest degree, which only the coordinate that is furthest from Gaussian reaches.
    size : int
        The most fields. Those of low degree come first.
    law : GaussianLocals, optional
        The adapted map whose hubs these coordinates are. It tells the rate κ and the centre of
        each shrinkage factor. Without it they are guessed from the draws, which can gain much less
        where a scale is sometimes near zero.
    """

    degree: int = 8
    size: int = 150
    law: GaussianLocals | None = field(default=None, repr=False)
    _scales: Any = field(default=None, init=False)  # medians, rates, and the logistics' moments
    _fields: Any = field(default=None, init=False)  # the axis and the exponents of each

    def __attrs_post_init__(self) -> None:
        as_count(self.degree, "degree", 0)
        as_count(self.size, "size")

    def adapt(self, sample: Block) -> LogisticFields:
        x, dim = sample.x, len(sample.names)
        if 2 * dim > min(self.size, len(x)):
            raise InputError(
                f"{self} cannot serve {dim:,} coordinates. Keep only the hubs, with "
                "maps=zv.GaussianLocals()."
            )
        bend = regress(standardised(x), standardised(sample.gradient))[1].std(axis=0)
        median, rate = np.median(x, axis=0), np.clip(_RATE_PER_BEND * bend, *_RATES) / x.std(axis=0)
        if self.law is not None:
            # Where the data outweigh the prior, the rare draws lie towards the centre.
            model = self.law.model
            natural, logits = shared((model, median.tobytes()), lambda: model.shrinkage(median))
            rate = np.fmin(rate, np.abs(natural))
            median = median - np.nan_to_num(logits.clip(0, _FARTHEST) / natural)
        logistic, costs = special.expit(rate * (x - median)), 2 - bend / (bend.max() or 1.0)
        exponents = cheapest_monomials(costs, self.size, self.degree)
        later = np.cumsum(exponents[:, ::-1], axis=1)[:, ::-1] > exponents
        rank = (exponents @ costs)[:, None] + _REDUNDANT * later
        order = np.argsort(rank, axis=None, kind="stable")[: self.size - dim]
        monomials, axes = np.divmod(order[rank.ravel()[order] <= self.degree], dim)
        scales = median, rate, logistic.mean(axis=0), logistic.std(axis=0)
        return with_state(self, _scales=scales, _fields=(axes, exponents[monomials]))

    def divergence(self, x: Array, score: Array) -> Array:
        axes, exponents = self.require(self._fields)
        median, rate, mean, sd = self._scales
        logistic = special.expit(z := rate * (x - median))
        growing = np.logaddexp(0, z) * score + rate * logistic
        # Hermite polynomials span the same as powers, and are nearer to orthogonal.
        values = hermite_e.hermevander(((logistic - mean) / sd).T, self.degree).transpose(0, 2, 1)
        along, pace = values * score.T[:, None], rate * logistic * (1 - logistic) / sd
        along[:, 1:] += np.arange(1, self.degree + 1)[:, None] * values[:, :-1] * pace.T[:, None]
        table, controls = np.concatenate([values, along], axis=1), np.ones((len(axes), len(x)))
        for k, factors in enumerate(table):
            controls *= factors[exponents[:, k] + (self.degree + 1) * (axes == k)]
        return np.vstack([growing.T, controls]).T

    def field_count(self, dim: int) -> int | None:
        return None if self._fields is None else dim + len(self._fields[0])

    def field_labels(self, names: Sequence[str]) -> Sequence[str] | None:
        logistics = [f"logistic({name})" for name in names]
        pairs = zip(*self.require(self._fields), strict=True)
        growing = [f"softplus({name}) along {name}" for name in names]
        return growing + [f"{monomial_label(e, logistics)} along {names[k]}" for k, e in pairs]
