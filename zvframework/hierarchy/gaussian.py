"""The Gaussian that stands in for each block of locals, given the hubs."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from attrs import field, frozen

from zvframework._utils.arrays import Array
from zvframework._utils.regression import add_ridge, projector, standardised_rows
from zvframework.hierarchy.basis import LEADING_HUBS, HubBasis, cheapest_monomials
from zvframework.hierarchy.blocks import BlockMonomials
from zvframework.hierarchy.regression import DRAWS_PER_MONOMIAL, VaryingRegression, combine

GAUSSIAN = 1e-9
"""A mean square of u + score, below which there is only rounding to remove."""

_NUDGE = 1e-6  # of a rate, for a finite difference
_STEPS = 12  # of Gauss–Newton, each of which doubles the digits of a rate that matches exactly
_PROGRESS = 0.01  # in the log of the squared misfit, that a step must make
_FINITE = 60.0  # the log of the range of exp(rate × hub), beyond which sums of its powers overflow
_WIDE = 10.0  # likewise for a higher power, which would go wild at the draws of the smallest scale
# Degrees and sizes. A non-centred Gaussian needs (scale) × (noise precision) × (location).
_SEARCH_BASIS = (3, 45)
_SMALLER = ((3, 20), (2, 12), (1, 1))  # for skewed locals, whose noise a large basis would follow
_LARGER = ((3, 45), (4, 60), (5, 120))  # for correlated locals, which no small basis matches
_PRICE = 12.0  # measured; Akaike's 2 would ignore the noise in a fit's derivatives
_STEADY = 0.06  # the loss that a constant may add; measured, as its derivatives have no noise
_EXACT = 1e-12  # a misfit that rounding could cause
_EXACTLY = np.log(100 * _EXACT)  # a loss that counts as an exact match
_PROBE_ROWS = 800  # on which the bases are compared
_FLOOR = 0.05  # of the smallest precision that the sizes of the scores suggest
_LOG_CHI2 = -1.27  # the mean of the log of a squared standard normal


@frozen(eq=False)
class Standardized:
    """Blocks of locals after `ConditionalGaussian.standardize`.

    Attributes
    ----------
    u, score : array, shape (members, blocks, n)
        The standardised locals, and their scores.
    scale : array, shape (blocks, n)
        The standard deviation of the first member, given the hubs and the other members.
    step : array, shape (members, blocks, n)
        P⁻¹s, which is close to the conditional mean less the locals.
    """

    u: Array
    score: Array
    scale: Array
    step: Array

    @property
    def misfit(self) -> float:
        """The mean square of u + score, which is 0 if the locals are standard normal."""
        return float(np.mean((self.u + self.score) ** 2))


@frozen(eq=False)
class ConditionalGaussian:
    """The scores s ≈ b(h) − P(h)·y of some blocks, with b and P polynomial in the hubs' basis.

    In these natural parameters the fit is linear, and a conjugate model is matched exactly.

    Attributes
    ----------
    members : array of int, shape (members, blocks)
        The positions of the locals.
    centre : array, shape (members, blocks, 1)
        y is measured from here.
    precision, shift : array, shapes (members, members, blocks, size) and (members, blocks, size)
        The coefficients of P and b.
    floor : array, shape (members, blocks, 1)
        Each pivot of P is bent smoothly to stay above this, so the map is invertible everywhere.
    """

    members: Array
    centre: Array
    precision: Array
    shift: Array
    floor: Array

    @classmethod
    def fit(
        cls, regression: VaryingRegression, members: Array, y: Array, score: Array, hubs: Array
    ) -> ConditionalGaussian:
        """Fit locals and scores of shape (members, blocks, n), given the hubs (q, n)."""
        centre, spread = y.mean(axis=2, keepdims=True), score_spread(hubs, score)
        terms = BlockMonomials(len(y), [len(regression.monomials)] * 2)
        gradients = terms.gradients(y - centre) / spread
        # A pivot is never below the reciprocal of its local's variance, on average over the hubs.
        floor = _FLOOR * np.minimum(spread.min(axis=2) ** 2, 1 / y.var(axis=2))[..., None]

        def fitted(target: Array) -> ConditionalGaussian:
            found = regression.fit(gradients, terms.sizes, (target / spread)[None])
            shift = np.concatenate(found[: len(y)])
            precision = np.zeros((len(y), *shift.shape))
            pairs = terms.family.terms[1 + len(y) :]
            for (i, j), (slope,) in zip(pairs, found[len(y) :], strict=True):
                precision[i, j] -= slope
                precision[j, i] -= slope
            return cls(members, centre, precision, shift, floor)

        fit = fitted(score)
        if len(y) > 1:
            return fit
        found, _ = fit.standardize(regression.monomials, y, score)
        return fit if found.misfit < GAUSSIAN else fitted(score - _shape(found))

    def standardize(self, monomials: Array, y: Array, score: Array) -> tuple[Standardized, Array]:
        """Map locals of shape (members, blocks, n) to u = Lᵀ(y − P⁻¹b), where P = LLᵀ.

        Also returns the derivative of the log density at fixed u with respect to the value of
        each of the `monomials`, shape (size, n).
        """
        precision, shift = self.precision @ monomials, self.shift @ monomials
        found, by_precision = _eliminate(precision, shift, y - self.centre, score, self.floor)
        sensitivity = np.tensordot(self.precision, by_precision, ((0, 1, 2), (0, 1, 2)))
        sensitivity += np.tensordot(self.shift, found.step, ((0, 1), (0, 1)))
        return found, sensitivity


def _shape(found: Standardized) -> Array:
    """Return the part of the scores of single locals that their skewness and kurtosis cause.

    That part is noise to a Gaussian fit, which would follow it wildly at outlying hubs.
    """
    (u,), (misfit,) = found.u, found.u + found.score
    second = u * u - 1
    hermite = np.stack([second, u * (second - 2), second * (second - 4) - 2], axis=1)
    squares = hermite @ hermite.mT
    add_ridge(squares)
    shape = np.linalg.solve(squares, hermite @ misfit[..., None]).mT @ hermite
    return np.asarray(shape[:, 0] / found.scale)


def score_spread(hubs: Array, score: Array) -> Array:
    """Return a rough standard deviation of each score, shape (..., n), given the hubs (q, n)."""
    columns = np.vstack([np.ones(hubs.shape[1]), standardised_rows(hubs)])
    squares = score * score
    typical = squares.mean(axis=-1, keepdims=True)
    squares += np.where(typical > 0, 1e-8 * typical, 1.0)
    return np.asarray(np.exp((np.log(squares) @ projector(columns) @ columns - _LOG_CHI2) / 2))


@frozen(order=True)
class _Match:
    """A basis, the `highest` power of each hub that it was allowed, and what it leaves unfitted."""

    loss: float
    basis: HubBasis = field(order=False)
    highest: Array = field(order=False)
    misfits: Array = field(order=False)


@frozen(eq=False)
class _Probes:
    """The regression of a few blocks' scores on their locals, on which bases are compared."""

    hubs: Array
    costs: Array
    rows: slice
    factors: Array
    target: Array

    @cached_property
    def spans(self) -> Array:
        """The range of each standardised hub."""
        return np.asarray(np.ptp(standardised_rows(self.hubs), axis=1))

    def match(self, rates: Array, highest: Array, shape: tuple[int, int] = _SEARCH_BASIS) -> _Match:
        """Fit the basis that has these `rates`, and the degree and size in `shape`."""
        (q, n), (degree, size), factors = self.hubs.shape, shape, self.factors
        size = max(min(size, n // DRAWS_PER_MONOMIAL), q + 1)
        exponents = cheapest_monomials(self.costs, size, degree, highest)
        basis = HubBasis.exponential(self.hubs, rates, self.costs, exponents)
        regression = VaryingRegression.of(basis, self.hubs[:, self.rows])
        found = regression.fit(factors, [len(basis)] * len(factors), self.target[None])
        misfits = self.target - combine([c[0] for c in found], factors, regression.monomials)
        price = _PRICE * len(basis) * len(factors) / self.target[:, 0].size
        loss = np.log((misfits**2).mean(axis=2) + _EXACT).mean() + price
        return _Match(loss, basis, highest, misfits.ravel())

    def refined(self, rates: Array, highest: Array, free: Array) -> _Match:
        """Improve the rates that are `free` by Gauss–Newton steps."""
        best, most = self.match(rates, highest), _FINITE / self.spans
        nudges = _NUDGE * np.eye(len(rates))[free]
        for _ in range(_STEPS if free.any() else 0):
            before, rates = best, best.basis.rates
            falls = [best.misfits - self.match(rates + e, highest).misfits for e in nudges]
            moved = rates + best.misfits @ projector(np.array(falls)) @ nudges
            best = min(best, self.match(moved.clip(-most, most), highest))
            if best.loss > before.loss - _PROGRESS:
                break
        return best

    def best_rates(self, starts: Array) -> _Match:
        """Give the leading hubs a rate, one after another, wherever that improves the match."""
        q = len(starts)
        best = self.match(np.zeros(q), np.full(q, _SEARCH_BASIS[0]))
        for at in np.eye(q, dtype=bool)[:LEADING_HUBS]:
            if best.loss < _EXACTLY:
                break
            # A precision is one exponential. A non-centred block has a scale and its square, and
            # the rate of one exponential may be near that of either.
            rates = np.where(at, starts, best.basis.rates)
            one = self.refined(rates, np.where(at, 1, best.highest), at)
            best, rates, highest = min(best, one), one.basis.rates, one.highest + at
            if self.match(rates, highest) < one:
                best = min(best, *(self.refined(rates / k**at, highest, at) for k in (1, 2)))
        best = self.refined(best.basis.rates, best.highest, best.basis.rates != 0)
        return min(best, self.match(np.zeros(q), best.highest))

    def best_size(self, found: _Match) -> _Match:
        """Try smaller and larger bases with the rates that were `found`."""
        rates, highest = found.basis.rates, found.highest
        best = min(found, *(self.match(rates, highest, shape) for shape in _SMALLER))
        if best.loss > _EXACTLY:  # higher powers where they are safe; a location may stay linear
            safe = np.maximum(highest, _WIDE / (np.abs(rates) * self.spans + _NUDGE))
            for limits in (np.where(highest > 1, safe, 1), safe):
                best = min(best, *(self.match(rates, limits, shape) for shape in _LARGER))
        constant = self.match(rates, highest, (0, 1))
        return constant if constant.loss < best.loss + _STEADY else best


def natural_basis(hubs: Array, costs: Array, y: Array, score: Array) -> HubBasis:
    """Choose the polynomials in which a few blocks' natural parameters are best matched.

    They are polynomials in exp(rate × hub), with fitted rates, so the hubs may be in any units.
    Skewness counts as noise here. A basis must stand out against it, or else the map would vary
    with the hubs by chance. Among very many locals the hubs hardly move, and a constant may do.

    Parameters
    ----------
    hubs : array, shape (q, n)
    costs : array, shape (q,)
    y, score : array, shape (members, blocks, n)
    """
    rows = slice(None, None, max(1, hubs.shape[1] // _PROBE_ROWS))
    spread = score_spread(hubs[:, rows], score[..., rows])
    gradients = BlockMonomials(len(y), (1, 1)).gradients(y[..., rows] - y.mean(2, keepdims=True))
    probes = _Probes(hubs, costs, rows, gradients / spread, score[..., rows] / spread)
    # A score's spread is the root of a precision, which gives each rate a start.
    logs = np.log(spread).mean(axis=(0, 1))
    starts = 2 * standardised_rows(hubs[:, rows]) @ logs / len(logs)
    return probes.best_size(probes.best_rates(starts)).basis


def _eliminate(
    precision: Array, shift: Array, y: Array, score: Array, floor: Array
) -> tuple[Standardized, Array]:
    """Standardise the first member given the later ones, and then those, as Cholesky would.

    Also returns the derivative of the log density at fixed u with respect to the upper triangle
    of `precision`, by the chain rule taken backwards. That with respect to `shift` is the step.
    """
    excess = precision[0, 0] / floor[0] - 1
    bend = np.exp(-abs(excess))
    pivot = floor[0] * (1 + np.maximum(excess, 0) + np.log1p(bend))
    root, row = np.sqrt(pivot), precision[0, 1:]
    slopes, mean = row / pivot, shift[0] / pivot
    u, t, by_shift = np.empty(y.shape), np.empty(y.shape), np.empty(y.shape)
    by_precision = np.zeros(precision.shape)
    u[0] = root * (y[0] - mean + (slopes * y[1:]).sum(axis=0))
    t[0] = score[0] / root
    by_shift[0] = score[0] / pivot
    by_pivot = -(1 + u[0] * t[0]) / (2 * pivot) - by_shift[0] * mean
    if len(y) > 1:
        rest = precision[1:, 1:] - slopes[:, None] * row, shift[1:] - slopes * shift[0]
        later, inner = _eliminate(*rest, y[1:], score[1:] - slopes * score[0], floor[1:])
        u[1:], t[1:], by_shift[1:] = later.u, later.score, later.step
        by_slopes = -score[0] * y[1:] - (inner * row).sum(axis=1) - by_shift[1:] * shift[0]
        by_precision[1:, 1:] = inner
        by_precision[0, 1:] = by_slopes / pivot - (inner * slopes[:, None]).sum(axis=0)
        by_shift[0] -= (by_shift[1:] * slopes).sum(axis=0)
        by_pivot -= (by_slopes * slopes).sum(axis=0) / pivot
    by_precision[0, 0] = by_pivot * np.where(excess > 0, 1.0, bend) / (1 + bend)
    return Standardized(u, t, 1 / root, by_shift), by_precision
