"""Evaluating the graphs of a PyMC model at each draw."""

from __future__ import annotations

import threading
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, pairwise
from math import prod
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.extras import require
from zvframework.errors import InputError
from zvframework.interop.density import RunTarget

RESTORE_MODEL = (
    "Pass the model that was sampled; if pm.set_data has changed it since, set the data back, "
    "or call zv.from_pymc before changing them."
)
_FAILURES = (TypeError, ValueError, IndexError, AssertionError, ArithmeticError)


@frozen(eq=False)
class Snapshot:
    """A PyMC model whose graphs are compiled with their own copy of the data.

    So `pm.set_data` does not reach them, and the model itself is never changed.

    Attributes
    ----------
    model : pymc.Model
    data : mapping of shared variable to array
        Values to use in place of the model's present ones.
    coords : mapping of str to array
        The labels that go with those values.
    """

    model: Any
    data: Mapping[Any, Array] = field(factory=dict)
    coords: Mapping[Any, Array] = field(factory=dict)

    def density(self, terms: Sequence[Any] | None = None) -> Graph:
        """Compile log π, Jacobians included, and its gradient in the continuous value variables.

        With `terms`, it is the log density of only those variables and potentials.
        """
        model, grad = self.model, require("pytensor.gradient").grad
        # PyMC 5's sample_posterior_predictive lists each observed variable once more.
        terms = list(dict.fromkeys(terms or [*model.basic_RVs, *model.potentials]))
        try:
            value = model.logp(terms)
            stable = require("pymc.pytensorf").rewrite_pregrad(model.logp(terms))
            slopes = grad(stable, model.continuous_value_vars, disconnected_inputs="ignore")
        except (NotImplementedError, TypeError) as error:
            raise InputError(
                f"PyMC cannot differentiate this model ({error}). Give its operations a gradient, "
                "or wrap the log density in zv.FunctionTarget for finite differences."
            ) from error
        # The variables of pymc.dims hold their tensor in `values`.
        flat = [getattr(slope, "values", slope).ravel() for slope in slopes]
        gradient = require("pytensor.tensor").concatenate(flat)
        return self._compiled(model.value_vars, [value, gradient], None)

    def of_variables(
        self, outputs: Sequence[Any], *, first: Sequence[Any] = (), small: bool = False
    ) -> Graph:
        """Compile a function of `first` and the free variables, with the observed ones held.

        A `small` graph is interpreted, which is quicker than compiling it.
        """
        model = self.model
        free = {rv: rv.type() for rv in model.free_RVs}
        held = {rv: model.rvs_to_values[rv].astype(rv.dtype) for rv in model.observed_RVs}
        replace = require("pytensor.graph.replace").clone_replace
        outputs = replace(outputs, free | held, rebuild_strict=False)
        return self._compiled([*first, *free.values()], outputs, "FAST_COMPILE" if small else None)

    def _compiled(self, inputs: Sequence[Any], outputs: Sequence[Any], mode: str | None) -> Graph:
        copies = {
            v: type(v)(
                type=v.type,
                value=self.data[v].astype(v.dtype) if v in self.data else v.get_value(),
                strict=False,
            )
            for v in ancestors(outputs)
            if is_shared(v)
        }
        function = require("pymc.pytensorf").compile(
            list(inputs), list(outputs), mode=mode, givens=copies, on_unused_input="ignore"
        )
        return Graph(inputs, function)


@frozen(eq=False)
class Graph:
    """Compiled outputs."""

    inputs: Sequence[Any]
    _function: Callable[..., list[Array]]
    _lock: Any = field(factory=threading.Lock)  # a compiled function reuses its buffers

    def __call__(self, point: Sequence[Array]) -> list[Array]:
        """Return the outputs at one point."""
        # Numba would compile the graph again for an array that is strided or read-only.
        typed = [np.array(a, v.dtype, order="C") for a, v in zip(point, self.inputs, strict=True)]
        with self._lock, np.errstate(all="ignore"):
            return self._function(*typed)

    def at(self, draws: Sequence[Array]) -> list[Array]:
        """Return the outputs at each draw. All arrays have shape (chain, draw, ...)."""
        shape = draws[0].shape[:2]
        try:
            rows = [self([array[index] for array in draws]) for index in np.ndindex(shape)]
        except _FAILURES as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"The draws do not fit the model ({cause}). {RESTORE_MODEL}"
            ) from error
        return [
            np.reshape(column, (*shape, *np.shape(column[0]))) for column in zip(*rows, strict=True)
        ]


def ancestors(outputs: Sequence[Any], inputs: Sequence[Any] = ()) -> list[Any]:
    """Return the variables on which `outputs` depend, as far back as `inputs`."""
    return list(require("pytensor.graph.traversal").ancestors(outputs, blockers=inputs))


def is_shared(variable: Any) -> bool:
    """Whether `variable` holds numbers that can be set, as `pm.Data` does."""
    kind = require("pytensor.compile.sharedvalue").SharedVariable
    return isinstance(variable, kind) and hasattr(variable.type, "dtype")  # unlike a generator


def as_target(density: Graph, shapes: Sequence[tuple[int, ...]], columns: Array) -> RunTarget:
    """Return a model's density as a target, in which `columns` are the model's coordinates."""
    places = [slice(*pair) for pair in pairwise([0, *accumulate(map(prod, shapes))])]

    def evaluate(x: Array) -> tuple[Array, Array]:
        values, gradient = np.full(len(x), np.nan), np.full(x.shape, np.nan)
        for i, point in enumerate(x[:, columns]):
            parts = [point[at].reshape(shape) for at, shape in zip(places, shapes, strict=True)]
            try:
                values[i], gradient[i, columns] = density(parts)
            except _FAILURES:  # such as a Cholesky factor outside the support
                values[i] = -np.inf
        return values, gradient

    return RunTarget(evaluate, len(columns))
