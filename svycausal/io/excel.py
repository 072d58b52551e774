"""Worksheets."""

from __future__ import annotations

import datetime
import re
import zipfile
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from svycausal.errors import SvyCausalError, import_extra, listing, suggestion, warn
from svycausal.formula.values import level_label
from svycausal.io.numbers import typed
from svycausal.io.request import Request
from svycausal.io.rows import (
    ROWS_OF_NOTES,
    ROWS_TO_INSPECT,
    body_end,
    column_names,
    filled,
    find_header,
    is_data,
    report_left_out,
)

_UNSAVED = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")
_EMPTY_TEXT = re.compile(rb'<c [^>]*t="str"[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)</c>')


def read_excel(file: Path, request: Request) -> pd.DataFrame:
    library, name = import_extra("python_calamine", "io", "python-calamine"), request.name
    with file.open("rb") as stream:
        grid = _choose_sheet(library.load_workbook(stream), request).to_python(
            skip_empty_area=False
        )
    used = [
        k
        for k, row in enumerate(grid)
        if k >= (request.header or 1) - 1 and any(x != "" for x in row)
    ]
    first = [_texts(grid[k]) for k in used[:ROWS_TO_INSPECT]]
    if not any(map(filled, first)):
        raise SvyCausalError(f"That sheet of {name} has no data.")
    start = used[0 if request.header else find_header(first, name)]
    header, tail = grid[start], [_texts(row) for row in grid[start + 1 :][-ROWS_OF_NOTES:]]
    end = body_end(tail, filled(_texts(header)))
    report_left_out(tail[end:], name)
    body = grid[start + 1 : len(grid) - len(tail) + end]
    rows = [
        row
        for row in body
        if row != header and (not isinstance(row[0], str) or is_data(_texts(row), []))
    ]
    if not rows:
        raise SvyCausalError(f"That sheet of {name} has no rows below its header.")
    _report_unsaved_formulas(file, name)
    names, columns, texts = column_names(_texts(header), name), {}, {}
    for key in (wanted := request.chosen(names)):
        k = names.index(key)
        cells = [None if (cell := row[k]) == "" else cell for row in rows]
        kinds = {type(cell) for cell in cells if cell is not None}
        if kinds and kinds <= {datetime.date, datetime.datetime}:
            columns[key] = pd.Series(pd.array(list(map(pd.Timestamp, cells)), "datetime64[us]"))
        elif len(kinds - {int}) > 1 or str in kinds:
            texts[key] = pa.chunked_array(
                [[None if x is None else _text(x) for x in cells]], pa.string()
            )
        else:
            column = pd.Series(cells, dtype=None if kinds else float)
            is_whole = (
                column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**63)).all()
            )
            columns[key] = column.astype(int) if is_whole else column
    columns |= dict(typed(texts, request, ",").items())
    return pd.DataFrame({key: columns[key] for key in wanted})


def _text(cell: object) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else level_label(cell)


def _texts(row: list[object]) -> list[str]:
    return list(map(_text, row))


def _choose_sheet(book: Any, request: Request) -> Any:
    sheets, sheet, name = book.sheet_names, request.sheet, request.name
    if sheet is None:
        used = {each: own for each in sheets if (own := book.get_sheet_by_name(each)).height}
        if len(used) != 1:
            raise SvyCausalError(
                f"{name} has data on {listing(map(repr, used)) or 'no sheet'}. Choose one with "
                "sheet=."
            )
        return used.popitem()[1]
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        sheet = sheets[sheet]
    if sheet not in sheets:
        raise SvyCausalError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
    return book.get_sheet_by_name(sheet)


def _report_unsaved_formulas(file: Path, name: str) -> None:
    if not zipfile.is_zipfile(file):
        return
    with zipfile.ZipFile(file) as archive:
        sheets = (archive.read(each) for each in archive.namelist() if "worksheets/sheet" in each)
        count = sum(
            len(_UNSAVED.findall(xml)) - len(_EMPTY_TEXT.findall(xml))
            for xml in sheets
            if b"</f>" in xml
        )
    if count:
        warn(
            f"{name} has {count:,} formulas without a saved value, which are read as missing. Open "
            "it in a spreadsheet program, and save it again."
        )
