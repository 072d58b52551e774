"""Models of the outcome within one group, for augmenting a weighted mean."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

from svycausal.analysis.checks import model_notices
from svycausal.design.sample import Sample
from svycausal.errors import Notice, SvyCausalError, listing
from svycausal.formula.model import Columns
from svycausal.formula.outcomes import Outcome
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import GAUSSIAN, LOGIT
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.numerics.influence import Influence


@dataclass(frozen=True, eq=False, kw_only=True)
class Prediction:
    """Every row's expected outcome in one group. This base class takes it as known."""

    values: Array
    notices: Sequence[Notice] = ()

    def taken_as_known(self) -> Prediction:
        return Prediction(values=self.values)

    def influence(self, gradient_weights: Array, residual_weights: Array) -> Influence:
        """Return the model's influence on an estimate with sum(gradient_weights * prediction).

        The estimate also holds each of the group's outcomes, with its `residual_weights`.
        """
        return Influence(1)

    def refit(self, weights: Array, y: Array) -> Prediction:
        """Return the predictions under a replicate's weights and outcome."""
        return self


class OutcomeModel(Protocol):
    """A way to predict an outcome from the rows of one group."""

    def fit(
        self,
        sample: Sample,
        model: Columns,
        outcome: Outcome,
        weights: Array,
        target: Array,
        label: str,
    ) -> Prediction:
        """Fit the outcome in the group called `label`, outside which the `weights` are 0.

        The rows that have `target` weight need predictions.
        """


@dataclass(frozen=True, eq=False, kw_only=True)
class GLMPrediction(Prediction):
    """The predictions of a generalised linear model."""

    fit: Fit

    def influence(self, gradient_weights: Array, residual_weights: Array) -> Influence:
        """Return the coefficients' influence on the estimate, with a correction for leverage.

        The rows with the largest weights lie at the edge of their group, where the fit pulls
        hardest towards them, so each residual counts as if its row had been left out.
        """
        fit = self.fit
        if fit.is_refit:
            return Influence(1)
        gradient = fit.matrix.tdot(gradient_weights * fit.family.slope(fit.linear_predictor))
        smoother_row = residual_weights + fit.weights * fit.matrix.dot(fit.observed.solve(gradient))
        correction = smoother_row * fit.residuals * (fit.leverage_factor() - 1)
        return fit.estimate().influence @ gradient + Influence.from_array(correction)

    def refit(self, weights: Array, y: Array) -> Prediction:
        fit = replace(self.fit, y=y).refit(weights)
        return replace(self, values=fit.family.mean(fit.linear_predictor), fit=fit)


@dataclass(frozen=True)
class GLMOutcomes:
    """A linear model of the outcome, or a logistic one if it is binary."""

    def fit(
        self,
        sample: Sample,
        model: Columns,
        outcome: Outcome,
        weights: Array,
        target: Array,
        label: str,
    ) -> Prediction:
        family = LOGIT if outcome.binary else GAUSSIAN
        fit = fit_glm(model.matrix, outcome.values, weights, family)
        target_means = model.matrix.tdot(target) / target.sum()
        undetermined = fit.rank.undetermined(target_means)
        if undetermined.any():
            raise SvyCausalError(
                f"Where {label}, the outcome model cannot estimate "
                f"{listing(model.terms_of(undetermined))}, which the other group needs. Merge "
                "sparse levels, or leave it out of adjust=."
            )
        return GLMPrediction(
            values=fit.family.mean(fit.linear_predictor),
            notices=model_notices(fit, model, f"the model for {outcome.name} where {label}"),
            fit=fit,
        )
