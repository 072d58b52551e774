"""The status of a `Surv()` outcome as causes: the event, the censoring, and those that compete."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from svycausal.errors import Notice, SvyCausalError, Worded, listing, warning
from svycausal.formula.values import Factor, conditions_for, level_label
from svycausal.numerics.arrays import Array

CENSORED, EVENT, FIRST_COMPETING = 0, 1, 2  # the codes of a status once it is read
MOST_CAUSES = 50

_MEANS_CENSORED = re.compile(
    r"(assumed |presumed |still )?alive|(right.)?censor(ed|ing)?|living|survived|survivor|no event"
    r"|event.free",
    re.IGNORECASE,
)


Levels: TypeAlias = float | str | Sequence[float | str] | None


class Wanted(NamedTuple):
    """The levels that the user gave as event= and censored=, which may be none."""

    event: Sequence[object] = ()
    censored: Sequence[object] = ()


@dataclass(frozen=True)
class Causes:
    """How the levels of the status `name` were read."""

    name: str
    event: tuple[str, ...]
    censored: tuple[str, ...]
    competing: tuple[str, ...]
    is_named: bool  # whether the user named the event, and so asks for its cumulative incidence

    @property
    def coding(self) -> str:
        """The clause that says which level is the event, and which is censored."""
        text = f"the event is {self.condition(self.event)}"
        if not self.censored:
            return f"{text}, and no level is censored"
        return f"{text}, and censoring is {self.condition(self.censored)}"

    def condition(self, levels: Sequence[str]) -> str:
        return " or ".join(f"{self.name} = {level}" for level in levels)

    def counts(self, by_imputation: Sequence[Array]) -> str:
        """Count each competing cause and the censored, on average over the imputations."""
        size = FIRST_COMPETING + len(self.competing)
        counts = np.mean([np.bincount(codes, minlength=size) for codes in by_imputation], axis=0)
        competing = [
            f"{count:,.0f} with {self.condition([level])}"
            for level, count in zip(self.competing, counts[FIRST_COMPETING:])
            if count
        ]
        listed = f"competing: {listing(competing, MOST_CAUSES)}" if competing else "none competing"
        return f"{listed}; {counts[CENSORED]:,.0f} censored"

    @property
    def others(self) -> str:
        """The clause that names the competing causes, where there is no one count of them."""
        return f"competing: {self.condition(self.competing)}" if self.competing else ""


class Status(NamedTuple):
    """Each row's code, or NaN where it has none."""

    codes: Array
    causes: Causes
    notices: list[Notice]


def read_causes(name: str, status: Factor, in_all_rows: Factor, wanted: Wanted) -> Status:
    """Code the status. Its levels are judged on all the data's rows, so that subsets agree."""
    levels = [in_all_rows.labels[code] for code in in_all_rows.used()]
    if len(levels) > MOST_CAUSES:
        raise SvyCausalError(
            f"{name} has {len(levels):,} values, over the limit of {MOST_CAUSES} causes. The "
            "status comes last, as in Surv(time, status)."
        )
    event = [in_all_rows.labels[in_all_rows.position(level, name)] for level in wanted.event]
    censored, notices = _censored_levels(name, in_all_rows, levels, event, wanted)
    if both := [level for level in event if level in censored]:
        raise SvyCausalError(
            f"{name} = {both[0]} cannot be both the event and censored. Set event= and censored= "
            "to different levels."
        )
    causes = [level for level in levels if level not in censored]
    if not event and len(causes) > 1:
        raise SvyCausalError(several_causes(name, in_all_rows, causes))
    event = event or causes
    competing = [level for level in causes if level not in event]
    code_of = {level: code for code, level in enumerate(competing, FIRST_COMPETING)}
    code_of |= dict.fromkeys(event, EVENT)
    codes = status.per_row([code_of.get(label, CENSORED) for label in status.labels])
    record = Causes(name, tuple(event), tuple(censored), tuple(competing), bool(wanted.event))
    return Status(codes, record, notices)


def several_causes(name: str, status: Factor, causes: Sequence[str]) -> str:
    """Word the refusal of a status with several causes, none of which was named as the event."""
    return (
        f"{name} has several causes: {listing(causes, 20)}. Name the one of interest with event=, "
        "and the others compete with it. To count the others as censored, write a condition, as "
        f"in {conditions_for(name, status)}. Remove any code for unknown with design.subset(...)."
    )


def _censored_levels(
    name: str, status: Factor, levels: Sequence[str], event: Sequence[str], wanted: Wanted
) -> tuple[list[str], list[Notice]]:
    """Return the levels that mean censored: the user's, or else 0 or a word such as "alive"."""
    usual = [x for x in levels if x in ("0", "False") or _MEANS_CENSORED.fullmatch(x.strip())]
    if wanted.censored:
        # censored=0 may say that nobody is censored.
        given = [x for x in wanted.censored if level_label(x) != "0" or status.find(x) is not None]
        censored = [status.labels[status.position(level, name)] for level in given]
        failing = [f"{name} = {x}" for x in usual if x not in (*censored, *event)]
        notice = warning(
            "{levels} was taken as a cause of failure.",
            "If it means no event, list it in censored= with the others.",
            levels=failing,
        )
        return censored, [notice] if failing else []
    if usual:
        return usual, []
    if any(isinstance(level, str) for level in status.levels):
        raise SvyCausalError(
            f"{name} has the levels {listing(levels, 20)}. Say which means no event with "
            f"censored=, or write a condition, as in {conditions_for(name, status)}."
        )
    if levels == ["1", "2"] and event == ["1"]:
        raise SvyCausalError(
            f"{name} is coded 1 and 2, in which 1 usually means censored. Say which does with "
            "censored=. If both are causes and nobody is censored, write censored=0."
        )
    censored = ["1"] if levels == ["1", "2"] else []
    reading = "1 was taken as censored" if censored else "nobody was taken as censored"
    notice = warning(
        "{name} is never 0, so {reading}.",
        "Say which level is censored with censored=; censored=0 says that none is.",
        name=name,
        reading=Worded(reading),
    )
    return censored, [notice]
