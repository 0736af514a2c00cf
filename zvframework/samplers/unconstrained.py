"""A bounded target as the Metropolis samplers see it."""

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework.draws.run import State, Trace
from zvframework.targets.base import Target, WrappedTarget
from zvframework.targets.bounds import Box
from zvframework.targets.unconstrained import Pullback

LOG_REACH = 4.0
"""The most that the search for a start, or a stretch of warm-up, adds to a logarithm."""


class Unboxed(Pullback[Box]):
    """A target in the log and logit coordinates of its bounds, with its states and traces."""

    __slots__ = ()

    def enter(self, state: State) -> State:
        """Return a state in these coordinates."""
        y = self.map.free(state.x)
        score = None if state.gradient is None else self.map.pull_back(state.x, state.gradient)
        return evolve(
            state, x=y, log_density=state.log_density + self.map.log_jacobian(y), gradient=score
        )

    def leave(self, state: State) -> State:
        """Return a state in the original coordinates."""
        x, score = self._original(state.x, state.gradient)
        log_density = state.log_density - self.map.log_jacobian(state.x)
        return evolve(state, x=x, log_density=log_density, gradient=score)

    def leave_trace(self, trace: Trace) -> Trace:
        """Return a trace in the original coordinates."""
        x, score = self._original(trace.x, trace.gradient)
        records = {**trace.records, "proposal": self.map.constrain(trace.records["proposal"])}
        return evolve(trace, x=x, gradient=score, records=records, state=self.leave(trace.state))

    def fenced(self, y: Array) -> Target:
        """Return the target cut off where a parameter is over 50 times its largest value in `y`.

        Early in warm-up the steps can be far too long, and no balance has to hold yet.
        """
        outward = self.map.open_sides
        if not outward.any():
            return self
        return _Fenced(self, outward, (y * outward).max(axis=0) + LOG_REACH)

    def _original(self, y: Array, score: Array | None) -> tuple[Array, Array | None]:
        x = self.map.constrain(y)
        jacobian, drift = self.map.jacobian(x)
        return x, None if score is None else (score - drift) / jacobian


@frozen(eq=False)
class _Fenced(WrappedTarget):
    """A density that is zero, and is not evaluated, where outward·y exceeds `fence`."""

    outward: Array
    fence: Array

    def log_density(self, x: Array) -> Array:
        y, beyond = self._held_back(x)
        return self.inner.log_density(y) + beyond

    def log_density_and_gradient(self, x: Array) -> tuple[Array, Array]:
        y, beyond = self._held_back(x)
        log_density, score = self.inner.log_density_and_gradient(y)
        return log_density + beyond, score

    def _held_back(self, y: Array) -> tuple[Array, Array | float]:
        """Return the points moved back to the fence, and −inf for those that had crossed it."""
        excess = y * self.outward - self.fence
        if not excess.max() > 0:
            return y, 0.0
        crossed = (excess > 0).any(axis=1)
        return y - np.maximum(excess, 0) * self.outward, np.where(crossed, -np.inf, 0.0)
