"""The elastic-net path of many regressions at once."""

import numpy as np

from zvframework._utils.arrays import Array
from zvframework.rules.regressions import Regressions

_CHECK_EVERY = 5  # iterations, since a check of convergence costs as much as one of them


class SparsePath:
    """Minimises ½θᵀSθ − tᵀθ + λ(α‖θ‖₁ + ½(1 − α)‖θ‖²) as λ falls, by Douglas–Rachford splitting.

    Every set of draws and every quantity advances in the same matrix products, and each set
    starts from its own last solution, so that no refit learns from the group that it leaves out.

    Attributes
    ----------
    quantities : array of int, shape (m,)
        Those that are still on the path.
    penalty : array, shape (m,)
        λ, which starts where θ = 0.
    theta : array, shape (F, m, k)
    """

    def __init__(self, problems: Regressions, l1_ratio: float) -> None:
        self._problems, self._l1_ratio = problems, l1_ratio
        self._descent = problems.from_axes(problems.targets)  # t − Sθ
        self.quantities = np.arange(self._descent.shape[1])
        self.penalty = np.maximum(np.abs(self._descent).max(axis=(0, 2)), 1e-100) / l1_ratio
        self.theta = np.zeros(self._descent.shape)
        self._slope = np.zeros(self._descent.shape)  # of θ against λ
        self._stiffness = np.ones((*self.theta.shape[:2], 1))

    def keep(self, wanted: Array) -> None:
        """Go on with only the quantities that a mask marks."""
        self.quantities, self.penalty = self.quantities[wanted], self.penalty[wanted]
        self.theta, self._descent, self._slope, self._stiffness = (
            array[:, wanted] for array in (self.theta, self._descent, self._slope, self._stiffness)
        )

    def advance(self, penalty: Array, tolerance: float = 0.05, iterations: int = 20) -> bool:
        """Solve for a lower λ, and return whether that succeeded within `iterations`.

        It has when the conditions for a minimum hold to within `tolerance` × λα.
        """
        problems, rho = self._problems, self._stiffness
        targets = problems.targets[:, self.quantities]
        l1, l2 = penalty[:, None] * self._l1_ratio, penalty[:, None] * (1 - self._l1_ratio)
        fall = (self.penalty - penalty)[:, None]
        # The lasso's path is straight until the support changes, so extrapolate along it.
        state = (
            self.theta
            + fall * self._slope
            + self._descent * ((penalty / self.penalty)[:, None] / rho)
        )
        threshold, damping = l1 / rho, 1 / (problems.variances + rho)
        pull, curvature = targets * damping, problems.variances * damping
        for done in range(1, iterations + 1):
            theta = state - np.minimum(np.maximum(state, -threshold), threshold)
            if self._l1_ratio < 1:
                theta *= rho / (rho + l2)
            if done % _CHECK_EVERY == 0 or done == iterations:
                fitted = problems.variances * problems.onto_axes(theta)
                descent = problems.from_axes(targets - fitted)
                excess = np.abs(descent - l2 * theta - l1 * np.sign(theta)) - l1 * (theta == 0)
                if converged := bool((excess <= tolerance * l1).all()):
                    break
            dual = state - theta
            step = problems.from_axes(pull - curvature * problems.onto_axes(theta - dual))
            state += step - dual
        # The splitting is quickest if ρ matches the curvature of S along the path.
        moved = theta - self.theta
        length, bend = np.vecdot(moved, moved), np.vecdot(moved, self._descent - descent)
        np.divide(bend, length, out=rho[..., 0], where=(length > 0) & (bend > 1e-12 * length))
        self._slope = np.divide(moved, fall, out=np.zeros(moved.shape), where=fall > 0)
        self.penalty, self.theta, self._descent = penalty, theta, descent
        return converged
