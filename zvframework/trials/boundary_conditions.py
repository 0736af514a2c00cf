"""The conditions on P under which g = P·w leaves no boundary term on the faces of a box.

At a small distance t from a face, let π behave like tᵃ and w like tᶜ, so that q = w√π behaves like
tᵇ with b = c + a/2. A term tᵐ of P then gives a control with no flux through the face and a finite
variance if b + m > 3/2, or for a vector field that crosses the face if b + m > 1/2. The other terms
must be absent, except one that makes g constant. Where w is finite and not zero, that leaves the
condition ∂P + P·∂log w = 0 of Mira et al. (2010), which is ∂g = 0.
"""

from collections.abc import Iterator

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, Function
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.targets.bounds import Box
from zvframework.trials.base import TrialFunction, sample_box

_NEAR = 1e-5  # t in standard deviations: small against curvature, and large against rounding
_SAME_POWER = 1e-3  # exponents closer than this are equal
_SATISFIED = 1e-8  # a relative residual that finite differences of log π may leave
_SPARE_POINTS = 16  # on a face, beyond two for each function, since one may be 0 on most of it


@frozen(eq=False)
class Face:
    """Points on one bound of a coordinate, and how π and w behave on the way to each.

    Attributes
    ----------
    coordinate : int
    x : array, shape (n, dim)
    density_power, weight_power : array, shape (n,)
        a and c. They are NaN where π or w could not be evaluated, which imposes every condition.
    weight_slope : array, shape (n,)
        The limit of ∂log w, where c is 0.
    """

    coordinate: int
    x: Array
    density_power: Array
    weight_power: Array
    weight_slope: Array

    def forbids(self, term: int, least: float) -> Array:
        """Return at which points b + `term` fails to exceed `least`."""
        return ~(self.weight_power + self.density_power / 2 + term > least + _SAME_POWER)

    def makes_constant(self, term: int) -> Array:
        """Return at which points that term of P cancels the power of w."""
        return np.asarray(np.abs(self.weight_power + term) < _SAME_POWER)


def faces_of(sample: Block, log_weight_gradient: Function, functions: int) -> Iterator[Face]:
    """Yield each declared bound, with enough points to pin down that many functions."""
    box, target = sample_box(sample), sample.draws.target
    inside = _scattered(sample.x, box, 2 * functions + _SPARE_POINTS)
    for inward, bounds in ((1, box.lower), (-1, box.upper)):
        for j in np.flatnonzero(np.isfinite(bounds)).tolist():
            x, near, far = (inside.copy() for _ in range(3))
            step = inward * _NEAR * sample.x[:, j].std()
            x[:, j], near[:, j], far[:, j] = bounds[j] + step * np.arange(3)
            pair = np.vstack([near, far])
            t = (pair[:, j] - bounds[j]).reshape(2, -1)
            with np.errstate(all="ignore"):
                slopes = log_weight_gradient(pair)[:, j].reshape(2, -1)
                # Without the target, take π not to vanish, which can only add conditions.
                scores = 0 * t if target is None else target.gradient(pair)[:, j].reshape(2, -1)
                limit = (t[1] * slopes[0] - t[0] * slopes[1]) / (t[1] - t[0])
                face = Face(j, x, _power(scores, t), _power(slopes, t), limit)
            yield face


def _scattered(x: Array, box: Box, count: int) -> Array:
    """Return points of the box, half among the draws `x` and half up to their range beyond them.

    The draws themselves may repeat or be too few. And among them alone, a polynomial could imitate
    a condition that it fails elsewhere on the face.
    """
    if x.shape[1] == 1:  # a face is one point
        return x[:1]
    reach = np.ptp(x, axis=0) * (np.arange(count) % 2)[:, None]
    lower = np.maximum(x.min(axis=0) - reach, box.lower)
    upper = np.minimum(x.max(axis=0) + reach, box.upper)
    return np.asarray(np.random.default_rng(0).uniform(lower, upper))


def _power(slopes: Array, t: Array) -> Array:
    """Return p from the slope p/t + constant of a logarithm, at two distances."""
    return np.asarray((slopes[0] - slopes[1]) / (1 / t[0] - 1 / t[1]))


@frozen(eq=False)
class Conditions:
    """The linear conditions that some faces put on the combinations of 1 and a family.

    Attributes
    ----------
    family : TrialFunction
    has_one : bool
        Whether the constant comes before the family's functions.
    faces : tuple of Face
    x : array, shape (n, dim)
        Typical points, which give the functions and the coordinates their units.
    """

    family: TrialFunction
    has_one: bool
    faces: tuple[Face, ...]
    x: Array

    def functions(self) -> Array:
        """Return orthonormal coefficients, in units of `sizes`, of every admissible P."""
        basis = np.eye(len(self.sizes()))
        for face in self.faces:
            values, slopes = self._on(face)
            steep = ~(face.density_power > 1 + _SAME_POWER)  # so that g must be flat
            regular, spread = face.makes_constant(0), self.x[:, face.coordinate].std()
            pull = spread * face.weight_slope[regular & steep, None]
            rows = [
                (slopes[regular & steep] + pull * values[regular & steep]) / (1 + np.abs(pull)),
                values[~regular & face.forbids(0, 3 / 2)],
                slopes[~regular & face.forbids(1, 3 / 2) & (steep | ~face.makes_constant(1))],
            ]
            basis = _satisfying(basis, np.vstack(rows))
        return basis

    def fields(self, coordinate: int) -> Array:
        """Return the same for the P that may multiply the field along one coordinate."""
        basis = np.eye(len(self.sizes()))
        for face in self.faces:
            if face.coordinate == coordinate:
                values, slopes = self._on(face)
                rows = [values[face.forbids(0, 1 / 2)], slopes[face.forbids(1, 1 / 2)]]
                basis = _satisfying(basis, np.vstack(rows))
        return basis

    def sizes(self) -> Array:
        """Return the root mean square of each function."""
        sizes = np.sqrt(np.mean(self.family.value(self.x) ** 2, axis=0))
        return np.append([1.0] * self.has_one, np.where(sizes > 0, sizes, 1.0))

    def _on(self, face: Face) -> tuple[Array, Array]:
        """Return P and its derivative across a face, shape (n, k), in rows of about unit length."""
        values = self.family.value(face.x)
        slopes = self.family.gradient(face.x)[..., face.coordinate]
        ones = np.ones((len(values), int(self.has_one)))
        spread = self.x[:, face.coordinate].std()
        both = np.array([np.hstack([ones, values]), np.hstack([0 * ones, spread * slopes])])
        both /= self.sizes()
        if not np.isfinite(both).all():
            raise InputError(
                f"{self.family} or its gradient is not finite on a bound, so no condition can be "
                "put on it there. Use a family such as zv.Polynomial(3)."
            )
        values, slopes = both / np.maximum(np.linalg.norm(both, axis=(0, 2)), 1.0)[:, None]
        return values, slopes


def _satisfying(basis: Array, rows: Array) -> Array:
    """Return an orthonormal basis of the combinations of `basis` that all rows map to zero."""
    if not (rows.size and basis.size):
        return basis
    _, singular, right = np.linalg.svd(np.linalg.qr(rows @ basis, mode="r"))
    return np.asarray(basis @ right[np.sum(singular > _SATISFIED * np.sqrt(len(rows))) :].T)
