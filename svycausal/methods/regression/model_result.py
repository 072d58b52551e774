"""What the results of `svy_glm` and `svy_cox` share: trends, curves, E-values and counts."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
import pandas as pd
from typing_extensions import Self, TypeVar

from svycausal.analysis.estimator import OneStepEstimator
from svycausal.analysis.pipeline import result_of
from svycausal.design.sample import Sample
from svycausal.display.report import Report, styled
from svycausal.errors import SvyCausalError, checks_keywords
from svycausal.formula.model import INTERCEPT, Columns
from svycausal.formula.survival_terms import is_strata
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Names, Term, Terms, term_label
from svycausal.formula.values import Basis, Factor, as_factor
from svycausal.inference.contrasts import rows_named
from svycausal.inference.inference import Inference
from svycausal.inference.rubin import pool_independent
from svycausal.methods.regression.aic import Information, design_aic
from svycausal.methods.regression.coefficients import levels_of_main_effects, main_effects
from svycausal.methods.regression.collinearity import inflation_factors
from svycausal.methods.regression.dose_response import Curve
from svycausal.methods.regression.dose_response_result import DoseResponseResult, dose_response
from svycausal.methods.regression.e_values import Conversion, e_value_report
from svycausal.methods.regression.margins import stack_margins
from svycausal.methods.regression.settings import Covariates, checked_values, settings_of
from svycausal.methods.regression.trend import (
    Scores,
    alphabetical_order,
    factor_named,
    has_order,
    in_own_order,
    scores_by_level,
    with_scores,
)
from svycausal.numerics.arrays import Array
from svycausal.numerics.quantiles import Distribution
from svycausal.results.record import ComparedLevels
from svycausal.results.result import OneFit, Result, Specification
from svycausal.results.rules import AVERAGE, stack_reports
from svycausal.results.subgroups import stack_results
from svycausal.results.tallies import Observed, Tally, tally


class ModelDetails(Protocol):
    """What every regression keeps of a fit."""

    @property
    def sample(self) -> Sample: ...

    @property
    def estimator(self) -> OneStepEstimator: ...

    @property
    def model(self) -> Columns:
        """The columns that were offered to the fit."""

    @property
    def coded_terms(self) -> Terms:
        """The terms from which the model's columns were built."""

    @property
    def events(self) -> Mapping[str, Array | None]:
        """By each outcome's name, its events in each row, if it has any."""


Details = TypeVar("Details", bound=ModelDetails, covariant=True, default=ModelDetails)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ModelResult(Result[Details]):
    """A regression's coefficients."""

    @checks_keywords
    def trend(self, variable: str, scores: Scores = None) -> Result:
        """Test for a trend over a factor's levels, by refitting with a score for each level.

        The result is the slope per unit of the score, on the same rows and with the same
        covariates. Its `pvalue()` is a journal's "P for trend".

        Parameters
        ----------
        variable : str
            A factor of the model, or the column that it is made from.
        scores : list, mapping or str, optional
            By default 1 to k, in the levels' order, which ``relevel`` does not change. Or a number
            for each level; "median" for the medians of groups from ``ntile``; or the name of a
            column, for its weighted median in each level.
        """
        present = self._levels_present(variable)
        result = self._stack(lambda part: part._trend(variable, present, scores), stack_results)
        for notice in result._record.notices:
            notice.emit()
        return result

    def _levels_present(self, name: str) -> set[str]:
        """Return the factor's levels in any subgroup or imputation, so that all score alike."""

        def labels(details: ModelDetails) -> list[str]:
            return details.sample.factor(factor_named(details.sample, name)).labels

        return set().union(*self._everywhere(labels))

    def _trend(self, name: str, present: set[str], scores: Scores) -> Result:
        """Refit one subgroup's model in each imputation, and keep the rows of the score."""
        versions = self._each(lambda fit: fit.details)
        sample = versions[0].sample
        estimator = versions[0].estimator
        variable = factor_named(sample, name)
        scored = [scores_by_level(each.sample, variable, present, scores) for each in versions]
        fits = [
            estimator.fit(with_scores(each.sample, variable, by_level))
            for each, by_level in zip(versions, scored)
        ]
        refitted = result_of(estimator, fits, type(self))
        terms = [term_label(term) for term in sample.formula.covariates.terms if variable in term]
        slopes = refitted._inference.where(lambda row: row.term in terms)
        if not len(slopes):
            raise SvyCausalError(
                f"The scores of {variable.label} repeat another term of the model. Drop that term."
            )
        notices = alphabetical_order(sample, variable, list(scored[0])) if scores is None else []
        record = replace(
            refitted._record,
            title=f"Trend: {estimator.title}",
            notices=(*notices, *refitted._record.notices),
            ratio_name="" if self._ratio_name == "ratio" else self._ratio_name,
            may_be_logs=bool(self._ratio_name),
        )
        mean_scores = pd.DataFrame(scored).mean()
        shown = ", ".join(f"{level} = {score:.4g}" for level, score in mean_scores.items())
        return refitted._derived(slopes, record, Scores=[shown])

    @checks_keywords
    def sensitivity(
        self, terms: str | Sequence[str] | None = None, *, level: float = 0.95
    ) -> Report:
        """E-values: how strong an unmeasured confounder must be to remove each association.

        An odds or hazard ratio stands for the risk ratio if under 15% have the event, and is
        converted otherwise. `to_frame()` has risk_ratio, e_value and e_value_limit.

        Parameters
        ----------
        terms : str or list of str, optional
            Rows or formula terms. By default, all but the intercept and splines.
        level : float
            Of the interval whose nearer limit gets an E-value too.
        """

        def report(part: Self) -> Report:
            conversion = part._conversion()
            coefficients = part._inference.relabelled(
                row._replace(ratio=False) for row in part._inference.rows
            )
            if terms is None:
                curved = part._curved_terms()
                shown = coefficients.where(
                    lambda row: row.name != INTERCEPT and row.term not in curved
                )
            else:
                names = rows_named(list(coefficients.rows), terms)
                shown = coefficients.part([coefficients.position(name) for name in names])
            if not len(shown):
                raise SvyCausalError("The model has no coefficient that an E-value would describe.")
            return replace(e_value_report(shown, conversion, level), _style=styled(self._codebook))

        return self._stack(report, stack_reports)

    def aic(self) -> float:
        """Lumley and Scott's (2015) AIC for the design, like R's ``AIC`` of an ``svyglm``.

        It is the deviance, under weights of mean one, plus twice the sum of the slopes' design
        effects. Lower is better, among models of one outcome on the same observations. With
        imputations it is their mean.
        """
        self._refuse_subgroups("aic()")

        def aic(fit: OneFit[Details]) -> float:
            return design_aic(self._information(fit), fit.inference, len(fit.details.sample))

        return float(np.mean(self._each(aic)))

    def vif(self) -> pd.Series:
        """Each column's variance inflation factor, 1 / (1 - R-squared) on all the others.

        That regression has an intercept and the survey weights. A column that others determine
        gets infinity. With imputations it is their mean.
        """

        def factors(fit: OneFit[Details]) -> pd.DataFrame:
            return inflation_factors(fit.details.model, fit.details.sample.weights)

        return self._gather(factors, AVERAGE)["vif"]

    def _information(self, fit: OneFit[Any]) -> Information:
        """Return what the AIC needs of one fit's likelihood."""
        raise NotImplementedError

    def _pooled_predictions(
        self, tables: Sequence[pd.DataFrame], frame: pd.DataFrame | None
    ) -> tuple[Array, Array, Array]:
        """Pool the imputations' "estimate" and "se" of some rows. Return those, and their df."""
        rows = self._record.count.rows
        same_rows = (np.array_equal(count.rows, rows) for count in self._record.counts)
        record = self._record.count.survey.imputation
        is_renumbered = record is not None and not record.has_same_rows
        if frame is None and (is_renumbered or not all(same_rows)):
            raise SvyCausalError(
                "The imputations fitted different rows, so pass the data to predict."
            )
        shape = tables[0]["estimate"].shape
        values, se, df = pool_independent(
            np.array([np.ravel(table["estimate"]) for table in tables]),
            np.array([np.ravel(table["se"]) for table in tables]),
            min(self._each(lambda fit: fit.inference.overall_df)),
            self._inference.nests,
        )
        df = np.broadcast_to(df, values.shape)
        return values.reshape(shape), se.reshape(shape), df.reshape(shape)

    def _conversion(self) -> Conversion:
        """Return the way from this model's coefficients to risk ratios."""
        raise NotImplementedError

    def _against_reference(
        self, variables: Names | None, at: Any, reference: Hashable
    ) -> DoseResponseResult:
        """Return the linear predictor at some settings, less that at the first one's reference."""
        everywhere = self._everywhere(lambda details: Covariates(details.sample))
        named = everywhere[0].columns_named(variables) if variables is not None else []
        if not named and not (isinstance(at, Mapping) and at):
            raise SvyCausalError(
                "Name the variable to compare, as in margins('bmi', reference=25)."
            )
        name = named[0] if named else next(iter(at))
        if reference is None:
            reference = _usual_reference(everywhere, name)
        if np.ndim(reference):  # type: ignore[arg-type]
            raise SvyCausalError(f"reference= is one value of {name}.")

        def curve(part: Self) -> DoseResponseResult:
            versions = part._each(lambda fit: Covariates(fit.details.sample))
            (base,) = checked_values(name, reference, versions[0].column(name), "reference")
            settings = settings_of(versions[0], named or None, at, through={name: base})
            curves = [
                Curve(covariates, fit.details.coded_terms, _slopes(fit.inference), name, base)
                for covariates, fit in zip(versions, part._each(lambda fit: fit))
            ]
            (outcome,) = part._common(lambda details: list(details.events))
            return dose_response(part, curves, settings, outcome)

        return self._stack(curve, stack_margins)

    def _compared_levels(self) -> dict[str, ComparedLevels]:
        """Return the two levels that each coefficient compares, from every imputation."""
        by_name = {}
        for details in self._each(lambda fit: fit.details):
            for outcome in details.events:
                prefix = f"{outcome}:" if len(details.events) > 1 else ""
                for name, compared in levels_of_main_effects(details.sample, outcome).items():
                    by_name[prefix + name] = compared
        return by_name

    def _observed(self, outcome: str | None = None) -> list[Observed]:
        def observed(details: ModelDetails) -> Observed:
            events = [each for name, each in details.events.items() if outcome in (None, name)]
            return Observed(details.sample.rows, events[0] if len(events) == 1 else None)

        return self._each(lambda fit: observed(fit.details))

    def _compared_variable(self, compared: ComparedLevels) -> tuple[Sample, Variable]:
        """Return the first imputation's sample, and the main effect whose levels are compared."""
        sample = self._each(lambda fit: fit.details.sample)[0]
        return sample, main_effects(sample)[compared.variable]

    def _tallies(self, compared: ComparedLevels) -> dict[str, Tally]:
        sample, variable = self._compared_variable(compared)
        factors = self._each(lambda fit: as_factor(fit.details.sample.values[variable]))
        observed = self._observed(compared.outcome)
        present = {label for factor in factors for label in factor.labels}
        tallies = {}
        for level in in_own_order(sample, variable).labels:
            if level in present:
                members = [factor.codes == factor.find(level) for factor in factors]
                tallies[level] = tally([rows.where(mask) for rows, mask in zip(observed, members)])
        return tallies

    def _trend_pvalue(self, compared: ComparedLevels) -> float | None:
        sample, variable = self._compared_variable(compared)
        value = sample.values[variable]
        if not isinstance(value, Factor) or len(value.levels) < 3 or not has_order(value):
            return None
        try:
            pvalues = self._trend(
                variable.label, self._levels_present(variable.label), None
            ).pvalue()
        except SvyCausalError:
            return np.nan
        name = f"{self._trend_prefix(compared.outcome)}:{variable.label}"
        return float(pvalues.get(name, pvalues.iloc[0]))

    def _trend_prefix(self, outcome: str) -> str:
        """Return what stands before the name of this outcome's slope, where there are several."""
        return outcome

    def _curved_terms(self) -> list[str]:
        sample = self._each(lambda fit: fit.details.sample)[0]
        return [
            term_label(term)
            for term in sample.formula.covariates.terms
            if any(isinstance(sample.values[variable], Basis) for variable in term)
        ]

    def _specification(self) -> Specification:
        sample = self._each(lambda fit: fit.details.sample)[0]
        covariates = sample.formula.covariates
        return Specification(
            outcomes=[variable.label for variable in sample.formula.outcomes],
            terms=covariates.labels,
            strata=[variable.label for variable in sample.values if is_strata(variable)],
            offsets=[variable.label for variable in covariates.offsets],
            partners={term_label(term): _partners(term, covariates) for term in covariates.terms},
            has_intercept=covariates.intercept,
        )


def _slopes(coefficients: Inference) -> Inference:
    return coefficients.where(lambda row: not row.is_cut_point)


def _partners(term: Term, terms: Terms) -> list[str]:
    """Return the other variables of the interactions that contain this term."""
    wider = [other for other in terms.terms if set(term) < set(other)]
    return list(dict.fromkeys(v.label for other in wider for v in other if v not in term))


def _usual_reference(everywhere: Sequence[Covariates], name: str) -> Hashable:
    """Return the model's base level, or a number's weighted median over all the subgroups."""
    if everywhere[0].is_categorical(name):
        return everywhere[0].values_of(name)[0]
    values = np.concatenate([np.asarray(covariates.column(name)) for covariates in everywhere])
    weights = np.concatenate([covariates.sample.weights for covariates in everywhere])
    known = ~np.isnan(values)
    return float(Distribution.of(values[known], weights[known]).quantile(0.5))
