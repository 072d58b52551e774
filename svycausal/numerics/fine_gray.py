"""Fine and Gray's risk sets, in which a row stays after it has failed from a competing cause."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from svycausal.numerics.arrays import Array
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.survival import ProductLimit, RiskSets, running_sums


@dataclass(frozen=True, eq=False)
class SubdistributionSets(RiskSets):
    """A row that failed otherwise at T is at risk at a later t with weight G(t-) / G(T-).

    G is the weighted product-limit estimate of not being censored, within each of the `strata`.
    The factor splits into one for the time and one for the row, so no row is ever repeated.
    """

    competing: Array  # the positions of those rows
    strata: Array
    censoring: RiskSets  # in which being censored is the event
    weights: Array

    @classmethod
    def of_causes(
        cls, exit: Array, event: Array, competing: Array, strata: Array | None, weights: Array
    ) -> SubdistributionSets:
        """Find the sets of rows that all enter at the start. `event` and `competing` are masks."""
        entry = np.full(len(exit), -1.0)
        sets = RiskSets.of(entry, exit, event, strata)
        failed = event | competing
        # At a tie the failures leave first, so they are not at risk of censoring then.
        last_at_risk = np.where(failed, np.nextafter(exit, -np.inf), exit)
        censoring = RiskSets.of(entry, last_at_risk, ~failed, strata)
        codes = np.zeros(len(exit), dtype=np.intp) if strata is None else strata
        return cls(
            sets.times, sets.enter, sets.leave, event, np.flatnonzero(competing), codes, censoring,
            weights,
        )  # fmt: skip

    def reweighted(self, weights: Array) -> SubdistributionSets:
        return replace(self, weights=weights)

    def thinned(self, rows: Array, weights: Array) -> SubdistributionSets:
        # Counts of event times stand for the times, and put each other exit after its last event.
        exit = self.leave[rows] + 0.5 * ~self.event[rows]
        competing = np.isin(rows, self.competing)
        return self.of_causes(exit, self.event[rows], competing, self.strata[rows], weights)

    @cached_property
    def _uncensored(self) -> ProductLimit:
        return ProductLimit.of(self.censoring, self.weights)

    @cached_property
    def _factors(self) -> tuple[Array, Array]:
        """G(t-) at each event time, and 1 / G(T-) for each row that failed otherwise."""
        hazards = self._uncensored.hazards
        # A hazard of 1 ends its stratum, so no later time needs it.
        by_row = np.exp(self.censoring.accumulated(np.log1p(-np.where(hazards == 1, 0, hazards))))
        return by_row[self._row_of_each_time], 1 / by_row[self.competing]

    @cached_property
    def _row_of_each_time(self) -> Array:
        """For each event time, a row that fails then."""
        failing = np.flatnonzero(self.event)
        rows = np.empty(len(self), dtype=np.intp)
        rows[self.leave[failing] - 1] = failing
        return rows

    def _after_competing(self, sets: RiskSets) -> RiskSets:
        """Return the competing rows as at risk from their exit to their stratum's last time."""
        ends = np.zeros(self.strata.max() + 1, dtype=np.intp)
        np.maximum.at(ends, self.strata, sets.leave)
        rows = self.competing
        no_event = np.zeros(len(rows), dtype=bool)
        return RiskSets(sets.times, sets.leave[rows], ends[self.strata[rows]], no_event)

    @cached_property
    def lingering(self) -> RiskSets:
        """The event times at which the competing rows are still at risk."""
        return self._after_competing(self)

    def at_risk(self, values: Array, matrix: ModelMatrix | None = None) -> Array:
        by_time, by_row = self._factors
        rows = self.competing
        columns = None if matrix is None else matrix.take(rows)
        sums = self.lingering.at_risk(values[rows] * by_row, columns)
        sums *= by_time if matrix is None else by_time[:, None]
        sums += super().at_risk(values, matrix)
        return sums

    def accumulated(self, steps: Array) -> Array:
        by_time, by_row = self._factors
        sums = super().accumulated(steps)
        sums[self.competing] += by_row * self.lingering.accumulated(by_time * steps)
        return sums

    def accumulated_columns(self, scores: Array, steps: Array) -> Influence:
        by_time, by_row = self._factors
        rows = self.competing
        later_scores = np.zeros(len(scores))
        later_scores[rows] = scores[rows] * by_row
        ends = self.leave.copy()
        ends[rows] = self.lingering.leave
        later = RiskSets(self.times, self.leave, ends, self.event)
        return super().accumulated_columns(scores, steps) + later.accumulated_columns(
            later_scores, by_time[:, None] * steps
        )

    def through_censoring(
        self, weighted_risks: Array, matrix: ModelMatrix, hazards: Array, means: Array
    ) -> Influence:
        """Return the influence on the score through G.

        The factor 1 - c(u) of a censoring time u is in the weight of each row j with T_j <= u, at
        each event time t > u. So the score's derivative in its log is minus
        q(u) = sum_j sum_t w_j r_j G(t-) / G(T_j-) (x_j - mean x(t)) hazard(t).
        `means` are mean x(t) hazard(t).
        """
        censoring = self.censoring
        if not len(censoring) or not len(self.competing):
            return Influence(matrix.width)
        by_time, by_row = self._factors
        earlier = self._after_competing(censoring)
        risks = weighted_risks[self.competing] * by_row
        rows = self._row_of_each_time
        later = RiskSets(censoring.times, censoring.enter[rows], censoring.leave[rows], rows < 0)
        # The derivative of log(1 - c) in w_i is -(C_i - Y_i c) / (R - d), as for any such curve.
        uncensored = self._uncensored
        steps = uncensored.per_survivor * uncensored.hazards
        later_hazards = (steps * later.at_risk(by_time * hazards))[:, None]
        earlier_risks = (steps * earlier.at_risk(risks))[:, None]
        x = matrix.take(self.competing)
        running = np.zeros((len(censoring) + 1, matrix.width))
        # A few columns at a time, since without ties each such table is as large as the data.
        for columns in np.array_split(np.arange(matrix.width), math.ceil(matrix.width / 10)):
            q = earlier.at_risk(risks, x.select(columns)) * later_hazards
            q -= earlier_risks * later.at_risk(by_time, ModelMatrix.of(means[:, columns]))
            running[1:, columns[0] : columns[-1] + 1] = running_sums(q)
        # One table serves both terms: a row's own jump is the last step of its sum, over c.
        jumps = self.weights * censoring.at_event(1 / uncensored.hazards)
        by_code = [
            (jumps - self.weights, censoring.leave),
            (-jumps, np.maximum(censoring.leave - 1, 0)),
        ]
        if not censoring.all_enter_at_once:
            by_code.append((self.weights, censoring.enter))
        terms = (Influence.of(x, ModelMatrix.lookup(codes, running)) for x, codes in by_code)
        return sum(terms, Influence(matrix.width))
