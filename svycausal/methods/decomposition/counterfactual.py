"""One group reweighted to the other's covariates (DiNardo, Fortin and Lemieux 1996)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

from svycausal.design.design import SurveyDesign
from svycausal.design.sample import Inputs, Sample
from svycausal.design.weights import Weights
from svycausal.effects.balance.products import unbalanced_products
from svycausal.effects.balance.table import Balance, poor_balance
from svycausal.effects.entropy import EntropyModel
from svycausal.effects.estimands import Estimand
from svycausal.effects.extremes import require_overlap, uneven_weights
from svycausal.effects.measures import Measure
from svycausal.effects.propensity_stage import NOTABLE_LOSS, Comparison, DesignStage
from svycausal.effects.scores import PropensityScore, ScoreModel, ScoreWeights, Trim
from svycausal.effects.weights import FittedWeights
from svycausal.effects.wrong_model import wrong_score_model
from svycausal.errors import Notice, SvyCausalError, choose, warning
from svycausal.formula.terms import Terms
from svycausal.numerics.arrays import Array
from svycausal.results.facts import Facts

OTHER_WAYS = "use the other group as reference=, or trim= in svy_dfl"


@dataclass(frozen=True, kw_only=True)
class Reweighter(Comparison):
    """The options for reweighting one group to the covariates of the other.

    The estimand's focal group supplies the covariates, and the other group the outcomes.
    """

    is_entropy: bool

    @classmethod
    def of(
        cls,
        inputs: Inputs,
        design: SurveyDesign,
        reference: str,
        method: str,
        *,
        ps_weights: ScoreWeights = "weighted",
        link: str = "logit",
        trim: Trim = None,
    ) -> Reweighter:
        """Check the options. `reference` is the group to reweight, "first" or "second"."""
        is_entropy = choose("method", method, ("propensity", "entropy")) == "entropy"
        if is_entropy and ps_weights != "weighted":
            raise SvyCausalError("method='entropy' does not go with ps_weights=. Leave one out.")
        if is_entropy and link != "logit":
            raise SvyCausalError("method='entropy' does not go with link=. Leave one out.")
        estimand = Estimand.checked({"second": "ATT", "first": "ATC"}[reference])
        return cls.checked(
            inputs,
            design,
            estimand=estimand,
            measure=Measure("difference"),
            scores=None,
            adjust=False,
            variance="full",
            is_entropy=is_entropy,
            ps_weights=ps_weights,
            link=link,
            trim=trim,
        )

    def model(self, trim: Literal["overlap"] | tuple[float, float] | None) -> ScoreModel:
        """Return the model that makes the weights. Entropy balancing first trims by `trim`."""
        if not self.is_entropy:
            return self.score_model
        return EntropyModel(
            self.estimand, trim, self.score_model, corrects_leverage=True, way_out=OTHER_WAYS
        )

    def counterfactual(self, sample: Sample) -> Counterfactual:
        """Fit the score on all the covariates, and refuse groups that do not overlap."""
        stage = replace(self, score_model=self.model(self.trim)).design_stage(sample)
        require_overlap(
            stage, "Merge sparse levels, drop the term, or use svy_dfl(trim='overlap')."
        )
        return Counterfactual(self, stage, stage.score)


@dataclass(frozen=True, eq=False)
class Counterfactual:
    """One group, with the fitted score that reweights it to the other's covariates."""

    options: Reweighter
    stage: DesignStage
    score: PropensityScore

    @property
    def group(self) -> int:
        """The position of the group that is reweighted."""
        return 1 if self.stage.estimand.focal_group == 0 else 0

    def weights(self, replicate: Weights | None = None) -> FittedWeights:
        """Return the reweighted group's weights, in the full sample or in a replicate."""
        stage = self.stage
        if replicate is None:
            score = self.score
            survey_weights = stage.sample.weights
        else:
            score = self.score.refit(replicate)
            survey_weights = replicate.survey
        members = stage.kept & stage.groups.masks[self.group]
        return score.group_weights(survey_weights * members, stage.estimand, self.group)

    def on_terms(self, terms: Terms) -> Counterfactual:
        """Return the reweighting for these covariates alone, in the rows that trimming kept."""
        sample = self.stage.sample
        kept = replace(sample, weights=sample.weights * self.stage.kept)
        return replace(
            self, score=self.options.model(None).fit(kept, sample.covariate_model(terms))
        )

    @cached_property
    def final(self) -> Array:
        """The weights of both groups: one reweighted, and the other as in the survey."""
        stage = self.stage
        return self.weights().values + stage.sample.weights * (stage.kept & stage.target)

    @cached_property
    def balance(self) -> Balance:
        return self.stage.balance(self.final)

    @cached_property
    def notices(self) -> list[Notice]:
        """The warnings about the score, extreme weights, balance and trimming."""
        stage = self.stage
        products = unbalanced_products(stage.sample, self.final, stage.estimand.focal_group)
        return [
            *self.score.notices,
            *uneven_weights(
                stage, self.final, f"Drop the terms that give the group away, or {OTHER_WAYS}."
            ),
            *poor_balance(self.balance, "Add terms, or reweight by entropy. Check balance()."),
            *wrong_score_model(products),
            *self._trimming_notices(),
        ]

    def _trimming_notices(self) -> list[Notice]:
        """Warn if trimming took a notable share of either group's weight."""
        stage = self.stage
        weights = stage.sample.weights
        shares = {
            label: weights @ (members & ~stage.kept) / (weights @ members)
            for label, members in zip(stage.groups.labels, stage.groups.masks)
        }
        cause = "Trimming left out {shares}, so even the gap is that among the rest."
        lost = [f"{share:.1%} of the weight where {label}" for label, share in shares.items()]
        return [warning(cause, shares=lost)] if max(shares.values()) > NOTABLE_LOSS else []

    def describe(self) -> Facts:
        """Return the header's lines on the reference group and the score."""
        stage = self.stage
        labels = stage.groups.labels
        score = ["entropy balancing" if self.options.is_entropy else self.score.description]
        score += stage.describe_trimming()
        return {
            "Reference": [
                f"{labels[self.group]}, reweighted to the covariates where {labels[1 - self.group]}"
            ],
            "Score": score,
        }
