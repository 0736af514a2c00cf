"""A conditional law in standard form: a normal score for each quantity, and the score of that."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, even_slices, is_lazy
from zvframework._utils.blocks import HELD_VALUES, cached_slices
from zvframework._utils.execution import by_rows, map_on_cores
from zvframework.draws.block import Block, rows_to_fit
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Cache
from zvframework.errors import InputError
from zvframework.laws.base import ConditionalLaw, Given
from zvframework.laws.links import Link
from zvframework.laws.normal_scores import SHAPE_ROWS, NormalScores

_ALL = slice(None)
_LEAST_COLUMNS = 32  # that a draw counts for, since its point and temporaries take room as well
_GAUSSIAN = 1e-8  # the variance of t + z, below which no shape is fitted
_CLEARLY_BETTER = 0.9  # of that variance, the most that a shape may leave
_ROUNDING = 1e-12  # of a probability, from solving the normal equations of a law


@frozen(eq=False)
class State:
    """A standard law at n draws. Each array has shape (n, served).

    Attributes
    ----------
    index, centre, scale, speed : array
        As in `Given`.
    z : array
        The normal score ψ((index − centre)/scale).
    misfit : array
        t + speed·z, where t is the score of z. It is zero where the law is exact.
    """

    index: Array
    centre: Array
    scale: Array
    speed: Array
    z: Array
    misfit: Array

    def take(self, where: Any) -> State:
        """Return the entries that a NumPy index picks."""
        arrays = self.index, self.centre, self.scale, self.speed, self.z, self.misfit
        return State(*(array[where] for array in arrays))


@frozen(eq=False)
class StandardLaw:
    """An adapted law, with a shape ψ for each quantity that is not Gaussian under it.

    Attributes
    ----------
    law : ConditionalLaw
    sample : Block
        With the quantities.
    served : array of int
        The positions of the quantities that it serves. The other arrays count only these.
    links : sequence of Link
    shaped : array of int
        Those that have `shapes`.
    shapes : NormalScores, optional
    noise : array
        The variance of the misfit.
    mismatch : array
        How far a quantity lies from its index, in standard deviations.
    drag : array
        How far the speed lies from 1.
    unseen : array, shape (2, served)
        The error of a probability that the draws cannot show, near the lower and the upper end.
    """

    law: ConditionalLaw
    sample: Block
    served: Array
    links: Sequence[Link]
    shaped: Array
    shapes: NormalScores | None
    noise: Array
    mismatch: Array
    drag: Array
    unseen: Array
    _kept: dict[Draws, State] = field(factory=Cache, init=False)
    _inverses: dict[bytes, Array] = field(factory=Cache, init=False)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, law: ConditionalLaw, sample: Block) -> StandardLaw:
        """Adapt a `law` to the draws and the quantities of a `sample`, and fit its shapes."""
        law, draws, count = law.adapt(sample), sample.draws, sample.at(slice(0, 1)).f.shape[1]
        links = law.links(count)
        served, used = np.flatnonzero([bool(k) for k in links]), [k for k in links if k]
        keep = can_keep(draws, len(served))
        everywhere = sample.at(slice(None)) if keep else rows_to_fit(sample, SHAPE_ROWS)
        given = given_by(law, everywhere, served)
        some = rows_to_fit(sample, SHAPE_ROWS).rows if keep else _ALL
        found = cls(law, sample, served, used, served[:0], None, *np.zeros((4, len(served))))
        found = found._with_shapes(Given._make(np.asarray(a)[some] for a in given))
        state = found._state(given)
        found = found._measured(state.take(some), everywhere.f[some][:, served])
        if keep:
            found._kept[draws] = state
        return found

    def _with_shapes(self, given: Given) -> StandardLaw:
        """Fit a shape to each quantity, and keep those that clearly lower the noise."""
        plain = self._state(given)
        noise = np.mean(plain.misfit**2, axis=0)
        tried = np.flatnonzero(np.isfinite(noise) & (noise > _GAUSSIAN) & (plain.z.std(0) > 0))
        if not len(tried):
            return self
        shapes = _fitted_shapes(plain.z[:, tried], given.score[:, tried])
        misfit = evolve(self, shaped=tried, shapes=shapes)._state(given).misfit
        better = np.mean(misfit**2, axis=0)[tried] < _CLEARLY_BETTER * noise[tried]
        return evolve(self, shaped=tried[better], shapes=shapes.take(better))

    def _measured(self, state: State, y: Array) -> StandardLaw:
        """Return the law with its measures of fit, given its `state` and the quantities `y`."""
        size, misses = self.sample.draws.size, self.to_index(y) - state.index
        mismatch = np.nan_to_num(misses, posinf=0, neginf=0).std(axis=0) / state.index.std(axis=0)
        # A draw shows the mismatch only if it lies between a threshold and that of the index.
        unseen = _ROUNDING + np.fmin(mismatch / np.sqrt(size), 1 / size)
        doubts = np.array([link.in_doubt for link in self.links]) + self.law._beyond_the_draws()
        unseen = np.tile(unseen + doubts / size, (2, 1))
        if self.shapes is not None:
            unseen[:, self.shaped] += self.shapes.unseen
        noise, drag = np.mean(state.misfit**2, axis=0), np.abs(state.speed - 1).mean(axis=0)
        return evolve(self, noise=noise, mismatch=mismatch, drag=drag, unseen=unseen)

    def at(self, block: Block) -> State:
        """Return the law at the draws of a `block` that has the quantities."""
        if block.draws in self._kept:
            return self._kept[block.draws].take(block.rows)
        return self._state(given_by(self.law, block, self.served))

    def normal_scores(self, z: Array, order: int = 0) -> list[Array]:
        """Return ψ at `z`, shape (..., served), and up to `order` 2 also ψ′ and ψ″/ψ′."""
        if self.shapes is not None and len(self.shaped) == len(self.served):
            return self.shapes.at(z, order)
        found = [z.copy(), *(np.full(z.shape, value) for value in (1.0, 0.0)[:order])]
        if self.shapes is not None and len(self.shaped):
            for whole, part in zip(found, self.shapes.at(z[..., self.shaped], order), strict=True):
                whole[..., self.shaped] = part
        return found

    def standardised(self, scores: Array) -> Array:
        """Return ψ⁻¹ of k normal `scores`, shape (k, served)."""
        if (key := scores.tobytes()) not in self._inverses:
            z = np.repeat(scores[:, None], len(self.served), axis=1)
            if self.shapes is not None and len(self.shaped):
                z[:, self.shaped] = self.shapes.inverse(scores)
            self._inverses[key] = z
        return self._inverses[key]

    def by_link(self, values: Array, apply: Callable[[Link, Array], Array]) -> Array:
        """Call ``apply(link, column)`` on each column of `values`, shape (..., served)."""
        found = np.empty(values.shape)
        for j, link in enumerate(self.links):
            found[..., j] = apply(link, values[..., j])
        return found

    def to_index(self, values: Array) -> Array:
        """Return the indices at some `values` of the quantities, shape (..., served)."""
        return self.by_link(values, lambda link, column: link.to_index(column))

    def to_values(self, index: Array, chosen: Array | slice = _ALL) -> Array:
        """Return the quantities that are `chosen` at values of their `index`, (..., chosen)."""
        intercept, slope = self._lines[:, chosen]
        values = intercept + slope * index
        for j, k in enumerate(np.arange(len(self.links))[chosen]):
            if not self.links[k].is_linear:
                values[..., j] = self.links[k].to_values(index[..., j])
        return np.asarray(values)

    @cached_property
    def _lines(self) -> Array:
        """The intercept and the slope of each link at 0, shape (2, served)."""
        zero = np.zeros(1)
        return np.array([[k.to_values(zero)[0], k.slope(zero)[0]] for k in self.links]).T

    @cached_property
    def linear(self) -> Array:
        """Which quantities are linear in their normal score."""
        straight = np.array([link.is_linear for link in self.links], dtype=bool)
        straight[self.shaped] = False
        return straight

    def _state(self, given: Given) -> State:
        centre, scale, score, index, speed = given
        assert index is not None
        assert speed is not None
        z, misfit = np.empty((2, *index.shape))

        def fill(rows: slice) -> None:
            z[rows], slope, bend = self.normal_scores((index[rows] - centre[rows]) / scale[rows], 2)
            misfit[rows] = (score[rows] - speed[rows] * bend) / slope + speed[rows] * z[rows]

        by_rows(fill, *index.shape)
        return State(index, centre, scale, speed, z, misfit)


def can_keep(draws: Draws, columns: int) -> bool:
    """Whether so many `columns` of values may be worked out once, and kept for all the draws."""
    return draws.size * max(columns, _LEAST_COLUMNS) <= HELD_VALUES and not is_lazy(draws.x)


def given_by(law: ConditionalLaw, block: Block, served: Array) -> Given:
    """Call a law on a few thousand rows at a time, and fill in what it leaves out."""
    found = np.empty((5, len(block), len(served)))
    for rows in even_slices(0, len(block), SHAPE_ROWS // 2) if len(served) else ():
        part = block if len(block) <= SHAPE_ROWS // 2 else block.at(block.index[rows])
        try:
            given = Given(*law.given(part))  # type: ignore[arg-type]
            index = part.f[:, served] if given.stand_in is None else given.stand_in
            values = *given[:3], index, 1.0 if given.speed is None else given.speed
            found[:, rows] = [np.broadcast_to(value, found[0, rows].shape) for value in values]
        except (TypeError, ValueError) as error:
            if isinstance(error, InputError):
                raise
            raise InputError(
                f"{type(law).__name__}.given must return a centre, a scale and a score, each of "
                f"shape ({len(part)}, {len(served)}): a row for each draw and a column for each "
                f"quantity. It failed with: {error}"
            ) from error
    return Given(*found)


def _fitted_shapes(z: Array, score: Array) -> NormalScores:
    parts = cached_slices(z.shape[1], SHAPE_ROWS)
    return NormalScores.join(map_on_cores(lambda j: NormalScores.fit(z[:, j], score[:, j]), parts))
