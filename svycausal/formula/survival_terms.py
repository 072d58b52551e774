"""A formula with a `Surv()` outcome: its causes, its strata, and the outcome's columns."""

from __future__ import annotations

import numbers
from collections.abc import Container, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.causes import Wanted
from svycausal.formula.survival import CAUSE_OPTIONS, is_survival, survival_arguments
from svycausal.formula.syntax import Call, Chain, Constant, Name, Node, Variable, is_call
from svycausal.formula.terms import Formula


def is_strata(variable: Variable) -> bool:
    """Return whether the variable is a call of strata()."""
    return is_call(variable.node, ["strata"])


def with_causes(formula: Formula, event: object, censored: object) -> Formula:
    """Put the user's event= and censored= inside the formula's Surv(), whose label stays."""
    keywords = tuple(
        (key, Call("c", tuple(_constants(option, given))))
        for key, option, given in zip(CAUSE_OPTIONS, Wanted._fields, (event, censored))
        if given is not None
    )
    if not keywords or not formula.outcomes:
        return formula
    outcome, *others = formula.outcomes
    if not (is_survival(outcome) and isinstance(outcome.node, Call)):
        raise SvyCausalError("event= and censored= need an outcome such as Surv(time, cause).")
    call = replace(outcome.node, keywords=(*outcome.node.keywords, *keywords))
    return replace(formula, outcomes=(replace(outcome, node=call), *others))


def _constants(option: str, given: object) -> list[Constant]:
    """Read one level or a list of them."""
    levels: list[Any] = (
        list(given) if isinstance(given, list | tuple | set | np.ndarray) else [given]
    )
    if not levels or not all(isinstance(level, str | numbers.Real | np.bool_) for level in levels):
        raise SvyCausalError(
            f"{option}={given!r} must be a level of the status, or a list of them."
        )
    return [Constant(level if isinstance(level, str) else float(level)) for level in levels]


def outcome_as_predictor(
    outcome: Variable, variables: Iterable[Variable], columns: Container[str]
) -> list[Notice]:
    """Warn of any of the `variables` that is made from the outcome's exit time or event."""
    if not is_survival(outcome):
        return []
    exit_columns = [name for name in _known_only_at_exit(outcome) if name in columns]
    predictors = [
        variable
        for variable in variables
        if variable != outcome and set(variable.columns) & set(exit_columns)
    ]
    if not predictors:
        return []
    used_columns = {name for predictor in predictors for name in predictor.columns}
    return [
        warning(
            "The outcome {outcome} is made from {columns}, which is known only when follow-up "
            "ends. Grouping or adjusting by {variables} conditions on the outcome, and biases the "
            "estimates.",
            "Use only what is known at entry.",
            outcome=outcome.label,
            columns=[name for name in exit_columns if name in used_columns],
            variables=[predictor.label for predictor in predictors],
        )
    ]


def _known_only_at_exit(outcome: Variable) -> list[str]:
    """Return the exit's and the event's columns, less those that mark where follow-up starts.

    So age is left out of both Surv(age, age + years, died) and Surv(last_age - age, died).
    """
    assert isinstance(outcome.node, Call)
    *entry, exit, event = survival_arguments(outcome.node)
    end_columns = list(_added_columns(exit))
    start_columns = set(_columns(exit)) - set(end_columns)
    for node in entry:
        start_columns.update(_columns(node))
    if isinstance(exit, Name):
        start_columns.discard(exit.name)
    candidates = dict.fromkeys([*end_columns, *_columns(event)])
    return [name for name in candidates if name not in start_columns]


def _columns(node: Node) -> list[str]:
    """Return the names of the columns that an expression uses."""
    return Variable(node, "").columns


def _added_columns(node: Node) -> Iterator[str]:
    """Yield a time's columns, except those that are subtracted or only choose a branch."""
    if isinstance(node, Name):
        yield node.name
    elif isinstance(node, Chain):
        yield from _added_columns(node.first)
        for symbol, operand in node.links:
            if symbol != "-":
                yield from _added_columns(operand)
    elif isinstance(node, Call):
        arguments = node.args[1:] if node.function == "ifelse" else node.args
        for argument in arguments:
            yield from _added_columns(argument)
