"""A model of BridgeStan, which runs Stan's transforms and density within this process."""

from contextlib import suppress
from threading import Lock
from typing import Any

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.interop.stan.program import StanError

# Unless it was compiled with STAN_THREADS, a library has one tape for all its models' gradients.
_TAPE = Lock()


@frozen(eq=False)
class BridgeStan:
    """A `Program` around a ``bridgestan.StanModel``, which raises Stan's errors as RuntimeError."""

    model: Any

    def names(self, columns: list[str], draw: Array) -> tuple[list[str], list[str]]:
        return self.model.param_names(), self.model.param_unc_names()

    def unconstrain(self, columns: list[str], draws: Array) -> tuple[Array, Array, Array]:
        try:
            points = np.array([self.model.param_unconstrain(x) for x in _contiguous(draws)])
            values, gradients = zip(*map(self._at, points), strict=True)
        except RuntimeError as error:
            raise StanError(" ".join(str(error).split())) from None
        return np.array(values), points, np.array(gradients)

    def evaluate(self, points: Array) -> tuple[Array, Array]:
        values, gradients = np.full(len(points), -np.inf), np.full(points.shape, np.nan)
        for i, point in enumerate(_contiguous(points)):
            with suppress(RuntimeError):
                values[i], gradients[i] = self._at(point)
        return values, gradients

    def _at(self, point: Array) -> tuple[float, Array]:
        with _TAPE:
            value, gradient = self.model.log_density_gradient(point)
        return value, gradient


def _contiguous(rows: Array) -> Array:
    return np.ascontiguousarray(rows, dtype=float)
