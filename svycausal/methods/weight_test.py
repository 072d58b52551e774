"""Whether the survey weights change a regression."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.survey import Weights
from svycausal.errors import SvyCausalError, checks_keywords
from svycausal.formula.terms import parse_either
from svycausal.numerics.arrays import Array
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.results.analysis import Analysis
from svycausal.results.inference import WaldTest, t_pvalue, wald
from svycausal.results.result import Result
from svycausal.results.table import Table

_HYPOTHESIS = "the weights leave the coefficients unchanged"


@dataclass(frozen=True, eq=False, repr=False)
class WeightTestResult(Result):
    """Weighted minus unweighted coefficients, with two joint tests.

    `test` is DuMouchel and Duncan's F, which takes the rows as independent with equal variance.
    `design_test` is Korn and Graubard's F on the differences, under the survey's design.
    """

    test: WaldTest
    design_test: WaldTest
    _correlations: pd.DataFrame

    @property
    def correlations(self) -> pd.DataFrame:
        """Pearson's correlation of weight and outcome, overall and in each group."""
        return self._correlations.copy()


@checks_keywords
def svy_weight_test(
    formula: str,
    design: SurveyDesign,
    *,
    compare: tuple[Any, Any] | None = None,
    n_jobs: int | None = None,
) -> WeightTestResult:
    """Test whether weighting matters to a linear regression (DuMouchel and Duncan 1983).

    The unweighted model is extended by ``w * x`` for every column x, and those are tested
    jointly. A small p-value says that the weights carry information that the model lacks.

    Parameters
    ----------
    formula : str
        ``"outcome ~ group | covariates"``, or a plain regression.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_weight_test
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> svy_weight_test("lwage ~ black | educ + exper", design).test.df1
    4
    """
    survey = survey_of(design)
    analysis = Analysis.start(
        survey, parse_either(formula, survey.free_columns), (), n_jobs, compare=compare
    )
    weights, outcome = analysis.sample.weights, analysis.single_outcome()
    if np.ptp(weights) <= 1e-12 * weights.max():
        raise SvyCausalError("Every row has the same weight, so there is nothing to test.")
    model = analysis.model_with_group()
    weighted, plain = (fit_glm(model.matrix, outcome.values, w) for w in analysis.weights)
    analysis.review(plain, model, "the model")
    kept = plain.rank.kept & weighted.rank.kept

    def refit(new: Weights) -> Array:
        first, second = (f.refit(w).coef for f, w in zip((weighted, plain), new))
        return (first - second)[kept]

    change = analysis.infer(
        model.named(kept), (weighted.estimate() - plain.estimate(unweighted=True))[kept], refit
    )
    classical = _dumouchel_duncan(plain, weights)
    by_design = wald(_HYPOTHESIS, change.values, change.covariance, change.df)
    correlations = _correlations(analysis, outcome.values)
    facts = {"DuMouchel-Duncan": classical._verdict(), "Design-based": by_design._verdict()}
    header = analysis.header("Do the survey weights matter?", facts, outcomes=[outcome])
    shown = correlations.set_axis(["Correlation", "p", "Rows"], axis=1)
    tables = (
        change.table("Weighted minus unweighted coefficients"),
        replace(
            Table.of(
                f"Weights against {outcome.name}",
                shown,
                {"Correlation": "ratio", "p": "p", "Rows": "count"},
            ),
            frame=correlations,
        ),
    )
    return WeightTestResult(change, header, tables, classical, by_design, correlations)


def _dumouchel_duncan(plain: Fit, weights: Array) -> WaldTest:
    matrix = plain.matrix.beside(plain.matrix.times(weights / weights.mean() - 1))
    extended = fit_glm(matrix, plain.y, np.ones(len(weights)))
    added = int(extended.rank.kept.sum() - plain.rank.kept.sum())
    left = len(weights) - int(extended.rank.kept.sum())
    before, after = (float(fit.residuals @ fit.residuals) for fit in (plain, extended))
    statistic = (before - after) / added / (after / left) if added and left and after else np.nan
    return WaldTest(
        _HYPOTHESIS, statistic, added, left, float(special.fdtrc(added, left, statistic))
    )


def _correlations(analysis: Analysis, y: Array) -> pd.DataFrame:
    groups, weights = analysis.sample.groups, analysis.sample.weights
    masks = {"All": np.ones(len(y), dtype=bool)}
    if groups is not None:
        masks |= dict(zip(groups.labels, groups.masks))
    rows = {}
    for label, mask in masks.items():
        count = int(mask.sum())
        with np.errstate(all="ignore"):
            varies = np.ptp(weights[mask]) > 0 and np.ptp(y[mask]) > 0
            r = np.corrcoef(weights[mask], y[mask])[0, 1] if varies else np.float64(np.nan)
            p = t_pvalue(r * np.sqrt((count - 2) / (1 - r**2)), count - 2)
        rows[label] = {"correlation": r, "p": p, "n": count}
    return pd.DataFrame.from_dict(rows, orient="index")
