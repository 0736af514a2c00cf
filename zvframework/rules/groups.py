"""The moments of each jackknife group."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array
from zvframework.draws.block import Block
from zvframework.draws.quantities import Quantities
from zvframework.operators.base import Controls
from zvframework.rules.moments import Moments

_ALL = slice(None)


@frozen(eq=False)
class Batches:
    """Weighted sums over the batches into which the groups are cut.

    The shapes are (groups, batches), (groups, batches, k) and (groups, batches, m).
    """

    weight: Array
    u: Array
    f: Array

    @classmethod
    def join(cls, parts: Sequence[Batches]) -> Batches:
        """Put the batches of several groups together."""
        return cls(*(np.concatenate([getattr(p, a) for p in parts]) for a in ("weight", "u", "f")))

    def means_without(self) -> tuple[Array, Array]:
        """Return the means of u and f without each group, shapes (groups, k) and (groups, m)."""
        return self._means_without

    @cached_property
    def _means_without(self) -> tuple[Array, Array]:
        others = 1 - np.eye(len(self.weight))
        weight = (others @ self.weight.sum(axis=1))[:, None]
        return others @ self.u.sum(axis=1) / weight, others @ self.f.sum(axis=1) / weight


@frozen(eq=False)
class Groups:
    """Everything that a rule and the jackknife know about the draws.

    Attributes
    ----------
    controls : Controls
    quantities : Quantities
    sample : Block
        A subsample of the draws that were summed.
    edges : array of int, shape (groups, batches + 1)
        The rows at which each group's batches start, and the row at which it ends.
    members : tuple of Moments
        The moments of each group.
    batches : Batches
    f_centre : array, shape (m,)
        The moments hold (f − f_centre) / f_unit.
    size : int
        The number of draws that were summed. Of a stream, `sample` and `edges` know only a few.
    host : Controls, optional
        The larger controls that were summed, if these are only their first few.
    in_order : bool
        Whether the draws were summed in the order of their rows.
    """

    controls: Controls
    quantities: Quantities
    sample: Block
    edges: Array
    members: tuple[Moments, ...]
    batches: Batches
    f_centre: Array
    size: int
    host: Controls | None = field(default=None, kw_only=True)
    in_order: bool = field(default=False, kw_only=True)

    def __len__(self) -> int:
        return len(self.members)

    @cached_property
    def total(self) -> Moments:
        """The moments of all draws."""
        return Moments.merge(self.members)

    @property
    def f_unit(self) -> Array:
        """The unit of each quantity, shape (m,)."""
        return self.members[0].f_unit

    def without(self, group: int) -> Moments:
        """Return the moments of all groups but one."""
        member = self.members[group]
        if member.weight > 0.99 * self.total.weight:  # a difference would be all rounding
            return Moments.merge([other for other in self.members if other is not member])
        return self.total.minus(member)

    def block(self, group: int) -> Block:
        """Return the rows of a group, for a rule that needs more than moments."""
        return self.sample.at(slice(self.edges[group, 0], self.edges[group, -1]))

    def f(self, block: Block, columns: Array | slice = _ALL) -> Array:
        """Return the quantities on a block, shape (n, m), centred and scaled as in the moments."""
        values = self.quantities.evaluate(block)[:, columns]
        return np.asarray((values - self.f_centre[columns]) / self.f_unit[columns])

    def u(self, block: Block) -> Array:
        """Return the controls on a block, shape (n, k). They are looked up if they were kept."""
        kept = self.in_order and all(member.square is None for member in self.members)
        if not kept or block.weights is not None or (np.diff(block.index) < 0).any():
            return self.controls.evaluate(block)
        parts = [rows[: member.k] for member in self.members for rows in member.rows]
        starts = np.cumsum([0, *(rows.shape[1] for rows in parts[:-1])])
        wanted = np.split(block.index, block.index.searchsorted(starts[1:]))
        found = zip(parts, wanted, starts, strict=True)
        return np.hstack([rows[:, index - start] for rows, index, start in found]).T

    def narrowed(self, controls: Controls) -> Groups:
        """Return the groups for `controls`, which are the first few of the present ones."""
        k = controls.size
        return evolve(
            self,
            controls=controls,
            host=self.host or self.controls,
            members=tuple(member.first(k) for member in self.members),
            batches=evolve(self.batches, u=self.batches.u[..., :k]),
        )


def jackknife_error(replicates: Array) -> Array:
    """Return the root of (G − 1)/G · Σ deviations², given G estimates that each lack a group."""
    deviations = replicates - replicates.mean(axis=0)
    size = np.abs(deviations).max(axis=0)  # so that no square overflows
    deviations /= np.where((size > 0) & (size < np.inf), size, 1.0)
    return np.asarray(
        size * np.sqrt((1 - 1 / len(replicates)) * np.sum(deviations * deviations, axis=0))
    )
