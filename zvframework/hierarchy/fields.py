"""Families of vector fields for `SteinField`, and one of them for the hubs."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from attrs import field, fields, frozen

from zvframework._utils.arrays import Array, as_count
from zvframework._utils.options import require_adapted, with_state
from zvframework._utils.regression import standardised_rows
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.coordinates.plane import Plane
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.hierarchy.basis import HubBasis, skewness
from zvframework.trials.base import TrialFunction
from zvframework.trials.monomials import label

_SYMMETRIC_COST = 1.6  # of a power of a coordinate without skewness, where the most skewed costs 1
_ROWS = 4000  # from which the skewness is measured

_Learned = TypeVar("_Learned")


@defers_to_overrides
@frozen(repr=False, eq=False)
class VectorFields(TrialFunction):
    """A family that consists of vector fields, and so has no values. It is learned from draws."""

    def value(self, x: Array) -> Array:
        raise InputError(f"{self} are vector fields, and have no values. Use zv.SteinField.")

    @abstractmethod
    def divergence(self, x: Array, score: Array) -> Array:
        """Return ∇·v + v·s for each field v, shape (n, k), given arrays of shape (n, dim)."""

    def as_written(self, sample: Block) -> TrialFunction:
        return self.adapt(sample)

    def restrict(self, plane: Plane) -> TrialFunction:
        return self  # the fields are learned in the coordinates that remain

    def count(self, dim: int) -> int:
        return 0

    def field_count(self, dim: int) -> int | None:
        return None

    def function_of_field(self, dim: int) -> Array | None:
        return None

    @property
    def has_derivatives(self) -> bool:
        return True

    @property
    def known_smooth(self) -> bool:
        return True

    def require(self, learned: _Learned | None) -> _Learned:
        """Return what `adapt` has `learned`, or say that it has not run."""
        return require_adapted(self, learned)

    def __repr__(self) -> str:
        shown = (option for option in fields(type(self)) if option.init and option.repr)
        given = (
            (o.name, getattr(self, o.name)) for o in shown if getattr(self, o.name) != o.default
        )
        return f"{type(self).__name__}({', '.join(f'{name}={value}' for name, value in given)})"


@defers_to_overrides
@frozen(repr=False, eq=False)
class SkewedFields(VectorFields):
    """Polynomial fields in a few coordinates, on scales that remove their skewness.

    The coordinates are whitened to z, and each becomes ξ = (exp(λz) − 1)/λ. The fields are the
    monomials in ξ along each z. They level off in the long tail of the log of a scale, where
    ordinary polynomials go wild. They suit the hubs that a `Marginalization` leaves.

    Parameters
    ----------
    degree : int
        The highest degree, which only the most skewed coordinate reaches.
    size : int
        The most fields. Those of low degree come first.
    coordinates : sequence of int, optional
        The positions of the coordinates to use, such as `Hierarchy.hubs`; by default all.
    """

    degree: int = 4
    size: int = 300
    coordinates: Sequence[int] | None = field(default=None, kw_only=True)
    _basis: HubBasis | None = field(default=None, init=False)
    _fields: Any = field(default=None, init=False)  # the axis and the monomial of each

    def __attrs_post_init__(self) -> None:
        as_count(self.degree, "degree", 0)
        as_count(self.size, "size")

    def adapt(self, sample: Block) -> SkewedFields:
        if self._basis is not None:
            return self
        rows = Block.subsample(sample.draws, _ROWS)
        x = sample.chart.points(rows.x).T  # without the scores, which a map may find costly
        if self.coordinates is not None and not set(self.coordinates) <= set(range(len(x))):
            raise InputError(
                f"coordinates is {self.coordinates!r}, but the positions end at {len(x) - 1}."
            )
        x = x[self._chosen]
        if not 0 < len(x) <= min(self.size, len(rows) // 2):
            raise InputError(
                f"{self} cannot serve {len(x):,} coordinates. Choose a few with coordinates=, or "
                "keep only the hubs with maps=zv.Marginalization()."
            )
        skew = np.abs(skewness(standardised_rows(x)))
        costs = _SYMMETRIC_COST - (_SYMMETRIC_COST - 1) * np.sqrt(skew / (skew.max() or 1.0))
        basis = HubBasis.unskewed(x, costs, self.size, self.degree)
        cheap = int(np.sum(basis.exponents @ costs < self.degree + 1))
        monomials, axes = np.divmod(np.arange(min(cheap * len(x), self.size)), len(x))
        return with_state(self, _basis=basis, _fields=(axes, monomials))

    def divergence(self, x: Array, score: Array) -> Array:
        basis, (axes, monomials) = self.require(self._basis), self._fields
        x, score = x[:, self._chosen], score[:, self._chosen]
        values, along = basis.values(x.T), np.linalg.solve(basis.mixing.T, score.T)
        slopes = basis.exponents[monomials, axes, None] * values[basis.lowered[axes, monomials]]
        return np.asarray((values[monomials] * along[axes] + slopes * basis.stretch(x.T)[axes]).T)

    @property
    def _chosen(self) -> slice | list[int]:
        return slice(None) if self.coordinates is None else list(dict.fromkeys(self.coordinates))

    def field_count(self, dim: int) -> int | None:
        return None if self._fields is None else len(self._fields[0])

    def field_labels(self, names: Sequence[str]) -> Sequence[str] | None:
        exponents = self.require(self._basis).exponents
        names, pairs = np.array(names)[self._chosen].tolist(), zip(*self._fields, strict=True)
        return [f"{monomial_label(exponents[i], names)} along {names[k]}" for k, i in pairs]


def monomial_label(exponents: Array, names: Sequence[str]) -> str:
    """Write a monomial in the coordinates that have these names."""
    return label(zip(names, exponents.tolist(), strict=True), " ")
