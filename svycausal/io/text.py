"""Delimited text, as people save it.

Arrow reads a file whose every line is one full row. Python's csv module reads the rest.
"""

from __future__ import annotations

import contextlib
import csv
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from svycausal.errors import SvyCausalError
from svycausal.io.decoding import Utf8, as_utf8
from svycausal.io.numbers import MISSING, Texts, typed
from svycausal.io.request import Request
from svycausal.io.rows import (
    ROWS_OF_NOTES,
    ROWS_TO_INSPECT,
    RULED,
    Cells,
    body_end,
    column_names,
    filled,
    find_header,
    is_data,
    report_left_out,
)

DELIMITERS = "\t;|,"  # a comma is the likeliest to occur inside values, so it loses a tie
_QUOTED = re.compile(r'(?<![^\t;|,\n])"[^"]*(?:""[^"]*)*"(?![^\t;|,\n])')
LAST_BYTES = 2**18
BATCH = 10_000


def read_text(file: Path, request: Request) -> pd.DataFrame:
    source = as_utf8(file, request)
    with _long_cells():
        table = _Table.of(source, request)
        cells = (source.line_feeds - table.start) * len(table.wanted)
        request.check_memory(cells, file.stat().st_size * len(table.wanted) / len(table.names))
        columns = table.by_arrow() or table.by_record()
    if not len(next(iter(columns.values()))):
        raise SvyCausalError(f"{request.name} has column names but no rows.")
    return typed(columns, request, table.sep)


@contextlib.contextmanager
def _long_cells() -> Iterator[None]:
    usual = csv.field_size_limit(2**31 - 1)
    try:
        yield
    finally:
        csv.field_size_limit(usual)


def _lines(file: Path, sep: str | None = None) -> Iterator[str]:
    with file.open(encoding="utf-8-sig") as stream:
        for line in stream:
            yield line.strip(" \n\x1a") + "\n" if sep == " " else line.rstrip("\x1a")


def _records(lines: Iterable[str], sep: str, **options: Any) -> Iterator[tuple[list[str], int]]:
    """Each record's cells, and the number of its last line."""
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, **options)
    return ((row, reader.line_num) for row in reader)


def _delimiter(lines: Sequence[str], name: str) -> str:
    """The one that cuts the most lines into the same number of cells."""
    some, steadiness = [line.rstrip("\n") for line in lines if line.strip()], {}
    bare = _QUOTED.sub("x", "\n".join(some)).split("\n")  # what is quoted has no say
    for sep in DELIMITERS:
        widths = Counter(len(row) for row, _ in _records((f"{line}\n" for line in bare), sep))
        width, count = widths.most_common(1)[0] if widths else (1, 0)
        steadiness[sep] = count if width > 1 else 0
    if any(steadiness.values()):
        return max(steadiness, key=steadiness.__getitem__)
    widths = Counter(len(row) for row, _ in _records([line.strip() for line in some], " "))
    is_even = len(some) > 1 and len(set(map(len, some))) == 1 and len(some[0]) > 11
    has_names = bool(some) and all(
        re.match(r"\W?[^\W\d]\w{0,40}", word) for word in some[0].split()
    )
    if len(widths) == 1 and 1 not in widths and has_names:
        return " "
    is_aligned = sum(bool(re.search(r"\S  +\S", line)) for line in some) > len(some) / 2
    if is_aligned or (is_even and re.search(r"\d{4}", some[0])):
        raise SvyCausalError(
            f"{name} looks like a fixed-width file. Pass its layout=, or for an IPUMS extract put "
            "the .xml codebook beside it. If it has a delimiter, pass sep=."
        )
    return " " if len(widths) == 1 and 1 not in widths else ","


@dataclass(frozen=True, kw_only=True)
class _Table:
    """The data follows line `start`. `wanted` has the positions of the columns to read."""

    source: Utf8
    name: str
    sep: str
    header: Cells
    names: list[str]
    wanted: dict[str, int]
    start: int
    is_padded: bool  # after its delimiters
    quoting: int = csv.QUOTE_MINIMAL

    @classmethod
    def of(cls, source: Utf8, request: Request) -> _Table:
        skipped, sep, name = (request.header or 1) - 1, request.sep, request.name
        lines = list(islice(_lines(source.path), skipped + ROWS_TO_INSPECT))
        if lines and (declared := re.fullmatch(r'"?sep=(.)"?\n', lines[0])):
            sep, skipped = sep or declared[1], max(skipped, 1)
        sep = sep or _delimiter(lines[skipped:], name)
        records = _records(islice(_lines(source.path, sep), skipped, None), sep)
        first = list(islice((each for each in records if filled(each[0])), ROWS_TO_INSPECT))
        if not first:
            raise SvyCausalError(f"{name} has no data.")
        header, start = first[0 if request.header else find_header([row for row, _ in first], name)]
        names = column_names(header, name)
        return cls(
            source=source,
            name=name,
            sep=sep,
            header=header,
            names=names,
            start=skipped + start,
            wanted={key: names.index(key) for key in request.chosen(names)},
            is_padded=sep == " " or any(f'{sep} "' in line for line in lines),
        )

    @property
    def needed(self) -> int:
        return max(k + 1 for k, cell in enumerate(self.header) if cell.strip())

    def by_arrow(self) -> dict[str, Texts] | None:
        if self.is_padded or self.source.line_feeds < self.start or not self.sep.isascii():
            return None
        with self.source.path.open("rb") as stream:
            if any(b"\r" in stream.readline()[:-2] for _ in range(self.start)):
                return None
            begin, size = stream.tell(), self.source.path.stat().st_size
            stream.seek(max(begin, size - LAST_BYTES))
            last = stream.readlines()[int(size - LAST_BYTES > begin) :][-ROWS_OF_NOTES:]
        if not last or any(b"\r" in line[:-2] or b"\x1a" in line for line in last):
            return None
        tail = [self._cells(line) for line in last]
        end = body_end(tail, self.needed)
        if any(line.count(b'"') % 2 for line in last[end:]):  # the end of a cell, and no note
            return None
        count = (
            self.source.line_feeds + (not last[-1].endswith(b"\n")) - self.start - len(last) + end
        )
        first = self.names[0]
        try:
            with pa.memory_map(str(self.source.path)) as mapped:
                table = pa.csv.read_csv(
                    pa.BufferReader(mapped.read_buffer()[begin : size - sum(map(len, last[end:]))]),
                    pa.csv.ReadOptions(column_names=self.names, block_size=2**22),
                    pa.csv.ParseOptions(delimiter=self.sep, ignore_empty_lines=False),
                    pa.csv.ConvertOptions(
                        column_types=dict.fromkeys(self.names, pa.string()),
                        include_columns=list(dict.fromkeys([first, *self.wanted])),
                        null_values=MISSING,
                        strings_can_be_null=True,
                        check_utf8=False,
                    ),
                )
        except pa.ArrowInvalid:
            return None
        if len(table) != count:  # a cell spans lines, perhaps through a stray quote
            return None
        report_left_out(tail[end:], self.name)
        if others := self._not_data(table):
            table = table.filter(~np.isin(np.arange(count), others))
        return {key: table[key] for key in self.wanted}

    def _cells(self, line: bytes) -> list[str]:
        return next(_records([line.decode().rstrip("\r\n")], self.sep))[0]

    def _not_data(self, table: pa.Table) -> list[int]:
        """The cells in hand narrow down the lines that could be blank or repeat the header."""
        rows = np.arange(len(table))
        for key in table.column_names:
            cells = pc.ascii_trim(
                table[key] if len(rows) == len(table) else table[key].take(rows), RULED
            )
            suspect = pc.or_(
                pc.equal(cells, ""),
                pc.equal(cells, self.header[self.names.index(key)].strip(RULED)),
            )
            if not len(rows := rows[suspect.fill_null(True).to_numpy()]):
                return []
        suspects = set(rows.tolist())
        with self.source.path.open("rb") as stream:
            lines = enumerate(islice(stream, self.start, self.start + rows[-1] + 1))
            return [
                k
                for k, line in lines
                if k in suspects and not is_data(self._cells(line), self.header)
            ]

    def by_record(self) -> dict[str, Texts]:
        chunks: dict[str, list[Texts]] = {key: [] for key in self.wanted}
        rows, width = self._data_rows(), len(self.names)
        try:
            while batch := [row + [""] * (width - len(row)) for row in islice(rows, BATCH)]:
                for key, k in self.wanted.items():
                    chunks[key].append(pa.array([row[k] for row in batch], pa.string()))
        except _StrayQuote:
            if self.sep != "\t":
                raise
            return replace(self, quoting=csv.QUOTE_NONE).by_record()  # as tabs are often written
        return {key: pa.chunked_array(own, pa.string()) for key, own in chunks.items()}

    def _data_rows(self) -> Iterator[list[str]]:
        """The last few wait, as they may be notes."""
        waiting: deque[tuple[list[str], int]] = deque()
        width, needed, previous, lines = len(self.header), self.needed, 0, []

        def remembered() -> Iterator[str]:
            for line in islice(_lines(self.source.path, self.sep), self.start, None):
                lines.append(line)
                yield line

        def checked(row: list[str], line: int) -> list[list[str]]:
            if not is_data(row, self.header):
                return []
            if len(row) < needed or filled(row[width:]):
                raise SvyCausalError(
                    f"Line {line} of {self.name} has {len(row)} cells, but the header has {width}. "
                    f"Look there for a stray {self.sep!r} or quote, or pass sep= or header= if "
                    "those were "
                    "guessed wrongly."
                )
            return [row]

        for row, end in _records(remembered(), self.sep, quoting=self.quoting):
            if len(lines) > 1:
                try:
                    list(_records(lines, self.sep, strict=True))
                except csv.Error:
                    line = self.start + previous + 1
                    raise _StrayQuote(
                        f"Line {line} of {self.name} opens a quote that is not properly closed. "
                        "Correct it."
                    ) from None
            lines.clear()
            waiting.append((row, self.start + previous + 1))
            previous = end
            if len(waiting) > ROWS_OF_NOTES:
                yield from checked(*waiting.popleft())
        tail = [row for row, _ in waiting]
        end = body_end(tail, needed)
        yield from (row for each in islice(waiting, end) for row in checked(*each))
        report_left_out(tail[end:], self.name)


class _StrayQuote(SvyCausalError):
    """A quote that swallows the lines after it."""
