"""The distribution whose expectations are wanted."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, Function, as_count, as_float, as_points
from zvframework._utils.derivatives import differentiate
from zvframework._utils.options import overrides
from zvframework.errors import InputError
from zvframework.targets.bounds import box_of


class Target(ABC):
    """A density π, known up to a constant.

    A subclass must give `dim` and `log_density`. Every method takes a batch of points, an array
    of shape (n, dim). Derivatives that it does not give come from finite differences.

    The differences are of order six, with a step for each point that suits the local scale and
    stays inside any boundary. They are accurate to about 1e-9, and cost about 12 evaluations for
    each coordinate.

    Three more methods are looked for by the samplers that need them: ``quantile(u)`` maps uniform
    points to draws for `Stratified` and `Antithetic`, ``reflect(x)`` gives the mirror images for
    `Antithetic`, and ``gibbs_blocks()`` gives the blocks of `Gibbs`.

    Attributes
    ----------
    dim : int
        The number of coordinates.
    names : sequence of str, optional
        A name for each coordinate.
    bounds : sequence of (lower, upper), optional
        The support of each coordinate, with None or an infinity for an open side.
    discrete : bool
        Whether the coordinates take only isolated values, so that there is no gradient.
    """

    if TYPE_CHECKING:

        @property
        def dim(self) -> int: ...
        @property
        def names(self) -> Sequence[str] | None: ...
        @property
        def bounds(self) -> Any: ...
        @property
        def discrete(self) -> bool: ...
    else:  # plain attributes, so that a subclass can set them in any way that it likes
        names = None
        bounds = None
        discrete = False

    @abstractmethod
    def log_density(self, x: Array) -> Array:
        """Return log π(x) up to a constant; −inf outside the support.

        Parameters
        ----------
        x : array, shape (n, dim)

        Returns
        -------
        array, shape (n,)
        """

    # Optional: exact derivatives, in place of finite differences.

    def gradient(self, x: Array) -> Array:
        """Return s = ∇log π(x).

        Parameters
        ----------
        x : array, shape (n, dim)

        Returns
        -------
        array, shape (n, dim)
        """
        if overrides(self, Target, "log_density_and_gradient"):
            return self.log_density_and_gradient(x)[1]
        return differences(self, x, 1)

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        """Return log π(x) and s. Override it where the two share work.

        Parameters
        ----------
        x : array, shape (n, dim)

        Returns
        -------
        log_density : array, shape (n,)
        gradient : array, shape (n, dim)
        """
        return self.log_density(x), self.gradient(x)

    def laplacian(self, x: Array) -> Array:
        """Return Δlog π(x).

        Parameters
        ----------
        x : array, shape (n, dim)

        Returns
        -------
        array, shape (n,)
        """
        laplacian: Array = differences(self, x, 2).sum(axis=1)
        return laplacian

    @property
    def has_gradient(self) -> bool:
        """Whether the gradient is the target's own, and not a finite difference."""
        return overrides(self, Target, "gradient", "log_density_and_gradient")

    # Optional: what to estimate, and how to sample.

    def quantities(self, x: Array) -> Mapping[str, Array]:
        """Return the quantities to estimate by default. With none, the coordinates are estimated.

        Parameters
        ----------
        x : array, shape (n, dim)

        Returns
        -------
        mapping of str to array of shape (n, ...)
        """
        return {}

    def initial_point(self) -> Array:
        """Return a point, shape (dim,), from which samplers search for the bulk of π."""
        box = box_of(self.bounds, self.dim)
        return np.zeros(self.dim) if box is None else box.constrain(np.zeros(self.dim))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        """Return independent draws, where π can be sampled directly.

        Parameters
        ----------
        n : int
        rng : numpy.random.Generator

        Returns
        -------
        array, shape (n, dim)
        """
        raise InputError(
            f"{type(self).__name__} cannot be sampled directly. Give it a method "
            "sample(n, rng), or use a Markov chain sampler such as zv.MALA()."
        )


@frozen(eq=False)
class WrappedTarget(Target):
    """A density that is computed from that of `inner`."""

    inner: Target

    @property
    def dim(self) -> int:
        return self.inner.dim

    @property
    def has_gradient(self) -> bool:
        return self.inner.has_gradient


def bounded_log_density(target: Target) -> Function:
    """Return log π as a function that is −inf outside the bounds, and is not evaluated there."""
    box = box_of(target.bounds, target.dim)

    @np.errstate(all="ignore")
    def log_density(x: Array) -> Array:
        if box is None or (inside := box.covers(x)).all():
            return target.log_density(x)
        values = np.full(len(x), -np.inf)
        if inside.any():
            values[inside] = target.log_density(x[inside])
        return values

    return log_density


def probe_log_density(
    target: Target,
    x: Array,
    tolerated: tuple[type[Exception], ...] = (ArithmeticError, ValueError),
) -> Array:
    """Return log π, with −inf wherever it is not finite or cannot be evaluated.

    Parameters
    ----------
    target : Target
    x : array, shape (n, dim)
    tolerated : tuple of exception classes
        What the density may raise at a point outside its domain, as `math.log` does.

    Returns
    -------
    array, shape (n,)
    """
    if not len(x):
        return np.empty(0)
    try:
        with np.errstate(all="ignore"):
            values = as_float(target.log_density(x), "log_density").reshape(len(x))
    except tolerated:
        if len(x) == 1:
            return np.array([-np.inf])
        return np.concatenate([probe_log_density(target, point[None], tolerated) for point in x])
    return np.where(np.isfinite(values), values, -np.inf)


def differences(target: Target, x: Array, order: int) -> Array:
    """Return the first or second derivatives of log π along each axis, by finite differences."""
    box, inside = box_of(target.bounds, target.dim), bounded_log_density(target)
    x = as_points(x, target.dim)
    gaps = 1.0 if box is None else np.minimum(*box.gaps(x))
    unit = np.where((gaps > 0) & (gaps < 1e-20), gaps, 1.0)  # below the reach of the search
    axes = None if (unit == 1).all() else unit[:, :, None] * np.eye(target.dim)
    derivatives: Array = differentiate(inside, x, order, axes, log_density=True) / unit**order
    return derivatives


def as_dim(dim: int) -> int:
    """Check a `dim` argument."""
    return as_count(dim, "dim")


@frozen(eq=False)
class FunctionTarget(Target):
    """A target made of plain functions.

    Parameters
    ----------
    log_density : callable
        Maps one point, shape (dim,), to log π up to a constant.
    dim : int
    gradient : callable, optional
        Maps one point to ∇log π, shape (dim,).
    vectorized : bool
        Whether both functions take a batch of shape (n, dim) instead, which is much faster.
    names, bounds : optional
        As for `Target`.
    """

    _log_density: Callable[[Array], Any]
    dim: int = field(converter=as_dim)
    _gradient: Callable[[Array], Any] | None = None
    vectorized: bool = False
    names: Sequence[str] | None = field(default=None, kw_only=True)
    bounds: Any = field(default=None, kw_only=True)

    def log_density(self, x: Array) -> Array:
        return self._evaluate(self._log_density, x, (), "log_density")

    def gradient(self, x: Array) -> Array:
        if self._gradient is None:
            return differences(self, x, 1)
        return self._evaluate(self._gradient, x, (self.dim,), "gradient")

    @property
    def has_gradient(self) -> bool:
        return self._gradient is not None

    def _evaluate(
        self, function: Callable[[Array], Any], x: Array, shape: tuple[int, ...], what: str
    ) -> Array:
        x = as_points(x, self.dim)
        if self.vectorized:
            return as_float(function(x), what)
        try:
            values = as_float([function(point) for point in x], what)
        except IndexError as error:
            raise InputError(
                f"{what} failed on one point of shape ({self.dim},): {error}. If it takes a "
                "batch of points, pass vectorized=True; otherwise check dim."
            ) from error
        if values.size != len(x) * int(np.prod(shape)):
            raise InputError(
                f"{what} returned shape {values.shape[1:]} for one point, but {shape} is needed. "
                "If it takes a batch of points, pass vectorized=True."
            )
        return values.reshape(len(x), *shape)
