"""The weighting estimator, plain or augmented."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce

import numpy as np

from svycausal.analysis.estimator import Estimates, Fitted
from svycausal.design.sample import Sample
from svycausal.design.survey import Weights
from svycausal.effects.comparison import Comparison, DesignStage, Reweighted
from svycausal.effects.extremes import expected_share, extreme_weights
from svycausal.effects.outcome_models import GLMOutcomes, OutcomeModel, Prediction
from svycausal.effects.scores import PropensityScore
from svycausal.effects.weights import FittedWeights, group_weights, target_weights
from svycausal.errors import Notice, SvyCausalError, counted, listing
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, stack

CERTAIN = 1e-6  # a probability this near to 0 or 1
IMPOSSIBLE = 1e-14

Predictions = Sequence[Sequence[Prediction]]  # by group and outcome


@dataclass(frozen=True, eq=False, kw_only=True)
class Weighted(Reweighted):
    normalize: bool

    @property
    def factors(self) -> Array:
        return self.final / self.stage.sample.weights


@dataclass(frozen=True, kw_only=True)
class WeightingEstimator(Comparison):
    normalize: bool
    outcome_model: OutcomeModel = field(default_factory=GLMOutcomes)

    @property
    def title(self) -> str:
        return self.titled(
            f"{'Augmented inverse' if self.adjustment.terms else 'Inverse'} probability weighting"
        )

    def fit(self, sample: Sample) -> Fitted:
        stage = self.design_stage(sample)
        score = stage.score.taken_as_known() if self.paper else stage.score
        sample.once("overlap", lambda: _require_overlap(stage))
        by_group = sample.once("weights", lambda: _group_weights(stage, score, sample.weights))
        final = sample.once("final", lambda: reduce(np.add, (each.values for each in by_group)))
        details = Weighted(
            stage=stage,
            final=final,
            effects=stage.effects(final),
            balance=sample.once("balance", lambda: stage.balance(final)),
            adjustment=self.adjustment,
            represented=stage.kept,
            normalize=self.normalize,
        )
        notices = list(sample.once("extremes", lambda: _extreme_weights(stage, final)))
        if not stage.outcomes:
            return details.fitted(details.effects.labelled(None), notices=notices)
        predictions = [self._predictions(stage, group) for group in range(len(stage.groups))]
        notices += [notice for own in predictions for each in own for notice in each.notices]
        if self.paper:
            predictions = [[each.taken_as_known() for each in own] for own in predictions]

        def refit(weights: Weights) -> Estimates:
            new, survey = score.refit(weights), weights.survey
            refitted = [[each.refit(survey) for each in own] for own in predictions]
            means = self._means(stage, new, survey, _group_weights(stage, new, survey), refitted)
            return details.effects.labelled(means)

        means = self._means(stage, score, sample.weights, by_group, predictions)
        return details.fitted(details.effects.labelled(means), notices=notices, refit=refit)

    def _predictions(self, stage: DesignStage, group: int) -> list[Prediction]:
        """Of each outcome in one group. The focal group's own mean needs no model."""
        if not self.adjustment.terms or group == self.estimand.focal_group:
            return []
        model, weights = stage.outcome_model(self.adjustment), stage.sample.weights * stage.kept
        target = weights * stage.target
        if self.estimand.is_overlap:
            target *= np.min(stage.score.probabilities, axis=0) > CERTAIN
        own, label = weights * stage.groups.masks[group], stage.groups.labels[group]
        return [self.outcome_model.fit(model, y, own, target, label) for y in stage.outcomes]

    def _means(
        self,
        stage: DesignStage,
        score: PropensityScore,
        weights: Array,
        by_group: Sequence[FittedWeights],
        predictions: Predictions,
    ) -> Estimate:
        """The group's reweighted mean of y - m(x), plus the target's mean of m(x).

        m is the group's outcome model, or zero. The axes are group and outcome.
        """
        target = target_weights(score, weights * (stage.kept & stage.target), self.estimand)
        outcomes, means = np.column_stack([y.values for y in stage.outcomes]), []
        for group, own in zip(by_group, predictions):
            predicted = np.column_stack([each.values for each in own]) if own else None
            residuals = outcomes if predicted is None else outcomes - predicted
            level = (
                group.mean(residuals) if self.normalize else group.total(residuals) / target.size()
            )
            if predicted is not None:
                size = target.values.sum()
                shares = group.values / (group.values.sum() if self.normalize else size)
                through = [each.influence(target.values / size - shares, shares) for each in own]
                level += target.mean(predicted) + stack([Estimate(np.zeros(1), u) for u in through])
            means.append(level.along("outcome"))
        return stack(means, "group")


def _group_weights(
    stage: DesignStage, score: PropensityScore, weights: Array
) -> list[FittedWeights]:
    return [
        group_weights(score, weights * (stage.kept & mask), stage.estimand, group)
        for group, mask in enumerate(stage.groups.masks)
    ]


def _extreme_weights(stage: DesignStage, final: Array) -> list[Notice]:
    groups, probabilities, notices = stage.groups, stage.score.probabilities, []
    weights, tilt = stage.sample.weights * stage.kept, stage.estimand.tilt(probabilities)
    for label, members, own in zip(groups.labels, groups.masks, probabilities):
        rows, expected = np.flatnonzero(members & stage.kept), expected_share(weights, own, tilt)
        advice = "Use trim=, or estimand='ATO'."
        notices += extreme_weights(label, weights[rows], final[rows], expected, advice)
    return notices


def _require_overlap(stage: DesignStage) -> None:
    score, estimand = stage.score, stage.estimand
    if estimand.is_overlap:
        return
    bad = np.zeros(len(stage.kept), dtype=bool)
    for group, (members, own) in enumerate(zip(stage.groups.masks, score.probabilities)):
        if group != estimand.focal_group:
            bad |= members & (own < IMPOSSIBLE)
            if score.separating or not score.is_fitted:
                bad |= stage.target & (own < CERTAIN) & ~members
    if count := np.count_nonzero(bad & stage.kept):
        cause = f" ({listing(score.separating)} gives their group away)" if score.separating else ""
        raise SvyCausalError(
            f"The score is 0 or 1 in {counted(count, 'row')}{cause}, so no weighting can give the "
            f"{estimand.name}. Use trim='overlap', or estimand='ATO'."
        )
