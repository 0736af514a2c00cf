"""The blocks of a Gibbs sampler.

A *state* is the tuple ``(x,)``, or ``(x, latent)`` where there is a `Latent` block. The user's
functions receive its members as arguments, with one row for each chain or draw.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any, TypeAlias

import numpy as np
from attrs import Attribute, evolve, field, frozen

from zvframework._utils.arrays import Array, as_columns, as_float, as_positions
from zvframework._utils.options import with_state
from zvframework.errors import InputError
from zvframework.samplers.gibbs.base import Law, Shape, of_element
from zvframework.targets.base import Target
from zvframework.targets.bounds import Box, box_of

ChainState: TypeAlias = tuple[Array, ...]


def _as_coordinates(coordinates: int | Iterable[int]) -> int | tuple[int, ...]:
    positions = as_positions(coordinates)
    if not positions or len(set(positions)) < len(positions):
        raise InputError(f"A block needs one or more different coordinates, not {positions}.")
    return positions if isinstance(coordinates, Iterable) else positions[0]


def _require_function(block: object, attribute: Attribute[Any], value: object) -> None:
    if not callable(value):
        raise InputError(
            f"{type(block).__name__} needs a function of the state as its {attribute.name}, such "
            f"as lambda x: ..., but got {value!r}."
        )


@frozen(eq=False)
class _FromScipy(Law):
    distribution: Any

    def draw(self, rng: np.random.Generator, shape: Shape) -> Array:
        return np.asarray(self.distribution.rvs(size=shape, random_state=rng))

    def mean(self) -> Array:
        mean: Array = self.distribution.mean()
        return mean

    def covariance(self) -> Array:
        variance: Array = self.distribution.var()
        return variance

    def log_density(self, values: Array) -> Array:
        law = self.distribution
        return np.asarray(law.logpdf(values) if hasattr(law.dist, "logpdf") else law.logpmf(values))

    def cdf(self, thresholds: Array, shape: Shape, element: int) -> Array:
        law = self.distribution
        named = dict(zip(law.kwds, of_element(shape, element, *law.kwds.values()), strict=True))
        return np.asarray(law.dist.cdf(thresholds, *of_element(shape, element, *law.args), **named))


def as_law(law: Any) -> Law:
    """Interpret what a conditional returned."""
    if isinstance(law, Law):
        return law
    if hasattr(law, "dist") and hasattr(law, "rvs"):
        return _FromScipy(law)
    raise InputError(
        f"A conditional returned {type(law).__name__}, but it must return a distribution and not "
        "a draw: zv.gibbs.Normal(loc, scale), another zv.gibbs.Law, or a frozen univariate "
        "distribution of scipy.stats."
    )


class Update(ABC):
    """What the sampler moves the chains with: one block, or a family of them."""

    @abstractmethod
    def move(self, state: ChainState, which: Array, rng: np.random.Generator) -> None:
        """Update every row in place. Row i takes block ``which[i]`` of the family."""

    def members(self) -> Sequence[Update]:
        """Return the single blocks that this stands for."""
        return [self]

    def bind(self, target: Target, has_latent: bool) -> Update:
        """Return the update with the defaults that the target decides."""
        return self

    def tuned(self, state: ChainState, rng: np.random.Generator) -> Update:
        """Return the update tuned to a batch of typical states."""
        return self


@frozen(eq=False)
class CoordinateUpdate(Update):
    """A single block that changes some coordinates of x."""

    coordinates: int | tuple[int, ...] = field(converter=_as_coordinates)

    @abstractmethod
    def outcomes(self, state: ChainState, rng: np.random.Generator) -> list[tuple[Array, Array]]:
        """Return weights, shape (n,), and values, shape (n, q), that are unbiased for a move."""

    @cached_property
    def columns(self) -> Array:
        """The coordinates as an array of shape (q,)."""
        return np.atleast_1d(self.coordinates)


@frozen(eq=False)
class Conditional(CoordinateUpdate):
    """A block that is drawn from its conditional distribution given all else.

    Parameters
    ----------
    coordinates : int or sequence of int
        Positions in x, counted from 0.
    law : callable
        Maps x, shape (n, dim), to a `Law` or a frozen univariate scipy distribution. Its
        parameters broadcast to (n,) for an int, and to (n, q) for a sequence of q coordinates.
    """

    law: Callable[..., Any] = field(validator=_require_function)

    def given(self, state: ChainState) -> Law:
        """Return the conditional distribution at each row.

        Parameters
        ----------
        state : tuple of array
            x, and the latent summary if there is one.

        Returns
        -------
        Law
        """
        return as_law(self.law(*state))

    def shape(self, rows: int) -> Shape:
        """Return the shape of a draw for this many `rows`."""
        return (rows,) if isinstance(self.coordinates, int) else (rows, len(self.coordinates))

    def move(self, state: ChainState, which: Array, rng: np.random.Generator) -> None:
        where = self.coordinates if isinstance(self.coordinates, int) else self.columns
        state[0][:, where] = self.given(state).draw(rng, self.shape(len(which)))

    def outcomes(self, state: ChainState, rng: np.random.Generator) -> list[tuple[Array, Array]]:
        n = len(state[0])
        values = self.given(state).fresh(rng, self.shape(n))
        return [(np.full(n, 1 / len(values)), value.reshape(n, -1)) for value in values]


@frozen(eq=False)
class SingleSite(Update):
    """One `Conditional` block for each coordinate, all from one function.

    A random scan then moves all chains with one call, though each updates another coordinate.

    Parameters
    ----------
    law : callable
        ``law(x, j)`` returns the `Law` of ``x[i, j[i]]`` for each row i; j has shape (n,).
    coordinates : sequence of int, optional
        By default, all.
    """

    law: Callable[..., Any] = field(validator=_require_function)
    coordinates: Sequence[int] | None = None

    @cached_property
    def _sites(self) -> Array:
        return np.atleast_1d(_as_coordinates(() if self.coordinates is None else self.coordinates))

    def bind(self, target: Target, has_latent: bool) -> Update:
        return self if self.coordinates is not None else evolve(self, coordinates=range(target.dim))

    def members(self) -> Sequence[Update]:
        return [Conditional(j, partial(self._law_at, j)) for j in self._sites.tolist()]

    def move(self, state: ChainState, which: Array, rng: np.random.Generator) -> None:
        sites = self._sites.take(which)
        values = as_law(self.law(*state, sites)).draw(rng, which.shape)
        state[0][np.arange(len(which)), sites] = values

    def _law_at(self, site: int, *state: Array) -> Any:
        return self.law(*state, np.full(len(state[0]), site))


@frozen(eq=False)
class Latent(Update):
    """The block of all latent variables, of which only a summary is kept.

    The other blocks' functions receive that summary after x. It is stored with the draws as the
    record "latent", shape (chain, draw, r).

    Parameters
    ----------
    draw : callable
        ``draw(x, rng)`` draws the latent variables given x, and returns what the other
        conditionals need to know of them, shape (n, r): their sufficient statistics.
    """

    draw: Callable[[Array, np.random.Generator], Array] = field(validator=_require_function)

    def summary(self, x: Array, rng: np.random.Generator) -> Array:
        """Return a new summary for each row of x.

        Parameters
        ----------
        x : array, shape (n, dim)
        rng : numpy.random.Generator

        Returns
        -------
        array, shape (n, r)
        """
        return as_columns(self.draw(x, rng), len(x), "The draw of a Latent block")

    def move(self, state: ChainState, which: Array, rng: np.random.Generator) -> None:
        state[1][:] = self.summary(state[0], rng)


@frozen(eq=False)
class MetropolisStep(CoordinateUpdate):
    """A block that takes one random-walk Metropolis step, with a normal proposal.

    Parameters
    ----------
    coordinates : int or sequence of int
    step_size : float or array of shape (q,), optional
        The proposal's standard deviation. By default the warm-up tunes it.
    log_density : callable, optional
        The conditional's log density at the state, up to terms free of these coordinates. By
        default it is the target's, which will not do where there are latent variables.
    """

    step_size: Any = None
    log_density: Callable[..., Array] | None = None
    _box: Box | None = field(default=None, init=False, repr=False)
    _scale: Any = field(default=1.0, init=False, repr=False)

    def bind(self, target: Target, has_latent: bool) -> Update:
        if has_latent and self.log_density is None:
            raise InputError(
                "Beside a Latent block, a MetropolisStep needs its conditional density given the "
                "latent variables. Pass log_density=lambda x, latent: ...."
            )
        scale = as_float(1.0 if self.step_size is None else self.step_size, "step_size")
        if (
            scale.shape not in ((), self.columns.shape)
            or not ((scale > 0) & (scale < np.inf)).all()
        ):
            raise InputError(
                "step_size must be a positive number, one for each of the block's coordinates, or "
                f"None, but is {self.step_size!r}."
            )
        box = box_of(target.bounds, target.dim)
        density = self.log_density or target.log_density
        return with_state(self, log_density=density, _box=box, _scale=scale)

    def tuned(self, state: ChainState, rng: np.random.Generator) -> Update:
        if self.step_size is not None:
            return self
        # Coordinates that have all moved show their relative scales.
        spread = state[0][:, self.columns].std(axis=0)
        scale = spread if spread.all() else self._scale
        aim, factor, last = 0.234 + 0.206 / len(spread), 4.0, 0.0
        for _ in range(40):
            side = np.sign(with_state(self, _scale=scale).outcomes(state, rng)[0][0].mean() - aim)
            factor, last = factor**0.5 if side != last and last else factor, side
            scale = scale * factor**side
            if factor < 1.1:
                break
        return with_state(self, _scale=scale)

    def move(self, state: ChainState, which: Array, rng: np.random.Generator) -> None:
        ((acceptance, values),) = self.outcomes(state, rng)
        accepted = np.flatnonzero(rng.random(len(which)) < acceptance)
        state[0][accepted[:, None], self.columns] = values[accepted]

    def outcomes(self, state: ChainState, rng: np.random.Generator) -> list[tuple[Array, Array]]:
        assert self.log_density is not None
        x, *latent = state
        y = x.copy()
        y[:, self.columns] += self._scale * rng.standard_normal((len(x), len(self.columns)))
        if self._box is not None:
            y = np.where(self._box.contains(y)[:, None], y, x)
        with np.errstate(all="ignore"):
            ratio = np.exp(self.log_density(y, *latent) - self.log_density(x, *latent))
        # Staying put counts as a rejection, and so does a NaN.
        acceptance = np.where((ratio > 0) & (y != x).any(axis=1), np.minimum(ratio, 1.0), 0.0)
        return [(acceptance, y[:, self.columns])]
