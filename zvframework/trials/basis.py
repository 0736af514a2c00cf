"""Trial functions that the user writes down."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, Function, as_columns, as_float
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.errors import InputError
from zvframework.trials.base import TrialFunction


def _as_functions(functions: Any) -> tuple[Function, ...]:
    given = tuple(functions) if isinstance(functions, list | tuple) else (functions,)
    if not given or not all(map(callable, given)):
        raise InputError(f"Basis needs a function or a list of functions, but got {functions!r}.")
    return given


@defers_to_overrides
@frozen(eq=False, repr=False)
class Basis(TrialFunction):
    """The user's own trial functions.

    Parameters
    ----------
    functions : callable or list of callables
        Each maps points of shape (n, dim) to shape (n,) or (n, k).
    gradient : callable, optional
        Maps (n, dim) to the gradients of them all, shape (n, k, dim).
    laplacian : callable, optional
        Maps (n, dim) to their Laplacians, shape (n, k).
    names : sequence of str, optional
        A label for each function.
    original_scale : bool
        On bounded draws, gradient operators pass log or logit coordinates to the functions.
        Set this if they are written for x itself, and make the boundary term vanish.
    """

    functions: tuple[Function, ...] = field(converter=_as_functions)
    _gradient: Function | None = None
    _laplacian: Function | None = None
    names: Sequence[str] | None = field(default=None, kw_only=True)
    original_scale: bool = field(default=False, kw_only=True)

    def value(self, x: Array) -> Array:
        return np.hstack([as_columns(g(x), len(x), "A basis function") for g in self.functions])

    def gradient(self, x: Array) -> Array:
        if self._gradient is None:
            return super().gradient(x)
        return self._shaped(self._gradient, x, x.shape[1:], "gradient")

    def laplacian(self, x: Array) -> Array:
        if self._laplacian is None:
            return super().laplacian(x)
        return self._shaped(self._laplacian, x, (), "laplacian")

    @property
    def has_derivatives(self) -> bool:
        return self._gradient is not None and self._laplacian is not None

    def labels(self, names: Sequence[str]) -> Sequence[str] | None:
        return self.names

    def _shaped(self, derivative: Function, x: Array, axes: tuple[int, ...], what: str) -> Array:
        values = as_float(derivative(x), what)
        shape = (len(x), self.value(x[:1]).shape[1], *axes)
        if [n for n in values.shape if n > 1] != [n for n in shape if n > 1]:
            raise InputError(
                f"The basis's {what} returned shape {values.shape}, but {shape} is needed: "
                "points first, then functions, then coordinates."
            )
        return values.reshape(shape)

    def __repr__(self) -> str:
        return "Basis(...)"
