"""The plot of survival curves, above the numbers at risk."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svycausal.analysis.infer import infer_and_pool
from svycausal.analysis.pooling import once_each
from svycausal.display import plots
from svycausal.effects.survival import curve_names
from svycausal.formula.survival import time_label
from svycausal.methods.survival.curves import Curves
from svycausal.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

CURVE_POINTS = 1200  # of all the groups together


def plot_curves(
    versions: Sequence[Curves],
    at_risk: Callable[[Sequence[float]], pd.DataFrame],
    level: float,
    ax: Axes | None,
) -> Axes:
    """Draw the curves, pooled over the imputations' `versions`, with `at_risk` at each tick."""
    starts = _latest_starts(versions)
    exits = np.unique(np.hstack([curves.follow_up.exit for curves in versions]))
    point_count = min(CURVE_POINTS // len(starts), len(exits))
    spread_exits = np.quantile(exits, np.linspace(0, 1, point_count), method="nearest")
    grid = np.unique(np.r_[list(starts.values()), spread_exits])
    survival = infer_and_pool([curves.at(grid) for curves in versions], quietly=True)
    _warn_of_late_entry(versions, exits[-1])
    name, y_label = curve_names(versions[0].follow_up)
    title = f"{name}, with {100 * level:g}% intervals"
    x_label = time_label(versions[0].sample.formula.outcomes[0])
    ax = plots.canvas(ax, title, x_label, y_label)
    colours = dict(zip(starts, cycle(plots.COLOURS)))
    for label, style in zip(starts, cycle(plots.LINES)):
        rows = [k for k, row in enumerate(survival.rows) if row.subgroup == label]
        curve = survival.part(rows).tidy(level)
        times = grid[grid >= starts[label]][: len(curve)]
        _draw_steps(ax, times, curve, style, colours[label], label)
    ticks = [x for x in ax.get_xticks() if min(starts.values()) <= x <= exits[-1]]
    _write_numbers_at_risk(ax, at_risk(ticks), colours)
    if len(colours) > 1:
        plots.legend(ax)
    return ax


def _latest_starts(versions: Sequence[Curves]) -> dict[str, float]:
    """Return, for each group, the time from which every imputation has its curve."""
    starts: dict[str, float] = {}
    for curves in versions:
        for label, start in zip(curves.domains.members, curves.starts):
            starts[label] = max(start, starts.get(label, 0))
    return starts


def _warn_of_late_entry(versions: Sequence[Curves], last_exit: float) -> None:
    """Raise, once each, the warnings on late entry that hold for the whole of the curves."""
    by_imputation = []
    for curves in versions:
        times = np.unique(np.r_[curves.usual_times(), last_exit])
        by_imputation.append(curves.entry_notices(times))
    for notice in once_each(by_imputation):
        notice.emit()


def _draw_steps(
    ax: Axes, times: Array, curve: pd.DataFrame, style: str, colour: str, label: str
) -> None:
    """Draw one curve and its band."""
    ax.fill_between(
        times, curve["lower"], curve["upper"], step="post", color=colour, alpha=0.18, linewidth=0
    )
    ax.step(times, curve["estimate"], style, where="post", color=colour, label=label)


def _write_numbers_at_risk(ax: Axes, table: pd.DataFrame, colours: Mapping[str, str]) -> None:
    """Write a line under the axes for each group, with its count at each time."""
    _write_below(ax, 0, 0, "Number at risk", "black", is_label=True)
    for line, (label, colour) in enumerate(zip(table.index, colours.values()), 1):
        _write_below(ax, 0, line, label, colour, is_label=True)
        for time, count in table.loc[label].items():
            _write_below(ax, time, line, f"{count:,}", colour)


def _write_below(
    ax: Axes, x: float, line: int, text: str, colour: str, is_label: bool = False
) -> None:
    """Write on a line under the axes: centred at the time x or, for a label, to their left."""
    ax.annotate(
        text,
        (x, 0),
        (-8 if is_label else 0, -44 - 13 * line),
        ("axes fraction" if is_label else "data", "axes fraction"),
        "offset points",
        ha="right" if is_label else "center",
        color=colour,
        fontsize=9,
    )
