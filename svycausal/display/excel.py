"""A page as a sheet of an Excel workbook."""

from __future__ import annotations

import io
import re
from pathlib import Path
from typing import Any

from svycausal.display.office import (
    FONT,
    POINTS,
    TIGHT_POINTS,
    footnotes,
    needed_widths,
    open_to_append,
    ruled_edges,
    saved,
    write_atomically,
)
from svycausal.display.render import Page, one_line
from svycausal.display.table import Grid, Text
from svycausal.errors import import_extra

# The objects of openpyxl, whose types are not checked
Worksheet = Any
SheetCell = Any


def write_excel(page: Page, path: Path, append: bool) -> None:
    """Write a page to a new Excel file, or `append` it to an existing one as a new sheet."""
    openpyxl = import_extra("openpyxl", "office")
    from openpyxl.utils import get_column_letter

    book = openpyxl.Workbook()
    sheet = book.active
    sheet.title = "Table 1"
    widths = _sheet_widths(page)
    writer = _SheetWriter(sheet, widths)
    if page.title:
        writer.add_paragraph(page.title, POINTS + 1, bold=True)
    for grid_index, grid in enumerate(page.grids):
        if grid_index > 0:
            writer.skip_row()
        if grid.title:
            writer.add_paragraph(grid.title, POINTS)
        writer.add_table(grid)
    for note in footnotes(page):
        writer.add_paragraph(note, TIGHT_POINTS)
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    sheet.sheet_view.showGridLines = False
    # Print one page wide, and any number of pages long.
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
    if append and path.exists():
        from svycausal.display.workbook import Workbook

        existing = open_to_append(Workbook, path)
        write_atomically(path, lambda: existing.with_sheet_of(Workbook(io.BytesIO(saved(book)))))
    else:
        write_atomically(path, lambda: saved(book))


def _sheet_widths(page: Page) -> list[int]:
    """Return column widths, in characters, that suit all the tables and add up to at least 60."""
    widths = [0] * max((len(grid.headers) for grid in page.grids), default=1)
    for grid in page.grids:
        for k, needed in enumerate(needed_widths(grid)):
            widths[k] = max(widths[k], needed + 3)
    widths[0] += max(60 - sum(widths), 0)
    return widths


class _SheetWriter:
    """A writer that fills a worksheet from the top down."""

    def __init__(self, sheet: Worksheet, widths: list[int]) -> None:
        self.sheet = sheet
        self.widths = widths
        self.row = 0  # the last that was used, counted from 1

    def skip_row(self) -> None:
        self.row += 1

    def add_paragraph(self, text: str, font_size: int, bold: bool = False) -> None:
        """Add text in one cell that spans all the columns, and is tall enough for it to wrap."""
        from openpyxl.styles import Alignment

        self.row += 1
        cell = self._write_cell(1, Text(text), font_size, bold)
        cell.alignment = Alignment(wrap_text=True, vertical="top")
        self.sheet.merge_cells(
            start_row=self.row, end_row=self.row, start_column=1, end_column=len(self.widths)
        )
        line_count = len(text) * font_size // (12 * sum(self.widths)) + 1
        self.sheet.row_dimensions[self.row].height = line_count * 1.4 * font_size

    def add_table(self, grid: Grid) -> None:
        from openpyxl.styles import Alignment, Border, Side

        if grid.spans:
            self._add_spans(grid)
        for row_index, texts in enumerate([list(map(Text, grid.headers)), *grid.rows]):
            self.row += 1
            for column, (text, is_right) in enumerate(zip(texts, grid.right_aligned), 1):
                cell = self._write_cell(column, text, POINTS, bold=row_index == 0)
                cell.border = Border(**dict.fromkeys(ruled_edges(grid, row_index), Side("thin")))
                side = "center" if is_right else "left"
                cell.alignment = Alignment(side, wrap_text=True, indent=1 if text.indented else 0)

    def _add_spans(self, grid: Grid) -> None:
        """Add the row of headings that stand above several columns."""
        from openpyxl.styles import Alignment, Border, Side

        self.row += 1
        for text, start, width in grid.spans:
            cell = self._write_cell(start + 1, Text(text), POINTS, bold=True)
            cell.alignment = Alignment("center")
            cell.border = Border(top=Side("thin"), bottom=Side("thin" if text else None))
            if width > 1:
                self.sheet.merge_cells(
                    start_row=self.row,
                    end_row=self.row,
                    start_column=start + 1,
                    end_column=start + width,
                )

    def _write_cell(self, column: int, text: Text, font_size: int, bold: bool) -> SheetCell:
        """Fill and return a cell of the present row: as a number if it is a plain one."""
        from openpyxl.styles import Font

        cell = self.sheet.cell(self.row, column)
        cell.value = (one_line(text.body) + text.stars) or None
        cell.font = Font(FONT, font_size, bold)
        if pattern := _number_format(text):
            cell.value = text.value
            cell.number_format = pattern
        elif cell.value:  # marked as text, so that "=..." is never a formula
            cell.data_type = "s"
            cell.quotePrefix = True
        return cell


def _number_format(text: Text) -> str:
    """Return Excel's pattern if the cell is a plain number, which then keeps all its digits."""
    shape = re.fullmatch(r"(\(?)-?[\d,]+(\.\d+)?([)%]?)", text.body)
    if text.value is None or not shape:
        return ""
    opening, decimals, closing = shape.groups(default="")
    pattern = "#,##0" + re.sub(r"\d", "0", decimals)
    if opening:
        pattern = f'"{opening}"{pattern}'
    if closing or text.stars:
        pattern = f'{pattern}"{closing}{text.stars}"'
    return pattern
