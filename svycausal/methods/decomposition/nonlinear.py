"""Fairlie's contributions as an estimate: their value, their influence, and their refits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from svycausal.design.survey import Weights
from svycausal.errors import SvyCausalError, choose, whole_number
from svycausal.methods.decomposition.linearise import linearise, spread_shares
from svycausal.methods.decomposition.orders import Plan, one_order, plan_for
from svycausal.methods.decomposition.pairing import Ranked, drawn_pairs
from svycausal.methods.decomposition.start import Setup
from svycausal.methods.decomposition.switching import Switching
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.parallel import repeat


@dataclass(frozen=True)
class Procedure:
    order: str
    draws: int | None
    seed: int
    matching: str
    pair_weights: str

    @classmethod
    def checked(
        cls, order: Any, draws: Any, seed: Any, matching: Any, pair_weights: Any
    ) -> Procedure:
        procedure = cls(
            choose("order", order, ("shapley", "given", "reverse", "random")),
            None if draws is None else whole_number("draws", draws),
            whole_number("seed", seed, 0),
            choose("matching", matching, ("rank", "random")),
            choose("pair_weights", pair_weights, ("both", "first", "second")),
        )
        needs_draws = (
            "random" in (procedure.order, procedure.matching) or procedure.pair_weights != "both"
        )
        if needs_draws and draws is None:
            raise SvyCausalError(
                "A random order, random matching and pair_weights= belong to the paper's "
                "procedure. Add draws=1000, or keep the exact defaults."
            )
        return procedure

    def describe(self) -> str:
        if self.draws is None:
            return "exact, by rank along both groups' cumulative weights"
        weights = (
            "drawn by weight"
            if self.pair_weights == "both"
            else f"with the {self.pair_weights} group's weights"
        )
        return (
            f"{self.draws:,} subsamples from seed {self.seed}, {weights}; {self.matching} matching"
        )

    def average(
        self, switching: Switching, groups: tuple[Ranked, Ranked], plan: Plan, n_jobs: int | None
    ) -> tuple[Array, Array]:
        """The contributions and their gradient, averaged over the draws."""

        def draw(number: int) -> Array:
            rng = np.random.default_rng([self.seed, number])
            pairs = drawn_pairs(*groups, rng, self.matching, self.pair_weights)
            own = one_order(rng.permutation(len(plan.weights))) if self.order == "random" else plan
            switched = switching.run(pairs, own)
            return np.column_stack([switched.contributions, switched.gradient])

        found = np.mean(repeat(draw, self.draws or 0, "draws", n_jobs), axis=0)
        return found[:, 0], found[:, 1:]


@dataclass(frozen=True, eq=False)
class Solution:
    """The contributions, linearised in the coefficients (`gradient`) and the weights (`parts`)."""

    setup: Setup
    fit: Fit
    unweighted: bool
    fixed: bool
    contributions: Array
    gradient: Array
    parts: Array
    outcome: Array  # with the covariates fixed, only its residual varies
    order_error: float
    has_exact_total: bool

    @classmethod
    def of(
        cls, setup: Setup, fit: Fit, procedure: Procedure, unweighted: bool, fixed: bool
    ) -> Solution:
        analysis = setup.analysis
        model = setup.model
        weights = setup.analysis.sample.weights
        owners = np.array([setup.blocks.get(term, "") for term in model.terms])
        membership = (owners[:, None] == setup.block_names) * 1.0
        slopes = fit.coef[: len(owners), None] * membership
        indexes = np.column_stack([model.matrix.dot(block, rowwise=True) for block in slopes.T])
        switching = Switching(model.matrix, membership, fit.coef[0], indexes, fit.family)
        first, second = (Ranked.of(mask, weights, indexes) for mask in analysis.groups.masks)
        plan = plan_for(procedure.order, len(setup.block_names))
        exact = linearise(switching, (first, second), plan)
        switched = exact.switched
        contributions, gradient = switched.contributions, switched.gradient
        if procedure.draws:
            contributions, gradient = procedure.average(
                switching, (first, second), plan, analysis.n_jobs
            )
        if not fixed and procedure.matching == "rank":
            gradient = gradient + exact.reranking
        outcome = fit.y
        for mask in analysis.groups.masks if fixed else ():
            if np.ptp(fit.y[mask]) > 0:
                own = fit_glm(
                    model.matrix, fit.y, weights * mask, fit.family, allowed=setup.allowed
                )
                outcome = np.where(
                    mask, own.residuals + own.weights @ own.family.mean(own.index), outcome
                )
        error = 0.0 if procedure.order == "random" else plan.error(switched.values)
        return cls(
            setup,
            fit,
            unweighted,
            fixed,
            contributions,
            gradient,
            exact.parts,
            outcome,
            error,
            procedure.pair_weights == "both",
        )

    def estimate(self, weights: Weights, fit: Fit) -> Estimate:
        """Gap, explained, unexplained, both means, and the contributions."""
        analysis, width = self.setup.analysis, self.gradient.shape[1]
        full, masks = analysis.sample.weights, analysis.groups.masks
        averaging = full if self.fixed else weights.survey
        change = (fit.estimate(unweighted=self.unweighted) - self.fit.coef)[
            :width
        ] @ self.gradient.T
        for mask in () if self.fixed else masks:
            change += mean(averaging * mask, self.parts) - mean(full * mask, self.parts).value
        if fit.is_refit and self.has_exact_total:
            # The total is smooth, so it is refitted whole. The blocks share what is not linear.
            remainder = (
                self._explained(averaging, fit)
                - self._explained(full, self.fit)
                - change.value.sum()
            )
            change += remainder * spread_shares(self.parts, full * masks[0])
        contributions = change + self.contributions
        first, second = (mean(weights.survey * mask, self.outcome) for mask in masks)
        gap, explained = first - second, contributions.sum()
        return stack([gap, explained, gap - explained, first, second, contributions])

    def refit(self, weights: Weights) -> Array:
        fit = self.fit
        own = weights[self.unweighted]
        return self.estimate(weights, fit.refit(own)).value

    def _explained(self, weights: Array, fit: Fit) -> float:
        matrix = self.setup.model.matrix
        predicted = fit.family.mean(matrix.dot(fit.coef[: matrix.width]))
        first, second = (weights * mask for mask in self.setup.analysis.groups.masks)
        return float((first / first.sum() - second / second.sum()) @ predicted)
