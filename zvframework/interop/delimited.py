"""Tables of numbers in text files, however a program or a spreadsheet chose to write them.

NumPy parses every regular table. The csv module takes over where NumPy gives up, and either
reads what is merely unusual or names the line and the cell that is wrong.
"""

from __future__ import annotations

import csv
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.errors import InputError

_DELIMITERS = "\t;,| "
_MOST_LINES_ABOVE = 1000  # that are searched for a header, so that a wrong file fails quickly
_MOST_LINES_IN_A_CELL = 200  # that are searched for the closing quote
_WORDS = {"true": 1.0, "false": 0.0} | dict.fromkeys(["", "na", "n/a", "#n/a", "null"], np.nan)
_SWAP_MARKS = str.maketrans(",.", ".,")
_NOTHING = re.compile(r'[\s,;|"\x1a]*\Z|```')
# A spreadsheet's #N/A or #DIV/0! in the first column is no comment.
_COMMENT = re.compile(r'\s*"?#(?![A-Z/0#]+[!?]?"?[,;\t])')
# Also with thousands separators or a unit, so that these are refused and not passed over as text.
_MEANT_AS_NUMBER = re.compile(
    r"(?!\d\d?\.\d\d?\.\d+$)[-+−($€£]*([\d.,][\d.,'’\s]*(e[-+−]?\d+)?|inf|nan|true|false)[-)%$€]?",
    re.IGNORECASE,
)
_UNDECODED = re.compile("[\udc80-\udcff]")


@frozen(eq=False)
class TextTable:
    """A table whose header has been found and whose rows are still text.

    Attributes
    ----------
    names : list of str
        The header's cells. A column of row names without a heading has the name "".
    rows : list of str
    line_numbers : list of int
        The line of each row, counting from 1.
    comments : list of (int, str)
        Each comment line, with the number of rows before it.
    """

    path: Path
    delimiter: str
    names: list[str]
    rows: list[str]
    line_numbers: list[int]
    comments: list[tuple[int, str]]

    @classmethod
    def find(
        cls, path: Path, lines: list[str], is_header: Callable[[list[str]], bool]
    ) -> TextTable | None:
        """Return the table below the first line that `is_header`, or None if there is none."""
        found = _find_header(lines, is_header)
        if found is None:
            return None
        top, below, delimiter, names = found
        if _UNDECODED.search(lines[top]):
            raise InputError(
                f"{path}, line {top + 1}: the column names are not UTF-8. Save the file as "
                "UTF-8, or name its encoding, such as cp1252, with the option encoding."
            )
        rows: list[str] = []
        line_numbers = []
        comments = [(0, line) for line in lines[:top] if _COMMENT.match(line)]
        for number, line in enumerate(lines[below:], below + 1):
            if number <= below:  # within a quoted cell
                continue
            if line[0] not in "-0123456789":
                if _COMMENT.match(line):
                    comments.append((len(rows), line))
                    continue
                if _NOTHING.match(line):
                    continue
            if '"' in line:
                line, below = _record(lines, number - 1, delimiter, len(names))
            rows.append(line)
            line_numbers.append(number)
        if len(rows) > 1 and _has_row_names(names, (_split(row, delimiter) for row in rows[:50])):
            names = ["", *names]
        return cls(path, delimiter, names, rows, line_numbers, comments)

    def labels(self, column: int) -> list[str]:
        """Return a column as text."""
        try:
            return [cell.strip() for cell in self._parse_quickly([column], False, object)[:, 0]]
        except ValueError:
            return [cells[column] for _, cells in self._cells()]

    def numeric_columns(self) -> list[int]:
        """Return the columns that hold anything like a number, in a sample of all the rows."""
        found = np.zeros(len(self.names), dtype=bool)
        for _, cells in self._cells(max(1, len(self.rows) // 50)):
            for j in np.flatnonzero(~found):
                found[j] = _MEANT_AS_NUMBER.fullmatch(cells[j]) is not None
            if found.all():
                break
        return [int(j) for j in np.flatnonzero(found)]

    def numbers(self, columns: Sequence[int], finite: int = 0) -> Array:
        """Parse columns into an array of shape (rows, columns).

        The first `finite` columns may hold no missing or infinite value.
        """
        comma = self._has_decimal_commas(columns)
        try:
            values = self._parse_quickly(columns, comma)
        except ValueError:
            values = self._parse_cell_by_cell(columns, comma)
        missing = np.argwhere(~np.isfinite(values[:, :finite]))
        if len(missing):
            row, j = missing[0]
            cell = _split(self.rows[row], self.delimiter)[columns[j]]
            raise InputError(
                f"{self._place(self.line_numbers[row], columns[j])}: {cell!r} is missing or "
                "infinite. Mend the value; dropping the row would bias the estimate."
            )
        return values

    def _parse_quickly(self, columns: Sequence[int], comma: bool, kind: type = float) -> Array:
        spaced = self.delimiter == " "
        widths = {
            len(row.split()) if spaced else row.count(self.delimiter) + 1 for row in self.rows
        }
        if widths != {len(self.names)}:
            raise ValueError("Some row has another number of cells than the header.")
        values: Array = np.loadtxt(
            (row.translate(_SWAP_MARKS) for row in self.rows)
            if comma and self.delimiter != ","
            else self.rows,
            kind,
            delimiter=None if spaced else self.delimiter,
            comments=None,
            quotechar='"',
            usecols=columns,
            ndmin=2,
        )
        if len(values) != len(self.rows):
            raise ValueError("A stray quote has run some rows together.")
        return values

    def _parse_cell_by_cell(self, columns: Sequence[int], comma: bool) -> Array:
        values = np.empty((len(self.rows), len(columns)))
        for row, (line, cells) in zip(values, self._cells(), strict=True):
            parsed = [
                _number(cells[j].translate(_SWAP_MARKS) if comma else cells[j]) for j in columns
            ]
            if None in parsed:
                j = columns[parsed.index(None)]
                raise InputError(
                    f"{self._place(line, j)}: {cells[j][:40]!r} is not a number. Below its one "
                    f"header the table needs plain numbers, here written as "
                    f"{'-1234,5' if comma else '-1234.5'}, without thousands separators."
                )
            row[:] = parsed
        return values

    def _has_decimal_commas(self, columns: Sequence[int]) -> bool:
        sample = self._cells(max(1, len(self.rows) // 3))
        text = "".join(cells[j] for _, cells in sample for j in columns)
        return text.count(",") > text.count(".")

    def _cells(self, stride: int = 1) -> Iterator[tuple[int, list[str]]]:
        width = len(self.names)
        for line, row in zip(self.line_numbers[::stride], self.rows[::stride], strict=True):
            cells = _split(row, self.delimiter)
            if any(cells[width:]) or any(self.names[len(cells) :]):
                cause = (
                    "If commas also mark decimals, save the table with semicolons."
                    if len(cells) > width and self.delimiter == ","
                    else "Complete the line, or delete it if the file was cut short there."
                )
                raise InputError(
                    f"{self.path}, line {line}: {len(cells)} cells, where the header has {width}. "
                    + cause
                )
            yield line, cells + [""] * (width - len(cells))

    def _place(self, line: int, column: int) -> str:
        return f"{self.path}, line {line}, column {self.names[column]}"


def _find_header(
    lines: list[str], is_header: Callable[[list[str]], bool]
) -> tuple[int, int, str, list[str]] | None:
    """Return the index of the header's line and of the next, its delimiter and its cells.

    A header may be a comment, as ``numpy.savetxt`` writes it, if no other line is one.
    """
    commented = None
    for index, line in enumerate(lines[:_MOST_LINES_ABOVE]):
        if line.count(".") > len(line) // 20 and not re.search("[a-df-zA-DF-Z]", line):
            continue  # a row of numbers
        bare = line.lstrip("# ") if line.lstrip().startswith("#") else line
        for delimiter in _DELIMITERS:
            text, below = _record(lines, index, delimiter) if bare is line else (bare, index + 1)
            if delimiter in text and is_header(names := _split(text, delimiter)):
                if bare is line:
                    return index, below, delimiter, names
                commented = index, below, delimiter, names
                break
    return commented


def _record(lines: list[str], index: int, delimiter: str, width: int = 0) -> tuple[str, int]:
    """Return the row that starts at a line, with spaces for quoted line breaks, and the next line.

    A quote that is never closed, or that stands in one of two whole rows of `width` cells as a
    ditto mark does, opens nothing.
    """
    line, alone = lines[index], (lines[index], index + 1)
    if not line.count('"') % 2:
        return alone
    ahead = lines[index : index + _MOST_LINES_IN_A_CELL]
    reader = csv.reader(ahead, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        next(reader)
    except csv.Error:
        return alone
    joined = ahead[: reader.line_num]
    if all(part.count(delimiter) + 1 == width for part in joined):
        return alone
    text = " ".join([*(part.rstrip("\n") for part in joined[:-1]), joined[-1]])
    return text, index + len(joined)


def _split(line: str, delimiter: str) -> list[str]:
    """Return the cells of one line, without their quotes and the spaces around them."""
    text = line.strip() if delimiter == " " else line.rstrip("\n")
    try:
        cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:  # a cell beyond the module's limit, so this is not the delimiter
        cells = [text]
    return [cell.strip() for cell in cells]


def _has_row_names(names: list[str], rows: Iterator[list[str]]) -> bool:
    """Whether each row starts with a label that has no heading, as R's write.table has it."""
    labels = []
    for cells in rows:
        if len(cells) != len(names) + 1 or not cells[-1]:
            return False
        labels.append(cells[0])
    return len(set(labels)) == len(labels) and all(
        label.isdigit() or not _MEANT_AS_NUMBER.fullmatch(label) for label in labels
    )


def _number(cell: str) -> float | None:
    try:
        return float(cell.replace("−", "-"))
    except ValueError:
        return _WORDS.get(cell.lower())
