"""The base class of trial families."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from typing import Any, ClassVar

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array, as_points
from zvframework._utils.derivatives import curvature, differenced_hessian, differentiate
from zvframework._utils.options import overrides
from zvframework._utils.shortcuts import is_stale
from zvframework.coordinates.chart import Chart
from zvframework.coordinates.plane import Plane
from zvframework.draws.block import Block, detached
from zvframework.errors import InputError
from zvframework.targets.bounds import Box
from zvframework.trials.centres import Centres

_FORMULAS = ("value", "gradient", "laplacian", "hessian")
_OF_FIELDS = ("divergence", "field_count", "field_labels", "function_of_field")


class TrialFunction(ABC):
    """A family of k trial functions g = ψ/√π (Mira, Solgi and Imparato 2010).

    A subclass must give `value`. Everything else is optional: exact derivatives, the controls in
    one step, fitting to the draws, names, and structure that some rules use.

    A built-in family has closed forms that never call its own `value`. In a subclass that
    overrides `value` or a derivative, those that would ignore it give way to the defaults here.

    Examples
    --------
    >>> class Waves(zv.TrialFunction):
    ...     def value(self, x):
    ...         return np.hstack([np.sin(x), np.cos(x)])
    >>> Waves().laplacian(np.zeros((1, 1))).round(6) + 0
    array([[ 0., -1.]])
    """

    @abstractmethod
    def value(self, x: Array) -> Array:
        """Return g, shape (n, k), at points `x` of shape (n, dim)."""

    # Optional: exact derivatives, in place of finite differences.

    def gradient(self, x: Array) -> Array:
        """Return ∇g, shape (n, k, dim), at points `x` of shape (n, dim)."""
        return differentiate(self.value, as_points(x, np.shape(x)[-1]))

    def laplacian(self, x: Array) -> Array:
        """Return Δg, shape (n, k), at points `x` of shape (n, dim)."""
        if self.has_hessian:
            return np.asarray(np.einsum("nkjj->nk", self.hessian(x)))
        return np.asarray(differentiate(self.value, as_points(x, np.shape(x)[-1]), 2).sum(axis=2))

    def hessian(self, x: Array) -> Array:
        """Return ∇²g, shape (n, k, dim, dim), at points `x` of shape (n, dim)."""
        return differenced_hessian(self.value, as_points(x, np.shape(x)[-1]))

    @property
    def has_derivatives(self) -> bool:
        """Whether the derivatives are the family's own, and not finite differences."""
        second = overrides(self, TrialFunction, "laplacian") or self.has_hessian
        both = second and overrides(self, TrialFunction, "gradient")
        return both or overrides(self, TrialFunction, "diffusion")

    @property
    def has_hessian(self) -> bool:
        """Whether `hessian` is the family's own, so that it is exact under any metric."""
        return overrides(self, TrialFunction, "hessian")

    @property
    def known_smooth(self) -> bool:
        """Whether g and ∇g are certainly continuous, so that no one need look for kinks."""
        return False

    # Optional: the controls in one step, for speed or for other vector fields.

    def diffusion(
        self, x: Array, drift: Array, metric: Array | None = None, *, factor: float = 1.0
    ) -> Array:
        """Return factor × (tr(M∇²g) + drift·∇g), shape (n, k): the path of `Schrodinger`.

        Parameters
        ----------
        x, drift : array, shape (n, dim)
        metric : array, optional
            M, with shape (n, dim) if diagonal and (n, dim, dim) otherwise. The first axis has
            length 1 if M is constant. None is the identity.
        factor : float
        """
        first = np.einsum("nkd,nd->nk", self.gradient(x), drift)
        if metric is None:
            second = self.laplacian(x)
        elif self.has_hessian:
            axes = "nkjj,nj->nk" if metric.ndim == 2 else "nkij,nij->nk"
            second = np.einsum(axes, self.hessian(x), metric)
        else:
            second = curvature(self.value, x, metric)
        return np.asarray(factor * (first + second))

    def divergence(self, x: Array, score: Array) -> Array:
        """Return ∇·v + v·s for the family's vector fields v: the path of `SteinField`.

        The fields are g·eⱼ, ordered by g and then by j. Unless the family keeps to the
        `original_scale`, the constant fields eⱼ come first. A family of other vector fields
        overrides this method.

        Parameters
        ----------
        x, score : array, shape (n, dim)
            The points and s = ∇log π.
        """
        fields = self.gradient(x) + self.value(x)[:, :, None] * score[:, None]
        fields = fields.reshape(len(x), -1)
        return fields if self.original_scale else np.hstack([score, fields])

    # Optional: fitting the family to the draws and to their support.

    def adapt(self, sample: Block) -> TrialFunction:
        """Return the family to use on draws like `sample`. It is frozen from then on.

        The functions may depend on the draws in any way. An operator that was given their means
        or their Pg calls `as_written` instead.
        """
        return self

    def as_written(self, sample: Block) -> TrialFunction:
        """Return the family, ready for draws like `sample`, with functions that ignore them.

        By default that is the adapted family if two halves of the sample lead to the same
        functions, and otherwise the family before `adapt`.
        """
        if not overrides(self, TrialFunction, "adapt"):
            return self
        sample = sample.as_written()
        one, other = (copy(self).adapt(half).value(sample.x) for half in _halves(sample))
        if np.array_equal(one, other, equal_nan=True):
            return self.adapt(sample)
        try:
            usable = np.isfinite(self.value(sample.x)).all()
        except (AttributeError, TypeError, ValueError) as error:
            raise _depends_on_draws(self) from error
        if not usable:
            raise _depends_on_draws(self)
        return self

    def raw_coefficients(self, coefficients: Array, *, fields: bool = False) -> Array:
        """Undo a change of basis that `adapt` made.

        A family may swap its functions for a better-conditioned basis of the same span, built on
        ``sample.trial_coordinates``. Results report coefficients for the functions *as written*,
        which means before the swap.

        Parameters
        ----------
        coefficients : array, shape (k, m)
            Combinations of the adapted functions, or with `fields` of the columns of `divergence`.
        fields : bool

        Returns
        -------
        array, shape (k, m)
            The same combinations of the functions as written, up to a constant function.
        """
        return coefficients

    def restrict(self, plane: Plane) -> TrialFunction:
        """Return the family as functions of the free coordinates of a `plane`.

        It is called when some coordinates are constant or repeat others. The default suits any
        family that has no vector fields of its own.
        """
        return _Restricted(self, plane)

    @property
    def original_scale(self) -> bool:
        """Whether the family sees to the boundary itself, so that bounds must not move x."""
        return False

    # Optional: counting and naming the functions and the fields.

    def count(self, dim: int) -> int | None:
        """Return k in `dim` dimensions, where it is known without evaluating anything."""
        return None

    def labels(self, names: Sequence[str]) -> Sequence[str] | None:
        """Return a label for each function, given the `names` of the coordinates."""
        return None

    def field_count(self, dim: int) -> int | None:
        """Return the number of columns of `divergence` in `dim` dimensions, where it is known."""
        count = self.count(dim)
        return None if count is None else dim * (count + (not self.original_scale))

    def field_labels(self, names: Sequence[str]) -> Sequence[str] | None:
        """Return a label for each column of `divergence`, given the coordinates' `names`."""
        functions = self.labels(names)
        if functions is None:
            return None
        functions = functions if self.original_scale else ["1", *functions]
        return [f"{g} along {name}" for g in functions for name in names]

    def function_of_field(self, dim: int) -> Array | None:
        """Return the function behind each column of `divergence` in `dim` dimensions.

        Each is a position among the functions, or −1 for the constant.
        """
        count = self.count(dim)
        if count is None or overrides(self, TrialFunction, "divergence"):
            return None
        return np.repeat(np.arange(0 if self.original_scale else -1, count), dim)

    # Optional: structure that particular rules and kernels can use.

    def degree_in(self, coordinates: Sequence[int]) -> int | None:
        """Return the degree of the functions as polynomials in these `coordinates`, if they are.

        0 says that they do not depend on them. Gibbs kernels use this to find Pg exactly.
        """
        return None

    def function_degrees(self, dim: int) -> Array | None:
        """Return the degree of each function in `dim` dimensions, for a rule's `exact_degree`."""
        return None

    def function_coordinates(self, dim: int) -> Array | None:
        """Return which of the `dim` coordinates each function depends on, if on only one.

        −1 stands for none. `OwnCoordinates` needs this.
        """
        return None

    def kernel_centres(self) -> Centres | None:
        """Return the draws on which the last functions sit, if they are kernels."""
        return None

    @property
    def prefers_minimum_norm(self) -> bool:
        """Whether the functions may be as many as the draws, so that `MinimumNorm` is the rule."""
        return False

    # Not hooks.

    # What a built-in family works out for itself, and the methods whose override makes it stale.
    _SHORTCUTS: ClassVar[Mapping[str, tuple[str, ...]]] = {
        **dict.fromkeys(("gradient", "hessian", "has_derivatives", "has_hessian"), ("value",)),
        **dict.fromkeys(("known_smooth", "raw_coefficients", "restrict"), ("value",)),
        **dict.fromkeys(("count", "labels", "kernel_centres", "prefers_minimum_norm"), ("value",)),
        **dict.fromkeys(("degree_in", "function_degrees", "function_coordinates"), ("value",)),
        **dict.fromkeys(_OF_FIELDS, ("value", "gradient")),
        "laplacian": ("value", "hessian"),
        "diffusion": _FORMULAS,
    }

    def _for_overrides(self, sample: Block) -> Block:
        """Return the `sample` to adapt to, without a new basis if a subclass has own formulas."""
        return sample.as_written() if is_stale(type(self), "adapt", _FORMULAS) else sample

    def _applied_by(self, operator: Any) -> Any:
        """Return the operator to use. A family that differs between the draws needs its own."""
        return operator

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def _halves(sample: Block) -> list[Block]:
    """Return two halves of a subsample, each as draws of its own."""
    halves = [sample.at(rows) for rows in (sample.index[::2], sample.index[1::2]) if len(rows)]
    own = [
        evolve(sample, draws=detached(half), rows=slice(None), quantities=None) for half in halves
    ]
    return [own[0], own[-1]]


def _depends_on_draws(family: TrialFunction) -> InputError:
    return InputError(
        f"The functions of {family} depend on the draws, so their means or their Pg cannot be "
        "known in advance. Fix its centre, scale or knots beforehand, and leave out adapt."
    )


def require_family(family: object, what: str) -> None:
    """Check that an argument is a trial family."""
    if not isinstance(family, TrialFunction):
        raise InputError(
            f"{what} must be a trial family such as zv.Polynomial(2), but is {family!r}. Wrap a "
            "plain function in zv.Basis."
        )


def sample_box(sample: Block) -> Box:
    """Return the declared bounds, except those of a fixed coordinate, which may sit on one."""
    bounds, unbounded = sample.draws.bounds, [-np.inf, np.inf]
    fixed = np.ptp(sample.x, axis=0) == 0
    return Box(*np.where(fixed[:, None], unbounded, unbounded if bounds is None else bounds).T)


@frozen(eq=False)
class _Restricted(TrialFunction):
    family: TrialFunction
    plane: Plane

    def value(self, x: Array) -> Array:
        return self.family.value(self.plane.embed(x))

    def gradient(self, x: Array) -> Array:
        return self.family.gradient(self.plane.embed(x)) @ self.plane.basis.T

    def adapt(self, sample: Block) -> TrialFunction:
        return evolve(self, family=self.family.adapt(evolve(sample, chart=Chart(sample.chart.box))))

    def divergence(self, x: Array, score: Array) -> Array:
        # Only the fields g·eⱼ can be rebuilt on the plane, and they are known by their number.
        few = self.plane.embed(x[:2])
        usual = few.shape[1] * (self.family.value(few).shape[1] + (not self.original_scale))
        if self.family.divergence(few, 0 * few).shape[1] != usual:
            raise InputError(
                f"{self.family} has vector fields of its own, and the draws have fixed or "
                "repeated coordinates. Remove those, or give the family a method restrict."
            )
        return super().divergence(x, score)

    @property
    def original_scale(self) -> bool:
        return self.family.original_scale

    @property
    def known_smooth(self) -> bool:
        return self.family.known_smooth

    def labels(self, names: Sequence[str]) -> Sequence[str] | None:
        return self.family.labels(self.plane.names)

    def raw_coefficients(self, coefficients: Array, *, fields: bool = False) -> Array:
        if not fields:
            return self.family.raw_coefficients(coefficients)
        # Each function's fields point along the free axes, which no change of basis turns.
        dim, (k, m) = len(self.plane.free), coefficients.shape
        bare = 0 if self.original_scale else dim
        raw = self.family.raw_coefficients(coefficients[bare:].reshape(-1, dim * m))
        return np.vstack([coefficients[:bare], raw.reshape(k - bare, m)])
