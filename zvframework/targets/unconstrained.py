"""A constrained target, moved to coordinates that range over all of space."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Generic, TypeVar

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, as_float, as_points, indexed_names
from zvframework.errors import InputError, listed
from zvframework.targets.base import Target, WrappedTarget, differences
from zvframework.targets.bounds import Box, as_bounds, full_bounds
from zvframework.targets.checks import require_target
from zvframework.targets.constraints import BlockConstraints

_Map = TypeVar("_Map", Box, BlockConstraints)


@frozen(eq=False)
class Pullback(WrappedTarget, Generic[_Map]):
    """The density of y where x = `map`.constrain(y) follows `inner`, Jacobian included."""

    map: _Map

    @property
    def dim(self) -> int:
        return self.map.free_dim

    def log_density(self, x: Array) -> Array:
        return self.inner.log_density(self.map.constrain(x)) + self.map.log_jacobian(x)

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        points = self.map.constrain(x)
        log_density, score = self.inner.log_density_and_gradient(points)
        return log_density + self.map.log_jacobian(x), self.map.pull_back(points, score)


@frozen(init=False, eq=False)
class Unconstrained(Target):
    """A target in unconstrained coordinates y, which reports its quantities on the original scale.

    Bounded coordinates become logs or logits. A simplex of K coordinates becomes the K − 1 values
    log(xₖ/x_K). An ordered block becomes its first coordinate and the logs of the increments,
    taken after any log or logit. The draws hold y, and `constrain` maps them back.

    Parameters
    ----------
    target : Target
    bounds : sequence of (lower, upper), optional
        By default the target's.
    simplex : sequence of int or str, or a list of such sequences
        The positions or names of coordinates that are positive and sum to 1. The target takes all
        K of them.
    ordered : sequence of int or str, or a list of such sequences
        Coordinates that increase in this order. They must share their bounds.
    """

    target: Target
    names: tuple[str, ...]
    _box: Box = field(repr=False)
    _constraints: BlockConstraints = field(repr=False)
    _moved: Target = field(repr=False)

    def __init__(
        self, target: Target, bounds: Any = None, *, simplex: Any = (), ordered: Any = ()
    ) -> None:
        require_target(target)
        if target.discrete:
            raise InputError("A discrete target has no unconstrained form. Sample it as it is.")
        names = indexed_names("x", (target.dim,)) if target.names is None else list(target.names)
        constraints = BlockConstraints(
            target.dim, _as_blocks(simplex, names, "simplex"), _as_blocks(ordered, names, "ordered")
        )
        box = _box_beside(constraints, target.bounds if bounds is None else bounds, names)
        moved: Target = target
        if np.isfinite([box.lower, box.upper]).any():
            moved = Pullback(moved, box)
        if constraints.simplexes or constraints.ordered:
            moved = Pullback(moved, constraints)
        self.__attrs_init__(target, constraints.rename(box.rename(names)), box, constraints, moved)

    @property
    def dim(self) -> int:
        return len(self.names)

    @property
    def has_gradient(self) -> bool:
        return self.target.has_gradient

    def constrain(self, y: Any) -> Array:
        """Map unconstrained points to the original coordinates.

        Parameters
        ----------
        y : array, shape (..., dim)

        Returns
        -------
        array, shape (..., target.dim)
        """
        return self._box.constrain(self._constraints.constrain(_as_last_axis(y, self.dim, "y")))

    def unconstrain(self, x: Any) -> Array:
        """Map points strictly inside the support to unconstrained coordinates.

        Parameters
        ----------
        x : array, shape (..., target.dim)

        Returns
        -------
        array, shape (..., dim)
        """
        x = _as_last_axis(x, self.target.dim, "x")
        y = self._free(x)
        broken = ~np.isfinite(y).all(axis=-1)
        if broken.any():
            raise InputError(
                f"The point {x[broken][0]} is not strictly inside the support. Check its "
                "bounds and order, and that each simplex is positive and sums to 1."
            )
        return y

    def log_density(self, x: Array) -> Array:
        return self._moved.log_density(as_points(x, self.dim))

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        if self.has_gradient:
            return self._moved.log_density_and_gradient(as_points(x, self.dim))
        # Differences in y never leave the support, as those in x would leave a simplex.
        return self.log_density(x), differences(self, x, 1)

    def quantities(self, x: Array) -> Mapping[str, Array]:
        points, names = self.constrain(x), self.target.names
        own = {"x": points} if names is None else dict(zip(names, points.T, strict=True))
        return self.target.quantities(points) or own

    def initial_point(self) -> Array:
        y = self._free(as_float(self.target.initial_point(), "The initial point").reshape(-1))
        return np.where(np.isfinite(y), y, 0.0)

    def sample(self, n: int, rng: np.random.Generator) -> Array:
        return self.unconstrain(np.reshape(self.target.sample(n, rng), (n, -1)))

    def _free(self, x: Array) -> Array:
        """Return y, with a NaN or an infinity wherever a constraint is broken."""
        x = x.copy()
        for block in self._constraints.simplexes:
            x[..., block] *= np.where(
                abs(x[..., block].sum(-1, keepdims=True) - 1) < 1e-4, 1, np.nan
            )
        with np.errstate(all="ignore"):
            return self._constraints.free(self._box.free(x))


def _as_last_axis(values: Any, dim: int, what: str) -> Array:
    array = as_float(values, what)
    if array.shape[-1:] != (dim,):
        raise InputError(f"{what} has shape {array.shape}, but (..., {dim}) is needed.")
    return array


def _as_blocks(given: Any, names: list[str], what: str) -> tuple[Array, ...]:
    """Return the positions of the coordinates of each block."""
    position: dict[Any, int] = {key: j for j, name in enumerate(names) for key in (j, name)}
    try:
        blocks = [given] if any(map(np.isscalar, given)) else given
        found = tuple(np.array([position[key] for key in block]) for block in blocks)
        if all(len(block) > 1 for block in found):
            return found
    except (KeyError, TypeError):
        pass
    raise InputError(
        f"{what} must list two or more of the coordinates {listed(names)}, by name or by position "
        f"from 0, or hold several such lists, but is {given!r}."
    )


def _box_beside(constraints: BlockConstraints, bounds: Any, names: list[str]) -> Box:
    """Return the bounds that are left to remove, after checking that they suit the blocks."""
    table = full_bounds(as_bounds(bounds, constraints.dim), constraints.dim)
    members = [j for block in constraints.simplexes + constraints.ordered for j in block]
    if repeated := {names[j] for j in members if members.count(j) > 1}:
        raise InputError(f"{listed(sorted(repeated))} can be in only one simplex or ordered block.")
    for block in constraints.simplexes:
        if (table[block, 0] > 0).any() or (table[block, 1] < 1).any():
            raise InputError("The bounds of a simplex cannot be narrower than (0, 1). Widen them.")
        table[block] = -np.inf, np.inf
    for block in constraints.ordered:
        if (table[block] != table[block[0]]).any():
            raise InputError(
                f"The ordered coordinates {listed(names[j] for j in block)} have different bounds. "
                "Give each the lower bound of the first and the upper bound of the last."
            )
    return Box(*table.T)
