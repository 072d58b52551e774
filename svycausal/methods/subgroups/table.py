"""The table of subgroups, and its forest plot."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import pandas as pd

from svycausal.display.forest import Scale, Series, draw_forest
from svycausal.display.labels import Label, Labels
from svycausal.display.report import Report
from svycausal.display.table import BLANK, Cell, Table, format_table
from svycausal.errors import SvyCausalError, Worded, checks_keywords, suggestion
from svycausal.methods.subgroups.estimates import Analysis, Subgrouping
from svycausal.results.estimates import label_of
from svycausal.results.medical_lines import (
    NOT_ESTIMABLE,
    Numbers,
    count_cell,
    effect_cell,
    measure_of,
    numbers_by_row,
)
from svycausal.results.result import Result
from svycausal.results.tallies import Tally

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OVERALL = "Overall"


class Entry(NamedTuple):
    """A line of the table that has estimates: everyone's, or one subgroup's."""

    name: str
    label: str | Label
    tally: Tally
    numbers: Sequence[Numbers]  # for each row of the result that is shown
    pvalue: float = math.nan  # for interaction, of the subgroup's variable
    reason: str = ""


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SubgroupTable(Report):
    """An estimate overall and in subgroups. ``table["sex[Female]"]`` is one whole result.

    `to_frame()` has n, events, estimate, se, p, lower, upper, p_interaction, and the reason where
    a subgroup has no estimate.
    """

    _results: Mapping[str, Result]
    _series: Sequence[Series]
    _scale: Scale
    _count_columns: int

    __iter__ = None  # or Python would iterate by asking for table[0], table[1], ...

    def __getitem__(self, name: str) -> Result:
        """Return the whole result of "Overall", or of a subgroup as `to_frame()` names it."""
        if name not in self._results:
            raise SvyCausalError(f"No result is named {name!r}. {suggestion(name, self._results)}")
        return self._results[name]

    @checks_keywords
    def plot(self, *, labels: Labels = None, ax: Axes | None = None) -> Axes:
        """Draw the forest plot between the table's columns, and return the matplotlib axes.

        Parameters
        ----------
        labels : mapping or bool, optional
            The text to show for a variable or a level. By default, the table's own.
        ax : matplotlib axes, optional
            Where to draw the intervals. The text goes beside it, so leave room there. By default,
            a new figure fits the text.
        """
        style = replace(self._style, naming=self._style.naming.with_labels(labels))
        table = self._tables[0]
        first_estimate = self._count_columns
        names = [style.naming.word_label(header) for header in table.headers[first_estimate:]]
        series = [each._replace(name=name) for each, name in zip(self._series, names)]
        grid = format_table(replace(table, groups=()), style)
        return draw_forest(grid, 1 + first_estimate, series, self._scale, ax)


def subgroup_table(
    analysis: Analysis, subgroupings: Sequence[Subgrouping], report: Report
) -> SubgroupTable:
    """Lay out the estimates, with the title, the notes and the style of `report`."""
    overall = analysis.overall
    shown = [overall._inference.rows[overall._inference.position(name)] for name in analysis.rows]
    is_ratio = shown[0].ratio
    everyone = Entry(
        OVERALL, Worded(OVERALL), analysis.tally_of(overall), _numbers(overall, analysis.rows)
    )
    has_events = not math.isnan(everyone.tally.events)

    def cells(entry: Entry) -> tuple[Cell, ...]:
        counts = entry.tally if has_events else entry.tally[:1]
        estimates = [effect_cell(numbers, is_ratio) for numbers in entry.numbers]
        return (*map(count_cell, counts), *estimates, BLANK)

    rows = [(everyone.label, cells(everyone))]
    entries = {0: everyone}  # by the position of their rows
    for subgrouping in subgroupings:
        pvalue = NOT_ESTIMABLE if math.isnan(subgrouping.pvalue) else Cell(subgrouping.pvalue, "p")
        blanks = [BLANK] * (len(rows[0][1]) - 1)
        rows.append((Label(subgrouping.name), (*blanks, pvalue)))
        for entry in _entries(subgrouping, analysis.rows):
            entries[len(rows)] = entry
            rows.append((entry.label, cells(entry)))

    measure = Worded(f"{measure_of(overall, shown)} (95% CI)")
    counts = [Worded("No."), Worded("Events")] if has_events else [Worded("No.")]
    headers: list[str | Label] = [measure]
    groups: list[str] = []
    if len(shown) > 1:
        compared = overall._compared_levels()
        headers = [
            Label(compared[row.label].variable, level=compared[row.label].level)
            if row.label in compared and len(analysis.outcomes) == 1
            else label_of(row)
            for row in shown
        ]
        groups = [*[""] * len(counts), *[measure] * len(shown), ""]
    table = Table(
        "",
        (*counts, *headers, Worded("P for interaction")),
        tuple(rows),
        _frame(list(entries.values()), analysis.rows),
        corner=Worded("Subgroup"),
        groups=tuple(groups),
    )
    series = []
    for k in range(len(shown)):
        frame = pd.DataFrame([entry.numbers[k] for entry in entries.values()], list(entries))
        series.append(Series("", frame.dropna(subset="se")[["estimate", "lower", "upper"]]))
    results = {label: each for group in subgroupings for label, each in group.results.items()}
    return SubgroupTable(
        _title=report._title,
        _tables=(table,),
        _notes=report._notes,
        _style=report._style,
        _results={OVERALL: overall, **results},
        _series=series,
        _scale=Scale(measure, is_ratio, float(is_ratio) if shown[0].tested else None),
        _count_columns=len(counts),
    )


def _numbers(result: Result | None, rows: Sequence[str]) -> list[Numbers]:
    by_row = {} if result is None else numbers_by_row(result._for_table())
    return [by_row.get(name, Numbers()) for name in rows]


def _entries(subgrouping: Subgrouping, rows: Sequence[str]) -> list[Entry]:
    return [
        Entry(
            name,
            Label(subgrouping.name, level=subgroup.level),
            subgroup.tally,
            _numbers(subgroup.result, rows),
            subgrouping.pvalue,
            subgroup.reason,
        )
        for name, subgroup in subgrouping.subgroups.items()
    ]


def _frame(entries: Sequence[Entry], rows: Sequence[str]) -> pd.DataFrame:
    """Return a row for each entry or, with several estimates, for each of those in each entry."""
    records = {}
    for entry in entries:
        for row, numbers in zip(rows, entry.numbers):
            records[entry.name if len(rows) == 1 else f"{entry.name}:{row}"] = {
                **entry.tally._asdict(),
                **numbers._asdict(),
                "p_interaction": entry.pvalue,
                "reason": entry.reason,
            }
    return pd.DataFrame.from_dict(records, orient="index").rename_axis("subgroup")
