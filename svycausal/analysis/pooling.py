"""From a result for each version of the data to one pooled result."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from svycausal.analysis.estimator import MAIN
from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.values import mean_ranges
from svycausal.inference.inference import Inference, Row, pool
from svycausal.results.record import Coding, Record
from svycausal.results.result import Result

R = TypeVar("R", bound=Result)


def pooled(versions: Sequence[R]) -> R:
    """Return one result from a result for each imputation, by Rubin's rules."""
    first = versions[0]
    if len(versions) == 1:
        return first
    records = [version._record for version in versions]
    recoded = _recoded_variables(records)
    nests = records[0].count.survey.nests
    blocks_by_version = [{MAIN: version._inference, **version._others} for version in versions]
    inferences = {
        name: pool([_comparable(blocks[name], recoded) for blocks in blocks_by_version], nests)
        for name in blocks_by_version[0]
        if all(name in blocks for blocks in blocks_by_version)
    }
    main = inferences.pop(MAIN)
    notices = once_each([record.notices for record in records])
    notices += _rows_not_pooled(versions, main)
    record = replace(
        records[0],
        counts=tuple(record.count for record in records),
        notices=tuple(notices),
        may_be_logs=all(record.may_be_logs for record in records),
        statistics={**_mean_statistics(records), "imputations": len(versions)},
        ranges={
            name: mean_ranges([record.ranges[name] for record in records])
            for name in records[0].ranges
        },
    )
    fits = tuple(fit for version in versions for fit in version._fits)
    return replace(first, _inference=main, _others=inferences, _record=record, _fits=fits)


def _recoded_variables(records: Sequence[Record]) -> list[str]:
    """Return the variables whose base level or coding differs between the imputations."""
    recoded = []
    for name in dict.fromkeys(name for record in records for name in record.codings):
        levels = {record.codings.get(name, Coding("")).levels for record in records}
        if len(levels) > 1:
            recoded.append(name)
    return recoded


def _rows_not_pooled(versions: Sequence[Result], main: Inference) -> list[Notice]:
    """Warn of the imputations' rows that the pooled estimates lack. Refuse if none is left."""
    labels = dict.fromkeys(label for version in versions for label in version._inference.labels)
    lost = [label for label in labels if label not in main.labels]
    if not lost:
        return []
    notice = warning(
        "{lost} cannot be pooled, because a level is absent or coded differently in some "
        "imputations, and is left out.",
        "Merge the rare level with another.",
        lost=lost,
    )
    if not len(main):
        raise SvyCausalError(notice.text())
    return [notice]


def _mean_statistics(records: Sequence[Record]) -> dict[str, str | float]:
    """Average each number of `glance()` over the imputations. A count that all share stays one."""
    statistics = dict(records[0].statistics)
    for name, first in statistics.items():
        values = [record.statistics.get(name, np.nan) for record in records]
        if not isinstance(first, str) and any(value != first for value in values):
            statistics[name] = float(np.mean(np.array(values, dtype=float)))
    return statistics


def _comparable(inference: Inference, recoded: Sequence[str]) -> Inference:
    """Leave out the rows whose meaning rests on a base level that some imputation lacks."""
    if not recoded:
        return inference

    def is_comparable(row: Row) -> bool:
        variables = {row.term, *row.term.split(":")}
        return not row.is_intercept and variables.isdisjoint(recoded)

    return inference.where(is_comparable)


def once_each(by_version: Sequence[Sequence[Notice]]) -> list[Notice]:
    """Merge the imputations' notices that have one cause, whatever their numbers.

    The first warning stands for them all. Unless every imputation has the same text, it says how
    many have the notice.
    """
    # One imputation may give a cause twice, so the key also counts its occurrences.
    by_cause: dict[tuple[str, int], list[Notice]] = {}
    for notices in by_version:
        occurrences: Counter[str] = Counter()
        for notice in notices:
            occurrences[notice.cause] += 1
            by_cause.setdefault((notice.cause, occurrences[notice.cause]), []).append(notice)
    merged = []
    for similar in by_cause.values():
        shown = next((notice for notice in similar if notice.level == "warning"), similar[0])
        where = f"In {len(similar)} of {len(by_version)} imputations"
        if len({notice.text() for notice in similar}) > 1:
            shown = replace(shown, where=f"{where}, for example")
        elif len(similar) < len(by_version):
            shown = replace(shown, where=where)
        merged.append(shown)
    return merged
