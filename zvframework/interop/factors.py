"""A model of PyMC, Bambi or NumPyro as targets in unconstrained coordinates, for tempering."""

import re
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.extras import require
from zvframework.errors import InputError, listed
from zvframework.interop import bambi
from zvframework.interop.jax import JaxTarget, double_precision
from zvframework.interop.pymc import CIRCULAR, is_model
from zvframework.interop.pytensor import Snapshot, ancestors, as_target
from zvframework.targets.base import Target

_BIND = "Pass a NumPyro model with its arguments, as functools.partial(model, x, y=y)."
# Priors whose density PyMC may give only up to a constant.
_UNNORMALISED = re.compile("Custom|LKJ|CAR")


@frozen(eq=False)
class Factors:
    """The terms of a model's log density.

    Attributes
    ----------
    free, seen : list
        Those of the prior, Jacobians included; and those of the data, potentials and factors.
    product : callable
        Compiles the target that some of them make.
    regular : bool
        Whether the prior is known to be normalised, and no mixture's labels multiply the modes.
    """

    free: list[Any]
    seen: list[Any]
    product: Callable[[list[Any]], Target]
    regular: bool


def factors_of(model: Any) -> Factors:
    """Read a model of PyMC or Bambi, or a NumPyro model without arguments or its finished MCMC."""
    if is_model(model):
        return _of_pymc(bambi.pymc_model(model) if bambi.is_bambi(model) else model)
    numpyro = sys.modules.get("numpyro.infer")  # not imported unless the user has
    if numpyro is not None and isinstance(model, numpyro.MCMC):
        if model.last_state is None or getattr(model.sampler, "model", None) is None:
            raise InputError(f"This MCMC has not run a model. {_BIND}")
        return _of_numpyro(partial(model.sampler.model, *model._args, **model._kwargs))
    if numpyro is not None and callable(model):
        return _of_numpyro(model)
    raise InputError(
        f"Expected a model of PyMC, Bambi or NumPyro, but got a {type(model).__name__}. Pass the "
        "model itself and not its draws, or a prior and a likelihood as two targets."
    )


def _require_usable(free: int, seen: int, discrete: Sequence[str], flat: Sequence[str]) -> None:
    if discrete:
        raise InputError(
            f"The model has the discrete variables {listed(discrete)}, which tempering cannot "
            "sample. Sum them out, as a mixture distribution does."
        )
    if flat:
        raise InputError(
            f"The prior of {listed(flat)} is improper, so the model has no evidence: a Bayes "
            "factor would hold an arbitrary constant. Give each a proper prior, whose width you "
            "can defend, since the evidence depends on it."
        )
    if not free or not seen:
        raise InputError(
            f"The model has no {'observed' if free else 'free'} variable, so there is nothing to "
            "temper. Pass a model with parameters and with its data."
        )


def _of_pymc(model: Any) -> Factors:
    def is_flat(rv: Any) -> bool:
        if getattr(model.rvs_to_transforms[rv], "name", None) == "interval":
            return False  # between two bounds it is uniform
        # A random walk may start from a flat law.
        parts = ancestors([rv], [other for other in model.basic_RVs if other is not rv])
        own = [v.owner.op for v in parts if v.owner and (v is rv or v not in model.basic_RVs)]
        return any(type(op).__name__ in ("FlatRV", "HalfFlatRV") for op in own)

    seen = [*model.observed_RVs, *model.potentials]
    discrete = [variable.name for variable in model.discrete_value_vars]
    flat = [rv.name for rv in model.free_RVs if is_flat(rv)]
    _require_usable(len(model.free_RVs), len(seen), discrete, flat)
    start = model.initial_point()
    shapes = [start[variable.name].shape for variable in model.value_vars]
    bounds = [
        (-np.pi, np.pi) if CIRCULAR.search(variable.name) else None
        for variable in model.value_vars
        for _ in range(start[variable.name].size)
    ]

    def product(terms: list[Any]) -> Target:
        target = as_target(Snapshot(model).density(terms), shapes, np.arange(len(bounds)))
        return evolve(target, bounds=bounds)

    def is_normalised(rv: Any) -> bool:
        # Another transform than the default one, such as an ordering, cuts off part of the law.
        default = require("pymc.distributions.transforms")._default_transform(rv.owner.op, rv)
        same = type(default) is type(model.rvs_to_transforms[rv])
        return same and not _UNNORMALISED.search(type(rv.owner.op).__name__)

    mixed = any("Mixture" in type(rv.owner.op).__name__ for rv in model.basic_RVs)
    regular = all(map(is_normalised, model.free_RVs)) and not mixed and not any(bounds)
    return Factors(list(model.free_RVs), seen, product, regular)


def _of_numpyro(model: Callable[[], Any]) -> Factors:
    numpyro, util, laws = (
        require(f"numpyro{part}") for part in ("", ".infer.util", ".distributions")
    )
    jnp, seeded = require("jax.numpy"), numpyro.handlers.seed(model, 0)
    started = numpyro.handlers.substitute(seeded, substitute_fn=numpyro.infer.init_to_uniform)
    try:
        with double_precision():
            trace = numpyro.handlers.trace(started).get_trace()
    except TypeError as error:
        raise InputError(f"The model cannot be run ({error}). {_BIND}") from error
    sites = {name: site for name, site in trace.items() if site["type"] == "sample"}
    free = {name: site for name, site in sites.items() if not site["is_observed"]}

    def unmasked(law: Any) -> Any:
        wrappers = laws.MaskedDistribution | laws.ExpandedDistribution
        return unmasked(law.base_dist) if isinstance(law, wrappers) else law

    def is_flat(law: Any) -> bool:
        if isinstance(law, laws.ImproperUniform):  # between two bounds it is uniform
            support = getattr(law.support, "base_constraint", law.support)
            return not all(hasattr(support, f"{side}_bound") for side in ("lower", "upper"))
        return isinstance(law, laws.MaskedDistribution) and law._mask is False

    discrete = [name for name, site in free.items() if site["fn"].support.is_discrete]
    flat = [name for name, site in free.items() if any(map(is_flat, _layers(site["fn"])))]
    _require_usable(len(free), len(sites) - len(free), discrete, flat)
    shapes = {
        name: laws.biject_to(site["fn"].support).inverse_shape(np.shape(site["value"]))
        for name, site in free.items()
    }
    ends = np.cumsum([np.prod(shape, dtype=int) for shape in shapes.values()])

    def log_terms(x: Any) -> dict[str, Any]:
        parts = zip(shapes.items(), jnp.split(x, ends[:-1]), strict=True)
        u = {name: part.reshape(shape) for (name, shape), part in parts}
        terms, now = util.compute_log_probs(model, (), {}, util.constrain_fn(model, (), {}, u))
        for name in free:
            law, value = now[name]["fn"], now[name]["value"]
            if name.endswith("_unobserved"):  # of obs_mask, whose idle elements need some law
                terms[name] = unmasked(law).log_prob(value).sum()
            terms[name] += laws.biject_to(law.support).log_abs_det_jacobian(u[name], value).sum()
        return dict(terms)

    def product(names: list[str]) -> Target:
        def log_density(x: Any) -> Any:
            terms = log_terms(x)
            return sum(terms[name] for name in names)

        return JaxTarget(log_density, int(ends[-1]))

    regular = not any(
        isinstance(law, laws.ImproperUniform) or "Mixture" in type(law).__name__
        for site in sites.values()
        for law in _layers(site["fn"])
    ) and all(site["scale"] is None for site in free.values())
    return Factors(list(free), [name for name in sites if name not in free], product, regular)


def _layers(law: Any) -> list[Any]:
    """Return a NumPyro distribution and those that it wraps."""
    return [law, *_layers(law.base_dist)] if hasattr(law, "base_dist") else [law]
