"""The matched groups' means, and each row's influence on them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.methods.match.search import Matching, Options
from svycausal.numerics.arrays import Array, combine_codes, group_means
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.trend import Trend
from svycausal.propensity.adjust import Gap, regression_gap
from svycausal.propensity.study import Study

ROWS_PER_BIN = 150
MOST_BINS = 20
FEWEST_FOR_A_MEAN = 5  # of an exact cell, or of tied scores


@dataclass(frozen=True, eq=False)
class Estimator:
    """`own` is the weight of each focal row that found a match, `borrowed` that of the matches."""

    study: Study
    options: Options
    matching: Matching
    covariates: ModelMatrix
    own: Array
    borrowed: Array

    @classmethod
    def of(cls, study: Study, options: Options, matching: Matching) -> Estimator:
        weights, links = study.analysis.sample.weights, matching.links.values()
        own = weights * np.any([each.matched(len(weights)) for each in links], axis=0)
        if options.transfer:
            borrowed = np.sum([each.received(weights) for each in links], axis=0)
        else:
            borrowed = weights * np.sum(
                [each.received(np.ones(len(weights))) for each in links], axis=0
            )
        return cls(study, options, matching, study.outcome_model.matrix, own, borrowed)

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
        first, weights = self.study.analysis.groups.first, self.study.analysis.sample.weights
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
            shift, variance = shift + terms.sum() * (-1 if seeker else 1), variance + terms @ terms
        return shift, variance**0.5

    def _through_matching(self, side: bool, residual: Array, shrinkage: Array | float) -> Influence:
        """What matching adds to the influence on the mean of the group that lends its rows.

        A match is there because its focal row was drawn. So the part of its outcome that the
        matching fixes moves to that row, and the rest varies with the score's coefficients.
        """
        study, links = self.study, self.matching.links[not side]
        members, weights = study.analysis.groups.first == side, study.analysis.sample.weights
        size = self.final @ members
        lent = self.borrowed * members / size
        fixed, predicted = self._baselines(members, residual, lent)
        if self.options.transfer:
            claimed = weights * links.match_means(fixed)
        else:
            claimed = links.match_means(weights * fixed)
        moved = Influence.from_array(
            claimed / size - lent * fixed + lent * shrinkage * (residual - fixed)
        )
        takes_all = not self.options.replace and lent[members & study.kept].all()
        if self.options.distance == "mahalanobis" or takes_all:
            return moved
        return moved + study.score.influence((-1 if side else 1) * lent * (residual - predicted))

    def _baselines(self, members: Array, residual: Array, lent: Array) -> tuple[Array, Array]:
        """For each match: what the matching fixes, and the residual's mean given the distance."""
        study, rows = self.study, np.flatnonzero(lent)
        rows = rows[np.argsort(study.score.index[rows])]
        values, weights, index = residual[rows], lent[rows], study.score.index[rows]
        if self.options.distance == "mahalanobis":
            points = study.model.matrix.take(rows)
            fixed = predicted = fit_glm(points, values, np.ones(len(rows))).index
        else:
            count = min(max(len(rows) // ROWS_PER_BIN, 1), MOST_BINS)
            cuts = np.quantile(index, np.arange(1, count) / count)
            bins = np.searchsorted(cuts, index)
            predicted = Trend.fit(bins, count, index, values, weights).at(bins, index)
            # Unweighted, or a much-used match would be fitted closely and hide its variance.
            trend = Trend.fit(bins, count, index, values, np.ones(len(rows)))
            margin = self._margin(members & study.kept & (lent == 0), index)
            fixed = trend.at(np.searchsorted(cuts, margin), margin)
        cells, ties = self.matching.cells[rows], np.cumsum(np.diff(index, prepend=index[0]) != 0)
        groupings = [cells] if self.options.exact else []
        for codes in (*groupings, combine_codes([cells, ties])[0]):
            levels = group_means(codes, codes.max() + 1, weights, values - predicted)
            paired = codes is cells and not self.options.replace
            levels *= np.bincount(codes) >= (1 if paired else FEWEST_FOR_A_MEAN)
            fixed, predicted = fixed + levels[codes], predicted + levels[codes]
        spread = np.zeros((2, len(residual)))
        spread[:, rows] = fixed, predicted
        return spread[0], spread[1]

    def _margin(self, spare: Array, index: Array) -> Array:
        """The index of the control that one more focal row at each `index` would bring in.

        Where controls run out, that row pushes the matches along, and the one that enters is
        the nearest unused control.
        """
        if self.options.replace or self.options.caliper is not None:
            return index
        if not spare.any():
            return np.full(len(index), np.median(index))
        ordered = np.sort(self.study.score.index[spare])
        nearest = ordered[np.searchsorted((ordered[1:] + ordered[:-1]) / 2, index)]
        return nearest.clip(index.min(), index.max())
