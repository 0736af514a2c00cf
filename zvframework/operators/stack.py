"""Several operators whose controls are fitted together."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.options import with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.coordinates.chart import Chart
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.operators.base import Controls, Operator
from zvframework.trials.base import TrialFunction

Member: TypeAlias = tuple[Operator, TrialFunction | None]


@defers_to_overrides
@frozen(init=False, eq=False, repr=False)
class Stack(Operator):
    """The controls of several operators, side by side, with one joint fit.

    Members of one kind keep their default rule: least squares for gradient operators, and the
    reversible rule for `ReversibleKernel`. Mixed kinds get `Spectral`. A stack of one operator is
    that operator.

    Parameters
    ----------
    *members : Operator or (Operator, TrialFunction)
        An operator alone uses the estimator's trial family.
    """

    members: tuple[Member, ...]
    _parts: tuple[Controls, ...] = field(default=(), init=False)

    def __init__(self, *members: Any) -> None:
        if len(members) == 1 and isinstance(members[0], list):
            members = tuple(members[0])
        if not members:
            raise InputError("Stack needs at least one operator, as in Stack(zv.Schrodinger()).")
        self.__attrs_init__(tuple(m for member in members for m in _flattened(member)))

    @property
    def parts(self) -> tuple[Controls, ...]:
        """Each member's own controls, once the stack has been adapted."""
        return self._parts

    def adapt(self, trial: TrialFunction, sample: Block) -> tuple[Operator, TrialFunction]:
        parts = tuple(
            Controls.of(operator, trial if own is None else own, sample)
            for operator, own in self.members
        )
        if len(parts) == 1 and type(self) is Stack:
            return parts[0].operator, parts[0].trial
        return with_state(self, _parts=parts), trial

    def member_controls(self) -> Sequence[Controls]:
        return self._parts

    def apply(self, trial: TrialFunction, block: Block) -> Array:
        return np.vstack([part.evaluate(block).T for part in self._parts]).T

    def instruments(self, trial: TrialFunction, block: Block, controls: Array) -> Array | None:
        own = self._split(controls.T)
        found = [
            part.operator.instruments(part.trial, block, u.T)
            for part, u in zip(self._parts, own, strict=True)
        ]
        if all(w is None for w in found):
            return None
        return np.hstack([u.T if w is None else w for w, u in zip(found, own, strict=True)])

    def has_instruments(self, trial: TrialFunction) -> bool:
        # Instruments of different kinds are optimal for different variances, and for none jointly.
        kinds = {_kind(part) if part.has_own_instruments else None for part in self._parts}
        return len(kinds) == 1 and all(p.operator.has_instruments(p.trial) for p in self._parts)

    def count(self, trial: TrialFunction, sample: Block) -> int:
        return sum(part.size for part in self._parts)

    def labels(self, trial: TrialFunction, sample: Block) -> Sequence[str]:
        kinds = [_kind(part) for part in self._parts]
        return [
            f"{kind if kinds.count(kind) == 1 else f'{kind} {i}'}: {name}"
            for i, (kind, part) in enumerate(zip(kinds, self._parts, strict=True))
            for name in part.names
        ]

    def raw_coefficients(self, trial: TrialFunction, sample: Block, coefficients: Array) -> Array:
        pairs = zip(self._parts, self._split(coefficients), strict=True)
        return np.vstack([part.raw_coefficients(theta) for part, theta in pairs])

    def charts(self, trial: TrialFunction) -> Sequence[Chart]:
        return [chart for part in self._parts for chart in part.operator.charts(part.trial)]

    def dropped(self, sample: Block) -> Sequence[str]:
        return list(dict.fromkeys(n for part in self._parts for n in part.operator.dropped(sample)))

    def accuracy(self, trial: TrialFunction, sample: Block) -> float:
        return max(part.operator.accuracy(part.trial, sample) for part in self._parts)

    def _split(self, rows: Array) -> list[Array]:
        """Deal out an array that has one row for each control."""
        return np.split(rows, np.cumsum([part.size for part in self._parts[:-1]], dtype=int))

    def __repr__(self) -> str:
        shown = (repr(member[0] if member[1] is None else member) for member in self.members)
        return f"Stack({', '.join(shown)})"


def _kind(part: Controls) -> str:
    return repr(part.operator).partition("(")[0]


def _flattened(member: Any) -> list[Member]:
    pair = isinstance(member, tuple) and len(member) == 2
    operator, trial = member if pair else (member, None)
    if not isinstance(operator, Operator) or not isinstance(trial, TrialFunction | None):
        raise InputError(
            "Each member of a Stack must be an operator, such as zv.Schrodinger(), or a pair such "
            f"as (zv.Schrodinger(), zv.Polynomial(2)), but one is {member!r}."
        )
    if isinstance(operator, Stack):
        return [(inner, trial if own is None else own) for inner, own in operator.members]
    return [(operator, trial)]
