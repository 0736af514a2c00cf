"""The base class of samplers, which owns the loop."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar

import numpy as np
from attrs import evolve

from zvframework._utils.arrays import Array, Seed, as_count, even_slices
from zvframework._utils.blocks import BAND, BLOCK_VALUES
from zvframework._utils.memory import explained_shortage
from zvframework._utils.progress import Advance, progress_bar
from zvframework.draws.design import Design
from zvframework.draws.draws import Draws
from zvframework.draws.run import Run, State, Trace
from zvframework.draws.stream import Stream
from zvframework.draws.transition import Kernel
from zvframework.errors import InputError
from zvframework.samplers.running import run_chains
from zvframework.samplers.start import first_points
from zvframework.targets.base import Target
from zvframework.targets.checks import require_target


class Sampler(ABC):
    """A way to draw from a target. A subclass must give `step`.

    A subclass of a built-in Markov chain sampler may override `step` too. Its draws then carry no
    kernel unless it also gives `kernel`.

    Attributes
    ----------
    default_warmup : int
    stretch : int or None
        The most steps that `advance` is asked for at a time; None for all at once.
    """

    default_warmup: ClassVar[int] = 1000
    stretch: ClassVar[int | None] = 64

    @abstractmethod
    def step(self, target: Target, state: State, rng: np.random.Generator) -> State:
        """Make one transition of every chain, and return the new state.

        Parameters
        ----------
        target : Target
        state : State
            Where the chains stand.
        rng : numpy.random.Generator

        Returns
        -------
        State
        """

    # Optional: the start, the tuning, and a faster loop.

    def start(
        self, target: Target, chains: int, rng: np.random.Generator, initial: Array | None
    ) -> State:
        """Return the first state: at `initial`, or else at a point of positive density.

        Parameters
        ----------
        target : Target
        chains : int
        rng : numpy.random.Generator
        initial : array of shape (dim,) or (chains, dim), or None

        Returns
        -------
        State
        """
        x = first_points(target, chains, rng, initial)
        return State(x, target.log_density(x))

    def warm_up(
        self, target: Target, state: State, steps: int, rng: np.random.Generator, report: Advance
    ) -> tuple[Sampler, State]:
        """Run the warm-up.

        Parameters
        ----------
        target : Target
        state : State
            Where the chains stand.
        steps : int
        rng : numpy.random.Generator
        report : callable
            Takes the number of steps done since it was last called.

        Returns
        -------
        sampler : Sampler
            The tuned sampler.
        state : State
            The state that it reached, whose `evaluations` count the whole warm-up.
        """
        evaluations = 0
        for done in range(0, steps, 64):
            trace = self.advance(target, state, min(64, steps - done), rng)
            state, evaluations = trace.state, evaluations + trace.evaluations
            report(trace.x.shape[1])
        return self, evolve(state, evaluations=evaluations)

    def advance(self, target: Target, state: State, steps: int, rng: np.random.Generator) -> Trace:
        """Make several transitions. Override it where a loop of its own is faster.

        Parameters
        ----------
        target : Target
        state : State
            Where the chains stand.
        steps : int
        rng : numpy.random.Generator

        Returns
        -------
        Trace
            The points from which the transitions started, and the state after the last.
        """
        x = np.empty((len(state.x), steps, target.dim))
        gradients, records, evaluations = [], [], 0
        for t in range(steps):
            x[:, t] = state.x
            gradients.append(None if state.gradient is None else state.gradient.copy())
            state = self.step(target, state, rng)
            if not isinstance(state, State) or np.shape(state.x) != x[:, t].shape:
                raise InputError(
                    f"{type(self).__name__}.step must return a zv.State whose x has shape "
                    f"(chains, dim) = {x[:, t].shape}."
                )
            records.append(state.record)
            evaluations += state.evaluations
        known = [gradient for gradient in gradients if gradient is not None]
        return Trace(
            x,
            state,
            np.stack(known, axis=1) if len(known) == steps else None,
            records={name: np.stack([r[name] for r in records], axis=1) for name in records[0]},
            evaluations=evaluations,
        )

    # Optional: what the estimators may assume about the draws.

    def kernel(self, target: Target) -> Kernel | None:
        """Return the transition kernel to leave on the draws, for `ReversibleKernel`.

        Parameters
        ----------
        target : Target

        Returns
        -------
        Kernel or None
        """
        return None

    def design(self, draws: int) -> Design:
        """Return how the draws of a chain depend on one another.

        Parameters
        ----------
        draws : int
            The length of a chain.

        Returns
        -------
        Design
        """
        return Design()

    # Not hooks: the loops that every sampler inherits.

    @explained_shortage("Take fewer draws or chains, or use Sampler.stream.")
    def sample(
        self,
        target: Target,
        draws: int = 1000,
        chains: int = 4,
        warmup: int | None = None,
        rng: Seed = None,
        *,
        initial: Any = None,
        progress: bool | None = None,
    ) -> Draws:
        """Draw from the target.

        A run that is interrupted with Ctrl-C after warm-up warns and returns the draws so far.

        Parameters
        ----------
        target : Target
        draws : int
            The draws to keep from each chain.
        chains : int
        warmup : int, optional
            The steps of each chain that tune the sampler and are then discarded.
        rng : int or numpy.random.Generator, optional
        initial : array, shape (dim,) or (chains, dim), optional
            Where the chains start. By default the sampler finds a place.
        progress : bool, optional
            Whether to show a progress bar; by default only in long interactive runs.

        Returns
        -------
        Draws
        """
        draws, warmup = self._lengths(target, draws, warmup)
        generator = np.random.default_rng(rng)
        with progress_bar(warmup + draws, progress) as report:
            run = self._begin(target, chains, warmup, generator, initial, report)
            return run_chains(run, target, draws, generator, report)

    def stream(
        self,
        target: Target,
        draws: int,
        chains: int = 4,
        warmup: int | None = None,
        rng: Seed = None,
        *,
        initial: Any = None,
        progress: bool | None = None,
    ) -> Stream:
        """Like `sample`, but yield the draws in pieces, for `Estimator.estimate_stream`.

        Parameters
        ----------
        target, draws, chains, warmup, rng, initial, progress
            As for `sample`.

        Returns
        -------
        Stream
        """
        draws, steps = self._lengths(target, draws, warmup)
        generator = np.random.default_rng(rng)

        def pieces() -> Iterator[Draws]:
            with progress_bar(steps + draws, progress) as report:
                run = self._begin(target, chains, steps, generator, initial, report)
                width = 4 * run.state.x.size  # points, gradients, proposals and quantities
                for part in even_slices(0, draws, max(BAND, BLOCK_VALUES // width)):
                    piece = run_chains(run, target, part.stop - part.start, generator, report)
                    if piece.run is None or piece.length < part.stop - part.start:
                        raise KeyboardInterrupt
                    yield piece
                    run = piece.run

        return Stream(pieces(), draws)

    @explained_shortage("Take fewer draws or chains, or use Sampler.stream.")
    def resume(
        self, previous: Draws, draws: int, rng: Seed = None, *, progress: bool | None = None
    ) -> Draws:
        """Continue a run with its tuned sampler.

        Parameters
        ----------
        previous : Draws
            A run of this kind of sampler.
        draws : int
            The draws to add to each chain.
        rng : int or numpy.random.Generator, optional
            Without it, the run's own seed decides the new draws.
        progress : bool, optional
            As for `sample`.

        Returns
        -------
        Draws
            The old and the new draws together.
        """
        run, target = previous.run, previous.target
        if run is None or target is None or type(run.sampler) is not type(self):
            source = "elsewhere" if run is None else type(run.sampler).__name__
            raise InputError(
                f"{type(self).__name__} can resume only its own runs, and these draws come from "
                f"{source}. Start a new run from them with initial=draws.x[:, -1]."
            )
        if previous.design.replicates is not None:
            raise InputError("Replicates cannot be lengthened. Sample again with more draws.")
        draws = as_count(draws, "draws")
        self.design(draws)
        # The run's seed goes in too, so that passing the first seed again repeats nothing.
        extra = 0 if rng is None else int(np.random.default_rng(rng).integers(2**62))
        generator = np.random.default_rng([run.seed, extra])
        with progress_bar(draws, progress) as report:
            return run_chains(run, target, draws, generator, report, previous)

    def _lengths(self, target: Target, draws: int, warmup: int | None) -> tuple[int, int]:
        require_target(target)
        draws = as_count(draws, "draws")
        self.design(draws)  # it may refuse this many
        return draws, self.default_warmup if warmup is None else as_count(warmup, "warmup", 0)

    def _begin(
        self,
        target: Target,
        chains: int,
        warmup: int,
        rng: np.random.Generator,
        initial: Any,
        report: Advance,
    ) -> Run:
        state = self.start(target, as_count(chains, "chains"), rng, initial)
        tuned, state = self.warm_up(target, state, warmup, rng, report)
        return Run(tuned, None, 0, state.evaluations, warmup, state, 0)

    # A built-in loop would skip a subclass's own step, and the built-in kernel may not fit it.
    _SHORTCUTS: ClassVar[Mapping[str, tuple[str, ...]]] = {
        "advance": ("step",),
        "kernel": ("step",),
    }
