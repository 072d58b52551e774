"""One coding for all the subgroups, so that a row such as "Q4" means the same in each."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

from svycausal.design.design import SurveyDesign, design_of, versions_of
from svycausal.design.survey import Survey
from svycausal.formula.survival import is_survival
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Formula, term_label


def shown_variables(model: Formula, shown_terms: Collection[str]) -> list[Variable]:
    """Return the outcomes, the group, and the variables of the terms that are shown."""
    variables = [*model.outcomes, *([model.group] if model.group else [])]
    for term in model.covariates.terms:
        if term_label(term) in shown_terms:
            variables += term
    return [variable for variable in variables if not is_survival(variable)]


def with_common_codings(design: SurveyDesign, variables: Sequence[Variable]) -> SurveyDesign:
    """Return a design whose subsets keep the knots, cuts and scales that the variables have now."""
    return design_of(*(_with_learnt(survey, variables) for survey in versions_of(design)))


def _with_learnt(survey: Survey, variables: Sequence[Variable]) -> Survey:
    evaluate = survey.evaluator(notices=[])
    for variable in variables:
        evaluate(variable)
    # A factor's levels are left to each subgroup, which may lack some.
    learnt = {node: state for node, state in evaluate.states.items() if "levels" not in state}
    return replace(survey, learnt=learnt)
