"""Several trial families as one."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.options import with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.coordinates.plane import Plane
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.trials.base import TrialFunction, require_family

_Item = TypeVar("_Item")


@defers_to_overrides
@frozen(init=False, eq=False, repr=False)
class Union(TrialFunction):
    """The functions of several families, one family after another. Each keeps its fast paths.

    Controls that two families share are dropped by the fit. If one family keeps to the original
    scale of bounded draws, they all do; `Stack` lets each have its own coordinates.

    Parameters
    ----------
    *families : TrialFunction
        The members, or one list of them.
    """

    families: tuple[TrialFunction, ...]
    _points: Array | None = field(default=None, init=False)

    def __init__(self, *families: TrialFunction) -> None:
        if len(families) == 1 and isinstance(families[0], list | tuple):
            families = tuple(families[0])
        if not families:
            raise InputError("Union needs at least one family, such as zv.Polynomial(2).")
        for family in families:
            require_family(family, "Each member of a Union")
        self.__attrs_init__(families)

    def adapt(self, sample: Block) -> Union:
        families = tuple(family.adapt(self._for_overrides(sample)) for family in self.families)
        return with_state(self, families=families, _points=sample.x[:2])

    def as_written(self, sample: Block) -> Union:
        families = tuple(family.as_written(sample) for family in self.families)
        return with_state(self, families=families, _points=sample.x[:2])

    def value(self, x: Array) -> Array:
        return _joined(family.value(x) for family in self.families)

    def gradient(self, x: Array) -> Array:
        return _joined(family.gradient(x) for family in self.families)

    def laplacian(self, x: Array) -> Array:
        return _joined(family.laplacian(x) for family in self.families)

    def hessian(self, x: Array) -> Array:
        return _joined(family.hessian(x) for family in self.families)

    def diffusion(
        self, x: Array, drift: Array, metric: Array | None = None, *, factor: float = 1.0
    ) -> Array:
        return _joined(
            family.diffusion(x, drift, metric, factor=factor) for family in self.families
        )

    def divergence(self, x: Array, score: Array) -> Array:
        return _joined(family.divergence(x, score) for family in self.families)

    @property
    def original_scale(self) -> bool:
        return any(family.original_scale for family in self.families)

    @property
    def has_derivatives(self) -> bool:
        return all(family.has_derivatives for family in self.families)

    @property
    def has_hessian(self) -> bool:
        return all(family.has_hessian for family in self.families)

    @property
    def known_smooth(self) -> bool:
        return all(family.known_smooth for family in self.families)

    def count(self, dim: int) -> int | None:
        counts = _all_known(family.count(dim) for family in self.families)
        return None if counts is None else sum(counts)

    def field_count(self, dim: int) -> int | None:
        counts = _all_known(family.field_count(dim) for family in self.families)
        return None if counts is None else sum(counts)

    def labels(self, names: Sequence[str]) -> Sequence[str] | None:
        return self._labelled([family.labels(names) for family in self.families], fields=False)

    def field_labels(self, names: Sequence[str]) -> Sequence[str] | None:
        return self._labelled([family.field_labels(names) for family in self.families], fields=True)

    def raw_coefficients(self, coefficients: Array, *, fields: bool = False) -> Array:
        if self._points is None:
            return coefficients
        ends = np.cumsum([self._size(family, fields) for family in self.families])
        pairs = zip(self.families, np.split(coefficients, ends[:-1]), strict=True)
        return np.vstack([family.raw_coefficients(part, fields=fields) for family, part in pairs])

    def degree_in(self, coordinates: Sequence[int]) -> int | None:
        degrees = _all_known(family.degree_in(coordinates) for family in self.families)
        return None if degrees is None else max(degrees)

    def restrict(self, plane: Plane) -> Union:
        return with_state(self, families=tuple(family.restrict(plane) for family in self.families))

    def _size(self, family: TrialFunction, fields: bool) -> int:
        x = np.asarray(self._points)
        return int((family.divergence(x, 0 * x) if fields else family.value(x)).shape[1])

    def _labelled(self, own: list[Sequence[str] | None], fields: bool) -> list[str] | None:
        """Join the members' labels, numbering those that are missing or already taken."""
        if self._points is None and None in own:
            return None
        joined: dict[str, None] = {}
        for i, (family, labels) in enumerate(zip(self.families, own, strict=True)):
            for label in labels or (f"g{i}[{j}]" for j in range(self._size(family, fields))):
                joined[f"{label} ({len(joined)})" if label in joined else label] = None
        return list(joined)

    def __repr__(self) -> str:
        return f"Union({', '.join(map(repr, self.families))})"


def _joined(parts: Iterable[Array]) -> Array:
    """Join along the axis of the functions, which the fit likes to be the slowest in memory."""
    return np.concatenate([part.swapaxes(0, 1) for part in parts]).swapaxes(0, 1)


def _all_known(items: Iterable[_Item | None]) -> list[_Item] | None:
    given = list(items)
    known = [item for item in given if item is not None]
    return known if len(known) == len(given) else None
