"""Following the controls to the edges of the support, where the draws say too little.

A gradient control is u = ∇·(πv)/π for a vector field v. Its mean is the flux of πv out of the
support, and its variance is the integral of u²π. Both are judged along lines through a few draws.
"""

from __future__ import annotations

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, InvalidControlsError, listed, warn
from zvframework.operators.base import Controls
from zvframework.targets.bounds import full_bounds

_STRIDES = 2.0 ** (np.arange(1, 25) / 2)
_DEEPEST = 600.0  # the fall in log π at which a path ends, shortly before 1/π would overflow
_NEGLIGIBLE = 1e-6  # of the largest flux or variance on a path: what finite differences may leave
_STEEP = 0.08  # a control that grows like this power of 1/π has a variance that no run sees
_MOST_CONTROLS = 20_000  # following more takes long, and then the fit lacks the memory for them

_FLUX_REMEDY = (
    "For zv.Weighted, pass constrained=True, which keeps only the P without one. Otherwise use a "
    "plain zv.Polynomial, which works in log or logit coordinates; or zv.NeumannPolynomial with a "
    "diagonal metric; or zv.Weighted with b=zv.BoxWeight(); or a metric that vanishes there."
)


def require_sound_edges(controls: Controls, variance: bool) -> None:
    """Refuse controls with a boundary term, and with `variance` those not square-integrable.

    With `variance`, also warn of controls that grow like a power of 1/π.
    Without the target nothing can be evaluated away from the draws, and only the tests of the
    controls' means remain.
    """
    draws, x = controls.sample.draws, controls.sample.x
    if draws.target is None or controls.size > _MOST_CONTROLS:
        return
    bounds = full_bounds(draws.bounds, draws.dim)
    starts = x[[len(x) // 3, 2 * len(x) // 3]]
    steep = []
    for j, name in enumerate(draws.names):
        if not (variance or np.isfinite(bounds[j]).any()):
            continue
        with np.errstate(all="ignore"):
            lines = [
                [_Path.of(controls, start, j, side, bounds[j, side]) for side in (0, 1)]
                for start in starts
            ]
            leaks = np.all([_leaks(*line) for line in lines], axis=0)
            heavy = np.all([down.heavy | up.heavy for down, up in lines], axis=0)
        if np.any(leaks):
            raise InvalidControlsError(
                f"The control for {controls.names[np.argmax(leaks)]} does not have mean zero: "
                f"its boundary term survives at the edge of {name}, where the density does not "
                f"vanish fast enough. {_FLUX_REMEDY}"
            )
        if variance and np.any(heavy):
            raise InputError(
                f"The control for {controls.names[np.argmax(heavy)]} has infinite variance: Hψ "
                f"is not square-integrable towards the edge of {name}. Make ψ fall off there, as a "
                "q with tails no heavier than those of √π does (q = 1 does not), or lower the "
                "degree. At a declared bound, pass constrained=True to zv.Weighted."
            )
        if variance and all(down.steep or up.steep for down, up in lines):
            steep.append(name)
    if steep:
        warn(
            f"The controls grow like a power of 1/π in the tails of {listed(steep)}, so much of "
            "their variance lies beyond the draws and the errors may be too small. Choose a q "
            "whose tails are no heavier than those of √π."
        )


def _leaks(down: _Path, up: _Path) -> Array:
    """Whether the flux out of one end, less that into the other, fails to die away."""
    net = np.abs(up.flux - down.flux)
    typical = np.maximum(np.abs(down.flux).max(axis=0), np.abs(up.flux).max(axis=0))
    matters: Array = net[-1] > _NEGLIGIBLE * typical
    return _persists(np.log(net)) & matters


def _persists(logs: Array) -> Array:
    """Whether a size grows or levels off over the last strides, given its logarithms.

    A small power of the distance falls slowly too, but its rate of falling stays the same.
    """
    before, last = np.diff(logs[-3:], axis=0)
    persists: Array = (np.minimum(before, last) > -0.02) & (last > np.minimum(0.9 * before, -1e-4))
    return persists


@frozen(eq=False)
class _Path:
    """What was found on the way from a draw to one edge.

    Attributes
    ----------
    flux : array, shape (strides, k)
        πv along the path, up to a constant; 0 where π is too small to evaluate it.
    heavy : array of bool, shape (k,)
        Whether each stride still adds as much to the integral of u²π as the one before, or the
        last, where π has all but vanished, adds more than any near the draws.
    steep : bool
        Whether a control grows faster than any polynomial, where π falls faster than one.
    """

    flux: Array
    heavy: Array
    steep: bool = False

    @classmethod
    def of(cls, controls: Controls, start: Array, j: int, side: int, bound: float) -> _Path:
        """Halve the distance to a bound every two strides, or double that from the start."""
        sample = controls.sample
        spread, x = sample.x[:, j].std(), np.tile(start, (len(_STRIDES), 1))
        if np.isfinite(bound):
            offsets = (start[j] - bound) / _STRIDES
            x[:, j] = bound + offsets
        else:
            offsets = (2 * side - 1) * spread * _STRIDES / 2
            x[:, j] += offsets
        log_density, score = _evaluate(sample, np.vstack([start, x]))
        log_density, score = log_density[1:] - log_density[0], score[1:]
        usable = np.logical_and.accumulate(
            (log_density > -_DEEPEST) & np.isfinite(score).all(axis=1)
        )
        n = int(usable.sum())
        # The controls are affine in the score, and the slope in sⱼ is vⱼ.
        push = np.zeros((n, len(start)))
        push[:, j] = np.abs(score[:n, j]) + 1 / spread
        points = np.vstack([sample.x[:1], x[:n], x[:n]])
        scores = np.vstack([sample.gradient[:1], score[:n], score[:n] + push])
        probe = Draws(points[None], scores[None], target=sample.target, bounds=sample.draws.bounds)
        u, pushed = np.split(controls.evaluate(Block(probe, slice(None)))[1:], 2)
        flux = np.zeros((len(_STRIDES), u.shape[1]))
        flux[:n] = (pushed - u) * (np.exp(log_density[:n]) / push[:, j])[:, None]
        flux[~np.isfinite(flux)] = 0.0
        # Where the density stops without a declared bound, the last strides say nothing.
        if n < 3 or not np.isfinite(log_density[: n + 1]).all():
            return cls(flux, np.zeros(u.shape[1], dtype=bool))
        mass = 2 * np.log(np.abs(u)) + (log_density + np.log(np.abs(offsets)))[:n, None]
        # A control that oscillates may fall on the last strides, yet end far above where it began.
        bulk = mass[: n // 2].max(axis=0)
        outweighs = (mass[-1] > bulk) & np.isfinite(bulk) & (log_density[n - 1] < -_DEEPEST / 4)
        heavy = (_persists(mass) | outweighs) & (mass[-1] > mass.max(axis=0) + np.log(_NEGLIGIBLE))
        growth = np.diff(np.log(np.abs(u[-3:])), axis=0) / -np.diff(log_density[n - 3 : n])[:, None]
        return cls(flux, heavy, n < len(_STRIDES) and bool((growth > _STEEP).all(axis=0).any()))


def _evaluate(sample: Block, x: Array) -> tuple[Array, Array]:
    """Return log π and its gradient along a path, with NaN from where it has fallen too far."""
    log_density, score = np.full(len(x), np.nan), np.full(x.shape, np.nan)
    try:
        for i, point in enumerate(x):
            log_density[i] = sample.target.log_density(point[None])[0]
            if not log_density[i] > log_density[0] - _DEEPEST:
                break
        near = log_density > log_density[0] - _DEEPEST
        score[near] = sample.target.gradient(x[near])
    except (ArithmeticError, ValueError):  # these points lie far beyond where a chain would go
        pass
    return log_density, score
