"""Times that differ only by rounding, as 0.1 + 0.2 and 0.3 do, are one time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from svycausal.numerics.arrays import Array

OF_TYPICAL_TIME = 1.5e-8  # the square root of a double's precision
OF_TIME_ITSELF = 1e-13


@dataclass(frozen=True, eq=False)
class DistinctTimes:
    """The rising `values` that are left after tying, and the gap that made a tie."""

    values: Array
    tolerance: float

    def aligned(self, times: Array) -> Array:
        """Move each time to the one in the data that it differs from by rounding, if any does."""
        if not len(self.values):
            return times
        slack = np.maximum(self.tolerance, OF_TIME_ITSELF * np.abs(times))
        below = np.searchsorted(self.values, times + slack, side="right") - 1
        nearest = self.values[np.maximum(below, 0)]
        return np.where(np.abs(times - nearest) <= slack, nearest, times)


class TiedTimes(NamedTuple):
    times: Array
    distinct: DistinctTimes


def tie_times(times: Array) -> TiedTimes:
    """Give each run of times that rounding alone tells apart its least value, or else zero."""
    raw = _distinct_finite(times)
    if not len(raw):
        return TiedTimes(times, DistinctTimes(raw, 0.0))
    tolerance = OF_TYPICAL_TIME * _typical_time(raw)
    rising = np.where(np.abs(raw) <= tolerance, 0, raw)
    is_new = np.diff(rising, prepend=-np.inf) > np.maximum(tolerance, OF_TIME_ITSELF * rising)
    distinct = DistinctTimes(rising[is_new], tolerance)
    moved = np.flatnonzero(~is_new | (rising != raw))
    if not len(moved):
        return TiedTimes(times, distinct)
    # Few times move, so looking those up is quicker than finding the order of them all.
    targets = distinct.values[np.searchsorted(distinct.values, rising[moved], side="right") - 1]
    places = pd.Index(raw[moved]).get_indexer(times)
    rows = np.flatnonzero(places >= 0)
    tied = times.copy()
    tied[rows] = targets[places[rows]]
    return TiedTimes(tied, distinct)


def _distinct_finite(times: Array) -> Array:
    """Return the distinct finite times, in rising order."""
    rising = np.sort(times)
    rising = rising[np.searchsorted(rising, -np.inf, "right") : np.searchsorted(rising, np.inf)]
    is_first = np.ones(len(rising), dtype=bool)
    is_first[1:] = rising[1:] != rising[:-1]
    return rising[is_first]


def _typical_time(distinct: Array) -> float:
    """Return the median of the distinct positive times, a scale that no stray code can move.

    Calendar times lie far from their origin, so the scale is never more than the range.
    """
    positive = distinct[np.searchsorted(distinct, 0, side="right") :]
    if not len(positive):
        return 0.0
    return float(min(positive[len(positive) // 2], distinct[-1] - distinct[0]))
