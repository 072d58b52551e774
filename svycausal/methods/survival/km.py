"""`svy_km` and its result."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svycausal.analysis.estimator import Estimates, Fitted
from svycausal.analysis.further import further_estimates
from svycausal.analysis.pipeline import run
from svycausal.analysis.pooling import once_each
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.display.labels import Labels
from svycausal.effects.late_entry import cohort_of, different_starts
from svycausal.errors import SvyCausalError, checks_keywords, listing
from svycausal.formula.causes import Levels
from svycausal.formula.cells import cross_classify
from svycausal.formula.model import MAX_COLUMNS, check_covariates
from svycausal.formula.survival import checked_times
from svycausal.formula.survival_terms import is_strata, with_causes
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Names, Terms, parse_regression
from svycausal.inference.wald import WaldTest, verdict
from svycausal.methods.descriptive.domains import Domains
from svycausal.methods.survival.curves import LOGRANK, Curves
from svycausal.methods.survival.plots import plot_curves
from svycausal.methods.survival.shared import circular_predictors, describe_outcome, strata_codes
from svycausal.numerics.arrays import Array
from svycausal.results.facts import Facts
from svycausal.results.result import OneFit, Result
from svycausal.results.rules import AVERAGE
from svycausal.results.subgroups import stack_results

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MAX_CURVES = 50


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CurvesResult(Result[Curves]):
    """Survival, or one cause's cumulative incidence, at some times in each group."""

    def median(self) -> Result:
        """Each group's median survival time, or NaN where its curve never falls to a half."""
        return self._gather(
            lambda fit: _with_warnings_on_the_sample(fit.details.medians()),
            further_estimates("Median survival", ["Woodruff intervals"], keeps_notices=False),
        )

    @checks_keywords
    def rmst(self, time: float | Sequence[float]) -> Result:
        """Each group's restricted mean survival time: the area under its curve.

        Parameters
        ----------
        time : float or list of float
            The horizon.
        """
        times = np.array(checked_times("time", time))
        return self._gather(
            lambda fit: _with_warnings_on_the_sample(fit.details.at(times, restricted_mean=True)),
            further_estimates("Restricted mean survival time", [], keeps_notices=False),
        )

    def logrank(self) -> WaldTest:
        """The design-based log-rank test that the curves are equal, as Korn and Graubard's F.

        With ``strata(s)`` in the formula, the groups are compared within each level of s. With
        `event=`, it tests that the cumulative incidences are equal, by Fine and Gray's score.
        """
        self._refuse_subgroups("logrank()")
        if LOGRANK not in self._others:
            raise SvyCausalError(
                "A log-rank test needs events, and groups, as in Surv(time, event) ~ g. The "
                "groups must be at risk at the same times, and within the same strata(). There "
                "is none for cumulative incidences with late entry."
            )
        scores = self._others[LOGRANK]
        is_stratified = self._common(lambda curves: curves.strata is not None)
        subject = "cumulative incidences" if self._has_causes else "survival curves"
        kind = "Fine and Gray's score" if self._has_causes else "log-rank"
        if is_stratified:
            kind = f"{kind}, stratified" if self._has_causes else f"stratified {kind}"
        return scores.test(f"the {subject} are equal ({kind})", np.eye(len(scores)))

    @property
    def _has_causes(self) -> bool:
        return self._common(lambda curves: curves.follow_up.has_causes)

    def at_risk(self, times: Sequence[float]) -> pd.DataFrame:
        """How many observations of each group are at risk at these times, unweighted."""
        return self._gather(lambda fit: fit.details.at_risk(times), AVERAGE).round().astype(int)

    @checks_keywords
    def plot(self, *, level: float = 0.95, labels: Labels = None, ax: Axes | None = None) -> Axes:
        """Draw the curves with pointwise bands, above the numbers at risk. Returns the axes.

        Parameters
        ----------
        level : float
            Of the bands.
        labels : mapping or True, optional
            The text to show for a variable or a level. True takes the file's labels.
        ax : matplotlib axes, optional
            Where to draw.
        """
        if self._is_exponentiated:
            return super().plot(level=level, labels=labels, ax=ax)
        versions = self._each(lambda fit: fit.details)
        return self._labelled(plot_curves(versions, self.at_risk, level, ax), labels)

    def _tests(self) -> dict[str, WaldTest]:
        name = "Test of equal incidences" if self._has_causes else "Log-rank test"
        return {name: self.logrank()} if LOGRANK in self._others else {}

    def _describe(self, fit: OneFit[Curves]) -> Facts:
        test = []
        if LOGRANK in self._others:
            strata = listing(
                variable.label for variable in filter(is_strata, fit.details.sample.values)
            )
            test = [verdict(self.logrank()), f"within {strata}" if strata else ""]
        follow_ups = self._each(lambda version: version.details.follow_up)
        return {
            "Outcome": describe_outcome(follow_ups, fit.details.follow_up),
            "Equal curves" if self._has_causes else "Log-rank": test,
            "Variance": ["log-log intervals"],
        }


def _with_warnings_on_the_sample(fit: Fitted) -> Fitted:
    """Add the warnings that hold for any estimate from this sample."""
    return replace(
        fit, notices=[*fit.sample.notices, *circular_predictors(fit.sample), *fit.notices]
    )


def _with_starts_compared(result: CurvesResult, times: tuple[float, ...]) -> CurvesResult:
    """Warn if the curves of the subgroups, which stand side by side, start at different times."""
    parts = result._parts
    if not 0 < len(parts) <= MAX_CURVES:
        return result
    if not result._common(lambda curves: curves.follow_up.has_late_entry):
        return result
    by_imputation = []
    for subgroups in zip(*(part._each(lambda fit: fit.details) for part in parts.values())):
        cohorts = {
            label: cohort_of(curves.follow_up, curves.sample.weights)
            for label, curves in zip(parts, subgroups)
        }
        shown = times or np.concatenate([curves.usual_times() for curves in subgroups])
        by_imputation.append(
            different_starts(subgroups[0].follow_up.name, cohorts, np.unique(shown))
        )
    notices = once_each(by_imputation)
    for notice in notices:
        notice.emit()
    assert result._split is not None
    return stack_results(parts, replace(result._split, notices=(*result._split.notices, *notices)))


@dataclass(frozen=True)
class CurvesEstimator:
    """The options of `svy_km`. The `groups` make the curves, and the `strata` divide their test."""

    inputs: Inputs
    groups: tuple[Variable, ...]
    strata: tuple[Variable, ...]
    times: tuple[float, ...]
    title: str

    def fit(self, sample: Sample) -> Fitted:
        """Estimate each group's survival at the times, and the scores of the log-rank test."""
        domains = Domains(sample, self._members(sample))
        strata, _ = strata_codes(sample, self.strata)
        curves = Curves(sample.follow_up(), domains, strata)
        fitted = curves.at(np.array(self.times) if self.times else curves.usual_times())
        is_tested = len(curves.tested) > 0
        refit = fitted.refit
        assert refit is not None

        def test(weights: Array) -> Estimates:
            return {LOGRANK: curves.logrank(weights)} if is_tested else {}

        return replace(
            fitted,
            estimates={**fitted.estimates, **test(sample.weights)},
            refit=lambda weights: {**refit(weights), **test(weights.survey)},
            notices=[*circular_predictors(sample), *fitted.notices],
            details=curves,
        )

    def _members(self, sample: Sample) -> dict[str, Array]:
        """Return the sample's rows in each curve, by its label. Refuse too many curves."""
        members = {"": np.arange(len(sample))}
        if self.groups:
            factors = {variable: sample.factor(variable) for variable in self.groups}
            check_covariates(
                Terms(tuple((variable,) for variable in factors)), factors, len(sample)
            )
            members = {cell.label: cell.rows for cell in cross_classify(factors)}
        if len(members) > MAX_CURVES or len(members) * len(self.times) > MAX_COLUMNS:
            raise SvyCausalError(
                f"{sample.formula.text} makes {len(members):,} curves. The limits are {MAX_CURVES} "
                f"curves and {MAX_COLUMNS:,} estimates. Group the values with cut(), or adjust for "
                "them with svy_cox."
            )
        return members


@checks_keywords
def svy_km(
    formula: str,
    design: SurveyDesign,
    *,
    times: float | Sequence[float] | None = None,
    event: Levels = None,
    censored: Levels = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> CurvesResult:
    """Weighted Kaplan-Meier curves, like R's ``svykm`` and ``svylogrank``.

    ``S(t)`` is the product, over the event times up to t, of one minus the weight that fails over
    the weight at risk. The result has a row for each group and time, with their joint covariance,
    and also `median()`, `rmst()`, `logrank()` and `plot()`.

    Parameters
    ----------
    formula : str
        ``"Surv(time, event) ~ group"``, or ``"~ 1"`` for one curve. Several groups are crossed.
        ``Surv(entry, exit, event)`` gives late entry. The event is 0/1, 1/2, or a condition.
        ``"~ group + strata(s)"`` stratifies the log-rank test, and leaves the curves as they are.
    design : SurveyDesign
        The survey, or a subset of it.
    times : float or list of float, optional
        Where to estimate survival. By default, a few round times that every group reaches.
    event : level or list of levels, optional
        Where the status of ``Surv(time, cause)`` has several causes, the one of interest. The
        curves are then Aalen and Johansen's cumulative incidences.
    censored : level or list of levels, optional
        The status of those who did not fail. By default 0, or a word such as "alive".
    by : str or list of str, optional
        Repeat the analysis, with its test, in each subgroup.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_km
    >>> design = SurveyDesign(datasets.simulated_mortality(), "weight", "stratum", "psu")
    >>> list(svy_km("Surv(months, died) ~ smoker", design, times=120).coef().index)
    ['smoker[0]:survival[120]', 'smoker[1]:survival[120]']
    """
    parsed = with_causes(parse_regression(formula, survey_of(design).free_columns), event, censored)
    variables = tuple(parsed.covariates.plain(formula).variables)
    strata = tuple(filter(is_strata, variables))
    # With strata() alone there is a curve for each stratum, as in R, and nothing to test.
    groups = tuple(variable for variable in variables if variable not in strata) or strata
    inputs = Inputs(
        formula=replace(parsed, covariates=Terms()),
        extra=variables,
        crossings=(groups,),
        takes_survival=True,
    )
    horizons = () if times is None else checked_times("times", times)
    title = "Kaplan-Meier survival" if event is None else "Aalen-Johansen cumulative incidence"
    estimator = CurvesEstimator(inputs, groups, strata, horizons, title)
    result = run(estimator, design, CurvesResult, by=by, n_jobs=n_jobs)
    return _with_starts_compared(result, horizons)
