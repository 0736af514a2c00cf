"""The change of coordinates that takes the funnel out of a hierarchical posterior."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.options import require_adapted, with_state
from zvframework.coordinates.base import CoordinateMap
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.hierarchy.basis import HubBasis
from zvframework.hierarchy.folds import Folds
from zvframework.hierarchy.gaussian import GAUSSIAN
from zvframework.hierarchy.layers import Layer, Rotation, Straight
from zvframework.hierarchy.structure import Hierarchy, hierarchy_of, rows_to_learn_from

Half: TypeAlias = tuple[Array, Straight]

DRAWS_PER_ROTATED_LOCAL = 10
"""A rotation fits two coefficients for each pair of locals, and needs several draws for each."""

# The rows that are learned from. More gain little, and their values bound the memory.
_MOST_ROWS, _FEWEST_ROWS, _MOST_VALUES = 6000, 1500, 2**23
_ROTATIONS = 3  # one for each of the leading scales; with fewer scales, the later ones refine
_MANY_BLOCKS = 100  # whose biases reach 0.4 standard errors; measured as 1.3 for a thousand


@frozen(eq=False, repr=False)
class Straightening(CoordinateMap):
    """A learned map under which the locals are nearly standard normal, whatever the hubs are.

    The score of each block y of locals is fitted as b(h) − P(h)·y, where b and P are polynomials
    in the hubs h or in their exponentials. The block becomes u = Lᵀ(y − P⁻¹b), where P = LLᵀ.
    The hubs and the order of the coordinates stay as they are. Centred and non-centred forms of
    a model lead to the same u, and the controls are valid however poor the fit.

    Parameters
    ----------
    hubs : names or positions of coordinates, or a Hierarchy, optional
        By default `find_hubs` finds them.
    rotate : bool
        For locals that stay dependent given the hubs, as crossed, serial and spatial effects do.
        Three times, for the leading hubs in turn, the locals are first rotated onto the axes that
        the hub leaves independent. The cost grows as the square of their number.

    Examples
    --------
    In Neal's funnel, degree 2 after the map makes the variance of the scale exact.

    >>> z = np.random.default_rng(0).standard_normal((2000, 9))
    >>> u, v = z[:, :8], z[:, 8:]
    >>> score = np.hstack([-u * np.exp(-v), (u**2 - 1).sum(axis=1, keepdims=True) - v])
    >>> draws = zv.Draws(np.hstack([u * np.exp(v), v]), gradient=score)
    >>> operator = zv.Schrodinger(maps=zv.Straightening())
    >>> zv.Estimator(operator, zv.Polynomial(2)).estimate(draws, v[None] ** 2).mean.round(2)
    array([1.])
    """

    hubs: Any = None
    rotate: bool = field(default=False, kw_only=True)
    _hierarchy: Hierarchy | None = field(default=None, init=False)
    _layers: tuple[Layer, ...] = field(default=(), init=False)
    _folds: Folds | None = field(default=None, init=False)
    _by_half: tuple[Straightening, ...] = field(default=(), init=False)

    @property
    def hierarchy(self) -> Hierarchy:
        """The hubs and the blocks, once the map has been adapted."""
        return require_adapted(self, self._hierarchy)

    @property
    def blocks(self) -> list[list[int]]:
        """The blocks of the new locals, as positions among the locals."""
        positions = self.hierarchy.local_positions
        if self.rotate:
            return [[j] for j in range(len(positions))]
        return [np.searchsorted(positions, block).tolist() for block in self.hierarchy.blocks]

    def adapt(self, sample: Any) -> Straightening:
        if self._hierarchy is not None:  # several parts may share one that has been adapted
            hierarchy_of(sample, self._hierarchy)
            return self
        hierarchy, rows = hierarchy_of(sample, self.hubs), learning_rows(sample)
        count = len(hierarchy.local_positions)
        if self.rotate and len(rows) < DRAWS_PER_ROTATED_LOCAL * count:
            raise InputError(
                f"Rotating {count:,} locals needs {DRAWS_PER_ROTATED_LOCAL} draws for each, and "
                f"{len(rows):,} can be used. Leave out rotate=True."
            )
        folds = Folds.over(sample)
        blank = with_state(self, _hierarchy=hierarchy, _folds=folds)
        adapted = blank._learned_from(rows.x, rows.gradient)
        # Fields that are fitted later correct most of what a block's Gaussian owes to single draws.
        # The rest adds up over many blocks, and they cannot correct a rotation. Then each half
        # gets a map of its own.
        if not self.rotate and len(hierarchy.blocks) < _MANY_BLOCKS:
            return adapted
        if adapted.straighten(rows.x, rows.gradient).misfit < GAUSSIAN:
            return adapted
        others, basis = reversed(folds.halves(rows.x)), adapted._layers[0].basis
        by_half = tuple(blank._learned_from(rows.x[i], rows.gradient[i], basis) for i in others)
        return with_state(adapted, _by_half=by_half)

    def _learned_from(self, x: Array, score: Array, basis: HubBasis | None = None) -> Straightening:
        draws, costs = self.straighten(x, score), self.hierarchy.costs
        if not self.rotate:
            return with_state(self, _layers=(Layer.fit(draws, self.blocks, costs, basis=basis),))
        layers: list[Layer] = []
        for k in range(_ROTATIONS):
            if layers:
                draws = layers[-1].apply(draws)
            rotation = Rotation.separating(draws, k % max(len(costs), 1))
            layers.append(Layer.fit(draws, self.blocks, costs, rotation))
        return with_state(self, _layers=tuple(layers))

    def halves(self, x: Array, score: Array, *, crossed: bool = False) -> Iterator[Half]:
        """Yield the rows of `x` and `score` that lie in each half of the draws, straightened.

        With `crossed`, each half's map gets the other half's rows, from which to learn for it.
        """
        assert self._folds is not None
        rows = self._folds.halves(x)[:: -1 if crossed else 1]
        for part, learned in zip(rows, self._by_half or (self, self), strict=True):
            yield part, learned.straighten(x[part], score[part])

    def transform(self, x: Array, score: Array) -> tuple[Array, Array]:
        straight, (y, t) = self.straighten(x, score), np.empty((2, *x.shape[::-1]))
        hubs, others = list(self.hierarchy.hubs), self.hierarchy.local_positions
        y[hubs], y[others] = straight.hubs, straight.u
        t[hubs], t[others] = straight.hub_score, straight.score
        return y.T, t.T

    def straighten(self, x: Array, score: Array) -> Straight:
        """Return what `transform` makes of `x` and `score`, with the hubs and the locals apart.

        The `step` of the result is Cov(y | h)·s in the locals' original coordinates: a control
        that is close to their conditional means less their values.
        """
        hubs, others = list(self.hierarchy.hubs), self.hierarchy.local_positions
        y, s = (np.ascontiguousarray(values.T[others]) for values in (x, score))
        stages = [Straight(y, s, np.broadcast_to(1.0, y.shape), s, x.T[hubs], score.T[hubs])]
        for layer in self._layers:
            stages.append(layer.apply(stages[-1]))
        step = stages[-1].step
        for layer, before in reversed(list(zip(self._layers, stages, strict=False))):
            step = before.scale * (layer.rotation.backward @ step if layer.rotation else step)
        return evolve(stages[-1], step=step)

    def rename(self, names: Sequence[str]) -> Sequence[str]:
        hubs = self.hierarchy.hubs
        return [name if j in hubs else f"straight({name})" for j, name in enumerate(names)]

    def __repr__(self) -> str:
        given = [] if self.hubs is None or isinstance(self.hubs, Hierarchy) else [repr(self.hubs)]
        return f"{type(self).__name__}({', '.join(given + ['rotate=True'] * self.rotate)})"


def learning_rows(sample: Block) -> Block:
    """Return the rows from which the locals are learned: all, or a bounded number."""
    most = np.clip(_MOST_VALUES // sample.draws.dim, _FEWEST_ROWS, _MOST_ROWS)
    return rows_to_learn_from(sample, int(most))


def as_straightening(given: Any) -> Straightening:
    """Interpret the `hubs` argument of a part that works on straightened locals."""
    return given if isinstance(given, Straightening) else Straightening(given)
