"""Equation (16), as the instrumental-variables solution (Z'W Z~)^-1 Z'W y.

Z~ holds a respondent's own regressors, and for an imputed row its cell's respondents' mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.design.weights import Weights
from svycausal.errors import SvyCausalError
from svycausal.methods.matchbias.cells import DonorCells
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.glm import Fit
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix

NEAR_SINGULAR = 1e-3  # the share of a coefficient that survives the imputation


class SingularCorrection(SvyCausalError):
    """The correction has no solution. `involved` marks the columns that are to blame."""

    def __init__(self, involved: Array) -> None:
        super().__init__("The correction is singular.")
        self.involved = involved


@dataclass(frozen=True, eq=False)
class Correction:
    """The regression corrected for match bias.

    `full` is the uncorrected fit, whose weights sum to one. `respondent_gram` uses them too.
    `cell_levels` has the cells at each level of detail at which some imputed row finds donors.
    """

    full: Fit
    imputed: Array
    cell_levels: list[DonorCells]
    respondent_gram: Array
    donors_in_sample: bool

    @cached_property
    def recipient_totals(self) -> list[ModelMatrix]:
        """For each row, the weighted regressors of the imputed rows that draw on its cell."""
        matrix, weights = self.full.matrix, self.full.weights
        totals = []
        for cells in self.cell_levels:
            by_cell = matrix.totals(weights * cells.recipients, cells.codes, cells.count)
            totals.append(ModelMatrix.lookup(cells.codes, by_cell))
        return totals

    @cached_property
    def cell_means(self) -> list[Array]:
        """The unweighted means of the respondents' regressors: cells x columns, at each level."""
        matrix = self.full.matrix
        return [matrix.totals(cells.shares, cells.codes, cells.count) for cells in self.cell_levels]

    @cached_property
    def inverse(self) -> Array:
        """The inverse of Z'W Z~."""
        imputed_moments = sum(
            totals.blocks[0].table.T @ means
            for totals, means in zip(self.recipient_totals, self.cell_means)
        )
        return self._invert(self.respondent_gram + imputed_moments)

    def _invert(self, moments: Array) -> Array:
        """Invert Z'W Z~, or raise `SingularCorrection` if almost nothing of a coefficient survives.

        In units where Z'WZ is the identity, the singular values are attenuation factors.
        """
        root = self.full.hessian.inverse_root
        left, attenuation, right = np.linalg.svd(root.T @ moments @ root)
        if attenuation[-1] < NEAR_SINGULAR:
            movement = np.abs(root @ right[-1]) * self.full.hessian.lengths
            raise SingularCorrection(movement > 0.2 * movement.max())
        return root @ (right.T / attenuation) @ left.T @ root.T

    @cached_property
    def coef(self) -> Array:
        """The corrected coefficients b, which solve Z'W (y - Z~ b) = 0."""
        coef = self.full.coef
        for _ in range(2):  # the second step removes rounding error
            residuals = self.full.y - self._expected(self.full.matrix.dot(coef))
            coef = coef + self.inverse @ self.full.matrix.tdot(self.full.weights * residuals)
        return coef

    def _expected(self, values: Array) -> Array:
        """Keep a respondent's value, and give an imputed row the mean of its possible donors'."""
        donor_means = sum(cells.recipients * cells.mean(values) for cells in self.cell_levels)
        return values * ~self.imputed + donor_means

    def donor_influence(self, values: Array) -> Influence:
        """Return each respondent's term in the estimating equations, as a possible donor.

        A respondent i in cell c has the term v_i T_c / n_c. Here v is `values`, n_c counts the
        cell's respondents, and T_c sums w z over the imputed rows that draw on the cell. The terms
        add up over the levels of detail at which cells are formed.
        """
        influence = Influence(self.full.matrix.width)
        for cells, totals in zip(self.cell_levels, self.recipient_totals):
            influence += Influence.of(cells.shares * values, totals, unweighted=True)
        return influence

    def centred_donor_influence(self, values: Array) -> Influence:
        """Return each respondent's influence on the sum, over imputed rows, of w z mean_c(v).

        Here v is `values`, mean_c is the unweighted mean among the n_c respondents of the row's
        cell c, w is a row's weight and z its regressors. A respondent i moves its cell's mean by
        (v_i - mean_c(v)) / n_c, so its influence is

            T_c (v_i - mean_c(v)) / n_c,

        where T_c sums w z over the imputed rows that draw on the cell. The terms add up over the
        levels of detail at which cells are formed.
        """
        influence = Influence(self.full.matrix.width)
        for cells, recipient_totals in zip(self.cell_levels, self.recipient_totals):
            shift_in_cell_mean = cells.shares * (values - cells.mean(values))
            influence += Influence.of(shift_in_cell_mean, recipient_totals, unweighted=True)
        return influence

    @cached_property
    def scores(self) -> Influence:
        """Each row's term in the estimating equations.

        With donors in the sample, an imputed row owns only the luck of its draw, and the mean
        of its cell's residuals belongs to the respondents. With external ones it owns both, and
        the respondents answer for the error in the cell's mean regressors.
        """
        y = self.full.y
        fitted = self.full.matrix.dot(self.coef)
        if self.donors_in_sample:
            # An imputed row expects its possible donors' mean outcome, which is observed.
            expected = self._expected(np.where(self.imputed, 0, y))
            through_cells = self.donor_influence(y - fitted)
        else:
            # It expects the cell's mean of x'b, and a donor's higher x'b lowers its residual.
            expected = self._expected(fitted)
            through_cells = self.centred_donor_influence(-fitted)
        residuals = y - np.where(self.imputed, expected, fitted)
        return Influence.of(self.full.weights * residuals, self.full.matrix) + through_cells

    def estimate(self) -> Estimate:
        """Return the corrected coefficients, with their influence."""
        return Estimate(self.coef, self.scores @ self.inverse.T)

    def from_uncorrected(self, full: Estimate) -> Estimate:
        """Return the paper's A b for the uncorrected b, with A = (Z'W Z~)^-1 Z'WZ held fixed."""
        moved = (full - self.full.coef) @ (self.inverse @ self.gram).T
        return moved + self.coef

    @cached_property
    def gram(self) -> Array:
        """The matrix Z'WZ."""
        return self.full.matrix.gram(self.full.weights)

    def refit(self, weights: Weights, factors: Array) -> Array:
        """Solve the equations again, for a replicate that multiplies the weights by `factors`."""
        matrix = self.full.matrix
        new_weights = self.full.weights * factors
        imputed_moments = sum(
            matrix.totals(new_weights * cells.recipients, cells.codes, cells.count).T @ means
            for cells, means in zip(self.cell_levels, self.cell_means)
        )
        inverse = self._invert(matrix.gram(new_weights * ~self.imputed) + imputed_moments)
        row_scores = self.scores.only(unweighted=False).weighted_sum(factors)
        donor_scores = self.scores.only(unweighted=True).weighted_sum(weights.equal)
        return self.coef + inverse @ (row_scores + donor_scores)
