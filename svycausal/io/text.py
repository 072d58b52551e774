"""Delimited text, as people save it."""

import csv
import io
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from pathlib import Path

import pandas as pd

from svycausal.errors import SvyCausalError
from svycausal.io.cells import (
    MISSING,
    ROWS_TO_INSPECT,
    Layout,
    body_end,
    column_names,
    filled,
    find_header,
    is_blank,
    marks_of,
    tidy_columns,
)
from svycausal.io.decoding import decode

DELIMITERS = "\t;|,"  # a comma is the likeliest to occur inside values, so it loses a tie


def read_text(
    file: Path, name: str, layout: Layout, encoding: str | None, sep: str | None
) -> pd.DataFrame:
    lines = io.StringIO(decode(file.read_bytes(), name, encoding), newline=None).readlines()
    if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):
        sep, lines[0] = sep or declared[1], "\n"
    if layout.header is not None:
        lines[: layout.header - 1] = ["\n"] * len(lines[: layout.header - 1])
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1):
        raise SvyCausalError(f"sep={sep!r} must be one character, such as ';' or ' '.")
    sep = sep or _delimiter(lines)
    if sep == " ":
        lines = [line.strip(" \n") + "\n" for line in lines]
    names, body = _table_lines(lines, sep, name, layout)
    del lines

    def parse(**options: object) -> pd.DataFrame:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such columns are read again
            return pd.read_csv(
                io.BytesIO(body), sep=sep, names=names, index_col=False, skipinitialspace=True,
                keep_default_na=False, na_values=[*MISSING, *layout.na], **options,
            )  # fmt: skip

    frame = parse(usecols=names)
    texts = [key for key in names if frame[key].dtype.kind == "O"]
    comma = layout.decimal == "," or sep == ";"
    comma = comma or any(
        marks_of(frame[key].dropna().astype(str).str.strip().unique()) == {","} for key in texts
    )
    # Where a point may separate thousands, pandas' reading of it cannot be trusted.
    again = [
        key
        for key in names
        if frame[key].dtype == object or (comma and frame[key].dtype.kind == "f")
    ]
    if again:
        frame[again] = parse(usecols=again, dtype=str)[again]
    return tidy_columns(frame, name, layout, None if sep == ";" else ".")


def _records(lines: Sequence[str], sep: str) -> Iterator[tuple[list[str], int]]:
    """Each record's cells, and the number of its last line."""
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True)
    return ((row, reader.line_num) for row in reader)


def _delimiter(lines: Sequence[str]) -> str:
    """The one that cuts the most lines into the same number of cells."""
    some = list(islice((line for line in lines if line.strip()), ROWS_TO_INSPECT))
    steadiness = {}
    for sep in DELIMITERS:
        widths = Counter(len(row) for row, _ in _records(some, sep))
        width, count = widths.most_common(1)[0] if widths else (1, 0)
        steadiness[sep] = count if width > 1 else 0
    best = max(steadiness, key=steadiness.__getitem__)
    if steadiness[best]:
        return best
    widths = Counter(len(row) for row, _ in _records([line.strip() for line in some], " "))
    return " " if len(widths) == 1 and 1 not in widths else ","


def _table_lines(lines: list[str], sep: str, name: str, layout: Layout) -> tuple[list[str], bytes]:
    """The column names, and the lines of data without blank ones, repeated headers and notes."""
    opening = list(
        islice((each for each in _records(lines, sep) if filled(each[0])), ROWS_TO_INSPECT)
    )
    if not opening:
        raise SvyCausalError(f"{name} has no data.")
    header, start = opening[0 if layout.header else find_header([row for row, _ in opening], name)]
    names, width = column_names(header, name), len(header)
    needed = max(k + 1 for k, cell in enumerate(header) if cell.strip())
    spans, tail, ragged, previous = [], list[list[str]](), [], start
    for row, end in _records(lines[start:], sep):
        is_data = row != header and not is_blank(row)
        spans.append((previous, start + end) if is_data else (0, 0))
        if is_data and len(row) != width and (len(row) < needed or filled(row[width:])):
            ragged.append((len(spans) - 1, previous + 1, len(row)))
        tail, previous = [*tail[-19:], row], start + end
    del spans[len(spans) - len(tail) + body_end(tail, needed, name) :]
    if ragged and ragged[0][0] < len(spans):
        _, line, cells = ragged[0]
        raise SvyCausalError(
            f"Line {line} of {name} has {cells} cells, but the header has {width}. Look there for "
            "a "
            f"stray {sep!r} or quote, or pass sep= or header= if those were guessed wrongly."
        )
    body = "".join(line for low, high in spans for line in lines[low:high])
    if not body:
        raise SvyCausalError(f"{name} has column names but no rows.")
    shortest = min(len(row) for row, _ in opening if len(row) >= needed)
    return names[: min(shortest, width)], body.encode()
