"""The candidates of `zv.estimate` that use the structure of a hierarchical posterior.

Limits that are called measured come from posteriors like those of benchmarks/hierarchical.py.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework.draws.block import Block
from zvframework.draws.quantities import Derived
from zvframework.draws.repeats import useful_draws
from zvframework.estimators.estimator import Estimator, plan_of
from zvframework.fitting.fits import Plan
from zvframework.hierarchy.arrow import ArrowFields, CouplingFields
from zvframework.hierarchy.batch_means import BatchMeans
from zvframework.hierarchy.centring import Centring
from zvframework.hierarchy.fields import SkewedFields
from zvframework.hierarchy.local_controls import LocalControls
from zvframework.hierarchy.marginalization import Marginalization
from zvframework.hierarchy.straightening import (
    DRAWS_PER_ROTATED_LOCAL,
    Straightening,
    learning_rows,
)
from zvframework.hierarchy.structure import Hierarchy, free_sample, hierarchy_of
from zvframework.operators.base import Controls
from zvframework.operators.stack import Stack
from zvframework.operators.stein_field import SteinField
from zvframework.rules.base import Rule
from zvframework.rules.least_squares import LeastSquares

_FEWEST_COORDINATES = 6  # below this, polynomials in all coordinates reach a high degree
_FEWEST_DRAWS = 400

# Which methods suit a posterior. All measured.
_SEPARATE = 0.02  # the most coupling at which the locals are integrated out as they stand
_COUPLED = 1e-3  # the least at which the methods for dependent locals are tried as well,
_FEW_HUBS = 8  # as they are with more hubs than this
_GAUSSIAN = 0.05  # the largest misfit at which rotated locals are integrated out

# The degree, the most fields and the rule of each fit in the hubs. In a funnel the error comes
# from the tail that no draw reached, so no degree is always best and the search averages them.
# `BatchMeans` needs fewer fields than half the batches.
_HUB_FITS = (
    (4, 60, BatchMeans()),
    (3, 130, LeastSquares()),
    (4, 250, LeastSquares()),
    (6, 450, LeastSquares()),
)
_DRAWS_PER_HUB_FIELD = 8

_ARROWS = ((1, 1), (2, 1), (3, 1, 1), (4, 2, 1), (6, 3, 1))  # the largest that fits is used
_DRAWS_PER_ARROW = 5
_BESIDE_ARROWS = 30  # fields in the hubs, and at most as many for their coupling


def fits_in_hubs(hubs: int, max_controls: int, draws: float) -> list[tuple[SkewedFields, Rule]]:
    """Return the nested fields in a number of `hubs`, and their rules, for so many `draws`."""
    most = min(max_controls, int(draws) // _DRAWS_PER_HUB_FIELD)
    sizes = [(degree, min(size, most), rule) for degree, size, rule in _HUB_FITS]
    return [(SkewedFields(degree, size), rule) for degree, size, rule in sizes if size >= hubs > 0]


def separating_map(view: Block) -> Marginalization | None:
    """Return the map to the hubs of a `view`, if its locals are nearly independent given them."""
    hierarchy = hierarchy_of(view) if useful_draws(view) >= _FEWEST_DRAWS else None
    if hierarchy is None or not hierarchy.hubs or hierarchy.coupling >= _SEPARATE:
        return None
    return Marginalization(hierarchy).adapt(view)


def hierarchical_plans(sample: Block, max_controls: int, coupled: bool) -> Iterator[list[Plan]]:
    """Yield sets of nested plans that suit the structure of the draws of a `sample`.

    Each has at most `max_controls` controls that its quantities share, and may have one more for
    each quantity.
    """
    draws = sample.draws
    if not draws.has_gradient or draws.dim < _FEWEST_COORDINATES:
        return
    useful, view = int(useful_draws(sample)), free_sample(sample)
    if useful < _FEWEST_DRAWS or len(view.names) < _FEWEST_COORDINATES:
        return
    problem, hierarchy = _Problem(sample, view, max_controls, useful), hierarchy_of(view)
    if hierarchy.hubs and hierarchy.coupling < _SEPARATE:
        yield from problem.integrated(Straightening(hierarchy).adapt(view))
    many_hubs = len(hierarchy.hubs) > _FEW_HUBS
    if coupled and (many_hubs or hierarchy.coupling > _COUPLED):
        if (centring := Centring().adapt(view)).scales:
            centred = evolve(view, chart=evolve(view.chart, maps=(centring,)))
            scales = hierarchy_of(centred, separate=False, known_scales=centring.scales)
            yield from evolve(problem, sample=centred).coupled(scales)
        yield from problem.coupled(hierarchy_of(view, separate=False) if many_hubs else hierarchy)


@frozen(eq=False)
class _Problem:
    """A sample as it was `given`, the same in unconstrained coordinates, and the limits on a fit.

    Any maps that the sample has been through come first in every candidate.
    """

    given: Block
    sample: Block
    max_controls: int
    useful_draws: int

    def integrated(self, straightening: Straightening) -> Iterator[list[Plan]]:
        """Yield fits in the hubs alone, after each quantity's locals have been cancelled."""
        fits = fits_in_hubs(len(straightening.hierarchy.hubs), self.max_controls, self.useful_draws)
        if not fits:
            return
        maps, quantities = self.sample.chart.maps, self.given.quantities
        fields = SteinField(maps=[*maps, Marginalization(straightening).adapt(self.sample)])
        own = LocalControls(quantities, straightening, maps=maps).fitted_to(self.sample)
        source = _WithOwn(quantities, Controls.of(own, fits[0][0], self.given))
        integrand = evolve(quantities, sources=(source,))
        plans = [plan_of(Estimator(fields, trial, rule), self.given) for trial, rule in fits]
        yield [evolve(p, label=f"{own}, {p.label}", integrand=integrand) for p in plans]

    def coupled(self, hierarchy: Hierarchy) -> Iterator[list[Plan]]:
        """Yield the fits for locals that stay dependent given the hubs."""
        if not hierarchy.hubs:
            return
        count, rotated = len(hierarchy.local_positions), self._rotated(hierarchy)
        if rotated is not None:
            yield from self.integrated(rotated)
        most = min(self.max_controls, self.useful_draws // _DRAWS_PER_ARROW) - 2 * _BESIDE_ARROWS
        if shapes := [sizes for sizes in _ARROWS if count * sum(sizes) <= most]:
            # Straightening each local alone tames heavy tails, but blurs a Gaussian's coupling.
            own = [] if rotated else [Straightening(hierarchy).adapt(self.sample)]
            operator = SteinField(maps=[*self.sample.chart.maps, *own])
            yield [plan_of(_arrows(operator, hierarchy, shapes[-1]), self.given)]

    def _rotated(self, hierarchy: Hierarchy) -> Straightening | None:
        """Return the straightening with rotations, if it makes the locals nearly Gaussian."""
        draws = min(len(learning_rows(self.sample)), self.useful_draws)
        if draws < DRAWS_PER_ROTATED_LOCAL * len(hierarchy.local_positions):
            return None
        rotated = Straightening(hierarchy, rotate=True).adapt(self.sample)
        straight = rotated.straighten(self.sample.x, self.sample.gradient)
        return rotated if straight.misfit < _GAUSSIAN else None


def _arrows(operator: SteinField, hierarchy: Hierarchy, sizes: tuple[int, ...]) -> Estimator:
    """Return least squares on arrow-shaped fields, coupling fields and fields in the hubs."""
    coupling = CouplingFields(max(_BESIDE_ARROWS // (len(hierarchy.hubs) + 1), 1), hierarchy)
    in_hubs = SkewedFields(3, _BESIDE_ARROWS, coordinates=hierarchy.hubs)
    stack = Stack(operator, (operator, coupling), (operator, in_hubs))
    return Estimator(stack, ArrowFields(sizes, hierarchy))


@frozen(eq=False)
class _WithOwn(Derived):
    """Each quantity plus the one of the `controls` that belongs to it."""

    controls: Controls

    def evaluate(self, block: Block) -> Array:
        return np.asarray(self.quantities.evaluate(block) + self.controls.evaluate(block))
