"""Second moments of controls and quantities, which merge by addition."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from attrs import evolve, field, frozen
from scipy.linalg import blas

from zvframework._utils.arrays import Array, even_slices
from zvframework.rules.cross import Cross, added, as_cross

_SPARSE = 0.01  # the share of entries below which gathering them beats a matrix product


@frozen(eq=False)
class Moments:
    """Weighted sums over a set of draws, of k controls u, instruments W and m quantities f.

    A rule reads the means and covariances. In these, f is centred and divided by `f_unit`, and
    the coefficients that the rule returns are in that unit too.

    Attributes
    ----------
    k : int
    weight : float
        The total weight; without importance weights, the number of draws.
    sums, cross : array, shapes (p,) and (p, m)
        Σc and Σcfᵀ, where c holds u and then W, if there are instruments.
    products : Cross
        `cross` in a form that gives some of its entries without multiplying all of them out.
    f_sums, f_squares, f_unit : array, shape (m,)
    square : array, shape (p, p), or None
        Σccᵀ.
    rows : tuple of arrays of shape (p, draws)
        The columns √weight·c, kept in place of `square` where they take less room.
    """

    k: int
    weight: float
    sums: Array
    products: Cross = field(alias="cross", converter=as_cross)
    f_sums: Array
    f_squares: Array
    f_unit: Array
    square: Array | None
    rows: tuple[Array, ...] = ()

    @classmethod
    def merge(cls, parts: Sequence[Moments]) -> Moments:
        """Return the moments of the draws of all the `parts` together."""
        squares = [part.square for part in parts if part.square is not None]
        return cls(
            parts[0].k,
            sum(part.weight for part in parts),
            added([part.sums for part in parts]),
            Cross.total([part.products for part in parts]),
            added([part.f_sums for part in parts]),
            added([part.f_squares for part in parts]),
            parts[0].f_unit,
            added(squares) if squares else None,
            tuple(rows for part in parts for rows in part.rows),
        )

    def minus(self, part: Moments) -> Moments:
        """Return the moments without the draws of `part`."""
        return Moments(
            self.k,
            self.weight - part.weight,
            self.sums - part.sums,
            Cross.total([Cross(self.cross), -part.products]),
            self.f_sums - part.f_sums,
            self.f_squares - part.f_squares,
            self.f_unit,
            self.gram - part.new_gram(),
        )

    def first(self, k: int) -> Moments:
        """Return the moments of the first `k` controls alone, without instruments."""
        return evolve(
            self,
            k=k,
            sums=self.sums[:k],
            cross=self.products.rows(slice(k)),
            square=None if self.square is None else self.square[:k, :k],
            rows=tuple(rows[:k] for rows in self.rows),
        )

    @cached_property
    def cross(self) -> Array:
        """Σcfᵀ, shape (p, m)."""
        return self.products.matrix()

    def new_gram(self) -> Array:
        """Return Σccᵀ without keeping it."""
        if self.square is not None and not self.rows:
            return self.square
        gram = _outer_sum(self.rows)
        return gram if self.square is None else gram + self.square

    @cached_property
    def gram(self) -> Array:
        """Σccᵀ, shape (p, p)."""
        return self.new_gram()

    def times(self, vectors: Array) -> Array:
        """Return `vectors` @ Σccᵀ for vectors of shape (r, p), without forming the matrix."""
        product = np.zeros(vectors.shape) if self.square is None else vectors @ self.square
        return sum((vectors @ rows @ rows.T for rows in self.rows), product)

    @cached_property
    def u_squares(self) -> Array:
        """Σu², shape (k,)."""
        diagonal = np.zeros(len(self.sums)) if self.square is None else self.square.diagonal()
        return sum((np.einsum("pn,pn->p", r, r) for r in self.rows), diagonal)[: self.k]

    @property
    def has_instruments(self) -> bool:
        """Whether W differs from u."""
        return len(self.sums) > self.k

    @cached_property
    def mean_u(self) -> Array:
        """The mean of the controls, shape (k,)."""
        return self.sums[: self.k] / self.weight

    @cached_property
    def mean_f(self) -> Array:
        """The mean of the quantities, shape (m,)."""
        return self.f_sums / self.weight

    @property
    def var_f(self) -> Array:
        """The variance of the quantities, shape (m,)."""
        return np.asarray(np.maximum(self.f_squares / self.weight - self.mean_f**2, 0.0))

    @property
    def cov_uu(self) -> Array:
        """Cov(u, u), shape (k, k)."""
        return self.covariance(slice(self.k), slice(self.k))

    @property
    def cov_uf(self) -> Array:
        """Cov(u, f), shape (k, m)."""
        return self._with_f(slice(self.k))

    @property
    def cov_wu(self) -> Array:
        """Cov(W, u), with one row for each instrument."""
        return self.covariance(self._instruments, slice(self.k))

    @property
    def cov_wf(self) -> Array:
        """Cov(W, f), with one row for each instrument."""
        return self._with_f(self._instruments)

    def cov_corrections(self, theta: Array) -> Array:
        """Return Cov(uᵀθ, f) of each quantity, shape (m,), for `theta` of shape (k, m)."""
        if np.count_nonzero(theta) > _SPARSE * theta.size:
            products = np.einsum("km,km->m", theta, self.cross[: self.k])
        else:
            quantity, control = np.nonzero(theta.T)
            place = np.arange(len(quantity)) - np.searchsorted(quantity, quantity)
            columns = np.zeros((theta.shape[1], place.max(initial=0) + 1), dtype=int)
            values = np.zeros(columns.shape)
            columns[quantity, place], values[quantity, place] = control, theta[control, quantity]
            products = np.vecdot(values, self.products.at(columns))
        return np.asarray(products / self.weight - self.mean_u @ theta * self.mean_f)

    def covariance(self, left: slice, right: slice) -> Array:
        """Return the covariance between the ranges `left` and `right` of the columns c."""
        covariance = np.outer(self.sums[left], self.sums[right] / -self.weight)
        covariance += self.gram[left, right]
        covariance /= self.weight
        return covariance

    @property
    def _instruments(self) -> slice:
        return slice(self.k if self.has_instruments else 0, None)

    def _with_f(self, columns: slice) -> Array:
        covariance = np.outer(self.sums[columns], -self.mean_f)
        covariance += self.cross[columns]
        covariance /= self.weight
        return covariance


def _outer_sum(parts: Sequence[Array]) -> Array:
    """Return Σ rows @ rowsᵀ, which BLAS adds into one triangle without joining the parts."""
    if len(parts) == 1:
        return parts[0] @ parts[0].T
    total = np.zeros((len(parts[0]),) * 2, order="F")
    for rows in parts:
        add_squares(total, rows)
    for band in even_slices(0, len(total), 128):
        total[band, band] += np.tril(total[band, band], -1).T
        total[band, band.stop :] = total[band.stop :, band].T
    return total.T


def add_squares(matrix: Array, rows: Array, factor: float = 1.0) -> None:
    """Add `factor` × rows @ rowsᵀ to the lower triangle of a `matrix` in Fortran's order."""
    flipped = not rows.flags.f_contiguous  # so that BLAS needs no copy
    blas.dsyrk(factor, rows.T if flipped else rows, 1.0, matrix, flipped, True, overwrite_c=True)
