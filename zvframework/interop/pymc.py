"""What `pymc.sample`, `nutpie.sample` and Bambi's `fit` return."""

import re
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from zvframework._utils.arrays import Array, indexed_names
from zvframework._utils.extras import require
from zvframework._utils.labelled import DRAW_DIMS, axes_of, in_order
from zvframework._utils.memory import explained_shortage
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, listed
from zvframework.interop import bambi
from zvframework.interop.density import USE_DOUBLE, RunTarget, same_density
from zvframework.interop.pymc_record import checked_gradient, recorded_density, snapshots
from zvframework.interop.pytensor import RESTORE_MODEL, Snapshot, as_target
from zvframework.interop.traces import Trace
from zvframework.interop.variables import Variables, draws_from_variables

_KEEP_UNCONSTRAINED = 'Sample with idata_kwargs={"include_transformed": True}.'
CIRCULAR = re.compile(r"_circular__(_[\d.]+)?$")  # a value variable, or nutpie's element of one
# PyMC's transforms that are known to be one to one, and so need not be tried.
_BIJECTIONS = {
    *("log", "logodds", "interval", "log_exp_m1", "ordered", "simplex", "sumto1", "zerosum"),
    *("cholesky-cov-packed", "cholesky_corr"),
}

_Read: TypeAlias = tuple[dict[str, Array], Array | None, RunTarget | None]


@explained_shortage(blas=False)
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
        Whole, or cut to some chains and draws. Of an interrupted run, the finished draws are used.
    model : pymc.Model or bambi.Model, optional
        By default that of the enclosing ``with`` block. If `pymc.set_data` has changed it, the
        trace's data are used, provided that its log densities confirm them. It is not needed if
        nutpie stored both the gradients and the unconstrained draws.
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
    elif model is not None:
        raise InputError(
            f"A trace's model must be PyMC's or Bambi's, but this is a {type(model).__name__}. "
            "Of a NumPyro run, pass the MCMC object itself; of a Stan run, the fit or its files."
        )
    else:
        chains, length = next(iter(run.posterior.values())).shape[:2]
        raise InputError(
            f"The trace holds {chains} chain{'s' * (chains > 1)} of {length:,} draws, but no "
            "unconstrained draws with gradients. Pass the model by name, as "
            "zv.summary(trace, model=model), since an estimate's second argument is f; or pass "
            "zv.from_pymc(trace, model) in place of the trace; or run nutpie with "
            "store_gradient=True and store_unconstrained=True. For another library, call "
            "zv.from_numpyro(mcmc), zv.read_stan(fit), zv.from_stan or zv.from_emcee."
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
        angles=list(filter(CIRCULAR.search, position)),
        index=run.index,
    )


def is_model(model: Any) -> bool:
    """Whether `model` is a model of PyMC or Bambi."""
    return bambi.is_bambi(model) or hasattr(model, "value_vars")


def _from_model(run: Trace, model: Any, stored_gradient: Array | None, labels: list[str]) -> _Read:
    """Return the continuous value variables, the gradient in them, and the target if any."""
    posterior, shifted = run.posterior, run.interface == "bambi"
    if bambi.is_bambi(model):
        built = bambi.pymc_model(model)
        posterior, shifted, model = bambi.with_centred_intercepts(posterior, model), False, built
    if not model.continuous_value_vars:
        return {}, None, None

    def read(snapshot: Snapshot, lenient: bool) -> _Read:
        stored = _as_in_model({**posterior, **run.unconstrained}, snapshot)
        stored = bambi.with_offsets(stored, snapshot) if run.interface == "bambi" else stored
        values, compiled = _value_variables(snapshot, stored), cache(snapshot.density)
        if shifted:
            recorded = recorded_density(run)
            values = bambi.with_recovered_intercepts(values, stored, model, compiled(), recorded)
        position = {v.name: values[v.name] for v in model.continuous_value_vars}
        columns = _nutpie_columns({name: a.shape[2:] for name, a in position.items()}, labels)
        own = None if stored_gradient is None or columns is None else stored_gradient[..., columns]
        try:
            gradient = checked_gradient(run, snapshot, compiled(), values)
        except InputError:
            if own is None or not lenient:
                raise
            return position, own, None  # nutpie's gradient is that of the density that it sampled
        shapes = [array.shape[2:] for array in position.values()]
        target = as_target(compiled(), shapes, np.arange(gradient.shape[2]))
        gradient = gradient if own is None else own
        return position, gradient, None if model.discrete_value_vars else target

    *restored, current = snapshots(run, model)
    for snapshot in restored:
        with suppress(InputError):
            return read(snapshot, lenient=False)
    return read(current, lenient=True)


def _target_for_stored(run: Trace, model: Any, free: Array, labels: list[str]) -> RunTarget | None:
    """Return the model's density in nutpie's coordinates, if it is the one that was sampled."""
    model = bambi.pymc_model(model) if bambi.is_bambi(model) else model
    start = model.initial_point()
    shapes = {variable.name: start[variable.name].shape for variable in model.value_vars}
    columns, recorded = _nutpie_columns(shapes, labels), recorded_density(run)
    if columns is None or recorded is None:
        return None
    for snapshot in snapshots(run, model):
        with suppress(InputError):
            target = as_target(snapshot.density(), list(shapes.values()), columns)
            if same_density(target.log_density(free.reshape(-1, len(columns))), recorded):
                return target
    return None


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


def _as_in_model(arrays: Mapping[str, Any], snapshot: Snapshot) -> dict[str, Array]:
    """Return the variables with their axes and labels in the model's order."""
    model, ordered = snapshot.model, {}
    coords = {dim: list(at) for dim, at in model.coords.items() if at} | dict(snapshot.coords)
    for name, array in arrays.items():
        dims = tuple(model.named_vars_to_dims.get(name, ()))
        if dims and len(dims) == array.ndim - 2 and set(dims) == set(array.dims[2:]):
            labels = {
                dim: coords[dim] for dim in dims if len(coords.get(dim, ())) == array.sizes[dim]
            }
            array = in_order(array, labels).transpose(*DRAW_DIMS, *dims)
        ordered[name] = array.to_numpy()
    return ordered


def _value_variables(snapshot: Snapshot, stored: Variables) -> dict[str, Array]:
    """Return the draws of every value variable, transforming those that were not kept."""
    model = snapshot.model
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
    for rv, free in zip(missing, snapshot.of_variables(outputs).at(draws), strict=True):
        if not np.isfinite(free).all():
            raise InputError(
                f"Some draws of {rv.name} lie on or beyond the edge of its support in this model. "
                f"{RESTORE_MODEL} If they were rounded: {_KEEP_UNCONSTRAINED}"
                + (f" {USE_DOUBLE}" if free.dtype == np.float32 else "")
            )
        values[names[rv]] = free
    for rv in missing:
        if not CIRCULAR.search(names[rv]):
            _require_one_to_one(snapshot, rv, values[names[rv]], draws)
    return values


def _require_one_to_one(snapshot: Snapshot, rv: Any, free: Array, draws: list[Array]) -> None:
    """Refuse a transform that folds the sampler's space, so that `forward` cannot undo it.

    The draws would then end at a fold where the density does not vanish. It is sought just
    beyond their range, since a fold farther out does no harm.
    """
    model = snapshot.model
    transform, value = model.rvs_to_transforms[rv], model.rvs_to_values[rv].type()
    parts = getattr(transform, "transform_list", [transform])
    if all(getattr(part, "name", None) in _BIJECTIONS for part in parts):
        return
    again = transform.forward(transform.backward(value, *rv.owner.inputs), *rv.owner.inputs)
    spread = free.std(axis=(0, 1))
    probes = np.array([[free.min(axis=(0, 1)) - spread, free.max(axis=(0, 1)) + spread]])
    others = [np.repeat(array[:1, :1], 2, axis=1) for array in draws]
    (found,) = snapshot.of_variables([again], first=[value], small=True).at([probes, *others])
    if (np.isfinite(found) & (np.abs(found - probes) > 0.1 * spread + 1e-6 * np.abs(probes))).any():
        raise InputError(
            f"The transform of {rv.name} is not one to one, so the sampler's own draws cannot be "
            f"recovered from the trace. Give it a transform that is. If the density is proper on "
            f"the transformed scale, this also works: {_KEEP_UNCONSTRAINED}"
        )
