"""Least squares for all quantities from one factorisation, with cheap jackknife refits."""

from collections.abc import Hashable
from functools import partial

import numpy as np
from attrs import frozen
from scipy.linalg import lapack

from zvframework._utils.arrays import Array
from zvframework._utils.cores import LARGE, blas_threads
from zvframework._utils.execution import run_in_turn, run_on_cores
from zvframework._utils.sharing import shared
from zvframework._utils.shortcuts import defers_to_overrides
from zvframework.rules.base import Fit, Rule
from zvframework.rules.factor import Factor
from zvframework.rules.groups import Groups
from zvframework.rules.moments import Moments

DRAWS_PER_CONTROL = 3
"""The fewest in a default fit. Fitting multiplies the variance by about n/(n − k), so by 1.5."""

USUAL_CONTROLS = 700
"""The controls that are always affordable. They take 10 µs a draw, less than a sampler's step."""

_DIRECT = 150  # controls, for each vector, up to which a refit is factored afresh
_ITERATIONS = 30  # after which a refit that has not converged is factored afresh
_TOLERANCE = 1e-4  # of the change that a refit makes, so far below the noise in an error bar
_SINGULAR = 1e-8  # the least share of a direction's sum of squares that the other groups must hold


@defers_to_overrides
@frozen
class LeastSquares(Rule):
    """θ = −Cov(u, u)⁻¹ Cov(u, f), which minimises the variance per draw.

    Constant controls, and those that others explain to rounding, are dropped.
    """

    def solve(self, moments: Moments) -> Array:
        return -Factor.of(moments).solve(moments.cov_uf)

    def fit(self, groups: Groups) -> Fit:
        total = groups.total
        factor = shared(_key(groups, "factor"), partial(Factor.of, total), total.k**2)
        theta = factor.solve(total.cov_uf)
        theta *= -1
        dropped = np.setdiff1d(np.arange(total.k), factor.kept, assume_unique=True)
        return Fit(theta, partial(_refitted, groups, factor, theta), tuple(dropped.tolist()))


def _refitted(groups: Groups, factor: Factor, theta: Array, vectors: Array) -> Array:
    """Return aᵀθ₋ = −(S₋⁻¹a)ᵀc₋, where S₋ and c₋ are Cov(u, u) and Cov(u, f) without a group.

    Solving for a, and not for c₋, takes one right-hand side however many quantities there are.
    """
    count, r, k = vectors.shape
    products, total = np.zeros((count, r, theta.shape[1])), groups.total
    if not len(factor.kept):
        return products
    solve = partial(_solved_without_each, groups, factor, vectors)
    known, solutions, residuals = shared(_key(groups, r), solve, 3 * vectors.size)
    if known is not vectors and not np.allclose(known, vectors, 1e-9, 1e-13 * np.abs(known).max()):
        _, solutions, residuals = solve()
    for g, (member, v) in enumerate(zip(groups.members, solutions, strict=True)):
        if member.weight >= total.weight / 2:  # a difference would lose digits
            rest = groups.without(g)
            with_f = rest.products.rows(slice(k)).times(v)
            products[g] = np.outer(v @ rest.sums[:k], rest.mean_f) - with_f
        else:
            mean_f = (total.f_sums - member.f_sums) / (total.weight - member.weight)
            with_f = v @ total.cross[:k] - member.products.rows(slice(k)).times(v)
            with_f -= np.outer(v @ (total.sums - member.sums)[:k], mean_f)
            # The residual's term makes the result exact wherever the refit leaves θ unchanged.
            products[g] = residuals[g] @ theta - with_f
    return products


def _key(groups: Groups, what: Hashable) -> Hashable:
    """Name what depends on the moments of the controls alone, and so serves any quantities."""
    total = groups.total
    digits = np.frexp(total.u_squares)[0].astype(np.float32).tobytes()
    return what, groups.controls, len(groups), total.weight, digits


def _solved_without_each(
    groups: Groups, factor: Factor, vectors: Array
) -> tuple[Array, Array, Array]:
    """Return the `vectors` a, the solutions of S₋v = a and their residuals, (groups, r, k) each."""
    (count, r, k), total = vectors.shape, groups.total
    solutions, residuals = np.zeros(vectors.shape), np.zeros(vectors.shape)
    pending = np.ones(count, dtype=bool)
    by_rows = r > 1 and all(_has_few_rows(member) for member in groups.members)
    if (by_rows or k > _DIRECT * r) and max(m.weight for m in groups.members) < total.weight / 2:
        downdate = _woodbury if by_rows else _downdate
        solutions, residuals, pending = downdate(groups, factor, vectors)
    for g in np.flatnonzero(pending).tolist():
        if (member := groups.members[g]).weight < total.weight / 2:
            afresh = Factor.of(total, member, pivot=factor.pivoted)
            weight = total.weight - member.weight
        else:  # a difference would lose digits
            afresh, weight = Factor.of(rest := groups.without(g)), rest.weight
        solutions[g], residuals[g] = afresh.solve(vectors[g].T).T / weight, 0.0
    return vectors, solutions, residuals


def _has_few_rows(member: Moments) -> bool:
    """Whether a group kept its draws, and they are so few that solving by them is cheaper."""
    return member.square is None and 4 * sum(rows.shape[1] for rows in member.rows) < member.k


def _woodbury(groups: Groups, factor: Factor, vectors: Array) -> tuple[Array, Array, Array]:
    """Do the work of `_downdate` directly, for groups that have fewer draws than controls.

    Dᵍ = BJBᵀ, where B holds the group's draws and two columns that move the centre, and J their
    signs. So (S − Dᵍ)⁻¹a = S⁻¹(a + By) with y = (J − BᵀS⁻¹B)⁻¹BᵀS⁻¹a.
    """
    total, k = groups.total, vectors.shape[2]
    solutions, residuals = np.zeros(vectors.shape), np.zeros(vectors.shape)
    failed = np.ones(len(groups), dtype=bool)
    for g, (member, a) in enumerate(zip(groups.members, vectors, strict=True)):
        rest = (total.sums - member.sums) / np.sqrt(total.weight - member.weight)
        columns = np.column_stack([*member.rows, rest, total.sums / np.sqrt(total.weight)])[:k]
        signs = np.append(np.ones(columns.shape[1] - 1), -1.0)
        white = factor.whiten(np.hstack([columns, a.T])) / np.sqrt(total.weight)
        white, white_a = white[:, : len(signs)], white[:, len(signs) :]
        *_, y, singular = lapack.dgesv(np.diag(signs) - white.T @ white, white.T @ white_a)
        if singular:
            continue
        shift = columns @ y
        solutions[g] = factor.solve(a.T + shift).T / total.weight
        residuals[g] = (solutions[g] @ columns * signs) @ columns.T - shift.T
        stretched = np.linalg.norm(white_a + white @ y, axis=0)
        failed[g] = not (stretched * _SINGULAR <= np.linalg.norm(white_a, axis=0)).all()
    return solutions, residuals, failed


@blas_threads(many=False)  # it alternates between NumPy and SciPy
def _downdate(groups: Groups, factor: Factor, vectors: Array) -> tuple[Array, Array, Array]:
    """Solve (S − Dᵍ)v = a for every group at once, by conjugate gradients preconditioned by S.

    S is the centred sum of squares of all draws, and Dᵍ is what group g adds to it.

    Returns
    -------
    solutions, residuals : array, shape (groups, r, k)
    failed : array of bool, shape (groups,)
        The groups that did not converge, because the rest cannot determine every control.
    """
    total, k = groups.total, vectors.shape[2]
    members = [member.first(k) for member in groups.members]
    weights = np.array([member.weight for member in members])[:, None, None]
    means = np.array([member.mean_u for member in members])[:, None]
    shifts = means - total.mean_u
    between = weights * total.weight / (total.weight - weights)

    run = run_on_cores if k >= LARGE else run_in_turn  # each product reads a group's whole matrix

    def dot(a: Array, b: Array) -> Array:
        return np.asarray(np.vecdot(a, b)[..., None])

    def precondition(v: Array) -> Array:
        return factor.solve(v.reshape(-1, k).T).T.reshape(v.shape) / total.weight

    def share(v: Array) -> Array:
        within = np.stack(list(run(Moments.times, zip(members, v, strict=True))))
        return np.asarray(
            within - weights * dot(v, means) * means + between * dot(v, shifts) * shifts
        )

    solutions, residuals = np.zeros(vectors.shape), vectors.copy()
    direction, s_direction = precondition(residuals), residuals.copy()
    size = dot(residuals, direction)
    goal = _TOLERANCE**2 * size
    singular = np.zeros(size.shape, dtype=bool)
    for _ in range(_ITERATIONS):
        image = s_direction - share(direction)
        curvature = dot(direction, image)
        singular |= (size > goal) & (curvature <= _SINGULAR * dot(direction, s_direction))
        active = (size > goal) & ~singular
        step = np.divide(size, curvature, out=np.zeros(size.shape), where=active)
        solutions += step * direction
        residuals -= step * image
        update = precondition(residuals)
        previous, size = size, dot(residuals, update)
        if ((size <= goal) | singular).all():
            break
        keep = np.divide(size, previous, out=np.zeros(size.shape), where=active)
        direction, s_direction = update + keep * direction, residuals + keep * s_direction
    return solutions, residuals, np.logical_or.reduce(size > goal, axis=(1, 2))
