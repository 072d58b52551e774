"""`Surv(time, event)` and `Surv(entry, exit, event)`."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar, cast

import numpy as np

from svycausal.errors import Notice, SvyCausalError, counted, listing, number_between, warning
from svycausal.formula.causes import CENSORED, EVENT, Causes, Wanted, read_causes, several_causes
from svycausal.formula.syntax import (
    Call,
    Constant,
    Name,
    Node,
    Token,
    Variable,
    is_call,
    text_of,
    tokenise,
    walk,
)
from svycausal.formula.values import (
    Basis,
    Evaluated,
    Factor,
    Numeric,
    Value,
    as_factor,
    as_numbers,
)
from svycausal.numerics.arrays import Array
from svycausal.numerics.survival import CumulativeIncidence, ProductLimit, RiskSets
from svycausal.numerics.times import DistinctTimes, tie_times

T = TypeVar("T")

FROM_THE_START = -1.0  # the entry of a row that is at risk at time 0
CAUSE_OPTIONS = ("event=", "censored=")  # keywords of Surv() that no formula can spell
TAKEN_BY = "svy_km, svy_cox, svy_ipw, svy_subclass and svy_match"


@dataclass(frozen=True, eq=False)
class Survival(Basis):
    """An evaluated `Surv()`, whose columns are entry, exit, and the event as it was coded.

    `censored` is the code for no event: 0 if the event is coded 0/1, and 1 if it is coded 1/2. A
    status with `causes` has the codes of formula.causes.
    """

    distinct: DistinctTimes
    censored: int = 0
    has_late_entry: bool = False
    causes: Causes | None = None


@dataclass(frozen=True, eq=False)
class FollowUp:
    """A checked survival outcome.

    Each row is at risk after its `entry`, up to and including its `exit`. `event` marks the rows
    that exit with the event, and `coding` says in words how a status was read. `status` has the
    codes of formula.causes.
    """

    name: str
    entry: Array
    exit: Array
    status: Array
    coding: str
    has_late_entry: bool
    distinct: DistinctTimes
    causes: Causes | None

    @cached_property
    def event(self) -> Array:
        return self.status == EVENT

    @property
    def competing(self) -> Array:
        """The mask of the rows that fail from another cause."""
        return self.status > EVENT

    @property
    def has_causes(self) -> bool:
        """Whether the event is one cause among others, so that its risk is an incidence."""
        return self.causes is not None and self.causes.is_named

    @cached_property
    def sets(self) -> RiskSets:
        """The risk sets at the times of failure from any cause."""
        return RiskSets.of(self.entry, self.exit, self.status != CENSORED)

    def curve(self, weights: Array) -> ProductLimit | CumulativeIncidence:
        """Return the curve of survival or, among causes, that of the event's incidence."""
        survival = ProductLimit.of(self.sets, weights)
        return (
            CumulativeIncidence.of(survival, self.event, weights) if self.has_causes else survival
        )

    def until(self, time: float) -> FollowUp:
        """Return the same follow-up, with the failures after `time` counted as censored."""
        return replace(self, status=np.where(self.exit <= time, self.status, CENSORED))


def is_survival(variable: Variable) -> bool:
    """Return whether the variable is a call of Surv()."""
    return is_call(variable.node, ["Surv"])


def survival_arguments(call: Call) -> list[Node]:
    """Return the entry, if there is one, the exit and the event, by position or by R's names."""
    named = {name: node for name, node in call.keywords if name not in CAUSE_OPTIONS}
    return _in_order(list(call.args), named)


def wanted_causes(call: Call) -> Wanted:
    """Return the levels that `with_causes` put inside a Surv()."""
    keywords = dict(call.keywords)
    lists = (walk(keywords[key]) if key in keywords else () for key in CAUSE_OPTIONS)
    return Wanted(*([x.value for x in nodes if isinstance(x, Constant)] for nodes in lists))


def argument_texts(outcome: str) -> list[str]:
    """Return the arguments of a Surv() as the user typed them, for advice that can be pasted."""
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
    positional = []
    named = {}
    for piece in filter(None, pieces):
        if len(piece) > 2 and piece[1].is_operator("="):
            named[piece[0].text] = text_of(outcome, piece[2:])
        else:
            positional.append(text_of(outcome, piece))
    return _in_order(positional, named)


def _in_order(positional: list[T], named: dict[str, T]) -> list[T]:
    """Put Surv()'s arguments in R's order. The positional ones fill the places not named."""
    count = len(named) + len(positional)
    names = ["time", "time2", "event"] if count == 3 else ["time", "event"]
    if count != len(names) or set(named) - set(names):
        raise SvyCausalError("write Surv(time, event), or Surv(entry, exit, event) for late entry.")
    return [named[name] if name in named else positional.pop(0) for name in names]


def survival(
    times: list[Numeric],
    event: Evaluated,
    event_name: str,
    event_in_all_rows: Callable[[], Evaluated],
    wanted: Wanted,
) -> tuple[Survival, list[Notice]]:
    """Make a `Survival` from its times, which are [exit] or [entry, exit], and its event.

    A subset may lack levels, so `event_in_all_rows` shows how the event is coded.
    """
    is_column = isinstance(event, np.ndarray | Factor)
    if not is_column or not all(isinstance(time, np.ndarray) for time in times):
        raise SvyCausalError("its times and its event must be columns.")
    is_text = isinstance(event, Factor) and any(isinstance(level, str) for level in event.levels)
    causes = None
    censored = 0
    notices: list[Notice] = []
    if is_text or any(wanted):
        in_all_rows = as_factor(event_in_all_rows())
        codes, causes, notices = read_causes(event_name, as_factor(event), in_all_rows, wanted)
    else:
        codes = cast(Array, as_numbers(event, "The event"))
        shows_coding = ((codes == 0) | (codes == 2)).any()
        seen_codes = codes if shows_coding else as_numbers(event_in_all_rows(), "The event")
        if np.any(seen_codes == 2) and not np.any(seen_codes == 0):
            censored = 1
    tied, distinct = tie_times(np.concatenate(cast(list[Array], times)))
    tied = tied.reshape(len(times), -1)
    has_late_entry = len(times) == 2
    exit = tied[-1]
    entry = tied[0] if has_late_entry else np.full(len(exit), FROM_THE_START)
    columns = np.column_stack([entry, exit, codes])
    return Survival(columns, distinct, censored, has_late_entry, causes), notices


def without_empty_spells(value: Survival, weighted: Array | bool) -> tuple[Survival, list[Notice]]:
    """Make missing each row that exits as it enters. The notice counts the `weighted` ones."""
    entry, exit, _ = value.columns.T
    if not value.has_late_entry or not (is_empty := entry == exit).any():
        return value, []
    columns = value.columns.copy()
    columns[is_empty, 1] = np.nan  # the exit
    notices = []
    if count := np.count_nonzero(is_empty & weighted):
        cause = (
            "{rows} left follow-up on entering it. They are never at risk, and count as missing."
        )
        advice = "To keep them, add a little to the exit, such as half the unit it is recorded in."
        notices.append(warning(cause, advice, rows=counted(count, "row")))
    return replace(value, columns=columns), notices


def lacks_only_event(value: Survival) -> Array:
    """Return a mask of the rows whose times are known and whose event is missing."""
    entry, exit, codes = value.columns.T
    return np.isnan(codes) & ~np.isnan(entry + exit)


def missing_events(outcome: str, value: Survival, columns: list[str], count: int) -> Notice:
    """Return the warning that `count` rows have a time but no event.

    Those rows are often the survivors, so dropping them is dire.
    """
    *times, event = argument_texts(outcome)
    censored = str(value.censored)
    if value.causes is not None:
        censored = (*value.causes.censored, "0")[0]
        if not all(level.isdigit() for level in value.causes.event):
            censored = repr((*value.causes.censored, "censored")[0])
    mended = f"Surv({', '.join(times)}, ifelse(is.na({event}), {censored}, {event}))"
    return warning(
        "{columns} is missing in {rows} whose time is known, and those are dropped. If it is blank "
        "for those without the event, as a cause of death is for survivors, the estimates are "
        "wrong.",
        f"To count them as censored, write {mended} as the outcome, and do not impute them.",
        columns=columns or [event],
        rows=counted(count, "row"),
    )


def read_follow_up(name: str, value: Value) -> FollowUp:
    """Read a `Surv()` outcome, and refuse impossible times and unknown codes of the event."""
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
    status = codes - value.censored
    if value.causes is not None:
        coding = value.causes.coding
    elif ((status == CENSORED) | (status == EVENT)).all():
        coding = f"{name} counts 2 as the event and 1 as censored" if value.censored else ""
    else:
        factor = as_factor(codes)
        causes = [label for label in factor.labels if label != "0"]
        raise SvyCausalError(
            f"The event in {name} must be coded 0/1 or 1/2, but takes the values "
            f"{listing(factor.labels)}. {several_causes(argument_texts(name)[-1], factor, causes)}"
        )
    return FollowUp(
        name=name,
        entry=entry,
        exit=exit,
        status=status.astype(np.int8),
        coding=coding,
        has_late_entry=value.has_late_entry,
        distinct=value.distinct,
        causes=value.causes,
    )


def checked_times(option: str, given: object) -> tuple[float, ...]:
    """Return the distinct times, in order, from one or several. Only times= may hold 0."""
    listed = list(np.ravel(np.asarray(given, dtype=object)))
    if not listed:
        listed = [given]  # to be refused below, as it is no number
    times = set()
    for time in listed:
        if time == 0 and option == "times":
            times.add(0.0)
        else:
            times.add(number_between(option, time))
    return tuple(sorted(times))


def time_label(variable: Variable) -> str:
    """Return the name of a `Surv()` outcome's exit column, or "Time" for an expression."""
    assert isinstance(variable.node, Call)
    exit = survival_arguments(variable.node)[-2]
    return exit.name if isinstance(exit, Name) else "Time"
