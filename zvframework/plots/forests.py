"""The rows of a forest plot: gathered from each model, matched by label, and drawn."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.extras import require
from zvframework._utils.figures import (
    COLOURS,
    LITERAL,
    footnote,
    stacked_panels,
    with_legend,
)
from zvframework._utils.names import Names
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.errors import InputError
from zvframework.estimators.result import Result
from zvframework.interop.runs import as_draws
from zvframework.marginals.layout import quantile_column
from zvframework.marginals.summaries import Summary, summary

_LEVELS = (0.05, 0.25, 0.5, 0.75, 0.95)
_MOST_LABELS = 200  # rows at full height, which for one model is 57 inches
_TALLEST = 200.0  # inches; at 300 dots to the inch, matplotlib's limit is 218
_COLOURS = (*COLOURS, "black")
_MARKERS = "osD^v"  # with the colours, 35 models look different


def summaries_of(given: Any, names: Names | None) -> dict[str, Summary]:
    """Return the rows that each model has under the `names`. A lone model is called ""."""
    if type(given) in (list, tuple):  # the states of BlackJAX are a named tuple
        given = {f"model {i}": model for i, model in enumerate(given, 1)}
    named = given if isinstance(given, dict) else {"": given}
    if not named:
        raise InputError("There is no model to plot. Pass a summary, or a dict of them.")
    if any(isinstance(model, Result) for model in named.values()):
        raise InputError(
            "A result holds no credible intervals. Pass zv.summary(draws), or the draws."
        )
    models = {str(k): m if isinstance(m, Summary) else as_draws(m) for k, m in named.items()}
    alike = next((_options(m) for m in models.values() if isinstance(m, Summary)), None)
    options = alike or {"quantiles": _LEVELS}
    wanted = None if names is None else [names] if isinstance(names, str) else list(names)
    own = {key: _among(model, wanted or ()) for key, model in models.items()}
    lost = [name for name in wanted or () if not any(name in found for found in own.values())]
    if lost or wanted == []:
        _rows(next(iter(models.values())), lost)  # which raises, and lists the choices
    tables = {}
    for key, model in models.items():
        if wanted is None or own[key]:
            rows = _rows(model, own[key] if wanted else None)
            is_table = isinstance(rows, Summary)
            tables[key] = rows if is_table else summary(as_draws(model), rows, **options)
    return tables


def draw_forest(tables: dict[str, Summary]) -> Any:
    """Return the figure, with the models one below another in each row."""
    intervals = [_intervals(table) for table in tables.values()]
    shared = [kind for kind in intervals[0] if all(kind in others for others in intervals)]
    if not shared:
        raise InputError(
            "An interval needs two quantiles, and the same ones in every model, as in "
            "zv.summary(quantiles=(0.05, 0.95))."
        )
    median = all(0.5 in table.levels for table in tables.values())
    labels, places = _matched(tables.values())
    count, several = len(labels), len(tables) > 1
    pitch = 0.14 * (1 + len(tables))  # inches for a row
    step = -(-count // max(1, min(_MOST_LABELS, int(_TALLEST / pitch))))
    scale = min(1.0, _MOST_LABELS / count, _TALLEST / pitch / count)
    height = 1.2 + pitch * count * scale + 0.2 * several * -(-len(tables) // 3)
    figure, (panel,) = stacked_panels(1, height)
    line, entries = require("matplotlib.lines").Line2D, []
    for i, (name, table) in enumerate(tables.items()):
        rows = places[i] + (i - (len(tables) - 1) / 2) / (len(tables) + 1)
        colour, marker = _COLOURS[i % len(_COLOURS)], _MARKERS[i % len(_MARKERS)]
        for k, kind in enumerate(shared):
            panel.hlines(rows, *intervals[i][kind], color=colour, lw=scale * _width(k), label=kind)
        dot = {"marker": marker, "mfc": "white", "color": colour}
        centres = table.columns[quantile_column(0.5) if median else "mean"]
        panel.plot(centres, rows, linestyle="", ms=5 * scale, mew=scale, **dot)
        entries += [(line([], [], ms=5, **dot), name)] if name else []
    ink = "0.35" if several else _COLOURS[0]
    entries += [(line([], [], color=ink, lw=_width(k)), kind) for k, kind in enumerate(shared)]
    centre = line([], [], linestyle="", marker="o", ms=5, mfc="white", color=ink)
    entries.append((centre, "median" if median else "mean"))
    for row in range(1, count if several else 0, 2):
        panel.axhspan(row - 0.5, row + 0.5, color="0.96", linewidth=0, zorder=0)
    panel.set_ylim(count - 0.5, -0.5)
    panel.set_yticks(range(0, count, step), labels[::step], **LITERAL)
    panel.grid(axis="x", color="0.9")
    panel.set_axisbelow(True)
    panel.tick_params(labeltop=height > 11)  # the lower axis is then more than a page away
    if step > 1:
        footnote(figure, f"All {count:,} rows are drawn, and one in {step} is labelled.")
    return with_legend(figure, entries)


def _rows(model: Summary | Draws, names: list[str] | None) -> Any:
    if isinstance(model, Summary):
        return model if names is None else model[names]
    return Quantities.of(names, model)


def _among(model: Summary | Draws, names: Iterable[str]) -> list[str]:
    """Return the names that a model has."""
    found = []
    for name in names:
        with suppress(InputError):
            _rows(model, [name])
            found.append(name)
    return found


def _options(table: Summary) -> dict[str, Any]:
    """Return the arguments of `summary` that give the intervals of a `table`."""
    hdi = {"ci_kind": "hdi", "ci_prob": table.ci_prob}
    return {"quantiles": table.levels} | (hdi if "hdi_lower" in table.columns else {})


def _intervals(table: Summary) -> dict[str, tuple[Array, Array]]:
    """Return the ends of each interval under its description, from the widest to the narrowest."""
    levels, found = table.levels, []
    for low, high in zip(levels[: len(levels) // 2], levels[::-1], strict=False):
        kind = "credible interval" + (
            "" if np.isclose(low + high, 1) else f" from {100 * low:.4g}%"
        )
        found.append((high - low, kind, quantile_column(low), quantile_column(high)))
    if mass := _options(table).get("ci_prob"):
        found.append((mass, "highest-density interval", "hdi_lower", "hdi_upper"))
    return {
        f"{100 * mass:.4g}% {kind}": (table.columns[lower], table.columns[upper])
        for mass, kind, lower, upper in sorted(found, reverse=True)
    }


def _matched(tables: Iterable[Summary]) -> tuple[list[str], list[Array]]:
    """Return the labels of all the rows, and the places among them of each model's own.

    A row that only a later model has follows the last row of its variable.
    """
    labels: dict[str, str] = {}
    order: dict[str, tuple[int, int]] = {}
    last: dict[str, int] = {}
    keys = []
    for table in tables:
        keys.append([label.replace(", ", ",") for label in table.labels])
        known = dict(last)
        for key, label, name in zip(keys[-1], table.labels, table.names, strict=True):
            if key not in labels:
                variable = name.partition("[")[0]
                last[variable] = known.get(variable, len(labels))
                labels[key], order[key] = label, (last[variable], len(labels))
    place = {key: i for i, key in enumerate(sorted(order, key=order.__getitem__))}
    return [labels[key] for key in place], [np.array([place[k] for k in own]) for own in keys]


def _width(rank: int) -> float:
    return 1.2 + 2.4 * rank
