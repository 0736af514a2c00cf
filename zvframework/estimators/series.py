"""The parts of a result that come from the series behind it, and how they survive pickling."""

from __future__ import annotations

from copy import deepcopy
from functools import cached_property
from typing import Any, SupportsIndex, TypeVar

import numpy as np
from attrs import evolve

from zvframework._utils.arrays import Array, is_lazy
from zvframework._utils.execution import is_portable
from zvframework._utils.memory import explained_shortage, require_memory
from zvframework.diagnostics.mixing import rhat
from zvframework.draws.draws import Draws
from zvframework.errors import InputError
from zvframework.estimators.renormalized import Recorded, Renormalized

FEWER_ROWS = "Take some of the quantities first, as result[names] does."
_Part = TypeVar("_Part")


class Series:
    """The base of `Result`, which holds these fields."""

    __slots__ = ("__dict__",)  # for the cached properties

    _sd: Array | None
    _function: Renormalized | None
    _draws: Draws | None

    @property
    def mean(self) -> Array:
        """The estimates."""
        raise NotImplementedError

    @property
    @explained_shortage(FEWER_ROWS)
    def coefficients(self) -> Array:
        """θ of f + uᵀθ, shape (m, k), for the trial functions as written."""
        return frozen_view(required(self._function).coefficients)

    @property
    def control_names(self) -> tuple[str, ...]:
        """A label for each column of `coefficients`."""
        return required(self._function).control_names

    @cached_property
    @explained_shortage(FEWER_ROWS)
    def series(self) -> Array:
        """The renormalised series f + uᵀθ, shape (chain, draw, m)."""
        function, draws = stored_series(self)
        return frozen_view(function.series(draws))

    @cached_property
    @explained_shortage(FEWER_ROWS)
    def plain_series(self) -> Array:
        """The series of f itself, shape (chain, draw, m)."""
        function, draws = stored_series(self)
        return frozen_view(Renormalized(function.quantities, ()).series(draws))

    @property
    def weights(self) -> Array | None:
        """The importance weights that go with the series, shape (chain, draw), if any."""
        return stored_series(self)[1].weights

    @cached_property
    @explained_shortage(FEWER_ROWS)
    def variance_reduction(self) -> Array:
        """1 − Var(f + uᵀθ) / Var(f): the share of the variance per draw that was removed."""
        sd = required(self._sd)
        residuals = ((self.series - self.mean) / np.where(sd > 0, sd, 1.0)).reshape(-1, len(sd))
        weights = None if self.weights is None else self.weights.ravel()
        return np.where(sd > 0, 1 - np.average(residuals**2, axis=0, weights=weights), 0.0)

    @cached_property
    def rhat(self) -> Array:
        """The rank-normalised split R-hat of f."""
        return rhat(self.plain_series)

    def __copy__(self) -> Any:
        return _with(self, self._function, self._draws)

    def __deepcopy__(self, memo: dict[int, Any]) -> Any:
        try:
            parts = deepcopy((self._function, self._draws), dict(memo))
        except Exception:  # the user's code may hold a lock or an open file
            parts = _without_code(self)
        return _with(self, *parts)

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        portable = is_portable((self._function, self._draws))
        return object.__reduce_ex__(self if portable else _with(self, *_without_code(self)), 2)


def frozen_view(array: Array) -> Array:
    """Return a view that cannot be written to."""
    view = array.view()
    view.flags.writeable = False
    return view


def required(part: _Part | None) -> _Part:
    """Return a part that only the mean of a series has."""
    if part is None:
        raise InputError(
            "This result is not the mean of a stored series, so it has only estimates and "
            "their errors. Ask the result that it was derived from."
        )
    return part


def stored_series(result: Series) -> tuple[Renormalized, Draws]:
    """Return the function whose mean a result is, and the draws that it was averaged on."""
    if isinstance(result._function, Recorded) and result._function.loss:
        raise InputError(
            "This copy of a result has no series, and so no rhat, weights, variance_reduction or "
            "traces. The code of f, the target or the controls could not be pickled, nor could "
            f"its values be stored: {result._function.loss} Ask the original result, or define "
            "that code at the top of a module."
        )
    return required(result._function), required(result._draws)


def _with(result: Any, function: Renormalized | None, draws: Draws | None) -> Any:
    return evolve(result, function=function, draws=draws)


def _without_code(result: Series) -> tuple[Renormalized | None, Draws | None]:
    """Return stand-ins for the function and the draws, which hold nothing but arrays."""
    function, draws = result._function, result._draws
    if function is None or draws is None:
        return function and Recorded.of(function), None
    if is_lazy(draws.x):
        return Recorded.of(function, loss="The draws are not in memory."), None
    try:
        # Two series, and their copies in the pickle.
        require_memory(4.0 * draws.size * len(result.mean), "They", FEWER_ROWS)
        recorded = Recorded.of(function, result.plain_series, result.series)
    except Exception as error:  # the user's code may no longer run
        return Recorded.of(function, loss=f"{error!r}."), None
    rows = np.zeros((draws.chains, draws.length, 1))
    return recorded, Draws(rows, log_weights=draws.log_weights, design=draws.design)
