"""The candidates of the search for locals that are independent given the hubs, in small blocks.

They serve any number of groups, and groups that are far from Gaussian. Limits that are called
measured come from posteriors like those of benchmarks/hierarchical.py.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework.draws.block import Block
from zvframework.draws.quantities import Derived
from zvframework.draws.repeats import useful_draws
from zvframework.estimators.estimator import Estimator, plan_of
from zvframework.fitting.fits import Plan
from zvframework.hierarchy.batch_means import BatchMeans
from zvframework.hierarchy.fields import SkewedFields
from zvframework.hierarchy.local_controls import LocalControls
from zvframework.hierarchy.marginalization import Marginalization
from zvframework.hierarchy.straightening import Straightening
from zvframework.hierarchy.structure import Hierarchy, hierarchy_of
from zvframework.laws.base import FEWEST_DRAWS
from zvframework.operators.base import Controls
from zvframework.operators.stein_field import SteinField
from zvframework.rules.least_squares import LeastSquares

DRAWS_PER_FIELD = 5
"""The fewest draws for each field. With 3, the fit on a lattice loses 40% of its gain."""

FEW_DIMENSIONS = 7
"""Up to these, polynomials in all coordinates reach a high degree."""

_SEPARATE = 0.02  # measured: the most coupling at which the locals count as independent

# The degree, the most fields and the rule of each fit in the hubs. In a funnel the error comes
# from the tail that no draw reached, so no degree is always best and the search averages them.
# `BatchMeans` needs fewer fields than half the batches.
_HUB_FITS = (
    (4, 60, BatchMeans()),
    (3, 130, LeastSquares()),
    (4, 250, LeastSquares()),
    (6, 450, LeastSquares()),
)


def hierarchy_if_any(view: Block) -> Hierarchy | None:
    """Return the hierarchy of a `view`, unless its coordinates, or half its draws, are too few."""
    enough = len(view.names) > FEW_DIMENSIONS and useful_draws(view) / 2 >= FEWEST_DRAWS
    return hierarchy_of(view) if enough else None


@frozen(eq=False)
class SeparateGroups:
    """A `view` of some draws in a gradient operator's coordinates, and their `hierarchy`."""

    view: Block
    hierarchy: Hierarchy

    @classmethod
    def find(cls, view: Block, hierarchy: Hierarchy | None) -> SeparateGroups | None:
        """Return the groups of a `view`, if the hubs of its `hierarchy` leave them independent."""
        if hierarchy is None or not hierarchy.hubs or hierarchy.coupling >= _SEPARATE:
            return None
        return cls(view, hierarchy)

    @cached_property
    def marginalization(self) -> Marginalization:
        """The map to the hubs."""
        return Marginalization(Straightening(self.hierarchy)).adapt(self.view)

    def plans(self, sample: Block, max_controls: int) -> list[Plan]:
        """Return nested fits in the hubs, after the locals of each quantity have been cancelled."""
        most = min(max_controls, int(useful_draws(sample)) // DRAWS_PER_FIELD)
        if most < len(self.hierarchy.hubs):
            return []
        fields, quantities = SteinField(maps=self.marginalization), sample.quantities
        plans = [
            plan_of(Estimator(fields, SkewedFields(degree, min(size, most)), rule), sample)
            for degree, size, rule in _HUB_FITS
        ]
        own = LocalControls(quantities, self.marginalization.straightening).fitted_to(self.view)
        source = _WithOwn(quantities, Controls.of(own, SkewedFields(), sample))
        integrand = evolve(quantities, sources=(source,))
        return [evolve(p, label=f"{own}, {p.label}", integrand=integrand) for p in plans]


@frozen(eq=False)
class _WithOwn(Derived):
    """Each quantity plus the one of the `controls` that belongs to it."""

    controls: Controls

    def evaluate(self, block: Block) -> Array:
        return np.asarray(self.quantities.evaluate(block) + self.controls.evaluate(block))
