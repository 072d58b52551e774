"""Design-based t tests."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from svycausal.analysis.checks import codings
from svycausal.analysis.estimator import MAIN, Estimates, Fitted, Labelled
from svycausal.analysis.pipeline import run
from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.design.weights import Weights
from svycausal.display.table import Table
from svycausal.effects.effect import MEANS, Effects
from svycausal.effects.results import Means
from svycausal.errors import SvyCausalError, checks_keywords
from svycausal.formula.groups import Pair, checked_pair
from svycausal.formula.syntax import split, tokenise
from svycausal.formula.terms import Formula, Names, parse_comparison, parse_regression
from svycausal.inference.inference import Row
from svycausal.numerics.estimate import stack
from svycausal.results.estimates import estimates_table
from svycausal.results.facts import Facts
from svycausal.results.record import ComparedLevels
from svycausal.results.result import OneFit, Result
from svycausal.results.rules import stack_frames

_NO_COVARIATES = (
    "A t test takes no covariates. Write 'y ~ group', or use svy_regress with "
    "'y ~ group | x1 + x2'."
)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class TTestResult(Result[Effects | None]):
    """A difference of means, or one mean against zero."""

    def means(self) -> Means:
        """The groups' means: estimate, se, lower, upper."""

        def group_means(part: TTestResult) -> pd.DataFrame:
            one_mean = (part._source or part)._inference  # as it was before exponentiate()
            return part._others.get(MEANS, one_mean).intervals()

        return Means(self._stack(group_means, stack_frames))

    def _compared_levels(self) -> dict[str, ComparedLevels]:
        """Return the two groups that each difference compares. A single mean compares none."""
        return self._common(lambda effects: effects.compared_levels if effects else {})

    def _describe(self, fit: OneFit[Effects | None]) -> Facts:
        return {
            "Contrast": [fit.details.groups.contrast] if fit.details else [],
            "Outcome": [coding.levels for coding in self._record.codings.values()],
        }

    def _tables(self) -> list[Table]:
        return [
            *super()._tables(),
            *(estimates_table(means, "Means") for means in self._others.values()),
        ]


@dataclass(frozen=True)
class TTestEstimator:
    """The options of `svy_ttest`. As in R, the test loses one degree of freedom."""

    inputs: Inputs
    title: str = "Design-based t test"

    def fit(self, sample: Sample) -> Fitted:
        """Estimate each outcome's difference of means or, without groups, its mean."""
        outcomes = sample.outcomes()
        columns = np.column_stack([y.values for y in outcomes])
        groups = sample.compared
        effects = None
        if groups is not None:
            effects = Effects("difference", outcomes, groups, is_census=sample.survey.is_census)
        lost_df = 1 if sample.survey.df is None else 0

        def estimates(weights: Weights) -> Estimates:
            if effects is None:
                rows = [Row(y.name) for y in outcomes]
                magnitudes = np.array([y.magnitude or 1 for y in outcomes])
                labelled = {MAIN: Labelled(rows, weights.mean(columns), magnitudes)}
            else:
                masks = effects.groups.masks
                means = [weights.mean(columns, mask).along("outcome") for mask in masks]
                labelled = effects.labelled(stack(means, "group"))
            rows = [row._replace(slopes=lost_df) for row in labelled[MAIN].rows]
            return {**labelled, MAIN: labelled[MAIN]._replace(rows=rows)}

        return Fitted(
            sample=sample,
            estimates=estimates(sample.full_weights),
            refit=estimates,
            unguarded=["no events"],  # `Effects` marks the rows of each group apart
            notices=effects.notices if effects else (),
            codings=codings(sample, outcomes),
            details=effects,
        )


@checks_keywords
def svy_ttest(
    formula: str,
    design: SurveyDesign,
    *,
    compare: Pair | None = None,
    by: Names | None = None,
    n_jobs: int | None = None,
) -> TTestResult:
    """Test a difference of two population means, like R's ``svyttest``.

    Parameters
    ----------
    formula : str
        ``"y ~ group"``; or ``"y ~ 1"`` to test one mean against zero, as in ``"I(a - b) ~ 1"``.
    design : SurveyDesign
        The survey, or a subset of it.
    compare : (first, second), optional
        The two levels of the group. The difference is always first minus second.
    by : str or list of str, optional
        Repeat the test in each subgroup, with one joint covariance.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_ttest
    >>> design = SurveyDesign(datasets.api("strat"), "pw", strata="stype", fpc="fpc")
    >>> svy_ttest("api00 ~ awards", design).df
    196
    """
    parsed = _parse(formula, survey_of(design).free_columns)
    inputs = Inputs(formula=parsed, compare=checked_pair(compare, parsed))
    return run(TTestEstimator(inputs), design, TTestResult, by=by, n_jobs=n_jobs)


def _parse(formula: str, columns: Sequence[str]) -> Formula:
    """Read `y ~ group`, or `y ~ 1` or R's `y ~ 0` for one mean. Refuse covariates."""
    if isinstance(formula, str):  # the parser refuses anything else
        one_mean = re.fullmatch(r"(.+)~\s*[01]\s*", formula)
        if one_mean:
            return parse_regression(f"{one_mean[1]}~ 1", columns)
        right_side = split(tokenise(formula), "~")[-1]
        if len(split(right_side, "+")) > 1:
            raise SvyCausalError(_NO_COVARIATES)
    parsed = parse_comparison(formula, columns, needs_outcome=True)
    if parsed.covariates.terms:
        raise SvyCausalError(_NO_COVARIATES)
    return parsed
