"""A finite mixture of targets."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cached_property
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import EPS, Array, as_float, as_points
from zvframework.errors import InputError
from zvframework.samplers.direct import quantile_of, sample_directly
from zvframework.targets.base import Target, bounded_log_density
from zvframework.targets.bounds import as_bounds
from zvframework.targets.distribution import as_target


def _as_weights(values: Any) -> Array:
    weights = as_float(values, "The mixture's weights, which come before its components,")
    if weights.ndim != 1 or not np.isfinite(weights).all():
        raise InputError(f"The mixture's weights must be a list of numbers, but are {values!r}.")
    if (weights <= 0).any():
        i = np.argmax(weights <= 0)
        raise InputError(
            f"Component {i} of the mixture has weight {weights[i]:g}, so its stratum is empty. "
            "Leave it out, or give it a positive weight."
        )
    if abs(weights.sum() - 1) > 1e-6:
        raise InputError(
            f"The mixture's weights must sum to 1, but sum to {weights.sum():.7g}. Correct them, "
            "or divide them by their sum."
        )
    return np.asarray(weights / weights.sum())


def _as_components(components: Any) -> tuple[Target, ...]:
    return tuple(map(as_target, components if isinstance(components, Iterable) else [components]))


@frozen(eq=False)
class Mixture(Target):
    """The density Σ wᵢπᵢ. `Stratified` takes the components as its strata.

    Parameters
    ----------
    weights : array, shape (components,)
        The wᵢ, which sum to 1.
    components : sequence of Target or SciPy distribution
        To be sampled, each needs ``sample(n, rng)``. The mixture's density and gradient also need
        each one's `log_normalizer`, the log of the integral of exp(`log_density`), which the
        standard distributions have. Gradient controls need a continuous density, so a component
        must not end abruptly where another goes on.
    """

    weights: Array = field(converter=_as_weights)
    components: tuple[Target, ...] = field(converter=_as_components)

    def __attrs_post_init__(self) -> None:
        if len(self.weights) != len(self.components):
            raise InputError(
                f"The mixture has {len(self.weights)} weights and {len(self.components)} "
                "components. Give one weight for each."
            )
        dims = [component.dim for component in self.components]
        if len(set(dims)) > 1:
            raise InputError(f"The components need the same number of coordinates, not {dims}.")

    @property
    def dim(self) -> int:
        return self.components[0].dim

    @cached_property
    def bounds(self) -> Array | None:
        tables = [as_bounds(component.bounds, self.dim) for component in self.components]
        if any(table is None for table in tables):
            return None
        lower, upper = np.array(tables).T
        return np.column_stack([lower.min(axis=1), upper.max(axis=1)])

    @property
    def log_normalizer(self) -> float:
        """The log of the integral of exp(`log_density`)."""
        return 0.0

    @property
    def has_gradient(self) -> bool:
        return all(component.has_gradient for component in self.components)

    def log_density(self, x: Array) -> Array:
        return np.asarray(np.logaddexp.reduce(self._log_terms(as_points(x, self.dim))))

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        x = as_points(x, self.dim)
        terms = self._log_terms(x)
        log_density, score = np.logaddexp.reduce(terms), np.zeros(x.shape)
        for component, term in zip(self.components, terms, strict=True):
            rows = np.flatnonzero(term > log_density + 2 * np.log(EPS))
            if len(rows):
                responsibility = np.exp(term[rows] - log_density[rows])
                score[rows] += responsibility[:, None] * component.gradient(x[rows])
        return log_density, score

    def initial_point(self) -> Array:
        return self.components[self.weights.argmax()].initial_point()

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self._gather(
            rng.random(n), lambda i, rows: sample_directly(self.components[i], len(rows), rng)
        )

    def quantile(self, u: Array) -> Array:
        """Return draws for uniform points `u` of the unit cube, shape (n, dim).

        The first input picks the component, and is then stretched to serve that component too.
        """
        quantiles = [quantile_of(component) for component in self.components]

        def draw(i: int, rows: Array) -> Array:
            v = u[rows]
            v[:, 0] = np.clip((v[:, 0] - self.weights[:i].sum()) / self.weights[i], EPS, 1 - EPS)
            return quantiles[i](v)

        return self._gather(u[:, 0], draw)

    def _gather(self, u: Array, draw: Callable[[int, Array], Array]) -> Array:
        """Pick a component for each uniform number, and call ``draw(component, rows)``."""
        labels = np.searchsorted(np.cumsum(self.weights)[:-1], u, side="right")
        x = np.empty((len(u), self.dim))
        for i in range(len(self.components)):
            rows = np.flatnonzero(labels == i)
            if len(rows):
                x[rows] = draw(i, rows)
        return x

    def _log_terms(self, x: Array) -> Array:
        """Return log(wᵢπᵢ(x)), shape (components, n)."""
        terms = []
        for weight, component in zip(self.weights, self.components, strict=True):
            if not hasattr(component, "log_normalizer"):
                raise InputError(
                    "A mixture's density needs normalised components. Give "
                    f"{type(component).__name__} an attribute log_normalizer: the log of the "
                    "integral of exp(log_density), which is 0 if that is normalised already."
                )
            log_density = bounded_log_density(component)(x)
            terms.append(np.log(weight) + log_density - component.log_normalizer)
        return np.array(terms)
