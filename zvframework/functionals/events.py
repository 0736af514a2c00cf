"""Recognising an event, from its bare values, as a threshold of a variable of the draws."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, even_slices
from zvframework.draws.block import Block
from zvframework.draws.quantities import Derived, Quantities
from zvframework.functionals.integrands import Integrand
from zvframework.functionals.moments import Powers
from zvframework.functionals.steps import Steps
from zvframework.laws.standard import StandardLaw, State

_FEWEST = 3  # draws of the sample on each side, which an unrelated variable seldom separates
_NEAR = 20  # draws of the sample around a threshold, whose spread gives the density there
_BY_CHANCE = 0.05  # the most often that a number which counts as round lies in a gap by chance


def with_thresholds(sample: Block) -> Quantities:
    """Return the quantities of a `sample`, with events such as ``b > 0.5`` written as steps.

    Their values stay the same at every draw, but a law can then cancel them.
    """
    quantities: Quantities = sample.quantities
    draws = sample.draws
    if not draws.has_gradient or any(isinstance(s, Integrand) for s in quantities.sources):
        return quantities
    with np.errstate(all="ignore"):
        f = sample.f
    ones, zeros = (f == 1).sum(axis=0), (f == 0).sum(axis=0)
    events = np.flatnonzero((ones + zeros == len(f)) & (np.minimum(ones, zeros) >= _FEWEST))
    if not len(events):
        return quantities
    variables = Quantities((*draws.quantities.values(), draws.x), {})
    values = variables.evaluate(sample)
    values, found = np.hstack([values, -values]), {}
    for j in events:
        separates = values[f[:, j] == 1].max(axis=0) < values[f[:, j] == 0].min(axis=0)
        if separates.any():
            found[j] = int(separates.argmax())
    if not found:
        return quantities
    source = _Replaced(quantities, variables, np.array(list(found)), np.array(list(found.values())))
    thresholds, doubts = np.full((2, f.shape[1]), np.nan)
    thresholds[source.events], doubts[source.events] = source.gaps(sample)
    exact = np.isfinite(thresholds[source.events])
    source = evolve(source, events=source.events[exact], chosen=source.chosen[exact])
    functional = _StepsOrMeans(thresholds[None], doubts=np.nan_to_num(doubts))
    return evolve(
        quantities, sources=(Integrand(evolve(quantities, sources=(source,)), functional),)
    )


@frozen(eq=False)
class _Replaced(Derived):
    """The quantities, with the `events` replaced by those `chosen` of the `variables`.

    The positions count the variables, and then their negatives.
    """

    variables: Quantities
    events: Array
    chosen: Array

    def evaluate(self, block: Block) -> Array:
        f, values = self.quantities.evaluate(block).copy(), self.variables.evaluate(block)
        negative, columns = np.divmod(self.chosen, values.shape[1])
        f[:, self.events] = values[:, columns] * (1 - 2 * negative)
        return f

    def gaps(self, sample: Block) -> tuple[Array, Array]:
        """Return each threshold, or NaN if some draw denies it, and the error that it leaves.

        The draws place it only somewhere in the gap between two of them. A round number in
        the gap is most likely the one that the user wrote.
        """
        low, high = np.full(len(self.events), -np.inf), np.full(len(self.events), np.inf)
        for rows in even_slices(0, sample.draws.size, 4096):
            block = sample.at(rows)
            values, occurs = self.evaluate(block)[:, self.events], block.f[:, self.events]
            low = np.maximum(low, np.where(occurs == 0, -np.inf, values).max(axis=0))
            high = np.minimum(high, np.where(occurs == 1, np.inf, values).min(axis=0))
        middle = np.where(low < high, (low + high) / 2, np.nan)
        distances = np.sort(np.abs(self.evaluate(sample)[:, self.events] - middle), axis=0)
        density = _NEAR / len(sample) / (2 * distances[min(_NEAR, len(sample)) - 1])
        unit = 10 ** np.ceil(np.log10(np.abs(high - low).clip(min=1e-300) / _BY_CHANCE))
        rounded = np.round(middle / unit) * unit
        likely = (low < rounded) & (rounded < high)
        error = density * (high - low) / np.sqrt(12)
        return np.where(likely, rounded, middle), np.where(likely, error / 2, error)


@frozen(eq=False)
class _StepsOrMeans(Steps):
    """A step for each quantity that has a threshold, and otherwise the quantity itself."""

    doubts: Array = field(kw_only=True)
    smooth: ClassVar[bool] = True

    @property
    def curved(self) -> Array:
        return np.asarray(np.isfinite(self.points[0]))

    def values(self, y: Array) -> Array:
        return np.where(self.curved, super().values(y), y[:, None])

    def controls(self, law: StandardLaw, state: State) -> Array:
        steps, means = super().controls(law, state), Powers().controls(law, state)
        return np.where(self.curved[law.served], steps, means)

    def unseen(self, law: StandardLaw) -> Array:
        steps = np.hypot(super().unseen(law), self.doubts[law.served])
        return np.where(self.curved[law.served], steps, Powers().unseen(law))
