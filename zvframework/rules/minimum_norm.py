"""The rule for kernel trial functions: the fit of least norm in the kernel's own space."""

from __future__ import annotations

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.errors import InputError
from zvframework.operators.base import ControlForm, Controls
from zvframework.rules.base import Fit, Rule
from zvframework.rules.cross_validation import (
    GroupRule,
    Tournament,
    as_penalty,
    held_out,
    stacked_fit,
)
from zvframework.rules.groups import Groups
from zvframework.rules.rkhs_solves import Interpolation, Nystrom
from zvframework.trials.centres import Centres

_PENALTIES = (1e2, 1.0, 1e-2, 1e-4, 1e-7, 0.0)  # from nearly flat to an interpolant
# The forms whose controls are c·k₀ for a positive definite k₀, each with its c.
_STEIN_FACTORS: dict[ControlForm | None, float] = {"laplacian": -0.5, "divergence": 1.0}


@defers_to_overrides
@frozen(repr=False)
class MinimumNorm(GroupRule):
    """Minimises Σ(f + uᵀθ − μ)² + λ·aᵀK₀a, where a is the part of θ that belongs to the kernels.

    K₀ is the Stein kernel between the centres. As λ → 0 this is the interpolant of least norm.
    Controls that have no such kernel, as those of a `Stack`, get the norm of their coefficients.
    A refit without a group also deletes that group's centres. If the family has several
    bandwidths, each quantity gets the one that cross-validation prefers.

    This is the fit of control functionals (Oates, Girolami and Chopin 2017).

    Parameters
    ----------
    penalty : float or None
        λ, in units of the median of K₀'s diagonal. None chooses it by cross-validation, which
        suits an f that is noisy or has jumps.
    """

    penalty: float | None = field(default=0.0, converter=as_penalty)
    needs_rows: ClassVar[bool] = True

    def adapt(self, controls: Controls) -> Rule:
        layout = _Layout.of(controls)
        distinct = (
            controls.sample.draws.size if layout.of_draw is None else layout.of_draw.max() + 1
        )
        if len(layout.exact) and len(layout.exact) > 0.85 * distinct - 1:
            raise InputError(
                f"The polynomial part of {controls.trial} has {len(layout.exact):,} controls, "
                "which is too many for the distinct draws. Lower its degree."
            )
        return self

    def fit(self, groups: Groups) -> Fit:
        layout = _Layout.of(groups.controls)
        if self.penalty is not None and len(layout.kernels) == 1:
            return stacked_fit(next(self._entries(groups, layout)))
        tournament = Tournament(*held_out(groups))
        for theta in self._entries(groups, layout):
            tournament.enter(theta)
        return stacked_fit(tournament.winners)

    def _entries(self, groups: Groups, layout: _Layout) -> Iterator[Array]:
        """Yield θ, shape (G + 1, m, k), for each bandwidth and penalty."""
        controls, exact = groups.controls, layout.exact
        factor = _STEIN_FACTORS.get(controls.operator.control_form)
        for own in layout.kernels:
            columns, rows = np.r_[exact, own], layout.rows[own]
            problem: Interpolation | Nystrom
            if factor is None:
                norm = np.diag(groups.total.u_squares[own] / groups.total.weight)
                problem = Nystrom.of(groups, columns, rows, norm)
            else:
                at_centres = controls.evaluate(groups.sample.at(rows)) / factor
                polynomial, k0 = at_centres[:, exact], at_centres[:, own]
                if layout.of_draw is None:
                    norm = factor**2 * np.median(k0.diagonal()) * k0
                    problem = Nystrom.of(groups, columns, rows, norm)
                else:
                    problem = Interpolation.of(groups, layout.of_draw, polynomial, k0, factor)
            for penalty in _PENALTIES if self.penalty is None else [self.penalty]:
                theta = np.zeros((len(groups) + 1, len(groups.f_unit), controls.size))
                theta[..., columns] = problem.solve(penalty).mT
                yield theta


@frozen(eq=False)
class _Layout:
    """Which controls come from kernels, and where those sit.

    Attributes
    ----------
    rows : array of int, shape (k,)
        The draw at each control's centre, or −1 if it has none.
    kernels : list of array of int
        For each bandwidth, the positions of its controls.
    of_draw : array of int, shape (draws,), or None
        The centre at each draw, if every draw has one.
    """

    rows: Array
    kernels: list[Array]
    of_draw: Array | None

    @classmethod
    def of(cls, controls: Controls) -> _Layout:
        found = [part.trial.kernel_centres() for part in controls.parts]
        placed = [centres for centres in found if centres is not None]
        if not placed:
            raise InputError(
                f"MinimumNorm needs the trial family zv.KernelBasis, not {controls.trial}. For "
                "other families with more controls than draws, use zv.Ridge()."
            )
        count = max(len(centres.bandwidths) for centres in placed)
        pairs = zip(controls.parts, found, strict=True)
        rows, *used = np.hstack([_placement(part, centres, count) for part, centres in pairs])
        return cls(rows, [np.flatnonzero(each) for each in used], placed[0].of_draw)

    @property
    def exact(self) -> Array:
        """The positions of the controls that bear no penalty."""
        return np.flatnonzero(self.rows < 0)


def _placement(part: Controls, centres: Centres | None, bandwidths: int) -> Array:
    """Return each control's centre, and whether it has each bandwidth: (1 + bandwidths, k)."""
    if centres is None:
        return np.vstack([np.full(part.size, -1), np.zeros((bandwidths, part.size), dtype=int)])
    sources = part.operator.function_of_control(part.trial, part.sample)
    if sources is None:
        raise InputError(
            f"MinimumNorm cannot tell which kernel is behind each control of {part.operator}. "
            "Give it the method function_of_control, or pass the rule zv.Ridge()."
        )
    count, own = len(centres.rows), len(centres.bandwidths)
    bandwidth, centre = divmod(sources - (sources.max() + 1 - own * count), count)
    used = bandwidth == np.minimum(np.arange(bandwidths), own - 1)[:, None]
    return np.vstack([np.where(bandwidth < 0, -1, centres.rows[centre]), used])
