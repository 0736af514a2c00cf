"""From checked draws to a result: the steps that quantiles, probabilities and densities share."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from attrs import Factory, evolve, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.memory import require_memory
from zvframework._utils.names import VariableAxes, element_names
from zvframework._utils.progress import reading
from zvframework.diagnostics.agreement import broken_chains
from zvframework.diagnostics.beyond import with_unseen_errors
from zvframework.diagnostics.inspection import WIDENED, inspect_draws
from zvframework.diagnostics.tails import thinned
from zvframework.diagnostics.validity import doubt_about_controls
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Derived, Quantities
from zvframework.errors import listed, warn
from zvframework.estimators.automatic import applicable
from zvframework.estimators.estimator import Estimator, average, subsample
from zvframework.estimators.result import Result
from zvframework.estimators.search import as_estimators, search
from zvframework.fitting.errors import holding_plain
from zvframework.fitting.fits import leading_labels
from zvframework.fitting.jackknife import Jackknife
from zvframework.functionals.base import Functional
from zvframework.functionals.integrands import integrand
from zvframework.marginals import answers
from zvframework.marginals.answers import Answer, Means
from zvframework.marginals.inversion import FEWEST_BEYOND
from zvframework.marginals.passes import empiricals
from zvframework.marginals.plain import Empirical

FEWER_POINTS = "Ask for fewer quantities or points at a time, or thin the draws."
_CONFLICT = (
    "The controls for {} moved the distribution further than chance explains, so the plain answer "
    "is reported. Check the gradient and the bounds, and run the chains longer."
)
_UNSURE = {
    "few": (
        f"Fewer than {FEWEST_BEYOND} draws lie beyond the level of {{}}, so the estimate and its "
        "error are unreliable. Take more draws, or ask for a level further from 0 and 1."
    ),
    "missed": (
        "The controls put {} further out than the draws can show, so the chains may have missed a "
        "tail or the neck of a funnel. Run them longer, or use a non-centred parameterisation."
    ),
    "unseen": (
        "No draw lies beyond the threshold of {}, so the error is only a bound. Take more draws, "
        "or use zv.Importance."
    ),
    "atoms": (
        "There is no density for {}, where some values occur again and again, so the estimate only "
        "smooths them. Use zv.cdf for their probabilities."
    ),
    "valley": (
        "The posterior has several modes, so the interval that starts at {} holds a stretch of low "
        "density. It is the shortest single interval. Look at zv.density before you report it."
    ),
    "steep": (
        "The point of {} lies at an end of the draws, towards which the density keeps changing, so "
        "its limit may be zero or infinite. Ask for a point among the draws, or use zv.cdf."
    ),
}


@frozen(eq=False)
class Marginals:
    """The marginal laws of some quantities, after the checks of their draws.

    Attributes
    ----------
    draws : Draws
        With only what stays valid.
    quantities : Quantities
    candidates : list of Estimator, or None for the default ones
        There are none if the chains are `broken`.
    check : bool
    flags : list of str
        The warnings that have been issued.
    doubts : list of str
        The reasons why the controls may be biased, so that the errors must be widened.
    broken : str or None
        The warning about chains that are stuck, copied or far from converged.
    """

    draws: Draws
    quantities: Quantities
    candidates: list[Estimator] | None
    check: bool
    flags: list[str]
    doubts: list[str] = Factory(list)
    broken: str | None = None

    @classmethod
    def of(
        cls,
        draws: Any,
        f: Any,
        check: bool,
        candidates: Iterable[Estimator] | None = None,
        issued: Sequence[str] | None = None,
    ) -> Marginals:
        """Interpret the arguments of an estimate, check the draws, and issue any warnings.

        `issued` holds the flags of an estimate of the means, if that has judged the chains already.
        """
        sample = subsample(draws, f)
        given = None if candidates is None else as_estimators(candidates)
        draws, quantities = sample.draws, sample.quantities
        quantities.finite_values(sample)
        if not check:
            return cls(draws, quantities, given, check, list(quantities.flags))
        found = inspect_draws(draws)
        if issued is None:
            # Heavy tails do a quantile no harm, so the chains are judged on bounded versions of f.
            limits = np.quantile(sample.f, [0.05, 0.95], axis=0)
            bounded = evolve(quantities, sources=(_Bounded(quantities, limits),))
            issued = average(found.draws, bounded).flags
        new = [flag for flag in found.flags if flag not in issued]
        for flag in new:
            warn(flag)
        if broken := broken_chains(thinned(sample, len(quantities.names))):
            given = []
        elif given is not None and found.draws is not draws:
            given = applicable(given, subsample(found.draws, quantities))
        doubts = [found.flags[-1]] if found.doubtful else []
        return cls(found.draws, quantities, given, check, [*issued, *new], doubts, broken)

    def quantiles(self, levels: Array) -> Result:
        """Return the result of `quantile`."""
        return self._result(answers.quantiles, "quantile", levels)

    def intervals(self, prob: float) -> Result:
        """Return the result of `hdi`."""

        def ask(each: Iterator[Empirical], _: Array, means: Means) -> Answer:
            return answers.intervals(each, prob, means)

        return self._result(ask, "hdi", np.array(["lower", "upper"]))

    def probabilities(self, thresholds: Array) -> Result:
        """Return the result of `cdf`."""
        return self._result(answers.probabilities, "threshold", thresholds)

    def densities(self, points: Array, *, discrete: bool = False) -> Result:
        """Return the result of `density`. With `discrete`, such quantities get no warning."""
        result = self._result(answers.densities, "point", points, "atoms" if discrete else "")
        return evolve(result, limits=(0.0, np.inf))

    def _means(self, functional: Functional, count: int) -> tuple[Jackknife, Array]:
        """Estimate `count` functions of each quantity by the search that serves any mean."""
        averaged = integrand(functional, self.quantities, self.quantities.labels * count)
        found = search(subsample(self.draws, averaged), self.candidates)
        # Our own controls are valid once the draws have passed. A user's may not be.
        if self.check and self.candidates and (doubt := doubt_about_controls(found)):
            self.doubts.append(doubt)
            self.flag(f"{doubt} {WIDENED}")
        estimate = with_unseen_errors(found) if self.check else found.estimate
        return estimate, np.array(leading_labels(found.fits))

    def flag(self, flag: str) -> None:
        """Keep a warning for the results, and issue it."""
        self.flags.append(flag)
        if self.check:
            warn(flag)

    @reading()
    def _result(
        self, ask: Callable[..., Answer], axis: str, points: Array, mute: str = ""
    ) -> Result:
        """Ask for the answers at some `points`, and name them. One doubt may be `mute`."""
        quantities, count = self.quantities, points.shape[-1]
        require_room(self.draws, len(quantities.names) * count)
        table = np.broadcast_to(points, (len(quantities.names), count))
        answer = ask(empiricals(self.draws, quantities), table, self._means)
        shapes = {name: (*shape, count) for name, shape in quantities.shapes.items()}
        labels = tuple(
            _extended(label, point if isinstance(point, str) else f"{point:.10g}")
            for label, at in zip(quantities.labels, table, strict=True)
            for point in at
        )
        if answer.conflicts.any():
            self.flag(_CONFLICT.format(listed(np.array(quantities.labels)[answer.conflicts])))
        for reason, where in answer.unsure.items():
            if reason != mute and where.any():
                self.flag(_UNSURE[reason].format(listed(np.array(labels)[where.ravel()])))
        axes = _with_axis(quantities, axis, points)
        return Result(
            element_names(shapes, axes),
            shapes,
            tuple(answer.choice.ravel().tolist()),
            (),
            tuple(self.flags),
            holding_plain(answer.found, answer.plain) if self.doubts else answer.found,
            answer.plain,
            labels=labels,
            axes=axes,
        )


def require_room(draws: Draws, answers: int) -> None:
    """Refuse at once if even the least that so many `answers` take would not fit in memory."""
    least = 2 * min(draws.size, 1000) * answers  # each has two columns in a block of 1,000 rows
    require_memory(least, f"{answers:,} estimates from {draws.size:,} draws", FEWER_POINTS)


def _extended(label: str, last: str) -> str:
    """Add a last subscript: ``a[north]`` becomes ``a[north, 0.05]``."""
    return f"{label[:-1]}, {last}]" if label.endswith("]") else f"{label}[{last}]"


def _with_axis(quantities: Quantities, axis: str, points: Array) -> VariableAxes:
    """Return the axes of the variables, followed by that of the levels or points."""
    count = points.shape[-1]
    shared = points.ndim == 1 and len(np.unique(points)) == count
    last = tuple(points.tolist()) if shared else tuple(range(count))
    axes = {}
    for name, shape in quantities.shapes.items():
        positional = {f"{name}_dim_{i}": tuple(range(size)) for i, size in enumerate(shape)}
        own = dict(quantities.axes.get(name) or positional)
        axes[name] = own | {axis + "_" * (axis in own): last}
    return axes


@frozen(eq=False)
class _Bounded(Derived):
    """The quantities, cut off at a lower and an upper limit."""

    limits: Array

    def evaluate(self, block: Block) -> Array:
        return self.quantities.evaluate(block).clip(*self.limits)
