"""The faults that show without statistics: in how the draws were stored, or in the density."""

from collections.abc import Sequence
from weakref import WeakKeyDictionary

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.diagnostics.causes import (
    DECLARE,
    REPARAMETERISE,
    SINGLE,
    Cause,
    Fault,
    equation,
    graded,
)
from zvframework.diagnostics.density import Density
from zvframework.diagnostics.identities import Identities
from zvframework.diagnostics.records import (
    coarsest_rounding,
    gradient_lag,
    is_single,
)
from zvframework.diagnostics.tails import thinned
from zvframework.diagnostics.walls import find_wall
from zvframework.diagnostics.zero_mean import Verdict
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.errors import listed
from zvframework.interop.density import USE_DOUBLE

# The levels from which rounding is doubtful, and decisive.
_SPACING = (0.05, 0.3)  # in standard deviations; it adds spacing²/12 to a variance
_SMOOTH = (
    "Smooth the step, sum over a change point, or tighten the tolerance of any solver in the "
    "density, and compute all of it in double precision."
)


@frozen
class DirectEvidence:
    """What was found without statistics, and what that rules out."""

    fault: Fault | None = None
    gradient_is_right: bool = False
    support_ends: bool = False  # which explains divergences, although the density fades there
    skipped: Fault | None = None  # why the density could not be tested


_KNOWN: WeakKeyDictionary[Draws, DirectEvidence] = WeakKeyDictionary()


def direct_evidence(draws: Draws) -> DirectEvidence:
    """Examine the draws. The answer is kept while they exist, so the density is probed once."""
    if draws not in _KNOWN:
        sample = thinned(Block.subsample(draws))
        fault = _storage_fault(sample) if draws.run is None else None
        density = None if fault else Density.of(sample)
        _KNOWN[draws] = DirectEvidence(fault) if density is None else _of_density(density)
    return _KNOWN[draws]


def find_direct_fault(draws: Draws) -> Fault | None:
    """Examine only what does not depend on the coordinates or on the behaviour at a bound."""
    direct = direct_evidence(draws)
    return direct.fault or direct.skipped


def gradient_is_right(draws: Draws) -> bool:
    """Whether the gradient was computed from the log density, or has been compared with it."""
    return direct_evidence(draws).gradient_is_right


def _storage_fault(sample: Block) -> Fault | None:
    if sample.draws.stored_gradient is None:  # then it belongs to the points as they are stored
        return None
    name, spacing, sd = coarsest_rounding(sample)
    if sd > 0 and (verdict := graded(spacing / sd, _SPACING)):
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


def _of_density(density: Density) -> DirectEvidence:
    sample, names = density.sample, density.sample.names
    if failure := density.failure():
        message = (
            f"The target's log density {failure}, so the checks of the gradient and for walls and "
            "jumps did not run. Mend the log density, or leave out the target."
        )
        return DirectEvidence(skipped=Fault(Cause.UNKNOWN, Verdict.DOUBTFUL, message))
    rounding = f" {SINGLE}" if density.single else ""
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
        return DirectEvidence(Fault(Cause.INPUT, Verdict.DECISIVE, message))
    jump, gaps = density.find_jump()
    if jump is not None:
        remedy = f"{SINGLE} If the step is the model's own, smooth it." if rounding else _SMOOTH
        message = (
            f"The log density has a jump of {jump.size:.2g} at {_place(jump.point, names)}, which "
            f"its gradient does not show, so controls that use the gradient are biased. {remedy}"
        )
        return DirectEvidence(Fault(Cause.JUMP, Verdict.DECISIVE, message), True)
    wall, ends = find_wall(density, gaps)
    if wall is None:
        return DirectEvidence(None, True, ends)
    if wall.normal is None:
        where, remedy = f"at {_place(wall.point, names)}", REPARAMETERISE
    else:
        where = f"where {equation(wall.normal, wall.level, names, 6)}"
        remedy = DECLARE if np.count_nonzero(wall.normal) == 1 else REPARAMETERISE
    raised = "".join(f" Away from the draws it raised {error}." for error in density.raised)
    message = (
        f"The density has a wall {where}: a boundary at which it drops to zero, so controls that "
        f"use the gradient are biased.{raised} {remedy}{rounding}"
    )
    return DirectEvidence(Fault(Cause.WALL, Verdict.DECISIVE, message, wall), True, True)


def _place(point: Array, names: Sequence[str]) -> str:
    return listed(f"{name} = {value:.4g}" for name, value in zip(names, point, strict=True))
