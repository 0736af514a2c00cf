"""Cross-fitting any learned part, so that no draw is corrected by what was learned from itself."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, as_count, indexed_names
from zvframework._utils.options import with_state
from zvframework.coordinates.base import CoordinateMap
from zvframework.draws.block import Block, detached, rows_to_fit
from zvframework.draws.quantities import Quantities
from zvframework.errors import InputError
from zvframework.estimators.estimator import Estimator, plan_of
from zvframework.fitting.fits import AppliedFit, fit_plans, has_room
from zvframework.hierarchy.folds import Folds, fold_of_rows
from zvframework.laws.base import ConditionalLaw, Given
from zvframework.laws.links import Link
from zvframework.laws.standard import given_by
from zvframework.operators.base import Controls, Operator
from zvframework.operators.stack import Stack
from zvframework.rules.penalized import Ridge
from zvframework.trials.base import TrialFunction

_MOST_ROWS = 2**15  # that are copied for the parts to learn from


@frozen(eq=False, repr=False)
class CrossFitted:
    """A learned family, map or law, which is fitted without the fold that it is used on.

    A part that takes centres, weights or anything else from the draws in `adapt` makes controls
    whose mean on those same draws is not zero. The estimate is then biased, and its error bar
    does not show it. This wrapper deals stretches of the chains into folds, and calls `adapt` once
    for each, with a sample of the other folds. That sample has the quantities in ``sample.f``, so
    the part may be trained to minimise their variance. It returns an object of the part's kind.

    A family's coefficients are learned without the fold as well. That leaves one control for each
    quantity, which the estimator's rule then fits as usual.

    Parameters
    ----------
    part : TrialFunction, CoordinateMap or ConditionalLaw
    folds : int
        More folds leave each more draws to learn from, and take longer.

    Examples
    --------
    >>> class Bumps(zv.TrialFunction):
    ...     def __init__(self, centres=None):
    ...         self.centres = centres
    ...
    ...     def adapt(self, sample):
    ...         return Bumps(sample.x[::100, 0])
    ...
    ...     def value(self, x):
    ...         return np.exp(-((x - self.centres) ** 2) / 8)
    >>> x = np.random.default_rng(0).standard_normal((4, 500, 1))
    >>> estimator = zv.Estimator(zv.Schrodinger(), zv.CrossFitted(Bumps()))
    >>> estimator.estimate(zv.Draws(x, gradient=-x), np.cos).mean.round(3)
    array([0.607])
    """

    part: Any
    folds: int = 4
    _adapted: Sequence[Any] = field(default=(), init=False)
    _learned: Any = field(default=None, init=False)

    def __new__(cls, part: Any = None, folds: int = 4) -> Any:
        """Return an object of the subclass that is of the same kind as the `part`."""
        if cls is not CrossFitted:
            return super().__new__(cls)
        as_count(folds, "folds", 2)
        for kind, wrapper in _WRAPPERS:
            if all(isinstance(part, each) for each in kind):
                return super().__new__(wrapper)
        raise InputError(
            "CrossFitted wraps an instance of zv.TrialFunction, zv.CoordinateMap or "
            f"zv.ConditionalLaw, but got {part!r}."
        )

    def _fold_of(self, block: Block) -> Array:
        return fold_of_rows(block.index, block.draws.size, self.folds)

    def _lessons(self, sample: Block) -> Iterator[Block]:
        """Yield, for each fold, a sample of draws that hold only the other folds."""
        rows = rows_to_fit(sample, _MOST_ROWS)
        if len(rows) < 2 * self.folds:
            raise InputError(f"{self.folds} folds need at least {2 * self.folds} draws.")
        for fold in range(self.folds):
            others = rows.at(rows.index[self._fold_of(rows) != fold])
            draws, f = detached(others), None if sample.quantities is None else others.f[None]
            quantities = None if f is None else Quantities.of(f, draws)
            yield evolve(
                sample, draws=draws, rows=Block.subsample(draws).rows, quantities=quantities
            )

    def __repr__(self) -> str:
        return f"CrossFitted({self.part}{f', folds={self.folds}' * (self.folds != 4)})"


class _Family(CrossFitted, TrialFunction):
    def value(self, x: Array) -> Array:
        raise InputError(
            f"The functions of {self} depend on the fold of a draw. Give it to a zv.Estimator as "
            "its family, or wrap the outermost family if it is part of another."
        )

    def _applied_by(self, operator: Operator) -> Operator:
        return _ByFold(operator)


@frozen(init=False, eq=False, repr=False)
class _ByFold(Stack):
    """One control for each quantity: in each fold, the best combination of that fold's family."""

    _combinations: Sequence[Array] = field(default=(), init=False)

    def adapt(self, trial: Any, sample: Block) -> tuple[Operator, TrialFunction]:
        operator = self.members[0][0] if len(self.members) == 1 else Stack(*self.members)
        unit, fits = np.ptp(sample.f, axis=0), list[AppliedFit]()
        for lesson in trial._lessons(sample):
            plan = plan_of(Estimator(operator, trial.part), lesson)
            if not has_room(plan, lesson.quantities, lesson):
                plan = plan_of(Estimator(operator, trial.part, Ridge()), lesson)
            fits += fit_plans([plan], lesson.quantities, lesson)
        parts = tuple(fit.groups.controls for fit in fits)
        thetas = [fit.coefficients / np.where(unit > 0, unit, 1.0) for fit in fits]
        # More quantities than functions need only as many controls as there are functions.
        axes = np.linalg.svd(parts[0].evaluate(parts[0].sample) @ thetas[0], full_matrices=False)[2]
        combinations = [theta @ axes[: parts[0].size].T for theta in thetas]
        return with_state(self, _parts=parts, _combinations=combinations), trial

    def apply(self, trial: Any, block: Block) -> Array:
        return self._by_fold(trial, block, lambda part: part.evaluate(block))

    def instruments(self, trial: Any, block: Block, controls: Array) -> Array | None:
        def own(part: Controls) -> Any:
            return part.operator.instruments(part.trial, block, part.evaluate(block))

        return self._by_fold(trial, block, own) if self.parts[0].has_own_instruments else None

    def count(self, trial: TrialFunction, sample: Block) -> int:
        return int(self._combinations[0].shape[1])

    def labels(self, trial: TrialFunction, sample: Block) -> Sequence[str]:
        return indexed_names("learned control", (self.count(trial, sample),))

    def raw_coefficients(self, trial: TrialFunction, sample: Block, coefficients: Array) -> Array:
        return coefficients

    def member_controls(self) -> Sequence[Controls]:
        return ()

    def function_of_control(self, trial: TrialFunction, sample: Block) -> None:
        return None

    def _by_fold(self, trial: Any, block: Block, columns: Callable[[Controls], Array]) -> Array:
        folds, found = trial._fold_of(block), np.empty((len(block), self.count(trial, block)))
        for k in np.unique(folds):
            found[folds == k] = columns(self.parts[k])[folds == k] @ self._combinations[k]
        return found


class _Map(CrossFitted, CoordinateMap):
    def adapt(self, sample: Any) -> Any:
        maps = [self.part.adapt(lesson) for lesson in self._lessons(sample)]
        if len({len(each.rename(sample.names)) for each in maps}) > 1:
            raise InputError(f"{self.part} keeps a different number of coordinates in each fold.")
        return with_state(self, _adapted=maps, _learned=Folds.over(sample, self.folds))

    def transform(self, x: Array, score: Array) -> tuple[Array, Array]:
        folds = self._learned.fold_of(x)
        parts = [
            self._adapted[k].transform(x[folds == k], score[folds == k]) for k in np.unique(folds)
        ]
        back = np.argsort(np.argsort(folds, kind="stable"))
        y, t = (np.vstack(each)[back] for each in zip(*parts, strict=True))
        return y, t

    def rename(self, names: Sequence[str]) -> Sequence[str]:
        return list((self._adapted or [self.part])[0].rename(names))


class _Law(CrossFitted, ConditionalLaw):
    def adapt(self, sample: Block) -> Any:
        return with_state(self, _adapted=[self.part.adapt(each) for each in self._lessons(sample)])

    def links(self, count: int) -> Sequence[Link | None]:
        by_quantity = zip(*(law.links(count) for law in self._adapted), strict=True)
        return [links[0] if all(links) else None for links in by_quantity]

    def given(self, block: Block) -> Given:
        count, folds = block.f.shape[1], self._fold_of(block)
        common = self.links(count)
        served = np.flatnonzero([bool(link) for link in common])
        found = np.empty((5, len(block), len(served)))
        for fold in np.unique(folds):
            law, rows = self._adapted[fold], folds == fold
            links = law.links(count)
            own = np.flatnonzero([bool(link) for link in links])
            given = np.array(given_by(law, block.at(block.index[rows]), own))[
                ..., np.isin(own, served)
            ]
            # Each fold has standardised its indices in its own way.
            pairs = ((mine, first) for mine, first in zip(links, common, strict=True) if first)
            ends = [first.to_index(mine.to_values(np.arange(2.0))) for mine, first in pairs]
            shift, unit = np.reshape(ends, (-1, 2)).T
            given[[0, 1, 3]] *= unit - shift
            given[[0, 3]] += shift
            found[:, rows] = given
        return Given(*found)


class _LawAndMap(_Map, _Law):
    pass


_WRAPPERS: Sequence[tuple[tuple[type, ...], type[CrossFitted]]] = (
    ((TrialFunction,), _Family),
    ((ConditionalLaw, CoordinateMap), _LawAndMap),
    ((CoordinateMap,), _Map),
    ((ConditionalLaw,), _Law),
)
