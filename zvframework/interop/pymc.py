"""What `pymc.sample`, `nutpie.sample` and Bambi's `fit` return."""

import re
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array, indexed_names
from zvframework._utils.extras import require
from zvframework._utils.labelled import DRAW_DIMS, axes_of, in_order
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, listed
from zvframework.interop import bambi
from zvframework.interop.density import RunTarget, identical_density, same_density
from zvframework.interop.pytensor import (
    RESTORE_MODEL,
    Graph,
    ancestors,
    as_target,
    compiled_density,
)
from zvframework.interop.traces import Trace
from zvframework.interop.variables import Variables, draws_from_variables

_KEEP_UNCONSTRAINED = 'Sample with idata_kwargs={"include_transformed": True}.'
# Under these statistics another step method ran too, and may have moved after lp was noted.
_OTHER_STEPS = {"accept", "accepted", "nstep_in", "p_jump", "scaling"}
_CIRCULAR = re.compile(r"_circular__(_[\d.]+)?$")  # a value variable, or nutpie's element of one
# PyMC's transforms that are known to be one to one, and so need not be tried.
_BIJECTIONS = {
    *("log", "logodds", "interval", "log_exp_m1", "ordered", "simplex", "sumto1", "zerosum"),
    *("cholesky-cov-packed", "cholesky_corr"),
}


def from_pymc(trace: Any, model: Any = None, *, bounds: Any = None) -> Draws:
    """Return the draws of a PyMC or Bambi model, whichever sampler made them.

    The coordinates are the model's continuous value variables, such as ``tau_log__``. nutpie's
    stored gradients are used if there are any; otherwise the model's are compiled, and the model
    is compared with the data and the log densities that the trace holds. The quantities are the
    posterior's variables, deterministic ones included, with their dimensions and labels. Discrete
    variables are held at their draws in the gradient, and circular ones are bounded by ±π.

    Parameters
    ----------
    trace : arviz.InferenceData or xarray.DataTree
        Whole, or cut to some chains and draws.
    model : pymc.Model or bambi.Model, optional
        With the data that were sampled; by default that of the enclosing ``with`` block. It is
        not needed if nutpie stored both the gradients and the unconstrained draws.
    bounds : mapping of str to (lower, upper), or sequence of these pairs, optional
        Any limits that the model sets by a `Potential`, by variable or for each coordinate.

    Returns
    -------
    Draws
    """
    run = Trace.of(trace)
    if model is None and "pymc" in sys.modules:
        model = require("pymc").Model.get_context(error_if_none=False)
    gradient, free = run.statistic("gradient", 3), run.statistic("unconstrained_draw", 3)
    labels = [] if gradient is None else _nutpie_labels(run, gradient.shape[2])
    known = is_model(model)
    if gradient is not None and free is not None:
        names = labels or indexed_names("x", free.shape[2:])
        position = {name: free[..., j] for j, name in enumerate(names)}
        target = _target_for_stored(run, model, free, labels) if known else None
    elif known:
        position, gradient, target = _from_model(run, model, gradient, labels)
    else:
        chains, length = next(iter(run.posterior.values())).shape[:2]
        raise InputError(
            f"The trace holds {chains} chain{'s' * (chains > 1)} of {length:,} draws, but no "
            "unconstrained draws with gradients. Pass the model too, as "
            "zv.from_pymc(trace, model), or run nutpie with store_gradient=True and "
            "store_unconstrained=True. For another library, call zv.from_numpyro(mcmc), "
            "zv.read_stan(fit) or zv.from_emcee(sampler)."
        )
    quantities = {name: array for name, array in run.posterior.items() if not name.endswith("__")}
    return draws_from_variables(
        position,
        gradient,
        quantities,
        bounds=bounds,
        target=target,
        axes={name: axes_of(array) for name, array in quantities.items()},
        diverging=run.diverging,
        angles=list(filter(_CIRCULAR.search, position)),
        index=run.index,
    )


def is_model(model: Any) -> bool:
    """Whether `model` is a model of PyMC or Bambi."""
    return bambi.is_bambi(model) or hasattr(model, "value_vars")


def _from_model(
    run: Trace, model: Any, stored_gradient: Array | None, labels: list[str]
) -> tuple[dict[str, Array], Array | None, RunTarget | None]:
    """Return the continuous value variables, the gradient in them, and the target if any."""
    posterior, shifted = run.posterior, run.interface == "bambi"
    if bambi.is_bambi(model):
        built = bambi.pymc_model(model)
        posterior, shifted, model = bambi.with_centred_intercepts(posterior, model), False, built
    if not model.continuous_value_vars:
        return {}, None, None
    stored = _as_in_model({**posterior, **run.unconstrained}, model)
    stored = bambi.with_offsets(stored, model) if run.interface == "bambi" else stored
    values, recorded = _value_variables(model, stored), _recorded_density(run, model)
    if shifted:
        density = compiled_density(model)
        values = bambi.with_recovered_intercepts(values, stored, model, density, recorded)
    position = {variable.name: values[variable.name] for variable in model.continuous_value_vars}
    columns = _nutpie_columns({name: a.shape[2:] for name, a in position.items()}, labels)
    own = None if stored_gradient is None or columns is None else stored_gradient[..., columns]
    try:
        density = density if shifted else compiled_density(model)
        gradient = _checked_gradient(run, model, density, values)
    except InputError:
        if own is None:
            raise
        return position, own, None  # nutpie's gradient is that of the density that it sampled
    shapes = [array.shape[2:] for array in position.values()]
    target = as_target(density, shapes, np.arange(gradient.shape[2]))
    return position, gradient if own is None else own, None if model.discrete_value_vars else target


def _target_for_stored(run: Trace, model: Any, free: Array, labels: list[str]) -> RunTarget | None:
    """Return the model's density in nutpie's coordinates, if it is the one that was sampled."""
    model = bambi.pymc_model(model) if bambi.is_bambi(model) else model
    start = model.initial_point()
    shapes = {variable.name: start[variable.name].shape for variable in model.value_vars}
    columns, recorded = _nutpie_columns(shapes, labels), _recorded_density(run, model)
    if columns is None or recorded is None:
        return None
    try:
        target = as_target(compiled_density(model), list(shapes.values()), columns)
    except InputError:
        return None
    found = target.log_density(free.reshape(-1, len(columns)))
    return target if same_density(found, recorded) else None


def _nutpie_labels(run: Trace, dim: int) -> list[str]:
    gradient = run.statistics["gradient"]
    labels = gradient[gradient.dims[-1]].to_numpy().tolist()
    return labels if len({label for label in labels if isinstance(label, str)}) == dim else []


def _nutpie_columns(shapes: Mapping[str, tuple[int, ...]], labels: list[str]) -> Array | None:
    """Return where nutpie keeps each of the model's coordinates, since its order may differ."""
    ours = [
        f"{name}_{'.'.join(map(str, index))}" if index else name
        for name, shape in shapes.items()
        for index in np.ndindex(shape)
    ]
    column = {label: j for j, label in enumerate(labels)}
    return np.array([column[label] for label in ours]) if sorted(ours) == sorted(column) else None


def _as_in_model(arrays: Mapping[str, Any], model: Any) -> dict[str, Array]:
    """Return the variables with their axes and labels in the model's order."""
    ordered = {}
    for name, array in arrays.items():
        dims = tuple(model.named_vars_to_dims.get(name, ()))
        if dims and len(dims) == array.ndim - 2 and set(dims) == set(array.dims[2:]):
            labels = {dim: list(model.coords[dim]) for dim in dims if model.coords.get(dim)}
            array = in_order(array, labels).transpose(*DRAW_DIMS, *dims)
        ordered[name] = array.to_numpy()
    return ordered


def _value_variables(model: Any, stored: Variables) -> dict[str, Array]:
    """Return the draws of every value variable, transforming those that were not kept."""
    names = {rv: model.rvs_to_values[rv].name for rv in model.free_RVs}
    values = {name: stored[name] for name in names.values() if name in stored}
    missing = [rv for rv, name in names.items() if name not in values]
    if not missing:
        return values
    absent = [rv.name for rv in model.free_RVs if rv.name not in stored]
    if absent:
        raise InputError(
            f"The trace lacks the model's free variables {listed(absent)}. Pass the model that "
            "was sampled, and keep all its free variables in var_names."
        )
    # A transform may depend on other variables, as that of Uniform(0, a) does.
    outputs = [model.rvs_to_transforms[rv].forward(rv, *rv.owner.inputs) for rv in missing]
    draws = [stored[rv.name] for rv in model.free_RVs]
    for rv, free in zip(missing, Graph.of(model.free_RVs, outputs).at(draws), strict=True):
        if not np.isfinite(free).all():
            raise InputError(
                f"Some draws of {rv.name} lie on or beyond the edge of its support in this model. "
                f"Pass the model that was sampled. If they were rounded: {_KEEP_UNCONSTRAINED}"
            )
        values[names[rv]] = free
    for rv in missing:
        if not _CIRCULAR.search(names[rv]):
            _require_one_to_one(model, rv, values[names[rv]], draws)
    return values


def _require_one_to_one(model: Any, rv: Any, free: Array, draws: list[Array]) -> None:
    """Refuse a transform that folds the sampler's space, so that `forward` cannot undo it.

    The draws would then end at a fold where the density does not vanish. It is sought just
    beyond their range, since a fold farther out does no harm.
    """
    transform, value = model.rvs_to_transforms[rv], model.rvs_to_values[rv].type()
    parts = getattr(transform, "transform_list", [transform])
    if all(getattr(part, "name", None) in _BIJECTIONS for part in parts):
        return
    again = transform.forward(transform.backward(value, *rv.owner.inputs), *rv.owner.inputs)
    spread = free.std(axis=(0, 1))
    probes = np.array([[free.min(axis=(0, 1)) - spread, free.max(axis=(0, 1)) + spread]])
    others = [np.repeat(array[:1, :1], 2, axis=1) for array in draws]
    (found,) = Graph.of([value, *model.free_RVs], [again], small=True).at([probes, *others])
    if (np.isfinite(found) & (np.abs(found - probes) > 0.1 * spread + 1e-6 * np.abs(probes))).any():
        raise InputError(
            f"The transform of {rv.name} is not one to one, so the sampler's own draws cannot be "
            f"recovered from the trace. Give it a transform that is. If the density is proper on "
            f"the transformed scale, this also works: {_KEEP_UNCONSTRAINED}"
        )


def _recorded_density(run: Trace, model: Any) -> Array | None:
    """Return the log density at each draw, where the sampler noted it."""
    if model.discrete_value_vars or _OTHER_STEPS & run.statistics.keys():
        return None
    recorded = run.statistic("lp")
    return run.statistic("logp") if recorded is None else recorded


def _checked_gradient(run: Trace, model: Any, density: Graph, values: Variables) -> Array:
    """Return ∇log π at the draws, provided that the model agrees with the trace."""
    found, gradient = density.at([values[variable.name] for variable in model.value_vars])
    recorded, changed = _recorded_density(run, model), _changed_data(run, model)
    # Some samplers record the potential energy under the name of the log density.
    signed = [] if recorded is None else [recorded, -recorded]
    if changed and not any(identical_density(found, series) for series in signed):
        raise InputError(
            f"The model's data {listed(changed)} differ from those in the trace. {RESTORE_MODEL}"
        )
    if signed and not any(same_density(found, series) for series in signed):
        raise InputError(
            f"The model does not give the log densities that the trace holds. {RESTORE_MODEL}"
        )
    return gradient


def _changed_data(run: Trace, model: Any) -> list[str]:
    """Name the data in the density that are not as the trace holds them."""
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    used = set(ancestors([*model.basic_RVs, *model.potentials, *observed.values()]))
    current = {
        "constant_data": {data.name: data for data in model.data_vars if data in used},
        "observed_data": observed,
    }
    changed = []
    for group, variables in current.items():
        for name in variables.keys() & run.data[group].keys():
            now, then = _value_of(variables[name]), run.data[group][name].to_numpy()
            if now is not None and then.dtype.kind in "biuf" and not _same_data(now, then):
                changed.append(name)
    return sorted(changed)


def _value_of(variable: Any) -> Array | None:
    try:
        return np.asarray(require("pymc.pytensorf").extract_obs_data(variable))
    except TypeError:  # a symbolic observation, which the trace cannot hold either
        return None


def _same_data(now: Array, then: Array) -> bool:
    """Whether data are the same, to the rounding of single precision and whatever their shape."""
    same_size = now.size == then.size
    return same_size and np.allclose(now.ravel(), then.ravel(), 2e-7, 0, equal_nan=True)
