"""What a PyMC trace recorded of the density that was sampled, and whether a model still has it."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.extras import require
from zvframework._utils.labelled import index_of
from zvframework.errors import InputError, listed
from zvframework.interop.density import identical_density, same_density
from zvframework.interop.pytensor import RESTORE_MODEL, Graph, Snapshot, ancestors, is_shared
from zvframework.interop.traces import Trace
from zvframework.interop.variables import Variables, flatten


def recorded_density(run: Trace) -> Array | None:
    """Return the log density at each draw, with NaN where the sampler did not note it."""
    recorded = run.by_step("lp")
    recorded = run.by_step("logp") if recorded is None else recorded
    if recorded is None:
        return None
    # Of several step methods, PyMC keeps only the last one's value, and leaves the others at 0.
    recorded, accepted = recorded[..., -1], run.by_step("accepted")
    if accepted is not None:  # HamiltonianMC notes the density at its proposal
        recorded = _where(accepted[..., -1], recorded)
    return recorded if np.nan_to_num(recorded).any() else None


def _recorded_changes(run: Trace, values: Variables) -> Array | None:
    """Return the change in the log density since the draw before, from Metropolis ratios.

    They add up to it only if every move was one that they describe. That is not so in a thinned
    trace, beside another kind of step, or where they are averages over an array's elements.
    """
    ratios, accepted = run.by_step("accept"), run.by_step("accepted")
    if ratios is None or accepted is None or ratios.shape != accepted.shape:
        return None
    moved = np.diff(flatten(values), axis=1).any(axis=2)
    ratios, accepted = ratios[:, 1:], accepted[:, 1:]
    others = {"n_steps", "nstep_in"} & run.statistics.keys()  # HMC's ratios include the momentum
    if others or not np.isin(accepted, (0, 1)).all() or (moved & ~accepted.any(axis=2)).any():
        return None
    # Only a rejection shows that no other kind of step ran.
    if moved.all():
        return None
    with np.errstate(divide="ignore"):
        changes = np.log(np.where(accepted, ratios, 1.0)).sum(axis=2)
    capped = ((ratios == 1) & (accepted == 1)).any(axis=2)  # as PyMC 6 does to those above 1
    known = moved & ~capped & np.isfinite(changes)
    return _where(known, changes) if known.any() else None


def _where(known: Array, values: Array) -> Array:
    return np.where(known, values, np.nan)


def checked_gradient(run: Trace, snapshot: Snapshot, density: Graph, values: Variables) -> Array:
    """Return ∇log π at the draws, provided that the model agrees with the trace."""
    model = snapshot.model
    found, gradient = density.at([values[variable.name] for variable in model.value_vars])
    recorded = recorded_density(run)
    changes = _recorded_changes(run, values) if recorded is None else None

    def agrees(same: Callable[[Array, Array], bool]) -> bool:
        if changes is not None:
            return same(found[:, 1:], (found[:, :-1] + changes).astype(found.dtype))
        # Some samplers record the potential energy under the name of the log density.
        if recorded is None or same(found, recorded) or same(found, -recorded):
            return recorded is not None
        if not model.discrete_value_vars:
            return False
        # A user's step that reports nothing may have moved these after the density was noted.
        earlier = [
            values[v.name][:, :-1] if v in model.discrete_value_vars else values[v.name][:, 1:]
            for v in model.value_vars
        ]
        return same(density.at(earlier)[0], recorded[:, 1:])

    changed = _changed_data(run, snapshot)
    if changed and not agrees(identical_density):
        raise InputError(
            f"The model's data {listed(changed)} differ from those in the trace. {RESTORE_MODEL}"
        )
    if (recorded is not None or changes is not None or snapshot.data) and not agrees(same_density):
        raise InputError(
            f"The model does not give the log densities that the trace holds. {RESTORE_MODEL}"
        )
    return gradient


def snapshots(run: Trace, model: Any) -> list[Snapshot]:
    """Return the model with the trace's data, if `pm.set_data` has changed any, and as it is.

    Either may be what was sampled, since predicting can overwrite the data in a trace.
    """
    current, data = Snapshot(model), {}
    stored = _stored_data(run, model)
    for name in _changed_data(run, current):
        variable, array = stored[name]
        sources = [v for v in ancestors([variable]) if is_shared(v)]
        if len(sources) == 1:
            dims = model.named_vars_to_dims.get(sources[0].name, ())
            values = (array.transpose(*dims) if set(dims) == set(array.dims) else array).to_numpy()
            data[sources[0]] = values.reshape(()) if sources[0].ndim == 0 else values
    arrays = [*run.posterior.values(), *(array for _, array in stored.values())]
    sizes = {dim: size for array in arrays for dim, size in array.sizes.items()}
    for dim, length in model.dim_lengths.items():
        if is_shared(length) and dim in sizes and length.get_value() != sizes[dim]:
            data[length] = np.asarray(sizes[dim])
    if not data or any(values.ndim != variable.ndim for variable, values in data.items()):
        return [current]
    coords = {dim: at for _, array in stored.values() for dim, at in index_of(array).items()}
    return [Snapshot(model, data, coords), current]


def _stored_data(run: Trace, model: Any) -> Mapping[str, tuple[Any, Any]]:
    """Return each of the data in the density that the trace holds: its variable and its array."""
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    used = set(ancestors([*model.basic_RVs, *model.potentials, *observed.values()]))
    variables = {
        "constant_data": {data.name: data for data in model.data_vars if data in used},
        "observed_data": observed,
    }
    return {
        name: (variables[group][name], array)
        for group, arrays in run.data.items()
        for name, array in arrays.items()
        if name in variables[group] and array.dtype.kind in "biuf"
    }


def _changed_data(run: Trace, snapshot: Snapshot) -> list[str]:
    """Name the data in the density that are not as the trace holds them."""
    changed = []
    for name, (variable, array) in _stored_data(run, snapshot.model).items():
        if snapshot.data.keys() & set(ancestors([variable])):
            continue
        try:
            now = np.ravel(require("pymc.pytensorf").extract_obs_data(variable))
        except TypeError:  # a symbolic observation, which the trace cannot hold either
            continue
        # They are compared to the rounding of single precision, and whatever their shape.
        then = array.to_numpy().ravel()
        if now.size != then.size or not np.allclose(now, then, 2e-7, 0, equal_nan=True):
            changed.append(name)
    return sorted(changed)
