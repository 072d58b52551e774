"""From the variables' statistics to the rows and columns of Table 1."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import pandas as pd

from svycausal.display.labels import Label
from svycausal.display.table import BLANK, Cell, Kind, Table
from svycausal.formula.syntax import Variable
from svycausal.methods.table_one.summaries import OVERALL, STATISTICS, Summarised, Summary

_GLOSSES = {
    "mean": ", mean (SD)",
    "median": ", median [quartiles]",
    "binary": ", n (%)",
    "factor": ", n (%)",
}
_HEADINGS = {"p": "P value", "smd": "SMD", "smd before": "SMD before", "smd after": "SMD after"}


class Extra(NamedTuple):
    """A further column, such as the P values, with its value for each variable."""

    follows: int  # the position of the panel that it comes after
    kind: Kind
    values: dict[Variable, float]


Extras = dict[str, Extra]


@dataclass(frozen=True, eq=False)
class Panel:
    """The variables under one set of weights. `sizes` has each group's `n` and `percent`."""

    stage: str  # "before" or "after"; empty without an adjustment
    groups: list[str]  # the levels shown, where "" is everyone
    sizes: pd.DataFrame
    results: dict[Variable, Summarised]
    statistics: dict[Variable, pd.DataFrame]

    def numbers(self, variable: Variable, group: str, level: str) -> dict[str, float]:
        """Return a group's statistics at one level, with the count of those who lack the variable.

        An absent level has no observations.
        """
        frame = self.statistics[variable]
        group_size = self.sizes.loc[group, "n"]
        if group not in frame.index.unique("group"):
            return {"n": 0, "missing": group_size}
        by_level = frame.loc[group]
        if level in by_level.index:
            statistics = by_level.loc[level].dropna()
        else:
            statistics = {"n": 0, "percent": 0}
        return {**statistics, "missing": round(group_size - by_level["n"].sum(), 6)}


class _GroupColumn(NamedTuple):
    """A column that describes one group in one panel."""

    label: Label
    panel: Panel
    group: str


class _ExtraColumn(NamedTuple):
    """A column with one value for each variable, such as a P value or an SMD."""

    label: Label
    kind: Kind
    values: dict[Variable, float]


_Column = _GroupColumn | _ExtraColumn


class _Row(NamedTuple):
    """A printed row of the table."""

    label: Label
    cells: tuple[Cell, ...]


def lay_out(
    panels: Sequence[Panel],
    group: Variable | None,
    summaries: Mapping[Variable, Summary],
    extras: Extras,
    shows_missing: bool,
) -> Table:
    """Build Table 1: the groups' sizes, then a row for each variable or each level of a factor."""
    columns = _columns(panels, group, extras)
    rows = [_size_row(columns)]
    numbers_by_row: dict[str, list[dict[str, float]]] = {}
    for variable, summary in summaries.items():
        name = variable.label
        heading = Label(name, gloss=_GLOSSES[summary])
        statistics = panels[0].statistics[variable]
        sd = statistics["sd"].iloc[0]
        if summary == "factor":
            rows.append(_Row(heading, _factor_heading_cells(columns, variable)))
            for level in statistics.index.unique("level"):
                numbers = _row_numbers(columns, variable, level)
                rows.append(_Row(Label(name, level=level), _cells(columns, numbers, summary, sd)))
                numbers_by_row[f"{name}[{level}]"] = numbers
        else:
            level = "1" if summary == "binary" else ""
            numbers = _row_numbers(columns, variable, level)
            rows.append(_Row(heading, _cells(columns, numbers, summary, sd)))
            numbers_by_row[name] = numbers
        # Every level of a factor carries the same counts of missing values.
        missing = [in_column.get("missing") for in_column in numbers]
        if shows_missing and any(missing):
            cells = tuple(BLANK if count is None else Cell(count, "count") for count in missing)
            rows.append(_Row(Label(name, level="Missing"), cells))
    headers = tuple(
        _HEADINGS[column.label.text] if isinstance(column, _ExtraColumn) else column.label
        for column in columns
    )
    return Table("", headers, tuple(rows), _frame(columns, numbers_by_row))


def _columns(panels: Sequence[Panel], group: Variable | None, extras: Extras) -> list[_Column]:
    """Return the table's columns: each panel's groups, then the extras that follow that panel."""
    columns: list[_Column] = []
    for position, panel in enumerate(panels):
        suffix = f", {panel.stage}" if panel.stage else ""
        for level in panel.groups:
            name = f"{group.label} = {level}" if group and level else OVERALL
            columns.append(_GroupColumn(Label(name, suffix=suffix), panel, level))
        for name, (follows, kind, values) in extras.items():
            if follows == position:
                columns.append(_ExtraColumn(Label(name), kind, values))
    return columns


def _size_row(columns: Sequence[_Column]) -> _Row:
    """Return the first row, with each group's count and percentage."""
    cells = []
    for column in columns:
        if isinstance(column, _GroupColumn):
            cells.append(Cell(tuple(column.panel.sizes.loc[column.group]), "count_percent"))
        else:
            cells.append(BLANK)
    return _Row(Label("Observations", gloss=", n (%)"), tuple(cells))


def _factor_heading_cells(columns: Sequence[_Column], variable: Variable) -> tuple[Cell, ...]:
    """Return the cells of the row above a factor's levels, which shows only the extras."""
    return tuple(
        Cell(column.values[variable], column.kind) if isinstance(column, _ExtraColumn) else BLANK
        for column in columns
    )


def _row_numbers(
    columns: Sequence[_Column], variable: Variable, level: str
) -> list[dict[str, float]]:
    """Return each column's statistics for one row, by name. An extra's value has the name ""."""
    numbers = []
    for column in columns:
        if isinstance(column, _GroupColumn):
            numbers.append(column.panel.numbers(variable, column.group, level))
        else:
            numbers.append({"": column.values[variable]})
    return numbers


def _cells(
    columns: Sequence[_Column], numbers: list[dict[str, float]], summary: Summary, sd: float
) -> tuple[Cell, ...]:
    """Turn one row's numbers into cells. A factor's extras are in its heading, not in this row."""
    cells = []
    for column, statistics in zip(columns, numbers):
        if isinstance(column, _GroupColumn):
            cells.append(_group_cell(summary, statistics, sd))
        elif summary == "factor":
            cells.append(BLANK)
        else:
            cells.append(Cell(statistics[""], column.kind))
    return tuple(cells)


def _frame(
    columns: Sequence[_Column], numbers_by_row: Mapping[str, list[dict[str, float]]]
) -> pd.DataFrame:
    """Return the table's numbers, with a column for each heading and statistic."""
    headings = [column.label.text + column.label.suffix for column in columns]
    records = []
    for numbers in numbers_by_row.values():
        record = {}
        for heading, statistics in zip(headings, numbers):
            for name, value in statistics.items():
                record[heading, name] = value
        records.append(record)
    frame = pd.DataFrame(records, list(numbers_by_row), dtype=float)
    order = [(heading, name) for heading in headings for name in ("", *STATISTICS, "missing")]
    frame = frame[[key for key in order if key in frame]]
    frame.columns = pd.MultiIndex.from_tuples(frame.columns)
    return frame.rename_axis("variable")


def _group_cell(summary: Summary, statistics: Mapping[str, float], sd: float) -> Cell:
    """Return one group's cell. The variable's `sd` decides how many digits it shows."""

    def values(*names: str) -> tuple[float, ...]:
        return tuple(statistics.get(name, math.nan) for name in names)

    if summary == "mean":
        return Cell(values("mean", "sd"), "mean_sd", sd)
    if summary == "median":
        return Cell(values("median", "lower_quartile", "upper_quartile"), "quartiles", sd)
    return Cell(values("n", "percent"), "count_percent")
