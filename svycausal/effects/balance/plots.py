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
    """Mirrored histograms of the scores, filled before adjustment and outlined after it."""
    ax = look.canvas(
        ax,
        "Overlap of the propensity scores, before adjustment (filled) and after",
        "Propensity score",
        "Share of the group's population",
    )
    edges = np.histogram_bin_edges(scores, 30)
    for members, sign, colour, label in zip(groups.values(), (1, -1), look.COLOURS, groups):
        raw, adjusted = (
            sign * np.histogram(scores[members], edges, weights=w[members])[0] / w[members].sum()
            for w in (before, after)
        )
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


def positivity(scores: Mapping[str, Array], weights: Array, ax: Axes | None) -> Axes:
    """Of several groups: everyone's chance of being in each, which must stay clear of zero."""
    ax = look.canvas(
        ax,
        "Overlap of the propensity scores",
        "Chance of being in the group",
        "Share of the whole population",
    )
    edges = np.linspace(0, max(own.max() for own in scores.values()), 41)
    for (label, own), colour, style in zip(scores.items(), cycle(look.COLOURS), cycle(look.LINES)):
        shares = np.histogram(own, edges, weights=weights / weights.sum())[0]
        ax.stairs(shares, edges, color=colour, linestyle=style, linewidth=1.6, label=label)
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    look.legend(ax)
    return ax


def love(frame: pd.DataFrame, threshold: float, ax: Axes | None) -> Axes:
    ax = look.canvas(ax, "Covariate balance", "Standardised mean difference", rows=len(frame))
    ax.axvspan(-threshold, threshold, color="#F0F0F0", zorder=0)
    ax.axvline(0, color=look.GREY, linewidth=0.8)
    at = np.arange(len(frame))
    ax.hlines(at, frame["smd_before"], frame["smd_after"], color="#CCCCCC", linewidth=1)
    ax.plot(frame["smd_before"], at, "s", color=look.ORANGE, label="before")
    ax.plot(frame["smd_after"], at, "o", color=look.BLUE, label="after")
    if "smd_worst" in frame:
        ax.plot(frame["smd_worst"], at, "|", color="black", label="after, at worst")
    look.label_rows(ax, frame.index)
    look.legend(ax, beside=True)
    return ax
