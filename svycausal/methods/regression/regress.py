"""The gap between groups from a regression with interactions (Zanutto 2006, section 5.3)."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from svycausal.analysis.estimator import VarianceRule, is_paper
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.effects.effect import EffectName
from svycausal.effects.estimands import EstimandName, checked_groups
from svycausal.effects.measures import Measure
from svycausal.effects.results import EffectResult, effect_facts
from svycausal.errors import SvyCausalError, checks_keywords, choose, listing, suggestion
from svycausal.formula.groups import Compare
from svycausal.formula.terms import Names, parse_comparison
from svycausal.inference.wald import WaldTest, verdict
from svycausal.methods.regression.interactions import Regressed, RegressionEstimator
from svycausal.numerics.families import resolve_family
from svycausal.results.facts import Facts, Varying
from svycausal.results.result import OneFit, Result
from svycausal.results.subgroups import stack_results


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class RegressResult(EffectResult[Regressed]):
    """An effect that a regression with the group's interactions estimated."""

    def model(self, outcome: str | None = None) -> Result:
        """The coefficients of the final regression, by default of the first outcome."""
        name = self._outcome(outcome)
        return self._stack(lambda part: part._model(name), stack_results)

    def _model(self, outcome: str) -> Result:
        """Return one subgroup's coefficients. They are logs of ratios under some links."""
        record = replace(self._record, title=f"Regression of {outcome}", statistics={})
        family = self._common(lambda details: details.options.family)
        if not family.linear:
            record = replace(record, may_be_logs=family.link in ("log", "logit", "cloglog"))
        coefficients = self._others[f"model:{outcome}"]
        return self._derived(coefficients, record, Estimand=[], Effect=[], Variance=[])

    def interaction_test(self, outcome: str | None = None) -> WaldTest:
        """Korn and Graubard's F test that all the group's interactions are zero."""
        self._refuse_subgroups("interaction_test()")
        name = self._outcome(outcome)
        offered = self._offered
        if not offered:
            raise SvyCausalError("No interactions were fitted. Use interactions=True or 'select'.")
        full = self._others.get(f"full:{name}", self._others[f"model:{name}"])
        tested = [row.term in offered and row.variance != "unmeasured" for row in full.rows]
        return full.test("all interactions with the group are zero", np.eye(len(full))[tested])

    @property
    def _offered(self) -> set[str]:
        """The interactions of the full model, in any imputation."""
        return set().union(*self._each(lambda fit: fit.details.offered))

    @property
    def _outcomes(self) -> list[str]:
        return self._common(lambda details: list(details.kept))

    def _outcome(self, name: str | None) -> str:
        """Return the outcome's name once it is checked, or by default the first outcome's."""
        known = self._outcomes
        if name is not None and name not in known:
            raise SvyCausalError(f"No outcome is {name!r}. {suggestion(name, known)}")
        return name or known[0]

    def _tests(self) -> dict[str, WaldTest]:
        tests = super()._tests()
        if self._offered:
            for outcome in self._outcomes:
                title = f"Interactions with the group, for {outcome}"
                tests[title] = self.interaction_test(outcome)
        return tests

    def _describe(self, fit: OneFit[Regressed]) -> Facts:
        options = fit.details.options
        stages = "through the model and the covariates"
        return {
            **effect_facts(fit.details.effects, options.estimand),
            "Family": [options.family.name],
            "Interactions": self._describe_interactions(fit.details),
            **self._equal_means(),
            "Variance": ["with the covariates fixed" if options.paper else stages],
        }

    def _describe_interactions(self, details: Regressed) -> list[str]:
        """Say, for each outcome, which interactions were kept and how their joint test fell."""
        if not details.offered:
            return ["none"]
        clauses = []
        for outcome, kept in details.kept.items():
            if details.options.interactions is True:
                clauses.append("all")
            else:
                clauses.append(Varying(f"selected {listing(kept) or 'none'}", "selected by tests"))
            clauses.append(Varying(f"joint test {verdict(self.interaction_test(outcome))}"))
        return clauses


@checks_keywords
def svy_regress(
    formula: str,
    design: SurveyDesign,
    *,
    estimand: EstimandName | Literal["ATO"] | None = None,
    interactions: bool | Literal["select"] = True,
    family: Any = "gaussian",
    link: str | None = None,
    effect: EffectName = "difference",
    exposure: str | None = None,
    variance: VarianceRule = "full",
    compare: Compare = None,
    base: Hashable = None,
    focal: Hashable = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> RegressResult:
    """Compare groups by a survey-weighted regression (Zanutto 2006).

    The effect is the weighted mean of ``m(first, x) - m(second, x)`` over the target rows, like
    Stata's ``margins, dydx(group) vce(unconditional)`` after ``svy: regress``.

    Parameters
    ----------
    formula : str
        ``"outcome ~ group | covariates"``.
    design : SurveyDesign
        The survey, or a subset of it.
    estimand : {"ATT", "ATC", "ATE", "ATO"}, optional
        Average over the first group, the second, everyone, or the overlap under a logit score. By
        default "ATT", but "ATE" with ``compare="all"``.
    interactions : bool or "select"
        Whether the group interacts with every covariate. "select" tests them jointly and, if
        that rejects at 5%, drops the weakest term until each one left is significant.
    family : {"gaussian", "binomial", "poisson", "gamma", "inverse_gaussian"}
        Of the regression. With "binomial" the effect is still a difference of risks.
    link : str, optional
        Such as "log" or "probit". By default, the family's usual one.
    effect : {"difference", "risk_ratio", "odds_ratio", "rate_ratio"}
        The ratios of risks and odds are for binary outcomes, and that of rates for counts.
    exposure : str, optional
        The time at risk of a count. Its log is the model's offset, so the link must be "log".
    variance : {"full", "paper"}
        "paper" holds the target rows' covariates fixed.
    compare : (first, second) or "all", optional
        The two levels of the group, first minus second; or every level against a base.
    base : level, optional
        With "all", the base. By default the focal level, or else the first.
    focal : level, optional
        With "all", the level to average over, in place of everyone.
    by : str or list of str, optional
        Repeat the whole analysis in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_regress
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> svy_regress("lwage ~ black | educ + exper + south", design).interaction_test().df1
    3
    """
    parsed = parse_comparison(formula, survey_of(design).free_columns, needs_outcome=True)
    inputs, target = checked_groups(parsed, compare, estimand, base, focal, "ATT")
    measure = Measure.checked(effect, exposure, design)
    model_family = resolve_family(family, link)
    if exposure is not None and model_family.link != "log":
        raise SvyCausalError(
            "exposure= needs a model of the log rate. Use family='poisson' with link='log'."
        )
    if measure.effect in ("rmst", "hazard_ratio"):
        raise SvyCausalError(
            f"svy_regress has no effect={measure.effect!r}. Use svy_ipw or svy_cox, with an "
            "outcome such as Surv(time, event)."
        )
    estimator = RegressionEstimator(
        inputs=replace(inputs, extra=measure.variables),
        estimand=target,
        interactions=choose("interactions", interactions, (True, False, "select")),
        family=model_family,
        measure=measure,
        paper=is_paper(variance),
    )
    return run(estimator, design, RegressResult, by=by, n_jobs=n_jobs)
