"""The least errors that what lies beyond the draws allows. A small residual says nothing of it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from numpy.polynomial import chebyshev, laguerre

from zvframework._utils.arrays import Array
from zvframework._utils.blocks import HELD_VALUES
from zvframework.diagnostics.context import CheckContext
from zvframework.diagnostics.density import Density
from zvframework.diagnostics.faults import share_in_neck
from zvframework.diagnostics.tails import EXTREME_VALUES, MOST_SUSPECTS
from zvframework.draws.block import Block, rows_to_fit
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.fitting.jackknife import Jackknife, plain_estimate
from zvframework.functionals.integrands import integrand_of
from zvframework.operators.gradient import GradientOperator
from zvframework.targets.bounds import Box, box_of

# On n draws the error of such a fit is at least this many plain errors over n: a gain of a million
# on 4,000. Measured: intervals that claimed a hundred times that gain covered 80%.
_UNSEEN_TAILS = 4.0
_EXACT = 1e-7  # a relative error that no fit reaches unless it is an identity
_BROKEN = 1e-4  # a relative change that rounding, magnified by the extrapolation, cannot explain
_RAYS = 8  # through the lowest draws of some coordinates and quantities, and as many the highest
_DEGREE = 4  # the highest of a polynomial that is recognised along a ray
_WITHIN = np.linspace(0, 1, _DEGREE + 2)  # of the way from the centre to a draw
_BESIDE = 16  # draws nearest to a bound, which show the density there
_FLAT = 0.5  # halfway between the exponents of a flat density and of one that fades linearly


def with_unseen_errors(context: CheckContext) -> Jackknife:
    """Return the estimates of checked draws, with errors that allow for what no draw has shown."""
    groups, estimate = context.groups, context.estimate
    # In a neck that the chains did not enter, f plus its controls may be off by a deviation of f.
    in_neck = share_in_neck(groups.sample.draws) * groups.f_unit * np.sqrt(groups.total.var_f)
    least = np.maximum(np.minimum(in_neck, plain_estimate(groups).se), _from_breaks(context))
    least = np.maximum(least, _from_bounds(context))
    return Jackknife(estimate.mean, np.maximum(estimate.se, least), estimate.deviations)


def with_unseen_tails(context: CheckContext, shares: Array) -> Jackknife:
    """Return the estimates, given the `shares` of fits so flexible that only the tails are left."""
    least = shares * plain_estimate(context.groups).se * _UNSEEN_TAILS / context.groups.size
    return context.estimate.with_se(np.maximum(context.estimate.se, least))


def _from_bounds(context: CheckContext) -> Array | float:
    """Return the bias from the gaps between the draws and bounds at which the density is positive.

    On the log scale such a gap is an exponential tail, along which a fit may bend far from f. So
    the controls are integrated over it. Their straight part is left out, since f may share it.
    """
    groups, draws = context.groups, context.sample.draws
    box = box_of(draws.bounds, draws.dim)
    fits = [
        applied
        for applied in context.fits
        if applied.groups.quantities is groups.quantities
        and isinstance(applied.groups.controls.operator, GradientOperator)
    ]
    at_hand = draws.size == groups.size and draws.size * draws.dim <= HELD_VALUES
    if box is None or not (fits and at_hand and draws.has_gradient) or draws.weights is not None:
        return 0.0
    rows, columns, gaps, masses = _gaps(draws, box)
    depths, weights = laguerre.laggauss(4)
    nearest = Block(draws, np.repeat(rows, 1 + len(depths)))
    paths = nearest.x.reshape(len(rows), 1 + len(depths), draws.dim).copy()
    paths[np.arange(len(rows)), 1:, columns] += np.outer(gaps, np.expm1(-depths))
    points = paths.reshape(-1, draws.dim)
    if not len(rows) or not box.contains(points).all():
        return 0.0
    beyond = Draws(points[None], nearest.gradient[None], bounds=draws.bounds, target=draws.target)
    moved = sum(f.groups.controls.evaluate(Block(beyond)) @ f.coefficients for f in fits)
    moved = np.reshape(moved, (len(rows), 1 + len(depths), -1))
    changes = moved[:, 1:] - moved[:, :1]
    bias: Array = np.abs(masses @ (weights @ changes - changes[:, 0] / depths[0]))
    return np.where(context.se > _EXACT * np.sqrt(groups.total.var_f), bias, 0.0)


def _gaps(draws: Draws, box: Box) -> tuple[Array, Array, Array, Array]:
    """Find the bounds beside which the density is flat.

    For each, return the nearest row, the coordinate, that draw less the bound, and about the share
    of the target that lies between the two.
    """
    ends = np.append(box.lower, box.upper)
    columns = np.flatnonzero(np.isfinite(ends)) % draws.dim
    gaps = Block(draws).x[:, columns] - ends[np.isfinite(ends)]
    rows = np.argpartition(np.abs(gaps), range(min(_BESIDE, len(gaps))), axis=0)[:_BESIDE]
    gaps = np.take_along_axis(gaps, rows, axis=0)
    slopes = Block(draws).gradient[rows, columns]
    # If the density is a power of the distance from the bound, this product is the exponent.
    powers = np.abs(slopes * gaps).mean(axis=0)
    flat = np.flatnonzero((powers < _FLAT) & (gaps[0] != 0))[:MOST_SUSPECTS]
    masses = len(rows) / draws.size * gaps[0, flat] / gaps[-1, flat]
    return rows[0, flat], columns[flat], gaps[0, flat], masses


def _from_breaks(context: CheckContext) -> Array | float:
    """Return the error of one more draw for each estimate that is exact only among the draws.

    A fit is exact if f and log π are polynomials there. Either may change further out, as a payoff,
    a clipped value or a robust tail does. So both are followed along rays past the extreme draws.
    """
    groups, draws = context.groups, context.sample.draws
    exact = context.se <= _EXACT * np.maximum(np.sqrt(groups.total.var_f), groups.total.var_f == 0)
    if not exact.any() or not draws.has_gradient:
        return 0.0
    averaged, sample = groups.quantities, Block(draws, context.sample.rows)
    base = integrand_of(averaged).quantities
    rays, places = _rays(sample, base)
    broken, seen = np.zeros(len(base.names), dtype=bool), averaged.evaluate(sample)
    if not base.arrays:
        # The points are no draws, so f may fail there.
        with suppress(Exception), np.errstate(all="ignore"):
            points = Block(Draws(rays.reshape(1, -1, draws.dim)))
            broken = _breaks(base.evaluate(points).reshape(*rays.shape[:2], -1), places)
            seen = np.vstack([seen, averaged.evaluate(points)])
    if len(rays) and (density := Density.of(sample)) is not None:
        broken |= _breaks(density.at(rays)[..., None], places)
    seen = np.where(np.isfinite(seen), seen, seen[0])
    one_more: Array = np.ptp(seen, axis=0) / (2 * draws.size)
    return np.where(np.resize(broken, len(exact)) & exact, one_more, 0.0)


def _rays(sample: Block, quantities: Quantities) -> tuple[Array, Array]:
    """Return points of shape (rays, places, dim) within the bounds, and their places on the rays.

    The last lies up to one standard deviation beyond the draws, as far as any check goes.
    """
    draws, m = sample.draws, len(quantities.names)
    rows = rows_to_fit(sample, max(EXTREME_VALUES // max(draws.dim, m), len(sample)))
    both = [rows.x, quantities.evaluate(rows)]
    along = np.hstack([each[:, :: 1 + (each.shape[1] - 1) // (_RAYS // 2)] for each in both])
    ends, centre = np.union1d(along.argmin(axis=0), along.argmax(axis=0)), rows.x.mean(axis=0)
    moves, sd = rows.x[ends] - centre, rows.x.std(axis=0)
    places = np.append(_WITHIN, 1 + 1 / np.abs(moves / np.where(sd > 0, sd, np.inf)).max(initial=1))
    rays = centre + places[:, None] * moves[:, None]
    box = box_of(draws.bounds, draws.dim)
    return rays if box is None else rays[box.contains(rays[:, -1])], places


@np.errstate(all="ignore")
def _breaks(values: Array, places: Array) -> Array:
    """Return which series leave their polynomial on a ray, given shape (rays, places, series)."""
    basis = chebyshev.chebvander(2 * places - 1, _DEGREE)
    misses = np.abs(values - basis @ np.linalg.pinv(basis[:-1]) @ values[:, :-1])
    spread = np.ptp(values[:, :-1], axis=(0, 1)) + _BROKEN * np.abs(values[:, :-1]).max(axis=(0, 1))
    polynomial = misses[:, :-1].max(axis=(0, 1)) <= _EXACT / 100 * spread
    return np.asarray(polynomial & (misses[:, -1] > _BROKEN * spread).any(axis=0))
