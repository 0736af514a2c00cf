"""Checking a target."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array, Seed, as_points
from zvframework._utils.derivatives import differentiate
from zvframework._utils.options import overrides
from zvframework.samplers.proposals import RandomWalk
from zvframework.samplers.start import first_points
from zvframework.targets.base import Target
from zvframework.targets.checks import require_batched, require_gradient, require_target
from zvframework.testing.comparisons import (
    POINTS,
    TOLERANCE,
    ContractError,
    as_contract,
    called,
    compare,
)


def check_target(target: Target, x: Any = None, *, rng: Seed = 0) -> None:
    """Check a target's shapes, and its gradient and Laplacian against finite differences.

    Parameters
    ----------
    target : Target
    x : array, shape (n, dim), optional
        Typical points. By default they are searched for.
    rng : int or numpy.random.Generator
    """
    generator = np.random.default_rng(rng)
    with as_contract():
        require_target(target)
        if x is None and target.discrete:
            x = first_points(target, POINTS, generator, None)
        elif x is None:
            x = RandomWalk().start(target, POINTS, generator, None).x
        x = as_points(x, target.dim)
        log_density = require_batched(target.log_density, x, (), "log_density")
        if not np.isfinite(log_density).all():
            raise ContractError(f"log_density is {log_density} at points that should be typical.")
        for name, values in target.quantities(x).items():
            if np.shape(values)[:1] != (len(x),):
                raise ContractError(f"The quantity {name} must have one row for each point.")
        if target.discrete:
            return
        require_gradient(target, x)
        compare("log_density_and_gradient", target.log_density_and_gradient(x)[0], log_density)
        if overrides(target, Target, "laplacian"):
            _check_laplacian(target, x)


def _check_laplacian(target: Target, x: Array) -> None:
    """Compare it with differences, but not beside a kink, where those depend on their step."""
    derivative = partial(differentiate, target.log_density, x, log_density=True)
    slopes, bends = derivative(1), derivative(2)
    # Steps are powers of 2 along a direction, so a longer direction gives other steps.
    again = derivative(2, np.sqrt(2) * np.eye(target.dim)) / 2
    sizes = np.abs(bends).max(axis=1) + np.median((slopes**2).sum(axis=1))
    steady = np.abs(bends - again).max(axis=1) <= TOLERANCE * sizes
    rows = steady if steady.any() else ~steady
    given = called(target.laplacian, x[rows])
    compare("laplacian", given, bends[rows].sum(axis=1), sizes[rows].max())
