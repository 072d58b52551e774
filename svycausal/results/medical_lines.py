"""One result as the lines of a medical table: a variable's levels under its name, and others."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, NamedTuple

import pandas as pd

from svycausal.display.labels import Label
from svycausal.display.table import BLANK, Cell
from svycausal.inference.inference import Row
from svycausal.results.estimates import label_of
from svycausal.results.record import ComparedLevels
from svycausal.results.result import Result
from svycausal.results.tallies import Tally

Role = Literal["estimate", "reference", "trend", "curve"]

NOT_ESTIMABLE = Cell("Not estimable", "text")
NUMBERS = ["estimate", "se", "p", "lower", "upper"]


class Numbers(NamedTuple):
    """An estimate as it is reported, with its test and its interval."""

    estimate: float = math.nan
    se: float = math.nan
    p: float = math.nan
    lower: float = math.nan
    upper: float = math.nan


@dataclass(frozen=True)
class Line:
    """What one result has on a line. Lines with one `heading` stand together below it."""

    name: str  # in to_frame()
    label: Label
    role: Role = "estimate"
    heading: Label | None = None
    numbers: Numbers = field(default_factory=Numbers)
    tally: Tally = field(default_factory=Tally)
    is_ratio: bool = False

    @property
    def estimate_cell(self) -> Cell:
        if self.role == "reference":
            return Cell("Reference", "text")
        return effect_cell(self.numbers, self.is_ratio) if self.role == "estimate" else BLANK

    @property
    def pvalue_cell(self) -> Cell:
        if not math.isnan(self.numbers.p):
            return Cell(self.numbers.p, "p")
        return NOT_ESTIMABLE if self.role in ("trend", "curve") else BLANK


def as_reported(result: Result) -> Result:
    """Return the result as ratios, if its estimates are surely their logs."""
    return result._as_ratios() if result._is_log_ratio else result


def effect_cell(numbers: Numbers, is_ratio: bool) -> Cell:
    """Return an estimate with its interval. Without a standard error, it is not shown."""
    if math.isnan(numbers.se):
        return NOT_ESTIMABLE
    values = (numbers.estimate, numbers.lower, numbers.upper)
    return Cell(values, "ratio_effect" if is_ratio else "effect")


def count_cell(count: float) -> Cell:
    return BLANK if math.isnan(count) else Cell(count, "count")


def numbers_by_row(frame: pd.DataFrame) -> dict[str, Numbers]:
    """Return the rows of a frame like `tidy()`, by their names."""
    return dict(zip(frame.index, map(Numbers._make, frame[NUMBERS].itertuples(index=False))))


def measure_of(result: Result, rows: Sequence[Row]) -> str:
    """Return what these rows of the result all estimate, such as "Odds ratio"."""
    part = result._undivided[0]
    specification = part._specification()
    if specification and not specification.has_intercept:
        return "Estimate"  # as some rows are odds or means, and others compare them
    usual = part._measure
    measures = {row.measure or ("ratio" if row.ratio else usual) for row in rows}
    measure = measures.pop() if len(measures) == 1 else "estimate"
    return measure[0].upper() + measure[1:]


def lines_of(result: Result, names: Sequence[str]) -> dict[str, list[Line]]:
    """Return, for each of these rows of a result, the lines that it brings to the table.

    The first row of a variable brings all that variable's lines, and its other rows none.
    """
    numbers = numbers_by_row(result._for_table())
    rows = {row.label: row for row in result._inference.rows}
    lines: dict[str, list[Line]] = {name: [] for name in names}
    for subgroup, part in zip(result._parts or [""], result._undivided):
        prefix = f"{subgroup}:" if subgroup else ""
        shown = {
            name.removeprefix(prefix): rows[name]
            for name in names
            if not subgroup or rows[name].subgroup == subgroup
        }
        compared = part._compared_levels()
        curved = part._curved_terms()
        has_several_outcomes = len({levels.outcome for levels in compared.values()}) > 1
        done: set[object] = set()
        for name, row in shown.items():
            if name in compared:
                levels = compared[name]._replace(level="")
                if levels not in done:
                    block = _Block(part, levels, subgroup, has_several_outcomes)
                    lines[row.label] = block.lines(compared, shown, numbers)
                    done.add(levels)
            elif row.term in curved:
                outcome = row.caption[:-1]
                if (outcome, row.term) not in done:
                    lines[row.label] = [_curve_line(part, row)]
                    done.add((outcome, row.term))
            else:
                line = Line(
                    row.label, label_of(row), numbers=numbers[row.label], is_ratio=row.ratio
                )
                is_fixed = not row.tested and not line.numbers.se > 0
                if is_fixed and "Reference" in part._facts():
                    line = replace(line, role="reference")
                lines[row.label] = [line]
    return lines


def _curve_line(part: Result, row: Row) -> Line:
    """Return one line for a spline, with the test that all its coefficients are zero."""
    outcome = row.caption[:-1]
    names = [
        other.name
        for other in part._inference.rows
        if other.term == row.term and other.caption[:-1] == outcome
    ]
    name = ":".join(filter(None, [row.subgroup, *outcome, row.term]))
    label = Label(name, (*outcome, row.term), row.subgroup)
    return Line(name, label, "curve", numbers=Numbers(p=part.wald_test(names).pvalue))


class _Block(NamedTuple):
    """One variable whose levels a result compares with a base level."""

    part: Result
    compared: ComparedLevels  # without a level
    subgroup: str
    names_outcome: bool

    def lines(
        self,
        compared: dict[str, ComparedLevels],
        shown: dict[str, Row],
        numbers: dict[str, Numbers],
    ) -> list[Line]:
        """Return a line for the base and for each level that is shown, and then any trend."""
        variable = self.compared.variable
        caption = (self.compared.outcome, variable) if self.names_outcome else (variable,)
        stem = ":".join(filter(None, [self.subgroup, *caption]))
        heading = Label(stem, caption, self.subgroup)
        fitted = self.part._inference.labels
        name_of_level = {
            levels.level: name
            for name, levels in compared.items()
            if levels._replace(level="") == self.compared and name in fitted
        }
        lines = []
        for level, tally in self.part._tallies(self.compared).items():
            line = Line(
                f"{stem}[{level}]", Label(variable, level=level), heading=heading, tally=tally
            )
            if level == self.compared.base:
                lines.append(replace(line, role="reference"))
            elif level not in name_of_level:  # the fit dropped its column
                lines.append(line)
            elif row := shown.get(name_of_level[level]):
                lines.append(replace(line, numbers=numbers[row.label], is_ratio=row.ratio))
        trend = self.part._trend_pvalue(self.compared)
        if trend is not None:
            label = Label("P for trend", is_sentence=True, is_indented=True)
            lines.append(Line(f"{stem}:trend", label, "trend", heading, Numbers(p=trend)))
        return lines
