"""Equation (16), as the instrumental-variables solution (Z'W Z~)^-1 Z'W y.

Z~ holds a respondent's own regressors, and for an imputed row its cell's respondents' mean.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.design.survey import Weights
from svycausal.errors import SvyCausalError
from svycausal.methods.matchbias.cells import DonorCells
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.glm import Fit
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix

NEAR_SINGULAR = 1e-3  # the share of a coefficient that survives the imputation


class SingularCorrection(SvyCausalError):
    def __init__(self, involved: Array) -> None:
        super().__init__("The correction is singular.")
        self.involved = involved


@dataclass(frozen=True, eq=False)
class Correction:
    """`full` is the uncorrected fit, whose weights sum to one. `respondent_gram` uses them too."""

    full: Fit
    imputed: Array
    pools: list[DonorCells]
    respondent_gram: Array
    own_donors: bool

    @cached_property
    def demands(self) -> list[ModelMatrix]:
        """For each row, the weighted regressors of the imputed rows that draw on its cell."""
        matrix, weights = self.full.matrix, self.full.weights
        return [
            ModelMatrix.lookup(p.codes, matrix.totals(weights * p.recipients, p.codes, p.count))
            for p in self.pools
        ]

    @cached_property
    def cell_means(self) -> list[Array]:
        return [self.full.matrix.totals(p.shares, p.codes, p.count) for p in self.pools]

    @cached_property
    def inverse(self) -> Array:
        through_donors = (
            demand.blocks[0].table.T @ means for demand, means in zip(self.demands, self.cell_means)
        )
        return self._invert(self.respondent_gram + sum(through_donors))

    def _invert(self, moments: Array) -> Array:
        """In units where Z'WZ is the identity, the singular values are attenuation factors."""
        root = self.full.hessian.inverse_root
        left, factors, right = np.linalg.svd(root.T @ moments @ root)
        if factors[-1] < NEAR_SINGULAR:
            movement = np.abs(root @ right[-1]) * self.full.hessian.lengths
            raise SingularCorrection(movement > 0.2 * movement.max())
        return root @ (right.T / factors) @ left.T @ root.T

    @cached_property
    def coef(self) -> Array:
        coef = self.full.coef
        for _ in range(2):  # the second step removes rounding error
            residuals = self.full.y - self._expected(self.full.matrix.dot(coef))
            coef = coef + self.inverse @ self.full.matrix.tdot(self.full.weights * residuals)
        return coef

    def _expected(self, values: Array) -> Array:
        """A respondent's own value, and for an imputed row the mean of its possible donors'."""
        return values * ~self.imputed + sum(p.recipients * p.mean(values) for p in self.pools)

    def credit(self, values: Array) -> Influence:
        """Each respondent's `values`, times its expected use as a donor."""
        parts = (
            Influence.of(p.shares * values, d, unweighted=True)
            for p, d in zip(self.pools, self.demands)
        )
        return sum(parts, Influence(self.full.matrix.width))

    def deviations(self, values: Array) -> Influence:
        """The same for the values' deviations from their cell's mean."""
        parts = (
            Influence.of(p.shares * (values - p.mean(values)), d, unweighted=True)
            for p, d in zip(self.pools, self.demands)
        )
        return sum(parts, Influence(self.full.matrix.width))

    @cached_property
    def scores(self) -> Influence:
        """Each row's term in the estimating equations.

        With donors in the sample, an imputed row owns only the luck of its draw, and the mean
        of its cell's residuals belongs to the respondents. With external ones it owns both, and
        the respondents answer for the error in the cell's mean regressors.
        """
        y, fitted = self.full.y, self.full.matrix.dot(self.coef)
        expected = self._expected(np.where(self.imputed, 0, y) if self.own_donors else fitted)
        residuals = y - np.where(self.imputed, expected, fitted)
        through_cells = self.credit(y - fitted) if self.own_donors else self.deviations(-fitted)
        return Influence.of(self.full.weights * residuals, self.full.matrix) + through_cells

    def estimate(self) -> Estimate:
        return Estimate(self.coef, self.scores @ self.inverse.T)

    def from_uncorrected(self, full: Estimate) -> Estimate:
        """The paper's A b, with A held fixed."""
        moved = (full - self.full.coef) @ (self.inverse @ self.gram).T
        return moved + self.coef

    @cached_property
    def gram(self) -> Array:
        return self.full.matrix.gram(self.full.weights)

    def refit(self, weights: Weights, factors: Array) -> Array:
        """Solve the equations again, for a replicate that multiplies the weights by `factors`."""
        matrix, new = self.full.matrix, self.full.weights * factors
        through_donors = (
            matrix.totals(new * p.recipients, p.codes, p.count).T @ m
            for p, m in zip(self.pools, self.cell_means)
        )
        inverse = self._invert(matrix.gram(new * ~self.imputed) + sum(through_donors))
        own, donors = (self.scores.only(unweighted=flag) for flag in (False, True))
        return self.coef + inverse @ (
            own.weighted_sum(factors) + donors.weighted_sum(weights.equal)
        )
