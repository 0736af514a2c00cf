"""Rules that solve Cov(W, f + uᵀθ) = 0 for instruments W other than the controls."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from attrs import evolve, frozen
from scipy import linalg

from zvframework._utils.arrays import Array
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.operators.base import Controls
from zvframework.rules.base import Fit, Rule
from zvframework.rules.factor import Factor
from zvframework.rules.groups import Groups
from zvframework.rules.least_squares import LeastSquares
from zvframework.rules.moments import Moments

_SINGULAR = 1e-13  # the reciprocal condition number below which elimination keeps no digits
_WEAK = 50.0  # the least n × squared correlation at which an instrument is trusted alone


class InstrumentalRule(Rule):
    """θ = −Cov(W, u)⁻¹ Cov(W, f), for one instrument per control. Subclasses choose W.

    Attributes
    ----------
    definite : bool
        Whether the equations are definite on every sample. If not, a short run can make them
        nearly singular and θ erratic, so weak instruments are mixed with least squares.
    """

    definite: ClassVar[bool] = False

    def equations(self, moments: Moments) -> tuple[Array, Array]:
        """Return A, shape (k, k), and b, shape (k, m), of the equations Aθ + b = 0."""
        if len(moments.sums) not in (moments.k, 2 * moments.k):
            raise InputError(
                f"There are {len(moments.sums) - moments.k} instruments for {moments.k} controls. "
                "Return one instrument for each control."
            )
        return moments.cov_wu, moments.cov_wf

    def solve(self, moments: Moments) -> Array:
        (matrix, right), factor = self.equations(moments), Factor.of(moments)
        kept, theta = factor.kept, np.zeros(right.shape)
        if not len(kept):
            return theta
        matrix, right = matrix[np.ix_(kept, kept)] * factor.scale, right[kept]
        solution = (
            None if self.definite else _mixed_with_least_squares(matrix, right, moments, factor)
        )
        if solution is None:
            solution = _solved(matrix, right)
        theta[kept] = -factor.scale[:, None] * solution
        return theta

    def fit(self, groups: Groups) -> Fit:
        dropped = np.setdiff1d(np.arange(groups.total.k), Factor.of(groups.total).kept)
        return evolve(super().fit(groups), dropped=tuple(dropped.tolist()))


@frozen
class Optimal(InstrumentalRule):
    """Solve against the instruments that the operator declares to be optimal."""

    def adapt(self, controls: Controls) -> Rule:
        return self if controls.has_own_instruments else LeastSquares()

    def instruments(self, controls: Controls, block: Block, u: Array) -> Array | None:
        return controls.operator.instruments(controls.trial, block, u)


@frozen
class Langevin(InstrumentalRule):
    """Solve Cov(g, f + uᵀθ) = 0 for the controls of `Schrodinger` (Brosse et al. 2018).

    This minimises the asymptotic variance of the Langevin diffusion with the operator's metric,
    which a chain with small steps resembles.
    """

    def adapt(self, controls: Controls) -> Rule:
        if any(p.operator.control_form not in ("laplacian", "diffusion") for p in controls.parts):
            raise InputError(
                f"The Langevin rule needs zv.Schrodinger(), not {controls.operator}. "
                "zv.Spectral() allows for autocorrelation with any operator."
            )
        return self

    def instruments(self, controls: Controls, block: Block, u: Array) -> Array:
        return controls.trial_values(block)


def _mixed_with_least_squares(
    matrix: Array, right: Array, moments: Moments, factor: Factor
) -> Array | None:
    """Solve the equations if some instruments are weak, and return None if none is.

    Where a combination of the controls has a squared correlation ρ² with W below a floor, its
    equation is mixed with that of least squares, in the proportion ρ² to floor − ρ². A θ that
    leaves no residual satisfies both, so an exact estimate stays exact.
    """
    if not moments.has_instruments:
        return None
    kept, own = factor.kept, slice(moments.k, None)
    identity, floor = np.eye(len(kept)), min(_WEAK / moments.weight, 0.25)
    covariance = moments.covariance(own, own)[np.ix_(kept, kept)]
    sd = np.sqrt(np.where(covariance.diagonal() > 0, covariance.diagonal(), np.inf))[:, None]
    root, failed = linalg.lapack.dpotrf(covariance / sd / sd.T + 1e-10 * identity, lower=True)
    if failed:
        return None

    def whitened(lower: Array, values: Array, trans: int = 0) -> Array:
        return np.asarray(
            linalg.solve_triangular(lower, values, trans, lower=True, check_finite=False)
        )

    correlations = whitened(factor.lower, whitened(root, matrix / sd).T)
    squared = correlations @ correlations.T
    if not linalg.lapack.dpotrf(squared - floor * identity)[1]:
        return None
    strengths, axes = np.linalg.eigh(squared)
    shortfall = np.maximum(floor - strengths, 0.0)[:, None]
    by_w = axes.T @ correlations @ whitened(root, right / sd)
    by_u = axes.T @ whitened(factor.lower, factor.scale[:, None] * moments.cov_uf[kept])
    mixed = (by_w + shortfall * by_u) / (strengths[:, None] + shortfall)
    return whitened(factor.lower, axes @ mixed, trans=1)


def _solved(matrix: Array, right: Array) -> Array:
    """Solve by elimination, or for the shortest solution if the matrix is singular."""
    # Equilibrate, so that the solver's idea of rank does not depend on units.
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    rows[rows == 0] = 1.0
    matrix, right = matrix / rows, right / rows
    factors, _, solution, failed = linalg.lapack.dgesv(matrix, right)
    if not failed and linalg.lapack.dgecon(factors, np.linalg.norm(matrix, 1))[0] > _SINGULAR:
        return np.asarray(solution)
    return np.asarray(np.linalg.lstsq(matrix, right, rcond=_SINGULAR)[0])
