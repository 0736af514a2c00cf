"""The states that a BlackJAX inference loop collected."""

from collections.abc import Callable
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.extras import require
from zvframework._utils.memory import explained_shortage
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, warn
from zvframework.interop.density import identical_density, rounding, same_density
from zvframework.interop.jax import CompiledDensity, map_draws, named_leaves
from zvframework.interop.variables import draws_from_variables, flatten

# These samplers build a Gaussian prior into their moves, and store only the likelihood.
_LIKELIHOOD_ONLY = {"EllipSliceState": "elliptical_slice", "MarginalState": "mgrad_gaussian"}
# These have no Metropolis step. The adjusted kinds of MCLMC use HMC's states.
_UNADJUSTED = {"IntegratorState": "mclmc", "DiffusionState": "overdamped_langevin"}
_MOST_TERMS = 500  # of a quadratic that is fitted to check a prior


@explained_shortage(blas=False)
def from_blackjax(
    states: Any,
    log_density: Callable[[Any], Any] | None = None,
    *,
    quantities: Callable[[Any], Any] | None = None,
    chain_axis: int = 0,
    bounds: Any = None,
) -> Draws:
    """Return the draws of a BlackJAX run.

    Parameters
    ----------
    states
        The sampler's states after warm-up, stacked as `jax.lax.scan` returns them. Pass the pair
        ``(states, infos)`` to have the divergences recorded too.
    log_density : callable, optional
        The log posterior. It is needed if the states hold no gradient, as those of a random walk
        do not, and for `elliptical_slice` and `mgrad_gaussian`, whose states leave out the prior.
        It also lets an estimate test the density for walls and jumps.
    quantities : callable, optional
        Maps one position to a dict of the constrained and derived variables, using `jax.numpy`.
        By default the quantities are the parts of the position.
    chain_axis : {0, 1}
        With several chains: 0 if a scan was mapped over them, and 1 if they were mapped within
        each step of the scan.
    bounds : mapping of str to (lower, upper), or sequence of these pairs, optional
        Any limits at which the density drops to zero, by variable or for each coordinate.

    Returns
    -------
    Draws
    """
    jax = require("jax")
    states, infos = _unpaired(states)
    shape = _checked_shape(states, chain_axis)

    def by_chain(tree: Any) -> Any:
        if len(shape) == 1:
            return jax.tree.map(lambda a: np.asarray(a)[None], tree)
        return jax.tree.map(lambda a: np.moveaxis(np.asarray(a), chain_axis, 0), tree)

    kind, position = type(states).__name__, by_chain(states.position)
    leaves, stored = named_leaves(position), by_chain(states.logdensity)
    # The gradient given the discrete parts has mean zero too, so those are only quantities.
    continuous = {name: values for name, values in leaves.items() if values.dtype.kind == "f"}
    gradient, density = None, None
    if continuous and getattr(states, "logdensity_grad", None) is not None:
        slopes = named_leaves(by_chain(states.logdensity_grad))
        gradient = flatten({name: slopes[name] for name in continuous})
    if continuous and kind in _LIKELIHOOD_ONLY:
        density, gradient = _with_prior(kind, log_density, position, stored, gradient)
    elif continuous:
        density, gradient = _as_sampled(log_density, position, stored, gradient)
    if kind in _UNADJUSTED:
        warn(
            f"{_UNADJUSTED[kind]} is unadjusted: it has no Metropolis step, so its draws are "
            "biased by its step size, and the error bars do not include that bias. Use an "
            "adjusted sampler, such as adjusted_mclmc, mala or nuts."
        )
    diverging = getattr(infos, "is_divergent", None)
    if diverging is not None and np.shape(diverging) != shape:
        raise InputError(
            f"The states have shape {shape} and the infos {np.shape(diverging)}. Drop the same "
            "warm-up from both."
        )
    return draws_from_variables(
        continuous,
        gradient,
        leaves if quantities is None else named_leaves(map_draws(quantities, position), "f"),
        bounds=bounds,
        target=None if density is None else density.target(),
        diverging=None if diverging is None else by_chain(diverging),
    )


def is_states(run: Any) -> bool:
    """Whether `run` holds BlackJAX's states, alone or paired with their infos."""
    states = _unpaired(run)[0]
    return hasattr(states, "position") and hasattr(states, "logdensity")


def _unpaired(run: Any) -> tuple[Any, Any]:
    paired = type(run) in (tuple, list) and len(run) == 2 and hasattr(run[1], "_fields")
    return (run[0], run[1]) if paired else (run, None)


def _checked_shape(states: Any, chain_axis: int) -> tuple[int, ...]:
    if not is_states(states):
        raise InputError(
            f"Expected BlackJAX's stacked states, with position and logdensity, but got a "
            f"{type(states).__name__}. Have the scan collect the states, and pass only those or "
            "the pair (states, infos). The stochastic-gradient samplers, such as sgld, have no "
            "such states: they are unadjusted, and their draws are biased."
        )
    shape: tuple[int, ...] = np.shape(states.logdensity)
    if len(shape) not in (1, 2) or chain_axis not in (0, 1):
        raise InputError(
            f"The states have shape {shape} and chain_axis is {chain_axis!r}. Pass all the states "
            "of the run, as (draw,) or (chain, draw), or as (draw, chain) with chain_axis=1."
        )
    if len(shape) == 2 and shape[chain_axis] >= 4 * max(shape[1 - chain_axis], 8):
        warn(
            f"The states are read as {shape[chain_axis]} chains of {shape[1 - chain_axis]} draws. "
            f"If it is the other way round, pass chain_axis={1 - chain_axis}."
        )
    return shape


def _as_sampled(
    log_density: Callable[[Any], Any] | None, position: Any, stored: Array, gradient: Array | None
) -> tuple[CompiledDensity | None, Array]:
    """Return the density, if it is the one that the states record, and the gradient."""
    if log_density is None:
        if gradient is None:
            raise InputError(
                "These states hold no gradient. Pass the function that was sampled, as "
                "zv.from_blackjax(states, log_density)."
            )
        return None, gradient
    density = CompiledDensity.of(log_density, position)
    values, recomputed = density.at(position)
    if same_density(values, stored):
        return density, recomputed if gradient is None else gradient
    mismatch = "log_density does not give the values that the states hold"
    if gradient is None:
        raise InputError(f"{mismatch}. Pass the function that was sampled, Jacobian included.")
    warn(f"{mismatch}, so it is ignored, and the states' own gradients are used.")
    return None, gradient


def _with_prior(
    kind: str,
    log_posterior: Callable[[Any], Any] | None,
    position: Any,
    likelihood: Array,
    likelihood_gradient: Array | None,
) -> tuple[CompiledDensity, Array]:
    """Return the posterior and its gradient, if it is the stored likelihood times a Gaussian."""
    remedy = (
        "Pass the log posterior, which is the log-likelihood plus the log of the Gaussian prior, "
        "as zv.from_blackjax(states, log_density)."
    )
    cause = f"The states of {_LIKELIHOOD_ONLY[kind]} hold only the log-likelihood"
    if log_posterior is None:
        raise InputError(f"{cause}. {remedy}")
    density = CompiledDensity.of(log_posterior, position)
    values, gradient = density.at(position)
    x = flatten(named_leaves(position)).reshape(likelihood.size, -1)
    noise = 32 * rounding(values, likelihood)
    if likelihood_gradient is None:
        lacking = identical_density(values, likelihood)
        prior = np.ravel(values).astype(float) - np.ravel(likelihood)
        gaussian = _is_polynomial(prior, x, 2, noise * (1 + np.abs(likelihood).max()))
    else:  # a prior's mean tilts what is stored, so the prior shows only in its curvature
        prior = (gradient - likelihood_gradient).reshape(x.shape)
        tolerance = noise * np.abs(likelihood_gradient).max()
        lacking = bool(np.ptp(prior, axis=0).max() <= tolerance)
        gaussian = _is_polynomial(prior, x, 1, tolerance)
    if lacking:
        raise InputError(f"{cause}, and log_density adds no prior to it. {remedy}")
    if not gaussian:
        raise InputError(f"{cause}, and log_density is not that plus a Gaussian's. {remedy}")
    return density, gradient


def _is_polynomial(values: Array, x: Array, degree: int, noise: float) -> bool:
    """Whether `values` are linear or quadratic in x; True if the draws are too few to tell."""
    count, dim = x.shape
    terms = 1 + dim + (degree - 1) * dim * (dim + 1) // 2
    if terms > min(_MOST_TERMS, count // 2):
        return True
    rows = np.linspace(0, count - 1, min(count, 4 * _MOST_TERMS)).astype(int)
    z = (x[rows] - x.mean(axis=0)) / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
    left, right = np.triu_indices(dim if degree == 2 else 0)
    design = np.column_stack([np.ones(len(z)), z, z[:, left] * z[:, right]])
    residuals = values[rows] - design @ np.linalg.lstsq(design, values[rows])[0]
    return bool(np.all(residuals.std(axis=0) <= noise + 1e-2 * values.std(axis=0)))
