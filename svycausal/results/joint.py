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
        if self._source is not None:
            return super()._facts()
        facts = {name: part._facts() for name, part in self._results.items()}
        shared = common_facts(list(facts.values()))
        lines, everywhere = {}, self._record.count.survey.subsets
        for name, part in self._results.items():
            record = part._record
            own = [
                clause
                for key in ("Contrast", "Estimand", "Effect")
                for clause in facts[name].get(key, [])[:1]
                if clause not in shared.get(key, ())
            ]
            subsets = [
                f"where {each}" for each in record.count.survey.subsets if each not in everywhere
            ]
            described = [record.title, record.formula, *own, *subsets, f"{part.nobs:,} rows"]
            lines[f"[{name}]"] = described
        kept = {key: shared.get(key, []) for key in ("Contrast", "Estimand", "Effect")}
        return {**lines, **kept, "Variance": ["joint"]}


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
    if conditional := [name for name, part in parts.items() if part._record.conditional]:
        raise SvyCausalError(
            f"{listing(conditional)} has variance='paper', which holds part of the sample fixed, "
            "so it has no covariance with another result. Use variance='full'."
        )
    records = {name: part._record for name, part in parts.items()}
    size = max(len(record.counts) for record in records.values())
    first = next(name for name, record in records.items() if len(record.counts) == size)
    for name, record in records.items():
        pairs = zip(record.counts, records[first].counts)
        if len(record.counts) not in (1, size) or not all(
            a.survey.same_sample(b.survey) for a, b in pairs
        ):
            raise SvyCausalError(
                f"{name} and {first} come from different designs. Build one design that holds all "
                "the rows, and take each part with design.subset(...). To set unrelated results "
                "side by side, use svy_table."
            )
    counts, design_df = [], math.inf
    for k, reference in enumerate(records[first].counts):
        own = [record.counts[k % len(record.counts)] for record in records.values()]
        rows = union_of_rows(own)
        counts.append(
            RowCount(survey=reference.survey.shared_part([c.survey for c in own], rows), rows=rows)
        )
        design_df = min(design_df, *(count.survey.degrees_of_freedom(rows) for count in own))
    notices = gather_notices({name: r.notices for name, r in records.items()}, "In every result")
    return JointResult(
        _inference=stack_subgroups(
            {name: part._inference for name, part in parts.items()}, design_df
        ),
        _record=Record(
            title="Joint estimates",
            formula="",
            counts=tuple(counts),
            notices=tuple(notices),
            may_be_logs=all(part._ratio_name for part in parts.values()),
        ),
        _results=parts,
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
