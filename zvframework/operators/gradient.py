"""The base class of operators that use ∇log π, which chooses their coordinates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from attrs import evolve, field, frozen

from zvframework._utils.arrays import EPS, Array
from zvframework._utils.derivatives import ACCURACY
from zvframework._utils.options import with_state
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.coordinates.base import CoordinateMap
from zvframework.coordinates.chart import Chart, as_maps
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.operators.base import ControlForm, Controls, Operator, adapted_for
from zvframework.operators.edges import require_sound_edges
from zvframework.operators.redundancy import find_plane
from zvframework.trials.base import TrialFunction, sample_box
from zvframework.trials.kinks import require_smooth


class GradientOperator(Operator):
    """An operator that uses s = ∇log π, in coordinates that it need not think about.

    A subclass must give `apply`. Its blocks hold the logs and logits of bounded coordinates,
    without those that are fixed or repeated, and after any `maps`. The gradient is checked as it
    is for `Schrodinger`. A subclass with a constructor of its own may set either parameter as an
    attribute.

    Parameters
    ----------
    maps : CoordinateMap or list of them, optional
        Further changes of coordinates, applied in turn. The trial functions receive the last.
    original_scale : bool
        Ignore declared bounds, in place of working in log or logit coordinates. This is valid
        only if the density vanishes at the bounds.

    Examples
    --------
    >>> class Drift(zv.GradientOperator):
    ...     def apply(self, trial, block):  # ∂g/∂x₀ + g·s₀
    ...         g, slopes = trial.value(block.x), trial.gradient(block.x)
    ...         return slopes[..., 0] + g * block.gradient[:, :1]
    >>> x = np.random.default_rng(0).exponential(size=1000)
    >>> draws = zv.Draws(x, gradient=-np.ones(1000), bounds=(0, None))
    >>> zv.Estimator(Drift(), zv.Polynomial(1, min_degree=0)).estimate(draws).mean.round(9)
    array([1.])
    """

    if TYPE_CHECKING:

        @property
        def maps(self) -> Any: ...
        @property
        def original_scale(self) -> bool: ...
        @property
        def _chart(self) -> Chart: ...
    else:  # plain attributes, so that a subclass can set them in any way that it likes
        maps = ()
        original_scale = False
        _chart = Chart()

    def __init__(self, *, maps: Any = (), original_scale: bool = False) -> None:
        vars(self).update(maps=as_maps(maps), original_scale=original_scale)

    # Optional, beside the hooks of `Operator`.

    def fitted_to(self, sample: Block) -> GradientOperator:
        """Return the operator with whatever it learns from a `sample` in its coordinates."""
        return self

    def derivative_order(self, trial: TrialFunction) -> int:
        """Return how often `trial` is differentiated. 1 refuses its jumps, and 2 its kinks too."""
        return 1

    def handles_boundary(self, trial: TrialFunction) -> bool:
        """Return whether the controls of `trial` remove the boundary term on the original scale."""
        return trial.original_scale

    # Choosing the coordinates, and answering the hooks of `Operator` in them.

    def adapt(self, trial: TrialFunction, sample: Block) -> tuple[Operator, TrialFunction]:
        if not sample.draws.has_gradient:
            raise InputError(
                f"{type(self).__name__} needs the gradient of the log density, and the draws have "
                "none. Pass it as zv.Draws(x, gradient=g), or pass target= to have it computed. "
                "For a discrete target use zv.ReversibleKernel()."
            )
        chart = self._without_bounds(trial, sample)
        plane = find_plane(evolve(sample, chart=chart) if chart.steps else sample)
        if plane is not None:
            chart = evolve(chart, free=plane.free)
            trial = trial if self.maps else trial.restrict(plane)
        adapted, trial = self._settled_in(chart, trial, sample)
        if self.handles_boundary(trial) and plane is None:
            require_sound_edges(Controls(adapted, trial, sample), variance=trial.original_scale)
        return adapted, trial

    def view(self, block: Block) -> Block:
        """Return a `block` in the coordinates that `adapt` chose.

        Only a subclass of a built-in operator needs it, because its `apply` gets the draws' own.
        """
        chart = self._chart
        return evolve(block, chart=chart) if chart.steps and block.chart is not chart else block

    def trial_values(self, trial: TrialFunction, block: Block) -> Array:
        return trial.value(self.view(block).x)

    def labels(self, trial: TrialFunction, sample: Block) -> Sequence[str] | None:
        return trial.labels(self.view(sample).names)

    def charts(self, trial: TrialFunction) -> Sequence[Chart]:
        # A learned map was fitted to these draws, so only the identities before it can be tested.
        return () if self.handles_boundary(trial) else (evolve(self._chart, maps=()),)

    def dropped(self, sample: Block) -> Sequence[str]:
        free = self._chart.free
        return () if free is None else [n for j, n in enumerate(sample.names) if j not in free]

    def accuracy(self, trial: TrialFunction, sample: Block) -> float:
        draws = sample.draws
        differenced = draws.target is not None and not draws.target.has_gradient
        return EPS if trial.has_derivatives and not differenced else ACCURACY

    def _without_bounds(self, trial: TrialFunction, sample: Block) -> Chart:
        """Return the coordinates that free the draws of their bounds, where that is our task."""
        if self.maps and self.handles_boundary(trial):
            raise InputError(
                f"{self} with {trial} is written for the original scale, which maps would change. "
                "Leave out maps, or use a constant metric and a family such as zv.Polynomial(2)."
            )
        stays = self.original_scale or self.handles_boundary(trial) or sample.draws.bounds is None
        return Chart(None if stays else sample_box(sample))

    def _settled_in(
        self, chart: Chart, trial: TrialFunction, sample: Block
    ) -> tuple[Operator, TrialFunction]:
        """Adapt each map, then the operator and the family, in the coordinates reached so far."""
        view = evolve(sample, chart=chart) if chart.steps else sample
        for each in as_maps(self.maps):
            chart = evolve(chart, maps=(*chart.maps, each.adapt(view)))
            view = evolve(sample, chart=chart)
        fitted = self.fitted_to(view)
        trial = adapted_for(fitted, trial, view)
        require_smooth(trial, view, fitted.derivative_order(trial))
        return fitted._in_chart(chart), trial

    def _in_chart(self, chart: Chart) -> Operator:
        return _InChart(self, chart)

    def _options(self) -> list[str]:
        maps = [f"maps={list(as_maps(self.maps))}"] if self.maps else []
        return maps + (["original_scale=True"] if self.original_scale else [])

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._options())})"


@defers_to_overrides
@frozen(repr=False)
class FrozenGradientOperator(GradientOperator):
    """The base of our own gradient operators, which keep their class when they are adapted.

    Each hook therefore gets the draws' own coordinates, and calls `view` itself.
    """

    maps: tuple[CoordinateMap, ...] = field(default=(), kw_only=True, converter=as_maps)
    original_scale: bool = field(default=False, kw_only=True)
    _chart: Chart = field(default=Chart(), init=False)

    def allows_new_basis(self, trial: TrialFunction, sample: Block) -> bool:
        return True

    def count(self, trial: TrialFunction, sample: Block) -> int | None:
        return trial.count(len(self.view(sample).names))

    def _in_chart(self, chart: Chart) -> Operator:
        return with_state(self, _chart=chart)


@frozen(eq=False, repr=False)
class _InChart(GradientOperator):
    """An adapted operator of a user's class, whose hooks all get blocks in its coordinates."""

    inner: GradientOperator
    _chart: Chart

    def apply(self, trial: TrialFunction, block: Block) -> Array:
        return self.inner.apply(trial, self.view(block))

    def instruments(self, trial: TrialFunction, block: Block, controls: Array) -> Array | None:
        return self.inner.instruments(trial, self.view(block), controls)

    def has_instruments(self, trial: TrialFunction) -> bool:
        return self.inner.has_instruments(trial)

    def why_no_instruments(self) -> str | None:
        return self.inner.why_no_instruments()

    @property
    def control_form(self) -> ControlForm | None:
        return self.inner.control_form

    def handles_boundary(self, trial: TrialFunction) -> bool:
        return self.inner.handles_boundary(trial)

    def trial_values(self, trial: TrialFunction, block: Block) -> Array:
        return self.inner.trial_values(trial, self.view(block))

    def function_of_control(self, trial: TrialFunction, sample: Block) -> Array | None:
        return self.inner.function_of_control(trial, self.view(sample))

    def count(self, trial: TrialFunction, sample: Block) -> int | None:
        return self.inner.count(trial, self.view(sample))

    def labels(self, trial: TrialFunction, sample: Block) -> Sequence[str] | None:
        return self.inner.labels(trial, self.view(sample))

    def raw_coefficients(self, trial: TrialFunction, sample: Block, coefficients: Array) -> Array:
        return self.inner.raw_coefficients(trial, self.view(sample), coefficients)

    def charts(self, trial: TrialFunction) -> Sequence[Chart]:
        return super().charts(trial) if self.inner.charts(trial) else ()

    def dropped(self, sample: Block) -> Sequence[str]:
        return [*super().dropped(sample), *self.inner.dropped(self.view(sample))]

    def accuracy(self, trial: TrialFunction, sample: Block) -> float:
        return self.inner.accuracy(trial, self.view(sample))

    def __repr__(self) -> str:
        return repr(self.inner)
