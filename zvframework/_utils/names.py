"""Naming scalar quantities, and finding them by their variable, their name or their label.

A *variable* is an array such as ``a``. Each of its elements has a positional *name*, ``a[0]``,
and a *label*, ``a[north]``, which is the name unless the variable's axes are known.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, KeysView, Mapping, Sequence, ValuesView
from itertools import product
from math import prod
from typing import Any, TypeAlias

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import indexed_names
from zvframework._utils.labels import label_texts, plain_labels, spelling, without_count
from zvframework.errors import InputError, listed

VariableShapes: TypeAlias = Mapping[str, tuple[int, ...]]
# For each variable, the name of each of its axes and the labels along that axis.
VariableAxes: TypeAlias = Mapping[str, Mapping[str, tuple[Any, ...]]]
Names: TypeAlias = str | Iterable[str]

# What follows a variable's name in the name of an element, in Python's style or in Stan's.
_SUBSCRIPT = re.compile(r"\[.*\]|(\.\d+)+", re.DOTALL)
# The marks in the names of Stan's axes, which thereby keep their style in saved runs.
_FROM_ONE, _DOTTED = "_stan_dim_", "_stan_column_"


def is_names(f: object) -> bool:
    """Whether `f` is a name or a collection of names, and not a function or its values."""
    if isinstance(f, str):
        return True
    listlike = isinstance(f, list | tuple | KeysView | ValuesView)
    if listlike or (getattr(f, "ndim", None) == 1 and getattr(f, "dtype", float) != np.float64):
        items: Any = f
        return len(items) > 0 and all(isinstance(item, str) for item in items)
    return False


def spans(shapes: VariableShapes) -> dict[str, range]:
    """Return the positions that each variable takes among the scalar quantities."""
    found, start = {}, 0
    for name, shape in shapes.items():
        found[name] = range(start, start + prod(shape))
        start = found[name].stop
    return found


def positions(
    shapes: VariableShapes, elements: Iterable[str], wanted: Names, labels: Iterable[str] = ()
) -> list[int]:
    """Return the positions of whole variables, such as "w", and of elements, such as "w[0]".

    Where a label is also the name of another element, as ``a[1]`` is if the labels count from 1,
    the label wins, since it is what tables show. A repeated label finds all its elements. Elements
    that are listed one by one, as the columns ``b[1]`` and ``b[2]`` of a table are, can still be
    had together as "b".
    """
    elements, labels = list(elements), list(labels)
    repeats: dict[str, list[int]] = {}
    for i, label in enumerate(labels):
        if " #" in label:
            repeats.setdefault(without_count(label), []).append(i)
    known: dict[str, Sequence[int]] = {name: [i] for i, name in enumerate(elements)}
    known |= {**spans(shapes), **repeats, **{label: [i] for i, label in enumerate(labels)}}
    found: list[int] = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        span = known[name] if name in known else _loosely(str(name), known, elements)
        if span is None:
            raise InputError(
                f"There is no quantity {name!r}. {_choices(str(name), shapes, labels)}"
            )
        found += span
    if not found:
        raise InputError("No quantity was chosen. Name at least one.")
    return list(dict.fromkeys(found))


def _choices(name: str, shapes: VariableShapes, labels: Sequence[str]) -> str:
    variable = name.partition("[")[0]
    if rows := members(variable, labels):
        shape = f" of shape {shapes[variable]}" if shapes.get(variable) else ""
        return f"The elements of {variable}{shape} are {listed(labels[i] for i in rows)}."
    scalars = {n: labels[span.start] for n, span in spans(shapes).items() if labels and span}
    choices = (
        f"{n} of shape {shape}" if shape else scalars.get(n, n) for n, shape in shapes.items()
    )
    return f"Choose from {listed(choices, 20)}."


def members(variable: str, elements: Iterable[str]) -> list[int]:
    """Return the positions of the names that are `variable` followed by a subscript."""
    return [
        i
        for i, name in enumerate(elements)
        if name.startswith(variable) and _SUBSCRIPT.fullmatch(name, len(variable))
    ]


def _loosely(
    name: str, known: Mapping[str, Sequence[int]], elements: Sequence[str]
) -> Sequence[int] | None:
    """Find a name that was spelt in another way, or the elements that share it."""
    unspaced = {key.replace(" ", ""): span for key, span in known.items()}
    if span := unspaced.get(name.replace(" ", "")) or members(name, elements):
        return span
    spelt = spelling(name)
    alike = [span for key, span in known.items() if spelling(key) == spelt]
    return alike[0] if len(alike) == 1 else None


def stan_axes(shapes: VariableShapes, *, dotted: bool = False) -> VariableAxes:
    """Return axes that count from 1, so that both the name and the label are ``A[2,1]``.

    With `dotted` the label is ``A.2.1``, which cannot be mistaken for the name, still ``A[1,0]``.
    """
    mark = _DOTTED if dotted else _FROM_ONE
    return {
        name: {f"{name}{mark}{i}": tuple(range(1, size + 1)) for i, size in enumerate(shape)}
        for name, shape in shapes.items()
    }


def element_names(shapes: VariableShapes, axes: VariableAxes) -> tuple[str, ...]:
    """Name each element in C order by its position, such as ``b[0,2]``."""
    names: list[str] = []
    for name, shape in shapes.items():
        first = [int(_FROM_ONE in axis) for axis in axes.get(name, ())]
        names += indexed_names(name, shape, first)
    return tuple(names)


def element_labels(shapes: VariableShapes, axes: VariableAxes) -> tuple[str, ...]:
    """Label each element in C order as ArviZ does, such as ``b[north, 2]``."""
    labels: list[str] = []
    for name, shape in shapes.items():
        own = axes.get(name, {})
        texts = map(label_texts, own.values())
        if all(_FROM_ONE in axis for axis in own):
            labels += element_names({name: shape}, axes)
        elif all(_DOTTED in axis for axis in own):
            labels += (".".join([name, *index]) for index in product(*texts))
        else:
            labels += (f"{name}[{', '.join(index)}]" for index in product(*texts))
    return tuple(labels)


def checked_axes(axes: Mapping[str, Any] | None, shapes: VariableShapes) -> VariableAxes:
    """Return the axes of the variables that have any, with their labels as plain values."""
    checked = {}
    for name, shape in shapes.items():
        given = (axes or {}).get(name)
        if not given:
            continue
        own = given.items() if isinstance(given, Mapping) else ()
        checked[name] = {str(axis): plain_labels(_in_order(labels)) for axis, labels in own}
        if not own or tuple(map(len, checked[name].values())) != tuple(shape):
            raise InputError(
                f"{name} has shape {tuple(shape)} in each draw, so its axes must be a dict with "
                f"{len(shape)} lists of labels, of those lengths."
            )
    return checked


def _in_order(labels: Any) -> Iterable[Any]:
    """Return the labels of an axis. One label stands for a list of one."""
    if hasattr(labels, "to_numpy"):
        labels = labels.to_numpy()
    if isinstance(labels, np.ndarray):
        return np.atleast_1d(labels)
    if isinstance(labels, set | frozenset) and len(labels) > 1:
        raise InputError("A set of labels has no order. Pass a list, in the order of the axis.")
    return labels if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]


@frozen(eq=False)
class Catalogue:
    """The variables of some scalar quantities, and the name and the label of each quantity."""

    shapes: VariableShapes
    axes: VariableAxes
    names: tuple[str, ...]
    labels: tuple[str, ...]

    @classmethod
    def of(cls, shapes: VariableShapes, axes: VariableAxes) -> Catalogue:
        """List every element of the variables."""
        axes = {name: axes[name] for name in shapes if name in axes}
        return cls(shapes, axes, element_names(shapes, axes), element_labels(shapes, axes))

    def find(self, wanted: Names) -> list[int]:
        """Return the positions of variables and elements, as `positions` does."""
        return positions(self.shapes, self.names, wanted, self.labels)

    def look_up(self, wanted: Any, table: str, column: str) -> list[int]:
        """Like `find`, for ``table[wanted]``. The remedy for a position names a `column`."""
        if not is_names(wanted):
            raise InputError(
                f"Look up a quantity by its name, such as {table}[{self.labels[0]!r}], and not by "
                f"{wanted!r}. For positions, index an array such as {table}.{column}."
            )
        return self.find(wanted)

    def __contains__(self, name: object) -> bool:
        """Whether `find` finds anything under this one name."""
        try:
            return isinstance(name, str) and bool(self.find(name))
        except InputError:
            return False

    def runs(self, chosen: Sequence[int]) -> Iterator[tuple[str, list[int], bool]]:
        """Cut positions into runs within one variable.

        Yields the variable, the positions within it, and whether they are all of it in order.
        """
        owned = spans(self.shapes)
        owner = [name for name, span in owned.items() for _ in span]
        start = 0
        for stop in range(1, len(chosen) + 1):
            name = owner[chosen[start]]
            if stop == len(chosen) or owner[chosen[stop]] != name:
                within = [i - owned[name].start for i in chosen[start:stop]]
                yield name, within, within == list(range(len(owned[name])))
                start = stop

    def take(self, chosen: Sequence[int]) -> Catalogue:
        """Keep some positions. The elements of a variable that is not kept whole become scalars."""
        owned, shapes = spans(self.shapes), {}
        for name, within, whole in self.runs(chosen):
            if whole:
                shapes[name] = self.shapes[name]
            else:
                shapes |= {self.names[owned[name][i]]: () for i in within}
        return Catalogue(
            shapes,
            {name: self.axes[name] for name in shapes if name in self.axes},
            tuple(self.names[i] for i in chosen),
            tuple(self.labels[i] for i in chosen),
        )


def dimensions(
    shapes: VariableShapes, axes: VariableAxes, reserved: Iterable[str]
) -> tuple[dict[str, list[str]], dict[str, list[Any]]]:
    """Return each variable's dimensions in one dataset, and the labels of those that have any.

    An axis is called ``a_dim_0`` if it has no name, or if its name already means something else.
    """
    dims: dict[str, list[str]] = {}
    coords: dict[str, list[Any]] = {}
    taken = {*reserved, *shapes}
    for name, shape in shapes.items():
        dims[name] = [f"{name}_dim_{i}" for i in range(len(shape))]
        for i, (axis, labels) in enumerate(axes.get(name, {}).items()):
            if _DOTTED in axis:  # these only spell the labels of rows
                continue
            if axis not in taken and coords.get(axis, list(labels)) == list(labels):
                dims[name][i] = axis
            coords[dims[name][i]] = list(labels)
    return dims, coords
