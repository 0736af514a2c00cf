"""Draws from any sampler, with whatever else is known about them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from os import PathLike
from typing import Any, overload

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import (
    Array,
    as_float,
    indexed_names,
    require_finite,
)
from zvframework._utils.blocks import bands, row_slices
from zvframework._utils.memory import explained_shortage
from zvframework._utils.names import Catalogue, VariableAxes, element_names
from zvframework.draws.archive import read_archive, write_archive
from zvframework.draws.design import Design
from zvframework.draws.export import arviz_object
from zvframework.draws.fields import ON_DISK, checked_fields
from zvframework.draws.inputs import (
    columns_of,
    read_only,
)
from zvframework.draws.run import Run
from zvframework.draws.slicing import Subscript, chosen_rows
from zvframework.draws.transition import Kernel, ProposalKernel
from zvframework.errors import ZVError, warn
from zvframework.targets.base import Target
from zvframework.targets.checks import require_batched


@frozen(init=False, eq=False, repr=False)
class Draws:
    """Points drawn from a target, and what the operators need to know about them.

    Arrays of float64 are not copied, so leave them unchanged afterwards.

    Parameters
    ----------
    x : array, shape (chain, draw, dim), (draw, dim) or (draw,)
        The draws in the order that they were made, repeats included. A data frame lends its
        column names. Memory-mapped and Dask arrays are read a block at a time. Here and below, a
        `DataArray` or `Dataset` is read by its dimensions "chain" and "draw", and lends its labels.
    gradient : array shaped like `x`, optional
        ∇log π at each draw. Without it, `target` computes it on first use.
    quantities : mapping of str to array of shape (chain, draw, ...), optional
        What to estimate when no f is given.
    log_weights : array, shape (chain, draw), optional
        Importance weights, up to a constant.
    bounds : sequence of (lower, upper), optional
        The support of each coordinate; by default the target's.
    names : sequence of str, optional
        A name for each coordinate.
    target : Target, optional
    design : Design, optional
        How the draws depend on one another; by default as Markov chains do.
    kernel : Kernel, optional
        The transition kernel that made the draws.
    records : mapping of str to array of shape (chain, draw, ...), optional
        What the sampler noted at each draw, about the transition that starts there. "diverging"
        marks the divergent transitions, and is held as booleans.
    run : Run, optional
        The sampler's report, and the state from which it can resume.
    axes : mapping, optional
        The name and the labels of each axis of a quantity, such as
        ``{"a": {"county": ["north", "south"]}}``. Results then label an element ``a[north]``.
    index : mapping, optional
        The labels of "chain" and of "draw", by which a `DataArray` is matched to these draws.

    Examples
    --------
    >>> import numpy as np
    >>> import zvframework as zv
    >>> x = np.random.default_rng(0).standard_normal((4, 1000, 2))
    >>> draws = zv.Draws(x, gradient=-x, names=["mu", "theta"])
    >>> draws["theta"].shape
    (4, 1000)
    >>> draws[:, 200:]
    Draws(4 chains × 800 draws × 2 coordinates)
    """

    x: Array
    _gradient: Array | None
    quantities: Mapping[str, Array]
    log_weights: Array | None
    bounds: Array | None
    names: tuple[str, ...]
    target: Target | None
    design: Design
    kernel: Kernel | None
    records: Mapping[str, Array]
    run: Run | None
    axes: VariableAxes
    index: Mapping[str, Array]

    __iter__ = None  # or Python would iterate through __getitem__

    def __init__(
        self,
        x: Any,
        gradient: Any = None,
        *,
        quantities: Mapping[str, Any] | None = None,
        log_weights: Any = None,
        bounds: Any = None,
        names: Sequence[str] | None = None,
        target: Target | None = None,
        design: Design | None = None,
        kernel: Kernel | None = None,
        records: Mapping[str, Any] | None = None,
        run: Run | None = None,
        axes: Mapping[str, Mapping[str, Any]] | None = None,
        index: Mapping[str, Any] | None = None,
    ) -> None:
        given = (x, gradient, quantities, log_weights, bounds, names, target, design, records)
        fields = checked_fields(*given, axes, index, sampled=run is not None)
        self.__attrs_init__(**fields, kernel=kernel, run=run)

    @property
    def chains(self) -> int:
        """The number of chains."""
        return int(self.x.shape[0])

    @property
    def length(self) -> int:
        """The number of draws in each chain."""
        return int(self.x.shape[1])

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return int(self.x.shape[2])

    @property
    def size(self) -> int:
        """The number of draws in all chains together."""
        return self.chains * self.length

    @property
    def has_gradient(self) -> bool:
        """Whether gradients are stored or can be computed."""
        if self._gradient is not None or self.target is None:
            return self._gradient is not None
        return not (self.target.discrete or getattr(self.kernel, "discrete", False))

    @property
    def stored_gradient(self) -> Array | None:
        """The gradient if it came with the draws; unlike `gradient`, it is never computed."""
        return self._gradient

    @cached_property
    @explained_shortage(ON_DISK)
    def gradient(self) -> Array | None:
        """∇log π at each draw, shape (chain, draw, dim); None if it cannot be had."""
        if self._gradient is not None or self.target is None or not self.has_gradient:
            return self._gradient
        x = as_float(self.x, "x").reshape(self.size, self.dim)
        require_batched(self.target.log_density, x[:3], (), "log_density")
        require_batched(self.target.gradient, x[:3], (self.dim,), "gradient")
        moved = np.append(True, (x[1:] != x[:-1]).any(axis=1))  # a rejection repeats the point
        x = x[moved]
        parts = [self.target.gradient(x[rows]) for rows in bands(len(x))]
        gradient = np.concatenate(parts, dtype=float)[np.cumsum(moved) - 1]
        require_finite(gradient, "The target's gradient", self.length, self.names)
        return read_only(gradient.reshape(self.x.shape))

    @cached_property
    def weights(self) -> Array | None:
        """The importance weights, scaled so that the largest is 1; None without any."""
        if self.log_weights is None:
            return None
        # The floor keeps every group's total positive, and is far too small to matter.
        return np.asarray(np.exp(np.maximum(self.log_weights - self.log_weights.max(), -500.0)))

    @overload
    def __getitem__(self, key: str) -> Array: ...
    @overload
    def __getitem__(self, key: Subscript | tuple[Subscript, Subscript]) -> Draws: ...
    @explained_shortage(ON_DISK, blas=False)
    def __getitem__(self, key: Any) -> Array | Draws:
        """Return the values of one quantity, or some of the chains and draws.

        Parameters
        ----------
        key : str, or subscripts for the chains and the draws
            The name of a variable, an element or a coordinate, as in ``draws["theta"]``; or
            ``draws[:, 500:]`` to drop a burn-in, and ``draws[[0, 2]]`` to keep two chains.

        Returns
        -------
        array of shape (chain, draw, ...), or Draws
            The draws keep `run` only if they hold the end of every chain, whence it resumes.
        """
        if isinstance(key, str):
            return _values_of(self, key)
        chains, steps = chosen_rows(key, self.chains, self.length, self.design)

        def cut(array: Array | None) -> Array | None:
            return None if array is None else array[:, steps][chains]

        every_chain = np.array_equal(np.arange(self.chains)[chains], np.arange(self.chains))
        resumable = every_chain and (steps.stop, steps.step) == (self.length, 1)
        along: dict[str, Any] = {"chain": chains, "draw": steps}
        return evolve(
            self,
            x=cut(self.x),
            gradient=cut(self._gradient),
            quantities={name: cut(values) for name, values in self.quantities.items()},
            log_weights=cut(self.log_weights),
            records={name: cut(values) for name, values in self.records.items()},
            run=self.run if resumable else None,
            index={dim: labels[along[dim]] for dim, labels in self.index.items()},
        )

    @explained_shortage(ON_DISK, blas=False)
    def save(self, path: str | PathLike[str]) -> tuple[str, ...]:
        """Write the draws to one file, atomically.

        Arrays, names, labels, bounds and the design are kept. The gradient and the target's
        quantities are computed if need be, so that the loaded draws give the same estimates.

        Parameters
        ----------
        path : str or path

        Returns
        -------
        tuple of str
            The parts that are code, and so were left out: "target", "run", and a "kernel" other
            than that of recorded proposals.
        """
        dropped = [part for part in ("target", "run") if getattr(self, part) is not None]
        if self.kernel is not None and type(self.kernel) is not ProposalKernel:
            dropped.append("kernel")
            warn(
                f"The draws' {type(self.kernel).__name__} is code, and is not saved. To use "
                "zv.ReversibleKernel on them, pass it again: zv.Draws.load(path, kernel=...)."
            )
        try:
            gradient = self.gradient
        except ZVError as error:  # the draws are worth more than their gradient
            gradient = None
            dropped.append("gradient")
            warn(f"The draws are saved without a gradient, since the target gave none: {error}")
        kept = ("x", "log_weights", "bounds", "names", "design", "records", "axes")
        fields = {name: getattr(self, name) for name in kept}
        try:
            fields["quantities"] = self.quantities or target_quantities(self.target, self.x)
        except Exception as error:  # the user's own code, which must not cost them their draws
            fields["quantities"] = {}
            dropped.append("quantities")
            warn(f"The draws are saved without the target's quantities, which failed: {error!r}")
        kernel = None if "kernel" in dropped else self.kernel
        write_archive(path, fields | {"gradient": gradient, "kernel": kernel}, dropped)
        return tuple(dropped)

    @staticmethod
    @explained_shortage(ON_DISK, blas=False)
    def load(
        path: str | PathLike[str], *, target: Target | None = None, kernel: Kernel | None = None
    ) -> Draws:
        """Read a file that `save` wrote, in this release or an earlier one.

        Parameters
        ----------
        path : str or path
        target, kernel : optional
            The code that the file could not hold, to be given back to the draws.

        Returns
        -------
        Draws
        """
        fields = read_archive(path)
        if kernel is not None:
            fields["kernel"] = kernel
        return Draws(**fields, target=target)

    @explained_shortage(ON_DISK, blas=False)
    def to_arviz(self, *, labels: bool = False) -> Any:
        """Return the quantities, or else the coordinates, as the posterior of an ArviZ object.

        The walkers of an ensemble become its chains.

        Parameters
        ----------
        labels : bool
            Whether the dimensions have the names and labels in `axes`. Otherwise they are called
            ``a_dim_0`` and so on, and count from 0.

        Returns
        -------
        arviz.InferenceData under ArviZ 0.x, and xarray.DataTree under ArviZ 1.x
        """
        axes = self.axes if labels else {}
        return arviz_object(variables_of(self), axes, self.records, self.log_weights, self.design)

    def __repr__(self) -> str:
        report = "" if self.run is None else f"; {self.run}"
        return f"Draws({self.chains} chains × {self.length} draws × {self.dim} coordinates{report})"


def variables_of(draws: Draws) -> dict[str, Array]:
    """Return the draws' stored quantities, or else their coordinates."""
    if draws.quantities:
        return dict(draws.quantities)
    if list(draws.names) == indexed_names("x", (draws.dim,)):
        return {"x": draws.x}
    return {name: draws.x[..., j] for j, name in enumerate(draws.names)}


def target_quantities(target: Target | None, x: Array) -> dict[str, Array]:
    """Return the quantities that a `target` defines at draws `x`, of shape (chain, draw, ...)."""
    flat = x.reshape(-1, x.shape[2])
    if target is None or not target.quantities(np.array(flat[:2], dtype=float)):
        return {}
    parts = [
        target.quantities(np.array(flat[rows], dtype=float)) for rows in row_slices(*flat.shape)
    ]
    joined = {str(n): np.concatenate([as_float(part[n], n) for part in parts]) for n in parts[0]}
    return {name: v.reshape(*x.shape[:2], *v.shape[1:]) for name, v in joined.items()}


def named_variables(draws: Draws) -> dict[str, Array]:
    """Return everything that can be asked for by name: the quantities, then the coordinates."""
    variables = (
        dict(draws.quantities) or target_quantities(draws.target, draws.x) or variables_of(draws)
    )
    shapes = {name: values.shape[2:] for name, values in variables.items()}
    taken = {*variables, *element_names(shapes, draws.axes)}
    return variables | {n: draws.x[..., j] for j, n in enumerate(draws.names) if n not in taken}


def _values_of(draws: Draws, name: str) -> Array:
    """Return a variable in its shape, one element, or several elements along a last axis."""
    variables = named_variables(draws)
    if name in variables:
        return variables[name]
    catalogue = Catalogue.of({n: values.shape[2:] for n, values in variables.items()}, draws.axes)
    chosen = catalogue.find(name)
    shape = (draws.chains, draws.length)
    parts = [part.reshape(*shape, -1) for part in columns_of(variables, catalogue, chosen)]
    return parts[0][..., 0] if len(chosen) == 1 else np.concatenate(parts, axis=2)
