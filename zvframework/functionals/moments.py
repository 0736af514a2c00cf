"""The mean and the second moment of a quantity."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import frozen
from numpy.polynomial import hermite_e

from zvframework._utils.arrays import Array
from zvframework.functionals.base import Functional
from zvframework.laws.standard import StandardLaw, State

# Normal scores at which H is interpolated by Hermite polynomials. These are the nodes of Gauss's
# rule, drawn in to ±3.5, since a tabulated link is known only where there are draws.
_CURVED = 0.78 * hermite_e.hermegauss(9)[0]
_TAIL = np.arange(3.25, 6, 0.5)  # normal scores that a run of thousands may not reach
_STRAIGHT = np.array([-1.0, 0.0, 1.0])  # enough for the square of a linear quantity


@frozen(eq=False)
class Powers(Functional):
    """The powers of (y − centre)/unit from 1 to `highest`.

    If H = Σₖ cₖHeₖ(z), then g = −Σₖ cₖHeₖ₋₁(z) solves Stein's equation.
    """

    highest: int = 1
    centre: Any = 0.0  # a number, or one for each quantity
    unit: Any = 1.0

    @property
    def curved(self) -> bool:
        return self.highest > 1

    def values(self, y: Array) -> Array:
        return self._powers((y - self.centre) / self.unit, axis=1)

    def controls(self, law: StandardLaw, state: State) -> Array:
        found = np.empty((len(state.z), self.highest, len(law.served)))
        for nodes, wanted in ((_STRAIGHT, law.linear), (_CURVED, ~law.linear)):
            if not wanted.any():
                continue
            chosen = slice(None) if wanted.all() else wanted
            own, columns = state.take((slice(None), chosen)), law.served[chosen]
            index = own.centre + own.scale * law.standardised(nodes)[:, None, chosen]
            centre, unit = (a[columns] if np.ndim(a) else a for a in (self.centre, self.unit))
            y = (law.to_values(index, chosen) - centre) / unit
            interpolation = np.linalg.inv(hermite_e.hermevander(nodes, len(nodes) - 1))
            series = np.tensordot(interpolation[1:], self._powers(y, axis=2), 1)
            hermite = np.moveaxis(hermite_e.hermevander(own.z, len(nodes) - 1), 2, 0)
            terms = own.misfit * hermite[:-1] - own.speed * hermite[1:]
            found[:, :, chosen] = np.einsum("qnkm,qnm->nkm", series, terms)
        return found

    def unseen(self, law: StandardLaw) -> Array:
        y = (law.sample.f - self.centre) / self.unit
        of_law = law.unseen.mean(axis=0) * np.ptp(self._powers(y[:, law.served], axis=1), axis=0)
        return np.asarray(of_law + self._missed_in_tails(law))

    @np.errstate(all="ignore")
    def _missed_in_tails(self, law: StandardLaw) -> Array:
        """Return the mean size of what the interpolation leaves of H, where draws are rare."""
        if law.linear.all():
            return np.zeros(1)
        at = law.at(law.sample)
        scores = np.concatenate([[0.0], _TAIL, -_TAIL])
        centre, scale = np.median(at.centre, axis=0), np.median(at.scale, axis=0)
        index = centre + scale * law.standardised(scores)
        state = State(*np.broadcast_arrays(index, centre, scale, 1.0, scores[:, None], 0.0))
        centre, unit = (a[law.served] if np.ndim(a) else a for a in (self.centre, self.unit))
        left = self._powers((law.to_values(index) - centre) / unit, 1) + self.controls(law, state)
        mass = np.exp(-(scores**2) / 2) / np.sqrt(2 * np.pi) * (_TAIL[1] - _TAIL[0])
        missed = np.tensordot(mass, np.abs(left - left[0]), 1)
        return np.where(law.linear, 0.0, np.nan_to_num(missed))

    def _powers(self, y: Array, axis: int) -> Array:
        if self.highest == 1:
            return np.expand_dims(y, axis)
        return np.stack([y**power for power in range(1, self.highest + 1)], axis)
