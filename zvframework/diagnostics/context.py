"""What the checks know about an estimate."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array, effective_count
from zvframework.diagnostics.agreement import broken_chains, stuck_chains
from zvframework.diagnostics.convergence import BatchedSeries, is_degenerate
from zvframework.diagnostics.tails import thinned
from zvframework.draws.block import Block
from zvframework.errors import listed
from zvframework.fitting.fits import AppliedFit
from zvframework.fitting.jackknife import Jackknife
from zvframework.operators.base import Controls
from zvframework.rules.groups import Groups


@frozen(eq=False)
class CheckContext:
    """What an estimate was made of.

    Attributes
    ----------
    groups : Groups
        Those of the plain quantities.
    fits : sequence of AppliedFit
        The fits in use.
    estimate : Jackknife
        What they gave.
    rivals : sequence of Controls
        Controls that were considered. The gradient is tested also if only they rely on it.
    """

    groups: Groups
    fits: Sequence[AppliedFit]
    estimate: Jackknife
    rivals: Sequence[Controls]

    @cached_property
    def sample(self) -> Block:
        """The rows on which single draws are looked at."""
        return thinned(self.groups.sample, len(self.groups.f_unit))

    @cached_property
    def se(self) -> Array:
        """The errors in the unit of the moments."""
        return self.estimate.se / self.groups.f_unit

    @cached_property
    def draws_worth(self) -> float:
        """How many equally weighted draws these are worth."""
        draws = self.groups.sample.draws
        return self.groups.size if draws.weights is None else effective_count(draws.weights)

    @property
    def degenerate(self) -> bool:
        """Whether a few weights hold nearly all the mass."""
        return is_degenerate(self.groups.sample.draws)

    @property
    def undecided(self) -> bool:
        """Whether the draws mix too slowly, or are too few, for a failed test to be trusted."""
        return self.degenerate or bool(self.mixing_faults) or any(b.slow for b in self.batch_means)

    @cached_property
    def charted(self) -> list[Block]:
        """The subsample in each set of coordinates in which the gradient identities must hold."""
        controls = [*(applied.groups.controls for applied in self.fits), *self.rivals]
        charts = {
            (chart.box is None, chart.free is None): chart
            for each in controls
            for chart in each.operator.charts(each.trial)
        }
        return [evolve(self.sample, chart=chart) for chart in charts.values()]

    @cached_property
    def batch_means(self) -> tuple[BatchedSeries, ...]:
        """Those of the quantities and of the coordinates; none for independent draws."""
        groups, total = self.groups, self.groups.total
        if not groups.sample.draws.design.serial:
            return ()
        means = groups.batches.f / groups.batches.weight[..., None] - total.mean_f
        sd = np.sqrt(np.where(total.var_f > 0, total.var_f, np.inf))
        return (
            BatchedSeries(means / sd, groups.quantities.labels, groups.edges, groups.sample.draws),
            BatchedSeries.of_coordinates(self.sample, groups.edges),
        )

    @cached_property
    def broken(self) -> str | None:
        """A fault of the chains under which no control can be trusted."""
        return broken_chains(self.sample)

    @cached_property
    def mixing_faults(self) -> list[str]:
        """The signs, if any, that the chains have not mixed."""
        if not self.batch_means:
            return []
        (of_f, of_x), draws = self.batch_means, self.groups.sample.draws
        fault = stuck_chains(self.sample) or of_f.disagreement() or of_x.disagreement()
        if fault is None and of_f.slow and len(self.groups) > draws.chains:
            size = self.groups.size // len(self.groups)
            fault = (
                f"The jackknife groups of {size:,} draws are too short for the autocorrelation of "
                f"{listed(of_f.slow)}, so the errors may be too small. Run the chains longer, or "
                "use at least 16 of them."
            )
        return [each for each in dict.fromkeys([self.broken, fault]) if each is not None]


def weighted(block: Block, values: Array) -> Array:
    """Multiply each row by its importance weight."""
    return values if block.weights is None else values * block.weights[:, None]
