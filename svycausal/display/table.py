"""Tables as typed cells, and the one place where a number becomes text."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, zip_longest
from statistics import median_low
from typing import Any, Literal, NamedTuple

import pandas as pd

from svycausal.display.labels import Label, Naming
from svycausal.errors import Worded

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
    "effect",
    "ratio_effect",
    "mean_interval",
    "percent_se",
    "percent_interval",
]

R_STARS = ((0.001, "***"), (0.01, "**"), (0.05, "*"), (0.1, "."))
CONSOLE_WORDS = {
    "Rows": "Observations",
    "Rows before": "Observations before",
    "Rows after": "Observations after",
}
JOURNAL_WORDS = {
    "Std. Error": "SE", "t value": "t", "Pr(>|t|)": "P value", "Equal: p": "P for equality",
    **CONSOLE_WORDS, "df": "Degrees of freedom", "Formula": "Variables",
}  # fmt: skip
_SUMMARIES = (
    "mean_sd", "mean_interval", "quartiles", "count_percent", "percent_se", "percent_interval",
)  # fmt: skip
_KINDS_SHARING_DECIMALS = ("number", "bracketed", "lower", "upper")
_WIDEST_SHARED = 11  # characters in the longest number of a table that shares its decimals
_MOST_DECIMALS = 7  # beyond which a number is in scientific notation
_LARGEST_IN_FULL = 1e15  # from which it is too
_FIXED_FORMATS = {
    "count": "{:,.0f}",
    "statistic": "{:.2f}",
    "ratio": "{:.3f}",
    "percent": "{:.1f}%",
}


class Cell(NamedTuple):
    """A value in a table, and the `kind` of text that it becomes.

    A number shows the digits that its standard error `se` supports. `p` earns it stars.
    """

    value: Any  # by its kind: a number, a tuple of numbers, or any of the user's values
    kind: Kind = "number"
    se: float = math.nan
    p: float = math.nan


BLANK = Cell("", "text")


@dataclass(frozen=True, eq=False)
class Table:
    """Labelled rows of cells, with the `frame` that holds their numbers unrounded."""

    title: str
    headers: tuple[str | Label, ...]
    rows: tuple[tuple[str | Label, tuple[Cell, ...]], ...]
    frame: pd.DataFrame
    corner: str = ""  # the heading of the row labels
    rule_before: int | None = None  # the first row of a footer, which is ruled off
    groups: tuple[str | Label, ...] = ()  # a heading above each of `headers`, shared by neighbours

    @classmethod
    def of(
        cls, title: str, frame: pd.DataFrame, kinds: Mapping[str, Kind] | Kind = "number"
    ) -> Table:
        """Make a table of a frame as it stands.

        `kinds` gives the kind of all the columns, or of those that are no plain number.
        """
        column_kinds = [
            kinds if isinstance(kinds, str) else kinds.get(name, "number") for name in frame
        ]
        rows = tuple(
            (str(label), tuple(map(Cell, values, column_kinds)))
            for label, values in zip(frame.index, frame.itertuples(index=False))
        )
        return cls(title, tuple(map(str, frame.columns)), rows, frame, str(frame.index.name or ""))

    def without(self, header: str) -> Table:
        """Return the table less the columns that have this header."""
        kept = [k for k, heading in enumerate(self.headers) if heading != header]
        rows = tuple((label, tuple(cells[k] for k in kept)) for label, cells in self.rows)
        return replace(self, headers=tuple(self.headers[k] for k in kept), rows=rows)

    @property
    def has_stars(self) -> bool:
        """Whether any cell has a p-value by which it could earn stars."""
        return any(not math.isnan(cell.p) for _, cells in self.rows for cell in cells)


@dataclass(frozen=True)
class Style:
    """The user's choice of decimals, wording and stars."""

    digits: int | None = None
    naming: Naming = field(default_factory=Naming)
    stars: tuple[tuple[float, str], ...] = R_STARS  # each level and its mark, the strictest first
    is_medical: bool = False  # with p values as 0.003 and <0.001

    def stars_for(self, p: float) -> str:
        """Return the mark of the strictest level that `p` is below, or "" if there is none."""
        return next((mark for level, mark in self.stars if p < level), "")

    @property
    def legend(self) -> str:
        """The key to the stars."""
        return ", ".join(f"{mark} p < {level:g}" for level, mark in self.stars)


class Text(NamedTuple):
    """A formatted cell. `numeric` cells hold no user's text."""

    body: str
    stars: str = ""
    numeric: bool = False
    value: float | None = None  # of a single number
    indented: bool = False


class Span(NamedTuple):
    """A heading above some neighbouring columns. It is blank above those that have none."""

    text: str
    start: int
    width: int


class Grid(NamedTuple):
    """A formatted table, whose first column holds the row labels."""

    title: str
    headers: list[str]
    rows: list[list[Text]]
    right_aligned: list[bool]
    rule_before: int | None
    spans: Sequence[Span] = ()  # which cover every column, or none

    @property
    def full_headers(self) -> list[str]:
        """Each heading after the one above it, for a format that has a single row of them."""
        above = [span.text for span in self.spans for _ in range(span.width)]
        pairs = zip_longest(above, self.headers)
        return [": ".join(filter(None, pair)) for pair in pairs]

    @property
    def columns(self) -> list[tuple[Text, ...]]:
        return list(zip(*self.rows))

    @property
    def column_groups(self) -> list[list[int]]:
        """The columns after the labels, with those under one heading together."""
        if not self.spans:
            return [[k] for k in range(1, len(self.headers))]
        return [list(range(span.start, span.start + span.width)) for span in self.spans[1:]]

    def with_columns(self, columns: Sequence[int]) -> Grid:
        """Return the row labels and these columns."""
        kept = [0, *columns]
        spans: list[Span] = []
        for span in self.spans:
            if width := sum(span.start <= k < span.start + span.width for k in kept):
                spans.append(Span(span.text, sum(each.width for each in spans), width))
        return self._replace(
            headers=[self.headers[k] for k in kept],
            rows=[[row[k] for k in kept] for row in self.rows],
            right_aligned=[self.right_aligned[k] for k in kept],
            spans=spans,
        )

    def panels(self, fits: Callable[[list[int]], bool]) -> list[list[int]]:
        """Share the columns among panels that fit, with those under one heading together."""
        panels: list[list[int]] = []
        for group in self.column_groups:
            follows_one_column = bool(panels) and len(panels[-1]) == 1
            stays_whole = fits(group) and not follows_one_column
            for piece in [group] if stays_whole else [[k] for k in group]:
                if panels and fits(panels[-1] + piece):
                    panels[-1] += piece
                else:
                    panels.append(piece)
        return panels


def format_table(table: Table, style: Style) -> Grid:
    """Turn a table's cells into text.

    For a journal, the two limits join in one column, and the stars join the column before them.
    """
    naming = style.naming
    decimals = style.digits if style.digits is not None else _shared_decimals(table)
    headers = [naming.word_label(table.corner)]
    columns = [_row_labels(table, naming)]
    right_aligned = [False]
    for k, cells in enumerate(zip(*(cells for _, cells in table.rows))):
        kind = cells[0].kind
        if kind == "stars" and not style.stars:
            continue
        texts = [_format_cell(cell, decimals, style) for cell in cells]
        if naming.journal and kind == "upper":
            headers[-1] = "95% CI"
            columns[-1] = [
                Text(f"{lower.body} to {upper.body}", numeric=True)
                for lower, upper in zip(columns[-1], texts)
            ]
        elif naming.journal and kind == "stars":
            columns[-1] = [
                text._replace(stars=mark.stars) for text, mark in zip(columns[-1], texts)
            ]
        else:
            headers.append(_word_heading(table.headers[k], naming))
            columns.append(texts)
            right_aligned.append(any(cell.kind not in ("text", "stars") for cell in cells))
    rows = [list(row) for row in zip(*columns)]
    title = naming.word_sentence(table.title)
    return Grid(title, headers, rows, right_aligned, table.rule_before, _spans(table, naming))


def _spans(table: Table, naming: Naming) -> list[Span]:
    """Join the neighbouring columns that have the same heading above them."""
    if not any(table.groups):
        return []
    spans = [Span("", 0, 1)]  # above the row labels
    for group, members in groupby(table.groups):
        start = spans[-1].start + spans[-1].width
        spans.append(Span(naming.word_label(group), start, len(list(members))))
    return spans


def standard_words(naming: Naming) -> dict[str, str]:
    """Return what is printed in place of the standard headings. Frames keep their own."""
    return JOURNAL_WORDS if naming.journal else CONSOLE_WORDS


def _row_labels(table: Table, naming: Naming) -> list[Text]:
    """Word the row labels, and indent levels. Only a footer takes the standard words."""
    footer_start = table.rule_before or len(table.rows)
    texts = []
    for k, (label, _) in enumerate(table.rows):
        body = naming.word_label(label)
        if k >= footer_start and not isinstance(label, Worded):
            body = standard_words(naming).get(str(label), body)
        is_indented = isinstance(label, Label) and (label.level is not None or label.is_indented)
        texts.append(Text(body, indented=is_indented))
    return texts


def _word_heading(heading: str | Label, naming: Naming) -> str:
    """Word a column's heading. A journal has its own words for the standard ones, except "df"."""
    words = standard_words(naming)
    if isinstance(heading, str) and heading in words and heading != "df":
        return words[heading]
    return naming.word_label(heading)


def _decimals_to_show(value: float, digits: int) -> int:
    """Return the decimals that show so many significant digits, which may be a negative count."""
    return digits - 1 - math.floor(math.log10(abs(value)))


def _wanted_decimals(cell: Cell) -> int:
    """Return the decimals that show three digits of the standard error, or four of the number."""
    if math.isfinite(cell.se) and cell.se > 1e-10 * abs(cell.value):
        return _decimals_to_show(cell.se, 3)
    return _decimals_to_show(cell.value, 4) if cell.value else 0


def _shared_decimals(table: Table) -> int | None:
    """Return one count of decimals for the table, if its numbers are alike enough in size."""
    cells = [cell for _, row in table.rows for cell in row if cell.kind in _KINDS_SHARING_DECIMALS]
    cells = [cell for cell in cells if math.isfinite(cell.value)]
    if not cells:
        return None
    # One small value should not lengthen all the rest, but every standard error keeps two digits.
    if wanted := [_wanted_decimals(cell) for cell in cells if cell.se > 0]:
        decimals = max(median_low(wanted), max(wanted) - 1, 0)
    else:
        decimals = max(median_low(map(_wanted_decimals, cells)), 0)
    largest = max(abs(cell.value) for cell in cells)
    fits = len(f"{largest:,.{decimals}f}") <= _WIDEST_SHARED or decimals == 0
    if fits and decimals <= _MOST_DECIMALS and largest < _LARGEST_IN_FULL:
        return decimals
    return None


def _format_cell(cell: Cell, decimals: int | None, style: Style) -> Text:
    """Turn a cell into text by its kind. Without `decimals`, each number chooses its own."""
    value = cell.value
    kind = cell.kind
    if kind == "text":
        return Text(str(value))
    if kind == "stars":
        return Text("", style.stars_for(cell.p), numeric=True)
    if kind == "interval":
        low, high = (_format_cell(Cell(end, se=cell.se), decimals, style).body for end in value)
        return Text(f"({low} to {high})", numeric=True)
    if kind in _SUMMARIES:
        return Text(_format_summary(cell, style.digits), numeric=True)
    if kind in ("effect", "ratio_effect"):
        estimate, lower, upper = value
        body = format_effect(estimate, lower, upper, kind == "ratio_effect", style.digits)
        return Text(body, numeric=True)
    if math.isnan(value):
        body = "NA"
    elif kind == "p":
        body = format_pvalue(value, style.is_medical)
    elif kind not in _FIXED_FORMATS:
        body = _format_number(value, decimals, cell.se)
    elif abs(value) < _LARGEST_IN_FULL:
        body = _FIXED_FORMATS[kind].format(value)
    else:
        body = f"{value:.3g}"
    body = _without_negative_zero(body)
    if kind == "bracketed":
        body = f"({body})"
    return Text(body, style.stars_for(cell.p), numeric=True, value=float(value))


def format_pvalue(p: float, is_medical: bool) -> str:
    """Format a p value: to three decimals for a medical journal, and otherwise to four."""
    if not is_medical:
        return "<0.0001" if p < 1e-4 else f"{p:.4f}"
    if p < 0.001:
        return "<0.001"
    return ">0.999" if p > 0.999 else f"{p:.3f}"


def format_effect(
    estimate: float, lower: float, upper: float, is_ratio: bool, digits: int | None
) -> str:
    """Format an estimate with its interval, as "1.42 (1.10 to 1.83)".

    It has two decimals, unless that is too few to tell the limits apart. A difference shows at
    least two digits of its interval's width, and no decimals once that is over 100.
    """
    width = upper - lower
    decimals = 2
    if 0 < width < math.inf:
        decimals = max(decimals, _decimals_to_show(width, 1 if is_ratio else 2))
        if width >= 100 and not is_ratio:
            decimals = 0

    def text(value: float) -> str:
        is_tiny_ratio = is_ratio and 0 < value < 10.0**-decimals
        is_vast_ratio = is_ratio and 1e6 <= value < math.inf
        if digits is None and (is_tiny_ratio or is_vast_ratio):
            return f"{value:.2g}"
        if digits is None and decimals > _MOST_DECIMALS and not is_ratio:
            return f"{value:.2e}"
        return _format_number(value, min(decimals, 15) if digits is None else digits)

    numbers = (_without_negative_zero(text(value)) for value in (estimate, lower, upper))
    return "{} ({} to {})".format(*numbers)


def _without_negative_zero(number: str) -> str:
    """Drop the sign of what rounds to zero."""
    return number[1:] if re.fullmatch(r"-0\.?0*%?", number) else number


def _format_summary(cell: Cell, digits: int | None) -> str:
    """Format a cell of Table 1. Its `se` is a spread of the variable, of which 3 digits show."""
    if cell.kind in ("count_percent", "percent_se", "percent_interval"):
        count, *percents = cell.value
        percent, *spread = (_format_number(x, 1 if digits is None else digits) for x in percents)
        if not spread:
            return f"{count:,.0f} ({percent})"
        return f"{percent} ({_span(spread)})"
    if digits is None and cell.se > 0:
        digits = max(_decimals_to_show(cell.se, 3), 0)
    if digits is not None and digits > _MOST_DECIMALS:
        digits = None
    centre, *spread = (_format_number(value, digits) for value in cell.value)
    if cell.kind == "quartiles":
        return f"{centre} [{', '.join(spread)}]"
    return f"{centre} ({_span(spread)})"


def _span(limits: Sequence[str]) -> str:
    return "NA" if set(limits) == {"NA"} else " to ".join(limits)


def _format_number(value: float, decimals: int | None, se: float = math.nan) -> str:
    """Format a number with these decimals, or else with those that it and its `se` call for."""
    if math.isnan(value):
        return "NA"
    if math.isinf(value):
        return "Inf" if value > 0 else "-Inf"
    if decimals is None:
        decimals = max(_wanted_decimals(Cell(value, se=se)), 0)
        if decimals > _MOST_DECIMALS or abs(value) >= _LARGEST_IN_FULL:
            return f"{value:.3e}"
    return f"{value:,.{decimals}f}"
