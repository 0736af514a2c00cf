"""The groups of an `InferenceData` or a `DataTree`, aligned with the posterior's draws."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.labelled import (
    DRAW_DIMS,
    data_arrays,
    draws_first,
    in_order,
    is_dataset,
    is_labelled,
)
from zvframework.draws.inputs import draw_index
from zvframework.errors import InputError, listed, warn

_OTHER_GROUPS = (
    *("prior", "prior_predictive", "posterior_predictive", "predictions", "warmup_posterior"),
    *("log_likelihood", "sample_stats"),
)


@frozen(eq=False)
class Trace:
    """What an adapter reads of a trace.

    Attributes
    ----------
    posterior, unconstrained, statistics : mapping of str to DataArray
        With "chain" and "draw" in front, at the posterior's draws.
    data : mapping of str to mapping of str to array
        The groups "constant_data" and "observed_data".
    index : mapping of str to array
        The labels of the chains and of the draws.
    interface : str or None
        The library that built the model, such as "bambi".
    """

    posterior: Mapping[str, Any]
    unconstrained: Mapping[str, Any]
    statistics: Mapping[str, Any]
    data: Mapping[str, Mapping[str, Any]]
    index: Mapping[str, Array]
    interface: str | None

    @classmethod
    def of(cls, trace: Any) -> Trace:
        """Read a trace, of which any group may have been sliced."""
        variables = _group(trace, "posterior")
        if not variables:
            raise InputError(f"Expected a trace with a posterior group, but got {_other(trace)}")
        ordered = {name: draws_first(array) for name, array in variables.items()}
        posterior = {name: array for name, array in ordered.items() if "draw" in array.dims}
        if not posterior:
            raise InputError(
                "The posterior has no dimension 'draw'. Select draws with a slice or a list, as "
                "in trace.sel(draw=slice(100, None))."
            )
        index, shape = draw_index(posterior), next(iter(posterior.values())).shape[:2]
        kept = _finished(posterior)

        def aligned(name: str) -> dict[str, Any]:
            arrays = {key: in_order(array, index) for key, array in _group(trace, name).items()}
            return {
                key: array[kept]
                for key, array in arrays.items()
                if array.dims[:2] == DRAW_DIMS and array.shape[:2] == shape
            }

        return cls(
            {name: array[kept] for name, array in posterior.items()},
            aligned("unconstrained_posterior"),
            aligned("sample_stats"),
            {name: _group(trace, name) for name in ("constant_data", "observed_data")},
            {dim: labels[kept[DRAW_DIMS.index(dim)]] for dim, labels in index.items()},
            trace.posterior.attrs.get("modeling_interface"),
        )

    def statistic(self, name: str, ndim: int = 2) -> Array | None:
        """Return one of the sampler's statistics; nutpie's may be present and hold only NaN."""
        array = self.statistics.get(name)
        if array is None or array.ndim != ndim or array.dtype.kind not in "biuf":
            return None
        return None if np.isnan(array.to_numpy()).all() else array.to_numpy()

    def by_step(self, name: str) -> Array | None:
        """Return a statistic of each step method that has it, shape (chain, draw, method)."""
        array = self.statistic(name)
        return self.statistic(name, 3) if array is None else array[..., None]

    @property
    def diverging(self) -> Array | None:
        """Whether a transition diverged. With several step methods, whether any of them did."""
        flags = self.by_step("diverging")
        return None if flags is None else np.asarray(np.nan_to_num(flags).any(axis=2))


def _finished(posterior: Mapping[str, Any]) -> tuple[Array | slice, slice]:
    """Return the chains and the draws to use of a run that nutpie may have padded with NaN."""
    chains, length = next(iter(posterior.values())).shape[:2]
    floats = [array for array in posterior.values() if array.dtype.kind == "f" and array.size]
    if length and not (floats and all(_blank(array[:, -1:]).any() for array in floats)):
        return slice(None), slice(None)
    blank = np.ones((chains, length), dtype=bool)
    for array in floats:
        blank &= _blank(array)
    lengths = length - np.cumprod(blank[:, ::-1], axis=1).sum(axis=1)
    if not lengths.any():
        raise InputError(
            "The trace holds no draws: the run was stopped during its warm-up, or they were all "
            "cut off. Sample again, and let it run past the warm-up."
        )
    # Chains must be equally long, so one that had hardly begun is left out.
    least = int(max(np.unique(lengths), key=lambda n: n * np.sum(lengths >= n)))
    kept = np.flatnonzero(lengths >= least)
    if lengths.min() < length:
        warn(
            f"The run was interrupted: its chains finished {listed(lengths, 8)} draws. The first "
            f"{least:,} of {len(kept)} chain{'s' * (len(kept) > 1)} are used."
        )
    return kept, slice(least)


def _blank(array: Any) -> Array:
    padding: Array = np.isnan(array.to_numpy()).all(axis=tuple(range(2, array.ndim)))
    return padding


def _other(given: Any) -> str:
    """Say what was passed in place of a trace, and what to do."""
    if groups := [name for name in _OTHER_GROUPS if _group(given, name)]:
        return (
            f"one with only {listed(groups)}. Controls need draws of the posterior, so pass what "
            "pm.sample returns."
        )
    if is_labelled(given) and (variables := data_arrays(given, "values")):
        return (
            f"only the variables {listed(variables)}, as trace.posterior, az.thin and az.extract "
            "give. Pass the whole trace, which also records what was sampled. To thin it, use "
            "trace.sel(draw=slice(None, None, 2))."
        )
    if type(given).__name__ == "MultiTrace":
        return "a MultiTrace. Convert it with pm.to_inference_data(trace, model=model)."
    return f"a {type(given).__name__}. Pass what pm.sample returns first, and then the model."


def _group(trace: Any, name: str) -> dict[str, Any]:
    group = getattr(trace, name, None)
    return data_arrays(group, name) if is_dataset(group) else {}
