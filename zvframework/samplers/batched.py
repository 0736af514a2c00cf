"""A sampler whose chains run in separate batches, which may go to different workers."""

from __future__ import annotations

import operator
import pickle
from collections.abc import Sequence
from typing import Any, ClassVar

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_count, as_float
from zvframework._utils.cores import blas_threads
from zvframework._utils.execution import is_remote, pickled, run_all
from zvframework._utils.options import with_state
from zvframework._utils.progress import Advance
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.design import Design
from zvframework.draws.run import State, Trace
from zvframework.draws.transition import Kernel
from zvframework.errors import InputError
from zvframework.samplers.base import Sampler
from zvframework.targets.base import Target


@defers_to_overrides
@frozen(eq=False)
class Batched(Sampler):
    """Runs a Markov chain sampler on batches of chains, each with its own seed and tuning.

    Within `zv.parallel` the batches go to the executor's workers. The draws depend on `batches`,
    but not on where the batches run.

    Parameters
    ----------
    sampler : Sampler
    batches : int
        At most as many as there are chains. Within a batch, chains advance in lockstep.
    """

    sampler: Sampler
    batches: int = 2
    _tuned: tuple[Sampler, ...] = field(default=(), init=False, repr=False)

    stretch: ClassVar[int | None] = 1024

    def __attrs_post_init__(self) -> None:
        as_count(self.batches, "batches")
        if not isinstance(self.sampler, Sampler) or self.sampler.stretch is None:
            raise InputError(
                f"Batched needs a Markov chain sampler such as zv.MALA(), not {self.sampler!r}. "
                "Direct samplers already make all their draws at once."
            )

    @property
    def default_warmup(self) -> int:  # type: ignore[override]
        return self.sampler.default_warmup

    def design(self, draws: int) -> Design:
        return self.sampler.design(draws)

    def kernel(self, target: Target) -> Kernel | None:
        kernels = [sampler.kernel(target) for sampler in self._tuned or [self.sampler]]
        # Batches that tuned different kernels have none in common.
        return kernels[0] if len({pickled(kernel) for kernel in kernels}) == 1 else None

    def start(
        self, target: Target, chains: int, rng: np.random.Generator, initial: Array | None
    ) -> State:
        members = np.array_split(np.arange(chains), min(int(self.batches), chains))
        points = None if initial is None else as_float(initial, "initial")
        if points is not None and points.size == chains * target.dim:
            starts: list[Array | None] = [
                points.reshape(chains, target.dim)[own] for own in members
            ]
        else:
            starts = [points] * len(members)
        calls = [
            (self.sampler.start, target, len(own), child, start)
            for own, child, start in zip(members, _children(rng, len(members)), starts, strict=True)
        ]
        return _joined(_run(calls))

    def warm_up(
        self, target: Target, state: State, steps: int, rng: np.random.Generator, report: Advance
    ) -> tuple[Sampler, State]:
        pairs = zip(state.latent, _children(rng, len(state.latent)), strict=True)
        calls = [(self.sampler.warm_up, target, own, steps, child, int) for own, child in pairs]
        tuned, states = zip(*_run(calls), strict=True)
        report(steps)
        return with_state(self, _tuned=tuned), _joined(states)

    def advance(self, target: Target, state: State, steps: int, rng: np.random.Generator) -> Trace:
        count = len(state.latent)
        parts = zip(
            self._tuned or [self.sampler] * count, state.latent, _children(rng, count), strict=True
        )
        traces = _run([(one.advance, target, own, steps, child) for one, own, child in parts])
        first = traces[0]
        return Trace(
            np.concatenate([t.x for t in traces]),
            _joined([t.state for t in traces]),
            None if first.gradient is None else np.concatenate([t.gradient for t in traces]),
            records={n: np.concatenate([t.records[n] for t in traces]) for n in first.records},
            evaluations=sum(t.evaluations for t in traces),
        )

    def step(self, target: Target, state: State, rng: np.random.Generator) -> State:
        return Batched.advance(self, target, state, 1, rng).last_step()


def _children(rng: np.random.Generator, count: int) -> list[np.random.Generator]:
    """Spawn generators from the parent's stream, so that equal parents give equal children."""
    return np.random.default_rng(rng.integers(2**63, size=2)).spawn(count)


def _joined(states: Sequence[State]) -> State:
    return State(
        np.concatenate([state.x for state in states]),
        latent=tuple(states),
        evaluations=sum(state.evaluations for state in states),
    )


def _run(calls: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Call the first item of each tuple with the others."""
    if not is_remote():
        return list(run_all(operator.call, calls))
    return [pickle.loads(r) for r in run_all(_call_pickled, [(pickled(call),) for call in calls])]


def _call_pickled(call: bytes) -> bytes:
    with blas_threads(many=False):
        return pickled(operator.call(*pickle.loads(call)))
