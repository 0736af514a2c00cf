"""Finding where a density that can be evaluated drops to zero from a value that matters."""

from collections.abc import Sequence

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.diagnostics.density import Density
from zvframework.targets.bounds import full_bounds

_PROBES = 112  # about 7% of them cross a wall that lies 2.5 standard deviations out
_STRETCH = 1.75  # of a draw's distance from the centre; emcee's own moves go up to 2
_BEYOND = 1.0  # standard deviations past a coordinate's extreme, at which probes stop
_CLIFF = 900.0  # a fall in log π that stands for −inf, as a penalty of −1,000 or −1e10 does
_FOLLOWED = 6  # probes that are followed to the wall
_HALVINGS = 40  # which locate it to 12 digits
_FADING = 0.5  # a fall in log π over the last three digits of the way: the density vanishes there
_WITNESSES = 8  # draws that must all meet a bound at the same value
_MOST_INVOLVED = 16  # coordinates in a plane that is worked out


@frozen(eq=False)
class Wall:
    """A place at which the density drops to zero.

    Attributes
    ----------
    point : array, shape (dim,)
    normal : array of shape (dim,), or None
        If the wall is a plane, the draws satisfy normal·x < level. The largest entry is ±1.
    level : float
    """

    point: Array
    normal: Array | None = None
    level: float = np.nan


def find_wall(density: Density, gaps: Array) -> tuple[Wall | None, bool]:
    """Look a short way beyond the draws, and into the `gaps` of `Density.find_jump`.

    Returns
    -------
    wall : Wall or None
    ends : bool
        Whether the support ends near the draws, if only where the density has faded away.
    """
    y = density.y
    centre, sd, dim = y.mean(axis=0), y.std(axis=0), y.shape[1]
    starts = y[_probed_rows(density)]
    probes = np.clip(
        centre + _STRETCH * (starts - centre),
        y.min(axis=0) - _BEYOND * sd,
        y.max(axis=0) + _BEYOND * sd,
    )
    typical = density.at(density.constrain(starts[:: len(starts) // 16 + 1]))
    lowest = typical[np.isfinite(typical)].min(initial=np.inf)
    # In many dimensions the stretch alone lowers the density, by up to 1 for each.
    zero = lowest - _CLIFF - 4 * dim
    crossed = density.at(density.constrain(probes)) < zero
    pairs = np.concatenate([gaps, np.stack([starts[crossed], probes[crossed]], axis=1)])
    pairs = density.constrain(pairs[: 4 * _FOLLOWED])
    origin = density.at(pairs[:, 0])
    pairs, origin = pairs[origin > zero], origin[origin > zero]
    if not len(pairs):
        return None, False
    inside, outside = _bisected(density, pairs[:, 0], pairs[:, 1], zero, 4)
    # A wall matters where the density is not far below that of the least likely draws.
    floor = min(lowest, origin.min()) - np.log(density.sample.draws.size) - dim / 2
    values = density.at(inside)
    best = np.argsort(-values)[: min(_FOLLOWED, np.count_nonzero(values > floor))]
    if not len(best):
        return None, False
    starts = pairs[best, 0]
    inside, _ = _bisected(density, inside[best], outside[best], zero, _HALVINGS - 4)
    # Both points lie far enough back that single precision can tell them from the wall.
    near, back = (density.at(inside + share * (starts - inside)) for share in (1e-5, 1e-2))
    abrupt = np.flatnonzero((near > floor) & (back - near < _FADING + dim / 50))
    if not len(abrupt):
        return None, True
    first = abrupt[near[abrupt].argmax()]
    return _plane(density, starts[first], inside[first], zero) or Wall(inside[first]), True


def find_bounds(density: Density) -> Array:
    """Return the values of single coordinates beyond which the density is zero, shape (dim, 2).

    An open side, and one whose bound is already declared, gets an infinity.
    """
    y, x = density.y, density.sample.x
    dim = y.shape[1]
    column, outward = np.tile(np.arange(dim), 2), np.repeat([-1.0, 1.0], dim)
    rows = np.append(y.argmin(axis=0), y.argmax(axis=0))
    probes = y[rows]
    probes[np.arange(2 * dim), column] += outward * 2 * _BEYOND * y.std(axis=0)[column]
    probes = density.constrain(probes)
    witnesses = x[:: max(1, len(x) // _WITNESSES)][:_WITNESSES]
    zero = density.at(witnesses).min() - _CLIFF - 4 * dim
    met = np.flatnonzero(density.at(probes) < zero)
    bounds = full_bounds(None, dim)
    inside, _ = _bisected(density, x[rows[met]], probes[met], zero, _HALVINGS)
    for point, j, sign in zip(inside, column[met], outward[met], strict=True):
        margin = 1e-6 * x[:, j].std() + 2e-7 * abs(point[j])  # enough for single precision
        moved = np.repeat([np.vstack([point, witnesses])], 2, axis=0)
        moved[..., j] = point[j] + sign * margin * np.array([[-1], [1]])
        before, after = density.at(moved) > zero
        if before.sum() > 1 and not after.any():
            bounds[j, int(sign > 0)] = shortest_decimal(point[j], margin / 2)
    return bounds


def shortest_decimal(value: float, tolerance: float) -> float:
    """Return the number with the fewest digits within `tolerance` of `value`."""
    rounded = (0.0, *(float(f"{value:.{digits}g}") for digits in range(1, 6)))
    return next((each for each in rounded if abs(each - value) <= tolerance), float(value))


def linear_form(normal: Array, names: Sequence[str]) -> str:
    """Write normal·x as in ``a - 0.5 b``, leaving out all but the first few terms."""
    terms = [
        f"{'-' if normal[j] < 0 else '+'} {abs(normal[j]):.3g} {names[j]}".replace(" 1 ", " ", 1)
        for j in np.flatnonzero(normal).tolist()
    ]
    text = " ".join(terms[:6]) + (" + ..." if len(terms) > 6 else "")
    return text.removeprefix("+ ") if text[0] == "+" else "-" + text[2:]


def _probed_rows(density: Density) -> Array:
    """Return rows to look outwards from: a quarter are extreme draws, and the rest any."""
    extremes = density.extremes(_PROBES // 8).ravel()
    others = np.random.default_rng(3).permutation(len(density.y))[: _PROBES - len(extremes)]
    return np.union1d(extremes, others)


def _bisected(
    density: Density, inside: Array, outside: Array, zero: float, halvings: int
) -> tuple[Array, Array]:
    """Narrow each pair of points, shapes (count, dim), down on where log π passes `zero`."""
    for _ in range(halvings):
        middle = (inside + outside) / 2
        within = (density.at(middle) > zero)[:, None]
        inside, outside = np.where(within, middle, inside), np.where(within, outside, middle)
    return inside, outside


def _plane(density: Density, start: Array, point: Array, zero: float) -> Wall | None:
    """Return the wall through `point` as a plane, if it is one.

    From just inside, the distance to a plane along each axis is inverse to its normal's entry.
    """
    x = density.sample.x
    sd, dim = x.std(axis=0), x.shape[1]
    anchor = point + 0.01 * (start - point)
    moves = np.vstack([np.diag(sd), -np.diag(sd)])
    if density.box is not None:  # a declared bound is not the wall
        room = np.append(density.box.upper - anchor, anchor - density.box.lower)
        moves *= np.minimum(1, 0.999 * room / np.maximum(np.tile(sd, 2), 1e-300))[:, None]
    met = np.flatnonzero(density.at(anchor + moves) < zero)
    if not 0 < len(met) <= _MOST_INVOLVED or len(np.unique(met % dim)) < len(met):
        return None
    reached, _ = _bisected(
        density, np.tile(anchor, (len(met), 1)), anchor + moves[met], zero, _HALVINGS
    )
    distances = (reached - anchor).sum(axis=1)
    if not distances.all():
        return None
    normal = np.zeros(dim)
    normal[met % dim] = np.abs(distances).min() / distances
    normal = np.array([shortest_decimal(entry, 1e-4 * abs(entry)) for entry in normal])
    along = x @ normal
    level = shortest_decimal(float(normal @ point), 1e-5 * along.std())
    # Slide the draws that are nearest to the plane onto it: a curved wall is not there for all.
    nearest = x[np.argsort(-along)[:: max(1, len(x) // 256)][:_WITNESSES]]
    slide = normal * sd**2 / (normal**2 @ sd**2)
    offsets = level - nearest @ normal + 1e-3 * along.std() * np.array([[-1], [1]])
    before, after = density.at(nearest + offsets[..., None] * slide) > zero
    flat = along.max() < level and before.sum() > _WITNESSES // 2 and not after.any()
    return Wall(point, normal, level) if flat else None
