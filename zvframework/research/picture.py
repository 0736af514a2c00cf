"""A comparison as a plot: one row for each estimator, and one panel for each measure."""

from textwrap import fill
from typing import Any

import numpy as np
from attrs import astuple

from zvframework._utils.arrays import Array
from zvframework._utils.extras import require
from zvframework._utils.figures import COLOURS, GREY, LITERAL, with_legend
from zvframework.research.measures import EXACT, LEVEL, Measure
from zvframework.research.table import Report

_LABEL_WIDTH = 32  # characters in a line


def draw(report: Report) -> Any:
    """Return the figure."""
    labels = [_row_label(report, i) for i in range(len(report.estimators))]
    quantities = len(report.labels)
    coloured = quantities <= len(COLOURS)
    lines = max(label.count("\n") + 1 for label in labels)
    row_height = max(0.42, 0.18 * lines + 0.1, 0.12 * quantities * coloured + 0.12)  # in inches
    figure, panels = require("matplotlib.pyplot").subplots(
        1, 5, sharey=True, figsize=(11, 1.3 + row_height * len(labels)), layout="constrained"
    )
    error, gain, bias, coverage, time = panels
    figures = report.measures
    exact = figures["gain"].value >= EXACT
    # The spread of the differences whose mean is the bias. Rounding has none worth showing.
    spread = figures["bias"].se * np.sqrt(report.runs - report.refused)[:, None]
    unit = np.where((spread > 0) & ~(exact & report.has_truth), spread, np.nan)
    for panel, measure in ((error, figures["rmse"]), (gain, figures["gain"])):
        _quantities(panel, _points(measure, np.where(exact | (measure.value == 0), np.nan, 1)))
    _quantities(bias, _points(figures["bias"], 1 / unit))
    _quantities(coverage, _points(figures["coverage"], 100))
    if not coloured:
        overall = figures["overall_gain"]
        _bars(gain, _points(overall, np.where(overall.value < EXACT, 1, np.nan)))
        _bars(coverage, _points(figures["overall_coverage"], 100))
    _bars(time, _points(figures["time"], 1000), color="0.2")
    for panel, side, marker in ((error, 0.0, "<"), (gain, 1.0, ">")):
        _mark_exact(panel, exact, side, marker)

    error.set_xlabel("root mean\nsquared error" if report.has_truth else "standard deviation")
    gain.set_xlabel(fill(f"gain over {report.against}", 20), **LITERAL)
    source = "bias" if report.has_truth else f"shift from {report.against}"
    bias.set_xlabel(fill(f"{source}, in standard deviations", 22), **LITERAL)
    coverage.set_xlabel(f"coverage of {LEVEL:.0%}\nintervals, %", **LITERAL)
    time.set_xlabel("time, ms")
    for panel, reference in ((gain, 1), (bias, 0), (coverage, 100 * LEVEL)):
        panel.axvline(reference, color="0.3", linewidth=0.7, linestyle=":", zorder=1)
    for panel in (error, gain, time):
        _logarithmic(panel)
    for panel in panels:
        panel.spines[["top", "right", "left"]].set_visible(False)
        panel.tick_params(axis="y", length=0)
        for row in range(0, len(labels), 2):
            panel.axhspan(row - 0.5, row + 0.5, color="0.95", linewidth=0, zorder=0)
    error.set_ylim(len(labels) - 0.5, -0.5)
    error.set_yticks(range(len(labels)), labels, fontsize=9, **LITERAL)
    _legend(figure, report, bool(exact.any()))
    return figure


def _row_label(report: Report, i: int) -> str:
    refused = f"\n({report.refused[i]:,} runs refused)" if report.refused[i] else ""
    return fill(report.estimators[i], _LABEL_WIDTH, max_lines=4, placeholder=" ...") + refused


def _points(measure: Measure, factor: Array | float) -> Array:
    """Return the values and the two ends of their intervals, times a factor, along a first axis."""
    value, _, lower, upper = astuple(measure, recurse=False)
    return np.array([value * factor, lower * factor, upper * factor])


def _bars(panel: Any, points: Array, shift: float = 0.0, color: str = COLOURS[0]) -> None:
    value, lower, upper = points
    rows = np.arange(len(value)) + shift
    panel.hlines(rows, lower, upper, color=color, linewidth=1.6, zorder=3)
    panel.plot(value, rows, "o", color=color, markersize=4, zorder=3)


def _shifts(quantities: int) -> Array:
    """Return the height of each quantity within an estimator's row."""
    return 0.8 * ((np.arange(quantities) + 0.5) / quantities - 0.5)


def _quantities(panel: Any, points: Array) -> None:
    shifts = _shifts(points.shape[2])
    if len(shifts) > len(COLOURS):
        rows = np.arange(points.shape[1])[:, None] + shifts
        panel.plot(points[0].ravel(), rows.ravel(), ".", color=GREY, ms=3)
    else:
        for j, shift in enumerate(shifts):
            _bars(panel, points[..., j], shift, COLOURS[j])


def _mark_exact(panel: Any, exact: Array, side: float, marker: str) -> None:
    """Put an arrowhead at the edge for each figure that lies far beyond any useful scale."""
    rows, columns = np.nonzero(exact)
    if len(rows):
        many = exact.shape[1] > len(COLOURS)
        panel.scatter(
            np.full(len(rows), side),
            rows + _shifts(exact.shape[1])[columns],
            s=24,
            c=[GREY if many else COLOURS[j] for j in columns],
            marker=marker,
            transform=panel.get_yaxis_transform(),
            clip_on=False,
            zorder=3,
        )
        panel.margins(x=0.15)


def _logarithmic(panel: Any) -> None:
    """Use a logarithmic axis with a few plain numbers on it, unless it has nothing to show."""
    if not any(np.isfinite(line.get_xdata()).any() for line in panel.lines):
        panel.set_xticks([])
        return
    ticker = require("matplotlib.ticker")
    panel.set_xscale("log")
    lower, upper = panel.get_xlim()
    middle, reach = np.sqrt(lower) * np.sqrt(upper), np.sqrt(max(upper / lower, 4))
    panel.set_xlim(middle / reach, middle * reach)
    steps = (1,) if reach > 7 else (1, 3) if reach > 3 else (1, 2, 5)
    panel.xaxis.set_major_locator(ticker.LogLocator(subs=steps, numticks=4))
    panel.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
    panel.xaxis.set_minor_locator(ticker.NullLocator())


def _legend(figure: Any, report: Report, any_exact: bool) -> None:
    keys = [(label, "o", colour) for label, colour in zip(report.labels, COLOURS, strict=False)]
    if len(report.labels) > len(COLOURS):
        keys = [("overall", "o", COLOURS[0]), ("each quantity", ".", GREY)]
    keys += [("exact", ">", "0.2")] * any_exact
    line = require("matplotlib.lines").Line2D
    entries = [(line([], [], ls="", marker=mark, color=ink), label) for label, mark, ink in keys]
    title = f"{report.runs:,} runs; bars are {LEVEL:.0%} intervals"
    with_legend(figure, entries, title=title, ncols=len(keys))
