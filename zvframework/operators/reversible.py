"""The operator H = P − I of a Markov chain's own transition kernel."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Self

from attrs import field, frozen

from zvframework._utils.arrays import Array, probe_size
from zvframework._utils.options import with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.block import Block
from zvframework.draws.transition import Kernel
from zvframework.errors import InputError
from zvframework.operators.base import Operator
from zvframework.operators.supplied import Supplied, adapted_family, difference_accuracy
from zvframework.trials.base import TrialFunction


@defers_to_overrides
@frozen(eq=False, repr=False)
class ReversibleKernel(Operator):
    """The control Pg − g, where Pg(x) = E[g(X₁) | X₀ = x] (Dellaportas and Kontoyiannis 2012).

    It has mean zero under any kernel that leaves the target invariant, and needs no derivative.
    The default rule is `Reversible` where the chain is reversible and Pg exact, and `Spectral`
    otherwise.

    Parameters
    ----------
    pg : callable, str or array, optional
        Pg for the trial functions as written: a function from points (n, dim) to shape (n, k),
        the name of one of the draws' records, or an array of shape (chain, draw, k). On Gibbs
        draws with latent variables, a function receives their summary as a second argument. By
        default Pg comes from the kernel that the sampler left on the draws.
    g : str or array, optional
        The values that go with `pg`, from a sampler that computed both. They take the place of
        the trial family.
    reversible : bool, optional
        Whether the chain is reversible. By default the draws' kernel says; without one, it is
        taken to be. A wrong answer costs efficiency, and causes no bias.
    """

    pg: Any = None
    g: Any = field(default=None, kw_only=True)
    reversible: bool | None = field(default=None, kw_only=True)
    _obstacle: str | None = field(default=None, init=False)

    control_form = "increment"

    def __attrs_post_init__(self) -> None:
        if self.g is not None and self.pg is None:
            raise InputError("g was given without pg. Pass both, or neither.")

    def adapt(self, trial: TrialFunction, sample: Block) -> tuple[Self, TrialFunction]:
        draws = sample.draws
        if self.pg is None:
            require_kernel(sample, "ReversibleKernel", "pg")
        if self.g is None:
            trial = adapted_family(trial, sample, supplied=self.pg is not None)
        pg, g = (
            source if source is None else Supplied.of(source, what, draws)
            for source, what in ((self.pg, "pg"), (self.g, "g"))
        )
        adapted = with_state(self, pg=pg, g=g, _obstacle=self._find_obstacle(trial, sample))
        if pg is not None:
            adapted.apply(trial, sample.at(sample.index[: probe_size(draws.dim)]))
        return adapted, trial

    def values(self, trial: TrialFunction, block: Block) -> Array:
        """Return g on a `block`, shape (n, k): the values of `trial`, unless `g` was given."""
        return trial.value(block.x) if self.g is None else self.g.at(block)

    def apply(self, trial: TrialFunction, block: Block) -> Array:
        if self.pg is None:
            return require_kernel(block, "ReversibleKernel", "pg").increment(trial, block)
        supplied: Supplied = self.pg
        return supplied.minus(self.values(trial, block), block)

    def instruments(self, trial: TrialFunction, block: Block, controls: Array) -> Array:
        g_plus_pg: Array = 2 * self.values(trial, block) + controls
        return g_plus_pg

    def has_instruments(self, trial: TrialFunction) -> bool:
        return self._obstacle is None

    @property
    def obstacle(self) -> str | None:
        """Why the rules for reversible chains do not apply, if they do not."""
        return self._obstacle

    def why_no_instruments(self) -> str | None:
        return self._obstacle

    def trial_values(self, trial: TrialFunction, block: Block) -> Array:
        return self.values(trial, block)

    def function_of_control(self, trial: TrialFunction, sample: Block) -> Array | None:
        return super().function_of_control(trial, sample) if self.g is None else None

    def count(self, trial: TrialFunction, sample: Block) -> int | None:
        return trial.count(sample.draws.dim) if self.g is None else None

    def labels(self, trial: TrialFunction, sample: Block) -> Sequence[str] | None:
        return trial.labels(sample.names) if self.g is None else None

    def raw_coefficients(self, trial: TrialFunction, sample: Block, coefficients: Array) -> Array:
        return trial.raw_coefficients(coefficients) if self.pg is None else coefficients

    def accuracy(self, trial: TrialFunction, sample: Block) -> float:
        if self.pg is None:
            return super().accuracy(trial, sample)
        return difference_accuracy(self.values(trial, sample), self.apply(trial, sample))

    def _find_obstacle(self, trial: TrialFunction, sample: Block) -> str | None:
        kernel, reversible = sample.draws.kernel, self.reversible
        if reversible is None:
            reversible = kernel is None or kernel.reversible
        if not sample.draws.design.serial:
            return "the draws are not a Markov chain"
        if not reversible:
            return "the chain is not reversible, as under a systematic scan"
        if self.pg is None and kernel is not None and not kernel.exact(trial):
            return f"Pg of {trial} is estimated from proposals or fresh draws, and is not exact"
        return None

    def __repr__(self) -> str:
        return f"ReversibleKernel({'' if self.pg is None else 'pg=...'})"


def require_kernel(block: Block, operator: str, argument: str) -> Kernel:
    """Return the draws' kernel, provided that it leaves their target invariant."""
    draws = block.draws
    if draws.kernel is None:
        raise InputError(
            f"{operator} needs the sampler's transition kernel, and the draws have none. Sample "
            "with zv.Gibbs, zv.DiscreteMetropolis, zv.RandomWalk, zv.MALA or zv.HMC, or supply the "
            f"expectations yourself, as zv.{operator}({argument}=...)."
        )
    if draws.log_weights is not None:
        raise InputError(
            f"{operator} cannot use the kernel of weighted draws, which leaves the unweighted "
            "distribution invariant and not the target. Use a gradient operator."
        )
    return draws.kernel
