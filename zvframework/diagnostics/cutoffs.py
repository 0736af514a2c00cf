"""The edge test: whether the draws stop short of where their gradients say the density goes on.

Along a direction z, let ρ be a part of the gradient whose mean given z is the slope of the log
marginal density. Order the draws from the extreme inwards. If the density goes on, the values

    eᵢ = (zᵢ − zᵢ₊₁) · Σ_{l ≤ i} (−ρₗ)

are nearly independent standard exponentials. If M draws are missing beyond the extreme, eᵢ has
the mean i/(i + M). The log likelihood ratio Σ log(1 + M/i) − M·Σ eᵢ/i is the evidence of a cut.
"""

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array

DRAWS_PER_DIMENSION = 8
"""The fewest on which the checks decorrelate the coordinates. On fewer, that hides a fault."""

_MISSING = 2.0 ** np.arange(3, 10)  # the values of M that are tried
_DEPTH = 256  # draws in a tail
_MOST_TESTED = 8  # ends, those against which the most draws crowd
_CROWDING = 0.12  # the share of the way from an extreme to the mean that counts as crowding
_MOST_MIXED = 64  # dimensions in which ρ uses all of the gradient, at a cost of n·dim²
_MOST_PAIRED = 12  # dimensions in which every sum and difference of two coordinates is tried
_BATCHES = 32  # of consecutive draws, whose counts show how a tail's draws cluster

_STARTS = 4  # of the search for an oblique direction, for each dimension
_SHARPNESS = np.geomspace(2, 40, 20)  # of the soft maximum at each step, per standard deviation
_MOST_FACES = 4  # that are tested, of those that the starts lead to
_OUTERMOST = 128  # draws for each dimension that it looks at, which saves time and loses nothing
_MOST_SCATTERED = 12  # dimensions in which starts at random find anything
# Fitting a direction gains this much evidence for each free angle on valid draws. It was set on
# exact Gaussian, logistic and log-gamma draws in 2 to 64 dimensions.
_EVIDENCE_PER_ANGLE = 2.3
_MINOR = 0.15  # the share of a direction's spread below which a coordinate is not named


@frozen(eq=False)
class Cutoff:
    """The draws satisfy direction·x ≤ level, and stop there more abruptly than they should.

    Attributes
    ----------
    direction : array, shape (dim,)
    level : float
    spread : float
        The standard deviation of direction·x.
    evidence : float
        The log likelihood ratio, less allowances for autocorrelation and for the number of
        directions. Valid draws exceed t with a probability of about exp(−t) or less.
    at_peak : bool
        Whether the density is at its highest there, as that of a half-normal is.
    """

    direction: Array
    level: float
    spread: float
    evidence: float
    at_peak: bool
    _sd: Array

    def plainly(self, centre: Array) -> tuple[Array, float]:
        """Return the direction and level without minor terms, which are held at `centre`."""
        shares = np.abs(self.direction) * self._sd
        major = np.where(shares > _MINOR * shares.max(), self.direction, 0.0)
        return major, float(self.level - (self.direction - major) @ centre)


def find_cutoffs(x: Array, score: Array) -> list[Cutoff]:
    """Test the ends of the directions in which constraints usually lie, and search for others.

    Parameters
    ----------
    x, score : array, shape (n, dim)
        Equally weighted draws in their order, and ∇log π at each. No coordinate is constant.

    Returns
    -------
    list of Cutoff
        Those with positive evidence, the strongest first.
    """
    n, dim = x.shape
    centre = x.mean(axis=0)
    z = np.subtract(x.T, centre[:, None], order="C")
    sd = np.sqrt(np.einsum("dn,dn->d", z, z) / n)
    z /= sd[:, None]
    slopes = np.multiply(score.T, sd[:, None], order="C")
    mixed = dim <= min(_MOST_MIXED, n // DRAWS_PER_DIMENSION)
    correlation = z @ z.T / n if mixed else None
    directions, tried = _crowded_directions(z, sd)
    allowance = np.full(len(directions), np.log(tried))
    if correlation is not None and dim > 1:
        searched = _nearest_faces(z, correlation)
        directions = np.vstack([directions, searched])
        fitted = np.log(tried) + _EVIDENCE_PER_ANGLE * (dim - 1)
        allowance = np.append(allowance, np.full(len(searched), fitted))
    along = directions @ z
    spread = np.sqrt(np.einsum("cn,cn->c", along, along) / n)
    kept = spread > 1e-6
    if not kept.any():
        return []
    directions, along, spread = directions[kept], along[kept], spread[kept]
    # Any field v with direction·v = 1 gives a valid ρ = v·s. This one is exact for a Gaussian.
    fields = directions if correlation is None else directions @ correlation
    fields = fields / (fields * directions).sum(axis=1, keepdims=True)
    evidence = _evidence(along, fields @ slopes) - allowance[kept]
    return [
        Cutoff(
            directions[i] / sd,
            float(along[i].max() + directions[i] / sd @ centre),
            float(spread[i]),
            float(evidence[i]),
            _peaks_at_end(along[i] / spread[i]),
            sd,
        )
        for i in np.argsort(-evidence)
        if evidence[i] > 0
    ]


def _crowd(along: Array) -> Array:
    """Count the draws near the upper end of each centred row."""
    return np.asarray(
        np.count_nonzero(along > (1 - _CROWDING) * along.max(axis=1, keepdims=True), axis=1)
    )


def _peaks_at_end(z: Array) -> bool:
    """Whether the draws are about as dense at their upper end as anywhere."""
    counts = np.bincount((2 * (z.max() - z)).astype(int))  # in halves of a standard deviation
    return bool(counts[0] + 3 * np.sqrt(counts[0]) > 0.95 * counts.max())


def _crowded_directions(z: Array, sd: Array) -> tuple[Array, int]:
    """Return the outward directions with the most draws near their extreme, and the number tried.

    They are the coordinates, and sums and differences of two on the original scale, as in
    a + b < 1 and a < b. In many dimensions only neighbours are paired, as an ordering does.
    """
    dim = len(z)
    if dim <= _MOST_PAIRED:
        left, right = np.tile(np.triu_indices(dim, 1), 2)
        sign = np.repeat([1.0, -1.0], len(left) // 2)
    else:
        left, right, sign = np.arange(dim - 1), np.arange(1, dim), np.full(dim - 1, -1.0)
    length = np.hypot(sd[left], sd[right])
    first = np.append(np.ones(dim), sd[left] / length).astype(np.float32)
    second = np.append(np.zeros(dim), sign * sd[right] / length).astype(np.float32)
    left, right = np.append(np.arange(dim), left), np.append(np.arange(dim), right)
    rows = z.astype(np.float32)
    along = rows[left]
    along[dim:] *= first[dim:, None]
    along[dim:] += second[dim:, None] * rows[right[dim:]]
    crowds = np.append(_crowd(along), _crowd(np.negative(along, out=along)))
    lower, chosen = np.divmod(np.argsort(-crowds, kind="stable")[:_MOST_TESTED], len(left))
    directions = np.zeros((len(chosen), dim))
    directions[np.arange(len(chosen)), left[chosen]] = first[chosen]
    directions[np.arange(len(chosen)), right[chosen]] += second[chosen]
    return directions * (1 - 2 * lower)[:, None], len(crowds)


def _nearest_faces(z: Array, correlation: Array) -> Array:
    """Return directions in which the whitened draws reach least far, by descent on a soft max."""
    dim, n = z.shape
    variances, axes = np.linalg.eigh(correlation)
    root = np.sqrt(np.maximum(variances, 1e-12))
    white = ((axes / root).T @ z).astype(np.float32)
    radius = np.einsum("dn,dn->n", white, white)
    scattered = _STARTS * dim if dim <= _MOST_SCATTERED else 0
    # A wall skews the draws away from itself, which gives the first start.
    u = np.vstack([-white @ radius, np.random.default_rng(0).standard_normal((scattered, dim))])
    u = (u / np.maximum(np.abs(u).max(axis=1, keepdims=True), 1e-300)).astype(np.float32)
    if scattered and _OUTERMOST * dim < n:
        white = white[:, np.argpartition(radius, -_OUTERMOST * dim)[-_OUTERMOST * dim :]]
    for sharpness in _SHARPNESS.tolist():
        u /= np.sqrt((u * u).sum(axis=1, keepdims=True)) + 1e-30
        weights = (sharpness * u) @ white
        weights -= weights.max(axis=1, keepdims=True)
        np.exp(np.maximum(weights, -40, out=weights), out=weights)
        pull = weights @ white.T / weights.sum(axis=1, keepdims=True)
        u -= (pull - (pull * u).sum(axis=1, keepdims=True) * u) / sharpness
    u /= np.sqrt((u * u).sum(axis=1, keepdims=True)) + 1e-30
    nearest = np.argsort((u @ white).max(axis=1))[:_MOST_FACES]
    return np.asarray(u[nearest] @ (axes / root).T)


def _evidence(along: Array, slopes: Array) -> Array:
    """Return the evidence against the upper end of each row. Both have shape (directions, n)."""
    n = along.shape[1]
    k = min(_DEPTH, n // 4)
    each = np.arange(len(along))[:, None]
    rows = np.argpartition(along, n - k - 1, axis=1)[:, n - k - 1 :]
    rows = rows[each, np.argsort(-along[each, rows], axis=1)]
    z, falls = along[each, rows], -slopes[each, rows]
    return np.asarray(log_ratio(z, falls, k) / clustering(rows[:, :k], n))


def log_ratio(z: Array, falls: Array, k: int) -> Array:
    """Return the log likelihood ratio of a cut for each row, as if the draws were independent.

    `z` holds more than `k` values in each row, from the extreme inwards, and `falls` their −ρ.
    """
    rank, missing = np.arange(1, k + 1), _MISSING[:, None]
    # Σ eᵢ/i is linear in the slopes, with these weights.
    weights = np.cumsum((-np.diff(z[:, : k + 1]) / rank)[:, ::-1], axis=1)[:, ::-1]
    rise = (weights * falls[:, :k]).sum(axis=1)
    noise = (weights**2 * _scatter(z[:, :k], falls[:, :k])).sum(axis=1)
    # The last term keeps the ratio's mean at 1 although the slopes are noisy.
    ratios = np.log1p(missing / rank).sum(axis=1, keepdims=True) - missing * rise
    return np.asarray((ratios - missing**2 * noise / 2).max(axis=0))


def _scatter(z: Array, slopes: Array) -> Array:
    """Return the variance of each slope about a line in z: its own residual's, or the mean one."""
    z, slopes = z - z.mean(axis=1, keepdims=True), slopes - slopes.mean(axis=1, keepdims=True)
    trend = (z * slopes).sum(axis=1) / np.maximum((z * z).sum(axis=1), 1e-300)
    squares = (slopes - trend[:, None] * z) ** 2
    return np.asarray(np.maximum(squares, squares.mean(axis=1, keepdims=True)))


def clustering(rows: Array, n: int) -> Array:
    """Return how many of a tail's draws are worth one, from their counts in batches."""
    count, k = rows.shape
    cells = rows * _BATCHES // n + _BATCHES * np.arange(count)[:, None]
    counts = np.bincount(cells.ravel(), minlength=count * _BATCHES).reshape(count, _BATCHES)
    dispersion = counts.var(axis=1, ddof=1) * _BATCHES / k
    return np.asarray(np.maximum(dispersion - np.sqrt(2 / _BATCHES), 1))  # less its standard error
