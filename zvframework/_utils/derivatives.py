"""Finite differences for whole batches of points, with a step fitted to each point.

The stencils come from numdifftools. Its `Derivative` class is not used, because its steps are
absolute, it cannot turn away from a boundary, and it loops over the points in Python.
"""

from functools import cache

import numpy as np

from zvframework._utils.arrays import EPS, Array, Function, even_slices

_CENTRAL = (0, -1, 1, -2, 2, -3, 3)
_FORWARD = (0, 1, 2, 3, 4, 5, 6, 7)
_STEP = 0.02  # as a fraction of the distance over which the function varies
_TOLERANCE = 1e-7  # for the lower-order stencil; the error of the full one is far smaller
_PAIRS = 512  # pairs of a point and a direction that are evaluated at once

ACCURACY = 1e-9
"""Relative error that finite differences may leave in a control."""


def differentiate(
    function: Function,
    x: Array,
    order: int = 1,
    directions: Array | None = None,
    *,
    log_density: bool = False,
) -> Array:
    """Differentiate a vectorised function along each of several directions.

    Parameters
    ----------
    function : callable, (n, dim) -> (n, ...)
        May be infinite or NaN outside its domain.
    x : array, shape (n, dim)
    order : {1, 2}
    directions : array, shape (r, dim) or (n, r, dim), optional
        The coordinate axes by default.
    log_density : bool
        Whether the function is a log density. That changes by about 1 over a standard
        deviation, which gives the step at each point. Other steps follow the spread of `x`.

    Returns
    -------
    array, shape (n, ..., r)
        dᵒʳᵈᵉʳ/dtᵒʳᵈᵉʳ function(x + t·direction) at t = 0; NaN outside the domain.
    """
    n, dim = x.shape
    axes = np.eye(dim) if directions is None else directions
    count = axes.shape[-2]
    axes = np.broadcast_to(axes, (n, count, dim))
    spread = np.where(np.ptp(x, axis=0) > 1e-12 * np.abs(x[0]), x.std(axis=0), np.abs(x[0]))
    spread[spread == 0] = 1.0

    def flat(points: Array) -> Array:
        return np.asarray(function(points), dtype=float).reshape(len(points), -1)

    with np.errstate(all="ignore"):
        shape = np.shape(function(x[:2]))[1:]
        result = np.empty((n, count, int(np.prod(shape))))
        for rows in even_slices(0, n, max(1, _PAIRS // count)):
            points = np.repeat(x[rows], count, axis=0)
            centre = np.repeat(flat(x[rows]), count, axis=0)
            along = axes[rows].reshape(-1, dim)
            if log_density:
                step = _natural_step(flat, points, along, centre)
            else:
                reach = np.abs(along / spread).max(axis=1)
                step = _STEP / np.where(reach > 0, reach, 1.0)
            found = _refine(flat, points, along, centre, step, order)
            result[rows] = found.reshape(-1, count, result.shape[2])
    return result.swapaxes(1, 2).reshape(n, *shape, count)


def curvature(function: Function, x: Array, metric: Array, *, log_density: bool = False) -> Array:
    """Return tr(M∇²function) by differences along the axes of M, which is as in `diffusion`."""
    weights, axes = metric, None
    if metric.ndim == 3:
        # Equal diagonals keep the small eigenvalues accurate when the scales differ widely.
        scale = np.sqrt(np.abs(np.einsum("njj->nj", metric)))
        scale[scale == 0] = 1.0
        weights, axes = np.linalg.eigh(metric / scale[:, None] / scale[:, :, None])
        axes = axes.swapaxes(1, 2) * scale[:, None]
    second = differentiate(function, x, 2, axes, log_density=log_density)
    trace: Array = np.vecdot(second, weights if second.ndim == 2 else weights[:, None])
    return trace


def differenced_hessian(function: Function, x: Array) -> Array:
    """Return second derivatives, shape (n, k, dim, dim), from those along pairs of axes."""
    spread = np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    axes, (i, j) = np.diag(spread), np.triu_indices(x.shape[1])
    along = differentiate(function, x, 2, axes[i] + axes[j])
    own = along[..., i == j] / 4
    hessian = np.empty((*along.shape[:2], *axes.shape))
    hessian[..., i, j] = hessian[..., j, i] = (along - own[..., i] - own[..., j]) / 2
    hessian /= np.outer(spread, spread)
    return hessian


def _changes(function: Function, x: Array, move: Array, centre: Array, nodes: Array) -> Array:
    """Return function(x + node·move) − centre, with shape (nodes, n, outputs)."""
    points = x + nodes[:, None, None] * move
    return function(points.reshape(-1, x.shape[1])).reshape(len(nodes), len(x), -1) - centre


def _natural_step(function: Function, x: Array, along: Array, centre: Array) -> Array:
    """Find steps over which a log density's slope and curvature both change it slightly."""
    step: Array = _STEP * np.maximum(np.abs((x * along).sum(axis=1)) * 1e-6, 1.0)
    unit = np.maximum(1e-8 * np.abs(centre[:, 0]), 1.0)
    pending = np.flatnonzero(np.isfinite(centre[:, 0]))
    for _ in range(16):
        if not len(pending):
            break
        move = step[pending, None] * along[pending]
        change = _changes(function, x[pending], move, centre[pending], np.array([-1.0, 1.0]))
        change = np.where(np.isfinite(change), change / unit[pending, None], np.nan)[..., 0]
        excess = np.fmax(np.fmax(*np.abs(change)), np.sqrt(np.abs(change.sum(axis=0)))) / _STEP
        excess = np.where(np.isnan(excess), 16.0, np.clip(excess, 1 / 64, 64))
        step[pending] /= excess
        pending = pending[(excess < 1 / 8) | (excess > 8)]
    return step


@cache
def _weights(nodes: tuple[int, ...], order: int) -> Array:
    """Return a stencil, and its difference from one of lower order, both without node 0."""
    from numdifftools.fornberg import fd_weights  # slow to import, and often not needed

    full = fd_weights(np.array(nodes, dtype=float), 0, order)
    coarse = np.append(fd_weights(np.array(nodes[:-2], dtype=float), 0, order), [0, 0])
    return np.array([full, full - coarse])[:, 1:]


def _stencil(
    function: Function, x: Array, along: Array, centre: Array, step: Array, order: int
) -> tuple[Array, Array, Array]:
    """Return the derivative, its error estimate, and the size of the changes behind it."""
    move = step[:, None] * along
    change = _changes(function, x, move, centre, np.array(_CENTRAL[1:], dtype=float))
    value, error = np.tensordot(_weights(_CENTRAL, order), change, axes=1)
    size = np.abs(change).max(axis=0)
    edge = ~np.isfinite(size).all(axis=1)
    if edge.any():  # a boundary is within reach: look away from it
        side = np.where(np.isfinite(change[-1, edge]).all(axis=1), 1.0, -1.0)[:, None]
        nodes = np.array(_FORWARD[1:], dtype=float)
        change = _changes(function, x[edge], side * move[edge], centre[edge], nodes)
        value[edge], error[edge] = np.tensordot(_weights(_FORWARD, order), change, axes=1)
        value[edge] *= side**order
        size[edge] = np.abs(change).max(axis=0)
    error = np.maximum(np.abs(error) - 100 * EPS * np.abs(centre), 0.0)
    scale = step[:, None] ** order
    return value / scale, error / scale, size / scale


def _refine(
    function: Function, x: Array, along: Array, centre: Array, step: Array, order: int
) -> Array:
    """Shorten each step until two stencils agree, or until rounding takes over."""
    step = 2.0 ** np.floor(np.log2(step))  # so that x + step is exact
    best = np.full(centre.shape, np.nan)
    least, last = np.full(centre.shape, np.inf), np.zeros(centre.shape)
    settled = ~np.isfinite(centre)
    for _ in range(32):
        pending = np.flatnonzero(~settled.all(axis=1))
        if not len(pending):
            break
        value, error, size = _stencil(
            function, x[pending], along[pending], centre[pending], step[pending], order
        )
        open_ = ~settled[pending]
        accurate = np.isfinite(size) & (error <= _TOLERANCE * size)
        # Rounding makes the error grow while the slope stays put; a singularity raises both.
        slope = size * step[pending, None] ** (order - 1)
        noisy = (
            (error >= least[pending])
            & (least[pending] < 1e-2 * size)
            & (slope < 1.1 * last[pending])
        )
        last[pending] = slope
        better = open_ & ~noisy & np.isfinite(value)
        best[pending] = np.where(better, value, best[pending])
        least[pending] = np.where(better, error, least[pending])
        settled[pending] |= accurate | noisy
        step[pending] /= 4
    return best
