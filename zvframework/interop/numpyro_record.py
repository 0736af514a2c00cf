"""What a NumPyro run recorded in its last state, and whether a density still agrees with it."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.extras import require
from zvframework.interop.density import rounding, same_density
from zvframework.interop.jax import CompiledDensity, named_leaves
from zvframework.interop.variables import flatten


def only_warmed_up(mcmc: Any) -> bool:
    """Whether `warmup` was the last call, after which the samples are zeros or warm-up draws."""
    if mcmc.post_warmup_state is not mcmc.last_state:
        return False
    # A user also sets that state, to continue a run. Kernels count their steps in a field `i`.
    leaves = require("jax").tree_util.tree_leaves_with_path(mcmc.last_state)
    steps = [np.max(leaf) for path, leaf in leaves if getattr(path[-1], "name", None) == "i"]
    return bool(steps) and bool(max(steps) <= mcmc.num_warmup)


def energy_state(mcmc: Any) -> Any:
    """Return the last state of the kernel that moved last, if it holds a potential energy."""
    state = getattr(mcmc.last_state, "block_states", [mcmc.last_state])[-1]
    state = getattr(state, "hmc_state", state)
    return state if getattr(state, "potential_energy", None) is not None else None


def _as_draws(mcmc: Any, tree: Any) -> Any:
    """Give the arrays of a last state the shape (chain, 1, ...)."""
    axes = (1,) if mcmc.num_chains > 1 else (0, 1)
    return require("jax").tree.map(lambda a: np.expand_dims(np.asarray(a), axes), tree)


def last_draws(mcmc: Any, position: Any) -> Any:
    """Return each chain's last position as the kernel held it, shape (chain, 1, ...)."""
    last = require("jax").tree.map(lambda a: a[:, -1:], position)
    state = energy_state(mcmc) or mcmc.last_state
    if hasattr(state, "block_states"):
        return last
    own = _as_draws(mcmc, state.z)
    return {site: own.get(site, last[site]) for site in last} if isinstance(own, dict) else own


def matches_the_record(
    mcmc: Any, density: CompiledDensity, position: Any, fields: Mapping[str, Any]
) -> bool:
    """Whether the density has the energies and the gradients that the run recorded."""
    if "potential_energy" in fields and not same_density(
        density.at(position)[0], -np.asarray(fields["potential_energy"])
    ):
        return False
    state = energy_state(mcmc)
    if state is None:
        return True
    last = last_draws(mcmc, position)
    values, gradient = density.at(last)
    # Rounding decides how well a result can be repeated, so measure it by nudging the point.
    nudged = [density.at(_nudged(last, position, seed)) for seed in range(4)]
    if getattr(state, "z_grad", None) is None:
        stored, found = -_as_draws(mcmc, state.potential_energy), values
        noise, scale = np.abs([v - values for v, _ in nudged]).max(), np.ones(())
        noise += rounding(stored) * np.abs(stored).max()
    else:
        theirs = named_leaves(_as_draws(mcmc, state.z_grad))
        ours = {n: a for n, a in named_leaves(position).items() if a.dtype.kind == "f"}
        moved = np.concatenate([np.full(a[0, 0].size, n in theirs) for n, a in ours.items()])
        stored, found = -flatten({n: theirs[n] for n in ours if n in theirs}), gradient[..., moved]
        noise = np.abs([g - gradient for _, g in nudged]).max(axis=(0, 1, 2))[moved]
        with np.errstate(divide="ignore"):  # a gradient's spread is at least 1/sd
            scale = 1 / flatten(ours).std(axis=(0, 1))[moved] + np.abs(found)
    # A gradient that is off by a share of its spread shifts a mean by that share of an sd.
    share = np.sqrt(rounding(values, np.asarray(state.potential_energy)))
    return not (np.abs(found - stored) > 16 * noise + 3 * share * scale).any()


def _nudged(last: Any, position: Any, seed: int) -> Any:
    """Move the continuous sites by about two roundings."""
    rng = np.random.default_rng(seed)

    def nudge(point: Array, draws: Array) -> Array:
        if point.dtype.kind != "f":
            return point
        step = 2 * rounding(point) * (np.abs(point) + draws.std(axis=(0, 1)))
        return np.asarray(point + step * rng.choice([-1, 1], point.shape), point.dtype)

    return require("jax").tree.map(nudge, last, position)
