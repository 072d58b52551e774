"""The start that the propensity methods share: sample, covariates, score and trimming."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from svycausal.design.design import SurveyDesign, survey_of
from svycausal.errors import SvyCausalError, flag, listing
from svycausal.formula.model import Model
from svycausal.formula.sample import Outcome
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Terms, parse_comparison, parse_expression, parse_terms
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import LOGIT, Family
from svycausal.propensity.scores import Score, fit_score, supplied_score, trim_scores
from svycausal.results.analysis import Analysis
from svycausal.results.effect import choose_effect, describe_effect, describe_estimand, target_rows

NOTABLE_LOSS = 0.05


@dataclass(frozen=True, eq=False)
class Study:
    analysis: Analysis
    estimand: str
    effect: str
    outcomes: list[Outcome]
    model: Model
    adjustment: Terms
    score: Score
    kept: Array
    trimming: str

    @classmethod
    def start(
        cls,
        formula: str,
        design: SurveyDesign,
        *,
        estimand: str,
        effect: Any,
        ps_weights: Any,
        scores: str | None,
        trim: Any,
        adjust: Any,
        compare: Any,
        n_jobs: int | None = None,
        family: Family = LOGIT,
        extra: Sequence[Variable] = (),
    ) -> Study:
        survey = survey_of(design)
        parsed = parse_comparison(formula, survey.free_columns)
        if isinstance(adjust, str):
            adjustment = parse_terms(adjust, survey.free_columns, parsed)
        else:
            adjustment = parsed.covariates if flag("adjust", adjust) else Terms()
        supplied = [] if scores is None else [parse_expression(scores, survey.data.columns)]
        if not parsed.covariates.terms and not supplied and "|" not in formula:
            raise SvyCausalError(
                f"{formula!r} has no covariates. Write outcome ~ group | x1 + x2, or supply "
                "scores=."
            )
        needed = [*adjustment.variables, *supplied, *extra]
        analysis = Analysis.start(survey, parsed, needed, n_jobs, compare=compare)
        outcomes = analysis.outcomes()
        effect = choose_effect(effect, outcomes)
        model = analysis.sample.model(parsed.covariates)
        if supplied:
            score = supplied_score(analysis, supplied[0])
        else:
            score = fit_score(analysis, model, ps_weights, family)
        kept, trimming = trim_scores(analysis, score, trim)
        return cls(analysis, estimand, effect, outcomes, model, adjustment, score, kept, trimming)

    @property
    def target(self) -> Array:
        return target_rows(self.estimand, self.analysis.groups)

    @cached_property
    def outcome_model(self) -> Model:
        same = self.adjustment == self.analysis.formula.covariates
        return self.model if same else self.analysis.sample.model(self.adjustment)

    def facts(
        self, method: Mapping[str, str], adjustment: str = "", represented: Array | None = None
    ) -> dict[str, str]:
        """The header's lines. Dropping rows of the target population changes the estimand."""
        analysis = self.analysis
        estimand = describe_estimand(self.estimand, self.analysis.groups)
        weights = analysis.sample.weights * self.target
        lost = self.target & ~(self.kept if represented is None else represented)
        if lost.any():
            share = weights[lost].sum() / weights.sum()
            estimand += f"; changed, as it leaves out {lost.sum():,} of those rows "
            estimand += f"({share:.1%} of their population)"
            if share > NOTABLE_LOSS:
                analysis.warn(
                    f"{share:.1%} of the target population has no counterpart in the other group "
                    f"and was left out, so the estimate is not the {self.estimand} of all of it."
                )
        terms = listing(self.adjustment.labels) or "none"
        if self.adjustment.terms and self.adjustment == analysis.formula.covariates:
            terms = "all covariates"
        return {
            "Estimand": estimand,
            "Effect": describe_effect(self.effect, self.outcomes),
            "Score": "; ".join(filter(None, [self.score.description, self.trimming])),
            **method,
            "Adjustment": f"{terms}{adjustment if self.adjustment.terms else ''}"
            if self.outcomes
            else "",
        }
