"""Targets written in JAX, and what the adapters of JAX's samplers share."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from math import prod
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_points
from zvframework._utils.blocks import BAND, bands
from zvframework._utils.extras import require
from zvframework.errors import InputError, listed
from zvframework.interop.density import RunTarget
from zvframework.targets.base import Target, as_dim

_RUN_BATCH = 32  # points for which a run's density is compiled; the checks ask for few at a time


@frozen(eq=False)
class JaxTarget(Target):
    """A target whose derivatives JAX computes, always in double precision.

    JAX's own setting is left as it is. Hold data in NumPy arrays: a JAX array that was made in
    single precision stays rounded.

    Parameters
    ----------
    log_density : callable
        Maps one point, shape (dim,), to log π up to a constant, using `jax.numpy`.
    dim : int
    names, bounds : optional
        As for `Target`.
    """

    _log_density: Callable[[Any], Any]
    dim: int = field(converter=as_dim)
    names: Sequence[str] | None = field(default=None, kw_only=True)
    bounds: Any = field(default=None, kw_only=True)

    def log_density(self, x: Array) -> Array:
        return self._evaluate("log_density", x)[0]

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        value, gradient = self._evaluate("log_density_and_gradient", x)
        return value, gradient

    def laplacian(self, x: Array) -> Array:
        return self._evaluate("laplacian", x)[0]

    @cached_property
    def _compiled(self) -> dict[str, Callable[[Array], Any]]:
        jax, function = require("jax"), _traced(self._log_density, self.dim)

        def laplacian(x: Any) -> tuple[Any]:
            def curvature(j: Any) -> Any:
                axis = jax.numpy.zeros_like(x).at[j].set(1)
                return jax.jvp(jax.grad(function), (x,), (axis,))[1][j]

            return (jax.lax.map(curvature, np.arange(self.dim)).sum(),)

        of_one_point = {
            "log_density": lambda x: (function(x),),
            "log_density_and_gradient": jax.value_and_grad(function),
            "laplacian": laplacian,
        }
        return {name: jax.jit(jax.vmap(f)) for name, f in of_one_point.items()}

    def _evaluate(self, what: str, x: Array) -> list[Array]:
        x, function, parts = as_points(x, self.dim), self._compiled[what], []
        with double_precision():
            for rows in bands(len(x)):
                # Each new size of batch is compiled anew, so only powers of two are used.
                n = rows.stop - rows.start
                padded = np.resize(x[rows], (1 << (n - 1).bit_length(), self.dim))
                parts.append([np.asarray(values)[:n] for values in function(padded)])
        return [np.concatenate(values, dtype=float) for values in zip(*parts, strict=True)]


def _traced(log_density: Callable[[Any], Any], dim: int) -> Callable[[Any], Any]:
    """Return the function as traced in double precision, with its own copy of the data.

    JAX remembers its conversion of a NumPy array for as long as any trace holds it, in whichever
    precision came first. Sharing it with the user's single-precision code would round our data
    or break their code.
    """
    jax = require("jax")

    def trace() -> Any:
        try:
            with double_precision():
                traced = jax.make_jaxpr(lambda x: log_density(x))(np.zeros(dim))
        except (TypeError, ValueError, IndexError) as error:
            raise InputError(
                f"JAX cannot trace log_density on one point of shape ({dim},): "
                f"{str(error).splitlines()[0]} Write it with jax.numpy and with jnp.where in "
                "place of if, or wrap it in zv.FunctionTarget."
            ) from error
        shapes = [value.shape for value in traced.out_avals]
        if shapes != [()]:
            raise InputError(f"log_density returned shape {listed(shapes)}. Return a scalar.")
        data = [c if isinstance(c, jax.Array) else np.array(c) for c in traced.consts]
        return traced.replace(jaxpr=traced.jaxpr, consts=data)

    program = trace()
    if any(array.dtype.itemsize == 4 for array in program.consts):
        jax.clear_caches()
        program = trace()
    return lambda x: jax.core.eval_jaxpr(program.jaxpr, program.consts, x)[0]


def double_precision(enabled: bool = True) -> Any:
    jax = require("jax")
    return (jax if hasattr(jax, "enable_x64") else require("jax.experimental")).enable_x64(enabled)


@frozen(eq=False)
class CompiledDensity:
    """A sampler's log density and its gradient, compiled once with the data as they are now.

    It computes in the precision that JAX was set to, as the sampler did.
    """

    _compiled: Callable[[list[Array]], tuple[Any, Any]]
    _leaves: list[Any]  # the shape and type of each leaf of a batch
    _double: bool

    @classmethod
    def of(
        cls, log_density: Callable[[Any], Any], position: Any, forward: bool = False
    ) -> CompiledDensity:
        """Compile a function of one position, whose leaves that are not floats are held fixed.

        `position` is a pytree of arrays of shape (chain, draw, ...). Forward mode is used if
        `forward` is set, or if the function has no reverse mode, as a while loop does not.
        """
        jax = require("jax")
        arrays, structure = jax.tree.flatten(position)
        leaves = [
            jax.ShapeDtypeStruct((_RUN_BATCH, *a.shape[2:]), jax.dtypes.canonicalize_dtype(a.dtype))
            for a in arrays
        ]

        def lowered(forward: bool) -> Any:
            def evaluate(point: list[Any]) -> tuple[Any, Any]:
                def of_floats(floats: dict[int, Any]) -> tuple[Any, Any]:
                    tree = structure.unflatten([floats.get(i, a) for i, a in enumerate(point)])
                    value = jax.numpy.reshape(log_density(tree), ())
                    return value, value

                floats = {i: a for i, a in enumerate(point) if a.dtype.kind == "f"}
                mode = jax.jacfwd if forward else jax.grad
                slopes, value = mode(of_floats, has_aux=True)(floats)
                return value, jax.numpy.concatenate([slopes[i].ravel() for i in floats])

            return jax.jit(jax.vmap(evaluate)).lower(leaves)

        try:
            try:
                program = lowered(forward)
            except ValueError:
                program = lowered(True)
        except (TypeError, ValueError, LookupError, NotImplementedError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"JAX cannot differentiate the log density at one draw: {cause} Pass the function "
                "that was sampled, with its data as they were."
            ) from error
        return cls(program.compile(), leaves, bool(jax.config.jax_enable_x64))

    def at(self, position: Any) -> tuple[Array, Array]:
        """Return the log density, shape (chain, draw), and its gradient, (chain, draw, dim)."""
        arrays = require("jax").tree.leaves(position)
        shape = arrays[0].shape[:2]
        values, gradient = self._evaluate([a.reshape(prod(shape), *a.shape[2:]) for a in arrays])
        return values.reshape(shape), gradient.reshape(*shape, -1).astype(float)

    def target(self) -> RunTarget | None:
        """Return the density of the flattened position; None if part of that is discrete."""
        if any(leaf.dtype.kind != "f" for leaf in self._leaves):
            return None
        ends = np.cumsum([prod(leaf.shape[1:]) for leaf in self._leaves])
        return RunTarget(lambda x: self._evaluate(np.split(x, ends[:-1], axis=1)), int(ends[-1]))

    def _evaluate(self, arrays: list[Array]) -> tuple[Array, Array]:
        count, parts = len(arrays[0]), []
        with double_precision(self._double), np.errstate(over="ignore"):
            for start in range(0, count, _RUN_BATCH):
                rows = np.arange(start, start + _RUN_BATCH) % count
                batch = [
                    array[rows].reshape(leaf.shape).astype(leaf.dtype)
                    for array, leaf in zip(arrays, self._leaves, strict=True)
                ]
                parts.append(self._compiled(batch))
        values, gradient = (np.concatenate(part)[:count] for part in zip(*parts, strict=True))
        return values, gradient


def map_draws(function: Callable[..., Any], *trees: Any) -> Any:
    """Apply a function of one draw to pytrees of arrays of shape (chain, draw, ...)."""
    jax = require("jax")
    shape = jax.tree.leaves(trees)[0].shape[:2]
    size = shape[0] * shape[1]
    flat = jax.tree.map(lambda a: np.reshape(a, (size, *a.shape[2:])), trees)
    compiled, batch = jax.jit(jax.vmap(function)), np.arange(min(size, BAND))
    parts = [
        compiled(*jax.tree.map(lambda a, rows=(start + batch) % size: a[rows], flat))
        for start in range(0, size, len(batch))
    ]
    return jax.tree.map(
        lambda *a: np.concatenate(a)[:size].reshape(*shape, *a[0].shape[1:]), *parts
    )


def named_leaves(tree: Any, name: str = "x") -> dict[str, Array]:
    """Return the arrays of a pytree under their keys, such as ``layer.bias``.

    An array that has no key of its own, or only a position, goes by `name`.
    """
    leaves = {}
    for path, leaf in require("jax").tree_util.tree_flatten_with_path(tree)[0]:
        keys = [getattr(k, "key", getattr(k, "name", getattr(k, "idx", k))) for k in path]
        keys = keys if keys and isinstance(keys[0], str) else [name, *keys]
        leaves[".".join(map(str, keys))] = np.asarray(leaf)
    return leaves
