"""A SciPy distribution as a target."""

from __future__ import annotations

from functools import cached_property
from typing import Any, cast

import numpy as np
from attrs import frozen
from scipy import special

from zvframework._utils.arrays import Array, as_points
from zvframework._utils.options import overrides
from zvframework.errors import InputError
from zvframework.targets.base import Target
from zvframework.targets.checks import require_target


@frozen(eq=False)
class Distribution(Target):
    """A frozen SciPy distribution, such as ``scipy.stats.gamma(3)``.

    Its support becomes the bounds, and its gradient comes from finite differences. Parameters
    given as vectors make independent coordinates. Multivariate distributions with a density on
    all of their space, and the newer objects such as ``scipy.stats.Normal()``, work too.

    Parameters
    ----------
    distribution : scipy.stats distribution
    """

    distribution: Any

    def __attrs_post_init__(self) -> None:
        try:
            point = self.sample(2, np.random.default_rng(0))
            usable = bool(np.isfinite(self.log_density(point)).all())
        except (AttributeError, TypeError, ValueError):
            usable = False
        if not usable:
            raise InputError(
                "Distribution needs a SciPy distribution with valid parameters filled in, such as "
                f"scipy.stats.gamma(3), but got {self.distribution!r}."
            )

    @cached_property
    def dim(self) -> int:
        return int(np.size(self._draw((), np.random.default_rng(0))))

    @cached_property
    def bounds(self) -> Array | None:
        if not self._univariate:
            return None
        return np.column_stack([np.broadcast_to(b, self.dim) for b in self.distribution.support()])

    @property
    def log_normalizer(self) -> float:
        """The log of the integral of exp(`log_density`), which SciPy has normalised."""
        return 0.0

    def log_density(self, x: Array) -> Array:
        method = self.distribution.logpmf if self.discrete else self.distribution.logpdf
        total: Array = np.reshape(method(as_points(x, self.dim)), (len(x), -1)).sum(axis=1)
        return total

    def gradient(self, x: Array) -> Array:
        self._require_continuous()
        return super().gradient(x)

    def laplacian(self, x: Array) -> Array:
        self._require_continuous()
        return super().laplacian(x)

    @property
    def has_gradient(self) -> bool:
        return overrides(self, Distribution, "gradient", "log_density_and_gradient")

    def _require_continuous(self) -> None:
        if self.discrete:
            raise InputError(
                "A discrete distribution has no gradient. Use controls and samplers that need "
                "none, such as zv.KnownMean and zv.Stratified."
            )

    def initial_point(self) -> Array:
        return np.median(self.sample(15, np.random.default_rng(0)), axis=0)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        shape = (n, self.dim) if self._univariate and hasattr(self.distribution, "rvs") else (n,)
        return np.asarray(self._draw(shape, rng), dtype=float).reshape(n, self.dim)

    def quantile(self, u: Array) -> Array:
        """Map uniform points of the unit cube to draws, by the inverse distribution function.

        Parameters
        ----------
        u : array, shape (n, dim)

        Returns
        -------
        array, shape (n, dim)
        """
        if self._univariate:
            inverse = getattr(self.distribution, "ppf", None) or self.distribution.icdf
            return np.asarray(inverse(u), dtype=float)
        if hasattr(self.distribution, "cov_object"):  # the multivariate normal
            variances, axes = np.linalg.eigh(self.distribution.cov)
            root = axes * np.sqrt(np.maximum(variances, 0.0))
            longest_first = root.T[::-1]
            x: Array = self.distribution.mean + special.ndtri(u) @ longest_first
            return x
        raise InputError(
            f"{type(self.distribution).__name__} has no inverse distribution function. Use "
            "zv.models.StudentT, independent coordinates, or a zv.models.Simulation."
        )

    @cached_property
    def discrete(self) -> bool:
        if not hasattr(self.distribution, "logpdf"):
            return True
        # The newer objects have both methods, and give a point with mass an infinite density.
        point = self.sample(1, np.random.default_rng(0))
        return hasattr(self.distribution, "pmf") and bool(np.all(self.distribution.pmf(point) > 0))

    @property
    def _univariate(self) -> bool:
        return hasattr(self.distribution, "support")

    def _draw(self, shape: tuple[int, ...], rng: np.random.Generator) -> Any:
        if hasattr(self.distribution, "rvs"):
            return self.distribution.rvs(**({"size": shape} if shape else {}), random_state=rng)
        return self.distribution.sample(shape, rng=rng)


def as_target(given: Any) -> Target:
    """Return a target as it is, and wrap a SciPy distribution."""
    if not isinstance(given, Target) and (hasattr(given, "logpdf") or hasattr(given, "logpmf")):
        return Distribution(given)
    require_target(given)
    return cast(Target, given)
