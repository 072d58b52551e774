"""From the variables' statistics to the rows and columns of Table 1."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import pandas as pd

from svycausal.display.labels import Label
from svycausal.display.table import BLANK, Cell, Kind, Table
from svycausal.formula.syntax import Variable
from svycausal.methods.table_one.precision import PRECISION, CellFormat, Spread
from svycausal.methods.table_one.summaries import OVERALL, STATISTICS, Summarised, Summary

_MEAN_GLOSSES = {"sd": ", mean (SD)", "se": ", mean (SE)", "ci": ", mean (95% CI)"}
_PERCENT_GLOSSES = {"sd": ", n (%)", "se": ", % (SE)", "ci": ", % (95% CI)"}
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
    estimates: dict[Variable, pd.DataFrame]  # which add to the statistics, or replace a percent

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
        missing = round(group_size - by_level["n"].sum(), 6)
        return {**statistics, **self.estimated(variable, group, level), "missing": missing}

    def estimated(self, variable: Variable, group: str, level: str) -> dict[str, float]:
        """Return the estimates that one cell has, such as its standard error."""
        frame = self.estimates.get(variable)
        if frame is None or (group, level) not in frame.index:
            return {}
        return dict(frame.loc[(group, level), :].dropna())


class _GroupColumn(NamedTuple):
    """A column that describes one group in one panel."""

    label: Label
    panel: Panel
    group: str
    is_count: bool  # beside row percents, everyone's would all be 100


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
    cells: CellFormat,
    *,
    shows_missing: bool,
    spans_groups: bool,
) -> Table:
    """Build Table 1: the groups' sizes, then a row for each variable or each level of a factor.

    With `spans_groups`, the group's name stands once, above its levels.
    """
    columns = _columns(panels, group, extras, cells)
    rows = _size_rows(columns, group, cells)
    numbers_by_row: dict[str, list[dict[str, float]]] = {}
    for variable, summary in summaries.items():
        name = variable.label
        heading = Label(name, gloss=_gloss(summary, cells))
        statistics = panels[0].statistics[variable]
        sd = statistics["sd"].iloc[0]
        if summary == "factor":
            rows.append(_Row(heading, _factor_heading_cells(columns, variable)))
            for level in statistics.index.unique("level"):
                numbers = _row_numbers(columns, variable, level, summary)
                row_cells = _cells(columns, numbers, summary, sd, cells.spread)
                rows.append(_Row(Label(name, level=level), row_cells))
                numbers_by_row[f"{name}[{level}]"] = numbers
        else:
            numbers = _row_numbers(columns, variable, "1" if summary == "binary" else "", summary)
            rows.append(_Row(heading, _cells(columns, numbers, summary, sd, cells.spread)))
            numbers_by_row[name] = numbers
        # Every level of a factor carries the same counts of missing values.
        missing = [in_column.get("missing") for in_column in numbers]
        if shows_missing and any(missing):
            counts = tuple(BLANK if count is None else Cell(count, "count") for count in missing)
            rows.append(_Row(Label(name, level="Missing"), counts))
    headers = tuple(
        _HEADINGS[column.label.text] if isinstance(column, _ExtraColumn) else column.label
        for column in columns
    )
    table = Table("", headers, tuple(rows), _frame(columns, numbers_by_row))
    return _with_spanned_groups(table, columns, group) if spans_groups and group else table


def _with_spanned_groups(table: Table, columns: Sequence[_Column], group: Variable) -> Table:
    """Head each group's column by its level alone, under the variable's name."""
    headers = list(table.headers)
    above: list[str | Label] = [""] * len(columns)
    for k, column in enumerate(columns):
        if isinstance(column, _GroupColumn) and column.group:
            headers[k] = Label(group.label, level=column.group)
            above[k] = Label(group.label, suffix=column.label.suffix)
    return replace(table, headers=tuple(headers), groups=tuple(above))


def _gloss(summary: Summary, cells: CellFormat) -> str:
    """Return the words after a variable's name that say what its cells hold."""
    if summary == "median":
        return ", median [quartiles]"
    return (_MEAN_GLOSSES if summary == "mean" else _PERCENT_GLOSSES)[cells.spread]


def _columns(
    panels: Sequence[Panel], group: Variable | None, extras: Extras, cells: CellFormat
) -> list[_Column]:
    """Return the table's columns: each panel's groups, then the extras that follow that panel."""
    columns: list[_Column] = []
    for position, panel in enumerate(panels):
        suffix = f", {panel.stage}" if panel.stage else ""
        for level in panel.groups:
            name = f"{group.label} = {level}" if group and level else OVERALL
            is_count = cells.percent == "row" and not level
            columns.append(_GroupColumn(Label(name, suffix=suffix), panel, level, is_count))
        for name, (follows, kind, values) in extras.items():
            if follows == position:
                columns.append(_ExtraColumn(Label(name), kind, values))
    return columns


def _size_rows(columns: Sequence[_Column], group: Variable | None, cells: CellFormat) -> list[_Row]:
    """Return the row of each group's count and percent.

    In a table of prevalences, the percent is an estimate too, and takes a row of its own.
    """
    shows_prevalence = cells.percent == "row" and cells.spread != "sd"
    sizes = []
    prevalences = []
    for column in columns:
        size = prevalence = BLANK
        if isinstance(column, _GroupColumn):
            count, percent = column.panel.sizes.loc[column.group]
            size = Cell((count, percent), "count_percent")
            if shows_prevalence or column.is_count:
                size = Cell(count, "count")
            if shows_prevalence and column.group and group is not None:
                estimates = column.panel.estimated(group, "", column.group)
                prevalence = _group_cell("factor", estimates, math.nan, cells.spread)
        sizes.append(size)
        prevalences.append(prevalence)
    if not shows_prevalence:
        return [_Row(Label("Observations", gloss=", n (%)"), tuple(sizes))]
    return [
        _Row(Label("Observations", gloss=", n"), tuple(sizes)),
        _Row(Label(OVERALL, gloss=_gloss("factor", cells)), tuple(prevalences)),
    ]


def _factor_heading_cells(columns: Sequence[_Column], variable: Variable) -> tuple[Cell, ...]:
    """Return the cells of the row above a factor's levels, which shows only the extras."""
    return tuple(
        Cell(column.values[variable], column.kind) if isinstance(column, _ExtraColumn) else BLANK
        for column in columns
    )


def _row_numbers(
    columns: Sequence[_Column], variable: Variable, level: str, summary: Summary
) -> list[dict[str, float]]:
    """Return each column's statistics for one row, by name. An extra's value has the name ""."""
    numbers = []
    for column in columns:
        if isinstance(column, _GroupColumn):
            statistics = column.panel.numbers(variable, column.group, level)
            if column.is_count and summary == "factor":
                statistics = {name: statistics[name] for name in ("n", "missing")}
            numbers.append(statistics)
        else:
            numbers.append({"": column.values[variable]})
    return numbers


def _cells(
    columns: Sequence[_Column],
    numbers: list[dict[str, float]],
    summary: Summary,
    sd: float,
    spread: Spread,
) -> tuple[Cell, ...]:
    """Turn one row's numbers into cells. A factor's extras are in its heading, not in this row."""
    cells = []
    for column, statistics in zip(columns, numbers):
        if isinstance(column, _GroupColumn) and column.is_count and summary == "factor":
            cells.append(Cell(statistics["n"], "count"))
        elif isinstance(column, _GroupColumn):
            cells.append(_group_cell(summary, statistics, sd, spread))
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
    names = ("", *STATISTICS, *PRECISION, "missing")
    order = [(heading, name) for heading in headings for name in names]
    frame = frame[[key for key in order if key in frame]]
    frame.columns = pd.MultiIndex.from_tuples(frame.columns)
    return frame.rename_axis("variable")


def _group_cell(
    summary: Summary, statistics: Mapping[str, float], sd: float, spread: Spread
) -> Cell:
    """Return one group's cell. The variable's `sd` decides how many digits it shows."""

    def values(*names: str) -> tuple[float, ...]:
        return tuple(statistics.get(name, math.nan) for name in names)

    if summary == "median":
        return Cell(values("median", "lower_quartile", "upper_quartile"), "quartiles", sd)
    if summary != "mean":
        if spread == "sd":
            return Cell(values("n", "percent"), "count_percent")
        if spread == "se":
            return Cell(values("n", "percent", "se"), "percent_se")
        return Cell(values("n", "percent", "lower", "upper"), "percent_interval")
    if spread == "sd":
        return Cell(values("mean", "sd"), "mean_sd", sd)
    # A standard error is far smaller than the SD, and takes one more decimal.
    if spread == "se":
        return Cell(values("mean", "se"), "mean_sd", sd / 10)
    return Cell(values("mean", "lower", "upper"), "mean_interval", sd / 10)
