"""A page as a Word document or an Excel workbook, in a journal's plain style."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from svycausal.display.render import Page, one_line
from svycausal.display.table import Grid, Text
from svycausal.errors import SvyCausalError, import_extra

FilePath = str | os.PathLike[str]

# The objects of python-docx and openpyxl, whose types are not checked
Document = Any
Paragraph = Any
Workbook = Any
Worksheet = Any
SheetCell = Any

FONT = "Times New Roman"
POINTS = 10
SMALL_POINTS = 9
TIGHT_POINTS = 8
LETTER_WIDTH = 0.52  # of the font's size, on average
CELL_PADDING = 12  # points
WIDEST_LABEL = 34  # characters, beyond which a label wraps
MOST_WORD_COLUMNS = 63


def checked_path(path: object, suffix: str) -> Path:
    """Return the user's path, if it has this suffix and its folder exists."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != suffix:
        raise SvyCausalError(f"Give the name of a file that ends in {suffix}, not {path!r}.")
    file = Path(path).expanduser()
    if not file.parent.is_dir():
        raise SvyCausalError(f"There is no folder {file.parent}. Create it first.")
    return file


def _save(document: Document | Workbook, path: Path) -> None:
    try:
        document.save(path)
    except OSError as error:
        raise SvyCausalError(
            f"Cannot write {path} ({error.strerror}). Close it if it is open, or choose another."
        ) from error


def _open_to_append(load: Callable[[str], Document | Workbook], path: Path) -> Document | Workbook:
    try:
        return load(str(path))
    except Exception as error:  # each library has its own errors, and a broken archive more
        raise SvyCausalError(f"Cannot add to {path}, which is no {path.suffix} file.") from error


def _footnotes(page: Page) -> list[str]:
    """Return the paragraphs below the tables: all the facts in one, and then each note."""
    facts = " ".join(f"{key}: {text}." for key, text in page.facts)
    return [one_line(note) for note in (facts, *page.notes) if note]


def _needed_widths(grid: Grid) -> list[int]:
    """Return the characters that each column needs. Headings wrap between words."""
    widths = []
    for heading, column in zip(grid.headers, grid.columns):
        longest_word = max(map(len, heading.split()), default=0)
        longest_cell = max(map(_cell_width, column))
        widths.append(min(max(longest_cell, longest_word + 1), WIDEST_LABEL))
    return widths


def _cell_width(text: Text) -> int:
    indent = 2 if text.indented else 0
    return indent + len(one_line(text.body)) + len(text.stars)


def _ruled_edges(grid: Grid, row_index: int) -> list[str]:
    """Return the ruled edges of a row, where row 0 holds the headings."""
    edges = []
    if row_index == 0 or row_index - 1 == grid.rule_before:
        edges.append("top")
    if row_index in (0, len(grid.rows)):
        edges.append("bottom")
    return edges


def _rows_with_headings(grid: Grid) -> list[list[Text]]:
    return [[Text(heading) for heading in grid.headers], *grid.rows]


def write_word(page: Page, path: Path, append: bool) -> None:
    """Write a page to a new Word file, or `append` it to the end of an existing one."""
    docx = import_extra("docx", "office", "python-docx")
    from docx.shared import Inches, Pt

    if any(len(grid.headers) > MOST_WORD_COLUMNS for grid in page.grids):
        raise SvyCausalError(
            f"Word's tables have at most {MOST_WORD_COLUMNS} columns. Use to_excel."
        )
    if append and path.exists():
        document = _open_to_append(docx.Document, path)
        document.add_paragraph()
    else:
        document = docx.Document()
        document.core_properties.author = ""
        document.core_properties.comments = ""
        document.sections[0].left_margin = Inches(1)
        document.sections[0].right_margin = Inches(1)
    section = document.sections[-1]
    text_width = (section.page_width - section.left_margin - section.right_margin) / Pt(1)
    if page.title:
        _fill_paragraph(document.add_paragraph(), page.title, POINTS + 1, bold=True, gap=4)
    for grid_index, grid in enumerate(page.grids):
        if grid.title or grid_index > 0:  # even an empty paragraph keeps two tables apart
            _fill_paragraph(document.add_paragraph(), grid.title, POINTS, gap=4)
        _add_word_table(document, grid, text_width)
    for note in _footnotes(page):
        _fill_paragraph(document.add_paragraph(), note, TIGHT_POINTS, keep_with_next=False)
    _save(document, path)


def _fill_paragraph(
    paragraph: Paragraph,
    text: str,
    font_size: int,
    *,
    bold: bool = False,
    gap: int = 1,
    keep_with_next: bool = True,
) -> None:
    """Put single-spaced text into a paragraph, with `gap` points above and below it."""
    from docx.shared import Pt

    run = paragraph.add_run(one_line(text) or " ")
    run.font.name = FONT
    run.font.size = Pt(font_size)
    run.bold = bold
    layout = paragraph.paragraph_format
    layout.space_before = Pt(gap)
    layout.space_after = Pt(gap)
    layout.line_spacing = 1
    layout.keep_with_next = keep_with_next


class _WordFit(NamedTuple):
    """A table's font size and the widths of its columns, in points."""

    font_size: int
    widths: list[float]


def _fit_to_page(grid: Grid, text_width: float) -> _WordFit:
    """Choose the largest font in which the table fits, and scale its columns to fill the page.

    If none fits, the column of labels first gives up as much as half its width.
    """
    characters = _needed_widths(grid)
    for font_size in (POINTS, SMALL_POINTS, TIGHT_POINTS):
        widths = [count * font_size * LETTER_WIDTH + CELL_PADDING for count in characters]
        if sum(widths) <= text_width:
            break
    excess = max(sum(widths) - text_width, 0)
    widths[0] = max(widths[0] - excess, widths[0] / 2)
    return _WordFit(font_size, [width * text_width / sum(widths) for width in widths])


def _add_word_table(document: Document, grid: Grid, text_width: float) -> None:
    """Add a table that is `text_width` points wide, and repeats its headings on each page."""
    from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Pt

    font_size, widths = _fit_to_page(grid, text_width)
    table = document.add_table(len(grid.rows) + 1, len(grid.headers))
    table.autofit = False
    for column, width in zip(table.columns, widths):
        column.width = Pt(width)
    # python-docx has no call for repeated headings or for borders.
    table.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    for row_index, (row, texts) in enumerate(zip(table.rows, _rows_with_headings(grid))):
        is_heading = row_index == 0
        for cell, text, width, is_right in zip(row.cells, texts, widths, grid.right_aligned):
            cell.width = Pt(width)
            paragraph = cell.paragraphs[0]
            body = re.sub(r"(?<!e)-", "\N{MINUS SIGN}", text.body) if text.numeric else text.body
            _fill_paragraph(paragraph, body + text.stars, font_size, bold=is_heading)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if is_right else WD_ALIGN_PARAGRAPH.LEFT
            paragraph.paragraph_format.left_indent = Pt(font_size if text.indented else 0)
            borders = OxmlElement("w:tcBorders")
            for edge in _ruled_edges(grid, row_index):
                borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}))
            cell._tc.get_or_add_tcPr().append(borders)
            if is_heading:
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM


def write_excel(page: Page, path: Path, append: bool) -> None:
    """Write a page to a new Excel file, or `append` it to an existing one as a new sheet."""
    openpyxl = import_extra("openpyxl", "office")
    from openpyxl.utils import get_column_letter

    if append and path.exists():
        book = _open_to_append(openpyxl.load_workbook, path)
    else:
        book = openpyxl.Workbook()
        book.remove(book.active)
    sheet = book.create_sheet(f"Table {len(book.sheetnames) + 1}")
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
    for note in _footnotes(page):
        writer.add_paragraph(note, TIGHT_POINTS)
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    sheet.sheet_view.showGridLines = False
    # Print one page wide, and any number of pages long.
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
    _save(book, path)


def _sheet_widths(page: Page) -> list[int]:
    """Return column widths, in characters, that suit all the tables and add up to at least 60."""
    widths = [0] * max((len(grid.headers) for grid in page.grids), default=1)
    for grid in page.grids:
        for k, needed in enumerate(_needed_widths(grid)):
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

        for row_index, texts in enumerate(_rows_with_headings(grid)):
            self.row += 1
            for column, (text, is_right) in enumerate(zip(texts, grid.right_aligned), 1):
                cell = self._write_cell(column, text, POINTS, bold=row_index == 0)
                cell.border = Border(**dict.fromkeys(_ruled_edges(grid, row_index), Side("thin")))
                side = "center" if is_right else "left"
                cell.alignment = Alignment(side, wrap_text=True, indent=1 if text.indented else 0)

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
