"""Estimates as a regression-style table, side by side, or as a plot."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
import pandas as pd

from svycausal.display import plots
from svycausal.display.labels import Label
from svycausal.display.table import BLANK, Cell, Kind, Table
from svycausal.errors import SvyCausalError, suggestion
from svycausal.inference.inference import Inference, Row
from svycausal.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Columns = Mapping[str, tuple[Kind, Sequence[float] | Sequence[str] | Array]]
TidyRow: TypeAlias = Any  # a row of `tidy()` from pandas, or None where a result lacks it


def label_of(row: Row) -> Label:
    """Return the label that tables and plots show for a row."""
    return Label(row.label, row.caption or (row.name,), row.subgroup)


def estimates_table(
    inference: Inference,
    title: str = "",
    labels: Sequence[str | Label] | None = None,
    extra: Columns | None = None,
) -> Table:
    """Return a table of estimates, standard errors, tests and 95% intervals.

    Each `extra` column is given by its kind and values. Rows that differ in df show it.
    """
    frame = inference.tidy()
    has_tests = any(row.tested for row in inference.rows)
    extra = dict(extra or {})
    if len(np.unique(inference.df.round())) > 1:
        extra["df"] = "count", inference.df
    rows = []
    for k, row in enumerate(frame.itertuples(index=False)):
        cells = [Cell(row.estimate, se=row.se), Cell(row.se, se=row.se)]
        if inference.rows[k].tested:
            cells += [Cell(row.t, "statistic"), Cell(row.p, "p"), Cell("", "stars", p=row.p)]
        elif has_tests:
            cells += [BLANK, BLANK, Cell("", "stars")]
        cells += [Cell(row.lower, "lower", row.se), Cell(row.upper, "upper", row.se)]
        cells += [Cell(values[k], kind) for kind, values in extra.values()]
        label = labels[k] if labels else label_of(inference.rows[k])
        rows.append((label, tuple(cells)))
    test_headers = ["t value", "Pr(>|t|)", ""] if has_tests else []
    headers = ("Estimate", "Std. Error", *test_headers, "2.5 %", "97.5 %", *extra)
    frame = frame.assign(**{name: values for name, (_, values) in extra.items()})
    if not has_tests:
        frame = frame.drop(columns=["t", "p"])
    return Table(title, headers, tuple(rows), frame)


def side_by_side(
    title: str,
    frames: Mapping[str, pd.DataFrame],
    names: Sequence[str] | None = None,
    footer: Columns | None = None,
    intervals: bool = False,
    labels: Mapping[str, Label] | None = None,
) -> Table:
    """Return a table with a column for each frame, which has the columns of `tidy()`.

    Each of `names` takes a line of estimates, a line of standard errors or intervals, and a line
    of percents if any frame has one. The `footer`, such as counts of rows, goes below.
    """
    present = list(dict.fromkeys(name for frame in frames.values() for name in frame.index))
    if names is None:
        names = present
    names = [names] if isinstance(names, str) else list(names)
    columns = [dict(zip(frame.index, frame.itertuples(index=False))) for frame in frames.values()]
    lines: list[tuple[str | Label, tuple[Cell, ...]]] = []
    for name in names:
        if name not in present:
            raise SvyCausalError(f"No result has a row {name!r}. {suggestion(name, present)}")
        rows = [column.get(name) for column in columns]
        label = (labels or {}).get(name, Label(name))
        lines.append((label, tuple(_estimate_cell(row) for row in rows)))
        lines.append(("", tuple(_uncertainty_cell(row, intervals) for row in rows)))
        percents = tuple(_percent_cell(row) for row in rows)
        if any(cell is not BLANK for cell in percents):
            lines.append(("", percents))
    footer_lines = [
        (label, tuple(Cell(value, kind) for value in values))
        for label, (kind, values) in (footer or {}).items()
    ]
    numbers = pd.concat(
        {heading: frame.reindex(names) for heading, frame in frames.items()}, axis=1
    )
    rule_before = len(lines) if footer_lines else None
    return Table(title, tuple(frames), (*lines, *footer_lines), numbers, rule_before=rule_before)


def _estimate_cell(row: TidyRow) -> Cell:
    return BLANK if row is None else Cell(row.estimate, se=row.se, p=row.p)


def _uncertainty_cell(row: TidyRow, as_interval: bool) -> Cell:
    """Return the cell with a row's interval, or its standard error in brackets."""
    if row is None:
        return BLANK
    if as_interval:
        return Cell((row.lower, row.upper), "interval", row.se)
    return Cell(row.se, "bracketed", row.se)


def _percent_cell(row: TidyRow) -> Cell:
    """Return the cell with a row's percent of the gap, which only decompositions have."""
    percent = getattr(row, "percent", math.nan)
    return BLANK if math.isnan(percent) else Cell(percent, "percent")


def plot_estimates(inference: Inference, title: str, level: float, ax: Axes | None) -> Axes:
    """Draw each estimate and its interval, with a line at the null value."""
    ax = forest(inference.rows, title, level, ax, len(inference))
    plots.draw_intervals(ax, inference.tidy(level), np.arange(len(inference)))
    plots.label_rows(ax, [label_of(row) for row in inference.rows])
    return on_its_scale(ax, inference.rows)


def forest(rows: Sequence[Row], title: str, level: float, ax: Axes | None, height: int) -> Axes:
    """Return empty axes for a forest plot of these rows, labelled with their measure."""
    measures = {row.measure or ("ratio" if row.ratio else "estimate") for row in rows}
    are_ratios = all(row.ratio for row in rows)
    if len(measures) == 1:
        measure = measures.pop()
    elif are_ratios:
        measure = "ratio"
    else:
        measure = "estimate"
    xlabel = f"{measure.capitalize()} and {100 * level:g}% interval"
    if are_ratios:
        xlabel += " (log scale)"
    ax = plots.canvas(ax, title, xlabel, rows=height)
    for null in {float(row.ratio) for row in rows if row.tested}:
        ax.axvline(null, color=plots.GREY, linewidth=0.8)
    return ax


def on_its_scale(ax: Axes, rows: Sequence[Row]) -> Axes:
    """Put the axis on a log scale if every row is a ratio, and return the axes."""
    if all(row.ratio for row in rows):
        plots.log_axis(ax)
    return ax
