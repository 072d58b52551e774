"""Entropy balancing (Hainmueller 2012): factors exp(x'b) that balance every column exactly."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from svycausal.analysis.checks import aliasing
from svycausal.design.sample import Sample
from svycausal.design.weights import Weights
from svycausal.effects.estimands import Estimand
from svycausal.effects.scores import PropensityScore, ScoreModel, trim_scores
from svycausal.effects.weights import FittedWeights
from svycausal.errors import SvyCausalError, counted, listing
from svycausal.formula.model import INTERCEPT, Columns
from svycausal.numerics.arrays import Array
from svycausal.numerics.calibrate import Calibrated, Distance, Infeasible, calibrate_weights
from svycausal.numerics.glm import unbiasing_factor
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.solve import factorise

NEGLIGIBLE = 1e-8  # a factor that is on its way to zero, as the target lacks that row's level


@dataclass(frozen=True, eq=False)
class Tilt:
    """One group's `rows` and their columns, with the factors that give the target's totals."""

    rows: Array
    matrix: ModelMatrix
    solved: Calibrated


@dataclass(frozen=True, eq=False, kw_only=True)
class EntropyScore(PropensityScore):
    """Entropy weights: each group but the focal one is tilted to match the `target` weights."""

    matrix: ModelMatrix
    tilts: Mapping[int, Tilt]
    target: Array
    is_known: bool = False
    is_refit: bool = False
    corrects_leverage: bool = True

    @property
    def is_fitted(self) -> bool:
        return True

    def taken_as_known(self) -> EntropyScore:
        return replace(self, is_known=True)

    def refit(self, weights: Weights) -> EntropyScore:
        """Solve the balance equations again under a replicate's weights, on the same rows."""

        def refitted() -> EntropyScore:
            target = weights.survey * (self.target != 0)
            totals = self.matrix.tdot(target)
            tilts = {}
            for group, tilt in self.tilts.items():
                survey_weights = weights.survey[tilt.rows]
                solved = calibrate_weights(
                    tilt.matrix, survey_weights, totals, Distance(), tilt.solved
                )
                tilts[group] = replace(tilt, solved=solved)
            return replace(self, tilts=tilts, target=target, is_refit=True)

        return self if self.is_known else weights.once(self, refitted)

    def group_weights(self, weights: Array, estimand: Estimand, group: int) -> FittedWeights:
        """Return `weights` times the group's balancing factors. The focal group has none."""
        if group not in self.tilts:
            return FittedWeights.known(weights)
        tilt = self.tilts[group]
        balanced_weights = weights[tilt.rows] * tilt.solved.factors
        on_all_rows = np.zeros(len(weights))
        on_all_rows[tilt.rows] = balanced_weights
        if self.is_known or self.is_refit:
            return FittedWeights.known(on_all_rows)
        return FittedWeights(on_all_rows, BalanceEquations(self, tilt, balanced_weights).influence)


@dataclass(frozen=True, eq=False)
class BalanceEquations:
    """The balance equations sum(a x) = sum(target x), for one group's weights a."""

    score: EntropyScore
    tilt: Tilt
    weights: Array

    @cached_property
    def _equations(self) -> Influence:
        """Each row's term in sum(target x) - sum(a x)."""
        scores = self.score.target.copy()
        scores[self.tilt.rows] -= self.weights
        return Influence.of(scores, self.score.matrix)

    @cached_property
    def _inflation(self) -> Array:
        """The share by which the leverage correction enlarges each residual."""
        return unbiasing_factor(self.tilt.solved.hessian, self.tilt.matrix, self.weights) - 1

    def influence(self, terms: Array) -> Influence:
        """Return the influence that solving the equations has on the column sums of `terms`.

        Exact balance acts as a regression, and so needs its leverage correction.
        """
        tilt = self.tilt
        terms = terms.reshape(len(terms), -1)
        group_terms = terms[tilt.rows]
        gradients = np.column_stack([tilt.matrix.tdot(column) for column in group_terms.T])
        slopes = tilt.solved.hessian.solve(gradients)
        if not self.score.corrects_leverage:
            return self._equations @ slopes
        correction = np.zeros(terms.shape)
        residuals = group_terms - self.weights[:, None] * tilt.matrix.dot(slopes)
        correction[tilt.rows] = residuals * self._inflation[:, None]
        return self._equations @ slopes + Influence.from_array(correction)


@dataclass(frozen=True)
class EntropyModel:
    """The options of entropy balancing. Any trimming comes first, on the scores of `ordinary`."""

    estimand: Estimand
    trim: Literal["overlap"] | tuple[float, float] | None
    ordinary: ScoreModel
    corrects_leverage: bool  # unless an outcome model does so
    way_out: str = "use trim= or another estimand"  # when exact balance is impossible

    def fit(self, sample: Sample, model: Columns) -> EntropyScore:
        """Tilt each group but the focal one to the target's totals of the model's columns."""
        groups = sample.groups
        kept = sample.weights > 0
        trimming_score = None
        if self.trim is not None:
            trimming_score = self.ordinary.fit(sample, model)
            kept = trim_scores(trimming_score, groups, self.trim).kept
        target = sample.weights * (kept & self.estimand.target(groups))
        totals = model.matrix.tdot(target)

        tilts = {}
        for group, members in enumerate(groups.masks):
            if group == self.estimand.focal_group:
                continue
            rows = np.flatnonzero(members & kept)
            label = groups.labels[group]
            tilt = _solve_tilt(model, rows, sample.weights, totals, label, self.way_out)
            is_wanted = tilt.solved.factors > NEGLIGIBLE
            if not is_wanted.all():
                tilt = _solve_tilt(
                    model, rows[is_wanted], sample.weights, totals, label, self.way_out
                )
            tilts[group] = tilt

        # Report a column as redundant only if no group's tilt needed it, and it is also collinear
        # in the whole sample. A level that the target lacks was balanced by leaving out its rows.
        is_informative = np.any([tilt.solved.hessian.kept for tilt in tilts.values()], axis=0)
        if not is_informative.all():
            is_informative |= factorise(model.matrix, sample.weights * kept).kept
        if trimming_score is not None:
            probabilities = trimming_score.probabilities
            description = f"{trimming_score.description}, for trimming"
        else:
            probabilities = _implied_probabilities(model.matrix, tilts, len(groups))
            description = "implied by the weights"
        return EntropyScore(
            probabilities=probabilities,
            description=description,
            notices=aliasing(is_informative, model, "the balance conditions"),
            matrix=model.matrix,
            tilts=tilts,
            target=target,
            corrects_leverage=self.corrects_leverage,
        )


def _solve_tilt(
    model: Columns, rows: Array, weights: Array, totals: Array, label: str, way_out: str
) -> Tilt:
    """Calibrate the `rows` to the `totals`, or raise an error that names the columns at fault."""
    matrix = model.matrix.take(rows)
    try:
        return Tilt(rows, matrix, calibrate_weights(matrix, weights[rows], totals, Distance()))
    except Infeasible as error:
        columns = map(matrix.column, range(matrix.width))
        target_means = totals / totals[0]
        is_out_of_range = np.array(
            [
                not column.min() <= mean <= column.max()
                for column, mean in zip(columns, target_means)
            ]
        )
        at_fault = is_out_of_range if is_out_of_range.any() else error.columns
        names = [name for name in model.named(at_fault) if name != INTERCEPT]
        raise SvyCausalError(
            f"Exact balance is impossible: no weights on the {counted(len(rows), 'row')} with "
            f"{label} give the target's means of {listing(names or model.names[1:], 6)}. Merge "
            f"sparse levels, drop the term, or {way_out}."
        ) from None


def _implied_probabilities(
    matrix: ModelMatrix, tilts: Mapping[int, Tilt], group_count: int
) -> list[Array]:
    """Return the probabilities under which these factors would be inverse probability weights."""
    odds: list[Array | float] = []
    for group in range(group_count):
        if group in tilts:
            odds.append(np.exp(-matrix.dot(tilts[group].solved.multipliers).clip(-300, 300)))
        else:
            odds.append(1.0)
    total_odds = sum(odds)
    return [np.asarray(group_odds / total_odds) for group_odds in odds]
