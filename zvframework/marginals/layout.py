"""The cells of a summary, with the posterior and the Monte Carlo errors kept apart."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from zvframework._utils.arrays import EPS, Array
from zvframework._utils.digits import known_digits, one_digit

_FINEST = 1e-5  # of a standard deviation: more digits would interest no one
_MOST_GAIN = 1e6


def quantile_column(level: float) -> str:
    """Return the name of a quantile's column, such as "q2.5"."""
    return f"q{100 * level:.12g}"


def sections(part: Mapping[str, Array], levels: Sequence[float]) -> dict[str, list[list[str]]]:
    """Return the columns of a summary under each title, each as a heading and then the cells."""
    headings = {"mean": "mean", "sd": "sd"} | {quantile_column(q): _percent(q) for q in levels}
    headings |= {key: key for key in ("hdi_lower", "hdi_upper") if key in part}
    errors = {key: _beyond_rounding(part[key], part[f"mcse_{key}"]) for key in headings}

    def digits(key: str) -> Iterator[str]:
        # A value that is tiny beside the deviation, as in a skewed law, still shows three digits.
        size, error = np.abs(part[key]), errors[key]
        finest = np.minimum(_FINEST * part["sd"], np.where(size > 10 * error, size / 300, np.inf))
        least = np.where(error > 0, np.maximum(error, finest), 0.0)
        return map(known_digits, part[key].tolist(), least.tolist())

    sizes = [key for key in ("ess_bulk", "ess_tail") if key in part]
    gains = {"gain": "mean", "quantile_gain": "quantiles"}
    return {
        "Posterior": [[heading, *digits(key)] for key, heading in headings.items()],
        "Monte Carlo error of": [
            [heading.removeprefix("hdi_"), *map(one_digit, errors[key])]
            for key, heading in headings.items()
        ],
        "Chains": [
            ["R-hat", *(f"{value:.2f}" for value in part["r_hat"])],
            *([key, *(f"{value:,.0f}" for value in part[key])] for key in sizes),
        ],
        "Gain of": [[heading, *map(_gain, part[key])] for key, heading in gains.items()],
    }


def _beyond_rounding(values: Array, errors: Array) -> Array:
    """Return the errors, with 0 for an atom, which is short and known exactly."""
    short = np.array([float(f"{value:.6g}") == value for value in values], dtype=bool)
    return np.where(short & (errors <= 4 * EPS * np.abs(values)), 0.0, errors)


def _percent(level: float) -> str:
    return f"{100 * level:.12g}%"


def _gain(ratio: float) -> str:
    if ratio >= _MOST_GAIN:
        return f">{one_digit(_MOST_GAIN)}"
    return f"{float(f'{ratio:.2g}'):,.0f}" if ratio >= 10 else f"{ratio:.1f}"


def legend(levels: Sequence[float], prob: float | None, *, hdi: bool) -> Iterator[str]:
    """Yield the notes that tell the credible interval from the Monte Carlo errors."""
    if prob is not None and hdi:
        yield f"hdi_lower and hdi_upper bound the shortest {_percent(prob)} credible interval."
    elif len(levels) > 1:
        low, high = (levels[0], levels[-1]) if prob is None else equal_tails(prob)
        yield (
            f"The posterior's {_percent(low)} and {_percent(high)} points bound a "
            f"{_percent(round(high - low, 12))} credible interval."
        )
    yield "A Monte Carlo error says only how well a number was computed."


def equal_tails(prob: float) -> tuple[float, float]:
    """Return the levels at the ends of a central interval, as they would be typed."""
    return round((1 - prob) / 2, 14), round((1 + prob) / 2, 14)
