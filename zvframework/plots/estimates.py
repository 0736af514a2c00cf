"""Pictures of what the controls did to an estimate."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.blocks import bands, row_slices
from zvframework._utils.digits import ratio_text, with_error
from zvframework._utils.figures import (
    LITERAL,
    PLAIN,
    RENORMALIZED,
    note_left_out,
    stacked_panels,
    with_legend,
)
from zvframework._utils.memory import explained_shortage
from zvframework._utils.names import positions
from zvframework.draws.block import Block
from zvframework.draws.draws import Draws
from zvframework.errors import InputError
from zvframework.estimators.result import Result
from zvframework.estimators.series import stored_series

_MOST_POINTS = 10_000  # in a trace, which is several for each pixel


@explained_shortage()
def traces(result: Result, names: str | Iterable[str] | None = None) -> Any:
    """Plot f and the renormalised f + uᵀθ at each draw, with the chains end to end.

    Both have the same mean, so what the second has lost in spread is the gain. Long runs are
    thinned to 10,000 points.

    Parameters
    ----------
    result : Result
    names : str or list of str, optional
        By default the first four quantities.

    Returns
    -------
    matplotlib.figure.Figure
    """
    chosen, draws = _chosen(result, names, 4), _draws(result)
    rows = np.arange(0, draws.size, -(-draws.size // _MOST_POINTS))
    figure, panels = _panels(result, chosen)
    for panel, (plain, renormalized) in zip(
        panels, _series(result, rows, chosen).transpose(2, 0, 1), strict=True
    ):
        panel.plot(rows, plain, linewidth=0.6, **PLAIN)
        panel.plot(rows, renormalized, linewidth=1.1, **RENORMALIZED)
        for chain in range(1, draws.chains if draws.chains <= 16 else 0):
            panel.axvline(chain * draws.length, color="0.3", linewidth=0.5, linestyle=":")
    panels[-1].set_xlabel("draw" + ", chains end to end" * (draws.chains > 1))
    return _finished(figure, result, names, chosen)


@explained_shortage()
def running_means(
    result: Result, names: str | Iterable[str] | None = None, *, level: float = 0.95
) -> Any:
    """Plot the plain and the renormalised mean as all chains grow together.

    The coefficients are those of the whole run. Each band is the final interval at `level`,
    widened by √(all draws / draws so far).

    Parameters
    ----------
    result : Result
    names : str or list of str, optional
        By default the first four quantities.
    level : float

    Returns
    -------
    matplotlib.figure.Figure
    """
    chosen, draws = _chosen(result, names, 4), _draws(result)
    ends = _stopping_points(draws)
    weights = np.ones((draws.chains, draws.length)) if draws.weights is None else draws.weights
    sums = np.zeros((draws.length, 2, len(chosen)))
    for part in row_slices(draws.size, len(chosen)):
        rows = np.arange(part.start, part.stop)
        weighted = _series(result, rows, chosen) * weights.ravel()[rows, None]
        np.add.at(sums, rows % draws.length, weighted.swapaxes(0, 1))
    means = (sums.cumsum(axis=0).swapaxes(0, 1) / weights.sum(axis=0).cumsum()[:, None])[
        :, ends - 1
    ]
    widening = np.sqrt(draws.length / ends)[:, None] * _critical_value(result, level)
    figure, panels = _panels(result, chosen)
    errors = result.plain_se[chosen], result.se[chosen]
    for mean, se, style in zip(means, errors, (PLAIN, RENORMALIZED), strict=True):
        for panel, centre, half in zip(panels, mean.T, (widening * se).T, strict=True):
            panel.fill_between(
                ends, centre - half, centre + half, color=style["color"], alpha=0.25, linewidth=0
            )
            panel.plot(ends, centre, linewidth=1.3, **style)
    panels[-1].set_xlabel("draws" + " per chain" * (draws.chains > 1))
    return _finished(figure, result, names, chosen)


@explained_shortage()
def intervals(
    result: Result, names: str | Iterable[str] | None = None, *, level: float = 0.95
) -> Any:
    """Plot each quantity's plain and renormalised interval at `level`.

    Each row is centred on its estimate and measured in its plain standard errors, so that
    quantities of any size share one axis. The margin gives estimate ± standard error. These
    intervals show the Monte Carlo error; for credible intervals, see `forest`.

    Parameters
    ----------
    result : Result
    names : str or list of str, optional
        By default the first 30 quantities.
    level : float

    Returns
    -------
    matplotlib.figure.Figure
    """
    chosen, critical = _chosen(result, names, 30), _critical_value(result, level)
    mean, se, plain_se = result.mean[chosen], result.se[chosen], result.plain_se[chosen]
    unit = np.where(plain_se > 0, plain_se, np.where(se > 0, se, 1.0))
    rows = np.arange(len(chosen))
    figure, (panel,) = stacked_panels(1, 1.1 + 0.38 * len(chosen))
    for centre, error, shift, style in [
        (result.plain_mean[chosen], plain_se, -0.15, PLAIN),
        (mean, se, 0.15, RENORMALIZED),
    ]:
        offset, half = (centre - mean) / unit, critical * error / unit
        panel.errorbar(offset, rows + shift, xerr=half, fmt="o", ms=3.5, elinewidth=2, **style)
    panel.axvline(0, color="0.3", linewidth=0.5, linestyle=":", zorder=0)
    panel.set_ylim(len(chosen) - 0.5, -0.5)
    panel.set_yticks(rows, [result.labels[i] for i in chosen], **LITERAL)
    margin = panel.secondary_yaxis("right")
    margin.set_yticks(rows, [" ± ".join(with_error(*pair)) for pair in zip(mean, se, strict=True)])
    margin.spines["right"].set_visible(False)
    margin.tick_params(length=0)
    panel.set_xlabel(f"{100 * level:g}% intervals, in plain standard errors", **LITERAL)
    return _finished(figure, result, names, chosen)


def _chosen(result: Result, names: str | Iterable[str] | None, default: int) -> list[int]:
    if not isinstance(result, Result):
        raise InputError(f"Expected the result of an estimate, but got {type(result).__name__}.")
    if names is None:
        return list(range(min(default, len(result.names))))
    return positions(result.shapes, result.labels, names, result.names)  # a name wins over a label


def _finished(figure: Any, result: Result, names: object, chosen: list[int]) -> Any:
    if names is None:
        note_left_out(figure, len(chosen), len(result.names))
    return with_legend(figure)


def _draws(result: Result) -> Draws:
    return stored_series(result)[1]


def _series(result: Result, rows: Array, chosen: list[int]) -> Array:
    """Return f and f + uᵀθ at some rows, shape (2, rows, chosen), without storing all of them."""
    function = stored_series(result)[0]
    blocks = (Block(_draws(result), rows[part]) for part in bands(len(rows)))
    parts = [
        [function.quantities.evaluate(block)[:, chosen], function.evaluate(block)[:, chosen]]
        for block in blocks
    ]
    return np.concatenate(parts, axis=1)


def _stopping_points(draws: Draws) -> Array:
    """Return lengths at which a mean is unbiased: after whole pairs, steps or replicates."""
    if draws.design.replicates is not None:
        return draws.design.replicate_edges(draws.length)[1:]
    units = draws.length // draws.design.unit
    # The first few draws would set the scale and hide the rest.
    counts = np.linspace(max(1, units // 50), units, 400).round().astype(int)
    return np.unique(draws.design.unit * counts)


def _critical_value(result: Result, level: float) -> float:
    from scipy import special

    result.interval(level)  # it refuses a bad level
    return float(special.stdtrit(result.degrees_of_freedom, (1 + level) / 2))


def _panels(result: Result, chosen: list[int]) -> tuple[Any, list[Any]]:
    """Return a figure with one panel for each quantity, headed by its estimate and gain."""
    figure, panels = stacked_panels(len(chosen), 0.9 + 1.4 * len(chosen))
    for panel, i in zip(panels, chosen, strict=True):
        estimate = " ± ".join(with_error(result.mean[i], result.se[i]))
        gain = f"{estimate}, variance ratio {ratio_text(result.variance_ratio[i])}"
        panel.set_title(result.labels[i], loc="left", fontsize=10, fontweight="bold", **LITERAL)
        panel.set_title(gain, loc="right", fontsize=9, color="0.25")
        panel.margins(x=0)
    return figure, panels
