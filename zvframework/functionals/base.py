"""The base class of the functions H(y) whose means make up a summary."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

from zvframework._utils.arrays import Array
from zvframework.laws.standard import StandardLaw, State


class Functional(ABC):
    """k functions H of each quantity y, with the controls that cancel them under a law.

    For a standard normal z with the score t, the control of H is −(g′ + g·t), where g solves
    Stein's equation g′ − z·g = H − E H.
    """

    smooth: ClassVar[bool] = True
    """Whether H is smooth enough for polynomials in all coordinates to be worth fitting."""

    @abstractmethod
    def values(self, y: Array) -> Array:
        """Return H at quantities `y` of shape (n, m), with shape (n, k, m)."""

    @abstractmethod
    def controls(self, law: StandardLaw, state: State) -> Array:
        """Return the controls of the quantities that a `law` serves, shape (n, k, served)."""

    @abstractmethod
    def unseen(self, law: StandardLaw) -> Array:
        """Return the errors under a `law` that the draws cannot show, shape (k, served)."""

    @property
    def curved(self) -> Array | bool:
        """For which quantities H is not linear, so that the shape of their law matters."""
        return True

    @property
    def bias(self) -> Array | float:
        """How far the mean of H may lie from what is wanted, shape (k, m), without a law."""
        return 0.0
