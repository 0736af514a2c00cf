"""What `compare` returns."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from attrs import astuple, evolve, field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.extras import require
from zvframework._utils.names import Catalogue, Names, VariableShapes
from zvframework._utils.tabulate import warning_notes
from zvframework.errors import InputError, listed
from zvframework.research import measures
from zvframework.research.measures import Measure
from zvframework.research.picture import draw
from zvframework.research.table import Report, as_table

_ROUNDING = 4 * np.finfo(float).eps  # the share by which the truth itself may be rounded


@frozen(eq=False, repr=False)
class Comparison:
    """How several estimators fared on the same independent runs.

    `compare` makes it; there is no need to construct one. Each figure is a measure with the arrays
    ``value``, ``se``, ``lower`` and ``upper``: the figure, its standard error from the limited
    number of runs, and the ends of its 95% interval.

    Attributes
    ----------
    estimators : tuple of str
        The label of each estimator.
    names, labels, shapes
        Those of the m quantities, as in `Result`.
    estimates, se, lower, upper : array, shape (estimators, runs, m)
        What each estimator reported: the estimate, its standard error and its 95% interval. They
        are NaN where it reported none.
    baseline : array, shape (estimators, runs, m)
        The estimates against which gains are measured: the plain means, until `relative_to`.
    seconds : array, shape (estimators, runs)
        The wall-clock time of each estimate.
    warned : array of bool, shape (estimators, runs)
        Whether the estimator issued a warning.
    truth : array, shape (m,), or None
    seeds : array, shape (runs,), or None
        ``sample(np.random.default_rng(seeds[i]))`` makes run i again.
    against : str
        The baseline in words.
    flags : tuple of str
        The warnings that the comparison issued.
    notes : tuple of str
        The time that sampling took, and the first warning of each estimator.
    """

    estimators: tuple[str, ...]
    names: tuple[str, ...]
    labels: tuple[str, ...]
    shapes: VariableShapes
    estimates: Array = field(kw_only=True)
    se: Array = field(kw_only=True)
    lower: Array = field(kw_only=True)
    upper: Array = field(kw_only=True)
    baseline: Array = field(kw_only=True)
    seconds: Array = field(kw_only=True)
    warned: Array = field(kw_only=True)
    truth: Array | None = field(kw_only=True)
    seeds: Array | None = field(kw_only=True)
    against: str = field(default="the plain mean", kw_only=True)
    flags: tuple[str, ...] = field(default=(), kw_only=True)
    notes: tuple[str, ...] = field(default=(), kw_only=True)

    __iter__ = None  # or Python would iterate through __getitem__

    @property
    def runs(self) -> int:
        """The number of runs that were finished."""
        return int(self.estimates.shape[1])

    @property
    def refused(self) -> Array:
        """Whether each estimator gave no answer on each run, shape (estimators, runs)."""
        return np.isnan(self.estimates[..., 0])

    @cached_property
    def rmse(self) -> Measure:
        """The root mean squared error, shape (estimators, m); without a truth, the spread."""
        return measures.root_mean_square(self._errors(self.estimates))

    @cached_property
    def gain(self) -> Measure:
        """The baseline's mean squared error over the estimator's, shape (estimators, m).

        Both come from the runs on which both answered.
        """
        return measures.gain(*self._paired_errors())

    @cached_property
    def bias(self) -> Measure:
        """The mean of estimate − truth, shape (estimators, m); without a truth, of − baseline."""
        return measures.mean(self.estimates - (self.baseline if self.truth is None else self.truth))

    @cached_property
    def coverage(self) -> Measure:
        """The share of 95% intervals that hold the truth, shape (estimators, m).

        Without a truth, the estimator's own mean across the runs stands in for it.
        """
        return measures.share(self._hits())

    @cached_property
    def time(self) -> Measure:
        """The median seconds of one estimate, shape (estimators,)."""
        return _only_column(measures.median(self.seconds[..., None]))

    @cached_property
    def overall_gain(self) -> Measure:
        """The geometric mean of `gain` over the quantities, shape (estimators,).

        It leaves out the quantities that an estimator makes exact, with a gain above 10¹⁸, unless
        they all are.
        """
        return _only_column(measures.overall_gain(*self._paired_errors()))

    @cached_property
    def overall_coverage(self) -> Measure:
        """The mean of `coverage` over the quantities, shape (estimators,)."""
        hits = self._hits().mean(axis=-1, keepdims=True)
        return _only_column(measures.share(hits, len(self.names)))

    def __getitem__(self, wanted: Names) -> Comparison:
        """Return the comparison for some variables or elements.

        Parameters
        ----------
        wanted : str or list of str
            As for ``result[wanted]``.

        Returns
        -------
        Comparison
        """
        if isinstance(wanted, str) and wanted in set(self.estimators) - set(self.labels):
            raise InputError(
                f"{wanted!r} is an estimator, and comparison[...] looks up quantities. Its figures "
                f"are in row {self.estimators.index(wanted)} of comparison.gain.value and the like."
            )
        catalogue = Catalogue(self.shapes, {}, self.names, self.labels)
        kept = catalogue.take(rows := catalogue.look_up(wanted, "comparison", "gain.value"))
        return evolve(
            self,
            names=kept.names,
            labels=kept.labels,
            shapes=kept.shapes,
            truth=None if self.truth is None else self.truth[rows],
            **{
                name: getattr(self, name)[..., rows]
                for name in ("estimates", "se", "lower", "upper", "baseline")
            },
        )

    def relative_to(self, estimator: str) -> Comparison:
        """Measure the gains against one of the estimators, in place of the plain mean.

        The errors allow for the shared runs. So they tell two similar estimators apart far better
        than the two gains over the plain mean do.

        Parameters
        ----------
        estimator : str
            One of the labels in `estimators`.

        Returns
        -------
        Comparison
        """
        if str(estimator) not in self.estimators:
            choices = listed(map(repr, self.estimators), 20)
            raise InputError(f"There is no estimator {estimator!r}. Choose from {choices}.")
        own = self.estimates[self.estimators.index(str(estimator))]
        baseline = np.broadcast_to(own, self.estimates.shape)
        return evolve(self, baseline=baseline, against=str(estimator))

    def to_frame(self) -> Any:
        """Return a pandas data frame with one row for each estimator and quantity.

        Returns
        -------
        pandas.DataFrame
            The columns are rmse, gain, bias, coverage and time, each followed by its standard
            error, such as gain_se; then the numbers of runs that were answered, refused and warned.
            Any warnings are in ``attrs["flags"]``.
        """
        pandas = require("pandas")
        columns: dict[str, Array] = {}
        for name in ("rmse", "gain", "bias", "coverage", "time"):
            measure = getattr(self, name)
            columns |= {name: measure.value, f"{name}_se": measure.se}
        counted = {"runs": ~self.refused, "refused": self.refused, "warned": self.warned}
        columns |= {name: happened.sum(axis=1) for name, happened in counted.items()}
        index = pandas.MultiIndex.from_product(
            [self.estimators, self.labels], names=["estimator", "quantity"]
        )
        flat = {name: np.repeat(a.ravel(), len(index) // a.size) for name, a in columns.items()}
        frame = pandas.DataFrame(flat, index)
        frame.attrs.update(flags=list(self.flags), notes=list(self.notes))
        return frame

    def plot(self) -> Any:
        """Plot each estimator's error, gain, bias, coverage and time, with their 95% intervals.

        Up to six quantities have a colour each. More are grey dots around the overall figure; plot
        ``comparison[names]`` to see some of them closely.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return draw(self._report())

    def __repr__(self) -> str:
        return as_table(self._report()).text()

    def _repr_html_(self) -> str:
        return as_table(self._report()).html()

    def _report(self) -> Report:
        names = ("rmse", "gain", "bias", "coverage", "time", "overall_gain", "overall_coverage")
        return Report(
            self.estimators,
            self.labels,
            {name: getattr(self, name) for name in names},
            self.runs,
            self.refused.sum(axis=1),
            self.warned.sum(axis=1),
            self.truth is not None,
            self.against,
            (*self.notes, *warning_notes(self.flags)),
        )

    def _errors(self, estimates: Array) -> Array:
        return measures.centred(estimates) if self.truth is None else estimates - self.truth

    def _paired_errors(self) -> tuple[Array, Array]:
        lost = np.isnan(self.baseline) | np.isnan(self.estimates)
        baseline, own = (np.where(lost, np.nan, a) for a in (self.baseline, self.estimates))
        return self._errors(baseline), self._errors(own)

    def _hits(self) -> Array:
        centre = measures.mean(self.estimates).value[:, None] if self.truth is None else self.truth
        slack = _ROUNDING * np.abs(centre)
        held = (self.lower <= centre + slack) & (centre - slack <= self.upper)
        return np.where(np.isnan(self.lower), np.nan, held)


def _only_column(measure: Measure) -> Measure:
    return Measure(*(array[..., 0] for array in astuple(measure, recurse=False)))
