"""What was done to which rows, and the header that says so."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from svycausal.design.losses import Loss
from svycausal.design.replicates import Replicates
from svycausal.design.sample import OUTSIDE, describe_dropped
from svycausal.design.survey import Step, Survey
from svycausal.display.codebook import Codebook
from svycausal.display.labels import Clauses
from svycausal.errors import Notice, listing, note
from svycausal.formula.values import Ranges
from svycausal.numerics.arrays import Array
from svycausal.results.facts import Facts

NOTABLY_INCOMPLETE = 0.1


class Coding(NamedTuple):
    """The base level or 0/1 coding that a variable took from its rows, and any knots or scale."""

    levels: str
    learnt: str = ""


class ComparedLevels(NamedTuple):
    """What one estimate compares: an outcome at a variable's `level`, against its `base` level.

    `svy_table` puts estimates on one line if these are equal, whatever their rows are called.
    """

    outcome: str
    variable: str
    level: str
    base: str
    subgroup: str = ""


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
        """The total weight of the rows."""
        return float(self.survey.weights[self.rows].sum())

    @property
    def design_df(self) -> float:
        """The design's degrees of freedom in these rows."""
        return self.survey.degrees_of_freedom(self.rows)

    @property
    def steps(self) -> tuple[Step, ...]:
        """The steps that led to these rows: the design's, and last the analysis's own."""
        reasons = [
            (reason, count) for reason, count in self.dropped.items() if count and reason != OUTSIDE
        ]
        screened = len(self.rows) + sum(count for _, count in reasons)
        earlier = [step for step in self.survey.steps if step.after >= screened]
        before = earlier[-1].after if earlier else len(self.survey.data)
        last = Step("Analysed", before, len(self.rows), is_subset=False, reasons=tuple(reasons))
        return (*earlier, last)


def union_of_rows(counts: Sequence[RowCount]) -> Array:
    """Return the positions of the rows that any of the counts rests on."""
    used = np.zeros(len(counts[0].survey.data), dtype=bool)
    for count in counts:
        used[count.rows] = True
    return np.flatnonzero(used)


def summed(parts: Sequence[Mapping[str, int]]) -> dict[str, int]:
    """Add up the parts' counts under each key."""
    totals: Counter[str] = Counter()
    for part in parts:
        totals.update(part)
    return dict(totals)


def summed_losses(parts: Sequence[Mapping[str, Loss]]) -> dict[str, Loss]:
    """Add up the parts' losses under each label. A sum is ordinary only if every part is."""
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
    """The account of an analysis: its title, its rows, and what it warned of.

    `codings` says, for each variable that could be read in several ways, which way it was.
    """

    title: str
    formula: str
    counts: tuple[RowCount, ...]  # one for each version of the data
    notices: tuple[Notice, ...] = ()
    codings: Mapping[str, Coding] = field(default_factory=dict)
    unimputable: frozenset[str] = frozenset()  # columns that the method cannot take imputed
    may_be_logs: bool = True  # whether differences in the outcomes could be logs of ratios
    conditional: bool = False  # whether the variance is a paper's, which leaves stages out
    statistics: Mapping[str, str | float] = field(default_factory=dict)  # for glance()
    expressions: frozenset[str] = frozenset()  # the variables that are no plain columns
    ranges: Mapping[str, Ranges] = field(default_factory=dict)  # of those cut by quantile
    ratio_name: str = ""  # of the exponentials, for further estimates that are surely logs
    qualifiers: tuple[str, ...] = ()  # sentences that any table of the estimates must repeat

    @property
    def count(self) -> RowCount:
        """The rows of the first version of the data."""
        return self.counts[0]

    @property
    def nobs(self) -> int:
        """The number of rows used, averaged over imputations."""
        return round(np.mean([len(count.rows) for count in self.counts]))

    @property
    def printed_notices(self) -> list[Notice]:
        """The notices of the fit, and then any note on missing values."""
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
        imputation = self.count.survey.imputation
        # What is still missing after its imputation was never asked.
        beyond_help = {*self.unimputable, *(imputation.methods if imputation else ())}
        can_impute = all(name in columns and name not in beyond_help for name in self.count.missing)
        return [
            note(
                cause,
                "design.impute(...) keeps those rows." if can_impute else "",
                share=overall,
                parts=f" ({listing(parts, 4)})" if parts else "",
            )
        ]

    @property
    def codebook(self) -> Codebook:
        """The labels of the data and the design, and the code that the header may quote."""
        return self.count.survey.codebook.extended(self.expressions, self.ranges)

    def header(self, facts: Facts, df: Array, by_design: bool) -> tuple[tuple[str, str], ...]:
        """Return the header's lines that are not empty, each as its name and its text.

        `facts` are the method's own lines. `by_design` says that the design gave the variance.
        """
        survey = self.count.survey
        lines = {"Formula": self.formula}
        for name, clauses in facts.items():
            if name != "Variance":
                lines[name] = "; ".join(filter(None, clauses))
        lines["Subset"] = Clauses(survey.subsets)
        lines["Data"] = "simulated" if survey.data.attrs.get("simulated") else ""
        lines["Rows"] = self._describe_rows()
        lines["Dropped"] = describe_dropped(
            averaged([count.dropped for count in self.counts]),
            averaged([count.missing for count in self.counts]),
        )
        lines["Design"] = survey.describe()
        if len(self.counts) > 1 and survey.imputation:
            lines["Pooled"] = f"{survey.imputation.describe()}, by Rubin's rules"
        lines["Variance"] = self._describe_variance(facts.get("Variance", []), df, by_design)
        return tuple((name, text) for name, text in lines.items() if text)

    def _describe_rows(self) -> str:
        """Say how many rows were used, in all and in each group."""
        text = f"{self.nobs:,} used"
        if len({len(count.rows) for count in self.counts}) > 1:
            text += " on average"
        group_sizes = averaged([count.by_group for count in self.counts])
        groups = listing(f"{n:,.0f} with {label}" for label, n in group_sizes.items())
        return f"{text} ({groups})" if groups else text

    def _describe_variance(self, clauses: Sequence[str], df: Array, by_design: bool) -> str:
        """Say how the variance was found, and give the range of the degrees of freedom."""
        if by_design:
            is_replicated = isinstance(self.count.survey.scheme, Replicates)
            clauses = ["replication" if is_replicated else "linearisation", *clauses]
        df_range = dict.fromkeys(f"{round(limit, 1):,g}" for limit in (df.min(), df.max()))
        return f"{', '.join(filter(None, clauses))}; df = {' to '.join(df_range)}"


def averaged(by_imputation: Sequence[Mapping[str, int]]) -> dict[str, float]:
    """Average the imputations' counts under each key."""
    return {key: total / len(by_imputation) for key, total in summed(by_imputation).items()}


def gather_notices(by_part: Mapping[str, Sequence[Notice]], everywhere: str) -> list[Notice]:
    """Return each distinct notice once, with the parts that gave it, or else with `everywhere`."""
    first_by_text: dict[str, Notice] = {}
    parts_by_text: dict[str, list[str]] = {}
    for name, notices in by_part.items():
        for notice in notices:
            first_by_text.setdefault(notice.text(), notice)
            parts_by_text.setdefault(notice.text(), []).append(name)
    gathered = []
    for text, notice in first_by_text.items():
        names = parts_by_text[text]
        place = everywhere if len(names) == len(by_part) > 1 else f"In {listing(names, 6)}"
        gathered.append(replace(notice, where=", ".join(filter(None, [place, notice.where]))))
    return gathered
