"""The conditional distributions of indicators and labels."""

from __future__ import annotations

import numpy as np
from attrs import field, frozen
from scipy import special

from zvframework._utils.arrays import Array
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.errors import InputError
from zvframework.samplers.gibbs.base import Law, Shape, of_element


def _require_one(law: Bernoulli | Categorical) -> None:
    if (law.p is None) == (law.logits is None):
        raise InputError(f"{type(law).__name__} needs either p or logits=, and not both.")


@defers_to_overrides
@frozen(eq=False)
class Bernoulli(Law):
    """Independent indicators, each 1 with probability p and otherwise 0.

    Parameters
    ----------
    p, logits : array that broadcasts to the shape of a draw
        Give one of them. The logits are log(p / (1 − p)).
    """

    p: Array | float | None = None
    logits: Array | float | None = field(default=None, kw_only=True)
    _chance: Array = field(init=False, repr=False)

    @_chance.default
    def _checked_chance(self) -> Array:
        _require_one(self)
        p = np.asarray(self.p if self.logits is None else special.expit(self.logits), dtype=float)
        if not (valid := (p >= 0) & (p <= 1)).all():
            raise InputError(
                f"Bernoulli got the probability {p[~valid][0]}, which is not between 0 and 1. "
                "Pass log odds as logits=, which also avoids 0/0."
            )
        return p

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return (rng.random(shape) < self._chance).astype(float)

    def mean(self) -> Array:
        return self._chance

    def covariance(self) -> Array:
        variance: Array = self._chance * (1 - self._chance)
        return variance

    def log_density(self, values: Array) -> Array:
        if self.logits is not None:  # 1 − p loses its digits at long odds
            return np.asarray(special.log_expit((2 * values - 1) * self.logits))
        return np.asarray(
            special.xlogy(values, self._chance) + special.xlog1py(1 - values, -self._chance)
        )

    def cdf(self, thresholds: Array, shape: Shape, element: int) -> Array:
        (p,) = of_element(shape, element, self._chance)
        return np.asarray((1 - p) * (thresholds >= 0) + p * (thresholds >= 1))


@defers_to_overrides
@frozen(eq=False)
class Categorical(Law):
    """Independent labels, each one of 0, …, K − 1.

    Parameters
    ----------
    p, logits : array that broadcasts to (n, K), or to (n, q, K) for a block of q labels
        Give one of them: weights, or their logarithms. Neither need be normalised.
    """

    p: Array | None = None
    logits: Array | None = field(default=None, kw_only=True)
    _chances: Array = field(init=False, repr=False)

    @_chances.default
    def _checked_chances(self) -> Array:
        _require_one(self)
        given = np.asarray(self.p if self.logits is None else self.logits, dtype=float)
        with np.errstate(all="ignore"):
            weights = given if self.logits is None else special.softmax(given, axis=-1)
            p = weights / weights.sum(axis=-1, keepdims=True)
        if not (given.ndim and (weights >= 0).all() and np.isfinite(p).all()):
            raise InputError(
                "Categorical needs a weight for each label along the last axis: finite, none "
                "negative, and not all 0. Pass their logarithms as logits=, which cannot underflow."
            )
        return np.asarray(p)

    @property
    def _labels(self) -> Array:
        return np.arange(self._chances.shape[-1], dtype=float)

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        totals = self._chances.cumsum(axis=-1)
        return np.asarray(
            (totals <= rng.random((*shape, 1)) * totals[..., -1:]).sum(axis=-1, dtype=float)
        )

    def mean(self) -> Array:
        return self._chances @ self._labels

    def covariance(self) -> Array:
        variance: Array = (self._chances * (self._labels - self.mean()[..., None]) ** 2).sum(
            axis=-1
        )
        return variance

    def log_density(self, values: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.asarray(
                np.log((self._chances * (values[..., None] == self._labels)).sum(axis=-1))
            )

    def cdf(self, thresholds: Array, shape: Shape, element: int) -> Array:
        chances = of_element(shape, element, *np.moveaxis(self._chances, -1, 0))
        return np.asarray(np.hstack(chances) @ (self._labels[:, None] <= thresholds))
