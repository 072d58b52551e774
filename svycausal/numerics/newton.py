"""Newton's method for a generalised linear model, sparing with Hessians."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.families import Family
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import NormalEquations, factorise
from svycausal.parallel import progress

MAX_ITERATIONS = 200
MANY_ROWS = 500_000
# Steps are measured by the largest change in any row's index.
CONVERGED = 1e-9
CONVERGED_IF_FRESH = 2e-8  # a step with the true Hessian leaves only its square
ROUNDING_FLOOR = 1e-6  # a step this small that will not shrink is rounding error
REUSE_RATE = 0.15  # a Hessian is kept while it shrinks the steps this fast
EXACT = 1e-6  # a residual this small, beside the outcome's distance from its mean, is none


class Solved(NamedTuple):
    coef: Array
    hessian: NormalEquations
    at_solution: bool  # whether the Hessian is the one at `coef`
    divergence: Array  # where separation sends the coefficients; zeros if nowhere


@dataclass(frozen=True, eq=False)
class Newton:
    matrix: ModelMatrix
    y: Array
    weights: Array
    family: Family
    offset: Array | float
    kept: Array

    def run(self, coef: Array, hessian: NormalEquations | None, needs_hessian: bool) -> Solved:
        """`hessian` is any approximation. With `needs_hessian`, the last step uses the true one."""
        family, index = self.family, self.matrix.dot(coef) + self.offset
        active = None if self.weights.all() else self.weights != 0
        unit, previous, runaway = family.tolerance_unit(index), np.inf, 0
        steps = iter(range(MAX_ITERATIONS))  # an iterator, so that the bar promises no total
        for _ in progress(steps, "fitting") if len(index) > MANY_ROWS else steps:
            fresh = hessian is None
            if hessian is None:
                with np.errstate(divide="ignore", invalid="ignore"):
                    curvature = self.weights * family.curvature(self.y, index)
                if not family.exact_curvature and not np.isfinite(curvature).all():
                    break  # some mean has reached the end of its range
                hessian = factorise(self.matrix, curvature, self.kept)
            gradient = self.matrix.tdot(self._scores(index))
            step = hessian.solve(gradient)
            move = self.matrix.dot(step)
            felt = move if active is None else move * active
            size = max(felt.max(), -felt.min()) / unit
            enough = CONVERGED_IF_FRESH if fresh and family.exact_curvature else CONVERGED
            if size < enough or (fresh and previous / 2 < size < ROUNDING_FLOOR):
                return Solved(coef + step, hessian, fresh, np.zeros_like(coef))
            if not family.exact_curvature and self._others_have_settled(felt / unit, index):
                return Solved(coef, hessian, fresh, step)
            # Separation: nothing is left to gain, yet rows that already fit keep moving.
            stalled = family.exact_curvature and fresh and size > 0.02 and gradient @ step < 1e-9
            runaway = runaway + 1 if stalled and self._only_exact_rows(felt, index) else 0
            if runaway == 3:
                return Solved(coef, hessian, True, step)
            if not family.exact_curvature:
                # Measured from the present index, since separation's vast coefficients lose digits.
                step = replace(self, offset=index).halve_step(np.zeros_like(step), step)
                coef, index = coef + step, index + self.matrix.dot(step)
            elif size > 1:
                coef = self.halve_step(coef, coef + step)
                index = self.matrix.dot(coef) + self.offset
            else:
                coef, index = coef + step, np.add(index, move, out=index)
            slow = size > 0.5 or (size > REUSE_RATE * previous and (size > 0.01 or not fresh))
            last = needs_hessian and size**2 < CONVERGED_IF_FRESH * previous / 2 < np.inf
            hessian, previous = None if slow or last else hessian, size
        advice = " For risk ratios, family='poisson' on a 0/1 outcome always has a solution."
        raise SvyCausalError(
            f"The {family.name} model did not converge. Look for "
            f"outliers and sparse levels, or choose another link.{advice if family.binary else ''}"
        )

    def halve_step(self, safe: Array, bold: Array) -> Array:
        """Halve the way from `safe` to `bold` until the fit is no worse than at `safe`."""
        limit = self._loss(safe)
        for _ in range(40):
            if self._loss(bold) <= limit + 1e-12 * abs(limit) or np.isnan(limit):
                break
            bold = (safe + bold) / 2
        return bold

    def _scores(self, index: Array) -> Array:
        scores = np.empty(len(index))
        for rows in row_blocks(len(index), 4):
            np.multiply(
                self.weights[rows], self.family.score(self.y[rows], index[rows]), out=scores[rows]
            )
        return scores

    def _loss(self, coef: Array) -> float:
        return float(self.weights @ self.family.loss(self.y, self.matrix.dot(coef) + self.offset))

    def _are_exact(self, rows: Array, index: Array) -> bool:
        centre = float(self.weights @ self.y)
        # The first few rows usually settle it, and spare a pass over them all.
        return all(
            self.family.predicts_exactly(self.y[part], index[part], centre, EXACT).all()
            for part in (rows[:100], rows)
        )

    def _only_exact_rows(self, move: Array, index: Array) -> bool:
        return self._are_exact(np.flatnonzero(np.abs(move) > 0.02), index)

    def _others_have_settled(self, move: Array, index: Array) -> bool:
        """Fisher scoring converges slowly, so it goes on until only exact rows still move."""
        return self._are_exact(np.flatnonzero(np.abs(move) > CONVERGED), index)
