"""The look that all plots share, and the plot of estimates with intervals."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svycausal.errors import import_extra
from svycausal.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, ORANGE, GREY = "#0072B2", "#E69F00", "#666666"
COLOURS = (BLUE, ORANGE, "#009E73", "#CC79A7", "#56B4E9", "#D55E00")
MARKERS = ("o", "s", "^", "D", "v", "P")


def plain(text: object) -> str:
    """Keep matplotlib from reading dollar signs as mathematics."""
    return str(text).replace("$", r"\$")


def canvas(
    ax: Axes | None, title: str, xlabel: str, ylabel: str = "", rows: int | None = None
) -> Axes:
    """Style `ax`, or new axes that are tall enough for `rows` labelled rows."""
    if ax is None:
        height = 4.2 if rows is None else min(max(1.5 + 0.3 * rows, 2.4), 30)
        pyplot = import_extra("matplotlib.pyplot", "plot")
        ax = pyplot.subplots(figsize=(7, height), layout="constrained")[1]
    lines = (textwrap.fill(line, 62) for line in title.split("\n"))
    ax.set_title(plain("\n".join(lines)), loc="left", fontsize=11)
    ax.set(xlabel=plain(xlabel), ylabel=plain(ylabel), axisbelow=True)
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(axis="y" if rows is None else "x", color="#E6E6E6")
    return ax


def label_rows(ax: Axes, labels: Sequence[object]) -> None:
    ax.set_yticks(np.arange(len(labels)), [plain(textwrap.fill(str(x), 36)) for x in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)


def legend(ax: Axes, *, beside: bool = False) -> None:
    """A plot of rows has marks in every corner, so its legend goes `beside` it."""
    place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}
    ax.legend(frameon=False, fontsize=9, **place)


def draw_intervals(
    ax: Axes, frame: pd.DataFrame, at: Array, series: int = 0, label: str | None = None
) -> None:
    colour, marker = COLOURS[series % len(COLOURS)], MARKERS[series % len(MARKERS)]
    ax.hlines(at, frame["lower"], frame["upper"], color=colour, linewidth=1.6)
    ax.plot(
        frame["estimate"], at, marker, color=colour, label=None if label is None else plain(label)
    )
