"""Equation (2.2) for any columns, with its design variance or its conditional one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Guard, Inferences, Labelled
from svycausal.design.sample import Inputs, Sample
from svycausal.effects.estimands import Estimand
from svycausal.effects.extremes import expected_share, extreme_weights
from svycausal.effects.scores import PropensityScore
from svycausal.effects.weights import FittedWeights
from svycausal.errors import Notice
from svycausal.formula.model import check_covariates
from svycausal.formula.terms import Terms
from svycausal.formula.values import Factor
from svycausal.inference.inference import Row
from svycausal.methods.direct.selection import Selection
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import mean, total
from svycausal.numerics.solve import factorise

# Only the selected rows have outcomes, and no groups are compared. `Adjusted` checks those rows.
UNGUARDED: tuple[Guard, ...] = ("constant outcome", "lone group", "no events")
NO_ROOM = 1e-9  # one minus a leverage


@dataclass(frozen=True, eq=False, kw_only=True)
class Adjusted:
    """In every `values` (rows x outcomes), the rows that were not selected hold zeros."""

    selection: Selection
    names: list[str]
    values: Array
    normalize: bool
    paper: bool

    @property
    def final(self) -> Array:
        return self._weights(self.selection.score, self.selection.sample.weights).values

    def fitted(self) -> Fitted:
        """sum(w z y / e) over the population's size, or over sum(w z / e)."""
        selection, sample, rows = self.selection, self.selection.sample, self._rows()

        def estimates(score: PropensityScore, weights: Array) -> Estimates:
            fitted, size = self._weights(score, weights), selection.known_size
            if self.normalize:
                return {MAIN: Labelled(rows, fitted.mean(self.values))}
            means = fitted.total(self.values) / (total(weights) if size is None else size)
            return {MAIN: Labelled(rows, means)}

        return Fitted(
            sample=sample,
            estimates=estimates(selection.score, sample.weights),
            refit=None if self.paper else lambda w: estimates(selection.score.refit(w), w.survey),
            lone=["the selected rows"] if sample.is_one_unit(selection.selected) else [],
            unguarded=UNGUARDED,
            finish=self._conditional if self.paper else None,
            conditional=self.paper,
        )

    def unadjusted(self) -> Fitted:
        sample, selected, rows = self.selection.sample, self.selection.selected, self._rows()

        def estimates(weights: Array) -> Estimates:
            return {MAIN: Labelled(rows, mean(weights * selected, self.values))}

        return Fitted(
            sample=sample,
            estimates=estimates(sample.weights),
            refit=lambda replicate: estimates(replicate.survey),
            lone=["the selected rows"] if sample.is_one_unit(selected) else [],
            unguarded=UNGUARDED,
        )

    def _rows(self) -> list[Row]:
        constant = np.ptp(self.values[self.selection.selected], axis=0) == 0
        return [
            Row(
                name,
                tested=False,
                zero_if_absent=name.endswith("]"),
                variance="zero" if is_constant else "measured",
            )
            for name, is_constant in zip(self.names, constant)
        ]

    def _weights(self, score: PropensityScore, weights: Array) -> FittedWeights:
        return score.group_weights(weights * self.selection.selected, Estimand("ATE"), 0)

    def _conditional(self, inferences: Inferences) -> tuple[Inferences, Sequence[Notice]]:
        """(A.1) in large samples: sum (1 - e) d d' / N^2 over the selected rows.

        d is the residual of y / e on the selection model's columns. Dividing by one minus the
        leverage gives the textbook variances of the sample mean and of post-stratification.
        """
        selection, means, final = self.selection, inferences[MAIN], self.final
        rows, weights = np.flatnonzero(selection.selected), selection.sample.weights
        size = final.sum() if self.normalize else selection.known_size or weights.sum()
        matrix, unselected = selection.matrix.take(rows), selection.score.probabilities[1][rows]
        fitting = np.ones(len(rows)) if selection.score.unweighted else weights[rows]
        expanded = final[rows, None] * (self.values[rows] - means.values * self.normalize)
        equations = factorise(matrix, fitting * unselected)
        slopes = equations.solve(
            np.column_stack([matrix.tdot(unselected * column) for column in expanded.T])
        )
        residuals = expanded - fitting[:, None] * matrix.dot(slopes)
        room = 1 - equations.leverage(matrix, fitting * unselected)
        scale = unselected / np.where(room > NO_ROOM, room, np.inf) / size**2
        covariance = (residuals.T * scale) @ residuals
        return {MAIN: means.with_conditional_covariance(covariance)}, ()


@dataclass(frozen=True, kw_only=True)
class DirectEstimator:
    inputs: Inputs
    select: Callable[[Sample], Selection]
    normalize: bool
    paper: bool
    title: str = "Model-based direct adjustment"

    def fit(self, sample: Sample) -> Fitted:
        selection = self.select(sample)
        names, values = _outcome_columns(selection)
        details = Adjusted(
            selection=selection,
            names=names,
            values=values,
            normalize=self.normalize,
            paper=self.paper,
        )
        weights, probabilities = (
            x[selection.selected] for x in (sample.weights, selection.score.values)
        )
        extremes = extreme_weights(
            "rows were selected",
            weights,
            weights / probabilities,
            expected_share(selection.counts, selection.probabilities),
            "Simplify the selection model, or narrow the population.",
        )
        statistics = {
            "subclasses": selection.subclasses,
            "empty_subclasses": selection.empty,
            "min_weight": 1 / probabilities.max(),
            "max_weight": 1 / probabilities.min(),
        }
        notices = [*selection.notices, *extremes]
        return replace(
            details.fitted(), sample=sample, notices=notices, statistics=statistics, details=details
        )


def _outcome_columns(selection: Selection) -> tuple[list[str], Array]:
    sample, selected, names, columns = selection.sample, selection.selected, [], []
    outcomes = sample.formula.outcomes
    check_covariates(Terms(tuple((y,) for y in outcomes)), sample.values, int(selected.sum()))
    for variable in outcomes:
        value = sample.values[variable]
        if isinstance(value, Factor):
            names += [f"{variable.label}[{label}]" for label in value.labels]
            columns += [selected & (value.codes == k) for k in range(len(value.levels))]
        else:
            names.append(variable.label)
            columns.append(np.where(selected, sample.numbers(variable), 0))
    return names, np.column_stack(columns).astype(float)
