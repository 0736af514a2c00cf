"""From draws to fits: the one path that every estimate takes."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.cores import LARGE, blas_threads
from zvframework._utils.options import overrides
from zvframework.draws.block import Block
from zvframework.draws.quantities import Quantities
from zvframework.errors import InputError
from zvframework.fitting.accumulate import accumulate, require_room
from zvframework.operators.base import Controls
from zvframework.rules.base import Fit, Rule
from zvframework.rules.groups import Groups

_PROBE_ROWS = 16  # on which two sets of controls are compared
_SAME = 1e-13  # the relative difference between them that rounding explains


@frozen(eq=False)
class Plan:
    """An estimator's controls and rule, adapted to the draws and ready to be fitted.

    An `integrand` takes the place of the quantities: it is they, plus a control of their own.
    """

    label: str
    controls: Controls
    rule: Rule
    integrand: Quantities | None = None

    def fit(self, groups: Groups) -> AppliedFit:
        """Choose the coefficients of every quantity, given the moments of the controls."""
        with blas_threads(many=self.controls.size >= LARGE):
            fit = self.rule.fit(groups)
        return AppliedFit(self.label, groups, fit, np.arange(len(groups.f_unit)))


@frozen(eq=False)
class AppliedFit:
    """A fit that goes into a result.

    Attributes
    ----------
    quantities : array of int
        The positions of the quantities that it serves.
    shares : float or array
        Its weight in each of their estimates, which may be averages over several fits.
    """

    label: str
    groups: Groups
    fit: Fit
    quantities: Array
    shares: Array | float = 1.0

    @property
    def all_shares(self) -> Array:
        """Its weight in the estimate of every quantity, shape (m,)."""
        shares = np.zeros(len(self.groups.f_unit))
        shares[self.quantities] = self.shares
        return shares

    @property
    def coefficients(self) -> Array:
        """θ times the shares in the units of f, shape (k, m), with zeros for other quantities."""
        return np.asarray(self.fit.coefficients * (self.all_shares * self.groups.f_unit))

    @cached_property
    def refitted_means(self) -> Array:
        """ūᵀθ without each group, shape (groups, m). The error and the checks both need it."""
        return self.fit.refitted(self.groups.batches.means_without()[0][:, None])[:, 0]

    @property
    def dropped(self) -> list[str]:
        """The names of the coordinates and the controls that were left out."""
        controls = self.groups.controls
        coordinates = controls.operator.dropped(controls.sample)
        return [*coordinates, *(controls.names[j] for j in self.fit.dropped)]


def has_room(plan: Plan, quantities: Quantities, sample: Block) -> bool:
    """Whether the draws of `sample` and the memory suffice to fit a `plan` to the `quantities`."""
    draws, k = sample.draws, plan.controls.size
    try:
        require_room(
            k, len(quantities.names), draws.design.batches(draws.chains, draws.length, k), plan.rule
        )
    except InputError:
        return False
    return True


def leading_labels(fits: Sequence[AppliedFit]) -> tuple[str, ...]:
    """Return, for each quantity, the label of the fit with the largest share in its estimate."""
    shares = np.array([applied.all_shares for applied in fits])
    # Two fits of one span differ by rounding, and the earlier is the simpler.
    return tuple(fits[i].label for i in (shares >= 0.999 * shares.max(axis=0)).argmax(axis=0))


def centred_correction(
    fits: Sequence[AppliedFit], plain: Groups, block: Block, columns: Array
) -> Array:
    """Return what the `fits` add to some of the `plain` quantities on a block, less its mean.

    It is in the unit of the moments. Fits that shared a pass over the draws share one here too.
    """
    total, evaluated = np.zeros((len(block), len(columns))), dict[Controls, Array]()
    for applied in sorted(fits, key=lambda applied: -applied.groups.controls.size):
        groups = applied.groups
        theta = applied.fit.coefficients[:, columns] * applied.all_shares[columns]
        if groups.quantities is not plain.quantities:
            own = groups.f(block, columns) - plain.f(block, columns)
            own -= (groups.total.mean_f - plain.total.mean_f)[columns]
            total += own * applied.all_shares[columns]
        if theta.any():
            if (host := groups.host or groups.controls) not in evaluated:
                evaluated[host] = groups.u(block)
            total += evaluated[host][:, : len(theta)] @ theta - groups.total.mean_u @ theta
    return total


def fit_plans(
    plans: Sequence[Plan],
    quantities: Quantities,
    sample: Block,
    like: Groups | None = None,
    *,
    nested: bool = False,
) -> Iterator[AppliedFit]:
    """Fit every plan on the same jackknife groups of the draws that `sample` comes from.

    A plan whose controls are the first few of a larger one, as degree 1 is of degree 2, needs no
    pass over the draws of its own. With `like`, the groups are those of an earlier call. `nested`
    says that the plans were built to begin alike, so that any agreement of values proves it.
    """
    draws = sample.draws
    largest = max(plan.controls.size for plan in plans)
    edges = (
        draws.design.batches(draws.chains, draws.length, largest) if like is None else like.edges
    )
    for plan in plans:
        require_room(plan.controls.size, len(quantities.names), edges, plan.rule)
    passes: dict[Plan, Groups] = {}
    for plan, host in zip(plans, _hosts(plans, sample, nested), strict=True):
        if host not in passes:
            earlier = like or next(iter(passes.values()), None)
            averaged = host.integrand or quantities
            passes[host] = accumulate(host.controls, host.rule, averaged, sample, edges, earlier)
        yield plan.fit(passes[host] if host is plan else passes[host].narrowed(plan.controls))


def _hosts(plans: Sequence[Plan], sample: Block, nested: bool) -> list[Plan]:
    """Return, for each plan, the largest one whose moments contain its own."""
    if len(plans) == 1:
        return list(plans)
    few = Block.subsample(sample.draws, _PROBE_ROWS)
    values = {plan: plan.controls.evaluate(few) for plan in plans}
    by_size = sorted(plans, key=lambda plan: -plan.controls.size)

    def holds(host: Plan, plan: Plan) -> bool:
        if host.integrand is not plan.integrand or overrides(plan.rule, Rule, "instruments"):
            return False
        return _starts_with(values[host], values[plan], nested)

    return [next(p for p in by_size if p is plan or holds(p, plan)) for plan in plans]


def _starts_with(outer: Array, inner: Array, nested: bool) -> bool:
    """Whether the controls `inner` are the first of `outer`, judged by their values."""
    if not nested and np.count_nonzero(inner, axis=0).min(initial=len(inner)) <= len(inner) // 2:
        return False  # controls that are mostly zero could agree by chance
    sizes = np.abs(inner).max(axis=0)
    return bool((np.abs(outer[:, : inner.shape[1]] - inner) <= _SAME * sizes).all())
