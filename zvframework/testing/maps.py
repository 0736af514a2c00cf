"""Checking a change of coordinates."""

from __future__ import annotations

import numpy as np

from zvframework._utils.arrays import Array, Seed
from zvframework._utils.derivatives import differentiate
from zvframework.coordinates.base import CoordinateMap
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.targets.checks import require_batched
from zvframework.testing.comparisons import (
    POINTS,
    ContractError,
    as_contract,
    compare,
)
from zvframework.testing.skewed import skewed_draws

_NESTED_DIFFERENCES = 100.0  # times the usual tolerance, for differences of differences


def check_map(coordinate_map: CoordinateMap, draws: Draws | None = None, *, rng: Seed = 0) -> None:
    """Check that a change of coordinates is invertible, and gives the right gradient.

    Parameters
    ----------
    coordinate_map : CoordinateMap
    draws : Draws, optional
        The map is first adapted to them. By default they are from a skewed target in two
        dimensions.
    rng : int or numpy.random.Generator
    """
    draws = skewed_draws(np.random.default_rng(rng)) if draws is None else draws
    with as_contract():
        fitted = coordinate_map.adapt(Block.subsample(draws))
        few = Block.subsample(draws, 4 * POINTS)
        y, score = fitted.transform(few.x, few.gradient)
        compare("points", require_batched(fitted.points, few.x, (draws.dim,), "points"), y)

        def log_volume(x: Array) -> Array:
            log_determinant: Array = np.linalg.slogdet(differentiate(fitted.points, x)).logabsdet
            return log_determinant

        jacobian = differentiate(fitted.points, few.x)
        if abs(np.linalg.slogdet(jacobian).sign.sum()) < len(few):
            raise ContractError("The map folds or flattens space, so it is not invertible.")
        # By the chain rule, s = (∂y/∂x)ᵀt + ∇log|det ∂y/∂x|.
        pulled = np.einsum("nij,ni->nj", jacobian, score) + differentiate(log_volume, few.x)
        scale = _NESTED_DIFFERENCES * np.abs(few.gradient).max(axis=0)
        compare("The gradient of transform, mapped back to x,", pulled, few.gradient, scale)
