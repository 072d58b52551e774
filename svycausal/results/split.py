"""How `by=` divides a design, and the record of the subgroups' analyses together."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace

from svycausal.design.losses import Loss
from svycausal.design.sample import OUTSIDE
from svycausal.display.codebook import shared_ranges
from svycausal.errors import Notice, SvyCausalError
from svycausal.inference.inference import Inference, join
from svycausal.results.record import (
    Record,
    RowCount,
    gather_notices,
    summed,
    summed_losses,
    union_of_rows,
)


@dataclass(frozen=True, eq=False, kw_only=True)
class Split:
    """The subgroups of `by=`.

    Attributes
    ----------
    names
        The variables, as the header shows them.
    labels
        Each subgroup's label, such as "sex[Female]", by its level.
    expressions
        Those of the variables that are no plain columns.
    wholes
        For each imputation, the rows that have a subgroup.
    notices
        What concerns the subgroups together, such as one that could not be estimated.
    """

    names: str
    labels: Mapping[Hashable, str]
    expressions: frozenset[str]
    wholes: tuple[RowCount, ...]
    notices: tuple[Notice, ...]

    def record(self, records: Mapping[str, Record]) -> Record:
        """Return one record of the subgroups' analyses, which are given by label."""
        counts = tuple(
            _joint_count(whole, [record.counts[k] for record in records.values()])
            for k, whole in enumerate(self.wholes)
        )
        notices = {label: record.notices for label, record in records.items()}
        statistics = {"subgroups": len(records)}
        if len(counts) > 1:
            statistics["imputations"] = len(counts)
        first = next(iter(records.values()))
        return replace(
            first,
            formula=f"{first.formula}, by {self.names}",
            counts=counts,
            notices=(*self.notices, *gather_notices(notices, "In every subgroup")),
            statistics=statistics,
            expressions=first.expressions | self.expressions,
            ranges=shared_ranges([record.ranges for record in records.values()]),
        )

    def refusal(self, member: str) -> SvyCausalError:
        """Return the error for a member that has no meaning across subgroups."""
        level = next(iter(self.labels))
        name = member.partition("(")[0]
        return SvyCausalError(
            f"Each subgroup has its own {name}. Choose one, as in result[{level!r}].{member}, or "
            "go through result.subgroups."
        )


def stack_subgroups(parts: Mapping[str, Inference], design_df: float) -> Inference:
    """Join the parts' estimates, with each part's label before the names of its rows."""
    labelled = [
        part.relabelled(row._replace(name=row.label, subgroup=label) for row in part.rows)
        for label, part in parts.items()
    ]
    return join(labelled, design_df)


def _joint_count(whole: RowCount, counts: Sequence[RowCount]) -> RowCount:
    """Return the count of rows in all the subgroups together, for one imputation."""
    dropped_within = [{**count.dropped, OUTSIDE: 0} for count in counts]
    not_estimated = len(whole.rows) - sum(len(count.survey.domain_rows) for count in counts)
    lacking_a_subgroup = {"": Loss(lost=whole.losses[""].lost, kept=0)}
    losses = summed_losses([lacking_a_subgroup, *(count.losses for count in counts)])
    for count in counts:
        subgroup = count.survey.subsets[-1]
        for group, loss in count.losses.items():
            losses[f"{subgroup} & {group}" if group else subgroup] = loss
    return RowCount(
        survey=whole.survey,
        rows=union_of_rows(counts),
        by_group=summed([count.by_group for count in counts]),
        dropped=summed(
            [whole.dropped, *dropped_within, {"in subgroups not estimated": not_estimated}]
        ),
        missing=summed([whole.missing, *(count.missing for count in counts)]),
        losses=losses,
    )
