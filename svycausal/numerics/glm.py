"""Weighted least squares and generalised linear models, by Newton's method."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.families import GAUSSIAN, Family
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import NormalEquations, factorise

MAX_ITERATIONS = 200
CONVERGED = 1e-9  # the largest change in any row's index
ROUNDING_FLOOR = 1e-6  # a change this small that will not shrink is rounding error
REUSE_RATE = 0.15  # a Hessian is kept while it shrinks the steps this fast


@dataclass(frozen=True, eq=False)
class Fit:
    """A solved model. Aliased coefficients are zero; `weights` sum to one."""

    matrix: ModelMatrix
    y: Array
    weights: Array
    family: Family
    coef: Array
    index: Array
    rank: NormalEquations  # from the first step, which decided what is aliased
    hessian: NormalEquations  # the last one used
    divergence: Array  # where separation sends the coefficients; zeros if nowhere
    is_refit: bool
    offset: Array | float

    def refit(self, weights: Array) -> Fit:
        """The same model on the same rows with a replicate's weights, which may be negative."""
        own = weights * (self.weights != 0)
        return fit_glm(self.matrix, self.y, own, self.family, offset=self.offset, start=self)

    @property
    def separated(self) -> Array:
        """Mask of the columns whose coefficients have no finite value."""
        pull = np.abs(self.divergence) * self.rank.lengths
        return pull > 1e-4 * pull.max(initial=0)

    @property
    def residuals(self) -> Array:
        return self.y - self.family.mean(self.index)

    @cached_property
    def observed(self) -> NormalEquations:
        """The Hessian at the solution."""
        if self.family.linear:
            return self.hessian
        curvature = self.family.curvature(self.y, self.index)
        return factorise(self.matrix, self.weights * curvature, self.rank.kept)

    def estimate(self, *, unweighted: bool = False, expected: bool = False) -> Estimate:
        """The coefficients, with influence H^-1 x_i w_i score_i. A refit needs none.

        `expected` takes Fisher's information for H, as R does. That differs from the exact
        derivative only for a link that is not canonical.
        """
        if self.is_refit:
            return Estimate.fixed(self.coef)
        if expected and not self.family.linear:
            information = self.weights * self.family.information(self.index)
            hessian = factorise(self.matrix, information, self.rank.kept)
        else:
            hessian = self.observed
        scores = self.weights * self.family.score(self.y, self.index)
        return Estimate(
            self.coef, Influence.of(scores, self.matrix, unweighted) @ hessian.inverse()
        )


def fit_glm(
    matrix: ModelMatrix,
    y: Array,
    weights: Array,
    family: Family = GAUSSIAN,
    *,
    offset: Array | float = 0.0,
    allowed: Array | None = None,
    start: Fit | None = None,
    gram: Array | None = None,
) -> Fit:
    """Solve sum_i w_i x_i score(y_i, x_i'b + offset_i) = 0 on the `allowed` columns.

    Rows of weight zero take no part. `start` is for `Fit.refit`.
    `gram` is X'WX of a linear model, if it is already known.
    """
    size = weights.sum()
    if not size > 0:
        raise SvyCausalError("No row has any weight in this model.")
    weights, gram = weights / size, None if gram is None else gram / size
    if start is None:
        guess = family.start(y, float(weights @ y))
        information = weights * family.information(guess)
        rank = factorise(matrix, information, allowed, gram)
        working = information * (guess - offset) + weights * family.score(y, guess)
        coef, hessian = rank.solve(matrix.tdot(working)), rank if family.linear else None
        if not family.linear:
            centre = rank.solve(matrix.tdot(information * (guess - offset)))
            coef = _Newton(matrix, y, weights, family, offset, rank).retreat(centre, coef)
    else:
        rank, coef = start.rank, start.coef
        hessian = factorise(matrix, weights, rank.kept, gram) if family.linear else start.hessian
    if family.linear:
        assert hessian is not None
        if hessian.null.size and start is not None:
            raise SvyCausalError("These weights leave a column of the model without rows.")
        # One more step from the residuals recovers the digits that the Gram matrix lost.
        coef = coef + hessian.solve(matrix.tdot(weights * (y - offset - matrix.dot(coef))))
        divergence = np.zeros(matrix.width)
    else:
        coef, hessian, divergence = _Newton(matrix, y, weights, family, offset, rank).run(
            coef, hessian
        )
        if start is not None and divergence.any() and not start.divergence.any():
            raise SvyCausalError("These weights let the covariates predict the outcome exactly.")
    index = matrix.dot(coef) + offset
    return Fit(
        matrix,
        y,
        weights,
        family,
        coef,
        index,
        rank,
        hessian,
        divergence,
        start is not None,
        offset,
    )


@dataclass(frozen=True, eq=False)
class _Newton:
    matrix: ModelMatrix
    y: Array
    weights: Array
    family: Family
    offset: Array | float
    rank: NormalEquations

    def run(
        self, coef: Array, hessian: NormalEquations | None
    ) -> tuple[Array, NormalEquations, Array]:
        """The coefficients, the last Hessian, and the direction of any divergence."""
        index = self.matrix.dot(coef) + self.offset
        active, unit = self.weights != 0, self.family.tolerance_unit(index)
        previous, runaway = np.inf, 0
        for _ in range(MAX_ITERATIONS):
            fresh = hessian is None
            if hessian is None:
                curvature = self.weights * self.family.curvature(self.y, index)
                hessian = factorise(self.matrix, curvature, self.rank.kept)
            gradient = self.matrix.tdot(self.weights * self.family.score(self.y, index))
            step = hessian.solve(gradient)
            move = self.matrix.dot(step)
            size = float(np.abs(move * active).max()) / unit
            if size < CONVERGED or (fresh and previous / 2 < size < ROUNDING_FLOOR):
                return coef + step, hessian, np.zeros_like(coef)
            # Separation: nothing is left to gain, yet rows that already fit keep moving.
            stalled = fresh and size > 0.02 and gradient @ step < 1e-9
            runaway = runaway + 1 if stalled and self._only_exact_rows(move * active, index) else 0
            if runaway == 3:
                return coef, hessian, step
            if size > 1 or unit != 1:
                moved = self.retreat(coef, coef + step)
                coef, index = moved, self.matrix.dot(moved) + self.offset
            else:
                coef, index = coef + step, index + move
            if size > 0.3 or (size > REUSE_RATE * previous and (size > 0.01 or not fresh)):
                hessian = None
            previous = size
        raise SvyCausalError(
            f"The {self.family.name} model did not converge in {MAX_ITERATIONS} steps. Look for "
            "outliers and sparse levels, or choose another link."
        )

    def retreat(self, safe: Array, bold: Array) -> Array:
        """Halve the way from `safe` to `bold` until the fit is no worse than at `safe`."""
        limit = self._loss(safe)
        for _ in range(40):
            if self._loss(bold) <= limit + 1e-12 * abs(limit) or np.isnan(limit):
                break
            bold = (safe + bold) / 2
        return bold

    def _loss(self, coef: Array) -> float:
        return float(self.weights @ self.family.loss(self.y, self.matrix.dot(coef) + self.offset))

    def _only_exact_rows(self, move: Array, index: Array) -> bool:
        moving = np.abs(move) > 0.02
        return bool(np.abs(self.y[moving] - self.family.mean(index[moving])).max(initial=0) < 1e-6)
