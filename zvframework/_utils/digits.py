"""Writing numbers with the digits that their errors support."""

import numpy as np


def ratio_text(ratio: float) -> str:
    """Write a variance ratio."""
    return f"{ratio:,.0f}" if 100 <= ratio < 1e9 else f"{ratio:.3g}"


def with_error(value: float, error: float) -> tuple[str, str]:
    """Write an error to two digits, and the value to the same place."""
    if not error > 0 or not np.isfinite([value, error]).all():
        return f"{value:.12g}", f"{error:.2g}"
    decimals = 1 - int(np.floor(np.log10(error)))
    if 0 <= decimals <= 9:
        return f"{value:.{decimals}f}", f"{error:.{decimals}f}"
    digits = 1 if value == 0 else decimals + 1 + int(np.floor(np.log10(abs(value))))
    return f"{value:.{min(max(digits, 1), 15)}g}", f"{error:.1e}"


def known_digits(value: float, error: float) -> str:
    """Write a value down to the power of ten that is nearest to its error."""
    if not error > 0 or not np.isfinite([value, error]).all():
        return f"{value + 0.0:.10g}"
    place = int(np.round(np.log10(error)))
    size = int(np.floor(np.log10(max(abs(value), 10.0**place))))
    place = max(place, size - 11)
    if place > 0 or size < -5 or size > 9:
        rounded = round(value, -place) + 0.0
        return f"{rounded:.{size - place}e}" if rounded else "0"
    return f"{round(value, -place) + 0.0:.{-place}f}"


def one_digit(error: float) -> str:
    """Write an error as 3e-4."""
    return f"{error:.0e}".replace("e-0", "e-").replace("e+0", "e") if error else "0"
