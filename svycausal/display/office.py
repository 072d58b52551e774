"""What the Word and Excel files share: a journal's plain style, and opening and saving."""

from __future__ import annotations

import contextlib
import errno
import io
import os
import re
import shutil
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

from svycausal.display.render import Page, one_line
from svycausal.display.table import Grid, Text
from svycausal.errors import SvyCausalError

FilePath = str | os.PathLike[str]

Document = Any  # python-docx's or openpyxl's, whose types are not checked

FONT = "Times New Roman"
POINTS = 10
SMALL_POINTS = 9
TIGHT_POINTS = 8
SHORT_HEADING = 7  # characters, which stay on one line
WIDEST_LABEL = 34  # characters, beyond which a label wraps

_RANGE = re.compile(r"\([-\d.,]+ to [-\d.,]+\)")


def checked_path(path: object, suffix: str) -> Path:
    """Return the user's path, if it has this suffix and its folder exists."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != suffix:
        raise SvyCausalError(f"Give the name of a file that ends in {suffix}, not {path!r}.")
    file = Path(path).expanduser()
    if not file.parent.is_dir():
        raise SvyCausalError(f"There is no folder {file.parent}. Create it first.")
    return file


def saved(document: Document) -> bytes:
    stream = io.BytesIO()
    document.save(stream)
    return stream.getvalue()


def write_atomically(path: Path, content: Callable[[], bytes]) -> None:
    """Write a file beside `path` and then rename it, so that a failure leaves the old one whole."""
    target = path.resolve()  # a link stays a link
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        if target.exists() and not os.access(target, os.W_OK):
            raise PermissionError(errno.EACCES, "it is read-only")
        with draft.open("xb") as stream:
            stream.write(content())  # here, since making it can fill the disk too
            stream.flush()
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise SvyCausalError(
            f"Cannot write {path} ({error.strerror}), so nothing was changed. Close it if it is "
            "open, or choose another."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def open_to_append(load: Callable[[str], Document], path: Path) -> Document:
    try:
        return load(str(path))
    except Exception as error:  # each library has its own errors, and a broken archive more
        raise SvyCausalError(
            f"Cannot add to {path}, which is no {path.suffix} file, or not in the usual form. "
            "Save it again, or write a new file."
        ) from error


def footnotes(page: Page) -> list[str]:
    """Return the paragraphs below the tables: all the facts in one, and then each note."""
    facts = " ".join(f"{key}: {text}." for key, text in page.facts)
    return [one_line(note) for note in (facts, *page.notes) if note]


def with_whole_range(heading: str) -> str:
    """Keep a range, as in "Q1 (13.4 to 24.5)", from wrapping in its middle."""
    return _RANGE.sub(lambda found: found[0].replace(" ", "\N{NO-BREAK SPACE}"), heading)


def needed_widths(grid: Grid, *, is_tight: bool = False) -> list[int]:
    """Return the characters that each column needs. Headings wrap between words.

    With `is_tight`, a number's spaces and punctuation count for less, as they are narrow.
    """
    widths = []
    for heading, column in zip(grid.headers, grid.columns):
        words = [heading] if len(heading) <= SHORT_HEADING else with_whole_range(heading).split(" ")
        longest_word = max(map(len, words))
        longest_cell = max(_cell_width(text, is_tight) for text in column)
        widths.append(min(max(longest_cell, longest_word + 1), WIDEST_LABEL))
    return widths


def _cell_width(text: Text, is_tight: bool) -> int:
    indent = 2 if text.indented else 0
    saved = len(re.findall("[ .,()]", text.body)) // 3 if is_tight and text.numeric else 0
    return indent + len(one_line(text.body)) + len(text.stars) - saved


def ruled_edges(grid: Grid, row_index: int) -> list[str]:
    """Return the ruled edges of a row, where row 0 holds the headings."""
    edges = []
    if (row_index == 0 and not grid.spans) or row_index - 1 == grid.rule_before:
        edges.append("top")
    if row_index in (0, len(grid.rows)):
        edges.append("bottom")
    return edges
