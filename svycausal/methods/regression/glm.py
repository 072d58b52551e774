"""Generalised linear models."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, NamedTuple, overload

import numpy as np
import pandas as pd

from svycausal.analysis.checks import (
    codings,
    levels_without_events,
    lone_levels,
    model_notices,
    resting_on,
)
from svycausal.analysis.estimator import MAIN, Estimates, Fitted
from svycausal.analysis.further import further_estimates
from svycausal.design.columns import as_frame
from svycausal.design.sample import Inputs, Sample
from svycausal.errors import SvyCausalError, checks_keywords, choose, number_between, whole_number
from svycausal.formula.model import Model
from svycausal.formula.outcomes import Outcome
from svycausal.formula.terms import Names, Terms
from svycausal.inference.wald import WaldTest, t_quantile
from svycausal.methods.regression.aic import Information
from svycausal.methods.regression.coefficients import (
    coefficients,
    counts_of_one_or_two,
    end_to_end,
    outcomes_for,
)
from svycausal.methods.regression.discrimination import AUCResult, Classified, pooled_auc
from svycausal.methods.regression.dose_response_result import DoseResponseResult
from svycausal.methods.regression.e_values import Conversion, conversion_of
from svycausal.methods.regression.goodness_of_fit import FEWEST_GROUPS, MOST_GROUPS, archer_lemeshow
from svycausal.methods.regression.marginal_effects import marginal_effects
from svycausal.methods.regression.margins import (
    THROUGH_THE_MODEL,
    Counterfactuals,
    MarginsResult,
    pooled_margins,
    stack_margins,
)
from svycausal.methods.regression.model_result import ModelResult
from svycausal.methods.regression.predict import (
    NewRows,
    coefficient_covariance,
    offset_of,
    on_response_scale,
)
from svycausal.methods.regression.predictors import MeanPredictor
from svycausal.methods.regression.ratios import ratio_name
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import Family
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.numerics.solve import factorise
from svycausal.results.facts import Facts
from svycausal.results.result import OneFit, Result, Rule
from svycausal.results.rules import stack_frames


class Deviances(NamedTuple):
    """The mean deviances of a model and of its null model."""

    residual: float
    null: float


@dataclass(frozen=True, eq=False, kw_only=True)
class GLMFits:
    """The fits of one model, one for each outcome. `lone` marks levels with one row or one PSU."""

    sample: Sample
    estimator: GLMEstimator
    model: Model
    outcomes: list[Outcome]
    fits: list[Fit]
    lone: Array

    def only_fit(self, member: str) -> Fit:
        """Return the one fit, or refuse the result's `member` if there are several outcomes."""
        if len(self.fits) > 1:
            raise SvyCausalError(f"{member} needs a model with one outcome. Fit each on its own.")
        return self.fits[0]

    @cached_property
    def deviances(self) -> Deviances:
        fit = self.only_fit("pseudo_r_squared")
        has_intercept = self.sample.formula.covariates.intercept
        return Deviances(fit.deviance, fit.null_deviance(intercept=has_intercept))

    def pseudo_r_squared(self, kind: str) -> float:
        """Return McFadden's, Cox and Snell's or Nagelkerke's measure of fit."""
        deviance, null_deviance = np.array(self.deviances)
        if kind != "mcfadden" and self.fits[0].family.distribution not in ("binomial", "poisson"):
            raise SvyCausalError(
                f"{kind} is for the binomial and poisson families. Use 'mcfadden'."
            )
        with np.errstate(all="ignore"):
            if kind == "mcfadden":
                return float(1 - deviance / null_deviance)
            cox_snell = -np.expm1(deviance - null_deviance)
            if kind == "cox_snell":
                return float(cox_snell)
            return float(cox_snell / -np.expm1(-null_deviance))

    def counterfactuals(self, member: str) -> Counterfactuals:
        """Return what predicts the rows with some columns changed, for the result's `member`."""
        return Counterfactuals(self.sample, MeanPredictor(self.only_fit(member)), self.lone)

    def residuals(self, kind: str) -> pd.DataFrame:
        """Return the residuals of this kind, under the data's own index."""
        values = self.only_fit("residuals").scaled_residuals(kind)
        return pd.DataFrame({"residual": values}, self.sample.survey.data.index[self.sample.rows])

    @property
    def coded_terms(self) -> Terms:
        return self.sample.formula.covariates

    @property
    def events(self) -> dict[str, Array | None]:
        """By each outcome's name, its values if they are 0/1, or counts under a Poisson model."""
        counts_events = self.fits[0].family.distribution == "poisson"
        return {
            y.name: y.values if y.binary or (counts_events and not (y.values % 1).any()) else None
            for y in self.outcomes
        }

    def classified(self, member: str) -> Classified:
        """Return the fitted risks of a 0/1 outcome, or refuse the result's `member`."""
        fit = self.only_fit(member)
        if not self.outcomes[0].binary or self.outcomes[0].is_constant:
            raise SvyCausalError(
                f"{member} needs an outcome with two levels, unlike {self.outcomes[0].name}."
            )
        risks = fit.family.mean(fit.matrix.dot(fit.coef, rowwise=True) + fit.offset)
        return Classified(self.sample, risks, fit.y == 1)

    def information(self) -> Information:
        """Return the deviance, and the covariance of the coefficients if the model were true."""
        fit = self.only_fit("aic")
        distribution = fit.family.distribution
        if distribution not in ("gaussian", "binomial", "poisson"):
            raise SvyCausalError(
                "aic is for the gaussian, binomial and poisson families. Compare other models "
                "with wald_test()."
            )
        curvature = fit.weights * fit.family.information(fit.linear_predictor)
        kept = fit.rank.kept
        inverse = factorise(fit.matrix, curvature, kept).inverse()[np.ix_(kept, kept)]
        if distribution != "gaussian":
            return Information(fit.deviance, inverse)
        if not fit.deviance > 0:
            raise SvyCausalError("The model fits its outcome exactly, so it has no AIC.")
        return Information(np.log(2 * np.pi * fit.deviance) + 1, fit.deviance * inverse)

    def mean_and_sd(self) -> tuple[float, float]:
        """Return the outcome's weighted mean and standard deviation."""
        y = self.only_fit("sensitivity").y
        mean = np.average(y, weights=self.sample.weights)
        return float(mean), float(np.sqrt(np.average((y - mean) ** 2, weights=self.sample.weights)))


@dataclass(frozen=True, kw_only=True)
class GLMEstimator:
    """The options of `svy_glm`. With `subtracts_slopes`, each slope costs a degree of freedom."""

    inputs: Inputs
    family: Family
    subtracts_slopes: bool
    title: str = "Survey-weighted regression"

    def fit(self, sample: Sample) -> Fitted:
        """Fit the model to each outcome."""
        terms = sample.formula.covariates
        outcomes = outcomes_for(sample, self.family)
        model = sample.model(terms)
        offset = offset_of(terms, sample.values)
        fits = [
            fit_glm(model.matrix, y.values, sample.weights, self.family, offset=offset)
            for y in outcomes
        ]
        lone, notices = lone_levels(sample, model)
        notices += counts_of_one_or_two(outcomes, self.family)
        for fit, y in zip(fits, outcomes):
            notices += model_notices(fit, model, f"the model for {y.name}")
            if not fit.separated.any():
                notices += levels_without_events(sample, y)
        unmeasured = resting_on(model, lone)
        slopes = int(fits[0].rank.kept.sum()) - 1 if self.subtracts_slopes else 0

        def estimates(fits: list[Fit]) -> Estimates:
            parts = []
            for fit, y in zip(fits, outcomes):
                prefix = f"{y.name}:" if len(outcomes) > 1 else ""
                estimate = fit.estimate(expected=True)
                parts.append(
                    coefficients(estimate, fit, model, y, unmeasured, prefix=prefix, slopes=slopes)
                )
            return {MAIN: end_to_end(parts)}

        details = GLMFits(
            sample=sample, estimator=self, model=model, outcomes=outcomes, fits=fits, lone=lone
        )
        return Fitted(
            sample=sample,
            estimates=estimates(fits),
            refit=lambda weights: estimates([weights.refit(fit) for fit in fits]),
            notices=notices,
            codings=codings(sample, outcomes, terms),
            statistics=_r_squared(details),
            may_be_logs=self.family.linear,  # for the margins; the coefficients go by the link
            details=details,
        )


def _r_squared(details: GLMFits) -> dict[str, float]:
    """Return R-squared for `glance()`, if the model is linear and has one outcome that varies."""
    fit, *others = details.fits
    if others or not fit.family.linear or details.outcomes[0].is_constant:
        return {}
    residual, null = details.deviances
    return {} if np.isnan(null) else {"r_squared": 1 - residual / null}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMResult(ModelResult[GLMFits]):
    """A fitted `svy_glm`."""

    @checks_keywords
    def predict(
        self,
        data: Any = None,
        *,
        type: Literal["response", "link"] = "response",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Fitted means with their standard errors and intervals: estimate, se, lower, upper.

        `data` defaults to the rows that were fitted. `type` is "response" or "link". A row with a
        missing covariate, or one that the fitted columns cannot determine, gets NaN.
        """
        frame = None if data is None else as_frame(data)
        on_response = choose("type", type, ("response", "link")) == "response"
        return self._stack(lambda part: part._predict(frame, on_response, level), stack_frames)

    def _predict(self, frame: pd.DataFrame | None, on_response: bool, level: float) -> pd.DataFrame:
        """Pool the imputations' linear predictors, and then take them to the response's scale."""
        tables = self._each(lambda fit: _linear_predictor(fit, frame))
        values, se, df = self._pooled_predictions(tables, frame)
        limits = values + np.outer([-1, 1], t_quantile(level, df) * se)
        if on_response:
            se = se * np.abs(self._family.slope(values))
            values, limits = on_response_scale(self._family, values, limits)
        lower, upper = limits
        columns = {"estimate": values, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, tables[0].index)

    @overload
    def margins(
        self, variables: Names | None = None, *, at: Any = None, reference: None = None
    ) -> MarginsResult: ...

    @overload
    def margins(
        self, variables: Names | None = None, *, at: Any = None, reference: float | str
    ) -> DoseResponseResult: ...

    @checks_keywords
    def margins(
        self,
        variables: Names | None = None,
        *,
        at: Any = None,
        reference: float | str | None = None,
    ) -> MarginsResult:
        """Predictive margins, like Stata's ``margins, vce(unconditional)`` or R's ``svypredmeans``.

        Each is the population's mean prediction if everyone had one level. Its standard error
        includes the sampling of the other covariates.

        Parameters
        ----------
        variables : str or list of str, optional
            The columns to set, as ``"race"``, or crossed as ``"race * sex"``. A number with many
            values is set to 40 points between its 1st and 99th percentiles.
        at : list or mapping, optional
            The values to set: a list for one variable, or as ``{"age": [20, 40, 60]}``.
        reference : number or level, optional
            Gives in their place the linear predictor less that at this value of the first
            variable: for a logit, log odds ratios. `plot()` draws the dose-response curve.
        """
        if reference is not None:
            self._everywhere(lambda details: details.only_fit("margins"))
            return self._against_reference(variables, at, reference)
        return self._stack(lambda part: part._margins(variables, at), stack_margins)

    def _margins(self, variables: Names | None, at: Any) -> MarginsResult:
        versions = self._each(lambda fit: fit.details.counterfactuals("margins"))
        return pooled_margins(self, versions, variables, at)

    @checks_keywords
    def marginal_effects(self, variables: Names | None = None) -> Result:
        """Average marginal effects, like Stata's ``margins, dydx(*) vce(unconditional)``.

        For a factor or a 0/1 column, each level's margin less that of the model's base level. For
        a number, the mean derivative of the prediction, through every term and offset that uses
        it. A number that makes the prediction jump, as in ``floor(age / 10)``, is refused.

        Parameters
        ----------
        variables : str or list of str, optional
            By default, every column of the model.
        """
        return self._gather(
            lambda fit: marginal_effects(
                fit.details.counterfactuals("marginal_effects"), variables
            ),
            further_estimates("Average marginal effects", THROUGH_THE_MODEL),
        )

    @checks_keywords
    def residuals(
        self, type: Literal["response", "pearson", "deviance", "working"] = "response"
    ) -> pd.Series:
        """The residuals of the rows fitted, unweighted; with imputations, each version's in turn.

        Parameters
        ----------
        type : {"response", "pearson", "deviance", "working"}
            The outcome less its fitted mean; that over the family's SD; the signed root of the
            row's deviance; or the first on the scale of the link.
        """
        kind = choose("type", type, ("response", "pearson", "deviance", "working"))
        rule = Rule(pool=_one_after_another, stack=stack_frames)
        return self._gather(lambda fit: fit.details.residuals(kind), rule)["residual"]

    @checks_keywords
    def pseudo_r_squared(
        self, method: Literal["mcfadden", "cox_snell", "nagelkerke"] = "mcfadden"
    ) -> float:
        """How much better the model fits the population than its null model does.

        As in R's ``glm``, the null model keeps any offset, and has an intercept if this one does.

        Parameters
        ----------
        method : {"mcfadden", "cox_snell", "nagelkerke"}
            With D and D0 the two mean deviances: ``1 - D / D0``, which is R-squared in a linear
            model; ``1 - exp(D - D0)``, as in R's ``psrsq``; or that over ``1 - exp(-D0)``.
        """
        kind = choose("method", method, ("mcfadden", "cox_snell", "nagelkerke"))
        self._refuse_subgroups("pseudo_r_squared()")
        return float(np.mean(self._each(lambda fit: fit.details.pseudo_r_squared(kind))))

    def auc(self) -> AUCResult:
        """The area under the weighted ROC curve of a 0/1 outcome. Its `plot()` draws the curve.

        It is the share of pairs of a case and a control, weighted by the product of their weights,
        in which the case has the higher fitted value. Ties count half. The interval takes the
        fitted values as given, and allows for no overfitting.
        """

        def pooled(part: GLMResult) -> AUCResult:
            return pooled_auc(part, part._each(lambda fit: fit.details.classified("auc")))

        return self._stack(pooled, stack_margins)

    @checks_keywords
    def goodness_of_fit(self, groups: int = 10) -> WaldTest:
        """Archer and Lemeshow's test of a model for a 0/1 outcome, like Stata's ``estat gof``.

        A small p value says that the fitted risks are too high or too low in some group.

        Parameters
        ----------
        groups : int
            The count of groups of fitted risk. The design needs as many degrees of freedom.
        """
        count = whole_number("groups", groups, FEWEST_GROUPS)
        number_between("groups", count, 0, MOST_GROUPS)
        self._refuse_subgroups("goodness_of_fit()")
        versions = self._each(lambda fit: fit.details.classified("goodness_of_fit"))
        return archer_lemeshow(versions, count)

    @property
    def _likelihood(self) -> Hashable:
        return self._family.distribution, self._everywhere(lambda d: d.sample.formula.outcomes)[0]

    def _information(self, fit: OneFit[GLMFits]) -> Information:
        return fit.details.information()

    def glance(self) -> pd.DataFrame:
        """One row about the whole analysis, with `r_squared` or McFadden's `pseudo_r_squared`."""
        if np.isnan(self._mcfadden):
            return super().glance()
        return super().glance().assign(pseudo_r_squared=self._mcfadden)

    @cached_property
    def _mcfadden(self) -> float:
        """McFadden's pseudo-R-squared, or NaN if the model is linear or has none."""
        by_imputation = self._each(lambda fit: fit.details.outcomes)
        if self._family.linear:
            return np.nan
        if any(len(outcomes) > 1 or outcomes[0].is_constant for outcomes in by_imputation):
            return np.nan
        return self.pseudo_r_squared()

    @property
    def _family(self) -> Family:
        return self._common(lambda details: details.fits[0].family)

    @property
    def _ratio_name(self) -> str:
        first, *others = self._each(
            lambda fit: ratio_name(self._family, fit.details.sample.formula, fit.details.outcomes)
        )
        return first if all(name == first for name in others) else ""

    @property
    def _measure(self) -> str:
        if self._family.link != "identity":
            return "coefficient"
        is_risk = self._each(lambda fit: all(y.binary for y in fit.details.outcomes))
        return "risk difference" if all(is_risk) else "difference"

    def _conversion(self) -> Conversion:
        means, sds = zip(*self._each(lambda fit: fit.details.mean_and_sd()))
        measure = self._measure if self._family.link == "identity" else self._ratio_name
        return conversion_of(measure, means, sds)

    def _describe(self, fit: OneFit[GLMFits]) -> Facts:
        measures = []
        if "r_squared" in self._record.statistics:
            measures.append(f"R-squared {self._record.statistics['r_squared']:.3f}")
        if not np.isnan(self._mcfadden):
            measures.append(f"McFadden's pseudo-R-squared {self._mcfadden:.3f}")
        if not fit.details.sample.formula.covariates.intercept:
            measures = [f"{text} (uncentred, as there is no intercept)" for text in measures]
        return {
            "Outcome": [outcome.coding for outcome in fit.details.outcomes],
            "Family": [self._family.name, *measures],
        }


def _one_after_another(frames: Sequence[pd.DataFrame], result: Result) -> pd.DataFrame:
    """Pool the imputations' frames by listing them in turn."""
    return pd.concat(frames)


def _linear_predictor(one_fit: OneFit[GLMFits], frame: pd.DataFrame | None) -> pd.DataFrame:
    """Return the linear predictor of some rows, by default those fitted: estimate and se."""
    details = one_fit.details
    inference = one_fit.inference
    sample = details.sample
    fit = details.only_fit("predict")
    if frame is None:
        frame = sample.survey.data.take(sample.rows)
    covariance = coefficient_covariance(inference, np.flatnonzero(fit.rank.kept), len(fit.coef))
    complete = NewRows.of(sample, frame)
    predicted = np.full((2, len(frame)), np.nan)
    predicted[:, complete.rows] = complete.linear_predictor(fit, covariance, details.lone)
    return pd.DataFrame(predicted.T, frame.index, ["estimate", "se"])
