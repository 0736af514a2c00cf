"""Expectations that the user supplies: as a function, as a record of the draws or as an array."""

from __future__ import annotations

from typing import Any

from attrs import frozen

from zvframework._utils.arrays import EPS, Array, as_columns, explained_failure
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.draws.inputs import as_per_draw
from zvframework.draws.transition import recorded
from zvframework.errors import InputError
from zvframework.operators.base import checked_family
from zvframework.trials.base import TrialFunction


@frozen(eq=False)
class Supplied:
    """Columns with one row for each draw. An array belongs to the draws that it was made for."""

    source: Any
    what: str
    draws: Draws | None = None

    @classmethod
    def of(cls, source: Any, what: str, draws: Draws) -> Supplied:
        """Interpret an operator's argument named `what`."""
        if callable(source) or isinstance(source, str):
            return cls(source, what)
        return cls(as_per_draw(source, draws.chains, draws.length, what), what, draws)

    def at(self, block: Block) -> Array:
        """Return the block's rows, shape (n, k)."""
        if callable(self.source):
            values = self._called(block)
        elif isinstance(self.source, str):
            values = recorded(block, self.source)
        elif block.draws is self.draws:
            values = block.take(self.source)
        else:
            raise InputError(
                f"{self.what} is an array for other draws than these. Store it with each run, as "
                f'zv.Draws(x, records={{"{self.what}": values}}), and pass that name in its place.'
            )
        return as_columns(values, len(block), self.what)

    def minus(self, g: Array, block: Block) -> Array:
        """Return these expectations less the functions g that they belong to."""
        expected = self.at(block)
        if expected.shape != g.shape:
            raise InputError(
                f"{self.what} has {expected.shape[1]} columns, but there are {g.shape[1]} trial "
                "functions. Give one column for each, in the same order."
            )
        return expected - g

    def _called(self, block: Block) -> Any:
        kernel = block.draws.kernel
        state = (block.x,) if kernel is None else kernel.state(block)
        latent = ", and then their latent summary" if len(state) > 1 else ""
        remedy = f"It receives all points at once, one in each row{latent}."
        with explained_failure(self.what, block.x, remedy):
            return self.source(*state)


def adapted_family(trial: TrialFunction, sample: Block, *, supplied: bool) -> TrialFunction:
    """Adapt a family, which stays as written if it has to match `supplied` expectations."""
    return checked_family(trial.as_written(sample) if supplied else trial.adapt(sample), sample)


def difference_accuracy(g: Array, difference: Array) -> float:
    """Return the relative rounding error of Pg − g, which grows as the two cancel."""
    size, spread = abs(g).max(axis=0), abs(difference).max(axis=0)
    useful = spread > 1e3 * EPS * size
    return EPS * float((size[useful] / spread[useful]).max(initial=1.0))
