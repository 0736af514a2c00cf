"""Sending each worker only its own rows of the draws, so that only sums come back."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Generator, Iterator, Sequence
from importlib import import_module
from io import BytesIO
from typing import Any, TypeVar

from attrs import evolve, fields, frozen

from zvframework._utils.arrays import Array, Window, even_slices, is_dask, is_lazy
from zvframework._utils.cores import blas_threads
from zvframework._utils.execution import (
    IN_FLIGHT,
    is_parallel,
    is_remote,
    on_one_core,
    pickled,
    run_all,
)
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.fitting.summation import Summation, Sums

_Value = TypeVar("_Value")
_Arrays = dict[tuple[str, object], Array]


def sum_pieces(summation: Summation, sample: Block, pieces: Sequence[Array]) -> Generator[Sums]:
    """Sum each piece of the draws wherever the work is meant to run."""
    draws = sample.draws
    if _is_shipped(draws):
        controls, arrays = summation.controls, _per_draw_arrays(draws, summation.quantities)
        computed = controls.operator.charts(controls.trial) and not is_lazy(draws.x)
        if (gradient := draws.gradient if computed else draws.stored_gradient) is not None:
            arrays["field", "_gradient"] = gradient
        # Lag windows and most kernels look beyond their own rows, though never beyond their chain.
        local = summation.w_centre is None and (draws.kernel is None or draws.kernel.reads_own_rows)
        task = evolve(summation, controls=evolve(controls, sample=sample)).group
        yield from _shipped(task, draws, arrays, pieces, 1 if local else draws.length)
    elif is_parallel():
        yield from run_all(summation.group, [(sample, cuts) for cuts in pieces])
    else:
        yield from summation.groups(sample, pieces)


def map_pieces(
    task: Callable[[Block, Array], _Value],
    draws: Draws,
    quantities: Quantities,
    pieces: Sequence[Array],
) -> Generator[_Value]:
    """Like `sum_pieces`, for any ``task(block, cuts)`` that reads `quantities` between its cuts."""
    if _is_shipped(draws):
        yield from _shipped(task, draws, _per_draw_arrays(draws, quantities), pieces, 1)
    else:
        yield from run_all(task, [(Block(draws), cuts) for cuts in pieces])


def _is_shipped(draws: Draws) -> bool:
    return is_remote() or is_dask(draws.x)


def _shipped(
    task: Callable[[Block, Array], _Value],
    draws: Draws,
    arrays: _Arrays,
    pieces: Sequence[Array],
    step: int,
) -> Iterator[_Value]:
    """Send a `task` with the rows of the `arrays` for each piece, in whole multiples of `step`."""
    keys: dict[int, object] = {id(array): i for i, array in enumerate(arrays.values())}
    work = pickled(task, lambda value: "draws" if value is draws else keys.get(id(value)))
    whole = _Whole(
        {name: array.shape for name, array in arrays.items()},
        pickled({n: getattr(draws, n) for n in ("bounds", "names", "target", "design", "kernel")}),
    )
    flat = [array.reshape(draws.size, *array.shape[2:]) for array in arrays.values()]
    jobs = []
    for cuts in pieces:
        start, stop = int(cuts[0]) // step * step, -(-int(cuts[-1]) // step) * step
        jobs.append((work, whole, cuts, start, *(array[start:stop] for array in flat)))
    if any(map(is_dask, flat)):
        dask = import_module("dask")
        for some in even_slices(0, len(jobs), IN_FLIGHT):
            yield from dask.compute(*(dask.delayed(_run_piece)(*job) for job in jobs[some]))
    else:
        yield from run_all(_run_piece, jobs)


def _per_draw_arrays(draws: Draws, quantities: Quantities) -> _Arrays:
    """Return the arrays of shape (chain, draw, ...) that a task may read, except the gradient."""
    arrays: dict[tuple[str, object], Array | None] = {
        ("field", "x"): draws.x,
        ("field", "weights"): draws.weights,
        **{("record", name): array for name, array in draws.records.items()},
        **{("f", i): array for i, array in enumerate(quantities.arrays)},
    }
    return {name: array for name, array in arrays.items() if array is not None}


@frozen
class _Whole:
    """What a worker knows of all the draws: the shapes of their arrays, and their other fields."""

    shapes: dict[tuple[str, object], tuple[int, ...]]
    description: bytes

    def draws(self, windows: Sequence[Window]) -> Draws:
        """Return draws of the full size, of which only some rows can be read."""
        named = list(zip(self.shapes, windows, strict=True))
        values: dict[Any, Any] = dict.fromkeys([field.name for field in fields(Draws)])
        values |= {"quantities": {}, "weights": None, **pickle.loads(self.description)}
        values |= {name: window for (kind, name), window in named if kind == "field"}
        values["records"] = {name: window for (kind, name), window in named if kind == "record"}
        draws = object.__new__(Draws)  # the constructor would read every row
        for name, value in values.items():
            object.__setattr__(draws, name, value)
        return draws


def _run_piece(work: bytes, whole: _Whole, cuts: Array, start: int, *rows: Array) -> Any:
    windows = [Window(s, start, r) for s, r in zip(whole.shapes.values(), rows, strict=True)]
    draws = whole.draws(windows)

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, key: Any) -> object:
            return draws if key == "draws" else windows[key]

    task = Unpickler(BytesIO(work)).load()
    with blas_threads(many=False):
        return on_one_core(task, Block(draws, slice(0, 0)), cuts)
