"""The law that gives each quantity its marginal score, by a polynomial vector field."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.options import with_state
from zvframework._utils.regression import fold_slices, solve_normal, without_each_fold
from zvframework.coordinates.base import CoordinateMap
from zvframework.coordinates.chart import Chart
from zvframework.draws.block import Block, rows_to_fit
from zvframework.errors import InputError
from zvframework.hierarchy.folds import fold_of_rows
from zvframework.hierarchy.structure import free_sample
from zvframework.laws.base import FEWEST_DRAWS, FITTED_ROWS, FOLDS, ConditionalLaw, Given
from zvframework.laws.indices import Index, Recogniser
from zvframework.laws.links import Link
from zvframework.laws.terms import nested_fields
from zvframework.laws.unit_fields import FieldRegression, UnitField

MANY_DIMENSIONS = 24
"""Beyond which even the linear fields in all coordinates are too many."""

_ROWS_PER_FIELD = 6  # the fewest different draws for each coefficient
_MOST_VARIABLES = 5  # of an index in many dimensions, so that fields beyond degree 0 still fit
_FIELDS = (64, 600)  # the most in a first try, and then: degree 1 in 24 dimensions, or 3 in 6
_MOST_CURVED = 300  # fields for an index that is no coordinate, which needs sums of its own
_FRESH = 0.1  # different values for each different draw, below which a quantity is discrete
# A field of high degree is quiet where the draws are, and not just outside their hull. Measured on
# small logistic regressions, whose intervals cover less without this allowance.
_TAME_DEGREE, _STRAYING, _MOST_STRAYING = 3, 50.0, 0.3
_QUIET = 1e-5  # a noise so small that the unseen tails, and not the noise, limit the gain


@frozen(eq=False, repr=False)
class TabulatedMarginal(ConditionalLaw):
    """Estimate the score of each quantity's marginal law, so that the law can be tabulated.

    `adapt` recognises each quantity from its values, as a rising function of one coordinate or of
    a sparse polynomial. It then fits the polynomial vector field v that raises this index at unit
    speed, and leaves the least noise in ∇·v + v·s. Each fold of the draws gets a field that was
    fitted to the others. It suits posteriors of few dimensions, and the hubs of larger ones.

    Parameters
    ----------
    marginalization : CoordinateMap, optional
        A map that keeps only the hubs, such as `GaussianLocals` or `Marginalization`. A quantity
        that depends on them alone gets its field there.

    Examples
    --------
    >>> x = np.log(np.random.default_rng(0).gamma(3, size=(4, 1000, 2)))
    >>> estimator = zv.Estimator(zv.Schrodinger(), zv.Polynomial(1), law=zv.TabulatedMarginal())
    >>> zv.cdf(zv.Draws(x, 3 - np.exp(x)), 1.0, "x[0]", candidates=[estimator]).mean.round(3)
    array([0.511])
    """

    marginalization: CoordinateMap | None = None
    _wanted: Array | None = field(default=None, init=False)
    _points: _Points | None = field(default=None, init=False)
    _index_fields: Sequence[_IndexField | None] = field(default=(), init=False)

    def only(self, wanted: Array) -> TabulatedMarginal:
        """Return the law that serves at most the quantities that are `wanted`, shape (m,)."""
        return with_state(self, _wanted=wanted)

    @np.errstate(all="ignore")
    def adapt(self, sample: Block) -> TabulatedMarginal:
        rows = rows_to_fit(sample if sample.chart.steps else free_sample(sample), FITTED_ROWS)
        rows = rows.at(rows.index[np.argsort(_folds(rows), kind="stable")])
        hubs = self.marginalization and self.marginalization.adapt(evolve(rows, quantities=None))
        points, y = _Points.of(rows, hubs), rows.f
        training = _Training(points, points.at(rows), _folds(rows))
        if training.distinct < FEWEST_DRAWS:
            raise InputError(
                f"A marginal score is learned from at least {FEWEST_DRAWS} different draws, and "
                f"there are {training.distinct}. Take more draws."
            )
        wanted = np.ones(y.shape[1], bool) if self._wanted is None else self._wanted
        served = [training.field_for(y[:, j]) if wanted[j] else None for j in range(y.shape[1])]
        return with_state(self, _points=points, _index_fields=served)

    def links(self, count: int) -> Sequence[Link | None]:
        return [None if each is None else each.index.link for each in self._index_fields]

    def given(self, block: Block) -> Given:
        assert self._points is not None
        found = self._along(self._points.at(evolve(block, chart=self._points.chart)), _folds(block))
        return Given(np.zeros(1), np.ones(1), *found)

    def _beyond_the_draws(self) -> Array:
        fits = [each.unit_field for each in self._index_fields if each is not None]
        degrees = [f.fields.degrees[f.fields.sizes.index(f.coefficients.shape[1])] for f in fits]
        noise = np.sqrt([fit.loss for fit in fits])
        return np.minimum(_STRAYING * noise, _MOST_STRAYING) * (np.array(degrees) > _TAME_DEGREE)

    def _score_of_coordinate(self, x: Array, score: Array) -> Array:
        """Return the marginal score of the one coordinate served, averaged over the folds."""
        (each,) = self._index_fields
        assert self._points is not None
        assert each is not None
        at = _At(self._points, x, score)
        scores = [self._along(at, np.full(len(x), fold))[0, :, 0] for fold in range(FOLDS)]
        return np.asarray(np.mean(scores, axis=0) / self._points.scale[each.index.columns[0]])

    def _along(self, at: _At, folds: Array) -> Array:
        """Return the score, the index and the speed of each quantity, shape (3, n, served)."""
        served = [each for each in self._index_fields if each is not None]
        found = np.ones((3, len(folds), len(served)))
        for space in dict.fromkeys(each.space for each in served):
            z, score = space.problem(at, folds)
            shared: dict[Any, tuple[Array, Array]] = {}
            for j, each in enumerate(served):
                if each.space is space:
                    if (fields := each.unit_field.fields) not in shared:
                        monomials = fields.terms.values(z)
                        shared[fields] = monomials, fields.controls(monomials, score)
                    found[:, :, j] = each.at(at.x, folds, *shared[fields])
        return found


def _folds(block: Block) -> Array:
    return fold_of_rows(block.index, block.draws.size, FOLDS)


@frozen(eq=False)
class _Points:
    """How draws become standardised points: the `chart`, the scales, and any map to the hubs."""

    chart: Chart
    centre: Array
    scale: Array
    marginalization: CoordinateMap | None
    hubs: tuple[int, ...]

    @classmethod
    def of(cls, rows: Block, marginalization: CoordinateMap | None) -> _Points:
        moves = rows.x - rows.x[0]
        size = np.abs(moves).max(axis=0).clip(min=np.finfo(float).tiny)
        centre, scale = rows.x[0] + moves.mean(axis=0), size * (moves / size).std(axis=0)
        kept = () if marginalization is None else marginalization.rename(rows.names)
        hubs = tuple(rows.names.index(name) for name in kept)
        return cls(rows.chart, centre, np.where(scale > 0, scale, 1.0), marginalization, hubs)

    def at(self, block: Block) -> _At:
        return _At(self, block.x, block.gradient)


@frozen(eq=False)
class _At:
    """Some draws, given with shape (n, dim), as standardised columns of shape (dim, n)."""

    points: _Points
    given_x: Array
    given_score: Array

    @cached_property
    def x(self) -> Array:
        return np.ascontiguousarray(((self.given_x - self.points.centre) / self.points.scale).T)

    @cached_property
    def score(self) -> Array:
        return np.ascontiguousarray((self.given_score * self.points.scale).T)

    @cached_property
    def hub_score(self) -> Array:
        assert self.points.marginalization is not None
        score = self.points.marginalization.transform(self.given_x, self.given_score)[1]
        return np.ascontiguousarray((score * self.points.scale[list(self.points.hubs)]).T)


@frozen(eq=False)
class _Space:
    """A few linear combinations of the coordinates, with valid scores, in which fields are sought.

    Attributes
    ----------
    loadings : array, shape (variables, dim)
    directions : array, shape (folds, variables, dim), optional
        Each raises one variable at unit speed, and leaves the others. Without them the variables
        are the hubs, with their marginal score.
    """

    loadings: Array
    directions: Array | None

    def problem(self, at: _At, folds: Array) -> tuple[Array, Array]:
        """Return the variables and their scores, each of shape (variables, n)."""
        if self.directions is None:
            return self.loadings @ at.x, at.hub_score
        nonzero = np.flatnonzero(self.loadings.any(axis=0) | self.directions.any(axis=(0, 1)))
        used = slice(nonzero[0], nonzero[-1] + 1)
        scores = self.directions[..., used] @ at.score[used]
        return self.loadings[:, used] @ at.x[used], scores[folds, :, np.arange(len(folds))].T


@frozen(eq=False)
class _IndexField:
    """How one index is raised: in which space, as which of its `variables`, and by which field."""

    index: Index
    space: _Space
    variables: Array
    unit_field: UnitField

    def at(self, x: Array, folds: Array, monomials: Array, controls: Array) -> Array:
        """Return the score, the index and the speed, given the values of the space's fields."""
        theta, fields = self.unit_field.coefficients, self.unit_field.fields
        y, gradient = self.index.evaluate(x)
        k, each, speed = theta.shape[1], np.arange(len(y)), np.ones(len(y))
        if not self.index.is_coordinate:
            speeds = monomials[fields.term[:k]] * (self.variables.T @ gradient)[fields.axis[:k]]
            speed = (theta @ speeds)[folds, each]
        return np.array([(theta @ controls[:k])[folds, each], y, speed])


@frozen(eq=False)
class _Training:
    """The draws from which fields are learned. They are sorted by their `folds`."""

    points: _Points
    at: _At
    folds: Array
    _regressions: dict[tuple[_Space, int], FieldRegression] = field(factory=dict, init=False)

    @cached_property
    def distinct(self) -> int:
        return len(np.unique((np.cos(np.arange(len(self.at.x))) @ self.at.x).round(10)))

    def field_for(self, values: Array) -> _IndexField | None:
        """Recognise a quantity, and return the quietest way to raise its index."""
        if len(np.unique(values)) < _FRESH * self.distinct:
            return None
        if (index := self._recogniser.index_of(values)) is None:
            return None
        (y, gradient), best = index.evaluate(self.at.x), None
        for space, most in self._spaces(index):
            variables = np.linalg.lstsq(space.loadings.T, index.loadings_on(len(self.at.x)).T)[0].T
            regression = self._regression(space, most)
            if index.is_coordinate:
                axis = int(np.abs(variables[0]).argmax())
                unit_field = regression.along_axis(y, axis, np.sign(variables[0, axis]))
            else:
                unit_field = regression.along_gradient(y, variables.T @ gradient, _MOST_CURVED)
            if unit_field is not None and (best is None or unit_field.loss < best.unit_field.loss):
                best = _IndexField(index, space, variables, unit_field)
            if best is not None and best.unit_field.loss < _QUIET:
                break
        return best

    def _spaces(self, index: Index) -> Iterator[tuple[_Space, int]]:
        """Yield the spaces that hold an index, each with its number of fields."""
        dim, hubs = len(self.at.x), self.points.hubs
        if hubs and np.isin(index.columns, hubs).all():
            yield from ((self._hubs, most) for most in (_FIELDS[0], _MOST_CURVED))
        if dim <= MANY_DIMENSIONS:
            yield from ((self._whole, most) for most in _FIELDS)
        elif not hubs or not np.isin(index.columns, hubs).all():
            loadings = index.loadings_on(dim)
            spread = index.loadings @ self._covariances[:, index.columns]
            yield _Space(loadings, np.linalg.pinv(spread @ loadings.T) @ spread), _FIELDS[0]

    def _regression(self, space: _Space, most: int) -> FieldRegression:
        if (regression := self._regressions.get((space, most))) is None:
            z, score = space.problem(self.at, self.folds)
            hubs = self.points.hubs[:3] if space is self._whole else ()
            hubs = (0, 1, 2)[: len(z)] if space.directions is None else hubs
            fields = nested_fields(len(z), min(most, self.distinct // _ROWS_PER_FIELD), hubs)
            regression = FieldRegression.of(fields, z, score, fold_slices(self.folds, FOLDS))
            if space in (self._whole, self._hubs):
                self._regressions[space, most] = regression
        return regression

    @cached_property
    def _recogniser(self) -> Recogniser:
        dim = len(self.at.x)
        most = dim + 1 if dim <= MANY_DIMENSIONS else _MOST_VARIABLES
        return Recogniser(self.at.x, self.distinct, most)

    @cached_property
    def _whole(self) -> _Space:
        identity = np.eye(min(len(self.at.x), MANY_DIMENSIONS))
        return _Space(identity, np.repeat(identity[None], FOLDS, axis=0))

    @cached_property
    def _hubs(self) -> _Space:
        hubs = np.array(self.points.hubs, dtype=int)
        return _Space((hubs[:, None] == np.arange(len(self.at.x))).astype(float), None)

    @cached_property
    def _covariances(self) -> Array:
        """Minus the slopes of x on the score without each fold, or else the identity."""
        dim = len(self.at.x)
        if self.distinct < _ROWS_PER_FIELD * dim:
            return np.broadcast_to(np.eye(dim), (FOLDS, dim, dim))
        score = np.vstack([self.at.score, np.ones(len(self.folds))]).T
        folds = fold_slices(self.folds, FOLDS)
        grams, crosses = (without_each_fold(score, each, folds) for each in (score, self.at.x.T))
        return -np.array([slopes[:-1].T for slopes in map(solve_normal, grams, crosses)])
