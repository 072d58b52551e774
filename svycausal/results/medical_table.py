"""The layout of `svy_table(style="medical")`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd

from svycausal.display.labels import Label
from svycausal.display.table import BLANK, Cell, Table
from svycausal.errors import Worded
from svycausal.results.alignment import Sources
from svycausal.results.medical_lines import Line, count_cell, lines_of, measure_of
from svycausal.results.result import Result
from svycausal.results.tallies import Tally, tally

TREND_NOTE = "P for trend is from the same model, with the levels scored 1, 2, 3 and so on."
CURVE_NOTE = "The P value of a spline or a polynomial tests all its coefficients together."


class _Column(NamedTuple):
    """A column of the table. Its `cells` are by the lines' names, and blank elsewhere."""

    above: str
    header: str
    cells: Mapping[str, Cell]
    footer: Sequence[Cell] = ()


class MedicalTable(NamedTuple):
    table: Table
    notes: list[str]  # on the kinds of line that it has


def medical_table(
    results: Mapping[str, Result], sources: Sources, footer: Mapping[str, Sequence[Cell]]
) -> MedicalTable:
    """Lay out each result's estimates and p values, with the counts beside them.

    Counts on which all the results agree stand once, in front. `footer` has a cell for each result.
    """
    names = {
        heading: [by_heading[heading] for by_heading in sources.values() if heading in by_heading]
        for heading in results
    }
    brought = {heading: lines_of(result, names[heading]) for heading, result in results.items()}
    lines = {
        heading: {line.name: line for lines in by_row.values() for line in lines}
        for heading, by_row in brought.items()
    }
    in_order = [
        brought[heading][name]
        for by_heading in sources.values()
        for heading, name in by_heading.items()
    ]
    totals = [total_of(result) for result in results.values()]
    footer = {
        "Observations": [count_cell(total.n) for total in totals],
        "Events": [count_cell(total.events) for total in totals],
        **footer,
    }
    footer = {label: cells for label, cells in footer.items() if any(c is not BLANK for c in cells)}
    shared = _shared_tallies(list(lines.values()))
    columns = [] if shared is None else _count_columns("", shared)
    for k, (heading, result) in enumerate(results.items()):
        above = Worded(heading)
        own_lines = lines[heading]
        if shared is None:
            columns += _count_columns(above, {name: line.tally for name, line in own_lines.items()})
        shown = [row for row in result._inference.rows if row.label in names[heading]]
        estimates = {name: line.estimate_cell for name, line in own_lines.items()}
        header = Worded(f"{measure_of(result, shown)} (95% CI)")
        columns.append(_Column(above, header, estimates, [cells[k] for cells in footer.values()]))
        pvalues = {name: line.pvalue_cell for name, line in own_lines.items()}
        if any(cell is not BLANK for cell in pvalues.values()):
            columns.append(_Column(above, Worded("P value"), pvalues))

    body = _merged(in_order)
    rows: list[tuple[str | Label, tuple[Cell, ...]]] = [
        (label, tuple(column.cells.get(name, BLANK) for column in columns)) for name, label in body
    ]
    for k, label in enumerate(footer):
        cells = tuple(column.footer[k] if column.footer else BLANK for column in columns)
        rows.append((Worded(label), cells))
    table = Table(
        "",
        tuple(column.header for column in columns),
        tuple(rows),
        _frame(lines, [name for name, _ in body if name]),
        rule_before=len(body),
        groups=tuple(column.above for column in columns),
    )
    roles = {line.role for own_lines in lines.values() for line in own_lines.values()}
    notes = {"trend": TREND_NOTE, "curve": CURVE_NOTE}
    return MedicalTable(table, [text for role, text in notes.items() if role in roles])


def total_of(result: Result) -> Tally:
    """Count a result's observations and events, over all its subgroups."""
    return Tally(result.nobs, sum(tally(part._observed()).events for part in result._undivided))


def _merged(in_order: Sequence[Sequence[Line]]) -> list[tuple[str, Label]]:
    """Return each line's name and label once. A variable's levels follow its nameless heading."""
    headed = {line.name: line for lines in in_order for line in lines if line.heading}
    blocks: dict[str, list[Line]] = {}
    for lines in in_order:
        place = 0  # a level that only this result has goes after the one that it follows there
        for line in lines:
            line = headed.get(line.name, line)  # another result may know it as a level
            block = blocks.setdefault(line.heading.text + "[" if line.heading else line.name, [])
            known = [other.name for other in block]
            if line.name in known:
                place = known.index(line.name) + 1
            else:
                block.insert(place, line)
                place += 1
    merged = []
    for block in blocks.values():
        if block[0].heading:
            merged.append(("", block[0].heading))
        trend_last = sorted(block, key=lambda line: line.role == "trend")
        merged += [(line.name, line.label) for line in trend_last]
    return merged


def _shared_tallies(by_result: Sequence[Mapping[str, Line]]) -> dict[str, Tally] | None:
    """Return each line's counts, unless two results that have the line differ in them."""
    shared: dict[str, Tally] = {}
    for lines in by_result:
        for name, line in lines.items():
            known = shared.setdefault(name, line.tally)
            if list(map(count_cell, known)) != list(map(count_cell, line.tally)):
                return None
    return shared


def _count_columns(above: str, tallies: Mapping[str, Tally]) -> list[_Column]:
    """Return the columns of observations and of events, if any line has such a count."""
    columns = []
    for header, counts in zip(("No.", "Events"), zip(*tallies.values())):
        if not all(map(math.isnan, counts)):
            columns.append(
                _Column(above, Worded(header), dict(zip(tallies, map(count_cell, counts))))
            )
    return columns


def _frame(lines: Mapping[str, Mapping[str, Line]], names: Sequence[str]) -> pd.DataFrame:
    """Return each result's numbers and counts. A reference level has its null value."""
    frames = {}
    for heading, own_lines in lines.items():
        is_ratio = any(line.is_ratio for line in own_lines.values())
        records = {}
        for name, line in own_lines.items():
            records[name] = {**line.numbers._asdict(), **line.tally._asdict()}
            if line.role == "reference":
                records[name]["estimate"] = float(is_ratio)
        frames[heading] = pd.DataFrame.from_dict(records, orient="index").reindex(names)
    return pd.concat(frames, axis=1).rename_axis("term")
