"""From a grid of typed cells to a table: what text files and worksheets have in common."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, listing, warn

ROWS_TO_INSPECT = 200
MISSING = ("", "NA", ".")
# Elsewhere these could be real categories, so they mean missing only among numbers.
_MISSING_NUMBER = re.compile(
    r"n/?a|n\.a\.|nan|null|none|<na>|#n/a|#\w+(/0)?[!?]|[-\u2013\u2014]+|\.\.+|\.[a-z]",
    re.IGNORECASE,
)
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '\u2019\u00a0\u202f]\d{{3}})+)"
    body = rf"({whole}([{point}]\d*)?|[{point}]\d+)([eE][-+]?\d+)?"
    return re.compile(rf"[-+\u2212]?[$€£]?\s?-?{body}(\s?€)?", re.ASCII)


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


@dataclass(frozen=True)
class Layout:
    decimal: str | None
    header: int | None
    na: tuple[str, ...]


def is_number(text: str) -> bool:
    return any(pattern.fullmatch(text) for pattern in _NUMBER.values())


def filled(row: Sequence[str]) -> int:
    return sum(bool(cell.strip()) for cell in row)


def is_blank(row: Sequence[str]) -> bool:
    """Empty, or only a ruled line."""
    first = row[0] if row else ""
    return not first.strip(" \t-=") and not "".join(row).strip(" \t-=")


def find_header(rows: Sequence[Sequence[str]], name: str) -> int:
    """The first row that fills most of the table's width. Those above it are titles."""
    used = Counter(k for row in rows for k, cell in enumerate(row) if cell.strip())
    if not used:
        raise SvyCausalError(f"{name} has no data.")
    width = min(max(map(filled, rows)), sum(count > 1 for count in used.values())) or 1
    usual = Counter(len(row) for row in rows if filled(row)).most_common(1)[0][0]
    for k, row in enumerate(rows):
        unnamed_index = width == 2 and len(row) == 2 and filled(row[1:]) == 1
        wide = (filled(row) > width / 2 or unnamed_index) and len(row) >= usual - 1
        if wide and not row[0].startswith("# "):
            if all(is_number(cell.strip()) or cell.strip() in MISSING for cell in row):
                raise SvyCausalError(
                    f"{name} starts with numbers where its column names should be. Add the names, "
                    "or pass header= with their line and sep= with the delimiter."
                )
            return k
    raise SvyCausalError(f"No row of {name} looks like column names. Pass header= with their line.")


def column_names(row: Sequence[str], name: str) -> list[str]:
    names = [" ".join(cell.split()) or f"Unnamed: {k}" for k, cell in enumerate(row)]
    if twice := [each for each, count in Counter(names).items() if count > 1]:
        raise SvyCausalError(
            f"{name} has several columns named {listing(twice)}. Rename them in the file."
        )
    return names


def body_end(rows: Sequence[Sequence[str]], width: int, name: str) -> int:
    """How many of the table's last `rows` are data, and not a total or notes below it."""
    notes: list[str] = []
    end = len(rows)
    while end and width > 1:
        row = rows[end - 1]
        first = next((cell.strip() for cell in row if cell.strip()), "")
        set_apart = len(row) < width or any(
            not filled(above) for above in rows[max(end - 4, 0) : end - 1]
        )
        is_note = (
            filled(row) == 1
            and not is_number(first)
            and (set_apart or bool(re.match(r"(?i)(source|note)s?:", first)))
        )
        is_total = (
            bool(_TOTAL.fullmatch(first))
            and sum(first in map(str.strip, above) for above in rows) == 1
        )
        if first and not is_note and not is_total:
            break
        end, notes = end - 1, [repr(first[:40])] * bool(first) + notes
    if notes:
        warn(f"Left out the lines below the table in {name}: {listing(notes, 3)}.")
    return end


def marks_of(texts: Sequence[str]) -> set[str]:
    """The decimal marks under which every text is a number."""
    return {mark for mark, pattern in _NUMBER.items() if all(map(pattern.fullmatch, texts))}


def tidy_columns(
    frame: pd.DataFrame, name: str, layout: Layout, default_mark: str | None
) -> pd.DataFrame:
    """Trim text, mark what is missing, and read numbers with the file's one decimal mark.

    `default_mark` settles values such as 1.234 when nothing else in the file does.
    """
    texts = {key: _Text.of(frame[key], layout) for key in frame if _holds_text(frame[key])}
    shown = {mark for text in texts.values() if len(text.marks) == 1 for mark in text.marks}
    if (
        not shown
        and default_mark
        and any(c.dtype.kind == "f" and (c.dropna() % 1).any() for _, c in frame.items())
    ):
        shown = {default_mark}
    mark = layout.decimal or (shown.pop() if len(shown) == 1 else None)
    columns = {key: frame[key] for key in frame}
    columns |= {
        key: text.column(key, name, layout, mark, default_mark) for key, text in texts.items()
    }
    kept = {
        key: c for key, c in columns.items() if not (key.startswith("Unnamed: ") and c.isna().all())
    }
    return pd.DataFrame(kept)


def _holds_text(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column) in ("string", "mixed", "mixed-integer")


@dataclass(frozen=True, eq=False)
class _Text:
    """A column's distinct values. Those that a worksheet already holds as numbers stay so."""

    codes: np.ndarray
    values: list[object]
    candidates: list[str]  # the texts that must be numbers if the column is numeric
    marks: set[str]

    @classmethod
    def of(cls, column: pd.Series, layout: Layout) -> _Text:
        codes, distinct = pd.factorize(column)
        trimmed = [
            value.strip(" \t\u00a0\u200b\ufeff") if isinstance(value, str) else value
            for value in distinct
        ]
        values = [None if value in (*MISSING, *layout.na) else value for value in trimmed]
        candidates = [v for v in values if isinstance(v, str) and not _MISSING_NUMBER.fullmatch(v)]
        others = [v for v in values if v is not None and not isinstance(v, str)]
        numeric = all(isinstance(v, int | float) for v in others) and (
            candidates or others or not any(values)
        )
        return cls(codes, values, candidates, marks_of(candidates) if numeric else set())

    def column(
        self, key: str, name: str, layout: Layout, mark: str | None, default_mark: str | None
    ) -> pd.Series:
        usable = self.marks & {layout.decimal} if layout.decimal else self.marks
        if not usable:
            return self._as_text(key, name, layout)
        readings = {each: [_as_number(value, each) for value in self.values] for each in usable}
        if len(usable) == 1:
            mark = next(iter(usable))
        elif mark is None:
            unclear = [v for v, a, b in zip(self.values, *readings.values()) if a != b]
            mark = (
                default_mark
                if any("." in str(v) for v in unclear) and not any("," in str(v) for v in unclear)
                else None
            )
            if unclear and mark is None:
                raise SvyCausalError(
                    f"In {name}, {unclear[0]!r} in the column {key} may have a decimal mark or a "
                    "thousands separator. Pass decimal='.' or decimal=','."
                )
        return self._spread(readings[mark or "."])

    def _as_text(self, key: str, name: str, layout: Layout) -> pd.Series:
        present = [value for value in self.values if value is not None]
        if present and {str(value).lower() for value in present} <= {"true", "false"}:
            return self._spread(
                [None if v is None else str(v).lower() == "true" for v in self.values]
            )
        words = [value for value in self.candidates if not is_number(value)]
        if len(present) - len(words) > max(len(words), 2):
            if (
                words == [self.values[self.codes[0]]]
                and layout.header is None
                and (self.codes == self.codes[0]).sum() == 1
            ):
                raise SvyCausalError(
                    f"In {name}, the column {key} has {words[0]!r} above its numbers, like a "
                    "second "
                    f"header. Pass header= if the names are on that line, or na=[{words[0]!r}]."
                )
            cause = (
                f"{listing(map(repr, words), 3)}; list missing values in na="
                if words
                else "both decimal marks; correct the file"
            )
            warn(f"In {name}, the column {key} stays text because of {cause}.")
        return self._spread([None if value is None else str(value) for value in self.values])

    def _spread(self, distinct: Sequence[object]) -> pd.Series:
        values = np.array(
            [np.nan if value is None else value for value in (*distinct, None)], dtype=object
        )
        return pd.Series(values[self.codes]).infer_objects()


def _as_number(value: object, mark: str) -> object:
    if not isinstance(value, str):
        return value
    if _MISSING_NUMBER.fullmatch(value):
        return None
    plain = re.sub(rf"[^-0-9eE{mark}]", "", value.replace("\u2212", "-")).replace(",", ".")
    return int(plain) if plain.lstrip("-").isdigit() else float(plain)
