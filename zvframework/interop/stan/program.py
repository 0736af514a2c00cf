"""What is needed of a compiled Stan program, whichever interface runs it."""

from typing import Protocol

from zvframework._utils.arrays import Array
from zvframework.errors import InputError


class StanError(InputError):
    """Stan refused the data or a draw. The message is Stan's own."""


class Program(Protocol):
    """A program with its data. A column is named as in Stan's files, such as ``A.2.1``."""

    def names(self, columns: list[str], draw: Array) -> tuple[list[str], list[str]]:
        """Return the columns of the parameters, and those of the unconstrained coordinates.

        `draw` is a row of a sample file, since a program may run only from a valid point.
        """

    def unconstrain(self, columns: list[str], draws: Array) -> tuple[Array, Array, Array]:
        """Return the log density, coordinates and gradient of each row of parameters."""

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        """Return the log density and gradient at unconstrained points: −∞ and NaN if rejected."""
