"""Ridge, lasso and elastic-net rules, for more controls than the draws can determine."""

from __future__ import annotations

from abc import abstractmethod
from numbers import Real
from typing import ClassVar

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_count
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.coordinates.whitening import DECORRELATED, Whitening
from zvframework.errors import InputError, warn
from zvframework.operators.base import Controls
from zvframework.rules.base import Fit, Rule
from zvframework.rules.cross_validation import (
    GroupRule,
    Tournament,
    as_penalty,
    held_out,
    stacked_fit,
    up_to_degree,
)
from zvframework.rules.groups import Groups
from zvframework.rules.regressions import Regressions
from zvframework.rules.sparse_path import SparsePath
from zvframework.rules.subsets import groups_of

_RIDGE_PENALTIES = np.r_[np.inf, np.geomspace(1e3, 1e-3, 19), np.geomspace(1e-4, 1e-10, 7), 0.0]
_STEP = 0.5  # from each penalty on the lasso's path to the next
_MOST_STEPS = 30  # after which the penalty is a billionth of the first, and as good as none
_PATIENCE = 3  # steps that gain under 1%, after which a quantity leaves the path


def _as_exact_degree(degree: int) -> int:
    return as_count(degree, "exact_degree", 0)


@defers_to_overrides
@frozen(repr=False)
class _Penalized(GroupRule):
    """Minimises ½Var(f + uᵀθ) + λ(α‖θ‖₁ + ½(1 − α)‖θ‖²), for standardised u and f."""

    penalty: float | None = field(default=None, converter=as_penalty)
    exact_degree: int = field(default=0, kw_only=True, converter=_as_exact_degree)

    @property
    @abstractmethod
    def _alpha(self) -> float:
        """The share α of the penalty that falls on ‖θ‖₁."""

    def adapt(self, controls: Controls) -> Rule:
        exact, n = len(up_to_degree(controls, self.exact_degree)), controls.sample.draws.size
        if exact > 0.8 * n:
            raise InputError(
                f"exact_degree={self.exact_degree} leaves {exact:,} controls without a penalty, "
                f"which is too many for {n:,} draws. Lower it."
            )
        return self

    def fit(self, groups: Groups) -> Fit:
        exact = up_to_degree(groups.controls, self.exact_degree)
        order = np.r_[exact, np.delete(np.arange(groups.total.k), exact)]
        shuffled = bool((np.diff(order) < 0).any())
        groups = groups_of(groups, order) if shuffled else groups
        problems = Regressions.of(groups, len(exact))
        sparse = self._alpha > 0 and problems.targets.size > 0
        if self.penalty is None:
            u, f = problems.standardize(*held_out(groups))
            theta = self._best_sparse(problems, u, f) if sparse else _best_ridge(problems, u, f)
        elif sparse and self.penalty > 0:
            theta = self._sparse_at(problems, self.penalty)
        else:
            theta = problems.from_axes(problems.ridge(self.penalty))
        theta = problems.restore(theta)
        theta = theta[..., np.argsort(order)] if shuffled else theta
        # A sparse fit is too jumpy for the jackknife to estimate its bias, and covers without it.
        return stacked_fit(theta, biased=not sparse and self.penalty != 0)

    def _sparse_at(self, problems: Regressions, penalty: float) -> Array:
        path = SparsePath(problems, self._alpha)
        while (_STEP * path.penalty > penalty).any():
            path.advance(np.maximum(_STEP * path.penalty, penalty))
        if not path.advance(np.full(len(path.penalty), penalty), 1e-3, 5000):
            warn(
                f"{self} did not quite reach its minimum. The estimate and its error are valid for "
                "the coefficients that it found. A larger penalty converges sooner."
            )
        return path.theta

    def _best_sparse(self, problems: Regressions, u: Array, f: Array) -> Array:
        path, tournament = SparsePath(problems, self._alpha), Tournament(u, f)
        tournament.enter(path.theta)
        least, idle = np.full(len(path.penalty), np.inf), np.zeros(len(path.penalty))
        for _ in range(_MOST_STEPS):
            path.advance(_STEP * path.penalty)
            loss = tournament.enter(path.theta, path.quantities)
            idle = np.where(loss < 0.99 * least, 0, idle + 1 + (loss > 1.05 * least))
            wanted = idle < _PATIENCE
            if not wanted.any():
                break
            least, idle = np.minimum(least, loss)[wanted], idle[wanted]
            path.keep(wanted)
        if problems.span is None:  # the path ends at least squares, perhaps beyond a plateau
            tournament.enter(problems.from_axes(problems.ridge(0.0)))
        return tournament.winners


def _best_ridge(problems: Regressions, u: Array, f: Array) -> Array:
    tournament = Tournament(problems.onto_axes(u), f)
    for penalty in _RIDGE_PENALTIES:
        tournament.enter(problems.ridge(penalty))
    return problems.from_axes(tournament.winners)


@frozen(repr=False)
class Ridge(_Penalized):
    """Minimises ½Var(f + uᵀθ) + ½λ‖θ‖², which suits many controls that each help a little.

    The penalty is that of Hoerl and Kennard (1970), which South et al. (2023) apply to controls.

    Parameters
    ----------
    penalty : float, optional
        λ, for controls of unit mean square and a quantity of unit variance. By default each
        quantity's is chosen by cross-validation on the jackknife groups, which are contiguous.
    exact_degree : int
        The controls of a `Polynomial` up to this degree bear no penalty, so that the estimate
        stays exact wherever they suffice.
    """

    trial_coordinates: ClassVar[Whitening] = DECORRELATED
    _alpha = 0.0


@frozen(repr=False)
class Lasso(_Penalized):
    """Minimises ½Var(f + uᵀθ) + λ‖θ‖₁, which suits many controls of which few matter.

    The penalty is that of Tibshirani (1996), which South et al. (2023) apply to controls.

    Parameters
    ----------
    penalty, exact_degree
        As for `Ridge`.
    """

    _alpha = 1.0


@frozen(repr=False)
class ElasticNet(_Penalized):
    """Minimises ½Var(f + uᵀθ) + λ(α‖θ‖₁ + ½(1 − α)‖θ‖²).

    The penalty is that of Zou and Hastie (2005).

    Parameters
    ----------
    penalty, exact_degree
        As for `Ridge`.
    l1_ratio : float
        α, from 0 for `Ridge` to 1 for `Lasso`.
    """

    l1_ratio: float = field(default=0.5, kw_only=True)

    def __attrs_post_init__(self) -> None:
        if not isinstance(self.l1_ratio, Real) or not 0 <= self.l1_ratio <= 1:
            raise InputError(
                f"l1_ratio must lie between 0 (ridge) and 1 (lasso), but is {self.l1_ratio!r}."
            )

    @property
    def _alpha(self) -> float:
        return self.l1_ratio
