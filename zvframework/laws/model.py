"""The cross-fitted model of the locals: one `LinearScore` for each fold of the draws."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from threading import Lock
from typing import Any

import numpy as np
from attrs import evolve, field, frozen
from scipy import special

from zvframework._utils.arrays import Array, even_slices
from zvframework._utils.blocks import HELD_VALUES
from zvframework._utils.execution import map_on_cores
from zvframework.coordinates.chart import Chart
from zvframework.draws.block import SUBSAMPLE, Block, rows_to_fit
from zvframework.draws.quantities import Cache
from zvframework.draws.repeats import useful_draws
from zvframework.errors import InputError
from zvframework.hierarchy.folds import Folds
from zvframework.hierarchy.structure import free_sample
from zvframework.laws.base import FEWEST_DRAWS, FITTED_ROWS, FOLDS
from zvframework.laws.covariance import arrows_of
from zvframework.laws.linear_indices import HUB_DEGREE, LinearIndices
from zvframework.laws.linear_score import LinearScore, LocalsLaw, Structure

_DRAWS_PER_COORDINATE = 3  # the fewest; three folds then hold two for each
_AMPLE = 20  # draws for each coordinate, which determine a model with several weights
_ALIKE = 0.1  # the relative spread of its slopes, within which a hub is a plain scale
_JITTER = 0.5  # conditional standard deviations, between a draw and a fresh point
_AS_GOOD = 1.03  # times the misfit of full precisions, which is within its noise
_ROUNDING = 1e-12  # a misfit that counts as none
_BLOCK_VALUES = 2**18  # of the covariances that are held at once, so that they stay in the cache
_VECTORS = 8  # with a value for each local, that are held beside them
_LOCK = Lock()


def has_enough_draws(sample: Block) -> bool:
    """Whether the draws of a `sample` are enough to fit `GaussianLocals`."""
    return useful_draws(sample) >= max(FEWEST_DRAWS, _DRAWS_PER_COORDINATE * len(sample.names))


@frozen(eq=False)
class Memory:
    """Values that are dear and are asked for many times, with a row for each of the draws.

    The first column of the `table` is a checksum of the point and its gradient. The values
    are not pickled.
    """

    table: Array

    @property
    def width(self) -> int:
        """The number of values for each draw."""
        return int(self.table.shape[1] - 1)

    def __reduce__(self) -> tuple[Any, ...]:
        return Memory, (np.full((1, self.width + 1), np.nan),)

    def store(self, places: Array, x: Array, score: Array, values: Array) -> None:
        """Keep the `values` at some points, whose `places` are their positions among the draws."""
        records = np.column_stack([_checksum(x, score), values])
        with _LOCK:  # two threads may store at one place, and must not mix their rows
            self.table[places % len(self.table)] = records

    def lacks(self, places: Array) -> bool:
        """Whether nothing has been stored yet at one of the `places`."""
        return bool(np.isnan(self.table[places % len(self.table), 0]).any())

    def recall(self, places: Array, x: Array, score: Array) -> tuple[Array, Array]:
        """Return the values at some points, and the rows for which they are not known."""
        records = self.table[places % len(self.table)]
        return records[:, 1:], np.flatnonzero(records[:, 0] != _checksum(x, score))


@frozen(eq=False)
class Model:
    """The `fits` of the `folds`, in the coordinates of a `chart`.

    `spread` holds the hubs' standard deviations, and `scores` their marginal score where it has
    been worked out. `misfit` is the mean of `LocalsLaw.misfit`.
    """

    chart: Chart
    structure: Structure
    folds: Folds
    fits: Sequence[LinearScore]
    spread: Array
    scores: Memory
    misfit: float
    _wanted: dict[Memory, Callable[[LocalsLaw], Array]] = field(factory=Cache, init=False)

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, sample: Block) -> Model:
        """Learn from the draws of a `sample`, in its coordinates or else a gradient operator's."""
        view = sample if sample.chart.steps else free_sample(sample)
        dim = len(view.names)
        if not has_enough_draws(view):
            raise InputError(
                f"GaussianLocals needs {FEWEST_DRAWS} different draws, and "
                f"{_DRAWS_PER_COORDINATE} for each of the {dim:,} coordinates. Take more draws."
            )
        folds, rows = Folds.over(view, FOLDS), rows_to_fit(view, max(FITTED_ROWS, _AMPLE * dim))
        x, score, labels = _with_fresh_points(rows, folds.fold_of(rows.x))
        # With the extremes of every coordinate, no function of a hub needs to be extrapolated.
        evenly = np.linspace(0, len(x) - 1, max(SUBSAMPLE, _AMPLE * dim // 2)).astype(int)
        few = np.union1d(evenly, [x.argmin(axis=0), x.argmax(axis=0)])
        structure = Structure.find(x[few], score[few])
        full = LinearScore.cross_fit(structure, x, score, labels, FOLDS)
        spread = rows.x[:, structure.hubs].std(axis=0)
        some = slice(None, None, len(rows) // FEWEST_DRAWS)

        def model_of(fits: Sequence[LinearScore]) -> Model:
            scores = _memory(folds, len(structure.hubs))
            model = cls(view.chart, structure, folds, fits, spread, scores, 0.0)
            misfits = model.at(rows.x[some], rows.gradient[some], lambda law, *_: law.misfit)
            return evolve(model, misfit=float(misfits.mean()))

        model, sizes = model_of(full), np.abs(sum(fit.precisions for fit in full)).sum(axis=0)
        for arrow in arrows_of(sizes, structure.effects_map.layout):
            quicker = model_of([fit.as_arrow(*arrow) for fit in full])
            if quicker.misfit < _AS_GOOD * model.misfit + _ROUNDING:
                return quicker
        return model

    def at(
        self, x: Array, score: Array, compute: Callable[[LocalsLaw, int, Array], Array]
    ) -> Array:
        """Return ``compute(law, fold, rows)`` for the locals' law at some points, a row for each.

        It is called for a few `rows` of one fold at a time. The memories are filled on the way.
        """
        places, folds = self.folds.locate(x)
        rank = len(self.fits[0].common) + _VECTORS
        most = max(_BLOCK_VALUES // (rank * len(self.structure.locals)), 16)
        members = (np.flatnonzero(folds == fold) for fold in np.unique(folds))
        blocks = [rows[part] for rows in members for part in even_slices(0, len(rows), most)]

        def work(rows: Array) -> Array:
            law = self.fits[folds[rows[0]]].given(*(points := (x[rows], score[rows])))
            self.scores.store(places[rows], *points, law.marginal_score)
            for memory, remembered in tuple(self._wanted.items()):
                if memory.lacks(places[rows]):
                    memory.store(places[rows], *points, remembered(law))
            return compute(law, folds[rows[0]], rows)

        return np.concatenate(map_on_cores(work, blocks))[np.argsort(np.concatenate(blocks))]

    def memory(self, width: int) -> Memory:
        """Return an empty memory for `width` values at each draw."""
        return _memory(self.folds, width)

    def prepare(self, memory: Memory, compute: Callable[[LocalsLaw], Array]) -> None:
        """Fill a `memory` whenever the law is worked out anyway, if it can hold all the draws."""
        if len(memory.table) == len(self.folds.keys):
            self._wanted[memory] = compute

    @np.errstate(all="ignore")
    def remembered(
        self, memory: Memory, compute: Callable[[LocalsLaw], Array], x: Array, score: Array
    ) -> Array:
        """Return a function of the locals' law at some points, from a `memory` where it can."""
        places = self.folds.locate(x)[0]
        found, new = memory.recall(places, x, score)
        if len(new):
            self._wanted.pop(memory, None)
            found[new] = self.at(x[new], score[new], lambda law, *_: compute(law))
            memory.store(places[new], x[new], score[new], found[new])
        return found

    def shrinkage(self, hubs: Array) -> tuple[Array, Array]:
        """Return how each hub shrinks its effects, around the point `hubs`; NaN if it does not.

        The share of an effect's precision that comes from the data is about logistic in the hub.
        The results are the rate of that function, and its logit at the point.
        """
        structure, x = self.structure, np.zeros((1, len(hubs) + len(self.structure.locals)))
        x[0, structure.hubs] = hubs
        rates, logits = np.full((2, len(hubs)), np.nan)
        weighted = structure.exponents.any(axis=0)
        rates[weighted] = np.abs(structure.exponents).max(axis=0)[weighted]
        from_prior = self.fits[0].given(x, x).covariance.diagonal[0] * structure.prior
        for factor in structure.effects_map.factors:
            generator = factor.generator(x, structure.effects_map.layout)
            slopes = generator.at(factor.rows, factor.rows)[0]
            k = structure.hubs.searchsorted(factor.hub)
            shares = from_prior[factor.rows].clip(1e-9, 1 - 1e-9)
            if len(slopes) and np.ptp(slopes) < _ALIKE * abs(np.median(slopes)):
                rates[k], logits[k] = 2 * np.median(slopes), -special.logit(shares.mean())
        return rates, logits

    def of_hubs(self, x: Array) -> Array:
        """Return 1 and the powers of each standardised hub, shape (n, functions)."""
        hubs = (x[:, self.structure.hubs] - self.structure.centre) / self.spread
        powers = np.cumprod(np.repeat(hubs[None], HUB_DEGREE, axis=0), axis=0)
        return np.hstack([np.ones((len(x), 1)), *powers])

    @np.errstate(all="ignore")
    def indices(self, sample: Block) -> LinearIndices:
        """Recognise the quantities of a `sample`."""
        most = max(SUBSAMPLE, _AMPLE * len(self.structure.locals))
        rows = rows_to_fit(evolve(sample, chart=self.chart), most)
        x, xi = rows.x, rows.x[:, self.structure.locals]
        effects = self.structure.effects_map.at(x)[0](xi)
        return LinearIndices.fit(rows.f, self.of_hubs(x), xi, effects, self.folds.fold_of(x))


def _with_fresh_points(rows: Block, folds: Array) -> tuple[Array, Array, Array]:
    """Return the points, scores and `folds` of some `rows`, and more if they are few.

    The model holds point by point, so any points will do for fitting it. If the draws carry a
    target with a gradient, each gets neighbours, which belong to its fold.
    """
    target, (n, dim) = rows.draws.target, rows.x.shape
    copies = int(np.ceil(_AMPLE * dim / useful_draws(rows))) - 1
    if not copies or target is None or not target.has_gradient or rows.chart.free is not None:
        return rows.x, rows.gradient, folds
    noise = np.random.default_rng(0).standard_normal((copies, n, dim)) / rows.gradient.std(axis=0)
    fresh = (rows.x + _JITTER * noise).reshape(-1, dim)
    try:
        scores = rows.moved_target.gradient(fresh)
    except InputError:  # a map that cannot move the target, or a point outside its support
        return rows.x, rows.gradient, folds
    x, score = np.vstack([rows.x, fresh]), np.vstack([rows.gradient, scores])
    finite = np.isfinite(score).all(axis=1)
    return x[finite], score[finite], np.tile(folds, copies + 1)[finite]


def _memory(folds: Folds, width: int) -> Memory:
    return Memory(np.full((min(len(folds.keys), HELD_VALUES // (1 + width)), 1 + width), np.nan))


def _checksum(x: Array, score: Array) -> Array:
    return np.asarray(np.sum((x + np.pi * score) * np.cos(np.arange(x.shape[1])), axis=1))
