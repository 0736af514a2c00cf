"""Inspecting draws before an estimate, and keeping only what stays valid."""

from __future__ import annotations

from inspect import signature
from typing import Any

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array, is_lazy
from zvframework._utils.memory import explained_shortage
from zvframework.coordinates.chart import Chart
from zvframework.diagnostics.causes import Cause, Fault
from zvframework.diagnostics.density import Density
from zvframework.diagnostics.faults import find_fault
from zvframework.diagnostics.records import divergence_warnings, require_moderate_scale
from zvframework.diagnostics.tails import thinned
from zvframework.diagnostics.walls import Wall, find_bounds, linear_form
from zvframework.diagnostics.zero_mean import Verdict
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws, target_quantities
from zvframework.errors import InvalidControlsError, listed
from zvframework.interop.runs import as_draws
from zvframework.operators.redundancy import find_plane
from zvframework.targets.base import WrappedTarget
from zvframework.targets.bounds import box_of, full_bounds

WIDENED = "The errors are widened until each interval holds that of the plain mean."
_MOST_REPAIRS = 6  # rounds of turning walls into bounds; each probes the density afresh


@frozen(eq=False)
class Inspection:
    """What `inspect_draws` found.

    Attributes
    ----------
    draws : Draws
        The same rows with only what stays valid. They are the draws that were passed, or those
        with the bounds that were found, or those without their gradient and target.
    flags : tuple of str
        The warnings that an estimate should issue.
    doubtful : bool
        Whether controls that use the gradient may still be biased, so that no error should be
        reported below that of the plain mean.
    """

    draws: Draws
    flags: tuple[str, ...] = ()
    doubtful: bool = False


@explained_shortage()
def inspect_draws(draws: Draws) -> Inspection:
    """Look for walls, jumps, necks and a wrong gradient, and return what stays valid.

    `zv.estimate` does this first. It issues no warning itself. If the draws carry their target,
    its log density is evaluated at about 1,000 points among them, once for each `Draws`.

    Parameters
    ----------
    draws : Draws

    Returns
    -------
    Inspection

    Raises
    ------
    InvalidControlsError
        If the gradient is wrong.

    Examples
    --------
    >>> import numpy as np
    >>> import zvframework as zv
    >>> x = np.random.default_rng(0).normal(2, 1, size=4000)
    >>> x = x[x > 0]
    >>> target = zv.FunctionTarget(lambda x: -((x[0] - 2) ** 2) / 2 if x[0] > 0 else -np.inf, 1)
    >>> zv.diagnostics.inspect_draws(zv.Draws(x, 2 - x, target=target)).draws.bounds
    array([[ 0., inf]])
    """
    valid, repairs = keep_valid(as_draws(draws))
    doubt = _fault_of(valid)
    doubts = [] if doubt is None else [f"{doubt.message} {WIDENED}"]
    return Inspection(valid, (*repairs, *divergence_warnings(valid), *doubts), doubt is not None)


def keep_valid(draws: Draws, *, may_turn: bool = False) -> tuple[Draws, list[str]]:
    """Return draws that have no decisive fault, and a warning for each change that this took.

    With `may_turn`, the new draws may have other coordinates, one of which runs across a wall.
    """
    first = fault = _fault_of(draws)
    if first is None or (first.verdict != Verdict.DECISIVE and first.cause != Cause.INPUT):
        return draws, []
    mended = draws
    for _ in range(_MOST_REPAIRS):
        if fault is None or fault.wall is None:
            break
        bounded = _with_found_bounds(mended) or (_turned(mended, fault.wall) if may_turn else None)
        if bounded is None:
            break
        mended, fault = bounded, _fault_of(bounded)
    if fault is None or fault.verdict != Verdict.DECISIVE:
        used = f"The estimate uses the bounds that were found: {_new_bounds(draws, mended)}."
        return mended, [f"{first.message} {used}", *divergence_warnings(draws)]
    # A kernel's controls hold across walls and jumps, but not for a chain that is held back.
    kernel = draws.kernel if first.cause in (Cause.WALL, Cause.JUMP) else None
    used = "is the plain mean" if kernel is None else "uses only the controls of the kernel"
    bare = _changed(draws, gradient=None, target=None, kernel=kernel)
    return bare, [f"{first.message} The estimate {used}."]


def refusal(message: str) -> InvalidControlsError:
    """Return the error for controls that are known to be invalid."""
    return InvalidControlsError(f"{message} (check=False skips this test.)")


def _fault_of(draws: Draws) -> Fault | None:
    """Examine the draws in the coordinates of a gradient operator, and refuse faulty input."""
    if not draws.has_gradient or draws.size < 2:
        return None
    view = evolve(thinned(Block.subsample(draws)), chart=Chart(box_of(draws.bounds, draws.dim)))
    require_moderate_scale(view)
    if (plane := find_plane(view)) is not None:
        view = evolve(view, chart=Chart(view.chart.box, plane.free))
    fault = find_fault(view)
    if fault is not None and fault.cause == Cause.INPUT:
        raise refusal(fault.message)
    return fault


def _changed(draws: Draws, **changes: Any) -> Draws:
    """Return the same rows with some of their parts replaced."""
    names = signature(Draws).parameters.keys() - changes.keys()
    parts = {name: getattr(draws, name) for name in names}
    parts["quantities"] = draws.quantities or (
        None if is_lazy(draws.x) else target_quantities(draws.target, draws.x)
    )
    return Draws(**(parts | changes))


def _table(draws: Draws) -> Array:
    return full_bounds(draws.bounds, draws.dim)


def _bounded(draws: Draws, bounds: Array, **changes: Any) -> Draws | None:
    """Return the draws with new bounds, or None if one of them does not lie strictly inside."""
    x, gradient = changes.pop("x", draws.x), changes.pop("gradient", draws.gradient)
    if not ((x.min(axis=(0, 1)) > bounds[:, 0]) & (x.max(axis=(0, 1)) < bounds[:, 1])).all():
        return None
    # Trajectories that met the wall are recorded as divergences, and are now explained.
    records = {name: values for name, values in draws.records.items() if "diverg" not in name}
    return _changed(draws, x=x, gradient=gradient, bounds=bounds, records=records, **changes)


def _with_found_bounds(draws: Draws) -> Draws | None:
    density = Density.of(Block.subsample(draws))
    if density is None or is_lazy(draws.x):
        return None
    found = find_bounds(density)
    is_new = np.isfinite(found)
    return _bounded(draws, np.where(is_new, found, _table(draws))) if is_new.any() else None


def _turned(draws: Draws, wall: Wall) -> Draws | None:
    """Replace an unbounded coordinate by normal·x, for which the wall is a bound."""
    if wall.normal is None or draws.target is None or is_lazy(draws.x):
        return None
    bounds = _table(draws)
    sign = np.sign(wall.normal[np.flatnonzero(wall.normal)[0]])
    normal = sign * wall.normal
    shares = np.abs(normal) * draws.x.std(axis=(0, 1)) * np.isinf(bounds).all(axis=1)
    if not shares.any():
        return None
    j = int(shares.argmax())
    bounds[j, int(sign > 0)] = sign * wall.level + 0.0
    target = _Turned(draws.target, normal, j)
    x = np.array(draws.x)
    x[..., j] = x @ normal
    names = list(draws.names)
    names[j] = f"({linear_form(normal, draws.names)})"
    gradient = target.pull_back(np.asarray(draws.gradient))
    return _bounded(draws, bounds, x=x, gradient=gradient, names=names, target=target, kernel=None)


def _new_bounds(before: Draws, after: Draws) -> str:
    new = np.argwhere(_table(before) != _table(after))
    return listed(f"{after.names[j]} {'><'[side]} {_table(after)[j, side]:.6g}" for j, side in new)


@frozen(eq=False)
class _Turned(WrappedTarget):
    """The density of `inner` when normal·x takes the place of coordinate `position`."""

    normal: Array
    position: int

    def log_density(self, x: Array) -> Array:
        return self.inner.log_density(self._original(x))

    def gradient(self, x: Array) -> Array:
        return self.pull_back(self.inner.gradient(self._original(x)))

    def pull_back(self, score: Array) -> Array:
        across = score[..., self.position] / self.normal[self.position]
        turned = score - across[..., None] * self.normal
        turned[..., self.position] = across
        return np.asarray(turned)

    def _original(self, y: Array) -> Array:
        x = np.array(y)
        x[:, self.position] = 0.0
        x[:, self.position] = (y[:, self.position] - x @ self.normal) / self.normal[self.position]
        return x
