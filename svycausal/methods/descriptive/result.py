"""What the results of descriptive statistics share: a subgroup is a part of their rows."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from typing_extensions import Self, TypeVar

from svycausal.design.losses import Loss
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
        record = replace(self._record, formula=formula, counts=counts)
        return replace(self, _inference=inference, _record=record, _domain=label)


def _count_within(whole: RowCount, domains: Domains, label: str) -> RowCount:
    """Return the count of one domain's rows, with the other domains' as dropped."""
    cell = domains.cells[label]
    rows = np.sort(domains.sample.rows[cell.rows])
    return replace(
        whole,
        survey=whole.survey.within(rows, cell.condition),
        rows=rows,
        dropped={**whole.dropped, "in other subgroups": len(whole.rows) - len(rows)},
        losses={"": whole.losses.get(cell.condition, Loss(0, 0))},
    )
