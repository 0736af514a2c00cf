"""The extended trial functions ψ = P·q of Mira et al. (2010), section 9.1."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, Function, as_columns
from zvframework._utils.memory import require_memory
from zvframework._utils.options import not_adapted, with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.coordinates.plane import Plane
from zvframework.coordinates.whitening import AS_WRITTEN
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.targets.base import FunctionTarget, Target
from zvframework.trials.base import TrialFunction, require_family
from zvframework.trials.basis import Basis
from zvframework.trials.boundary_conditions import Conditions, faces_of
from zvframework.trials.constrained import ConstrainedFamily
from zvframework.trials.weights import BoxWeight, PowerProduct, log_gradient, times

_NEARLY_ZERO = 1e-150  # stands for a weight of 0, so that ∇w/w stays finite
_COPIES = 8  # of a (k, k, dim) array, which the gradients on a face and their products take


@defers_to_overrides
@frozen(eq=False, repr=False)
class Weighted(TrialFunction):
    """The trial functions ψ = P·q, so that g = P·w with w = q/√π (Mira et al. 2010, section 9.1).

    P runs over 1 and the functions of `family`. The 1 is left out where the family keeps to the
    original scale itself, as one with a minimum degree does. Everything stays on the original
    scale, and gradient operators refuse a weight that leaves a boundary term or an infinite
    variance.

    Parameters
    ----------
    family : TrialFunction
    log_q : callable or Target, optional
        Maps points (n, dim) to log q, shape (n,). A `Target` stands for its own density, and
        lends its derivatives. The draws must carry their target, since the controls need Δlog π.
    b : callable, TrialFunction or BoxWeight, optional
        In place of `log_q`: the cheap case q = b·√π, which needs only the draws' gradients. A
        `Basis` of one function can supply the derivatives of b.
    constrained : bool
        Keep only the P that leave no boundary term on the declared bounds, so that q need not
        vanish there. Where π and q are positive on a bound, P must have ∂P + P·∂log w = 0 across
        it, or for `SteinField` P = 0. Where π vanishes, P does too, as fast as a finite variance
        needs. The conditions fix the lowest coefficients of P, and the others are fitted.

    Notes
    -----
    A weight from `log_q` or `BoxWeight` is divided by the power of e¹⁰⁰ that is nearest to its
    typical size, so that no normalising constant can overflow. Coefficients refer to that weight.

    Examples
    --------
    With q = 1 on an interval, the two ends fix two of a cubic's four coefficients.

    >>> from scipy import stats
    >>> draws = zv.Independent().sample(zv.models.Distribution(stats.truncnorm(0, 1)), rng=1)
    >>> family = zv.Weighted(zv.Polynomial(3), lambda x: 0.0, constrained=True)
    >>> result = zv.Estimator(zv.Schrodinger(), family).estimate(draws)
    >>> result.control_names, result.mean.round(3)
    (('w*x[0]^2 + ...', 'w*x[0]^3 + ...'), array([0.46]))
    """

    family: TrialFunction
    log_q: Function | Target | None = None
    b: Function | TrialFunction | BoxWeight | None = field(default=None, kw_only=True)
    constrained: bool = field(default=False, kw_only=True)
    # The family as written, and a typical point at which to compare it with the adapted one.
    _written: tuple[TrialFunction, Array] | None = field(default=None, init=False)

    original_scale = True

    def __attrs_post_init__(self) -> None:
        require_family(self.family, "The family of Weighted")
        by_log = callable(self.log_q) or isinstance(self.log_q, Target)
        by_b = callable(self.b) or isinstance(self.b, TrialFunction | BoxWeight)
        if not ((by_log and self.b is None) or (by_b and self.log_q is None)):
            raise InputError(
                "Weighted needs either log_q, a function that returns log q, or b, a function or "
                f"zv.BoxWeight(), but got log_q={self.log_q!r} and b={self.b!r}."
            )

    def adapt(self, sample: Block) -> TrialFunction:
        sample = self._for_overrides(sample)
        if self.constrained:  # a rotation would change which coefficients are the lowest
            upright = evolve(sample.trial_coordinates, condition=np.inf)
            sample = evolve(sample, trial_coordinates=upright) if upright.scale else sample
        weight = self._weight_for(sample).adapt(sample.as_written())
        return self._made_of(self.family.adapt(sample), weight, sample)

    def as_written(self, sample: Block) -> TrialFunction:
        weight = self._weight_for(sample).as_written(sample)
        return self._made_of(self.family.as_written(sample), weight, sample.as_written())

    def restrict(self, plane: Plane) -> TrialFunction:
        if self.constrained:
            raise InputError(
                "constrained=True needs draws without fixed or repeated coordinates. Remove those "
                "columns from x, from the gradient and from the target."
            )
        return super().restrict(plane)

    def _weight_for(self, sample: Block) -> TrialFunction:
        if self.log_q is not None:
            return PowerProduct(((1.0, self._q(sample)), (-0.5, sample.target)))
        return self.b.on(sample) if isinstance(self.b, BoxWeight) else self._weight

    def _made_of(
        self, family: TrialFunction, weight: TrialFunction, sample: Block
    ) -> TrialFunction:
        if (count := weight.value(sample.x[:2]).shape[1]) != 1:
            raise InputError(
                f"b returned {count} columns, but a weight is one function, of shape (n,). Join "
                "several weighted families with zv.Union."
            )
        written = self._written or (self.family, sample.x[:1])
        whole = with_state(self, family=family, log_q=None, b=weight, _written=written)
        return whole._within_bounds(sample) if self.constrained else whole

    def _within_bounds(self, sample: Block) -> ConstrainedFamily:
        if sample.draws.bounds is None:
            raise InputError(
                "constrained=True puts conditions on the bounds, and these draws have none. "
                "Declare them on the target, or leave the option out."
            )
        count = self.family.value(sample.x[:2]).shape[1] + self._has_one
        require_memory(
            _COPIES * sample.x.shape[1] * float(count) ** 2, f"{self}", "Lower the degree."
        )
        faces = tuple(faces_of(sample, partial(log_gradient, self._weight), count))
        return ConstrainedFamily(
            with_state(self, constrained=False),
            Conditions(self.family, self._has_one, faces, sample.x),
            written=sample.trial_coordinates == AS_WRITTEN,
        )

    def value(self, x: Array) -> Array:
        return self._with_one(self.family.value(x), 1.0) * self._weight.value(x)

    def gradient(self, x: Array) -> Array:
        values = self._with_one(self.family.value(x), 1.0)[:, :, None]
        slopes = self._with_one(self.family.gradient(x), 0.0)
        return np.asarray(
            slopes * self._weight.value(x)[:, :, None] + values * self._weight.gradient(x)
        )

    def laplacian(self, x: Array) -> Array:
        return Weighted.diffusion(self, x, np.zeros(np.shape(x)))  # a subclass's calls this

    def diffusion(
        self, x: Array, drift: Array, metric: Array | None = None, *, factor: float = 1.0
    ) -> Array:
        # L(Pw) = w·L′P + P·Lw, where L′ has the drift of L plus 2M∇w/w.
        w, slope = self._weight_and_slope(x)
        inner = self.family.diffusion(x, drift + 2 * times(metric, slope), metric, factor=factor)
        outer = self._weight.diffusion(x, drift, metric, factor=factor)
        return np.asarray(
            w * self._with_one(inner, 0.0) + self._with_one(self.family.value(x), 1.0) * outer
        )

    def divergence(self, x: Array, score: Array) -> Array:
        w, slope = self._weight_and_slope(x)
        return w * self.family.divergence(x, score + slope)

    @property
    def has_derivatives(self) -> bool:
        return self.family.has_derivatives and self._weight.has_derivatives

    @property
    def known_smooth(self) -> bool:
        return self.family.known_smooth and self._weight.known_smooth

    def count(self, dim: int) -> int | None:
        count = self.family.count(dim)
        return None if count is None else count + self._has_one

    def labels(self, names: Sequence[str]) -> Sequence[str] | None:
        labels = self.family.labels(names)
        return None if labels is None else ["w"] * self._has_one + [f"w*{g}" for g in labels]

    def field_count(self, dim: int) -> int | None:
        return self.family.field_count(dim)

    def field_labels(self, names: Sequence[str]) -> Sequence[str] | None:
        labels = self.family.field_labels(names)
        return None if labels is None else [f"w*{v}".replace("w*1 ", "w ") for v in labels]

    def raw_coefficients(self, coefficients: Array, *, fields: bool = False) -> Array:
        if fields or not self._has_one or self._written is None:
            return self.family.raw_coefficients(coefficients, fields=fields)
        # The constant that the family's change of basis leaves over now multiplies w.
        (written, x), raw = self._written, self.family.raw_coefficients(coefficients[1:])
        left = self.family.value(x) @ coefficients[1:] - written.value(x) @ raw
        return np.vstack([coefficients[:1] + left, raw])

    @property
    def _has_one(self) -> bool:
        return not self.family.original_scale

    def _with_one(self, columns: Array, constant: float) -> Array:
        """Put the column of P = 1 before those of the family."""
        if not self._has_one:
            return columns
        first = np.full((1, len(columns), *columns.shape[2:]), constant)
        return np.concatenate([first, columns.swapaxes(0, 1)]).swapaxes(0, 1)

    @property
    def _weight(self) -> TrialFunction:
        if isinstance(self.b, TrialFunction):
            return self.b
        if callable(self.b):
            return Basis(self.b)
        raise not_adapted(self)

    def _weight_and_slope(self, x: Array) -> tuple[Array, Array]:
        """Return w and ∇w/w, whose product is ∇w even where w is 0."""
        w = self._weight.value(x)
        w = np.where(w == 0, _NEARLY_ZERO, w)
        return w, self._weight.gradient(x)[:, 0] / w

    def _q(self, sample: Block) -> Target:
        draws, q = sample.draws, self.log_q
        if not isinstance(q, Target):
            q = FunctionTarget(partial(_log_q, q), draws.dim, vectorized=True, bounds=draws.bounds)
        if q.dim != draws.dim:
            raise InputError(f"q has {q.dim} coordinates, but the draws have {draws.dim}.")
        return q

    def __repr__(self) -> str:
        box = isinstance(self.b, BoxWeight)
        weight = f"b={self.b}" if box else "b=..." if self.log_q is None else "log_q=..."
        return f"Weighted({self.family}, {weight}{', constrained=True' * self.constrained})"


def _log_q(function: Any, x: Array) -> Array:
    values = function(x)
    values = as_columns(np.full(len(x), values) if np.isscalar(values) else values, len(x), "log_q")
    if values.shape[1] != 1:
        raise InputError(
            f"log_q returned shape {values.shape}, but ({len(x)},) is needed. Sum over axis=1."
        )
    return values[:, 0]
