"""The base class of the distributions that a Gibbs block can have as its conditional.

A law describes n distributions at once, one for each state of a batch. Its parameters broadcast
to `shape`, which is (n,) for a block of one coordinate and (n, q) for a block of q.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, TypeAlias

import numpy as np

from zvframework._utils.arrays import Array

Shape: TypeAlias = tuple[int, ...]


class Law(ABC):
    """A conditional distribution. A subclass must give `draw`.

    With `mean`, Pg is exact for linear trial functions, and with `covariance` for quadratic ones.
    With `log_density`, the sampler compares the law with the target before it starts.
    With `cdf`, Pg is exact for step functions of one coordinate. A built-in `cdf` is not used
    for a subclass that overrides `draw`.
    """

    @abstractmethod
    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        """Return one draw for each state.

        Parameters
        ----------
        rng : numpy.random.Generator
        shape : tuple of int
            (n,) for a block of one coordinate, and (n, q) for a block of q.

        Returns
        -------
        array of that shape
        """

    def mean(self) -> Array | None:
        """Return the means, which broadcast to the shape of a draw."""
        return None

    def covariance(self) -> Array | None:
        """Return variances if the coordinates are independent, or else shape (n or 1, q, q)."""
        return None

    def log_density(self, values: Array) -> Array | None:
        """Return the log density up to a constant, for each state or for each coordinate.

        Parameters
        ----------
        values : array, shaped like a draw

        Returns
        -------
        array or None
        """
        return None

    def cdf(self, thresholds: Array, shape: Shape, element: int) -> Array | None:
        """Return the chance that one coordinate of a draw is at most each threshold.

        Parameters
        ----------
        thresholds : array, shape (k,)
        shape : tuple of int
            That of a draw.
        element : int
            The position of the coordinate within the block.

        Returns
        -------
        array that broadcasts to (n, k), or None if it is not known
        """
        return None

    def fresh(self, rng: np.random.Generator, shape: Shape) -> Sequence[Array]:
        """Return the draws over which to average a function whose mean is not known.

        Parameters
        ----------
        rng : numpy.random.Generator
        shape : tuple of int
            (n,) for a block of one coordinate, and (n, q) for a block of q.

        Returns
        -------
        sequence of arrays of that shape
        """
        return [self.draw(rng, shape)]

    # A built-in `cdf` may not fit a subclass's own draws.
    _SHORTCUTS: ClassVar[Mapping[str, tuple[str, ...]]] = {"cdf": ("draw",)}


def of_element(shape: Shape, element: int, *parameters: Any) -> list[Array]:
    """Return each of a law's parameters for one coordinate of its block, with shape (n, 1)."""
    return [np.broadcast_to(p, shape).reshape(shape[0], -1)[:, [element]] for p in parameters]
