"""The quantities of interest, in whichever form they were given."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from attrs import Factory, evolve, field, frozen

from zvframework._utils.arrays import Array, as_float, is_lazy, require_finite
from zvframework._utils.blocks import row_slices
from zvframework._utils.labelled import axes_of, data_arrays, is_data_array, is_labelled
from zvframework._utils.names import (
    Catalogue,
    VariableAxes,
    VariableShapes,
    checked_axes,
    element_labels,
    element_names,
    is_names,
)
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws, named_variables, target_quantities, variables_of
from zvframework.draws.functions import output_shape, require_rowwise
from zvframework.draws.inputs import as_per_draw, columns_of, in_draw_order
from zvframework.errors import InputError, listed, warn
from zvframework.targets.base import Target


@frozen(eq=False)
class Derived(ABC):
    """A source of quantities that are computed from other ones, a block at a time."""

    quantities: Quantities

    @abstractmethod
    def evaluate(self, block: Block) -> Array:
        """Return the values, shape (n, m)."""


@frozen(eq=False)
class Selected(Derived):
    """The quantities at some `positions`."""

    positions: Array | list[int]

    def evaluate(self, block: Block) -> Array:
        return self.quantities.evaluate(block)[:, self.positions]


class Cache(dict[Any, Any]):
    """What can be worked out again, and so is not pickled."""

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, ()


@frozen(eq=False)
class Quantities:
    """Named functions or arrays, flattened into m scalar quantities.

    Attributes
    ----------
    sources : tuple
        Callables on (n, dim), arrays of shape (chain, draw, ...), and `Derived` objects. Their
        values, side by side, are the m quantities.
    shapes : mapping of str to tuple of int
        The shape of each named variable, in order.
    axes : mapping of str to mapping of str to tuple
        The name and the labels of each axis, for the variables that have them.
    labels : tuple of str
        A label for each scalar quantity, such as ``a[north]``; without axes, its name.
    flags : tuple of str
        The warning that was issued if some default quantities were left out.
    least_error : float or array of shape (m,)
        An error of their means that the draws cannot show, as that of smoothing.
    laws : dict
        The conditional laws that have been adapted to them, which later estimates use again.
    """

    sources: tuple[Any, ...]
    shapes: VariableShapes
    axes: VariableAxes = field(factory=dict, kw_only=True)
    labels: tuple[str, ...] = field(
        default=Factory(lambda self: element_labels(self.shapes, self.axes), takes_self=True),
        kw_only=True,
    )
    flags: tuple[str, ...] = field(default=(), kw_only=True)
    least_error: Array | float = field(default=0.0, kw_only=True)
    laws: dict[Any, Any] = field(factory=Cache, init=False)

    @classmethod
    def of(cls, f: Any, draws: Draws) -> Quantities:
        """Interpret the `f` argument of an estimate.

        Parameters
        ----------
        f : None, str, list of str, callable, array, or mapping of str to callable or array
            None stands for the draws' own quantities, without any that are not finite.
        draws : Draws

        Returns
        -------
        Quantities
        """
        if isinstance(f, Quantities):
            return f
        if f is None:
            quantities = _defaults(draws)
        elif is_names(f):
            variables = named_variables(draws)
            catalogue = _catalogue(variables, draws.axes)
            quantities = _chosen(variables, catalogue, catalogue.find(f))
        else:
            quantities = _given(f, draws)
        if not quantities.names:
            raise InputError("f holds no quantity. Pass None to estimate the coordinates.")
        return quantities

    @cached_property
    def names(self) -> tuple[str, ...]:
        """A positional name for each scalar quantity, such as ``a[0]``."""
        return element_names(self.shapes, self.axes)

    @property
    def arrays(self) -> list[Array]:
        """The stored arrays from which the quantities are read."""
        nested = [s.quantities.arrays for s in self.sources if isinstance(s, Derived)]
        own = [s for s in self.sources if not callable(s) and not isinstance(s, Derived)]
        return sum(nested, own)

    def evaluate(self, block: Block) -> Array:
        """Return the quantities on a block, shape (n, m)."""
        parts = [_evaluate(source, block).reshape(len(block), -1) for source in self.sources]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    @np.errstate(all="ignore")
    def finite_values(self, sample: Block) -> Array:
        """Like `evaluate`, but raise an error that locates any NaN or infinity among the draws."""
        f = self.evaluate(sample)
        if not np.isfinite(f).all():
            for rows in row_slices(sample.draws.size, f.shape[1]):
                self.require_finite(sample.at(rows))
        return f

    def scale(self, sample: Block) -> tuple[Array, Array]:
        """Return a centre and a unit for each quantity, which keep sums of squares accurate."""
        f = self.finite_values(sample)
        centre = f[0] + np.average(f - f[0], axis=0, weights=sample.weights)  # exact if constant
        spread = np.maximum(f.max(axis=0) - centre, centre - f.min(axis=0))
        return centre, np.ldexp(1.0, np.frexp(np.where(spread > 0, spread, centre))[1] - 1)

    def require_finite(self, block: Block) -> None:
        """Raise an error that locates a NaN or an infinity in a block of consecutive rows."""
        values = self.evaluate(block)
        require_finite(values, "f", block.draws.length, self.labels, int(block.index[0]))


def _defaults(draws: Draws) -> Quantities:
    """Return the draws' quantities, or else their target's, or else the coordinates."""
    if draws.quantities:
        return _finite_only(draws.quantities, draws.axes)
    target = draws.target
    derived = {} if target is None else target.quantities(Block(draws, slice(0, 2)).x)
    if target is None or not derived:
        shapes = {name: values.shape[2:] for name, values in variables_of(draws).items()}
        return Quantities((_coordinates,), shapes, axes=draws.axes)
    source = partial(_of_target, target)
    require_rowwise(source, f"{type(target).__name__}.quantities", draws)
    if is_lazy(draws.x):  # the values may not fit in memory either
        return Quantities((source,), {str(name): np.shape(v)[1:] for name, v in derived.items()})
    return _finite_only(target_quantities(target, draws.x), {})


def _finite_only(variables: Mapping[str, Array], axes: VariableAxes) -> Quantities:
    """Leave out, with a warning, each scalar quantity that holds a NaN or an infinity."""
    catalogue = _catalogue(variables, axes)
    finite = np.concatenate([_finite_elements(values) for values in variables.values()])
    if finite.all() or not finite.any():  # with none left, the estimate says where the fault is
        sources = tuple(variables.values())
        return Quantities(sources, catalogue.shapes, axes=catalogue.axes, labels=catalogue.labels)
    left_out = [catalogue.labels[i] for i in np.flatnonzero(~finite)]
    flag = (
        f"There is no mean of {listed(left_out)}, because of a NaN or an infinity in the draws, "
        "so only the other quantities are estimated. Ask for one by name to learn the draw."
    )
    warn(flag)
    return evolve(_chosen(variables, catalogue, np.flatnonzero(finite).tolist()), flags=(flag,))


def _finite_elements(values: Array) -> Array:
    """Return whether each element of a variable is finite in every draw, shape (elements,)."""
    with np.errstate(all="ignore"):
        if np.isfinite(values.sum()):
            return np.ones(int(np.prod(values.shape[2:])), dtype=bool)
    extremes = [np.asarray(values.min(axis=(0, 1))), np.asarray(values.max(axis=(0, 1)))]
    return np.ravel(np.isfinite(extremes).all(axis=0))


def _catalogue(variables: Mapping[str, Array], axes: VariableAxes) -> Catalogue:
    return Catalogue.of({name: values.shape[2:] for name, values in variables.items()}, axes)


def _chosen(
    variables: Mapping[str, Array], catalogue: Catalogue, chosen: Sequence[int]
) -> Quantities:
    kept = catalogue.take(chosen)
    sources = tuple(columns_of(variables, catalogue, chosen))
    return Quantities(sources, kept.shapes, axes=kept.axes, labels=kept.labels)


def _given(f: Any, draws: Draws) -> Quantities:
    """Interpret functions and arrays, alone or under names."""
    f = f["posterior"] if isinstance(f, Mapping) and _has_posterior(f) else f
    if is_labelled(f):
        named = data_arrays(f, "f")
    else:
        named = f if isinstance(f, Mapping) or hasattr(f, "columns") else {"f": f}
    sources, shapes, axes = [], {}, {}
    for key, source in named.items():
        name = str(key)
        if isinstance(source, str):
            source = draws[source]
        if callable(source):
            shapes[name] = output_shape(source, name, draws)
            require_rowwise(source, name, draws)
        else:
            axes[name] = _axes(source, draws)
            source = in_draw_order(source, draws.index, draws.design)
            source = as_per_draw(source, draws.chains, draws.length, name)
            shapes[name] = source.shape[2:]
        sources.append(source)
    return Quantities(tuple(sources), shapes, axes=checked_axes(axes, shapes))


def _has_posterior(f: Mapping[Any, Any]) -> bool:
    """Whether `f` is a whole trace, and not one of its groups."""
    return hasattr(f, "groups") and "posterior" in f


def _axes(values: Any, draws: Draws) -> Mapping[str, Any]:
    """Return the axes of a `DataArray`, or of an array that is one of the draws' own."""
    if is_data_array(values):
        return axes_of(values)
    own = (axes for name, axes in draws.axes.items() if draws.quantities.get(name) is values)
    return next(own, {})


def _evaluate(source: Any, block: Block) -> Array:
    if isinstance(source, Derived):
        return source.evaluate(block)
    return as_float(source(block.x), "f") if callable(source) else block.take(source)


def _of_target(target: Target, x: Array) -> Array:
    return np.hstack([np.reshape(values, (len(x), -1)) for values in target.quantities(x).values()])


def _coordinates(x: Array) -> Array:
    return x
