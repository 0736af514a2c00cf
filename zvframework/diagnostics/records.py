"""What the stored draws show without any statistics of the gradient: divergences and mishaps."""

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.rounding import rounding_error
from zvframework.draws.block import SUBSAMPLE, Block
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, listed

_GATHERED = 0.8  # standard deviations; in the centred eight schools divergences lie 1.2 to 2.3 out
# A Langevin proposal has no trajectory to diverge. On sound posteriors with a steep flank, up to
# 1.3% of them overshoot with as large an error in energy, and are simply rejected.
_OVERSHOOTS = 0.025
# The steps whose increments are compared with those of their gradients. Draws that change mode at
# every other step need the most. In many dimensions each step tells more, and costs more.
_STEPS = (256, 4096)
_MOST_LAG = 2  # draws; gradients that are further out of step fail the identities
_LAG_EVIDENCE = 5.0  # standard errors, which valid draws pass once in millions of runs
_SATURATION = -np.log([np.finfo(np.float32).eps, np.finfo(np.float32).tiny])  # 15.9 and 87.3
_LARGEST_POWER = 1e280  # that can still be summed over the draws


def diverging_rows(draws: Draws) -> Array:
    """Return the rows at which the sampler recorded a divergence that is cause for concern."""
    record = draws.records.get("diverging")
    if record is None:
        return np.empty(0, dtype=int)
    rows = np.flatnonzero(np.asarray(record).reshape(draws.size, -1).any(axis=1))
    routine = len(rows) < _OVERSHOOTS * draws.size and takes_single_steps(draws)
    return rows[:0] if routine else rows


def takes_single_steps(draws: Draws) -> bool:
    """Whether each proposal was one Langevin step, whose divergence is only an overshoot."""
    steps = draws.records.get("leapfrogs")
    return steps is not None and bool(np.max(steps) == 1)


def divergence_warnings(draws: Draws) -> list[str]:
    """Return the warning that the sampler diverged, if it did."""
    count = len(diverging_rows(draws))
    message = (
        f"The sampler recorded {count:,} divergence{'s' * (count != 1)} in {draws.size:,} "
        "transitions. It may have missed part of the target, and no error bar includes that bias. "
        "Sample again with smaller steps (a higher target acceptance), in a non-centred "
        "parameterisation, or with any hard constraint declared as a bound."
    )
    return [message] if count else []


def divergent_end(view: Block) -> str | None:
    """Name the end of a coordinate at which the divergences gather, as in "low log(tau)"."""
    rows = diverging_rows(view.draws)
    there = view.at(rows[:: len(rows) // SUBSAMPLE + 1]).x
    sd = (view.x - view.x[0]).std(axis=0)
    offsets = (there.mean(axis=0) - view.x.mean(axis=0)) / np.where(sd > 0, sd, np.inf)
    j = np.abs(offsets).argmax()
    if abs(offsets[j]) < _GATHERED:
        return None
    return f"{'low' if offsets[j] < 0 else 'high'} {view.names[j]}"


def coarsest_rounding(sample: Block) -> tuple[str, float, float]:
    """Return the coordinate that is rounded most coarsely, its spacing and its spread."""
    x = sample.x
    spacing = np.sqrt(12) * rounding_error(x, coarse=True)
    if not spacing.any():
        return "", 0.0, 0.0
    sd = (x - x[0]).std(axis=0)  # exactly 0 for a fixed coordinate
    j = np.argmax(spacing / np.where(sd > 0, sd, np.inf))
    return sample.names[j], float(spacing[j]), float(sd[j])


def is_single(values: Array) -> bool:
    """Whether all values fit in single precision, and some need its last bit, unlike round ones."""
    with np.errstate(over="ignore"):
        single = values.astype(np.float32)
    return bool((single == values).all() and (single.view(np.uint32) & 1).any())


def is_saturated(sample: Block) -> bool:
    """Whether single-precision draws end about where a logit rounds to 1 or a log underflows."""
    reach = np.abs(sample.x).max(axis=0)[:, None]
    return is_single(sample.x) and bool(np.isclose(reach, _SATURATION, rtol=0.2).any())


def gradient_lag(draws: Draws) -> int:
    """Return by how many draws the stored gradients run behind their points; 0 if they do not.

    A step Δx changes the gradient by about −HΔx, so Δx·Δs is most negative at the true lag. That
    shows even in a chain so slow that the gradient of a neighbour passes every test of a mean.
    Where the density is not log-concave, another lag may beat 0 on valid draws too. But then the
    opposite lag does as well, since such draws look the same backwards in time.
    """
    unit = draws.design.unit
    most = max(_STEPS[0], _STEPS[1] // int(np.sqrt(draws.dim)))
    steps = min(draws.length // unit, most)
    if steps < 32 or draws.design.coupled:
        return 0
    starts = draws.length * np.arange(min(draws.chains, most // steps))
    block = Block(draws, np.ravel(starts[:, None] + unit * np.arange(steps)))
    moves, changes = (
        np.diff(a.reshape(len(starts), steps, -1), axis=1) for a in (block.x, block.gradient)
    )
    inner = slice(_MOST_LAG, -_MOST_LAG)
    products = np.array(
        [
            np.vecdot(moves[:, inner], np.roll(changes, -lag, axis=1)[:, inner]).ravel()
            for lag in range(-_MOST_LAG, _MOST_LAG + 1)
        ]
    )
    if not products.any():
        return 0
    # Bounded, so that a few jumps between modes or into a tail do not outweigh all other steps.
    products /= np.abs(products) + np.median(np.abs(products[products != 0]))
    best = int(products.mean(axis=1).argmin())
    leads = products[[_MOST_LAG, -1 - best]] - products[best]
    clear = leads.sum(axis=1) > _LAG_EVIDENCE * np.linalg.norm(leads, axis=1)
    return best - _MOST_LAG if clear.all() else 0


def require_moderate_scale(sample: Block, power: int = 2) -> None:
    """Refuse coordinates whose spread, raised to this `power`, would overflow or vanish."""
    limit = _LARGEST_POWER ** (1 / power)
    with np.errstate(over="ignore"):
        spread = np.ptp(sample.x, axis=0)
    extreme = np.flatnonzero((spread > 0) & ((spread < 1 / limit) | (spread > limit)))
    if len(extreme):
        raise InputError(
            f"The draws of {listed(sample.names[j] for j in extreme)} range over "
            f"{spread[extreme[0]]:.1g}, whose powers are beyond double precision. Rescale them: "
            "divide the draws by a constant, and multiply their gradient by it."
        )
