"""Parsing columns of text as numbers. A column's values never depend on another column."""

from __future__ import annotations

import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from svycausal.errors import SvyCausalError, listing, warn
from svycausal.formula.values import LONGEST_EXACT, level_label
from svycausal.io.request import Request

ArrowArray = Any  # Arrow has no types
Texts = ArrowArray  # of strings

MISSING = ("", "NA", ".")
_PADDING = " \t\u00a0\u200b\ufeff"
# Elsewhere these could be real categories, so they mean missing only among numbers.
_MISSING_AMONG_NUMBERS = (
    r"(?i)^(n/?a|n\.a\.|nan|null|<na>|#n/a|#\w+(/0)?[!?]|\.\.+|\.[a-z]|none|[-\x{2013}\x{2014}]+)$"
)
_MISSING_OR_ZERO = r"(?i)^(none|[-\x{2013}\x{2014}]+)$"
_TICKED_ANSWERS = r"^[1-9]\d?(,[1-9]\d?)?$|^\d+$"  # as "1,2" lists the answers that were ticked


def _number_pattern(decimal_mark: str, thousands_mark: str) -> str:
    """Return the pattern of a number as people write it, with any sign, currency or exponent."""
    separator = f"[{thousands_mark} '\u2019\u00a0\u202f]"
    whole = rf"(\d+|[1-9]\d{{0,2}}({separator}\d{{3}})+)"
    digits = rf"({whole}([{decimal_mark}]\d*)?|[{decimal_mark}]\d+)"
    sign_and_currency = "[-+\u2212]?[$€£]?"
    return rf"^{sign_and_currency}\s?-?{digits}([eE][-+]?\d+)?(\s?€)?$"


# The pattern of a number under each decimal mark
_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


@lru_cache(4096)  # a survey's cells repeat
def is_number(text: str) -> bool:
    """Return whether the text is a number under either decimal mark."""
    return any(re.match(pattern, text, re.ASCII) for pattern in _NUMBER.values())


@dataclass(frozen=True, eq=False)
class Reading:
    """A column's values, and what they say of the file's decimal mark.

    The column may prove a mark, or its values may rest on an assumed one. The doubt is then a
    separator that could mark "thousands", or a comma that could make a "list".
    """

    values: np.ndarray | pd.Series
    proven_mark: str = ""
    assumed_mark: str = ""
    doubt: Literal["", "thousands", "list"] = ""
    text: Texts = None  # kept if the numbers are in doubt, or if the column is one of codes
    remark: str = ""  # a warning, which follows the column's name


def parse_columns(table: dict[str, Texts], request: Request, sep: str) -> pd.DataFrame:
    """Parse each column as numbers where it can be, and empty `table` to free its memory.

    Other columns can confirm a doubtful reading, or have it refused, but never alter it.
    """
    names = list(table)

    def read(name: str) -> Reading:
        return _read_column(name, table.pop(name), request, sep)

    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        readings = dict(zip(names, pool.map(read, names)))
    proven_marks = {reading.proven_mark for reading in readings.values() if reading.proven_mark}
    columns = {}
    for name, reading in readings.items():
        columns[name] = reading.values
        remark = reading.remark
        if reading.doubt and not _is_confirmed(reading, proven_marks, sep):
            example = _doubtful_cell(reading)
            if reading.doubt == "thousands":
                raise SvyCausalError(
                    f"In {request.name}, {example!r} in the column {name} may have a "
                    "decimal mark or a thousands separator. Pass decimal='.' or decimal=','."
                )
            columns[name] = _text_series(reading.text)
            remark = (
                f"stays text, as {example!r} may list several answers. For numbers, pass "
                "decimal=','"
            )
        if remark:
            warn(f"In {request.name}, the column {name} {remark}.")
    return pd.DataFrame(columns, copy=False)


def _is_confirmed(reading: Reading, proven_marks: set[str], sep: str) -> bool:
    """Return whether a doubtful reading's decimal mark can be trusted.

    It can if other columns prove that mark alone, or if it is the usual mark with this delimiter
    and they do not prove only the other.
    """
    if proven_marks == {reading.assumed_mark}:
        return True
    if proven_marks and reading.assumed_mark not in proven_marks:
        return False
    if reading.doubt == "list":
        return sep == ";" and reading.assumed_mark == ","
    return sep != ";" and reading.assumed_mark == "." and "." in _doubtful_cell(reading)


def _text_series(text: Texts) -> pd.Series:
    """Return the text as a Series, with NaN rather than None for a missing value."""
    series = text.to_pandas()
    return series.where(series.notna(), np.nan) if series.dtype == object else series


def _doubtful_cell(reading: Reading) -> str:
    """Return the column's first cell that has a point or a comma."""
    return _matching(reading.text, "[.,]")[0].as_py()


def _read_column(name: str, text: Texts, request: Request, sep: str) -> Reading:
    """Read one column: quickly if its numbers are plain, and otherwise after tidying its cells."""
    missing = [level_label(value) for value in request.missing_values(name)]
    if name not in request.text and request.decimal != ",":
        reading = _read_plain_numbers(
            _with_nulls(text, missing) if missing else text, is_mark_known=bool(request.decimal)
        )
        if reading is not None:
            return reading
    text = _with_nulls(pc.utf8_trim(text, _PADDING), [*MISSING, *missing])
    if name in request.text:
        return Reading(_text_series(text))
    return _read_formatted_numbers(text, request.decimal, sep)


def _read_formatted_numbers(text: Texts, stated_mark: str | None, sep: str) -> Reading:
    """Read numbers that have separators, currencies or words for missing; or else read words."""
    distinct = pc.unique(text).drop_null()
    candidates = _not_matching(distinct, _MISSING_AMONG_NUMBERS)
    possible_marks = [stated_mark] if stated_mark else [".", ","]
    fitting_marks = [mark for mark in possible_marks if _all_match(candidates, _NUMBER[mark])]
    if not fitting_marks or (len(distinct) and not len(candidates)):
        return _read_words(text, distinct, candidates)
    both_fit = len(fitting_marks) == 2
    # Where both marks fit, a separator is taken for the decimal mark, but for a comma in a CSV.
    if not both_fit:
        mark = fitting_marks[0]
    elif sep != "," and len(_matching(candidates, ",")):
        mark = ","
    else:
        mark = "."
    plain = pc.replace_substring(candidates, "\u2212", "-")
    plain = pc.replace_substring_regex(plain, f"[^-0-9eE{mark}]", "")
    plain = pc.replace_substring(plain, ",", ".")
    reading = _read_plain_numbers(plain.take(pc.index_in(text, candidates)), is_mark_known=True)
    if reading is None:
        return Reading(_text_series(text))
    if reading.text is not None:  # a column of codes
        return Reading(_text_series(text), remark=reading.remark)
    remark = ""
    if maybe_zero := _matching(distinct, _MISSING_OR_ZERO).to_pylist():
        remark = (
            f"has {listing(map(repr, maybe_zero))}, which was read as missing. If it means zero, "
            "pass text= and recode it"
        )
    values = reading.values
    if stated_mark or not len(_matching(candidates, "[.,]")):
        return Reading(values, remark=remark)
    if both_fit:
        return Reading(values, assumed_mark=mark, doubt="thousands", text=text, remark=remark)
    if mark == "," and _all_match(candidates, _TICKED_ANSWERS):
        return Reading(values, assumed_mark=mark, doubt="list", text=text, remark=remark)
    return Reading(values, proven_mark=mark, remark=remark)


def _read_plain_numbers(text: Texts, *, is_mark_known: bool) -> Reading | None:
    """Read numbers as a program writes them, which Arrow parses. Return None for any others."""
    numbers = _cast_to_numbers(text)
    if numbers is None:
        return None
    is_integer = pa.types.is_integer(numbers.type)
    if is_integer and len(_matching(text[:100], "^0[xX]")):  # Arrow would read hexadecimal
        return None
    low, high = (extreme.as_py() or 0 for extreme in pc.min_max(numbers).values())
    needs_doubles = not is_integer or numbers.null_count > 0
    if needs_doubles and max(-low, high) >= LONGEST_EXACT and _all_match(text, r"^\d+$"):
        return Reading(_text_series(text), text=text)  # identifiers that doubles would merge
    if pair := _codes_that_would_merge(text, numbers):
        remark = f"stays text, since {pair[0]!r} and {pair[1]!r} would be one number"
        return Reading(_text_series(text), text=text, remark=remark)
    # Copied into NumPy's memory, since Arrow's cannot be written to
    values = np.concatenate([chunk.to_numpy(zero_copy_only=False) for chunk in numbers.chunks])
    if is_integer or is_mark_known:
        return Reading(values)
    fits_decimal_comma = _all_match(text[:100], _NUMBER[","]) and _all_match(text, _NUMBER[","])
    if fits_decimal_comma:
        if len(_matching(text, r"\.")):
            return Reading(values, assumed_mark=".", doubt="thousands", text=text)
        return Reading(values)
    return Reading(values, proven_mark=".") if np.isfinite(values).any() else None


def _cast_to_numbers(text: Texts) -> ArrowArray | None:
    """Return the text as integers, or else as doubles, or None if Arrow can parse it as neither."""
    for number_type in (pa.int64(), pa.float64()):
        try:
            text[:100].cast(number_type)  # fails quickly
            return text.cast(number_type)
        except pa.ArrowInvalid:
            continue
    return None


def _codes_that_would_merge(text: Texts, numbers: ArrowArray) -> list[str]:
    """Return two spellings of one number, such as 01 and 1 or 1.1 and 1.10, in a column of codes.

    The list is empty if there are none, or if the column does not look like codes.
    """
    is_integer = pa.types.is_integer(numbers.type)
    code_pattern = r"^\d+$" if is_integer else r"^\d{1,15}\.\d{1,3}$"
    if not _all_match(text[:100], code_pattern):
        return []
    if is_integer:
        is_padded = pc.and_(pc.starts_with(text, "0"), pc.greater(pc.binary_length(text), 1))
    else:
        is_padded = pc.ends_with(text, "0")
    padded_numbers = pc.unique(numbers.filter(is_padded))
    if not len(padded_numbers):
        return []
    spellings = pc.unique(text.filter(pc.is_in(numbers, padded_numbers)))
    if len(spellings) == len(padded_numbers) or not _all_match(text, code_pattern):
        return []
    by_number = spellings.to_pandas().groupby(spellings.cast(numbers.type).to_numpy())
    clashing = by_number.filter(lambda group: len(group) > 1)
    return sorted(clashing, key=float)[:2]


def _read_words(text: Texts, distinct: Texts, candidates: Texts) -> Reading:
    """Read a column as Booleans or as text, with a remark if it is mostly numbers.

    `candidates` are the `distinct` cells, less those that would mean missing among numbers.
    """
    if _all_match(distinct, "(?i)^(true|false)$"):
        booleans = pc.equal(pc.utf8_lower(text), "true").to_pandas()
        return Reading(booleans.where(booleans.notna(), np.nan))
    words = _not_matching(candidates, "|".join(_NUMBER.values()))
    is_mostly_numbers = len(distinct) - len(words) > max(len(words), 2)
    if not is_mostly_numbers:
        return Reading(_text_series(text))
    if len(words):
        cause = f"{listing(map(repr, words[:50].to_pylist()), 3)}; list missing values in na="
    else:
        cause = "both decimal marks; correct the file"
    return Reading(_text_series(text), remark=f"stays text because of {cause}")


def _with_nulls(text: Texts, missing: list[str]) -> Texts:
    """Return the text with a null for each cell that is in `missing`."""
    is_missing = pc.is_in(text, pa.array(missing, text.type))
    return pc.if_else(is_missing, pa.scalar(None, text.type), text)


def _matching(text: Texts, pattern: str) -> Texts:
    """Return the cells in which the pattern occurs."""
    return text.filter(pc.match_substring_regex(text, pattern))


def _not_matching(text: Texts, pattern: str) -> Texts:
    """Return the cells in which the pattern does not occur."""
    return text.filter(pc.invert(pc.match_substring_regex(text, pattern)))


def _all_match(text: Texts, pattern: str) -> bool:
    """Return whether the pattern occurs in every cell that is not null."""
    return pc.all(pc.match_substring_regex(text, pattern), min_count=0).as_py()
