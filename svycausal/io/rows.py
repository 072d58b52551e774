"""Which rows of a sheet or a text file are its header and its data."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from svycausal.errors import SvyCausalError, listing, warn
from svycausal.io.numbers import MISSING, is_number

Cells = Sequence[str]

ROWS_TO_INSPECT = 200
ROWS_OF_NOTES = 20
RULED = " \t-="
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def filled(row: Cells) -> int:
    return sum(bool(cell.strip()) for cell in row)


def is_data(row: Cells, header: Cells) -> bool:
    """Neither empty, a ruled line, nor the header again."""
    return bool(row and (row[0].strip(RULED) or "".join(row).strip(RULED))) and row != header


def _numbers(row: Cells) -> list[bool]:
    return [is_number(cell.strip()) for cell in row]


def find_header(rows: Sequence[Cells], name: str) -> int:
    """The first row that fills most of the table's width, or that has numbers right below it."""
    used = Counter(k for row in rows for k, cell in enumerate(row) if cell.strip())
    width = min(max(map(filled, rows)), sum(count > 1 for count in used.values())) or 1
    usual = Counter(map(len, rows)).most_common(1)[0][0]
    for k, (row, below) in enumerate(zip(rows, [*rows[1:], []])):
        is_sparse_header = (
            len(row) == usual and filled(row[1:]) and (width == 2 or any(_numbers(below)))
        )
        if (
            row[0].startswith("# ")
            or len(row) < usual - 1
            or not (filled(row) > width / 2 or is_sparse_header)
        ):
            continue
        if all(number or cell.strip() in MISSING for number, cell in zip(_numbers(row), row)):
            raise SvyCausalError(
                f"{name} starts with numbers where its column names should be. Add the names, or "
                "pass header= with their line and sep= with the delimiter; if it is fixed-width, "
                "pass "
                "layout=."
            )
        numeric = [j for j, own in enumerate(zip(*map(_numbers, rows[k + 2 :]))) if all(own)]
        words = [
            below[j]
            for j in numeric
            if j < len(below) and re.match(r"(?!NA$)[^\W\d]", below[j].strip())
        ]
        if len(rows) > k + 4 and numeric and len(set(words)) == len(numeric):
            raise SvyCausalError(
                f"{name} has {listing(map(repr, words), 3)} above its numbers, like a second "
                "header. Pass header= with the line of the names, and list any missing values in "
                "na=."
            )
        if k and any(_numbers(row)) and len(rows[k - 1]) == usual:
            warn(
                f"The column names of {name} were taken to be {listing(row, 4)}. If not, pass "
                "header=."
            )
        return k
    raise SvyCausalError(f"No row of {name} looks like column names. Pass header= with their line.")


def column_names(row: Cells, name: str) -> list[str]:
    names = [" ".join(cell.split()) or f"Unnamed: {k}" for k, cell in enumerate(row)]
    if twice := [each for each, count in Counter(names).items() if count > 1]:
        raise SvyCausalError(
            f"{name} has several columns named {listing(twice)}. Rename them in the file."
        )
    return names


def body_end(rows: Sequence[Cells], width: int) -> int:
    """How many of the table's last `rows` are data, and not a total or notes below it."""
    end = len(rows)
    while end and width > 1:
        row, first = rows[end - 1], _first(rows[end - 1])
        is_apart = len(row) < width or not all(map(filled, rows[max(end - 4, 0) : end - 1]))
        is_note = (
            filled(row) == 1
            and not is_number(first)
            and (is_apart or re.match(r"(?i)(source|note)s?:", first))
        )
        is_total = (
            _TOTAL.fullmatch(first) and sum(first in map(str.strip, each) for each in rows) == 1
        )
        if first and not is_note and not is_total:
            break
        end -= 1
    return end


def report_left_out(rows: Sequence[Cells], name: str) -> None:
    if notes := [repr(_first(row)[:40]) for row in rows if filled(row)]:
        warn(f"Left out the lines below the table in {name}: {listing(notes, 3)}.")


def _first(row: Cells) -> str:
    return next((cell.strip() for cell in row if cell.strip()), "")
