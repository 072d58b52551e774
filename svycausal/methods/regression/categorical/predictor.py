"""The probabilities that an ordinal or a multinomial model predicts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from svycausal.design.weights import Weights
from svycausal.methods.regression.predictors import Derivative
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.categorical import CategoricalFit
from svycausal.numerics.estimate import Estimate, mean
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import NormalEquations

RULED_OUT = 1e-7  # a probability that separation has driven to zero


@dataclass(frozen=True, eq=False)
class LevelPredictor:
    """A fit that predicts a probability for each of the `levels`. `offset` is that of its rows."""

    fit: CategoricalFit
    levels: Sequence[str]
    offset: Array | float
    magnitude: float = 1.0

    @property
    def rank(self) -> NormalEquations:
        return self.fit.rank

    @cached_property
    def _coefficients(self) -> Estimate:
        return self.fit.estimate()

    @cached_property
    def _by_index(self) -> Array:
        """Each index's coefficients on X's columns."""
        return self.fit.layout @ self.fit.coef

    def refit(self, weights: Weights) -> LevelPredictor:
        return replace(self, fit=self.fit.refit(weights.survey))

    def _indices(self, matrix: ModelMatrix, offset: Array | float) -> Array:
        return np.array([matrix.dot(coef) - offset for coef in self._by_index])

    def _index_derivatives(self, derivative: Derivative) -> Array:
        return np.array([derivative.dot(coef) - derivative.offset for coef in self._by_index])

    def _gradient(self, matrix: ModelMatrix | Derivative, by_index: Array) -> Array:
        """Turn each row's derivatives in its indices into their total's in the coefficients."""
        gradient = np.zeros(len(self.fit.coef))
        for layout, slopes in zip(self.fit.layout, by_index):
            if slopes.any():
                gradient += (np.zeros(len(layout)) + matrix.tdot(slopes)) @ layout
        return gradient

    def _average(self, values: Array, weights: Array, gradients: list[Array]) -> Estimate:
        """Return the means of values (levels x rows), through the rows and the coefficients."""
        through_coefficients = self._coefficients.influence @ np.transpose(gradients)
        return mean(weights, values.T).plus_influence(through_coefficients)

    def means(self, matrix: ModelMatrix, offset: Array | float, weights: Array) -> Estimate:
        shares = weights / weights.sum()
        eta = self._indices(matrix, offset)
        p = self.fit.probabilities(eta)
        if not self._coefficients.influence.loadings:  # a replicate needs no gradient
            return Estimate.fixed(p @ shares)
        gradients = [
            self._gradient(matrix, shares * self.fit.slopes(eta, p, k)) for k in range(len(p))
        ]
        return self._average(p, weights, gradients)

    def mean_derivatives(self, derivative: Derivative, weights: Array) -> Estimate:
        """Return the mean of d p_k / dx = sum_j (d p_k / d eta_j) (d eta_j / dx) for each k."""
        fit = self.fit
        shares = weights / weights.sum()
        eta = self._indices(fit.matrix, self.offset)
        direction = self._index_derivatives(derivative)
        p = fit.probabilities(eta)
        effects = np.empty(p.shape)
        gradients = []
        for k in range(len(p)):
            slopes = fit.slopes(eta, p, k)
            effects[k] = (slopes * direction).sum(axis=0)
            through_slopes = self._gradient(fit.matrix, shares * fit.bends(eta, p, k, direction))
            gradients.append(through_slopes + self._gradient(derivative, shares * slopes))
        return self._average(effects, weights, gradients)

    def moved_rows(self, derivative: Derivative) -> Array:
        return np.count_nonzero(self._index_derivatives(derivative), axis=0) > 0

    def undetermined(self, matrix: ModelMatrix, offset: Array | float) -> Array:
        if not self.fit.undetermined.any():
            return np.zeros((len(self.levels), len(matrix)), dtype=bool)
        p = self.fit.probabilities(self._indices(matrix, offset))
        return p * (1 - p) < RULED_OUT

    def predictions(
        self, matrix: ModelMatrix, offset: Array | float, covariance: Array
    ) -> tuple[Array, Array]:
        """Return the probabilities (levels x rows), and their errors by the delta method."""
        layout = self.fit.layout.reshape(-1, len(covariance))
        covariance = layout @ covariance @ layout.T  # of the indices' coefficients
        eta = self._indices(matrix, offset)
        p = self.fit.probabilities(eta)
        se = np.empty(p.shape)
        for rows in row_blocks(len(matrix), len(layout)):
            x = matrix.take(rows).toarray()
            for k in range(len(p)):
                slopes = self.fit.slopes(eta[:, rows], p[:, rows], k)
                gradients = (slopes.T[:, :, None] * x[:, None]).reshape(len(x), -1)
                se[k, rows] = np.sqrt(np.abs(((gradients @ covariance) * gradients).sum(axis=1)))
        return p, se
