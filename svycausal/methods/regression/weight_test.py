"""Whether the survey weights change a regression."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from svycausal.analysis.checks import codings, lone_levels, model_notices, resting_on
from svycausal.analysis.estimator import MAIN, Estimates, Fitted
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.display.table import Table
from svycausal.errors import SvyCausalError, checks_keywords
from svycausal.formula.groups import Pair, checked_pair
from svycausal.formula.outcomes import Outcome
from svycausal.formula.terms import Names, parse_either
from svycausal.inference.wald import WaldTest, t_pvalue, verdict
from svycausal.methods.regression.coefficients import coefficients
from svycausal.numerics.arrays import Array
from svycausal.numerics.glm import Fit, fit_glm
from svycausal.results.estimates import estimates_table
from svycausal.results.facts import Facts
from svycausal.results.result import OneFit, Result
from svycausal.results.rules import AVERAGE

_HYPOTHESIS = "the weights leave the coefficients unchanged"
EXACT_FIT = 1e-20  # of the outcome's sum of squares


@dataclass(frozen=True, eq=False)
class Unweighted:
    """The sample and the outcome of the unweighted fit, with DuMouchel and Duncan's test."""

    sample: Sample
    outcome: Outcome
    test: WaldTest


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class WeightTestResult(Result[Unweighted]):
    """Weighted minus unweighted coefficients, with two joint tests."""

    @property
    def test(self) -> WaldTest:
        """DuMouchel and Duncan's F, which takes the rows as independent with equal variance."""
        self._refuse_subgroups("test")
        if self._is_pooled:
            raise SvyCausalError(
                "DuMouchel and Duncan's F cannot be pooled over imputations. Use design_test."
            )
        (test,) = self._each(lambda fit: fit.details.test)
        return test

    @property
    def design_test(self) -> WaldTest:
        """Korn and Graubard's F on the differences, under the survey's design."""
        self._refuse_subgroups("design_test")
        known = ~np.isnan(self._inference.se)
        return self._inference.test(_HYPOTHESIS, np.eye(len(known))[known])

    @property
    def correlations(self) -> pd.DataFrame:
        """Pearson's correlation of weight and outcome, overall and in each group."""
        frame = self._gather(
            lambda fit: _correlations(fit.details.sample, fit.details.outcome.values), AVERAGE
        )
        return frame.assign(p=np.nan) if self._is_pooled else frame

    def _tests(self) -> dict[str, WaldTest]:
        if self._is_pooled:
            return {"Design-based": self.design_test}
        return {"DuMouchel-Duncan": self.test, "Design-based": self.design_test}

    def _describe(self, fit: OneFit[Unweighted]) -> Facts:
        groups = fit.details.sample.compared
        return {
            "Contrast": [groups.contrast] if groups else [],
            "Outcome": [fit.details.outcome.coding],
            **{name: [verdict(test)] for name, test in self._tests().items()},
        }

    def _tables(self) -> list[Table]:
        shown = self.correlations.set_axis(["Correlation", "p", "Rows"], axis=1)
        title = f"Weights against {self._common(lambda details: details.outcome.name)}"
        correlations = Table.of(title, shown, {"Correlation": "ratio", "p": "p", "Rows": "count"})
        return [
            estimates_table(self._inference, "Weighted minus unweighted coefficients"),
            replace(correlations, frame=self.correlations),
        ]


@dataclass(frozen=True, kw_only=True)
class WeightTestEstimator:
    """The options of `svy_weight_test`."""

    inputs: Inputs
    title: str = "Do the survey weights matter?"

    def fit(self, sample: Sample) -> Fitted:
        """Fit the model with the weights and without, and subtract the coefficients."""
        outcome = sample.single_outcome()
        model = sample.model_with_group()
        if np.ptp(sample.weights) <= 1e-12 * sample.weights.max():
            raise SvyCausalError("Every row has the same weight, so there is nothing to test.")
        weighted = fit_glm(model.matrix, outcome.values, sample.weights)
        plain = fit_glm(model.matrix, outcome.values, np.ones(len(sample)))
        lone, notices = lone_levels(sample, model)
        unmeasured = resting_on(model, lone)
        shown = np.flatnonzero(plain.rank.kept & weighted.rank.kept)

        def estimates(weighted: Fit, plain: Fit) -> Estimates:
            change = weighted.estimate() - plain.estimate(unweighted=True)
            return {MAIN: coefficients(change, plain, model, outcome, unmeasured, shown=shown)}

        return Fitted(
            sample=sample,
            estimates=estimates(weighted, plain),
            refit=lambda weights: estimates(
                weights.refit(weighted), weights.refit(plain, unweighted=True)
            ),
            notices=notices + model_notices(plain, model, "the model"),
            codings=codings(sample, [outcome], sample.formula.covariates),
            details=Unweighted(sample, outcome, _dumouchel_duncan(plain, sample.weights)),
        )


@checks_keywords
def svy_weight_test(
    formula: str,
    design: SurveyDesign,
    *,
    compare: Pair | None = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> WeightTestResult:
    """Test whether weighting matters to a linear regression (DuMouchel and Duncan 1983).

    The unweighted model is extended by ``w * x`` for every column x, and those are tested
    jointly. A small p-value says that the weights carry information that the model lacks.

    Parameters
    ----------
    formula : str
        ``"outcome ~ group | covariates"``, or a plain regression.
    design : SurveyDesign
        The survey, or a subset of it.
    compare : (first, second), optional
        The two levels of the group after ``~``. Its coefficient is first minus second.
    by : str or list of str, optional
        Repeat the whole analysis in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_weight_test
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> svy_weight_test("lwage ~ black | educ + exper", design).test.df1
    4
    """
    parsed = parse_either(formula, survey_of(design).free_columns)
    estimator = WeightTestEstimator(
        inputs=Inputs(formula=parsed, compare=checked_pair(compare, parsed))
    )
    return run(estimator, design, WeightTestResult, by=by, n_jobs=n_jobs)


def _dumouchel_duncan(plain: Fit, weights: Array) -> WaldTest:
    """Test adding the weight times each column to the unweighted fit.

    F = ((RSS_plain - RSS_extended) / df1) / (RSS_extended / df2), for the df1 columns added and
    the extended model's df2 residual degrees of freedom.
    """
    matrix = plain.matrix.beside(plain.matrix.times(weights / weights.mean() - 1))
    extended = fit_glm(matrix, plain.y, np.ones(len(weights)))
    df1 = int(extended.rank.kept.sum() - plain.rank.kept.sum())
    df2 = len(weights) - int(extended.rank.kept.sum())
    rss_plain = float(plain.residuals @ plain.residuals)
    rss_extended = float(extended.residuals @ extended.residuals)
    statistic = np.nan
    if df1 and df2 and rss_extended > EXACT_FIT * (plain.y @ plain.y):
        statistic = (rss_plain - rss_extended) / df1 / (rss_extended / df2)
    return WaldTest(_HYPOTHESIS, statistic, df1, df2, float(special.fdtrc(df1, df2, statistic)))


def _correlations(sample: Sample, y: Array) -> pd.DataFrame:
    """Return the correlation r of weight and outcome, overall and by group, with its t test.

    t = r sqrt((n - 2) / (1 - r^2)), on n - 2 degrees of freedom.
    """
    groups = sample.compared
    weights = sample.weights
    masks = {"All": np.ones(len(y), dtype=bool)}
    if groups is not None:
        masks |= dict(zip(groups.labels, groups.masks))
    rows = {}
    for label, mask in masks.items():
        n = int(mask.sum())
        with np.errstate(all="ignore"):
            varies = np.ptp(weights[mask]) > 0 and np.ptp(y[mask]) > 0
            r = np.corrcoef(weights[mask], y[mask])[0, 1] if varies else np.float64(np.nan)
            pvalue = t_pvalue(r * np.sqrt((n - 2) / (1 - r**2)), n - 2)
        rows[label] = {"correlation": r, "p": pvalue, "n": n}
    return pd.DataFrame.from_dict(rows, orient="index")
