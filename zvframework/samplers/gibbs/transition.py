"""Pg for a Gibbs sampler: from conditional moments where they suffice, or else from fresh draws."""

import zlib
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.protocols import Family, Rows
from zvframework.draws.transition import Kernel, recorded
from zvframework.samplers.gibbs.updates import ChainState, Conditional, CoordinateUpdate

_TILE = 512  # consecutive draws whose fresh outcomes come from one generator


@frozen(eq=False)
class Choice:
    """A block that moves x, its probability, and how many moments of its move are known."""

    name: str
    update: CoordinateUpdate
    probability: float
    moments: int


@frozen(eq=False)
class GibbsKernel(Kernel):
    """P = Σⱼ pⱼPⱼ, where Pⱼ updates block j. A `Latent` block leaves every g(x) as it is.

    The P of a systematic scan has no closed form. Its draws get this mixture too, with equal
    probabilities, which leaves the same target invariant and so gives valid controls.
    """

    choices: tuple[Choice, ...]
    has_latent: bool
    random_scan: bool
    discrete: bool = False

    @property
    def reversible(self) -> bool:
        return self.random_scan

    def exact(self, trial: Family) -> bool:
        return not self._divided(trial)[1]

    def state(self, block: Rows) -> ChainState:
        return (block.x, recorded(block, "latent")) if self.has_latent else (block.x,)

    def components(self) -> Mapping[str, Kernel]:
        return {c.name: evolve(self, choices=(evolve(c, probability=1.0),)) for c in self.choices}

    def successors(self, block: Rows) -> Iterator[tuple[Array, Array]]:
        for choice, outcomes in zip(self.choices, self._outcomes(block), strict=True):
            for weight, values in outcomes:
                points = block.x.copy()
                points[:, choice.update.columns] = values
                yield choice.probability * weight, points

    def increment(self, trial: Family, block: Rows) -> Array:
        known, unknown = self._divided(trial)
        if not known:
            return Kernel.increment(evolve(self, choices=unknown), trial, block)
        # For a quadratic g, E[g(x + δ)] − g(x) = E[δ]·∇g + ½tr(E[δδᵀ]∇²g).
        increment = trial.diffusion(block.x, *_jump_moments(known, self.state(block)))
        if unknown:
            increment = increment + Kernel.increment(evolve(self, choices=unknown), trial, block)
        return increment

    def step_increment(self, block: Rows, coordinate: int, thresholds: Array) -> Array | None:
        state, thresholds = self.state(block), np.asarray(thresholds, dtype=float)
        here = block.x[:, [coordinate]] <= thresholds
        total = np.zeros(here.shape)
        for choice in self.choices:
            update = choice.update
            for element in np.flatnonzero(update.columns == coordinate % block.x.shape[1]).tolist():
                if not isinstance(update, Conditional):
                    return None
                below = update.given(state).cdf(thresholds, update.shape(len(here)), element)
                if below is None:
                    return None
                total += choice.probability * np.subtract(below, here, dtype=float)
        return total

    def _divided(self, trial: Family) -> tuple[list[tuple[Choice, int]], tuple[Choice, ...]]:
        """Return the blocks whose moments suffice, with the degree in each, and the others."""
        degrees = [(c, trial.degree_in(c.update.columns.tolist())) for c in self.choices]
        known = [(c, degree) for c, degree in degrees if degree and degree <= c.moments]
        return known, tuple(c for c, degree in degrees if degree is None or degree > c.moments)

    def _outcomes(self, block: Rows) -> list[list[tuple[Array, ...]]]:
        """Draw each block's outcomes, so that a row gets the same ones whenever it is asked for.

        Chains are cut into fixed tiles, and each tile seeds a generator with its own contents.
        Different runs therefore get different noise, and the order of the chains is immaterial.
        """
        if not self.choices:
            return []
        rows, length = block.index, block.draws.length
        order = np.argsort(rows, kind="stable")
        offsets = rows[order] % length % _TILE
        starts, firsts = np.unique(rows[order] - offsets, return_index=True)
        tiles = []
        for start, wanted in zip(starts.tolist(), np.split(offsets, firsts[1:]), strict=True):
            size = min(_TILE, length - start % length)
            state = self.state(block.at(slice(start, start + size)))
            rng = np.random.default_rng([zlib.crc32(state[0].tobytes()), start % length])
            tiles.append(
                [
                    [(w[wanted], v[wanted]) for w, v in choice.update.outcomes(state, rng)]
                    for choice in self.choices
                ]
            )
        back = np.argsort(order)
        return [
            [
                tuple(np.concatenate(pieces)[back] for pieces in zip(*outcome, strict=True))
                for outcome in zip(*choice, strict=True)
            ]
            for choice in zip(*tiles, strict=True)
        ]


def _jump_moments(
    choices: Sequence[tuple[Choice, int]], state: ChainState
) -> tuple[Array, Array | None]:
    """Return E[δ] and ½E[δδᵀ] for the jump δ, shaped as `TrialFunction.diffusion` takes them."""
    x = state[0]
    n, dim = x.shape
    quadratic = [len(choice.update.columns) for choice, degree in choices if degree == 2]
    full = max(quadratic, default=1) > 1
    drift = np.zeros((dim, n)).T
    metric = np.zeros((n, dim, dim) if full else (n if quadratic else 1, dim))
    for choice, degree in choices:
        update, columns = choice.update, choice.update.columns
        assert isinstance(update, Conditional)
        law, shape = update.given(state), update.shape(n)
        jump = np.broadcast_to(np.asarray(law.mean()), shape).reshape(n, -1) - x[:, columns]
        drift[:, columns] += choice.probability * jump
        if degree < 2:
            continue
        spread = np.asarray(law.covariance())
        if spread.ndim < 3:
            spread = np.broadcast_to(spread, shape).reshape(n, -1, 1) * np.eye(len(columns))
        second = choice.probability / 2 * (spread + jump[:, :, None] * jump[:, None])
        if full:
            metric[:, columns[:, None], columns] += second
        else:
            metric[:, columns] += second[:, 0]
    return drift, metric
