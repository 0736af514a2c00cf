"""A simulation as a target: the distribution of its random inputs."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from attrs import field, frozen
from scipy import special

from zvframework._utils.arrays import Array, as_points, probe_size
from zvframework.errors import InputError
from zvframework.targets.base import Target, as_dim

_REMEDY = (
    "It receives the inputs of many runs at once, dim in each row, and must return one row for "
    "each: write x[:, 0] in place of x[0], sum with axis=1, and return several outputs as a dict."
)


@frozen(eq=False)
class Simulation(Target):
    """A simulation that is written as a function of independent uniform or normal inputs.

    The draws are the inputs, and the function's outputs are the quantities to estimate. Every
    sampler and every gradient operator applies, and the function needs no derivative.

    Parameters
    ----------
    function : callable
        Maps inputs of shape (n, dim) to an array of shape (n, ...), or to a dict of such arrays.
        All its randomness must come from the inputs.
    dim : int
        The number of inputs for one run of the simulation.
    inputs : "uniform" or "normal"
        Uniform on (0, 1), or standard normal.
    """

    function: Callable[[Array], Any]
    dim: int = field(default=1, converter=as_dim)
    inputs: Literal["uniform", "normal"] = "uniform"

    def __attrs_post_init__(self) -> None:
        if not callable(self.function):
            raise InputError(f"Simulation needs a function of its inputs, not {self.function!r}.")
        if self.inputs not in ("uniform", "normal"):
            raise InputError(
                f'inputs must be "uniform" or "normal", but is {self.inputs!r}. Transform them '
                "within the function, or use zv.models.Distribution."
            )
        x = self.sample(probe_size(self.dim), np.random.default_rng(0))
        try:
            shapes = {name: np.shape(values) for name, values in self.quantities(x).items()}
        except (IndexError, TypeError, ValueError) as error:
            raise InputError(
                f"The simulation failed on inputs of shape {x.shape} with {error!r}. {_REMEDY}"
            ) from error
        for name, shape in shapes.items():
            if shape[:1] != (len(x),):
                raise InputError(
                    f"The simulation returned shape {shape} for {name} from inputs of shape "
                    f"{x.shape}. {_REMEDY}"
                )

    @property
    def bounds(self) -> tuple[float, float] | None:
        return None if self._normal else (0.0, 1.0)

    def quantities(self, x: Array) -> Mapping[str, Array]:
        outputs = self.function(x.copy())  # simulations often work in place
        return outputs if isinstance(outputs, Mapping) else {"f": outputs}

    def log_density(self, x: Array) -> Array:
        x = as_points(x, self.dim)
        if self._normal:
            return np.asarray(-0.5 * np.einsum("nd,nd->n", x, x))
        return np.where(((x >= 0) & (x <= 1)).all(axis=1), 0.0, -np.inf)

    @property
    def log_normalizer(self) -> float:
        """The log of the integral of exp(`log_density`)."""
        return self.dim * float(np.log(2 * np.pi)) / 2 if self._normal else 0.0

    def gradient(self, x: Array) -> Array:
        x = as_points(x, self.dim)
        return -x if self._normal else np.zeros(x.shape)

    def laplacian(self, x: Array) -> Array:
        return np.full(len(x), -float(self.dim) if self._normal else 0.0)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return (rng.standard_normal if self._normal else rng.random)((n, self.dim))

    def quantile(self, u: Array) -> Array:
        """Return inputs for uniform points `u` of the unit cube, shape (n, dim)."""
        return special.ndtri(u) if self._normal else u

    def reflect(self, x: Array) -> Array:
        """Return −x or 1 − x, which has the same distribution as the draws `x`."""
        return -x if self._normal else 1 - x

    @property
    def _normal(self) -> bool:
        return self.inputs == "normal"
