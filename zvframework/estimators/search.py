"""The search for the controls that serve each quantity best."""

from __future__ import annotations

from collections.abc import Iterable, Sequence

import numpy as np
from attrs import Factory, define, evolve

from zvframework._utils.arrays import Array, as_count
from zvframework._utils.cores import LARGE, blas_threads
from zvframework.diagnostics.beyond import with_unseen_tails
from zvframework.diagnostics.context import CheckContext
from zvframework.draws.block import Block
from zvframework.draws.quantities import Quantities
from zvframework.errors import InputError
from zvframework.estimators.by_laws import DefaultLaws
from zvframework.estimators.candidates import (
    Rung,
    affordable_controls,
    default_rungs,
    gradient_serves,
    kernel_rungs,
)
from zvframework.estimators.estimator import PLAIN, Estimator, plan_of
from zvframework.fitting.fits import AppliedFit, Plan, fit_plans, has_room
from zvframework.fitting.selection import Candidate, average, shares_of
from zvframework.functionals.integrands import are_squares, integrand_of
from zvframework.functionals.kernel_steps import with_step_increments
from zvframework.laws.logistic_fields import LogisticFields

_ENOUGH = 1e7  # the gain at which a quantity asks for no more work: 3,000 times the precision
_CONTROLS_PER_HALVING = 4000  # a fit of this size, seconds of work, must promise to halve the loss
_OVERRATED = 3  # halvings, by which a large polynomial misses its promise where a law has won
_FEW_HUBS = 3  # with more, fields for non-centred groups do no better than the second step


def search(
    sample: Block, candidates: Iterable[Estimator] | None, max_controls: int | None = None
) -> CheckContext:
    """Fit the `candidates` and the plain mean, and average the best for each quantity.

    Without candidates it fits the cheap default ones to the draws and the quantities of `sample`,
    then those with a conditional law, then those for separate groups, and then ever larger ones
    while that pays, up to `max_controls`. Each quantity sees only the fits that it would have
    asked for alone, so that its answer does not depend on the others.
    """
    tried, draws, count = _Search(sample), sample.draws, len(sample.quantities.names)
    if candidates is not None:
        tried.enter([plan_of(each, sample) for each in (PLAIN, *as_estimators(candidates))])
        return tried.outcome()
    limit = None if max_controls is None else as_count(max_controls, "max_controls")
    smooth = integrand_of(sample.quantities).functional.smooth
    rungs = list(default_rungs(sample, limit, count) if smooth else kernel_rungs(sample, limit))
    tried.offer([PLAIN, *(rung.estimator for rung in rungs if rung.cheap)])
    if (stepped := with_step_increments(sample)) is not None:
        tried.enter([_with_steps(plan, stepped) for plan in tried.plans])
    exact = nearly = np.zeros(count, dtype=bool)
    if tried.unfinished.any() and gradient_serves(draws):
        exact, nearly = _integrate_out(tried, affordable_controls(draws, limit, count))
    for rung in rungs:
        if not rung.cheap:
            tried.climb(rung, ~exact if rung.below else ~nearly, nearly)
    found = tried.outcome()
    # With Gaussian locals, all that is left comes from the tails of the hubs beyond the last draw.
    in_hubs = [
        f.all_shares for f in found.fits if isinstance(f.groups.controls.trial, LogisticFields)
    ]
    return evolve(found, estimate=with_unseen_tails(found, np.sum(in_hubs, axis=0)))


def _with_steps(plan: Plan, stepped: Quantities) -> Plan:
    label = "Pg − g for each step" + f", {plan.label}" * bool(plan.controls.size)
    return evolve(plan, label=label, integrand=stepped)


def _integrate_out(tried: _Search, most: int) -> tuple[Array, Array]:
    """Enter the candidates that give each quantity a control of its own, and at `most` so many.

    Returns which quantities `GaussianLocals` explains exactly, and which nearly.
    """
    sample = tried.sample
    laws, functional = DefaultLaws.of(sample), integrand_of(sample.quantities).functional
    before, first = tried.least_loss, laws.of_locals(most, always=bool(np.any(functional.curved)))
    # Adapted now, the second step gets its controls from the same pass as the first.
    second = laws.second_step(most) if functional.smooth else []
    tried.offer(first, tried.unfinished, nested=True)
    if (asking := tried.unfinished & (functional.curved | laws.is_wide)).any():
        tried.offer(laws.of_marginals(), asking)
    if tried.unfinished.any():
        tried.offer(second, tried.unfinished)
    exact, nearly = (np.resize(laws.explained(exactly=each), len(before)) for each in (True, False))
    won = tried.least_loss < before
    asking = tried.unfinished & ~(exact & won) & functional.smooth
    if (asking & nearly).any():  # under heavier tails, arrows overfit
        tried.offer(laws.for_dependent_locals(most), asking & nearly)
    if asking.any() and (groups := laws.groups) is not None:
        asking &= ~nearly | (len(groups.hierarchy.hubs) <= _FEW_HUBS) | laws.is_centred
        if asking.any():
            tried.enter(tried.with_room(groups.plans(sample, most)), asking, nested=True)
    return exact & won, nearly & won


def as_estimators(candidates: Estimator | Iterable[Estimator]) -> list[Estimator]:
    """Interpret the `candidates` of an estimate."""
    estimators = [candidates] if isinstance(candidates, Estimator) else list(candidates)
    for estimator in estimators:
        if not isinstance(estimator, Estimator):
            raise InputError(f"Each candidate must be a zv.Estimator, but one is {estimator!r}.")
    return estimators


@define(eq=False)
class _Search:
    """The candidates tried so far, with the plain mean first. Losers keep only their scores."""

    sample: Block
    candidates: list[Candidate] = Factory(list)
    plans: list[Plan] = Factory(list)
    fits: dict[int, AppliedFit] = Factory(dict)

    def with_room(self, plans: Iterable[Plan]) -> list[Plan]:
        """Return those of the plans whose controls there is room for."""
        quantities = self.sample.quantities
        return [p for p in plans if not p.controls.size or has_room(p, quantities, self.sample)]

    def offer(
        self, estimators: Iterable[Estimator], asking: Array | bool = True, *, nested: bool = False
    ) -> None:
        """Enter those of the default estimators that there is room for."""
        plans = self.with_room(plan_of(each, self.sample, for_any_f=True) for each in estimators)
        self.enter(plans, asking, nested=nested)

    def enter(
        self, plans: Sequence[Plan], asking: Array | bool = True, *, nested: bool = False
    ) -> None:
        """Fit plans on the groups of the others, and score them for the quantities `asking`."""
        like = self.fits[0].groups if self.fits else None
        fitted = fit_plans(plans, self.sample.quantities, self.sample, like, nested=nested)
        for plan, applied in zip(plans, fitted if plans else (), strict=True):
            with blas_threads(many=plan.controls.size >= LARGE):
                candidate = Candidate.of(applied.groups, applied.fit)
            self.fits[len(self.candidates)] = applied
            self.candidates.append(evolve(candidate, loss=np.where(asking, candidate.loss, np.inf)))
            self.plans.append(plan)
            # The least loss only falls, so a fit that has no share now never gets one.
            needed = np.flatnonzero(shares_of(self.candidates).any(axis=1))
            self.fits = {i: fit for i, fit in self.fits.items() if i in needed or not i}

    def climb(self, rung: Rung, asking: Array, well_served: Array) -> None:
        """Enter a rung if it promises to pay for one of the quantities `asking`.

        For those that are `well_served`, it must promise more.
        """
        asking = asking & self.unfinished
        if rung.below and asking.any():
            least = rung.size / _CONTROLS_PER_HALVING + _OVERRATED * well_served
            asking &= self._promised(rung) > least
        if asking.any():
            self.offer([rung.estimator], asking)

    @property
    def unfinished(self) -> Array:
        """Which quantities would still profit from a better fit, shape (m,)."""
        plain = self.candidates[0]
        return (_ENOUGH * self.least_loss > plain.loss) & plain.held_out.any(axis=0)

    @property
    def least_loss(self) -> Array:
        """That of the best candidate for each quantity, shape (m,)."""
        return np.asarray(np.array([candidate.loss for candidate in self.candidates]).min(axis=0))

    def _promised(self, rung: Rung) -> Array:
        """Return how often a rung promises to halve the least loss of each quantity.

        It is taken to repeat the average of the last two steps below it, since on a symmetric
        target only every other degree helps. A quantity that skipped one of those gets NaN.
        """
        losses = {p.label: c.loss for p, c in zip(self.plans, self.candidates, strict=True)}
        labels = [estimator.label for estimator in (PLAIN, *rung.below)]
        if labels[-1] not in losses:
            return np.zeros(len(self.least_loss))
        logs = np.log2([losses[label] for label in labels if label in losses][-3:])
        logs[np.isinf(logs)] = np.nan
        step = np.minimum(-np.diff(logs, axis=0).mean(axis=0), rung.most)
        return np.asarray(np.log2(self.least_loss) - logs[-1] + step)

    def outcome(self) -> CheckContext:
        """Average the candidates that are close to the best."""
        shares = shares_of(self.candidates)
        served = {i: np.flatnonzero(shares[i]) for i in self.fits if shares[i].any()}
        fits = [evolve(self.fits[i], quantities=j, shares=shares[i, j]) for i, j in served.items()]
        rivals = [plan.controls for plan in self.plans]
        averaged = self.sample.quantities
        smooth = integrand_of(averaged).functional.smooth
        estimate = average(self.candidates, shares, squares=are_squares(averaged), smooth=smooth)
        return CheckContext(self.fits[0].groups, fits, estimate, rivals)
