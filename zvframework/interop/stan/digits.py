"""Living with the few digits of a sample file."""

import numpy as np

from zvframework._utils.arrays import Array
from zvframework.interop.stan.files import variables

# With more digits than these, the errors of Stan's own arithmetic could be the larger ones.
_MOST_DIGITS = 12


def rounded(values: Array, digits: int) -> Array:
    """Round to so many significant digits, as Stan does when it writes."""
    return np.reshape([float(f"{value:.{digits}g}") for value in values.flat], values.shape)


def digits_of(values: Array) -> int:
    """Return the significant digits with which some numbers were written, counting 3 at least."""
    exact = (np.array_equal(rounded(values, d), values, True) for d in range(3, _MOST_DIGITS))
    return next((digits for digits, fits in enumerate(exact, 3) if fits), _MOST_DIGITS)


def mended(columns: list[str], draws: Array, digits: int) -> Array:
    """Restore the sums that rounding has broken, since Stan insists on them to 1e-8.

    These are the sums of simplexes, stochastic matrices and zero-sum vectors and matrices, and the
    lengths of unit vectors and of the rows of a correlation's Cholesky factor. A file does not
    give types, so a sum counts if it holds in every draw to within rounding. No value moves by
    more than that, so a false match is harmless.
    """
    draws, relative = draws.copy(), 2 * 10.0 ** (1 - digits)

    def adds_to(total: int, terms: Array, axis: int) -> bool:
        error = np.abs(terms.sum(axis) - total)
        return bool((error <= relative * np.abs(terms).sum(axis)).all())

    for place in variables(columns, np.arange(len(columns))[None, None]).values():
        x = draws[:, place[0, 0]]
        if x.ndim == 1 or not np.isfinite(x).all():
            continue
        for axis in (-1, -2)[: x.ndim - 1]:
            if (x >= 0).all() and adds_to(1, x, axis):
                x /= x.sum(axis, keepdims=True)
            elif adds_to(0, x, axis):
                x -= x.mean(axis, keepdims=True)
        if adds_to(1, x * x, -1):
            x /= np.linalg.norm(x, axis=-1, keepdims=True)
        draws[:, place[0, 0]] = x
    return draws
