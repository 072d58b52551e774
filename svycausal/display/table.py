"""Tables as typed cells, and the one place where a number becomes text."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Literal, NamedTuple

import pandas as pd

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
]

R_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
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
    headers: tuple[str, ...]
    rows: tuple[tuple[str, tuple[Cell, ...]], ...]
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
    labels: Mapping[str, str] = field(default_factory=dict)
    stars: tuple[tuple[float, str], ...] = R_STARS

    def label(self, text: str) -> str:
        """Relabel a whole row, or the variables in a row such as `explained:educ[e2]`."""
        if text in self.labels:
            return str(self.labels[text])
        parts = re.split(r"(:|\[[^\]]*\])", text)
        return "".join(str(self.labels.get(part, self._inside_call(part))) for part in parts)

    def _inside_call(self, part: str) -> str:
        if wrapped := re.fullmatch(r"(?:factor|as\.factor|C)\(([\w.]+)(,.*)?\)", part):
            return str(self.labels.get(wrapped[1], part))
        if "(" not in part or part.startswith("["):
            return part
        return re.sub(
            r"[\w.]+(?![\w.(])", lambda name: str(self.labels.get(name[0], name[0])), part
        )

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
    rows = [
        [Text(style.label(label)), *(_format(cells[k], shared, style) for k in shown)]
        for label, cells in table.rows
    ]
    headers = [style.label(header) for header in (table.corner, *(table.headers[k] for k in shown))]
    right = [False, *(any(c.kind not in ("text", "stars") for c in columns[k]) for k in shown)]
    return Grid(table.title, headers, rows, right, table.rule_before)


def _decimals(cell: Cell) -> int:
    """Three digits of the standard error, or else four of the number."""
    if math.isfinite(cell.se) and cell.se > 1e-10 * abs(cell.value):
        return 2 - math.floor(math.log10(cell.se))
    return 3 - math.floor(math.log10(abs(cell.value))) if cell.value else 0


def _shared_decimals(table: Table) -> int | None:
    """One count of decimals for the table, if its numbers are alike enough in size."""
    cells = [c for _, row in table.rows for c in row if c.kind in ("number", "bracketed")]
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
    return Text(f"({body})" if kind == "bracketed" else body, style.star(cell.p), True)


def number(value: float, decimals: int | None = None, cell: Cell | None = None) -> str:
    if not math.isfinite(value):
        return "NA" if math.isnan(value) else f"{value}".replace("inf", "Inf")
    if decimals is None:
        decimals = max(_decimals(cell or Cell(value)), 0)
        if decimals > 7 or abs(value) >= 1e15:
            return f"{value:.3e}"
    return f"{value:,.{decimals}f}"
