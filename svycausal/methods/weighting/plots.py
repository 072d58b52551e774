"""Plots of weights, and of what weighting changes."""

from __future__ import annotations

from collections.abc import Mapping
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svycausal.display import plots as look
from svycausal.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def differences(frame: pd.DataFrame, ax: Axes | None) -> Axes:
    """Plot each outcome's difference before and after, under box plots if there are many."""
    ax = look.canvas(ax, "Differences between the groups", "", "Difference of means")
    ax.axhline(0, color=look.GREY, linewidth=0.8)
    ax.plot([0, 1], frame.to_numpy().T, color="#DDDDDD", linewidth=0.8, zorder=1)
    for position, stage, colour, marker in zip((0, 1), frame, (look.ORANGE, look.BLUE), ("s", "o")):
        ax.plot(
            np.full(len(frame), position),
            frame[stage],
            marker,
            color=colour,
            alpha=0.7,
            markersize=5,
        )
    if len(frame) > 8:
        ax.boxplot(
            frame.to_numpy(),
            positions=[0, 1],
            widths=0.3,
            showfliers=False,
            medianprops={"color": "black"},
        )
    else:
        heights = frame["before"].sort_values()
        label_heights = _spread_apart(heights.to_numpy(), ax)
        for (name, before), label_height in zip(heights.items(), label_heights):
            line = {"arrowstyle": "-", "color": "#BBBBBB", "relpos": (1, 0.5), "shrinkB": 4}
            ax.annotate(
                name,
                (0, before),
                (-0.12, label_height),
                ha="right",
                va="center",
                fontsize=9,
                arrowprops=line,
            )
    ax.set_xticks([0, 1], ["Before adjustment", "After adjustment"])
    ax.set_xlim(-0.6, 1.5)
    return ax


def _spread_apart(heights: Array, ax: Axes) -> Array:
    """Move rising heights just enough that their labels do not collide or leave the plot."""
    low, high = ax.get_ylim()
    steps = 0.06 * (high - low) * np.arange(len(heights))
    return np.minimum(np.maximum.accumulate(heights - steps), high - steps[-1]) + steps


def weights(factors: Array, groups: Mapping[str, Array], ax: Axes | None) -> Axes:
    """Plot a histogram of each group's factors on the survey weights, on a log scale."""
    ax = look.canvas(ax, "Factors on the survey weights", "Factor (log scale)", "Observations")
    used = factors > 0
    edges = 10 ** np.histogram_bin_edges(np.log10(factors[used]), 40)
    edges[[0, -1]] *= 0.999, 1.001
    for members, label, colour, style in zip(
        groups.values(), groups, cycle(look.COLOURS), cycle(look.LINES)
    ):
        counts, _ = np.histogram(factors[used & members], edges)
        ax.stairs(counts, edges, color=colour, linewidth=1.8, linestyle=style, label=label)
    look.log_axis(ax)
    look.legend(ax)
    return ax
