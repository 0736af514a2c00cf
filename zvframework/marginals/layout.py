"""A summary as text and as HTML, with the posterior and the Monte Carlo errors kept apart."""

from __future__ import annotations

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, groupby

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import EPS, Array
from zvframework._utils.tabulate import html_table, text_lines

_WIDTH = 100
_LONGEST_LABEL = 60  # which leaves room for a title and its first column
_FINEST = 1e-5  # of a standard deviation: more digits would interest no one
_MOST_GAIN = 1e6

Column = list[str]
"""A heading, and then the cells."""


@frozen(eq=False)
class Contents:
    """The attributes of a `Summary` that are shown."""

    labels: Sequence[str]
    levels: Sequence[float]
    columns: Mapping[str, Array]
    flags: Sequence[str]
    ci_prob: float | None


def quantile_column(level: float) -> str:
    """Return the name of a quantile's column, such as "q2.5"."""
    return f"q{100 * level:.12g}"


def as_text(table: Contents, most: int | None) -> str:
    """Return at most `most` rows, and the notes. Columns that do not fit go in a block below."""
    labels = [_shortened(label) for label in table.labels[:most]]
    blocks: list[list[tuple[str, Column]]] = [[]]
    for title, columns in _sections(table, len(labels)).items():
        section = [(title, column) for column in columns]
        parts = [section] if _fits(labels, section) else [[each] for each in section]
        for part in parts:
            if blocks[-1] and not _fits(labels, blocks[-1] + part):
                blocks.append([])
            blocks[-1] += part
    notes = (
        textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in _notes(table, len(labels))
    )
    return "\n".join(["\n\n".join("\n".join(_lines(labels, each)) for each in blocks), *notes])


def as_html(table: Contents, most: int) -> str:
    """Return the same for a notebook, in one block."""
    shown = table.labels[:most]
    sections = _sections(table, len(shown))
    rows = list(zip(["", *shown], *chain(*sections.values()), strict=True))
    widths = [(title, len(cells)) for title, cells in sections.items()]
    return html_table(rows, 1, _notes(table, len(shown)), widths)


def known_digits(value: float, error: float) -> str:
    """Write a value down to the power of ten that is nearest to its error."""
    if not error > 0 or not np.isfinite([value, error]).all():
        return f"{value + 0.0:.10g}"
    place = int(np.round(np.log10(error)))
    size = int(np.floor(np.log10(max(abs(value), 10.0**place))))
    place = max(place, size - 11)
    if place > 0 or size < -5 or size > 9:
        rounded = round(value, -place) + 0.0
        return f"{rounded:.{size - place}e}" if rounded else "0"
    return f"{round(value, -place) + 0.0:.{-place}f}"


def _shortened(label: str) -> str:
    half = _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}"


def _fits(labels: Sequence[str], block: Sequence[tuple[str, Column]]) -> bool:
    return max(map(len, _lines(labels, block))) <= _WIDTH


def _lines(labels: Sequence[str], block: Sequence[tuple[str, Column]]) -> list[str]:
    """Set columns side by side, under the titles of their sections."""
    parts: list[list[str]] = []
    for title, section in groupby(block, lambda titled: titled[0]):
        columns = [column for _, column in section]
        lines = text_lines(list(zip(*columns, strict=True)), range(len(columns)))
        parts += [["|"] * (len(lines) + 1), [title.ljust(len(lines[0])), *lines]]
    return text_lines(list(zip(["", "", *labels], *parts[1:], strict=True)), range(1, len(parts)))


def _sections(table: Contents, rows: int) -> dict[str, list[Column]]:
    """Return the columns under each title."""
    part = {name: values[:rows] for name, values in table.columns.items()}
    headings = {"mean": "mean", "sd": "sd"} | {
        quantile_column(q): _percent(q) for q in table.levels
    }
    headings |= {key: key for key in ("hdi_lower", "hdi_upper") if key in part}
    errors = {key: _beyond_rounding(part[key], part[f"mcse_{key}"]) for key in headings}

    def digits(key: str) -> Iterator[str]:
        # A value that is tiny beside the deviation, as in a skewed law, still shows three digits.
        size, error = np.abs(part[key]), errors[key]
        finest = np.minimum(_FINEST * part["sd"], np.where(size > 10 * error, size / 300, np.inf))
        least = np.where(error > 0, np.maximum(error, finest), 0.0)
        return map(known_digits, part[key].tolist(), least.tolist())

    sizes = [key for key in ("ess_bulk", "ess_tail") if key in part]
    gains = {"gain": "mean", "quantile_gain": "quantiles"}
    return {
        "Posterior": [[heading, *digits(key)] for key, heading in headings.items()],
        "Monte Carlo error of": [
            [heading.removeprefix("hdi_"), *map(_one_digit, errors[key])]
            for key, heading in headings.items()
        ],
        "Chains": [
            ["R-hat", *(f"{value:.2f}" for value in part["r_hat"])],
            *([key, *(f"{value:,.0f}" for value in part[key])] for key in sizes),
        ],
        "Gain of": [[heading, *map(_gain, part[key])] for key, heading in gains.items()],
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


def _notes(table: Contents, shown: int) -> list[str]:
    hidden, levels, prob = len(table.labels) - shown, table.levels, table.ci_prob
    notes = [f"... {hidden:,} more rows. Choose some by name, or call to_frame()."] * (hidden > 0)
    if prob is not None and "hdi_lower" in table.columns:
        notes.append(
            f"hdi_lower and hdi_upper bound the shortest {_percent(prob)} credible interval."
        )
    elif len(levels) > 1:
        low, high = (levels[0], levels[-1]) if prob is None else equal_tails(prob)
        notes.append(
            f"The posterior's {_percent(low)} and {_percent(high)} points bound a "
            f"{_percent(round(high - low, 12))} credible interval."
        )
    notes.append("A Monte Carlo error says only how well a number was computed.")
    return notes + [f"Warning: {flag}" for flag in table.flags]


def equal_tails(prob: float) -> tuple[float, float]:
    """Return the levels at the ends of a central interval, as they would be typed."""
    return round((1 - prob) / 2, 14), round((1 + prob) / 2, 14)
