"""`svy_joint`: several results as one."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias, TypeVar

from svycausal.errors import SvyCausalError, checks_keywords, listing
from svycausal.results.facts import Facts, common_facts
from svycausal.results.record import (
    Record,
    RowCount,
    gather_notices,
    union_of_rows,
)
from svycausal.results.result import Result
from svycausal.results.split import stack_subgroups

Key = TypeVar("Key", bound=Hashable)
Results: TypeAlias = Mapping[Key, Result] | Sequence[Result]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class JointResult(Result):
    """Several results with their joint covariance."""

    _results: Mapping[str, Result]

    def _facts(self) -> Facts:
        """Return a header line for each result, and then what they all share."""
        if self._source is not None:
            return super()._facts()
        facts = {name: part._facts() for name, part in self._results.items()}
        common = common_facts(list(facts.values()))
        shared = {key: common.get(key, []) for key in ("Contrast", "Estimand", "Effect")}
        shared_subsets = self._record.count.survey.subsets
        lines = {}
        for name, part in self._results.items():
            record = part._record
            clauses = [record.title, record.formula]
            for key, shared_clauses in shared.items():
                stated = facts[name].get(key)
                if stated and stated[0] not in shared_clauses:
                    clauses.append(stated[0])
            for subset in record.count.survey.subsets:
                if subset not in shared_subsets:
                    clauses.append(f"where {subset}")
            lines[f"[{name}]"] = [*clauses, f"{part.nobs:,} rows"]
        return {**lines, **shared, "Variance": ["joint"]}


@checks_keywords
def svy_joint(results: Results[Key]) -> JointResult:
    """Join results from one design or its subsets, like Stata's ``suest``.

    Two results with deviations D1 and D2 have the covariance ``D1'D2``, so `contrast` and
    `wald_test` then work across methods, outcomes and subsets.

    Parameters
    ----------
    results : mapping or list
        Each key goes before its result's rows, as in ``"ipw:lead"``.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_ipw, svy_joint, svy_regress
    >>> design, formula = SurveyDesign(datasets.card(), "weight"), "lwage ~ black | educ + south"
    >>> ipw, regress = svy_ipw(formula, design, estimand="ATT"), svy_regress(formula, design)
    >>> both = svy_joint({"ipw": ipw, "regress": regress})
    >>> bool(both.contrast("ipw:lwage - regress:lwage").se().iloc[0] < both.se().min())
    True
    """
    parts = named_results("svy_joint", results)
    records = {name: part._record for name, part in parts.items()}
    if conditional := [name for name, record in records.items() if record.conditional]:
        raise SvyCausalError(
            f"{listing(conditional)} has variance='paper', which holds part of the sample fixed, "
            "so it has no covariance with another result. Use variance='full'."
        )
    most_imputed = max(records, key=lambda name: len(records[name].counts))
    _require_one_design(records, most_imputed)
    counts = []
    design_df = math.inf
    for k, reference in enumerate(records[most_imputed].counts):
        # A result without imputations has one count, which serves for all of them.
        part_counts = [record.counts[k % len(record.counts)] for record in records.values()]
        surveys = [count.survey for count in part_counts]
        rows = union_of_rows(part_counts)
        counts.append(RowCount(survey=reference.survey.shared_part(surveys, rows), rows=rows))
        design_df = min(design_df, *(survey.degrees_of_freedom(rows) for survey in surveys))
    notices_by_name = {name: record.notices for name, record in records.items()}
    inferences = {name: part._inference for name, part in parts.items()}
    return JointResult(
        _inference=stack_subgroups(inferences, design_df),
        _record=Record(
            title="Joint estimates",
            formula="",
            counts=tuple(counts),
            notices=tuple(gather_notices(notices_by_name, "In every result")),
            expressions=frozenset().union(*(part._codebook.expressions for part in parts.values())),
            may_be_logs=all(part._ratio_name for part in parts.values()),
        ),
        _results=parts,
    )


def _require_one_design(records: Mapping[str, Record], reference: str) -> None:
    """Refuse a result whose sample or imputations are not those of the one named `reference`."""
    reference_counts = records[reference].counts
    for name, record in records.items():
        is_compatible = len(record.counts) in (1, len(reference_counts)) and all(
            count.survey.same_sample(reference_count.survey)
            for count, reference_count in zip(record.counts, reference_counts)
        )
        if not is_compatible:
            raise SvyCausalError(
                f"{name} and {reference} come from different designs. Build one design that holds "
                "all the rows, and take each part with design.subset(...). To set unrelated "
                "results side by side, use svy_table."
            )


def named_results(function: str, results: Results[Key]) -> dict[str, Result]:
    """Return the results by their names, which for a list are (1), (2) and so on."""
    named = {}
    if isinstance(results, list | tuple):
        named = {f"({k})": result for k, result in enumerate(results, 1)}
    elif isinstance(results, Mapping):
        named = {_name_of(key): result for key, result in results.items()}
    if not named or not all(isinstance(result, Result) for result in named.values()):
        raise SvyCausalError(f"{function} needs results, as in {function}({{'ipw': result, ...}}).")
    if len(named) < len(results) or "" in named:
        raise SvyCausalError(f"{function} needs a different name for each result.")
    return named


def _name_of(key: Hashable) -> str:
    return ", ".join(map(str, key)) if isinstance(key, tuple) else str(key)
