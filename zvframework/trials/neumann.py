"""Polynomials whose normal derivative vanishes on the bounds."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, field, frozen
from numpy.polynomial import Polynomial as Series
from numpy.polynomial.polynomial import polyder, polyfromroots, polyint, polyvander
from scipy import linalg

from zvframework._utils.arrays import Array, as_points
from zvframework._utils.memory import require_memory
from zvframework._utils.options import require_adapted, with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.coordinates.chart import Chart
from zvframework.coordinates.plane import Plane
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.trials.base import TrialFunction, sample_box
from zvframework.trials.polynomial import as_degree

Term = tuple[tuple[int, int], ...]
"""A product of functions of one coordinate each, as pairs (coordinate, degree)."""


@frozen(eq=False)
class _Axis:
    """Polynomials φₘ of one coordinate, with φₘ(centre) = 0 and φₘ′ ∝ ∏(x − bound)·zⁱ.

    They are monic of degree m in z = (x − centre)/scale. Those too low to be flat do not exist.
    """

    walls: tuple[float, ...]
    centre: float
    scale: float
    degree: int

    @property
    def degrees(self) -> range:
        return range(len(self.walls) + 1, self.degree + 1)

    @cached_property
    def coefficients(self) -> Array:
        """Column m holds the coefficients of φₘ in z, or of zᵐ where there is no φₘ."""
        table, roots = np.eye(self.degree + 1), [(w - self.centre) / self.scale for w in self.walls]
        for i, m in enumerate(self.degrees):
            table[: m + 1, m] = m * polyint(polyfromroots(roots + [0.0] * i))
        return table

    def evaluate(self, x: Array, order: int) -> Array:
        """Return that derivative of every φₘ, shape (degree + 1, n)."""
        table = polyder(self.coefficients, order, 1 / self.scale)
        return (polyvander((x - self.centre) / self.scale, len(table) - 1) @ table).T

    def as_written(self) -> _Axis:
        return evolve(self, centre=self.walls[0] if self.walls else 0.0, scale=1.0)

    def in_written_terms(self) -> Array:
        """Return T, for which φₘ = Σ T[l, m] × the φₗ as written."""
        z = Series([self.as_written().centre - self.centre, 1.0]) / self.scale
        powers = np.zeros(self.coefficients.shape)
        for m in range(self.degree + 1):
            powers[: m + 1, m] = (z**m).coef
        return np.asarray(
            linalg.solve_triangular(self.as_written().coefficients, powers @ self.coefficients)
        )


@defers_to_overrides
@frozen(eq=False, repr=False)
class NeumannPolynomial(TrialFunction):
    """All polynomials up to a degree whose normal derivative is zero on the declared bounds.

    They remove the boundary term on the original scale (Mira et al. 2010, sections 5 and 9.1).
    Each is a product of functions φₘ of one coordinate. Without a bound φₘ = xᵐ. With t the
    offset from the only bound, φₘ = tᵐ for m ≥ 2. On an interval of width L, with t the offset
    from its lower end, φₘ = tᵐ − m·L·tᵐ⁻¹/(m − 1) for m ≥ 3.

    `SteinField` uses the fields ∂ⱼg·eⱼ, which have no flux through the bounds either.

    Parameters
    ----------
    degree : int
        At least 2 for a half-line and 3 for an interval.
    """

    degree: int = field(converter=as_degree)
    _axes: tuple[_Axis, ...] | None = field(default=None, init=False)

    original_scale = True
    has_derivatives = True
    known_smooth = True

    def adapt(self, sample: Block) -> NeumannPolynomial:
        x, box = sample.x, sample_box(evolve(sample, chart=Chart()))
        kept = slice(None) if sample.chart.free is None else sample.chart.free
        axes = [
            _Axis(tuple(filter(np.isfinite, pair)), centre, scale or 1.0, self.degree)
            for *pair, centre, scale in zip(
                box.lower[kept], box.upper[kept], x.mean(axis=0), x.std(axis=0), strict=True
            )
        ]
        if not self._for_overrides(sample).trial_coordinates.centre:
            axes = [axis.as_written() for axis in axes]
        adapted = with_state(self, _axes=tuple(axes))
        count = NeumannPolynomial.count(adapted, len(axes))
        if not count:
            raise InputError(
                f"No polynomial of degree {self.degree} but the constant is flat on these bounds. "
                "Raise the degree to 2 for a half-line, or to 3 for an interval."
            )
        require_memory(float(count) ** 2, f"{count:,} controls", "Lower the degree.")
        return adapted

    def as_written(self, sample: Block) -> TrialFunction:
        return self.adapt(sample.as_written())

    def restrict(self, plane: Plane) -> TrialFunction:
        return self  # `adapt` sees the free coordinates alone, so that the fields stay its own

    def value(self, x: Array) -> Array:
        return np.asarray(self._factors(x, 0).prod(axis=0).T)

    def gradient(self, x: Array) -> Array:
        slopes = self._product_rule(x, self._factors(x, 1))
        out = np.zeros((slopes.shape[2], slopes.shape[1], len(self._adapted)))
        for coordinates, slope in zip(self._index[0], slopes, strict=True):
            out[:, np.arange(len(slope)), coordinates] += slope.T
        return out

    def laplacian(self, x: Array) -> Array:
        return np.asarray(self._product_rule(x, self._factors(x, 2)).sum(axis=0).T)

    def diffusion(
        self, x: Array, drift: Array, metric: Array | None = None, *, factor: float = 1.0
    ) -> Array:
        if metric is not None:
            return super().diffusion(x, drift, metric, factor=factor)
        return np.asarray(factor * self._along_axes(x, drift).sum(axis=0).T)

    def divergence(self, x: Array, score: Array) -> Array:
        return np.asarray(self._along_axes(x, score).transpose(1, 0, 2)[self._index[1].T > 0].T)

    def count(self, dim: int) -> int | None:
        if self._axes is None:
            return None
        by_degree = np.ones(1)
        for axis in self._axes:
            own = [m == 0 or m in axis.degrees for m in range(self.degree + 1)]
            by_degree = np.convolve(by_degree, own)[: self.degree + 1]
        return int(by_degree.sum()) - 1

    def labels(self, names: Sequence[str]) -> Sequence[str]:
        return ["*".join(f"phi{m}({names[j]})" for j, m in term) for term in self._terms]

    def field_count(self, dim: int) -> int:
        return sum(map(len, self._terms))

    def field_labels(self, names: Sequence[str]) -> Sequence[str]:
        pairs = zip(self.labels(names), self._terms, strict=True)
        return [f"{g} along {names[j]}" for g, term in pairs for j, _ in term]

    def raw_coefficients(self, coefficients: Array, *, fields: bool = False) -> Array:
        # One coordinate at a time, each factor passes its coefficient on to those of lower degree.
        keys = [(term, j) for term in self._terms for j, _ in (term if fields else [(-1, 0)])]
        rows = {key: row for row, key in enumerate(keys)}
        for j, axis in enumerate(self._adapted):
            table, old, coefficients = axis.in_written_terms(), coefficients, 0 * coefficients
            for (term, along), theta in zip(keys, old, strict=True):
                m = dict(term).get(j, 0)
                for low in range(m + 1):
                    lowered = tuple((i, p) for i, p in {**dict(term), j: low}.items() if p)
                    if (lowered, along) in rows:
                        coefficients[rows[lowered, along]] += table[low, m] * theta
        return coefficients

    @property
    def _adapted(self) -> tuple[_Axis, ...]:
        return require_adapted(self, self._axes)

    @cached_property
    def _terms(self) -> list[Term]:
        def products(first: int, degree: int) -> Iterator[Term]:
            if not degree:
                yield ()
            for j, axis in enumerate(self._adapted[first:] if degree else (), first):
                for m in reversed(range(axis.degrees.start, degree + 1)):
                    yield from (((j, m), *rest) for rest in products(j + 1, degree - m))

        return [term for degree in range(1, self.degree + 1) for term in products(0, degree)]

    @cached_property
    def _index(self) -> Array:
        """The coordinate and the degree of each factor, shape (2, factors, k), padded with φ₀."""
        most = max(map(len, self._terms))
        return np.array([term + ((0, 0),) * (most - len(term)) for term in self._terms]).T

    def _factors(self, x: Array, order: int) -> Array:
        """Return that derivative of each factor of each function, shape (factors, k, n)."""
        x = as_points(x, len(self._adapted))
        table = np.array([axis.evaluate(x[:, j], order) for j, axis in enumerate(self._adapted)])
        return np.asarray(table[tuple(self._index)])

    def _product_rule(self, x: Array, derivatives: Array) -> Array:
        """Multiply the derivative of each factor by the other factors."""
        values = self._factors(x, 0)
        for i, derivative in enumerate(derivatives):
            derivative *= np.delete(values, i, axis=0).prod(axis=0)
        return derivatives

    def _along_axes(self, x: Array, score: Array) -> Array:
        """Return ∂ⱼ²g + sⱼ∂ⱼg for the coordinate j of each factor."""
        pushed = self._factors(x, 1) * score.T[self._index[0]]
        return self._product_rule(x, self._factors(x, 2) + pushed)

    def __repr__(self) -> str:
        return f"NeumannPolynomial({self.degree})"
