"""Tables as typed cells, and the one place where a number becomes text."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import pandas as pd

from svycausal.display.labels import Label, Naming

Kind = Literal[
    "number",
    "bracketed",
    "interval",
    "p",
    "stars",
    "text",
    "count",
    "statistic",
    "ratio",
    "percent",
    "lower",
    "upper",
    "mean_sd",
    "quartiles",
    "count_percent",
]

R_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
JOURNAL_WORDS = {
    "Std. Error": "SE", "t value": "t", "Pr(>|t|)": "P value", "Equal: p": "P for equality",
    "Rows": "Observations", "df": "Degrees of freedom",
}  # fmt: skip
_NUMBERS = ("number", "bracketed", "lower", "upper")
_WIDEST_SHARED = 11
_FIXED = {"count": "{:,.0f}", "statistic": "{:.2f}", "ratio": "{:.3f}", "percent": "{:.1f}%"}


class Cell(NamedTuple):
    """A number shows the digits that its standard error `se` supports. `p` earns it stars."""

    value: Any
    kind: Kind = "number"
    se: float = math.nan
    p: float = math.nan


@dataclass(frozen=True, eq=False)
class Table:
    title: str
    headers: tuple[str | Label, ...]
    rows: tuple[tuple[str | Label, tuple[Cell, ...]], ...]
    frame: pd.DataFrame
    corner: str = ""
    rule_before: int | None = None

    @classmethod
    def of(
        cls, title: str, frame: pd.DataFrame, kinds: Mapping[str, Kind] | Kind = "number"
    ) -> Table:
        """A frame as it stands. `kinds` gives all columns' kind, or those that are no number."""
        each = [kinds if isinstance(kinds, str) else kinds.get(name, "number") for name in frame]
        rows = tuple(
            (str(label), tuple(map(Cell, values, each)))
            for label, values in zip(frame.index, frame.itertuples(index=False))
        )
        return cls(title, tuple(map(str, frame.columns)), rows, frame, str(frame.index.name or ""))

    def without(self, header: str) -> Table:
        shown = [k for k, own in enumerate(self.headers) if own != header]
        rows = tuple((label, tuple(cells[k] for k in shown)) for label, cells in self.rows)
        return replace(self, headers=tuple(self.headers[k] for k in shown), rows=rows)

    @property
    def has_stars(self) -> bool:
        return any(not math.isnan(cell.p) for _, cells in self.rows for cell in cells)


@dataclass(frozen=True)
class Style:
    digits: int | None = None
    naming: Naming = field(default_factory=Naming)
    stars: tuple[tuple[float, str], ...] = R_STARS

    def star(self, p: float) -> str:
        return next((mark for level, mark in self.stars if p < level), "")

    @property
    def legend(self) -> str:
        return ", ".join(f"{mark} p < {level:g}" for level, mark in self.stars)


class Text(NamedTuple):
    """A formatted cell. `numeric` cells hold no user's text."""

    body: str
    stars: str = ""
    numeric: bool = False
    value: float | None = None  # of a single number
    indented: bool = False


class Grid(NamedTuple):
    """A formatted table, whose first column holds the row labels."""

    title: str
    headers: list[str]
    rows: list[list[Text]]
    right: list[bool]
    rule_before: int | None


def format_table(table: Table, style: Style) -> Grid:
    shared = style.digits if style.digits is not None else _shared_decimals(table)
    columns = list(zip(*(cells for _, cells in table.rows)))
    shown = [k for k, cells in enumerate(columns) if style.stars or cells[0].kind != "stars"]
    name, words = style.naming, JOURNAL_WORDS if style.naming.journal else {}
    labels = [
        Text(
            words.get(str(label), name(label))
            if k >= (table.rule_before or math.inf)
            else name(label),
            indented=isinstance(label, Label) and label.level is not None,
        )
        for k, (label, _) in enumerate(table.rows)
    ]
    headers, texts, right = [name(table.corner)], [labels], [False]
    for k in shown:
        own, kind = [_format(cell, shared, style) for cell in columns[k]], columns[k][0].kind
        if name.journal and kind == "upper":
            limits = (f"{low.body} to {high.body}" for low, high in zip(texts[-1], own))
            headers[-1], texts[-1] = "95% CI", [Text(each, numeric=True) for each in limits]
        elif name.journal and kind == "stars":
            texts[-1] = [text._replace(stars=mark.stars) for text, mark in zip(texts[-1], own)]
        else:
            heading = table.headers[k]
            is_word = isinstance(heading, str) and heading in words and heading != "df"
            headers.append(words[str(heading)] if is_word else name(heading))
            texts.append(own)
            right.append(any(cell.kind not in ("text", "stars") for cell in columns[k]))
    rows = [list(row) for row in zip(*texts)]
    return Grid(name.sentence(table.title), headers, rows, right, table.rule_before)


def _decimals(cell: Cell) -> int:
    """Three digits of the standard error, or else four of the number."""
    if math.isfinite(cell.se) and cell.se > 1e-10 * abs(cell.value):
        return 2 - math.floor(math.log10(cell.se))
    return 3 - math.floor(math.log10(abs(cell.value))) if cell.value else 0


def _shared_decimals(table: Table) -> int | None:
    """One count of decimals for the table, if its numbers are alike enough in size."""
    cells = [c for _, row in table.rows for c in row if c.kind in _NUMBERS]
    cells = [cell for cell in cells if math.isfinite(cell.value)]
    if not cells:
        return None
    wanted = sorted(_decimals(cell) for cell in cells)
    with_se = sorted(_decimals(cell) for cell in cells if cell.se > 0)
    # One small value should not lengthen all the rest, but every standard error keeps two digits.
    typical = (with_se or wanted)[(len(with_se or wanted) - 1) // 2]
    decimals = max(typical, with_se[-1] - 1 if with_se else 0, 0)
    largest = max(abs(cell.value) for cell in cells)
    fits = len(f"{largest:,.{decimals}f}") <= _WIDEST_SHARED or decimals == 0
    return decimals if fits and decimals <= 7 and largest < 1e15 else None


def _format(cell: Cell, decimals: int | None, style: Style) -> Text:
    value, kind = cell.value, cell.kind
    if kind == "text":
        return Text(str(value))
    if kind == "stars":
        return Text("", style.star(cell.p), True)
    if kind == "interval":
        low, high = (_format(Cell(end, se=cell.se), decimals, style).body for end in value)
        return Text(f"({low} to {high})", "", True)
    if kind in ("mean_sd", "quartiles", "count_percent"):
        return Text(_summary(cell, style.digits), "", True)
    if math.isnan(value):
        body = "NA"
    elif kind == "p":
        body = "<0.0001" if value < 1e-4 else f"{value:.4f}"
    elif kind in _FIXED:
        body = _FIXED[kind].format(value) if abs(value) < 1e15 else f"{value:.3g}"
    else:
        body = number(value, decimals, cell)
    if re.fullmatch(r"-0\.?0*%?", body):
        body = body[1:]
    return Text(
        f"({body})" if kind == "bracketed" else body, style.star(cell.p), True, float(value)
    )


def _summary(cell: Cell, digits: int | None) -> str:
    """A cell of Table 1. Its `se` is the variable's SD, of which three digits are shown."""
    if cell.kind == "count_percent":
        count, percent = cell.value
        return f"{count:,.0f} ({number(percent, 1 if digits is None else digits)})"
    if digits is None and cell.se > 0:
        digits = max(2 - math.floor(math.log10(cell.se)), 0)
    first, *rest = (number(value, None if (digits or 0) > 7 else digits) for value in cell.value)
    return f"{first} ({rest[0]})" if cell.kind == "mean_sd" else f"{first} [{rest[0]}, {rest[1]}]"


def number(value: float, decimals: int | None = None, cell: Cell | None = None) -> str:
    if not math.isfinite(value):
        return "NA" if math.isnan(value) else f"{value}".replace("inf", "Inf")
    if decimals is None:
        decimals = max(_decimals(cell or Cell(value)), 0)
        if decimals > 7 or abs(value) >= 1e15:
            return f"{value:.3e}"
    return f"{value:,.{decimals}f}"
