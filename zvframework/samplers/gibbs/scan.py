"""A target's Gibbs blocks, checked and put in order, and the loops that run them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, as_float
from zvframework.errors import InputError
from zvframework.samplers.gibbs.checks import (
    block_name,
    coordinate_names,
    has_atoms,
    known_moments,
    require_agreement,
    require_all_coordinates,
)
from zvframework.samplers.gibbs.transition import Choice, GibbsKernel
from zvframework.samplers.gibbs.updates import ChainState, CoordinateUpdate, Latent, Update
from zvframework.targets.base import Target


@frozen(eq=False)
class Scan:
    """Blocks that are bound to a target.

    Attributes
    ----------
    updates : tuple of Update
        As the user gave them: a `SingleSite` is one update, and stands for several blocks.
    probabilities : array, shape (blocks,)
    moments : tuple of int
        How many moments of each block's move are known.
    discrete : bool
        Whether some coordinate takes isolated values.
    """

    target: Target
    updates: tuple[Update, ...]
    random: bool
    probabilities: Array = field(factory=lambda: np.empty(0))
    moments: tuple[int, ...] = ()
    discrete: bool = False

    @classmethod
    def of(
        cls, target: Target, updates: Sequence[Any], random: bool, probabilities: Any, x: Array
    ) -> Scan:
        """Bind the blocks, and try each one out at the points x."""
        for update in updates:
            if not isinstance(update, Update):
                raise InputError(
                    "Each Gibbs block must be a Conditional, SingleSite, Latent or MetropolisStep "
                    f"from zv.gibbs, but one is {update!r}."
                )
        latents = sum(isinstance(update, Latent) for update in updates)
        if latents > 1:
            raise InputError("There can be one Latent block. Draw all latent variables in it.")
        scan = cls(target, tuple(update.bind(target, latents > 0) for update in updates), random)
        moving = [block for block in scan.blocks if isinstance(block, CoordinateUpdate)]
        require_all_coordinates(target, moving)
        # No shape can be mistaken for another if the number of rows is unlike every width.
        rows = min({*range(3, target.dim + 5)} - {target.dim, *(len(b.columns) for b in moving)})
        state = scan.state(x[np.arange(rows) % len(x)], np.random.default_rng(0))
        chances = _as_probabilities(probabilities, len(scan.blocks))
        moments = tuple(known_moments(target, block, state) for block in scan.blocks)
        if not latents:
            require_agreement(target, moving, state[0])
        discrete = any(has_atoms(block, state) for block in moving)
        return evolve(scan, probabilities=chances, moments=moments, discrete=discrete)

    @cached_property
    def blocks(self) -> tuple[Update, ...]:
        """The single blocks, in order."""
        return tuple(member for update in self.updates for member in update.members())

    def state(self, x: Array, rng: np.random.Generator, latent: Array | None = None) -> ChainState:
        """Return a copy of the whole state, drawing the latent variables if none are given."""
        x = np.array(x, dtype=float)
        for update in self.updates:
            if isinstance(update, Latent):
                return x, np.array(update.summary(x, rng) if latent is None else latent)
        return (x,)

    def tuned(self, state: ChainState, rng: np.random.Generator) -> Scan:
        """Return the scan with its Metropolis steps tuned to a batch of typical states."""
        return evolve(self, updates=tuple(update.tuned(state, rng) for update in self.updates))

    def kernel(self) -> GibbsKernel:
        """Return the kernel to leave on the draws."""
        rows = zip(self.blocks, self.probabilities.tolist(), self.moments, strict=True)
        choices: dict[str, Choice] = {}
        for block, probability, moments in rows:
            if isinstance(block, CoordinateUpdate):
                name = block_name(self.target, block)
                while name in choices:
                    name += " again"
                choices[name] = Choice(name, block, probability, moments)
        has_latent = len(choices) < len(self.blocks)
        return GibbsKernel(tuple(choices.values()), has_latent, self.random, self.discrete)

    def run(self, state: ChainState, steps: int, rng: np.random.Generator) -> list[Array]:
        """Advance `state` in place, and return its members' paths, shape (chain, step, ...)."""
        paths = [np.empty((steps, *member.shape)) for member in state]
        moves = self._random_steps if self.random else self._sweeps
        for t in moves(state, steps, rng):
            for path, member in zip(paths, state, strict=True):
                path[t] = member
        if not all(np.isfinite(member).all() for member in state):
            self._explain(paths, state)
        return [path.swapaxes(0, 1) for path in paths]

    def _sweeps(self, state: ChainState, steps: int, rng: np.random.Generator) -> Iterator[int]:
        """Yield the number of each step, and then make it."""
        only = np.zeros(len(state[0]), dtype=int)
        for t in range(steps):
            yield t
            for block in self.blocks:
                block.move(state, only, rng)

    def _random_steps(
        self, state: ChainState, steps: int, rng: np.random.Generator
    ) -> Iterator[int]:
        """Like `_sweeps`. Every chain chooses its own block, so that chains stay independent."""
        count, size = len(self.probabilities), (steps, len(state[0]))
        even = np.ptp(self.probabilities) == 0
        chosen = rng.choice(count, size, p=None if even else self.probabilities)
        if len(self.updates) == 1:
            for t, which in enumerate(chosen):
                yield t
                self.updates[0].move(state, which, rng)
            return
        sizes = [len(update.members()) for update in self.updates]
        owner = np.repeat(np.arange(len(sizes)), sizes)[chosen]
        order = np.argsort(owner, axis=1, kind="stable")
        within = np.take_along_axis(chosen - (np.cumsum(sizes) - sizes)[owner], order, axis=1)
        edges = np.array([(owner < i).sum(axis=1) for i in range(len(sizes) + 1)]).T.tolist()
        for t, (rows, which, cuts) in enumerate(zip(order, within, edges, strict=True)):
            yield t
            # Sorted by update, the chains of each one are a slice.
            ordered = [member.take(rows, axis=0) for member in state]
            for update, a, b in zip(self.updates, cuts, cuts[1:], strict=False):
                if a < b:
                    update.move(tuple([member[a:b] for member in ordered]), which[a:b], rng)
            for member, moved in zip(state, ordered, strict=True):
                member[rows] = moved

    def _explain(self, paths: list[Array], state: ChainState) -> None:
        whole = np.concatenate([np.concatenate(paths, axis=2), np.hstack(state)[None]])
        step, chain, j = np.argwhere(~np.isfinite(whole))[0]
        dim = self.target.dim
        name = coordinate_names(self.target)[j] if j < dim else "The latent summary"
        raise InputError(
            f"{name} became {whole[step, chain, j]} "
            f"in a Gibbs step from x = {whole[max(step - 1, 0), chain, :dim]}. Check the "
            "parameters of its conditional there, or pass initial= with a more typical point."
        )


def _as_probabilities(probabilities: Any, count: int) -> Array:
    if probabilities is None:
        return np.full(count, 1 / count)
    given = as_float(probabilities, "probabilities")
    if given.shape != (count,) or not (given > 0).all() or not abs(given.sum() - 1) < 1e-6:
        raise InputError(
            f"probabilities must be {count} positive numbers that sum to 1, one for each block "
            f"(a SingleSite has one block for each coordinate), but is {probabilities!r}."
        )
    return np.asarray(given / given.sum())
