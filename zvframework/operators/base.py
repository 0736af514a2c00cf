"""The base class of operators, and an operator bound to its trial family."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import ClassVar, Literal, TypeAlias

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import EPS, Array, as_columns, indexed_names, probe_size
from zvframework._utils.options import overrides
from zvframework.coordinates.chart import Chart
from zvframework.coordinates.whitening import AS_WRITTEN
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.trials.base import TrialFunction

ControlForm: TypeAlias = Literal["laplacian", "diffusion", "divergence", "increment"]

_AGREEMENT = 1e-6  # between controls in two bases; finite differences leave far less


class Operator(ABC):
    """A linear map from trial functions to controls: functions of mean zero under the target.

    A subclass must give `apply`. Everything else is optional: fitting to the draws, and what the
    rules, the results and the checks ask. Those three call the adapted operator, with the adapted
    family. For an operator that uses ∇log π, subclass `GradientOperator`.
    """

    @abstractmethod
    def apply(self, trial: TrialFunction, block: Block) -> Array:
        """Return the controls u of a family `trial` on a `block` of draws, shape (n, k)."""

    # Optional: fitting the operator and the family to the draws.

    def adapt(self, trial: TrialFunction, sample: Block) -> tuple[Operator, TrialFunction]:
        """Return the operator and the family `trial` to use on draws like `sample`.

        This runs once, before any work, so it is the place to refuse draws that lack something.
        """
        return self, adapted_for(self, trial, sample)

    def allows_new_basis(self, trial: TrialFunction, sample: Block) -> bool:
        """Return whether the family may be centred and scaled, which keeps a fit accurate.

        That is right for a linear operator that makes one control of each function and maps
        constants to zero. Unless a subclass says, the controls of `trial` in both bases are
        compared on a few rows of `sample`.
        """
        if not overrides(trial, TrialFunction, "raw_coefficients"):
            return False
        few = sample.at(slice(0, probe_size(len(sample.names))))
        rebased, written = trial.adapt(sample), trial.adapt(sample.as_written())
        what = f"{type(self).__name__}.apply"
        new, old = (
            as_columns(self.apply(each, few), len(few), what) for each in (rebased, written)
        )
        if new.shape[1] != rebased.value(few.x).shape[1]:
            return False
        theta = np.cos(np.arange(new.shape[1]))[:, None]
        raw = rebased.raw_coefficients(theta)
        size = np.abs(old) @ np.abs(raw) + np.abs(new) @ np.abs(theta)
        return bool((np.abs(new @ theta - old @ raw) <= _AGREEMENT * size).all())

    # Optional: what a rule needs to choose the coefficients.

    def instruments(self, trial: TrialFunction, block: Block, controls: Array) -> Array | None:
        """Return the W, shape (n, k), for which Cov(W, f + uᵀθ) = 0 gives the best θ.

        `controls` are those of `trial` on the `block`. None stands for the controls themselves,
        which is least squares.
        """
        return None

    def has_instruments(self, trial: TrialFunction) -> bool:
        """Return whether `instruments` are optimal for `trial`. If not, the rule is `Spectral`."""
        return True

    def why_no_instruments(self) -> str | None:
        """Return the reason, if `has_instruments` is False, for a rule to put in its refusal."""
        return None

    @property
    def control_form(self) -> ControlForm | None:
        """The form of the controls, for the rules that suit only one.

        "laplacian" is −½(Δg + ∇g·s), and "diffusion" the same under a metric. "divergence" is
        ∇·v + v·s, and "increment" is Pg − g.
        """
        return None

    def trial_values(self, trial: TrialFunction, block: Block) -> Array:
        """Return the functions g of `trial` on a `block`, in the operator's coordinates, (n, k)."""
        return trial.value(block.x)

    def function_of_control(self, trial: TrialFunction, sample: Block) -> Array | None:
        """Return the position in `trial` of the function behind each control, or −1 for 1.

        By default each function makes equally many consecutive controls on the `sample`.
        """
        few = sample.at(slice(0, 2))
        functions, k = (np.shape(of(trial, few))[-1] for of in (self.trial_values, self.apply))
        return (
            np.arange(k) // (k // functions) if 0 < functions <= k and not k % functions else None
        )

    def member_controls(self) -> Sequence[Controls]:
        """Return the controls that this operator only puts side by side, as a `Stack` does."""
        return ()

    # Optional: how a result reports the controls.

    def count(self, trial: TrialFunction, sample: Block) -> int | None:
        """Return k for `trial` on draws like `sample`, if known without building any control."""
        return None

    def labels(self, trial: TrialFunction, sample: Block) -> Sequence[str] | None:
        """Return a label for each control of `trial`, on draws like `sample`."""
        return trial.labels(sample.names)

    def raw_coefficients(self, trial: TrialFunction, sample: Block, coefficients: Array) -> Array:
        """Return `coefficients`, shape (k, m), for the functions of `trial` as they were written.

        `sample` is the one that the operator was adapted to.
        """
        return trial.raw_coefficients(coefficients)

    def dropped(self, sample: Block) -> Sequence[str]:
        """Return the names of the coordinates of `sample` that `adapt` left out as useless."""
        return ()

    # Optional: what the checks and the error bar must allow for.

    def charts(self, trial: TrialFunction) -> Sequence[Chart]:
        """Return the coordinates in which the controls of `trial` need E[s] = 0 and E[xsᵀ] = −I.

        The gradient is checked in each of them.
        """
        return ()

    def accuracy(self, trial: TrialFunction, sample: Block) -> float:
        """Return the relative error in the controls of `trial` that averaging does not remove.

        It may be measured on the `sample`. No standard error falls below what it allows.
        """
        return EPS

    # Not hooks.

    # What a built-in operator works out for itself, and the method whose override makes it stale.
    _SHORTCUTS: ClassVar[Mapping[str, tuple[str, ...]]] = dict.fromkeys(
        ("count", "allows_new_basis", "function_of_control"), ("apply",)
    )

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def adapted_for(operator: Operator, trial: TrialFunction, sample: Block) -> TrialFunction:
    """Adapt a family, in a new basis if the operator allows it."""
    rebased = sample.trial_coordinates != AS_WRITTEN and operator.allows_new_basis(trial, sample)
    return checked_family(trial.adapt(sample if rebased else sample.as_written()), sample)


@frozen(eq=False)
class Controls:
    """An operator and a family, adapted to the draws of `sample`, that make `size` controls."""

    operator: Operator
    trial: TrialFunction
    sample: Block
    size: int = field(kw_only=True)

    @size.default
    def _count(self) -> int:
        count = self.operator.count(self.trial, self.sample)
        return int(self.evaluate(self.sample.at(slice(0, 2))).shape[1]) if count is None else count

    @classmethod
    def of(cls, operator: Operator, trial: TrialFunction, sample: Block) -> Controls:
        """Adapt both parts to a subsample."""
        bare = sample if sample.quantities is None else evolve(sample, quantities=None)
        operator, trial = trial._applied_by(operator).adapt(trial, sample)
        return cls(operator, trial, bare)

    def evaluate(self, block: Block) -> Array:
        """Return the controls, shape (n, k)."""
        values = self.operator.apply(self.trial, block)
        return as_columns(values, len(block), f"{type(self.operator).__name__}.apply")

    @property
    def parts(self) -> Sequence[Controls]:
        """The controls of each member of a stack; otherwise just these."""
        members = self.operator.member_controls()
        return [part for member in members for part in member.parts] or [self]

    @cached_property
    def has_own_instruments(self) -> bool:
        """Whether the operator's instruments differ from its controls."""
        if not overrides(self.operator, Operator, "instruments"):
            return False
        head = self.sample.at(slice(0, 2))
        return self.operator.instruments(self.trial, head, self.evaluate(head)) is not None

    @cached_property
    def degrees(self) -> Array:
        """The degree of the monomial behind each control, shape (k,); infinite if it has none."""
        if self.operator.member_controls():
            return np.concatenate([part.degrees for part in self.parts])
        degrees = self.trial.function_degrees(self.dim)
        sources = (
            None if degrees is None else self.operator.function_of_control(self.trial, self.sample)
        )
        if degrees is None or sources is None:
            return np.full(self.size, np.inf)
        return np.append(degrees, 0.0)[sources]

    @property
    def dim(self) -> int:
        """The number of coordinates that the trial functions receive."""
        return len(self.free)

    @property
    def free(self) -> list[int]:
        """The positions of the coordinates that the operator kept."""
        dropped = set(self.operator.dropped(self.sample))
        return [j for j, name in enumerate(self.sample.names) if name not in dropped]

    def trial_values(self, block: Block) -> Array:
        """Return the trial functions of every part, shape (n, k)."""
        values = [part.operator.trial_values(part.trial, block) for part in self.parts]
        return values[0] if len(values) == 1 else np.hstack(values)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A label for each control, after the trial function that it comes from."""
        labels = self.operator.labels(self.trial, self.sample)
        known = labels is not None and len(labels) == self.size
        return tuple(labels if labels and known else indexed_names("u", (self.size,)))

    def raw_coefficients(self, coefficients: Array) -> Array:
        """Restate coefficients, shape (k, m), for the controls that `names` lists."""
        return self.operator.raw_coefficients(self.trial, self.sample, coefficients)


def checked_family(trial: TrialFunction, sample: Block) -> TrialFunction:
    """Return an adapted family, after checking that it gives one row of values for each point."""
    dim = len(sample.names)
    if trial.count(dim) is not None:
        return trial
    x = sample.at(sample.index[np.arange(probe_size(dim)) % len(sample)]).x
    shape = np.shape(trial.value(x))
    if len(shape) != 2 or shape[0] != len(x):
        raise InputError(
            f"{type(trial).__name__}.value returned shape {shape} for {len(x)} points, but "
            f"({len(x)}, k) is needed: one row for each point and one column for each function."
        )
    return trial


@frozen
class NoControls(Operator):
    """The operator of the plain mean."""

    def apply(self, trial: TrialFunction, block: Block) -> Array:
        return np.empty((len(block), 0))

    def adapt(self, trial: TrialFunction, sample: Block) -> tuple[Operator, TrialFunction]:
        return self, trial
