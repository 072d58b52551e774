"""Generalised linear models."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from svycausal.analysis.checks import codings, lone_levels, model_notices, resting_on
from svycausal.analysis.estimator import MAIN, Estimates, Fitted
from svycausal.analysis.infer import infer_and_pool
from svycausal.analysis.pipeline import run
from svycausal.design.columns import as_frame
from svycausal.design.design import SurveyDesign, checked_df, design_of, survey_of, versions_of
from svycausal.design.sample import Inputs, Sample
from svycausal.errors import SvyCausalError, checks_keywords, choose
from svycausal.formula.model import Model
from svycausal.formula.outcomes import Outcome
from svycausal.formula.terms import Names, parse_regression
from svycausal.inference.rubin import pool_independent
from svycausal.inference.wald import t_quantile
from svycausal.methods.regression.coefficients import (
    coefficients,
    counts_of_one_or_two,
    end_to_end,
    main_contrasts,
    outcomes_for,
)
from svycausal.methods.regression.marginal_effects import marginal_effects
from svycausal.methods.regression.margins import (
    Counterfactuals,
    MarginsResult,
    beyond_the_data,
    margins,
    settings_of,
)
from svycausal.methods.regression.predict import NewRows, offset_of, on_response_scale
from svycausal.methods.regression.ratios import ratio_name
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import Family, resolve_family
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.results.record import Facts
from svycausal.results.result import Result
from svycausal.results.subgroups import SubgroupResult


@dataclass(frozen=True, eq=False, kw_only=True)
class GLMFits:
    """A fit for each outcome. `lone` marks the model's levels that have one row or one PSU."""

    sample: Sample
    model: Model
    outcomes: list[Outcome]
    fits: list[Fit]
    lone: Array

    def only_fit(self, member: str) -> Fit:
        if len(self.fits) > 1:
            raise SvyCausalError(f"{member} needs a model with one outcome. Fit each on its own.")
        return self.fits[0]

    @cached_property
    def deviances(self) -> tuple[float, float]:
        """These are the mean deviances of the model and of its null model."""
        fit, terms = self.only_fit("pseudo_r_squared"), self.sample.formula.covariates
        return fit.deviance, fit.null_deviance(intercept=terms.intercept)


@dataclass(frozen=True, kw_only=True)
class GLMEstimator:
    inputs: Inputs
    family: Family
    subtracts_slopes: bool
    title: str = "Survey-weighted regression"

    def fit(self, sample: Sample) -> Fitted:
        terms, outcomes = sample.formula.covariates, outcomes_for(sample, self.family)
        model, offset = sample.model(terms), offset_of(terms, sample.values)
        fits = [
            fit_glm(model.matrix, y.values, sample.weights, self.family, offset=offset)
            for y in outcomes
        ]
        lone, notices = lone_levels(sample, model)
        notices += counts_of_one_or_two(outcomes, self.family)
        for fit, y in zip(fits, outcomes):
            notices += model_notices(fit, model, f"the model for {y.name}")
        unmeasured = resting_on(model, lone)
        slopes = int(fits[0].rank.kept.sum()) - 1 if self.subtracts_slopes else 0

        def estimates(fits: list[Fit]) -> Estimates:
            parts = [
                coefficients(
                    fit.estimate(expected=True), fit, model, y, unmeasured,
                    prefix=f"{y.name}:" if len(outcomes) > 1 else "", slopes=slopes,
                )
                for fit, y in zip(fits, outcomes)
            ]  # fmt: skip
            return {MAIN: end_to_end(parts)}

        details = GLMFits(sample=sample, model=model, outcomes=outcomes, fits=fits, lone=lone)
        return Fitted(
            sample=sample,
            estimates=estimates(fits),
            refit=lambda weights: estimates([fit.refit(weights.survey) for fit in fits]),
            notices=notices,
            codings=codings(sample, outcomes, terms),
            statistics=_r_squared(details),
            details=details,
        )


def _r_squared(details: GLMFits) -> dict[str, float]:
    fit, *others = details.fits
    if others or not fit.family.linear or details.outcomes[0].is_constant:
        return {}
    residual, null = details.deviances
    return {} if np.isnan(null) else {"r_squared": 1 - residual / null}


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class GLMResult(Result):
    """A fitted `svy_glm`."""

    _details: GLMFits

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
        fit, frame = self._details.only_fit("predict"), None if data is None else as_frame(data)
        each = [version._linear_predictor(frame) for version in self._each]
        if frame is None and any(
            not np.array_equal(c.rows, self._record.count.rows) for c in self._record.counts
        ):
            raise SvyCausalError(
                "The imputations fitted different rows, so pass the data to predict."
            )
        estimates, errors = (
            np.array([table[name] for table in each]) for name in ("estimate", "se")
        )
        values, se, df = pool_independent(estimates, errors, self._each[0].df)
        limits = values + np.outer([-1, 1], t_quantile(level, df) * se)
        if choose("type", type, ("response", "link")) == "response":
            se = se * np.abs(fit.family.slope(values))
            values, limits = on_response_scale(fit.family, values, limits)
        columns = {"estimate": values, "se": se, "lower": limits[0], "upper": limits[1]}
        return pd.DataFrame(columns, each[0].index)

    @checks_keywords
    def margins(self, variables: Names | None = None, *, at: Any = None) -> MarginsResult:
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
        """
        versions = self._counterfactuals("margins")
        settings = settings_of(versions[0], variables, at)
        notices = beyond_the_data(versions[0], settings)
        inference = infer_and_pool(
            [replace(margins(v, settings), notices=notices) for v in versions]
        )
        notices += self._record.notices
        return MarginsResult(
            _inference=inference,
            _record=replace(self._record, title="Predictive margins", notices=tuple(notices)),
            _source=self,
            _changed_facts={"Variance": ["through the model and the covariates"]},
            _details=(self._details.outcomes[0].name, settings),
        )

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
        fits = [marginal_effects(v, variables) for v in self._counterfactuals("marginal_effects")]
        record = replace(self._record, title="Average marginal effects")
        return self._derived(
            infer_and_pool(fits), record, Variance=["through the model and the covariates"]
        )

    def _counterfactuals(self, member: str) -> list[Counterfactuals]:
        each = (version._details for version in self._each)
        return [Counterfactuals(fits.sample, fits.only_fit(member), fits.lone) for fits in each]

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
        each = [version._details for version in self._each]
        return pd.concat(
            pd.Series(
                fits.only_fit("residuals").scaled_residuals(kind),
                fits.sample.survey.data.index[fits.sample.rows],
                name="residual",
            )
            for fits in each
        )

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
        residual, null = np.transpose([version._details.deviances for version in self._each])
        if kind != "mcfadden" and self._details.fits[0].family.distribution not in (
            "binomial",
            "poisson",
        ):
            raise SvyCausalError(
                f"{kind} is for the binomial and poisson families. Use 'mcfadden'."
            )
        with np.errstate(all="ignore"):
            cox_snell = -np.expm1(residual - null) / (
                -np.expm1(-null) if kind == "nagelkerke" else 1
            )
            return float(np.mean(1 - residual / null if kind == "mcfadden" else cox_snell))

    def glance(self) -> pd.DataFrame:
        """One row about the whole analysis, with `r_squared` or McFadden's `pseudo_r_squared`."""
        return super().glance().assign(**self._pseudo_r_squared)

    @property
    def _pseudo_r_squared(self) -> dict[str, float]:
        fit, *others = self._details.fits
        has_one = not (others or fit.family.linear or self._details.outcomes[0].is_constant)
        value = self.pseudo_r_squared() if has_one else np.nan
        return {} if np.isnan(value) else {"pseudo_r_squared": value}

    @property
    def _ratio_name(self) -> str:
        details = self._details
        return ratio_name(details.fits[0].family, details.sample.formula, details.outcomes)

    def _contrasts(self) -> dict[str, tuple[str, ...]]:
        outcomes = self._details.outcomes
        return {
            f"{y.name}:" * (len(outcomes) > 1) + name: (y.name, *contrast)
            for y in outcomes
            for name, contrast in main_contrasts(self._details.sample).items()
        }

    def _linear_predictor(self, frame: pd.DataFrame | None) -> pd.DataFrame:
        sample, (fit,), deviations = (
            self._details.sample,
            self._details.fits,
            self._inference.versions[0].deviations,
        )
        assert deviations is not None
        frame = sample.survey.data.take(sample.rows) if frame is None else frame
        covariance = np.zeros((len(fit.coef), len(fit.coef)))
        covariance[np.ix_(fit.rank.kept, fit.rank.kept)] = deviations.covariance()
        if not np.nansum(self._inference.se):
            covariance[:] = np.nan
        new, found = NewRows.of(sample, frame), np.full((2, len(frame)), np.nan)
        found[:, new.rows] = new.linear_predictor(fit, covariance, self._details.lone)
        return pd.DataFrame(found.T, frame.index, ["estimate", "se"])

    def _describe(self) -> Facts:
        r_squared = self._record.statistics.get("r_squared")
        fit = [] if r_squared is None else [f"R-squared {r_squared:.3f}"]
        fit += [f"McFadden's pseudo-R-squared {x:.3f}" for x in self._pseudo_r_squared.values()]
        if not self._details.sample.formula.covariates.intercept:
            fit = [f"{text} (uncentred, as there is no intercept)" for text in fit]
        return {
            "Outcome": [outcome.coding for outcome in self._details.outcomes],
            "Family": [self._details.fits[0].family.name, *fit],
        }


@checks_keywords
def svy_glm(
    formula: str,
    design: SurveyDesign,
    family: Any = "gaussian",
    *,
    link: str | None = None,
    df: float | Literal["design"] | None = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> GLMResult | SubgroupResult:
    """Survey-weighted regression, like R's ``svyglm`` or Stata's ``svy: regress`` and ``logit``.

    Solves ``sum_i w_i x_i (y_i - mu_i) mu'_i / V(mu_i) = 0``. The covariance is Binder's
    sandwich, or a refit on each replicate. As in R, tests lose a degree of freedom for each slope.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + factor(x2)"``. Several outcomes, ``"y1 + y2 ~ ..."``, are fitted jointly.
    design : SurveyDesign
        The survey, or a subset of it.
    family : {"gaussian", "binomial", "poisson", "gamma", "inverse_gaussian"}
        Or a statsmodels family. R's quasi families are the same as the plain ones.
    link : str, optional
        "identity", "log", "inverse", "inverse_squared" or "sqrt"; for the binomial family, "logit",
        "probit", "log", "identity", "cloglog", "loglog" or "cauchit". By default R's, which for
        gamma is "inverse".
    df : float or "design", optional
        The degrees of freedom: a number, or the design's own without the loss for slopes, as in
        Stata.
    by : str or list of str, optional
        Fit the model in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for the refits of a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_glm
    >>> design = SurveyDesign(datasets.nhanes(), "WTMEC2YR", "SDMVSTRA", "SDMVPSU")
    >>> fit = svy_glm("HI_CHOL ~ agecat + factor(race)", design, family="binomial")
    >>> fit.wald_test("agecat").df1
    3
    """
    survey = survey_of(design)
    if isinstance(df, str):
        choose("df", df, ["design"])
    elif df is not None:
        design = design_of(*(replace(each, df=checked_df(df)) for each in versions_of(design)))
    estimator = GLMEstimator(
        inputs=Inputs(formula=parse_regression(formula, survey.free_columns)),
        family=resolve_family(family, link),
        subtracts_slopes=df is None and survey.df is None,
    )
    return run(estimator, design, GLMResult, by=by, n_jobs=n_jobs)
