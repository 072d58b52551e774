"""What was done to which rows, and the header that says so."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from svycausal.design.replicates import Replicates
from svycausal.design.sample import describe_dropped
from svycausal.design.survey import Survey
from svycausal.errors import Notice, listing
from svycausal.numerics.arrays import Array

# A header's lines, each a list of clauses. Under "Variance" are the stages that it covers.
Facts = dict[str, list[str]]


@dataclass(frozen=True, eq=False, kw_only=True)
class RowCount:
    """The rows of a survey that an estimate rests on, and why the others left."""

    survey: Survey
    rows: Array
    by_group: Mapping[str, int] = field(default_factory=dict)
    dropped: Mapping[str, int] = field(default_factory=dict)
    missing: Mapping[str, int] = field(default_factory=dict)

    @property
    def population(self) -> float:
        return float(self.survey.weights[self.rows].sum())

    @property
    def design_df(self) -> float:
        return self.survey.degrees_of_freedom(self.rows)


def union_of_rows(counts: Sequence[RowCount]) -> Array:
    used = np.zeros(len(counts[0].survey.data), dtype=bool)
    for count in counts:
        used[count.rows] = True
    return np.flatnonzero(used)


def summed(parts: Sequence[Mapping[str, int]]) -> dict[str, int]:
    totals: Counter[str] = Counter()
    for part in parts:
        totals.update(part)
    return dict(totals)


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """`codings` says, for each variable that could be read in several ways, which way it was."""

    title: str
    formula: str
    count: RowCount
    notices: tuple[Notice, ...] = ()
    codings: Mapping[str, str] = field(default_factory=dict)
    conditional: bool = False  # whether the variance is a paper's, which leaves stages out
    statistics: Mapping[str, Any] = field(default_factory=dict)  # for glance()

    @property
    def nobs(self) -> int:
        return len(self.count.rows)

    @property
    def variable_labels(self) -> Mapping[str, str]:
        return self.count.survey.data.attrs.get("labels", {})

    def header(self, facts: Facts, df: float, by_design: bool) -> tuple[tuple[str, str], ...]:
        count, survey = self.count, self.count.survey
        groups = listing(f"{n:,} with {label}" for label, n in count.by_group.items())
        method = "replication" if isinstance(survey.scheme, Replicates) else "linearisation"
        variance = ", ".join(filter(None, [method * by_design, *facts.get("Variance", [])]))
        lines = {
            "Formula": self.formula,
            **{
                key: "; ".join(filter(None, each))
                for key, each in facts.items()
                if key != "Variance"
            },
            "Subset": "; ".join(survey.subsets),
            "Data": "simulated" if survey.data.attrs.get("simulated") else "",
            "Rows": f"{self.nobs:,} used" + (f" ({groups})" if groups else ""),
            "Dropped": describe_dropped(count.dropped, count.missing),
            "Design": survey.describe(),
            "Variance": f"{variance}; df = {round(df, 1):,g}",
        }
        return tuple((key, text) for key, text in lines.items() if text)


def printed(notice: Notice, *, advice: bool = True) -> str:
    return ("" if notice.level == "note" else "Warning: ") + notice.text(advice=advice)


def common_facts(several: Sequence[Facts]) -> Facts:
    """The clauses on which several analyses agree."""
    return {
        key: [clause for clause in clauses if all(clause in each.get(key, ()) for each in several)]
        for key, clauses in several[0].items()
    }


def gather_notices(by_part: Mapping[str, Sequence[Notice]], everywhere: str) -> list[Notice]:
    """Each distinct notice once, with the parts that gave it."""
    places: dict[str, tuple[Notice, list[str]]] = {}
    for name, notices in by_part.items():
        for notice in notices:
            places.setdefault(notice.text(), (notice, []))[1].append(name)
    gathered = []
    for notice, names in places.values():
        place = everywhere if len(names) == len(by_part) > 1 else f"In {listing(names, 6)}"
        gathered.append(replace(notice, where=", ".join(filter(None, [place, notice.where]))))
    return gathered
