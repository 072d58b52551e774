"""`svy_cox` and its result."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple

import numpy as np

from svycausal.analysis.checks import aliasing, codings, lone_levels, resting_on
from svycausal.analysis.estimator import MAIN, Fitted, Labelled
from svycausal.analysis.further import further_estimates
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.display.report import Report
from svycausal.effects.late_entry import cohort_of, final_risk
from svycausal.errors import Notice, SvyCausalError, checks_keywords, choose, listing, warning
from svycausal.formula.causes import Levels
from svycausal.formula.model import Columns, Model
from svycausal.formula.survival import FollowUp
from svycausal.formula.survival_terms import is_strata, with_causes
from svycausal.formula.terms import Names, Term, Terms, parse_regression, term_label
from svycausal.inference.inference import Row
from svycausal.methods.regression.aic import Information
from svycausal.methods.regression.discrimination import FITTED_VALUES_FIXED, concordance_fit
from svycausal.methods.regression.dose_response_result import DoseResponseResult
from svycausal.methods.regression.e_values import Conversion, conversion_of
from svycausal.methods.regression.model_result import ModelResult
from svycausal.methods.regression.predict import offset_of
from svycausal.methods.regression.score_tests import score_tests
from svycausal.methods.survival.shared import (
    circular_predictors,
    describe_outcome,
    strata_codes,
    subdistribution_sets,
)
from svycausal.numerics.arrays import Array
from svycausal.numerics.cox import CoxFit, fit_cox
from svycausal.numerics.survival import RiskSets
from svycausal.results.facts import Facts, Varying
from svycausal.results.result import OneFit, Result
from svycausal.results.rules import stack_reports


@dataclass(frozen=True, eq=False, kw_only=True)
class CoxModel:
    """One fit of `svy_cox`. `rows` label its coefficients, and `strata` counts its baselines."""

    sample: Sample
    estimator: CoxEstimator
    model: Columns
    follow_up: FollowUp
    fit: CoxFit
    rows: list[Row]
    strata: int

    @property
    def coded_terms(self) -> Terms:
        return _with_absorbed_terms(self.sample.formula.covariates)

    @property
    def events(self) -> dict[str, Array | None]:
        return {self.follow_up.name: self.follow_up.event}

    @property
    def measure(self) -> str:
        if self.estimator.fine_gray:
            return "subdistribution hazard ratio"
        return "cause-specific hazard ratio" if self.follow_up.has_causes else "hazard ratio"

    def concordance(self) -> Fitted:
        """Estimate the share of the comparable pairs that the model puts in order."""
        likelihood = self.fit.likelihood
        risks = likelihood.matrix.dot(self.fit.coef, rowwise=True) + self.fit.offset
        return concordance_fit(self.sample, "concordance", likelihood.sets, risks)

    def trend_in_time(self) -> Fitted:
        """Estimate the scores for x g(t), where g is the share that has failed before t."""
        sets = self.fit.likelihood.sets
        cohort = cohort_of(self.follow_up, self.sample.weights)
        failed = cohort.share_failed(np.nextafter(sets.times, -np.inf))
        if not np.ptp(failed):
            raise SvyCausalError(
                "A test of proportional hazards needs events at two or more times, with more than "
                "a few rows at risk."
            )
        scores = self.fit.time_score(failed - failed.mean())[np.flatnonzero(self.fit.kept)]
        return Fitted(sample=self.sample, estimates={MAIN: Labelled(self.rows, scores)})


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CoxResult(ModelResult[CoxModel]):
    """A fitted `svy_cox`. The estimates are log hazard ratios."""

    @checks_keywords
    def margins(
        self,
        variables: Names | None = None,
        *,
        at: Any = None,
        reference: float | str | None = None,
    ) -> DoseResponseResult:
        """Log hazard ratios at some values of a variable, against a reference value.

        `plot()` draws the dose-response curve, and `tests()` has its two p values.

        Parameters
        ----------
        variables : str or list of str
            The column, as ``"bmi"``. If it interacts with another, cross them, as in
            ``"bmi * sex"``, for a curve at each level of the second.
        at : list or mapping, optional
            The values: a list for one variable, or as ``{"bmi": [20, 30], "sex": "F"}``. By
            default, 40 points between the 1st and 99th percentiles, and the reference.
        reference : number or level, optional
            Of the first variable. By default its weighted median, or a factor's base level.
        """
        return self._against_reference(variables, at, reference)

    def proportional_hazards(self) -> Report:
        """Test whether each term's hazard ratio drifts with time, like R's ``cox.zph``.

        These are score tests for adding the term times the share that has failed, with the
        design's variance. `to_frame()` has statistic, df1, df2 and p.
        """
        return self._stack(CoxResult._proportional_hazards, stack_reports)

    def _proportional_hazards(self) -> Report:
        """Test one subgroup's pooled scores, term by term and all together."""
        return score_tests(
            self._each(lambda fit: fit.details.trend_in_time()),
            "Design-based tests of proportional hazards",
            "A small p-value says that the hazard ratio changes over follow-up.",
            self._codebook,
        )

    def concordance(self) -> Result:
        """Harrell's C: the weighted share of pairs in which the first to fail has the higher risk.

        Pairs lie within any ``strata()``, and tied risks count half. In Fine and Gray's model, a
        row that failed from another cause outlives every event, as Wolbers (2009) has it. The
        interval takes the fitted risks as given.
        """
        rule = further_estimates("Concordance", [FITTED_VALUES_FIXED])
        return self._gather(lambda fit: fit.details.concordance(), rule)

    @property
    def _likelihood(self) -> Hashable:
        details = self._everywhere(lambda details: details)[0]
        inputs = details.estimator.inputs
        return inputs.formula.outcomes, inputs.extra, details.measure, details.fit.efron

    def _information(self, fit: OneFit[CoxModel]) -> Information:
        """Put the partial likelihood on weights of mean one. The fit's give the events one."""
        details = fit.details
        likelihood = details.fit.likelihood
        event_weight = len(details.sample) / likelihood.weights.sum()
        kept = details.fit.kept
        log_likelihood = event_weight * (likelihood.value - np.log(event_weight))
        share_failed = event_weight / len(details.sample)
        return Information(
            -2 * log_likelihood / len(details.sample),
            details.fit.inverse[np.ix_(kept, kept)] / share_failed,
        )

    @property
    def _ratio_name(self) -> str:
        return self._common(lambda details: details.measure)

    def _conversion(self) -> Conversion:
        risks = self._each(
            lambda fit: final_risk(fit.details.follow_up, fit.details.sample.weights)
        )
        return conversion_of("hazard ratio", risks, ())

    def _describe(self, fit: OneFit[CoxModel]) -> Facts:
        details = fit.details
        follow_ups = self._each(lambda version: version.details.follow_up)
        baselines = Varying(
            f"{details.strata:,} baseline hazards", "a baseline hazard in each stratum"
        )
        return {
            "Outcome": describe_outcome(follow_ups, details.follow_up),
            "Effect": [f"log {details.measure}"],
            "Model": [
                "Efron's ties" if details.fit.efron else "Breslow's ties",
                baselines if details.strata > 1 else "",
            ],
            "Variance": ["through the censoring weights" if details.estimator.fine_gray else ""],
        }


class _Slopes(NamedTuple):
    """The columns that no baseline hazard absorbs, and their positions in the whole model."""

    model: Model
    positions: Array
    columns: Columns


@dataclass(frozen=True)
class CoxEstimator:
    """The options of `svy_cox`. `inputs.extra` are the strata of the baseline hazard."""

    inputs: Inputs
    efron: bool
    fine_gray: bool

    @property
    def title(self) -> str:
        return "Fine and Gray's model" if self.fine_gray else "Cox proportional hazards"

    def fit(self, sample: Sample) -> Fitted:
        """Fit the model, and label the coefficients of the columns that it kept."""
        follow_up = sample.follow_up()
        if not follow_up.event.any():
            raise SvyCausalError(
                f"No row left has an event in {follow_up.name}. Check the subset and the coding."
            )
        strata, strata_count = strata_codes(sample, self.inputs.extra)
        model, positions, columns = _slopes(sample, sample.formula.covariates)
        sets = self._risk_sets(follow_up, strata, sample.weights)
        # Warnings of covariates made from the exit time or the event, which may also stop the fit
        circular = circular_predictors(sample)
        fit = self._solve(sample, columns, sets, circular)
        lone, notices = lone_levels(sample, model)
        undetermined = fit.undetermined()
        notices += aliasing(fit.kept, columns, "the Cox model")
        notices += _monotone_likelihood(fit, columns, undetermined)
        kept = np.flatnonzero(fit.kept)
        rests_on_lone_level = resting_on(model, lone)[positions]  # of one row or one PSU
        rows = _rows(columns, kept, undetermined | rests_on_lone_level)
        return Fitted(
            sample=sample,
            estimates={MAIN: Labelled(rows, fit.estimate()[kept])},
            refit=lambda weights: {
                MAIN: Labelled(rows, fit.refit(weights.survey).estimate()[kept])
            },
            notices=[*circular, *notices],
            codings=codings(sample, [], sample.formula.covariates),
            statistics={"events": int(follow_up.event.sum())},
            details=CoxModel(
                sample=sample,
                estimator=self,
                model=columns,
                follow_up=follow_up,
                fit=fit,
                rows=rows,
                strata=strata_count,
            ),
        )

    def _risk_sets(self, follow_up: FollowUp, strata: Array | None, weights: Array) -> RiskSets:
        if not self.fine_gray:
            return RiskSets.of(follow_up.entry, follow_up.exit, follow_up.event, strata)
        if follow_up.has_late_entry:
            raise SvyCausalError(
                "Fine and Gray's model does not take late entry here. Measure the time from "
                "entry, or use model='cause_specific'."
            )
        return subdistribution_sets(follow_up, strata, weights)

    def _solve(
        self, sample: Sample, columns: Columns, sets: RiskSets, circular: list[Notice]
    ) -> CoxFit:
        """Maximise the partial likelihood. A failure is blamed on any `circular` predictor."""
        terms = sample.formula.covariates
        offset = offset_of(terms, sample.values)
        try:
            fit = fit_cox(columns.matrix, sets, sample.weights, efron=self.efron, offset=offset)
        except SvyCausalError as error:
            if circular:
                raise SvyCausalError(circular[0].text()) from error
            raise
        if not fit.kept.any():
            raise SvyCausalError(
                f"{listing(terms.labels)} does not vary among those at risk together. Check "
                "the subset, and any strata()."
            )
        return fit


def _rows(columns: Columns, kept: Array, unmeasured: Array) -> list[Row]:
    """Label the columns at the positions `kept`. The mask marks those with no standard error."""
    return [
        Row(
            columns.names[k],
            term=columns.terms[k],
            variance="unmeasured" if unmeasured[k] else "measured",
        )
        for k in kept
    ]


def _monotone_likelihood(fit: CoxFit, columns: Columns, undetermined: Array) -> list[Notice]:
    """Warn of the coefficients that have no finite estimate, if there are any."""
    if not undetermined.any():
        return []
    return [
        warning(
            "In the Cox model, {terms} orders some events exactly (monotone likelihood), "
            "as when a level has no events, so {columns} cannot be estimated.",
            "Merge sparse levels, or drop the term.",
            terms=columns.terms_of(fit.infinite),
            columns=columns.named(undetermined),
        )
    ]


def _absorbed_terms(terms: Terms) -> list[Term]:
    """Return the strata's main effects, for which the baseline hazards stand."""
    margins = dict.fromkeys(tuple(filter(is_strata, term)) for term in terms.terms)
    return sorted(filter(None, margins), key=len)


def _with_absorbed_terms(terms: Terms) -> Terms:
    """Add those terms, so that a factor crossed with strata() has a base level in each stratum."""
    return replace(terms, terms=(*_absorbed_terms(terms), *terms.terms))


def _slopes(sample: Sample, terms: Terms) -> _Slopes:
    """Build the model, and pick out the columns that no baseline hazard absorbs."""
    model = sample.model(_with_absorbed_terms(terms))
    is_slope = ~np.isin(model.terms, [term_label(term) for term in _absorbed_terms(terms)])
    positions = np.flatnonzero(is_slope)[1:]  # without the intercept
    columns = Columns(
        model.matrix.select(positions),
        tuple(model.names[k] for k in positions),
        tuple(model.terms[k] for k in positions),
    )
    return _Slopes(model, positions, columns)


@checks_keywords
def svy_cox(
    formula: str,
    design: SurveyDesign,
    *,
    ties: Literal["efron", "breslow"] = "efron",
    event: Levels = None,
    censored: Levels = None,
    model: Literal["cause_specific", "fine_gray"] = "cause_specific",
    by: Names | None = None,
    n_jobs: int | None = None,
) -> CoxResult:
    """Cox's proportional hazards model, like R's ``svycoxph`` or Stata's ``svy: stcox``.

    The hazard is ``h0(t) exp(x'b)``, and b maximises the weighted partial likelihood (Binder 1992).
    `exponentiate()` gives hazard ratios, and `proportional_hazards()` checks the model.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ x1 + x2"``. ``Surv(entry, exit, event)`` gives late entry, and
        ``strata(s)`` a baseline hazard for each level of s. ``x:strata(s)`` gives those baselines
        too, and a slope in each.
    design : SurveyDesign
        The survey, or a subset of it.
    ties : {"efron", "breslow"}
        Efron's is R's default, and Breslow's is Stata's.
    event : level or list of levels, optional
        Where the status of ``Surv(time, cause)`` has several causes, the one of interest.
    censored : level or list of levels, optional
        The status of those who did not fail. By default 0, or a word such as "alive".
    model : {"cause_specific", "fine_gray"}
        With `event`, the hazard among those who have not failed at all, or Fine and Gray's (1999)
        subdistribution hazard, whose ratios say which way the cumulative incidence moves.
    by : str or list of str, optional
        Fit the model in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_cox
    >>> design = SurveyDesign(datasets.simulated_mortality(), "weight", "stratum", "psu")
    >>> fit = svy_cox("Surv(months, died) ~ smoker + age + income + strata(female)", design)
    >>> list(fit.exponentiate().coef().index)
    ['smoker', 'age', 'income']
    """
    parsed = with_causes(parse_regression(formula, survey_of(design).free_columns), event, censored)
    is_fine_gray = choose("model", model, ("cause_specific", "fine_gray")) == "fine_gray"
    if is_fine_gray and event is None:
        raise SvyCausalError(
            "model='fine_gray' needs Surv(time, cause), and the cause of interest in event=."
        )
    strata = tuple(filter(is_strata, parsed.covariates.variables))
    terms = tuple(term for term in parsed.covariates.terms if not all(map(is_strata, term)))
    if not terms:
        raise SvyCausalError(f"{formula!r} has no covariates. For curves alone, use svy_km.")
    covariates = replace(parsed.covariates, terms=terms, intercept=True)
    inputs = Inputs(
        formula=replace(parsed, covariates=covariates), extra=strata, takes_survival=True
    )
    is_efron = choose("ties", ties, ("efron", "breslow")) == "efron"
    estimator = CoxEstimator(inputs, is_efron, is_fine_gray)
    return run(estimator, design, CoxResult, by=by, n_jobs=n_jobs)
