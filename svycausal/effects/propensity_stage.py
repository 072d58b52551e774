"""What the propensity methods share: their options, the design stage, and the fit they hand in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple, TypeVar

import numpy as np

from svycausal.analysis.checks import codings
from svycausal.analysis.estimator import Estimates, Finish, Fitted, VarianceRule, is_paper
from svycausal.design.design import SurveyDesign, columns_of, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.design.weights import Weights
from svycausal.effects.balance.products import Imbalance, unbalanced_products
from svycausal.effects.balance.table import Balance, assess_balance, in_full, poor_balance
from svycausal.effects.effect import Effects
from svycausal.effects.estimands import Estimand
from svycausal.effects.measures import Measure
from svycausal.effects.multinomial import usual_score_model
from svycausal.effects.results import EffectDetails
from svycausal.effects.scores import (
    PropensityScore,
    ScoreModel,
    ScoreWeights,
    SuppliedScores,
    Trim,
    checked_trim,
    trim_scores,
)
from svycausal.effects.sensitivity import Confounding
from svycausal.effects.wrong_model import wrong_outcome_model, wrong_score_model
from svycausal.errors import Notice, SvyCausalError, Worded, flag, ignored, warning
from svycausal.formula.causes import Levels
from svycausal.formula.groups import Groups, Pair, checked_pair
from svycausal.formula.model import Model
from svycausal.formula.survival_terms import with_causes
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Formula, Terms, parse_comparison, parse_expression, parse_terms
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import binary_family
from svycausal.results.facts import Varying

C = TypeVar("C", bound="Comparison")

NOTABLE_LOSS = 0.05  # of the target population


def two_groups(
    formula: str, design: SurveyDesign, compare: Pair | None, *extra: Variable
) -> Inputs:
    """Return the inputs of "outcome ~ group | covariates", with any `extra` variables."""
    parsed = parse_comparison(formula, survey_of(design).free_columns)
    return Inputs(formula=parsed, extra=extra, compare=checked_pair(compare, parsed))


def _adjustment_terms(adjust: bool | str, formula: Formula, design: SurveyDesign) -> Terms:
    """Return the outcome model's terms: those of `adjust`, or all the covariates, or none."""
    if isinstance(adjust, str):
        return parse_terms(adjust, survey_of(design).free_columns, formula)
    return formula.covariates if flag("adjust", adjust) else Terms()


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The checked options that every propensity method has. Each adds its own, and a `fit`."""

    inputs: Inputs
    estimand: Estimand
    measure: Measure
    adjustment: Terms
    why_unadjusted: str  # where an adjustment was asked for, and cannot be made
    score_model: ScoreModel
    trim: Literal["overlap"] | tuple[float, float] | None
    paper: bool

    @classmethod
    def checked(
        cls: type[C],
        inputs: Inputs,
        design: SurveyDesign,
        *,
        measure: Measure,
        ps_weights: ScoreWeights,
        link: str,
        scores: str | None,
        trim: Trim,
        adjust: bool | str,
        variance: VarianceRule,
        event: Levels = None,
        censored: Levels = None,
        **method_options: Any,
    ) -> C:
        """Check the options that the methods share, and return the estimator.

        `method_options` are the subclass's other fields, already checked.
        """
        formula = with_causes(inputs.formula, event, censored)
        extra = [*inputs.extra, *measure.variables]
        adjustment = _adjustment_terms(adjust, formula, design)
        measure.check_outcomes(formula)
        why_unadjusted = measure.obstacle_to_adjustment(formula) if adjustment.terms else ""
        if why_unadjusted:
            adjustment = Terms()
        score_model = usual_score_model(inputs.compare, binary_family(link), ps_weights)
        if scores is not None:
            if inputs.compare == "all":
                raise SvyCausalError("scores= is for two groups. Name them with compare=.")
            ignored("with scores=", link=link != "logit", ps_weights=ps_weights != "weighted")
            supplied = parse_expression(scores, columns_of(design))
            score_model = SuppliedScores(supplied)
            extra = [supplied, *extra]
        elif not formula.covariates.terms and "|" not in formula.text:
            raise SvyCausalError(
                f"{formula.text!r} has no covariates. Write outcome ~ group | x1 + x2, or supply "
                "scores=."
            )
        return cls(
            inputs=replace(
                inputs, formula=formula, extra=(*adjustment.variables, *extra), takes_survival=True
            ),
            why_unadjusted=why_unadjusted,
            measure=measure,
            adjustment=adjustment,
            score_model=score_model,
            trim=checked_trim(trim),
            paper=is_paper(variance),
            **method_options,
        )

    def titled(self, method: str) -> str:
        """Return the method's name as a title, which says so if there is no outcome."""
        return method if self.inputs.formula.outcomes else f"{method}: design stage"

    @property
    def balances_exactly(self) -> bool:
        """Whether the weights balance every listed term, and so adjust for it as a model would."""
        return False

    @property
    def checks_products(self) -> bool:
        """Whether a listed model, rather than a learner, stands between the covariates and y."""
        return True

    @property
    def first_remedy(self) -> str:
        """The first thing to try when balance is poor."""
        if isinstance(self.score_model, SuppliedScores):
            return "Leave out scores=, so that the score is fitted to these covariates"
        return "Add terms to the score model"

    def advice_on_balance(self, is_adjusted: bool) -> str:
        """Return the remedies for poor balance that this analysis has not yet used."""
        remedies = [self.first_remedy]
        if not is_adjusted and not self.measure.obstacle_to_adjustment(self.inputs.formula):
            remedies.append("adjust for these with adjust=")
        if not self.balances_exactly and not isinstance(self.score_model, SuppliedScores):
            remedies.append("try svy_ipw(method='entropy')")
        return f"{', or '.join(remedies)}. Check balance()."

    def design_stage(self, sample: Sample) -> DesignStage:
        """Fit the propensity score, and trim the rows by it."""
        model = sample.covariate_model(sample.formula.covariates)
        score = self.score_model.fit(sample, model)
        kept = np.ones(len(sample), dtype=bool)
        bounds = None
        if self.trim is not None:
            kept, bounds = trim_scores(score, sample.groups, self.trim)
        return DesignStage(
            options=self, sample=sample, model=model, score=score, kept=kept, bounds=bounds
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignStage:
    """The score, and the rows that trimming `kept`. Its `sample` has no outcomes."""

    options: Comparison
    sample: Sample
    model: Model
    score: PropensityScore
    kept: Array
    bounds: tuple[float, float] | None

    @property
    def groups(self) -> Groups:
        return self.sample.groups

    @property
    def estimand(self) -> Estimand:
        return self.options.estimand

    @cached_property
    def target(self) -> Array:
        """A mask of the rows in the estimand's population."""
        return self.estimand.target(self.groups)

    @property
    def has_outcome(self) -> bool:
        return bool(self.options.inputs.formula.outcomes)

    @property
    def propensity(self) -> Array:
        """Each row's chance of being in the first of two groups, or in its own of several."""
        if self.groups.is_pair:
            return self.score.values
        return np.select(self.groups.masks, self.score.probabilities)

    def describe_trimming(self) -> list[str]:
        """Return the header's clause on the scores that were kept, if any were trimmed."""
        if self.bounds is None:
            return []
        kept = "kept from {:.4g} to {:.4g}".format(*self.bounds)
        if self.options.trim == "overlap":
            return [Varying(f"{kept} (the overlap)", "kept within the overlap")]
        return [kept]

    def outcome_model(self, terms: Terms) -> Model:
        """Return the model matrix of these terms, which is often the score's."""
        if terms == self.sample.formula.covariates:
            return self.model
        return self.sample.covariate_model(terms)

    def unbalanced_products(self, final: Array) -> list[Imbalance]:
        """Return the covariates' squares and products that these weights leave unbalanced."""
        if not self.options.checks_products:
            return []
        return unbalanced_products(self.sample, final, self.estimand.focal_group)

    def balance(self, final: Array, *further: Model) -> Balance:
        """Return the balance under the `final` weights, of the covariates and any `further`."""
        return assess_balance(self.sample, [self.model, *further], self.estimand, final)


class TargetLoss(NamedTuple):
    """The count of target rows that are left out, and their share of its population."""

    rows: int
    share: float


@dataclass(frozen=True, eq=False, kw_only=True)
class Reweighted(EffectDetails):
    """The sample with its `final` weights: what a propensity result keeps.

    `represented` marks the target rows that the estimate speaks for, and `columns` are what the
    method adds to the data.
    """

    sample: Sample
    stage: DesignStage
    final: Array
    effects: Effects
    balance: Balance
    imbalances: list[Imbalance]
    adjustment: Terms
    represented: Array
    columns: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def loss(self) -> TargetLoss:
        """The rows of the target population that the estimate leaves out."""
        target = self.stage.target
        weights = self.stage.sample.weights
        lost = target & ~self.represented
        if not lost.any():
            return TargetLoss(0, 0.0)
        return TargetLoss(int(lost.sum()), float(weights[lost].sum() / (weights @ target)))

    @property
    def confounding(self) -> Confounding:
        """The weighted rows with the covariates of both models, for a sensitivity analysis.

        A column that the score and the outcome model share is repeated, and the fit drops it.
        """
        stage = self.stage
        covariates = stage.model.matrix
        if set(self.adjustment.terms) - set(stage.sample.formula.covariates.terms):
            covariates = covariates.beside(stage.outcome_model(self.adjustment).matrix)
        return Confounding(covariates, self.effects, self.final)

    def full_balance(self, extra: Terms) -> Balance:
        """Return the balance with Kolmogorov-Smirnov distances, and with the `extra` terms."""
        return in_full(self.balance, self.sample, extra)

    def fitted(
        self,
        estimates: Estimates,
        *,
        notices: Sequence[Notice] = (),
        dropped: Mapping[str, Array] | None = None,
        refit: Callable[[Weights], Estimates] | None = None,
        finish: Finish | None = None,
    ) -> Fitted:
        """Return the fit for the pipeline, adding the notices that every such method gives."""
        stage = self.stage
        advice = stage.options.advice_on_balance(is_adjusted=bool(self.adjustment.terms))
        return Fitted(
            sample=self.sample,
            estimates=estimates,
            refit=refit,
            finish=finish,
            dropped={"trimmed": ~stage.kept, **(dropped or {})},
            unguarded=["no events"],  # `Effects` marks the rows of each group apart
            notices=[
                *stage.score.notices,
                *notices,
                *self.effects.notices,
                *poor_balance(self.balance, advice),
                *self._wrong_model(),
                *self._changed_estimand(),
            ],
            codings=codings(self.sample, self.effects.outcomes),
            conditional=stage.options.paper,
            statistics={"estimand": stage.estimand.name, "max_smd": self.balance._largest("after")},
            details=self,
        )

    @property
    def _adjusts_for_every_covariate(self) -> bool:
        """Whether the outcome model has every column that the score model has."""
        covariates = self.sample.formula.covariates
        listed = {column for variable in covariates.variables for column in variable.columns}
        adjusted = {column for variable in self.adjustment.variables for column in variable.columns}
        return listed <= adjusted

    def _wrong_model(self) -> list[Notice]:
        """Return a notice of unbalanced squares and products, as grave as their harm may be."""
        stage = self.stage
        options = stage.options
        imbalances = self.imbalances
        if not imbalances:
            return []
        if stage.has_outcome and (self._adjusts_for_every_covariate or options.balances_exactly):
            covariates = self.confounding.covariates
            return wrong_outcome_model(imbalances, covariates, self.effects, self.final)
        if not stage.has_outcome or options.measure.obstacle_to_adjustment(self.sample.formula):
            return wrong_score_model(imbalances)
        return wrong_score_model(
            imbalances,
            "If the outcome is about linear in the covariates, adjust=True or entropy balancing in "
            "svy_ipw also helps.",
        )

    def _changed_estimand(self) -> list[Notice]:
        """Return a warning if a notable share of the target population was left out."""
        stage = self.stage
        share = self.loss.share
        if share <= NOTABLE_LOSS:
            return []
        reason, advice = self.why_left_out
        cause = (
            "{share:.1%} of the target population {reason} and was left out, so the estimate is "
            "not the {estimand} of all of it."
        )
        return [warning(cause, advice, share=share, reason=reason, estimand=stage.estimand.name)]

    @property
    def why_left_out(self) -> tuple[str, str]:
        """Why target rows were left out, and how to keep them."""
        if self.stage.options.trim == "overlap":
            return "has no counterpart in the other group", ""
        return Worded("has a score beyond trim=", "has a score beyond the trimming limits"), ""
