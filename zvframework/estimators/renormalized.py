"""The renormalised function f + uᵀθ, from which a result computes its costlier parts."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.blocks import row_slices
from zvframework._utils.names import Catalogue
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities, Selected
from zvframework.errors import InputError
from zvframework.fitting.fits import AppliedFit
from zvframework.operators.base import Controls


@frozen(eq=False)
class Term:
    """Adapted controls and their coefficients, shape (k, m), in the units of f.

    If the quantities had controls of their own, the `integrand` is their sum with those, and the
    `shares` of that difference belong to the term too.
    """

    controls: Controls
    coefficients: Array
    label: str
    integrand: Quantities | None
    shares: Array

    @classmethod
    def of(cls, applied: AppliedFit, quantities: Quantities) -> Term:
        """Return what a fit adds to the `quantities`."""
        groups = applied.groups
        integrand = None if groups.quantities is quantities else groups.quantities
        return cls(
            groups.controls, applied.coefficients, applied.label, integrand, applied.all_shares
        )

    def evaluate(self, block: Block, f: Array) -> Array:
        """Return the term on a `block`, where the quantities are `f`."""
        own = 0.0 if self.integrand is None else self.shares * (self.integrand.evaluate(block) - f)
        return np.asarray(self.controls.evaluate(block) @ self.coefficients + own)


@frozen(eq=False)
class Renormalized:
    """The quantities plus any number of terms uᵀθ."""

    quantities: Quantities
    terms: tuple[Term, ...]

    @cached_property
    def control_names(self) -> tuple[str, ...]:
        """A label for each control; with several terms, it says which one."""
        several = len(self.terms) > 1
        return tuple(
            f"{term.label}: {name}" if several else name
            for term in self.terms
            for name in term.controls.names
        )

    @cached_property
    def coefficients(self) -> Array:
        """θ for the trial functions as written, shape (m, k)."""
        return np.vstack([t.controls.raw_coefficients(t.coefficients) for t in self.terms]).T

    def take(self, rows: list[int], kept: Catalogue) -> Renormalized:
        """Return the functions of the quantities at `rows`, which `kept` names."""

        def narrowed(term: Term) -> Term:
            integrand = term.integrand and _some(term.integrand, rows, kept)
            theta, shares = term.coefficients[:, rows], term.shares[rows]
            return evolve(term, coefficients=theta, integrand=integrand, shares=shares)

        return Renormalized(_some(self.quantities, rows, kept), tuple(map(narrowed, self.terms)))

    def evaluate(self, block: Block) -> Array:
        """Return f + uᵀθ on a block, shape (n, m)."""
        values = self.quantities.evaluate(block)
        return sum((term.evaluate(block, values) for term in self.terms), values)

    def series(self, draws: Draws) -> Array:
        """Return f + uᵀθ at every draw, shape (chain, draw, m)."""
        series = np.empty((draws.size, len(self.quantities.names)))
        width = series.shape[1] + sum(term.controls.size for term in self.terms)
        for rows in row_slices(draws.size, width):
            series[rows] = self.evaluate(Block(draws, rows))
        return series.reshape(draws.chains, draws.length, -1)


@frozen(eq=False)
class Recorded(Renormalized):
    """Stands for a function whose code cannot be pickled, by its `values` at the draws.

    `loss` says why these are missing, if the function had draws.
    """

    values: Quantities
    theta: Array | None
    theta_names: tuple[str, ...]
    loss: str

    @classmethod
    def of(cls, function: Renormalized, *series: Array, loss: str = "") -> Recorded:
        """Record a `function`. The `series` are those of f and of f + uᵀθ, or none."""
        own = function.quantities
        plain, values = (
            Quantities(sources, own.shapes, axes=own.axes, labels=own.labels)
            for sources in (series[:1], series[1:])
        )
        theta = None
        with suppress(Exception):  # they may need the user's code, or much memory
            theta = function.coefficients
        return cls(plain, (), values, theta, function.control_names, loss)

    @property
    def control_names(self) -> tuple[str, ...]:
        return self.theta_names

    @property
    def coefficients(self) -> Array:
        if self.theta is None:
            raise InputError(
                "This copy of a result has no coefficients, since they could not be computed when "
                "it was made. Ask the original result."
            )
        return self.theta

    def take(self, rows: list[int], kept: Catalogue) -> Recorded:
        plain, values = (_some(each, rows, kept) for each in (self.quantities, self.values))
        theta = None if self.theta is None else self.theta[rows]
        return evolve(self, quantities=plain, values=values, theta=theta)

    def evaluate(self, block: Block) -> Array:
        return self.values.evaluate(block)


def _some(quantities: Quantities, rows: list[int], kept: Catalogue) -> Quantities:
    return Quantities(
        (Selected(quantities, rows),), kept.shapes, axes=kept.axes, labels=kept.labels
    )
