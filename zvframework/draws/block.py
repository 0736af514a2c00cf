"""A few rows of the draws: the unit in which all work is done."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array, is_lazy
from zvframework.coordinates.chart import Chart
from zvframework.coordinates.whitening import AS_WRITTEN, DECORRELATED, WELL_CONDITIONED, Whitening
from zvframework.draws.design import Design
from zvframework.draws.draws import Draws
from zvframework.errors import InputError
from zvframework.targets.base import Target

SUBSAMPLE = 1024
"""The rows on which parts are adapted and checks are made: they give a mean to 3% of its sd."""

_ALL = slice(None)
_OWN_COORDINATES = Chart()


@frozen(eq=False, init=False)
class Block:
    """Rows of the draws, with the chains laid end to end. Arrays are read on first use.

    Parameters
    ----------
    draws : Draws
        All the draws.
    rows : slice or array of int
        By default all. They are consecutive, except in the subsamples that the `adapt` hooks and
        the checks use.
    chart : Chart
        The coordinates of `x`, `gradient` and `names`; by default the draws' own.
    raw, whitened : bool
        Shorthand for `trial_coordinates` that change nothing, and for fully whitened ones.
    trial_coordinates : Whitening
        The coordinates on which a family may build another basis of its span in `adapt`. A
        family is free to ignore them.
    quantities : Quantities, optional
        What `f` evaluates. An estimator sets them for the parts that it adapts.

    Examples
    --------
    >>> draws = zv.Draws(np.arange(6.0), gradient=-np.arange(6.0))
    >>> zv.Block(draws, slice(2, 4)).gradient
    array([[-2.],
           [-3.]])
    """

    draws: Draws
    rows: slice | Array
    chart: Chart
    trial_coordinates: Whitening
    quantities: Any

    def __init__(
        self,
        draws: Draws,
        rows: slice | Array = _ALL,
        chart: Chart = _OWN_COORDINATES,
        raw: bool | None = None,
        whitened: bool | None = None,
        *,
        trial_coordinates: Whitening = WELL_CONDITIONED,
        quantities: Any = None,
    ) -> None:
        for asked, meaning in ((whitened, DECORRELATED), (raw, AS_WRITTEN)):
            if asked:
                trial_coordinates = meaning
            elif asked is not None and trial_coordinates is meaning:
                trial_coordinates = WELL_CONDITIONED
        self.__attrs_init__(draws, rows, chart, trial_coordinates, quantities)

    @property
    def raw(self) -> bool:
        """Whether the `trial_coordinates` change nothing."""
        return self.trial_coordinates == AS_WRITTEN

    @property
    def whitened(self) -> bool:
        """Whether the `trial_coordinates` are fully whitened."""
        return self.trial_coordinates == DECORRELATED

    @classmethod
    def subsample(cls, draws: Draws, count: int | None = None) -> Block:
        """Return at most `count` rows from all parts of the `draws`; by default about 1,000."""
        count = min(draws.size, count or max(SUBSAMPLE, min(2 * draws.dim, 4 * SUBSAMPLE)))
        if count == draws.size > SUBSAMPLE:  # a slice is read without a copy
            return cls(draws, slice(0, count))
        return cls(draws, spread_rows(draws, count, jitter=True))

    @cached_property
    def index(self) -> Array:
        """The number of each row, shape (n,)."""
        rows = self.rows
        return np.arange(*rows.indices(self.draws.size)) if isinstance(rows, slice) else rows

    def __len__(self) -> int:
        return len(self.index)

    def at(self, rows: slice | Array) -> Block:
        """Return other `rows` of the same draws, in the same coordinates."""
        others = {"trial_coordinates": self.trial_coordinates, "quantities": self.quantities}
        return Block(self.draws, rows, self.chart, **others)

    def as_written(self) -> Block:
        """Return the same rows, with `trial_coordinates` that change nothing."""
        return evolve(self, trial_coordinates=AS_WRITTEN)

    def take(self, array: Array) -> Array:
        """Return this block's rows of an `array` of shape (chain, draw, ...)."""
        flat = array.reshape(self.draws.size, *array.shape[2:])
        return np.asarray(flat[self.rows], dtype=float)

    def record(self, name: str) -> Array:
        """Return this block's rows of the sampler's record of this `name`."""
        return self.take(self.draws.records[name])

    @cached_property
    def x(self) -> Array:
        """The points, shape (n, dim)."""
        if self.chart.maps and self.draws.has_gradient:  # a map shares work between the two
            return self._transformed[0]
        return self.chart.points(self._own_points)

    @cached_property
    def gradient(self) -> Array:
        """The gradient of the log density in these coordinates, shape (n, dim)."""
        return self._transformed[1] if self.chart.steps else self._own_gradient()

    @cached_property
    def f(self) -> Array:
        """The quantities that are being estimated, shape (n, m)."""
        if self.quantities is None:
            raise InputError(
                "This block has no f. A part sees f in adapt when an Estimator adapts it to draws "
                "that are at hand, and not to a stream. A law also sees it in given."
            )
        return np.asarray(self.quantities.evaluate(Block(self.draws, self.rows)))

    @property
    def weights(self) -> Array | None:
        """The importance weights, shape (n,); None if the draws have none."""
        return None if self.draws.weights is None else self.take(self.draws.weights)

    @property
    def target(self) -> Target:
        """The target, in the draws' own coordinates."""
        if self.draws.target is None:
            raise InputError(
                "These controls evaluate the target itself, and the draws carry none. "
                "Pass it as zv.Draws(x, target=target)."
            )
        return self.draws.target

    @property
    def moved_target(self) -> Target:
        """The target in the coordinates of `x`."""
        return self.chart.moved_target(self.target)

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the coordinates."""
        return tuple(self.chart.rename(self.draws.names))

    @cached_property
    def _transformed(self) -> tuple[Array, Array]:
        return self.chart.transform(self._own_points, self._own_gradient())

    @cached_property
    def _own_points(self) -> Array:
        x, box = self.take(self.draws.x), self.chart.box
        if box is not None and (on_bound := (x <= box.lower) | (x >= box.upper)).any():
            row, j = np.argwhere(on_bound)[0]
            chain, draw = divmod(self.index[row], self.draws.length)
            raise InputError(
                f"{self.draws.names[j]} is {x[row, j]} at chain {chain}, draw {draw}: on its "
                "bound, where it has no logarithm. Save the draws with more digits, or pass "
                "them in the sampler's unconstrained coordinates."
            )
        return x

    def _own_gradient(self) -> Array:
        draws = self.draws
        if draws.has_gradient and draws.stored_gradient is None and is_lazy(draws.x):
            return self.target.gradient(self.take(draws.x))  # all would not fit in memory
        if draws.gradient is None:
            raise InputError(
                "These controls need the gradient of the log density, and the draws have none. "
                "Pass it as zv.Draws(x, gradient=g), or pass target= to have it computed."
            )
        return self.take(draws.gradient)


def detached(block: Block) -> Draws:
    """Return the rows of a `block` as one chain of draws, which knows nothing of the others."""
    draws, own = block.draws, Block(block.draws, block.rows)
    return Draws(
        own.x[None],
        None if draws.stored_gradient is None else own.gradient[None],
        bounds=draws.bounds,
        names=draws.names,
        target=draws.target,
        design=Design(),
        kernel=draws.kernel,
        records={name: own.record(name)[None] for name in draws.records},
    )


def rows_to_fit(sample: Block, most: int) -> Block:
    """Return all the draws of a `sample` in its coordinates, or `most` of them from all parts."""
    draws = sample.draws
    return sample.at(slice(None) if draws.size <= most else spread_rows(draws, most, jitter=True))


def spread_rows(draws: Draws, count: int, *, jitter: bool = False) -> Array:
    """Return up to `count` rows, spread evenly over the draws.

    Unless the chains are very many, each gives the same steps, so their order does not matter.
    """
    chains = draws.chains if count >= 4 * draws.chains else 1
    length, count = draws.size // chains, count // chains
    # An even stride could keep step with pairs, strata or a systematic scan.
    phases = np.arange(count) * 0.6180339887498949 % 1 if jitter else 0.5
    edges = length * np.arange(count + 1) // count
    steps = edges[:-1] + (phases * np.diff(edges)).astype(int)
    return np.asarray((length * np.arange(chains)[:, None] + steps).ravel())
