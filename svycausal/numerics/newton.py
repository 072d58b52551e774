"""Newton's method for a generalised linear model, sparing with Hessians."""

from __future__ import annotations

from collections.abc import Iterable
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
    """The problem of fitting one model on its `kept` columns."""

    matrix: ModelMatrix
    y: Array
    weights: Array
    family: Family
    offset: Array | float
    kept: Array

    def run(self, coef: Array, hessian: NormalEquations | None, needs_hessian: bool) -> Solved:
        """Step from `coef` until the steps vanish, or show separation.

        `hessian` is any approximation. With `needs_hessian`, the last step uses the true one.
        """
        family = self.family
        index = self.matrix.dot(coef) + self.offset
        active = None if self.weights.all() else self.weights != 0
        unit = family.tolerance_unit(index)
        previous_size = np.inf
        runaway_steps = 0
        steps: Iterable[int] = iter(range(MAX_ITERATIONS))  # so that the bar promises no total
        if len(index) > MANY_ROWS:
            steps = progress(steps, "fitting")
        for _ in steps:
            is_fresh = hessian is None  # whether this step uses the Hessian at `coef`
            if hessian is None:
                with np.errstate(divide="ignore", invalid="ignore"):
                    curvature = self.weights * family.curvature(self.y, index)
                if not family.exact_curvature and not np.isfinite(curvature).all():
                    break  # some mean has reached the end of its range
                hessian = factorise(self.matrix, curvature, self.kept)
            gradient = self.matrix.tdot(self._scores(index))
            step = hessian.solve(gradient)
            move = self.matrix.dot(step)
            active_move = move if active is None else move * active
            size = max(active_move.max(), -active_move.min()) / unit
            tolerance = CONVERGED_IF_FRESH if is_fresh and family.exact_curvature else CONVERGED
            if size < tolerance or (is_fresh and previous_size / 2 < size < ROUNDING_FLOOR):
                return Solved(
                    coef + step, hessian, at_solution=is_fresh, divergence=np.zeros_like(coef)
                )
            if not family.exact_curvature and self._others_have_settled(active_move / unit, index):
                return Solved(coef, hessian, at_solution=is_fresh, divergence=step)
            # Separation: nothing is left to gain, yet rows that already fit keep moving.
            is_stalled = (
                family.exact_curvature and is_fresh and size > 0.02 and gradient @ step < 1e-9
            )
            runaway_steps = (
                runaway_steps + 1
                if is_stalled and self._only_exact_rows_move(active_move, index)
                else 0
            )
            if runaway_steps == 3:
                return Solved(coef, hessian, at_solution=True, divergence=step)
            if not family.exact_curvature:
                # Measured from the present index, since separation's vast coefficients lose digits.
                step = replace(self, offset=index).halve_step(np.zeros_like(step), step)
                coef = coef + step
                index = index + self.matrix.dot(step)
            elif size > 1:
                coef = self.halve_step(coef, coef + step)
                index = self.matrix.dot(coef) + self.offset
            else:
                coef = coef + step
                index += move
            is_slow = size > 0.5 or (
                size > REUSE_RATE * previous_size and (size > 0.01 or not is_fresh)
            )
            is_last = needs_hessian and size**2 < CONVERGED_IF_FRESH * previous_size / 2 < np.inf
            if is_slow or is_last:
                hessian = None
            previous_size = size
        message = (
            f"The {family.name} model did not converge. Look for outliers and sparse levels, or "
            "choose another link."
        )
        if family.binary:
            message += " For risk ratios, family='poisson' on a 0/1 outcome always has a solution."
        raise SvyCausalError(message)

    def halve_step(self, safe: Array, bold: Array) -> Array:
        """Halve the way from `safe` to `bold` until the fit is no worse than at `safe`."""
        limit = self._loss(safe)
        for _ in range(40):
            if self._loss(bold) <= limit + 1e-12 * abs(limit) or np.isnan(limit):
                break
            bold = (safe + bold) / 2
        return bold

    def _scores(self, index: Array) -> Array:
        """Return each row's weight times its score, in blocks that stay in cache."""
        scores = np.empty(len(index))
        for rows in row_blocks(len(index), 4):
            np.multiply(
                self.weights[rows], self.family.score(self.y[rows], index[rows]), out=scores[rows]
            )
        return scores

    def _loss(self, coef: Array) -> float:
        return float(self.weights @ self.family.loss(self.y, self.matrix.dot(coef) + self.offset))

    def _are_predicted_exactly(self, rows: Array, index: Array) -> bool:
        centre = float(self.weights @ self.y)
        # The first few rows usually settle it, and spare a pass over them all.
        return all(
            self.family.predicts_exactly(self.y[checked], index[checked], centre, EXACT).all()
            for checked in (rows[:100], rows)
        )

    def _only_exact_rows_move(self, move: Array, index: Array) -> bool:
        """Return whether every row that the step moves far is already predicted exactly."""
        return self._are_predicted_exactly(np.flatnonzero(np.abs(move) > 0.02), index)

    def _others_have_settled(self, move: Array, index: Array) -> bool:
        """Return whether only the rows that are predicted exactly still move at all.

        Fisher scoring converges slowly, so it goes on until then.
        """
        return self._are_predicted_exactly(np.flatnonzero(np.abs(move) > CONVERGED), index)
