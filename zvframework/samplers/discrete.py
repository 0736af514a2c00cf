"""Metropolis on a discrete space, where Pg is a sum over neighbours."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, as_count, as_float
from zvframework._utils.blocks import CACHED_VALUES, cached_slices
from zvframework._utils.options import overrides
from zvframework._utils.protocols import Family, Rows
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.run import State, Trace
from zvframework.draws.transition import Kernel
from zvframework.errors import InputError
from zvframework.samplers.base import Sampler
from zvframework.samplers.finite import TransitionMatrix
from zvframework.samplers.start import first_points
from zvframework.targets.base import Target
from zvframework.targets.bounds import as_bounds
from zvframework.targets.checks import require_target
from zvframework.targets.discrete import DiscreteTarget

_MOST_STATES = 4096  # their dense transition matrix takes 134 MB
_CHECKED_MOVES = 8  # the length of the walk along which the moves are checked


@frozen(eq=False)
class _Lattice(DiscreteTarget):
    """Any target on the integers, whose moves add ±1 to one coordinate."""

    inner: Target

    @property
    def dim(self) -> int:
        return self.inner.dim

    @property
    def moves(self) -> int:
        return 2 * self.dim

    @cached_property
    def _limits(self) -> Array | None:
        return as_bounds(self.inner.bounds, self.dim)

    def log_density(self, x: Array) -> Array:
        return self.inner.log_density(x)

    def neighbour(self, x: Array, move: Array) -> Array:
        rows, (j, up) = np.arange(len(x)), np.divmod(move, 2)
        y, values = x.copy(), x[rows, j] + (2 * up - 1)
        if self._limits is not None:
            inside = (self._limits[j, 0] <= values) & (values <= self._limits[j, 1])
            values = np.where(inside, values, x[rows, j])
        y[rows, j] = values
        return y


@frozen(eq=False)
class NeighbourKernel(Kernel):
    """Pg(x) − g(x) = Σ min(1, π(y)/π(x))·(g(y) − g(x)) / moves, over the neighbours y of x."""

    space: DiscreteTarget

    reversible = True
    discrete = True

    @classmethod
    def on(cls, target: Target) -> NeighbourKernel:
        """Return the kernel of a `DiscreteTarget`, or else that of the integers."""
        return cls(target if isinstance(target, DiscreteTarget) else _Lattice(target))

    def exact(self, trial: Family) -> bool:
        return True

    def successors(self, block: Rows) -> Iterator[tuple[Array, Array]]:
        for weights, points in self.leaving(block.x):
            yield from zip(weights, points, strict=True)

    def increment(self, trial: Family, block: Rows) -> Array:
        # A rejection repeats the state, and with it the whole sum.
        moved = np.append(True, (block.x[1:] != block.x[:-1]).any(axis=1))
        x = block.x[moved]
        here = np.asarray(trial.value(x), dtype=float)
        total = np.zeros(here.shape)
        for weights, points in self.leaving(x, here.shape[1]):
            there = trial.value(points.reshape(-1, x.shape[1])).reshape(-1, *here.shape)
            total += np.einsum("mn,mnk->nk", weights, there - here)
        return np.asarray(total[np.cumsum(moved) - 1])

    def leaving(self, x: Array, columns: int = 0) -> Iterator[tuple[Array, Array]]:
        """Yield the chance of each move from the states x, and its end, a few moves at a time.

        The shapes are (moves, n) and (moves, n, dim). A move that cannot be made stays at x.
        """
        (n, dim), here, moves = x.shape, self.baseline(x), self.space.moves
        for part in cached_slices(moves, n * (dim + columns)):
            count, move = part.stop - part.start, np.arange(moves)[part].repeat(n)
            starts = np.tile(x, (count, 1))
            y, acceptance, _ = self.propose(starts, np.tile(here, count), move)
            if not acceptance.all():
                y = np.where(acceptance[:, None] > 0, y, starts)
            yield acceptance.reshape(count, n) / moves, y.reshape(count, n, dim)

    def baseline(self, x: Array) -> Array:
        """Return log π(x), or zeros if the target computes its own ratios."""
        return np.zeros(len(x)) if self._local else self.space.log_density(x)

    def propose(self, x: Array, here: Array, move: Array) -> tuple[Array, Array, Array]:
        """Return the neighbours, the probability of accepting them, and their `baseline`."""
        y = self.space.neighbour(x, move)
        with np.errstate(all="ignore"):
            there = self.baseline(y)
            change = self.space.log_ratio(x, move) if self._local else there - here
            return y, np.exp(np.minimum(np.fmax(change, -np.inf), 0.0)), there

    @cached_property
    def _local(self) -> bool:
        return overrides(self.space, DiscreteTarget, "log_ratio")


@defers_to_overrides
@frozen
class DiscreteMetropolis(Sampler):
    """Metropolis that proposes one of finitely many neighbours, all equally likely.

    A `DiscreteTarget` says what the neighbours are. Any other target is taken to live on the
    integers within its bounds, and a move adds ±1 to one coordinate. Pg is exact for every
    trial family.
    """

    stretch: ClassVar[int | None] = 256

    def kernel(self, target: Target) -> NeighbourKernel:
        return NeighbourKernel.on(target)

    def start(
        self, target: Target, chains: int, rng: np.random.Generator, initial: Array | None
    ) -> State:
        if isinstance(target, DiscreteTarget):
            x = first_points(target, chains, rng, initial)
            _require_symmetric(target, x[:1], rng)
            return State(x)
        given = np.round(target.initial_point()) if initial is None else initial
        x = first_points(target, chains, rng, given)
        if (x != np.round(x)).any():
            raise InputError(
                f"The initial point {x[0]} is not made of integers. For states of another kind, "
                "subclass zv.DiscreteTarget."
            )
        return State(x)

    def step(self, target: Target, state: State, rng: np.random.Generator) -> State:
        return DiscreteMetropolis.advance(self, target, state, 1, rng).last_step()

    def advance(self, target: Target, state: State, steps: int, rng: np.random.Generator) -> Trace:
        # A subclass with a step of its own has no kernel, and may still call this one's.
        kernel = self.kernel(target) or NeighbourKernel.on(target)
        x, size = state.x, (steps, len(state.x))
        moves, thresholds = rng.integers(kernel.space.moves, size=size), rng.random(size)
        path, acceptance = np.empty((*size, target.dim)), np.empty(size)
        here = kernel.baseline(x)
        for t in range(steps):
            path[t] = x
            y, acceptance[t], there = kernel.propose(x, here, moves[t])
            accepted = thresholds[t] < acceptance[t]
            x, here = np.where(accepted[:, None], y, x), np.where(accepted, there, here)
        records = {"acceptance": acceptance.T}
        return Trace(path.swapaxes(0, 1), State(x), records=records, evaluations=acceptance.size)

    def transition_matrix(self, target: Target, initial: Any = None) -> TransitionMatrix:
        """Return the kernel as a matrix over the states that the chain can reach, in sorted order.

        There may be at most 4,096 of them.

        Parameters
        ----------
        target : Target
        initial : array, shape (dim,), optional
            Where the search starts, as for `sample`.

        Returns
        -------
        TransitionMatrix
        """
        require_target(target)
        kernel = self.kernel(target)
        frontier = self.start(target, 1, np.random.default_rng(0), initial).x
        number = {tuple(frontier[0].tolist()): 0}
        entries: list[tuple[int, int, float]] = []
        while len(frontier):
            seen = len(number)
            for weights, points in kernel.leaving(frontier):
                for move, i in np.argwhere(weights).tolist():
                    j = number.setdefault(tuple(points[move, i].tolist()), len(number))
                    entries.append((seen - len(frontier) + i, j, weights[move, i]))
            if len(number) > _MOST_STATES:
                raise InputError(
                    f"The chain reaches more than {_MOST_STATES:,} states, too many for a matrix. "
                    "Declare bounds, or sample: Pg is exact without the matrix."
                )
            frontier = np.array(list(number)[seen:])
        matrix = np.zeros((len(number), len(number)))
        for i, j, weight in entries:
            matrix[i, j] += weight
        matrix += np.diag(np.maximum(1 - matrix.sum(axis=1), 0.0))
        order = [number[state] for state in sorted(number)]
        return TransitionMatrix(matrix[np.ix_(order, order)], sorted(number))


def _require_symmetric(target: DiscreteTarget, x: Array, rng: np.random.Generator) -> None:
    """Follow a few moves from the state x, shape (1, dim), and check each one both ways."""
    name = type(target).__name__
    moves = np.arange(as_count(getattr(target, "moves", None), f"{name}.moves"))

    def around(point: Array) -> Array:
        copies = np.repeat(point, len(moves), axis=0)
        neighbours = as_float(target.neighbour(copies, moves), f"{name}.neighbour")
        if neighbours.shape != copies.shape or (copies != point).any():
            raise InputError(
                f"{name}.neighbour must return a new array shaped like x, {copies.shape}, and "
                f"leave x as it is. It returned shape {neighbours.shape}."
            )
        return neighbours

    for move in rng.choice(moves, _CHECKED_MOVES):
        ahead = around(x)
        y, some = ahead[[move]], np.roll(moves, -move)[: max(CACHED_VALUES // x.size, 1)]
        with np.errstate(all="ignore"):
            here = target.log_density(x)
            _require_ratios(target, x, some, target.log_density(ahead[some]) - here)
            if not np.isfinite(target.log_density(y) - here)[0]:
                continue
        there, back = (ahead == y).all(axis=1).sum(), (around(y) == x).all(axis=1).sum()
        if there != back:
            raise InputError(
                f"{there} of {name}'s moves lead from {x[0]} to {y[0]}, and {back} lead back. "
                "Make the moves symmetric; one that is impossible should return x itself."
            )
        x = y


def _require_ratios(target: DiscreteTarget, x: Array, moves: Array, changes: Array) -> None:
    """Compare `log_ratio` with the `changes` that some `moves` make to the log density at x."""
    given = target.log_ratio(np.repeat(x, len(moves), axis=0), moves)
    if (wrong := np.isfinite(changes) & ~np.isclose(given, changes, rtol=1e-6, atol=1e-6)).any():
        j = wrong.argmax()
        raise InputError(
            f"{type(target).__name__}.log_ratio is {given[j]:.6g} for move {moves[j]} from {x[0]}, "
            f"but log_density changes by {changes[j]:.6g}. Correct it, or remove it."
        )
