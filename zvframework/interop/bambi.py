"""Undoing what Bambi does to a trace after PyMC has sampled it.

Bambi samples a group effect as an offset times a scale, and drops the offsets. It also centres
the predictors, and afterwards subtracts (their means)·(their coefficients) from the intercept.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.extras import require
from zvframework.errors import InputError
from zvframework.interop.density import same_density
from zvframework.interop.pytensor import Graph, Snapshot
from zvframework.interop.variables import flatten

_DRAWS_PER_UNKNOWN, _LEAST_DRAWS = 8, 200  # from which the predictors' means are recovered


def is_bambi(model: Any) -> bool:
    """Whether `model` is a `bambi.Model`."""
    return hasattr(model, "formula") and hasattr(model, "backend")


def pymc_model(model: Any) -> Any:
    """Return the PyMC model behind a Bambi model."""
    if getattr(model.backend, "model", None) is None:
        model.build()
    return model.backend.model


def with_centred_intercepts(posterior: Mapping[str, Any], model: Any) -> dict[str, Any]:
    """Return the `DataArray`s of a posterior with each intercept as it was sampled."""
    name_of, restored = require("bambi.utils").get_aliased_name, dict(posterior)
    for backend in model.backend.distributional_components.values():
        part = backend.component
        if not (part.intercept_term and part.common_terms and model.center_predictors):
            continue
        name, terms = name_of(part.intercept_term), map(name_of, part.common_terms.values())
        try:
            intercept = posterior[name]
            columns = [posterior[term].transpose(*intercept.dims, ...).to_numpy() for term in terms]
        except KeyError as error:
            raise InputError(
                f"The trace lacks the term {error}. Pass the Bambi model that was fitted."
            ) from None
        coefficients = np.concatenate([c.reshape(*intercept.shape, -1) for c in columns], axis=-1)
        restored[name] = intercept + coefficients @ backend.design_matrix_without_intercept.mean(0)
    return restored


def with_offsets(stored: Mapping[str, Array], snapshot: Snapshot) -> dict[str, Array]:
    """Add the offset of each group effect, which is the effect over its value at an offset of 1."""
    model = snapshot.model
    effects = {
        rv.name: rv.name.removesuffix("_offset")
        for rv in model.free_RVs
        if rv.name not in stored and rv.name.removesuffix("_offset") in stored
    }
    restored = dict(stored) | {name: np.ones_like(stored[e]) for name, e in effects.items()}
    if any(rv.name not in restored for rv in model.free_RVs):
        return dict(stored)  # the caller says what is missing
    for name, effect in effects.items():  # in the model's order, since a scale may be an effect
        graph = snapshot.of_variables([model[effect]], small=True)
        restored[name] = stored[effect] / graph.at([restored[rv.name] for rv in model.free_RVs])[0]
    return restored


def with_recovered_intercepts(
    values: Mapping[str, Array],
    stored: Mapping[str, Array],
    model: Any,
    density: Graph,
    recorded: Array | None,
) -> dict[str, Array]:
    """Centre the intercepts when only Bambi's PyMC model is given, which lacks the means.

    The shift is linear in the coefficients. Its slopes are first those that make the draws most
    probable, and then those that reproduce the `recorded` log densities, which they must do.
    """
    from scipy import optimize

    refusal = InputError(
        "Bambi has shifted the intercept of this trace, and the PyMC model does not say by how "
        "much. Pass the Bambi model itself in place of model.backend.model, or build it with "
        "center_predictors=False."
    )
    if recorded is None or np.isnan(recorded).any():
        raise refusal
    names = [variable.name for variable in model.value_vars]
    if any(same_density(s * density.at([values[n] for n in names])[0], recorded) for s in (1, -1)):
        return dict(values)
    intercepts = [name for name in names if name.endswith("Intercept")]
    terms = [rv.name for rv in model.free_RVs if "|" not in rv.name and rv.name not in intercepts]
    if not intercepts or not terms or model.discrete_value_vars:
        raise refusal
    coefficients = flatten({name: stored[name] for name in terms}).reshape(recorded.size, -1)
    basis = np.linalg.qr(coefficients)[0] * np.sqrt(recorded.size)
    shifted = np.concatenate([np.full(values[n][0, 0].size, n in intercepts) for n in names])
    x = flatten({name: values[name] for name in names}).reshape(recorded.size, -1)
    shape = (basis.shape[1], int(shifted.sum()))
    count = min(len(x), max(_LEAST_DRAWS, _DRAWS_PER_UNKNOWN * shape[0] * shape[1]))
    rows = np.linspace(0, len(x) - 1, count).astype(int)
    cuts = np.cumsum([values[name][0, 0].size for name in names])[:-1]

    def moved(slopes: Array, rows: Array | slice, leading: tuple[int, ...]) -> list[Array]:
        points = x[rows].copy()
        points[:, shifted] += basis[rows] @ slopes.reshape(shape)
        parts = zip(np.split(points, cuts, axis=1), names, strict=True)
        return [part.reshape(*leading, *values[name].shape[2:]) for part, name in parts]

    def evaluate(slopes: Array) -> tuple[Array, Array]:
        """Return the log densities, and their derivatives in the slopes."""
        (found,), (gradient,) = density.at(moved(slopes, rows, (1, count)))
        return found, (basis[rows, :, None] * gradient[:, None, shifted]).reshape(count, -1)

    def loss(slopes: Array) -> tuple[float, Array]:
        found, derivatives = evaluate(slopes)
        return -found.mean(), -derivatives.mean(axis=0)

    with np.errstate(all="ignore"):
        slopes = optimize.minimize(loss, np.zeros(shape).ravel(), jac=True).x
        wanted = recorded.ravel()[rows]
        # Some samplers record the potential energy.
        wanted = min(wanted, -wanted, key=lambda w: abs(w.mean() + loss(slopes)[0]))
        if np.isfinite(loss(slopes)[0]) and np.isfinite(wanted).all():
            slopes = optimize.least_squares(
                lambda s: evaluate(s)[0] - wanted, slopes, lambda s: evaluate(s)[1], xtol=1e-14
            ).x
    if count <= 2 * len(slopes) or not same_density(evaluate(slopes)[0], wanted):
        raise refusal
    return dict(zip(names, moved(slopes, slice(None), recorded.shape), strict=True))
