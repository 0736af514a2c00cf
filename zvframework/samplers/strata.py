"""Strata, and the division of draws among them."""

from __future__ import annotations

import heapq
from collections.abc import Callable
from functools import partial

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework.errors import InputError
from zvframework.samplers.direct import quantile_of, sample_directly
from zvframework.targets.base import Target


@frozen(eq=False)
class Strata:
    """A target written as Σ wᵢπᵢ.

    Attributes
    ----------
    probabilities : array, shape (strata,)
        The wᵢ.
    sample : callable
        ``sample(labels, chains, rng)`` draws from πᵢ for each label i, once for every chain, with
        shape (chains, len(labels), dim).
    """

    probabilities: Array
    sample: Callable[[Array, int, np.random.Generator], Array]

    @classmethod
    def of_components(cls, target: Target) -> Strata | None:
        """Return the components of a mixture, or None for any other target."""
        if not (hasattr(target, "components") and hasattr(target, "weights")):
            return None
        return cls(np.asarray(target.weights), partial(_from_components, tuple(target.components)))

    @classmethod
    def of_quantiles(cls, target: Target, count: int) -> Strata:
        """Cut the first input of the inverse distribution function into equal intervals."""
        quantile = quantile_of(target)

        def sample(labels: Array, chains: int, rng: np.random.Generator) -> Array:
            u = rng.random((chains, len(labels), target.dim))
            u[..., 0] += labels
            u[..., 0] /= count
            return quantile(u.reshape(-1, target.dim)).reshape(u.shape)

        return cls(np.full(count, 1 / count), sample)

    def layout(self, shares: Array, sizes: Array) -> tuple[Array, Array | None]:
        """Divide replicates of these sizes among the strata, in proportion to `shares`.

        Returns
        -------
        labels : array of int, shape (draws,)
            The stratum of each draw.
        log_weights : array, shape (draws,), or None if all are 0
            log(wᵢn/nᵢ), for a stratum with nᵢ of a replicate's n draws. The weights of a replicate
            add up to n, so its weighted mean is the unbiased Σ wᵢ f̄ᵢ.
        """
        strata = len(self.probabilities)
        if len(shares) != strata:
            raise InputError(
                f"allocation has {len(shares)} shares, but there are {strata} strata. "
                "Give one share for each."
            )
        if sizes.min() < strata:
            raise InputError(
                f"Some of the {strata} strata would be empty, because {sizes.sum()} draws per "
                f"chain leave {sizes.min()} for each of its {len(sizes)} replicates. Take at least "
                f"{strata * len(sizes):,} draws, or fewer strata or replicates."
            )
        by_size = {size: apportion(shares, size) for size in set(sizes.tolist())}
        counts = np.array([by_size[size] for size in sizes.tolist()])
        labels = np.repeat(np.tile(np.arange(strata), len(sizes)), counts.ravel())
        log_weights = np.log(self.probabilities * sizes[:, None] / counts)
        if np.abs(log_weights).max() < 1e-14:
            return labels, None
        return labels, np.repeat(log_weights.ravel(), counts.ravel())


def apportion(shares: Array, n: int) -> Array:
    """Round n × `shares`, which sum to 1, to positive counts that sum to n, by Adams's method.

    No count falls below (n − strata + 1) × share, which bounds what rounding adds to the variance.
    """
    counts = np.maximum(np.ceil(shares * (n - len(shares))), 1).astype(int)
    queue = [
        (count / share, i) for i, (count, share) in enumerate(zip(counts, shares, strict=True))
    ]
    heapq.heapify(queue)
    for _ in range(n - counts.sum()):
        neediest = queue[0][1]
        counts[neediest] += 1
        heapq.heapreplace(queue, (counts[neediest] / shares[neediest], neediest))
    return np.asarray(counts)


def _from_components(
    components: tuple[Target, ...], labels: Array, chains: int, rng: np.random.Generator
) -> Array:
    x = np.empty((chains, len(labels), components[0].dim))
    for i, component in enumerate(components):
        places = np.flatnonzero(labels == i)
        points = sample_directly(component, chains * len(places), rng)
        x[:, places] = points.reshape(chains, len(places), -1)
    return x
