"""The colours, the frame and the legend that the plots share."""

from typing import Any

from zvframework._utils.extras import require

GREY = "#9aa5b1"
# After our blue come those of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#0b5cad", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9")
PLAIN = {"color": GREY, "label": "plain"}
RENORMALIZED = {"color": COLOURS[0], "label": "renormalised"}
# Names are the user's text, whatever dollar signs and underscores they hold.
LITERAL = {"parse_math": False, "usetex": False}


def stacked_panels(rows: int, height: float) -> tuple[Any, list[Any]]:
    """Return a figure of this `height` in inches, and its `rows` panels, which share an x axis."""
    figure, panels = require("matplotlib.pyplot").subplots(
        rows, sharex=True, squeeze=False, figsize=(7, height), layout="constrained"
    )
    for panel in panels[:, 0]:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, list(panels[:, 0])


def with_legend(figure: Any, entries: list[tuple[Any, str]] | None = None, **options: Any) -> Any:
    """Put a legend above the `figure`: these `entries`, or else the longest of any panel."""
    own = (list(zip(*panel.get_legend_handles_labels(), strict=True)) for panel in figure.axes)
    handles, labels = zip(*(entries or max(own, key=len)), strict=True)
    # Matplotlib would leave out a label that starts with an underscore, so they are set later.
    place = {"loc": "outside upper center", "ncols": 3, "frameon": False} | options
    legend = figure.legend(handles, [" "] * len(labels), **place)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=label, **LITERAL)
    for line in legend.get_lines():
        line.set_linewidth(max(line.get_linewidth(), 1.5))
    return figure


def note_left_out(figure: Any, shown: int, count: int) -> None:
    """Say so if a `figure` shows only the first of `count` quantities."""
    if shown < count:
        footnote(figure, f"The first {shown} of {count:,} quantities. Choose others by name.")


def footnote(figure: Any, text: str) -> None:
    """Write a remark below the `figure`."""
    figure.supxlabel(text, fontsize=9, color="0.25")
