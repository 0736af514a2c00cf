"""A table of draws and gradients, as R, pandas and spreadsheets save it."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.memory import explained_shortage
from zvframework.draws.design import Design
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, listed
from zvframework.interop.bounds import NamedBounds, with_bounds
from zvframework.interop.delimited import TextTable
from zvframework.interop.files import FilePaths, find_files, read_lines
from zvframework.interop.variables import stack_chains

_GRADIENT = re.compile(
    r"grad(?:ient)?(?:[_. :-]+(?P<after>.+)|(?P<number>\d+|\[.+\])|\((?P<inside>.+)\))"
    r"|(?P<before>.+?)[_. :-]+grad(?:ient)?",
    re.IGNORECASE,
)
_CHAIN = ("chain", "chainid")
_DRAW = ("draw", "iteration", "iter")
_WEIGHT = ("logweight", "logweights")
_ROW_NAMES = ("", "unnamed0", "index")
_COUNTERS = (*_CHAIN, *_DRAW, *_ROW_NAMES)
_DIVERGING = ("divergent", "diverging", "isdivergent")
_NAMING = (
    "Give each parameter mu a column grad_mu with the derivative of the log density, or name "
    "the pairs with the option gradient."
)


@explained_shortage("Read fewer files, rows or columns at a time.", blas=False)
def read_csv(
    path: FilePaths,
    *,
    gradient: Mapping[str, str] | None = None,
    bounds: NamedBounds | None = None,
    encoding: str | None = None,
) -> Draws:
    """Read a table with one row for each draw.

    A column ``mu`` is a coordinate if another, ``grad_mu``, holds ∂log π/∂mu. Other columns of
    numbers are further quantities. ``chain``, ``draw`` and ``log_weight`` are optional and mean
    what they say, unless the first two hold measurements. ``divergent__`` is recorded as
    "diverging". Row names, text and columns that end in ``__`` are left out. The delimiter, the
    decimal mark and the lines above the header are detected.

    Parameters
    ----------
    path : path, pattern or list of these
        Several files hold different chains.
    gradient : mapping of str to str, optional
        The gradient column of each coordinate, where they are named in another way.
    bounds : mapping of str to (lower, upper), optional
        The support of the coordinates that have bounds, with None for an open side.
    encoding : str, optional
        For a file that is not UTF-8 and has no byte-order mark.

    Returns
    -------
    Draws
    """
    files = find_files(path)
    labels, chains, layouts = [], [], []
    for file in files:
        table = _read_table(file, gradient, encoding)
        layouts.append(layout := _Layout.of(table, gradient))
        if layout.signature != layouts[0].signature:
            raise InputError(
                f"{file} has other columns than {files[0]}. Pass only files of one model, with "
                "their columns in the same order."
            )
        for label, chain in _chains(table, layout).items():
            labels.append(f"chain {label} of {file}" if label else str(file))
            chains.append(chain)
    _require_distinct(chains, labels)
    values, dim = stack_chains(chains, labels), len(layout.coordinates)
    columns = {table.names[j]: values[..., i] for i, j in enumerate(layout.numeric)}
    draws = Draws(
        values[..., :dim],
        values[..., dim : 2 * dim],
        quantities={table.names[j]: columns[table.names[j]] for j in layout.quantities},
        log_weights=None if layout.weight is None else columns[table.names[layout.weight]],
        names=[table.names[j] for j in layout.coordinates],
        design=Design(),
        records={} if np.isnan(values[..., -1]).all() else {"diverging": values[..., -1] == 1},
    )
    return with_bounds(draws, bounds)


@frozen
class _Layout:
    """The part that each column of a table plays, by its position."""

    coordinates: list[int]
    gradients: list[int]
    quantities: list[int]
    chain: int | None
    draw: int | None
    weight: int | None
    diverging: int | None
    signature: tuple[tuple[str, ...], ...]

    @classmethod
    def of(cls, table: TextTable, gradient: Mapping[str, str] | None) -> "_Layout":
        names = table.names
        for name, count in Counter(filter(None, names)).items():
            if count > 1:
                raise InputError(f"{table.path} has {count} columns named {name}. Rename them.")
        pairs = _named_pairs(names, gradient) if gradient else _pairs(names)
        paired = {*pairs, *pairs.values()}
        others = {j: _key(name) for j, name in enumerate(names) if j not in paired}
        unpaired = [names[j] for j in others if _GRADIENT.fullmatch(names[j])]
        if unpaired and not gradient:
            raise InputError(
                f"{table.path} has the gradient column {unpaired[0]}, but no one column that it "
                f"belongs to. {_NAMING}"
            )
        numeric = [j for j in table.numeric_columns() if j in others]
        for j in numeric:
            if names[j] and others[j] in _COUNTERS and _holds_measurements(table, j, others[j]):
                others[j] = "quantity"
        chain, draw, weight = (
            next((j for word in words for j, key in others.items() if key == word), None)
            for words in (_CHAIN, _DRAW, _WEIGHT)
        )
        derived = [
            j
            for j in numeric
            if others[j] not in (*_COUNTERS, *_WEIGHT) and not names[j].endswith("__")
        ]
        diverging = next(
            (j for j in numeric if others[j] in _DIVERGING and _holds_flags(table, j)), None
        )
        coordinates, quantities = sorted(pairs), sorted([*pairs, *derived])
        groups = coordinates, quantities, [] if weight is None else [weight]
        signature = tuple(tuple(names[j] for j in group) for group in groups)
        gradients = [pairs[j] for j in coordinates]
        return cls(coordinates, gradients, quantities, chain, draw, weight, diverging, signature)

    @property
    def numeric(self) -> list[int]:
        """The columns that the draws are made of: coordinates, gradients and then the rest."""
        weight = [] if self.weight is None else [self.weight]
        return list(dict.fromkeys(self.coordinates + self.gradients + self.quantities + weight))


def _values_in(table: TextTable, column: int) -> Array:
    """Return the finite numbers of a column; none if it also holds text."""
    try:
        values = table.numbers([column])[:, 0]
    except InputError:
        return np.empty(0)
    return values[np.isfinite(values)]


def _holds_measurements(table: TextTable, column: int, key: str) -> bool:
    """Whether a column that is named like a counter is a quantity, such as the chance of a draw."""
    values = _values_in(table, column)
    fractional, distinct = bool((values % 1).any()), len(np.unique(values))
    if key in _CHAIN:  # a few values such as 1.1 and 1.2 are still labels
        return fractional and distinct > max(2, np.sqrt(len(values)))
    # Nor do the outcomes 0 and 1 of an event count the draws of any but the shortest chains.
    return fractional or (key in _DRAW and len(values) > 16 and _holds_flags(table, column))


def _holds_flags(table: TextTable, column: int) -> bool:
    values = _values_in(table, column)
    return bool(len(values) and np.isin(values, (0, 1)).all())


def is_table(path: Path, encoding: str | None = None) -> bool:
    """Whether a file has a header in which some column has a gradient column."""
    lines = read_lines(path, encoding, most=2**16)
    return TextTable.find(path, lines, lambda names: bool(_pairs(names))) is not None


def _read_table(file: Path, gradient: Mapping[str, str] | None, encoding: str | None) -> TextTable:
    def is_header(names: list[str]) -> bool:
        return bool(_named_pairs(names, gradient) if gradient else _pairs(names))

    lines = read_lines(file, encoding)
    table = TextTable.find(file, lines, is_header)
    if table is None:
        first = next((line.strip() for line in lines if line.strip()[:1] not in "#"), None)
        if first is None:
            raise InputError(f"{file} is empty. Export the draws again.")
        if "lp__" in first and not gradient:
            raise InputError(
                f"{file} looks like Stan's output. Read it with zv.read_stan or zv.from_stan."
            )
        wanted = [name for pair in (gradient or {}).items() for name in pair]
        lack = f"all of {listed(wanted, 10)}." if wanted else f"gradient columns. {_NAMING}"
        raise InputError(f"{file}, which starts {first[:60]!r}, has no header with {lack}")
    if not table.rows:
        raise InputError(f"{file} has a header but no draws. Export the draws again.")
    return table


def _chains(table: TextTable, layout: _Layout) -> dict[str, Array]:
    """Return the rows of each chain, in the order of the draw numbers if there are any.

    The columns are `layout.numeric`, and then the divergences, which are NaN if there are none.
    """
    values = table.numbers(layout.numeric, finite=2 * len(layout.coordinates))
    unknown = np.full(len(values), np.nan)
    flags = unknown if layout.diverging is None else table.numbers([layout.diverging])
    values = np.column_stack([values, flags])
    labels = np.array([""] if layout.chain is None else table.labels(layout.chain))
    if layout.chain is not None and (labels == "").any():
        line = table.line_numbers[np.argmax(labels == "")]
        raise InputError(f"{table.path}, line {line}: the chain is missing. Fill it in.")
    numbers = None if layout.draw is None else table.numbers([layout.draw], finite=1)[:, 0]
    chains = {}
    for label in dict.fromkeys(labels.tolist()):
        rows = np.flatnonzero(np.broadcast_to(labels == label, len(values)))
        if numbers is not None and len(np.unique(numbers[rows])) == len(rows):
            rows = rows[np.argsort(numbers[rows])]
        chains[label] = values[rows]
    return chains


def _require_distinct(chains: list[Array], labels: list[str]) -> None:
    """Refuse a chain that is given twice, which would make the errors too small."""
    first: dict[int, int] = {}
    for i, chain in enumerate(chains):
        twin = first.setdefault(hash(chain.tobytes()), i)
        if twin != i:
            raise InputError(f"{labels[i]} repeats {labels[twin]}. Pass each chain once.")


def _key(name: str) -> str:
    return re.sub(r"[\s_.:#]", "", name).casefold()


def _pairs(names: list[str]) -> dict[int, int]:
    """Map the position of each coordinate to that of its gradient."""
    matches = {j: match for j, name in enumerate(names) if (match := _GRADIENT.fullmatch(name))}
    rest = {j: name for j, name in enumerate(names) if name and j not in matches}
    exact = {name: j for j, name in rest.items()}
    pairs: dict[int, int] = {}
    for j, match in matches.items():
        stem = next(filter(None, match.groups()))
        found = [exact[stem]] if stem in exact else [i for i in rest if _key(rest[i]) == _key(stem)]
        if not found and not stem[0].isalpha():  # grad1 goes with x1, and grad[1] with x[1]
            numbered = re.compile(r"[^\W\d]+[_. ]?" + re.escape(stem))
            found = [i for i in rest if numbered.fullmatch(rest[i])]
        if len(found) == 1:
            pairs.setdefault(found[0], j)
    return pairs


def _named_pairs(names: list[str], gradient: Mapping[str, str]) -> dict[int, int]:
    """Like `_pairs` for the names given; empty unless all of them are there."""
    position = {name.casefold(): j for j, name in enumerate(names)}
    position |= {name: j for j, name in enumerate(names)}
    try:
        found = [
            position[n if n in position else n.casefold()] for p in gradient.items() for n in p
        ]
    except KeyError:
        return {}
    return dict(zip(found[::2], found[1::2], strict=True))
