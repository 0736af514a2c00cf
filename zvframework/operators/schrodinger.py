"""The Schrödinger-type Hamiltonian of Assaraf and Caffarel."""

from __future__ import annotations

from typing import Self

from attrs import field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.derivatives import ACCURACY
from zvframework._utils.options import with_state
from zvframework.draws.block import Block
from zvframework.operators.base import ControlForm
from zvframework.operators.gradient import FrozenGradientOperator
from zvframework.operators.metric import Metric, as_metric
from zvframework.trials.base import TrialFunction


@frozen(repr=False)
class Schrodinger(FrozenGradientOperator):
    """The control Hψ/√π = −½(∇·(M∇g) + M∇g·s), where ψ = g√π and s = ∇log π.

    With M = I this is −½(Δg + ∇g·s), from H = −½Δ + V with the V that makes H√π = 0.

    It is due to Assaraf and Caffarel (1999), and in MCMC to Mira, Solgi and Imparato (2010).

    Parameters
    ----------
    metric : array, "covariance" or callable, optional
        M: a symmetric matrix or its diagonal, the covariance of the draws, or a function from
        points (n, dim) to shape (n,), (n, dim) or (n, dim, dim) for a multiple of the identity,
        a diagonal or a full matrix. A function keeps the original scale, and should vanish on
        any boundary where the density does not. A constant metric refers to the log or logit
        coordinates of any declared bounds.
    maps : CoordinateMap or list of them, optional
        Further changes of coordinates, such as ``Whitening()``, in which the operator works.
    original_scale : bool
        Ignore declared bounds, in place of working in log or logit coordinates. This is valid
        only if the density vanishes at the bounds.

    Examples
    --------
    The controls of degree 1 are −½s, which make the mean of a Gaussian exact.

    >>> x = np.random.default_rng(0).normal(3.0, 1.0, size=100)
    >>> linear = zv.Estimator(zv.Schrodinger(), zv.Polynomial(1))
    >>> linear.estimate(zv.Draws(x, gradient=3 - x)).mean.round(9)
    array([3.])
    """

    metric: Metric | None = field(default=None, converter=as_metric)

    def apply(self, trial: TrialFunction, block: Block) -> Array:
        block = self.view(block)
        metric, drift = (None, block.gradient) if self.metric is None else self.metric.at(block)
        return trial.diffusion(block.x, drift, metric, factor=-0.5)

    def accuracy(self, trial: TrialFunction, sample: Block) -> float:
        exact = self.metric is None or (trial.has_hessian and not self._varies)
        return super().accuracy(trial, sample) if exact else ACCURACY

    @property
    def control_form(self) -> ControlForm:
        return "laplacian" if self.metric is None else "diffusion"

    def derivative_order(self, trial: TrialFunction) -> int:
        return 2

    def fitted_to(self, sample: Block) -> Self:
        return self if self.metric is None else with_state(self, metric=self.metric.adapt(sample))

    @property
    def _varies(self) -> bool:
        return self.metric is not None and self.metric.varies

    def handles_boundary(self, trial: TrialFunction) -> bool:
        return self._varies or super().handles_boundary(trial)

    def _options(self) -> list[str]:
        return ([] if self.metric is None else [f"metric={self.metric}"]) + super()._options()
