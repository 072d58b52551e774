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
    """The name holds for every outcome. It is empty where exp(b) is no ratio of anything."""
    if family.link == "log":
        has_offset = bool(formula.covariates.offsets)
        names = {_under_log_link(family, y, has_offset) for y in outcomes}
        return names.pop() if len(names) == 1 else "ratio of means"
    if family.link == "identity":
        names = {
            _under_identity_link(family, y, variable.node)
            for y, variable in zip(outcomes, formula.outcomes)
        }
        return NO_RATIO if NO_RATIO in names else names.pop() if len(names) == 1 else "ratio"
    return {"logit": "odds ratio", "cloglog": "hazard ratio"}.get(family.link, NO_RATIO)


def _under_log_link(family: Family, outcome: Outcome, has_offset: bool) -> str:
    if outcome.binary or family.binary:
        return "rate ratio" if has_offset else "risk ratio"
    if family.distribution not in ("poisson", "negativebinomial"):
        return "ratio of means"
    is_count = (outcome.values % 1 == 0).all()
    return "rate ratio" if is_count or has_offset else "ratio of means"


def _under_identity_link(family: Family, outcome: Outcome, node: Node) -> str:
    if outcome.binary or family.distribution != "gaussian":
        return NO_RATIO
    while isinstance(node, Call) and node.function == "I":
        node = node.args[0]
    if isinstance(node, Call):
        function = node.function.removeprefix("np.").removeprefix("base::")
        bases = [*node.args[1:], *(value for _, value in node.keywords)]
        if function == "log" and bases in ([], [Call("exp", (Constant(1.0),))]):
            return GEOMETRIC
        if function in ("log", "log2", "log10"):
            return NO_RATIO
    return "ratio"  # the column may hold logs
