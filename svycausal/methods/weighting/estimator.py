"""The weighting estimator, plain or augmented."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple

import numpy as np

from svycausal.analysis.estimator import Estimates, Fitted
from svycausal.design.sample import Sample
from svycausal.design.survey import Weights
from svycausal.effects.balance.products import Imbalance
from svycausal.effects.balance.table import Balance
from svycausal.effects.effect import Effects
from svycausal.effects.entropy import EntropyModel
from svycausal.effects.extremes import CERTAIN, require_overlap, uneven_weights
from svycausal.effects.learners import LearnedOutcomes, LearnedScores
from svycausal.effects.outcome_models import GLMOutcomes, OutcomeModel, Prediction
from svycausal.effects.propensity_stage import Comparison, DesignStage, Reweighted
from svycausal.effects.scores import PropensityScore, SuppliedScores
from svycausal.effects.weights import FittedWeights
from svycausal.errors import Notice
from svycausal.formula.outcomes import Outcome
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, stack

Predictions = Sequence[Sequence[Prediction]]  # by group and outcome


@dataclass(frozen=True, eq=False, kw_only=True)
class WeightingDetails(Reweighted):
    options: WeightingEstimator
    cap: Cap | None

    @property
    def factors(self) -> Array:
        return self.final / self.stage.sample.weights


class Cap(NamedTuple):
    """The greatest factor, the rows above it, and the share of each group's weight taken off."""

    factor: float
    rows: int
    moved: list[float]


@dataclass(frozen=True, eq=False, kw_only=True)
class Weighting:
    """The weights of each group, and their sum `final`, made without seeing an outcome."""

    stage: DesignStage
    score: PropensityScore
    cap: Cap | None
    by_group: list[FittedWeights]
    final: Array
    balance: Balance
    imbalances: list[Imbalance]
    notices: Sequence[Notice]


@dataclass(frozen=True, kw_only=True)
class WeightingEstimator(Comparison):
    normalize: bool
    cap: float | None
    method: str = "inverse probability weighting"
    outcome_model: OutcomeModel = field(default_factory=GLMOutcomes)

    @property
    def title(self) -> str:
        return self.titled(("augmented " * bool(self.adjustment.terms) + self.method).capitalize())

    @property
    def balances_exactly(self) -> bool:
        return isinstance(self.score_model, EntropyModel)

    @property
    def checks_products(self) -> bool:
        return not isinstance(self.outcome_model, LearnedOutcomes) or not self.adjustment.terms

    @property
    def first_remedy(self) -> str:
        if self.cap is not None:
            return "Raise cap="
        if isinstance(self.score_model, LearnedScores):
            return "Try other learners"
        return super().first_remedy

    @property
    def _advice_on_extremes(self) -> str:
        """Only options that go with those in use."""
        is_fitted = not isinstance(self.score_model, EntropyModel | LearnedScores | SuppliedScores)
        takes_overlap = not isinstance(self.score_model, EntropyModel | LearnedScores)
        remedies = {
            "method='entropy'": is_fitted and not self.estimand.is_overlap,
            "estimand='ATO'": takes_overlap and not self.estimand.is_overlap,
            "trim=" if self.trim is None else "a narrower trim=": True,
            "cap=" if self.cap is None else "a lower cap=": not self.balances_exactly,
        }
        return f"Use {' or '.join(text for text, applies in remedies.items() if applies)}."

    @property
    def _advice_on_overlap(self) -> str:
        trim = "trim='overlap'" if self.trim is None else "trim=0.01"
        if isinstance(self.score_model, SuppliedScores):
            trim = "trim=0.01"
        return f"Use {trim}, or estimand='ATO'."

    def prepare(self, sample: Sample) -> Weighting:
        stage = self.design_stage(sample)
        score = stage.score.taken_as_known() if self.paper else stage.score
        require_overlap(stage, self._advice_on_overlap)
        cap = self._cap(stage)
        by_group = _group_weights(stage, score, sample.weights, cap)
        final = _summed(by_group)
        return Weighting(
            stage=stage,
            score=score,
            cap=cap,
            by_group=by_group,
            final=final,
            balance=stage.balance(final),
            imbalances=stage.unbalanced_products(final),
            notices=uneven_weights(stage, final, self._advice_on_extremes),
        )

    def fit(self, sample: Sample, prepared: Weighting) -> Fitted:
        stage, score = prepared.stage, prepared.score
        cap = prepared.cap
        final = prepared.final
        effects = self.measure.effects(sample, final)
        details = WeightingDetails(
            sample=sample,
            stage=stage,
            final=final,
            effects=effects,
            balance=prepared.balance,
            imbalances=prepared.imbalances,
            adjustment=self.adjustment,
            represented=stage.kept,
            options=self,
            cap=cap,
        )
        notices = list(prepared.notices)
        dropped = {"with no counterpart in the target": final == 0} if self.balances_exactly else {}
        if not stage.has_outcome:
            return details.fitted(effects.labelled(None), notices=notices, dropped=dropped)
        predictions = [self._predictions(stage, effects, k) for k in range(len(stage.groups))]
        notices += [notice for own in predictions for each in own for notice in each.notices]
        if self.paper:
            predictions = [[each.taken_as_known() for each in own] for own in predictions]

        def refit(weights: Weights) -> Estimates:
            new, survey = score.refit(weights), weights.survey
            by_group = _group_weights(stage, new, survey, cap)
            own = effects.reweighted(_summed(by_group))
            refitted = [
                [each.refit(survey, y.values) for each, y in zip(models, own.columns)]
                for models in predictions
            ]
            return effects.labelled(self._means(stage, own, new, survey, by_group, refitted))

        means = self._means(stage, effects, score, sample.weights, prepared.by_group, predictions)
        return details.fitted(
            effects.labelled(means), notices=notices, dropped=dropped, refit=refit
        )

    def _cap(self, stage: DesignStage) -> Cap | None:
        """At a quantile of the factors of the rows that are reweighted, as in WeightIt's `trim`."""
        if self.cap is None:
            return None
        weights, focal = stage.sample.weights, self.estimand.focal_group
        each = [own.values for own in _group_weights(stage, stage.score, weights, None)]
        factors = np.concatenate([(a / weights)[a > 0] for k, a in enumerate(each) if k != focal])
        top = float(np.quantile(factors, self.cap))
        moved = [
            np.maximum(a - top * weights, 0).sum() / a.sum() * (k != focal)
            for k, a in enumerate(each)
        ]
        return Cap(top, int(np.count_nonzero(factors > top)), moved)

    def _predictions(self, stage: DesignStage, effects: Effects, group: int) -> list[Prediction]:
        """Of each outcome in one group. The focal group's own mean needs no model."""
        if not self.adjustment.terms or group == self.estimand.focal_group:
            return []
        model, weights = stage.outcome_model(self.adjustment), stage.sample.weights * stage.kept
        target = weights * stage.target
        if self.estimand.is_overlap:
            target *= np.min(stage.score.probabilities, axis=0) > CERTAIN
        own, label = weights * stage.groups.masks[group], stage.groups.labels[group]

        def predict(outcome: Outcome) -> Prediction:
            if np.ptp(observed := outcome.values[own > 0]) == 0:  # a constant needs no model
                return Prediction(values=np.full(len(own), observed[0]))
            return self.outcome_model.fit(stage.sample, model, outcome, own, target, label)

        return [predict(outcome) for outcome in effects.columns]

    def _means(
        self,
        stage: DesignStage,
        effects: Effects,
        score: PropensityScore,
        weights: Array,
        by_group: Sequence[FittedWeights],
        predictions: Predictions,
    ) -> Estimate:
        """The group's reweighted mean of y - m(x), plus the target's mean of m(x).

        m is the group's outcome model, or zero. The axes are group and outcome.
        """
        target = score.target_weights(weights * (stage.kept & stage.target), self.estimand)
        outcomes, means = np.column_stack([y.values for y in effects.columns]), []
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
        return effects.through_sizes(stack(means, "group"), by_group)


def _group_weights(
    stage: DesignStage, score: PropensityScore, weights: Array, cap: Cap | None
) -> list[FittedWeights]:
    found = []
    for group, mask in enumerate(stage.groups.masks):
        own = score.group_weights(weights * (stage.kept & mask), stage.estimand, group)
        is_free = cap is None or group == stage.estimand.focal_group
        found.append(own if is_free or cap is None else own.capped(cap.factor * weights))
    return found


def _summed(by_group: Sequence[FittedWeights]) -> Array:
    return reduce(np.add, (each.values for each in by_group))
