"""From a result for each version of the data to one pooled result."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import TypeVar

import numpy as np

from svycausal.analysis.estimator import MAIN
from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.model import INTERCEPT
from svycausal.inference.inference import Inference, pool
from svycausal.results.record import Coding, Record
from svycausal.results.result import Result

R = TypeVar("R", bound=Result)


def pooled(versions: Sequence[R]) -> R:
    first, records = versions[0], [each._record for each in versions]
    if len(versions) == 1:
        return first
    names = dict.fromkeys(name for record in records for name in record.codings)
    recoded = [
        name for name in names if len({r.codings.get(name, Coding("")).levels for r in records}) > 1
    ]
    blocks = [{MAIN: each._inference, **each._others} for each in versions]
    inferences = {
        name: pool([_comparable(own[name], recoded) for own in blocks])
        for name in blocks[0]
        if all(name in own for own in blocks)
    }
    main, notices = inferences.pop(MAIN), once_each([record.notices for record in records])
    labels = dict.fromkeys(label for each in versions for label in each._inference.labels)
    if lost := [label for label in labels if label not in main.labels]:
        notice = warning(
            "{lost} cannot be pooled, because a level is absent or coded differently in some "
            "imputations, and is left out.",
            "Merge the rare level with another.",
            lost=lost,
        )
        if not len(main):
            raise SvyCausalError(notice.text())
        notices.append(notice)
    record = replace(
        records[0],
        counts=tuple(record.count for record in records),
        notices=tuple(notices),
        may_be_logs=all(record.may_be_logs for record in records),
        statistics={**_mean_statistics(records), "imputations": len(versions)},
    )
    fits = tuple(fit for version in versions for fit in version._fits)
    return replace(first, _inference=main, _others=inferences, _record=record, _fits=fits)


def _mean_statistics(records: Sequence[Record]) -> dict[str, str | float]:
    """Average each number of `glance()` over the imputations. A count that all share stays one."""
    statistics = dict(records[0].statistics)
    for name, first in statistics.items():
        values = [record.statistics.get(name, np.nan) for record in records]
        if not isinstance(first, str) and any(value != first for value in values):
            statistics[name] = float(np.mean(np.array(values, dtype=float)))
    return statistics


def _comparable(inference: Inference, recoded: Sequence[str]) -> Inference:
    """Without the rows whose meaning rests on a base level that some version lacks."""
    if not recoded:
        return inference
    return inference.where(
        lambda row: (
            not row.name.endswith(INTERCEPT) and not set(recoded) & {row.term, *row.term.split(":")}
        )
    )


def once_each(by_version: Sequence[Sequence[Notice]]) -> list[Notice]:
    """Notices of one kind are one, whatever their numbers. The first version's stands for all."""
    found: dict[tuple[str, int], list[Notice]] = {}
    for notices in by_version:
        seen: Counter[str] = Counter()
        for notice in notices:
            seen[notice.cause] += 1
            found.setdefault((notice.cause, seen[notice.cause]), []).append(notice)
    merged = []
    for same in found.values():
        shown = next((notice for notice in same if notice.level == "warning"), same[0])
        is_alike = len({notice.text() for notice in same}) == 1
        share = f"In {len(same)} of {len(by_version)} imputations" + (
            "" if is_alike else ", for example"
        )
        merged.append(
            shown if is_alike and len(same) == len(by_version) else replace(shown, where=share)
        )
    return merged
