"""The candidates of the search that give each quantity its own control, from a conditional law."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework.coordinates.base import CoordinateMap
from zvframework.draws.block import Block
from zvframework.draws.repeats import useful_draws
from zvframework.errors import InputError
from zvframework.estimators.estimator import PLAIN, Estimator
from zvframework.estimators.hierarchical import fits_in_hubs, separating_map
from zvframework.functionals.integrands import integrand_of, standard_law
from zvframework.hierarchy.structure import free_sample
from zvframework.laws.gaussian_locals import GaussianLocals, has_enough_draws
from zvframework.laws.tabulated import MANY_DIMENSIONS, TabulatedMarginal
from zvframework.operators.stein_field import SteinField

_MOST_LOCALS = 250  # their covariance then takes about a millisecond for each draw
_GAUSSIAN = 1e-4  # a misfit, or a share of a quantity's variance, that no other method improves on
_USELESS = 2.0  # the misfit at which the locals' law is worse than none


@frozen(eq=False)
class DefaultLaws:
    """The laws that suit the draws and the quantities of a `sample`. Each is learned when needed."""

    sample: Block

    @classmethod
    def of(cls, sample: Block) -> DefaultLaws:
        """Return the laws for the quantities behind a `sample`'s, which all their estimates share."""
        quantities = integrand_of(sample.quantities).quantities
        key = cls, sample.draws
        found: DefaultLaws = quantities.laws.setdefault(
            key, cls(evolve(sample, quantities=quantities))
        )
        return found

    def of_locals(self, max_controls: int, *, always: bool) -> list[Estimator]:
        """Return fits in the hubs with the locals integrated out; `always`, even with no hubs."""
        if (law := self._locals) is None or not (law.hubs or always):
            return []
        fits = fits_in_hubs(len(law.hubs), max_controls, useful_draws(self.sample))
        estimators = [Estimator(SteinField(maps=law), trial, rule, law) for trial, rule in fits]
        return estimators or [Estimator(PLAIN.operator, PLAIN.trial, law=law)]

    def of_marginals(self) -> list[Estimator]:
        """Return the estimator with the marginal scores of the quantities that may gain by them."""
        law = self._marginals
        return [] if law is None else [Estimator(PLAIN.operator, PLAIN.trial, law=law)]

    @property
    def settled(self) -> Array:
        """Which quantities depend on Gaussian locals and on their hubs alone, shape (m,)."""
        if self._locals is None or self._locals.misfit > _GAUSSIAN or not self._locals.hubs:
            return np.zeros(len(self.sample.quantities.names), dtype=bool)
        return np.asarray(self._locals.indices.left < _GAUSSIAN)

    @cached_property
    def _view(self) -> Block:
        return free_sample(self.sample)

    @cached_property
    def _locals(self) -> GaussianLocals | None:
        if not 1 < len(self._view.names) <= _MOST_LOCALS or not has_enough_draws(self._view):
            return None
        law = GaussianLocals().adapt(self._view)
        return law if law.misfit < _USELESS else None

    @cached_property
    def _marginals(self) -> TabulatedMarginal | None:
        wanted, hubs = np.ones(len(self.sample.quantities.names), dtype=bool), self._hubs
        if self._locals is not None:
            known, indices = standard_law(self._locals, self.sample), self._locals.indices
            # Fields in all coordinates can do better only for a quantity that is linear in them.
            beyond_reach = indices.scaled | (len(self._view.names) > MANY_DIMENSIONS)
            exact = known.mismatch**2 < _GAUSSIAN
            wanted[known.served] = ~(exact & (beyond_reach | (known.noise < _GAUSSIAN)))
        law = TabulatedMarginal(hubs).only(wanted)
        try:
            return law if wanted.any() and len(standard_law(law, self.sample).served) else None
        except InputError:  # the draws are too few
            return None

    @property
    def _hubs(self) -> CoordinateMap | None:
        if self._locals is not None and self._locals.hubs:
            return self._locals
        return separating_map(self._view) if len(self._view.names) > MANY_DIMENSIONS else None
