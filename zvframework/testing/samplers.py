"""Checking a sampler."""

from __future__ import annotations

import numpy as np

from zvframework._utils.arrays import Array, Function, Seed
from zvframework.draws.draws import Draws
from zvframework.estimators.estimator import average
from zvframework.samplers.base import Sampler
from zvframework.samplers.direct import sample_directly
from zvframework.targets.base import Target
from zvframework.testing.comparisons import (
    ContractError,
    as_contract,
    compare,
    require_zero,
)
from zvframework.testing.skewed import Skewed


def check_sampler(
    sampler: Sampler,
    target: Target | None = None,
    *,
    chains: int = 10_000,
    steps: int = 32,
    rng: Seed = 0,
) -> None:
    """Check that a sampler moves, leaves the target invariant, and depends only on its seed.

    Parameters
    ----------
    sampler : Sampler
    target : Target, optional
        The chains start at exact draws, so it needs a method ``sample``. By default it is a skewed
        target in two dimensions.
    chains, steps : int
        The size of the run. More chains find smaller faults.
    rng : int or numpy.random.Generator
    """
    target, generator = target or Skewed(), np.random.default_rng(rng)
    with as_contract():
        exact = sample_directly(target, chains * (steps + 1), generator)
        draws = sampler.sample(target, steps, chains, 0, generator, initial=exact[:chains])
        one, two = (sampler.sample(target, steps, 2, 0, 1, initial=exact[:2]).x for _ in range(2))
    if not np.array_equal(one, two):
        raise ContractError("Equal seeds gave different draws. Take all randomness from rng.")
    if (draws.x == draws.x[:, :1]).all():
        raise ContractError("No chain moved.")
    features = _features(exact)
    reference = average(Draws(exact[chains:]), features, check=False)
    require_zero(average(draws, features, check=False), "The sampler's", 1.0, reference)
    if draws.stored_gradient is not None:
        compare("The stored gradient", draws.stored_gradient[0], target.gradient(draws.x[0]))


def _features(exact: Array) -> dict[str, Function]:
    """Return bounded functions that show the location, spread and dependence of each coordinate."""
    centre, spread = np.median(exact, axis=0), exact.std(axis=0).clip(1e-300)

    def squashed(x: Array) -> Array:
        bounded: Array = np.tanh((x - centre) / (2 * spread))
        return bounded

    return {
        "location": squashed,
        "spread": lambda x: squashed(x) ** 2,
        "dependence": lambda x: squashed(x) * np.roll(squashed(x), 1, axis=1),
    }
