"""Plots of overlap and balance."""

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


def overlap(
    scores: Array, groups: Mapping[str, Array], before: Array, after: Array, ax: Axes | None
) -> Axes:
    """Plot mirrored histograms of the scores, filled before adjustment and outlined after it."""
    ax = look.canvas(
        ax,
        "Overlap of the propensity scores, before adjustment (filled) and after",
        "Propensity score",
        "Share of the group's population",
    )
    edges = np.histogram_bin_edges(scores, 30)
    for members, sign, colour, label in zip(groups.values(), (1, -1), look.COLOURS, groups):
        raw = sign * _bin_shares(scores[members], edges, before[members])
        adjusted = sign * _bin_shares(scores[members], edges, after[members])
        ax.stairs(raw, edges, fill=True, color=colour, alpha=0.6, label=label)
        ax.stairs(
            adjusted,
            edges,
            color="black",
            linewidth=1,
            label="after adjustment" if sign < 0 else None,
        )
    ax.axhline(0, color=look.GREY, linewidth=0.8)
    ax.yaxis.set_major_formatter(lambda share, _: f"{abs(100 * share):g}%")
    look.legend(ax)
    return ax


def _bin_shares(scores: Array, edges: Array, weights: Array) -> Array:
    """Return the share of the total weight in each bin of the scores."""
    totals, _ = np.histogram(scores, edges, weights=weights)
    return totals / weights.sum()


def positivity(scores: Mapping[str, Array], weights: Array, ax: Axes | None) -> Axes:
    """Plot everyone's chance of being in each of several groups, which must stay clear of zero."""
    ax = look.canvas(
        ax,
        "Overlap of the propensity scores",
        "Chance of being in the group",
        "Share of the whole population",
    )
    edges = np.linspace(0, max(chances.max() for chances in scores.values()), 41)
    for (label, chances), colour, style in zip(
        scores.items(), cycle(look.COLOURS), cycle(look.LINES)
    ):
        shares, _ = np.histogram(chances, edges, weights=weights / weights.sum())
        ax.stairs(shares, edges, color=colour, linestyle=style, linewidth=1.6, label=label)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    look.legend(ax)
    return ax


def love(frame: pd.DataFrame, threshold: float, ax: Axes | None) -> Axes:
    """Plot each covariate's standardised mean difference before and after adjustment."""
    ax = look.canvas(ax, "Covariate balance", "Standardised mean difference", rows=len(frame))
    ax.axvspan(-threshold, threshold, color="#F0F0F0", zorder=0)
    ax.axvline(0, color=look.GREY, linewidth=0.8)
    heights = np.arange(len(frame))
    ax.hlines(heights, frame["smd_before"], frame["smd_after"], color="#CCCCCC", linewidth=1)
    ax.plot(frame["smd_before"], heights, "s", color=look.ORANGE, label="before")
    ax.plot(frame["smd_after"], heights, "o", color=look.BLUE, label="after")
    if "smd_worst" in frame:
        ax.plot(frame["smd_worst"], heights, "|", color="black", label="after, at worst")
    look.label_rows(ax, frame.index)
    look.legend(ax, beside=True)
    return ax
