"""What the rules for many controls share: tuning on held-out groups, and their options."""

from numbers import Real
from typing import ClassVar

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.options import changed_options
from zvframework.errors import InputError
from zvframework.operators.base import Controls
from zvframework.rules.base import Fit, Rule
from zvframework.rules.groups import Groups
from zvframework.rules.moments import Moments


class GroupRule(Rule):
    """A rule that works on the groups themselves, and allows more controls than draws."""

    needs_more_draws: ClassVar[bool] = False

    def solve(self, moments: Moments) -> Array:
        raise InputError(
            f"{type(self).__name__} needs the jackknife groups, and not only their total. Pass it "
            "as the rule of a zv.Estimator."
        )

    def __repr__(self) -> str:
        return changed_options(self)


def held_out(groups: Groups) -> tuple[Array, Array]:
    """Return each group's batch sums of u and of f, about the means of the other groups.

    The shapes are (G + 1, batches, k) and (G + 1, batches, m). The last entries, which go with
    the fit to all draws, are zero.
    """
    batches = groups.batches
    u, f = (
        np.pad(sums - batches.weight[..., None] * means[:, None], [(0, 1), (0, 0), (0, 0)])
        for sums, means in zip((batches.u, batches.f), batches.means_without(), strict=True)
    )
    return u, f


class Tournament:
    """Keeps, for each quantity, the entry that best predicts the groups that it has not seen.

    An entry is G + 1 fits: one without each group, and last the fit to all draws. Its loss on a
    group is the sum of squares of f + uᵀθ, for the u and f of `held_out`. The fit without a group
    is chosen without that group's loss, so that the jackknife sees the noise in the choice.

    Attributes
    ----------
    winners : array, shape (G + 1, m, k)
        The best coefficients so far.
    """

    def __init__(self, u: Array, f: Array) -> None:
        self._u, self._f = u.mT, f.mT
        self._least = np.full(self._f.shape[:2], np.inf)
        self.winners = np.zeros((*self._least.shape, u.shape[2]))

    def enter(self, theta: Array, quantities: Array | slice = slice(None)) -> Array:
        """Enter coefficients, shape (G + 1, quantities, k), and return each quantity's loss."""
        residuals = theta @ self._u + self._f[:, quantities]
        losses = (1 - np.eye(len(theta))) @ np.vecdot(residuals, residuals)
        fit, better = np.nonzero(losses < self._least[:, quantities])
        j = np.arange(self._f.shape[1])[quantities][better]
        self._least[fit, j], self.winners[fit, j] = losses[fit, better], theta[fit, better]
        return np.asarray(losses[-1])


def stacked_fit(theta: Array, *, biased: bool = True) -> Fit:
    """Return the fit of coefficients, shape (G + 1, m, k), whose last entry is for all draws."""
    return Fit(theta[-1].T.copy(), lambda vectors: vectors @ theta[:-1].mT, biased=biased)


def training_sets(parts: list[Array]) -> Array:
    """Given a sum for each group, stack the sums without each group, and last that of all."""
    return np.tensordot(1 - np.eye(len(parts) + 1, len(parts)), np.stack(parts), 1)


def up_to_degree(controls: Controls, degree: int) -> Array:
    """Return the positions of the controls that come from monomials up to `degree`."""
    if not degree:
        return np.arange(0)
    if not np.isfinite(controls.degrees).any():
        raise InputError(
            f"exact_degree is {degree}, but {controls.trial} has no degrees. Use zv.Polynomial, "
            "or leave exact_degree out."
        )
    return np.flatnonzero(controls.degrees <= degree)


def as_penalty(penalty: float | None) -> float | None:
    """Check a `penalty` argument."""
    if penalty is None:
        return None
    if not isinstance(penalty, Real) or not 0 <= penalty < np.inf:
        raise InputError(
            f"penalty must be a number of at least 0, or None to choose it by cross-validation, "
            f"but is {penalty!r}."
        )
    return float(penalty)
