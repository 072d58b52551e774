"""Differences that are only rounding error, which a description must not take for variation."""

from __future__ import annotations

import numpy as np

from svycausal.numerics.arrays import Array, one_row_each
from svycausal.numerics.noise import CANCELLED, NOISE


def is_constant(values: Array) -> bool:
    """Tell whether the values differ by no more than rounding."""
    return bool(np.ptp(values) <= NOISE * np.abs(values).max())


def constants_by(groups: Array, count: int, values: Array) -> Array:
    """Return each group's one value, or NaN where its values differ by more than rounding."""
    examples = values[one_row_each(groups, count)]
    differs = np.abs(values - examples[groups]) > NOISE * np.abs(examples)[groups]
    return np.where(np.bincount(groups, differs, count) == 0, examples, np.nan)


def with_ties_restored(values: Array) -> Array:
    """Give one value to those that differ only by rounding, as 0.1 + 0.2 and 0.3 do."""
    if is_constant(values):
        return np.full(len(values), values.min())
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    is_new = gaps > CANCELLED * np.abs(ordered[1:])
    if not gaps[~is_new].any():
        return values
    distinct = ordered[np.r_[True, is_new]]
    merged = distinct[np.searchsorted(distinct, values, side="right") - 1]
    # A long chain of close values is no tie.
    return np.where(values - merged <= 4 * CANCELLED * np.abs(values), merged, values)
