"""Testing each coefficient against zero, and dropping the controls that fail."""

from __future__ import annotations

from collections.abc import Sequence
from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen
from scipy import special

from zvframework._utils.arrays import Array
from zvframework._utils.options import with_state
from zvframework.coordinates.whitening import AS_WRITTEN, Whitening
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.operators.base import Controls
from zvframework.rules.base import Fit, Rule, solved
from zvframework.rules.defaults import default_rule
from zvframework.rules.groups import Groups, jackknife_error
from zvframework.rules.moments import Moments
from zvframework.rules.subsets import moments_of


@frozen(repr=False)
class Significant(Rule):
    """Another rule, on only those controls whose coefficients differ significantly from zero.

    Each coefficient gets a t-test with its jackknife error, which allows for autocorrelation.
    The weaker half of those that fail are dropped and the rest are refitted, until all pass, so
    two controls that stand in for each other are not both lost. Each quantity keeps its own set.

    Parameters
    ----------
    rule : Rule, optional
        An unpenalised rule; by default the one that the estimator would use.
    level : float
        The size of each two-sided test.
    """

    rule: Rule | None = None
    level: float = field(default=0.05, kw_only=True)
    trial_coordinates: ClassVar[Whitening] = AS_WRITTEN

    def __attrs_post_init__(self) -> None:
        if not 0 < self.level < 1:
            raise InputError(
                f"level must lie between 0 and 1, such as 0.05, but is {self.level!r}."
            )
        if self.rule is not None and (
            not isinstance(self.rule, Rule) or self.rule.raw or not self.rule.needs_more_draws
        ):
            raise InputError(
                "Significant tests coefficients that are fitted without a penalty, as by "
                f"zv.LeastSquares() or zv.Reversible(), but its rule is {self.rule!r}."
            )

    def adapt(self, controls: Controls) -> Rule:
        return with_state(self, rule=(self.rule or default_rule(controls)).adapt(controls))

    def instruments(self, controls: Controls, block: Block, u: Array) -> Array | None:
        assert self.rule is not None
        return self.rule.instruments(controls, block, u)

    def solve(self, moments: Moments) -> Array:
        """Return θ for all controls in the `moments`. The tests need the groups of `fit`."""
        assert self.rule is not None
        return solved(self.rule, moments)

    def fit(self, groups: Groups) -> Fit:
        samples = [groups.total, *map(groups.without, range(len(groups)))]
        critical = special.stdtrit(len(groups) - 1, 1 - self.level / 2)
        everything = np.array([self.solve(moments) for moments in samples])
        thetas = np.zeros(everything.shape)
        for q in range(len(groups.f_unit)):
            kept, theta = np.arange(groups.total.k), everything[:, :, q]
            while (weak := _weakest(theta, critical)).size:
                kept = np.delete(kept, weak)
                theta = self._refitted(samples, kept, q)
            thetas[:, kept, q] = theta
        dropped = np.flatnonzero(~thetas[0].any(axis=1))
        return Fit(thetas[0], thetas[1:].__rmatmul__, tuple(dropped.tolist()))

    def _refitted(self, samples: Sequence[Moments], kept: Array, quantity: int) -> Array:
        """Return one quantity's θ for some of the controls, shape (samples, kept)."""
        if not len(kept):
            return np.zeros((len(samples), 0))
        return np.array([self.solve(_subset(m, kept, quantity))[:, 0] for m in samples])

    def __repr__(self) -> str:
        return f"Significant({'' if self.rule is None else f'{self.rule}, '}level={self.level})"


def _weakest(theta: Array, critical: float) -> Array:
    """Return the controls to drop next, given θ on all draws and then without each group."""
    se = jackknife_error(theta[1:])
    with np.errstate(all="ignore"):
        t = np.nan_to_num(np.abs(theta[0]) / se)
    return np.argsort(t, kind="stable")[: (np.count_nonzero(t < critical) + 1) // 2]


def _subset(moments: Moments, kept: Array, quantity: int) -> Moments:
    """Return the moments of some controls, their instruments and one quantity."""
    one = slice(quantity, quantity + 1)
    alone = evolve(
        moments,
        cross=moments.cross[:, one],
        f_sums=moments.f_sums[one],
        f_squares=moments.f_squares[one],
        f_unit=moments.f_unit[one],
        square=moments.gram,
        rows=(),
    )
    return moments_of(alone, kept)
