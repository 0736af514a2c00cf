"""The rules that minimise the asymptotic variance of a reversible chain."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.operators.base import Controls
from zvframework.rules.base import Rule
from zvframework.rules.instrumental import InstrumentalRule
from zvframework.rules.moments import Moments


class _KernelRule(InstrumentalRule):
    """A rule that needs a reversible chain and Pg exactly."""

    def adapt(self, controls: Controls) -> Rule:
        for part in controls.parts:
            obstacle: str | None = f"the operator is {part.operator}"
            if part.operator.control_form == "increment":
                obstacle = part.operator.why_no_instruments()
            if obstacle is not None:
                raise InputError(
                    f"{self} needs ReversibleKernel on a reversible chain, with Pg known exactly, "
                    f"but {obstacle}. The rules that apply are zv.Spectral() and "
                    "zv.LeastSquares(); or leave the rule out."
                )
        return self


@frozen
class Reversible(_KernelRule):
    """Solve Cov(g + Pg, f + uᵀθ) = 0, the default wherever it applies.

    The estimate is exact whenever the trial functions span the solution of the Poisson equation.
    The equations are those of the optimal θ in Dellaportas and Kontoyiannis (2012).
    """

    def instruments(self, controls: Controls, block: Block, u: Array) -> Array:
        return np.asarray(2 * controls.trial_values(block) + u)


@frozen
class KMatrix(_KernelRule):
    """θ = K⁻¹ Cov(g + Pg, f), where K is the covariance of g(Xₜ₊₁) − Pg(Xₜ).

    This is the rule of Dellaportas and Kontoyiannis (2012). It has the same limit as `Reversible`,
    but its noise does not vanish with the residual, so short runs gain much less.
    """

    definite: ClassVar[bool] = True

    def instruments(self, controls: Controls, block: Block, u: Array) -> Array:
        rows, length = block.index, block.draws.length
        g, last = controls.trial_values(block), (rows + 1) % length == 0
        surprise = controls.trial_values(block.at(rows + ~last)) - (g + u)
        return np.hstack([2 * g + u, np.where(last[:, None], 0.0, surprise)])

    def equations(self, moments: Moments) -> tuple[Array, Array]:
        k = moments.k
        return -moments.covariance(slice(2 * k, None), slice(2 * k, None)), moments.cov_wf[:k]
