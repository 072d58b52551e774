"""A forest plot between the columns of its table."""

from __future__ import annotations

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from svycausal.display import plots
from svycausal.display.table import Grid, Text
from svycausal.errors import import_extra

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.transforms import Transform

FONT_SIZE = 9
LINE = 15  # points, as are the other lengths
GAP = 12
INDENT = 9
PLOT_WIDTH = 165
BELOW = 42  # for the axis
MARGIN = 8
LONGEST_LABEL = 44  # characters
FAR = 4  # times the other intervals' usual reach, beyond which one ends in an arrow


class Series(NamedTuple):
    """One column of estimates: estimate, lower and upper, by the position of the table's row."""

    name: str
    frame: pd.DataFrame


class Scale(NamedTuple):
    """The axis of the estimates. The line at `null` is left out if that is None."""

    label: str
    is_log: bool
    null: float | None


def draw_forest(
    grid: Grid, plot_before: int, series: Sequence[Series], scale: Scale, ax: Axes | None
) -> Axes:
    """Draw the table's text, with the plot before its column `plot_before`."""
    headers = [_wrapped(header, 14) for header in grid.full_headers]
    columns = [
        [text._replace(body=_wrapped(text.body, LONGEST_LABEL)) for text in column]
        for column in grid.columns
    ]
    widths = [_width(header, column) for header, column in zip(headers, columns)]
    heights = [1 + 0.75 * text.body.count("\n") for text in columns[0]]
    middles = np.cumsum(heights) - np.array(heights) / 2
    left = sum(widths[:plot_before]) + GAP * plot_before
    right = sum(widths[plot_before:]) + GAP * len(widths[plot_before:])
    if ax is None:
        above = LINE * 0.8 * (max(header.count("\n") for header in headers) + 1) + 2 * MARGIN
        below = BELOW + (LINE * len(series) if len(series) > 1 else 0)
        ax = _axes(left + MARGIN, right + MARGIN, above, below, LINE * sum(heights))

    offset = -left
    for k, (header, column, width) in enumerate(zip(headers, columns, widths)):
        side = float(k >= plot_before)
        if k == plot_before:
            offset = GAP
        x, align = (offset, "left") if k == 0 else (offset + width / 2, "center")
        _write(ax, header, (side, 0), (x, 5), ha=align, va="bottom", weight="bold")
        for text, middle in zip(column, middles):
            indent = INDENT if text.indented else 0
            _write(ax, text.body, (side, middle), (x + indent, 0), ha=align, va="center")
        offset += width + GAP
    _rule(ax, left, right)

    ax.set(ylim=(sum(heights), 0), yticks=[])
    ax.spines[["top", "right", "left"]].set_visible(False)
    ax.tick_params(labelsize=FONT_SIZE)
    ax.set_xlabel(plots.escaped(scale.label), fontsize=FONT_SIZE)
    if scale.null is not None:
        ax.axvline(scale.null, color=plots.GREY, linewidth=0.8)
    low, high = _limits(pd.concat([each.frame for each in series]), scale)
    for k, (name, frame) in enumerate(series):
        y = middles[frame.index] + 0.7 * ((k + 0.5) / len(series) - 0.5)
        plots.draw_intervals(ax, frame.clip(low, high), y, k, plots.escaped(name))
        colour = plots.COLOURS[k % len(plots.COLOURS)]
        for end, is_cut, marker in (
            (low, frame["lower"] < low, "<"),
            (high, frame["upper"] > high, ">"),
        ):
            cut = y[is_cut.to_numpy()]
            ax.scatter([end] * len(cut), cut, 18, colour, marker=marker, clip_on=False)
    ax.set_xlim(low, high)
    if scale.is_log:
        plots.log_axis(ax, most_ticks=4)
    else:
        ax.locator_params(axis="x", nbins=4)
    if len(series) > 1:
        below_axis = _shifted(ax, 0, -BELOW + MARGIN)
        plots.add_legend(
            ax,
            fontsize=FONT_SIZE,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            bbox_transform=below_axis,
        )
    return ax


def _shifted(ax: Axes, x: float, y: float) -> Transform:
    """Return the axes' own coordinates, moved by so many points."""
    from matplotlib.transforms import ScaledTranslation

    return ax.transAxes + ScaledTranslation(x / 72, y / 72, ax.figure.dpi_scale_trans)


def _wrapped(text: str, width: int) -> str:
    """Wrap the text, but keep "(95% CI)" whole."""
    glued = text.replace("(95% CI)", "(95%\N{NO-BREAK SPACE}CI)")
    return textwrap.fill(glued, width, break_long_words=False, break_on_hyphens=False)


def _width(header: str, column: Sequence[Text]) -> float:
    """Return the width of a column's longest line. A heading's bold letters are wider."""
    widths = [1.13 * plots.text_width(line, FONT_SIZE) for line in header.split("\n")]
    for text in column:
        indent = INDENT if text.indented else 0
        widths += [indent + plots.text_width(line, FONT_SIZE) for line in text.body.split("\n")]
    return max(widths)


def _axes(left: float, right: float, above: float, below: float, height: float) -> Axes:
    """Return axes of this height in a new figure, with so much room on each side of them."""
    pyplot = import_extra("matplotlib.pyplot", "plot")
    full_width = left + PLOT_WIDTH + right
    full_height = above + height + below
    figure = pyplot.figure(figsize=(full_width / 72, full_height / 72))
    box = (left / full_width, below / full_height, PLOT_WIDTH / full_width, height / full_height)
    ax: Axes = figure.add_axes(box)
    return ax


def _write(
    ax: Axes, text: str, anchor: tuple[float, float], shift: tuple[float, float], **look: str
) -> None:
    """Write at so many points from an anchor, which is a side of the axes and a row's height."""
    if text:
        ax.annotate(
            plots.escaped(text),
            anchor,
            shift,
            xycoords=("axes fraction", "data"),
            textcoords="offset points",
            annotation_clip=False,
            fontsize=FONT_SIZE,
            **look,  # type: ignore[arg-type]
        )


def _rule(ax: Axes, left: float, right: float) -> None:
    """Rule off the headings, across the text on both sides."""
    from matplotlib.patches import ConnectionPatch

    start, end = _shifted(ax, -left, 0), _shifted(ax, right, 0)
    ax.add_artist(ConnectionPatch((0, 1), (1, 1), start, end, linewidth=0.8, clip_on=False))


def _limits(frame: pd.DataFrame, scale: Scale) -> tuple[float, float]:
    """Return the axis's limits: every estimate and the null, and all but far-flung intervals."""
    values = frame[["estimate", "lower", "upper"]].to_numpy()
    null = [] if scale.null is None else [scale.null]
    if scale.is_log:
        values = np.log(np.clip(values, 1e-300, 1e300))
        null = [0.0] * len(null)
    points = np.r_[values[:, 0], null]
    if not len(values):
        points = np.r_[points, -1, 1]
    widths = values[:, 2] - values[:, 1]
    reach = FAR * np.median(widths[np.isfinite(widths)]) if np.isfinite(widths).any() else 0
    low = max(np.nanmin(np.r_[values.ravel(), points]), points.min() - reach)
    high = min(np.nanmax(np.r_[values.ravel(), points]), points.max() + reach)
    room = 0.05 * (high - low) or 1
    limits = np.array([low - room, high + room])
    low, high = np.exp(limits) if scale.is_log else limits
    return float(low), float(high)
