"""Kernel trial functions: control functionals, their semi-exact form and its approximation."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_count, as_float, as_points
from zvframework._utils.blocks import cached_slices
from zvframework._utils.memory import require_memory
from zvframework._utils.options import changed_options, require_adapted, with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.coordinates.plane import Plane
from zvframework.coordinates.whitening import DECORRELATED, Whitening
from zvframework.draws.block import Block, spread_rows
from zvframework.draws.repeats import moved_share
from zvframework.errors import InputError
from zvframework.trials.base import TrialFunction
from zvframework.trials.centres import Centres
from zvframework.trials.polynomial import Polynomial
from zvframework.trials.radial import PROFILES, Pairs

_MULTIPLES = {"median": (1.0,), "cv": (0.5, 1.0, 2.0, 4.0)}


def _as_bandwidth(bandwidth: Any) -> str | tuple[float, ...]:
    if isinstance(bandwidth, str):
        if bandwidth in _MULTIPLES:
            return bandwidth
    else:
        values = as_float(bandwidth, "bandwidth")
        if values.size and ((values > 0) & (values < np.inf)).all():
            return tuple(values.ravel().tolist())
    raise InputError(
        f'bandwidth must be "median", "cv", a positive number or a list of them, but is '
        f"{bandwidth!r}."
    )


@defers_to_overrides
@frozen(eq=False, repr=False)
class KernelBasis(TrialFunction):
    """A kernel k(x, y) centred on each distinct draw y, after an optional polynomial part.

    The controls are the Stein kernel k₀(x, y): of first order under `SteinField`, which gives
    control functionals (Oates, Girolami and Chopin 2017), and of second order under
    `Schrodinger`. The default rule is `MinimumNorm`.

    Parameters
    ----------
    kernel : {"gaussian", "matern", "rational_quadratic"}
        With r = |x − y|/ℓ: exp(−r²), the Matérn kernel of √(2ν)·r, or 1/(1 + r²).
    bandwidth : "median", "cv", float or list of float
        ℓ. "median" whitens the draws and takes their median distance. With "cv" the rule chooses
        among 0.5, 1, 2 and 4 times that. Numbers are distances in the draws' own coordinates, or
        in the logs or logits of bounded ones; given several, the rule chooses among them.
    stretch : float
        Multiplies the bandwidth. For a smooth f, 2 is often far better than the median itself.
    degree : int
        Above 0, add the `Schrodinger` controls of a polynomial of this degree. The estimate is
        then exact wherever they suffice: the semi-exact form (South et al. 2022).
    centres : int, optional
        Use at most this many evenly spread draws as centres: the Nyström approximation, whose cost
        is linear in the number of draws.
    smoothness : float
        ν of the Matérn kernel: 2.5, 3.5, 4.5 and so on. The second order needs at least 4.5.
    """

    kernel: str = "gaussian"
    bandwidth: str | tuple[float, ...] = field(
        default="median", kw_only=True, converter=_as_bandwidth
    )
    stretch: float = field(default=1.0, kw_only=True)
    degree: int = field(default=0, kw_only=True)
    centres: int | None = field(default=None, kw_only=True)
    smoothness: float = field(default=4.5, kw_only=True)
    _centres: Centres | None = field(default=None, init=False)
    _polynomial: Polynomial | None = field(default=None, init=False)

    known_smooth = True
    prefers_minimum_norm = True

    def __attrs_post_init__(self) -> None:
        if self.kernel not in tuple(PROFILES):
            raise InputError(f"kernel must be one of {list(PROFILES)}, but is {self.kernel!r}.")
        if self.smoothness not in np.arange(2.5, 50).tolist():
            raise InputError(
                f"smoothness must be one of 2.5, 3.5, …, 49.5, but is {self.smoothness!r}."
            )
        if not isinstance(self.stretch, Real) or not 0 < self.stretch < np.inf:
            raise InputError(f"stretch must be a positive number, but is {self.stretch!r}.")
        as_count(self.degree, "degree", 0)
        if self.centres is not None:
            as_count(self.centres, "centres")

    @property
    def placed(self) -> Centres:
        """Where `adapt` put the kernels."""
        return require_adapted(self, self._centres)

    def value(self, x: Array) -> Array:
        """Return the polynomial part at `x`, then Δᵧk + s(y)·∇ᵧk by bandwidth and centre."""
        kernels = self._evaluate(x, 3, lambda pairs, phi, rows: pairs.functions(phi))
        return np.hstack([self._polynomial.value(x), kernels]) if self._polynomial else kernels

    def laplacian(self, x: Array) -> Array:
        return KernelBasis.diffusion(self, x, np.zeros(np.shape(x)))  # a subclass's calls this

    def diffusion(
        self, x: Array, drift: Array, metric: Array | None = None, *, factor: float = 1.0
    ) -> Array:
        if self.kernel == "matern" and self.smoothness < 4:
            raise InputError(
                f"A Matérn kernel of smoothness {self.smoothness} has too few derivatives for a "
                "second-order operator. Use at least 4.5, or zv.SteinField()."
            )
        if metric is not None:
            return super().diffusion(x, drift, metric, factor=factor)
        return self._controls(x, drift, 5, Pairs.second_order, factor)

    def divergence(self, x: Array, score: Array) -> Array:
        # The fields are the polynomial's gradients, and ∇ᵧk + s(y)k.
        return self._controls(x, score, 3, Pairs.first_order, 1.0)

    def adapt(self, sample: Block) -> KernelBasis:
        sample, named = self._for_overrides(sample), isinstance(self.bandwidth, str)
        widths = _MULTIPLES[self.bandwidth] if isinstance(self.bandwidth, str) else self.bandwidth
        rows, of_draw = self._choose_rows(sample, len(widths))
        block = sample.at(rows)
        frame = (DECORRELATED if named else Whitening(scale=False)).frame_for(sample.x)
        z = frame.points(block.x).T
        score = frame.scores(block.gradient).T if sample.draws.has_gradient else np.zeros(z.shape)
        unit = self.stretch * (_median_distance(z) if named else 1.0)
        return with_state(
            self,
            _centres=Centres(rows, of_draw, frame, z, score, tuple(unit * w for w in widths)),
            _polynomial=Polynomial(self.degree).adapt(sample) if self.degree else None,
        )

    def as_written(self, sample: Block) -> TrialFunction:
        return self.adapt(sample.as_written())

    def kernel_centres(self) -> Centres:
        return self.placed

    def count(self, dim: int) -> int | None:
        if self._centres is None:
            return None
        exact = self._polynomial.count(dim) if self._polynomial else 0
        return exact + len(self._centres.rows) * len(self._centres.bandwidths)

    def field_count(self, dim: int) -> int | None:
        return self.count(dim)

    def function_of_field(self, dim: int) -> Array:
        return np.arange(self.count(dim) or 0)

    def labels(self, names: Sequence[str]) -> Sequence[str]:
        placed = self.placed
        return [
            *(self._polynomial.labels(names) if self._polynomial else ()),
            *(f"kernel({w:.3g}) at draw {row}" for w in placed.bandwidths for row in placed.rows),
        ]

    def field_labels(self, names: Sequence[str]) -> Sequence[str]:
        return self.labels(names)

    def raw_coefficients(self, coefficients: Array, *, fields: bool = False) -> Array:
        if self._polynomial is None:
            return coefficients
        first, rest = np.split(coefficients, [self._polynomial.count(self.placed.z.shape[1])])
        return np.vstack([self._polynomial.raw_coefficients(first), rest])

    def restrict(self, plane: Plane) -> KernelBasis:
        return self

    def _choose_rows(self, sample: Block, bandwidths: int) -> tuple[Array, Array | None]:
        """Return the first draw at each centre and, in the exact form, the centre of each draw."""
        n = sample.draws.size
        if self.centres is not None and self.centres < n:
            rows = spread_rows(sample.draws, int(self.centres))
            return rows[np.sort(np.unique(sample.at(rows).x, axis=0, return_index=True)[1])], None
        k = bandwidths * n * moved_share(sample)
        require_memory(
            k * (n + 4 * k),
            f"An exact kernel solve on {n:,} draws",
            "Use the Nyström approximation, such as zv.KernelBasis(centres=200).",
        )
        x = sample.at(slice(0, n)).x
        _, first, inverse = np.unique(x, axis=0, return_index=True, return_inverse=True)
        rows = np.sort(first)
        return rows, np.searchsorted(rows, first)[inverse.ravel()]

    def _controls(
        self,
        x: Array,
        score: Array,
        derivatives: int,
        stein_kernel: Callable[[Pairs, list[Array], Array], Array],
        factor: float,
    ) -> Array:
        s = self.placed.frame.scores(score).T
        u = self._evaluate(x, derivatives, lambda pairs, phi, i: stein_kernel(pairs, phi, s[i]))
        if self._polynomial:
            u = np.hstack([self._polynomial.diffusion(x, score), u])
        u *= factor
        return u

    def _evaluate(
        self, x: Array, derivatives: int, formula: Callable[[Pairs, list[Array], slice], Array]
    ) -> Array:
        """Apply a formula to every point, bandwidth and centre."""
        placed = self.placed
        z = placed.frame.points(as_points(x, placed.z.shape[1])).T
        # The frame's axes are orthogonal in x, so the Laplacian in x is diagonal in z.
        metric = (placed.frame.matrix.reshape(z.shape[1], -1) ** 2).sum(axis=1)
        out = np.empty((len(z), len(placed.bandwidths), len(placed.z)))
        for rows in cached_slices(len(z), len(placed.z), least=16):
            pairs = Pairs(z[rows], placed.z, placed.score, metric)
            for i, bandwidth in enumerate(placed.bandwidths):
                phi = PROFILES[self.kernel](pairs.q, bandwidth, self.smoothness, derivatives)
                out[rows, i] = formula(pairs, phi, rows)
        return out.reshape(len(z), -1)

    def __repr__(self) -> str:
        return changed_options(self)


def _median_distance(z: Array) -> float:
    z = z[:: -(-len(z) // 256)]
    squares = np.vecdot(z, z)
    pairs = (squares[:, None] + squares - 2 * z @ z.T)[np.triu_indices(len(z), 1)]
    return float(np.sqrt(np.median(pairs))) if len(pairs) else 1.0
