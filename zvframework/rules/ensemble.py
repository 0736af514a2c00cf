"""Ensemble least squares (Nguyen, Drovandi and South 2025)."""

from __future__ import annotations

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, Seed, as_count
from zvframework._utils.options import with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.repeats import useful_draws
from zvframework.errors import InputError
from zvframework.operators.base import Controls
from zvframework.rules.base import Fit
from zvframework.rules.cross_validation import GroupRule, up_to_degree
from zvframework.rules.groups import Groups
from zvframework.rules.least_squares import LeastSquares
from zvframework.rules.subsets import groups_of


@defers_to_overrides
@frozen(repr=False)
class Ensemble(GroupRule):
    """The average of many least-squares fits, each on the low-degree controls and random others.

    It follows Nguyen, Drovandi and South (2025).

    Parameters
    ----------
    members : int
        The number of fits.
    size : int, optional
        The controls in each fit. For n distinct draws the default is the least of n/2 and 8√n.
    exact_degree : int, optional
        Every fit has the controls of a `Polynomial` up to this degree, so the average is exact
        wherever they suffice. The default is the highest degree that `size` has room for.
    rng : int or numpy.random.Generator
        Draws the subsets.
    """

    members: int = 25
    size: int | None = field(default=None, kw_only=True)
    exact_degree: int | None = field(default=None, kw_only=True)
    rng: Seed = field(default=0, kw_only=True)

    def __attrs_post_init__(self) -> None:
        as_count(self.members, "members")
        if self.size is not None:
            as_count(self.size, "size")
        if self.exact_degree is not None:
            as_count(self.exact_degree, "exact_degree", 0)

    def adapt(self, controls: Controls) -> Ensemble:
        n = useful_draws(controls.sample)
        size = min(controls.size, int(self.size or max(1, min(n / 2, 8 * n**0.5))))
        if self.size and size > 0.85 * n:
            raise InputError(
                f"size is {self.size:,}, too many controls for each fit to about {n:,.0f} distinct "
                "draws. Lower it, or leave it out."
            )
        degree = self.exact_degree
        if degree is None:
            degrees = range(1 + int(controls.degrees[np.isfinite(controls.degrees)].max(initial=0)))
            degree = max(q for q in degrees if len(up_to_degree(controls, q)) <= size)
        if (exact := len(up_to_degree(controls, degree))) > size:
            raise InputError(
                f"exact_degree={degree} takes {exact:,} controls, but each fit has only {size:,}. "
                "Lower exact_degree, or raise size."
            )
        return with_state(self, size=size or None, exact_degree=degree)

    def fit(self, groups: Groups) -> Fit:
        k = groups.total.k
        exact, size = up_to_degree(groups.controls, self.exact_degree or 0), self.size or k
        others, rng = np.delete(np.arange(k), exact), np.random.default_rng(self.rng)
        subsets = [
            np.r_[exact, np.sort(rng.choice(others, size - len(exact), replace=False))]
            for _ in range(int(self.members) if len(exact) < size < k else 1)
        ]

        def member(columns: Array) -> Fit:
            return LeastSquares().fit(groups_of(groups, columns))

        def refitted(vectors: Array) -> Array:
            # Factoring again costs little beside the refits, and keeping every member much memory.
            return np.asarray(
                np.mean([member(c).refitted(vectors[..., c]) for c in subsets], axis=0)
            )

        theta = np.zeros(groups.total.cross.shape)
        for columns in subsets:
            theta[columns] += member(columns).coefficients / len(subsets)
        return Fit(theta, refitted, biased=len(subsets) > 1)
