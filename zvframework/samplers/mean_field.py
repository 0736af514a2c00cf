"""A way out of the neck of a funnel, where a climb to the mode ends in a centred hierarchy.

The density is highest in the neck, but the mass lies elsewhere. A Gaussian that climbs the average
of log π over its own draws finds that mass, because it cannot follow the neck.
"""

from collections.abc import Callable

import numpy as np

from zvframework._utils.arrays import Array, Function

_PAIRS = 16  # of antithetic draws, in each average
_STEPS = 40  # each moves the centre by at most one standard deviation
_POOR_FIT = 5.0  # in log π: how much further than a Gaussian's own the density falls on its draws


def fits_poorly(density: Function, centre: Array, root: Array) -> bool:
    """Whether log π is far lower on the draws of a Gaussian than it says, walls apart."""
    noise = _noise(len(centre), 0)
    values = density(np.vstack([centre, centre + noise @ root.T]))
    excess = values[0] - values[1:] - (noise**2).sum(axis=1) / 2
    return bool(np.mean(np.where(np.isfinite(excess), excess, 0.0)) > _POOR_FIT)


def mean_field(
    around: Callable[[Array], Function], gradient: Function, centre: Array, sd: Array, rival: float
) -> tuple[Array, Array] | None:
    """Fit a Gaussian with independent coordinates, if it holds more mass than a rival does.

    Parameters
    ----------
    around : callable
        Given a centre, returns log π for points (n, dim), with −inf beyond a chain's reach.
    gradient : callable
    centre, sd : array, shape (dim,)
        Where to begin.
    rival : float
        log π(mode) + log det(root) of a Laplace approximation.

    Returns
    -------
    (centre, sd) or None
    """
    for step in range(_STEPS):
        points = centre + sd * _noise(len(sd), step)
        scores = sd * gradient(points) if np.isfinite(around(centre)(points)).all() else None
        if scores is None or not np.isfinite(scores).all():
            sd = sd / 2
            continue
        centre = centre + sd * np.clip(scores.mean(axis=0), -1, 1)
        sd = sd * np.clip(1 / scores.std(axis=0), 0.5, 1.5)  # 1 if the Gaussian is π
    # By Jensen's inequality this is below the log of the target's mass, on the rival's scale.
    noise = _noise(len(sd), _STEPS)
    log_ratios = around(centre)(centre + sd * noise) + (noise**2).sum(axis=1) / 2
    return (centre, sd) if log_ratios.mean() + np.log(sd).sum() > rival else None


def _noise(dim: int, seed: int) -> Array:
    half = np.random.default_rng(seed).standard_normal((_PAIRS, dim))
    return np.vstack([half, -half])
