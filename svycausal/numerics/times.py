"""Times that differ only by rounding, as 0.1 + 0.2 and 0.3 do, are one time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from svycausal.numerics.arrays import Array, argsort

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
    known = np.flatnonzero(np.isfinite(times))
    if not len(known):
        return TiedTimes(times, DistinctTimes(np.empty(0), 0.0))
    order = known[argsort(times[known])]
    rising = times[order]
    tolerance = OF_TYPICAL_TIME * _typical_time(rising)
    rising[np.abs(rising) <= tolerance] = 0
    is_new = np.diff(rising, prepend=-np.inf) > np.maximum(tolerance, OF_TIME_ITSELF * rising)
    distinct = rising[is_new]
    tied = times.copy()
    tied[order] = distinct[np.cumsum(is_new) - 1]
    return TiedTimes(tied, DistinctTimes(distinct, tolerance))


def _typical_time(rising: Array) -> float:
    """Return the median of the distinct positive times, a scale that no stray code can move.

    Calendar times lie far from their origin, so the scale is never more than the range.
    """
    positive = rising[(np.diff(rising, prepend=-np.inf) > 0) & (rising > 0)]
    if not len(positive):
        return 0.0
    return float(min(positive[len(positive) // 2], rising[-1] - rising[0]))
