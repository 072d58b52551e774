"""The look that all plots share, and the plot of estimates with intervals."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from svycausal.display.labels import Label, Naming
from svycausal.errors import import_extra
from svycausal.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#666666"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
MARKERS = ("o", "s", "^", "D", "v", "P")
LINES = ("-", "--", "-.", ":")

_UNLABELLED = re.compile(r"(_(child|line|container|collection)\d+|_nolegend_)?")

# The labels of an axis and of a legend, which wait for `finish` to word them
_PENDING_TICK_LABELS: WeakKeyDictionary[object, list[str | Label]] = WeakKeyDictionary()
_PENDING_LEGEND_LABELS: WeakKeyDictionary[object, list[Label]] = WeakKeyDictionary()


def finish(ax: Axes, naming: Naming) -> Axes:
    """Word and wrap every text of a plot, and keep its dollar signs from being mathematics."""
    title = naming.word_title(ax.get_title(loc="left"))
    ax.set_title(_wrap_and_escape(title, 62), loc="left", fontsize=11)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_label_text(_wrap_and_escape(naming.word_title(axis.get_label_text()), 60))
        if labels := _PENDING_TICK_LABELS.pop(axis, None):
            worded = [_wrap_and_escape(naming.word_label(label), 36) for label in labels]
            axis.set_ticks(np.arange(len(labels)), worded)
    texts = list(ax.texts)
    if ax.get_legend():
        texts += ax.get_legend().get_texts()
    for text in texts:
        text.set_text(_wrap_and_escape(naming.word_label(text.get_text()), 36))
    if legend_labels := _PENDING_LEGEND_LABELS.pop(ax, None):
        for text, label in zip(texts[-len(legend_labels) :], legend_labels):
            text.set_text(_wrap_and_escape(naming.word_label(label), 84))
    return ax


def _wrap_and_escape(text: str, width: int) -> str:
    """Wrap each line of the text to `width`, and escape its dollar signs."""
    lines = (textwrap.fill(line, width) for line in text.split("\n"))
    return escaped("\n".join(lines))


def escaped(text: str) -> str:
    """Keep the text's dollar signs from being mathematics."""
    return re.sub(r"(?<!\\)\$", r"\$", text)


def text_width(text: str, font_size: float) -> float:
    """Return the width of one line of text in points, with a little room for other renderers."""
    textpath = import_extra("matplotlib.textpath", "plot")
    from matplotlib.font_manager import FontProperties

    font = FontProperties(size=font_size)
    width, _, _ = textpath.text_to_path.get_text_width_height_descent(text, font, ismath=False)
    return 1.04 * width


def sheet(ax: Axes | None, width: float, height: float) -> Axes:
    """Return bare axes whose coordinates run right and down, in points if the figure is new."""
    if ax is None:
        pyplot = import_extra("matplotlib.pyplot", "plot")
        ax = pyplot.figure(figsize=(width / 72, height / 72)).add_axes((0, 0, 1, 1))
    ax.set(xlim=(0, width), ylim=(height, 0))
    ax.set_axis_off()
    return ax


def canvas(
    ax: Axes | None, title: str, xlabel: str, ylabel: str = "", rows: int | None = None
) -> Axes:
    """Style `ax`, or new axes that are tall enough for `rows` labelled rows."""
    if ax is None:
        height = 4.2 if rows is None else min(max(1.5 + 0.3 * rows, 2.4), 30)
        pyplot = import_extra("matplotlib.pyplot", "plot")
        _, ax = pyplot.subplots(figsize=(7, height), layout="constrained")
    ax.set_title(title, loc="left")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y" if rows is None else "x", color="#E6E6E6")
    return ax


def label_rows(ax: Axes, labels: Sequence[str | Label]) -> None:
    """Name the positions 0, 1, ... of the vertical axis, from the top down."""
    _PENDING_TICK_LABELS[ax.yaxis] = list(labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def label_columns(ax: Axes, labels: Sequence[str | Label]) -> None:
    """Name the positions 0, 1, ... of the horizontal axis, at a slant if the names are crowded."""
    _PENDING_TICK_LABELS[ax.xaxis] = list(labels)
    is_crowded = sum(len(str(label)) for label in labels) > 60
    ax.tick_params(axis="x", labelrotation=30 if is_crowded else 0)


def log_axis(ax: Axes, which: Literal["x", "y"] = "x", most_ticks: int = 6) -> None:
    """Make an axis logarithmic, with a few round ticks however narrow or wide the range is."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    ax.set(**{f"{which}scale": "log"})
    axis = ax.xaxis if which == "x" else ax.yaxis
    low, high = ax.get_xlim() if which == "x" else ax.get_ylim()
    if high < 6 * low:
        axis.set_major_locator(MaxNLocator(most_ticks, steps=(1, 2, 2.5, 5, 10)))  # each meets 1
    else:
        multiples = (1, 2, 5) if high < 300 * low else (1,)
        axis.set_major_locator(LogLocator(subs=multiples, numticks=8))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter("{x:g}")


def draw_band(ax: Axes, x: Array, frame: pd.DataFrame, series: int, label: str | None) -> None:
    """Draw a curve of estimates with its pointwise intervals, in the look of that `series`."""
    colour = COLOURS[series % len(COLOURS)]
    line_style = LINES[series % len(LINES)]
    ax.fill_between(x, frame["lower"], frame["upper"], color=colour, alpha=0.18, linewidth=0)
    ax.plot(x, frame["estimate"], color=colour, linestyle=line_style, label=label)


def legend(ax: Axes, *, beside: bool = False) -> None:
    """Add a legend. A plot of rows has marks in every corner, so its legend goes `beside` it."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}
    add_legend(ax, fontsize=9, **place)


def add_legend(ax: Axes, **look: Any) -> None:
    """List what was drawn with a label, even one such as "_STATE", which matplotlib would hide."""
    drawn = [*ax.lines, *ax.patches, *ax.collections, *ax.containers]
    place = {artist: k for k, artist in enumerate(ax.get_children())}
    drawn.sort(key=lambda artist: place.get(artist, len(place)))
    labelled = [each for each in drawn if not _UNLABELLED.fullmatch(str(each.get_label() or ""))]
    made = ax.legend(labelled, [" "] * len(labelled), frameon=False, **look)
    for text, artist in zip(made.get_texts(), labelled):
        text.set_text(artist.get_label())


def legend_below(ax: Axes, handles: Sequence[Artist], labels: Sequence[Label]) -> None:
    """Add a legend under the axis, where there is room for long labels."""
    _PENDING_LEGEND_LABELS[ax] = list(labels)
    blanks = [" "] * len(labels)
    ax.legend(
        handles, blanks, frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(0, -0.16)
    )


def draw_intervals(
    ax: Axes, frame: pd.DataFrame, heights: Array, series: int = 0, label: str | None = None
) -> None:
    """Draw estimates with their intervals at these `heights`, in the look of that `series`."""
    colour = COLOURS[series % len(COLOURS)]
    marker = MARKERS[series % len(MARKERS)]
    ax.hlines(heights, frame["lower"], frame["upper"], color=colour, linewidth=1.6)
    ax.plot(frame["estimate"], heights, marker, color=colour, label=label)
