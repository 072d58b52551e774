"""Raking or post-stratifying a survey to the margins that the user gives."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from svycausal.design.columns import ColumnNames, design_variables
from svycausal.design.raking import raking, read_margin
from svycausal.design.survey import Survey
from svycausal.errors import SvyCausalError


class MarginTarget(NamedTuple):
    """The variables of one margin and its population counts, both as the user gave them."""

    names: ColumnNames
    counts: Any


def margin_targets(margins: Any, population: Sequence[Any] | None) -> list[MarginTarget]:
    """Pair each margin with its counts, from one mapping or from two lists."""
    if isinstance(margins, Mapping) and margins and population is None:
        return [MarginTarget(names, counts) for names, counts in margins.items()]
    are_lists = isinstance(margins, list | tuple) and isinstance(population, list | tuple)
    if not are_lists or not population or len(margins) != len(population):
        raise SvyCausalError(
            "rake needs {margin: counts, ...}, or a list of margins and a list of their counts."
        )
    return [MarginTarget(names, counts) for names, counts in zip(margins, population)]


def rake_survey(survey: Survey, targets: Sequence[MarginTarget], label: str) -> Survey:
    """Scale the survey's weights to the targets. `label` names the step in the printed design."""
    rows = survey.active_rows
    margins = []
    for target in targets:
        variables = design_variables("A margin", target.names, survey.data)
        if not variables:
            raise SvyCausalError("A margin needs a column name.")
        margins.append(read_margin(survey.data, rows, variables, target.counts))
    return survey.adjusted(raking(label, margins, survey.weights, rows))
