"""What an estimate returns."""

from __future__ import annotations

import inspect
from collections.abc import Callable, MappingView, Sequence
from functools import partial
from typing import Any

import numpy as np
from attrs import Factory, evolve, field, frozen
from scipy import special

from zvframework._utils.arrays import Array, Function, indexed_names
from zvframework._utils.digits import ratio_text, with_error
from zvframework._utils.memory import explained_shortage
from zvframework._utils.names import Names, VariableAxes, VariableShapes
from zvframework._utils.tabulate import Table, warning_notes
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.errors import InputError, listed
from zvframework.estimators.renormalized import Renormalized
from zvframework.estimators.series import FEWER_ROWS, Series, frozen_view, required
from zvframework.estimators.tables import Tabular
from zvframework.fitting.jackknife import Jackknife


def _own_labels(result: Result) -> tuple[str, ...]:
    quantities = _averaged(result)
    return result.names if quantities is None else quantities.labels


def _own_axes(result: Result) -> VariableAxes:
    quantities = _averaged(result)
    return {} if quantities is None else quantities.axes


def _averaged(result: Result) -> Quantities | None:
    """Return the quantities whose means a result holds, if it holds nothing else."""
    quantities = None if result._function is None else result._function.quantities
    return quantities if quantities is not None and quantities.names == result.names else None


@frozen(eq=False, repr=False)
class Result(Series, Tabular):
    """Estimates with their errors. Arrays have one entry for each scalar quantity.

    Estimators make results; there is no need to construct one. A result pickles whatever f was:
    code that another process could not import is replaced by its values at the draws.

    Attributes
    ----------
    names : tuple of str
        A positional name for each quantity, such as ``a[0]``.
    labels : tuple of str
        The same in the labels of the model's dimensions, such as ``a[north]``, where it has any.
    shapes : mapping of str to tuple of int
        The variables behind `names`, each flattened in C order.
    axes : mapping of str to mapping of str to tuple
        The name and the labels of each axis, for the variables that have them.
    choice : tuple of str
        The controls that each quantity was given.
    dropped : tuple of str
        The coordinates and controls that were left out as useless.
    flags : tuple of str
        The warnings that the checks issued.

    Examples
    --------
    >>> import numpy as np
    >>> import zvframework as zv
    >>> x = np.random.default_rng(0).normal([1.0, -2.0], size=(4, 500, 2))
    >>> result = zv.estimate(zv.Draws(x, gradient=[1.0, -2.0] - x, names=["mu", "theta"]))
    >>> result.names
    ('mu', 'theta')
    >>> result["theta"].mean.round(9)
    array([-2.])
    >>> result.transform(lambda means: means[0] / means[1]).mean.round(9)
    array([-0.5])
    """

    names: tuple[str, ...]
    shapes: VariableShapes
    choice: tuple[str, ...]
    dropped: tuple[str, ...]
    flags: tuple[str, ...]
    _controlled: Jackknife
    _plain: Jackknife
    _sd: Array | None = None
    _function: Renormalized | None = None
    _draws: Draws | None = None
    labels: tuple[str, ...] = field(default=Factory(_own_labels, takes_self=True), kw_only=True)
    axes: VariableAxes = field(default=Factory(_own_axes, takes_self=True), kw_only=True)
    # The range of each expectation, as two numbers or arrays, to which intervals are cut.
    _limits: tuple[Any, Any] = field(default=(-np.inf, np.inf), kw_only=True)
    # Maps a level to the ends of the intervals, where these are not mean ± t·se.
    _ends: Callable[[float], tuple[Array, Array]] | None = field(default=None, kw_only=True)

    def __getitem__(self, wanted: Names) -> Result:
        """Return the rows of some variables or elements.

        Parameters
        ----------
        wanted : str or list of str
            Variables such as "a", and elements by name or label, such as "a[0]" or "a[north]".

        Returns
        -------
        Result
        """
        catalogue = self._catalogue
        rows = catalogue.look_up(wanted, "result", "mean")
        kept, function = catalogue.take(rows), self._function
        if function is not None:
            function = function.take(rows, kept)
        lower, upper = (np.broadcast_to(side, len(self.names))[rows] for side in self._limits)
        return evolve(
            self,
            names=kept.names,
            shapes=kept.shapes,
            choice=tuple(self.choice[i] for i in rows),
            controlled=self._controlled.take(rows),
            plain=self._plain.take(rows),
            sd=None if self._sd is None else self._sd[rows],
            function=function,
            labels=kept.labels,
            axes=kept.axes,
            limits=(lower, upper),
            ends=None if self._ends is None else partial(_ends_at, self._ends, rows),
        )

    @property
    def mean(self) -> Array:
        """The estimates."""
        return frozen_view(self._controlled.mean)

    @property
    def se(self) -> Array:
        """Their standard errors, from the jackknife that refits the coefficients."""
        return frozen_view(self._controlled.se)

    @property
    def plain_mean(self) -> Array:
        """The estimates without controls."""
        return frozen_view(self._plain.mean)

    @property
    def plain_se(self) -> Array:
        """Their errors; for antithetic or stratified draws, that of as many independent ones."""
        return frozen_view(self._plain.se)

    @property
    def variance_ratio(self) -> Array:
        """(plain_se / se)²: how many times as many draws the plain mean would need."""
        return _squared_ratio(self.plain_se, self.se)

    @property
    @explained_shortage(FEWER_ROWS)
    def covariance(self) -> Array:
        """The covariance between the estimates, shape (m, m)."""
        return self._controlled.covariance

    @property
    def degrees_of_freedom(self) -> int:
        """Those of the Student-t interval: one less than the number of jackknife groups."""
        return len(self._controlled.deviations) - 1

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return a confidence interval for each estimate.

        It shows the Monte Carlo error, and shrinks as the draws grow. It is not a credible
        interval, which shows the spread of the posterior: for that, see `zv.summary`.

        Parameters
        ----------
        level : float
            The chance that an interval holds the exact value.

        Returns
        -------
        lower, upper : array, shape (m,)
            mean ± t·se by Student's t, except where a range such as [0, 1] calls for another.
        """
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, but is {level!r}.")
        if self._ends is None:
            half = special.stdtrit(self.degrees_of_freedom, (1 + level) / 2) * self.se
            lower, upper = self.mean - half, self.mean + half
        else:
            lower, upper = self._ends(level)
        return np.clip(lower, *self._limits), np.clip(upper, *self._limits)

    @explained_shortage(FEWER_ROWS)
    def transform(self, function: Function, names: Sequence[str] | None = None) -> Result:
        """Estimate a smooth function of the expectations, such as a ratio, with its error.

        Parameters
        ----------
        function : callable
            Maps the m means to a number or an array.
        names : sequence of str, optional
            A name for each value that it returns.

        Returns
        -------
        Result
            The function of the estimates, with errors from the same jackknife.
        """
        with np.errstate(all="ignore"):
            controlled, plain = (
                self._controlled.transform(function),
                self._plain.transform(function),
            )
            shape = np.shape(function(self.mean))
        if not np.isfinite([controlled.mean, controlled.se]).all():
            raise InputError(
                f"The function is not finite at the estimates {self.mean}, or within their errors. "
                "Take more draws, or choose a function that is smooth there."
            )
        given = list(names) if isinstance(names, MappingView) else names
        labels = indexed_names("f", shape) if given is None else np.ravel(given).tolist()
        if len(labels) != len(plain.mean):
            raise InputError(f"The function has {len(plain.mean)} values but {len(labels)} names.")
        shapes = {"f": shape} if names is None else dict.fromkeys(labels, ())
        choice = ("; ".join(dict.fromkeys(self.choice)),) * len(labels)
        return Result(tuple(labels), shapes, choice, self.dropped, self.flags, controlled, plain)

    @property
    def ess(self) -> Array:
        """Var(f) / se²: the independent draws that a plain mean would need for this error."""
        return _squared_ratio(required(self._sd), self.se)

    @property
    def plain_ess(self) -> Array:
        """Var(f) / plain_se²: the usual effective sample size."""
        return _squared_ratio(required(self._sd), self.plain_se)

    def to_frame(self, level: float = 0.95, *, labels: bool = True) -> Any:
        """Return a pandas data frame with one row for each scalar quantity.

        Parameters
        ----------
        level : float
            Of the interval from `lower` to `upper`.
        labels : bool
            Whether the index holds the `labels` that every table shows, such as ``a[north]``, or
            else the positional `names`.

        Returns
        -------
        pandas.DataFrame
            The columns are mean, se, lower, upper, plain_mean, plain_se, variance_ratio and
            controls. `lower` and `upper` are the ends of `interval`: they bound the Monte Carlo
            error of the estimate, and are **not** a credible interval for the quantity. Any
            warnings are in ``attrs["flags"]``.
        """
        columns = statistics(self, level) | {"controls": list(self.choice)}
        return self._frame(columns, labels, level=level)

    def to_xarray(self, level: float = 0.95, *, labels: bool = False) -> Any:
        """Return an xarray dataset that holds each variable in its shape.

        Parameters
        ----------
        level : float
            As for `to_frame`.
        labels : bool
            Whether the dimensions have the names and labels in `axes`. Otherwise they are called
            ``a_dim_0`` and so on.

        Returns
        -------
        xarray.Dataset
            The first axis, "statistic", has the numeric columns of `to_frame`, so that
            ``dataset["w"].sel(statistic="mean")`` is shaped like w.
        """
        return self._dataset(statistics(self, level), labels, level=level)

    def _table(self, most: int | None) -> Table:
        mixed, count = len(set(self.choice)) > 1, len(self.names)
        shown = count if most is None or count <= most else most - 1
        headings = ["", "mean", "se", "plain mean", "plain se", "variance ratio"]
        rows = [headings + ["controls"] * mixed]
        for i, ratio in enumerate(self.variance_ratio[:shown]):
            controlled = with_error(self.mean[i], self.se[i])
            plain = with_error(self.plain_mean[i], self.plain_se[i])
            choice = [self.choice[i]] * mixed
            rows.append([self.labels[i], *controlled, *plain, ratio_text(ratio), *choice])
        if shown < count:
            rows.append([f"... {count - shown} more"] + [""] * (len(rows[0]) - 1))
        notes = [f"Controls: {self.choice[0]}"] if len(set(self.choice)) == 1 else []
        if self.dropped:
            notes.append(f"Dropped as useless: {listed(self.dropped)}")
        return Table(rows, range(1, len(headings)), notes + warning_notes(self.flags))


def _documented_signature() -> inspect.Signature:
    """Return the signature of `Result` with the state of the fit folded into ``*fit, **parts``."""
    given, kind = inspect.signature(Result).parameters, inspect.Parameter
    first = [given[name] for name in ("names", "shapes", "choice", "dropped", "flags")]
    rest = [kind("fit", kind.VAR_POSITIONAL), kind("parts", kind.VAR_KEYWORD)]
    return inspect.Signature(first + rest)


Result.__signature__ = _documented_signature()  # type: ignore[attr-defined]


def statistics(result: Result, level: float) -> dict[str, Array]:
    """Return the numeric columns of the exported tables."""
    lower, upper = result.interval(level)
    return {
        "mean": result.mean,
        "se": result.se,
        "lower": lower,
        "upper": upper,
        "plain_mean": result.plain_mean,
        "plain_se": result.plain_se,
        "variance_ratio": result.variance_ratio,
    }


def jackknives(result: Result) -> tuple[Jackknife, Jackknife]:
    """Return the controlled and the plain estimates, from which other results are derived."""
    return result._controlled, result._plain


def sample_sd(result: Result) -> Array:
    """Return the standard deviation of each quantity over the draws, shape (m,)."""
    return required(result._sd)


def _ends_at(
    ends: Callable[[float], tuple[Array, Array]], rows: list[int], level: float
) -> tuple[Array, Array]:
    lower, upper = ends(level)
    return lower[rows], upper[rows]


def _squared_ratio(top: Array, bottom: Array) -> Array:
    """Return (top / bottom)², which is 1 where both are zero."""
    with np.errstate(all="ignore"):
        return np.where(top == bottom, 1.0, (top / bottom) ** 2)
