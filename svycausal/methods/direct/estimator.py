"""Equation (2.2) for any columns, with its design variance or its conditional one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Guard, Inferences, Labelled
from svycausal.design.sample import Inputs, Sample
from svycausal.design.weights import Weights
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
FITTED_EXACTLY = 1e-9  # one minus a leverage


@dataclass(frozen=True, eq=False, kw_only=True)
class Adjusted:
    """The outcomes of the selected rows, with the model of their selection.

    `values` is rows x outcomes, and holds zeros in the rows that were not selected.
    """

    selection: Selection
    names: list[str]
    values: Array
    normalize: bool
    paper: bool

    @property
    def final(self) -> Array:
        """The final weights w z / e, where z marks the selected rows and e is their chance."""
        return self._weights(self.selection.score, self.selection.sample.weights).values

    def fitted(self) -> Fitted:
        """Return the adjusted means: sum(w z y / e) over the population's size or sum(w z / e)."""
        selection = self.selection
        sample = selection.sample
        rows = self._rows()

        def estimates(score: PropensityScore, weights: Array) -> Estimates:
            final = self._weights(score, weights)
            if self.normalize:
                means = final.mean(self.values)
            elif selection.known_size is None:
                means = final.total(self.values) / total(weights)
            else:
                means = final.total(self.values) / selection.known_size
            return {MAIN: Labelled(rows, means)}

        def refit(replicate: Weights) -> Estimates:
            return estimates(selection.score.refit(replicate), replicate.survey)

        return Fitted(
            sample=sample,
            estimates=estimates(selection.score, sample.weights),
            refit=None if self.paper else refit,
            lone=["an observed outcome"] if sample.is_one_unit(selection.selected) else [],
            unguarded=UNGUARDED,
            finish=self._with_conditional_variance if self.paper else None,
            conditional=self.paper,
        )

    def unadjusted(self) -> Fitted:
        """Return the selected rows' means under the survey weights alone."""
        sample = self.selection.sample
        selected = self.selection.selected
        rows = self._rows()

        def estimates(weights: Array) -> Estimates:
            return {MAIN: Labelled(rows, mean(weights * selected, self.values))}

        return Fitted(
            sample=sample,
            estimates=estimates(sample.weights),
            refit=lambda replicate: estimates(replicate.survey),
            lone=["an observed outcome"] if sample.is_one_unit(selected) else [],
            unguarded=UNGUARDED,
        )

    def _rows(self) -> list[Row]:
        """Return a row for each outcome, or for each level of a factor, as in "y[level]"."""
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
        """Return w z / e for these weights and this score."""
        return score.group_weights(weights * self.selection.selected, Estimand("ATE"), 0)

    def _with_conditional_variance(
        self, inferences: Inferences
    ) -> tuple[Inferences, Sequence[Notice]]:
        """Give the means Rosenbaum's variance (A.1): sum (1 - e) d d' / N^2 over selected rows.

        This is its form in large samples, where d is the residual of y / e on the selection
        model's columns. Dividing by one minus the leverage gives the textbook variances of the
        sample mean and of post-stratification.
        """
        selection = self.selection
        means = inferences[MAIN]
        final = self.final
        weights = selection.sample.weights
        rows = np.flatnonzero(selection.selected)
        y = self.values[rows]
        if self.normalize:
            y = y - means.values
            size = final.sum()
        else:
            size = selection.known_size or weights.sum()
        matrix = selection.matrix.take(rows)
        one_minus_e = selection.score.probabilities[1][rows]
        model_weights = np.ones(len(rows)) if selection.score.unweighted else weights[rows]
        expanded = final[rows, None] * y
        equations = factorise(matrix, model_weights * one_minus_e)
        slopes = equations.solve(
            np.column_stack([matrix.tdot(one_minus_e * column) for column in expanded.T])
        )
        residuals = expanded - model_weights[:, None] * matrix.dot(slopes)
        one_minus_leverage = 1 - equations.leverage(matrix, model_weights * one_minus_e)
        # A row that is fitted exactly adds nothing.
        divisor = np.where(one_minus_leverage > FITTED_EXACTLY, one_minus_leverage, np.inf)
        scale = one_minus_e / divisor / size**2
        covariance = (residuals.T * scale) @ residuals
        return {MAIN: means.with_conditional_covariance(covariance)}, ()


@dataclass(frozen=True, kw_only=True)
class DirectEstimator:
    """The options of `svy_direct`. `select` fits the model of selection to a sample."""

    inputs: Inputs
    select: Callable[[Sample], Selection]
    normalize: bool
    paper: bool
    title: str = "Model-based direct adjustment"

    def fit(self, sample: Sample) -> Fitted:
        """Fit the selection model, adjust the means, and warn of extreme weights."""
        selection = self.select(sample)
        names, values = _outcome_columns(selection)
        details = Adjusted(
            selection=selection,
            names=names,
            values=values,
            normalize=self.normalize,
            paper=self.paper,
        )
        weights = sample.weights[selection.selected]
        probabilities = selection.score.values[selection.selected]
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
    """Return the outcomes' names and their matrix, with a 0/1 column for a factor's levels."""
    sample = selection.sample
    selected = selection.selected
    names = []
    columns = []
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
