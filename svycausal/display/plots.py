"""The look that all plots share, and the plot of estimates with intervals."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from svycausal.display.labels import Label, Naming
from svycausal.errors import import_extra
from svycausal.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#666666"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
MARKERS = ("o", "s", "^", "D", "v", "P")
LINES = ("-", "--", "-.", ":")

# The labels of an axis, which wait for `finish` to word them
_CATEGORIES: WeakKeyDictionary[object, list[str | Label]] = WeakKeyDictionary()


def finish(ax: Axes, naming: Naming) -> Axes:
    """Word and wrap every text of a plot, and keep its dollar signs from being mathematics."""

    def plain(text: str, width: int) -> str:
        lines = (textwrap.fill(line, width) for line in text.split("\n"))
        return re.sub(r"(?<!\\)\$", r"\$", "\n".join(lines))

    ax.set_title(plain(naming.title(ax.get_title(loc="left")), 62), loc="left", fontsize=11)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_label_text(plain(naming.title(axis.get_label_text()), 60))
        if given := _CATEGORIES.pop(axis, None):
            axis.set_ticks(np.arange(len(given)), [plain(naming(each), 36) for each in given])
    for text in (*ax.texts, *(ax.get_legend().get_texts() if ax.get_legend() else ())):
        text.set_text(plain(naming(text.get_text()), 36))
    return ax


def canvas(
    ax: Axes | None, title: str, xlabel: str, ylabel: str = "", rows: int | None = None
) -> Axes:
    """Style `ax`, or new axes that are tall enough for `rows` labelled rows."""
    if ax is None:
        height = 4.2 if rows is None else min(max(1.5 + 0.3 * rows, 2.4), 30)
        pyplot = import_extra("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    ax.set_title(title, loc="left")
    ax.set(xlabel=xlabel, ylabel=ylabel, axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y" if rows is None else "x", color="#E6E6E6")
    return ax


def label_rows(ax: Axes, labels: Sequence[str | Label]) -> None:
    _CATEGORIES[ax.yaxis] = list(labels)
    ax.set_ylim(len(labels) - 0.5, -0.5)


def label_columns(ax: Axes, labels: Sequence[str | Label]) -> None:
    _CATEGORIES[ax.xaxis] = list(labels)
    ax.tick_params(axis="x", labelrotation=30 * (sum(len(str(each)) for each in labels) > 60))


def log_axis(ax: Axes) -> None:
    """With a few round ticks, however narrow or wide the range is."""
    from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

    ax.set_xscale("log")
    low, high = ax.get_xlim()
    round_ones = LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,), numticks=8)
    ax.xaxis.set_major_locator(MaxNLocator(6) if high < 6 * low else round_ones)
    ax.xaxis.set_minor_locator(NullLocator())
    ax.xaxis.set_major_formatter("{x:g}")


def draw_band(ax: Axes, at: Array, frame: pd.DataFrame, series: int, label: str | None) -> None:
    """A curve of estimates with its pointwise intervals."""
    colour, style = COLOURS[series % len(COLOURS)], LINES[series % len(LINES)]
    ax.fill_between(at, frame["lower"], frame["upper"], color=colour, alpha=0.18, linewidth=0)
    ax.plot(at, frame["estimate"], color=colour, linestyle=style, label=label)


def legend(ax: Axes, *, beside: bool = False) -> None:
    """A plot of rows has marks in every corner, so its legend goes `beside` it."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}
    ax.legend(frameon=False, fontsize=9, **place)


def draw_intervals(
    ax: Axes, frame: pd.DataFrame, at: Array, series: int = 0, label: str | None = None
) -> None:
    colour, marker = COLOURS[series % len(COLOURS)], MARKERS[series % len(MARKERS)]
    ax.hlines(at, frame["lower"], frame["upper"], color=colour, linewidth=1.6)
    ax.plot(frame["estimate"], at, marker, color=colour, label=label)
