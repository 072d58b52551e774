"""What was done to which rows, and the header that says so."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from svycausal.design.losses import Loss
from svycausal.design.replicates import Replicates
from svycausal.design.sample import describe_dropped
from svycausal.design.survey import Survey
from svycausal.display.labels import Codebook
from svycausal.errors import Notice, listing, note
from svycausal.numerics.arrays import Array
from svycausal.results.facts import Facts

NOTABLY_INCOMPLETE = 0.1


class Coding(NamedTuple):
    """What a variable took from its rows: its base level or 0/1 coding, and any knots or scale."""

    levels: str
    learnt: str = ""


@dataclass(frozen=True, eq=False, kw_only=True)
class RowCount:
    """The rows of a survey that an estimate rests on, and why the others left."""

    survey: Survey
    rows: Array
    by_group: Mapping[str, int] = field(default_factory=dict)
    dropped: Mapping[str, int] = field(default_factory=dict)
    missing: Mapping[str, int] = field(default_factory=dict)
    losses: Mapping[str, Loss] = field(default_factory=dict)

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


def summed_losses(parts: Sequence[Mapping[str, Loss]]) -> dict[str, Loss]:
    totals: dict[str, Loss] = {}
    for part in parts:
        for label, loss in part.items():
            before = totals.get(label, Loss(0, 0, is_ordinary=True))
            totals[label] = Loss(
                lost=before.lost + loss.lost,
                kept=before.kept + loss.kept,
                is_ordinary=before.is_ordinary and loss.is_ordinary,
            )
    return totals


@dataclass(frozen=True, eq=False, kw_only=True)
class Record:
    """`codings` says, for each variable that could be read in several ways, which way it was."""

    title: str
    formula: str
    counts: tuple[RowCount, ...]  # one for each version of the data
    notices: tuple[Notice, ...] = ()
    codings: Mapping[str, Coding] = field(default_factory=dict)
    unimputable: frozenset[str] = frozenset()  # columns that the method cannot take imputed
    may_be_logs: bool = True  # whether differences in the outcomes could be logs of ratios
    conditional: bool = False  # whether the variance is a paper's, which leaves stages out
    statistics: Mapping[str, str | float] = field(default_factory=dict)  # for glance()

    @property
    def count(self) -> RowCount:
        return self.counts[0]

    @property
    def nobs(self) -> int:
        return round(np.mean([len(count.rows) for count in self.counts]))

    @property
    def printed_notices(self) -> list[Notice]:
        return [*self.notices, *self._complete_cases()]

    def _complete_cases(self) -> list[Notice]:
        """Note a large loss to missing values, in the whole or in any group or subgroup."""
        losses = summed_losses([count.losses for count in self.counts])
        overall = losses.pop("", Loss(0, 0)).share
        notable = max(NOTABLY_INCOMPLETE, 1.25 * overall)
        worst = sorted(losses.items(), key=lambda item: -item[1].share)
        parts = [
            f"{loss.share:.0%} where {label}"
            for label, loss in worst
            if loss.share > notable and not loss.is_ordinary
        ]
        if overall <= NOTABLY_INCOMPLETE and not parts:
            return []
        cause = (
            "Complete cases leave out {share:.0%} of the weight{parts}, which can bias the "
            "estimates."
        )
        columns = self.count.survey.data.columns
        can_impute = all(
            name in columns and name not in self.unimputable for name in self.count.missing
        )
        return [
            note(
                cause,
                "design.impute(...) keeps those rows." if can_impute else "",
                share=overall,
                parts=f" ({listing(parts, 4)})" if parts else "",
            )
        ]

    def _averaged(self, name: str) -> dict[str, float]:
        totals = summed([getattr(count, name) for count in self.counts])
        return {key: total / len(self.counts) for key, total in totals.items()}

    @property
    def codebook(self) -> Codebook:
        return Codebook((self.count.survey.data,))

    def header(self, facts: Facts, df: Array, by_design: bool) -> tuple[tuple[str, str], ...]:
        survey, sizes = self.count.survey, [len(count.rows) for count in self.counts]
        groups = listing(
            f"{n:,.0f} with {label}" for label, n in self._averaged("by_group").items()
        )
        method = "replication" if isinstance(survey.scheme, Replicates) else "linearisation"
        variance = ", ".join(filter(None, [method * by_design, *facts.get("Variance", [])]))
        span = dict.fromkeys(f"{round(each, 1):,g}" for each in (df.min(), df.max()))
        lines = {
            "Formula": self.formula,
            **{
                key: "; ".join(filter(None, each))
                for key, each in facts.items()
                if key != "Variance"
            },
            "Subset": "; ".join(survey.subsets),
            "Data": "simulated" if survey.data.attrs.get("simulated") else "",
            "Rows": f"{self.nobs:,} used"
            + " on average" * bool(np.ptp(sizes))
            + (f" ({groups})" if groups else ""),
            "Dropped": describe_dropped(self._averaged("dropped"), self._averaged("missing")),
            "Design": survey.describe(),
            "Pooled": f"{survey.imputation.describe()}, by Rubin's rules"
            if len(sizes) > 1 and survey.imputation
            else "",
            "Variance": f"{variance}; df = {' to '.join(span)}",
        }
        return tuple((key, text) for key, text in lines.items() if text)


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
