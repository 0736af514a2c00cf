"""Samplers that need no Markov chain."""

from __future__ import annotations

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, Function, as_float
from zvframework._utils.memory import require_memory
from zvframework._utils.progress import Advance
from zvframework._utils.shortcuts import ignores_override
from zvframework.draws.design import Design
from zvframework.draws.run import State, Trace
from zvframework.errors import InputError
from zvframework.samplers.base import Sampler
from zvframework.targets.base import Target
from zvframework.targets.checks import require_inherited


class DirectSampler(Sampler):
    """A sampler that makes a whole run at once, with no start and no warm-up."""

    default_warmup: ClassVar[int] = 0
    stretch: ClassVar[int | None] = None

    @abstractmethod
    def generate(
        self, target: Target, chains: int, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array | None]:
        """Return points, shape (chains, draws, dim), and any log weights, (chains, draws)."""

    def design(self, draws: int) -> Design:
        return Design(serial=False)

    def start(
        self, target: Target, chains: int, rng: np.random.Generator, initial: Array | None
    ) -> State:
        return State(np.zeros((chains, target.dim)))

    def warm_up(
        self, target: Target, state: State, steps: int, rng: np.random.Generator, report: Advance
    ) -> tuple[Sampler, State]:
        return self, state

    def advance(self, target: Target, state: State, steps: int, rng: np.random.Generator) -> Trace:
        if ignores_override(type(self), "advance", ["step"]):
            raise InputError(
                f"{type(self).__name__} overrides step, which is never called: its parent makes "
                "all draws at once. Override generate, or subclass zv.Sampler."
            )
        chains = len(state.x)
        require_memory(2 * chains * steps * target.dim, f"{chains * steps:,} draws", "Take fewer.")
        x, log_weights = self.generate(target, chains, steps, rng)
        return Trace(x, State(x[:, -1]), log_weights=log_weights)

    def step(self, target: Target, state: State, rng: np.random.Generator) -> State:
        return self.advance(target, state, 1, rng).state


@frozen
class Independent(DirectSampler):
    """Independent draws, from a target that has a method ``sample(n, rng)``."""

    def generate(
        self, target: Target, chains: int, draws: int, rng: np.random.Generator
    ) -> tuple[Array, None]:
        return sample_directly(target, chains * draws, rng).reshape(chains, draws, -1), None


def sample_directly(target: Target, n: int, rng: np.random.Generator) -> Array:
    """Return n of the target's own draws, shape (n, dim)."""
    x = checked_points(target.sample(n, rng), n, target.dim, f"{type(target).__name__}.sample")
    require_inherited(target, "sample", x)
    return x


def quantile_of(target: Target) -> Function:
    """Return the target's map from uniform points of the unit cube to its own draws."""
    name = type(target).__name__
    quantile = getattr(target, "quantile", None)
    if quantile is None:
        raise InputError(
            f"{name} has no inverse distribution function. Give it a method quantile(u) that "
            "maps uniform points of shape (n, dim) to draws, or write it as a "
            "zv.models.Simulation of uniform or normal inputs."
        )

    def checked(u: Array) -> Array:
        x = checked_points(quantile(u), len(u), target.dim, f"{name}.quantile")
        require_inherited(target, "quantile", x)
        return x

    return checked


def checked_points(values: Any, n: int, dim: int, what: str) -> Array:
    """Return what a user's function gave as n points, shape (n, dim)."""
    x = as_float(values, what)
    if x.shape != (n, dim) and (x.shape, dim) != ((n,), 1):
        raise InputError(f"{what} returned shape {x.shape}, but {(n, dim)} is needed.")
    return x.reshape(n, dim)
