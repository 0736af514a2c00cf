"""Running any sampler on each power posterior in turn."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, Seed, even_slices, require_finite
from zvframework._utils.memory import explained_shortage
from zvframework.draws.tempered import Tempered, as_overlap, as_temperatures, next_temperature
from zvframework.errors import InputError
from zvframework.samplers.base import Sampler
from zvframework.samplers.proposals import MALA
from zvframework.targets.base import Target
from zvframework.targets.checks import require_target
from zvframework.targets.distribution import as_target


@frozen(eq=False)
class PowerPosterior(Target):
    """The density prior × likelihoodᵗ, on the prior's support."""

    prior: Target
    likelihood: Target
    temperature: float

    @property
    def dim(self) -> int:
        return self.prior.dim

    @property
    def bounds(self) -> Any:
        return self.prior.bounds

    @property
    def has_gradient(self) -> bool:
        return self.prior.has_gradient and self.likelihood.has_gradient

    def initial_point(self) -> Array:
        return self.prior.initial_point()

    def log_density(self, x: Array) -> Array:
        return self.prior.log_density(x) + self.temperature * self.likelihood.log_density(x)

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        log_prior, prior_gradient = self.prior.log_density_and_gradient(x)
        log_likelihood, slope = self.likelihood.log_density_and_gradient(x)
        t = self.temperature
        return log_prior + t * log_likelihood, prior_gradient + t * slope


@explained_shortage("Take fewer draws or temperatures.")
def temper(
    prior: Target,
    likelihood: Target,
    draws: int = 1000,
    chains: int = 4,
    warmup: int | None = None,
    rng: Seed = None,
    *,
    sampler: Sampler | None = None,
    temperatures: Any = None,
    overlap: float = 0.9,
) -> Tempered:
    """Sample prior × likelihoodᵗ at temperatures t from 0 to 1, for `zv.evidence`.

    Parameters
    ----------
    prior : Target or scipy distribution
        It must be proper, but need not be normalised. Its bounds hold at every temperature.
    likelihood : Target
        Its `log_density` is the log likelihood, with every constant.
    draws, chains, warmup, rng
        As for `Sampler.sample`, at each temperature. Each run starts where the last ended.
    sampler : Sampler, optional
        By default ``zv.MALA()``.
    temperatures : array, optional
        By default each is chosen from the draws at the one before, so that a share `overlap` of
        them would stay effective on reweighting.

    Returns
    -------
    Tempered
    """
    prior, sampler = as_target(prior), sampler or MALA()
    require_target(likelihood)
    if not isinstance(sampler, Sampler):
        raise InputError(f"sampler must be an instance such as zv.HMC(), but is {sampler!r}.")
    if likelihood.dim != prior.dim:
        raise InputError(
            f"The prior has {prior.dim} coordinates and the likelihood {likelihood.dim}. Both "
            "must be functions of the same parameters."
        )
    given = None if temperatures is None else as_temperatures(temperatures)
    as_overlap(overlap)
    generator, ladder, rungs, initial = np.random.default_rng(rng), [0.0], [], None
    while True:
        target = PowerPosterior(prior, likelihood, ladder[-1]) if ladder[-1] else prior
        run = sampler.sample(target, draws, chains, warmup, generator, initial=initial)
        if run.length < draws:  # the sampler was interrupted, and the rest would be of no use
            raise KeyboardInterrupt
        points = run.x.reshape(run.size, run.dim)
        parts = [
            (*likelihood.log_density_and_gradient(points[rows]), prior.gradient(points[rows]))
            for rows in even_slices(0, run.size, 256)
        ]
        values, slope, score = (np.concatenate(part) for part in zip(*parts, strict=True))
        what = f"At temperature {ladder[-1]:.3g}, the log likelihood"
        require_finite(values[:, None], what, run.length, ["log_likelihood"])
        values, initial = values.reshape(run.chains, -1), run.x[:, -1]
        weights = np.zeros(values.shape) if run.log_weights is None else run.log_weights
        rungs.append(
            (run.x, values, slope.reshape(run.x.shape), score.reshape(run.x.shape), weights)
        )
        if ladder[-1] == 1:
            break
        if given is None:
            ladder.append(next_temperature(ladder, values, overlap, run.weights))
        else:
            ladder.append(float(given[len(ladder)]))
    *arrays, log_weights = (np.array(column) for column in zip(*rungs, strict=True))
    return Tempered(
        ladder, *arrays, log_weights=log_weights if log_weights.any() else None, bounds=prior.bounds
    )
