"""One coding for all the subgroups, so that a row such as "Q4" means the same in each."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from svycausal.design.design import SurveyDesign
from svycausal.formula.learned import LEARNED
from svycausal.formula.syntax import Variable, is_call, walk
from svycausal.formula.terms import Formula, term_label

# These give several columns, which no column of the data can hold.
BASES = ("poly", "bs", "ns", "rcs", "cr", "cc")


class Recoded(NamedTuple):
    design: SurveyDesign
    formula: str
    labels: Sequence[str] = ()  # of the variables that became columns


def with_common_codings(
    design: SurveyDesign, formula: str, model: Formula, shown_terms: Collection[str]
) -> Recoded:
    """Turn into columns the variables of the rows shown that learn cuts or a scale from the data.

    Each column is named as its expression is, so the rows keep their names.
    """
    variables = [*model.outcomes, *([model.group] if model.group else [])]
    for term in model.covariates.terms:
        if term_label(term) in shown_terms:
            variables += term
    labels = sorted({v.label for v in variables if _learns_one_column(v)}, key=len, reverse=True)
    if not labels:
        return Recoded(design, formula)
    any_label = "|".join(map(re.escape, labels))
    return Recoded(
        design.assign(**{label: label for label in labels}),
        re.sub(rf"(?<![\w.])({any_label})", r"`\1`", formula),
        labels,
    )


def _learns_one_column(variable: Variable) -> bool:
    nodes = list(walk(variable.node))
    if "`" in variable.label or any(is_call(node, (*BASES, "Surv")) for node in nodes):
        return False
    return any(is_call(node, (*LEARNED, "ntile")) for node in nodes)
