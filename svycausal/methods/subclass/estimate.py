"""Equations (4.1) and (4.4), and each row's influence on them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.methods.subclass.subclasses import Subclasses
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, means_by, stack, totals_by
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.trend import Trend
from svycausal.propensity.adjust import Confounded, regression_gap
from svycausal.propensity.scores import Score


@dataclass(frozen=True, eq=False)
class Within:
    """The subclasses' adjusted means, ordered by outcome, then group, then subclass."""

    means: Estimate
    residuals: Array  # outcomes x rows
    aliased: Array  # subclasses x columns


@dataclass(frozen=True, eq=False)
class Estimator:
    subclasses: Subclasses
    first: Array
    target: Array
    outcomes: list[Array]
    covariates: ModelMatrix

    def shares(self, weights: Array) -> Estimate:
        """Each subclass's share of the target population."""
        sizes = totals_by(self.subclasses.codes, len(self.subclasses), weights * self.target)
        return sizes / sizes.sum()

    def within(self, weights: Array, small_sample: bool = False) -> Within:
        """Regress each outcome on the group and the covariates, in each subclass."""
        codes = self.subclasses.codes
        count = len(self.subclasses)
        kept = self.subclasses.weights > 0
        residuals = np.zeros((len(self.outcomes), len(codes)))
        lever = np.zeros(len(codes))
        gaps, aliased = np.empty((len(self.outcomes), count)), []
        for k in range(count):
            rows = np.flatnonzero(kept & (codes == k))
            outcomes = [y[rows] for y in self.outcomes]
            try:
                gap = regression_gap(
                    self.covariates.take(rows), self.first[rows], outcomes, weights[rows]
                )
            except Confounded:
                raise SvyCausalError(
                    f"In subclass {k + 1}, with {len(rows):,} rows, the covariates determine the "
                    "group. Use fewer subclasses, or adjust for fewer covariates with adjust=."
                ) from None
            gaps[:, k], residuals[:, rows] = gap.values, gap.residuals
            lever[rows] = gap.lever * (1 + (gap.fits[0].shrinkage() if small_sample else 0))
            aliased.append(gap.aliased)
        members = ModelMatrix.lookup(codes, np.eye(count))
        in_target = weights * kept * self.target
        treated = means_by(codes, count, in_target, self.first.astype(float))
        means = []
        for y, values, residual in zip(self.outcomes, gaps, residuals):
            effect = Estimate(values, Influence.of(lever * residual, members))
            second = means_by(codes, count, in_target, y) - effect * treated
            means += [second + effect, second]
        return Within(stack(means), residuals, np.array(aliased))

    def overall(self, within: Within, score: Score, final: Array) -> Estimate:
        """The adjusted means, with the influence of the shares and of the score model."""
        count, shares = len(self.subclasses), self.shares(self.subclasses.weights)
        pairs = len(within.means) // count
        means = (within.means * shares[np.tile(np.arange(count), pairs)]) @ np.kron(
            np.eye(pairs), np.ones((count, 1))
        )
        slopes = [
            self._score_slopes(r, side, score, final)
            for r in within.residuals
            for side in (True, False)
        ]
        return means.plus_influence(score.influence(np.column_stack(slopes)))

    def _score_slopes(self, residual: Array, is_first: bool, score: Score, final: Array) -> Array:
        """How one group's adjusted mean moves with each row's index.

        Subclassification acts as a weight, P(target | score) / P(group | score), on the part of
        the outcome that the score does not predict.
        """
        members = self.first == is_first
        borrowed = (self.target & ~members).any()
        if not borrowed or score.fit is None:
            return np.zeros(len(residual))
        other = 1 - score.values if is_first else score.values
        pull = (
            final * members / final[members].sum() * (other if (self.target & members).any() else 1)
        )
        codes = self.subclasses.codes
        trend = Trend.fit(codes, len(self.subclasses), score.index, residual, pull)
        return (-1 if is_first else 1) * pull * (residual - trend.at(codes, score.index))


def paper_covariance(covariance: Array, count: int, adjusted: bool) -> Array:
    """Her formulas take the subclasses, and without adjustment the groups too, as independent."""
    position = np.arange(len(covariance))
    cell = position % (count if adjusted else 2 * count)
    return covariance * (cell[:, None] == cell)
