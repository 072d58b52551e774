"""What margins and marginal effects ask of a fitted model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from svycausal.design.weights import Weights
from svycausal.effects.weights import FittedWeights
from svycausal.methods.regression.mean_prediction import mean_prediction
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean
from svycausal.numerics.glm import Fit
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import NormalEquations


class Derivative(Protocol):
    """The derivative of a model matrix and of its offset, in one column of the data."""

    @property
    def offset(self) -> Array: ...

    def dot(self, coef: Array) -> Array:
        """Return (dX / dx) @ coef."""

    def tdot(self, weights: Array) -> Array | float:
        """Return the weighted total of each column's derivative."""


class Predictor(Protocol):
    """A fit that predicts one mean for each row, or a probability for each of some `levels`."""

    @property
    def levels(self) -> Sequence[str]:
        """The outcome's levels, or one blank for a mean."""

    @property
    def rank(self) -> NormalEquations: ...

    @property
    def magnitude(self) -> float:
        """The size of the numbers that are predicted."""

    def refit(self, weights: Weights) -> Predictor: ...

    def means(self, matrix: ModelMatrix, offset: Array | float, weights: Array) -> Estimate:
        """Return the mean predictions of these rows, through the rows and the coefficients."""

    def mean_derivatives(self, derivative: Derivative, weights: Array) -> Estimate:
        """Return the mean derivatives of the predictions, over the rows that were fitted."""

    def moved_rows(self, derivative: Derivative) -> Array:
        """Mark the rows whose linear predictor has a derivative other than zero."""

    def undetermined(self, matrix: ModelMatrix, offset: Array | float) -> Array:
        """Mark the predictions (levels x rows) that separation leaves without a variance."""


@dataclass(frozen=True, eq=False)
class MeanPredictor:
    """A generalised linear model, whose prediction is mu(x'b + offset)."""

    fit: Fit
    levels: Sequence[str] = ("",)

    @property
    def rank(self) -> NormalEquations:
        return self.fit.rank

    @property
    def magnitude(self) -> float:
        return float(np.abs(self.fit.y).max())

    @cached_property
    def _coefficients(self) -> Estimate:
        return self.fit.estimate()

    def refit(self, weights: Weights) -> MeanPredictor:
        return MeanPredictor(weights.refit(self.fit))

    def means(self, matrix: ModelMatrix, offset: Array | float, weights: Array) -> Estimate:
        averaged = FittedWeights.known(weights)
        return mean_prediction(self._coefficients, matrix, offset, self.fit.family, averaged)

    def mean_derivatives(self, derivative: Derivative, weights: Array) -> Estimate:
        """Return the mean of mu'(eta) d eta / dx, for the linear predictor eta and the column x."""
        fit = self.fit
        shares = weights / weights.sum()
        eta = fit.linear_predictor
        deta_dx = derivative.dot(fit.coef) + derivative.offset
        dmu_deta = fit.family.slope(eta)
        # The gradient in the coefficients is the mean of mu''(eta) X d eta / dx + mu'(eta) dX / dx.
        gradient = fit.matrix.tdot(shares * fit.family.second_derivative(eta) * deta_dx)
        gradient += derivative.tdot(shares * dmu_deta)
        through_coefficients = self._coefficients.influence @ gradient
        return mean(weights, dmu_deta * deta_dx).plus_influence(through_coefficients)

    def moved_rows(self, derivative: Derivative) -> Array:
        return derivative.dot(self.fit.coef) + derivative.offset != 0

    def undetermined(self, matrix: ModelMatrix, offset: Array | float) -> Array:
        return self.fit.separation.rows(matrix)[None]
