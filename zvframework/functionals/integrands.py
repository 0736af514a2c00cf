"""Integrands: a functional of the quantities, to which a law adds each quantity's own control."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array, even_slices, is_lazy
from zvframework.draws.block import Block
from zvframework.draws.quantities import Derived, Quantities
from zvframework.functionals.base import Functional
from zvframework.functionals.moments import Powers
from zvframework.laws.base import ConditionalLaw
from zvframework.laws.standard import StandardLaw

_MOST_KEPT = 2**23  # values of an integrand, up to which it is evaluated once and for all
_BLOCK_VALUES = 2**15  # that are worked on at a time, so that the temporaries stay in the cache


def integrand(functional: Functional, quantities: Quantities, labels: Sequence[str]) -> Quantities:
    """Return a `functional` of the `quantities`, whose columns have these `labels`."""
    shape = (len(labels) // len(quantities.names), len(quantities.names))
    return Quantities(
        (Integrand(quantities, functional),),
        {"integrand": (len(labels),)},
        labels=tuple(labels),
        least_error=np.broadcast_to(functional.bias, shape).ravel(),
    )


def integrand_of(averaged: Quantities) -> Integrand:
    """Return the quantities and the functional behind what is `averaged`."""
    first, *others = averaged.sources
    return first if isinstance(first, Integrand) and not others else Integrand(averaged, Powers())


def standard_law(law: ConditionalLaw, sample: Block) -> StandardLaw:
    """Adapt a `law` to the quantities behind those of a `sample`, unless that has been done."""
    quantities = integrand_of(sample.quantities).quantities
    if (key := (id(law), sample.draws)) not in quantities.laws:  # the law is kept, and so its id
        quantities.laws[key] = law, StandardLaw.of(law, evolve(sample, quantities=quantities))
    found: StandardLaw = quantities.laws[key][1]
    return found


def with_own_controls(averaged: Quantities, law: StandardLaw) -> Quantities:
    """Return what is `averaged`, plus the controls that a `law` gives it. The mean is the same."""
    if law not in averaged.laws:
        source, m = integrand_of(averaged), len(integrand_of(averaged).quantities.names)
        least = (averaged.least_error + np.zeros(len(averaged.names))).reshape(-1, m)
        if len(law.served):
            least[:, law.served] = source.functional.unseen(law)
        sources = (evolve(source, law=law),)
        averaged.laws[law] = evolve(averaged, sources=sources, least_error=least.ravel())
    found: Quantities = averaged.laws[law]
    return found


@frozen(eq=False)
class Integrand(Derived):
    """The values of a functional, plus their own controls if there is a law.

    The columns hold the first function of every quantity, then the second, and so on.
    """

    functional: Functional
    law: StandardLaw | None = None

    def evaluate(self, block: Block) -> Array:
        if self.law is not None and block.draws is self.law.sample.draws and self._kept is not None:
            return self._kept[block.rows]
        return self._computed(block)

    @cached_property
    def _kept(self) -> Array | None:
        assert self.law is not None
        draws = self.law.sample.draws
        width = self._computed(Block(draws, slice(0, 1))).shape[1]
        if draws.size * width > _MOST_KEPT or is_lazy(draws.x):
            return None
        return self._computed(Block(draws))

    @np.errstate(all="ignore")
    def _computed(self, block: Block) -> Array:
        values = self.functional.values(self.quantities.evaluate(block))
        if (law := self.law) is not None and len(law.served):
            values, state = np.array(values), law.at(evolve(block, quantities=self.quantities))
            for rows in even_slices(0, len(block), max(_BLOCK_VALUES // values[0].size, 64)):
                controls = self.functional.controls(law, state.take(rows))
                # A law that overflows must lose the contest, and not stop it.
                values[rows, :, law.served] += np.nan_to_num(controls, nan=1e100).clip(
                    -1e100, 1e100
                )
        return values.reshape(len(block), -1)
