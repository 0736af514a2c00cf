"""Centring, scaling and decorrelating the coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, indexed_names
from zvframework._utils.options import changed_options, require_adapted, with_state
from zvframework._utils.protocols import Rows
from zvframework.coordinates.base import CoordinateMap
from zvframework.coordinates.frame import Frame
from zvframework.errors import InputError
from zvframework.targets.base import Target, WrappedTarget


@frozen(repr=False)
class Whitening(CoordinateMap):
    """The affine map that gives the draws mean zero, unit variances and no correlations.

    Under it `Schrodinger` has the controls of the covariance metric.

    Parameters
    ----------
    centre : bool
        Whether to subtract the mean.
    scale : bool
        Whether to divide by the standard deviations. With False nothing is rotated either.
    condition : float
        The coordinates are rotated only if the condition number of their correlations is above
        this, and there are twice as many draws as coordinates. With ``np.inf`` they never are.

    Examples
    --------
    >>> zv.Schrodinger(maps=zv.Whitening())
    Schrodinger(maps=[Whitening()])
    """

    centre: bool = field(default=True, kw_only=True)
    scale: bool = field(default=True, kw_only=True)
    condition: float = field(default=1.0, kw_only=True)
    _frame: Frame | None = field(default=None, init=False)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.condition, Real) or not self.condition >= 1:
            raise InputError(f"condition must be at least 1, but is {self.condition!r}.")

    def frame_for(self, x: Array) -> Frame:
        """Return the affine map that suits the points `x`, of shape (n, dim)."""
        if self.scale:
            return Frame.fit(x, centred=self.centre, condition=self.condition)
        return Frame(x.mean(axis=0) if self.centre else np.zeros(x.shape[1]), np.ones(x.shape[1]))

    def adapt(self, sample: Rows) -> Whitening:
        return with_state(self, _frame=self.frame_for(sample.x))

    def transform(self, x: Array, score: Array) -> tuple[Array, Array]:
        return self.points(x), self._fitted.scores(score).T

    def points(self, x: Array) -> Array:
        return self._fitted.points(x).T

    def rename(self, names: Sequence[str]) -> Sequence[str]:
        if self._fitted.rotation is None:
            return [f"scaled({name})" for name in names]
        return indexed_names("whitened", (len(names),))

    def moved_target(self, target: Target) -> Target:
        return _InFrame(target, self._fitted)

    @property
    def _fitted(self) -> Frame:
        return require_adapted(self, self._frame)

    def __repr__(self) -> str:
        return changed_options(self)


AS_WRITTEN = Whitening(centre=False, scale=False)
"""The coordinates themselves, for trial functions whose coefficients or means are given."""

WELL_CONDITIONED = Whitening(condition=100.0)
"""Rotated only where the powers of correlated coordinates would cost a fit its digits."""

DECORRELATED = Whitening(condition=2.0)
"""Rotated unless already nearly uncorrelated, as a penalty on ‖θ‖² or a radial kernel needs."""


@frozen(eq=False)
class _InFrame(WrappedTarget):
    """The density of z = A(x − centre), whose Jacobian is constant."""

    frame: Frame

    def log_density(self, x: Array) -> Array:
        return self.inner.log_density(self.frame.restored(x))

    def gradient(self, x: Array) -> Array:
        return self.frame.scores(self.inner.gradient(self.frame.restored(x))).T
