"""The candidates of the search that give each quantity its own control, from a conditional law."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.sharing import shared
from zvframework.coordinates.base import CoordinateMap
from zvframework.draws.block import Block
from zvframework.draws.repeats import useful_draws
from zvframework.errors import InputError
from zvframework.estimators.arrows import MOST_HUBS, arrows
from zvframework.estimators.estimator import PLAIN, Estimator
from zvframework.estimators.separate_groups import (
    DRAWS_PER_FIELD,
    FEW_DIMENSIONS,
    SeparateGroups,
    hierarchy_if_any,
)
from zvframework.functionals.integrands import integrand_of, standard_law
from zvframework.hierarchy.batch_means import BatchMeans
from zvframework.hierarchy.structure import Hierarchy, free_sample, hierarchy_of
from zvframework.laws.gaussian_locals import GaussianLocals
from zvframework.laws.local_fields import LocalFields
from zvframework.laws.logistic_fields import LogisticFields
from zvframework.laws.model import has_enough_draws
from zvframework.laws.tabulated import MANY_DIMENSIONS, TabulatedMarginal
from zvframework.operators.stack import Stack
from zvframework.operators.stein_field import SteinField
from zvframework.rules.least_squares import USUAL_CONTROLS

_MOST_LOCALS = 250  # learning their law then takes several seconds, and grows as the cube
_MANY_LOCALS = 120  # beyond which separate groups, if there are any, gain more than that law
_GAUSSIAN = 1e-4  # a misfit, or a share of a quantity's variance, that no other method improves on
_QUIET = 1e-6  # the noise of a score at which the unseen tails limit the gain
_WIDE = 10  # draws for each coordinate, below which no polynomial beyond degree 1 can be fitted
_NEARLY = 0.1  # a misfit below which the second step beats large polynomials in the coordinates

# The degree and the most fields of each fit in the hubs. The error comes from the tails that no
# draw reached, so no degree is always best, and the search averages them.
_HUB_FITS = ((4, 24), (7, 60), (10, 150), (13, 300))

_Learned = TypeVar("_Learned")


@frozen(eq=False)
class DefaultLaws:
    """The laws that suit the draws and the quantities of a `sample`. Each is learned once."""

    sample: Block

    @classmethod
    def of(cls, sample: Block) -> DefaultLaws:
        """Return the laws for the quantities behind a `sample`'s, which their estimates share."""
        quantities = integrand_of(sample.quantities).quantities
        key = cls, sample.draws
        new = cls(evolve(sample, quantities=quantities))
        found: DefaultLaws = quantities.laws.setdefault(key, new)
        return found

    def of_locals(self, max_controls: int, *, always: bool) -> list[Estimator]:
        """Return fits in the hubs with the locals integrated out; `always`, even with no hubs."""
        if (law := self._affordable(always)) is None or not (law.hubs or always):
            return []
        most, fields = self._most(max_controls), SteinField(maps=law)
        if not 0 < 2 * len(law.hubs) <= most:
            return [Estimator(PLAIN.operator, PLAIN.trial, law=law)]
        least = 2 * len(law.hubs)
        trials = [LogisticFields(p, max(min(size, most), least), law) for p, size in _HUB_FITS]
        if law.misfit < _GAUSSIAN:
            return [Estimator(fields, trial, law=law) for trial in trials]
        # The hubs' score is noisy then, which limits the gain before the degree does.
        return [Estimator(fields, trial, BatchMeans(), law) for trial in trials[:2]]

    def second_step(self, max_controls: int) -> list[Estimator]:
        """Return the fit that adds fields in the locals, if there are hubs and it is needed."""
        law, most = self._affordable(False), self._most(max_controls)
        if law is None or not law.hubs or law.misfit < _GAUSSIAN:
            return []
        degree, size = _HUB_FITS[1]
        hubs = LogisticFields(degree, max(min(size, most // 4), 2 * len(law.hubs)), law)
        if (size := min(most, USUAL_CONTROLS) - hubs.size) < len(self._view.names):
            return []
        fields = self._once(f"{size} fields", lambda: LocalFields(law, size).adapt(self._view))
        operator = Stack(SteinField(maps=law), (SteinField(), fields))
        return [Estimator(operator, hubs, law=law)]

    def for_dependent_locals(self, max_controls: int) -> list[Estimator]:
        """Return the fit of arrow-shaped fields, if the locals are centred and form no groups."""
        hierarchy, law, free = self._hierarchy, self._affordable(False), self._view.chart.free
        if hierarchy is None or not self.is_centred:
            return []
        if len(hierarchy.hubs) > MOST_HUBS and law is not None:  # only the scales among them serve
            scales = list(law.hubs)
            hierarchy = hierarchy_of(self._view, scales if free is None else free[scales])
        elif self.groups is not None:
            return []
        return arrows(hierarchy, self._most(max_controls))

    def _affordable(self, always: bool) -> GaussianLocals | None:
        """Return the locals' law, unless the method for separate groups can do its job."""
        if not always and len(self._view.names) > _MANY_LOCALS and self.groups is not None:
            return None
        return self._locals

    def _most(self, max_controls: int) -> int:
        return min(max_controls, int(useful_draws(self.sample)) // DRAWS_PER_FIELD)

    def of_marginals(self) -> list[Estimator]:
        """Return the estimator with the marginal scores of the quantities that may gain by them."""
        law = self._marginals
        return [] if law is None else [Estimator(PLAIN.operator, PLAIN.trial, law=law)]

    @property
    def is_wide(self) -> bool:
        """Whether the draws are so few for their dimension that means need marginal scores too."""
        dim = len(self._view.names)
        return MANY_DIMENSIONS < dim <= _MOST_LOCALS and self.sample.draws.size < _WIDE * dim

    @property
    def is_centred(self) -> bool:
        """Whether no hub is known to scale non-centred effects."""
        law = self._affordable(False)
        return law is None or not law.model.structure.effects_map.factors

    def explained(self, *, exactly: bool) -> Array:
        """Return which quantities the hubs and linear indices of the locals explain, shape (m,).

        With `exactly`, the locals must be Gaussian too, so that no other method can do better.
        """
        law, few = self._affordable(False), len(self._view.names) <= FEW_DIMENSIONS
        if not law or not law.hubs or few or law.misfit > (_GAUSSIAN if exactly else _NEARLY):
            return np.zeros(len(self.sample.quantities.names), dtype=bool)
        return np.asarray(law.indices.left < _GAUSSIAN)

    @cached_property
    def groups(self) -> SeparateGroups | None:
        """The groups of locals, if they are independent given the hubs."""
        return self._once("groups", lambda: SeparateGroups.find(self._view, self._hierarchy))

    @cached_property
    def _hierarchy(self) -> Hierarchy | None:
        return self._once("hierarchy", lambda: hierarchy_if_any(self._view))

    def _once(self, name: str, learn: Callable[[], _Learned]) -> _Learned:
        """Learn what depends on the draws alone, and so serves all quantities of a summary."""
        return shared((name, self.sample.draws), learn)

    @cached_property
    def _view(self) -> Block:
        return free_sample(self.sample)

    @cached_property
    def _locals(self) -> GaussianLocals | None:
        if self.sample.draws.weights is not None or not has_enough_draws(self._view):
            return None
        if not 1 < len(self._view.names) <= _MOST_LOCALS:
            return None
        law = self._once("locals", lambda: GaussianLocals().adapt(self._view)).adapt(self._view)
        return law if np.isfinite(law.misfit) else None

    @cached_property
    def _marginals(self) -> TabulatedMarginal | None:
        if self.sample.draws.weights is not None:
            return None
        wanted, hubs = np.ones(len(self.sample.quantities.names), dtype=bool), self._hubs
        if self._locals is not None:
            known, indices = standard_law(self._locals, self.sample), self._locals.indices
            # Fields in all coordinates can do better only for a quantity that is linear in them.
            many = len(self._view.names) > MANY_DIMENSIONS
            beyond_reach = indices.scaled | (many and not self.is_wide)
            exact = known.mismatch**2 < _GAUSSIAN
            quiet = known.noise < np.where(beyond_reach, _NEARLY, _QUIET)
            wanted[known.served] = ~(exact & quiet)
        law = TabulatedMarginal(hubs).only(wanted)
        try:
            return law if wanted.any() and len(standard_law(law, self.sample).served) else None
        except InputError:  # the draws are too few
            return None

    @property
    def _hubs(self) -> CoordinateMap | None:
        if self._locals is not None and self._locals.hubs:
            return self._locals
        groups = self.groups if len(self._view.names) > MANY_DIMENSIONS else None
        return None if groups is None else groups.marginalization
