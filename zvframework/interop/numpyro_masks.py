"""Latent elements that a mask has taken out of a NumPyro model.

`obs_mask` adds a latent site of the shape of all the data, and masks the elements that were
observed. The density is flat in those, so the sampler lets them drift without limit. They have no
posterior, and the other elements do not depend on them.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array, indexed_names
from zvframework._utils.extras import require
from zvframework.interop.density import RunTarget
from zvframework.interop.jax import CompiledDensity
from zvframework.interop.variables import Variables


def idle_elements(
    density: CompiledDensity, position: Variables, discrete: Variables, sites: Mapping[str, Any]
) -> dict[str, Array]:
    """Mark, in each masked site that has any, the elements on which the density does not depend."""
    masked = [site for site in position if _is_masked(sites.get(site, {}).get("fn"))]
    if not masked:
        return {}
    # Where they have drifted to, a transform may overflow.
    near = {site: np.tanh(np.nan_to_num(position[site])) for site in masked}
    flat = ~density.at({**position, **discrete, **near})[1].any(axis=(0, 1))
    shapes = {site: position[site].shape[2:] for site in sorted(position)}  # as JAX orders them
    parts = np.split(flat, np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()]))
    return {
        site: part.reshape(shape)
        for (site, shape), part in zip(shapes.items(), parts, strict=False)
        if site in masked and part.any()
    }


def _is_masked(law: Any) -> bool:
    """Whether an array masks the law. A plain ``mask(False)`` is a way to write a flat prior."""
    if isinstance(law, require("numpyro.distributions").MaskedDistribution) and np.ndim(law._mask):
        return True
    return hasattr(law, "base_dist") and _is_masked(law.base_dist)


def without_idle(
    idle: Variables,
    position: Variables,
    gradient: Array,
    quantities: Variables,
    target: RunTarget | None,
) -> tuple[dict[str, Array], Array, dict[str, Array], RunTarget | None]:
    """Leave out the `idle` elements. The others of their sites become variables of their own."""
    marks = [idle.get(site, np.zeros(a.shape[2:], dtype=bool)) for site, a in position.items()]
    live = ~np.concatenate(marks, axis=None)

    def evaluate(x: Array) -> tuple[Array, Array]:
        assert target is not None
        whole = np.zeros((len(x), len(live)))
        whole[:, live] = x
        values, slopes = target.log_density_and_gradient(whole)
        return values, slopes[:, live]

    restricted = None if target is None else RunTarget(evaluate, int(live.sum()))
    return _live(position, idle), gradient[..., live], _live(quantities, idle), restricted


def _live(variables: Variables, idle: Variables) -> dict[str, Array]:
    kept = {}
    for site, values in variables.items():
        if site not in idle:
            kept[site] = values
            continue
        shape, marks = values.shape[2:], idle[site]
        if marks.shape != shape:  # a simplex or a matrix has fewer coordinates than values
            marks = marks.all(axis=-1).reshape(
                *marks.shape[:-1], *[1] * (len(shape) - marks.ndim + 1)
            )
        columns = values.reshape(*values.shape[:2], -1)
        names, marks = indexed_names(site, shape), np.broadcast_to(marks, shape).ravel()
        kept |= {name: columns[..., j] for j, name in enumerate(names) if not marks[j]}
    return kept
