"""Vector fields that pair each local with the hubs, for locals that need not be independent."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_count
from zvframework._utils.options import with_state
from zvframework._utils.regression import projector, standardised_rows, unexplained
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.hierarchy.basis import HubBasis
from zvframework.hierarchy.fields import VectorFields, monomial_label
from zvframework.hierarchy.straightening import learning_rows
from zvframework.hierarchy.structure import Hierarchy, hierarchy_of

_COUPLED_HUBS = 4  # each takes a regression on all the locals


@defers_to_overrides
@frozen(repr=False, eq=False)
class ArrowFields(VectorFields):
    """Fields that involve one local and the hubs, so that their number is linear in the locals.

    For each local u and a = 0, 1, …, the field is uᵃ times a monomial in the hubs. It points the
    way that the locals move with u when the hubs are fixed, which is along u alone if they are
    independent. Add fields for the hubs themselves in a `Stack`.

    Parameters
    ----------
    sizes : sequence of int
        For each a, the number of monomials in the hubs: 1 for the constant alone, 2 to add the
        first hub, and so on.
    hubs : names or positions of coordinates, or a Hierarchy, optional
        By default those of the operator's `Straightening`, or else `find_hubs` finds them.
    """

    sizes: Sequence[int] = (3, 1)
    hubs: Any = field(default=None, repr=False)
    _locals: _Locals | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        if np.ndim(self.sizes) != 1 or not sum(as_count(size, "sizes", 0) for size in self.sizes):
            raise InputError(f"sizes is {self.sizes!r}, but must list counts, such as (3, 1).")

    def adapt(self, sample: Block) -> ArrowFields:
        return with_state(self, _locals=_Locals.of(sample, self.hubs, max(self.sizes)))

    def divergence(self, x: Array, score: Array) -> Array:
        learned = self.require(self._locals)
        monomials, u, step = learned.split(x, score)
        variances = learned.covariance.diagonal()[:, None]
        controls = [
            (u**a * step + a * variances * u ** max(a - 1, 0)) * monomials[:size, None]
            for a, size in enumerate(self.sizes)
        ]
        return np.concatenate(controls).reshape(-1, len(x)).T

    def field_labels(self, names: Sequence[str]) -> Sequence[str] | None:
        learned = self.require(self._locals)
        return [
            f"{monomial} times {names[j]}^{a} along {names[j]}"
            for a, size in enumerate(self.sizes)
            for monomial in learned.labels(names)[:size]
            for j in learned.positions
        ]


@defers_to_overrides
@frozen(repr=False, eq=False)
class CouplingFields(VectorFields):
    """Fields that cancel the quadratic form in the locals which each hub's score contains.

    Let P be the precision matrix of the locals u, and Pₖ its slope in hub k. The field is
    P⁻¹Pₖu, times monomials in the hubs. These few fields matter where the locals stay dependent.

    Parameters
    ----------
    size : int
        The number of monomials, for each of the first four hubs.
    hubs : names or positions of coordinates, or a Hierarchy, optional
        By default those of the operator's `Straightening`, or else `find_hubs` finds them.
    """

    size: int = 10
    hubs: Any = field(default=None, repr=False)
    _locals: _Locals | None = field(default=None, init=False)
    _slopes: tuple[Array, ...] = field(default=(), init=False)

    def __attrs_post_init__(self) -> None:
        as_count(self.size, "size")

    def adapt(self, sample: Block) -> CouplingFields:
        learned, rows = _Locals.of(sample, self.hubs, self.size), learning_rows(sample)
        monomials, u, _ = learned.split(rows.x, rows.gradient)
        residuals = unexplained(rows.gradient.T[learned.positions], np.vstack([u, monomials]))
        slopes = []
        for hub in standardised_rows(rows.x.T[learned.hubs[:_COUPLED_HUBS]]):
            columns = np.tanh(hub) * u
            slope = residuals @ projector(columns)
            slopes.append((slope + slope.T) / 2)
            residuals -= slopes[-1] @ columns
        return with_state(self, _locals=learned, _slopes=tuple(slopes))

    def divergence(self, x: Array, score: Array) -> Array:
        learned = self.require(self._locals)
        monomials, u, step = learned.split(x, score)
        forms = [
            ((p @ u) * step).sum(axis=0) + (p * learned.covariance).sum() for p in self._slopes
        ]
        return (np.reshape(forms, (-1, 1, len(x))) * monomials).reshape(-1, len(x)).T

    def field_labels(self, names: Sequence[str]) -> Sequence[str] | None:
        learned = self.require(self._locals)
        return [
            f"{monomial} times the coupling of {names[k]}"
            for k in learned.hubs[:_COUPLED_HUBS]
            for monomial in learned.labels(names)
        ]


@frozen(eq=False)
class _Locals:
    """The locals, less their regression on the hubs, and their covariance given the hubs."""

    hubs: list[int]
    positions: Array
    basis: HubBasis
    means: Array
    covariance: Array

    @classmethod
    def of(cls, sample: Block, hubs: Any, size: int) -> _Locals:
        hierarchy, rows = _hierarchy(sample, hubs), learning_rows(sample)
        at, positions = list(hierarchy.hubs), hierarchy.local_positions
        basis = HubBasis.unskewed(rows.x.T[at], hierarchy.costs, max(size, len(at) + 1), 4)
        monomials, y = basis.values(rows.x.T[at]), rows.x.T[positions]
        means = y @ projector(monomials)
        u = y - means @ monomials
        if len(rows) < 2 * len(u):
            return cls(at, positions, basis, means, np.diag(u.var(axis=1)))
        # Regressing the score on u gives the precision with far less noise than u alone does.
        precision = -unexplained(rows.gradient.T[positions], monomials) @ projector(u)
        sd = u.std(axis=1)
        scaled = sd[:, None] * (precision + precision.T) / 2 * sd
        return cls(
            at, positions, basis, means, sd[:, None] * np.linalg.pinv(scaled, hermitian=True) * sd
        )

    def split(self, x: Array, score: Array) -> tuple[Array, Array, Array]:
        """Return the monomials in the hubs, the locals, and covariance @ score, as rows."""
        monomials = self.basis.values(x.T[self.hubs])
        u = x.T[self.positions] - self.means @ monomials
        return monomials, u, self.covariance @ score.T[self.positions]

    def labels(self, names: Sequence[str]) -> list[str]:
        """Return a label for each monomial, given the names of all coordinates."""
        return [monomial_label(row, [names[k] for k in self.hubs]) for row in self.basis.exponents]


def _hierarchy(sample: Block, hubs: Any) -> Hierarchy:
    """Return the hierarchy that was given, that the last map learned, or that the draws show."""
    if hubs is None and sample.chart.maps:
        hubs = getattr(sample.chart.maps[-1], "hierarchy", None)
    return hierarchy_of(sample, hubs)
