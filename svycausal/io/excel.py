"""Excel worksheets."""

from pathlib import Path

import pandas as pd

from svycausal.errors import SvyCausalError, import_extra, listing, suggestion
from svycausal.io.cells import (
    ROWS_TO_INSPECT,
    Layout,
    body_end,
    column_names,
    find_header,
    is_blank,
    tidy_columns,
)


def read_excel(file: Path, name: str, layout: Layout, sheet: str | int | None) -> pd.DataFrame:
    with file.open("rb") as stream:
        engine = "openpyxl" if stream.read(2) == b"PK" else "xlrd"
        import_extra(engine, "io")
        stream.seek(0)
        with pd.ExcelFile(stream, engine=engine) as book:
            chosen = _choose_sheet(book, name, sheet)
            grid = pd.read_excel(book, chosen, header=None, dtype=object, na_filter=False)
    grid = grid.where(grid.notna(), "")  # a formula's error
    texts = grid.astype(str).to_numpy().tolist()
    start = (
        find_header(texts[:ROWS_TO_INSPECT], name) if layout.header is None else layout.header - 1
    )
    tail = texts[start + 1 :][-20:]
    end = len(texts) - len(tail) + body_end(tail, grid.shape[1], name)
    rows = [k for k in range(start + 1, end) if texts[k] != texts[start] and not is_blank(texts[k])]
    if not rows:
        raise SvyCausalError(f"The sheet {chosen!r} of {name} has no rows below its header.")
    frame = (
        grid.iloc[rows].set_axis(column_names(texts[start], name), axis=1).reset_index(drop=True)
    )
    missing = [
        "",
        *layout.na,
        *pd.to_numeric(pd.Series(layout.na, dtype=object), errors="coerce").dropna(),
    ]
    return tidy_columns(frame.mask(frame.isin(missing)).infer_objects(), name, layout, ".")


def _choose_sheet(book: pd.ExcelFile, name: str, sheet: str | int | None) -> str:
    sheets = book.sheet_names
    if sheet is None:
        used = [
            each
            for each in sheets
            if not pd.read_excel(book, each, header=None, nrows=ROWS_TO_INSPECT).empty
        ]
        if len(used) != 1:
            raise SvyCausalError(
                f"{name} has data on {listing(map(repr, used)) or 'no sheet'}. Choose one with "
                "sheet=."
            )
        return used[0]
    if isinstance(sheet, int) and 0 <= sheet < len(sheets):
        return sheets[sheet]
    if sheet not in sheets:
        raise SvyCausalError(f"{name} has no sheet {sheet!r}. {suggestion(sheet, sheets)}")
    return str(sheet)
