"""Laying out rows of text, for a terminal and for a notebook."""

from collections.abc import Container, Iterable, Sequence
from html import escape
from itertools import accumulate

_RULE = ' style="border-left: 1px solid #9aa5b1"'


def text_lines(rows: Sequence[Sequence[str]], numeric: Container[int]) -> list[str]:
    """Return the rows in columns, of which those at the positions `numeric` are flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.rjust(width) if j in numeric else cell.ljust(width)
            for j, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def html_table(
    rows: Sequence[Sequence[str]],
    names: int,
    notes: Iterable[str],
    sections: Sequence[tuple[str, int]] = (),
) -> str:
    """Return a table whose first row, and first `names` columns, are headings, and its `notes`.

    The other columns may be divided into `sections`, each with a title and a number of columns.
    """
    starts = list(accumulate((width for _, width in sections), initial=names))[:-1]

    def line(row: Sequence[str], tag: str = "td") -> str:
        cells = (
            _element("th" if j < names else tag, cell, _RULE * (j in starts))
            for j, cell in enumerate(row)
        )
        return f"<tr>{''.join(cells)}</tr>"

    titles = (_element("th", t, f' colspan="{n}" style="text-align: center"') for t, n in sections)
    head = f"<tr><th></th>{''.join(titles)}</tr>" * bool(sections) + line(rows[0], "th")
    # Notebooks typeset anything between dollar signs, except within these classes.
    return (
        '<div class="tex2jax_ignore mathjax_ignore"><table class="dataframe">'
        f"<thead>{head}</thead><tbody>{''.join(map(line, rows[1:]))}</tbody></table>"
        f"{''.join(_element('p', note) for note in notes)}</div>"
    )


def _element(tag: str, text: str, attributes: str = "") -> str:
    return f"<{tag}{attributes}>{escape(text)}</{tag}>"
