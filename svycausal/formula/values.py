"""Columns of any dtype, read as doubles or as factors. Missing is NaN, or the code -1."""

from __future__ import annotations

import datetime
import numbers
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, counted, listing, suggestion
from svycausal.numerics.arrays import Array, renumber

_NUMBER_LIKE = re.compile(r"\s*[-+]?[$€£]?\s*[.,]?\d[\d.,]*([eE][-+]?\d+)?\s*%?\s*")
_NEGATIVE = re.compile(r"(?i)no|un|false|alive|living|surviv|censor|assumed alive|report|observ")
LONGEST_EXACT = 2**53  # beyond it, doubles merge whole numbers
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal", "boolean", "empty")


@dataclass(frozen=True, eq=False)
class Factor:
    """Codes into `levels`. It is `declared` if the user made it one, rather than held text."""

    codes: Array
    levels: tuple[Any, ...]
    declared: bool = True
    ordered: bool = False
    contrast: Any = None

    @property
    def labels(self) -> list[str]:
        return [level_label(level) for level in self.levels]

    def per_row(self, by_level: Sequence[Any] | Array, missing: Any = np.nan) -> Array:
        return np.append(np.asarray(by_level, dtype=type(missing)), missing)[self.codes]

    @property
    def holds_dates(self) -> bool:
        return bool(self.levels) and isinstance(self.levels[0], datetime.date)

    @cached_property
    def _positions(self) -> tuple[dict[Any, int], dict[str, int]]:
        by_value, by_label = (
            {key: k for k, key in reversed(list(enumerate(keys)))}
            for keys in (self.levels, self.labels)
        )
        return by_value, by_label

    def find(self, level: Any) -> int | None:
        """The position of a level, given as its value or its label."""
        by_value, by_label = self._positions
        if isinstance(level, Hashable) and level in by_value:
            return by_value[level]
        found = by_label.get(level_label(level))
        if found is None and isinstance(level, bool | np.bool_):
            return by_label.get(str(int(level)))
        return found

    def position(self, level: Any, owner: str) -> int:
        found = self.find(level)
        if found is None:
            raise SvyCausalError(
                f"{owner} has no level {level_label(level)!r}. {self.suggestion(level)}"
            )
        return found

    def suggestion(self, level: Any) -> str:
        return suggestion(level_label(level), map(level_label, self.levels[:1000]))

    def used(self) -> Array:
        """The codes that some row has."""
        return np.flatnonzero(np.bincount(self.codes + 1)[1:])

    def with_levels(self, levels: Sequence[Any]) -> Factor:
        """Recode to these levels; rows at any other become missing."""
        new = np.full(len(self.levels), -1)
        for position, level in enumerate(levels):
            if (old := self.find(level)) is not None:
                new[old] = position
        return replace(self, codes=self.per_row(new, -1), levels=tuple(levels))

    def compact(self) -> Factor:
        """Drop the levels that no row has. No row may be missing."""
        codes, used = renumber(self.codes, len(self.levels))
        return replace(self, codes=codes, levels=tuple(self.levels[k] for k in used))

    def mostly_numbers(self) -> bool:
        some = self.labels[:: max(len(self.levels) // 200, 1)]
        return sum(bool(_NUMBER_LIKE.fullmatch(label)) for label in some) > len(some) / 2


@dataclass(frozen=True, eq=False)
class Basis:
    """Several numeric columns from one variable, such as a spline."""

    columns: Array


Value: TypeAlias = Array | Factor | Basis


def level_label(level: Any) -> str:
    if isinstance(level, float | np.floating):
        return f"{level:.15g}"
    if isinstance(level, pd.Timestamp):
        return str(level).removesuffix(" 00:00:00")
    return str(level)


def take(value: Value, rows: Array | slice) -> Value:
    if isinstance(value, Factor):
        return replace(value, codes=value.codes[rows])
    return replace(value, columns=value.columns[rows]) if isinstance(value, Basis) else value[rows]


def is_missing(value: Value) -> Array:
    if isinstance(value, Factor):
        return value.codes < 0
    return np.isnan(value.columns.sum(axis=1) if isinstance(value, Basis) else value)


LARGEST = 1e60  # so that fourth powers, as in the variance of a variance, do not overflow


def checked_finite(label: str, value: Value) -> Value:
    if isinstance(value, Factor):
        return value
    numbers = value.columns if isinstance(value, Basis) else value[:, None]
    if not ((numbers > LARGEST).any() or (numbers < -LARGEST).any()):
        return value
    if infinite := np.isinf(numbers).any(axis=1).sum():
        raise SvyCausalError(
            f"{label} is infinite in {counted(infinite, 'row')}, as after the log of zero or "
            "a division by zero. Remove those rows with design.subset(...), or recode them."
        )
    raise SvyCausalError(
        f"{label} has values beyond {LARGEST:.0e}, which are too large to compute with. Rescale "
        "it, or recode them if they stand for missing values."
    )


def as_factor(value: Any) -> Factor:
    if isinstance(value, Factor):
        return value
    if not isinstance(value, np.ndarray):
        raise SvyCausalError("Only a single column can be used as a factor.")
    codes, levels = pd.factorize(value + 0.0, sort=True)  # the sum turns -0.0 into 0.0
    return Factor(codes, tuple(levels.tolist()))


def find_column(frame: pd.DataFrame, name: str) -> pd.Series:
    key: Any = name
    if name not in frame.columns:
        key = next((column for column in frame.columns if str(column) == name), None)
        if key is None:
            hint = suggestion(name, map(str, frame.columns))
            raise SvyCausalError(f"The data has no column {name!r}. {hint}")
    column = frame[key]
    if column.ndim > 1:
        raise SvyCausalError(
            f"{column.shape[1]} columns are named {name!r}. Rename or drop all but one."
        )
    return column


def read_column(column: pd.Series) -> Array | Factor:
    """The column's values, which may share its memory and must not be written to."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = column.cat.categories
        if categories.dtype.kind == "f":
            categories = _doubles(categories.to_series())
        levels = tuple(categories.tolist())
        texts = sum(isinstance(level, str) for level in levels)
        # read_stata makes such a mixture when only the missing codes have labels
        partly_labelled = 0 < texts < len(levels)
        codes = column.cat.codes.to_numpy().astype(np.intp)
        return Factor(codes, levels, not partly_labelled, bool(column.cat.ordered))
    if column.dtype.kind == "m":
        raise SvyCausalError(
            f"{column.name} holds durations. Derive a number from it first, such as the days."
        )
    numeric = pd.api.types.is_numeric_dtype(column.dtype) or column.dtype.kind == "b"
    if numeric or pd.api.types.infer_dtype(column) in _NUMERIC_OBJECTS:
        values = _doubles(column)
        if column.dtype.kind in "fb" or not _merges_values(column, values):
            return values
    codes, found = pd.factorize(column)
    return sorted_levels(Factor(codes, tuple(found.tolist()), declared=False))


def _merges_values(column: pd.Series, doubles: Array) -> bool:
    """Whether these are identifiers too long to stay distinct as doubles."""
    largest = max(np.fmax.reduce(doubles, initial=0), -np.fmin.reduce(doubles, initial=0))
    return bool(largest >= LONGEST_EXACT) and column.nunique() > pd.Series(doubles).nunique()


def sorted_levels(factor: Factor) -> Factor:
    """Numbers in order, then text in alphabetical order. Blank text becomes missing."""
    levels = factor.levels
    present = [k for k, level in enumerate(levels) if level_label(level).strip()]
    present.sort(key=lambda k: _sort_key(levels[k]))
    new = np.full(len(levels) + 1, -1)
    new[present] = np.arange(len(present))
    return replace(factor, codes=new[factor.codes], levels=tuple(levels[k] for k in present))


def _sort_key(level: Any) -> tuple[Any, str, str]:
    if isinstance(level, numbers.Real):
        return level, "", ""
    return np.inf, str(level).casefold(), str(level).swapcase()


def _doubles(column: pd.Series) -> Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "fiub":
        values = column.to_numpy(dtype=float)
        if column.dtype.kind != "f":
            return values
    else:
        values = column.to_numpy(dtype=float, na_value=np.nan)
    if column.dtype.kind == "f" and column.dtype.itemsize == 4:
        return _as_typed(values)
    # pandas.read_sas gives 16**-65 where the file has a zero
    false_zero = (values < 5.4e-79) & (values > 5.39e-79)
    return np.where(false_zero, 0.0, values) if false_zero.any() else values


def _as_typed(singles: Array) -> Array:
    """The decimals that single-precision values stand for, so that Stata's 1.85 is 1.85."""
    stored, typed = singles.astype(np.float32), singles
    with np.errstate(all="ignore"):
        magnitude = np.floor(np.log10(np.abs(stored))).astype(np.intp)
        for digits in (7, 6):
            scale = (10.0 ** np.arange(23)).take(digits - 1 - magnitude, mode="clip")
            rounded = np.rint(singles * scale) / scale
            typed = np.where(rounded.astype(np.float32) == stored, rounded, typed)
    return typed


def as_numbers(value: Any, label: str) -> Any:
    """Doubles for arithmetic; a factor qualifies only if its levels are numbers."""
    if isinstance(value, Factor):
        if all(isinstance(level, numbers.Real) for level in value.levels):
            return value.per_row(value.levels)
        raise SvyCausalError(not_numeric(value, label))
    if isinstance(value, str | list | Basis):
        raise SvyCausalError(f"{label} needs a number or a numeric column.")
    return float(value) if isinstance(value, int) else value


def not_numeric(factor: Factor, label: str) -> str:
    if factor.holds_dates:
        return (
            f"{label} holds dates, which can only be compared or used in factor(). Derive a "
            "number from it first, such as the year."
        )
    if not factor.mostly_numbers():
        return f"{label} must be numeric, but holds the categories {listing(factor.labels, 5)}."
    words = [repr(text) for text in factor.labels if not _NUMBER_LIKE.fullmatch(text)]
    among = f", among them {listing(words, 5)}" if words else f", such as {factor.labels[0]!r}"
    return (
        f"{label} holds numbers as text or as labels{among}. Convert the column with "
        "pandas.to_numeric, or wrap it in factor() if its values are categories."
    )


def conditions_for(column: str, factor: Factor) -> str:
    """Offer a condition for each level, since only the user knows which one is meant."""
    if all(isinstance(level, numbers.Real) for level in factor.levels):
        shown = [label for label in factor.labels if label != "0"]
    else:
        labels = sorted(factor.labels, key=lambda label: bool(_NEGATIVE.match(label)))
        shown = [repr(label) for label in labels]
    conditions = [f"{column} == {label}" for label in shown]
    if "0" in factor.labels and len(shown) > 1:
        conditions.insert(0, f"{column} != 0")
    return " or ".join(f'"{each}"' for each in conditions[:4]) + (
        " and so on" if conditions[4:] else ""
    )
