"""The weighting estimator, plain or augmented."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial, reduce
from itertools import chain
from typing import NamedTuple

import numpy as np

from svycausal.analysis.estimator import Estimates, Fitted
from svycausal.design.sample import Sample
from svycausal.design.weights import Weights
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
    """What the result of `svy_ipw` keeps from one fit."""

    options: WeightingEstimator
    cap: Cap | None

    @property
    def factors(self) -> Array:
        """The factor by which each survey weight is multiplied."""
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
    """The options of `svy_ipw`. `cap` is a quantile of the weighting factors."""

    normalize: bool
    cap: float | None
    method: str = "inverse probability weighting"
    outcome_model: OutcomeModel = field(default_factory=GLMOutcomes)

    @property
    def title(self) -> str:
        method = f"augmented {self.method}" if self.adjustment.terms else self.method
        return self.titled(method.capitalize())

    @property
    def balances_exactly(self) -> bool:
        return isinstance(self.score_model, EntropyModel)

    @property
    def checks_products(self) -> bool:
        """Whether imbalance in products matters. A learned outcome model allows for them."""
        return not isinstance(self.outcome_model, LearnedOutcomes) or not self.adjustment.terms

    @property
    def first_remedy(self) -> str:
        """The first advice to give when the balance is poor."""
        if self.cap is not None:
            return "Raise cap="
        if isinstance(self.score_model, LearnedScores):
            return "Try other learners"
        return super().first_remedy

    @property
    def _advice_on_extremes(self) -> str:
        """The advice on extreme weights, which names only options that go with those in use."""
        is_glm = not isinstance(self.score_model, EntropyModel | LearnedScores | SuppliedScores)
        takes_overlap = not isinstance(self.score_model, EntropyModel | LearnedScores)
        remedies = []
        if is_glm and not self.estimand.is_overlap:
            remedies.append("method='entropy'")
        if takes_overlap and not self.estimand.is_overlap:
            remedies.append("estimand='ATO'")
        remedies.append("trim=" if self.trim is None else "a narrower trim=")
        if not self.balances_exactly:
            remedies.append("cap=" if self.cap is None else "a lower cap=")
        return f"Use {' or '.join(remedies)}."

    @property
    def _advice_on_overlap(self) -> str:
        trim = "trim='overlap'" if self.trim is None else "trim=0.01"
        if isinstance(self.score_model, SuppliedScores):
            trim = "trim=0.01"
        return f"Use {trim}, or estimand='ATO'."

    def prepare(self, sample: Sample) -> Weighting:
        """Fit the score, make each group's weights, and check their balance."""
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
        """Estimate each group's mean outcomes under the prepared weights, and the effects."""
        stage = prepared.stage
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
            cap=prepared.cap,
        )
        notices = list(prepared.notices)
        dropped = {"with no counterpart in the target": final == 0} if self.balances_exactly else {}
        if not stage.has_outcome:
            return details.fitted(effects.labelled(None), notices=notices, dropped=dropped)
        predictions = [self._predictions(stage, effects, k) for k in range(len(stage.groups))]
        for prediction in chain.from_iterable(predictions):
            notices += prediction.notices
        if self.paper:
            predictions = [[model.taken_as_known() for model in models] for models in predictions]
        means = self._means(
            stage, effects, prepared.score, sample.weights, prepared.by_group, predictions
        )
        refit = partial(self._refit, prepared, effects, predictions)
        return details.fitted(
            effects.labelled(means), notices=notices, dropped=dropped, refit=refit
        )

    def _refit(
        self, prepared: Weighting, effects: Effects, predictions: Predictions, replicate: Weights
    ) -> Estimates:
        """Return the effects and the groups' means under one replicate's survey weights.

        The score model and each outcome model are fitted again. The rows that trimming kept, and
        any cap on the weighting factors, stay as in the full sample. `predictions` holds the full
        sample's outcome models, by group and then by outcome.
        """
        stage = prepared.stage
        survey_weights = replicate.survey
        score = prepared.score.refit(replicate)
        weights_by_group = _group_weights(stage, score, survey_weights, prepared.cap)
        # For survival, the columns that are averaged depend on the final weights too.
        replicate_effects = effects.reweighted(_summed(weights_by_group))
        refitted_models = []
        for group_models in predictions:
            with_outcomes = zip(group_models, replicate_effects.columns)
            refitted_models.append(
                [model.refit(survey_weights, outcome.values) for model, outcome in with_outcomes]
            )
        means = self._means(
            stage, replicate_effects, score, survey_weights, weights_by_group, refitted_models
        )
        return effects.labelled(means)

    def _cap(self, stage: DesignStage) -> Cap | None:
        """Return the cap: a quantile of the reweighted rows' factors, as in WeightIt's `trim`."""
        if self.cap is None:
            return None
        survey_weights = stage.sample.weights
        focal = self.estimand.focal_group
        uncapped = [
            weights.values for weights in _group_weights(stage, stage.score, survey_weights, None)
        ]
        reweighted = [weights for group, weights in enumerate(uncapped) if group != focal]
        factors = np.concatenate(
            [(weights / survey_weights)[weights > 0] for weights in reweighted]
        )
        greatest = float(np.quantile(factors, self.cap))
        moved = []
        for group, weights in enumerate(uncapped):
            excess = np.maximum(weights - greatest * survey_weights, 0)
            moved.append(0.0 if group == focal else excess.sum() / weights.sum())
        return Cap(factor=greatest, rows=int(np.count_nonzero(factors > greatest)), moved=moved)

    def _predictions(self, stage: DesignStage, effects: Effects, group: int) -> list[Prediction]:
        """Fit one group's model of each outcome. The focal group's mean needs no model."""
        if not self.adjustment.terms or group == self.estimand.focal_group:
            return []
        model = stage.outcome_model(self.adjustment)
        weights = stage.sample.weights * stage.kept
        target = weights * stage.target
        if self.estimand.is_overlap:
            target *= np.min(stage.score.probabilities, axis=0) > CERTAIN
        group_weights = weights * stage.groups.masks[group]
        label = stage.groups.labels[group]

        def predict(outcome: Outcome) -> Prediction:
            observed = outcome.values[group_weights > 0]
            if np.ptp(observed) == 0:  # a constant needs no model
                return Prediction(values=np.full(len(weights), observed[0]))
            return self.outcome_model.fit(
                stage.sample, model, outcome, group_weights, target, label
            )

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
        """Return each group's reweighted mean of y - m(x), plus the target's mean of m(x).

        m is the group's outcome model, or zero. The axes are group and outcome.
        """
        target = score.target_weights(weights * (stage.kept & stage.target), self.estimand)
        outcomes = np.column_stack([y.values for y in effects.columns])
        means = []
        for group_weights, models in zip(by_group, predictions):
            if models:
                group_means = self._augmented_means(outcomes, models, group_weights, target)
            else:
                group_means = self._weighted_means(outcomes, group_weights, target)
            means.append(group_means.along("outcome"))
        return effects.through_sizes(stack(means, "group"), by_group)

    def _weighted_means(self, y: Array, group: FittedWeights, target: FittedWeights) -> Estimate:
        """Return sum(w y) over the group's total weight or, if not normalised, the target's."""
        return group.mean(y) if self.normalize else group.total(y) / target.size()

    def _augmented_means(
        self, y: Array, models: Sequence[Prediction], group: FittedWeights, target: FittedWeights
    ) -> Estimate:
        """Return the group's mean residual plus the target's mean prediction, for each outcome."""
        predicted = np.column_stack([model.values for model in models])
        mean_residual = self._weighted_means(y - predicted, group, target)
        target_size = target.values.sum()
        group_shares = group.values / (group.values.sum() if self.normalize else target_size)
        # A prediction enters with its share of the target, less its share of the group.
        slope_in_prediction = target.values / target_size - group_shares
        through_models = [
            Estimate(np.zeros(1), model.influence(slope_in_prediction, group_shares))
            for model in models
        ]
        return mean_residual + (target.mean(predicted) + stack(through_models))


def _group_weights(
    stage: DesignStage, score: PropensityScore, weights: Array, cap: Cap | None
) -> list[FittedWeights]:
    """Return each group's weights, which are zero elsewhere. The focal group has no cap."""
    by_group = []
    for group, mask in enumerate(stage.groups.masks):
        group_weights = score.group_weights(weights * (stage.kept & mask), stage.estimand, group)
        if cap is not None and group != stage.estimand.focal_group:
            group_weights = group_weights.capped(cap.factor * weights)
        by_group.append(group_weights)
    return by_group


def _summed(by_group: Sequence[FittedWeights]) -> Array:
    """Return each row's final weight, from the group that it is in."""
    return reduce(np.add, (weights.values for weights in by_group))
