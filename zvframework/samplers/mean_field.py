"""A way out of the neck of a funnel, where a climb to the mode ends in a centred hierarchy.

The density is highest in the neck, but the mass lies elsewhere. A Gaussian that climbs the average
of log π over its own draws finds that mass, because it cannot follow the neck.
"""

from collections.abc import Callable

import numpy as np

from zvframework._utils.arrays import Array, Function

_PAIRS = 16  # of antithetic draws, in each average
_STEPS = 40  # each moves the centre by at most one standard deviation
_SUSPECT = 5.0  # a loss of log mass that is worth the 2,600 evaluations of a second search


def may_be_in_a_neck(density: Function, centre: Array, root: Array, narrowing: float) -> bool:
    """Whether a climb led to a far narrower place, or to a Gaussian that fits π poorly.

    `narrowing` is the fall in the log of the product of the conditional standard deviations. A poor
    fit is one on whose draws log π is far lower than it says, walls apart.
    """
    noise = _noise(len(centre), 0)
    values = density(np.vstack([centre, centre + noise @ root.T]))
    excess = values[0] - values[1:] - (noise**2).sum(axis=1) / 2
    return max(narrowing, float(np.where(np.isfinite(excess), excess, 0.0).mean())) > _SUSPECT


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
