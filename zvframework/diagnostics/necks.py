"""The edge test at the neck of a funnel, where the gradient is too noisy for its usual form.

Towards a neck the other coordinates shrink, and the scale's own gradient holds their χ² noise.
The control of the field that shrinks them has mean zero at each value of the scale, and nearly the
same noise. What it leaves is the slope of the scale's marginal density.
"""

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.diagnostics.cutoffs import Cutoff, clustering, log_ratio

_TAIL = 8  # the neck is looked for in the outer eighth of the draws
# How many times as steep some coordinate is in that tail as elsewhere. A Gaussian has 1 however
# slow its chain, and a funnel whose log scale has a spread of only 0.3 has about 3.
_NARROWING = 2.0
_SETTLED = 0.5  # the share of its due −1 that Cov(x, s) must reach in the tail


@frozen(eq=False)
class Neck:
    """The end of a coordinate towards which a funnel narrows.

    Attributes
    ----------
    cutoff : Cutoff
        Its evidence allows for autocorrelation.
    missing : float
        About the share of the target that lies beyond the draws. It is the log likelihood ratio
        without that allowance, over the number of draws.
    """

    cutoff: Cutoff
    missing: float


def find_neck(x: Array, score: Array) -> Neck | None:
    """Test the end at which the gradients grow most, if they grow at any.

    Parameters
    ----------
    x, score : array, shape (n, dim)
        As for `find_cutoffs`.

    Returns
    -------
    Neck or None
    """
    n, dim = x.shape
    k = n // _TAIL
    if not 1 < dim < n:
        return None
    deviations = x - x.mean(axis=0)
    sd = np.sqrt(np.einsum("nd,nd->d", deviations, deviations) / n)
    squares = score * score
    size = np.log(squares @ (1 / (squares.mean(axis=0) + 1e-300)) + 1e-300)
    narrowing = size @ deviations / (n * sd * (size.std() + 1e-300))
    j = int(np.abs(narrowing).argmax())
    sign, others, z = np.sign(narrowing[j]), np.arange(dim) != j, deviations / sd
    rows, rest = np.split(np.argsort(-sign * z[:, j]), [k + 1])
    if not (_steepness(x, score, rows) > _NARROWING * _steepness(x, score, rest))[others].any():
        return None
    along, slopes = sign * z[rows, j], score[rows] * sd
    r, t = z[rows][:, others], slopes[:, others]
    r = (r - r.mean(axis=0)) * (k + 1) / k  # each draw less the mean of the others
    if np.einsum("kd,kd->", r, t) > -_SETTLED * r.size:  # the chains only passed through
        return None
    controls = _shrinking_controls(r, t, z[rest][:, others], rows < np.median(rows))
    design = np.column_stack([controls, along, np.ones(k + 1)])
    falls = -sign * slopes[:, j]
    falls -= controls @ np.linalg.lstsq(design, falls)[0][: controls.shape[1]]
    ratio = float(log_ratio(along[None], falls[None], k)[0])
    evidence = ratio / float(clustering(rows[None, :k], n)[0])
    direction = sign * (np.arange(dim) == j)
    return Neck(Cutoff(direction, sign * x[rows[0], j], sd[j], evidence, False, sd), ratio / n)


def _shrinking_controls(r: Array, t: Array, elsewhere: Array, early: Array) -> Array:
    """Return the controls of two fields at the tail's centred draws `r`, with scores `t`.

    One field shrinks every direction, and the other those that are narrower than `elsewhere`.
    The `early` draws and the others learn their fields from each other. A field that had seen its
    own draws would not have mean zero, and among many coordinates that would look like a neck.
    """
    precision = np.linalg.pinv(elsewhere.T @ elsewhere / len(elsewhere), hermitian=True)
    controls, identity = np.empty((len(r), 2)), np.eye(len(precision))
    for half in (early, ~early):
        own, seen = r[half], r[~half] - r[~half].mean(axis=0)
        narrower = identity - seen.T @ (seen @ precision) / len(seen)
        for i, field in enumerate((identity, narrower)):
            controls[half, i] = np.trace(field) + np.einsum("kd,kd->k", own @ field.T, t[half])
    return controls


def _steepness(x: Array, score: Array, rows: Array) -> Array:
    """Return how far each coordinate's score moves in some rows, for each unit that it moves."""
    return np.asarray(score[rows].std(axis=0) / (x[rows].std(axis=0) + 1e-300))
