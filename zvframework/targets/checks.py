"""Quick checks that a target keeps its contract, made before any sampling."""

from typing import Any

import numpy as np

from zvframework._utils.arrays import Array, Function, as_count, as_float, explained_failure
from zvframework._utils.derivatives import differentiate
from zvframework._utils.options import overrides
from zvframework._utils.shortcuts import ignores_override
from zvframework.errors import InputError
from zvframework.targets.base import Target, bounded_log_density, differences

_COMPARED = 1024  # points at which a subclass is compared with its model
_SLIP = 2e-3  # the relative noise that single precision and ODE solvers leave in a gradient
_POWER = 1e4  # shortens the steps so much that they seldom span a kink
_BATCH_REMEDY = (
    "It must take a batch of shape (n, dim), one point in each row: write x[:, 0] in place of "
    "x[0] and sum with axis=1. Wrap a function written for a single point in "
    "zv.FunctionTarget(log_density, dim)."
)


def require_target(target: object) -> None:
    """Check that `target` is a `Target` with a dimension and matching names."""
    if not isinstance(target, Target):
        raise InputError(
            f"Expected an instance of zv.Target, but got {target!r}. Wrap a plain function in "
            "zv.FunctionTarget(log_density, dim), or a SciPy distribution in "
            "zv.models.Distribution."
        )
    dim = as_count(getattr(target, "dim", None), f"{type(target).__name__}.dim")
    if target.names is not None and len(target.names) != dim:
        raise InputError(f"The target has {dim} coordinates but {len(target.names)} names.")


def require_inherited(target: Target, method: str, x: Array) -> None:
    """Refuse a model's `method` where a subclass has changed the density that it was written for.

    The two densities are compared at the points `x`, so a subclass that only counts calls passes.
    """
    kind = type(target)
    if not ignores_override(kind, method, ["log_density"]):
        return
    model: Any = next(parent for parent in kind.__mro__ if method in vars(parent))
    x = x[:: 1 + len(x) // _COMPARED]
    with np.errstate(all="ignore"):
        written = model.log_density(target, x)
        spread = np.ptp(target.log_density(x) - written)
    if not spread <= 1e-6 * (1 + np.abs(written).max()):
        raise InputError(
            f"{kind.__name__} changes log_density but inherits {method} from {model.__name__}, "
            f"which knows nothing of the change. Override {method} too, or use a sampler that "
            "does not need it."
        )


def require_batched(method: Function, x: Array, shape: tuple[int, ...], what: str) -> Array:
    """Check that `method` maps each row of x to an array of `shape`, and return its values."""
    if len(x) == x.shape[1]:  # a square batch would hide code that was written for one point
        return require_batched(method, np.vstack([x, x[:1]]), shape, what)[:-1]
    given = x.copy()
    with explained_failure(what, x, _BATCH_REMEDY), np.errstate(all="ignore"):
        values = as_float(method(given), what)
        alone = as_float(method(x[-1:].copy()), what)
    if values.shape != (len(x), *shape):
        raise InputError(
            f"{what} returned shape {values.shape} for a batch of shape {x.shape}, but "
            f"{(len(x), *shape)} is needed. {_BATCH_REMEDY}"
        )
    if not np.array_equal(given, x):
        raise InputError(f"{what} changed its argument in place. Work on a copy.")
    size = np.abs(values[np.isfinite(values)]).max(initial=0.0)
    if not np.allclose(alone, values[-1:], rtol=1e-4, atol=1e-4 * size, equal_nan=True):
        raise InputError(
            f"{what} gives a point one value alone and another within a batch, so it mixes "
            f"rows or is random. {_BATCH_REMEDY}"
        )
    return values


def require_gradient(target: Target, x: Array) -> None:
    """Compare the target's own gradient with finite differences at typical points `x`."""
    if not target.has_gradient:
        return
    name = type(target).__name__
    methods: dict[str, Function] = {"gradient": target.gradient}
    if overrides(target, Target, "log_density_and_gradient"):
        methods["log_density_and_gradient"] = lambda y: target.log_density_and_gradient(y)[1]
    expected = differences(target, x, 1)
    tolerance = _SLIP * np.abs(np.nan_to_num(expected)).max(axis=0) + 1e-300
    for label, method in methods.items():
        given = require_batched(method, x, (target.dim,), f"{name}.{label}")
        tolerance = np.maximum(
            tolerance, 1e-9 * np.abs(np.nan_to_num(given)).max() * (expected == 0)
        )
        wrong = ~(np.abs(given - expected) <= tolerance) & np.isfinite(expected)
        if wrong.any():  # a kink within reach of the differences may be to blame
            wrong &= ~(np.abs(given - _close_slopes(target, x)) <= tolerance)
        faulty = wrong.sum(axis=0) >= min(2, len(x))
        if faulty.any():
            column = np.argmax(faulty)
            row = np.argmax(wrong[:, column])
            flipped = np.allclose(given[:, column], -expected[:, column], rtol=1e-2)
            raise InputError(
                f"{name}.{label} disagrees with finite differences of log_density in coordinate "
                f"{column}: {given[row, column]:.6g} against {expected[row, column]:.6g} at "
                f"x = {np.array2string(x[row], precision=4, threshold=8)}. "
                + ("Its sign is reversed. " if flipped else "")
                + "Correct the gradient, or remove it to use finite differences."
            )


def _close_slopes(target: Target, x: Array) -> Array:
    """Return ∇log π from very short steps, which are those that suit a high power of π."""
    density = bounded_log_density(target)
    return differentiate(lambda y: _POWER * density(y), x, log_density=True) / _POWER
