"""One page of facts, tables and notes, written as text, Markdown, HTML or LaTeX."""

import html
import re
import textwrap
from collections.abc import Sequence
from typing import NamedTuple

from svycausal.display.table import Grid, Text

WIDTH = 88
_NARROWEST_LABEL = 18
_WIDEST_TEXT = 30
_LATEX_WIDTH = 70  # characters across a page of the article class
_CAPTION = "text-align:left;caption-side:top"
_RULES = "border-top:1px solid;border-bottom:1px solid"


class Page(NamedTuple):
    title: str
    facts: Sequence[tuple[str, str]]
    grids: Sequence[Grid]
    notes: Sequence[str]


def one_line(text: str) -> str:
    return " ".join(re.sub(r"[\x00-\x1f\x7f\ufffe\uffff]", " ", text).split())


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(
        one_line(text), width, subsequent_indent=indent, break_on_hyphens=False
    ) or [""]


def to_text(page: Page) -> str:
    margin = max((len(key) for key, _ in page.facts), default=0) + 2
    facts = [
        (f"{key}:" if k == 0 else "").ljust(margin) + line
        for key, text in page.facts
        for k, line in enumerate(_wrap(text, WIDTH - margin))
    ]
    notes = [line for note in page.notes for line in _wrap(note, WIDTH, "  ")]
    blocks = [_wrap(page.title, WIDTH), facts, *map(_text_table, page.grids), notes]
    return "\n\n".join("\n".join(block) for block in blocks if any(block))


def _text_table(grid: Grid) -> list[str]:
    """Columns that do not fit continue in a further panel, as in R."""
    labels = [("", grid.headers[0]), *(("  " * row[0].indented, row[0].body) for row in grid.rows)]
    longest = max(len(indent + label) for indent, label in labels)
    for heading_width in (_WIDEST_TEXT, 14, 10, 6):  # wrap the headings only as far as need be
        columns = [_text_column(grid, k, heading_width) for k in range(1, len(grid.headers))]
        widths = [len(column[0][0]) for column in columns]
        room = WIDTH - sum(widths) - 2 * len(widths)
        if longest <= room:
            break
    label_width = max(min(longest, room if room >= _NARROWEST_LABEL else _WIDEST_TEXT), 3)
    first = [
        [
            (indent + line).ljust(label_width)
            for line in _wrap_label(label, label_width - len(indent))
        ]
        for indent, label in labels
    ]
    lines = _wrap(grid.title, WIDTH) if grid.title else []
    while columns:
        count = 1
        while (
            count < len(columns) and label_width + sum(widths[: count + 1]) + 2 * count + 2 <= WIDTH
        ):
            count += 1
        sizes = [label_width, *widths[:count]]
        for number, cells in enumerate(zip(first, *columns[:count])):
            height = max(map(len, cells))
            if number - 1 in (0, grid.rule_before):
                lines.append("-" * (sum(sizes) + 2 * count))
            # A wrapped heading ends on its last line; a wrapped row starts on its first.
            padded = [
                [""] * (height - len(c)) + c if number == 0 else c + [""] * height for c in cells
            ]
            for k in range(height):
                lines.append("  ".join(c[k].ljust(size) for c, size in zip(padded, sizes)).rstrip())
        columns, widths = columns[count:], widths[count:]
        lines += [""] * bool(columns)
    return lines


def _wrap_label(label: str, width: int) -> list[str]:
    """Break after a colon where that is enough."""
    label = one_line(label)
    cut = label.rfind(":", 0, width) + 1
    if len(label) <= width or not cut or width < _NARROWEST_LABEL // 2:
        return _wrap(label, width, " ")
    return [label[:cut], *(" " + line.lstrip() for line in _wrap_label(label[cut:], width - 1))]


def _text_column(grid: Grid, k: int, heading_width: int) -> list[list[str]]:
    """The heading and cells of one column, each as lines of equal width."""
    stars = max(len(row[k].stars) for row in grid.rows)
    hanging = any(row[k].body.endswith(")") and row[k].numeric for row in grid.rows)
    cells = []
    for row in grid.rows:
        body, marks, numeric, *_ = row[k]
        tail = marks.ljust(max(stars, hanging) - (numeric and body.endswith(")")))
        cells.append([body + tail] if numeric else _wrap(body, _WIDEST_TEXT))
    width = max(len(line) for cell in cells for line in cell)
    longest_word = max(map(len, grid.headers[k].split()), default=0)
    heading = _wrap(grid.headers[k], min(max(width, longest_word, heading_width), _WIDEST_TEXT))
    width = max(width, *map(len, heading))
    align = str.rjust if grid.right[k] else str.ljust
    return [[align(line, width) for line in cell] for cell in (heading, *cells)]


def _markdown(text: str) -> str:
    escaped = re.sub(r"([\\`*_\[\]|~$^#!@{}])", r"\\\1", html.escape(one_line(text), quote=False))
    return re.sub(r"^(\d*)([-+=]|(?<=\d)[.)](?= ))", r"\1\\\2", escaped)


def to_markdown(page: Page) -> str:
    from tabulate import tabulate

    blocks = [f"**{_markdown(page.title)}**" if page.title else ""]
    blocks.append("\n".join(f"- {_markdown(key)}: {_markdown(text)}" for key, text in page.facts))
    for grid in page.grids:
        rows = [
            [
                "&emsp;" * c.indented
                + (html.escape(c.body) if c.numeric else _markdown(c.body))
                + _markdown(c.stars)
                for c in row
            ]
            for row in grid.rows
        ]
        align = ["right" if right else "left" for right in grid.right]
        headers = [_markdown(header) for header in grid.headers]
        blocks.append(_markdown(grid.title))
        blocks.append(tabulate(rows, headers, "pipe", colalign=align, disable_numparse=True))
    return "\n\n".join(filter(None, [*blocks, *map(_markdown, page.notes)])) + "\n"


def to_html(page: Page) -> str:
    def cell(tag: str, content: str, right: bool, extra: str = "") -> str:
        side = "right;white-space:nowrap" if right and tag == "td" else "right" if right else "left"
        return f'<{tag} style="text-align:{side};padding:0.15em 0.6em;{extra}">{content}</{tag}>'

    def content(text: Text, starred: bool) -> str:
        stars = (
            f'<span style="display:inline-block;width:1.4em;text-align:left">{text.stars}</span>'
        )
        return "&emsp;" * text.indented + html.escape(text.body) + (stars if starred else "")

    # The classes keep MathJax from reading a label's dollar signs as mathematics.
    parts = ['<div class="svycausal tex2jax_ignore mathjax_ignore">']
    if page.title:
        parts.append(f"<p><strong>{html.escape(page.title)}</strong></p>")
    if page.facts:
        facts = (f"<em>{html.escape(key)}:</em> {html.escape(text)}" for key, text in page.facts)
        parts.append(f"<p>{'<br>'.join(facts)}</p>")
    for grid in page.grids:
        parts.append(
            '<table style="border-collapse:collapse;border-bottom:1px solid;margin:1em 0">'
        )
        if grid.title:
            parts.append(f'<caption style="{_CAPTION}">{html.escape(grid.title)}</caption>')
        heads = "".join(cell("th", html.escape(h), r) for h, r in zip(grid.headers, grid.right))
        parts.append(f'<thead><tr style="{_RULES}">{heads}</tr></thead><tbody>')
        starred = [any(text.stars for text in column) for column in zip(*grid.rows)]
        for number, row in enumerate(grid.rows):
            rule = "border-top:1px solid" if number == grid.rule_before else ""
            cells = (
                cell("td", content(t, s), r, rule) for t, s, r in zip(row, starred, grid.right)
            )
            parts.append(f"<tr>{''.join(cells)}</tr>")
        parts.append("</tbody></table>")
    if page.notes:
        parts.append(f'<p style="font-size:90%">{"<br>".join(map(html.escape, page.notes))}</p>')
    return "\n".join([*parts, "</div>\n"])


_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    "\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}",
    "<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "]": "{]}",
    "*": "{*}", "`": r"\textasciigrave{}", '"': r"\texttt{\char34}",
    "≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "\N{MULTIPLICATION SIGN}": r"$\times$",
}  # fmt: skip


def _latex(text: str) -> str:
    return re.sub("-(?=-)", "-{}", "".join(_LATEX.get(c, c) for c in one_line(text)))


def _latex_cell(text: Text) -> str:
    body = _latex(text.body)
    if text.numeric:
        body = re.sub(r"(?<!e)-", "$-$", body)
    return (
        r"\quad " * text.indented + body + (rf"\rlap{{$^{{{text.stars}}}$}}" if text.stars else "")
    )


def _is_wide(grid: Grid) -> bool:
    columns = zip(grid.headers, zip(*grid.rows))
    return (
        sum(max(len(h), *(len(text.body) for text in column)) + 2 for h, column in columns)
        > _LATEX_WIDTH
    )


def _latex_headings(grid: Grid) -> list[str]:
    """Stack the words of the headings in a table that would otherwise leave the page."""
    widths = [max(len(text.body) for text in column) for column in zip(*grid.rows)]
    headings = []
    for heading, width in zip(grid.headers, widths):
        lines = (
            textwrap.wrap(heading, max(width, 8), break_long_words=False) if _is_wide(grid) else []
        )
        stacked = r"\\".join(map(_latex, lines))
        headings.append(rf"\shortstack[r]{{{stacked}}}" if len(lines) > 1 else _latex(heading))
    return headings


def to_latex(page: Page) -> str:
    """Needs the booktabs package, and no float, so it can go inside the user's own."""
    blocks = [rf"\noindent\textbf{{{_latex(page.title)}}}\par" if page.title else ""]
    blocks.append(
        "\n".join(rf"\noindent\textit{{{_latex(k)}:}} {_latex(t)}\par" for k, t in page.facts)
    )
    for grid in page.grids:
        starred = [any(text.stars for text in column) for column in zip(*grid.rows)]
        columns = "".join(
            ("r" if right else "l") + (r"@{\hspace{1.8em}}" if stars else "")
            for right, stars in zip(grid.right, starred)
        )
        lines = [rf"\medskip\noindent {_latex(grid.title)}\par\nopagebreak"] if grid.title else []
        compact = r"\footnotesize\setlength{\tabcolsep}{3pt}" if _is_wide(grid) else ""
        lines += [rf"\smallskip\noindent{{{compact}\begin{{tabular}}{{{columns}}}", r"\toprule"]
        lines += [" & ".join(_latex_headings(grid)) + r" \\", r"\midrule"]
        for number, row in enumerate(grid.rows):
            lines += [r"\midrule"] * (number == grid.rule_before)
            lines.append(
                "{}" * row[0].body.startswith("(") + " & ".join(map(_latex_cell, row)) + r" \\"
            )
        blocks.append("\n".join([*lines, r"\bottomrule", r"\end{tabular}}\par\smallskip"]))
    blocks.append(
        "\n".join(rf"\noindent{{\footnotesize {_latex(note)}\par}}" for note in page.notes)
    )
    return "\n\n".join(filter(None, blocks)) + "\n"
