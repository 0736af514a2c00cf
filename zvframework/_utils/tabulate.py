"""A table, and its layout for a terminal and for a notebook."""

import textwrap
from collections.abc import Container, Iterable, Sequence
from html import escape
from itertools import accumulate, groupby

from attrs import frozen

MOST_ROWS = 60
"""The rows that a table shows unless it is asked for more."""

_WIDTH = 100
_LONGEST_LABEL = 60  # which leaves room for a title and its first column
_RULE = ' style="border-left: 1px solid #9aa5b1"'

_Titled = tuple[str, Sequence[str]]
"""The title of a section, and one of its columns."""


@frozen(eq=False)
class Table:
    """Cells of text, and the notes below them.

    Attributes
    ----------
    rows : sequence of rows
        The first holds the headings.
    numeric : range
        The columns that are flush right. Those before them name the rows.
    notes : sequence of str
    titles : sequence of str
        The section of each numeric column. A table with sections has one column of names, and its
        text is folded to fit the screen.
    """

    rows: Sequence[Sequence[str]]
    numeric: range
    notes: Sequence[str]
    titles: Sequence[str] = ()

    def text(self) -> str:
        """Return the table for a terminal."""
        if not self.titles:
            return "\n".join([*_aligned(self.rows, self.numeric), *self.notes])
        labels, *columns = zip(*self.rows, strict=True)
        blocks = _folded(list(map(_shortened, labels)), zip(self.titles, columns, strict=True))
        notes = (textwrap.fill(note, _WIDTH, break_on_hyphens=False) for note in self.notes)
        return "\n".join(["\n\n".join(blocks), *notes])

    def html(self) -> str:
        """Return the table for a notebook."""
        names = self.numeric.start
        sections = [(title, len(list(same))) for title, same in groupby(self.titles)]
        starts = list(accumulate((width for _, width in sections), initial=names))[:-1]

        def line(row: Sequence[str], tag: str = "td") -> str:
            cells = (
                _element("th" if j < names else tag, cell, _RULE * (j in starts))
                for j, cell in enumerate(row)
            )
            return f"<tr>{''.join(cells)}</tr>"

        top = (_element("th", t, f' colspan="{n}" style="text-align: center"') for t, n in sections)
        head = f"<tr><th></th>{''.join(top)}</tr>" * bool(sections) + line(self.rows[0], "th")
        # Notebooks typeset anything between dollar signs, except within these classes.
        return (
            '<div class="tex2jax_ignore mathjax_ignore"><table class="dataframe">'
            f"<thead>{head}</thead><tbody>{''.join(map(line, self.rows[1:]))}</tbody></table>"
            f"{''.join(_element('p', note) for note in self.notes)}</div>"
        )


def warning_notes(flags: Iterable[str]) -> list[str]:
    """Return a note for each warning."""
    return [f"Warning: {flag}" for flag in flags]


def _aligned(rows: Sequence[Sequence[str]], numeric: Container[int]) -> list[str]:
    """Return the rows in columns, of which those at the positions `numeric` are flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if j in numeric else cell.ljust(width)
            for j, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def _folded(labels: Sequence[str], columns: Iterable[_Titled]) -> list[str]:
    """Return blocks that fit the screen. A section is split only if it is too wide by itself."""

    def fits(block: Sequence[_Titled]) -> bool:
        return max(map(len, _side_by_side(labels, block))) <= _WIDTH

    blocks: list[list[_Titled]] = [[]]
    for _, same in groupby(columns, lambda titled: titled[0]):
        section = list(same)
        for part in [section] if fits(section) else [[each] for each in section]:
            if blocks[-1] and not fits(blocks[-1] + part):
                blocks.append([])
            blocks[-1] += part
    return ["\n".join(_side_by_side(labels, block)) for block in blocks]


def _side_by_side(labels: Sequence[str], block: Sequence[_Titled]) -> list[str]:
    """Set columns after the `labels`, under the titles of their sections."""
    parts: list[list[str]] = []
    for title, section in groupby(block, lambda titled: titled[0]):
        columns = [column for _, column in section]
        lines = _aligned(list(zip(*columns, strict=True)), range(len(columns)))
        parts += [["|"] * (len(lines) + 1), [title.ljust(len(lines[0])), *lines]]
    return _aligned(list(zip(["", *labels], *parts[1:], strict=True)), range(1, len(parts)))


def _shortened(label: str) -> str:
    half = _LONGEST_LABEL // 2
    return label if len(label) <= _LONGEST_LABEL else f"{label[: half - 1]}…{label[-half:]}"


def _element(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"
