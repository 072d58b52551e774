"""A page as a Word document or an Excel workbook, in a journal's plain style."""

from __future__ import annotations

import os
import re
from pathlib import Path
from typing import Any

from svycausal.display.render import Page, one_line
from svycausal.display.table import Grid, Text
from svycausal.errors import SvyCausalError, import_extra

FilePath = str | os.PathLike[str]

FONT = "Times New Roman"
POINTS, SMALL_POINTS, TIGHT_POINTS = 10, 9, 8
LETTER_WIDTH = 0.52  # of the font's size, on average
CELL_PADDING = 12  # points
WIDEST_LABEL = 34  # characters, beyond which a label wraps
MOST_WORD_COLUMNS = 63


def checked_path(path: object, suffix: str) -> Path:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != suffix:
        raise SvyCausalError(f"Give the name of a file that ends in {suffix}, not {path!r}.")
    if not (file := Path(path).expanduser()).parent.is_dir():
        raise SvyCausalError(f"There is no folder {file.parent}. Create it first.")
    return file


def _save(document: Any, path: Path) -> None:
    try:
        document.save(path)
    except OSError as error:
        raise SvyCausalError(
            f"Cannot write {path} ({error.strerror}). Close it if it is open, or choose another."
        ) from error


def _open(load: Any, path: Path) -> Any:
    try:
        return load(str(path))
    except Exception as error:  # each library has its own errors, and a broken archive more
        raise SvyCausalError(f"Cannot add to {path}, which is no {path.suffix} file.") from error


def _footnotes(page: Page) -> list[str]:
    facts = " ".join(f"{key}: {text}." for key, text in page.facts)
    return [one_line(note) for note in (facts, *page.notes) if note]


def _widths(grid: Grid) -> list[int]:
    """Each column's need in characters. Headings wrap between words."""
    return [
        max(
            *(
                min(len(one_line(t.body)) + len(t.stars) + 2 * t.indented, WIDEST_LABEL)
                for t in column
            ),
            *(min(len(word) + 1, WIDEST_LABEL) for word in heading.split() or [""]),
        )
        for heading, column in zip(grid.headers, zip(*grid.rows))
    ]


def _rules(grid: Grid, row: int) -> list[str]:
    """The ruled edges of a row, where row 0 holds the headings."""
    return ["top"] * (row == 0 or row - 1 == grid.rule_before) + ["bottom"] * (
        row in (0, len(grid.rows))
    )


def _with_headings(grid: Grid) -> list[list[Text]]:
    return [[Text(heading) for heading in grid.headers], *grid.rows]


def write_word(page: Page, path: Path, append: bool) -> None:
    docx = import_extra("docx", "office", "python-docx")
    from docx.shared import Inches, Pt

    if any(len(grid.headers) > MOST_WORD_COLUMNS for grid in page.grids):
        raise SvyCausalError(
            f"Word's tables have at most {MOST_WORD_COLUMNS} columns. Use to_excel."
        )
    if append and path.exists():
        document = _open(docx.Document, path)
        document.add_paragraph()
    else:
        document = docx.Document()
        document.core_properties.author = document.core_properties.comments = ""
        document.sections[0].left_margin = document.sections[0].right_margin = Inches(1)
    section = document.sections[-1]
    room = (section.page_width - section.left_margin - section.right_margin) / Pt(1)
    if page.title:
        _write(document.add_paragraph(), page.title, POINTS + 1, bold=True, gap=4)
    for number, grid in enumerate(page.grids):
        if grid.title or number:
            _write(document.add_paragraph(), grid.title, POINTS, gap=4)
        _word_table(document, grid, room)
    for note in _footnotes(page):
        _write(document.add_paragraph(), note, TIGHT_POINTS, gap=1, with_next=False)
    _save(document, path)


def _write(
    paragraph: Any,
    text: str,
    size: int,
    *,
    bold: bool = False,
    gap: int = 1,
    with_next: bool = True,
) -> None:
    from docx.shared import Pt

    run, layout = paragraph.add_run(one_line(text) or " "), paragraph.paragraph_format
    run.font.name, run.font.size, run.bold = FONT, Pt(size), bold
    layout.space_before = layout.space_after = Pt(gap)
    layout.line_spacing, layout.keep_with_next = 1, with_next


def _word_table(document: Any, grid: Grid, room: float) -> None:
    from docx.enum.table import WD_CELL_VERTICAL_ALIGNMENT
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.oxml import OxmlElement
    from docx.oxml.ns import qn
    from docx.shared import Pt

    for size in (POINTS, SMALL_POINTS, TIGHT_POINTS):
        widths = [n * size * LETTER_WIDTH + CELL_PADDING for n in _widths(grid)]
        if sum(widths) <= room:
            break
    widths[0] = max(widths[0] - max(sum(widths) - room, 0), widths[0] / 2)
    widths = [width * room / sum(widths) for width in widths]
    table = document.add_table(len(grid.rows) + 1, len(grid.headers))
    table.autofit = False
    for column, width in zip(table.columns, widths):
        column.width = Pt(width)
    # python-docx has no call for repeated headings or for borders.
    table.rows[0]._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    for number, (row, texts) in enumerate(zip(table.rows, _with_headings(grid))):
        for cell, text, width, right in zip(row.cells, texts, widths, grid.right):
            cell.width, paragraph = Pt(width), cell.paragraphs[0]
            body = re.sub(r"(?<!e)-", "\N{MINUS SIGN}", text.body) if text.numeric else text.body
            _write(paragraph, body + text.stars, size, bold=not number)
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER if right else WD_ALIGN_PARAGRAPH.LEFT
            paragraph.paragraph_format.left_indent = Pt(size * text.indented)
            borders = OxmlElement("w:tcBorders")
            for edge in _rules(grid, number):
                borders.append(OxmlElement(f"w:{edge}", {qn("w:val"): "single", qn("w:sz"): "6"}))
            cell._tc.get_or_add_tcPr().append(borders)
            if not number:
                cell.vertical_alignment = WD_CELL_VERTICAL_ALIGNMENT.BOTTOM


def write_excel(page: Page, path: Path, append: bool) -> None:
    openpyxl = import_extra("openpyxl", "office")
    from openpyxl.styles import Alignment, Border, Font, Side
    from openpyxl.utils import get_column_letter

    if append and path.exists():
        book = _open(openpyxl.load_workbook, path)
    else:
        book = openpyxl.Workbook()
        book.remove(book.active)
    sheet = book.create_sheet(f"Table {len(book.sheetnames) + 1}")
    widths = [0] * max((len(grid.headers) for grid in page.grids), default=1)
    for grid in page.grids:
        widths[: len(grid.headers)] = (max(a, b + 3) for a, b in zip(widths, _widths(grid)))
    widths[0] += max(60 - sum(widths), 0)
    line = 0

    def put(column: int, text: Text, size: int = POINTS, bold: bool = False) -> Any:
        cell = sheet.cell(line, column)
        cell.value, cell.font = one_line(text.body) + text.stars or None, Font(FONT, size, bold)
        if pattern := _number_format(text):
            cell.value, cell.number_format = text.value, pattern
        elif cell.value:
            cell.data_type, cell.quotePrefix = "s", True  # so that "=..." is never a formula
        return cell

    def across(text: str, size: int, bold: bool = False) -> None:
        nonlocal line
        line += 1
        put(1, Text(text), size, bold).alignment = Alignment(wrap_text=True, vertical="top")
        sheet.merge_cells(start_row=line, end_row=line, start_column=1, end_column=len(widths))
        sheet.row_dimensions[line].height = (
            (len(text) * size // (12 * sum(widths)) + 1) * 1.4 * size
        )

    if page.title:
        across(page.title, POINTS + 1, bold=True)
    for position, grid in enumerate(page.grids):
        line += bool(position)
        if grid.title:
            across(grid.title, POINTS)
        for number, texts in enumerate(_with_headings(grid)):
            line += 1
            for column, (text, right) in enumerate(zip(texts, grid.right), 1):
                cell = put(column, text, bold=not number)
                cell.border = Border(**dict.fromkeys(_rules(grid, number), Side("thin")))
                side = "center" if right else "left"
                cell.alignment = Alignment(side, wrap_text=True, indent=int(text.indented))
    for note in _footnotes(page):
        across(note, TIGHT_POINTS)
    for column, width in enumerate(widths, 1):
        sheet.column_dimensions[get_column_letter(column)].width = width
    sheet.sheet_view.showGridLines = False
    sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight = True, 0
    _save(book, path)


def _number_format(text: Text) -> str:
    """Excel's pattern for a plain number, which then keeps all its digits."""
    shape = re.fullmatch(r"(\(?)-?[\d,]+(\.\d+)?([)%]?)", text.body)
    if text.value is None or not shape:
        return ""
    digits = "#,##0" + re.sub(r"\d", "0", shape[2] or "")
    before, after = (part and f'"{part}"' for part in (shape[1], shape[3] + text.stars))
    return before + digits + after
