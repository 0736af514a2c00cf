"""The first-order Stein operator on vector fields."""

from collections.abc import Sequence

from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.options import overrides
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.block import Block
from zvframework.operators.gradient import FrozenGradientOperator
from zvframework.trials.base import TrialFunction


@defers_to_overrides
@frozen(repr=False)
class SteinField(FrozenGradientOperator):
    """The controls sⱼ and ∂ⱼg + g·sⱼ, for each trial function g and each coordinate j.

    They are affine invariant. With polynomials of degree p they contain the controls of
    `Schrodinger` of degree p + 1 under every constant metric, at up to p + 1 times the number.
    For a family that vanishes on the boundary, the bare sⱼ are left out.

    The identity is that of Stein (1972), as Oates, Girolami and Chopin (2017) use it.

    Parameters
    ----------
    maps : CoordinateMap or list of them, optional
        Further changes of coordinates, such as ``Whitening()``, in which the operator works.
    original_scale : bool
        Ignore declared bounds, in place of working in log or logit coordinates. This is valid
        only if the density vanishes at the bounds.
    """

    control_form = "divergence"

    def apply(self, trial: TrialFunction, block: Block) -> Array:
        block = self.view(block)
        return trial.divergence(block.x, block.gradient)

    def derivative_order(self, trial: TrialFunction) -> int:
        # A family's own fields need not be made of its values.
        return 0 if overrides(trial, TrialFunction, "divergence") else 1

    def function_of_control(self, trial: TrialFunction, sample: Block) -> Array | None:
        return trial.function_of_field(len(self.view(sample).names))

    def count(self, trial: TrialFunction, sample: Block) -> int | None:
        return trial.field_count(len(self.view(sample).names))

    def labels(self, trial: TrialFunction, sample: Block) -> Sequence[str] | None:
        return trial.field_labels(self.view(sample).names)

    def raw_coefficients(self, trial: TrialFunction, sample: Block, coefficients: Array) -> Array:
        return trial.raw_coefficients(coefficients, fields=True)
