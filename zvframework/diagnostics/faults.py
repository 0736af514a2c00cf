"""Whether the draws can support controls that use the gradient, and if not, the cause.

Direct evidence comes first, because it names the cause for certain: how the draws were stored,
then the density itself, then the divergences, and last the statistical tests.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array, effective_count
from zvframework.diagnostics.convergence import too_slow_to_tell
from zvframework.diagnostics.cutoffs import Cutoff, find_cutoffs
from zvframework.diagnostics.density import Density
from zvframework.diagnostics.identities import Identities, check_identities
from zvframework.diagnostics.necks import Neck, find_neck
from zvframework.diagnostics.records import (
    coarsest_rounding,
    divergent_end,
    diverging_rows,
    gradient_lag,
    is_saturated,
    is_single,
    takes_single_steps,
)
from zvframework.diagnostics.tails import thinned
from zvframework.diagnostics.walls import Wall, find_wall, linear_form, shortest_decimal
from zvframework.diagnostics.zero_mean import Verdict
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.errors import listed
from zvframework.interop.density import USE_DOUBLE

# Each pair holds the levels from which a finding is doubtful, and decisive.
_SPACING = (0.05, 0.3)  # of rounding, in standard deviations; it adds spacing²/12 to a variance
_EVIDENCE = (8.0, 16.0)  # of the edge test; valid draws reach the first in 1 of 300 runs or fewer
# The share of the target beyond a neck, without divergences there and with them. HMC on the centred
# eight schools leaves out 2% to 9% in most runs, and on mild funnels less than 1%.
_MISSING = (0.0175, 0.005)
_FEWEST_MISSING = 25  # draws
_CHANCE = 2.0  # the evidence that a neck needs as well, after the allowance for autocorrelation
# The share of transitions. On sound posteriors HMC diverges in up to 0.5% of them.
_DIVERGING = (0.01, 0.025)
_GATHERING = 0.0025  # and the share from which they confirm a neck
_FEWEST_DIVERGENCES = 5  # that can be said to gather anywhere
_EDGE_DRAWS = 8192  # in the edge tests, and more in under four dimensions
_EDGE_VALUES = 2**17  # but no more than have this many coordinates together

MISMATCH = "The gradient does not match the draws"
TOO_SLOW = (
    "but these draws mix too slowly or are too few to tell whether the controls are valid. Run "
    "the chains longer, and check the gradient's sign."
)
NOT_THE_GRADIENT = (
    "The gradient is that of the log density, so the draws do not follow that density. The chains "
    "may not have converged, or may have missed a neck or a mode; the density may have a jump or "
    "a wall that was not found; or the draws may come from another model or other coordinates."
)
_DECLARE = (
    "Declare it with bounds=[(lower, upper), ...] on the draws or on the target, so that the "
    "controls use the log scale."
)
_NON_CENTRED = (
    "Controls would turn the missing draws into a bias that their errors do not show. Use a "
    "non-centred parameterisation, or smaller steps."
)
_REPARAMETERISE = "Change to coordinates in which it is a bound, as zv.Unconstrained does."
_SMOOTH = (
    "Smooth the step, sum over a change point, or tighten the tolerance of any solver in the "
    "density, and compute all of it in double precision."
)
_SINGLE = f"The run is in single precision, whose rounding can cause this. {USE_DOUBLE}"

_KNOWN: WeakKeyDictionary[Draws, dict[str, Any]] = WeakKeyDictionary()


class Cause(Enum):
    """What keeps the controls from having mean zero."""

    INPUT = auto()  # a wrong gradient or a plainly missing bound, which only the user can mend
    ROUNDING = auto()
    JUMP = auto()
    WALL = auto()
    UNEXPLORED = auto()  # part of the target that the chains did not reach, such as a neck
    UNKNOWN = auto()


@frozen(eq=False)
class Fault:
    """A cause, how sure it is, a message with the remedy, and the wall if one was located."""

    cause: Cause
    verdict: Verdict
    message: str
    wall: Wall | None = None


@frozen
class _DirectEvidence:
    """What was found without statistics, and what that rules out."""

    fault: Fault | None = None
    gradient_is_right: bool = False
    support_ends: bool = False  # which explains divergences, although the density fades there
    skipped: Fault | None = None  # why the density could not be tested


def find_fault(view: Block) -> Fault | None:
    """Examine the draws, of which `view` is a subsample in an operator's coordinates.

    The answer is kept for as long as the draws exist, so the density is probed only once.
    """
    known = _KNOWN.setdefault(view.draws, {})
    key = "original" if view.chart.box is None else "unconstrained"
    if key not in known:
        direct = _direct_evidence(view.draws)
        fault = direct.fault or _statistical_fault(view, direct)
        if fault and not direct.fault and (direct.skipped or is_saturated(view)):
            note = direct.skipped.message if direct.skipped else _SINGLE
            fault = evolve(fault, message=f"{fault.message} {note}")
        known[key] = fault or direct.skipped
    return known[key]


def find_direct_fault(draws: Draws) -> Fault | None:
    """Examine only what does not depend on the coordinates or on the behaviour at a bound."""
    direct = _direct_evidence(draws)
    return direct.fault or direct.skipped


def share_in_neck(draws: Draws) -> float:
    """Return the share of the target that `find_fault` has placed in a neck beyond the draws."""
    return float(_KNOWN.get(draws, {}).get("missing", 0.0))


def gradient_is_right(draws: Draws) -> bool:
    """Whether the gradient was computed from the log density, or has been compared with it."""
    return _direct_evidence(draws).gradient_is_right


def _direct_evidence(draws: Draws) -> _DirectEvidence:
    known = _KNOWN.setdefault(draws, {})
    if "direct" not in known:
        sample = thinned(Block.subsample(draws))
        fault = _storage_fault(sample) if draws.run is None else None
        density = None if fault else Density.of(sample)
        known["direct"] = _DirectEvidence(fault) if density is None else _of_density(density)
    return known["direct"]


def _graded(value: float, levels: tuple[float, float]) -> Verdict:
    return Verdict(sum(value >= level for level in levels))


def _storage_fault(sample: Block) -> Fault | None:
    if sample.draws.stored_gradient is None:  # then it belongs to the points as they are stored
        return None
    name, spacing, sd = coarsest_rounding(sample)
    if sd > 0 and (verdict := _graded(spacing / sd, _SPACING)):
        single = is_single(sample.x[:, sample.names.index(name)])
        remedy = USE_DOUBLE if single else "Save more digits (in Stan, sig_figs=12)."
        message = (
            f"{name} is rounded to steps of {spacing:.2g}, which is coarse beside its standard "
            f"deviation of {sd:.2g}, so its draws no longer match their gradients and even their "
            f"plain mean may be biased. {remedy} Or centre it."
        )
        return Fault(Cause.ROUNDING, verdict, message)
    if lag := gradient_lag(sample.draws):
        message = (
            f"The gradients are out of step with the draws: that of draw t is stored at draw "
            f"t {'+' if lag > 0 else '−'} {abs(lag)}. Shift them back, and discard and thin both "
            "arrays alike."
        )
        return Fault(Cause.INPUT, Verdict.DECISIVE, message)
    return None


def _of_density(density: Density) -> _DirectEvidence:
    sample, names = density.sample, density.sample.names
    if failure := density.failure():
        message = (
            f"The target's log density {failure}, so the checks of the gradient and for walls and "
            "jumps did not run. Mend the log density, or leave out the target."
        )
        return _DirectEvidence(skipped=Fault(Cause.UNKNOWN, Verdict.DOUBTFUL, message))
    rounding = f" {_SINGLE}" if density.single else ""
    supplied = sample.draws.stored_gradient is not None or density.target.has_gradient
    if supplied and (slip := density.find_slip()):
        edges = sample.draws.design.batches(sample.draws.chains, sample.draws.length)
        remedy = Identities.of(sample, edges).rearrangement() or (
            "Correct the gradient, and check that it has the coordinates, the Jacobian and the "
            f"row order of the draws.{rounding}"
        )
        message = (
            f"The gradient disagrees with finite differences of the log density: from one draw "
            f"towards another its slope is {slip[0]:.4g}, and should be {slip[1]:.4g}. {remedy}"
        )
        return _DirectEvidence(Fault(Cause.INPUT, Verdict.DECISIVE, message))
    jump, gaps = density.find_jump()
    if jump is not None:
        remedy = f"{_SINGLE} If the step is the model's own, smooth it." if rounding else _SMOOTH
        message = (
            f"The log density has a jump of {jump.size:.2g} at {_place(jump.point, names)}, which "
            f"its gradient does not show, so controls that use the gradient are biased. {remedy}"
        )
        return _DirectEvidence(Fault(Cause.JUMP, Verdict.DECISIVE, message), True)
    wall, ends = find_wall(density, gaps)
    if wall is None:
        return _DirectEvidence(None, True, ends)
    if wall.normal is None:
        where, remedy = f"at {_place(wall.point, names)}", _REPARAMETERISE
    else:
        where = f"where {_equation(wall.normal, wall.level, names, 6)}"
        remedy = _DECLARE if np.count_nonzero(wall.normal) == 1 else _REPARAMETERISE
    raised = "".join(f" Away from the draws it raised {error}." for error in density.raised)
    message = (
        f"The density has a wall {where}: a boundary at which it drops to zero, so controls that "
        f"use the gradient are biased.{raised} {remedy}{rounding}"
    )
    return _DirectEvidence(Fault(Cause.WALL, Verdict.DECISIVE, message, wall), True, True)


def _statistical_fault(view: Block, direct: _DirectEvidence) -> Fault | None:
    draws = view.draws
    edges = draws.design.batches(draws.chains, draws.length)
    verdict, identities = check_identities(view, edges)
    slow = verdict != Verdict.PASSED and too_slow_to_tell(view, edges)
    refuted = verdict == Verdict.DECISIVE and not slow
    if refuted and not direct.gradient_is_right and (remedy := identities.rearrangement()):
        return Fault(Cause.INPUT, verdict, f"{MISMATCH}, so the estimate would be wrong. {remedy}")
    block = _edge_block(view)
    neck = None if block is None else find_neck(block.x, block.gradient)
    _KNOWN[draws]["missing"] = 0.0 if neck is None else max(neck.missing, 0.0)
    stopped = None if direct.support_ends else _divergence_fault(view, neck, refuted)
    if stopped is not None and stopped.verdict == Verdict.DECISIVE:
        return stopped

    def explain(cutoffs: Sequence[Cutoff]) -> bool:
        """A wrong gradient makes the tails look cut off too, but it is also wrong further in."""
        return not refuted or identities.hold_within(cutoffs)

    if block is not None:
        if neck is not None and _is_unexplored(neck, len(block)) and explain([neck.cutoff]):
            return _neck_fault(neck, view)
        found = find_cutoffs(block.x, block.gradient, thorough=verdict != Verdict.PASSED)
        cutoffs = [cutoff for cutoff in found if cutoff.evidence >= _EVIDENCE[0]]
        if cutoffs and not too_slow_to_tell(view, edges) and explain(cutoffs):
            return _cutoff_fault(_simplest(cutoffs), view, refuted, direct)
    if stopped is not None or verdict == Verdict.PASSED:
        return stopped
    if slow:
        return Fault(Cause.UNKNOWN, Verdict.DOUBTFUL, f"{MISMATCH}, {TOO_SLOW}")
    reason = NOT_THE_GRADIENT if direct.gradient_is_right else identities.cause()
    if not refuted:
        message = f"{MISMATCH}, which chance is unlikely to explain. {reason}"
        return Fault(Cause.UNKNOWN, verdict, message)
    # A target that was put beside bare draws may simply not be theirs.
    if direct.gradient_is_right and (draws.run is not None or draws.stored_gradient is not None):
        return Fault(Cause.UNKNOWN, verdict, f"{MISMATCH}. {reason}")
    return Fault(Cause.INPUT, verdict, f"{MISMATCH}, so the estimate would be wrong. {reason}")


def _edge_block(view: Block) -> Block | None:
    """Return the draws for the edge tests, or None if these do not apply."""
    draws = view.draws
    if draws.weights is not None and effective_count(draws.weights) < 0.99 * draws.size:
        return None  # the tails of weighted draws are those of their proposal
    count = min(max(_EDGE_DRAWS, _EDGE_VALUES // (4 * draws.dim)), _EDGE_VALUES // draws.dim)
    block = view if count <= len(view) else view.at(Block.subsample(draws, count).rows)
    return block if (view.x != view.x[0]).any(axis=0).all() else None


def _divergence_fault(view: Block, neck: Neck | None, refuted: bool) -> Fault | None:
    """Judge the divergences by their number, and by whether they gather at one end."""
    count = len(diverging_rows(view.draws))
    share = count / view.draws.size
    if count < _FEWEST_DIVERGENCES or share < _GATHERING:
        return None
    end = divergent_end(view)
    confirmed = refuted or (end is not None and neck is not None and neck.missing > _MISSING[1])
    verdict = Verdict.DECISIVE if confirmed else _graded(share, _DIVERGING)
    # Overshoots hold a chain in a steep tail. They do not show that it is barred from one.
    if verdict == Verdict.PASSED or (takes_single_steps(view.draws) and not confirmed):
        return None
    if end is None:
        message = (
            "So many divergences suggest a region, such as a neck or the side of a wall, that the "
            "chains did not enter. The controls would then be biased."
        )
        return Fault(Cause.UNEXPLORED, verdict if refuted else Verdict.DOUBTFUL, message)
    message = (
        f"The divergences gather at {end}, which points to the neck of a funnel that the chains "
        f"did not enter, or to a wall there. {_NON_CENTRED}"
    )
    return Fault(Cause.UNEXPLORED, verdict, message)


def _is_unexplored(neck: Neck, rows: int) -> bool:
    """Whether much is missing, or a little that chance cannot explain."""
    evidence = neck.cutoff.evidence
    much = neck.missing > _MISSING[0] and neck.missing * rows > _FEWEST_MISSING
    return (much and evidence > _CHANCE) or (neck.missing > _MISSING[1] and evidence > _EVIDENCE[1])


def _neck_fault(neck: Neck, view: Block) -> Fault:
    where = _equation(neck.cutoff.direction, neck.cutoff.level, view.names, 2)
    message = (
        f"The chains did not enter the neck of a funnel beyond {where}, where the gradients put "
        f"about {min(neck.missing, 0.5):.0%} of the target. {_NON_CENTRED}"
    )
    return Fault(Cause.UNEXPLORED, Verdict.DECISIVE, message)


def _simplest(cutoffs: Sequence[Cutoff]) -> Cutoff:
    """Of the cuts with much of the best evidence, return that with the fewest coordinates."""
    strong = [cut for cut in cutoffs if cut.evidence > cutoffs[0].evidence / 2]
    return min(strong, key=lambda cut: np.count_nonzero(cut.direction))


def _cutoff_fault(cutoff: Cutoff, view: Block, refuted: bool, direct: _DirectEvidence) -> Fault:
    verdict = Verdict.DECISIVE if refuted else _graded(cutoff.evidence, _EVIDENCE)
    normal, level = cutoff.plainly(view.x.mean(axis=0))
    scale = np.abs(normal).max()
    level = shortest_decimal(level / scale, 0.02 * cutoff.spread / scale)
    where = _equation(normal / scale, level, view.names, 4)
    stop = f"The draws stop abruptly near {where}, although their gradients say that they go on."
    if direct.gradient_is_right and not direct.support_ends:
        message = (
            f"{stop} The density has no wall there, so the chains did not enter that region, as "
            "happens at the neck of a funnel. Use a non-centred parameterisation, or smaller steps."
        )
        # A chain that is merely slow in a tail leaves a bias far below the plain error.
        return Fault(Cause.UNEXPLORED, verdict if refuted else Verdict.DOUBTFUL, message)
    on_axis = np.count_nonzero(normal) == 1
    message = (
        f"{stop} That is a wall, a boundary at which the density does not fade away, or else a "
        f"neck that the chains did not enter. {_DECLARE if on_axis else _REPARAMETERISE}"
    )
    forgotten = refuted and on_axis and cutoff.at_peak
    return Fault(Cause.INPUT if forgotten else Cause.WALL, verdict, message)


def _equation(normal: Array, level: float, names: Sequence[str], digits: int) -> str:
    sign = np.sign(normal[np.flatnonzero(normal)[0]])
    return f"{linear_form(sign * normal, names)} = {sign * level + 0.0:.{digits}g}"


def _place(point: Array, names: Sequence[str]) -> str:
    return listed(f"{name} = {value:.4g}" for name, value in zip(names, point, strict=True))
