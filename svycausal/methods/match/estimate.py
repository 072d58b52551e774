"""The matched groups' means, and each row's influence on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.methods.match.baseline import Baseline
from svycausal.methods.match.search import Matching, Options
from svycausal.methods.match.transfer import Transfer
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.propensity.adjust import Gap, regression_gap
from svycausal.propensity.study import Study


@dataclass(frozen=True, eq=False)
class Estimator:
    """`own` is the weight of each focal row that found a match, `borrowed` that of the matches."""

    study: Study
    options: Options
    matching: Matching
    covariates: ModelMatrix
    own: Array
    borrowed: Array
    transfers: dict[bool, Transfer]

    @classmethod
    def of(cls, study: Study, options: Options, matching: Matching) -> Estimator:
        weights, links = study.analysis.sample.weights, matching.links.values()
        own = weights * np.any([each.matched(len(weights)) for each in links], axis=0)
        places = matching.by_score, matching.cells, study.score.index
        transfers = {
            side: Transfer.of(options.transfer, each, weights, *places)
            for side, each in matching.links.items()
        }
        borrowed = np.sum([each.control_weights() for each in transfers.values()], axis=0)
        return cls(study, options, matching, study.outcome_model.matrix, own, borrowed, transfers)

    @cached_property
    def final(self) -> Array:
        return self.own + self.borrowed

    def regression(self, factors: Array | float = 1.0) -> Gap:
        outcomes = [outcome.values for outcome in self.study.outcomes]
        return regression_gap(
            self.covariates, self.study.analysis.groups.first, outcomes, self.final * factors
        )

    def means(self, gap: Gap, factors: Array | float = 1.0, *, full: bool = False) -> Estimate:
        """Each group's mean of y - x'b, plus the target's mean of x'b.

        Unless `full`, the final weights count as fixed, as in a regression on the matched rows.
        """
        first, target = self.study.analysis.groups.first, self.own * factors
        final = self.final * factors
        weights = {True: final * first, False: final * ~first}
        centre = self.covariates.tdot(target) / target.sum()
        shifts = {side: centre - self.covariates.tdot(w) / w.sum() for side, w in weights.items()}
        means, small_sample = [], full and self.study.adjustment.terms
        shrinkage = gap.fits[0].shrinkage() if small_sample else 0.0
        for fit, residual in zip(gap.fits, gap.residuals):
            slopes = fit.estimate()[:-1]
            predicted = self.covariates.dot(slopes.value)
            common, rest = mean(target, predicted), fit.y - predicted
            for side in (True, False):
                level = mean(weights[side], rest) + common
                level = level.plus_influence(slopes.influence @ shifts[side])
                if full and (not side) in self.matching.links:
                    level = level.plus_influence(self._through_matching(side, residual, shrinkage))
                means.append(level)
        return stack(means)

    def cost_of_transfer(self, y: Array) -> tuple[float, float]:
        """How much the matches' own weights, which transfer ignores, would move the effect.

        It is their weighted mean of the outcome's residual given the covariates. The second
        number is a rough standard error.
        """
        first = self.study.analysis.groups.first
        weights = self.study.analysis.sample.weights
        shift = variance = 0.0
        for seeker in self.matching.links:
            rows = np.flatnonzero(self.borrowed * (first != seeker))
            fit = fit_glm(self.study.model.matrix.take(rows), y[rows], self.borrowed[rows])
            share = self.borrowed[rows].sum() / self.own.sum()
            terms = (
                share
                * fit.weights
                * (weights[rows] / (fit.weights @ weights[rows]) - 1)
                * fit.residuals
            )
            shift = shift + terms.sum() * (-1 if seeker else 1)
            variance = variance + terms @ terms
        return shift, variance**0.5

    def _through_matching(self, side: bool, residual: Array, shrinkage: Array | float) -> Influence:
        """What matching adds to the influence on the mean of the group that lends its rows.

        A match is there because its focal row was drawn. So the part of its outcome that the
        matching fixes moves to that row, and the rest varies with the score's coefficients.
        """
        study = self.study
        members = study.analysis.groups.first == side
        weights = study.analysis.sample.weights
        lent = self.borrowed * members
        baseline = Baseline.of(study, self.options, self.matching, members, lent)
        rows, (fixed, predicted) = baseline.rows, np.zeros((2, len(lent)))
        fixed[rows], predicted[rows] = baseline.split(residual, lent)
        transfer, usual = self.transfers[not side], np.zeros(len(lent))
        if transfer.rescaling is not None:
            usual[rows] = baseline.fit(weights[rows], np.ones(len(rows)), rows)
        moved = transfer.moved(fixed, residual, usual)
        size = self.final @ members
        influence = Influence.from_array((moved + lent * shrinkage * (residual - fixed)) / size)
        takes_all = not self.options.replace and not len(baseline.spare)
        if self.options.distance == "mahalanobis" or takes_all:
            return influence
        return influence + study.score.influence(
            (-1 if side else 1) / size * lent * (residual - predicted)
        )
