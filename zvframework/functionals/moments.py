"""The mean and the second moment of a quantity."""

from __future__ import annotations

import numpy as np
from attrs import frozen
from numpy.polynomial import hermite_e

from zvframework._utils.arrays import Array
from zvframework.functionals.base import Functional
from zvframework.laws.standard import StandardLaw, State

# Normal scores at which H is interpolated by Hermite polynomials. These are the nodes of Gauss's
# rule, drawn in to ±3.5, since a tabulated link is known only where there are draws.
_CURVED = 0.78 * hermite_e.hermegauss(9)[0]
_STRAIGHT = np.array([-1.0, 0.0, 1.0])  # enough for the square of a linear quantity


@frozen(eq=False)
class Powers(Functional):
    """The powers of (y − centre)/unit from 1 to `highest`.

    If H = Σₖ cₖHeₖ(z), then g = −Σₖ cₖHeₖ₋₁(z) solves Stein's equation.
    """

    highest: int = 1
    centre: Array | float = 0.0
    unit: Array | float = 1.0

    @property
    def curved(self) -> bool:
        return self.highest > 1

    def values(self, y: Array) -> Array:
        return self._powers((y - self.centre) / self.unit, axis=1)

    def controls(self, law: StandardLaw, state: State) -> Array:
        found = np.empty((len(state.z), self.highest, len(law.served)))
        for nodes, chosen in ((_STRAIGHT, law.linear), (_CURVED, ~law.linear)):
            if not chosen.any():
                continue
            centre, scale, speed, z, misfit = (
                a[:, chosen]
                for a in (state.centre, state.scale, state.speed, state.z, state.misfit)
            )
            index = centre + scale * law.standardised(nodes)[:, None, chosen]
            y = (law.to_values(index, chosen) - self._of(self.centre, law)[chosen]) / self._of(
                self.unit, law
            )[chosen]
            interpolation = np.linalg.inv(hermite_e.hermevander(nodes, len(nodes) - 1))
            series = np.tensordot(interpolation[1:], self._powers(y, axis=2), 1)
            hermite = np.moveaxis(hermite_e.hermevander(z, len(nodes) - 1), 2, 0)
            terms = misfit * hermite[:-1] - speed * hermite[1:]
            found[:, :, chosen] = np.einsum("qnkm,qnm->nkm", series, terms)
        return found

    def unseen(self, law: StandardLaw) -> Array:
        y = (law.sample.f - self.centre) / self.unit
        return np.asarray(law.unseen * np.ptp(self._powers(y[:, law.served], axis=1), axis=0) / 2)

    def _powers(self, y: Array, axis: int) -> Array:
        if self.highest == 1:
            return np.expand_dims(y, axis)
        return np.stack([y**power for power in range(1, self.highest + 1)], axis)

    @staticmethod
    def _of(values: Array | float, law: StandardLaw) -> Array:
        """Return the entries of the quantities that are served."""
        return (
            np.asarray(values)[law.served] if np.ndim(values) else np.full(len(law.served), values)
        )
