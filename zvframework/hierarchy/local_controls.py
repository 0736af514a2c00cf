"""A control for each quantity, which cancels the part of it that the locals cause."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, even_slices
from zvframework._utils.options import with_state
from zvframework._utils.regression import projector, standardised_rows, unexplained
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.block import Block
from zvframework.draws.quantities import Quantities
from zvframework.hierarchy.basis import HubBasis
from zvframework.hierarchy.blocks import BATCH, BlockMonomials
from zvframework.hierarchy.layers import Straight
from zvframework.hierarchy.regression import DRAWS_PER_SLOPE, VaryingRegression, combine
from zvframework.hierarchy.sizes import Sizes
from zvframework.hierarchy.straightening import Half, Straightening, as_straightening, learning_rows
from zvframework.operators.base import Operator
from zvframework.operators.gradient import FrozenGradientOperator
from zvframework.trials.base import TrialFunction
from zvframework.trials.polynomial import Polynomial

_LARGEST = 1e140  # quantity that gets a control; beyond it the control's square would overflow
_MATCHING_ROWS = 600  # on which each quantity is matched with a block
_MATCHED = 0.1  # of a quantity's local part, which a block must explain to get a field
_LINEAR = 0.2  # the least share, beyond chance, that slopes on all the locals must explain
_CLEAR = 6.0  # standard errors of a slope that is fitted alone, with room for autocorrelation
_MOSTLY = 0.5  # the share of a quantity's variance that clear slopes explain if no others are kept
_SPREAD_SIZE = 15  # monomials in the hubs, which scale a field along all the locals
_ALL = slice(None)


@defers_to_overrides
@frozen(repr=False, eq=False)
class LocalControls(FrozenGradientOperator):
    """One control for each quantity f, which is close to E[f | hubs] − f.

    Most quantities depend on the hubs and on one block of locals. Such a quantity is regressed
    on the controls of that block's polynomial fields, with coefficients that vary with the hubs.
    A quantity that sums many locals gets a field along all of them. What is left is nearly a
    function of the hubs, for the controls of a `Marginalization` to remove. Each half of the
    draws gets the controls that were learned from the other.

    The trial family is not used. With many quantities, fit the controls by `Paired`.

    Parameters
    ----------
    f : optional
        The quantities, as for `Estimator.estimate`.
    hubs : names or positions of coordinates, a Hierarchy or a Straightening, optional
        By default `find_hubs` finds them.
    maps, original_scale
        As for `GradientOperator`.

    Examples
    --------
    >>> z = np.random.default_rng(0).standard_normal((2000, 101))
    >>> u, v = z[:, :100], z[:, 100:] / 2
    >>> score = np.hstack([-u * np.exp(-v), (u**2 - 1).sum(axis=1, keepdims=True) - 4 * v])
    >>> draws = zv.Draws(np.hstack([u * np.exp(v), v]), gradient=score)
    >>> operator = zv.Stack(zv.LocalControls(), zv.SteinField(maps=zv.Marginalization()))
    >>> result = zv.Estimator(operator, zv.SkewedFields(), zv.Paired()).estimate(draws)
    >>> bool(np.abs(result.mean).max() < 1e-3)
    True
    """

    f: Any = None
    straightening: Straightening = field(default=None, converter=as_straightening, alias="hubs")
    _learned: _Learned | None = field(default=None, init=False)

    def adapt(self, trial: TrialFunction, sample: Block) -> tuple[Operator, TrialFunction]:
        # The family may be meant for another member of a stack, and costly in all coordinates.
        return super().adapt(Polynomial(1), sample.as_written())

    def fitted_to(self, sample: Block) -> LocalControls:
        if self._learned is not None:
            return self
        straightening, rows = self.straightening.adapt(sample), learning_rows(sample)
        quantities = Quantities.of(self.f, sample.draws)
        values = quantities.finite_values(Block(rows.draws, rows.rows))
        learned = _Learned.fit(straightening, rows, values, quantities.names)
        return with_state(self, f=None, straightening=straightening, _learned=learned)

    def apply(self, trial: TrialFunction, block: Block) -> Array:
        assert self._learned is not None
        block = self.view(block)
        halves = self.straightening.halves(block.x, block.gradient)
        return self._learned.controls(halves, len(block)).T

    def derivative_order(self, trial: TrialFunction) -> int:
        return 0

    def count(self, trial: TrialFunction, sample: Block) -> int | None:
        return None if self._learned is None else len(self._learned.names)

    def labels(self, trial: TrialFunction, sample: Block) -> Sequence[str] | None:
        return None if self._learned is None else [f"locals of {n}" for n in self._learned.names]

    def function_of_control(self, trial: TrialFunction, sample: Block) -> Array | None:
        return None

    def raw_coefficients(self, trial: TrialFunction, sample: Block, coefficients: Array) -> Array:
        return coefficients

    def _options(self) -> list[str]:
        shown = repr(self.straightening)
        return ([] if shown == "Straightening()" else [f"hubs={shown}"]) + super()._options()


@frozen(eq=False)
class _Fields:
    """The fitted fields of a few quantities.

    Attributes
    ----------
    quantities : array of int, shape (r,)
    members : array of int, shape (members, r)
        The block of each. It may have no members.
    terms : BlockMonomials
        The polynomials in the block.
    slopes : array, shape (r, reach), or None
        The slope of each quantity in other locals, if one block does not suffice.
    reach : array of int, or slice
        Those locals.
    coefficients : list of arrays, shape (r, size)
        The polynomial in the hubs that multiplies each of the `factors`.
    """

    quantities: Array
    members: Array
    terms: BlockMonomials
    slopes: Array | None = None
    reach: Array | slice = _ALL
    coefficients: Sequence[Array] = ()

    def factors(self, draws: Straight) -> list[Array]:
        """Return controls, shape (r, n), whose mean given the hubs is zero."""
        spread = [] if self.slopes is None else [self.slopes @ draws.step[self.reach]]
        return [*self.terms.controls(draws.u[self.members], draws.score[self.members]), *spread]


@frozen(eq=False)
class _Learned:
    """The fields of all quantities, for each half of the draws."""

    names: tuple[str, ...]
    basis: HubBasis
    fields: tuple[list[_Fields], ...]

    @classmethod
    def fit(
        cls, straightening: Straightening, rows: Block, values: Array, names: tuple[str, ...]
    ) -> _Learned:
        hierarchy = straightening.hierarchy
        sizes = Sizes.of(rows.x.T[list(hierarchy.hubs)], hierarchy)
        f = np.subtract(values.T, values.mean(axis=0)[:, None], order="C")
        unit = np.maximum(f.max(axis=1), -f.min(axis=1))[:, None]
        f /= np.where((unit > 0) & (unit < _LARGEST), unit, np.inf)

        def learned_from(part: Array, half: Straight) -> list[_Fields]:
            regression, values = VaryingRegression.of(sizes.basis, half.hubs), f.take(part, axis=1)
            blocks = _matches(values, half, sizes.basis, straightening.blocks)
            y = rows.x[np.ix_(part, hierarchy.local_positions)].T
            found, real = _slopes(values, y, regression.monomials)
            slopes = dict(zip(np.flatnonzero(real).tolist(), found[real], strict=True))
            return [
                evolve(each, coefficients=[-unit[each.quantities] * c for c in each.coefficients])
                for each in _fit_fields(regression, sizes, half, values, blocks, slopes)
            ]

        others = straightening.halves(rows.x, rows.gradient, crossed=True)
        return cls(names, sizes.basis, tuple(learned_from(*other) for other in others))

    def controls(self, halves: Iterator[Half], count: int) -> Array:
        """Return the control of each quantity, shape (m, count), given the draws of each half."""
        controls = np.zeros((len(self.names), count))
        for (rows, half), fields in zip(halves, self.fields, strict=True):
            monomials = self.basis.values(half.hubs)
            for each in fields:
                values = combine(each.coefficients, each.factors(half), monomials)
                controls[np.ix_(each.quantities, rows)] = values
        return controls


def _fit_fields(
    regression: VaryingRegression,
    sizes: Sizes,
    draws: Straight,
    f: Array,
    blocks: list[list[int]],
    slopes: dict[int, Array],
) -> Iterator[_Fields]:
    """Regress the quantities on their fields' controls, in batches that have the same columns."""
    kinds = [(len(block), j in slopes) for j, block in enumerate(blocks)]
    for members, is_spread in sorted(set(kinds) - {(0, False)}):
        alike = np.flatnonzero([kind == (members, is_spread) for kind in kinds])
        terms = sizes.fields(members)
        wanted = terms.sizes + [_SPREAD_SIZE] * is_spread
        for few in (alike[part] for part in even_slices(0, len(alike), BATCH)):
            at = np.array([blocks[j] for j in few], dtype=int).T
            fields = _Fields(few, at, terms)
            if is_spread:
                along = np.array([slopes[j] for j in few])
                reach = _ALL if along.any(axis=0).all() else np.flatnonzero(along.any(axis=0))
                fields = evolve(fields, slopes=along[:, reach], reach=reach)
            found = regression.fit_controls(fields.factors(draws), wanted, f[None, few])
            yield evolve(fields, coefficients=[c[0] for c in found])


def _matches(
    f: Array, draws: Straight, basis: HubBasis, blocks: list[list[int]]
) -> list[list[int]]:
    """Return the block that each quantity depends on, if any."""
    rows = slice(None, None, max(1, f.shape[1] // _MATCHING_ROWS))
    monomials, u = basis.values(draws.hubs[:, rows]), draws.u[:, rows]
    local = standardised_rows(unexplained(f[:, rows], monomials)).astype(np.float32)
    powers = [standardised_rows(unexplained(v, monomials)).astype(np.float32) for v in (u, u * u)]
    order, starts = np.concatenate(blocks), np.cumsum([0, *map(len, blocks[:-1])])
    best, share = np.empty(len(f), dtype=int), np.empty(len(f))
    for part in even_slices(0, len(f), 8 * BATCH):
        explained = sum((local[part] @ power.T / u.shape[1]) ** 2 for power in powers)
        by_block = np.add.reduceat(np.take(explained, order, axis=1), starts, axis=1)
        best[part], share[part] = by_block.argmax(axis=1), by_block.max(axis=1)
    return [blocks[b] if ok else [] for b, ok in zip(best, share > _MATCHED, strict=True)]


def _slopes(f: Array, y: Array, monomials: Array) -> tuple[Array, Array]:
    """Return each quantity's slopes in the locals at fixed hubs, and whether they are real."""
    f, y = (unexplained(v - v.mean(axis=1, keepdims=True), monomials) for v in (f, y))
    (count, n), sums, squares = y.shape, f @ y.T, np.vecdot(f, f)
    if n >= DRAWS_PER_SLOPE * count:
        slopes = f @ projector(y)
    else:  # each slope brings noise, so a quantity that rests on a few locals keeps only those
        slopes = sums / np.vecdot(y, y)
        explained = slopes * sums
        clear = explained > _CLEAR**2 / n * squares[:, None]
        slopes *= clear | (np.vecdot(explained, clear) < _MOSTLY * squares)[:, None]
    by_chance = np.count_nonzero(slopes, axis=1) / n
    return slopes, np.vecdot(slopes, sums) > (by_chance + _LINEAR) * squares
