"""A finished run of NumPyro's `MCMC`."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.extras import require
from zvframework._utils.memory import explained_shortage
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, listed
from zvframework.interop.angles import wrapped
from zvframework.interop.density import USE_DOUBLE
from zvframework.interop.jax import CompiledDensity, map_draws, named_leaves
from zvframework.interop.numpyro_masks import idle_elements, without_idle
from zvframework.interop.numpyro_record import (
    energy_state,
    last_draws,
    matches_the_record,
    only_warmed_up,
)
from zvframework.interop.variables import draws_from_variables, flatten

_CHANGED = (
    "The model no longer gives the density that was sampled, as the run's last state shows: its "
    "data or its code have changed since. Restore them, or run the sampler again."
)


@explained_shortage(blas=False)
def from_numpyro(
    mcmc: Any,
    *,
    bounds: Any = None,
    dims: Mapping[str, Sequence[str]] | None = None,
    coords: Mapping[str, Any] | None = None,
) -> Draws:
    """Return the draws of a `numpyro.infer.MCMC` on which `run` was called.

    The extra fields ``z_grad`` and ``z.<site>`` are used if they were collected, and otherwise
    recomputed from the model, which is first compared with what the run recorded. The quantities
    are the sample and deterministic sites. Discrete sites that were sampled are held at their
    draws in the gradient. Elements that a mask takes out of the model, as ``obs_mask`` does, are
    left out. The walkers of an ensemble kernel become one chain, as in `from_emcee`.

    Parameters
    ----------
    mcmc : numpyro.infer.MCMC
    bounds : mapping of str to (lower, upper), or sequence of these pairs, optional
        Any limits that the model sets by a factor of −inf, by site or for each coordinate.
    dims : mapping of str to sequence of str, optional
        The names of a site's axes. By default they are those of its plates.
    coords : mapping of str to sequence, optional
        The labels along each named axis, such as ``{"county": ["north", "south"]}``.

    Returns
    -------
    Draws
    """
    infer, jax = require("numpyro.infer"), require("jax")
    if not isinstance(mcmc, infer.MCMC) or mcmc.last_state is None:
        raise InputError("Pass the numpyro.infer.MCMC object itself, after calling its run method.")
    if only_warmed_up(mcmc):
        raise InputError(
            "This MCMC has only been warmed up, so it holds no draws of the posterior. Call "
            "mcmc.run(mcmc.post_warmup_state.rng_key, ...) with the model's arguments first."
        )
    if isinstance(mcmc.sampler, infer.HMCECS):
        raise InputError(
            "HMCECS samples a posterior that subsampling has perturbed, so the model's gradient "
            "would give invalid controls. Sample with NUTS."
        )
    samples = jax.tree.map(np.asarray, mcmc.get_samples(group_by_chain=True))
    fields = mcmc.get_extra_fields(group_by_chain=True)
    has_model = getattr(mcmc.sampler, "model", None) is not None
    found = (_from_model if has_model else _from_potential)(mcmc, samples, fields)
    position, quantities = named_leaves(found.position), named_leaves(samples)
    gradient, target = found.gradient, None if found.density is None else found.density.target()
    axes = _axes(quantities, found.sites, dims or {}, coords or {})
    if found.idle:
        position, gradient, quantities, target = without_idle(
            found.idle, position, gradient, quantities, target
        )
        axes = {name: axes[name] for name in quantities if name in axes}
    diverging = [values for name, values in fields.items() if name.endswith("diverging")]
    return draws_from_variables(
        position,
        gradient,
        quantities,
        ensemble=mcmc.sampler.is_ensemble_kernel,
        bounds=bounds,
        target=target,
        axes=axes,
        diverging=np.any(diverging, axis=0) if diverging else None,
        angles=[name for name in position if _is_unwrapped_angle(name, quantities)],
    )


@frozen(eq=False)
class _Sampled:
    """The continuous positions, their gradients, and the density and sites if they are known."""

    position: Any
    gradient: Array
    density: CompiledDensity | None
    sites: Mapping[str, Any]
    idle: Mapping[str, Array] = field(factory=dict)  # as `idle_elements` returns it


def _stored_gradient(fields: Mapping[str, Any]) -> Array | None:
    # NumPyro differentiates the potential energy.
    return -flatten(named_leaves(fields["z_grad"])) if "z_grad" in fields else None


def _from_potential(mcmc: Any, samples: Any, fields: Mapping[str, Any]) -> _Sampled:
    """Read the run of a kernel that has no model."""
    if mcmc.postprocess_fn is not None:
        raise InputError(
            "postprocess_fn has replaced the draws that the sampler made. Run MCMC without it, "
            "and pass the transformed draws to the estimate as f."
        )
    stored, potential = _stored_gradient(fields), getattr(mcmc.sampler, "_potential_fn", None)
    if potential is not None:
        density = CompiledDensity.of(lambda z: -potential(z), samples, _forward_mode(mcmc))
        if matches_the_record(mcmc, density, samples, fields):
            return _Sampled(
                samples, density.at(samples)[1] if stored is None else stored, density, {}
            )
    if stored is not None:
        return _Sampled(samples, stored, None, {})
    if potential is not None:
        raise InputError(_CHANGED)
    raise InputError(
        f"{type(mcmc.sampler).__name__} has no model or potential to differentiate. Run it "
        'with extra_fields=("z_grad",).'
    )


def _from_model(mcmc: Any, samples: Any, fields: Mapping[str, Any]) -> _Sampled:
    """Read the run of a model, whose continuous sites the kernel moves unconstrained."""
    handlers, state = require("numpyro.handlers"), mcmc.last_state.z
    continuous = sorted(site for site, value in state.items() if value.dtype.kind == "f")
    if not continuous:
        raise InputError(
            "The model has no continuous site, so there is no gradient to build controls from."
        )
    if hasattr(mcmc.last_state, "block_states"):  # a Gibbs kernel keeps some sites constrained
        fields = {}
    known = {site: np.asarray(fields[f"z.{site}"]) for site in state if f"z.{site}" in fields}
    unknown = [site for site in state if site not in known]
    lost = [site for site in unknown if mcmc.postprocess_fn is not None or site not in samples]
    if lost:
        raise InputError(f"The run did not keep its draws of {listed(lost)}. {_collect(lost)}")
    discrete = {
        site: known.get(site, samples.get(site)) for site in state if site not in continuous
    }
    stored = None if discrete else _stored_gradient(fields)

    def model(given: dict[str, Any]) -> None:
        # MCMC has no public record of the arguments that it was run with.
        handlers.condition(mcmc.sampler.model, given)(*mcmc._args, **mcmc._kwargs)

    position = {site: known[site] for site in continuous if site in known}
    try:
        if len(position) < len(continuous):
            position = _unconstrained(model, position, continuous, samples, discrete)
        density, sites = _density(mcmc, model, position, discrete, samples)
    except Exception as error:  # the model is the user's code, and may have changed in any way
        if stored is not None and not unknown:
            return _Sampled(position, stored, None, {})
        if isinstance(error, InputError):
            raise
        raise InputError(
            f"The model cannot be run on its draws ({error!r}). If its data or its code have "
            "changed since sampling, restore them."
        ) from error
    idle = idle_elements(density, position, discrete, sites)
    position |= {site: np.where(where, 0, position[site]) for site, where in idle.items()}
    if rounded := [site for site in continuous if not np.isfinite(position[site]).all()]:
        single = position[rounded[0]].dtype == np.float32
        raise InputError(
            f"Some draws of {listed(rounded)} were rounded onto the edge of their support. "
            f"{USE_DOUBLE if single else _collect(continuous)}"
        )
    if matches_the_record(mcmc, density, position | discrete, fields):
        gradient = density.at(position | discrete)[1] if stored is None else stored
        return _Sampled(position, gradient, density, sites, idle)
    if stored is None:
        raise InputError(_CHANGED)
    return _Sampled(position, stored, None, sites, idle)


def _unconstrained(
    model: Callable[..., None],
    position: dict[str, Any],
    sites: list[str],
    samples: dict[str, Any],
    discrete: dict[str, Any],
) -> dict[str, Any]:
    """Add the sites whose unconstrained draws were not collected."""
    seeded, util = require("numpyro.handlers").seed, require("numpyro.infer.util")
    if not samples.keys() >= set(sites):
        raise InputError(f"The run kept only some sites on each scale. {_collect(sites)}")

    def unconstrain(values: dict[str, Any], given: dict[str, Any]) -> Any:
        return util.unconstrain_fn(seeded(model, 0), (given,), {}, values)

    constrained = {site: samples[site] for site in sites}
    return {**map_draws(unconstrain, constrained, discrete), **position}


def _collect(sites: Sequence[str]) -> str:
    return f"Run it with extra_fields={tuple(f'z.{site}' for site in sites)}."


def _density(
    mcmc: Any,
    model: Callable[..., None],
    position: dict[str, Any],
    discrete: dict[str, Any],
    samples: Any,
) -> tuple[CompiledDensity, Mapping[str, Any]]:
    """Compile the density that NumPyro's kernels use, enumerated sites summed out."""
    jax, util = require("jax"), require("numpyro.infer.util")
    last, given = jax.tree.map(lambda a: a[0, -1], (last_draws(mcmc, position), discrete))
    seeded = require("numpyro.handlers").seed(model, 0)
    values = util.constrain_fn(seeded, (given,), {}, last, return_deterministic=True)
    if mcmc.postprocess_fn is None:
        # A change of support shows in the sites. Without an energy, so may a change of data.
        compared = last if energy_state(mcmc) is not None else values
        if not all(_close(values[s], samples[s][0, -1]) for s in compared if s in samples):
            raise InputError(_CHANGED)
    info = util.initialize_model(
        jax.random.key(0),
        model,
        init_strategy=util.init_to_value(values={site: values[site] for site in last}),
        dynamic_args=True,
        model_args=(given,),
        validate_grad=False,
    )

    def log_density(sites: dict[str, Any]) -> Any:
        held = {site: sites[site] for site in discrete}
        return -info.potential_fn(held)({site: sites[site] for site in position})

    density = CompiledDensity.of(log_density, position | discrete, _forward_mode(mcmc))
    return density, info.model_trace


def _close(recomputed: Any, stored: Array) -> bool:
    """Whether a site has its stored value, to well above single-precision rounding."""
    size = np.abs(np.nan_to_num(stored.astype(complex))).max(initial=0.0)
    same_shape = np.shape(recomputed) == stored.shape
    return same_shape and np.allclose(recomputed, stored, 1e-4, 1e-4 * size + 1e-6, equal_nan=True)


def _forward_mode(mcmc: Any) -> bool:
    kernel = getattr(mcmc.sampler, "inner_kernel", mcmc.sampler)
    return bool(getattr(kernel, "_forward_mode_differentiation", False))


def _is_unwrapped_angle(name: str, quantities: Mapping[str, Array]) -> bool:
    """Whether `CircularReparam` made the site, which then roams over a periodic density."""
    angle = quantities.get(name.removesuffix("_unwrapped"))
    if not name.endswith("_unwrapped") or angle is None or name not in quantities:
        return False
    turns = quantities[name]
    return angle.shape == turns.shape and np.allclose(wrapped(turns - angle), 0, atol=1e-2)


def _axes(
    quantities: Mapping[str, Array],
    sites: Mapping[str, Any],
    dims: Mapping[str, Sequence[str]],
    coords: Mapping[str, Any],
) -> dict[str, dict[str, Any]]:
    """Name each quantity's axes after `dims`, or else after its plates, and label them."""
    if unknown := dims.keys() - quantities.keys():
        raise InputError(f"dims names {listed(unknown)}, but the sites are {listed(quantities)}.")
    axes = {}
    for name, values in quantities.items():
        shape, site = values.shape[2:], sites.get(name, {})
        names = [f"{name}_dim_{i}" for i in range(len(shape))]
        batch = len(shape) - getattr(site.get("fn"), "event_dim", 0)
        for plate in site.get("cond_indep_stack", ()):
            axis = -1 if plate.dim is None else batch + plate.dim
            if axis >= 0 and shape[axis] == plate.size:
                names[axis] = plate.name
        given = dims.get(name, site.get("infer", {}).get("event_dims", ()))
        given = [given] if isinstance(given, str) else list(given)
        if len(given) > len(shape):
            raise InputError(f"{name} has shape {shape} in each draw, but the dims {given}.")
        names[len(names) - len(given) :] = given
        axes[name] = {
            (f"{name}_dim_{i}" if dim in names[:i] else dim): coords.get(dim, range(size))
            for i, (dim, size) in enumerate(zip(names, shape, strict=True))
        }
    return axes
