"""Equation (2.2) for any columns, with its design variance or its conditional one."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from svycausal.design.survey import Weights
from svycausal.methods.weighting.selection import Selection
from svycausal.methods.weighting.tilting import Tilted, group_weights
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, total
from svycausal.numerics.solve import factorise
from svycausal.propensity.scores import Score
from svycausal.results.inference import Inference


@dataclass(frozen=True, eq=False)
class Adjuster:
    """In every `values` (rows x outcomes), the rows that were not selected hold zeros."""

    selection: Selection
    paper: bool

    @property
    def final(self) -> Array:
        return self._tilted(self.selection.score, self.selection.analysis.sample.weights).weights

    def adjusted(self, names: Sequence[str], values: Array, normalize: bool) -> Inference:
        analysis, score = self.selection.analysis, self.selection.score
        estimate = self._estimate(score, analysis.sample.weights, values, normalize)
        if self.paper:
            covariance = self._conditional_covariance(
                values - estimate.value * normalize, normalize
            )
            return Inference(tuple(names), estimate.value, covariance, analysis.df)

        def refit(weights: Weights) -> Array:
            return self._estimate(score.refit(weights), weights.survey, values, normalize).value

        return analysis.infer(names, estimate, refit)

    def unadjusted(self, names: Sequence[str], values: Array) -> Inference:
        analysis, selected = self.selection.analysis, self.selection.selected
        estimate = mean(analysis.sample.weights * selected, values)
        return analysis.infer(names, estimate, lambda w: mean(w.survey * selected, values).value)

    def _tilted(self, score: Score, weights: Array) -> Tilted:
        return group_weights(score, weights * self.selection.selected, "ATE", first=True)

    def _estimate(self, score: Score, weights: Array, values: Array, normalize: bool) -> Estimate:
        tilted, size = self._tilted(score, weights), self.selection.known_size
        if normalize:
            return tilted.mean(values)
        return tilted.total(values) / (total(weights) if size is None else size)

    def _conditional_covariance(self, values: Array, normalize: bool) -> Array:
        """(A.1) in large samples: sum (1 - e) d d' / N^2 over the selected rows.

        d is the residual of y / e on the selection model's columns. Dividing by one minus the
        leverage gives the textbook variances of the sample mean and of post-stratification.
        """
        selection = self.selection
        rows = np.flatnonzero(selection.selected)
        weights = selection.analysis.sample.weights
        size = self.final.sum() if normalize else selection.known_size or weights.sum()
        matrix = selection.matrix.take(rows)
        unselected = selection.score.chances()[1][rows]
        fitting = np.ones(len(rows)) if selection.score.unweighted else weights[rows]
        expanded = self.final[rows, None] * values[rows]
        equations = factorise(matrix, fitting * unselected)
        slopes = equations.solve(
            np.column_stack([matrix.tdot(unselected * column) for column in expanded.T])
        )
        residuals = expanded - fitting[:, None] * matrix.dot(slopes)
        room = 1 - equations.leverage(matrix, fitting * unselected)
        return (
            (residuals.T * (unselected / np.where(room > 1e-9, room, np.inf))) @ residuals / size**2
        )
