"""The proposal that importance sampling uses when it is given none."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.samplers.start import laplace_approximation
from zvframework.samplers.unconstrained import Unboxed
from zvframework.targets.base import Target
from zvframework.targets.bounds import Box, box_of

_DF = 4.0  # tails heavy enough to bound the weights of most posteriors


@frozen(eq=False, repr=False)
class LaplaceProposal(Target):
    """The distribution of centre + root·t, for a standard Student-t vector t, mapped into a box."""

    centre: Array
    root: Array
    box: Box | None

    @classmethod
    def of(cls, target: Target, start: Array) -> LaplaceProposal:
        """Climb from `start` to the mode, in unconstrained coordinates."""
        box = box_of(target.bounds, target.dim)
        if box is None:
            return cls(*laplace_approximation(target, start), None)
        with np.errstate(all="ignore"):
            y = np.nan_to_num(box.free(start), posinf=0.0, neginf=0.0)  # start may be on a bound
            return cls(*laplace_approximation(Unboxed(target, box), y, box), box)

    @property
    def dim(self) -> int:
        return len(self.centre)

    @cached_property
    def _whitening(self) -> Array:
        return np.linalg.inv(self.root).T

    def log_density(self, x: Array) -> Array:
        y = x if self.box is None else self.box.free(x)
        t = np.dot(y - self.centre, self._whitening)
        log_density = -0.5 * (_DF + self.dim) * np.log1p(np.einsum("nd,nd->n", t, t) / _DF)
        if self.box is None:
            return np.asarray(log_density)
        return np.asarray(log_density - np.log(self.box.jacobian(x)[0]).sum(axis=1))

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        t = rng.standard_normal((n, self.dim))
        t /= np.sqrt(rng.chisquare(_DF, (n, 1)) / _DF)
        y = self.centre + np.dot(t, self.root.T)
        return y if self.box is None else self.box.constrain(y)

    def __repr__(self) -> str:
        return "a Student-t at the Laplace approximation"
