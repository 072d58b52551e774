"""Generalised linear models."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from svycausal.analysis.checks import codings, lone_levels, model_notices, resting_on
from svycausal.analysis.estimator import MAIN, Estimates, Fitted
from svycausal.analysis.pipeline import run
from svycausal.design.columns import as_frame
from svycausal.design.design import SurveyDesign, checked_df, design_of, survey_of, versions_of
from svycausal.design.sample import Inputs, Sample
from svycausal.errors import SvyCausalError, checks_keywords, choose
from svycausal.formula.model import Model
from svycausal.formula.outcomes import Outcome
from svycausal.formula.terms import Names, parse_regression
from svycausal.inference.distributions import t_quantile
from svycausal.inference.rubin import pool_independent
from svycausal.methods.regression.coefficients import coefficients, end_to_end, outcomes_for
from svycausal.methods.regression.predict import NewRows, offset_of, on_response_scale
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

        return Fitted(
            sample=sample,
            estimates=estimates(fits),
            refit=lambda weights: estimates([fit.refit(weights.survey) for fit in fits]),
            notices=notices,
            codings=codings(sample, outcomes, terms),
            statistics=_r_squared(fits[0])
            if len(fits) == 1 and not outcomes[0].is_constant
            else {},
            details=GLMFits(sample=sample, model=model, outcomes=outcomes, fits=fits, lone=lone),
        )


def _r_squared(fit: Fit) -> dict[str, float]:
    if not fit.family.linear:
        return {}
    variance = fit.weights @ (fit.y - fit.weights @ fit.y) ** 2
    return {"r_squared": float(1 - fit.weights @ fit.residuals**2 / variance)}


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
        estimates, errors = (np.array([own[name] for own in each]) for name in ("estimate", "se"))
        values, se, df = pool_independent(estimates, errors, self._each[0].df)
        limits = values + np.outer([-1, 1], t_quantile(level, df) * se)
        if choose("type", type, ("response", "link")) == "response":
            se = se * np.abs(fit.family.slope(values))
            values, limits = on_response_scale(fit.family, values, limits)
        columns = {"estimate": values, "se": se, "lower": limits[0], "upper": limits[1]}
        return pd.DataFrame(columns, each[0].index)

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
        return {
            "Outcome": [outcome.coding for outcome in self._details.outcomes],
            "Family": [
                self._details.fits[0].family.name,
                "" if r_squared is None else f"R-squared {r_squared:.3f}",
            ],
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
    family : {"gaussian", "binomial", "poisson"} or a statsmodels family
    link : {"logit", "probit"}, optional
        For the binomial family.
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
