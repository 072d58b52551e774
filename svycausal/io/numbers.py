"""From columns of text to numbers. A column's values never depend on another column."""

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

Texts = Any  # an Arrow array of strings

MISSING = ("", "NA", ".")
_PADDING = " \t\u00a0\u200b\ufeff"
# Elsewhere these could be real categories, so they mean missing only among numbers.
_NO_NUMBER = (
    r"(?i)^(n/?a|n\.a\.|nan|null|<na>|#n/a|#\w+(/0)?[!?]|\.\.+|\.[a-z]|none|[-\x{2013}\x{2014}]+)$"
)
_OR_ZERO = r"(?i)^(none|[-\x{2013}\x{2014}]+)$"
_TICKED = r"^[1-9]\d?(,[1-9]\d?)?$|^\d+$"  # as "1,2" lists the answers that were ticked


def _number_pattern(point: str, group: str) -> str:
    whole = rf"(\d+|[1-9]\d{{0,2}}([{group} '" + "\u2019\u00a0\u202f" + r"]\d{3})+)"
    return (
        "^[-+\u2212]?[$€£]?" + rf"\s?-?({whole}([{point}]\d*)?|[{point}]\d+)([eE][-+]?\d+)?(\s?€)?$"
    )


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


@lru_cache(4096)  # a survey's cells repeat
def is_number(text: str) -> bool:
    return any(re.match(pattern, text, re.ASCII) for pattern in _NUMBER.values())


@dataclass(frozen=True, eq=False)
class Reading:
    """A column's values under the decimal mark `shown`, which it shows for certain or `needs`.

    The doubt is a separator that could mark "thousands", or a comma that could make a "list".
    """

    values: Any
    shown: str = ""
    needs: str = ""
    doubt: Literal["", "thousands", "list"] = ""
    text: Texts = None
    remark: str = ""


def typed(table: dict[str, Texts], request: Request, sep: str) -> pd.DataFrame:
    """Other columns can confirm a doubtful reading, or have it refused, but never alter it."""
    with ThreadPoolExecutor(pa.cpu_count()) as pool:
        each = pool.map(lambda key: _read(key, table.pop(key), request, sep), names := list(table))
        readings = dict(zip(names, each))
    shown, columns = {each.shown for each in readings.values()} - {""}, {}
    for key, reading in readings.items():
        usual = {"list": "," if sep == ";" else "", "thousands": "" if sep == ";" else "."}
        is_usual = reading.needs == usual.get(reading.doubt) and (
            reading.doubt == "list" or "." in _example(reading)
        )
        columns[key], remark = reading.values, reading.remark
        if (
            reading.doubt
            and shown != {reading.needs}
            and not (is_usual and (not shown or reading.needs in shown))
        ):
            if reading.doubt == "thousands":
                raise SvyCausalError(
                    f"In {request.name}, {_example(reading)!r} in the column {key} may have a "
                    "decimal mark or a thousands separator. Pass decimal='.' or decimal=','."
                )
            columns[key] = _series(reading.text)
            remark = (
                f"stays text, as {_example(reading)!r} may list several answers. For numbers, pass "
                "decimal=','"
            )
        if remark:
            warn(f"In {request.name}, the column {key} {remark}.")
    return pd.DataFrame(columns, copy=False)


def _series(text: Texts) -> pd.Series:
    series = text.to_pandas()
    return series.where(series.notna(), np.nan) if series.dtype == object else series  # not None


def _example(reading: Reading) -> str:
    return _matching(reading.text, "[.,]")[0].as_py()


def _read(key: str, text: Texts, request: Request, sep: str) -> Reading:
    spelt = [level_label(each) for each in request.missing(key)]
    if key not in request.text and request.decimal != ",":
        reading = _plain(_blanked(text, spelt) if spelt else text, is_stated=bool(request.decimal))
        if reading is not None:
            return reading
    text = _blanked(pc.utf8_trim(text, _PADDING), [*MISSING, *spelt])
    if key in request.text:
        return Reading(_series(text))
    distinct = pc.unique(text).drop_null()
    candidates = distinct.filter(pc.invert(pc.match_substring_regex(distinct, _NO_NUMBER)))
    marks = [mark for mark in request.decimal or ".," if _all_match(candidates, _NUMBER[mark])]
    if not marks or (len(distinct) and not len(candidates)):
        return _words(text, distinct, candidates)
    # Where both marks fit, a separator is taken for the decimal mark, but for a comma in a CSV.
    mark = (
        ","
        if marks[-1] == ","
        and (len(marks) == 1 or (sep != "," and len(_matching(candidates, ","))))
        else "."
    )
    digits = pc.replace_substring_regex(
        pc.replace_substring(candidates, "\u2212", "-"), f"[^-0-9eE{mark}]", ""
    )
    at = pc.index_in(text, candidates)
    reading = _plain(pc.replace_substring(digits, ",", ".").take(at), is_stated=True)
    if reading is None or reading.text is not None:
        return Reading(_series(text), remark=reading.remark if reading else "")
    remark = ""
    if unsure := _matching(distinct, _OR_ZERO).to_pylist():
        remark = (
            f"has {listing(map(repr, unsure))}, which was read as missing. If it means zero, pass "
            "text= and recode it"
        )
    if request.decimal or not len(_matching(candidates, "[.,]")):
        return Reading(reading.values, remark=remark)
    if len(marks) == 2 or (mark == "," and _all_match(candidates, _TICKED)):
        doubt: Literal["thousands", "list"] = "thousands" if len(marks) == 2 else "list"
        return Reading(reading.values, needs=mark, doubt=doubt, text=text, remark=remark)
    return Reading(reading.values, shown=mark, remark=remark)


def _plain(text: Texts, *, is_stated: bool) -> Reading | None:
    """Numbers as a program writes them, which Arrow parses; or None."""
    for kind in (pa.int64(), pa.float64()):
        try:
            text[:100].cast(kind)  # fails quickly
            numbers = text.cast(kind)
            break
        except pa.ArrowInvalid:
            continue
    else:
        return None
    low, high = (end.as_py() or 0 for end in pc.min_max(numbers).values())
    if pa.types.is_integer(kind) and len(_matching(text[:100], "^0[xX]")):
        return None
    is_inexact = max(-low, high) >= LONGEST_EXACT and (
        numbers.null_count or pa.types.is_floating(kind)
    )
    if is_inexact and _all_match(text, r"^\d+$"):
        return Reading(_series(text), text=text)  # identifiers that doubles would merge
    if pair := _merged_codes(text, numbers):
        remark = f"stays text, since {pair[0]!r} and {pair[1]!r} would be one number"
        return Reading(_series(text), text=text, remark=remark)
    # Copied into NumPy's memory, since Arrow's cannot be written to
    values = np.concatenate([each.to_numpy(zero_copy_only=False) for each in numbers.chunks])
    if pa.types.is_integer(kind) or is_stated:
        return Reading(values)
    if _all_match(text[:100], _NUMBER[","]) and _all_match(text, _NUMBER[","]):
        has_point = len(_matching(text, r"\."))
        return (
            Reading(values, needs=".", doubt="thousands", text=text)
            if has_point
            else Reading(values)
        )
    return Reading(values, shown=".") if np.isfinite(values).any() else None


def _merged_codes(text: Texts, numbers: Texts) -> list[str]:
    """Two spellings of one number, such as 01 and 1 or 1.1 and 1.10, in a column of codes."""
    is_whole = pa.types.is_integer(numbers.type)
    if not _all_match(text[:100], code := r"^\d+$" if is_whole else r"^\d{1,15}\.\d{1,3}$"):
        return []
    is_padded = (
        pc.and_(pc.starts_with(text, "0"), pc.greater(pc.binary_length(text), 1))
        if is_whole
        else pc.ends_with(text, "0")
    )
    padded = pc.unique(numbers.filter(is_padded))
    alike = pc.unique(text.filter(pc.is_in(numbers, padded))) if len(padded) else padded
    if len(alike) == len(padded) or not _all_match(text, code):
        return []
    spellings = alike.to_pandas()
    same = spellings.groupby(alike.cast(numbers.type).to_numpy()).filter(lambda own: len(own) > 1)
    return sorted(same, key=float)[:2]


def _words(text: Texts, distinct: Texts, candidates: Texts) -> Reading:
    if _all_match(distinct, "(?i)^(true|false)$"):
        truth = pc.equal(pc.utf8_lower(text), "true").to_pandas()
        return Reading(truth.where(truth.notna(), np.nan))
    words = candidates.filter(
        pc.invert(pc.match_substring_regex(candidates, "|".join(_NUMBER.values())))
    )
    remark = ""
    if len(distinct) - len(words) > max(len(words), 2):
        cause = f"{listing(map(repr, words[:50].to_pylist()), 3)}; list missing values in na="
        remark = (
            "stays text because of "
            f"{cause if len(words) else 'both decimal marks; correct the file'}"
        )
    return Reading(_series(text), remark=remark)


def _blanked(text: Texts, missing: list[str]) -> Texts:
    return pc.if_else(
        pc.is_in(text, pa.array(missing, text.type)), pa.scalar(None, text.type), text
    )


def _matching(text: Texts, pattern: str) -> Texts:
    return text.filter(pc.match_substring_regex(text, pattern))


def _all_match(text: Texts, pattern: str) -> bool:
    return pc.all(pc.match_substring_regex(text, pattern), min_count=0).as_py()
