"""What the results of descriptive statistics share: a subgroup is a part of their rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from typing_extensions import Self, TypeVar

from svycausal.analysis.infer import NO_DF_LEFT
from svycausal.design.losses import Loss
from svycausal.design.sample import MISSING, OUTSIDE
from svycausal.errors import Notice
from svycausal.methods.descriptive.domains import Domains
from svycausal.results.record import RowCount
from svycausal.results.result import Result


@dataclass(frozen=True, eq=False, kw_only=True)
class DomainDetails:
    """The details that every descriptive fit has."""

    domains: Domains


Details = TypeVar("Details", bound=DomainDetails, covariant=True, default=DomainDetails)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class DomainResult(Result[Details]):
    """A descriptive statistic. One fit serves all the subgroups of `by=`, however many."""

    _domain: str = ""  # the label of the one subgroup that this result was cut down to

    @cached_property
    def _subgroup_labels(self) -> Mapping[Hashable, str]:
        estimated = {row.subgroup for row in self._inference.rows}
        labels: dict[Hashable, str] = {}
        for cells in self._each(lambda fit: fit.details.domains.cells):
            labels |= {cell.key: label for label, cell in cells.items() if label in estimated}
        return labels

    def _part(self, label: str) -> Self:
        """Cut the result down to one domain's estimates and rows."""
        inference = self._inference.where(lambda row: row.subgroup == label)
        inference = replace(
            inference,
            rows=tuple(row._replace(subgroup="") for row in inference.rows),
            design_df=min(row.design_df for row in inference.rows),
        )
        by_imputation = self._each(lambda fit: fit.details.domains)
        counts = tuple(
            _count_within(count, domains, label)
            for count, domains in zip(self._record.counts, by_imputation)
        )
        formula = self._record.formula.rpartition(", by ")[0]
        notices = self._notices_within(label, inference.design_df)
        record = replace(self._record, formula=formula, counts=counts, notices=notices)
        return replace(self, _inference=inference, _record=record, _domain=label)

    def _notices_within(self, label: str, design_df: float) -> tuple[Notice, ...]:
        """Return the notices that concern one domain, without the names of any other."""
        other_rows = [row for row in self._inference.rows if row.subgroup != label]
        elsewhere = {row.label for row in other_rows} | {row.subgroup for row in other_rows}
        notices = []
        for notice in self._record.notices:
            if notice.cause == NO_DF_LEFT:
                if design_df <= 0:
                    notices.append(replace(notice, values={"place": "", "df": design_df}))
            elif "labels" in notice.values:  # the domains or estimates that it is about
                labels = [name for name in notice.values["labels"] if name not in elsewhere]
                if labels:
                    notices.append(replace(notice, values={**notice.values, "labels": labels}))
            else:
                notices.append(notice)
        return tuple(notices)


def _count_within(whole: RowCount, domains: Domains, label: str) -> RowCount:
    """Return the count of one domain's rows, as a subset to that domain would give it."""
    cell = domains.cells[label]
    rows = np.sort(domains.sample.rows[cell.rows])
    eligible = domains.before_losses[label]
    return replace(
        whole,
        survey=whole.survey.within(eligible, cell.condition),
        rows=rows,
        dropped={
            OUTSIDE: len(whole.survey.data) - len(eligible),
            MISSING: len(eligible) - len(rows),
        },
        missing={},
        losses={"": whole.losses.get(cell.condition, Loss(0, 0))},
    )
