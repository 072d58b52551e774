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
from svycausal.io.numbers import Texts, parse_columns
from svycausal.io.request import Request
from svycausal.io.rows import (
    ROWS_OF_NOTES,
    ROWS_TO_INSPECT,
    column_names,
    count_data_rows,
    count_filled,
    find_header,
    is_data,
    report_left_out,
)

_FORMULA_WITHOUT_VALUE = re.compile(rb"</f>(<v ?/>|<v></v>)?</c>")
_FORMULA_OF_EMPTY_TEXT = re.compile(rb'<c [^>]*t="str"[^>]*><f[^>]*>[^<]*</f>(<v ?/>|<v></v>)</c>')

_STAND_IN = -(10**12)

_Row = list[object]  # an empty cell is ""


def read_excel(file: Path, request: Request) -> pd.DataFrame:
    """Read the table on one sheet of a workbook."""
    calamine = import_extra("python_calamine", "io", "python-calamine")
    with file.open("rb") as stream:
        grid = _choose_sheet(calamine.load_workbook(stream), request).to_python(
            skip_empty_area=False
        )
    header_index = _header_index(grid, request)
    rows = _data_rows(grid, header_index, request.name)
    _report_unsaved_formulas(file, request.name)
    names = column_names(_row_texts(grid[header_index]), request.name)
    wanted = request.columns_to_read(names)
    columns: dict[str, pd.Series] = {}
    mixed: dict[str, _Row] = {}
    for name in wanted:
        position = names.index(name)
        cells = [None if row[position] == "" else row[position] for row in rows]
        types = {type(cell) for cell in cells if cell is not None}
        if types and types <= {datetime.date, datetime.datetime}:
            columns[name] = pd.Series(pd.array(list(map(pd.Timestamp, cells)), "datetime64[us]"))
        elif len(types - {int}) > 1 or str in types:
            mixed[name] = cells
        else:
            columns[name] = _integers_if_whole(pd.Series(cells, dtype=None if types else float))
    parsed = parse_columns({name: _to_parse(cells) for name, cells in mixed.items()}, request, ",")
    columns |= {name: _with_fractions(parsed[name], cells) for name, cells in mixed.items()}
    return pd.DataFrame({name: columns[name] for name in wanted})


def _is_fraction(cell: object) -> bool:
    """Tell whether a cell is a number that text would show with a point or an exponent."""
    return isinstance(cell, float) and not _cell_text(cell).lstrip("-").isdigit()


def _to_parse(cells: _Row) -> Texts:
    """Return a mixed column as text, with a whole number standing in for each fraction.

    So a number cell is never parsed, and says nothing of what a comma or a point means in text.
    """
    texts: list[str | None] = []
    for row, cell in enumerate(cells):
        if _is_fraction(cell):
            texts.append(str(_STAND_IN - row))
        else:
            texts.append(None if cell is None else _cell_text(cell))
    return pa.chunked_array([texts], pa.string())


def _with_fractions(parsed: pd.Series, cells: _Row) -> pd.Series:
    """Put the fractions back in place of their stand-ins: as text, if the column stayed text."""
    fractions = {row: cell for row, cell in enumerate(cells) if _is_fraction(cell)}
    if not fractions:
        return parsed
    is_numeric = parsed.dtype.kind in "iuf"
    column = parsed.astype(float) if is_numeric else parsed.copy()
    column[list(fractions)] = [
        cell if is_numeric else _cell_text(cell) for cell in fractions.values()
    ]
    return column


def _header_index(grid: list[_Row], request: Request) -> int:
    """Return the index of the row of column names: the first used from `header=` on, or a guess."""
    skipped = (request.header or 1) - 1
    used = [k for k, row in enumerate(grid) if k >= skipped and any(cell != "" for cell in row)]
    first_rows = [_row_texts(grid[k]) for k in used[:ROWS_TO_INSPECT]]
    if not any(map(count_filled, first_rows)):
        raise SvyCausalError(f"That sheet of {request.name} has no data.")
    if request.header:
        return used[0]
    return used[find_header(first_rows, request.name)]


def _data_rows(grid: list[_Row], header_index: int, file_name: str) -> list[_Row]:
    """Return the rows below the header, less blanks, rules, repeated headers and final notes."""
    header = grid[header_index]
    tail = [_row_texts(row) for row in grid[header_index + 1 :][-ROWS_OF_NOTES:]]
    data_in_tail = count_data_rows(tail, count_filled(_row_texts(header)))
    report_left_out(tail[data_in_tail:], file_name)
    body = grid[header_index + 1 : len(grid) - len(tail) + data_in_tail]
    rows = [
        row
        for row in body
        if row != header and (not isinstance(row[0], str) or is_data(_row_texts(row), []))
    ]
    if not rows:
        raise SvyCausalError(f"That sheet of {file_name} has no rows below its header.")
    return rows


def _integers_if_whole(column: pd.Series) -> pd.Series:
    if column.dtype.kind == "f" and ((column % 1 == 0) & (column.abs() < 2**63)).all():
        return column.astype(int)
    return column


def _cell_text(cell: object) -> str:
    """Return a cell as text. A number keeps all its digits, and a whole one has no ".0"."""
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else level_label(cell)


def _row_texts(row: _Row) -> list[str]:
    return list(map(_cell_text, row))


def _choose_sheet(book: Any, request: Request) -> Any:
    """Return the sheet that `sheet=` names or numbers, or else the only one that has data."""
    names = book.sheet_names
    wanted = request.sheet
    if wanted is None:
        sheets = {name: book.get_sheet_by_name(name) for name in names}
        with_data = [name for name, sheet in sheets.items() if sheet.height]
        if len(with_data) != 1:
            raise SvyCausalError(
                f"{request.name} has data on {listing(map(repr, with_data)) or 'no sheet'}. Choose "
                "one with sheet=."
            )
        return sheets[with_data[0]]
    if isinstance(wanted, int) and 0 <= wanted < len(names):
        wanted = names[wanted]
    if wanted not in names:
        raise SvyCausalError(f"{request.name} has no sheet {wanted!r}. {suggestion(wanted, names)}")
    return book.get_sheet_by_name(wanted)


def _report_unsaved_formulas(file: Path, file_name: str) -> None:
    """Warn of the formulas whose values the workbook does not hold."""
    if not zipfile.is_zipfile(file):
        return
    count = 0
    with zipfile.ZipFile(file) as archive:
        for entry in archive.namelist():
            if "worksheets/sheet" not in entry:
                continue
            xml = archive.read(entry)
            if b"</f>" in xml:
                count += len(_FORMULA_WITHOUT_VALUE.findall(xml))
                count -= len(_FORMULA_OF_EMPTY_TEXT.findall(xml))
    if count:
        warn(
            f"{file_name} has {count:,} formulas without a saved value, which are read as missing. "
            "Open it in a spreadsheet program, and save it again."
        )
