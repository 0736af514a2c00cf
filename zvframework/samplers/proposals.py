"""The random-walk, Langevin and Hamiltonian proposals."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array, Function, as_count
from zvframework._utils.options import overrides
from zvframework.samplers.metropolis import Metropolis, Propose
from zvframework.targets.base import Target

_MOST_LEAPFROGS = 128  # so that a tiny step size cannot make a transition endless
_RUNAWAY = 2500.0  # the square of a kick whose energy alone is that of a divergence


def _as_leapfrogs(count: int | None) -> int | None:
    return None if count is None else as_count(count, "leapfrogs")


@frozen(eq=False)
class RandomWalk(Metropolis):
    """Metropolis with the proposal y = x + εLξ, where LLᵀ is the covariance and ξ ~ N(0, I).

    It needs no gradient. Like `MALA` and `HMC`, it finds its own start, tunes itself during
    warm-up, and moves in the log or logit coordinates of any declared bounds.

    See Metropolis et al. (1953), and Roberts, Gelman and Gilks (1997) for the step size.

    Parameters
    ----------
    step_size : float, optional
        ε. If it is given, nothing is tuned, and the covariance defaults to the identity.
    covariance : array, shape (dim, dim) or (dim,), optional
        If it is given, it is not learnt.
    """

    uses_gradient: ClassVar[bool] = False

    def _aim(self, dim: int) -> tuple[float, float]:
        return 2.38 / dim**0.5, 0.234 + 0.206 / dim

    def _proposer(self, target: Target, root: Array, current: Array, lengths: list[int]) -> Propose:
        here, x = current[0], current[1:]

        def propose(proposal: Array, xi: Array) -> Array:
            y = np.add(x, root.dot(xi), proposal[1:])
            proposal[0] = log_density = target.log_density(y.T)
            return np.asarray(log_density - here)

        return propose


@frozen(eq=False)
class _Hamiltonian(Metropolis):
    """A sampler that follows the gradient by leapfrog steps."""

    uses_gradient: ClassVar[bool] = True
    default_warmup: ClassVar[int] = 500

    def _proposer(self, target: Target, root: Array, current: Array, lengths: list[int]) -> Propose:
        return _leapfrog(target, root, current, lengths)


@frozen(eq=False)
class MALA(_Hamiltonian):
    """The Metropolis-adjusted Langevin algorithm: y = x + ½ε²LLᵀs + εLξ.

    See Roberts and Tweedie (1996).

    Parameters
    ----------
    step_size, covariance : optional
        As for `RandomWalk`.
    """

    def _aim(self, dim: int) -> tuple[float, float]:
        return 1.5 / dim ** (1 / 6), 0.65


@frozen(eq=False)
class HMC(_Hamiltonian):
    """Hamiltonian Monte Carlo, with the covariance as the inverse mass matrix.

    See Duane et al. (1987) and Neal (2011).

    Parameters
    ----------
    step_size, covariance : optional
        As for `RandomWalk`.
    leapfrogs : int, optional
        The steps of a trajectory. By default their number is drawn afresh for each transition,
        for a mean duration of a quarter period of a Gaussian.
    """

    leapfrogs: int | None = field(default=None, converter=_as_leapfrogs)

    def _aim(self, dim: int) -> tuple[float, float]:
        return 1.0 / dim**0.25, 0.85

    def _evaluations(self, steps: int, step_size: float, rng: np.random.Generator) -> list[int]:
        if self.leapfrogs is not None:
            return [self.leapfrogs] * steps
        mean = min(np.pi / 2 / step_size, _MOST_LEAPFROGS / 1.5)
        return [1 + int(length) for length in mean * rng.uniform(0.2, 1.5, steps)]


def _leapfrog(target: Target, root: Array, current: Array, lengths: list[int]) -> Propose:
    """Propose the end of a trajectory. One step of it is the Langevin proposal.

    With a few chains the time goes into calling NumPy, so every call here counts.
    """
    dim = len(root)
    x, s, kick = (slice(1 + i * dim, 1 + (i + 1) * dim) for i in range(3))
    log_density_here, x_here, kick_here = current[0], current[x], current[kick]
    drift, push, half_push = root.dot, root.T.copy().dot, (0.5 * root.T).copy().dot
    kinetic, remaining = np.full(dim, 0.5).dot, iter(lengths)
    evaluate = target.log_density_and_gradient
    shared = target.has_gradient and not overrides(target, Target, "gradient")
    gradient: Function = (lambda y: evaluate(y)[1]) if shared else target.gradient

    limit = _RUNAWAY + 100 * dim

    def stop_runaways(change: Array, momentum: Array, y: Array) -> Array:
        """Bring back the chains that a kick would fling far away, and return which they are."""
        # Coasting outside the support keeps the map reversible and y finite.
        change[:, ~(np.abs(change) < 1e150).all(axis=0)] = 0.0
        # A chain that starts far out in a tail needs large kicks to come in.
        lost = (change**2).sum(axis=0) > limit + 64 * (kick_here**2).sum(axis=0)
        change[:, lost], momentum[:, lost], y[:, lost] = 0.0, 0.0, x_here[:, lost]
        return np.asarray(lost)

    def propose(proposal: Array, xi: Array) -> Array:
        momentum, lost = xi + kick_here, None
        y = np.add(x_here, drift(momentum), proposal[x])
        for _ in range(next(remaining) - 1):
            change = push(gradient(y.T).T)
            if not np.vdot(change, change) < limit:
                stopped = stop_runaways(change, momentum, y)
                lost = stopped if lost is None else lost | stopped
            momentum += change
            y += drift(momentum)
        log_density, score = evaluate(y.T)
        proposal[0] = log_density
        proposal[s] = score.T
        momentum += half_push(proposal[s], proposal[kick])
        momentum *= momentum
        ratio = log_density - kinetic(momentum) - log_density_here
        return ratio if lost is None else np.where(lost, -np.inf, ratio)

    return propose
