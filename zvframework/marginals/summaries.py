"""One table of the posterior: means, standard deviations and quantiles, with their errors."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.cores import blas_threads
from zvframework._utils.extras import require
from zvframework._utils.memory import explained_shortage
from zvframework._utils.names import (
    Catalogue,
    Names,
    VariableAxes,
    VariableShapes,
)
from zvframework.diagnostics.mixing import rhat
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.errors import diverted_warnings, warn
from zvframework.estimators.automatic import estimate
from zvframework.estimators.estimator import Estimator
from zvframework.estimators.search import as_estimators
from zvframework.estimators.summaries import std
from zvframework.estimators.tables import as_dataset
from zvframework.interop.runs import as_draws
from zvframework.marginals.checked import Marginals, require_room
from zvframework.marginals.estimates import as_levels
from zvframework.marginals.layout import as_html, as_text, quantile_column
from zvframework.marginals.plain import Empirical, empiricals

_MOST_ROWS = 60  # that are shown
_FEWEST_FOR_RHAT = 4  # draws in a chain, which is split in two


@frozen(eq=False, repr=False)
class Summary:
    """The table that `zv.summary` returns, with one row for each scalar quantity.

    Attributes
    ----------
    names, labels, shapes, axes, flags
        As for `Result`.
    levels : tuple of float
        Those of the quantiles, in rising order.
    columns : mapping of str to array of shape (m,)
        "mean", "sd" and the quantiles "q5", "q50", ... describe the posterior, and two quantiles
        bound a credible interval. "mcse_mean", "mcse_sd", "mcse_q5", ... are their Monte Carlo
        standard errors, which shrink as the draws grow. "r_hat" compares the chains. "gain" is
        how many times as many draws the plain mean would need for the same error, and
        "quantile_gain" is the geometric mean of the same for the quantiles.
    """

    names: tuple[str, ...]
    labels: tuple[str, ...]
    shapes: VariableShapes
    axes: VariableAxes
    flags: tuple[str, ...]
    levels: tuple[float, ...]
    columns: Mapping[str, Array]

    __iter__ = None  # or Python would iterate through __getitem__

    def __getitem__(self, wanted: Names) -> Summary:
        """Return the rows of the `wanted` variables or elements, as ``result[wanted]`` does."""
        catalogue = self._catalogue
        rows = catalogue.look_up(wanted, "summary", 'columns["mean"]')
        kept, columns = catalogue.take(rows), {name: a[rows] for name, a in self.columns.items()}
        return Summary(
            kept.names, kept.labels, kept.shapes, kept.axes, self.flags, self.levels, columns
        )

    def __contains__(self, name: object) -> bool:
        """Return whether ``summary[name]`` finds anything."""
        return name in self._catalogue

    @property
    def _catalogue(self) -> Catalogue:
        return Catalogue(self.shapes, self.axes, self.names, self.labels)

    def to_frame(self) -> Any:
        """Return the `columns` as a pandas data frame, indexed by the `labels`.

        Any warnings are in ``attrs["flags"]``.
        """
        pandas = require("pandas")
        frame = pandas.DataFrame(dict(self.columns), pandas.Index(self.labels, name="name"))
        frame.attrs["flags"] = list(self.flags)
        return frame

    def to_xarray(self) -> Any:
        """Return an xarray dataset that holds each variable in its shape, with labelled axes.

        The first axis, "statistic", has the `columns`.
        """
        return as_dataset(self.columns, self._catalogue, {"flags": "\n".join(self.flags)})

    def to_text(self, rows: int | None = None) -> str:
        """Return the table as text, with at most `rows` rows; by default all."""
        return as_text(self.labels, self.levels, self.columns, self.flags, rows)

    def __repr__(self) -> str:
        return self.to_text(_MOST_ROWS)

    def _repr_html_(self) -> str:
        return as_html(self.labels, self.levels, self.columns, self.flags, _MOST_ROWS)


@blas_threads(many=False)
@explained_shortage()
def summary(
    draws: Draws,
    f: Any = None,
    *,
    quantiles: Any = (0.05, 0.5, 0.95),
    check: bool = True,
    candidates: Iterable[Estimator] | None = None,
) -> Summary:
    """Summarise the posterior of each quantity, with zero-variance precision.

    The columns are those of `zv.estimate`, `zv.std` and `zv.quantile`, which here share what they
    learn of the posterior. The table prints each number down to the digit that its Monte Carlo
    error reaches.

    Parameters
    ----------
    draws : Draws
    f : callable, array, name or dict of these, optional
        The m quantities, as for `zv.estimate`.
    quantiles : float or sequence of float
        The levels, strictly between 0 and 1. The default gives the median and a 90% credible
        interval.
    check : bool
        Whether to test that the controls are valid and the error bars can be trusted.
    candidates : iterable of Estimator, optional
        Among which to choose for every column, as for `zv.estimate`.

    Returns
    -------
    Summary

    Raises
    ------
    InvalidControlsError
        If the gradient is wrong.

    Examples
    --------
    >>> x = np.random.default_rng(0).normal([1, -2], [1, 3], size=(4, 1000, 2))
    >>> draws = zv.Draws(x, gradient=([1, -2] - x) / [1, 9], names=["mu", "theta"])
    >>> zv.summary(draws)["theta"].columns["q95"].round(2)
    array([2.93])
    """
    levels, draws = np.unique(as_levels(quantiles, "quantiles")), as_draws(draws)
    quantities = Quantities.of(f, draws)
    require_room(draws, 3 * len(levels) * len(quantities.names))  # three steps for a quantile
    candidates = None if candidates is None else as_estimators(candidates)
    means = estimate(draws, quantities, check=check, candidates=candidates)
    repeated: list[str] = []
    with diverted_warnings(repeated.append):
        deviations = std(draws, quantities, check=check, candidates=candidates)
    for flag in dict.fromkeys(repeated):
        if flag not in means.flags:
            warn(flag)
    issued = tuple(dict.fromkeys([*means.flags, *deviations.flags]))
    found = Marginals.of(draws, quantities, check, candidates, issued).quantiles(levels)
    sd, sd_error = deviations.mean, deviations.se
    mixing = np.array([_r_hat(each, draws) for each in empiricals(draws, quantities)])
    keys = ["mean", "sd", *map(quantile_column, levels)]
    values = [means.mean, sd, *found.mean.reshape(len(sd), -1).T]
    errors = [means.se, sd_error, *found.se.reshape(len(sd), -1).T]
    with np.errstate(divide="ignore"):
        gains = np.exp(np.log(found.variance_ratio).reshape(len(sd), -1).mean(axis=1))
    columns = {
        **dict(zip(keys, values, strict=True)),
        **{f"mcse_{key}": error for key, error in zip(keys, errors, strict=True)},
        "r_hat": mixing,
        "gain": means.variance_ratio,
        "quantile_gain": gains,
    }
    return Summary(
        quantities.names,
        quantities.labels,
        quantities.shapes,
        quantities.axes,
        found.flags,
        tuple(levels.tolist()),
        columns,
    )


def _r_hat(empirical: Empirical, draws: Draws) -> float:
    chains = empirical.in_order.reshape(draws.chains, -1)
    return float(rhat(chains)) if draws.length >= _FEWEST_FOR_RHAT else np.nan
