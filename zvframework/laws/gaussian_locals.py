"""The law in which the locals are Gaussian given the hubs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.options import require_adapted, with_state
from zvframework.coordinates.base import CoordinateMap
from zvframework.draws.block import Block
from zvframework.errors import InputError
from zvframework.laws.base import ConditionalLaw, Given
from zvframework.laws.linear_indices import LinearIndices
from zvframework.laws.linear_score import LocalsLaw
from zvframework.laws.links import Link
from zvframework.laws.model import Model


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
    The work for each draw grows as the cube of the number of locals that form no separate groups.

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

    _model: Model | None = field(default=None, init=False)
    _sample: Block | None = field(default=None, init=False)
    _indices: list[LinearIndices] = field(factory=list, init=False)  # found when first needed

    def adapt(self, sample: Any) -> GaussianLocals:
        """Return the law fitted to the draws of a `sample`. One that is fitted keeps its model."""
        known = self._sample
        if known and known.draws is sample.draws and known.quantities is sample.quantities:
            return self
        return with_state(self, _model=self._model or Model.of(sample), _sample=sample, _indices=[])

    @property
    def indices(self) -> LinearIndices:
        """The linear index of each quantity."""
        assert self._sample is not None
        if not self._indices:
            self._indices.append(self.model.indices(self._sample))
        return self._indices[0]

    @property
    def hubs(self) -> tuple[int, ...]:
        """The positions of the hubs, among the coordinates that are not fixed or repeated."""
        return tuple(self.model.structure.hubs.tolist())

    @property
    def misfit(self) -> float:
        """The mean square of Σs_ξ + ξ − μ in conditional standard deviations: 0 if Gaussian."""
        return self.model.misfit

    def links(self, count: int) -> Sequence[Link | None]:
        return self.indices.links

    def given(self, block: Block) -> Given:
        model, indices = self.model, self.indices
        view = evolve(block, chart=model.chart)
        of_hubs = model.of_hubs(view.x)

        def moments(law: LocalsLaw, fold: int, rows: Array) -> Array:
            found = np.empty((4, len(rows), len(indices.of_effects)))
            for centred in np.unique(indices.of_effects):
                chosen = indices.of_effects == centred
                loadings = indices.loadings[fold][:, chosen]
                found[..., chosen] = law.of_combinations(loadings, centred=centred)
            found[:2] += of_hubs[rows] @ indices.offsets[fold]
            return found.swapaxes(0, 1)

        index, centre, step, variance = model.at(view.x, view.gradient, moments).swapaxes(0, 1)
        scale = np.sqrt(variance.clip(min=np.finfo(float).tiny))
        return Given(centre, scale, step / scale, index)

    def transform(self, x: Array, score: Array) -> tuple[Array, Array]:
        """Return the hubs of `x`, and their marginal score from `score`; each is (n, hubs)."""
        if not self.hubs:
            raise InputError(
                "No coordinate sets the scale of others, so GaussianLocals finds no hubs to keep. "
                "Leave it out of maps; it still serves as the law of an Estimator."
            )
        return self.points(x), self.model.remembered(self.model.scores, _rho, x, score)

    def points(self, x: Array) -> Array:
        return x[:, list(self.hubs)]

    def rename(self, names: Sequence[str]) -> Sequence[str]:
        return [names[j] for j in self.hubs]

    @property
    def model(self) -> Model:
        """What `adapt` has learned."""
        return require_adapted(self, self._model)


def _rho(law: LocalsLaw) -> Array:
    return law.marginal_score
