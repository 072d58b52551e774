"""What an exponentiated coefficient is a ratio of."""

from __future__ import annotations

from collections.abc import Sequence

from svycausal.formula.outcomes import Outcome, is_natural_log, may_be_a_log
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Formula
from svycausal.numerics.families import Family

NO_RATIO = ""
GEOMETRIC = "ratio of geometric means"


def ratio_name(family: Family, formula: Formula, outcomes: Sequence[Outcome]) -> str:
    """Return a name for exp(b) that holds for every outcome, or "" where it is no ratio."""
    if family.link == "log":
        has_offset = bool(formula.covariates.offsets)
        names = {_under_log_link(family, outcome, has_offset) for outcome in outcomes}
        return names.pop() if len(names) == 1 else "ratio of means"
    if family.link == "identity":
        names = {
            _under_identity_link(family, outcome, variable)
            for outcome, variable in zip(outcomes, formula.outcomes)
        }
        if NO_RATIO in names:
            return NO_RATIO
        return names.pop() if len(names) == 1 else "ratio"
    return {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(family.link, NO_RATIO)


def _under_log_link(family: Family, outcome: Outcome, has_offset: bool) -> str:
    """Name exp(b) for one outcome: a ratio of risks, of rates or of means."""
    if outcome.binary or family.binary:
        return "rate ratio" if has_offset else "risk ratio"
    if family.distribution not in ("poisson", "negativebinomial"):
        return "ratio of means"
    is_count = (outcome.values % 1 == 0).all()
    return "rate ratio" if is_count or has_offset else "ratio of means"


def _under_identity_link(family: Family, outcome: Outcome, variable: Variable) -> str:
    """Name exp(b) for one outcome, which is a ratio only if the outcome is a natural log."""
    if outcome.binary or family.distribution != "gaussian":
        return NO_RATIO
    if is_natural_log(variable.node):
        return GEOMETRIC
    return "ratio" if may_be_a_log(variable, outcome.values) else NO_RATIO
