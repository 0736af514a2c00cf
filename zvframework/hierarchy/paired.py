"""The rule for controls of which each quantity has one to itself."""

from __future__ import annotations

from functools import partial
from typing import ClassVar

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.options import overrides
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.errors import InputError
from zvframework.rules.base import Fit, Rule
from zvframework.rules.cross import Cross
from zvframework.rules.groups import Groups
from zvframework.rules.least_squares import LeastSquares
from zvframework.rules.moments import Moments


@defers_to_overrides
@frozen(repr=False)
class Paired(Rule):
    """Add the j-th control to the j-th quantity, and fit the further controls, which all share.

    It suits a `Stack` whose first member is `LocalControls`. However many the quantities are,
    only the shared controls must be fewer than the draws.

    Parameters
    ----------
    rule : Rule
        Fits the shared controls from their moments.
    """

    rule: Rule = field(factory=LeastSquares)
    needs_more_draws: ClassVar[bool] = False

    def __attrs_post_init__(self) -> None:
        if (
            not isinstance(self.rule, Rule)
            or self.rule.needs_rows
            or overrides(self.rule, Rule, "instruments", "adapt")
        ):
            raise InputError(
                f"Paired needs a rule that reads only the moments of the controls, such as "
                f"zv.LeastSquares() or zv.BatchMeans(), but got {self.rule!r}."
            )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({'' if self.rule == LeastSquares() else self.rule})"

    def solve(self, moments: Moments) -> Array:
        return np.vstack([np.diag(1 / moments.f_unit), self.rule.solve(_shared(moments))])

    def fit(self, groups: Groups) -> Fit:
        unit, batches = groups.f_unit, groups.batches
        m, own = len(unit), groups.controls.parts[0].size
        if own != m:
            raise InputError(
                f"Paired needs a control for each of the {m} quantities, but there are {own}. Give "
                "zv.LocalControls the same f as the estimate, and put it first in the Stack."
            )
        members = tuple(map(_shared, groups.members))
        batches = evolve(batches, u=batches.u[..., m:], f=batches.f + batches.u[..., :m] / unit)
        shared = self.rule.fit(evolve(groups, members=members, batches=batches))
        theta = np.vstack([np.diag(1 / unit), shared.coefficients])
        return Fit(theta, partial(_refitted, shared, unit), tuple(m + j for j in shared.dropped))


def _refitted(shared: Fit, unit: Array, vectors: Array) -> Array:
    own, others = np.split(vectors, [len(unit)], axis=2)
    return np.asarray(own / unit + shared.refitted(np.ascontiguousarray(others)))


def _shared(moments: Moments) -> Moments:
    """Return the moments of the shared controls, and of each quantity plus its own control."""
    unit, m = moments.f_unit, len(moments.f_unit)
    square, own = moments.square, np.arange(m)[:, None]
    with_own = Cross(
        None if square is None else square[m:, :m] / unit,
        tuple((rows[m:], partial(np.divide, rows[:m], unit[:, None])) for rows in moments.rows),
    )
    added_squares = (2 * moments.products.at(own)[:, 0] + moments.u_squares[:m] / unit) / unit
    return Moments(
        moments.k - m,
        moments.weight,
        moments.sums[m:],
        Cross.total([moments.products.rows(slice(m, None)), with_own]),
        moments.f_sums + moments.sums[:m] / unit,
        moments.f_squares + added_squares,
        unit,
        None if square is None else square[m:, m:],
        tuple(rows[m:] for rows in moments.rows),
    )
