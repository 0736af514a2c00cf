"""Draws in negatively correlated pairs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import Array, even_slices
from zvframework._utils.blocks import ROWS_AT_ONCE
from zvframework.draws.design import Design
from zvframework.errors import InputError
from zvframework.samplers.direct import DirectSampler, checked_points, quantile_of, sample_directly
from zvframework.targets.base import Target

_LEVELS = np.array([0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99])  # at which a coupling is tested
_FALSE_ALARM = 1e-8  # the chance that a valid coupling is refused


@frozen
class Antithetic(DirectSampler):
    """Independent pairs of dependent draws. A pair counts as two draws, which are consecutive.

    The variance is 1 + ρ times that of independent draws, where ρ is the correlation of f within
    a pair. So a monotone f gains, and an f that is symmetric under the pairing loses half.

    By default a pair is x and ``target.reflect(x)`` where the target has that method, and
    otherwise ``target.quantile(u)`` and ``target.quantile(1 - u)``.

    See Hammersley and Morton (1956).

    Parameters
    ----------
    coupling : callable, optional
        ``coupling(x, rng)`` maps the target's own draws, shape (n, dim), to their partners. These
        must follow the target too, and are tested for it.
    """

    coupling: Callable[[Array, np.random.Generator], Array] | None = None

    def __attrs_post_init__(self) -> None:
        if self.coupling is not None and not callable(self.coupling):
            raise InputError(
                f"coupling must be a function such as lambda x, rng: -x, but is {self.coupling!r}."
            )

    def design(self, draws: int) -> Design:
        if draws % 2:
            raise InputError(
                f"Antithetic draws come in pairs, so draws must be even, but is {draws}. "
                f"Take {draws + 1}."
            )
        return Design(serial=False, unit=2)

    def generate(
        self, target: Target, chains: int, draws: int, rng: np.random.Generator
    ) -> tuple[Array, None]:
        self.design(draws)
        x = np.empty((chains * draws // 2, 2, target.dim))
        for rows in even_slices(0, len(x), ROWS_AT_ONCE):
            first, second = self._pairs(target, rows.stop - rows.start, rng)
            if self.coupling is not None and rows.start == 0:
                _require_same_distribution(target, first, second)
            _as_records(x)[rows, 0] = _as_records(first)
            _as_records(x)[rows, 1] = _as_records(second)
        return x.reshape(chains, draws, target.dim), None

    def _pairs(self, target: Target, n: int, rng: np.random.Generator) -> tuple[Array, Array]:
        if self.coupling is not None:
            x = sample_directly(target, n, rng)
            try:
                partners = self.coupling(x.copy(), rng)
            except TypeError as error:
                raise InputError(
                    f"coupling(x, rng) failed with {error!r}. It receives a batch of points, and "
                    "a generator that it may ignore: lambda x, rng: -x."
                ) from error
            return x, checked_points(partners, n, target.dim, "coupling")
        if hasattr(target, "reflect"):
            x = sample_directly(target, n, rng)
            return x, checked_points(target.reflect(x), n, target.dim, "reflect")
        quantile, u = quantile_of(target), rng.random((n, target.dim))
        mirrored = 1 - u
        return quantile(u), quantile(mirrored)


def _as_records(x: Array) -> Array:
    """View each point as one item, which NumPy interleaves much faster than a short row."""
    return np.ascontiguousarray(x).view(f"V{x.itemsize * x.shape[-1]}")[..., 0]


def _require_same_distribution(target: Target, x: Array, partners: Array) -> None:
    """Refuse partners that do not follow the distribution of x, since they bias every mean.

    Whatever the dependence, as many pairs must cross any level upwards as downwards. This is
    McNemar's test, on each coordinate and on the log density, which shows their dependence.
    """
    with np.errstate(all="ignore"):
        first, second = (np.column_stack([p, target.log_density(p)]) for p in (x, partners))
    names = [*(f"coordinate {j}" for j in range(target.dim)), "the log density"]
    # The margin keeps rounding from carrying a discrete value across a level.
    levels = np.quantile(first, _LEVELS, axis=0) + 1e-9 * np.abs(first).mean(axis=0)
    before, after = first > levels[:, None], second > levels[:, None]
    up, down = (after & ~before).sum(axis=1), (before & ~after).sum(axis=1)
    p_values = 2 * special.bdtr(np.minimum(up, down), up + down, 0.5)
    if p_values.min() < _FALSE_ALARM / p_values.size:
        level, j = divmod(int(p_values.argmin()), len(names))
        raise InputError(
            f"The coupling changes the distribution: {names[j]} exceeds {levels[level, j]:.4g} in "
            f"{before[level, :, j].mean():.1%} of the draws, but in {after[level, :, j].mean():.1%}"
            " of their partners. Use a map that leaves the target unchanged."
        )
