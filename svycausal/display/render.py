"""One page of facts, tables and notes, written as text, Markdown, HTML or LaTeX."""

import html
import re
import textwrap
from collections.abc import Sequence
from itertools import groupby, zip_longest
from typing import NamedTuple

from svycausal.display.table import Grid, Span, Text

WIDTH = 88
_NARROWEST_LABEL = 18
_WIDEST_TEXT = 30
_COLUMN_GAP = "  "
_LATEX_WIDTH = 70  # characters across a page of the article class
_CAPTION_CSS = "text-align:left;caption-side:top"
_HEADING_CSS = "border-top:1px solid;border-bottom:1px solid"


class Page(NamedTuple):
    """A report whose every word and number is already text."""

    title: str
    facts: Sequence[tuple[str, str]]
    grids: Sequence[Grid]
    notes: Sequence[str]


class _TextColumn(NamedTuple):
    """A column of a plain-text table. Its heading and each cell are lines, all `width` long."""

    heading: list[str]
    cells: list[list[str]]
    width: int
    span: Span | None = None  # the heading above its own


def one_line(text: str) -> str:
    """Replace each run of white space or control characters by one space, and trim the ends."""
    return " ".join(re.sub(r"[\x00-\x1f\x7f\ufffe\uffff]", " ", text).split())


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    """Wrap text into at least one line, with `indent` before all but the first."""
    lines = textwrap.wrap(one_line(text), width, subsequent_indent=indent, break_on_hyphens=False)
    return lines or [""]


def _starred_columns(grid: Grid) -> list[bool]:
    """Return whether each column has any stars."""
    return [any(text.stars for text in column) for column in grid.columns]


def to_text(page: Page) -> str:
    """Write a page as plain text, wrapped to `WIDTH`."""
    margin = max((len(key) for key, _ in page.facts), default=0) + 2
    facts = []
    for key, text in page.facts:
        first_line, *further_lines = _wrap(text, WIDTH - margin)
        facts.append(f"{key}:".ljust(margin) + first_line)
        facts += [" " * margin + line for line in further_lines]
    notes = [line for note in page.notes for line in _wrap(note, WIDTH, "  ")]
    blocks = [_wrap(page.title, WIDTH), facts, *map(_text_table, page.grids), notes]
    return "\n\n".join("\n".join(block) for block in blocks if any(block))


def _text_table(grid: Grid) -> list[str]:
    """Return a table's lines. Columns that do not fit continue in a further panel, as in R."""
    labels = [Text(grid.headers[0]), *(row[0] for row in grid.rows)]
    longest_label = max(len(_text_indent(label) + label.body) for label in labels)
    for heading_width in (_WIDEST_TEXT, 14, 10, 6):  # wrap the headings only as far as need be
        columns = [_text_column(grid, k, heading_width) for k in range(1, len(grid.headers))]
        room_for_labels = WIDTH - sum(len(_COLUMN_GAP) + column.width for column in columns)
        if longest_label <= room_for_labels:
            break
    if room_for_labels < _NARROWEST_LABEL:  # too little, so the table goes into panels
        room_for_labels = _WIDEST_TEXT
    label_column = _label_column(labels, max(min(longest_label, room_for_labels), 3))
    lines = _wrap(grid.title, WIDTH) if grid.title else []

    def panel_of(positions: list[int]) -> list[_TextColumn]:
        return [label_column, *(columns[k - 1] for k in positions)]

    for k, panel in enumerate(grid.panels(lambda each: _panel_width(panel_of(each)) <= WIDTH)):
        if k:
            lines.append("")
        lines += _text_panel(panel_of(panel), grid.rule_before)
    return lines


def _panel_width(panel: Sequence[_TextColumn]) -> int:
    return sum(column.width for column in panel) + len(_COLUMN_GAP) * (len(panel) - 1)


def _text_panel(panel: Sequence[_TextColumn], rule_before: int | None) -> list[str]:
    """Return the lines of columns side by side, with a rule below the headings and any footer's."""

    def side_by_side(cells: Sequence[list[str]]) -> list[str]:
        return [
            _COLUMN_GAP.join(text.ljust(column.width) for text, column in zip(line, panel)).rstrip()
            for line in zip_longest(*cells, fillvalue="")
        ]

    # A wrapped heading ends on its last line; a wrapped row starts on its first.
    height = max(len(column.heading) for column in panel)
    headings = [[""] * (height - len(column.heading)) + column.heading for column in panel]
    lines = _text_spans(panel) + side_by_side(headings)
    for row_index, cells in enumerate(zip(*(column.cells for column in panel))):
        if row_index in (0, rule_before):
            lines.append("-" * _panel_width(panel))
        lines += side_by_side(cells)
    return lines


def _text_spans(panel: Sequence[_TextColumn]) -> list[str]:
    """Return the lines of the headings that stand above several columns, each over a rule."""
    blocks = []
    for span, members in groupby(panel, key=lambda column: column.span):
        width = _panel_width(list(members))
        lines = [*_wrap(span.text, width), "-" * width] if span and span.text else []
        blocks.append(([line.center(width) for line in lines], width))
    height = max(len(lines) for lines, _ in blocks)
    padded = [[" " * width] * (height - len(lines)) + lines for lines, width in blocks]
    return [_COLUMN_GAP.join(line).rstrip() for line in zip(*padded)]


def _text_indent(label: Text) -> str:
    return "  " if label.indented else ""


def _label_column(labels: Sequence[Text], width: int) -> _TextColumn:
    """Wrap the row labels, the first of which is their heading, to this width."""
    wrapped = []
    for label in labels:
        indent = _text_indent(label)
        lines = _wrap_label(label.body, width - len(indent))
        wrapped.append([(indent + line).ljust(width) for line in lines])
    heading, *cells = wrapped
    return _TextColumn(heading, cells, width)


def _wrap_label(label: str, width: int) -> list[str]:
    """Wrap a label, breaking after a colon where that is enough."""
    label = one_line(label)
    colon = label.rfind(":", 0, width)
    if len(label) <= width or colon < 0 or width < _NARROWEST_LABEL // 2:
        return _wrap(label, width, " ")
    further_lines = _wrap_label(label[colon + 1 :], width - 1)
    return [label[: colon + 1], *(" " + line.lstrip() for line in further_lines)]


def _text_column(grid: Grid, k: int, heading_width: int) -> _TextColumn:
    """Wrap and align the heading and the cells of column `k`."""
    texts = [row[k] for row in grid.rows]
    # Stars and closing brackets hang in a margin, so that the digits line up.
    margin = max(len(text.stars) for text in texts)
    if any(text.numeric and text.body.endswith(")") for text in texts):
        margin = max(margin, 1)
    cells = []
    for text in texts:
        if not text.numeric:
            cells.append(_wrap(text.body, _WIDEST_TEXT))
        elif text.body.endswith(")"):
            cells.append([text.body + text.stars.ljust(margin - 1)])
        else:
            cells.append([text.body + text.stars.ljust(margin)])
    width = max(len(line) for cell in cells for line in cell)
    longest_word = max(map(len, grid.headers[k].split()), default=0)
    heading = _wrap(grid.headers[k], min(max(width, longest_word, heading_width), _WIDEST_TEXT))
    width = max(width, *map(len, heading))
    align = str.rjust if grid.right_aligned[k] else str.ljust
    return _TextColumn(
        heading=[align(line, width) for line in heading],
        cells=[[align(line, width) for line in cell] for cell in cells],
        width=width,
        span=next((span for span in reversed(grid.spans) if span.start <= k), None),
    )


def _escape_markdown(text: str) -> str:
    """Escape whatever Markdown would take for markup, or for the start of a list."""
    escaped = re.sub(r"([\\`*_\[\]|~$^#!@{}])", r"\\\1", html.escape(one_line(text), quote=False))
    return re.sub(r"^(\d*)([-+=]|(?<=\d)[.)](?= ))", r"\1\\\2", escaped)


def _markdown_cell(text: Text) -> str:
    indent = "&emsp;" if text.indented else ""
    body = html.escape(text.body) if text.numeric else _escape_markdown(text.body)
    return indent + body + _escape_markdown(text.stars)


def to_markdown(page: Page) -> str:
    """Write a page as Markdown, with pipe tables."""
    from tabulate import tabulate

    blocks = []
    if page.title:
        blocks.append(f"**{_escape_markdown(page.title)}**")
    facts = [f"- {_escape_markdown(key)}: {_escape_markdown(text)}" for key, text in page.facts]
    blocks.append("\n".join(facts))
    for grid in page.grids:
        rows = [[_markdown_cell(text) for text in row] for row in grid.rows]
        align = ["right" if is_right else "left" for is_right in grid.right_aligned]
        headers = [_escape_markdown(header) for header in grid.full_headers]
        blocks.append(_escape_markdown(grid.title))
        blocks.append(tabulate(rows, headers, "pipe", colalign=align, disable_numparse=True))
    blocks += map(_escape_markdown, page.notes)
    return "\n\n".join(filter(None, blocks)) + "\n"


def to_html(page: Page) -> str:
    """Write a page as a fragment of HTML that carries its own styles."""
    # The classes keep MathJax from reading a label's dollar signs as mathematics.
    lines = ['<div class="svycausal tex2jax_ignore mathjax_ignore">']
    if page.title:
        lines.append(f"<p><strong>{html.escape(page.title)}</strong></p>")
    if page.facts:
        facts = (f"<em>{html.escape(key)}:</em> {html.escape(text)}" for key, text in page.facts)
        lines.append(f"<p>{'<br>'.join(facts)}</p>")
    for grid in page.grids:
        lines += _html_table(grid)
    if page.notes:
        lines.append(f'<p style="font-size:90%">{"<br>".join(map(html.escape, page.notes))}</p>')
    return "\n".join([*lines, "</div>\n"])


def _html_table(grid: Grid) -> list[str]:
    """Return the lines of one table in HTML."""
    lines = ['<table style="border-collapse:collapse;border-bottom:1px solid;margin:1em 0">']
    if grid.title:
        lines.append(f'<caption style="{_CAPTION_CSS}">{html.escape(grid.title)}</caption>')
    headings = "".join(
        _html_cell("th", html.escape(heading), is_right)
        for heading, is_right in zip(grid.headers, grid.right_aligned)
    )
    if grid.spans:
        lines.append(f'<thead><tr style="border-top:1px solid">{_html_spans(grid)}</tr>')
        lines.append(f'<tr style="border-bottom:1px solid">{headings}</tr></thead><tbody>')
    else:
        lines.append(f'<thead><tr style="{_HEADING_CSS}">{headings}</tr></thead><tbody>')
    starred = _starred_columns(grid)
    for row_index, row in enumerate(grid.rows):
        rule_css = "border-top:1px solid" if row_index == grid.rule_before else ""
        cells = "".join(
            _html_cell("td", _html_content(text, is_starred), is_right, rule_css)
            for text, is_starred, is_right in zip(row, starred, grid.right_aligned)
        )
        lines.append(f"<tr>{cells}</tr>")
    lines.append("</tbody></table>")
    return lines


def _html_spans(grid: Grid) -> str:
    """Return the cells of the row of headings that stand above several columns."""
    cells = []
    for span in grid.spans:
        rule = "border-bottom:1px solid" if span.text else ""
        css = f"text-align:center;padding:0.15em 0.6em;{rule}"
        cells.append(f'<th colspan="{span.width}" style="{css}">{html.escape(span.text)}</th>')
    return "".join(cells)


def _html_cell(tag: str, content: str, is_right: bool, further_css: str = "") -> str:
    """Return a th or td element. Numbers, which are aligned to the right, never wrap."""
    css = "text-align:right;" if is_right else "text-align:left;"
    if is_right and tag == "td":
        css += "white-space:nowrap;"
    return f'<{tag} style="{css}padding:0.15em 0.6em;{further_css}">{content}</{tag}>'


def _html_content(text: Text, is_starred_column: bool) -> str:
    """Return a cell's text. In a starred column each has a box for stars, so digits line up."""
    indent = "&emsp;" if text.indented else ""
    content = indent + html.escape(text.body)
    if is_starred_column:
        css = "display:inline-block;width:1.4em;text-align:left"
        content += f'<span style="{css}">{text.stars}</span>'
    return content


_LATEX_ESCAPES = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "`": r"\textasciigrave{}", '"': r"\texttt{\char34}",
    "≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "\N{MULTIPLICATION SIGN}": r"$\times$",
}  # fmt: skip


def _escape_latex(text: str) -> str:
    """Escape LaTeX's special characters, and keep hyphens from joining into a dash."""
    escaped = "".join(_LATEX_ESCAPES.get(character, character) for character in one_line(text))
    return re.sub("-(?=-)", "-{}", escaped)


def _latex_cell(text: Text) -> str:
    """Return a cell with true minus signs, and with stars that take up no width."""
    cell = _escape_latex(text.body)
    if text.numeric:
        cell = re.sub(r"(?<!e)-", "$-$", cell)
    if text.indented:
        cell = r"\quad " + cell
    if text.stars:
        cell += rf"\rlap{{$^{{{text.stars}}}$}}"
    return cell


def _longest_bodies(grid: Grid) -> list[int]:
    """Return the length of the longest cell in each column."""
    return [max(len(text.body) for text in column) for column in grid.columns]


def _is_too_wide_for_latex(grid: Grid) -> bool:
    widths = [
        max(len(heading), longest) + 2
        for heading, longest in zip(grid.headers, _longest_bodies(grid))
    ]
    return sum(widths) > _LATEX_WIDTH


def _latex_headings(grid: Grid) -> list[str]:
    """Return the headings, with their words stacked if the table would otherwise leave the page."""
    is_too_wide = _is_too_wide_for_latex(grid)
    headings = []
    for heading, width in zip(grid.headers, _longest_bodies(grid)):
        lines = textwrap.wrap(heading, max(width, 8), break_long_words=False)
        if is_too_wide and len(lines) > 1:
            stacked = r"\\".join(map(_escape_latex, lines))
            headings.append(rf"\shortstack[r]{{{stacked}}}")
        else:
            headings.append(_escape_latex(heading))
    return headings


def _latex_spans(grid: Grid) -> list[str]:
    """Return the row of headings that stand above several columns, and the rules below them."""
    if not grid.spans:
        return []
    cells = [
        rf"\multicolumn{{{span.width}}}{{c}}{{{_escape_latex(span.text)}}}" for span in grid.spans
    ]
    rules = [
        rf"\cmidrule(lr){{{span.start + 1}-{span.start + span.width}}}"
        for span in grid.spans
        if span.text
    ]
    return [" & ".join(cells) + r" \\", " ".join(rules)]


def _latex_table(grid: Grid) -> str:
    """Return one table as a tabular, in small type if it is wide."""
    column_spec = ""
    for is_right, is_starred in zip(grid.right_aligned, _starred_columns(grid)):
        column_spec += "r" if is_right else "l"
        if is_starred:
            column_spec += r"@{\hspace{1.8em}}"
    lines = []
    if grid.title:
        lines.append(rf"\medskip\noindent {_escape_latex(grid.title)}\par\nopagebreak")
    compact = r"\footnotesize\setlength{\tabcolsep}{3pt}" if _is_too_wide_for_latex(grid) else ""
    lines += [rf"\smallskip\noindent{{{compact}\begin{{tabular}}{{{column_spec}}}", r"\toprule"]
    lines += _latex_spans(grid)
    lines += [" & ".join(_latex_headings(grid)) + r" \\", r"\midrule"]
    for row_index, row in enumerate(grid.rows):
        if row_index == grid.rule_before:
            lines.append(r"\midrule")
        line = " & ".join(map(_latex_cell, row)) + r" \\"
        if row[0].body.startswith("("):  # which could be read as an argument of the rule above
            line = "{}" + line
        lines.append(line)
    return "\n".join([*lines, r"\bottomrule", r"\end{tabular}}\par\smallskip"])


def to_latex(page: Page) -> str:
    """Write a page as LaTeX that needs booktabs. It has no float, so can go inside the user's."""
    title = rf"\noindent\textbf{{{_escape_latex(page.title)}}}\par" if page.title else ""
    facts = "\n".join(
        rf"\noindent\textit{{{_escape_latex(key)}:}} {_escape_latex(text)}\par"
        for key, text in page.facts
    )
    notes = "\n".join(
        rf"\noindent{{\footnotesize {_escape_latex(note)}\par}}" for note in page.notes
    )
    blocks = [title, facts, *map(_latex_table, page.grids), notes]
    return "\n\n".join(filter(None, blocks)) + "\n"
