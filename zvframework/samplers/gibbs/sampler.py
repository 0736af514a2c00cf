"""The Gibbs sampler."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from typing import Any, ClassVar, Literal

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, even_slices
from zvframework._utils.options import with_state
from zvframework._utils.progress import Advance
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.run import State, Trace
from zvframework.draws.transition import Kernel
from zvframework.errors import InputError
from zvframework.samplers.base import Sampler
from zvframework.samplers.gibbs.scan import Scan
from zvframework.samplers.gibbs.updates import Update
from zvframework.samplers.start import first_points, laplace_approximation, scatter
from zvframework.targets.base import Target
from zvframework.targets.checks import require_inherited

_TUNING_STEPS = 128  # of warm-up between two tunings of the Metropolis steps
_TUNING_STATES = 512  # which give their acceptance to about 0.02


def _as_updates(blocks: Any) -> tuple[Update, ...] | None:
    if blocks is None:
        return None
    return tuple(blocks) if isinstance(blocks, list | tuple) else (blocks,)


@defers_to_overrides
@frozen(eq=False)
class Gibbs(Sampler):
    """Updates one block of coordinates at a time, given all the others (Geman and Geman 1984).

    Parameters
    ----------
    blocks : sequence, optional
        Blocks from `zvframework.gibbs`; by default ``target.gibbs_blocks()``.
    scan : {"random", "systematic"}
        A random scan updates one block for each draw, and is reversible. A systematic scan
        updates all of them in order for each draw, and is not.
    probabilities : sequence of float, optional
        The chance of each block in a random scan; by default equal.
    """

    blocks: tuple[Update, ...] | None = field(default=None, converter=_as_updates, repr=False)
    scan: Literal["random", "systematic"] = field(default="random", kw_only=True)
    probabilities: Any = field(default=None, kw_only=True)
    _bound: Scan | None = field(default=None, init=False, repr=False)

    stretch: ClassVar[int | None] = 256

    def __attrs_post_init__(self) -> None:
        if self.scan not in ("random", "systematic"):
            raise InputError(f'scan must be "random" or "systematic", but is {self.scan!r}.')
        if self.scan == "systematic" and self.probabilities is not None:
            raise InputError("A systematic scan visits every block. Leave the probabilities out.")

    def start(
        self, target: Target, chains: int, rng: np.random.Generator, initial: Array | None
    ) -> State:
        self._updates(target)
        if initial is None and (target.has_gradient or target.bounds is not None):
            initial = self._on_atoms(target, chains, rng)
        x = first_points(target, chains, rng, initial)
        if initial is None and target.has_gradient and target.bounds is None:
            x = scatter(target, *laplace_approximation(target, x[0]), chains, rng)
        return State(x)

    def warm_up(
        self, target: Target, state: State, steps: int, rng: np.random.Generator, report: Advance
    ) -> tuple[Sampler, State]:
        scan = self._scan(target, state.x)
        now = scan.state(state.x, rng, state.latent)
        for part in even_slices(0, steps, _TUNING_STEPS) if steps else ():
            paths = scan.run(now, part.stop - part.start, rng)
            rows = rng.integers(paths[0].shape[:2], size=(_TUNING_STATES, 2)).T
            scan = scan.tuned(tuple(path[*rows] for path in paths), rng)
            report(part.stop - part.start)
        return with_state(self, _bound=scan), _as_state(now)

    def step(self, target: Target, state: State, rng: np.random.Generator) -> State:
        return Gibbs.advance(self, target, state, 1, rng).last_step()

    def advance(self, target: Target, state: State, steps: int, rng: np.random.Generator) -> Trace:
        scan = self._scan(target, state.x)
        now = scan.state(state.x, rng, state.latent)
        x, *latent = scan.run(now, steps, rng)
        if self.blocks is None:
            require_inherited(target, "gibbs_blocks", x.reshape(-1, target.dim))
        return Trace(x, _as_state(now), records={"latent": latent[0]} if latent else {})

    def kernel(self, target: Target) -> Kernel:
        return self._scan(target, None).kernel()

    def _on_atoms(self, target: Target, chains: int, rng: np.random.Generator) -> Array | None:
        """Return points that one sweep has drawn, if some coordinate takes isolated values.

        Such values are neither at the middle of their bounds nor found by Newton's method.
        """
        # Blocks that fail here get the usual start, and the usual explanation if they fail there.
        with suppress(IndexError, TypeError, ValueError), np.errstate(all="ignore"):
            x = np.tile(target.initial_point(), (chains, 1))
            if (scan := self._scan(target, x)).discrete:
                state = scan.state(x, rng)
                evolve(scan, random=False).run(state, 1, rng)
                return state[0]
        return None

    def _updates(self, target: Target) -> Sequence[Update]:
        if self.blocks is not None:
            return self.blocks
        if not hasattr(target, "gibbs_blocks"):
            raise InputError(
                f"{type(target).__name__} has no Gibbs blocks. Give it a method gibbs_blocks(), "
                "pass them as zv.Gibbs([zv.gibbs.Conditional(0, law), ...]), or use a sampler "
                "that needs none, such as zv.MALA()."
            )
        return _as_updates(target.gibbs_blocks()) or ()

    def _scan(self, target: Target, x: Array | None) -> Scan:
        """Return the blocks as warm-up left them, or else bind them afresh at the points x."""
        if self._bound is not None and self._bound.target is target:
            return self._bound
        if x is None:
            x = first_points(target, 1, np.random.default_rng(0), None)
        return Scan.of(target, self._updates(target), self.scan == "random", self.probabilities, x)


def _as_state(members: tuple[Array, ...]) -> State:
    return State(members[0], latent=members[1] if len(members) > 1 else None)
