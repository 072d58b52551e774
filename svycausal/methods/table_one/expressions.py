"""Table 1's expressions, evaluated once so that every column of the table shares their meaning.

A panel has fewer rows than the design, and would learn another median or other breaks from them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from svycausal.design.design import SurveyDesign, design_of, versions_of
from svycausal.design.editing import as_column, with_columns
from svycausal.design.labelling import with_design_labels
from svycausal.design.survey import Survey
from svycausal.errors import Notice, SvyCausalError
from svycausal.formula.quantile_groups import common_ranges
from svycausal.formula.syntax import Name, Variable
from svycausal.formula.values import Basis, Value


@dataclass(frozen=True)
class StoredVariable(Variable):
    """An expression that is read from a stored column, yet still names those it was made from."""

    sources: tuple[str, ...] = field(default=(), compare=False)

    @property
    def columns(self) -> list[str]:
        return list(self.sources)


def stored(variable: Variable) -> Variable:
    """Return the variable that reads what `with_expressions` stored for this one."""
    if isinstance(variable.node, Name):
        return variable
    return StoredVariable(
        label=variable.label, node=Name(_column_name(variable)), sources=tuple(variable.columns)
    )


def with_expressions(
    panels: Mapping[str, SurveyDesign], sources: Sequence[Survey], variables: Sequence[Variable]
) -> dict[str, SurveyDesign]:
    """Add to each version of each panel the expressions' values in that version of `sources`."""
    expressions = [variable for variable in variables if not isinstance(variable.node, Name)]
    if not expressions:
        return dict(panels)
    notices: list[Notice] = []
    values_by_version = [_evaluated(source, expressions, notices) for source in sources]
    columns_by_version = [
        {_column_name(variable): as_column(variable, value) for variable, value in values.items()}
        for values in values_by_version
    ]
    ranges = dict(sources[0].labels.ranges)
    for variable in expressions:
        by_version = [values[variable] for values in values_by_version]
        if groups := common_ranges(variable.label, by_version):
            ranges[variable.label] = groups
    labels = replace(sources[0].labels, ranges=ranges)
    distinct_notices = {notice.text(): notice for notice in notices}
    for notice in distinct_notices.values():
        notice.emit()
    extended = {}
    for stage, design in panels.items():
        versions = [
            with_columns(survey, source.domain_rows, columns)
            for survey, source, columns in zip(versions_of(design), sources, columns_by_version)
        ]
        extended[stage] = design_of(*with_design_labels(versions, labels))
    return extended


def _column_name(variable: Variable) -> str:
    """Return the name of the column that stores this expression's values."""
    return f"value of {variable.node!r}"


def _evaluated(
    survey: Survey, expressions: Sequence[Variable], notices: list[Notice]
) -> dict[Variable, Value]:
    """Evaluate the expressions in the survey's domain, and add what they warn of to `notices`."""
    evaluate = survey.evaluator(notices=notices)
    values = {variable: evaluate(variable) for variable in expressions}
    for variable, value in values.items():
        if isinstance(value, Basis):
            raise SvyCausalError(f"{variable.label} makes several columns. List variables with +.")
    return values
