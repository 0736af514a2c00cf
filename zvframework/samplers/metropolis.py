"""What `RandomWalk`, `MALA` and `HMC` share: the start, the warm-up and the accept step."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, as_float
from zvframework._utils.options import with_state
from zvframework._utils.progress import Advance
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.draws.run import State, Trace
from zvframework.draws.transition import Kernel, ProposalKernel
from zvframework.errors import InputError
from zvframework.samplers.base import Sampler
from zvframework.samplers.start import first_points, scatter, starting_gaussian
from zvframework.samplers.unconstrained import Unboxed
from zvframework.samplers.warmup import tune
from zvframework.targets.base import Target
from zvframework.targets.bounds import box_of
from zvframework.targets.checks import require_batched, require_gradient

_DIVERGENCE = 1000.0  # the error in energy at which Stan, PyMC and NumPyro report one

Propose = Callable[[Array, Array], Array]
"""Takes a column to fill with the proposal, and standard normal noise ξ.

A column stacks log π, x and, for gradient samplers, s and the half kick, with the chains along
its last axis. Returns log(acceptance ratio), less ½|ξ|² for gradient samplers.
"""


def _as_covariance(covariance: Any) -> Array | None:
    if covariance is None:
        return None
    matrix = np.atleast_1d(as_float(covariance, "covariance"))
    return np.diag(matrix) if matrix.ndim == 1 else matrix


@defers_to_overrides
@frozen(eq=False)
class Metropolis(Sampler):
    """A Metropolis–Hastings sampler whose proposal has a step size and a covariance."""

    step_size: float | None = None
    covariance: Array | None = field(default=None, converter=_as_covariance, repr=False)
    _root: Array | None = field(default=None, init=False, repr=False)

    uses_gradient: ClassVar[bool]
    stretch: ClassVar[int | None] = 512

    def __attrs_post_init__(self) -> None:
        if self.step_size is not None and not 0 < self.step_size < np.inf:
            raise InputError(f"step_size must be positive, or None, but is {self.step_size!r}.")

    @abstractmethod
    def _proposer(self, target: Target, root: Array, current: Array, lengths: list[int]) -> Propose:
        """Return the proposal from the column `current`, which the caller updates in place.

        `root` is the step size times a square root of the covariance.
        """

    def _evaluations(self, steps: int, step_size: float, rng: np.random.Generator) -> list[int]:
        """Return the number of evaluations of each transition."""
        return [1] * steps

    @abstractmethod
    def _aim(self, dim: int) -> tuple[float, float]:
        """Return the step size that suits a standard Gaussian, and its acceptance."""

    def kernel(self, target: Target) -> Kernel:
        return ProposalKernel()

    def start(
        self, target: Target, chains: int, rng: np.random.Generator, initial: Array | None
    ) -> State:
        if target.discrete:
            raise InputError(
                f"{type(target).__name__} is discrete, and {type(self).__name__} makes continuous "
                "moves. Use zv.DiscreteMetropolis()."
            )
        x = first_points(target, chains, rng, initial)
        box = box_of(target.bounds, target.dim)
        if box is not None and not box.contains(x).all():
            raise InputError(f"The initial point {x[0]} is on a bound. Move it inside.")
        if target.has_gradient:
            what = f"{type(target).__name__}.gradient"
            require_batched(target.gradient, np.vstack([x, x[:1]]), (target.dim,), what)
        free = target if box is None else Unboxed(target, box)
        centre, root = starting_gaussian(free, x[0] if box is None else box.free(x[0]), box)
        typical = scatter(free, centre, root, max(chains, 3), rng)
        typical = typical if box is None else box.constrain(typical)
        require_gradient(target, typical[:3])
        x = typical[:chains] if initial is None else x
        return evolve(self._completed(target, State(x)), latent=root)

    def warm_up(
        self, target: Target, state: State, steps: int, rng: np.random.Generator, report: Advance
    ) -> tuple[Sampler, State]:
        if self.step_size is not None:
            return super().warm_up(target, state, steps, rng, report)
        box = box_of(target.bounds, target.dim)
        free = None if box is None else Unboxed(target, box)

        def advance(state: State, steps: int, step_size: float, root: Array) -> Trace:
            report(steps)
            within = target if free is None else free.fenced(state.x)
            return self._run(within, state, steps, step_size, root, rng)

        learn = self.covariance is None
        step_size, acceptance = self._aim(target.dim)
        step_size, root, state, evaluations = tune(
            advance,
            state if free is None else free.enter(state),
            steps,
            step_size,
            state.latent if learn else self._square_root(target.dim),
            acceptance,
            learn,
        )
        tuned = with_state(self, step_size=step_size, covariance=root @ root.T, _root=root)
        return tuned, evolve(state if free is None else free.leave(state), evaluations=evaluations)

    def step(self, target: Target, state: State, rng: np.random.Generator) -> State:
        return Metropolis.advance(self, target, state, 1, rng).last_step()

    def advance(self, target: Target, state: State, steps: int, rng: np.random.Generator) -> Trace:
        state, root = self._completed(target, state), self._square_root(target.dim)
        step_size = self.step_size or self._aim(target.dim)[0]
        box = box_of(target.bounds, target.dim)
        if box is None:
            return self._run(target, state, steps, step_size, root, rng)
        free = Unboxed(target, box)
        return free.leave_trace(self._run(free, free.enter(state), steps, step_size, root, rng))

    def _completed(self, target: Target, state: State) -> State:
        """Return the state with the values that a step needs."""
        if self.uses_gradient and (state.gradient is None or state.log_density is None):
            state = State(state.x, *target.log_density_and_gradient(state.x))
            if not np.isfinite(np.asarray(state.gradient)).all():
                raise InputError(
                    f"The gradient is not finite at the initial points {state.x}. Pass initial= "
                    "with a point where it is, or use zv.RandomWalk()."
                )
        elif state.log_density is None:
            state = State(state.x, target.log_density(state.x))
        return state

    @cached_property
    def _cholesky(self) -> Array:
        matrix = np.asarray(self.covariance)
        try:
            if np.allclose(matrix, matrix.T, atol=1e-10 * np.abs(matrix).max()):
                return np.linalg.cholesky(matrix)
        except ValueError:
            pass
        raise InputError("covariance must be symmetric and positive definite, or None to learn it.")

    def _square_root(self, dim: int) -> Array:
        if self.covariance is None:
            return np.eye(dim)
        if self.covariance.shape != (dim, dim):
            raise InputError(
                f"covariance has shape {self.covariance.shape}, but the target needs {(dim, dim)}."
            )
        return self._cholesky if self._root is None else self._root

    def _run(
        self,
        target: Target,
        state: State,
        steps: int,
        step_size: float,
        root: Array,
        rng: np.random.Generator,
    ) -> Trace:
        """Make the transitions, leaving for afterwards all that can be done for many at once."""
        chains, dim = state.x.shape
        scaled_root = step_size * root
        parts = [np.asarray(state.log_density)[None], state.x.T]
        if self.uses_gradient:
            score = np.asarray(state.gradient)
            parts += [score.T, 0.5 * (score @ scaled_root).T]
        current = np.vstack(parts)
        table = np.empty((steps + 1, *current.shape))
        table[0] = current
        lengths = self._evaluations(steps, step_size, rng)
        propose = self._proposer(target, scaled_root, current, lengths)
        noise = rng.standard_normal((steps, dim, chains))
        kinetic = 0.5 * np.einsum("tdc,tdc->tc", noise, noise) * self.uses_gradient
        thresholds = -rng.standard_exponential((steps, chains)) - kinetic
        ratios = []
        with np.errstate(all="ignore"):
            for proposal, xi, threshold in zip(table[1:], noise, thresholds, strict=True):
                ratios.append(ratio := propose(proposal, xi))
                np.copyto(current, proposal, where=ratio > threshold)
            log_ratio = np.array(ratios)
            accepted = log_ratio > thresholds
            log_ratio += kinetic
        if not np.isfinite(current[0]).all():
            raise InputError(
                f"log_density is +inf at {current[1 : 1 + dim, np.argmax(current[0])]}. Declare "
                "bounds that exclude this point."
            )
        # Each chain stands at the last proposal that it accepted.
        last = np.zeros((steps, chains), dtype=int)
        np.maximum.accumulate(accepted[:-1] * np.arange(1, steps)[:, None], out=last[1:])
        x, s = slice(1, 1 + dim), slice(1 + dim, 1 + 2 * dim)
        by_chain = table[:, 1 : 1 + dim * (1 + self.uses_gradient)].transpose(2, 0, 1).copy()
        path = by_chain.reshape(-1, by_chain.shape[2]).take(
            last.T + (steps + 1) * np.arange(chains)[:, None], axis=0
        )
        proposals = by_chain[:, 1:, :dim]
        if not np.isfinite(log_ratio).all():
            log_ratio[np.isnan(log_ratio)] = -np.inf
            proposals = np.where(log_ratio.T[..., None] > -np.inf, proposals, path[..., :dim])
        records = {"acceptance": np.exp(np.minimum(log_ratio, 0.0)).T, "proposal": proposals}
        if self.uses_gradient:
            records["diverging"] = records["divergent"] = log_ratio.T < -_DIVERGENCE
            records["leapfrogs"] = np.tile(lengths, (chains, 1))
        else:
            records["outside"] = np.isneginf(log_ratio.T)
        return Trace(
            path[..., :dim],
            State(current[x].T, current[0], current[s].T if self.uses_gradient else None),
            path[..., dim:] if self.uses_gradient else None,
            records=records,
            evaluations=chains * sum(lengths),
        )
