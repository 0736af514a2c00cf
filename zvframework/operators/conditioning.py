"""Conditioning, or Rao–Blackwellisation, as an operator."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_positions
from zvframework._utils.options import with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.block import Block
from zvframework.draws.transition import Kernel
from zvframework.errors import InputError, listed
from zvframework.operators.base import Operator
from zvframework.operators.reversible import require_kernel
from zvframework.operators.supplied import Supplied, adapted_family, difference_accuracy
from zvframework.trials.base import TrialFunction


def _as_blocks(blocks: int | Iterable[int] | None) -> tuple[int, ...] | None:
    return None if blocks is None else tuple(dict.fromkeys(as_positions(blocks, "block")))


@defers_to_overrides
@frozen(eq=False, repr=False)
class Conditioning(Operator):
    """The control E[g | Y] − g, for any part Y of the state.

    With g = f and the coefficient 1, which ``Fixed(1)`` imposes, the estimate is the mean of
    E[f | Y]. On independent draws the fitted coefficient tends to 1. On a Markov chain another
    can be much better, and the default rule is `Spectral`.

    For Gibbs samplers, Rao–Blackwellisation goes back to Gelfand and Smith (1990).

    Parameters
    ----------
    expectation : callable, str or array, optional
        E[g | Y] for the trial functions as written, in any form that `ReversibleKernel` takes
        for Pg. By default it comes from the blocks of the Gibbs sampler that made the draws.
    blocks : int or sequence of int, optional
        The Gibbs blocks to average over, counted from 0; by default all that move x. Each gives
        its own controls, with Y the rest of the state.
    """

    expectation: Any = None
    blocks: tuple[int, ...] | None = field(default=None, kw_only=True, converter=_as_blocks)
    _serial: bool = field(default=False, init=False)

    def __attrs_post_init__(self) -> None:
        if self.blocks is not None and (self.expectation is not None or not self.blocks):
            raise InputError("Pass either an expectation or at least one block, and not both.")

    def adapt(self, trial: TrialFunction, sample: Block) -> tuple[Self, TrialFunction]:
        draws, given = sample.draws, self.expectation
        if given is None:
            self._kernels(sample)
        else:
            given = Supplied.of(given, "expectation", draws)
        trial = adapted_family(trial, sample, supplied=given is not None)
        return with_state(self, expectation=given, _serial=draws.design.serial), trial

    def apply(self, trial: TrialFunction, block: Block) -> Array:
        if self.expectation is not None:
            supplied: Supplied = self.expectation
            return supplied.minus(trial.value(block.x), block)
        return np.hstack([k.increment(trial, block) for k in self._kernels(block).values()])

    def has_instruments(self, trial: TrialFunction) -> bool:
        return not self._serial

    def function_of_control(self, trial: TrialFunction, sample: Block) -> Array:
        functions = np.arange(trial.value(sample.x[:2]).shape[1])
        return np.tile(functions, 1 if self.expectation is not None else len(self._kernels(sample)))

    def count(self, trial: TrialFunction, sample: Block) -> int | None:
        each = trial.count(sample.draws.dim)
        if each is None or self.expectation is not None:
            return each
        return each * len(self._kernels(sample))

    def labels(self, trial: TrialFunction, sample: Block) -> Sequence[str] | None:
        functions = trial.labels(sample.names)
        if functions is None or self.expectation is not None:
            return functions
        return [f"{g} over {block}" for block in self._kernels(sample) for g in functions]

    def raw_coefficients(self, trial: TrialFunction, sample: Block, coefficients: Array) -> Array:
        if self.expectation is not None:
            return coefficients
        parts = np.split(coefficients, len(self._kernels(sample)))
        return np.vstack([trial.raw_coefficients(part) for part in parts])

    def accuracy(self, trial: TrialFunction, sample: Block) -> float:
        if self.expectation is None:
            return super().accuracy(trial, sample)
        return difference_accuracy(trial.value(sample.x), self.apply(trial, sample))

    def _kernels(self, block: Block) -> dict[str, Kernel]:
        known = require_kernel(block, "Conditioning", "expectation").components()
        names = list(known)
        if not names:
            raise InputError(
                "Conditioning needs the blocks of a Gibbs sampler, and these draws have none. "
                "Sample with zv.Gibbs, or pass zv.Conditioning(expectation=...)."
            )
        if self.blocks is not None and max(self.blocks) >= len(names):
            raise InputError(
                f"There is no block {max(self.blocks)}: the {len(names)} blocks that move x are "
                f"{listed(names)}, counted from 0."
            )
        return {names[j]: known[names[j]] for j in self.blocks or range(len(names))}

    def __repr__(self) -> str:
        if self.expectation is not None:
            return "Conditioning(expectation=...)"
        return f"Conditioning({'' if self.blocks is None else f'blocks={self.blocks}'})"
