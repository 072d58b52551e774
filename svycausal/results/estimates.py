"""Estimates as a regression-style table, side by side, or as a plot."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svycausal.display import plots
from svycausal.display.labels import Label
from svycausal.display.table import Cell, Kind, Table
from svycausal.errors import SvyCausalError, suggestion
from svycausal.inference.inference import Inference, Row
from svycausal.numerics.arrays import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

BLANK = Cell("", "text")

Columns = Mapping[str, tuple[Kind, Sequence[float] | Sequence[str] | Array]]


def label_of(row: Row) -> Label:
    return Label(row.label, row.caption or (row.name,), row.subgroup)


def estimates_table(
    inference: Inference,
    title: str = "",
    labels: Sequence[str | Label] | None = None,
    extra: Columns | None = None,
) -> Table:
    """Each `extra` column is given by its kind and values. Rows that differ in df show it."""
    frame, tests = inference.tidy(), any(row.tested for row in inference.rows)
    extra = dict(extra or {})
    if len(np.unique(inference.df.round())) > 1:
        extra["df"] = "count", inference.df
    rows = []
    for k, row in enumerate(frame.itertuples(index=False)):
        estimate, se = (Cell(x, se=row.se) for x in (row.estimate, row.se))
        limits = Cell(row.lower, "lower", row.se), Cell(row.upper, "upper", row.se)
        test = [Cell(row.t, "statistic"), Cell(row.p, "p"), Cell("", "stars", p=row.p)]
        test = test if inference.rows[k].tested else [BLANK, BLANK, Cell("", "stars")] * tests
        more = [Cell(values[k], kind) for kind, values in extra.values()]
        label = labels[k] if labels else label_of(inference.rows[k])
        rows.append((label, (estimate, se, *test, *limits, *more)))
    tested = ["t value", "Pr(>|t|)", ""] * tests
    headers = ("Estimate", "Std. Error", *tested, "2.5 %", "97.5 %", *extra)
    frame = frame.assign(**{name: values for name, (_, values) in extra.items()})
    return Table(title, headers, tuple(rows), frame if tests else frame.drop(columns=["t", "p"]))


def side_by_side(
    title: str,
    frames: Mapping[str, pd.DataFrame],
    names: Sequence[str] | None = None,
    footer: Columns | None = None,
    intervals: bool = False,
    labels: Mapping[str, Label] | None = None,
) -> Table:
    """Frames with the columns of `tidy()`, above some rows such as counts."""
    present = list(dict.fromkeys(name for frame in frames.values() for name in frame.index))
    names = present if names is None else [names] if isinstance(names, str) else list(names)
    records = [dict(zip(f.index, f.itertuples(index=False))) for f in frames.values()]
    rows: list[tuple[str | Label, tuple[Cell, ...]]] = []
    for name in names:
        if name not in present:
            raise SvyCausalError(f"No result has a row {name!r}. {suggestion(name, present)}")
        found = [own.get(name) for own in records]
        rows.append(
            (
                (labels or {}).get(name, Label(name)),
                tuple(BLANK if r is None else Cell(r.estimate, se=r.se, p=r.p) for r in found),
            )
        )
        rows.append(("", tuple(BLANK if r is None else _uncertainty(r, intervals) for r in found)))
        shares = [math.nan if r is None else getattr(r, "percent", math.nan) for r in found]
        if not all(map(math.isnan, shares)):
            rows.append(("", tuple(BLANK if math.isnan(s) else Cell(s, "percent") for s in shares)))
    below = [
        (label, tuple(Cell(n, kind) for n in each))
        for label, (kind, each) in (footer or {}).items()
    ]
    frame = pd.concat({heading: f.reindex(names) for heading, f in frames.items()}, axis=1)
    return Table(
        title, tuple(frames), (*rows, *below), frame, rule_before=len(rows) if below else None
    )


def _uncertainty(row: Any, interval: bool) -> Cell:
    if interval:
        return Cell((row.lower, row.upper), "interval", row.se)
    return Cell(row.se, "bracketed", row.se)


def plot_estimates(inference: Inference, title: str, level: float, ax: Axes | None) -> Axes:
    """One row for each estimate, with a line at the value that they are tested against."""
    ax = forest(inference.rows, title, level, ax, len(inference))
    plots.draw_intervals(ax, inference.tidy(level), np.arange(len(inference)))
    plots.label_rows(ax, [label_of(row) for row in inference.rows])
    return on_its_scale(ax, inference.rows)


def forest(rows: Sequence[Row], title: str, level: float, ax: Axes | None, height: int) -> Axes:
    """Axes for these rows' estimates, which name their measure."""
    measures = {row.measure or ("ratio" if row.ratio else "estimate") for row in rows}
    are_ratios = all(row.ratio for row in rows)
    measure = measures.pop() if len(measures) == 1 else "ratio" if are_ratios else "estimate"
    xlabel = f"{measure.capitalize()} and {100 * level:g}% interval" + " (log scale)" * are_ratios
    ax = plots.canvas(ax, title, xlabel, rows=height)
    for null in {float(row.ratio) for row in rows if row.tested}:
        ax.axvline(null, color=plots.GREY, linewidth=0.8)
    return ax


def on_its_scale(ax: Axes, rows: Sequence[Row]) -> Axes:
    if all(row.ratio for row in rows):
        plots.log_axis(ax)
    return ax
