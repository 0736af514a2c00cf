"""The model in which the locals are Gaussian given the hubs, and its fit to the scores.

With u = A(h)ξ, the locals' score is taken as

    s_ξ = −Dξ + Aᵀ Σₜ wₜ(h)·(cₜ + Cₜh − Mₜu) = b(h) − P(h)ξ.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, frozen

from zvframework._utils.arrays import EPS, Array
from zvframework._utils.regression import fold_slices, solve_normal, standardised, without_each_fold
from zvframework.laws.covariance import Covariance
from zvframework.laws.factors import EffectsMap
from zvframework.laws.matrices import Blocks, Layout
from zvframework.laws.precisions import find_exponents, weighted_columns
from zvframework.laws.scales import find_factors

_RESOLVED = 1e-5  # of a local's usual scale, below which dividing by it magnifies rounding


@frozen(eq=False)
class Structure:
    """How the hubs enter the model: A, D and the weights.

    Attributes
    ----------
    hubs, locals : array of int
        Their positions among the coordinates.
    effects_map : EffectsMap
        A, on the locals.
    prior : array, shape (locals,)
        The diagonal of D.
    exponents : array, shape (weights, hubs)
        wₜ = exp(exponents[t]·(h − centre)).
    centre : array, shape (hubs,)
    """

    hubs: Array
    locals: Array
    effects_map: EffectsMap
    prior: Array
    exponents: Array
    centre: Array

    @classmethod
    def find(cls, x: Array, score: Array) -> Structure:
        """Learn the structure from points and their scores, shape (n, dim)."""
        factors, prior = find_factors(x, score)
        is_hub = np.isin(np.arange(x.shape[1]), [factor.hub for factor in factors])
        scales, inverse, _ = EffectsMap.of(factors, x.shape[1]).at(x)
        force, sizes = inverse.transposed(score + prior * x), scales.row_sizes()
        resolved = (sizes.min(axis=0) > _RESOLVED * np.median(sizes, axis=0)) & ~is_hub
        effects = standardised(scales(x))
        exponents = find_exponents(standardised(x), effects, force, resolved, is_hub)
        is_hub |= exponents.any(axis=0)
        hubs, others = np.flatnonzero(is_hub), np.flatnonzero(~is_hub)
        kept = EffectsMap.of([factor.among(others) for factor in factors], len(others))
        h = x[:, hubs]
        return cls(hubs, others, kept, prior[others], exponents[:, hubs] / h.std(0), h.mean(0))

    def weights(self, x: Array) -> Array:
        """Return w at points `x`, shape (n, weights)."""
        return np.asarray(np.exp((x[:, self.hubs] - self.centre) @ self.exponents.T))


@frozen(eq=False)
class LocalsLaw:
    """The Gaussian law of the locals at each of n draws.

    Attributes
    ----------
    locals : array, shape (n, locals)
        ξ.
    scales : Blocks
        A.
    covariance : Covariance
        Σ = P⁻¹.
    mean, step : array, shape (n, locals)
        μ = Σb, and Σs_ξ, which is μ − ξ if the model is exact.
    marginal_score : array, shape (n, hubs)
        ρ, whose mean given the hubs is the score of their marginal density.
    """

    locals: Array
    scales: Blocks
    covariance: Covariance
    mean: Array
    step: Array
    marginal_score: Array

    @property
    def misfit(self) -> Array:
        """The mean square of step − (μ − ξ) in conditional standard deviations, shape (n,)."""
        error = self.step - self.mean + self.locals
        return np.asarray(np.mean(error**2 / self.covariance.diagonal, axis=1))

    @cached_property
    def effects_covariance(self) -> Covariance:
        """AΣAᵀ."""
        return self.covariance.mapped(self.scales)

    def of_combinations(self, loadings: Array, *, centred: bool) -> Array:
        """Return aᵀξ, aᵀμ, aᵀstep and aᵀΣa for each column a of `loadings`, shape (4, n, columns).

        With `centred`, these are combinations of u = Aξ.
        """
        vectors = [self.locals, self.mean, self.step]
        linear = np.array([self.scales(v) for v in vectors] if centred else vectors)
        covariance = self.effects_covariance if centred else self.covariance
        return np.concatenate([linear @ loadings, covariance.variances(loadings)[None]])


@frozen(eq=False)
class LinearScore:
    """The model's coefficients.

    Attributes
    ----------
    structure : Structure
    shifts : array, shape (weights, 1 + hubs, locals)
        cₜ, and then Cₜ for the centred hubs.
    precisions : array, shape (weights, locals, locals)
        Mₜ.
    usual : array, shape (locals,)
        The variances of the locals, for the hubs at which P is not positive definite.
    middle : array, shape (locals,)
        The mean of the effects.
    layout : Layout
        The groups of locals. Each holds whole blocks of A.
    common : array of int
        The locals that Mₜ links to others beyond their own group.
    """

    structure: Structure
    shifts: Array
    precisions: Array
    usual: Array
    middle: Array
    layout: Layout
    common: Array

    @classmethod
    def cross_fit(
        cls, structure: Structure, x: Array, score: Array, folds: Array, count: int
    ) -> Sequence[LinearScore]:
        """Fit a model without each of `count` folds. Row i of `x` and `score` is in `folds[i]`."""
        order = np.argsort(folds, kind="stable")
        x, score, parts = x[order], score[order], fold_slices(folds[order], count)
        xi, (scales, inverse, _) = x[:, structure.locals], structure.effects_map.at(x)
        force = inverse.transposed(score[:, structure.locals] + structure.prior * xi)
        effects, weights = scales(xi), structure.weights(x)
        middle, hubs = effects.mean(axis=0), x[:, structure.hubs] - structure.centre
        columns = weighted_columns(weights, np.hstack([hubs, effects - middle]))
        # A misfit counts by its effect, which fades where the local's prior outweighs the data.
        sizes = scales.row_sizes()
        balance = np.linalg.norm(sizes, axis=0) / np.linalg.norm(sizes * force, axis=0).clip(1e-100)
        counts = 1 / np.hypot(1, np.minimum(balance, sizes.max(axis=0)) / sizes)
        counts /= np.sqrt(weights.mean(axis=1, keepdims=True))
        found, errors = _weighted_fits(columns, force, counts, parts)
        shape = (count, weights.shape[1], -1, xi.shape[1])
        shifts, slopes = np.split(found.reshape(shape), [1 + hubs.shape[1]], axis=2)
        # Each entry of M is fitted twice, and the two are averaged by their precisions.
        errors = errors.reshape(shape)[:, :1, 1 + hubs.shape[1] :]
        slopes = slopes * errors.swapaxes(2, 3) / (errors + errors.swapaxes(2, 3))
        precisions = -(slopes + slopes.swapaxes(2, 3))
        shifts[:, :, 0] += precisions @ middle
        usual, layout, common = xi.var(axis=0), structure.effects_map.layout, np.arange(len(middle))
        return [
            cls(structure, own_shifts, own_precisions, usual, middle, layout, common)
            for own_shifts, own_precisions in zip(shifts, precisions, strict=True)
        ]

    def as_arrow(self, layout: Layout, common: Array) -> LinearScore:
        """Return the model in which only the `common` locals link the groups of a `layout`."""
        between = layout.block[:, None] != layout.block
        between[common] = between[:, common] = False
        dropped, shifts = self.precisions * between, self.shifts.copy()
        shifts[:, 0] -= dropped @ self.middle
        precisions = self.precisions - dropped
        return evolve(self, shifts=shifts, precisions=precisions, layout=layout, common=common)

    def given(self, x: Array, score: Array) -> LocalsLaw:
        """Return the law of the locals at points `x` with their `score`, shape (n, dim)."""
        structure = self.structure
        xi, weights = x[:, structure.locals], structure.weights(x)
        scales, _, generators = structure.effects_map.at(x, slopes=True)
        covariance, failed = self._covariance(scales, weights)
        hubs = np.hstack([np.ones((len(x), 1)), x[:, structure.hubs] - structure.centre])
        parts = hubs @ self.shifts  # cₜ + Cₜh, shape (weights, n, locals)
        shift = scales.transposed(np.einsum("nt,tnl->nl", weights, parts))
        mean, step = covariance(np.stack([shift, score[:, structure.locals]], 1)).swapaxes(0, 1)

        # ρₖ = sₖ + stepᵀ(∂ₖb − ∂ₖP·midpoint) − tr(Σ∂ₖP)/2, first through w and c, then through A.
        rho = score[:, structure.hubs]
        law = LocalsLaw(xi, scales, covariance, mean, step, rho)
        midpoint, moved = (mean + xi) / 2, scales(step)
        forces = parts - scales(midpoint) @ self.precisions
        by_weight = np.einsum("nl,tnl->nt", moved, forces)
        for t in range(1, len(self.precisions)):  # the first weight is constant
            by_weight[:, t] -= law.effects_covariance.trace(self.precisions[t]) / 2
        rho += (weights * by_weight) @ structure.exponents
        rho += np.einsum("nt,tnh->nh", weights, moved @ self.shifts[:, 1:].swapaxes(1, 2))
        pull = scales.transposed(np.einsum("nt,tnl->nl", weights, forces))
        push = scales.transposed(np.einsum("nt,tnl->nl", weights, moved @ self.precisions))
        rows, columns = structure.effects_map.layout.entries
        # tr(Σ∂P)/2 = tr((I − ΣD)G), where G = A⁻¹∂A is not zero only within the blocks.
        by_entry = step[:, columns] * pull[:, rows] - midpoint[:, columns] * push[:, rows]
        by_entry += covariance.at(rows, columns) * structure.prior[rows] - (rows == columns)
        for factor, g in zip(structure.effects_map.factors, generators, strict=True):
            change = np.einsum("ne,ne->n", g.at(rows, columns), by_entry)
            rho[:, structure.hubs.searchsorted(factor.hub)] += change
        rho[failed] = score[failed][:, structure.hubs]
        return law

    def _covariance(self, scales: Blocks, weights: Array) -> tuple[Covariance, Array]:
        """Return the inverse of P = D + Aᵀ(Σₜ wₜMₜ)A, and the draws at which it has none."""
        layout, common, prior = self.layout, self.common, self.structure.prior
        rows, columns = layout.entries
        inner = layout.matrices(rows, columns, weights @ self.precisions[:, rows, columns], 1.0)
        outer = scales.within(layout)
        blocks = outer.transposed @ inner @ outer
        blocks.values[layout.place, layout.place, layout.block] += prior[:, None]
        border = scales.transposed(np.tensordot(weights, self.precisions[:, common], 1))
        border = scales.transposed.among(common)(border.swapaxes(1, 2)).swapaxes(1, 2)
        border[:, np.arange(len(common)), common] += prior[common]
        return Covariance.of_precision(blocks, border, common, self.usual)


def _weighted_fits(
    columns: Array, responses: Array, counts: Array, folds: Sequence[slice]
) -> tuple[Array, Array]:
    """Regress `responses`, (n, m), on `columns`, (n, k), with rows multiplied by `counts`, (n, m).

    Returns the coefficients without the rows of each of the `folds`, shape (folds, k, m), and
    their variances as if the columns were orthogonal, up to a common factor.
    """
    found, errors = np.empty((2, len(folds), columns.shape[1], responses.shape[1]))
    probes = np.log(counts[:: 1 + len(counts) // 16])
    kinds = np.unique((probes - probes[0]).round(), axis=1, return_inverse=True)[1].ravel()
    for kind in np.unique(kinds):  # responses with like counts share their sums of squares
        rows = np.flatnonzero(kinds == kind)
        common = counts[:, rows].min(axis=1, keepdims=True)
        left, right = columns * common, responses[:, rows] * common
        factors = (left, left), (left, right), (right * right, np.ones(common.shape))
        sums = (without_each_fold(a, b, folds) for a, b in factors)
        for fold, (gram, cross, squares) in enumerate(zip(*sums, strict=True)):
            total = squares[:, 0]
            found[fold][:, rows] = coefficients = solve_normal(gram, cross)
            residue = np.abs(total - np.sum(coefficients * cross, axis=0)) + EPS * total
            errors[fold][:, rows] = (residue + 1e-150) / (np.diag(gram)[:, None] + 1e-150)
    return found, errors
