"""What `svy_km` and `svy_cox` share: strata, and the checks on their variables."""

from __future__ import annotations

from collections.abc import Sequence

from svycausal.design.design import SurveyDesign, columns_of
from svycausal.design.sample import Sample
from svycausal.errors import SvyCausalError
from svycausal.formula.survival_terms import outcome_as_predictor
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Formula, Names, parse_columns
from svycausal.numerics.arrays import Array, combine_codes


def strata_codes(sample: Sample, strata: Sequence[Variable]) -> tuple[Array | None, int]:
    """This crosses the strata() terms, and gives each row's stratum and their count."""
    if not strata:
        return None, 1
    return combine_codes([sample.factor(variable).codes for variable in strata])


def refuse_subgroups_by_outcome(formula: Formula, design: SurveyDesign, by: Names | None) -> None:
    if by is not None:
        columns = columns_of(design)
        variables = parse_columns("by", by, columns)
        for notice in outcome_as_predictor(formula.outcomes[0], variables, columns):
            raise SvyCausalError(notice.text())
