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
FEW_TIMES = 2000  # which stay in cache, so that a search needs no sort


@dataclass(frozen=True, eq=False)
class RiskSets:
    """Each stratum's event `times` in turn. Row i is at risk at those in [enter_i, leave_i)."""

    times: Array
    enter: Array
    leave: Array
    event: Array

    @classmethod
    def of(cls, entry: Array, exit: Array, event: Array, strata: Array | None = None) -> RiskSets:
        """Find the distinct event times, and each row's entry and exit as a count of them."""
        times = np.unique(exit[event])
        leave = _times_passed(times, exit)
        enter = _times_passed(times, entry)
        if strata is None:
            return cls(times, enter, leave, event)
        # Give each stratum its own stretch of counts, and keep those at which it has an event.
        stride = len(times) + 1
        enter = strata * stride + enter
        leave = strata * stride + leave
        event_keys = np.unique(leave[event])
        enter = np.searchsorted(event_keys, enter, side="right")
        leave = np.searchsorted(event_keys, leave, side="right")
        return cls(times[event_keys % stride - 1], enter, leave, event)

    def __len__(self) -> int:
        return len(self.times)

    @cached_property
    def all_enter_at_once(self) -> bool:
        return not self.enter.any()

    def failing(self, values: Array, matrix: ModelMatrix | None = None) -> Array:
        """Sum `values`, or values * matrix, over the events at each time."""
        return self._sums_by_code(self.leave, values * self.event, matrix)[1:]

    def at_risk(self, values: Array, matrix: ModelMatrix | None = None) -> Array:
        """Sum `values`, or values * matrix, over those at risk at each time."""
        changes = self._sums_by_code(self.leave, values, matrix)
        if not self.all_enter_at_once:
            changes -= self._sums_by_code(self.enter, values, matrix)
        running_sums(changes[::-1])  # in place, from the last time back
        return changes[1:]

    def accumulated(self, steps: Array) -> Array:
        """Return each row's sum of `steps` over the times at which it is at risk."""
        running = from_zero(np.cumsum(steps))
        return running[self.leave] - (0 if self.all_enter_at_once else running[self.enter])

    def accumulated_columns(self, scores: Array, steps: Array) -> Influence:
        """Return `accumulated` for each column of `steps`, times each row's score."""
        running = running_sums(from_zero(steps))
        sums = Influence.of(scores, ModelMatrix.lookup(self.leave, running))
        if not self.all_enter_at_once:
            sums += Influence.of(-scores, ModelMatrix.lookup(self.enter, running))
        return sums

    def reweighted(self, weights: Array) -> RiskSets:
        """Return the sets under a replicate's weights, on which only Fine and Gray's depend."""
        return self

    def thinned(self, rows: Array, weights: Array) -> RiskSets:
        """Return the sets of some of the rows, which have these weights."""
        return RiskSets.of(self.enter[rows], self.leave[rows], self.event[rows])

    def through_censoring(
        self, weighted_risks: Array, matrix: ModelMatrix, hazards: Array, means: Array
    ) -> Influence:
        """Return the influence on a Cox score through any weights for censoring."""
        return Influence(matrix.width)

    def at_event(self, values: Array) -> Array:
        """Return each row's value at the time of its event, or 0 if it has none."""
        return from_zero(values)[self.leave] * self.event

    def _sums_by_code(self, codes: Array, values: Array, matrix: ModelMatrix | None) -> Array:
        if matrix is None:
            return np.bincount(codes, values, len(self) + 1).astype(float, copy=False)  # if no rows
        return matrix.totals(values, codes, len(self) + 1)


def _times_passed(times: Array, points: Array) -> Array:
    """Count the rising `times` that are at or before each point."""
    if not len(times) or points.max() < times[0]:
        return np.zeros(len(points), dtype=np.intp)
    if len(times) <= FEW_TIMES:
        return np.searchsorted(times, points, side="right")
    order = argsort(points)  # searching in order is several times as quick
    counts = np.empty(len(points), dtype=np.intp)
    counts[order] = np.searchsorted(times, points[order], side="right")
    return counts


def running_sums(values: Array) -> Array:
    """Take cumulative sums down the rows, in place and in blocks that stay in cache."""
    carried = 0
    for rows in row_blocks(len(values), 4 * values[0].size):
        block = values[rows]
        block[0] += carried
        carried = np.cumsum(block, axis=0, out=block)[-1]
    return values


def from_zero(values: Array) -> Array:
    """Add a first row of zeros, so that a count of event times indexes the result."""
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
        failing = sets.failing(weights)
        at_risk = sets.at_risk(weights)
        hazards = np.divide(failing, at_risk, out=np.zeros(len(sets)), where=failing != 0)
        is_last = np.abs(hazards - 1) < 1 - EVERYONE
        if not sets.all_enter_at_once:  # then the weight at risk is a difference, and loses digits
            counted = (weights != 0) * 1.0
            is_last |= (sets.at_risk(counted) == sets.failing(counted)) & (failing != 0)
        hazards[is_last] = 1
        has_step = (failing != 0) & ~is_last
        per_survivor = np.divide(1, at_risk - failing, out=np.zeros(len(sets)), where=has_step)
        return cls(sets, hazards, per_survivor, np.r_[1, np.cumprod(1 - hazards)])

    def at(self, times: Array) -> Array:
        """Return the height of the curve at each time."""
        return self.curve[np.searchsorted(self.sets.times, times, side="right")]

    @property
    def has_ended(self) -> bool:
        """Whether everyone has failed, so that the curve is known for ever."""
        return bool(self.curve[-1] == 0)

    def estimate(self, times: Array, scale: Array) -> Estimate:
        """Return S at rising times, with `scale` times its weight derivatives for influence."""
        heights = self.at(times)
        return Estimate(heights, self.log_influence(times, scale).scaled(heights))

    def risk(self, times: Array, scale: Array) -> Estimate:
        return 1 - self.estimate(times, scale)

    def log_influence(self, times: Array, scale: Array) -> Influence:
        """Return the influence on log S at rising times."""
        jumps = self.sets.at_event(self.per_survivor)
        return martingale_sums(self.sets, times, -scale, jumps, self.hazards * self.per_survivor)

    def restricted_mean(self, times: Array, scale: Array) -> Estimate:
        """Return the area under the curve up to each time.

        A step of the curve moves all the area to its right.
        """
        sets = self.sets
        areas = []
        slopes = []
        for time in times:
            rectangles = self.curve * np.diff(np.r_[0, np.minimum(sets.times, time), time])
            areas_after_step = np.cumsum(rectangles[:0:-1])[::-1]
            steps = areas_after_step * self.per_survivor
            areas.append(rectangles.sum())
            slopes.append(scale * (sets.accumulated(steps * self.hazards) - sets.at_event(steps)))
        return Estimate(np.array(areas), Influence.from_array(np.column_stack(slopes)))


@dataclass(frozen=True, eq=False)
class CumulativeIncidence:
    """Aalen and Johansen's F(t): the sum to t of S(s-) h1(s), for one cause's hazards h1 = d1 / R.

    S is the `survival` from every cause. With M1 = N1 - Y h1 for this cause, and M = N - Y h,
    d F(t) / d w_i is the sum to t of S(s-) M1 / R - (F(t) - F(s)) M / (R - d).
    """

    survival: ProductLimit
    is_cause: Array  # the mask of the rows that fail from this cause
    hazards: Array
    per_row_at_risk: Array  # S(s-) / R
    curve: Array  # after 0, 1, 2... times of failure

    @classmethod
    def of(cls, survival: ProductLimit, is_cause: Array, weights: Array) -> CumulativeIncidence:
        sets = survival.sets
        failing = sets.failing(weights * is_cause)
        inverse = np.divide(1, sets.at_risk(weights), out=np.zeros(len(sets)), where=failing != 0)
        before = survival.curve[:-1]
        curve = from_zero(np.cumsum(before * failing * inverse))
        if abs(curve[-1] - 1) < 1 - EVERYONE:
            curve[curve == curve[-1]] = 1
        return cls(survival, is_cause, failing * inverse, before * inverse, curve)

    @property
    def has_ended(self) -> bool:
        return self.survival.has_ended

    def at(self, times: Array) -> Array:
        """Return the height of the curve at each time."""
        return self.curve[np.searchsorted(self.survival.sets.times, times, side="right")]

    def estimate(self, times: Array, scale: Array) -> Estimate:
        """Return F at rising times, with `scale` times its weight derivatives for influence."""
        survival = self.survival
        sets = survival.sets
        # Gather the terms without F(t). What is left is F(t) times the influence on log S.
        of_any_cause = self.curve[1:] * survival.per_survivor
        jumps = sets.at_event(self.per_row_at_risk) * self.is_cause + sets.at_event(of_any_cause)
        steps = self.per_row_at_risk * self.hazards + of_any_cause * survival.hazards
        heights = self.at(times)
        influence = martingale_sums(sets, times, scale, jumps, steps)
        return Estimate(heights, influence + survival.log_influence(times, scale).scaled(heights))

    def risk(self, times: Array, scale: Array) -> Estimate:
        return self.estimate(times, scale)


def martingale_sums(
    sets: RiskSets, times: Array, scale: Array, jumps: Array, steps: Array
) -> Influence:
    """Return for each row, up to each of the rising times, its jump less the steps while at risk.

    A row's jump comes at its exit, and there is a step at each event time. All are times `scale`.
    """
    passed = np.searchsorted(sets.times, times, side="right")
    running = from_zero(np.cumsum(steps))
    # Row j of this table is for those whose follow-up ends just before the j-th time.
    is_over = np.triu(np.ones((len(times) + 1, len(times))))

    def follow_up(counts: Array, scores: Array, jumps: Array | float) -> Influence:
        """Return the sums of rows that are at risk at the first `counts` event times."""
        bins = np.searchsorted(passed, counts)
        ended = ModelMatrix.lookup(bins, is_over)
        ongoing = ModelMatrix.lookup(bins, (1 - is_over) * running[passed])
        return Influence.of(scores * (jumps - running[counts]), ended) + Influence.of(
            -scores, ongoing
        )

    influence = follow_up(sets.leave, scale, jumps)
    if not sets.all_enter_at_once:  # take off the time before each row entered
        influence += follow_up(sets.enter, -scale, 0.0)
    return influence
