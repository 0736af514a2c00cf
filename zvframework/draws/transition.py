"""What a sampler tells the operators about its own transitions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.protocols import Family, Rows
from zvframework.errors import InputError


class Kernel(ABC):
    """The transition kernel P of a chain, as a recipe for Pg(x) = E[g(X₁) | X₀ = x].

    A subclass must give `successors`. A kernel holds nothing per draw. What it needs of that
    kind is in `Draws.records`, and it reads it with ``block.record(name)``.
    """

    @abstractmethod
    def successors(self, block: Rows) -> Iterator[tuple[Array, Array]]:
        """Yield weights, shape (n,), and points, shape (n, dim), that average to Pg.

        The average must be exact or unbiased, and a row must get the same successors in
        whichever block it comes. Any weight left over stays on the current point.

        Parameters
        ----------
        block : Block
            The n rows of the draws from which the transitions start.
        """

    @property
    def reversible(self) -> bool:
        """Whether the chain satisfies detailed balance."""
        return False

    @property
    def discrete(self) -> bool:
        """Whether some coordinate takes isolated values, so that the target has no gradient."""
        return False

    @property
    def reads_own_rows(self) -> bool:
        """Whether a row's successors depend on that row alone."""
        return False

    def exact(self, trial: Family) -> bool:
        """Whether `increment` is exact for the family `trial`, and not merely unbiased."""
        return False

    def increment(self, trial: Family, block: Rows) -> Array:
        """Return Pg − g for the k functions g of `trial` at the n rows of `block`, shape (n, k).

        Override it where there is a closed form.
        """
        here = trial.value(block.x)
        total = np.zeros_like(here, dtype=float)
        for weight, points in self.successors(block):
            if not weight.all():  # a point of weight zero may lie outside the domain of g
                points = np.where(weight[:, None] > 0, points, block.x)
            change = np.subtract(trial.value(points), here, dtype=float)
            change *= weight[:, None]
            total += change
        return total

    def step_increment(self, block: Rows, coordinate: int, thresholds: Array) -> Array | None:
        """Return Pg − g exactly for each step function g = 1{xⱼ ≤ t}, or None if it is not known.

        Parameters
        ----------
        block : Block
            The n rows of the draws from which the transitions start.
        coordinate : int
            The position j.
        thresholds : array, shape (k,)

        Returns
        -------
        array of shape (n, k), or None
        """
        return None

    def state(self, block: Rows) -> tuple[Array, ...]:
        """Return the chain's whole state at each row of `block`: x, and then anything latent."""
        return (block.x,)

    def components(self) -> Mapping[str, Kernel]:
        """Return the named updates that make up a step, each of which leaves π invariant."""
        return {}


def recorded(block: Rows, name: str) -> Array:
    """Return a record that a kernel cannot do without."""
    if name not in block.draws.records:
        raise InputError(
            f"The draws have no record {name!r}, which their kernel controls need. Pass it as "
            f"zv.Draws(x, records={{{name!r}: values}}), or copy records=draws.records."
        )
    return block.record(name)


@frozen
class ProposalKernel(Kernel):
    """A Metropolis–Hastings kernel, known through the records "proposal" and "acceptance"."""

    reversible = True
    reads_own_rows = True

    def successors(self, block: Rows) -> Iterator[tuple[Array, Array]]:
        yield recorded(block, "acceptance"), recorded(block, "proposal")
