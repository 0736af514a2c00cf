"""The checks that run in every estimate: above all, that the controls have mean zero."""

from __future__ import annotations

import numpy as np
from attrs import evolve

from zvframework._utils.arrays import Array
from zvframework.diagnostics.beyond import with_unseen_errors
from zvframework.diagnostics.causes import Cause, Fault
from zvframework.diagnostics.context import CheckContext, weighted
from zvframework.diagnostics.direct_faults import find_direct_fault, gradient_is_right
from zvframework.diagnostics.faults import NOT_THE_GRADIENT, TOO_SLOW, find_fault
from zvframework.diagnostics.identities import check_identities
from zvframework.diagnostics.inspection import WIDENED, refusal
from zvframework.diagnostics.records import divergence_warnings
from zvframework.diagnostics.reliability import of_fit, of_sampling, of_tails
from zvframework.diagnostics.tails import second_look
from zvframework.diagnostics.zero_mean import GroupTotals, Outcome, Verdict
from zvframework.draws.block import Block
from zvframework.errors import listed, warn
from zvframework.fitting.errors import holding_plain
from zvframework.fitting.fits import AppliedFit
from zvframework.fitting.jackknife import Jackknife, plain_estimate
from zvframework.operators.gradient import GradientOperator

_ROUNDING = 1e-6  # the relative error that single precision or six digits leave in a control
# The errors of an estimate by which its correction may miss zero, since it moves it no further. On
# a funnel, a fit that extrapolates would otherwise cast doubt on all the others.
_OWN_ERRORS = 3.0
_LOW_DEGREE = 2  # up to which a control needs no tails that a run of modest length would miss

CONFLICT = 6.0
"""Plain errors by which controls may move an estimate. A skewed quantity's are often too small."""

_OTHER_CAUSES = (
    "Either the operator does not give mean zero for this family (a boundary term survives, a "
    "map lacks its Jacobian, a known mean is wrong, or the kernel is not the chain's), or the "
    "chains have not converged. Test the parts with zvframework.testing, or declare any bounds."
)
_MISSED_TAILS = (
    "The draws may miss tails that controls of this degree need. Lower the degree or take more "
    "draws."
)
_OR_A_SLIP = " Otherwise the gradient is slightly wrong: run zvframework.testing.check_target."


def check_estimate(context: CheckContext) -> tuple[Jackknife, tuple[str, ...]]:
    """Test the controls and the error bars of an estimate, and issue a warning for each doubt.

    Returns
    -------
    estimate : Jackknife
        With errors no smaller than the plain ones, if the controls or the chains are in doubt.
    flags : tuple of str
        The warnings.

    Raises
    ------
    InvalidControlsError
        If the controls are invalid.
    """
    doubt = _doubt_about_gradient(context) or doubt_about_controls(context)
    estimate = with_unseen_errors(context)
    findings = [
        *divergence_warnings(context.groups.sample.draws),
        *([] if doubt is None else [f"{doubt} {WIDENED}"]),
        *of_sampling(context),
        *of_tails(context),
        *of_fit(context),
    ]
    flags = tuple(dict.fromkeys(findings))
    for flag in flags:
        warn(flag)
    if doubt is None and context.broken is None:
        return estimate, flags
    return holding_plain(estimate, plain_estimate(context.groups)), flags


def _doubt_about_gradient(context: CheckContext) -> str | None:
    """Return any reason to distrust controls that use the gradient, or refuse them."""
    for view in context.charted:
        fault = find_fault(view)
        if fault is not None and _is_refuted(fault, view, context):
            raise refusal(fault.message)
        if fault is not None:
            return fault.message
    if context.charted or not any(_uses_gradient(applied) for applied in context.fits):
        return None
    # These controls see to the boundary themselves, so a wall may be no fault.
    fault = find_direct_fault(context.groups.sample.draws)
    if fault is not None and fault.cause == Cause.INPUT:
        raise refusal(fault.message)
    return None if fault is None or fault.cause == Cause.WALL else fault.message


def _uses_gradient(applied: AppliedFit) -> bool:
    parts = applied.groups.controls.parts
    return any(isinstance(part.operator, GradientOperator) for part in parts)


def _is_refuted(fault: Fault, view: Block, context: CheckContext) -> bool:
    """Whether the bias is so large that the draws alone show it beyond doubt."""
    if fault.cause == Cause.INPUT:
        return True
    if fault.verdict != Verdict.DECISIVE or fault.cause == Cause.UNEXPLORED or context.undecided:
        return False
    return check_identities(view, context.groups.edges)[0] == Verdict.DECISIVE


def doubt_about_controls(context: CheckContext) -> str | None:
    """Test the controls in use, once the gradient has passed."""
    doubts = (_doubt_about_fit(context, applied) for applied in context.fits)
    return next(filter(None, list(doubts)), None) or _conflict(context)


def _conflict(context: CheckContext) -> str | None:
    """Compare each estimate with its plain mean, which needs no control to be valid."""
    groups, found = context.groups, context.estimate
    plain = plain_estimate(groups)
    limit = CONFLICT * np.hypot(plain.se, found.se) + _ROUNDING * groups.f_unit
    wrong = (np.abs(found.mean - plain.mean) > limit) & (groups.total.var_f > 0)
    if not wrong.any():
        return None
    by_law = any(each.groups.quantities is not groups.quantities for each in context.fits)
    return (
        f"The {'law' if by_law else 'controls'} moved the mean of "
        f"{listed(np.array(groups.quantities.labels)[wrong])} further than chance explains. Run "
        "the chains longer, and test the gradient and any parts of your own with zv.testing."
    )


def _doubt_about_fit(context: CheckContext, applied: AppliedFit) -> str | None:
    outcome, name = _test_controls(context, applied)
    if outcome.verdict == Verdict.PASSED:
        return None
    what = f"{name} has mean {outcome.mean:.3g} ± {outcome.se:.2g} and should have 0"
    verdict, cause = _explained(context, applied, outcome.verdict)
    if verdict == Verdict.PASSED:
        return None
    if context.undecided:
        return f"{what}, {TOO_SLOW}"
    if verdict == Verdict.DECISIVE:
        raise refusal(f"{what}, so the estimate would be wrong. {cause}")
    return f"{what}, which chance is unlikely to explain. {cause}"


def _explained(context: CheckContext, applied: AppliedFit, verdict: Verdict) -> tuple[Verdict, str]:
    """Return the likeliest cause of a mean that is not zero, and whether it is beyond doubt."""
    controls = applied.groups.controls
    if not controls.operator.charts(controls.trial):
        return verdict, _OTHER_CAUSES
    # More draws may show a fault in the gradient that the subsample did not.
    again, identities = check_identities(context.charted[0], context.groups.edges, doubt=True)
    draws = context.groups.sample.draws
    trusted = gradient_is_right(draws)
    if again != Verdict.PASSED and not trusted:
        return max(again, Verdict.DOUBTFUL), identities.cause()
    # With a sound gradient, rich controls are valid and can still look invalid in any finite run.
    # Those of low degree have no such excuse.
    if context.rivals or (controls.trial.degree_in(range(draws.dim)) or 0) > _LOW_DEGREE:
        if _test_controls(context, applied, low=True)[0].verdict == Verdict.PASSED:
            return Verdict(verdict - 1), _MISSED_TAILS + ("" if trusted else _OR_A_SLIP)
        return Verdict.DOUBTFUL, _OTHER_CAUSES
    return verdict, f"{NOT_THE_GRADIENT if trusted else identities.cause()} {_OTHER_CAUSES}"


def _test_controls(
    context: CheckContext, applied: AppliedFit, *, low: bool = False
) -> tuple[Outcome, str]:
    """Test each control in use and each quantity's correction uᵀθ, or those of `low` degree."""
    groups, theta, served = applied.groups, applied.fit.coefficients, applied.quantities
    total, controls = groups.total, groups.controls
    if not total.k:
        return Outcome(), ""
    used = np.flatnonzero((theta != 0)[:, served].any(axis=1))
    if low:
        used, served = np.flatnonzero(controls.degrees <= _LOW_DEGREE), served[:0]
    u = groups.batches.u.sum(axis=1)
    # Var(uᵀθ) is −Cov(f, uᵀθ) for least squares. For other rules the groups' spread decides.
    corrections = np.abs(total.cov_corrections(theta)) + (total.mean_u @ theta) ** 2
    squares = total.u_squares / total.weight
    totals = GroupTotals(
        groups.batches.weight.sum(axis=1),
        np.hstack([u[:, used], (u @ theta)[:, served]]),
        np.append(squares[used], corrections[served]),
        context.draws_worth,
    )

    def single_draws(columns: Array) -> Array:
        single = columns < len(used)
        weights = np.zeros((total.k, len(columns)))
        weights[used[columns[single]], np.flatnonzero(single)] = 1.0
        weights[:, ~single] = theta[:, served[columns[~single] - len(used)]]
        return second_look(lambda block: weighted(block, groups.u(block) @ weights), groups.sample)

    sizes = np.append(squares[used], np.einsum("k,km,km->m", squares, theta, theta)[served])
    slack = _ROUNDING * np.sqrt(sizes)
    slack[len(used) :] += _OWN_ERRORS * context.se[served]
    # The principal axes of a family are the extreme directions of these same draws. By the
    # Marchenko–Pastur law their variances are off by 2√(dim/n), where one's error is √(2/n).
    adapted = 2 * (np.sqrt(groups.sample.draws.dim) - 1)
    outcome = totals.test(single_draws, slack, selected=adapted)
    if outcome.verdict == Verdict.PASSED:
        return outcome, ""
    if outcome.column < len(used):
        return outcome, f"The control for {controls.names[used[outcome.column]]}"
    j = served[outcome.column - len(used)]
    unit = groups.f_unit[j]
    outcome = evolve(outcome, mean=outcome.mean * unit, se=outcome.se * unit)
    return outcome, f"The correction to {groups.quantities.labels[j]}"
