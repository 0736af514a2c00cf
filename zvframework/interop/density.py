"""The density of another sampler's run, and whether it is still the one that was sampled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_points
from zvframework.targets.base import Target

USE_DOUBLE = (
    "Sample in double precision: call numpyro.enable_x64() or set JAX's jax_enable_x64 first, or "
    "set PyTensor's floatX to float64."
)


@frozen(eq=False)
class RunTarget(Target):
    """A model as it stood when its run was read, compiled in the sampler's own coordinates.

    Compiled code cannot be pickled, and the draws hold their gradients without it. So this target
    is pickled as None, and the draws can still be stored or sent to other processes.

    Parameters
    ----------
    evaluate : callable
        Maps points, shape (n, dim), to log π, shape (n,), and its gradient, shape (n, dim).
    dim : int
    names, bounds : optional
        As for `Target`.
    """

    _evaluate: Callable[[Array], tuple[Array, Array]] = field(repr=False)
    dim: int
    names: Sequence[str] | None = field(default=None, kw_only=True, repr=False)
    bounds: Any = field(default=None, kw_only=True, repr=False)

    def log_density(self, x: Array) -> Array:
        return self.log_density_and_gradient(x)[0]

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        points = as_points(x, self.dim)
        if not len(points):
            return np.empty(0), np.empty((0, self.dim))
        values, gradient = self._evaluate(points)
        return np.asarray(values, dtype=float), np.asarray(gradient, dtype=float)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def __copy__(self) -> RunTarget:
        return self

    def __deepcopy__(self, memo: Any) -> RunTarget:
        return self


def same_density(recomputed: Array, stored: Array) -> bool:
    """Whether two series of log densities agree up to a constant, even in single precision."""
    # 4e-6 is about 32 roundings in single precision; 1e-3 allows for the rounding of the draws.
    return mismatch(recomputed, stored) <= 1e-3 + 4e-6 * float(np.nanmedian(np.abs(stored)))


def identical_density(recomputed: Array, stored: Array) -> bool:
    """Like `same_density`, but to a few roundings in the precision in which they were computed."""
    return mismatch(recomputed, stored) <= 32 * rounding(recomputed, stored) * (
        1 + float(np.nanmedian(np.abs(stored)))
    )


def rounding(*arrays: Array) -> float:
    """Return the relative spacing of the least precise of some arrays of floats."""
    return max(float(np.finfo(np.result_type(array, np.float32)).eps) for array in arrays)


def mismatch(recomputed: Array, stored: Array) -> float:
    """Return the distance from a constant difference that nine in ten draws stay within.

    A NaN in `stored` stands for a draw of which there is no record.
    """
    with np.errstate(all="ignore"):
        gap = (np.ravel(recomputed).astype(float) - np.ravel(stored))[~np.isnan(stored).ravel()]
        return float(np.quantile(np.abs(gap - np.median(gap)), 0.9))
