"""Comparisons of numbers, levels and dates. The result is 1, 0 or NaN for each row."""

import operator
import re
from typing import Any

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError
from svycausal.formula.values import Factor, as_numbers, is_missing
from svycausal.numerics.arrays import Array

_TESTS = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le,
    ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


def compare(symbol: str, left: Any, right: Any, labels: tuple[str, str], on_new_data: bool) -> Any:
    if isinstance(right, Factor) and not isinstance(left, Factor):
        symbol, left, right = _MIRRORED.get(symbol, symbol), right, left
        labels = labels[1], labels[0]
    if isinstance(left, Factor) and left.holds_dates:
        return _numbers(symbol, _instants(left), _instants(right))
    if isinstance(left, Factor) and isinstance(right, Factor):
        if symbol in ("==", "!=") or (left.ordered and left.levels == right.levels):
            holds = _TESTS[symbol](left.codes, right.with_levels(left.levels).codes)
            return np.where(is_missing(left) | is_missing(right), np.nan, holds)
    elif isinstance(left, Factor) and np.isscalar(right):
        return _with_level(symbol, left, right, labels[0], on_new_data)
    if isinstance(left, str) or isinstance(right, str):
        raise SvyCausalError("a numeric column is compared with quoted text. Use its numeric code.")
    return _numbers(symbol, as_numbers(left, labels[0]), as_numbers(right, labels[1]))


def _numbers(symbol: str, left: Any, right: Any) -> Any:
    holds = np.where(np.isnan(left) | np.isnan(right), np.nan, _TESTS[symbol](left, right))
    return holds if holds.ndim else float(holds)


def _with_level(symbol: str, factor: Factor, level: Any, label: str, on_new_data: bool) -> Array:
    test, is_equality = _TESTS[symbol], symbol in ("==", "!=")
    numeric = not any(isinstance(each, str) for each in (level, *factor.levels))
    if numeric and (not factor.ordered or list(factor.levels) == sorted(factor.levels)):
        # Python compares whole numbers exactly, however long they are.
        return factor.per_row([test(each, level) for each in factor.levels])
    if not is_equality and not factor.ordered:
        return _numbers(symbol, as_numbers(factor, label), as_numbers(level, label))
    absent = is_equality and (on_new_data or numeric) and factor.find(level) is None
    position = -1 if absent else factor.position(level, label)
    return factor.per_row(test(np.arange(len(factor.levels)), position))


def _instants(value: Any) -> Any:
    """Microseconds on the clock, for dates or for text such as '2021-01-31'."""
    if isinstance(value, Factor) and value.holds_dates:
        stamps = pd.DatetimeIndex(value.levels).tz_localize(None)
        return value.per_row(stamps.as_unit("us").asi8)
    if not isinstance(value, str) or not re.match(r"\d{4}-\d\d?-\d\d?\b", value):
        raise SvyCausalError("compare a date with another, or with text such as '2021-01-31'.")
    return float(pd.DatetimeIndex([value]).tz_localize(None).as_unit("us").asi8[0])
