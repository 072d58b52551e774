"""The gap between groups from a regression with interactions (Zanutto 2006, section 5.3)."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from svycausal.design.design import SurveyDesign, survey_of
from svycausal.errors import SvyCausalError, checks_keywords, choose, listing, suggestion
from svycausal.formula.model import INTERCEPT, Columns, Model
from svycausal.formula.sample import Outcome
from svycausal.formula.terms import parse_comparison
from svycausal.methods.glm import read_outcome, rows_by_term
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, stack
from svycausal.numerics.families import Family, resolve_family
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.results.analysis import Analysis, wants_paper_variance
from svycausal.results.effect import (
    ESTIMANDS,
    EffectResult,
    choose_effect,
    describe_effect,
    describe_estimand,
    effect_of,
    effect_tables,
    mean_names,
    target_rows,
)
from svycausal.results.inference import Inference, WaldTest, wald
from svycausal.results.result import Header, Result
from svycausal.results.sensitivity import Confounding

LEVEL = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class RegressResult(EffectResult):
    """An effect by regression."""

    _models: dict[str, Result]
    _tests: dict[str, WaldTest | None]

    def model(self, outcome: str | None = None) -> Result:
        """The coefficients of the final regression, by default of the first outcome."""
        return self._models[self._outcome(outcome)]

    def interaction_test(self, outcome: str | None = None) -> WaldTest:
        """Korn and Graubard's F test that all the group's interactions are zero."""
        test = self._tests[self._outcome(outcome)]
        if test is None:
            raise SvyCausalError("No interactions were fitted. Use interactions=True or 'select'.")
        return test

    def _outcome(self, name: str | None) -> str:
        if name is not None and name not in self._models:
            raise SvyCausalError(f"No outcome is {name!r}. {suggestion(name, self._models)}")
        return name or next(iter(self._models))


@dataclass(frozen=True, eq=False)
class _Regression:
    """The columns of `base`, then the group times those at `crossed`."""

    base: Model
    crossed: Array
    columns: Columns
    fit: Fit

    @classmethod
    def of(
        cls, analysis: Analysis, base: Model, terms: list[str], y: Outcome, family: Family
    ) -> _Regression:
        groups = analysis.groups
        crossed = np.flatnonzero(np.isin(base.terms, [INTERCEPT, *terms]))
        matrix = base.matrix.beside(base.matrix.select(crossed).times(groups.first.astype(float)))
        group = groups.indicator_name
        names = [f"{group}:{base.names[k]}" if k else group for k in crossed]
        owners = [f"{groups.name}:{base.terms[k]}" if k else groups.name for k in crossed]
        columns = Columns(matrix, (*base.names, *names), (*base.terms, *owners))
        return cls(
            base, crossed, columns, fit_glm(matrix, y.values, analysis.sample.weights, family)
        )

    def refit(self, weights: Array) -> _Regression:
        fit = self.fit
        return replace(self, fit=fit.refit(weights))

    def as_group(self, first: bool) -> Array:
        """The map from the coefficients to the base columns' slopes in one group."""
        identity = np.eye(self.base.matrix.width)
        return np.vstack([identity, identity[self.crossed] * first])

    def means(self, target: Array, coefficients: Estimate, fixed: bool) -> Estimate:
        """The average prediction over `target`, as the first group and as the second."""
        matrix, family, means = self.base.matrix, self.fit.family, []
        for first in (True, False):
            slopes = coefficients @ self.as_group(first)
            index = matrix.dot(slopes.value)
            average = mean(target, family.mean(index))
            gradient = matrix.tdot(target * family.slope(index)) / target.sum()
            average = Estimate.fixed(average.value) if fixed else average
            means.append(average.plus_influence(slopes.influence @ gradient))
        return stack(means)

    def test(self, covariance: Array, terms: list[str], df: float) -> WaldTest:
        at = np.flatnonzero(
            np.isin(self.columns.terms, terms) & self.fit.rank.kept & ~self.fit.separated
        )
        hypothesis = "all interactions with the group are zero"
        return wald(hypothesis, self.fit.coef[at], covariance[np.ix_(at, at)], df)

    @property
    def interactions(self) -> list[str]:
        return list(dict.fromkeys(self.columns.terms[self.base.matrix.width + 1 :]))


@checks_keywords
def svy_regress(
    formula: str,
    design: SurveyDesign,
    *,
    estimand: str = "ATT",
    interactions: bool | str = True,
    family: Any = "gaussian",
    link: str | None = None,
    effect: str = "difference",
    variance: str = "full",
    compare: tuple[Any, Any] | None = None,
    n_jobs: int | None = None,
) -> RegressResult:
    """Compare two groups by a survey-weighted regression (Zanutto 2006).

    The effect is the weighted mean of ``m(first, x) - m(second, x)`` over the target rows, like
    Stata's ``margins, dydx(group) vce(unconditional)`` after ``svy: regress``.

    Parameters
    ----------
    interactions : bool or "select"
        Whether the group interacts with every covariate. "select" tests them jointly and, if
        that rejects at 5%, drops the weakest term until each one left is significant.
    family, link
        As in `svy_glm`. With "binomial" the effect is still a difference of risks.
    variance : {"full", "paper"}
        "paper" holds the target rows' covariates fixed.
    formula, estimand, effect, compare, n_jobs
        As in `svy_subclass`.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_regress
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> svy_regress("lwage ~ black | educ + exper + south", design).interaction_test().df1
    3
    """
    survey, paper = survey_of(design), wants_paper_variance(variance)
    estimand = choose("estimand", estimand, ESTIMANDS)
    chosen = resolve_family(family, link)
    interactions = choose("interactions", interactions, (True, False, "select"))
    analysis = Analysis.start(
        survey, parse_comparison(formula, survey.free_columns, True), (), n_jobs, compare=compare
    )
    sample, groups = analysis.sample, analysis.groups
    outcomes = (
        analysis.outcomes()
        if chosen.linear
        else [read_outcome(sample, y, chosen) for y in analysis.formula.outcomes]
    )
    effect = choose_effect(effect, outcomes)
    base = sample.model(analysis.formula.covariates)
    target = target_rows(estimand, groups)
    fitted = [_choose_model(analysis, base, y, chosen, interactions) for y in outcomes]
    for (regression, _, _), outcome in zip(fitted, outcomes):
        _refuse_unidentified(regression, sample.weights * target, groups.name)
        analysis.review(regression.fit, regression.columns, f"the model for {outcome.name}")

    def means(regressions: list[_Regression], weights: Array) -> Estimate:
        averaged = (sample.weights if paper else weights) * target
        return stack([r.means(averaged, r.fit.estimate(), paper) for r in regressions])

    full = [regression for regression, _, _ in fitted]
    adjusted = analysis.infer(
        mean_names(outcomes, groups),
        means(full, sample.weights),
        lambda w: means([regression.refit(w.survey) for regression in full], w.survey).value,
    )
    facts = {
        "Estimand": describe_estimand(estimand, groups),
        "Effect": describe_effect(effect, outcomes),
        "Family": chosen.name,
        "Interactions": "; ".join(
            _describe(regression, test, interactions) for regression, _, test in fitted
        ),
    }
    stages = "with the covariates fixed" if paper else "through the model and the covariates"
    header = analysis.header(
        "Regression adjustment",
        facts,
        outcomes=outcomes,
        variance=stages,
        statistics={"estimand": estimand},
    )
    effects = effect_of(adjusted, outcomes, effect)
    models = {
        y.name: _model_result(r, covariance, replace(header, title=f"Regression of {y.name}"))
        for y, (r, covariance, _) in zip(outcomes, fitted)
    }
    tests = {y.name: test for y, (_, _, test) in zip(outcomes, fitted)}
    confounding = Confounding(base.matrix, groups.first, outcomes, sample.weights)
    return RegressResult(
        effects, header, effect_tables(effects, adjusted), adjusted, confounding, models, tests
    )


def _choose_model(
    analysis: Analysis, base: Model, y: Outcome, family: Family, interactions: Any
) -> tuple[_Regression, Array, WaldTest | None]:
    """The final regression, its covariance, and the joint test of all interactions."""

    def fit(terms: list[str]) -> tuple[_Regression, Array]:
        regression = _Regression.of(analysis, base, terms, y, family)
        covariance = analysis.covariance(
            regression.fit.estimate(), lambda w: regression.refit(w.survey).fit.coef
        )
        return regression, covariance

    terms = (
        [term for term in dict.fromkeys(base.terms) if term != INTERCEPT] if interactions else []
    )
    regression, covariance = fit(terms)
    joint = regression.test(covariance, regression.interactions, analysis.df) if terms else None
    if joint is None or interactions != "select":
        return regression, covariance, joint
    if joint.pvalue >= LEVEL:
        return *fit([]), joint
    if np.isnan(joint.pvalue):
        analysis.warn(
            f"The design cannot test all {joint.df1} interactions at once, so each term was tested "
            "alone, and dropped if it could not be. Fit fewer, or set interactions= yourself."
        )
    while terms:
        pvalues = [
            regression.test(covariance, [term], analysis.df).pvalue
            for term in regression.interactions
        ]
        weakest = int(np.argmax(np.nan_to_num(pvalues, nan=1)))
        if pvalues[weakest] < LEVEL:
            analysis.note("The standard error takes the selected interactions as given.")
            break
        del terms[weakest]
        regression, covariance = fit(terms)
    return regression, covariance, joint


def _refuse_unidentified(regression: _Regression, target: Array, group: str) -> None:
    means = regression.base.matrix.tdot(target) / target.sum()
    for first in (True, False):
        involved = regression.fit.rank.undetermined(regression.as_group(first) @ means)
        if involved.any():
            names = [name for name in regression.columns.named(involved) if name != INTERCEPT]
            raise SvyCausalError(
                f"The data cannot tell {listing(names, 6)} apart, as when a level occurs in one "
                f"group of {group} only, so the gap has no unique value. Merge or subset away "
                "that level, drop the term, or use interactions=False."
            )


def _describe(regression: _Regression, test: WaldTest | None, interactions: Any) -> str:
    if test is None:
        return "none"
    kept = (
        "all" if interactions is True else f"selected {listing(regression.interactions) or 'none'}"
    )
    return f"{kept} (joint test {test._verdict()})"


def _model_result(regression: _Regression, covariance: Array, header: Header) -> Result:
    fit, columns = regression.fit, regression.columns
    shown = np.where(fit.separated[:, None] | fit.separated, np.nan, covariance)
    inference = Inference(columns.names, fit.coef, shown, header.design_df).part(fit.rank.kept)
    return Result(
        inference, header, (inference.table(),), _terms=rows_by_term(columns, fit.rank.kept, [""])
    )
