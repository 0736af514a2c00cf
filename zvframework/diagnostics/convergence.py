"""Signs, from batch means, that the chains cannot support an error bar."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import Array, effective_count
from zvframework.diagnostics.agreement import broken_chains
from zvframework.diagnostics.zero_mean import FALSE_ALARM
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws

# The correlation between neighbouring eighths of a group that is 3 autocorrelation times long.
_SLOW = 0.62
_BY_CHANCE = 4.5  # standard errors of that correlation, which few batches must also exceed
_APART = 0.02  # the variance between the chains' means at which R-hat is 1.01, the usual limit
_FEWEST_EFFECTIVE = 100  # weighted draws, whose mean has an error of a tenth of its spread


@frozen(eq=False)
class BatchedSeries:
    """Standardised means, shape (groups, batches, c), of c named series."""

    means: Array
    names: Sequence[str]
    edges: Array
    draws: Draws

    @classmethod
    def of_coordinates(cls, sample: Block, edges: Array) -> BatchedSeries:
        """Take the means of the coordinates, and of their distances from the centre."""
        deviations = sample.x - sample.x.mean(axis=0)
        values = np.hstack([deviations, np.abs(deviations)])
        values -= values.mean(axis=0)
        sd = np.sqrt(np.einsum("nc,nc->c", values, values) / len(values))
        starts = np.searchsorted(sample.index, edges[:, :-1].ravel()).clip(max=len(values) - 1)
        counts = np.maximum(np.diff(starts, append=len(values)), 1)[:, None]
        means = np.add.reduceat(values, starts) / counts / np.where(sd > 0, sd, 1.0)
        names = [*sample.names, *(f"the spread of {name}" for name in sample.names)]
        return cls(means.reshape(len(edges), -1, len(names)), names, edges, sample.draws)

    @cached_property
    def _by_chain(self) -> Array | None:
        """The means with shape (chains, batches, c); None if a batch spans several chains."""
        if len(self.means) % self.draws.chains:
            return None
        return self.means.reshape(self.draws.chains, -1, len(self.names))

    @cached_property
    def slow(self) -> list[str]:
        """The series whose autocorrelation time is not well below the length of a group."""
        means = self._by_chain
        if means is None or means.shape[1] < 2:
            return []
        pairs = means.shape[0] * (means.shape[1] - 1)
        product = np.einsum("abc,abc->c", means[:, 1:], means[:, :-1]) / pairs
        square = np.einsum("abc,abc->c", means, means) / (means.shape[0] * means.shape[1])
        limit = max(_SLOW, _BY_CHANCE / np.sqrt(pairs))
        return [self.names[j] for j in np.flatnonzero(product > limit * square + 1e-20).tolist()]

    def disagreement(self) -> str | None:
        """Describe a chain whose mean lies further from the others than its batches explain."""
        means, chains = self._by_chain, self.draws.chains
        if means is None or chains < 2 or means.shape[1] < 2:
            return None
        parts = 2 if means.shape[1] % 4 else 4
        means = np.stack([part.mean(axis=1) for part in np.array_split(means, parts, axis=1)], 1)
        centres = means.mean(axis=1)
        between, within = centres.var(axis=0, ddof=1), means.var(axis=1, ddof=1).mean(axis=0)
        level = 1 - FALSE_ALARM / len(self.names)
        limit = special.fdtri(chains - 1, chains * (parts - 1), level)
        apart = (parts * between > limit * within) & (between > _APART)
        if not apart.any():
            return None
        j = int(np.argmax(between * apart))
        chain = np.argmax(np.abs(centres[:, j] - np.median(centres[:, j])))
        gap = abs(centres[chain, j] - np.delete(centres[:, j], chain).mean())
        return (
            f"The chains disagree: chain {chain} is {gap:.2g} standard deviations from the others "
            f"in {self.names[j]}. They have not converged; run them longer, or look for a second "
            "mode."
        )


def is_degenerate(draws: Draws) -> bool:
    """Whether a few weights hold nearly all the mass."""
    least = min(_FEWEST_EFFECTIVE, draws.size / 10)
    return draws.weights is not None and effective_count(draws.weights) < least


def too_slow_to_tell(sample: Block, edges: Array) -> bool:
    """Whether the coordinates mix so badly that valid controls would fail a test of their mean."""
    draws = sample.draws
    if is_degenerate(draws) or not draws.design.serial:
        return is_degenerate(draws)
    means = BatchedSeries.of_coordinates(sample, edges)
    return bool(means.slow or broken_chains(sample) or means.disagreement())
