"""The weights w that multiply a trial family, where they are known by their logarithms."""

from __future__ import annotations

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, as_float, as_points
from zvframework._utils.derivatives import curvature
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.targets.base import Target
from zvframework.targets.bounds import Box
from zvframework.trials.base import TrialFunction, sample_box

_SHIFT_UNIT = 100.0  # log w is shifted by a multiple of this, so that w² cannot overflow
_CONSTANT = 1e-10  # a range of log w that only rounding makes
_LEAST_GAP = 1e-60  # stands for a draw on a bound, whose weight and its slope have finite limits


@frozen(eq=False)
class PowerProduct(TrialFunction):
    """The single function w = exp(Σ power × log density − shift) of some targets."""

    factors: tuple[tuple[float, Target], ...]
    shift: float = 0.0
    has_derivatives: bool = field(default=False, kw_only=True)

    known_smooth = True

    def log_value(self, x: Array) -> Array:
        """Return log w, shape (n,)."""
        logs = (power * factor.log_density(x) for power, factor in self.factors)
        return sum(logs, np.full(len(x), -self.shift))

    def value(self, x: Array) -> Array:
        return np.exp(self.log_value(x))[:, None]

    def gradient(self, x: Array) -> Array:
        return (self.value(x) * self.log_gradient(x))[:, None]

    def laplacian(self, x: Array) -> Array:
        return self.diffusion(x, np.zeros(x.shape))

    def diffusion(
        self, x: Array, drift: Array, metric: Array | None = None, *, factor: float = 1.0
    ) -> Array:
        slope = self.log_gradient(x)
        total = np.vecdot(slope, drift + times(metric, slope))
        for power, target in self.factors:
            if metric is None:
                total += power * target.laplacian(x)
            else:
                total += power * curvature(target.log_density, x, metric, log_density=True)
        return np.asarray(factor * self.value(x) * total[:, None])

    def adapt(self, sample: Block) -> PowerProduct:
        with np.errstate(all="ignore"):
            logs = evolve(self, shift=0.0).log_value(sample.x)
            typical, varies = float(np.median(logs)), not np.ptp(logs) < _CONSTANT
        if not np.isfinite(typical):
            raise InputError(
                f"The logarithm of the weight is {typical} at typical draws. q must be positive "
                "there: return log q itself, without exponentiating on the way."
            )
        # A round shift is the same on every run, so that coefficients carry over between runs.
        shift = _SHIFT_UNIT * round(typical / _SHIFT_UNIT)
        # Where q is √π, differences would leave the constant a control made of their own errors.
        return (
            evolve(self, shift=shift) if varies else evolve(self, factors=(), shift=shift - typical)
        )

    def as_written(self, sample: Block) -> TrialFunction:
        return self.adapt(sample.as_written())

    def log_gradient(self, x: Array) -> Array:
        """Return ∇log w, shape (n, dim), which is finite even where w overflows."""
        return sum((p * factor.gradient(x) for p, factor in self.factors), np.zeros(x.shape))


def log_gradient(weight: TrialFunction, x: Array) -> Array:
    """Return ∇log w for any single function w, shape (n, dim)."""
    if isinstance(weight, PowerProduct):
        return weight.log_gradient(x)
    return weight.gradient(x)[:, 0] / weight.value(x)


def times(metric: Array | None, v: Array) -> Array:
    """Return Mv, shape (n, dim), for M as in `TrialFunction.diffusion`."""
    if metric is None:
        return v
    return metric * v if metric.ndim == 2 else np.vecdot(metric, v[:, None])


@frozen
class BoxWeight:
    """The b of `Weighted` that vanishes on the declared bounds: ∏ (x − lower)ᵖ(upper − x)ᵖ.

    An open side has no factor.

    Parameters
    ----------
    power : float
        p. With 2, b and its gradient both vanish, as `Schrodinger` needs. For `SteinField` 1 is
        enough, and gains more.
    """

    power: float = 2

    def __attrs_post_init__(self) -> None:
        power = as_float(self.power, "power")
        if power.ndim or not 0 < power < np.inf:
            raise InputError(f"power must be a positive number, but is {self.power!r}.")

    def on(self, sample: Block) -> PowerProduct:
        """Return the weight for the bounds of the draws in `sample`."""
        if sample.draws.bounds is None:
            raise InputError(
                "BoxWeight vanishes on the bounds, and these draws have none. Declare them on the "
                "target, or as zv.Draws(x, gradient=g, bounds=[(0, None)])."
            )
        return PowerProduct(((self.power, _Gaps(sample_box(sample))),), has_derivatives=True)


@frozen(eq=False)
class _Gaps(Target):
    """The product of the distances to all bounds."""

    box: Box

    @property
    def dim(self) -> int:
        return len(self.box.lower)

    def log_density(self, x: Array) -> Array:
        left, right = self._gaps(x)
        return np.asarray((np.log(left) + np.log(right)).sum(axis=1))

    def gradient(self, x: Array) -> Array:
        left, right = self._gaps(x)
        return np.asarray(np.isfinite(self.box.lower) / left - np.isfinite(self.box.upper) / right)

    def laplacian(self, x: Array) -> Array:
        left, right = self._gaps(x)
        bends = np.isfinite(self.box.lower) / left**2 + np.isfinite(self.box.upper) / right**2
        return np.asarray(-bends.sum(axis=1))

    def _gaps(self, x: Array) -> Array:
        gaps = np.array(self.box.gaps(as_points(x, self.dim)))
        return np.where(gaps < 0, np.nan, np.maximum(gaps, _LEAST_GAP))
