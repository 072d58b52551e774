"""The other variables of a formula with a `Surv()` outcome: strata, and the outcome's columns."""

from __future__ import annotations

from collections.abc import Container, Iterable, Iterator

from svycausal.errors import Notice, warning
from svycausal.formula.survival import is_survival, survival_arguments
from svycausal.formula.syntax import Call, Chain, Name, Node, Variable


def is_strata(variable: Variable) -> bool:
    node = variable.node
    return isinstance(node, Call) and node.function.rpartition("::")[2] == "strata"


def outcome_as_predictor(
    outcome: Variable, variables: Iterable[Variable], columns: Container[str]
) -> list[Notice]:
    """This warns of any of the `variables` that is made from the outcome's exit time or event."""
    if not is_survival(outcome):
        return []
    late = [name for name in _known_only_at_exit(outcome) if name in columns]
    guilty = [v for v in variables if v != outcome and set(v.columns) & set(late)]
    if not guilty:
        return []
    return [
        warning(
            "The outcome {outcome} is made from {columns}, which is known only when follow-up "
            "ends. Grouping or adjusting by {variables} conditions on the outcome, and biases the "
            "estimates.",
            "Use only what is known at entry.",
            outcome=outcome.label,
            columns=[name for name in late if any(name in v.columns for v in guilty)],
            variables=[v.label for v in guilty],
        )
    ]


def _known_only_at_exit(outcome: Variable) -> list[str]:
    """These are the exit's and the event's columns, less those that mark where follow-up starts.

    So age is left out of both Surv(age, age + years, died) and Surv(last_age - age, died).
    """
    assert isinstance(outcome.node, Call)
    *entry, exit, event = survival_arguments(outcome.node)
    ends = list(_added_columns(exit))
    starts = set(_columns(exit)) - set(ends)
    starts |= {name for node in entry for name in _columns(node)}
    if isinstance(exit, Name):
        starts.discard(exit.name)
    return [name for name in dict.fromkeys([*ends, *_columns(event)]) if name not in starts]


def _columns(node: Node) -> list[str]:
    return Variable(node, "").columns


def _added_columns(node: Node) -> Iterator[str]:
    """This yields a time's columns, but for those that are subtracted or only choose a branch."""
    if isinstance(node, Name):
        yield node.name
    elif isinstance(node, Chain):
        for operand in (node.first, *(each for symbol, each in node.links if symbol != "-")):
            yield from _added_columns(operand)
    elif isinstance(node, Call):
        for argument in node.args[1:] if node.function == "ifelse" else node.args:
            yield from _added_columns(argument)
