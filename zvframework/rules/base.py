"""The base class of rules, and what a rule returns."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, as_float
from zvframework.coordinates.whitening import AS_WRITTEN, DECORRELATED, WELL_CONDITIONED, Whitening
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.operators.base import Controls
from zvframework.rules.factor import TOLERANCE
from zvframework.rules.groups import Groups
from zvframework.rules.moments import Moments
from zvframework.rules.subsets import moments_of


@frozen(eq=False)
class Fit:
    """Coefficients for all the draws, and what becomes of them without each group.

    Attributes
    ----------
    coefficients : array, shape (k, m)
        θ, in the unit of the moments.
    refitted : callable, (groups, r, k) -> (groups, r, m)
        Multiplies r row vectors for each group by the θ that is fitted without that group.
        The jackknife needs only such products, which can cost far less than the refits.
    dropped : tuple of int
        The controls that were left out as useless.
    biased : bool
        Whether the estimate's bias may rival its spread, as when θ is shrunk or interpolates.
        The error then includes the jackknife's estimate of that bias.
    """

    coefficients: Array
    refitted: Callable[[Array], Array]
    dropped: tuple[int, ...] = ()
    biased: bool = False


@frozen
class _Shorthand:
    """An attribute that says whether a rule asks for these `coordinates`, unless it is set."""

    coordinates: Whitening

    def __get__(self, rule: object, kind: type[Rule]) -> bool:
        return kind.trial_coordinates == self.coordinates


class Rule(ABC):
    """A way to choose the coefficients θ of the renormalised function f + uᵀθ.

    A subclass must give `solve`.

    Attributes
    ----------
    trial_coordinates : Whitening
        The coordinates on which the trial functions should be built, where that keeps their span.
        By default they are standardised, and rotated where correlations would cost digits.
    raw, whitened : bool
        Shorthand for `trial_coordinates` that change nothing, so that θ refers to the functions
        as written, and for fully whitened ones, as a penalty on ‖θ‖² needs.
    needs_more_draws : bool
        Whether there must be more draws than controls.
    needs_rows : bool
        Whether `fit` reads the draws themselves, and not only their moments.

    Examples
    --------
    >>> class Halved(zv.Rule):
    ...     def solve(self, moments):
    ...         return -0.5 * np.linalg.solve(moments.cov_uu, moments.cov_uf)
    >>> x = np.random.default_rng(0).standard_normal(1000)
    >>> estimator = zv.Estimator(zv.Schrodinger(), zv.Polynomial(1), Halved())
    >>> estimator.estimate(zv.Draws(x, gradient=-x)).variance_ratio.round(6)
    array([4.])
    """

    trial_coordinates: ClassVar[Whitening] = WELL_CONDITIONED
    raw: ClassVar[Any] = _Shorthand(AS_WRITTEN)
    whitened: ClassVar[Any] = _Shorthand(DECORRELATED)
    needs_more_draws: ClassVar[bool] = True
    needs_rows: ClassVar[bool] = False

    @abstractmethod
    def solve(self, moments: Moments) -> Array:
        """Return θ, shape (k, m), given `moments` from which constant controls were removed."""

    # Optional.

    def adapt(self, controls: Controls) -> Rule:
        """Return the rule to use for these `controls`, or refuse them before any work is done."""
        return self

    def instruments(self, controls: Controls, block: Block, u: Array) -> Array | None:
        """Return further columns W, with one row per draw, whose moments `solve` needs.

        `u` holds the values of the `controls` on the `block`, shape (n, k).
        """
        return None

    def fit(self, groups: Groups) -> Fit:
        """Return the `Fit` to all `groups` and without each. Override it to share their work."""

        def refitted(vectors: Array) -> Array:
            return np.stack([v @ solved(self, groups.without(g)) for g, v in enumerate(vectors)])

        constant = np.flatnonzero(~_varies(groups.total))
        return Fit(solved(self, groups.total), refitted, tuple(constant.tolist()))

    # Not hooks.

    # A built-in `fit` that never calls `solve` is stale in a subclass that overrides it.
    _SHORTCUTS: ClassVar[Mapping[str, tuple[str, ...]]] = {"fit": ("solve",)}

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def trial_coordinates_of(rule: Rule) -> Whitening:
    """Return the coordinates that a rule asks for, in full or by shorthand. The nearest counts."""
    for owner in (rule, *type(rule).__mro__):
        declared = getattr(owner, "__dict__", {})
        if "trial_coordinates" in declared:
            return rule.trial_coordinates
        if "raw" in declared or "whitened" in declared:
            break
    return AS_WRITTEN if rule.raw else DECORRELATED if rule.whitened else rule.trial_coordinates


def solved(rule: Rule, moments: Moments) -> Array:
    """Call a rule's `solve` on the controls that vary, and give the others the coefficient 0."""
    varies, theta = _varies(moments), np.zeros((moments.k, len(moments.f_sums)))
    if not varies.any():
        return theta
    kept = moments if varies.all() else moments_of(moments, np.flatnonzero(varies))
    found, shape = as_float(rule.solve(kept), "θ"), (kept.k, theta.shape[1])
    if found.shape not in (shape, theta.shape) or not np.isfinite(found).all():
        raise InputError(
            f"{type(rule).__name__}.solve must return finite coefficients of shape "
            f"(controls, quantities) = {shape}, but gave shape {found.shape}."
        )
    if found.shape == theta.shape:  # also from a rule that knows its coefficients beforehand
        return found
    theta[varies] = found
    return theta


def _varies(moments: Moments) -> Array:
    mean_squares = moments.u_squares / moments.weight
    return np.asarray(mean_squares - moments.mean_u**2 > TOLERANCE * mean_squares)
