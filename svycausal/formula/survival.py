"""`Surv(time, event)` and `Surv(entry, exit, event)`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np

from svycausal.errors import Notice, SvyCausalError, counted, listing, number_between, warning
from svycausal.formula.syntax import Call, Name, Node, Token, Variable, text_of, tokenise
from svycausal.formula.values import Basis, Factor, Value, as_factor, as_numbers, conditions_for
from svycausal.numerics.arrays import Array
from svycausal.numerics.times import DistinctTimes, tie_times

T = TypeVar("T")

FROM_THE_START = -1.0  # the entry of a row that is at risk at time 0
TAKEN_BY = "svy_km, svy_cox, svy_ipw, svy_subclass and svy_match"


@dataclass(frozen=True, eq=False)
class Survival(Basis):
    """The columns are entry, exit, and the event as it was coded. `censored` is 0, or 1 of 1/2."""

    distinct: DistinctTimes
    censored: int = 0
    has_late_entry: bool = False


@dataclass(frozen=True, eq=False)
class FollowUp:
    """Each row is at risk after its `entry`, up to and including its `exit`."""

    name: str
    entry: Array
    exit: Array
    event: Array
    coding: str
    has_late_entry: bool
    distinct: DistinctTimes

    def until(self, time: float) -> FollowUp:
        return replace(self, event=self.event & (self.exit <= time))


def is_survival(variable: Variable) -> bool:
    return (
        isinstance(variable.node, Call)
        and variable.node.function.removeprefix("survival::") == "Surv"
    )


def survival_arguments(call: Call) -> list[Node]:
    """Entry, if there is one, exit and event, by position or by R's names."""
    return _in_order(list(call.args), dict(call.keywords))


def argument_texts(outcome: str) -> list[str]:
    """This gives the same arguments as the user typed them, for advice that can be pasted."""
    pieces: list[list[Token]] = [[]]
    depth = 0
    for token in tokenise(outcome):
        if token.is_operator(")", "]"):
            depth -= 1
        if depth == 1 and token.is_operator(","):
            pieces.append([])
        elif depth > 0:
            pieces[-1].append(token)
        if token.is_operator("(", "["):
            depth += 1
    rest, named = [], {}
    for piece in filter(None, pieces):
        if len(piece) > 2 and piece[1].is_operator("="):
            named[piece[0].text] = text_of(outcome, piece[2:])
        else:
            rest.append(text_of(outcome, piece))
    return _in_order(rest, named)


def _in_order(rest: list[T], named: dict[str, T]) -> list[T]:
    names = ["time", "time2", "event"] if len(named) + len(rest) == 3 else ["time", "event"]
    if len(named) + len(rest) != len(names) or set(named) - set(names):
        raise SvyCausalError("write Surv(time, event), or Surv(entry, exit, event) for late entry.")
    return [named[name] if name in named else rest.pop(0) for name in names]


def survival(times: list[Array], event: Any, name: str, everywhere: Callable[[], Any]) -> Survival:
    """`everywhere` gives the event in all of the data, which shows what a subset's 1s mean."""
    if isinstance(event, Factor) and any(isinstance(level, str) for level in event.levels):
        raise SvyCausalError(
            f"the event has the levels {listing(event.labels)}. Say which is the event with a "
            f"condition, as in {conditions_for(name, event)}."
        )
    codes = as_numbers(event, "The event")
    if not all(isinstance(each, np.ndarray) for each in (*times, codes)):
        raise SvyCausalError("its times and its event must be columns.")
    seen = codes if ((codes == 0) | (codes == 2)).any() else as_numbers(everywhere(), "The event")
    tied, distinct = tie_times(np.concatenate(times))
    *entry, exit = tied.reshape(len(times), -1)
    columns = np.column_stack(
        [entry[0] if entry else np.full(len(exit), FROM_THE_START), exit, codes]
    )
    censored = int((seen == 2).any() and not (seen == 0).any())
    return Survival(columns, distinct, censored, bool(entry))


def without_empty_spells(value: Survival, weighted: Array | bool) -> tuple[Survival, list[Notice]]:
    """A row that exits as it enters becomes missing. The notice counts the `weighted` ones."""
    entry, exit, _ = value.columns.T
    if not value.has_late_entry or not (is_empty := entry == exit).any():
        return value, []
    columns, notices = value.columns.copy(), []
    columns[is_empty, 1] = np.nan
    if count := np.count_nonzero(is_empty & weighted):
        cause = (
            "{rows} left follow-up on entering it. They are never at risk, and count as missing."
        )
        advice = "To keep them, add a little to the exit, such as half the unit it is recorded in."
        notices.append(warning(cause, advice, rows=counted(count, "row")))
    return replace(value, columns=columns), notices


def lacks_only_event(value: Survival) -> Array:
    entry, exit, codes = value.columns.T
    return np.isnan(codes) & ~np.isnan(entry + exit)


def missing_events(outcome: str, value: Survival, columns: list[str], count: int) -> Notice:
    """The rows that have a time but no event are often the survivors, so dropping them is dire."""
    *times, event = argument_texts(outcome)
    mended = f"Surv({', '.join(times)}, ifelse(is.na({event}), {value.censored}, {event}))"
    return warning(
        "{columns} is missing in {rows} whose time is known, and those are dropped. If it is blank "
        "for those without the event, as a cause of death is for survivors, the estimates are "
        "wrong.",
        f"To count them as censored, write {mended} as the outcome, and do not impute them.",
        columns=columns or [event],
        rows=counted(count, "row"),
    )


def read_follow_up(name: str, value: Value) -> FollowUp:
    if not isinstance(value, Survival):
        raise SvyCausalError(f"The outcome must be like Surv(time, event), and {name} is not.")
    entry, exit, codes = np.ascontiguousarray(value.columns.T)
    if count := np.count_nonzero((entry if value.has_late_entry else exit) < 0):
        raise SvyCausalError(
            f"{name} has a negative time in {counted(count, 'row')}. If that codes a missing "
            "value, remove those rows with design.subset(...)."
        )
    if count := np.count_nonzero(exit < entry):
        raise SvyCausalError(
            f"{name} exits before it enters in {counted(count, 'row')}. Write Surv(entry, exit, "
            "event), with both times on one scale."
        )
    event = codes == value.censored + 1
    if not (event | (codes == value.censored)).all():
        raise SvyCausalError(
            f"The event in {name} must be coded 0/1 or 1/2, but takes the values "
            f"{listing(as_factor(codes).labels)}. Say which is the event with a condition, as in "
            f"{conditions_for(argument_texts(name)[-1], as_factor(codes))}. The other values then "
            "count as censored, so remove any that mean unknown with design.subset(...)."
        )
    coding = f"{name} counts 2 as the event and 1 as censored" if value.censored else ""
    return FollowUp(name, entry, exit, event, coding, value.has_late_entry, value.distinct)


def checked_times(option: str, given: object) -> tuple[float, ...]:
    """Distinct times, in order, from one or several."""
    listed = list(np.ravel(np.asarray(given, dtype=object))) or [given]
    return tuple(
        sorted({0.0 if x == 0 and option == "times" else number_between(option, x) for x in listed})
    )


def time_label(variable: Variable) -> str:
    assert isinstance(variable.node, Call)
    exit = survival_arguments(variable.node)[-2]
    return exit.name if isinstance(exit, Name) else "Time"
