"""The checks of fit that `svy_table` shows in its footer."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from svycausal.display.table import BLANK, Cell
from svycausal.errors import Notice, SvyCausalError, Worded, choose, failure, warning
from svycausal.results.result import Result


class FitStatistic(NamedTuple):
    """A footer's label, and the cell for what the result's member of the same name returns."""

    label: str
    cell: Callable[[Any], Cell]


def _with_interval(result: Result) -> Cell:
    return Cell(tuple(result.tidy().iloc[0][["estimate", "lower", "upper"]]), "effect")


STATISTICS = {
    "aic": FitStatistic("AIC", lambda aic: Cell(aic, "statistic")),
    "auc": FitStatistic("AUC (95% CI)", _with_interval),
    "concordance": FitStatistic("Concordance (95% CI)", _with_interval),
    "goodness_of_fit": FitStatistic("P for goodness of fit", lambda test: Cell(test.pvalue, "p")),
    "vif": FitStatistic("Largest VIF", lambda factors: Cell(factors.max(), "statistic")),
}


def fit_statistics(
    wanted: str | Sequence[str] | None, results: Mapping[str, Result]
) -> tuple[dict[str, list[Cell]], list[Notice]]:
    """Return the footer's rows, with a cell for each result, and the warnings, which are raised."""
    if wanted is None:
        return {}, []
    listed = wanted if isinstance(wanted, list | tuple) else [wanted]
    names = [choose("statistics", name, list(STATISTICS)) for name in listed]
    rows: dict[str, list[Cell]] = {}
    notices = []
    for name in names:
        if not any(hasattr(result, name) for result in results.values()):
            raise SvyCausalError(f"No result in the table has {name}(). Drop it from statistics=.")
        label, cell = STATISTICS[name]
        rows[label] = []
        for heading, result in results.items():
            try:
                if result._subgroup_labels:
                    raise SvyCausalError("A footer has no room for each subgroup's value.")
                value = getattr(result, name)() if hasattr(result, name) else None
            except SvyCausalError as error:
                value = None
                notices.append(replace(failure(f"No {label}.", str(error)), where=Worded(heading)))
            rows[label].append(BLANK if value is None else cell(value))
        if name == "aic":
            shown = [each for each, aic in zip(results.values(), rows[label]) if aic is not BLANK]
            notices += _incomparable(shown)
    for notice in notices:
        notice.emit()
    return rows, notices


def _incomparable(results: Sequence[Result]) -> list[Notice]:
    """Warn if the models' AICs come from different rows, weights or outcomes."""
    notices = []
    if any(not _has_same_rows(results[0], other) for other in results[1:]):
        cause = (
            "The models use different observations or weights, so their AICs cannot be compared."
        )
        advice = "Fit them all on one subset, in which every variable is known."
        notices.append(warning(cause, advice))
    if len({result._likelihood for result in results}) > 1:
        cause = "The models have different outcomes or families, so their AICs cannot be compared."
        notices.append(warning(cause))
    return notices


def _has_same_rows(first: Result, second: Result) -> bool:
    counts = first._record.counts, second._record.counts
    return len(counts[0]) == len(counts[1]) and all(
        np.array_equal(a.rows, b.rows)
        and np.allclose(a.survey.weights[a.rows], b.survey.weights[b.rows], atol=0)
        for a, b in zip(*counts)
    )
