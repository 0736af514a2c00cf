"""A comparison as a table."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.digits import with_error
from zvframework._utils.tabulate import MOST_ROWS, Table
from zvframework.research.measures import EXACT, Measure

_MEASURES = ("rmse", "gain", "bias", "coverage, %", "time, ms")


@frozen(eq=False)
class Report:
    """What the table and the plot show of a comparison, whose attributes these are."""

    estimators: tuple[str, ...]
    labels: tuple[str, ...]
    measures: Mapping[str, Measure]
    runs: int
    refused: Array
    warned: Array
    has_truth: bool
    against: str
    remarks: tuple[str, ...]


def as_table(report: Report) -> Table:
    """Return the figures of each estimator, overall and for each quantity."""
    figures, many = report.measures, len(report.labels) > 1
    counts = {"refused": report.refused, "warned": report.warned}
    counts = {name: column for name, column in counts.items() if column.any()}

    def of_quantity(i: int, j: int) -> list[str]:
        return [
            _text(figures["rmse"], (i, j)),
            _gain_text(figures["gain"], (i, j)),
            _text(figures["bias"], (i, j)),
            _text(figures["coverage"], (i, j), 100),
        ]

    def overall(i: int) -> list[str]:
        gain, coverage = figures["overall_gain"], figures["overall_coverage"]
        exact = int(np.sum(figures["gain"].value[i] >= EXACT))
        others = f" and {exact:,} exact" if 0 < exact < len(report.labels) else ""
        return ["", _gain_text(gain, (i,)) + others, "", _text(coverage, (i,), 100)]

    rows = [["", "", *_MEASURES, *counts]]
    for i, label in enumerate(report.estimators):
        rest = [_text(figures["time"], (i,), 1000), *(f"{c[i]:,}" for c in counts.values())]
        rows.append(
            ["overall" * (i == 0), label, *(overall(i) if many else of_quantity(i, 0)), *rest]
        )
    if not many:
        return Table([row[1:] for row in rows], range(1, len(rows[0]) - 1), _notes(report))
    shown = max(1, MOST_ROWS // len(report.estimators))
    for j, name in enumerate(report.labels[:shown]):
        rows += (
            [name * (i == 0), label, *of_quantity(i, j)]
            for i, label in enumerate(report.estimators)
        )
    if len(report.labels) > shown:
        rows.append([f"... {len(report.labels) - shown:,} more"])
    rows = [row + [""] * (len(rows[0]) - len(row)) for row in rows]
    return Table(rows, range(2, len(rows[0])), _notes(report))


def _text(measure: Measure, at: tuple[int, ...], unit: float = 1.0) -> str:
    """Write value ± se, with the digits that the error supports."""
    value, se = unit * measure.value[at], unit * measure.se[at]
    if np.isnan([value, se]).any():
        return "–"
    if se == 0:
        return f"{value:.3g}"
    if 100 <= se < 1e9:
        digits = 1 - int(np.log10(se))
        return f"{round(value, digits):,.0f} ± {round(se, digits):,.0f}"
    return " ± ".join(with_error(value, se))


def _gain_text(gain: Measure, at: tuple[int, ...]) -> str:
    return "exact" if gain.value[at] >= EXACT else _text(gain, at)


def _notes(report: Report) -> list[str]:
    lines = [
        f"Each figure is from {report.runs:,} runs, ± its standard error. Gains are over "
        f"{report.against}, and coverage is that of 95% intervals."
    ]
    if not report.has_truth:
        lines.append(
            "No truth was given. So rmse, gain and coverage are measured about each estimator's "
            f"own mean, and bias is the difference from {report.against}."
        )
    if np.isnan(report.measures["gain"].value[report.refused == 0]).any():
        lines.append("Gains need a baseline: add zv.average to the estimators, or use relative_to.")
    return [*lines, *report.remarks]
