"""A summary as text and as HTML, with the posterior and the Monte Carlo errors kept apart."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import chain

import numpy as np

from zvframework._utils.arrays import EPS, Array
from zvframework._utils.tabulate import html_table, text_lines

_FINEST = 1e-5  # of a standard deviation: more digits would interest no one
_MOST_GAIN = 1e6


def quantile_column(level: float) -> str:
    """Return the name of a quantile's column, such as "q2.5"."""
    return f"q{100 * level:.12g}"


def as_text(
    labels: Sequence[str],
    levels: Sequence[float],
    columns: Mapping[str, Array],
    flags: Sequence[str],
    most: int | None,
) -> str:
    """Return the table with at most `most` rows, and its notes."""
    shown, blocks = labels[:most], []
    for title, cells in _sections(levels, columns, len(shown)).items():
        lines = text_lines(list(zip(*cells, strict=True)), range(len(cells)))
        blocks += [["|"] * (len(lines) + 1), [title.ljust(len(lines[0])), *lines]]
    rows = text_lines(list(zip(["", "", *shown], *blocks[1:], strict=True)), range(1, len(blocks)))
    return "\n".join(rows + _notes(len(labels) - len(shown), levels, flags))


def as_html(
    labels: Sequence[str],
    levels: Sequence[float],
    columns: Mapping[str, Array],
    flags: Sequence[str],
    most: int,
) -> str:
    """Return the same for a notebook."""
    shown = labels[:most]
    sections = _sections(levels, columns, len(shown))
    rows = list(zip(["", *shown], *chain(*sections.values()), strict=True))
    widths = [(title, len(cells)) for title, cells in sections.items()]
    return html_table(rows, 1, _notes(len(labels) - len(shown), levels, flags), widths)


def known_digits(value: float, error: float) -> str:
    """Write a value down to the power of ten that is nearest to its error."""
    if not error > 0 or not np.isfinite([value, error]).all():
        return f"{value:.10g}"
    place = int(np.round(np.log10(error)))
    size = int(np.floor(np.log10(max(abs(value), 10.0**place))))
    place = max(place, size - 11)
    if place > 0 or size < -5 or size > 9:
        rounded = round(value, -place) + 0.0
        return f"{rounded:.{size - place}e}" if rounded else "0"
    return f"{round(value, -place) + 0.0:.{-place}f}"


def _sections(
    levels: Sequence[float], columns: Mapping[str, Array], rows: int
) -> dict[str, list[list[str]]]:
    """Return the columns under each title. A column is its heading, and then its cells."""
    headings = {"mean": "mean", "sd": "sd"} | {quantile_column(q): _percent(q) for q in levels}
    part = {name: values[:rows] for name, values in columns.items()}
    errors = {key: _beyond_rounding(part[key], part[f"mcse_{key}"]) for key in headings}

    def digits(key: str) -> list[str]:
        least = np.where(errors[key] > 0, np.maximum(errors[key], _FINEST * part["sd"]), 0.0)
        return list(map(known_digits, part[key].tolist(), least.tolist()))

    return {
        "Posterior": [[heading, *digits(key)] for key, heading in headings.items()],
        "Monte Carlo error of": [
            [heading, *map(_one_digit, errors[key])] for key, heading in headings.items()
        ],
        "Chains": [["R-hat", *(f"{value:.2f}" for value in part["r_hat"])]],
        "Gain of": [
            [heading, *map(_gain, part[key])]
            for key, heading in (("gain", "mean"), ("quantile_gain", "quantiles"))
        ],
    }


def _beyond_rounding(values: Array, errors: Array) -> Array:
    """Return the errors, with 0 for an atom, which is short and known exactly."""
    short = np.array([float(f"{value:.6g}") == value for value in values], dtype=bool)
    return np.where(short & (errors <= 4 * EPS * np.abs(values)), 0.0, errors)


def _one_digit(error: float) -> str:
    return f"{error:.0e}".replace("e-0", "e-").replace("e+0", "e") if error else "0"


def _percent(level: float) -> str:
    return f"{100 * level:.12g}%"


def _gain(ratio: float) -> str:
    if ratio >= _MOST_GAIN:
        return f">{_one_digit(_MOST_GAIN)}"
    return f"{float(f'{ratio:.2g}'):,.0f}" if ratio >= 10 else f"{ratio:.1f}"


def _notes(hidden: int, levels: Sequence[float], flags: Sequence[str]) -> list[str]:
    notes = [f"... {hidden:,} more rows. Choose some by name, or call to_frame()."] * (hidden > 0)
    if len(levels) > 1:
        low, high = levels[0], levels[-1]
        notes.append(
            f"The posterior's {_percent(low)} and {_percent(high)} points bound a "
            f"{_percent(round(high - low, 12))} credible interval."
        )
    notes.append("A Monte Carlo error says only how well a number was computed.")
    return notes + [f"Warning: {flag}" for flag in flags]
