"""Variation that is only rounding error, as in (x + 0.1) - x.

Whole numbers are exact, so long identifiers that differ in their last digit are never noise.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from svycausal.numerics.arrays import Array

# These are shares of the values' size, so that the units do not matter.
CANCELLED = 2e-15  # a few units in the last place
NOISE = 5e-13  # what arithmetic on somewhat larger numbers leaves
COARSE_NOISE = 1e-9  # what far larger numbers leave, which takes only a few values

LEVEL_DIGITS = 12  # so that a level made of noisy values near 0.1 is 0.1
FEW_VALUES = 64
ROWS_TO_GLANCE_AT = 256


def is_noisy_constant(values: Array) -> bool:
    """Return whether the known values differ, but by rounding error alone."""
    # A few rows usually settle it, and save a pass over them all.
    if _relative_range(values[:: max(len(values) // ROWS_TO_GLANCE_AT, 1)]) > COARSE_NOISE:
        return False
    relative_range = _relative_range(values)
    if not 0 < relative_range <= COARSE_NOISE or _are_whole(values):
        return False
    known = values[~np.isnan(values)]
    return relative_range <= NOISE or len(np.unique(known)) <= min(FEW_VALUES, len(known) / 4)


def without_noise(values: Array, rows: Array | None = None) -> Array:
    """Return the values, with one number in place of a noisy constant in the mask `rows`."""
    judged = values if rows is None else values[rows]
    if not is_noisy_constant(judged):
        return values
    is_replaced = ~np.isnan(values) if rows is None else ~np.isnan(values) & rows
    return np.where(is_replaced, _roundest(np.nanmin(judged), np.nanmax(judged)), values)


def has_cancelled(result: Array, terms: Sequence[Array]) -> bool:
    """Return whether a sum or difference is, in every row, only its terms' rounding error."""
    for rows in (slice(ROWS_TO_GLANCE_AT), slice(None)):
        size = sum(np.abs(term[rows]) for term in terms)
        if (np.abs(result[rows]) > CANCELLED * size).any():
            return False
    return not np.isinf(result).any() and not all(map(_are_whole, terms))


def merged_levels(rising: Array) -> Array:
    """Give one number to each run of distinct, rising values that rounding alone tells apart."""
    with np.errstate(invalid="ignore"):
        is_close = np.diff(rising) < NOISE * np.abs(rising[1:])
    if not is_close.any():
        return rising
    starts = np.flatnonzero(np.r_[True, ~is_close])
    lengths = np.diff(starts, append=len(rising))
    lows = rising[starts]
    highs = rising[starts + lengths - 1]
    with np.errstate(all="ignore"):
        slack = NOISE * np.abs(lows)
        scales = 10.0 ** (LEVEL_DIGITS - np.ceil(np.log10(np.abs(lows))))
        rounded = np.rint(lows * scales) / scales
        levels = np.where(np.abs(rounded - lows) <= slack, rounded, lows)
        is_tie = (lengths > 1) & (highs - lows <= slack)  # a long chain of close values is none
    is_tie &= np.logical_or.reduceat(rising != np.rint(rising), starts)
    return np.where(is_tie.repeat(lengths), levels.repeat(lengths), rising)


def _relative_range(values: Array) -> float:
    """Return the range of the known values over their size, which is infinite if they are."""
    low = float(np.fmin.reduce(values, initial=np.inf))
    high = float(np.fmax.reduce(values, initial=-np.inf))
    if low >= high:
        return 0.0
    size = max(-low, high)
    return (high - low) / size if size < np.inf else np.inf


def _are_whole(values: Array) -> bool:
    return not (np.abs(values - np.rint(values)) > 0).any()


def _roundest(low: float, high: float) -> float:
    """Return the number with the fewest digits that lies within one range of `low` to `high`."""
    middle = low + (high - low) / 2
    candidates = (float(f"{middle:.{digits}g}") for digits in range(1, 18))
    return next(number for number in candidates if abs(number - middle) <= 1.5 * (high - low))
