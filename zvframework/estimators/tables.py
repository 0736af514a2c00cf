"""A result as a table."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.extras import require
from zvframework._utils.names import Catalogue, dimensions, spans
from zvframework._utils.tabulate import html_table, text_lines
from zvframework.errors import InputError, listed

MOST_ROWS = 60


class Estimates(Protocol):
    """What a table shows of a `Result`."""

    @property
    def labels(self) -> tuple[str, ...]: ...
    @property
    def choice(self) -> tuple[str, ...]: ...
    @property
    def dropped(self) -> tuple[str, ...]: ...
    @property
    def flags(self) -> tuple[str, ...]: ...
    @property
    def mean(self) -> Array: ...
    @property
    def se(self) -> Array: ...
    @property
    def plain_mean(self) -> Array: ...
    @property
    def plain_se(self) -> Array: ...
    @property
    def variance_ratio(self) -> Array: ...
    def interval(self, level: float) -> tuple[Array, Array]: ...


def as_text(result: Estimates) -> str:
    """Return the table and its notes as plain text."""
    return "\n".join(aligned(_shortened(cells(result))) + notes(result, result.flags))


def as_html(result: Estimates) -> str:
    """Return the table and its notes for a notebook."""
    return html_table(_shortened(cells(result)), 1, notes(result, result.flags))


def statistics(result: Estimates, level: float) -> dict[str, Array]:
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


def as_dataset(
    columns: Mapping[str, Array], catalogue: Catalogue, attributes: Mapping[str, Any]
) -> Any:
    """Return an xarray dataset of each variable in its shape, after an axis for the `columns`."""
    xarray, shapes = require("xarray"), catalogue.shapes
    table, variables = np.array(list(columns.values())), {}
    dims, coords = dimensions(shapes, catalogue.axes, ["statistic"])
    for name, span in spans(shapes).items():
        values = table[:, span].reshape(len(table), *shapes[name])
        key = name if shapes[name] else catalogue.labels[span.start]
        variables[key] = (["statistic", *dims[name]], values)
    if "statistic" in variables:
        raise InputError('The first axis is called "statistic". Rename that quantity.')
    return xarray.Dataset(variables, {"statistic": list(columns), **coords}, attributes)


def aligned(rows: list[list[str]]) -> list[str]:
    """Return the rows of `cells` as lines of text."""
    return text_lines(rows, range(1, 6))


def cells(result: Estimates) -> list[list[str]]:
    """Return the heading and the rows, each estimate with the digits that its error supports."""
    mixed = len(set(result.choice)) > 1
    rows = [["", "mean", "se", "plain mean", "plain se", "variance ratio"] + ["controls"] * mixed]
    for i, ratio in enumerate(result.variance_ratio):
        rows.append(
            [
                result.labels[i],
                *with_error(result.mean[i], result.se[i]),
                *with_error(result.plain_mean[i], result.plain_se[i]),
                ratio_text(ratio),
                *[result.choice[i]] * mixed,
            ]
        )
    return rows


def notes(result: Estimates, flags: Iterable[str] = ()) -> list[str]:
    """Return the lines that follow the table, with a warning for each of the `flags`."""
    lines = [f"Controls: {result.choice[0]}"] if len(set(result.choice)) == 1 else []
    if result.dropped:
        lines.append(f"Dropped as useless: {listed(result.dropped)}")
    return lines + [f"Warning: {flag}" for flag in flags]


def ratio_text(ratio: float) -> str:
    """Write a variance ratio."""
    return f"{ratio:,.0f}" if 100 <= ratio < 1e9 else f"{ratio:.3g}"


def with_error(value: float, error: float) -> tuple[str, str]:
    """Write an error to two digits, and the value to the same place."""
    if not error > 0 or not np.isfinite([value, error]).all():
        return f"{value:.12g}", f"{error:.2g}"
    decimals = 1 - int(np.floor(np.log10(error)))
    if 0 <= decimals <= 9:
        return f"{value:.{decimals}f}", f"{error:.{decimals}f}"
    digits = 1 if value == 0 else decimals + 1 + int(np.floor(np.log10(abs(value))))
    return f"{value:.{min(max(digits, 1), 15)}g}", f"{error:.1e}"


def _shortened(rows: list[list[str]]) -> list[list[str]]:
    if len(rows) <= MOST_ROWS + 1:
        return rows
    return [*rows[:MOST_ROWS], [f"... {len(rows) - MOST_ROWS} more"] + [""] * (len(rows[0]) - 1)]
