"""The table that `zv.summary` returns."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import chain
from typing import Any

from attrs import asdict, evolve, field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.names import Names, VariableAxes, VariableShapes, is_names
from zvframework._utils.tabulate import Table, warning_notes
from zvframework.errors import InputError, listed
from zvframework.estimators.tables import Tabular
from zvframework.marginals.layout import legend, sections


@frozen(eq=False, repr=False)
class Summary(Tabular):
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
        standard errors, which shrink as the draws grow. "hdi_lower" and "hdi_upper", with their
        errors, are there if they were asked for. "r_hat", "ess_bulk" and "ess_tail" describe the
        chains, as in ArviZ. "gain" is how many times as many draws the plain mean would need for
        the same error, and "quantile_gain" is the geometric mean of the same for the quantiles.
    ci_prob : float or None
        The probability of the credible interval, if one was asked for.
    """

    names: tuple[str, ...]
    labels: tuple[str, ...]
    shapes: VariableShapes
    axes: VariableAxes
    flags: tuple[str, ...]
    levels: tuple[float, ...]
    columns: Mapping[str, Array]
    ci_prob: float | None = field(default=None, kw_only=True)

    def __getitem__(self, wanted: Names) -> Summary:
        """Return the rows of the `wanted` variables or elements, as ``result[wanted]`` does."""
        catalogue = self._catalogue
        rows = catalogue.look_up(wanted, "summary", 'columns["mean"]')
        kept, columns = catalogue.take(rows), {name: a[rows] for name, a in self.columns.items()}
        return evolve(self, **asdict(kept, recurse=False), columns=columns)

    def __len__(self) -> int:
        """Return the number of rows."""
        return len(self.names)

    @property
    def loc(self) -> Any:
        """Rows and columns as in pandas, such as ``summary.loc["theta[1]", "mean"]``."""
        return _Locator(self)

    def to_frame(self) -> Any:
        """Return the `columns` as a pandas data frame, indexed by the `labels`.

        Any warnings are in ``attrs["flags"]``.
        """
        return self._frame(self.columns)

    def to_xarray(self) -> Any:
        """Return an xarray dataset that holds each variable in its shape, with labelled axes.

        The first axis, "statistic", has the `columns`.
        """
        return self._dataset(self.columns)

    def to_text(self, rows: int | None = None) -> str:
        """Return the table as text, with at most `rows` rows; by default all."""
        return self._table(rows).text()

    def _table(self, most: int | None) -> Table:
        labels = self.labels[:most]
        titled = sections({key: a[:most] for key, a in self.columns.items()}, self.levels)
        titles = [title for title, columns in titled.items() for _ in columns]
        rows = list(zip(["", *labels], *chain(*titled.values()), strict=True))
        notes = [*legend(self.levels, self.ci_prob, hdi="hdi_lower" in self.columns)]
        if hidden := len(self) - len(labels):
            notes.insert(0, f"... {hidden:,} more rows. Choose some by name, or call to_frame().")
        return Table(rows, range(1, 1 + len(titles)), notes + warning_notes(self.flags), titles)


@frozen(eq=False)
class _Locator:
    """``summary.loc``. One cell is found without pandas, by its name or its label."""

    table: Summary

    def __getitem__(self, key: Any) -> Any:
        rows, columns = key if isinstance(key, tuple) and len(key) == 2 else (key, slice(None))
        if isinstance(columns, str) and columns not in self.table.columns:
            raise InputError(
                f"There is no column {columns!r}. Choose from {listed(self.table.columns, 20)}."
            )
        if not is_names(rows):
            return self.table.to_frame().loc[rows, columns]
        part = self.table[rows]
        single = isinstance(rows, str) and len(part) == 1 and not part.shapes.get(rows)
        if single and isinstance(columns, str):
            return float(part.columns[columns][0])
        return part.to_frame().loc[part.labels[0] if single else slice(None), columns]
