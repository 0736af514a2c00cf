"""Draws from the power posteriors prior × likelihoodᵗ, for t from 0 to 1."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array, as_float, require_finite
from zvframework._utils.labelled import draws_first, is_data_array
from zvframework.draws.draws import Draws
from zvframework.draws.inputs import as_per_draw
from zvframework.errors import InputError

MOST_TEMPERATURES = 2000  # ends a schedule that would never reach 1, as under an improper prior


@frozen(eq=False)
class _Rung:
    """The draws at one temperature, and the log likelihood and its gradient at each."""

    draws: Draws
    log_likelihood: Array
    slope: Array


@frozen(init=False, eq=False, repr=False)
class Tempered:
    """Draws at each of T temperatures, from `zv.temper` or from any other sampler.

    Parameters
    ----------
    temperatures : array, shape (T,)
        Rising from 0, the prior, to 1, the posterior.
    x : array, shape (T, chain, draw, dim) or (T, draw, dim)
    log_likelihood : array, shape (T, chain, draw) or (T, draw)
        With all its constants, and not multiplied by the temperature.
    likelihood_gradient, prior_gradient : array shaped like `x`
        The gradients of the log likelihood and of the log prior.
    log_weights : array shaped like `log_likelihood`, optional
        The particles' weights, up to a constant at each temperature.
    bounds : optional
        As for `Draws`.
    """

    temperatures: Array
    _rungs: tuple[_Rung, ...]

    def __init__(
        self,
        temperatures: Any,
        x: Any,
        log_likelihood: Any,
        likelihood_gradient: Any,
        prior_gradient: Any,
        *,
        log_weights: Any = None,
        bounds: Any = None,
    ) -> None:
        ladder = as_temperatures(temperatures)
        given = {
            "x": x,
            "log_likelihood": log_likelihood,
            "likelihood_gradient": likelihood_gradient,
            "prior_gradient": prior_gradient,
        } | ({} if log_weights is None else {"log_weights": log_weights})
        arrays = {
            name: as_float(_by_temperature(values, len(ladder)), name)
            for name, values in given.items()
        }
        for name, array in arrays.items():
            if array.ndim < 2 or len(array) != len(ladder):
                raise InputError(
                    f"{name} has shape {array.shape}, but its first axis must run over the "
                    f"{len(ladder)} temperatures. If the last does, use np.moveaxis({name}, -1, 0)."
                )
            if "gradient" in name and array.shape != arrays["x"].shape:
                raise InputError(
                    f"{name} has shape {array.shape}, but x has shape {arrays['x'].shape}. Pass "
                    "one partial derivative for each draw and coordinate."
                )
        rungs = []
        for i, t in enumerate(ladder):
            try:
                rungs.append(_rung(t, bounds, **{name: array[i] for name, array in arrays.items()}))
            except InputError as error:
                raise InputError(f"At temperature {t:.3g}, number {i}: {error}") from None
        self.__attrs_init__(ladder, tuple(rungs))

    def at(self, temperature: float) -> Draws:
        """Return draws from the power posterior, whose one quantity is the log likelihood.

        Between the sampled temperatures, they are those from the next below, reweighted.

        Parameters
        ----------
        temperature : float
            Between 0 and 1.

        Returns
        -------
        Draws
        """
        if not 0 <= temperature <= 1:
            raise InputError(f"A temperature lies between 0 and 1, but this is {temperature!r}.")
        i = int(np.searchsorted(self.temperatures, temperature, "right")) - 1
        rung, step = self._rungs[i], temperature - self.temperatures[i]
        draws, log_weights = rung.draws, rung.draws.log_weights
        if step:
            log_weights = step * rung.log_likelihood + (0 if log_weights is None else log_weights)
        return Draws(
            draws.x,
            draws.gradient + step * rung.slope,
            quantities={"log_likelihood": rung.log_likelihood},
            log_weights=log_weights,
            bounds=draws.bounds,
            design=draws.design,
        )

    def schedule(self, overlap: float = 0.99) -> Array:
        """Return temperatures whose neighbours overlap this much, for `zv.evidence` or a new run.

        Parameters
        ----------
        overlap : float
            The share of the draws that stay effective on reweighting from one temperature to the
            next: the conditional effective sample size of Zhou et al. (2016).

        Returns
        -------
        array
            Rising from 0 to 1.
        """
        ladder = [0.0]
        while ladder[-1] < 1:
            draws = self.at(ladder[-1])
            log_likelihood = draws.quantities["log_likelihood"]
            ladder.append(next_temperature(ladder, log_likelihood, overlap, draws.weights))
        return np.array(ladder)

    def __repr__(self) -> str:
        return f"Tempered({len(self.temperatures)} temperatures, each with {self._rungs[0].draws})"


def _by_temperature(values: Any, count: int) -> Any:
    """Order a `DataArray` as (temperature, chain, draw, ...), and leave any other array alone."""
    if not is_data_array(values) or "draw" not in values.dims:
        return values
    values = draws_first(values)
    ladder = [dim for dim in values.dims[2:] if values.sizes[dim] == count]
    return values.transpose(*ladder[:1], ...)


def _rung(
    t: float,
    bounds: Any,
    x: Array,
    log_likelihood: Array,
    likelihood_gradient: Array,
    prior_gradient: Array,
    log_weights: Array | None = None,
) -> _Rung:
    with np.errstate(invalid="ignore"):
        gradient = prior_gradient + t * likelihood_gradient
    draws = Draws(x, gradient, log_weights=log_weights, bounds=bounds)
    values = as_per_draw(log_likelihood, draws.chains, draws.length, "log_likelihood")
    if values.ndim != 2:
        raise InputError(
            f"log_likelihood has shape {log_likelihood.shape}, but one number for each draw is "
            "needed. Sum it over the observations."
        )
    require_finite(values.reshape(-1, 1), "log_likelihood", draws.length, ["log_likelihood"])
    return _Rung(draws, values, likelihood_gradient.reshape(draws.x.shape))


def as_temperatures(temperatures: Iterable[float]) -> Array:
    """Check a ladder of temperatures."""
    ladder = np.array(as_float(temperatures, "temperatures"))
    rising = ladder.ndim == 1 and len(ladder) > 1 and (np.diff(ladder) > 0).all()
    if not rising or ladder[0] != 0 or abs(ladder[-1] - 1) > 1e-12:
        raise InputError(
            "The temperatures must rise strictly from 0 to 1, as np.linspace(0, 1, 30)**5 does, "
            f"but are {ladder}."
        )
    ladder[-1] = 1.0
    ladder.flags.writeable = False
    return ladder


def as_overlap(overlap: float) -> float:
    """Check an `overlap` argument."""
    if not 0 < overlap < 1:
        raise InputError(f"overlap must lie between 0 and 1, such as 0.9, but is {overlap!r}.")
    return overlap


def overlap_of(log_ratios: Array, weights: Array | None = None) -> float:
    """Return E[w]²/E[w²] for w = exp(log_ratios), under any weights that the draws have."""
    w = np.exp(log_ratios - log_ratios.max())
    return float(np.average(w, weights=weights) ** 2 / np.average(w * w, weights=weights))


def next_temperature(
    ladder: list[float], log_likelihood: Array, overlap: float, weights: Array | None = None
) -> float:
    """Return the temperature that has this overlap with the last, from whose draws it is found."""
    from scipy.optimize import brentq

    def surplus(log_step: float) -> float:
        return overlap_of(np.exp(log_step) * log_likelihood, weights) - overlap

    as_overlap(overlap)
    longest = np.log1p(-ladder[-1])
    if surplus(longest) >= 0:
        return 1.0
    if len(ladder) >= MOST_TEMPERATURES or surplus(-200.0) < 0:
        raise InputError(
            f"An overlap of {overlap} takes more than {MOST_TEMPERATURES:,} temperatures, or steps "
            "too small to take. Lower it, and make sure that the prior is proper."
        )
    return ladder[-1] + float(np.exp(brentq(surplus, -200.0, longest, xtol=1e-3)))
