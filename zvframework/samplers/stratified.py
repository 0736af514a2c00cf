"""Draws that cover the target evenly, in independent replicates."""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np
from attrs import evolve, field, frozen

from zvframework._utils.arrays import Array, as_count, as_float
from zvframework.draws.block import Block
from zvframework.draws.design import GROUPS, Design
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.errors import InputError
from zvframework.samplers.direct import DirectSampler, quantile_of
from zvframework.samplers.strata import Strata
from zvframework.targets.base import Target

_LEAST_SHARE = 0.1  # of the proportional one, since a pilot can miss a stratum's rare values
_SOBOL_BITS = 30  # the binary digits of SciPy's points


def _latin_hypercube(n: int, dim: int, rng: np.random.Generator) -> Array:
    if dim == 1:  # there is nothing to shuffle
        return ((np.arange(n) + rng.random(n)) / n)[:, None]
    from scipy.stats import qmc

    return np.asarray(qmc.LatinHypercube(dim, rng=rng.integers(2**62)).random(n))


def _sobol(n: int, dim: int, rng: np.random.Generator) -> Array:
    from scipy.stats import qmc

    if dim > qmc.Sobol.MAXDIM:
        raise InputError(
            f'Sobol points have at most {qmc.Sobol.MAXDIM:,} coordinates, not {dim:,}. Use "latin".'
        )
    engine = qmc.Sobol(dim, bits=_SOBOL_BITS, rng=rng.integers(2**62))
    u = engine.random_base2((n - 1).bit_length())[:n]
    # SciPy's points lie on a grid that includes 0. Random further digits make each one uniform.
    u += rng.random(dim) / 2**_SOBOL_BITS
    return np.asarray(u)


_POINT_SETS: dict[str, Callable[[int, int, np.random.Generator], Array]] = {
    "latin": _latin_hypercube,
    "sobol": _sobol,
}


def _as_strata(strata: Any) -> int | str | None:
    if strata is None or (isinstance(strata, str) and strata in _POINT_SETS):
        return strata
    return as_count(strata, 'strata, unless it is "latin" or "sobol",')


def _as_replicates(replicates: int) -> int:
    return as_count(replicates, "replicates")


def _as_shares(allocation: Any) -> tuple[float, ...] | None:
    if allocation is None:
        return None
    shares = as_float(allocation, "allocation")
    if shares.ndim != 1 or not len(shares) or not np.isfinite(shares).all():
        raise InputError(f"allocation must list a share for each stratum, but is {allocation!r}.")
    if (shares <= 0).any():
        i = np.argmax(shares <= 0)
        raise InputError(
            f"allocation leaves stratum {i} empty, which would bias the estimate. Give every "
            "stratum a positive share."
        )
    return tuple((shares / shares.sum()).tolist())


@frozen
class Stratified(DirectSampler):
    """Stratified draws. Each chain holds independent replicates, which give the error.

    See Cochran (1977), and McKay, Beckman and Conover (1979) for Latin hypercubes.

    Parameters
    ----------
    strata : "latin", "sobol" or int, optional
        "latin" is a Latin hypercube: in every coordinate, one draw falls in each of as many
        equally likely strata as a replicate has draws. "sobol" takes scrambled Sobol points, which
        do best when a replicate has a power of 2. A number cuts the first coordinate into that
        many equally likely strata, with independent draws inside them. All three go through
        ``target.quantile(u)``. By default the strata of a mixture are its components, and any
        other target gets a Latin hypercube.
    allocation : sequence of float, optional
        The share of the draws for each component or numbered stratum; by default its
        probability. Where the counts are not in that proportion, the draws carry weights.
    replicates : int
        The replicates in each chain. Fewer give a smaller error, and a less reliable error bar.
    """

    strata: int | str | None = field(default=None, converter=_as_strata)
    allocation: tuple[float, ...] | None = field(default=None, kw_only=True, converter=_as_shares)
    replicates: int = field(default=GROUPS, kw_only=True, converter=_as_replicates)

    @classmethod
    def optimal(cls, pilot: Draws, f: Any = None) -> Stratified:
        """Return the pilot's sampler with Neyman's allocation, nᵢ ∝ wᵢσᵢ.

        Here wᵢ is the probability of stratum i and σᵢ the standard deviation of f within it. No
        stratum gets less than about a tenth of its proportional share. With several quantities,
        the sum of their variances is least, each relative to that under proportional allocation.

        Parameters
        ----------
        pilot : Draws
            A run of `Stratified` on a mixture's components, or on a number of strata.
        f : callable, array or dict of these, optional
            As for `Estimator.estimate`.
        """
        sampler = getattr(getattr(pilot, "run", None), "sampler", None)
        if not isinstance(sampler, Stratified) or pilot.target is None:
            raise InputError(
                "The pilot must be the draws of a stratified run, such as "
                "zv.Stratified(8).sample(target)."
            )
        strata = sampler._fixed_strata(pilot.target)
        labels = np.tile(sampler._layout(strata, pilot.length)[0], pilot.chains)
        quantities, block = Quantities.of(f, pilot), Block(pilot, slice(None))
        quantities.require_finite(block)
        shares = _neyman_shares(strata.probabilities, labels, quantities.evaluate(block))
        return evolve(sampler, allocation=shares)

    def design(self, draws: int) -> Design:
        design = Design(serial=False, replicates=self.replicates)
        design.replicate_edges(draws)  # it refuses too few
        return design

    def generate(
        self, target: Target, chains: int, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array | None]:
        if self.allocation is None and self._strata_of(target) is None:
            return self._spread(target, chains, draws, rng), None
        strata = self._fixed_strata(target)
        labels, log_weights = self._layout(strata, draws)
        x = strata.sample(labels, chains, rng)
        return x, None if log_weights is None else np.tile(log_weights, (chains, 1))

    def _spread(self, target: Target, chains: int, draws: int, rng: np.random.Generator) -> Array:
        """Make each replicate from one evenly spread set of points in the unit cube."""
        quantile, points = quantile_of(target), _POINT_SETS[str(self.strata or "latin")]
        edges = self.design(draws).replicate_edges(draws).tolist()
        u = np.empty((chains, draws, target.dim))
        for chain in u:
            for start, stop in pairwise(edges):
                chain[start:stop] = points(stop - start, target.dim, rng)
        return quantile(u.reshape(-1, target.dim)).reshape(u.shape)

    def _strata_of(self, target: Target) -> Strata | None:
        if isinstance(self.strata, int):
            return Strata.of_quantiles(target, self.strata)
        return Strata.of_components(target) if self.strata is None else None

    def _fixed_strata(self, target: Target) -> Strata:
        strata = self._strata_of(target)
        if strata is None:
            raise InputError(
                "An allocation needs strata that hold several draws each. Give their number, as "
                "in zv.Stratified(8), or stratify a zv.models.Mixture by its components."
            )
        return strata

    def _layout(self, strata: Strata, draws: int) -> tuple[Array, Array | None]:
        shares = strata.probabilities if self.allocation is None else np.array(self.allocation)
        return strata.layout(shares, np.diff(self.design(draws).replicate_edges(draws)))


def _neyman_shares(probabilities: Array, labels: Array, f: Array) -> Array:
    """Return shares ∝ wᵢσᵢ, from the stratum of each draw and the values f, shape (n, m)."""
    f = (f - f[0]) / np.where(np.ptp(f, axis=0) > 0, np.ptp(f, axis=0), 1.0)
    counts = np.bincount(labels)
    parts = np.split(f[np.argsort(labels, kind="stable")], np.cumsum(counts)[:-1])
    variances = np.array([(part - part[0]).var(axis=0, ddof=len(part) > 1) for part in parts])
    within = probabilities @ variances
    sd = np.sqrt((variances / np.where(within > 0, within, 1.0)).sum(axis=1))
    if not sd.any():
        return probabilities
    return np.asarray(probabilities * np.maximum(sd / (probabilities @ sd), _LEAST_SHARE))
