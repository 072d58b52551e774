"""Table 1's expressions, evaluated once so that every column of the table shares their meaning.

A panel has fewer rows than the design, and would learn another median or other breaks from them.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import pandas as pd

from svycausal.design.design import SurveyDesign, design_of, versions_of
from svycausal.design.editing import with_columns
from svycausal.design.survey import Survey
from svycausal.errors import Notice, SvyCausalError
from svycausal.formula.syntax import Name, Variable
from svycausal.formula.values import Basis, Factor
from svycausal.numerics.arrays import Array

# The expressions' values in one version of the data, by the name of the column that stores them
_Columns: TypeAlias = "dict[str, Array | pd.Categorical]"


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
    columns_by_version = [_evaluated(source, expressions, notices) for source in sources]
    distinct_notices = {notice.text(): notice for notice in notices}
    for notice in distinct_notices.values():
        notice.emit()
    extended = {}
    for stage, design in panels.items():
        versions = [
            with_columns(survey, source.domain_rows, columns)
            for survey, source, columns in zip(versions_of(design), sources, columns_by_version)
        ]
        extended[stage] = design_of(*versions)
    return extended


def _column_name(variable: Variable) -> str:
    """Return the name of the column that stores this expression's values."""
    return f"value of {variable.node!r}"


def _evaluated(survey: Survey, expressions: Sequence[Variable], notices: list[Notice]) -> _Columns:
    """Evaluate the expressions in the survey's domain, and add what they warn of to `notices`."""
    evaluate = survey.evaluator(notices=notices)
    columns: _Columns = {}
    for variable in expressions:
        value = evaluate(variable)
        if isinstance(value, Basis):
            raise SvyCausalError(f"{variable.label} makes several columns. List variables with +.")
        name = _column_name(variable)
        if isinstance(value, Factor):
            columns[name] = pd.Categorical.from_codes(
                value.codes, list(value.levels), value.ordered
            )
        else:
            columns[name] = value
    return columns
