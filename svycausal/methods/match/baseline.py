"""What a match's place on the distance predicts about it."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from svycausal.effects.propensity_stage import DesignStage
from svycausal.methods.match.problem import Problem
from svycausal.methods.match.search import Matching
from svycausal.numerics.arrays import Array, combine_codes, group_means
from svycausal.numerics.glm import fit_glm
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.trend import Trend

ROWS_PER_BIN = 150
MOST_BINS = 20
FEWEST_FOR_A_MEAN = 5  # of an exact cell, or of tied scores


@dataclass(frozen=True, eq=False)
class Baseline:
    """`rows` are one group's matches and `spare` its unused rows, both in order of the score."""

    stage: DesignStage
    matching: Matching
    rows: Array
    spare: Array

    @classmethod
    def of(
        cls, stage: DesignStage, matching: Matching, members: Array, control_weights: Array
    ) -> Baseline:
        order = matching.by_score
        return cls(
            stage,
            matching,
            order[(control_weights > 0)[order]],
            order[(members & stage.kept & (control_weights == 0))[order]],
        )

    def split(self, residual: Array, control_weights: Array) -> tuple[Array, Array]:
        """For each match: the part that the matching fixes, and the mean given the distance."""
        values, weights = residual[self.rows], control_weights[self.rows]
        along_calipers = self._along_calipers(values)
        values = values - along_calipers
        # Unweighted, or a much-used match would be fitted closely and hide its variance.
        fixed = predicted = self.fit(values, np.ones(len(values)), self.rows)
        search = self.matching.search
        if search.can_run_short:
            fixed = self._at_margin(values, predicted)
        if search.is_on_score:
            predicted = self.fit(values, weights, self.rows)
        cells, logit = self.matching.cells[self.rows], self.stage.score.logit[self.rows]
        ties = combine_codes([cells, np.cumsum(np.diff(logit, prepend=logit[0]) != 0)])[0]
        for codes in (
            (cells,) if search.is_coarsened else (cells, ties) if search.exact else (ties,)
        ):
            levels = group_means(codes, codes.max() + 1, weights, values - predicted)
            paired = codes is cells and not self.matching.search.replace
            levels *= np.bincount(codes) >= (1 if paired else FEWEST_FOR_A_MEAN)
            fixed, predicted = fixed + levels[codes], predicted + levels[codes]
        return fixed + along_calipers, predicted + along_calipers

    def fit(self, values: Array, weights: Array, at: Array) -> Array:
        """Fit the matches' values on the covariates or on the score, and predict at some rows."""
        if not self.matching.search.is_on_score:
            matrix = self.stage.model.matrix
            return matrix.dot(fit_glm(matrix.take(self.rows), values, weights).coef)[at]
        logit = self.stage.score.logit[self.rows]
        count = min(max(len(logit) // ROWS_PER_BIN, 1), MOST_BINS)
        cuts = logit[np.arange(1, count) * len(logit) // count]
        wanted = self.stage.score.logit[at].clip(logit[0], logit[-1])
        trend = Trend.fit(np.searchsorted(cuts, logit), count, logit, values, weights)
        return trend.at(np.searchsorted(cuts, wanted), wanted)

    def shortage(self, values: Array) -> Array:
        """Return how the control that one more focal row would bring in differs from each match."""
        if not self.matching.search.can_run_short:
            return np.zeros(len(values))
        fitted = self.fit(values, np.ones(len(values)), self.rows)
        return self._at_margin(values, fitted) - fitted

    def _along_calipers(self, values: Array) -> Array | float:
        """Return what the calipers' variables predict of the matches' values, beyond the score."""
        calipers = self.matching.search.calipers
        if not calipers:
            return 0.0
        numbers = [self.stage.score.logit, *map(self.stage.sample.numbers, calipers)]
        centred = np.array([each[self.rows] - each[self.rows].mean() for each in numbers]).T
        slopes = fit_glm(ModelMatrix.of(centred), values, np.ones(len(values))).coef
        return centred[:, 1:] @ slopes[1:]

    def _at_margin(self, values: Array, fitted: Array) -> Array:
        """The prediction for the control that one more focal row would bring in.

        Where controls run out, that row pushes the matches along, and the one that enters is the
        nearest unused control of its cell. A cell without one gets its matches' mean.
        """
        matching, equal = self.matching, np.ones(len(values))
        cells = matching.cells[self.rows]
        means = group_means(cells, cells.max() + 1, equal, fitted)[cells]
        if not len(self.spare):
            return means
        # In several dimensions one neighbour is a noisy guide to where the margin lies.
        count = FEWEST_FOR_A_MEAN if self.matching.search.distance == "mahalanobis" else 1
        links = self.matching.search.nearest.with_replacement(
            Problem(matching.points, matching.cells, self.rows, self.spare, count, math.inf)
        )
        predicted, entering = np.zeros(len(matching.cells)), links.linked_controls()
        predicted[entering] = self.fit(values, equal, entering)
        return np.where(
            links.matched(len(predicted))[self.rows], links.match_means(predicted)[self.rows], means
        )
