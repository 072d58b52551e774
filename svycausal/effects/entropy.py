"""Entropy balancing (Hainmueller 2012): factors exp(x'b) that balance every column exactly."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from svycausal.analysis.checks import aliasing
from svycausal.design.sample import Sample
from svycausal.design.survey import Weights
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
    """One group's `rows`, with their columns, weighted to the target's totals."""

    rows: Array
    matrix: ModelMatrix
    solved: Calibrated


@dataclass(frozen=True, eq=False, kw_only=True)
class EntropyScore(PropensityScore):
    """Each group but the focal one has a tilt, which matches the `target` weights."""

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
        def refitted() -> EntropyScore:
            target = weights.survey * (self.target != 0)
            totals, tilts = self.matrix.tdot(target), {}
            for group, tilt in self.tilts.items():
                own = weights.survey[tilt.rows]
                solved = calibrate_weights(tilt.matrix, own, totals, Distance(), tilt.solved)
                tilts[group] = replace(tilt, solved=solved)
            return replace(self, tilts=tilts, target=target, is_refit=True)

        return self if self.is_known else weights.once(self, refitted)

    def group_weights(self, weights: Array, estimand: Estimand, group: int) -> FittedWeights:
        if group not in self.tilts:
            return FittedWeights.known(weights)
        tilt, values = self.tilts[group], np.zeros(len(weights))
        values[tilt.rows] = own = weights[tilt.rows] * tilt.solved.factors
        if self.is_known or self.is_refit:
            return FittedWeights.known(values)
        return FittedWeights(values, Balancing(self, tilt, own).influence)


@dataclass(frozen=True, eq=False)
class Balancing:
    """The balance equations sum(a x) = sum(target x), for one group's weights a."""

    score: EntropyScore
    tilt: Tilt
    weights: Array

    @cached_property
    def _equations(self) -> Influence:
        scores = self.score.target.copy()
        scores[self.tilt.rows] -= self.weights
        return Influence.of(scores, self.score.matrix)

    @cached_property
    def _inflation(self) -> Array:
        return unbiasing_factor(self.tilt.solved.hessian, self.tilt.matrix, self.weights) - 1

    def influence(self, terms: Array) -> Influence:
        """Exact balance acts as a regression, and so needs its leverage correction."""
        tilt, terms = self.tilt, terms.reshape(len(terms), -1)
        own = terms[tilt.rows]
        slopes = tilt.solved.hessian.solve(np.column_stack([tilt.matrix.tdot(x) for x in own.T]))
        if not self.score.corrects_leverage:
            return self._equations @ slopes
        correction = np.zeros(terms.shape)
        residuals = own - self.weights[:, None] * tilt.matrix.dot(slopes)
        correction[tilt.rows] = residuals * self._inflation[:, None]
        return self._equations @ slopes + Influence.from_array(correction)


@dataclass(frozen=True)
class EntropyModel:
    """Any trimming comes first, on the scores of `ordinary`."""

    estimand: Estimand
    trim: Literal["overlap"] | tuple[float, float] | None
    ordinary: ScoreModel
    corrects_leverage: bool  # unless an outcome model does so
    way_out: str = "use trim= or another estimand"  # when exact balance is impossible

    def fit(self, sample: Sample, model: Columns) -> EntropyScore:
        groups, kept, score = sample.groups, sample.weights > 0, None
        if self.trim is not None:
            score = self.ordinary.fit(sample, model)
            kept = trim_scores(score, groups, self.trim)[0]
        target = sample.weights * (kept & self.estimand.target(groups))
        totals, tilts = model.matrix.tdot(target), {}
        for group, members in enumerate(groups.masks):
            if group == self.estimand.focal_group:
                continue
            rows, label = np.flatnonzero(members & kept), groups.labels[group]
            tilts[group] = tilt = _tilt(model, rows, sample.weights, totals, label, self.way_out)
            if not (is_wanted := tilt.solved.factors > NEGLIGIBLE).all():
                tilts[group] = _tilt(
                    model, rows[is_wanted], sample.weights, totals, label, self.way_out
                )
        used = np.any([tilt.solved.hessian.kept for tilt in tilts.values()], axis=0)
        if not used.all():  # a level that the target lacks is balanced by leaving out its rows
            used |= factorise(model.matrix, sample.weights * kept).kept
        return EntropyScore(
            probabilities=score.probabilities
            if score
            else _implied(model.matrix, tilts, len(groups)),
            description=f"{score.description}, for trimming" if score else "implied by the weights",
            notices=aliasing(used, model, "the balance conditions"),
            matrix=model.matrix,
            tilts=tilts,
            target=target,
            corrects_leverage=self.corrects_leverage,
        )


def _tilt(
    model: Columns, rows: Array, weights: Array, totals: Array, label: str, way_out: str
) -> Tilt:
    matrix = model.matrix.take(rows)
    try:
        return Tilt(rows, matrix, calibrate_weights(matrix, weights[rows], totals, Distance()))
    except Infeasible as error:
        columns = map(matrix.column, range(matrix.width))
        beyond = np.array(
            [not x.min() <= m <= x.max() for x, m in zip(columns, totals / totals[0])]
        )
        names = [
            n for n in model.named(beyond if beyond.any() else error.columns) if n != INTERCEPT
        ]
        raise SvyCausalError(
            f"Exact balance is impossible: no weights on the {counted(len(rows), 'row')} with "
            f"{label} give the target's means of {listing(names or model.names[1:], 6)}. Merge "
            f"sparse levels, drop the term, or {way_out}."
        ) from None


def _implied(matrix: ModelMatrix, tilts: Mapping[int, Tilt], count: int) -> list[Array]:
    """The probabilities under which these factors would be inverse probability weights."""
    odds = [
        np.exp(-matrix.dot(tilts[k].solved.multipliers).clip(-300, 300)) if k in tilts else 1.0
        for k in range(count)
    ]
    whole = sum(odds)
    return [np.asarray(each / whole) for each in odds]
