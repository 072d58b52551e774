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
RULE_CHARACTERS = " \t-="  # of which a ruled line is drawn
_TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


def count_filled(row: Cells) -> int:
    """Count the cells that are not blank."""
    return len([cell for cell in row if cell.strip()])


def is_data(row: Cells, header: Cells) -> bool:
    """Return whether a row is neither empty, a ruled line, nor the header again."""
    if not row or row == header:
        return False
    # The first cell usually settles it, which saves joining the rest.
    return bool(row[0].strip(RULE_CHARACTERS) or "".join(row).strip(RULE_CHARACTERS))


def _are_numbers(row: Cells) -> list[bool]:
    return [is_number(cell.strip()) for cell in row]


def find_header(rows: Sequence[Cells], file_name: str) -> int:
    """Return the index of the row of column names.

    That is the first row that fills most of the table's width, or that has numbers right below it.
    """
    width = _table_width(rows)
    usual_length, _ = Counter(map(len, rows)).most_common(1)[0]
    for index, row in enumerate(rows):
        if row[0].startswith("# ") or len(row) < usual_length - 1:
            continue
        below = rows[index + 1] if index + 1 < len(rows) else []
        is_sparse_header = (
            len(row) == usual_length
            and count_filled(row[1:]) > 0
            and (width == 2 or any(_are_numbers(below)))
        )
        if count_filled(row) <= width / 2 and not is_sparse_header:
            continue
        _refuse_numbers_as_header(row, file_name)
        _refuse_second_header(below, rows[index + 2 :], file_name)
        if index > 0 and any(_are_numbers(row)) and len(rows[index - 1]) == usual_length:
            warn(
                f"The column names of {file_name} were taken to be {listing(row, 4)}. If not, pass "
                "header=."
            )
        return index
    raise SvyCausalError(
        f"No row of {file_name} looks like column names. Pass header= with their line."
    )


def _table_width(rows: Sequence[Cells]) -> int:
    """Count the columns that several rows use, up to the count of cells in the fullest row."""
    uses = Counter(position for row in rows for position, cell in enumerate(row) if cell.strip())
    shared_columns = [position for position, count in uses.items() if count > 1]
    fullest = max(map(count_filled, rows))
    return max(min(fullest, len(shared_columns)), 1)


def _refuse_numbers_as_header(row: Cells, file_name: str) -> None:
    if all(is_number(cell.strip()) or cell.strip() in MISSING for cell in row):
        raise SvyCausalError(
            f"{file_name} starts with numbers where its column names should be. Add the names, or "
            "pass header= with their line and sep= with the delimiter; if it is fixed-width, "
            "pass layout=."
        )


def _refuse_second_header(row: Cells, later_rows: Sequence[Cells], file_name: str) -> None:
    """Raise if the `row` below the header has a different word above each column of numbers."""
    columns = zip(*map(_are_numbers, later_rows))
    numeric = [position for position, are_numbers in enumerate(columns) if all(are_numbers)]
    above_numbers = [row[position] for position in numeric if position < len(row)]
    words = [cell for cell in above_numbers if re.match(r"(?!NA$)[^\W\d]", cell.strip())]
    if len(later_rows) > 2 and numeric and len(set(words)) == len(numeric):
        raise SvyCausalError(
            f"{file_name} has {listing(map(repr, words), 3)} above its numbers, like a second "
            "header. Pass header= with the line of the names, and list any missing values in na=."
        )


def column_names(row: Cells, file_name: str) -> list[str]:
    """Return the header's names, with their spaces tidied and blanks named as pandas names them."""
    names = [" ".join(cell.split()) or f"Unnamed: {k}" for k, cell in enumerate(row)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise SvyCausalError(
            f"{file_name} has several columns named {listing(repeated)}. Rename them in the file."
        )
    return names


def count_data_rows(rows: Sequence[Cells], width: int) -> int:
    """Count how many of the table's last `rows` are data, and not a total or notes below it."""
    count = len(rows)
    if width <= 1:  # a note would look like any other row
        return count
    while count > 0 and _is_below_table(rows, count - 1, width):
        count -= 1
    return count


def _is_below_table(rows: Sequence[Cells], index: int, width: int) -> bool:
    """Return whether the row at `index` is blank, a note, or the only row of totals."""
    row = rows[index]
    first = _first_filled(row)
    if not first:
        return True
    if count_filled(row) == 1 and not is_number(first):
        follows_blank = not all(map(count_filled, rows[max(index - 3, 0) : index]))
        if len(row) < width or follows_blank or re.match(r"(?i)(source|note)s?:", first):
            return True
    if not _TOTAL.fullmatch(first):
        return False
    rows_with_this_word = [cells for cells in rows if first in map(str.strip, cells)]
    return len(rows_with_this_word) == 1


def report_left_out(rows: Sequence[Cells], file_name: str) -> None:
    """Warn that these rows below the table were not read, unless all are blank."""
    if notes := [repr(_first_filled(row)[:40]) for row in rows if count_filled(row)]:
        warn(f"Left out the lines below the table in {file_name}: {listing(notes, 3)}.")


def _first_filled(row: Cells) -> str:
    """Return the first cell that is not blank, or "" if all are."""
    return next((cell.strip() for cell in row if cell.strip()), "")
