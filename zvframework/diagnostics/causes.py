"""What can keep controls from having mean zero, and the words in which that is said."""

from collections.abc import Sequence
from enum import Enum, auto

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.diagnostics.walls import Wall, linear_form
from zvframework.diagnostics.zero_mean import Verdict
from zvframework.interop.density import USE_DOUBLE

DECLARE = (
    "Declare it with bounds=[(lower, upper), ...] on the draws or on the target, so that the "
    "controls use the log scale."
)
REPARAMETERISE = "Change to coordinates in which it is a bound, as zv.Unconstrained does."
SINGLE = f"The run is in single precision, whose rounding can cause this. {USE_DOUBLE}"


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


def graded(value: float, levels: tuple[float, float]) -> Verdict:
    """Judge a finding by the `levels` from which it is doubtful, and decisive."""
    return Verdict(sum(value >= level for level in levels))


def equation(normal: Array, level: float, names: Sequence[str], digits: int) -> str:
    """Write normal·x = level, with a positive first term."""
    sign = np.sign(normal[np.flatnonzero(normal)[0]])
    return f"{linear_form(sign * normal, names)} = {sign * level + 0.0:.{digits}g}"
