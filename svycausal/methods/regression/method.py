"""`svy_glm`."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal, cast, get_args, overload

from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, checked_df, design_of, survey_of, versions_of
from svycausal.design.sample import Inputs
from svycausal.errors import checks_keywords, choose
from svycausal.formula.terms import Names, parse_regression
from svycausal.methods.regression.categorical.estimator import (
    CategoricalEstimator,
    CategoricalFamily,
)
from svycausal.methods.regression.categorical.result import CategoricalResult
from svycausal.methods.regression.glm import GLMEstimator, GLMResult
from svycausal.numerics.families import FAMILY_NAMES, R_NAMES, resolve_family


@overload
def svy_glm(  # type: ignore[overload-overlap]
    formula: str,
    design: SurveyDesign,
    family: CategoricalFamily,
    *,
    link: str | None = None,
    df: float | Literal["design"] | None = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> CategoricalResult: ...


@overload
def svy_glm(
    formula: str,
    design: SurveyDesign,
    family: object = "gaussian",
    *,
    link: str | None = None,
    df: float | Literal["design"] | None = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> GLMResult: ...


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
) -> GLMResult | CategoricalResult:
    """Survey-weighted regression, like R's ``svyglm`` or Stata's ``svy: regress`` and ``logit``.

    Solves ``sum_i w_i x_i (y_i - mu_i) mu'_i / V(mu_i) = 0``. The covariance is Binder's
    sandwich, or a refit on each replicate. As in R, tests lose a degree of freedom for each slope.

    Parameters
    ----------
    formula : str
        ``"y ~ x1 + factor(x2)"``. Several outcomes, ``"y1 + y2 ~ ..."``, are fitted jointly.
    design : SurveyDesign
        The survey, or a subset of it.
    family : str
        "gaussian", "binomial", "poisson", "gamma" or "inverse_gaussian"; or a statsmodels family.
        R's quasi families are the same as the plain ones. "ordinal" fits
        ``P(y <= j) = F(cut_j - x'b)``, like R's ``svyolr``, and "multinomial" each level's log odds
        against the first. Those two return a `CategoricalResult`.
    link : str, optional
        "identity", "log", "inverse", "inverse_squared" or "sqrt"; for the binomial family, "logit",
        "probit", "log", "identity", "cloglog", "loglog" or "cauchit". By default R's, which for
        gamma is "inverse". An ordinal model takes "logit" or "probit".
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
        versions = [replace(version, df=checked_df(df)) for version in versions_of(design)]
        design = design_of(*versions)
    inputs = Inputs(formula=parse_regression(formula, survey.free_columns))
    subtracts_slopes = df is None and survey.df is None
    if isinstance(family, str) and family not in R_NAMES:
        family = choose("family", family, [*FAMILY_NAMES, *get_args(CategoricalFamily)])
    if isinstance(family, str) and family in get_args(CategoricalFamily):
        family = cast(CategoricalFamily, family)
        categorical = CategoricalEstimator.checked(inputs, family, link, subtracts_slopes)
        if by is not None or survey.imputation is not None:
            categorical = categorical.with_base_of(survey)
        return run(categorical, design, CategoricalResult, by=by, n_jobs=n_jobs)
    estimator = GLMEstimator(
        inputs=inputs, family=resolve_family(family, link), subtracts_slopes=subtracts_slopes
    )
    return run(estimator, design, GLMResult, by=by, n_jobs=n_jobs)
