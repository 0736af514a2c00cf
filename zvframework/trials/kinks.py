"""Finding the kinks and jumps of a family, which give a control a point mass that no draw sees.

On a grid of step h, the fourth difference across a jump does not depend on h. Across a kink it is
of order h, and wherever the slope is continuous it is of order h² at most. So we zoom in on the
largest ones, and see how they shrink.
"""

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, Function
from zvframework.draws.block import Block
from zvframework.errors import InvalidControlsError
from zvframework.trials.base import TrialFunction

_ZOOM = 16  # each look spreads the grid over the four steps of one fourth difference
_GRID = np.linspace(0.0, 1.0, 4 * _ZOOM + 1)
_LOOKS = 3  # which end at a step of 6e-5 of the range of the draws
_MOST_LINES = 24  # coordinates whose extreme draws are joined, which bounds the cost
_STANDS_OUT = 30.0  # times the median difference of its line, which noise and curvature set
_ROUNDING = 2e-6  # a fourth difference of values in single precision, relative to their size


@frozen(eq=False)
class Break:
    """A point near which one function, or else only its slope, is not continuous."""

    function: int
    x: Array
    is_jump: bool

    def describe(self, trial: TrialFunction, names: tuple[str, ...]) -> str:
        """Say what was found, and where."""
        labels = trial.labels(names)
        which = f"Function {self.function}" if labels is None else labels[self.function]
        where = np.array2string(self.x, precision=3, threshold=8, suppress_small=True)
        return f"{which} of {trial} has a {'jump' if self.is_jump else 'kink'} near x = {where}"


def require_smooth(trial: TrialFunction, sample: Block, order: int) -> None:
    """Refuse a family that an operator with derivatives of this `order` would make invalid."""
    if trial.known_smooth or not order:
        return
    found = find_break(trial.value, sample.x, kinks=order > 1)
    if found is None:
        return
    remedy = "zv.SteinField(), which allows kinks" if not found.is_jump else "zv.ReversibleKernel()"
    raise InvalidControlsError(
        f"{found.describe(trial, sample.names)}, so its control does not have mean zero. Smooth "
        f"it, as a cubic spline or a softplus does, or use {remedy}."
    )


@np.errstate(all="ignore")
def find_break(function: Function, x: Array, *, kinks: bool = True) -> Break | None:
    """Look for a jump, and with `kinks` for a kink, on lines between extreme points of `x`."""
    some = np.unique(np.linspace(0, x.shape[1] - 1, _MOST_LINES).astype(int))
    start, stop = x[x[:, some].argmin(axis=0)], x[x[:, some].argmax(axis=0)]
    differences, _ = _differences(function, start, stop)
    prominence = differences.max(axis=1) / (np.median(differences, axis=1) + 1e-300)
    # Each function is followed on the line where it looks worst, and the worst ones first.
    columns = np.argsort(-prominence.max(axis=0), kind="stable")[: 2 * _MOST_LINES]
    lines, each = prominence.argmax(axis=0)[columns], np.arange(len(columns))
    start, stop, own = start[lines], stop[lines], differences[lines, :, columns]
    for _ in range(_LOOKS - 1):
        before, span = own.max(axis=1), (stop - start) / _ZOOM
        start = start + own.argmax(axis=1)[:, None] * span / 4
        stop = start + span
        differences, sizes = _differences(function, start, stop)
        own = differences[each, :, columns]
    peak = own.max(axis=1)
    real = peak > _STANDS_OUT * np.median(own, axis=1) + _ROUNDING * sizes[each, columns]
    # A jump keeps its size and a kink shrinks by _ZOOM. The limits lie halfway, on a log scale.
    jumps = real & (peak > before * _ZOOM**-0.5)
    found = jumps if jumps.any() or not kinks else real & (peak > before * _ZOOM**-1.5)
    if not found.any():
        return None
    i = int(np.argmax(found))
    return Break(int(columns[i]), (start[i] + stop[i]) / 2, bool(jumps[i]))


def _differences(function: Function, start: Array, stop: Array) -> tuple[Array, Array]:
    """Return |Δ⁴g| along each line, shape (lines, steps, k), and the largest |g|, (lines, k)."""
    lines = [
        np.asarray(function(a + _GRID[:, None] * (b - a)), dtype=float)
        for a, b in zip(start, stop, strict=True)
    ]
    differences = np.abs(np.diff(lines, 4, axis=1))
    sizes = np.nan_to_num(np.abs(lines), posinf=0.0).max(axis=1)
    # What rounding alone explains counts as none, so that it cannot stand out.
    floor = 1e-13 * sizes[:, None]
    return np.where(np.isfinite(differences), np.maximum(differences, floor), floor), sizes
