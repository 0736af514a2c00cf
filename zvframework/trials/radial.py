"""Radial kernels k(x, y) = φ(|x − y|²), and the Stein kernels that are made of them.

With r = x − y and q = |r|², every derivative of k is a polynomial in r times a derivative of φ,
so each Stein kernel takes a few matrix products and no array of shape (n, centres, dim).
"""

from collections.abc import Callable
from functools import cached_property
from math import gamma

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array

# A profile maps q, the bandwidth ℓ, the smoothness ν and a count to φ, φ′, φ″ and so on.
Profile = Callable[[Array, float, float, int], list[Array]]


def _gaussian(q: Array, bandwidth: float, smoothness: float, count: int) -> list[Array]:
    """φ = exp(−q/ℓ²)."""
    rate = -(bandwidth**-2)
    # The floor avoids subnormal numbers, which slow every later product many times over.
    phi = np.exp(np.maximum(rate * q, -200.0))
    return [phi, *(rate**j * phi for j in range(1, count))]


def _rational_quadratic(q: Array, bandwidth: float, smoothness: float, count: int) -> list[Array]:
    """φ = 1 / (1 + q/ℓ²)."""
    inverse = 1 / (bandwidth**2 + q)
    derivatives = [bandwidth**2 * inverse]
    for j in range(1, count):
        derivatives.append(-j * inverse * derivatives[-1])
    return derivatives


def _matern(q: Array, bandwidth: float, smoothness: float, count: int) -> list[Array]:
    """φ ∝ h(ν) = wᵛKᵥ(w), where w² = c·q and c = 2ν/ℓ², for ν a whole number plus ½.

    The Bessel function's recurrences give h(ν + 1) = w²h(ν − 1) + 2ν·h(ν) and
    dh(ν)/dq = −½c·h(ν − 1).
    """
    c = 2 * smoothness / bandwidth**2
    squared = np.minimum(c * q, 200.0**2)
    w = np.sqrt(squared)
    h = [np.exp(-w) * (np.sqrt(2 * np.pi) * 2**-smoothness / gamma(smoothness))]
    h.append((1 + w) * h[0])
    for order in np.arange(1.5, smoothness):
        h = [*h[-count:], squared * h[-2] + 2 * order * h[-1]]
    return [(-c / 2) ** j * h[-1 - j] for j in range(count)]


PROFILES: dict[str, Profile] = {
    "gaussian": _gaussian,
    "matern": _matern,
    "rational_quadratic": _rational_quadratic,
}


@frozen(eq=False)
class Pairs:
    """Every pair of a point x, shape (n, dim), and a centre y. Results have shape (n, centres).

    Attributes
    ----------
    x, y, score : array
        `score` is ∇log π at each centre.
    metric : array, shape (dim,)
        The diagonal M of the second-order operator L = tr(M∇²) + Ms·∇.
    """

    x: Array
    y: Array
    score: Array
    metric: Array

    @cached_property
    def q(self) -> Array:
        """|r|²."""
        return self._form(np.ones(len(self.metric)))

    def first_order(self, phi: list[Array], score: Array) -> Array:
        """Return (∇ₓ + s(x))·(∇ᵧ + s(y)) k, given s(x) and φ with two derivatives."""
        along = self._dot_at_y(self.score) - self._dot_at_x(score) - self.x.shape[1]
        return np.asarray(
            phi[0] * (score @ self.score.T) + 2 * phi[1] * along - 4 * phi[2] * self.q
        )

    def functions(self, phi: list[Array]) -> Array:
        """Return g = Lᵧk, given φ with two derivatives."""
        return np.asarray(phi[1] * self._at_y + phi[2] * self._p)

    def second_order(self, phi: list[Array], score: Array) -> Array:
        """Return LₓLᵧk, given s(x) and φ with four derivatives."""
        metric, p = self.metric, self._p
        b, c = metric * score, metric * self.score
        at_x, at_y = 2 * (metric.sum() + self._dot_at_x(b)), self._at_y
        mixed = metric @ metric + self._dot_at_x(metric * b) - self._dot_at_y(metric * c)
        return np.asarray(
            phi[1] * (-2 * b @ c.T)
            + phi[2] * (at_x * at_y + 8 * mixed)
            + phi[3] * (p * (at_x + at_y) + self._form(32 * metric**2))
            + phi[4] * p * p
        )

    @cached_property
    def _p(self) -> Array:
        """4rᵀMr."""
        return self._form(4 * self.metric)

    @cached_property
    def _at_y(self) -> Array:
        """Lᵧq."""
        return np.asarray(2 * (self.metric.sum() - self._dot_at_y(self.metric * self.score)))

    def _form(self, diagonal: Array) -> Array:
        form = (-2 * diagonal * self.x) @ self.y.T
        form += (self.x**2 @ diagonal)[:, None]
        form += self.y**2 @ diagonal
        return np.asarray(np.maximum(form, 0.0, out=form))

    def _dot_at_x(self, v: Array) -> Array:
        """Return r·v for a vector v at each point."""
        return np.asarray(np.vecdot(self.x, v)[:, None] - v @ self.y.T)

    def _dot_at_y(self, v: Array) -> Array:
        """Return r·v for a vector v at each centre."""
        return np.asarray(self.x @ v.T - np.vecdot(self.y, v))
