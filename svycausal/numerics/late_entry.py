"""How many rows are at risk as they enter and leave, and where they are too few for a curve."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.numerics.arrays import Array
from svycausal.numerics.survival import ProductLimit, RiskSets

FEW_AT_RISK = 10
ENOUGH_AT_RISK = 30
LARGE_STEP = 0.1  # of the curve's height, for one row's event


@dataclass(frozen=True, eq=False)
class Cohort:
    """One curve's sorted entries and exits, with its hazard at each event time."""

    entries: Array
    exits: Array
    times: Array
    hazards: Array
    events: Array  # the count at each time

    @classmethod
    def of(cls, entry: Array, exit: Array, event: Array, weights: Array) -> Cohort:
        sets = RiskSets.of(entry, exit, event)
        hazards = ProductLimit.of(sets, weights).hazards
        events = sets.failing(np.ones(len(exit)))
        return cls(np.sort(entry), np.sort(exit), sets.times, hazards, events)

    def at_risk(self, times: Array) -> Array:
        """Count the rows that entered before each time, and did not leave before it."""
        return np.searchsorted(self.entries, times) - np.searchsorted(self.exits, times)

    @cached_property
    def _entry_times(self) -> Array:
        return np.unique(self.entries)

    @cached_property
    def _at_risk_after_entry(self) -> Array:
        """The count at risk just after each distinct time of entry."""
        return self.at_risk(np.nextafter(self._entry_times, np.inf))

    @property
    def peak(self) -> int:
        """The most rows that are ever at risk together."""
        return int(self._at_risk_after_entry.max())

    @property
    def peak_time(self) -> float:
        """The time of entry at which the count at risk first reaches its peak."""
        return float(self._entry_times[self._at_risk_after_entry.argmax()])

    def filled_by(self, count: float) -> float:
        """Return the time from which, up to the peak, at least `count` rows are at risk."""
        before_peak = self._entry_times[self._entry_times <= self.peak_time]
        return float(before_peak[self.at_risk(before_peak) < count][-1])

    @cached_property
    def gaps(self) -> Array:
        """The stretches in which nobody is at risk, as a row of start and end for each."""
        is_gap = self.exits[:-1] < self.entries[1:]
        return np.column_stack([self.exits[:-1][is_gap], self.entries[1:][is_gap]])

    @cached_property
    def is_premature(self) -> Array:
        """The mask of the large steps that a few rows make before many others have entered."""
        peak_from_each_entry = np.r_[
            np.maximum.accumulate(self._at_risk_after_entry[::-1])[::-1], 0
        ]
        later_peak = peak_from_each_entry[np.searchsorted(self._entry_times, self.times)]
        is_large = (self.hazards >= LARGE_STEP * self.events) | (self.hazards >= 0.5)
        is_outgrown = later_peak >= 2 * self.at_risk(self.times)
        return (is_large & is_outgrown) | ((self.hazards == 1) & (later_peak > 0))

    def share_failed(self, times: Array) -> Array:
        """Return the risk up to each time, without the premature steps, which would swamp it."""
        curve = np.r_[1, np.cumprod(np.where(self.is_premature, 1, 1 - self.hazards))]
        return 1 - curve[np.searchsorted(self.times, times, side="right")]

    def summed(self, steps: Array, times: Array) -> Array:
        """Sum `steps`, a value for each event time, up to each of the `times`."""
        return np.r_[0, np.cumsum(steps)][np.searchsorted(self.times, times, side="right")]
