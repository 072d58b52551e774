"""Risk sets and the product-limit estimate, by sorts and cumulative sums."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.numerics.arrays import Array, argsort, row_blocks
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix

EVERYONE = 1 - 1e-12  # a hazard


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Each stratum's event `times` in turn. Row i is at risk at those in [enter_i, leave_i)."""

    times: Array
    enter: Array
    leave: Array
    event: Array

    @classmethod
    def of(cls, entry: Array, exit: Array, event: Array, strata: Array | None = None) -> RiskSets:
        times = np.unique(exit[event])
        order = argsort(exit)  # searching in order is several times as quick
        leave = np.empty(len(exit), dtype=np.intp)
        leave[order] = np.searchsorted(times, exit[order], side="right")
        enter = np.searchsorted(times, entry, side="right")
        if strata is None:
            return cls(times, enter, leave, event)
        enter, leave = (strata * (len(times) + 1) + each for each in (enter, leave))
        keys = np.unique(leave[event])
        enter, leave = (np.searchsorted(keys, each, side="right") for each in (enter, leave))
        return cls(times[keys % (len(times) + 1) - 1], enter, leave, event)

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def all_enter_at_once(self) -> bool:
        return not self.enter.any()

    def failing(self, values: Array, matrix: ModelMatrix | None = None) -> Array:
        """At each time, the sum of `values`, or of values * matrix, over the events."""
        return self._sums(self.leave, values * self.event, matrix)[1:]

    def at_risk(self, values: Array, matrix: ModelMatrix | None = None) -> Array:
        """The same over those at risk."""
        changes = self._sums(self.leave, values, matrix)
        if not self.all_enter_at_once:
            changes -= self._sums(self.enter, values, matrix)
        running_sums(changes[::-1])
        return changes[1:]

    def accumulated(self, steps: Array) -> Array:
        """For each row, the sum of `steps` over the times at which it is at risk."""
        running = from_zero(np.cumsum(steps))
        return running[self.leave] - (0 if self.all_enter_at_once else running[self.enter])

    def at_event(self, values: Array) -> Array:
        """For each row, the value at the time of its event, or 0."""
        return from_zero(values)[self.leave] * self.event

    def _sums(self, codes: Array, values: Array, matrix: ModelMatrix | None) -> Array:
        if matrix is None:
            return np.bincount(codes, values, len(self) + 1)
        return matrix.totals(values, codes, len(self) + 1)


def running_sums(values: Array) -> Array:
    """Down the rows and in place, in blocks that stay in cache."""
    carried = 0
    for rows in row_blocks(len(values), 4 * values[0].size):
        block = values[rows]
        block[0] += carried
        carried = np.cumsum(block, axis=0, out=block)[-1]
    return values


def from_zero(values: Array) -> Array:
    """With a first row of zeros, so that a count of event times indexes it."""
    return np.concatenate([np.zeros((1, *values.shape[1:])), values])


@dataclass(frozen=True, eq=False)
class ProductLimit:
    """S(t) is the product of 1 - h over the event times up to t, for the hazards h = d / R.

    d is the weight that fails and R the weight at risk. With N_i marking row i's event and Y_i its
    being at risk, d log S(t) / d w_i is minus the sum to t of (N_i - Y_i h) / (R - d).
    """

    sets: RiskSets
    hazards: Array
    per_survivor: Array  # 1 / (R - d)
    curve: Array  # after 0, 1, 2... event times

    @classmethod
    def of(cls, sets: RiskSets, weights: Array) -> ProductLimit:
        failing, at_risk = sets.failing(weights), sets.at_risk(weights)
        hazards = np.divide(failing, at_risk, out=np.zeros(len(sets)), where=failing != 0)
        is_last = np.abs(hazards - 1) < 1 - EVERYONE
        hazards[is_last], moves = 1, (failing != 0) & ~is_last
        per_survivor = np.divide(1, at_risk - failing, out=np.zeros(len(sets)), where=moves)
        return cls(sets, hazards, per_survivor, np.r_[1, np.cumprod(1 - hazards)])

    def at(self, times: Array) -> Array:
        return self.curve[np.searchsorted(self.sets.times, times, side="right")]

    def survival(self, times: Array, scale: Array) -> Estimate:
        """At rising times, with `scale` times the derivatives in the weights for its influence."""
        sets, passed = self.sets, np.searchsorted(self.sets.times, times, side="right")
        running = from_zero(np.cumsum(self.hazards * self.per_survivor))
        # Row j of this table is for those whose follow-up ends just before the j-th time.
        is_over = np.triu(np.ones((len(times) + 1, len(times))))
        ends = [(sets.leave, scale, sets.at_event(self.per_survivor))]
        ends += [(sets.enter, -scale, np.zeros(1))] * (not sets.all_enter_at_once)
        influence = Influence(len(times))
        for counts, signed, jumps in ends:
            bins = np.searchsorted(passed, counts)
            influence += Influence.of(
                signed * (running[counts] - jumps), ModelMatrix.lookup(bins, is_over)
            )
            influence += Influence.of(
                signed, ModelMatrix.lookup(bins, (1 - is_over) * running[passed])
            )
        return Estimate(self.curve[passed], influence.scaled(self.curve[passed]))

    def restricted_mean(self, times: Array, scale: Array) -> Estimate:
        """The area under the curve up to each time. A step moves all the area to its right."""
        sets, areas, slopes = self.sets, [], []
        for time in times:
            pieces = self.curve * np.diff(np.r_[0, np.minimum(sets.times, time), time])
            steps = np.cumsum(pieces[:0:-1])[::-1] * self.per_survivor
            areas.append(pieces.sum())
            slopes.append(scale * (sets.accumulated(steps * self.hazards) - sets.at_event(steps)))
        return Estimate(np.array(areas), Influence.from_array(np.column_stack(slopes)))
