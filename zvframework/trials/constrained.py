"""The combinations of a weighted family that meet the conditions on its bounds."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.errors import InputError
from zvframework.trials.base import TrialFunction
from zvframework.trials.boundary_conditions import Conditions

_INDEPENDENT = 1e-6  # the part of a unit row that earlier rows must leave for it to count as new


@frozen(eq=False)
class _Span:
    """Some combinations of k functions.

    Attributes
    ----------
    matrix : array, shape (k, r)
        The coefficients of each combination.
    free : list of int
        The r functions whose coefficients can be chosen at will. The conditions fix the others,
        which are the earliest possible.
    """

    matrix: Array
    free: list[int]

    @classmethod
    def of(cls, basis: Array, sizes: Array, written: bool) -> _Span:
        """Start from an orthonormal basis. As `written`, each combination has one free function."""
        free, left = [], basis.copy()
        for row in reversed(range(len(basis))):
            if (length := np.linalg.norm(left[row])) > _INDEPENDENT:
                free.append(row)
                left -= np.outer(left @ left[row], left[row] / length**2)
        free.reverse()
        if not written:
            return cls(basis / sizes[:, None], free)
        return cls(np.linalg.solve(basis[free].T, basis.T).T * sizes[free] / sizes[:, None], free)


@frozen(eq=False, repr=False)
class ConstrainedFamily(TrialFunction):
    """What `Weighted` becomes with ``constrained=True``, once it has seen the bounds.

    Attributes
    ----------
    whole : TrialFunction
        All the functions P·w, adapted to the draws.
    conditions : Conditions
    written : bool
        Whether to use the basis that the labels name, and not a better-conditioned one.
    """

    whole: TrialFunction
    conditions: Conditions
    written: bool

    original_scale = True
    has_derivatives = False  # the conditions hold only as accurately as finite differences do

    def value(self, x: Array) -> Array:
        return self.whole.value(x) @ self._matrix

    def gradient(self, x: Array) -> Array:
        return self._matrix.T @ self.whole.gradient(x)

    def laplacian(self, x: Array) -> Array:
        return self.whole.laplacian(x) @ self._matrix

    def diffusion(
        self, x: Array, drift: Array, metric: Array | None = None, *, factor: float = 1.0
    ) -> Array:
        return self.whole.diffusion(x, drift, metric, factor=factor) @ self._matrix

    def divergence(self, x: Array, score: Array) -> Array:
        if not self.field_count(x.shape[1]):
            raise self._nothing_left()
        every = self.whole.gradient(x) + self.whole.value(x)[:, :, None] * score[:, None]
        return np.hstack([every[..., j] @ span.matrix for j, span in enumerate(self._fields)])

    @property
    def known_smooth(self) -> bool:
        return self.whole.known_smooth

    def count(self, dim: int) -> int:
        return len(self._functions.free)

    def field_count(self, dim: int) -> int:
        return sum(len(span.free) for span in self._fields)

    def labels(self, names: Sequence[str]) -> Sequence[str] | None:
        labels = self.whole.labels(names)
        return None if labels is None else [f"{labels[i]} + ..." for i in self._functions.free]

    def field_labels(self, names: Sequence[str]) -> Sequence[str] | None:
        labels = self.whole.labels(names)
        if labels is None:
            return None
        pairs = zip(self._fields, names, strict=True)
        return [f"{labels[i]} + ... along {name}" for span, name in pairs for i in span.free]

    def raw_coefficients(self, coefficients: Array, *, fields: bool = False) -> Array:
        spans = self._fields if fields else [self._functions]
        parts = np.split(coefficients, np.cumsum([len(span.free) for span in spans])[:-1])
        pairs = zip(spans, parts, strict=True)
        return np.vstack(
            [self.whole.raw_coefficients(s.matrix @ part)[s.free] for s, part in pairs]
        )

    @cached_property
    def _functions(self) -> _Span:
        return _Span.of(self.conditions.functions(), self.conditions.sizes(), self.written)

    @cached_property
    def _fields(self) -> list[_Span]:
        bases = map(self.conditions.fields, range(self.conditions.x.shape[1]))
        return [_Span.of(basis, self.conditions.sizes(), self.written) for basis in bases]

    @property
    def _matrix(self) -> Array:
        if not self._functions.free:
            raise self._nothing_left()
        return self._functions.matrix

    def _nothing_left(self) -> InputError:
        return InputError(
            f"No P from {self.conditions.family} is free of a boundary term on every bound. Raise "
            "the degree. In several dimensions use zv.SteinField(), for which degree 2 is enough."
        )

    def __repr__(self) -> str:
        return f"{repr(self.whole).removesuffix(')')}, constrained=True)"
