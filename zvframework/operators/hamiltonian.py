"""The renormalisation of Assaraf and Caffarel (2003), for any symmetric operator."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, Function, as_float, as_points
from zvframework._utils.derivatives import ACCURACY
from zvframework.coordinates.chart import Chart
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.operators.base import Controls, Operator
from zvframework.operators.edges import require_sound_edges
from zvframework.operators.gradient import FrozenGradientOperator
from zvframework.targets.base import Target
from zvframework.targets.bounds import Box, box_of
from zvframework.trials.base import TrialFunction
from zvframework.trials.union import Union
from zvframework.trials.weighted import Weighted
from zvframework.trials.weights import PowerProduct


@frozen(eq=False)
class Waves:
    """The functions √π and ψ = g√π to which H is applied. They are zero outside the support."""

    _functions: TrialFunction
    _target: Target
    _support: Box | None
    _count: int

    def __call__(self, x: Array) -> Array:
        """Return the values at points (n, dim), shape (n, k)."""
        return self._inside(self._functions.value, x, ())

    def gradient(self, x: Array) -> Array:
        """Return the gradients, shape (n, k, dim)."""
        return self._inside(self._functions.gradient, x, (self._target.dim,))

    def laplacian(self, x: Array) -> Array:
        """Return the Laplacians, shape (n, k)."""
        return self._inside(self._functions.laplacian, x, ())

    def _inside(self, method: Function, x: Array, axes: tuple[int, ...]) -> Array:
        x, box = as_points(x, self._target.dim), self._support
        rows = np.arange(len(x)) if box is None else np.flatnonzero(box.covers(x))
        values = np.zeros((len(x), self._count, *axes))
        with np.errstate(all="ignore"):
            rows = rows[self._target.log_density(x[rows]) > -np.inf] if len(rows) else rows
        if len(rows):
            values[rows] = method(x[rows])
        return values


@frozen(repr=False)
class GeneralHamiltonian(FrozenGradientOperator):
    """The control Hψ/√π − ψ·H√π/π, where ψ = g√π (Mira et al. 2010, equation 20).

    It has mean zero for any symmetric H, which need not annihilate √π. A potential cancels, so
    H = −½Δ + V gives the controls of `Schrodinger` whatever V is. What matters is another kinetic
    term or a non-local one. The draws must carry their target, which may be discrete.

    Parameters
    ----------
    hamiltonian : callable
        Called as ``hamiltonian(psi, x)``, it returns Hψ at the points x, shape (n, k), for k
        functions at once. ``psi(y)`` evaluates them at any points y, with shape (n, k), and
        ``psi.gradient(y)`` and ``psi.laplacian(y)`` give their derivatives.
    maps : CoordinateMap or list of them, optional
        Further changes of coordinates, such as ``Whitening()``, in which the operator works.
    original_scale : bool
        Apply H on the original scale, and not in the log or logit coordinates of declared bounds.

    Examples
    --------
    A hop of fixed length, which needs no derivative::

        zv.GeneralHamiltonian(lambda psi, x: psi(x + 0.5) + psi(x - 0.5))
    """

    hamiltonian: Callable[[Waves, Array], Any]

    def __attrs_post_init__(self) -> None:
        if not callable(self.hamiltonian):
            raise InputError(
                "GeneralHamiltonian needs a function of (psi, x) that returns Hψ, such as "
                f"lambda psi, x: -0.5 * psi.laplacian(x), but got {self.hamiltonian!r}."
            )

    def adapt(self, trial: TrialFunction, sample: Block) -> tuple[Operator, TrialFunction]:
        if sample.draws.target is None:
            raise InputError(
                "GeneralHamiltonian evaluates √π away from the draws, which carry no target. "
                "Pass it as zv.Draws(x, target=target)."
            )
        # A discrete target has no logs or logits to move to.
        chart = self._without_bounds(trial, sample) if sample.draws.has_gradient else Chart()
        adapted, trial = self._settled_in(chart, trial, sample)
        if trial.original_scale and sample.draws.has_gradient:
            require_sound_edges(Controls(adapted, trial, sample), variance=True)
        return adapted, trial

    def apply(self, trial: TrialFunction, block: Block) -> Array:
        block = self.view(block)
        x, target = block.x, block.moved_target
        support = None if block.chart.steps else box_of(block.draws.bounds, target.dim)
        # The control does not depend on the constant in π, so each block may choose its own.
        log_root = 0.5 * target.log_density(x)
        root = PowerProduct(((0.5, target),), (log_root.max() + log_root.min()) / 2)
        functions: TrialFunction = Weighted(trial, b=root)
        if trial.original_scale:
            functions = Union(root, functions)
        g = trial.value(x)
        psi = Waves(functions, target, support, 1 + g.shape[1])
        image = as_float(self.hamiltonian(psi, x), "Hψ")
        if image.shape != (len(x), 1 + g.shape[1]):
            raise InputError(
                f"The Hamiltonian returned shape {image.shape}, but that of psi(x), "
                f"{(len(x), 1 + g.shape[1])}, is needed. Multiply by a potential as "
                "V(x)[:, None] * psi(x)."
            )
        kinetic, potential = image[:, 1:], g * image[:, :1]
        # What cancels to rounding is no control, and must not be mistaken for one.
        noise = np.abs(kinetic - potential) <= 1e-13 * np.abs(potential)
        return np.where(noise, 0.0, kinetic - potential) / np.exp(log_root - root.shift)[:, None]

    def derivative_order(self, trial: TrialFunction) -> int:
        return 0  # H may be a hop, which differentiates nothing

    def charts(self, trial: TrialFunction) -> Sequence[Chart]:
        return ()

    def accuracy(self, trial: TrialFunction, sample: Block) -> float:
        return ACCURACY
