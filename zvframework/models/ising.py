"""The Ising model on a square lattice."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_count, as_points, indexed_names
from zvframework.errors import InputError
from zvframework.targets.discrete import DiscreteTarget


def _as_side(side: int) -> int:
    return as_count(side, "side", 2)


@frozen(eq=False)
class Ising(DiscreteTarget):
    """Spins of ±1 on a periodic lattice, with log π = coupling·Σ xᵢxⱼ + external_field·Σ xᵢ.

    The first sum is over adjacent sites. A move flips one spin. The default quantities are the
    magnetisation, the mean of xᵢ, and the alignment, the mean of xᵢxⱼ over adjacent sites.

    Parameters
    ----------
    side : int
        The lattice has side × side sites, laid out row by row.
    coupling : float
        A large lattice orders itself above 0.4407.
    external_field : float
    """

    side: int = field(converter=_as_side)
    coupling: float
    external_field: float = 0.0

    def __attrs_post_init__(self) -> None:
        if not np.isfinite([self.coupling, self.external_field]).all():
            raise InputError(f"The coupling and the external field must be finite, in {self}.")

    @property
    def dim(self) -> int:
        return self.side**2

    @property
    def moves(self) -> int:
        return self.dim

    @property
    def names(self) -> list[str]:
        return indexed_names("spin", (self.side, self.side))

    def log_density(self, x: Array) -> Array:
        x = as_points(x, self.dim)
        log_density = self.coupling * self._bonds(x) + self.external_field * x.sum(axis=1)
        return np.where((np.abs(x) == 1).all(axis=1), log_density, -np.inf)

    def neighbour(self, x: Array, move: Array) -> Array:
        y = x.copy()
        y[np.arange(len(x)), move] *= -1
        return y

    def log_ratio(self, x: Array, move: Array) -> Array:
        rows = np.arange(len(x))
        pull = self.coupling * x[rows, self._adjacent[:, move]].sum(axis=0) + self.external_field
        return np.asarray(-2 * x[rows, move] * pull)

    def quantities(self, x: Array) -> Mapping[str, Array]:
        return {"magnetisation": x.mean(axis=1), "alignment": self._bonds(x) / (2 * self.dim)}

    def initial_point(self) -> Array:
        return np.full(self.dim, -1.0 if self.external_field < 0 else 1.0)

    @cached_property
    def _adjacent(self) -> Array:
        """The sites above, left of, below and right of each site, shape (4, dim)."""
        sites = np.arange(self.dim).reshape(self.side, self.side)
        return np.array([np.roll(sites, by, axis).ravel() for by in (1, -1) for axis in (0, 1)])

    def _bonds(self, x: Array) -> Array:
        above, left = self._adjacent[:2]
        return np.asarray(np.vecdot(x, x.take(above, axis=1) + x.take(left, axis=1)))
