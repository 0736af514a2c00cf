"""Independent draws from a proposal, weighted towards the target."""

from __future__ import annotations

from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.blocks import row_slices
from zvframework._utils.progress import Advance
from zvframework.draws.run import State, Trace
from zvframework.errors import InputError, warn
from zvframework.samplers.base import Sampler
from zvframework.samplers.direct import DirectSampler, sample_directly
from zvframework.samplers.laplace_proposal import LaplaceProposal
from zvframework.targets.base import Target, bounded_log_density
from zvframework.targets.bounds import box_of
from zvframework.targets.checks import require_batched
from zvframework.targets.distribution import as_target

_NEGLIGIBLE = 500.0  # below the largest log weight, as in Draws.weights


def _as_proposal(proposal: Any) -> Target | None:
    return None if proposal is None else as_target(proposal)


@frozen
class Importance(DirectSampler):
    """Independent draws from a proposal q, with log weights log π − log q.

    Estimates divide by the total weight, so neither density has to be normalised. A draw where π
    is zero gets no weight, and is moved to where f and the gradient can be evaluated.

    See Geweke (1989).

    Parameters
    ----------
    proposal : Target or SciPy distribution, optional
        It needs ``sample(n, rng)``, and tails at least as heavy as the target's. The default is
        a Student-t with 4 degrees of freedom at the Laplace approximation, in the log or logit
        coordinates of any bounds. That suits a target with one mode.
    """

    proposal: Target | None = field(default=None, converter=_as_proposal)

    def start(
        self, target: Target, chains: int, rng: np.random.Generator, initial: Array | None
    ) -> State:
        if self.proposal is None:  # the search for the mode needs a point of positive density
            return Sampler.start(self, target, chains, rng, initial)
        return super().start(target, chains, rng, initial)

    def warm_up(
        self, target: Target, state: State, steps: int, rng: np.random.Generator, report: Advance
    ) -> tuple[Sampler, State]:
        return evolve(self, proposal=self._proposal_for(target, state.x[0])), state

    def advance(self, target: Target, state: State, steps: int, rng: np.random.Generator) -> Trace:
        return evolve(super().advance(target, state, steps, rng), evaluations=len(state.x) * steps)

    def generate(
        self, target: Target, chains: int, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        proposal = self.proposal or self._proposal_for(target, target.initial_point())
        x = sample_directly(proposal, chains * draws, rng)
        log_weights = _log_weights(target, proposal, x)
        best = log_weights.argmax()
        if log_weights[best] == -np.inf:
            raise InputError(
                f"The target's density is zero at all {len(x):,} draws of the proposal. Use a "
                "proposal that covers the target."
            )
        _require_cover(target, proposal, x[best])
        unused = log_weights < log_weights[best] - _NEGLIGIBLE
        if unused.any():
            x, log_weights[unused] = np.where(unused[:, None], x[best], x), -np.inf
        return x.reshape(chains, draws, -1), log_weights.reshape(chains, draws)

    def _proposal_for(self, target: Target, start: Array) -> Target:
        if self.proposal is None:
            return LaplaceProposal.of(target, start)
        if self.proposal.dim != target.dim:
            raise InputError(
                f"The proposal has {self.proposal.dim} coordinates, and the target {target.dim}. "
                "Give the proposal's parameters one entry for each coordinate."
            )
        return self.proposal


def _log_weights(target: Target, proposal: Target, x: Array) -> Array:
    for density in (target, proposal):
        what = f"{type(density).__name__}.log_density"
        require_batched(bounded_log_density(density), x[:3], (), what)
    log_density, log_weights = bounded_log_density(target), np.empty(len(x))
    with np.errstate(all="ignore"):
        for rows in row_slices(*x.shape):
            log_weights[rows] = log_density(x[rows]) - proposal.log_density(x[rows])
    if np.isposinf(log_weights).any():
        row = np.isposinf(log_weights).argmax()
        raise InputError(
            f"The weight at x = {x[row]} is infinite: the target's density is infinite there, or "
            "the proposal's is zero at its own draw. Check both log densities."
        )
    undefined = np.isnan(log_weights)
    if undefined.mean() > 1e-3:  # a few, far out in the tails, are overflows
        warn(
            f"The log density is NaN at {undefined.sum():,} of {len(x):,} draws, such as x = "
            f"{x[undefined.argmax()]}, which were given no weight. If the density is zero there, "
            "declare the target's bounds or return -inf."
        )
    log_weights[undefined] = -np.inf
    return log_weights


def _require_cover(target: Target, proposal: Target, point: Array) -> None:
    """Refuse a proposal whose bounds cut off part of the target, which no weight would show."""
    box = box_of(proposal.bounds, proposal.dim)
    if box is None:
        return
    log_density = bounded_log_density(target)
    floor = log_density(point[None])[0] - 30
    for bounds, outwards in ((box.lower, -1.0), (box.upper, 1.0)):
        for j in np.flatnonzero(np.isfinite(bounds)):
            beyond = np.tile(point, (2, 1))
            steps = np.array([1e-6 * abs(bounds[j] - point[j]) or 1.0, 1.0])  # 1 for a lattice
            beyond[:, j] = bounds[j] + outwards * steps
            if (log_density(beyond) > floor).any():
                raise InputError(
                    f"The proposal stops at {bounds[j]:.6g} in coordinate {j}, and the target goes "
                    "on, so part of it would be missed. Widen the proposal, or declare the "
                    "target's bounds."
                )
