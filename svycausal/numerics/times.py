"""Times that differ only by rounding, as 0.1 + 0.2 and 0.3 do, are one time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svycausal.numerics.arrays import Array, argsort

OF_TYPICAL_TIME = 1.5e-8  # the square root of a double's precision
OF_TIME_ITSELF = 1e-13


@dataclass(frozen=True, eq=False)
class DistinctTimes:
    """These are the rising `values` that are left after tying, and the gap that made a tie."""

    values: Array
    tolerance: float

    def aligned(self, times: Array) -> Array:
        """Each time becomes the one in the data that it differs from by rounding, if any does."""
        if not len(self.values):
            return times
        slack = np.maximum(self.tolerance, OF_TIME_ITSELF * np.abs(times))
        below = np.searchsorted(self.values, times + slack, side="right") - 1
        nearest = self.values[np.maximum(below, 0)]
        return np.where(np.abs(times - nearest) <= slack, nearest, times)


def tie_times(times: Array) -> tuple[Array, DistinctTimes]:
    """Each run of times that rounding alone tells apart takes its least value, or else zero."""
    known = np.flatnonzero(np.isfinite(times))
    if not len(known):
        return times, DistinctTimes(np.empty(0), 0.0)
    order = known[argsort(times[known])]
    rising = times[order]
    tolerance = OF_TYPICAL_TIME * _typical_time(rising)
    rising[np.abs(rising) <= tolerance] = 0
    is_new = np.diff(rising, prepend=-np.inf) > np.maximum(tolerance, OF_TIME_ITSELF * rising)
    distinct, tied = rising[is_new], times.copy()
    tied[order] = distinct[np.cumsum(is_new) - 1]
    return tied, DistinctTimes(distinct, tolerance)


def _typical_time(rising: Array) -> float:
    """The median of the distinct times sets the scale, since no stray code can move it.

    Calendar times lie far from their origin, so the scale is never more than the range.
    """
    positive = rising[(np.diff(rising, prepend=-np.inf) > 0) & (rising > 0)]
    if not len(positive):
        return 0.0
    return float(min(positive[len(positive) // 2], rising[-1] - rising[0]))
