"""Integrands: a functional of the quantities, to which a law adds each quantity's own control."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.execution import by_rows
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Cache, Derived, Quantities
from zvframework.functionals.base import Functional
from zvframework.functionals.moments import Powers
from zvframework.laws.base import ConditionalLaw
from zvframework.laws.standard import StandardLaw, can_keep

_WILD = 1e50  # times the spread of an integrand, at which its control is cut off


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


def are_squares(averaged: Quantities) -> bool:
    """Whether second moments are `averaged`."""
    functional = integrand_of(averaged).functional
    return isinstance(functional, Powers) and functional.curved


def standard_law(law: ConditionalLaw, sample: Block) -> StandardLaw:
    """Adapt a `law` to the quantities behind those of a `sample`, unless that has been done."""
    quantities = integrand_of(sample.quantities).quantities
    if (key := (id(law), sample.draws)) not in quantities.laws:  # the law is kept, and so its id
        quantities.laws[key] = law, StandardLaw.of(law, evolve(sample, quantities=quantities))
    found: StandardLaw = quantities.laws[key][1]
    return found


def with_own_controls(sample: Block, law: StandardLaw) -> Quantities:
    """Return what a `sample` averages, plus the controls of a `law`. The mean is the same."""
    averaged = sample.quantities
    if law not in averaged.laws:
        source, m = integrand_of(averaged), len(integrand_of(averaged).quantities.names)
        least = (averaged.least_error + np.zeros(len(averaged.names))).reshape(-1, m)
        if len(law.served):
            least[:, law.served] = source.functional.unseen(law)
        sources = (source.under(law, sample),)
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
    limit: Array | float = np.inf  # on the size of each control
    _kept: dict[Draws, Array] = field(factory=Cache, init=False)

    def under(self, law: StandardLaw, sample: Block) -> Integrand:
        """Return the integrand with the controls of a `law`, for the draws of a `sample`."""
        unit, draws = Quantities((self,), {}).scale(sample)[1], sample.draws
        # A law that overflows must lose the contest, and not stop it.
        limit = _WILD * unit.reshape(-1, len(self.quantities.names))[:, law.served].clip(max=1e200)
        found = evolve(self, law=law, limit=limit)
        if can_keep(draws, len(unit)):
            found._kept[draws] = found.evaluate(Block(draws))
        return found

    @np.errstate(all="ignore")
    def evaluate(self, block: Block) -> Array:
        if block.draws in self._kept:
            return self._kept[block.draws][block.rows]
        y, law, functional = self.quantities.evaluate(block), self.law, self.functional
        if law is None or not len(law.served):
            return functional.values(y).reshape(len(block), -1)
        state = law.at(evolve(block, quantities=self.quantities))
        values = np.empty((len(block), *functional.values(y[:1]).shape[1:]))
        served = slice(None) if len(law.served) == y.shape[1] else law.served

        def fill(rows: slice) -> None:
            controls = functional.controls(law, state.take(rows))
            np.fmax(np.fmin(controls, self.limit, out=controls), -self.limit, out=controls)
            values[rows] = functional.values(y[rows])
            values[rows, :, served] += controls

        by_rows(fill, len(block), np.size(self.limit))
        return values.reshape(len(block), -1)
