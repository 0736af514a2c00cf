"""The arguments of `Draws`, checked against each other and laid out alike."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from zvframework._utils.arrays import (
    Array,
    as_stored,
    indexed_names,
    require_finite,
)
from zvframework._utils.labelled import axes_of, is_data_array, is_labelled, side_by_side
from zvframework._utils.memory import explained_shortage
from zvframework._utils.names import checked_axes, element_names
from zvframework.draws.design import Design
from zvframework.draws.inputs import (
    as_chains,
    as_gradient,
    as_log_weights,
    as_per_draw,
    as_records,
    checked_bounds,
    column_names,
    draw_index,
    gradient_like,
    in_draw_order,
    labelled_points,
)
from zvframework.errors import InputError
from zvframework.targets.base import Target
from zvframework.targets.checks import require_target

ON_DISK = "Use fewer draws, or pass arrays from np.load(..., mmap_mode='r'), which stay on disk."


@explained_shortage(ON_DISK, blas=False)
def checked_fields(
    x: Any,
    gradient: Any,
    quantities: Mapping[str, Any] | None,
    log_weights: Any,
    bounds: Any,
    names: Sequence[str] | None,
    target: Target | None,
    design: Design | None,
    records: Mapping[str, Any] | None,
    axes: Mapping[str, Mapping[str, Any]] | None,
    index: Mapping[str, Any] | None,
    *,
    sampled: bool,
) -> dict[str, Any]:
    """Return the fields of `Draws`. The layout of draws that we `sampled` is not in doubt."""
    if target is not None:
        require_target(target)
        bounds = target.bounds if bounds is None else bounds
    if variables := labelled_points(x):
        x, index = side_by_side(variables), index or draw_index(variables)
        gradient = None if gradient is None else gradient_like(gradient, variables)
        columns = list(element_names({n: a.shape[2:] for n, a in variables.items()}, {}))
        if quantities is None and names is None and getattr(target, "names", None) is None:
            quantities = variables
    else:
        columns = [] if is_labelled(x) else column_names(x) or []
        if columns and sorted(columns) == sorted(column_names(gradient) or ()):
            gradient = gradient[list(x.columns)]
    given = as_stored(x, "x")
    points = as_chains(given, warn_of_layout=not sampled and design is None and not variables)
    chains, length, dim = points.shape
    if target is not None and target.dim != dim:
        raise InputError(
            f"x has shape {given.shape}, which means {dim} coordinates, but the target has "
            f"{target.dim}. Pass x as (chain, draw, dim)."
        )
    if names is None:
        names = (columns or None) if target is None or target.names is None else target.names
    names = tuple(map(str, indexed_names("x", (dim,)) if names is None else names))
    if len(names) != dim or len(set(names)) != dim:
        raise InputError(f"The {dim} coordinates need {dim} different names, not {names}.")
    require_finite(points.reshape(-1, dim), "x", length, names)
    if gradient is not None:
        gradient = as_gradient(as_stored(gradient, "gradient"), given, points, names)
    design = design or Design()
    sizes = {"chain": chains, "draw": length}
    index = {d: np.asarray(i) for d, i in (index or {}).items() if len(i) == sizes.get(d)}
    if length % design.unit:
        raise InputError(
            f"The draws come in units of {design.unit}, but a chain has {length}. "
            "Keep a whole number of units."
        )

    def ordered(values: Any) -> Any:
        return in_draw_order(values, index, design)

    def per_draw(arrays: Mapping[str, Any] | None, what: str) -> dict[str, Array]:
        if arrays is not None and not hasattr(arrays, "items"):
            raise InputError(f'Each {what} needs a name: pass a dict, such as {{"a": a}}.')
        return {
            str(name): as_per_draw(ordered(values), chains, length, f"The {what} {name!r}")
            for name, values in ({} if arrays is None else arrays).items()
        }

    stored = per_draw(quantities, "quantity")
    shapes = {name: values.shape[2:] for name, values in stored.items()} or {"x": (dim,)}
    own_axes = {
        str(name): axes_of(values)
        for name, values in (quantities.items() if stored and quantities is not None else ())
        if is_data_array(values)
    }
    return {
        "x": points,
        "gradient": gradient,
        "quantities": stored,
        "log_weights": (
            None if log_weights is None else as_log_weights(ordered(log_weights), chains, length)
        ),
        "bounds": checked_bounds(bounds, points, names),
        "names": names,
        "target": target,
        "design": design,
        "records": as_records(per_draw(records, "record")),
        "axes": checked_axes(own_axes | dict(axes or {}), shapes),
        "index": index,
    }
