"""A finished run of emcee."""

from collections.abc import Callable, Sequence
from typing import Any, cast

import numpy as np
from attrs import evolve

from zvframework._utils.arrays import Array, as_count, as_float
from zvframework._utils.memory import explained_shortage
from zvframework.draws.design import Design
from zvframework.draws.draws import Draws
from zvframework.errors import InputError, listed, warn
from zvframework.interop.density import same_density
from zvframework.interop.variables import draws_from_variables, interleaved, real_variables
from zvframework.targets.base import FunctionTarget

_COMPARED = 32  # the walkers, or the moves, on which a function is compared with the run
# A walker that accepts even one proposal in ten stays put for this long once in 40,000 times.
_STEPS_TO_MOVE = 100


@explained_shortage(blas=False)
def from_emcee(
    sampler: Any,
    gradient: Callable[..., Any] | Array | None = None,
    *,
    discard: int = 0,
    thin: int = 1,
    bounds: Any = None,
    names: Sequence[str] | None = None,
) -> Draws:
    """Return the draws of an `emcee.EnsembleSampler`, or of one of its backends.

    Walkers are not independent chains. They become one chain, stored step by step, and the
    errors come from stretches of steps of the whole ensemble. The quantities are the
    parameters and the blobs.

    Parameters
    ----------
    sampler : emcee.EnsembleSampler or emcee.backends.Backend
    gradient : callable or array, optional
        A function that is called just as the log probability is, or its values in the shape of
        ``sampler.get_chain()``. By default a blob named "gradient", or else finite differences.
        With a backend, such as an HDF file, the function gets one point and no other argument.
    discard, thin : int
        As for ``get_chain``. Discard the burn-in.
    bounds : mapping of str to (lower, upper), or sequence of these pairs, optional
        Any hard limits of the prior, by name or for each coordinate.
    names : sequence of str, optional
        A name for each coordinate; by default the sampler's `parameter_names`.

    Returns
    -------
    Draws
    """
    if not hasattr(sampler, "get_chain"):
        raise InputError(
            f"Expected emcee's sampler or backend, but got a {type(sampler).__name__}. Pass the "
            "object on which run_mcmc was called."
        )
    discard, thin = as_count(discard, "discard", 0), as_count(thin, "thin")
    steps = slice(discard + thin - 1, None, thin)
    if len(range(sampler.iteration)[steps]) < 2:
        raise InputError(
            f"The sampler has made {sampler.iteration} steps, and discard={discard} with "
            f"thin={thin} leaves fewer than two. Run it for longer."
        )

    def by_walker(values: Array) -> Array:
        return values[steps].swapaxes(0, 1)

    chain, blobs = sampler.get_chain(), sampler.get_blobs()
    log_prob = sampler.get_log_prob()
    _require_live_walkers(chain, log_prob, steps)
    x = by_walker(chain)
    if blobs is None:
        derived = {}
    else:
        fields = blobs.dtype.names
        derived = real_variables({f: blobs[f] for f in fields} if fields else {"blobs": blobs})
    stored = derived.pop("gradient", None)
    gradient = stored if gradient is None else gradient
    position = _parameters(x, names, getattr(sampler, "parameter_names", None))
    quantities = {name: by_walker(values) for name, values in derived.items()}
    if shared := quantities.keys() & position.keys():
        raise InputError(
            f"Both a blob and a parameter are called {listed(shared)}. Pass other names=."
        )
    draws = draws_from_variables(
        position, None, position | quantities, ensemble=True, bounds=bounds
    )
    function = gradient if callable(gradient) else None
    target = _target(sampler, x.shape[2], function, draws.bounds)
    unchanged = target is not None and same_density(
        target.log_density(x[:_COMPARED, -1]), by_walker(log_prob)[:_COMPARED, -1]
    )
    if gradient is not None and function is None:
        slopes = as_float(gradient, "gradient")
        if slopes.shape != chain.shape and (*slopes.shape, 1) != chain.shape:
            raise InputError(
                f"gradient has shape {slopes.shape}, but sampler.get_chain() has {chain.shape}. "
                "Pass it for all steps: discard and thin are applied to both."
            )
        slopes = by_walker(slopes.reshape(chain.shape))
    elif unchanged:
        # Each walker's draws follow one another here, so that a rejection is computed once.
        slopes = cast(Array, Draws(x, target=target, design=Design()).gradient)
    elif target is not None:
        raise InputError(
            "The log probability function no longer gives the values that emcee stored: it is "
            "random, or its data have changed. Restore them, or pass the gradients as an array."
        )
    elif function is not None:
        slopes = _gradient_for_backend(function, x, by_walker(log_prob))
    else:
        raise InputError(
            "A backend keeps neither gradients nor the log probability function. Pass a gradient "
            "function or array, or emcee.EnsembleSampler(..., backend=backend)."
        )
    return evolve(draws, gradient=interleaved(slopes), target=target if unchanged else None)


def burn_in(sampler: Any) -> int:
    """Return twice the steps until every walker has had a typical log probability, or half of all.

    The doubling is for the spread of the walkers, which settles later than their level.
    """
    log_prob = sampler.get_log_prob() if sampler.iteration else np.zeros((1, 1))
    half = len(log_prob) // 2
    arrived = np.logical_or.accumulate(log_prob >= np.median(log_prob[half:])).all(axis=1)
    # Walkers that start in a small ball at the mode arrive from above.
    arrived &= np.logical_or.accumulate(log_prob <= np.median(log_prob[half:])).all(axis=1)
    return min(2 * int(np.sum(~arrived)), half)


def _require_live_walkers(chain: Array, log_prob: Array, steps: slice) -> None:
    """Refuse walkers outside the support, and warn of those that never move."""
    outside = ~np.isfinite(log_prob)
    if outside[-1].any():
        raise InputError(
            f"The log probability of {_walkers(outside[-1])} is -inf to the end: started outside "
            "the support, and never entered it. Start every walker inside, and run again."
        )
    if outside[steps].any():
        entered = 1 + np.flatnonzero(outside.any(axis=1))[-1]
        raise InputError(
            f"The log probability of {_walkers(outside[steps].any(axis=0))} is -inf, outside the "
            f"support, for up to {entered:,} steps. Pass a discard well above that."
        )
    kept = chain[steps.start :]
    stuck = (kept == kept[0]).all(axis=(0, 2))
    if len(kept) >= _STEPS_TO_MOVE and stuck.any():
        warn(
            f"In {len(kept):,} steps, {_walkers(stuck)} never moved, which biases every estimate. "
            "Start all walkers near the mode, and run again."
        )


def _walkers(chosen: Any) -> str:
    return f"walker{'s' * int(chosen.sum() > 1)} {listed(np.flatnonzero(chosen))}"


def _gradient_for_backend(function: Callable[..., Any], x: Array, log_prob: Array) -> Array:
    """Return the gradient at each draw, provided that it explains the stored log probabilities."""
    dim = x.shape[2]

    def evaluate(points: Array) -> Array:
        try:
            values = as_float([function(point) for point in np.array(points)], "gradient")
            return values.reshape(len(points), dim)
        except (TypeError, ValueError, LookupError) as error:
            raise InputError(
                f"gradient must map one point of shape ({dim},) to as many numbers, since a "
                f"backend keeps no args or parameter names, but it gave {error!r}."
            ) from error

    moved = np.ones(x.shape[:2], dtype=bool)
    moved[:, 1:] = (x[:, 1:] != x[:, :-1]).any(axis=2)
    slopes: Array = evaluate(x[moved])[np.cumsum(moved) - 1].reshape(x.shape)
    # Along the shortest moves, Simpson's rule must give the change in the log probability. Its
    # distance from the trapezoid rule bounds its own error.
    walker, step = np.nonzero(moved[:, 1:])
    moves = x[walker, step + 1] - x[walker, step]
    if not len(moves):
        return slopes
    lengths = np.linalg.norm(moves / np.maximum(x.std(axis=(0, 1)), 1e-300), axis=1)
    walker, step, moves = (a[np.argsort(lengths)[:_COMPARED]] for a in (walker, step, moves))
    trapezoid = np.vecdot(slopes[walker, step] + slopes[walker, step + 1], moves) / 2
    simpson = (trapezoid + 2 * np.vecdot(evaluate(x[walker, step] + moves / 2), moves)) / 3
    change = log_prob[walker, step + 1] - log_prob[walker, step]
    rounded = 1e-7 * np.abs(log_prob[walker, step])  # as in single precision
    allowed = np.abs(simpson - trapezoid) + 1e-3 * np.abs(change) + rounded
    if np.mean(np.abs(simpson - change) > allowed) > 0.5:
        raise InputError(
            "gradient is not that of the log probabilities that emcee stored. Check its sign, and "
            "that it has the prior and the data that were sampled."
        )
    return slopes


def _parameters(x: Array, names: Sequence[str] | None, own: Any) -> dict[str, Array]:
    """Name the coordinates, in their order."""
    dim = x.shape[2]
    if names is not None:
        if len(set(names)) != dim or len(names) != dim:
            raise InputError(
                f"The {dim} coordinates need {dim} different names, not {listed(names)}."
            )
        return {str(name): x[..., j] for j, name in enumerate(names)}
    if own:
        groups = sorted(own.items(), key=lambda item: np.min(item[1]))
        if np.array_equal(np.hstack([columns for _, columns in groups]), np.arange(dim)):
            return {name: x[..., columns] for name, columns in groups}
        owner = {
            j: f"{name}[{i}]" if np.ndim(js) else name
            for name, js in groups
            for i, j in enumerate(np.ravel(js))
        }
        return {owner.get(j, f"x[{j}]"): x[..., j] for j in range(dim)}
    return {"x": x}


def _target(
    sampler: Any, dim: int, gradient: Callable[..., Any] | None, bounds: Any
) -> FunctionTarget | None:
    """Return the sampler's own log probability as a target; a backend has none."""
    if not hasattr(sampler, "log_prob_fn"):
        return None
    wrapper = sampler.log_prob_fn

    def call(function: Callable[..., Any], x: Array) -> Any:
        points: Any = np.array(x)  # emcee lets the function write to its argument
        if sampler.params_are_named:
            points = [{name: p[j] for name, j in sampler.parameter_names.items()} for p in points]
        if sampler.vectorize:
            return function(points, *wrapper.args, **wrapper.kwargs)
        return [function(point, *wrapper.args, **wrapper.kwargs) for point in points]

    def log_density(x: Array) -> Array:
        # Blobs follow the value, but may be missing outside the support.
        values = [
            v[0] if isinstance(v, tuple | list) or np.ndim(v) else v for v in call(wrapper.f, x)
        ]
        return np.reshape(values, len(x))

    return FunctionTarget(
        log_density,
        dim,
        None if gradient is None else lambda x: np.reshape(call(gradient, x), x.shape),
        vectorized=True,
        bounds=bounds,
    )
