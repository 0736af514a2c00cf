"""Running any sampler on each power posterior in turn."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, Seed, even_slices, require_finite
from zvframework._utils.memory import explained_shortage
from zvframework.draws.draws import Draws
from zvframework.draws.tempered import Tempered, as_overlap, as_temperatures, next_temperature
from zvframework.errors import InputError
from zvframework.interop.factors import factors_of
from zvframework.samplers.base import Sampler
from zvframework.samplers.proposals import HMC, MALA
from zvframework.targets.base import Target
from zvframework.targets.checks import require_target
from zvframework.targets.distribution import as_target

# A posterior's tails may be longer than a Gaussian's. Long steps then miss them, and the
# error of a small regression is ten times as large at 0.9.
_CLOSER = 0.1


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


@frozen(eq=False)
class _Reference(Target):
    """A normalised Gaussian density, in which ``(x − centre) @ whitening`` is standard."""

    centre: Array
    whitening: Array
    log_constant: float

    @classmethod
    def of(cls, run: Draws) -> _Reference:
        """Fit one to some draws. A poor fit costs temperatures, but biases nothing."""
        x = run.x.reshape(run.size, run.dim)
        covariance = np.atleast_2d(np.cov(x.T))
        if not (covariance.diagonal() > 0).all():
            raise InputError("The sampler never moved on the posterior. Lengthen its warm-up.")
        # As if there were a further draw along each axis, which keeps it positive definite.
        covariance += np.diag(covariance.diagonal()) * run.dim / run.size
        whitening = np.linalg.inv(np.linalg.cholesky(covariance)).T
        constant = np.log(whitening.diagonal()).sum() - run.dim * np.log(2 * np.pi) / 2
        return cls(x.mean(axis=0), whitening, constant)

    @property
    def dim(self) -> int:
        return len(self.centre)

    def initial_point(self) -> Array:
        return self.centre

    def log_density(self, x: Array) -> Array:
        return self.log_density_and_gradient(x)[0]

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        z = (x - self.centre) @ self.whitening
        return self.log_constant - np.vecdot(z, z) / 2, -z @ self.whitening.T


@explained_shortage("Take fewer draws or temperatures.")
def temper(
    prior: Any,
    likelihood: Target | None = None,
    draws: int = 1000,
    chains: int = 4,
    warmup: int | None = None,
    rng: Seed = None,
    *,
    sampler: Sampler | None = None,
    temperatures: Any = None,
    overlap: float = 0.9,
    from_prior: bool = False,
) -> Tempered:
    """Sample prior × likelihoodᵗ at temperatures t from 0 to 1, for `zv.evidence`.

    Parameters
    ----------
    prior : Target or scipy distribution, or a whole model
        It must be proper, but need not be normalised. Its bounds hold at every temperature. A
        model is one of PyMC or Bambi, or a NumPyro model bound to its arguments by
        `functools.partial`, or its finished MCMC.
    likelihood : Target, unless a model is given
        Its `log_density` is the log likelihood, with every constant.
    draws, chains, warmup, rng
        As for `Sampler.sample`, at each temperature. Each run starts where the last ended.
    sampler : Sampler, optional
        By default ``zv.MALA()``, and ``zv.HMC()`` for a model.
    temperatures : array, optional
        By default each is chosen from the draws at the one before, so that a share `overlap` of
        them would stay effective on reweighting.
    overlap : float
        On the way from a Gaussian, each step may lose only a tenth of what this allows.
    from_prior : bool
        For a model, whether temperature 0 must be its prior. Otherwise it is, where that is safe,
        a Gaussian that is fitted to the posterior, and the rest of the density takes the place of
        the likelihood. That needs far fewer temperatures, but sees only one mode.

    Returns
    -------
    Tempered
    """
    sampler = sampler or (HMC() if likelihood is None else MALA())
    if not isinstance(sampler, Sampler):
        raise InputError(f"sampler must be an instance such as zv.HMC(), but is {sampler!r}.")
    given = None if temperatures is None else as_temperatures(temperatures)
    overlap = as_overlap(overlap)
    generator = np.random.default_rng(rng)

    def sample(target: Target, initial: Array | None) -> Draws:
        run = sampler.sample(target, draws, chains, warmup, generator, initial=initial)
        if run.length < draws:  # the sampler was interrupted, and the rest would be of no use
            raise KeyboardInterrupt
        return run

    if likelihood is not None:
        return _climb(as_target(prior), likelihood, sample, given, overlap)
    model = factors_of(prior)
    try:
        if from_prior or not model.regular:
            prior, likelihood = model.product(model.free), model.product(model.seen)
            return _climb(prior, likelihood, sample, given, overlap)
        posterior = model.product([*model.free, *model.seen])
        start = _Reference.of(sample(posterior, None))
        ratio = PowerPosterior(posterior, start, -1.0)
        return _climb(start, ratio, sample, given, 1 - (1 - overlap) * _CLOSER)
    except InputError as error:
        raise InputError(
            "This model could not be tempered. Give each variable a proper prior, write group "
            "effects in the non-centred form, and put any hard limit into a prior's own support, "
            f"not into a potential or a factor. What failed: {error}"
        ) from error


def _climb(
    prior: Target,
    likelihood: Target,
    sample: Callable[[Target, Array | None], Draws],
    given: Array | None,
    overlap: float,
) -> Tempered:
    """Sample each temperature in turn: those that are `given`, or else those of this overlap."""
    require_target(likelihood)
    if likelihood.dim != prior.dim:
        raise InputError(
            f"The prior has {prior.dim} coordinates and the likelihood {likelihood.dim}. Both "
            "must be functions of the same parameters."
        )
    ladder, rungs, initial = [0.0], [], None
    while True:
        target = PowerPosterior(prior, likelihood, ladder[-1]) if ladder[-1] else prior
        run = sample(target, initial)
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
