"""Warm-up for the Metropolis samplers: the step size and a dense covariance."""

from collections.abc import Callable

import numpy as np

from zvframework._utils.arrays import Array, even_slices
from zvframework.draws.run import State, Trace

_WINDOW_ENDS = (0.1, 0.25, 0.45, 0.75, 1.0)  # the last window tunes only the step size
_STEPS_PER_UPDATE = 8  # of the step size; they share the fixed cost of a call


def tune(
    advance: Callable[[State, int, float, Array], Trace],
    state: State,
    steps: int,
    step_size: float,
    root: Array,
    acceptance: float,
    learn_covariance: bool,
) -> tuple[float, Array, State, int]:
    """Run the warm-up.

    Parameters
    ----------
    advance : callable
        Takes a state, a number of steps, a step size and a square root of the covariance.
    acceptance : float
        The mean acceptance probability at which to aim.

    Returns
    -------
    The step size, the root, the last state and the number of evaluations.
    """
    log_step, evaluations, start = np.log(step_size), 0, 0
    for end in sorted({round(steps * share) for share in _WINDOW_ENDS} - {0}):
        traces, tried = [], []
        crossings, last_error = 0, 0.0
        for part in even_slices(start, end, _STEPS_PER_UPDATE):
            trace = advance(state, part.stop - part.start, float(np.exp(log_step)), root)
            state, evaluations = trace.state, evaluations + trace.evaluations
            traces.append(trace)
            # Kesten's rule: the gain falls only when the acceptance crosses its aim.
            error = trace.records["acceptance"].mean() - acceptance
            crossings, last_error = crossings + (error * last_error < 0), error
            log_step += error / (1 + crossings / 2)
            tried.append(log_step)
        log_step, start = np.mean(tried[len(tried) // 2 :]), end
        if learn_covariance and end < steps:
            root = _updated_root(root, traces)
    return float(np.exp(log_step)), root, state, evaluations


def _updated_root(root: Array, traces: list[Trace]) -> Array:
    """Learn the covariance from a window, shrinking it towards the present one.

    With gradients it is the geometric mean of Cov(x) and Cov(s)⁻¹, which is exact for a Gaussian
    as soon as the draws span the space, however little the chains have mixed.
    """
    dim = len(root)
    moves = sum(trace.records["acceptance"].sum() for trace in traces)

    def shrunk(rows: Array, information: float) -> Array:
        share = information / (information + dim + 5)
        return np.asarray(share * np.atleast_2d(np.cov(rows, ddof=0)) + (1 - share) * np.eye(dim))

    z = np.linalg.solve(root, np.concatenate([t.x for t in traces], axis=1).reshape(-1, dim).T)
    if traces[0].gradient is None:
        return root @ _power(shrunk(z, moves / dim), 0.5)
    scores = np.concatenate([np.asarray(t.gradient) for t in traces], axis=1).reshape(-1, dim)
    half = _power(shrunk(z, moves), 0.5)
    return np.asarray(root @ half @ _power(half @ shrunk((scores @ root).T, moves) @ half, -0.25))


def _power(matrix: Array, exponent: float) -> Array:
    values, axes = np.linalg.eigh(matrix)
    return np.asarray((axes * np.maximum(values, 1e-14 * values[-1]) ** exponent) @ axes.T)
