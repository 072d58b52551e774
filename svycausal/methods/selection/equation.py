"""The selection equation: its formula, its rows, and what identifies the correction."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from svycausal.design.design import SurveyDesign, survey_of
from svycausal.design.sample import Inputs, Sample
from svycausal.design.survey import Survey
from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.outcomes import Outcome, read_outcome
from svycausal.formula.syntax import Variable, spelt
from svycausal.formula.terms import Formula, Terms, parse_regression, term_label
from svycausal.formula.values import Factor, take
from svycausal.inference.inference import Inference
from svycausal.numerics.arrays import Array

WEAK = 10  # an F statistic, by Staiger and Stock's rule of thumb

NO_EXCLUSION = warning(
    "Every variable of the selection equation is in the outcome's too, so the correction rests on "
    "the normal distribution alone.",
    "Add to selection= a variable that affects selection but not the outcome.",
)


@dataclass(frozen=True)
class SelectionEquation:
    """`indicator` marks the selected. `excluded` are the terms with a column that it alone has."""

    indicator: Variable
    terms: Terms
    excluded: tuple[str, ...]

    @classmethod
    def parsed(cls, source: object, outcome: Formula, design: SurveyDesign) -> SelectionEquation:
        """Read selection=. Without a left side, those whose outcome is known are the selected."""
        if not isinstance(source, str) or "~" not in source:
            raise SvyCausalError("selection= is a formula, as in 'works ~ educ + kids'.")
        survey = survey_of(design)
        own_columns = {name for variable in outcome.outcomes for name in variable.columns}
        if source.lstrip().startswith("~"):
            _refuse_completed_outcome(survey, own_columns)
            source = f"!is.na({spelt(outcome.outcomes[0])}) {source}"
        group_columns = outcome.group.columns if outcome.group else []
        hidden = own_columns.union(group_columns)
        columns = [name for name in survey.free_columns if name not in hidden]
        parsed = parse_regression(source, columns)
        terms = parsed.covariates.plain(source)
        if len(parsed.outcomes) > 1 or not terms.terms:
            raise SvyCausalError(
                "selection= needs one indicator and some covariates, as in 'works ~ educ + kids'."
            )
        if any(own_columns.intersection(variable.columns) for variable in terms.variables):
            raise SvyCausalError(
                "The outcome is known only for the selected, so it cannot be a covariate in "
                "selection=. Drop it there."
            )
        if outcome.group in terms.variables:
            raise SvyCausalError(
                "Each group has its own probit, so the group cannot be a covariate in selection=. "
                "Drop it there."
            )
        shared = {name for variable in outcome.covariates.variables for name in variable.columns}
        own = set(survey.column_names) - hidden - shared
        excluded = [
            term_label(term)
            for term in terms.terms
            if any(own.intersection(variable.columns) for variable in term)
        ]
        return cls(parsed.outcomes[0], terms, tuple(excluded))

    def added_to(self, inputs: Inputs) -> Inputs:
        if self.indicator in inputs.formula.outcomes:
            raise SvyCausalError(
                f"{self.indicator.label} is both the outcome and the mark of selection. Write the "
                f"mark as a condition, such as {spelt(self.indicator)} > 0."
            )
        extra = (self.indicator, *self.terms.variables)
        return replace(inputs, extra=extra, selection=self.indicator)

    def read(self, sample: Sample) -> Outcome:
        """Return 1 for each selected row, and 0 for the others."""
        return read_outcome(self.indicator.label, sample.values[self.indicator], binary=True)

    def describe(self) -> str:
        if not self.excluded:
            return "no variable is in the selection equation alone"
        return f"in the selection equation alone: {', '.join(self.excluded)}"

    def weakness(self, coefficients: Inference, place: str = "") -> list[Notice]:
        """Warn if the excluded terms, among a probit's `coefficients`, hardly predict selection."""
        if not self.excluded:
            return [NO_EXCLUSION]
        tested = coefficients.where(lambda row: row.term in self.excluded)
        measured = tested.where(lambda row: row.variance == "measured")
        if len(measured) < len(tested):
            return []  # what separates the selected is not weak, and has its own warning
        statistic = 0.0
        if len(tested):
            test = tested.test("", np.eye(len(tested)), method="chisq")
            statistic = test.statistic / test.df1
        if not statistic < WEAK:
            return []
        return [
            warning(
                "The variables that are in the selection equation alone are weak{place} "
                "(F = {statistic:.1f}, under {limit}), so the correction rests mostly on the "
                "normal distribution.",
                "Find a stronger predictor of selection, and compare the uncorrected estimates.",
                place=place,
                statistic=statistic,
                limit=WEAK,
            )
        ]


def _refuse_completed_outcome(survey: Survey, names: Collection[str]) -> None:
    """Refuse to read selection from an outcome whose gaps have all been imputed."""
    if survey.imputation is None or survey.imputation.varying.isdisjoint(names):
        return
    columns = [name for name in names if name in survey.data]
    if survey.data[columns].iloc[survey.domain_rows].notna().all(axis=None):
        raise SvyCausalError(
            "The outcome was imputed for everyone, so it no longer shows who is selected. Assign a "
            "mark of selection before imputing, and name it, as in selection='works ~ educ + kids'."
        )


def as_if_selected(sample: Sample, selected: Array, groups: Sequence[Array]) -> Sample:
    """Give the outcome's equation the values of a selected row wherever a row is not selected.

    That row is of the same group. The copies get no weight there, but keep the arrays whole.
    """
    source = np.arange(len(sample))
    for members in groups:
        source[members & ~selected] = np.argmax(members & selected)
    formula = sample.formula
    return with_values_of(sample, [*formula.outcomes, *formula.covariates.variables], source)


def with_values_of(sample: Sample, variables: Sequence[Variable], source: Array) -> Sample:
    """Give each row the values that these variables have in its `source` row."""
    values = dict(sample.values)
    for variable in variables:
        if variable in values:  # which an outcome is not, before it is seen
            value = take(values[variable], source)
            values[variable] = value.compact() if isinstance(value, Factor) else value
    return replace(sample, values=values, _models={})
