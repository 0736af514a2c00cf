"""The law in which the locals are Gaussian given the hubs."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, even_slices
from zvframework._utils.options import with_state
from zvframework.coordinates.base import CoordinateMap
from zvframework.coordinates.chart import Chart
from zvframework.draws.block import Block
from zvframework.draws.repeats import useful_draws
from zvframework.errors import InputError
from zvframework.hierarchy.folds import Folds
from zvframework.hierarchy.structure import free_sample
from zvframework.laws.base import ConditionalLaw, Given
from zvframework.laws.linear_indices import HUB_DEGREE, LinearIndices
from zvframework.laws.linear_score import Conditional, LinearScore, Structure
from zvframework.laws.links import Link
from zvframework.laws.standard import rows_to_fit

FOLDS = 4
"""Into which the draws are dealt. Each fold's law is learned from the other three."""

FEWEST_DRAWS = 100
"""Different points, without which neither a law nor its errors can be trusted."""

_DRAWS_PER_COORDINATE = 3  # the fewest; three folds then hold two for each
_SEARCHED = (1024, 8)  # the draws from which the structure is found: so many, or so many for each
_FITTED = (4096, 12)  # likewise for the coefficients
_BLOCK_VALUES = 2**17  # of the covariances that are held at once, so that they stay in the cache


@frozen(eq=False, repr=False)
class GaussianLocals(ConditionalLaw, CoordinateMap):
    """Integrate out the effects of a mixed, additive or Gaussian-process model.

    The few coordinates that set scales and correlations are the hubs h, and all others the
    locals ξ. From the draws and gradients alone, `adapt` finds the hubs and fits the locals' score
    as b(h) − P(h)ξ. The effects may be crossed, nested or correlated, and centred or not. The
    controls are valid whatever the locals' true law, and gain most where it is Gaussian. Each fold
    of the draws gets a model that was fitted to the others.

    As the `law` of an `Estimator`, it removes the locals from any function of a quantity that is
    linear in them, or is a rising function of such a one. What is left depends on the hubs. As a
    map of a gradient operator, it keeps only the hubs, with the score of their marginal density.
    The work for each draw grows as the cube of the number of locals.

    Examples
    --------
    In this funnel, the last coordinate is the log of the scale of the others.

    >>> z = np.random.default_rng(0).standard_normal((4, 500, 9))
    >>> u, v = z[..., :8], 0.5 * z[..., 8:]
    >>> score = np.dstack([-u * np.exp(-v), (u**2 - 1).sum(axis=2, keepdims=True) - 4 * v])
    >>> draws = zv.Draws(np.dstack([u * np.exp(v), v]), gradient=score)
    >>> law = zv.GaussianLocals()
    >>> estimator = zv.Estimator(zv.SteinField(maps=law), zv.Polynomial(6), law=law)
    >>> zv.std(draws, "x[0]", estimator=estimator).mean.round(3)  # exp(1/4)
    array([1.284])
    """

    _model: _Model | None = field(default=None, init=False)
    _sample: Block | None = field(default=None, init=False)

    def adapt(self, sample: Any) -> GaussianLocals:
        """Find the hubs and fit the model. An adapted law keeps both, for other quantities."""
        return with_state(self, _model=self._model or _Model.of(sample), _sample=sample)

    @cached_property
    def indices(self) -> LinearIndices:
        """The linear index of each quantity."""
        assert self._sample is not None
        return self._learned.indices(self._sample)

    @property
    def hubs(self) -> tuple[int, ...]:
        """The positions of the hubs, among the coordinates that are not fixed or repeated."""
        return tuple(self._learned.structure.hubs.tolist())

    @property
    def misfit(self) -> float:
        """The mean square of Σs_ξ + ξ − μ in conditional standard deviations: 0 if Gaussian."""
        return self._learned.misfit

    def links(self, count: int) -> Sequence[Link | None]:
        return self.indices.links

    def given(self, block: Block) -> Given:
        model, indices = self._learned, self.indices
        view = evolve(block, chart=model.chart)
        found, x = np.empty((4, len(block), len(indices.of_effects))), view.x
        offsets = model.of_hubs(x)
        for fold, rows, law in model.conditionals(x, view.gradient):
            offset = offsets[rows] @ indices.offsets[fold]
            for centred in np.unique(indices.of_effects):
                chosen = np.flatnonzero(indices.of_effects == centred)
                moments = law.of_combinations(indices.loadings[fold][:, chosen], centred=centred)
                found[:, rows[:, None], chosen] = moments
            found[:2, rows] += offset
        index, centre, step, variance = found
        scale = np.sqrt(variance.clip(min=np.finfo(float).tiny))
        return Given(centre, scale, step / scale, index)

    def transform(self, x: Array, score: Array) -> tuple[Array, Array]:
        """Return the hubs of `x`, and their marginal score from `score`; each is (n, hubs)."""
        if not self.hubs:
            raise InputError(
                "No coordinate sets the scale of others, so GaussianLocals finds no hubs to keep. "
                "Leave it out of maps; it still serves as the law of an Estimator."
            )
        return self.points(x), self._learned.marginal_score(x, score)

    def points(self, x: Array) -> Array:
        return x[:, list(self.hubs)]

    def rename(self, names: Sequence[str]) -> Sequence[str]:
        return [names[j] for j in self.hubs]

    @property
    def _learned(self) -> _Model:
        if self._model is None:
            raise InputError(
                f"{self} is learned from draws. Use it in a zv.Estimator, or call its "
                "adapt(zv.Block(draws)) first."
            )
        return self._model


def has_enough_draws(sample: Block) -> bool:
    """Whether the draws of a `sample` are enough to fit `GaussianLocals`."""
    return useful_draws(sample) >= max(FEWEST_DRAWS, _DRAWS_PER_COORDINATE * len(sample.names))


@frozen(eq=False)
class _Model:
    """The model of each fold, in the coordinates of a `chart`.

    The marginal score is dear, and is asked for many times. So that of each known draw is kept in
    `scores`, beside a checksum of the point and its gradient.
    """

    chart: Chart
    structure: Structure
    folds: Folds
    fits: Sequence[LinearScore]
    spread: Array
    scores: Array
    misfit: float

    @classmethod
    @np.errstate(all="ignore")
    def of(cls, sample: Block) -> _Model:
        view = sample if sample.chart.steps else free_sample(sample)
        dim = len(view.names)
        if not has_enough_draws(view):
            raise InputError(
                f"GaussianLocals needs {FEWEST_DRAWS} different draws, and "
                f"{_DRAWS_PER_COORDINATE} for each of the {dim:,} coordinates. Take more draws."
            )
        few, many = (rows_to_fit(view, max(n, each * dim)) for n, each in (_SEARCHED, _FITTED))
        # With the extremes of every coordinate, no function of a hub needs to be extrapolated.
        extremes = many.index[[many.x.argmin(axis=0), many.x.argmax(axis=0)]]
        few = view.at(np.union1d(few.index, extremes))
        structure, folds = Structure.find(few.x, few.gradient), Folds.over(view, FOLDS)
        fits = LinearScore.cross_fit(structure, many.x, many.gradient, folds.fold_of(many.x), FOLDS)
        scores = np.full((len(folds.keys), 1 + len(structure.hubs)), np.nan)
        model = cls(
            view.chart, structure, folds, fits, few.x[:, structure.hubs].std(0), scores, 0.0
        )
        some = slice(None, None, len(few) // FEWEST_DRAWS)
        misfits = [law.misfit for _, _, law in model.conditionals(few.x[some], few.gradient[some])]
        return evolve(model, misfit=float(np.concatenate(misfits).mean()))

    def conditionals(self, x: Array, score: Array) -> Iterator[tuple[int, Array, Conditional]]:
        """Yield a fold, some of the rows of `x` that lie in it, and the locals' law there."""
        folds, (places, known) = self.folds.fold_of(x), self.folds.find(x)
        most = max(_BLOCK_VALUES // len(self.structure.locals) ** 2, 16)
        for fold, fit in enumerate(self.fits):
            members = np.flatnonzero(folds == fold)
            for part in even_slices(0, len(members), most) if len(members) else ():
                rows = members[part]
                law = fit.given(x[rows], score[rows])
                record = np.column_stack([_checksum(x[rows], score[rows]), law.marginal_score])
                self.scores[places[rows][known[rows]]] = record[known[rows]]
                yield fold, rows, law

    def marginal_score(self, x: Array, score: Array) -> Array:
        """Return ρ, shape (n, hubs)."""
        records = self.scores[self.folds.find(x)[0]]
        new, found = np.flatnonzero(records[:, 0] != _checksum(x, score)), records[:, 1:]
        for _, rows, law in self.conditionals(x[new], score[new]):
            found[new[rows]] = law.marginal_score
        return found

    def of_hubs(self, x: Array) -> Array:
        """Return 1 and the powers of each standardised hub, shape (n, functions)."""
        hubs = (x[:, self.structure.hubs] - self.structure.centre) / self.spread
        powers = np.cumprod(np.repeat(hubs[None], HUB_DEGREE, axis=0), axis=0)
        return np.hstack([np.ones((len(x), 1)), *powers])

    @np.errstate(all="ignore")
    def indices(self, sample: Block) -> LinearIndices:
        """Recognise the quantities of a `sample`."""
        most = max(_SEARCHED[0], _FITTED[1] * len(self.structure.locals))
        rows = rows_to_fit(evolve(sample, chart=self.chart), most)
        x, xi = rows.x, rows.x[:, self.structure.locals]
        effects = self.structure.effects_map.at(x)[0](xi)
        return LinearIndices.fit(rows.f, self.of_hubs(x), xi, effects, self.folds.fold_of(x))


def _checksum(x: Array, score: Array) -> Array:
    return np.asarray(np.sum((x + np.pi * score) * np.cos(np.arange(x.shape[1])), axis=1))
