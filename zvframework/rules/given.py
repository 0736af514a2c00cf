"""Rules whose coefficients are given, or read off a covariance matrix."""

from __future__ import annotations

from typing import Any, ClassVar

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_float
from zvframework.coordinates.whitening import AS_WRITTEN, Whitening
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.operators.base import Controls
from zvframework.rules.base import Fit, Rule
from zvframework.rules.groups import Groups
from zvframework.rules.moments import Moments


def _as_coefficients(values: Any) -> Array:
    coefficients = np.array(as_float(values, "coefficients"))
    if not np.isfinite(coefficients).all():
        raise InputError(
            "The coefficients hold a NaN or an infinity. Use 0 to leave a control out."
        )
    return coefficients


@frozen(eq=False, repr=False)
class Fixed(Rule):
    """Coefficients that the user supplies, for the trial functions as written.

    Parameters
    ----------
    coefficients : array, shape (m, k)
        θ of f + uᵀθ, one row for each quantity, as `Result.coefficients` reports them. With one
        quantity or one control a flat list will do.
    """

    coefficients: Array = field(converter=_as_coefficients)
    trial_coordinates: ClassVar[Whitening] = AS_WRITTEN
    needs_more_draws: ClassVar[bool] = False

    def solve(self, moments: Moments) -> Array:
        theta, shape = self.coefficients, (len(moments.f_sums), moments.k)
        if theta.ndim < 2 and 1 in shape and theta.size == max(shape):
            theta = theta.reshape(shape)
        if theta.shape != shape:
            raise InputError(
                f"The coefficients have shape {theta.shape}, but (quantities, controls) = {shape}."
            )
        return theta.T / moments.f_unit

    def fit(self, groups: Groups) -> Fit:
        theta = self.solve(groups.total)
        return Fit(theta, lambda vectors: vectors @ theta)


@frozen
class FastVersion(Rule):
    """The estimate f + Cov(f, x)·s of Bressanini et al. (2008), which solves no equations.

    It is exact for the mean of a Gaussian whose covariance is known. It needs
    ``Schrodinger()`` and ``Polynomial(1)``, whose controls are −½s, so θ = −2 Cov(x, f).
    """

    trial_coordinates: ClassVar[Whitening] = AS_WRITTEN
    needs_more_draws: ClassVar[bool] = False

    def adapt(self, controls: Controls) -> Rule:
        operator, trial = controls.operator, controls.trial
        if operator.control_form != "laplacian" or (controls.degrees > 1).any():
            raise InputError(
                f"The fast version needs Schrodinger() with Polynomial(1), not {operator} with "
                f"{trial}. Leave the rule out to fit the coefficients."
            )
        return self

    def instruments(self, controls: Controls, block: Block, u: Array) -> Array:
        return controls.trial_values(block)

    def solve(self, moments: Moments) -> Array:
        return -2 * moments.cov_wf
