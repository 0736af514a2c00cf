"""Finding a place to start, and the shape of the target there.

Every search moves outwards by steps, and stops where the density has fallen. A density that solves
a differential equation may hang or fail at points that no chain would reach.
"""

from functools import partial
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array, Function, as_float
from zvframework.errors import InputError
from zvframework.samplers.mean_field import may_be_in_a_neck, mean_field
from zvframework.samplers.unconstrained import LOG_REACH
from zvframework.targets.base import Target, probe_log_density
from zvframework.targets.bounds import Box, box_of
from zvframework.targets.checks import require_batched

_NEWTON_POWERS = (-12, 3)  # the lengths tried are Newton's step times the powers of 2 between these
_SAFE_MOVE = 2.0  # in standard deviations: a longer move is tried only after a shorter one rose
_FALLEN = 2.0  # a fall in log π that shows a direction not to be flat
_FLAT_DOUBLINGS = 40  # a direction that is flat for 2⁴⁰ ≈ 10¹² standard deviations is improper
_NUMERICAL_HESSIAN = 20  # the dimension up to which one is worth its cost, without a gradient


def first_points(target: Target, chains: int, rng: np.random.Generator, initial: Any) -> Array:
    """Return points of positive density, shape (chains, dim): the user's, or ones found."""
    what, dim = f"{type(target).__name__}.log_density", target.dim
    given = as_float(target.initial_point() if initial is None else initial, "The initial point")
    if given.size != dim and given.shape != (chains, dim) and (dim, given.shape) != (1, (chains,)):
        raise InputError(
            f"The initial point has shape {given.shape}, but {(dim,)} or {(chains, dim)} is needed."
        )
    x = np.broadcast_to(given.reshape(-1, dim), (chains, dim)).copy()
    box = box_of(target.bounds, dim)
    if box is not None and ((x < box.lower) | (x > box.upper)).any():
        raise InputError(f"The initial point {given} is outside the bounds. Move it inside.")
    values = require_batched(target.log_density, np.vstack([x, x[:1]]), (), what)[:-1]
    if np.isfinite(values).all():
        return x
    if initial is None:
        noise = rng.standard_normal((64, dim))
        shapes = [noise, np.abs(noise), -np.abs(noise), np.sort(noise), np.sort(np.abs(noise))]
        for scale in 10.0 ** np.array([0, -1, 1, -2, 2, -3, 3, -4, 4, -6, 6]):
            y = scale * np.vstack(shapes)
            if box is not None:  # a logarithm need only reach that of the scale
                y = np.where(np.isfinite(box.lower) | np.isfinite(box.upper), np.arcsinh(y), y)
            candidates = x[0] + y if box is None else box.constrain(y)
            values_there = probe_log_density(target, candidates)
            if np.isfinite(values_there.max()):
                return np.tile(candidates[values_there.argmax()], (chains, 1))
    chain = np.argmin(np.isfinite(values))
    raise InputError(
        f"{what} is {values[chain]} at the initial point {x[chain]}"
        + (", and no finite value was found around it" if initial is None else "")
        + ". Pass initial= with a point of positive density, or declare the target's bounds."
    )


def laplace_approximation(target: Target, x: Array, box: Box | None = None) -> tuple[Array, Array]:
    """Climb from x by Newton's method, and return a centre and a square root of the covariance.

    The centre is the iterate whose Gaussian approximation holds the most mass. That is the mode
    of a well-behaved target, but not the bottom of a funnel. If the target is in the logarithms
    of a `box`, no step multiplies a parameter by more than about 50.
    """
    dim, around = target.dim, partial(_around, target, box)
    root = _calibrated(around(x), x, np.eye(dim))
    best = (-np.inf, x, root)
    with np.errstate(all="ignore"):
        for _ in range(60):
            log_density = probe_log_density(target, x[None])[0]
            slope = np.nan_to_num(target.gradient(x[None])[0], nan=0.0, posinf=0.0, neginf=0.0)
            if target.has_gradient or dim <= _NUMERICAL_HESSIAN:
                root = _curved(target, around(x), x, root)
            root = _calibrated(around(x), x, root)
            mass = log_density + np.linalg.slogdet(root)[1]
            if mass > best[0]:
                best = (mass, x, root)
            ahead, reached = _line_search(around(x), x, root, slope @ root)
            if not reached > log_density + 1e-2:
                break
            x = ahead
    _, x, root = best
    _require_proper(target, x, root)
    return x, root


def starting_gaussian(target: Target, x: Array, box: Box | None = None) -> tuple[Array, Array]:
    """Like `laplace_approximation`, but leave a funnel's neck if the whole climb lay within it."""
    centre, root = laplace_approximation(target, x, box)
    around = partial(_around, target, box)
    if not target.has_gradient:
        return centre, root
    with np.errstate(all="ignore"):
        sd, there = (_calibrated(around(at), at, np.eye(len(x))).diagonal() for at in (x, centre))
        if not may_be_in_a_neck(around(centre), centre, root, np.log(sd / there).sum()):
            return centre, root
        mass = probe_log_density(target, centre[None])[0] + np.linalg.slogdet(root)[1]
        wider = mean_field(around, target.gradient, x, sd, mass)
    return (centre, root) if wider is None else (wider[0], np.diag(wider[1]))


def scatter(target: Target, centre: Array, root: Array, n: int, rng: np.random.Generator) -> Array:
    """Draw n points from a Gaussian, pulling in those at which the target is far lower."""
    offsets = rng.standard_normal((n, len(centre))) @ root.T
    lowest = probe_log_density(target, centre[None])[0] - 5 - len(centre)
    for _ in range(40):
        low = probe_log_density(target, centre + offsets) < lowest
        if not low.any():
            return centre + offsets
        offsets[low] /= 2
    return centre + np.where(low[:, None], 0.0, offsets)


def _around(target: Target, box: Box | None, centre: Array) -> Function:
    """Return log π, but with −inf at the points whose logarithms lie too far out from `centre`."""
    outward = 0.0 if box is None else box.open_sides

    def density(x: Array) -> Array:
        near = ((x - centre) * outward <= LOG_REACH).all(axis=1)
        values = np.full(len(x), -np.inf)
        values[near] = probe_log_density(target, x[near])
        return values

    return density


def _line_search(density: Function, x: Array, root: Array, step: Array) -> tuple[Array, float]:
    """Return the best point along root @ step, and its log density."""
    shortest, longest = _NEWTON_POWERS
    safe = np.floor(np.log2(_SAFE_MOVE / np.abs(step).max()))
    safe = int(np.clip(np.nan_to_num(safe), -200, longest))
    move = root @ step
    points = x + 2.0 ** np.arange(safe, min(shortest, safe) - 1, -1)[:, None] * move
    values = density(points)
    best, value = points[values.argmax()], values.max()
    if values.argmax() > 0:
        return best, value
    for power in range(safe + 1, longest + 1):
        point = x + 2.0**power * move
        further = density(point[None])[0]
        if not further >= value or further == -np.inf:
            break
        best, value = point, further
    return best, value


def _require_proper(target: Target, x: Array, root: Array) -> None:
    """Follow each axis outwards until the density falls, and refuse one along which it does not."""
    here, moves = probe_log_density(target, x[None])[0], np.vstack([root.T, -root.T])
    for _ in range(_FLAT_DOUBLINGS):
        moves = 2 * moves
        falls = here - probe_log_density(target, x + moves)
        moves = moves[falls < _FALLEN]
        if not len(moves):
            return
    if (falls <= 1e-6).any():
        raise InputError(
            "The log density does not fall off in every direction, so the target is improper. "
            "Give every parameter a proper prior, or declare its bounds."
        )


def _curved(target: Target, density: Function, x: Array, root: Array) -> Array:
    """Return axes along which the Hessian at x is ±I, by differences along the present ones.

    An axis of little curvature is long. It is cut short where the density bends after all.
    """
    ahead, behind = np.split(target.gradient(x + 0.01 * np.vstack([root.T, -root.T])), 2)
    hessian = (behind - ahead) @ root / 0.02
    if not np.isfinite(hessian).all():
        return root
    curvatures, turn = np.linalg.eigh(hessian + hessian.T)
    axes, wanted = root @ turn, 1 / np.sqrt(np.maximum(np.abs(curvatures) / 2, 1e-8))
    lengths = np.minimum(wanted, _SAFE_MOVE)
    growing = np.flatnonzero(lengths < wanted)
    while len(growing):
        bends = _bends(density, x, axes[:, growing] * lengths[growing])
        growing = growing[np.abs(bends) < 1]
        lengths[growing] = np.minimum(2 * lengths[growing], wanted[growing])
        growing = growing[lengths[growing] < wanted[growing]]
    return np.asarray(axes * lengths)


def _calibrated(density: Function, x: Array, root: Array) -> Array:
    """Rescale each axis until the log density falls by about ½ along it."""
    root = root.copy()
    pending, last = np.arange(len(x)), np.zeros(len(x))
    for _ in range(24):
        bends = np.abs(_bends(density, x, root[:, pending]))
        change = (bends < 1 / 10).astype(float) - (bends > 2.5)
        root[:, pending] *= 4.0 ** np.where(change * last[pending] < 0, change / 2, change)
        going = (change != 0) & (change * last[pending] >= 0)
        last[pending] = change
        pending = pending[going]
        if not len(pending):
            break
    return root


def _bends(density: Function, x: Array, axes: Array) -> Array:
    """Return the mean fall of log π from x to x ± each column; beside a wall, that of one side."""
    values = density(np.vstack([x, x + axes.T, x - axes.T]))
    falls = values[0] - values[1:].reshape(2, -1)
    return np.asarray(
        np.where(np.isfinite(falls).all(axis=0), falls.mean(axis=0), falls.min(axis=0))
    )
