"""What an exponentiated coefficient is a ratio of."""

from __future__ import annotations

from collections.abc import Sequence

from svycausal.formula.outcomes import Outcome
from svycausal.formula.syntax import Call, Constant, Node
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
            _under_identity_link(family, outcome, variable.node)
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


def _under_identity_link(family: Family, outcome: Outcome, node: Node) -> str:
    """Name exp(b) for one outcome, whose expression is `node`. It needs a natural logarithm."""
    if outcome.binary or family.distribution != "gaussian":
        return NO_RATIO
    while isinstance(node, Call) and node.function == "I":
        node = node.args[0]
    if isinstance(node, Call):
        function = node.function.removeprefix("np.").removeprefix("base::")
        bases = [*node.args[1:], *(value for _, value in node.keywords)]
        base_e = Call("exp", (Constant(1.0),))
        if function == "log" and bases in ([], [base_e]):
            return GEOMETRIC
        if function in ("log", "log2", "log10"):
            return NO_RATIO
    return "ratio"  # the column may hold logs
