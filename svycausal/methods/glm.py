"""Generalised linear models."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.columns import as_frame
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.errors import SvyCausalError, checks_keywords, choose, listing
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.learned import State
from svycausal.formula.model import INTERCEPT, Columns, build_model
from svycausal.formula.sample import Outcome, Sample, checked_finite
from svycausal.formula.syntax import Node, Variable
from svycausal.formula.terms import Terms, parse_regression
from svycausal.formula.values import Factor, Value, as_factor, as_numbers, is_missing, take
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.estimate import stack
from svycausal.numerics.families import Family, resolve_family
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.results.analysis import Analysis
from svycausal.results.inference import Inference, t_quantile
from svycausal.results.result import Result


@dataclass(frozen=True, eq=False)
class _Recipe:
    """What it takes to build the model's columns for other rows."""

    terms: Terms
    factors: dict[Variable, Factor]
    states: dict[Node, State]
    family: Family
    coef: Array
    covariance: Array
    null: Array
    divergence: Array
    fitted_rows: pd.DataFrame

    def evaluate(self, frame: pd.DataFrame) -> tuple[dict[Variable, Value], Array]:
        """The variables on the frame's complete rows, and those rows."""
        evaluate = Evaluator(frame, states=self.states)
        values = {variable: evaluate(variable) for variable in self.terms.variables}
        complete = np.ones(len(frame), dtype=bool)
        for variable, value in values.items():
            complete &= ~is_missing(value)
            if variable in self.factors:
                values[variable] = self._recoded(variable, as_factor(value))
            elif isinstance(value, Factor):
                values[variable] = as_numbers(value, variable.label)
        rows = np.flatnonzero(complete)
        return {v: checked_finite(v, take(value, rows)) for v, value in values.items()}, rows

    def _recoded(self, variable: Variable, new: Factor) -> Factor:
        known = self.factors[variable]
        codes = new.with_levels(known.levels).codes
        if len(unseen := np.unique(new.codes[(codes < 0) & (new.codes >= 0)])):
            raise SvyCausalError(
                f"{variable.label} has levels that the model never saw: "
                f"{listing(new.labels[k] for k in unseen)}. It knows {listing(known.labels)}."
            )
        return replace(known, codes=codes)


@dataclass(frozen=True, eq=False, repr=False)
class GLMResult(Result):
    """A fitted `svy_glm`."""

    _recipe: _Recipe | None

    @checks_keywords
    def predict(
        self, data: Any = None, *, type: str = "response", level: float = 0.95
    ) -> pd.DataFrame:
        """Fitted means with their standard errors and intervals: estimate, se, lower, upper.

        `data` defaults to the rows that were fitted. `type` is "response" or "link". A row with a
        missing covariate, or one that the fitted columns cannot determine, gets NaN.
        """
        recipe = self._recipe
        if recipe is None:
            raise SvyCausalError("predict needs a model with one outcome. Fit each on its own.")
        frame = recipe.fitted_rows if data is None else as_frame(data)
        values, rows = recipe.evaluate(frame)
        matrix = build_model(recipe.terms, values, len(rows)).matrix
        index, errors = np.full((2, len(frame)), np.nan)
        index[rows] = matrix.dot(recipe.coef) + _offset(recipe.terms, values)
        for part in row_blocks(len(rows), matrix.width):
            block = matrix.take(part).toarray()
            errors[rows[part]] = np.sqrt(np.abs(((block @ recipe.covariance) * block).sum(axis=1)))
            errors[rows[part][np.abs(block @ recipe.divergence) > 0.02]] = np.nan
            beyond = np.abs(block @ recipe.null) > 1e-7 * (np.abs(block) @ np.abs(recipe.null))
            index[rows[part][beyond.any(axis=1)]] = np.nan
        errors[np.isnan(index)] = np.nan
        half = t_quantile(level, self.df) * errors
        limits = np.array([index - half, index + half])
        if choose("type", type, ("response", "link")) == "response":
            errors = errors * np.abs(recipe.family.slope(index))
            index, limits = _on_response_scale(recipe.family, index, limits)
        columns = {"estimate": index, "se": errors, "lower": limits[0], "upper": limits[1]}
        return pd.DataFrame(columns, frame.index)


@checks_keywords
def svy_glm(
    formula: str,
    design: SurveyDesign,
    family: Any = "gaussian",
    *,
    link: str | None = None,
    n_jobs: int | None = None,
) -> GLMResult:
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
    survey, chosen = survey_of(design), resolve_family(family, link)
    analysis = Analysis.start(survey, parse_regression(formula, survey.free_columns), n_jobs=n_jobs)
    sample, terms = analysis.sample, analysis.formula.covariates
    model, offset = sample.model(terms), _offset(terms, sample.values)
    outcomes = [read_outcome(sample, variable, chosen) for variable in analysis.formula.outcomes]
    fits = [
        fit_glm(model.matrix, y.values, sample.weights, chosen, offset=offset) for y in outcomes
    ]
    for fit, outcome in zip(fits, outcomes):
        analysis.review(fit, model, f"the model for {outcome.name}")
    kept = fits[0].rank.kept

    def refit(weights: Array) -> Array:
        refits = [f.refit(weights) for f in fits]
        return np.concatenate([fit.coef[kept] for fit in refits])

    prefixes = [f"{outcome.name}:" for outcome in outcomes] if len(outcomes) > 1 else [""]
    names = [prefix + name for prefix in prefixes for name in model.named(kept)]
    estimate = stack([fit.estimate(expected=True)[kept] for fit in fits])
    covariance = analysis.covariance(estimate, lambda weights: refit(weights.survey))
    infinite = np.concatenate([fit.separated[kept] for fit in fits])
    df = analysis.df if survey.df is not None else analysis.df + 1 - int(kept.sum())
    shown = np.where(infinite[:, None] | infinite, np.nan, covariance)
    inference = Inference(tuple(names), estimate.value, shown, max(df, 0))
    statistics = _fit_statistics(fits[0]) if len(fits) == 1 else {}
    facts = {
        "Family": ", ".join([chosen.name, *(f"R-squared {r:.3f}" for r in statistics.values())])
    }
    header = analysis.header(
        "Survey-weighted regression", facts, outcomes=outcomes, df=df, statistics=statistics
    )
    recipe = _recipe(analysis, fits[0], covariance) if len(fits) == 1 else None
    return GLMResult(
        inference, header, (inference.table(),), recipe, _terms=rows_by_term(model, kept, prefixes)
    )


def _on_response_scale(family: Family, index: Array, limits: Array) -> tuple[Array, Array]:
    """An interval that passes a pole, as of the inverse link at 0, has no bound there."""
    with np.errstate(all="ignore"):
        means, ends = family.mean(index), family.mean(limits)
    lower, upper = np.where(family.slope(index) < 0, ends[::-1], ends)
    bounded = np.array([lower <= means, upper >= means]) | np.isnan(limits[0])
    return means, np.where(bounded, [lower, upper], [[-np.inf], [np.inf]])


def read_outcome(sample: Sample, variable: Variable, family: Family) -> Outcome:
    value = sample.values[variable]
    proportions = isinstance(value, np.ndarray) and value.min() >= 0 and value.max() <= 1
    outcome = sample.outcome(variable, family.binary and not proportions)
    if family.binary and np.ptp(outcome.values) == 0:
        raise SvyCausalError(
            f"The outcome {outcome.name} is {outcome.values[0]:g} in every row used, so there is "
            "nothing to model. Check the subset and its coding."
        )
    family.check(outcome.values, outcome.name)
    return outcome


def rows_by_term(model: Columns, kept: Array, prefixes: list[str]) -> dict[str, tuple[str, ...]]:
    rows: dict[str, list[str]] = {}
    for name, term, estimated in zip(model.names, model.terms, kept):
        if estimated and term != INTERCEPT:
            rows.setdefault(term, []).extend(prefix + name for prefix in prefixes)
    return {term: tuple(names) for term, names in rows.items()}


def _offset(terms: Terms, values: dict[Variable, Value]) -> Any:
    return sum((as_numbers(values[variable], variable.label) for variable in terms.offsets), 0.0)


def _fit_statistics(fit: Fit) -> dict[str, float]:
    spread = fit.weights @ (fit.y - fit.weights @ fit.y) ** 2 if fit.family.linear else 0
    return {"r_squared": float(1 - fit.weights @ fit.residuals**2 / spread)} if spread else {}


def _recipe(analysis: Analysis, fit: Fit, covariance: Array) -> _Recipe:
    sample = analysis.sample
    terms = analysis.formula.covariates
    data = analysis.survey.data
    factors = {
        variable: replace(value, codes=value.codes[:0].copy())
        for variable in terms.variables
        if isinstance(value := sample.values[variable], Factor)
    }
    padded = np.zeros((len(fit.coef), len(fit.coef)))
    padded[np.ix_(fit.rank.kept, fit.rank.kept)] = covariance
    needed = {name for variable in terms.variables for name in variable.columns}
    rows = data.loc[:, [str(name) in needed for name in data.columns]]
    rows = rows if len(sample) == len(data) else rows.take(sample.rows)
    return _Recipe(
        terms,
        factors,
        sample.states,
        fit.family,
        fit.coef,
        padded,
        fit.rank.null,
        fit.divergence,
        rows,
    )
