"""What the propensity methods share: their options, the design stage, and the fit they hand in."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, TypeVar, get_args

import numpy as np

from svycausal.analysis.checks import codings, lone_groups
from svycausal.analysis.estimator import Estimates, Fitted, VarianceRule, is_paper
from svycausal.design.design import SurveyDesign, columns_of, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.effects.balance import Balance, assess_balance, poor_balance
from svycausal.effects.effect import EffectName, Effects
from svycausal.effects.estimands import Estimand
from svycausal.effects.scores import (
    BinaryModel,
    PropensityScore,
    ScoreModel,
    ScoreWeights,
    SuppliedScores,
    Trim,
    checked_score_weights,
    checked_trim,
    trim_scores,
)
from svycausal.effects.sensitivity import Confounding
from svycausal.errors import Notice, SvyCausalError, choose, flag, warning
from svycausal.formula.groups import Groups, Pair, checked_pair
from svycausal.formula.model import Model
from svycausal.formula.outcomes import Outcome
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Terms, parse_comparison, parse_expression, parse_terms
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import LOGIT, Family

C = TypeVar("C", bound="Comparison")

NOTABLE_LOSS = 0.05  # of the target population


@dataclass(frozen=True, kw_only=True)
class Comparison:
    """The checked options that every propensity method has. Each adds its own, and a `fit`."""

    inputs: Inputs
    estimand: Estimand
    effect: EffectName
    adjustment: Terms
    score_model: ScoreModel
    trim: Literal["overlap"] | tuple[float, float] | None
    paper: bool

    @classmethod
    def checked(
        cls: type[C],
        formula: str,
        design: SurveyDesign,
        *,
        effect: EffectName,
        ps_weights: ScoreWeights,
        scores: str | None,
        trim: Trim,
        adjust: bool | str,
        compare: Pair | None,
        variance: VarianceRule,
        family: Family = LOGIT,
        extra: Sequence[Variable] = (),
        **own: Any,
    ) -> C:
        free = survey_of(design).free_columns
        parsed = parse_comparison(formula, free)
        if isinstance(adjust, str):
            adjustment = parse_terms(adjust, free, parsed)
        else:
            adjustment = parsed.covariates if flag("adjust", adjust) else Terms()
        score_model: ScoreModel = BinaryModel(family, checked_score_weights(ps_weights))
        if scores is not None:
            score_model = SuppliedScores(supplied := parse_expression(scores, columns_of(design)))
            extra = [supplied, *extra]
        elif not parsed.covariates.terms and "|" not in formula:
            raise SvyCausalError(
                f"{formula!r} has no covariates. Write outcome ~ group | x1 + x2, or supply "
                "scores=."
            )
        inputs = Inputs(
            formula=parsed,
            extra=(*adjustment.variables, *extra),
            compare=checked_pair(compare, parsed),
        )
        return cls(
            inputs=inputs,
            effect=choose("effect", effect, get_args(EffectName)),
            adjustment=adjustment,
            score_model=score_model,
            trim=checked_trim(trim),
            paper=is_paper(variance),
            **own,
        )

    def titled(self, method: str) -> str:
        return method if self.inputs.formula.outcomes else f"{method}: design stage"

    def design_stage(self, sample: Sample) -> DesignStage:
        model = sample.covariate_model(sample.formula.covariates)
        score = sample.once("score", lambda: self.score_model.fit(sample, model))
        kept, bounds = np.ones(len(sample), dtype=bool), None
        if self.trim is not None:
            kept, bounds = trim_scores(score, sample.groups, self.trim)
        return DesignStage(
            options=self, sample=sample, model=model, score=score, kept=kept, bounds=bounds
        )


@dataclass(frozen=True, eq=False, kw_only=True)
class DesignStage:
    """The score, and the rows that trimming `kept`. No outcome has been seen."""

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
        return self.sample.once("target", lambda: self.estimand.target(self.groups))

    @cached_property
    def outcomes(self) -> list[Outcome]:
        return self.sample.outcomes()

    def outcome_model(self, terms: Terms) -> Model:
        same = terms == self.sample.formula.covariates
        return self.model if same else self.sample.covariate_model(terms)

    def effects(self, final: Array) -> Effects:
        return Effects(self.options.effect, self.outcomes, self.groups, final > 0)

    def balance(self, final: Array) -> Balance:
        return assess_balance(self.sample, self.model, self.estimand, final)


@dataclass(frozen=True, eq=False, kw_only=True)
class Reweighted:
    """The sample with its `final` weights: what a propensity result keeps.

    `represented` marks the target rows that the estimate speaks for, and `columns` are what the
    method adds to the data.
    """

    stage: DesignStage
    final: Array
    effects: Effects
    balance: Balance
    adjustment: Terms
    represented: Array
    columns: Mapping[str, Array] = field(default_factory=dict)

    @cached_property
    def loss(self) -> tuple[int, float]:
        """The count of target rows left out, and their share of its population."""
        stage, weights = self.stage, self.stage.sample.weights
        lost = stage.target & ~self.represented
        count = int(np.count_nonzero(lost))
        return count, float(weights[lost].sum() / (weights @ stage.target)) if count else 0.0

    @property
    def confounding(self) -> Confounding:
        stage, covariates = self.stage, self.stage.model.matrix
        if set(self.adjustment.terms) - set(stage.sample.formula.covariates.terms):
            covariates = covariates.beside(stage.outcome_model(self.adjustment).matrix)
        return Confounding(covariates, self.effects, self.final)

    def fitted(
        self,
        estimates: Estimates,
        *,
        notices: Sequence[Notice] = (),
        dropped: Mapping[str, Array] | None = None,
        **rest: Callable[..., Any] | None,
    ) -> Fitted:
        """`rest` are a refit and a finish."""
        stage, share = self.stage, self.loss[1]
        found = [*stage.score.notices, *notices, *self.effects.notices]
        found += poor_balance(self.balance, is_adjusted=bool(self.adjustment.terms))
        if share > NOTABLE_LOSS:
            cause = (
                "{share:.1%} of the target population has no counterpart in the other group and "
                "was left out, so the estimate is not the {estimand} of all of it."
            )
            found.append(warning(cause, share=share, estimand=stage.estimand.name))
        return Fitted(
            sample=stage.sample,
            estimates=estimates,
            refit=rest.get("refit"),
            finish=rest.get("finish"),
            dropped={"trimmed": ~stage.kept, **(dropped or {})},
            lone=stage.sample.once("lone", lambda: lone_groups(stage.sample, self.final > 0)),
            notices=found,
            codings=codings(stage.sample, stage.outcomes),
            conditional=stage.options.paper,
            statistics={"estimand": stage.estimand.name, "max_smd": self.balance._largest("after")},
            details=self,
        )
