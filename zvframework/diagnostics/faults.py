"""Whether the draws can support controls that use the gradient, and if not, the cause.

Direct evidence comes first, because it names the cause for certain: how the draws were stored,
then the density itself, then the divergences, and last the statistical tests.
"""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from attrs import evolve

from zvframework._utils.arrays import effective_count
from zvframework.diagnostics.causes import (
    DECLARE,
    REPARAMETERISE,
    SINGLE,
    Cause,
    Fault,
    equation,
    graded,
)
from zvframework.diagnostics.convergence import too_slow_to_tell
from zvframework.diagnostics.cutoffs import Cutoff, find_cutoffs
from zvframework.diagnostics.direct_faults import DirectEvidence, direct_evidence
from zvframework.diagnostics.identities import check_identities
from zvframework.diagnostics.necks import Neck, find_neck
from zvframework.diagnostics.records import (
    divergent_end,
    diverging_rows,
    is_saturated,
    takes_single_steps,
)
from zvframework.diagnostics.tails import EXTREME_VALUES
from zvframework.diagnostics.walls import shortest_decimal
from zvframework.diagnostics.zero_mean import Verdict
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws

# Each pair holds the levels from which a finding is doubtful, and decisive.
_EVIDENCE = (8.0, 16.0)  # of the edge test; valid draws reach the first in 1 of 300 runs or fewer
# The share of the target beyond a neck, without divergences there and with them. HMC on the centred
# eight schools leaves out 2% to 9% in most runs, and on mild funnels less than 1%.
_MISSING = (0.0175, 0.005)
_FEWEST_MISSING = 25  # draws; a short run of a slow chain lacks nearly as many by chance
# The share of transitions. On sound posteriors HMC diverges in up to 0.5% of them.
_DIVERGING = (0.01, 0.025)
_FEWEST_DIVERGENCES = 5  # that can be said to gather anywhere
_EDGE_DRAWS = (100, 8192)  # the fewest for the edge tests, and the most from four dimensions on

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
_NON_CENTRED = (
    "Controls would turn the missing draws into a bias that their errors do not show. Use a "
    "non-centred parameterisation, or smaller steps."
)

_FAULTS: WeakKeyDictionary[Draws, dict[bool, Fault | None]] = WeakKeyDictionary()
_IN_NECK: WeakKeyDictionary[Draws, float] = WeakKeyDictionary()


def find_fault(view: Block) -> Fault | None:
    """Examine the draws, of which `view` is a subsample in an operator's coordinates.

    The answer is kept for as long as the draws exist.
    """
    known, as_given = _FAULTS.setdefault(view.draws, {}), view.chart.box is None
    if as_given not in known:
        direct = direct_evidence(view.draws)
        fault = direct.fault or _statistical_fault(view, direct)
        if fault and not direct.fault and (direct.skipped or is_saturated(view)):
            note = direct.skipped.message if direct.skipped else SINGLE
            fault = evolve(fault, message=f"{fault.message} {note}")
        known[as_given] = fault or direct.skipped
    return known[as_given]


def share_in_neck(draws: Draws) -> float:
    """Return the share of the target that `find_fault` has placed in a neck beyond the draws."""
    return _IN_NECK.get(draws, 0.0)


def _statistical_fault(view: Block, direct: DirectEvidence) -> Fault | None:
    draws = view.draws
    edges = draws.design.batches(draws.chains, draws.length)
    verdict, identities = check_identities(view, edges)
    slow = verdict != Verdict.PASSED and too_slow_to_tell(view, edges)
    refuted = verdict == Verdict.DECISIVE and not slow
    if refuted and not direct.gradient_is_right and (remedy := identities.rearrangement()):
        return Fault(Cause.INPUT, verdict, f"{MISMATCH}, so the estimate would be wrong. {remedy}")
    block = _edge_block(view)
    neck = None if block is None else find_neck(block.x, block.gradient)
    if block is not None and neck is not None and neck.missing * len(block) > _EVIDENCE[0]:
        _IN_NECK[draws] = neck.missing  # less is what even independent draws lack by chance
    stopped = None if direct.support_ends else _divergence_fault(view, neck, refuted)
    if stopped is not None and stopped.verdict == Verdict.DECISIVE:
        return stopped

    def explain(cutoffs: Sequence[Cutoff]) -> bool:
        """A wrong gradient makes the tails look cut off too, but it is also wrong further in."""
        return not refuted or identities.hold_within(cutoffs)

    if block is not None:
        if neck is not None and _is_unexplored(neck, len(block)) and explain([neck.cutoff]):
            return _neck_fault(neck, view)
        found = find_cutoffs(block.x, block.gradient)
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
    count = min(max(_EDGE_DRAWS[1], EXTREME_VALUES // (4 * draws.dim)), EXTREME_VALUES // draws.dim)
    block = view if count <= len(view) else view.at(Block.subsample(draws, count).rows)
    varied = (view.x != view.x[0]).any(axis=0).all()
    return block if varied and len(block) >= _EDGE_DRAWS[0] else None


def _divergence_fault(view: Block, neck: Neck | None, refuted: bool) -> Fault | None:
    """Judge the divergences by their number, and by whether they gather at one end."""
    count = len(diverging_rows(view.draws))
    if count < _FEWEST_DIVERGENCES:
        return None
    end = divergent_end(view)
    confirmed = refuted or (end is not None and neck is not None and neck.missing > _MISSING[1])
    verdict = Verdict.DECISIVE if confirmed else graded(count / view.draws.size, _DIVERGING)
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
    much = neck.missing > _MISSING[0] and neck.missing * rows > _FEWEST_MISSING
    return much or (neck.missing > _MISSING[1] and neck.cutoff.evidence > _EVIDENCE[1])


def _neck_fault(neck: Neck, view: Block) -> Fault:
    where = equation(neck.cutoff.direction, neck.cutoff.level, view.names, 2)
    message = (
        f"The chains did not enter the neck of a funnel beyond {where}, where the gradients put "
        f"about {min(neck.missing, 0.5):.0%} of the target. {_NON_CENTRED}"
    )
    return Fault(Cause.UNEXPLORED, Verdict.DECISIVE, message)


def _simplest(cutoffs: Sequence[Cutoff]) -> Cutoff:
    """Of the cuts with much of the best evidence, return that with the fewest coordinates."""
    strong = [cut for cut in cutoffs if cut.evidence > cutoffs[0].evidence / 2]
    return min(strong, key=lambda cut: np.count_nonzero(cut.direction))


def _cutoff_fault(cutoff: Cutoff, view: Block, refuted: bool, direct: DirectEvidence) -> Fault:
    verdict = Verdict.DECISIVE if refuted else graded(cutoff.evidence, _EVIDENCE)
    normal, level = cutoff.plainly(view.x.mean(axis=0))
    scale = np.abs(normal).max()
    level = shortest_decimal(level / scale, 0.02 * cutoff.spread / scale)
    where = equation(normal / scale, level, view.names, 4)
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
        f"neck that the chains did not enter. {DECLARE if on_axis else REPARAMETERISE}"
    )
    forgotten = refuted and on_axis and cutoff.at_peak
    return Fault(Cause.INPUT if forgotten else Cause.WALL, verdict, message)
