"""From `by=` to each subgroup's subset of the design."""

from __future__ import annotations

from collections.abc import Container, Hashable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from svycausal.analysis.checks import refuse_different_intervals
from svycausal.design.design import SurveyDesign, columns_of, versions_of
from svycausal.design.sample import Inputs, Sample, build_sample
from svycausal.design.survey import Survey
from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.cells import cross_classify, readers_by_cell
from svycausal.formula.evaluate import Reader
from svycausal.formula.survival_terms import outcome_as_predictor
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Formula, Names, Terms, parse_columns
from svycausal.results.record import Record

MAX_SUBGROUPS = 500
CODED_DIFFERENTLY = (
    "The subgroups code {names} differently (in base level, knots, scale or coding), so those "
    "rows cannot be compared across them."
)


class Subset(NamedTuple):
    """A survey, and a quick way to read the columns of its domain if there is one."""

    survey: Survey
    read: Reader | None


@dataclass(frozen=True, eq=False, kw_only=True)
class Division:
    """The subgroups by their labels. `wholes` and each of `subsets` run over the imputations."""

    variables: tuple[Variable, ...]
    wholes: list[Sample]
    subsets: dict[str, list[Subset]]
    levels: dict[str, Hashable]


def divide(design: SurveyDesign, by: Names, outcomes: Sequence[Variable]) -> Division:
    """Cross the variables of `by`. Refuse one that is made from a survival outcome."""
    columns = columns_of(design)
    variables = parse_columns("by", by, columns)
    for outcome in outcomes:
        if circular := outcome_as_predictor(outcome, variables, columns):
            raise SvyCausalError(circular[0].text())
    names = " + ".join(variable.label for variable in variables)
    inputs = Inputs(formula=Formula(names, (), None, Terms()), extra=variables)
    wholes = [build_sample(survey, inputs) for survey in versions_of(design)]
    refuse_different_intervals(wholes)
    subsets: dict[str, list[Subset]] = {}
    levels = {}
    for whole in wholes:
        cells = cross_classify(whole.values)
        if len(cells) > MAX_SUBGROUPS:
            raise SvyCausalError(
                f"by={names!r} makes {len(cells):,} subgroups, over the limit of "
                f"{MAX_SUBGROUPS}. Group its values, as with cut()."
            )
        members = [whole.rows[cell.rows] for cell in cells]
        for cell, rows, read in zip(cells, members, readers_by_cell(whole.survey.data, members)):
            subset = Subset(whole.survey.within(rows, cell.condition), read)
            subsets.setdefault(cell.label, []).append(subset)
            levels[cell.label] = cell.key
    return Division(variables=variables, wholes=wholes, subsets=subsets, levels=levels)


def different_codings(
    records: Sequence[Record], among: Container[str] | None = None
) -> list[Notice]:
    """Warn of variables, or of those `among` some, whose rows differ in meaning by subgroup."""
    coded = dict.fromkeys(name for record in records for name in record.codings)
    names = [name for name in coded if among is None or name in among]
    recoded = [
        name
        for name in names
        if len({record.codings[name] for record in records if name in record.codings}) > 1
    ]
    if not recoded:
        return []
    return [
        warning(
            CODED_DIFFERENTLY,
            "Make the column with design.assign(...) first, or fix the base level or knots.",
            names=recoded,
        )
    ]
