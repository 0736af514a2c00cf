"""Pictures of the posterior itself."""

from typing import Any

import numpy as np

from zvframework._utils.arrays import Array
from zvframework._utils.cores import blas_threads
from zvframework._utils.extras import require
from zvframework._utils.figures import LITERAL, RENORMALIZED, note_left_out, with_legend
from zvframework._utils.memory import explained_shortage
from zvframework._utils.names import Names
from zvframework.draws.draws import Draws
from zvframework.draws.quantities import Quantities
from zvframework.interop.runs import as_draws
from zvframework.marginals.checked import Marginals
from zvframework.marginals.passes import empiricals
from zvframework.marginals.plain import Empirical
from zvframework.plots.forests import draw_forest, summaries_of

_MOST_PANELS = 12
_MOST_BARS = 60


@blas_threads(many=False)
@explained_shortage()
def densities(draws: Draws, f: Any = None, *, level: float = 0.95, check: bool = True) -> Any:
    """Plot each quantity's marginal density by `zv.density`, over the histogram of its draws.

    Parameters
    ----------
    draws : Draws
    f : callable, array, name or dict of these, optional
        The quantities, as for `zv.estimate`; by default the first twelve. A discrete one gets
        its histogram alone.
    level : float
        Of the band, which shows the Monte Carlo error at each point. It is often too thin to see.
    check : bool
        Whether to test that the controls are valid and the bands can be trusted.

    Returns
    -------
    matplotlib.figure.Figure
    """
    draws = as_draws(draws)
    quantities = Quantities.of(f, draws)
    count = len(quantities.names)
    if f is None and count > _MOST_PANELS:
        quantities = Quantities.of(list(quantities.labels[:_MOST_PANELS]), draws)
    marginals = list(empiricals(draws, quantities))
    ends = np.array([_shown_range(marginal) for marginal in marginals])
    points = np.linspace(ends[:, 0], ends[:, 1], 200, axis=1)
    result = Marginals.of(draws, quantities, check).densities(points, discrete=True)
    curves = np.reshape([result.mean, *result.interval(level)], (3, *points.shape))
    columns = min(len(marginals), 2 if len(marginals) == 4 else 3)
    rows = -(-len(marginals) // columns)
    figure, panels = require("matplotlib.pyplot").subplots(
        rows,
        columns,
        squeeze=False,
        figsize=(3 + 2.2 * columns, 0.7 + 2.1 * rows),
        layout="constrained",
    )
    for panel in panels.flat[len(marginals) :]:
        panel.remove()
    for k, (panel, marginal) in enumerate(zip(panels.flat, marginals, strict=False)):
        _histogram(panel, marginal, ends[k])
        if not marginal.discrete:
            colour, band = RENORMALIZED["color"], f"{100 * level:g}% Monte Carlo band"
            panel.plot(points[k], curves[0, k], color=colour, linewidth=1.3, label="density")
            panel.fill_between(
                points[k],
                *curves[1:, k].clip(min=0),
                color=colour,
                alpha=0.35,
                linewidth=0,
                label=band,
            )
        panel.set_title(quantities.labels[k], loc="left", fontsize=10, fontweight="bold", **LITERAL)
        panel.spines[["top", "right"]].set_visible(False)
        panel.locator_params(nbins=4)
        panel.tick_params(labelsize=8)
    note_left_out(figure, len(marginals), count)
    return with_legend(figure)


@explained_shortage()
def forest(table: Any, names: Names | None = None) -> Any:
    """Plot the credible intervals of one model or of several, with a row for each quantity.

    The thin line joins the outermost quantiles, and each thicker one the next pair. The dot is the
    median, or the mean if a summary has no middle level. Every row is drawn. If there are over
    200, only some are labelled, and the figure says so.

    Parameters
    ----------
    table : Summary or Draws, or a dict or list of these
        Several models are overlaid, with their rows matched by label, and with the intervals that
        they all have. The keys of a dict name them. Draws are summarised first, at the levels of
        the summaries, or else with 50% and 90% intervals.
    names : str or list of str, optional
        By default all the quantities. Each must be in at least one model.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> x = np.random.default_rng(0).standard_normal((4, 500, 2))
    >>> models = {"narrow": zv.Draws(x, gradient=-x), "wide": zv.Draws(2 * x, gradient=-x / 2)}
    >>> figure = zv.plots.forest(models)
    """
    return draw_forest(summaries_of(table, names))


def _shown_range(marginal: Empirical) -> Array:
    """Return the 0.2% and 99.8% points, or nearer ones where a tail is heavy."""
    low, first, last, high = marginal.inverse(np.array([0.002, 0.1, 0.9, 0.998]))
    reach = 2 * (last - first) or np.inf
    return np.array([max(low, first - reach), min(high, last + reach)])


def _histogram(panel: Any, marginal: Empirical, ends: Array) -> None:
    """Draw the histogram of a quantity, or the share of each value if it takes only a few."""
    atoms = np.unique(marginal.values)
    style = {"color": "#cbd2d9", "label": "histogram of the draws"}
    if marginal.discrete and len(atoms) <= _MOST_BARS:
        width = 0.8 * np.diff(atoms).min() if len(atoms) > 1 else 0.8
        panel.bar(atoms, np.diff(marginal.shares(atoms)[0], prepend=0), width, **style)
        return
    bins = int(np.clip(np.sqrt(marginal.size) / 1.5, 5, _MOST_BARS))
    edges = np.histogram_bin_edges([], bins, tuple(ends))
    below = marginal.shares(np.append(np.nextafter(edges[:-1], -np.inf), edges[-1]))[0]
    panel.stairs(np.diff(below) / np.diff(edges), edges, fill=True, **style)
