"""Finding the hubs that scale or mix non-centred locals, from the draws and gradients alone.

Let the effects be u = A(h)ξ, where the prior of ξ has the diagonal precision D, and let
r = s + Dξ be the likelihood's part of the score. If a hub acts only through A, then whatever the
likelihood, its score is rᵀGξ + g(h), with G = A⁻¹∂A/∂h. So regressing it on the products rᵢξⱼ
shows G, and a residual near zero shows that the hub is of this kind. For correlated effects, the
factor that acts first is found first, and then divided out, which leaves the others simple.
"""

from __future__ import annotations

from itertools import combinations_with_replacement, takewhile

import numpy as np
from attrs import frozen

from zvframework._utils.arrays import Array
from zvframework._utils.execution import map_on_cores
from zvframework._utils.regression import regress, solve_normal, standardised
from zvframework.laws.factors import EffectsMap, HubFactor, Mixing, Scaling
from zvframework.laws.slopes import DEGREE, EXACT, HIGHEST_RANK, functions_of, varying_slopes

# Shares of the variance of a hub's score that a fit leaves.
_SUSPECT = 0.5  # with constant slopes, below which a coordinate is looked at closely
_NEARLY = 0.2  # below which the entries off the diagonal are searched
_ACCEPTED = 1e-3  # of what linear terms leave; a noise scale or an intercept leaves over 0.1
_CERTAIN = 1e-6  # at which several hubs are accepted at once

_MOST_SUSPECTS = 12  # in each round of the search, and the most rounds, to bound the work
_SIGNIFICANT = 10.0  # standard errors of an entry, with room for products that are correlated
# ∫|G| over the range of a hub that mixes effects. A factor grows as its exponential, and one much
# steeper could not be inverted. A correlation gives under 10.
_STEEPEST = 100.0
_TRIED = 4  # coordinates that are tried as correlations, to bound the work
_BY_CHANCE = 4.5  # standard errors, which the largest of hundreds of sums of products may reach


def find_factors(x: Array, score: Array) -> tuple[list[HubFactor], Array]:
    """Return the factors of A, from the one that acts first, and the diagonal of D.

    The points `x` and their `score` have shape (n, dim). D is zero where no factor acts.
    """
    prior, factors = _prior_precision(x, score), list[HubFactor]()
    effects, force = x, score + prior * x
    for _ in range(_MOST_SUSPECTS):
        identity = _Identity.of(x, score, effects, force, factors)
        if not (found := identity.factors()):
            break
        matrix, inverse, _ = EffectsMap.of(found, x.shape[1]).at(x)
        effects, force = matrix(effects), inverse.transposed(force)
        factors += found
    moved = np.zeros(x.shape[1], dtype=bool)
    for factor in factors:
        moved[factor.rows] = moved[factor.columns] = True
    return factors, prior * moved


def _prior_precision(x: Array, score: Array) -> Array:
    """Return D: 1, unless a hub's score is clearly a sum of multiples of ξᵢ(sᵢ + Dᵢξᵢ)."""
    (n, dim), prior = x.shape, np.ones(x.shape[1])
    if n < 5 * dim + 2 * DEGREE:
        return prior
    products = np.hstack([score * x, x * x])
    products -= products.mean(axis=0)
    left, curved = _left_by_products(x, score, score, products)
    scaled = np.zeros(dim, dtype=bool)  # by a hub that has been explained, and so no hub itself
    for hub in np.argsort(left)[: min(np.sum(left < _SUSPECT), _MOST_SUSPECTS)]:
        if scaled[hub]:
            continue
        others, basis = np.arange(dim) != hub, functions_of(x[:, hub])
        pairs, y = products.reshape(n, 2, dim)[:, :, others], standardised(score[:, hub])
        constant, residuals = regress(np.hstack([sums := pairs.sum(axis=1), basis]), y)
        if residuals.var() < EXACT:
            scaled[others] |= (constant[: dim - 1] * sums.std(axis=0)) ** 2 > _CERTAIN
            continue
        misfit, series = varying_slopes(pairs.reshape(n, -1), x[:, hub], y, highest=1)
        slopes, squares = np.sum(series * series[:, [np.abs(series[0]).argmax()]], 0).reshape(2, -1)
        parts = np.abs(series[0, : dim - 1]) * pairs[:, 0].std(axis=0)
        clear = parts > _SIGNIFICANT * np.sqrt(misfit)
        if misfit < _ACCEPTED * curved[hub]:
            prior[np.flatnonzero(others)[clear]] = (squares[clear] / slopes[clear]).clip(min=0)
    return prior


def _left_by_products(x: Array, score: Array, force: Array, products: Array) -> tuple[Array, Array]:
    """Return the share of each coordinate's `score` that the `products` of the others leave.

    Only what is not linear in `x` and in the `force` counts. Far from zero, a product is nearly
    linear in its factors, and in a nearly Gaussian posterior those explain every score. The second
    result is the share of each score's variance that they leave.
    """
    (n, dim), given = score.shape, standardised(np.hstack([score, force, products]))
    score, force, products = np.split(regress(standardised(x), given)[1], [dim, 2 * dim], axis=1)
    if n < 1.5 * (2 * dim + products.shape[1]):
        before, after = score.var(axis=0), _left_by_others(products, score).var(axis=0)
    else:
        before = _left_by_others(force, score).var(axis=0)
        after = _left_by_others(np.hstack([force, products]), score).var(axis=0)
    left = (after + _CERTAIN) / (before + _CERTAIN) / (1 - products.shape[1] / n)
    return left, np.where(before > _CERTAIN, before, 0.0)


def _left_by_others(columns: Array, responses: Array) -> Array:
    """Return the residuals of each of d `responses` on the `columns` that are not its own.

    Response j owns the columns j, j + d, j + 2d and so on.
    """
    inverse, d = solve_normal(columns.T @ columns, np.eye(columns.shape[1])), responses.shape[1]
    coefficients = inverse @ (columns.T @ responses)
    for j in range(d):
        own = slice(j, None, d)
        coefficients[:, j] -= inverse[:, own] @ solve_normal(
            inverse[own, own], coefficients[own, j]
        )
    return np.asarray(responses - columns @ coefficients)


@frozen(eq=False)
class _Identity:
    """The regressions of a hub's score on products of the effects and their force, (n, dim).

    Attributes
    ----------
    x, score : array
    effects, force : array
        ξ and r, with the factors that are already known divided out.
    known : list of int
        The hubs of those factors.
    informed : array of int
        The other coordinates, except those of which the likelihood says nothing.
    entries : array of int, shape (2, entries)
        The rows and columns at which G may differ from zero, as far as is known.
    moved : array of bool, shape (dim,)
        The coordinates on which those factors act. None of them is a hub.
    """

    x: Array
    score: Array
    effects: Array
    force: Array
    known: list[int]
    informed: Array
    entries: Array
    moved: Array

    @classmethod
    def of(
        cls, x: Array, score: Array, effects: Array, force: Array, factors: list[HubFactor]
    ) -> _Identity:
        known = [factor.hub for factor in factors]
        informed = (force * effects).std(axis=0) > np.sqrt(EXACT)
        informed[known] = False
        pattern, moved = np.diag(informed), np.zeros(len(informed), dtype=bool)
        for factor in factors:  # later factors keep the blocks of the earlier ones
            pattern[factor.rows, factor.columns] = moved[factor.rows] = True
            pattern = pattern @ pattern if isinstance(factor, Mixing) else pattern
        entries = np.array(np.nonzero(pattern & informed & informed[:, None]))
        return cls(x, score, effects, force, known, np.flatnonzero(informed), entries, moved)

    def factors(self) -> list[HubFactor]:
        """Return the factors that can be divided out next."""
        if not 1 < len(self.informed) < len(self.x) / 2.5:
            return []
        arrays = self.x, self.score, self.force, self.force * self.effects
        left, shares = _left_by_products(*(array[:, self.informed] for array in arrays))
        curved = dict(zip(self.informed.tolist(), shares, strict=True))
        # Slopes that vary much may hide a hub. Once the effects are known, few others are left.
        tried = np.flatnonzero(~self.moved[self.informed] & ((left < _SUSPECT) | self.moved.any()))
        tried = tried[np.argsort(left[tried])[:_MOST_SUSPECTS]]
        suspects = self.informed[tried[left[tried] < _SUSPECT]].tolist()
        hubs = self.informed[tried].tolist()
        # Most hubs are plain scales, which constant slopes show. The rest can wait for their turn.
        plain = (self._fit(hub, self._entries(hub), [], varying=False) for hub in hubs)
        if scales := list(takewhile(lambda fit: fit[0] < EXACT * curved[fit[1].hub], plain)):
            return [factor for _, factor in scales]
        fits = map_on_cores(lambda h: self._fit(h, self._entries(h), self.known + suspects), hubs)
        if exact := [factor for misfit, factor in fits if misfit < _CERTAIN * curved[factor.hub]]:
            return exact
        if nearly := [f.hub for misfit, f in fits if misfit < _NEARLY and f.hub in suspects]:
            fits += self._mixing(nearly)
        fits = [(misfit, f) for misfit, f in fits if misfit < _ACCEPTED * curved[f.hub]]
        return [min(fits, key=lambda fit: fit[0])[1]] if fits else []

    def _entries(self, hub: int) -> Array:
        return self.entries[:, (self.entries != hub).all(axis=0)]

    def _fit(
        self, hub: int, entries: Array, hubs: list[int], *, varying: bool = True
    ) -> tuple[float, HubFactor]:
        """Fit some `entries` of G, shape (2, k). The hub's prior may involve other `hubs`.

        Returns the share of the score's variance that is left, and the factor.
        """
        (rows, columns), h, target = entries, self.x[:, hub], standardised(self.score[:, hub])
        products, basis = self.force[:, rows] * self.effects[:, columns], functions_of(h)
        misfit, series = varying_slopes(products, h, target, highest=HIGHEST_RANK * varying)
        if varying and _CERTAIN < misfit < _NEARLY:
            others = standardised(self.x[:, [hub, *(j for j in hubs[:4] if j != hub)]]).T
            terms = combinations_with_replacement([np.ones(len(h)), *others], 3)
            joint = np.prod(list(terms), axis=1).T
            if (richer := varying_slopes(products, h, target, joint))[0] < misfit / 10:
                misfit, series = richer
        # Keep the entries whose part in the score stands out from what is left. A stray one
        # would join blocks or hide a hub, unless it only scales what is known to be an effect.
        parts = np.sqrt(np.mean((products * (basis @ series)) ** 2, axis=0))
        errors = np.where((rows == columns) & self.moved[rows], len(h) ** -0.5, 1.0)
        kept = parts > _SIGNIFICANT * errors * np.sqrt(max(misfit, EXACT**1.5))
        if not kept.any():
            misfit, kept = max(misfit, _ACCEPTED), ~kept
        kind = Scaling if (rows == columns)[kept].all() else Mixing
        series = series[:, kept] * self.score[:, hub].std()
        if kind is Mixing and np.abs(series).sum(axis=0).max() * np.ptp(h) > _STEEPEST:
            misfit = 1.0
        return misfit, kind(hub, h.min(), h.max(), rows[kept], columns[kept], series, len(self.x.T))

    def _mixing(self, scales: list[int]) -> list[tuple[float, HubFactor]]:
        """Return fits with entries off the diagonal, given the `scales` that nearly fit without.

        Samplers store correlated effects as an array, so the partners lie a fixed distance apart.
        The sum of all products at that distance is much easier to see than any one of them.
        """
        (n, dim), d = self.x.shape, len(self.informed)
        factors = np.hstack([np.ones((n, 1)), standardised(self.x[:, (scales + self.known)[:3]])])
        force, effects = self.force[:, self.informed], self.effects[:, self.informed]
        # A product rᵢξⱼ shows only once all that is linear in rᵢ is out of the way.
        linear = (factors[:, :, None] * force[:, None]).reshape(n, -1)
        base = standardised(np.hstack([force * effects, linear[:, : n // (3 * d) * d]]))
        left = _left_by_others(base, standardised(self.score[:, self.informed]))
        usable = np.isin(np.arange(dim), np.setdiff1d(self.informed, scales))
        r, xi = (standardised(regress(factors, a)[1]) * usable for a in (self.force, self.effects))
        spectrum = np.fft.rfft(r, 2 * dim).conj() * np.fft.rfft(xi, 2 * dim)
        sums = np.fft.irfft(spectrum)  # Σᵢ rᵢξᵢ₊ₒ in column o
        pairs = np.fft.irfft(np.abs(np.fft.rfft(usable, 2 * dim)) ** 2)
        sums[:, pairs < usable.sum() / 4] = sums[:, 0] = 0.0
        sums = standardised(sums)
        evidence = np.abs(sums.T @ standardised(left)).max(axis=0) * ~self.moved[self.informed]

        def widened(k: int) -> tuple[float, HubFactor] | None:
            hub, residuals, before = int(self.informed[k]), left[:, k], np.inf
            (rows, columns), others = self._entries(hub), self.informed[self.informed != hub]
            h = standardised(self.x[:, [hub]])
            fixed = np.hstack([base[:, np.arange(base.shape[1]) % d != k], functions_of(h[:, 0])])
            while EXACT < residuals.var() < before / 2 and len(rows) < n / 6:
                before, distance = residuals.var(), np.abs(sums.T @ residuals).argmax()
                paired = np.isin(partners := (others + distance) % (2 * dim), others)
                wider = np.append(rows, others[paired]), np.append(columns, partners[paired])
                products = self.force[:, wider[0]] * self.effects[:, wider[1]]
                design = np.hstack([fixed, products[:, wider[0] != wider[1]], products * h])
                if (residuals := regress(design, left[:, k])[1]).var() < before / 2:
                    rows, columns = np.unique(wider, axis=1)
            if len(rows) == self._entries(hub).shape[1]:
                return None
            return self._fit(hub, np.array([rows, columns]), self.known + scales)

        first, *others = np.argsort(-evidence)[:_TRIED]
        tried = [first, *(k for k in others if evidence[k] > _BY_CHANCE * np.sqrt(n))]
        return [fit for fit in map_on_cores(widened, tried) if fit]
