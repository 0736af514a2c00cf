"""The hot path: one pass over some draws, a cache-sized block at a time."""

from __future__ import annotations

from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from functools import partial, reduce
from itertools import islice, pairwise
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, as_columns, even_slices, require_finite
from zvframework._utils.blocks import BAND, BLOCK_VALUES, ROWS_AT_ONCE
from zvframework._utils.cores import LARGE, blas_threads
from zvframework._utils.execution import WORTH_THREADS, run_in_turn, run_on_cores
from zvframework._utils.sharing import shared
from zvframework.draws.block import Block
from zvframework.draws.quantities import Derived, Quantities
from zvframework.errors import InputError
from zvframework.operators.base import Controls
from zvframework.rules.base import Rule
from zvframework.rules.cross import Cross
from zvframework.rules.groups import Batches, Groups
from zvframework.rules.moments import Moments

# The products of controls and quantities that every group may hold as a matrix. The second number
# is for an f that is worked out anew each time that it is read.
_MOST_PRODUCTS = (2**17, 2**20)

Sums = tuple[Moments, Batches]


@frozen(eq=False)
class Summation:
    """The columns to sum, and the shifts and scales that keep their sums accurate.

    The controls need no shift, since their mean is zero.
    """

    controls: Controls
    rule: Rule
    quantities: Quantities
    f_centre: Array
    f_unit: Array
    w_centre: Array | None

    @classmethod
    def of(
        cls,
        controls: Controls,
        rule: Rule,
        quantities: Quantities,
        sample: Block,
        like: Groups | None = None,
    ) -> Summation:
        """Take the shifts and scales from a subsample, or those of f from earlier groups."""
        centre, unit = quantities.scale(sample) if like is None else (like.f_centre, like.f_unit)
        with np.errstate(all="ignore"):
            head = sample.at(slice(0, min(16, sample.draws.size)))
            w = rule.instruments(controls, head, controls.evaluate(head))
        w_centre = None if w is None else as_columns(w, len(head), "instruments").mean(axis=0)
        return cls(controls, rule, quantities, centre, unit, w_centre)

    def group(self, source: Block, cuts: Array) -> Sums:
        """Sum the rows from ``cuts[0]`` to ``cuts[-1]``, and the batches between the cuts."""
        (sums,) = self._collect(source, [cuts], run_in_turn, local=False)
        return sums

    def groups(self, source: Block, pieces: Sequence[Array]) -> Iterator[Sums]:
        """Like `group` for each of several cuts, on all cores where that pays.

        Only the products go to other threads. The user's functions run in this one.
        """
        if self._width >= 2 * LARGE:  # too large to hold several products at once
            with blas_threads(many=True):
                yield from self._collect(source, pieces, run_in_turn)
        else:
            work = source.draws.size * self._width * (self._width + len(self.f_unit))
            run = run_on_cores if work > WORTH_THREADS else run_in_turn
            yield from self._collect(source, pieces, run)

    @property
    def _width(self) -> int:
        return self.controls.size + (0 if self.w_centre is None else len(self.w_centre))

    def _blocks(self, source: Block, cuts: Array) -> list[slice]:
        p, others = self._width, len(self.f_unit) + 2 * source.draws.dim
        most = max(BAND, min(2 * p, 2048), min(BLOCK_VALUES // (p + others), ROWS_AT_ONCE))
        return even_slices(int(cuts[0]), int(cuts[-1]), most)

    def _collect(
        self,
        source: Block,
        pieces: Sequence[Array],
        run: Callable[..., Generator[Sums]],
        local: bool = True,
    ) -> Iterator[Sums]:
        k, blocks = self.controls.size, [self._blocks(source, cuts) for cuts in pieces]
        # Where the draws stay at hand, f can be read again sooner than its products be stored.
        m = len(self.f_unit)
        dear = any(isinstance(each, Derived) for each in self.quantities.sources)
        deferred = local and k * m > _MOST_PRODUCTS[dear] and m * len(pieces) > source.draws.size

        def calls() -> Iterator[tuple[Any, ...]]:
            for cuts, rows in zip(pieces, blocks, strict=True):
                for part in rows:
                    block = source.at(part)
                    read = partial(self._weighted_f, source, part) if deferred else None
                    c, f = self._columns(block)
                    yield c, f, block.weights, cuts - part.start, k, self.f_unit, read

        with closing(run(_products, calls())) as parts:
            for rows in blocks:
                sums = reduce(lambda a, b: merge([a, b]), islice(parts, len(rows)))
                products = sums[0].u_squares if deferred else sums[0].cross
                if not (np.isfinite(products).all() and np.isfinite(sums[0].f_squares).all()):
                    self._explain(map(source.at, rows))
                yield sums

    @np.errstate(all="ignore")
    def _columns(self, block: Block) -> tuple[Array, Array]:
        """Return c and f with one row for each column, which is how BLAS likes them."""
        # The blocks of a run are kept together, or not at all.
        kept: dict[tuple[int, int], Array] = shared(
            (self.controls, block.draws), dict, block.draws.size * self.controls.size
        )
        if (rows := (int(block.index[0]), len(block))) not in kept:
            kept[rows] = self.controls.evaluate(block)
        u, f = kept[rows], self._scaled_f(block)
        if self.w_centre is None:
            return u.T, f
        w = as_columns(self.rule.instruments(self.controls, block, u), len(u), "instruments")
        return np.vstack([u.T, (w - self.w_centre).T]), f

    def _scaled_f(self, block: Block) -> Array:
        values = self.quantities.evaluate(block).T
        # The longer axis lies along memory, where NumPy's loops are fast.
        f = np.subtract(
            values, self.f_centre[:, None], order="F" if len(values) > len(block) else "C"
        )
        f /= self.f_unit[:, None]
        return f

    @np.errstate(all="ignore")
    def _weighted_f(self, source: Block, rows: slice) -> Array:
        block = source.at(rows)
        f = self._scaled_f(block)
        return f if block.weights is None else f * np.sqrt(block.weights)

    def _explain(self, blocks: Iterable[Block]) -> None:
        names = [*self.controls.names, *["an instrument"] * (self._width - self.controls.size)]
        for block in blocks:
            with np.errstate(all="ignore"):
                self.quantities.require_finite(block)
            c = self._columns(block)[0]
            require_finite(c.T, "A control", block.draws.length, names, int(block.index[0]))
        raise InputError(
            "The products of f and the controls overflow. Rescale f and the trial functions."
        )


def _products(
    c: Array,
    f: Array,
    w: Array | None,
    cuts: Array,
    k: int,
    f_unit: Array,
    read_f: Callable[[], Array] | None,
) -> Sums:
    """Sum one block, given the cuts of its group as offsets from the block's first row."""
    n = c.shape[1]
    weights = np.ones(n) if w is None else w
    batches = [slice(*ends) for ends in pairwise(cuts.clip(0, n).tolist())]

    def by_batch(rows: Array) -> Array:
        return np.array([rows[:, batch] @ weights[batch] for batch in batches])

    with np.errstate(all="ignore"):
        weight, c_sums, f_sums = by_batch(np.ones((1, n)))[:, 0], by_batch(c), by_batch(f)
        if w is not None:
            c, f = c * np.sqrt(w), f * np.sqrt(w)
        few_rows = cuts[-1] - cuts[0] < len(c)
        moments = Moments(
            k,
            float(weight.sum()),
            c_sums.sum(axis=0),
            (f @ c.T).T if read_f is None else Cross(None, ((c, read_f),)),
            f_sums.sum(axis=0),
            np.vecdot(f, f),
            f_unit,
            None if few_rows else c @ c.T,  # NumPy calls the symmetric BLAS routine for this
            (c,) if few_rows else (),
        )
    return moments, Batches(weight[None], c_sums[None, :, :k], f_sums[None])


@np.errstate(all="ignore")
def merge(parts: Sequence[Sums]) -> Sums:
    """Add up the sums of the parts of one group."""
    if len(parts) == 1:
        return parts[0]
    moments, batches = zip(*parts, strict=True)
    sums = (
        reduce(np.add, [getattr(part, name) for part in batches]) for name in ("weight", "u", "f")
    )
    return Moments.merge(moments), Batches(*sums)
