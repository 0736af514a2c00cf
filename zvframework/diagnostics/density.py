"""Direct tests of a density that can be evaluated: for jumps, and of its gradient.

They need no statistics. All points lie between draws or very near one.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.rounding import rounding_error
from zvframework.diagnostics.records import is_single
from zvframework.draws.block import Block
from zvframework.targets.base import Target, probe_log_density
from zvframework.targets.bounds import Box, box_of
from zvframework.targets.checks import require_batched

SMALLEST_JUMP = 1e-3
"""The least jump in log π that is looked for. It moves a mean by 0.0004 standard deviations."""

_LINES = 16  # between pairs of draws
_NODES = np.linspace(0, 1, 7)  # of a panel: their sixth difference is 1 to 10 times any jump
_PANELS = (16,) * 4 + (4,) * 12  # halved at each level, down to a 65,536th of a line
_ISOLATED = 0.1  # the share of a jump by which the steps beside it may vary
_SINGLE = float(np.finfo(np.float32).eps)

_COMPARED = 12  # draws at which the gradient is compared with finite differences
_STEP = 0.02  # as a share of the distance between two draws
_SLOPE = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60  # central differences of order 6
_CRUDER_SLOPE = np.array([0, 1, -8, 0, 8, -1, 0]) / 12  # and of order 4
_SLIP = 2e-3  # the relative error that single precision and ODE solvers may leave in a gradient


@frozen(eq=False)
class Jump:
    """A point, shape (dim,), at which log π jumps by `size`."""

    point: Array
    size: float


@frozen(eq=False)
class Density:
    """A target beside some of its draws, in the log and logit coordinates of their bounds.

    Attributes
    ----------
    target : Target
    box : Box or None
    sample : Block
        Draws that lie strictly inside the bounds and have a weight that counts.
    raised : list of str
        The first exception, if any, that the log density has raised away from the draws.
    """

    target: Target
    box: Box | None
    sample: Block
    raised: list[str] = field(factory=list, init=False)

    @classmethod
    def of(cls, sample: Block) -> Density | None:
        """Return the density of the draws, or None if they carry none."""
        draws = sample.draws
        if draws.target is None or draws.target.discrete:
            return None
        box = box_of(draws.bounds, draws.dim)
        usable = np.ones(len(sample), dtype=bool) if box is None else box.contains(sample.x)
        if sample.weights is not None:
            usable &= sample.weights > _SINGLE
        sample = sample.at(sample.index[usable])
        return None if len(sample) < _LINES else cls(draws.target, box, sample)

    def failure(self) -> str | None:
        """Say what the log density does at the draws, if it does not give a number at each."""
        try:
            values = self._at_draws
        except Exception as error:  # with stored gradients, an estimate can do without it
            return f"fails at the draws with {_quoted(error)}"
        wrong = values[~np.isfinite(values)]
        return f"is {wrong[0]} at some of the draws" if len(wrong) else None

    @cached_property
    def _at_draws(self) -> Array:
        """Log π at a few draws, among them extreme ones."""
        x = self.sample.x
        rows = np.append(np.arange(0, len(x), len(x) // _LINES), self.extremes(_LINES // 2))
        return require_batched(self.target.log_density, x[rows], (), "log_density")

    @property
    def single(self) -> bool:
        """Whether the draws or their log densities were computed in single precision."""
        return is_single(self.sample.x) or is_single(self._at_draws)

    @cached_property
    def y(self) -> Array:
        """The draws in unconstrained coordinates, shape (n, dim)."""
        return self.sample.x if self.box is None else self.box.free(self.sample.x)

    def constrain(self, y: Array) -> Array:
        """Map points back to the coordinates of the draws."""
        return y if self.box is None else self.box.constrain(y)

    def at(self, x: Array) -> Array:
        """Return log π at points (..., dim) in the coordinates of the draws; −inf if undefined."""
        flat = x.reshape(-1, x.shape[-1])
        if not self.raised:
            try:
                return probe_log_density(self.target, flat, ()).reshape(x.shape[:-1])
            except Exception as error:  # which is one way to mark the end of the support
                self.raised.append(_quoted(error))
        return probe_log_density(self.target, flat, (Exception,)).reshape(x.shape[:-1])

    def extremes(self, count: int, order: Array | None = None) -> Array:
        """Return the rows, shape (count, 2), at both ends of coordinates or random directions.

        The coordinates are taken in the given `order`, or else at random.
        """
        y = self.y
        rng = np.random.default_rng(0)
        along = y[:, (rng.permutation(y.shape[1]) if order is None else order)[:count]]
        if along.shape[1] < count:
            turn = rng.standard_normal((y.shape[1], count - y.shape[1]))
            along = np.hstack([along, y / np.where(np.ptp(y, axis=0) > 0, y.std(axis=0), 1) @ turn])
        return np.column_stack([along.argmin(axis=0), along.argmax(axis=0)])

    def find_jump(self) -> tuple[Jump | None, Array]:
        """Follow log π along lines between draws, halving the panels on which it is not smooth.

        With each halving the sixth difference of a smooth function falls 64 times, that at a kink
        by half, and that at a jump not at all.

        Returns
        -------
        jump : Jump or None
            The largest that was found.
        gaps : array, shape (count, 2, dim)
            Pairs of a draw and a point on a line at which the density is zero, unconstrained.
        """
        y, score = self.y, self.sample.gradient
        if self.box is not None:
            score = self.box.pull_back(self.sample.x, score)
        # A jump moves the mean of the gradient across it, so those coordinates get lines first.
        shifts = np.abs(np.average(score, 0, self.sample.weights)) / (score.std(axis=0) + 1e-300)
        far = self.extremes(min(max(2 * y.shape[1] - 1, 2), 3 * _LINES // 4), np.argsort(-shifts))
        rest = np.random.default_rng(1).permutation(len(y))[: 2 * (_LINES - len(far))]
        ends = y[np.vstack([far, rest[: len(rest) // 2 * 2].reshape(-1, 2)])]
        start, width = ends[:, 0], ends[:, 1] - ends[:, 0]
        points = start[:, None] + _NODES[:, None] * width[:, None]
        values = self.at(self.constrain(points))
        inside = np.isfinite(values)
        broken = np.flatnonzero(inside[:, 0] & ~inside.all(axis=1))
        gaps = np.stack([start[broken], points[broken, inside[broken].argmin(axis=1)]], axis=1)
        # Between two draws the density may sink to where no chain goes, and nothing matters.
        lowest = values[:, [0, -1]][inside[:, [0, -1]]].min(initial=np.inf) - 3
        for most in _PANELS:
            with np.errstate(all="ignore"):
                roughness = np.abs(np.diff(values, 6)[:, 0])
            matters = np.isfinite(roughness) & (values.max(axis=1) > lowest)
            rough = np.flatnonzero(matters & (roughness > SMALLEST_JUMP))
            kept = rough[np.argsort(-roughness[rough])[:most]]
            if not len(kept):
                return None, gaps
            start, width, values = self._halved(start[kept], width[kept], values[kept])
        return self._largest_jump(start, width, values), gaps

    def _halved(self, start: Array, width: Array, values: Array) -> tuple[Array, Array, Array]:
        middles = (_NODES[1:] + _NODES[:-1])[:, None] / 2
        finer = np.empty((len(start), 2 * len(_NODES) - 1))
        finer[:, ::2] = values
        finer[:, 1::2] = self.at(self.constrain(start[:, None] + middles * width[:, None]))
        return (
            np.vstack([start, start + width / 2]),
            np.vstack([width, width]) / 2,
            np.vstack([finer[:, : len(_NODES)], finer[:, -len(_NODES) :]]),
        )

    def _largest_jump(self, start: Array, width: Array, values: Array) -> Jump | None:
        """Tell a jump, which is one step among smooth ones, from noise and from a cusp."""
        finite = np.isfinite(values).all(axis=1)
        start, width, values = start[finite], width[finite], values[finite]
        steps = np.diff(values)
        steps = np.sort(np.abs(steps - np.median(steps, axis=1, keepdims=True)))
        least = max(SMALLEST_JUMP, self._resolution(values))
        sizes = steps[:, -1] * ((steps[:, -1] > least) & (steps[:, -2] < _ISOLATED * steps[:, -1]))
        if not sizes.any():
            return None
        i = sizes.argmax()
        return Jump(self.constrain(start[i] + width[i] / 2), float(sizes[i]))

    def _resolution(self, values: Array) -> float:
        """Return the steps that rounding, of the result and of the point, leaves in log π."""
        values, x = values[np.isfinite(values)], self.sample.x
        offsets = np.abs(x).max(axis=0) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), np.inf)
        size = np.abs(values).max(initial=0.0) + 4 * offsets.max()
        return float(8 * size * (_SINGLE if self.single else np.finfo(float).eps))

    def find_slip(self) -> tuple[float, float] | None:
        """Compare the draws' gradients with finite differences along lines towards other draws.

        Returns
        -------
        (given, expected) or None
            The two slopes at the worst draw, if they disagree at several.
        """
        rows = np.random.default_rng(2).permutation(len(self.y))[: 2 * _COMPARED]
        few = self.sample.at(self.sample.index[rows])
        here, other = slice(len(rows) // 2), slice(-(len(rows) // 2), None)
        y, score = self.y[rows], few.gradient
        along = y[other] - y[here]
        moves = _STEP * np.arange(-3, 4)[:, None] * along[:, None]
        values = self.at(self.constrain(y[here, None] + moves))
        speed = along if self.box is None else along * self.box.jacobian(few.x[here])[0]
        given = (score[here] * speed).sum(axis=1)
        rounding = 8 * np.abs(score[other] - score[here]) @ rounding_error(few.x)
        rounding += 1e-5 * np.abs(score[here] * speed).sum(axis=1)
        finite = np.isfinite(values).all(axis=1)
        if finite.sum() < 3:
            return None
        values, given, rounding = values[finite], given[finite], rounding[finite]
        changes = (values - values[:, 3:4]) / _STEP
        expected = changes @ _SLOPE
        # Kinks, jumps and noise all show in the high differences.
        error = np.abs(expected - changes @ _CRUDER_SLOPE) + np.abs(np.diff(changes, 6)[:, 0]) / 10
        tolerance = 10 * np.maximum(error, np.median(error)) + rounding
        tolerance += _SLIP * np.sqrt(np.mean(expected**2)) + self._resolution(values) / _STEP
        excess = np.abs(given - expected) / tolerance
        worst = excess.argmax()
        return (float(given[worst]), float(expected[worst])) if (excess > 1).sum() > 1 else None


def _quoted(error: Exception) -> str:
    return f'{type(error).__name__} ("{str(error).strip().partition(chr(10))[0]}")'
