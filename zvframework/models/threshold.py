"""The posterior over the two thresholds of an autoregression."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import field, frozen
from scipy import special

from zvframework._utils.arrays import Array, as_count, as_points
from zvframework._utils.memory import require_memory
from zvframework.errors import InputError
from zvframework.models.arguments import as_observations
from zvframework.targets.discrete import DiscreteTarget

_FEWEST = 5  # observations in a regime
_LOG_RATIO = 5.0  # the bound on |log(1 + γ)|


@frozen(init=False, eq=False)
class ThresholdAutoregression(DiscreteTarget):
    """The two-threshold model of Pfann, Schotman and Tschernig (1996), as a discrete target.

    The change rₜ − rₜ₋₁ is a line in rₜ₋₁ that switches at c₁, plus normal noise whose variance
    switches from σ² to σ²(1 + γ) at c₂. The lines and log σ have flat priors, and are integrated
    out in closed form; log(1 + γ) is uniform on (−5, 5), and is integrated numerically.

    The two coordinates are the positions of c₁ and c₂ in `thresholds`, with a uniform prior. A
    move shifts one of them by up to `reach` places, wrapping round at the ends.

    Parameters
    ----------
    series : array, shape (n,)
    thresholds : array, optional
        The candidates; by default every observed value. Those that leave fewer than five
        observations, or only one value, on either side are discarded.
    reach : int
        The posterior has narrow modes far apart, and a chain with short moves stays in one.

    Attributes
    ----------
    log_posterior : array, shape (candidates, candidates)
        The normalised log probability of every pair.
    """

    thresholds: Array = field(repr=False)
    log_posterior: Array = field(repr=False)
    _shifts: Array = field(repr=False)

    dim = 2
    names = ("mean_threshold", "variance_threshold")

    def __init__(self, series: Any, thresholds: Any = None, reach: int = 100) -> None:
        r = as_observations(series, "series", least=2 * _FEWEST + 1)
        order = np.argsort(r[:-1])
        level, change = r[:-1][order], np.diff(r)[order]
        given = level if thresholds is None else as_observations(thresholds, "thresholds", least=1)
        lowest = max(level[_FEWEST - 1], level[np.argmax(level > level[0])])
        highest = min(level[-_FEWEST], level[np.argmax(level == level[-1]) - 1])
        candidates = np.unique(given[(given > lowest) & (given <= highest)])
        if len(candidates) < 2:
            raise InputError(
                f"Fewer than two thresholds leave {_FEWEST} observations on either side. Pass a "
                "longer series, or thresholds within its range."
            )
        require_memory(
            4.0 * len(candidates) ** 2, f"{len(candidates):,} thresholds", "Pass fewer thresholds=."
        )
        table = _log_evidence(level, change, np.searchsorted(level, candidates))
        if not np.isfinite(table).all():
            raise InputError("Two lines fit the series exactly, so the posterior is improper.")
        lengths = 1.0 + np.arange(min(as_count(reach, "reach"), len(candidates) // 2))
        shifts = np.kron(np.concatenate([lengths, -lengths])[:, None], np.eye(2))
        self.__attrs_init__(candidates, table - special.logsumexp(table), shifts)

    @property
    def moves(self) -> int:
        return len(self._shifts)

    @property
    def bounds(self) -> tuple[int, int]:
        return 0, len(self.thresholds) - 1

    def log_density(self, x: Array) -> Array:
        x = as_points(x, 2)
        cell = np.clip(x, 0, len(self.thresholds) - 1).astype(int)
        return np.where((cell == x).all(axis=1), self.log_posterior[*cell.T], -np.inf)

    def neighbour(self, x: Array, move: Array) -> Array:
        return np.asarray((x + self._shifts.take(move, axis=0)) % len(self.thresholds))

    def initial_point(self) -> Array:
        return np.asarray(self.likeliest(1)[0])

    def likeliest(self, count: int) -> Array:
        """Return the `count` most probable models, best first, shape (count, 2)."""
        best = np.argsort(-self.log_posterior, axis=None)[: as_count(count, "count")]
        return np.column_stack(np.unravel_index(best, self.log_posterior.shape)).astype(float)


def _log_evidence(level: Array, change: Array, cuts: Array) -> Array:
    """Return log p(data | c₁, c₂) up to a constant, for thresholds before these sorted rows."""
    n, z = len(level), (level - level.mean()) / level.std()
    products = np.array([np.ones(n), z, z * z, change, z * change, change**2])
    sums = np.hstack([np.zeros((6, 1)), products.cumsum(axis=1)])[:, None]
    # The midpoint rule, with a spacing near the least posterior sd of log(1 + γ), √(8/n).
    points = int(np.ceil(2 * _LOG_RATIO / np.sqrt(8 / n) / 1.3))
    log_ratio = _LOG_RATIO * ((2 * np.arange(points)[:, None] + 1) / points - 1)
    weight = np.exp(-log_ratio)  # of the rows from c₂ on
    total = weight * sums[..., [n]] + (1 - weight) * sums[..., cuts]
    table = np.empty((len(cuts), len(cuts)))
    for i, cut in enumerate(cuts):
        below = weight * sums[..., [cut]] + (1 - weight) * sums[..., np.minimum(cut, cuts)]
        squares, volume = total[5].copy(), 1.0
        for w, wz, wzz, wd, wzd, _ in (below, total - below):
            determinant = w * wzz - wz**2
            squares -= wd**2 / w + (w * wzd - wz * wd) ** 2 / (w * determinant)
            volume = volume * determinant
        with np.errstate(all="ignore"):
            terms = -0.5 * (log_ratio * (n - cuts) + np.log(volume) + (n - 4) * np.log(squares))
            top = terms.max(axis=0)
            table[i] = top + np.log(np.exp(np.maximum(terms - top, -50.0)).sum(axis=0))
    return table
