"""A page as part of a Word document."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple
from xml.sax.saxutils import escape

from svycausal.display.office import (
    FONT,
    POINTS,
    SMALL_POINTS,
    TIGHT_POINTS,
    Document,
    footnotes,
    needed_widths,
    open_to_append,
    ruled_edges,
    saved,
    with_whole_range,
    write_atomically,
)
from svycausal.display.render import Page, one_line
from svycausal.display.table import Grid, Text
from svycausal.errors import SvyCausalError, import_extra

LETTER_WIDTH = 0.48  # of the font's size, on average
CELL_PADDING = 12  # points
TIGHT_PADDING = 7
SHORTEST_LABEL = 20  # characters, to which the row labels may wrap before the page turns
MOST_COLUMNS = 63
MOST_ROWS_KEPT_TOGETHER = 28  # a longer table may need more than a page
TWIPS = 20  # in a point, which is the unit of Word's XML
_TIGHT_MARGINS = (
    '<w:tblCellMar><w:left w:w="40" w:type="dxa"/><w:right w:w="40" w:type="dxa"/></w:tblCellMar>'
)
_NAMESPACE = 'xmlns:w="http://schemas.openxmlformats.org/wordprocessingml/2006/main"'


def write_word(page: Page, path: Path, append: bool) -> None:
    """Write a page to a new Word file, or `append` it to the end of an existing one."""
    docx = import_extra("docx", "office", "python-docx")
    from docx.oxml import parse_xml
    from docx.shared import Inches

    if any(len(grid.headers) > MOST_COLUMNS for grid in page.grids):
        raise SvyCausalError(f"Word's tables have at most {MOST_COLUMNS} columns. Use to_excel.")
    is_new = not (append and path.exists())
    if is_new:
        document = docx.Document()
        document.core_properties.author = ""
        document.core_properties.comments = ""
        document.sections[0].left_margin = Inches(1)
        document.sections[0].right_margin = Inches(1)
    else:
        document = open_to_append(docx.Document, path)
        _complete_page_settings(document)
    starts_page = _orient(document, page.grids, is_new)
    text_width = _text_width(document)

    # python-docx takes a millisecond for each cell, and has no call for borders. So write XML.
    blocks = [] if starts_page else [_paragraph("", POINTS, keeps_with_next=False)]
    if page.title:
        blocks.append(_paragraph(page.title, POINTS + 1, bold=True, gap=4))
    for grid_index, grid in enumerate(page.grids):
        if grid.title or grid_index > 0:  # even an empty paragraph keeps two tables apart
            blocks.append(_paragraph(grid.title, POINTS, gap=4))
        for k, panel in enumerate(_panels(grid, text_width)):
            if k:
                blocks.append(_paragraph("(continued)", POINTS, gap=4))
            blocks.append(_table(panel, text_width))
    notes = footnotes(page)
    for k, note in enumerate(notes, 1):
        blocks.append(_paragraph(note, TIGHT_POINTS, keeps_with_next=k < len(notes)))
    page_settings = document.element.body.get_or_add_sectPr()
    for element in list(parse_xml(f"<w:body {_NAMESPACE}>{''.join(blocks)}</w:body>")):
        page_settings.addprevious(element)
    write_atomically(path, lambda: saved(document))


def _complete_page_settings(document: Document) -> None:
    """Give the last section a size and margins. Some programs omit them, or use fractions."""
    from docx.oxml.ns import qn

    settings = document.element.body.get_or_add_sectPr()
    size, margins = settings.get_or_add_pgSz(), settings.get_or_add_pgMar()
    defaults = [(size, "w", 12_240), (size, "h", 15_840)]  # in twentieths of a point
    defaults += [(margins, side, 1440) for side in ("left", "right", "top", "bottom")]
    for element, name, default in defaults:
        value = element.get(qn(f"w:{name}"), str(default))
        if value[-1].isdigit():  # and not in other units, as "2cm" is
            element.set(qn(f"w:{name}"), str(round(float(value))))


def _text_width(document: Document) -> float:
    """Return the width between the margins of the last section, in points."""
    section = document.sections[-1]
    return float(section.page_width.pt - section.left_margin.pt - section.right_margin.pt)


def _orient(document: Document, grids: Sequence[Grid], is_new: bool) -> bool:
    """Turn the page to landscape for a wide table, or back. Tell whether a new page starts."""
    from docx.enum.section import WD_ORIENT

    section = document.sections[-1]
    is_landscape = section.page_width > section.page_height
    short_side, long_side = sorted([section.page_width, section.page_height])
    portrait_width = _text_width(document) - (section.page_width.pt - short_side.pt)
    is_wide = any(_least_width(grid) > portrait_width for grid in grids)
    if is_wide == is_landscape:
        return is_new
    if not is_new:
        section = document.add_section()
    section.orientation = WD_ORIENT.LANDSCAPE if is_wide else WD_ORIENT.PORTRAIT
    section.page_width = long_side if is_wide else short_side
    section.page_height = short_side if is_wide else long_side
    return True


def _widths(characters: Sequence[int], font_size: int) -> list[float]:
    padding = TIGHT_PADDING if font_size == TIGHT_POINTS else CELL_PADDING
    return [count * font_size * LETTER_WIDTH + padding for count in characters]


def _least_width(grid: Grid) -> float:
    """Return the width that a table needs in small type, with its row labels wrapped."""
    labels, *others = needed_widths(grid)
    return sum(_widths([min(labels, SHORTEST_LABEL), *others], SMALL_POINTS))


def _panels(grid: Grid, text_width: float) -> list[Grid]:
    """Divide a table that is too wide even in tight type, since a number must never wrap."""
    labels, *others = needed_widths(grid, is_tight=True)

    def fits(columns: list[int]) -> bool:
        characters = [min(labels, SHORTEST_LABEL), *(others[k - 1] for k in columns)]
        return sum(_widths(characters, TIGHT_POINTS)) <= text_width

    return [grid.with_columns(columns) for columns in grid.panels(fits)] or [grid]


class _Fit(NamedTuple):
    """A table's font size and the widths of its columns, in points."""

    font_size: int
    widths: list[float]


def _fit_to_page(grid: Grid, text_width: float) -> _Fit:
    """Choose the largest font in which the table fits, and scale its columns to fill the page.

    If it does not fit in small type, the column of labels first gives up some of its width.
    """
    characters = needed_widths(grid)
    if sum(_widths(characters, POINTS)) <= text_width:
        font_size = POINTS
    else:
        font_size = SMALL_POINTS if _least_width(grid) <= text_width else TIGHT_POINTS
    widths = _widths(needed_widths(grid, is_tight=font_size == TIGHT_POINTS), font_size)
    excess = max(sum(widths) - text_width, 0)
    widths[0] = max(widths[0] - excess, _widths([SHORTEST_LABEL], font_size)[0] / 2)
    return _Fit(font_size, [width * text_width / sum(widths) for width in widths])


def _table(grid: Grid, text_width: float) -> str:
    """Return a table that is `text_width` points wide, and repeats its headings on each page."""
    font_size, widths = _fit_to_page(grid, text_width)
    rows = []
    if grid.spans:
        cells = [
            _cell(
                _paragraph(text, font_size, bold=True, is_centred=True),
                sum(widths[start : start + count]),
                ["top", "bottom"] if text else ["top"],
                is_heading=True,
                column_count=count,
            )
            for text, start, count in grid.spans
        ]
        rows.append(_row(cells, is_heading=True))
    headings = [Text(with_whole_range(heading)) for heading in grid.headers]
    is_short = len(grid.rows) <= MOST_ROWS_KEPT_TOGETHER
    for row_index, texts in enumerate([headings, *grid.rows]):
        is_heading = row_index == 0
        # A variable's name stays with its levels, and the last row with the notes.
        is_last = row_index == len(grid.rows)
        stays = is_short or is_heading or is_last or grid.rows[row_index][0].indented
        cells = []
        for text, width, is_centred in zip(texts, widths, grid.right_aligned):
            body = re.sub(r"(?<!e)-", "\N{MINUS SIGN}", text.body) if text.numeric else text.body
            paragraph = _paragraph(
                body + text.stars,
                font_size,
                bold=is_heading,
                is_centred=is_centred,
                indent=font_size if text.indented else 0,
                keeps_with_next=stays,
            )
            cells.append(
                _cell(paragraph, width, ruled_edges(grid, row_index), is_heading=is_heading)
            )
        rows.append(_row(cells, is_heading=is_heading))
    columns = "".join(f'<w:gridCol w:w="{round(TWIPS * width)}"/>' for width in widths)
    margins = _TIGHT_MARGINS if font_size == TIGHT_POINTS else ""
    return (
        '<w:tbl><w:tblPr><w:tblW w:type="auto" w:w="0"/><w:tblLayout w:type="fixed"/>'
        f"{margins}</w:tblPr>"
        f"<w:tblGrid>{columns}</w:tblGrid>{''.join(rows)}</w:tbl>"
    )


def _row(cells: Sequence[str], *, is_heading: bool) -> str:
    repeats = "<w:tblHeader/>" if is_heading else ""
    return f"<w:tr><w:trPr><w:cantSplit/>{repeats}</w:trPr>{''.join(cells)}</w:tr>"


def _cell(
    paragraph: str, width: float, edges: Sequence[str], *, is_heading: bool, column_count: int = 1
) -> str:
    span = f'<w:gridSpan w:val="{column_count}"/>' if column_count > 1 else ""
    borders = "".join(f'<w:{edge} w:val="single" w:sz="6"/>' for edge in edges)
    alignment = '<w:vAlign w:val="bottom"/>' if is_heading else ""
    return (
        f'<w:tc><w:tcPr><w:tcW w:type="dxa" w:w="{round(TWIPS * width)}"/>{span}'
        f"<w:tcBorders>{borders}</w:tcBorders>{alignment}</w:tcPr>{paragraph}</w:tc>"
    )


def _paragraph(
    text: str,
    font_size: int,
    *,
    bold: bool = False,
    gap: int = 1,
    is_centred: bool = False,
    indent: int = 0,
    keeps_with_next: bool = True,
) -> str:
    """Return single-spaced text, with `gap` points above and below it."""
    keep = "<w:keepNext/>" if keeps_with_next else ""
    weight = "<w:b/>" if bold else ""
    return (
        f"<w:p><w:pPr>{keep}"
        f'<w:spacing w:before="{TWIPS * gap}" w:after="{TWIPS * gap}" w:line="240" '
        f'w:lineRule="auto"/><w:ind w:left="{TWIPS * indent}"/>'
        f'<w:jc w:val="{"center" if is_centred else "left"}"/>'
        f'<w:rPr><w:sz w:val="{2 * font_size}"/></w:rPr></w:pPr>'  # a blank cell's height
        f'<w:r><w:rPr><w:rFonts w:ascii="{FONT}" w:hAnsi="{FONT}"/>{weight}'
        f'<w:sz w:val="{2 * font_size}"/></w:rPr>'
        f'<w:t xml:space="preserve">{escape(one_line(text)) or " "}</w:t></w:r></w:p>'
    )
