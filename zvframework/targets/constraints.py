"""Simplexes and ordered vectors, and the coordinates that remove their constraints."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array

_TINY = float(np.finfo(float).tiny)


@frozen(eq=False)
class BlockConstraints:
    """A map that frees some blocks of the `dim` coordinates, and leaves the others alone.

    A simplex has yₖ = log(xₖ/x_K), and loses its last coordinate. An ordered block keeps its
    first coordinate, and then has yₖ = log(xₖ − xₖ₋₁). Points have shape (..., dim).
    """

    dim: int
    simplexes: tuple[Array, ...]
    ordered: tuple[Array, ...]

    @cached_property
    def kept(self) -> Array:
        """The coordinate that each unconstrained one stands for."""
        return np.setdiff1d(np.arange(self.dim), [block[-1] for block in self.simplexes])

    @property
    def free_dim(self) -> int:
        """The number of unconstrained coordinates."""
        return len(self.kept)

    def free(self, x: Array) -> Array:
        """Map points to unconstrained coordinates."""
        y = x.copy()
        for block in self.simplexes:
            y[..., block] = np.log(x[..., block] / x[..., block[-1:]])
        for block in self.ordered:
            y[..., block[1:]] = np.log(np.diff(x[..., block]))
        return y[..., self.kept]

    def constrain(self, y: Array) -> Array:
        """Map unconstrained points back."""
        x = self._padded(y)
        for block in self.simplexes:
            x[..., block] = np.maximum(np.exp(_log_shares(x[..., block])), _TINY)
        for block in self.ordered:
            x[..., block[1:]] = np.exp(x[..., block[1:]])
            x[..., block] = x[..., block].cumsum(axis=-1)
        return x

    def log_jacobian(self, y: Array) -> Array:
        """Return log|dx/dy|, where a simplex is measured by all but its last coordinate."""
        y, total = self._padded(y), np.zeros(y.shape[:-1])
        for block in self.simplexes:
            total += _log_shares(y[..., block]).sum(axis=-1)
        for block in self.ordered:
            total += y[..., block[1:]].sum(axis=-1)
        return total

    def pull_back(self, x: Array, score: Array) -> Array:
        """Turn ∇log π at x into the gradient in y, Jacobian included."""
        score = np.array(score, dtype=float)
        for block in self.simplexes:
            push = x[..., block] * score[..., block] + 1
            score[..., block] = push - x[..., block] * push.sum(axis=-1, keepdims=True)
        for block in self.ordered:
            score[..., block[::-1]] = score[..., block[::-1]].cumsum(axis=-1)
            score[..., block[1:]] = score[..., block[1:]] * np.diff(x[..., block]) + 1
        return score[..., self.kept]

    def rename(self, names: Sequence[str]) -> tuple[str, ...]:
        """Name the unconstrained coordinates."""
        new = list(names)
        for block in self.simplexes:
            for j in block:
                new[j] = f"log({names[j]}/{names[block[-1]]})"
        for block in self.ordered:
            for j, before in zip(block[1:], block, strict=False):
                new[j] = f"log({names[j]} - {names[before]})"
        return tuple(new[j] for j in self.kept)

    def _padded(self, y: Array) -> Array:
        full = np.zeros((*y.shape[:-1], self.dim))
        full[..., self.kept] = y
        return full


def _log_shares(y: Array) -> Array:
    return y - np.logaddexp.reduce(y, axis=-1, keepdims=True)
