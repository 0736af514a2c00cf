"""The rows of a summary: chosen by `var_names` as in ArviZ, and worked out a part at a time."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from zvframework._utils.arrays import even_slices
from zvframework._utils.names import Catalogue
from zvframework.draws.design import GROUPS
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities, Selected
from zvframework.errors import InputError, diverted_warnings, listed, warn
from zvframework.laws.standard import can_keep
from zvframework.marginals.passes import read_columns

_MOST_MEANS = 3000  # in one part, so that the jackknife groups can hold their products


def chosen_quantities(f: Any, draws: Draws, var_names: Any, filter_vars: str | None) -> Quantities:
    """Return those of the quantities `f` that `var_names` names, or does not exclude with "~"."""
    if filter_vars not in (None, "like", "regex"):
        raise InputError(f'filter_vars must be None, "like" or "regex", but is {filter_vars!r}.')
    if var_names is None:
        return Quantities.of(f, draws)
    wanted = list(var_names) if np.iterable(var_names) else [var_names]
    wanted = [var_names] if isinstance(var_names, str) else wanted
    if not wanted or not all(isinstance(name, str) for name in wanted):
        raise InputError(f"var_names must be one or more names, but is {var_names!r}.")
    with diverted_warnings(lambda _: None):  # about variables that may not be chosen
        whole = Quantities.of(f, draws)
    catalogue = Catalogue(whole.shapes, whole.axes, whole.names, whole.labels)
    excluded = [name for name in wanted if name.startswith("~") and name not in catalogue]
    included = [name for name in wanted if name not in excluded]
    rows = _matching(catalogue, included, filter_vars) if included else range(len(whole.names))
    # As in ArviZ, one "~" makes the list a list of what to leave out.
    if excluded:
        dropped = set(_matching(catalogue, [name[1:] for name in excluded], filter_vars))
        rows = [row for row in range(len(whole.names)) if row not in dropped]
    if not rows:
        variables = listed(dict.fromkeys(map(_variable, whole.names)), 20)
        raise InputError(f"var_names={var_names!r} leaves no variable. Choose from {variables}.")
    kept, source = catalogue.take(rows), Selected(whole, np.array(rows))
    split = any(name != _variable(name) and name in whole.shapes for name in kept.shapes)
    for flag in (flags := whole.flags * split):
        warn(flag)
    return Quantities((source,), kept.shapes, axes=kept.axes, labels=kept.labels, flags=flags)


def parts_of(count: int, draws: Draws, means_for_each: int) -> list[slice]:
    """Divide a `count` of quantities into parts, which bounds the memory that they take.

    Each part repeats some work on the draws. So a part is larger where its own work would be small
    beside that, as with many coordinates or a long run.
    """
    most = max(_MOST_MEANS, draws.size // GROUPS) // means_for_each
    return even_slices(0, count, max(most, 2 * draws.dim))


def part_of(quantities: Quantities, draws: Draws, part: slice) -> Quantities:
    """Return a `part` of the quantities, with their values if there is room for them."""
    if (count := part.stop - part.start) == len(quantities.names):
        return quantities
    source: Any = Selected(quantities, np.arange(part.start, part.stop))
    if can_keep(draws, count):
        values = read_columns(draws, quantities, part, 0, draws.size).T
        source = np.ascontiguousarray(values).reshape(draws.chains, draws.length, count)
    return Quantities((source,), {"part": (count,)}, labels=quantities.labels[part])


def _matching(catalogue: Catalogue, patterns: list[str], filter_vars: str | None) -> list[int]:
    """Return the rows of the variables that are named, or else whose names hold a pattern."""
    if filter_vars is None:
        return catalogue.find(patterns)
    try:
        tests = [
            re.compile(each if filter_vars == "regex" else re.escape(each)) for each in patterns
        ]
    except re.error as error:
        raise InputError(
            f"{error.pattern!r} is no regular expression: {error}. For plain text, pass "
            'filter_vars="like".'
        ) from None
    variables = map(_variable, catalogue.names)
    return [row for row, name in enumerate(variables) if any(t.search(name) for t in tests)]


def _variable(element: str) -> str:
    return re.sub(r"\[[\d, ]+\]$", "", element)
