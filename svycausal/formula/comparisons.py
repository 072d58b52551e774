"""Comparisons of numbers, levels and dates. The result is 1, 0 or NaN for each row."""

import operator
import re
from typing import cast

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError
from svycausal.formula.values import Evaluated, Factor, Numeric, Scalar, as_numbers, is_missing

_TESTS = {
    "==": operator.eq, "!=": operator.ne, "<": operator.lt, "<=": operator.le,
    ">": operator.gt, ">=": operator.ge,
}  # fmt: skip
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}


def compare(
    symbol: str, left: Evaluated, right: Evaluated, labels: tuple[str, str], on_new_data: bool
) -> Numeric:
    """Return 1, 0 or NaN for `left symbol right`. `labels` name the two sides in messages."""
    left_label, right_label = labels
    if isinstance(right, Factor) and not isinstance(left, Factor):  # put the factor on the left
        symbol = _MIRRORED.get(symbol, symbol)
        left, right = right, left
        left_label, right_label = right_label, left_label
    if isinstance(left, Factor) and left.holds_dates:
        return _compare_numbers(symbol, _microseconds(left), _microseconds(right))
    if isinstance(left, Factor) and isinstance(right, Factor):
        if symbol in ("==", "!=") or (left.ordered and left.levels == right.levels):
            holds = _TESTS[symbol](left.codes, right.with_levels(left.levels).codes)
            return np.where(is_missing(left) | is_missing(right), np.nan, holds)
    elif isinstance(left, Factor) and np.isscalar(right):
        return _compare_with_level(symbol, left, cast(Scalar, right), left_label, on_new_data)
    if isinstance(left, str) or isinstance(right, str):
        raise SvyCausalError("a numeric column is compared with quoted text. Use its numeric code.")
    return _compare_numbers(symbol, as_numbers(left, left_label), as_numbers(right, right_label))


def _compare_numbers(symbol: str, left: Numeric, right: Numeric) -> Numeric:
    """Return 1 or 0, or NaN where either side is missing."""
    holds = np.where(np.isnan(left) | np.isnan(right), np.nan, _TESTS[symbol](left, right))
    return holds if holds.ndim else float(holds)


def _compare_with_level(
    symbol: str, factor: Factor, level: Scalar, label: str, on_new_data: bool
) -> Numeric:
    """Compare a factor with one level: by value for numbers, and otherwise by position.

    A level that the factor lacks is refused, unless == or != seeks a number or is on new data.
    """
    test = _TESTS[symbol]
    is_equality = symbol in ("==", "!=")
    is_numeric = not any(isinstance(value, str) for value in (level, *factor.levels))
    if is_numeric and (not factor.ordered or list(factor.levels) == sorted(factor.levels)):
        # Python compares whole numbers exactly, however long they are.
        return factor.per_row([test(value, level) for value in factor.levels])
    if not is_equality and not factor.ordered:
        return _compare_numbers(symbol, as_numbers(factor, label), as_numbers(level, label))
    may_be_absent = is_equality and (on_new_data or is_numeric)
    is_absent = may_be_absent and factor.find(level) is None
    position = -1 if is_absent else factor.position(level, label)
    return factor.per_row(test(np.arange(len(factor.levels)), position))


def _microseconds(value: Evaluated) -> Numeric:
    """Return the microseconds on the local clock, for dates or for text such as '2021-01-31'."""
    if isinstance(value, Factor) and value.holds_dates:
        stamps = pd.DatetimeIndex(value.levels).tz_localize(None)
        return value.per_row(stamps.as_unit("us").asi8)
    if not isinstance(value, str) or not re.match(r"\d{4}-\d\d?-\d\d?\b", value):
        raise SvyCausalError("compare a date with another, or with text such as '2021-01-31'.")
    return float(pd.DatetimeIndex([value]).tz_localize(None).as_unit("us").asi8[0])
