"""Labels for a design's columns and their levels."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from svycausal.design.imputations import Versions
from svycausal.design.survey import Survey
from svycausal.display.codebook import DesignLabels
from svycausal.errors import SvyCausalError, suggestion
from svycausal.formula.values import Ranges, as_factor, find_column, level_label, read_column

LevelLabels: TypeAlias = Mapping[Any, str]
ColumnLabel: TypeAlias = str | LevelLabels | tuple[str, LevelLabels]


def with_labels(versions: Versions, given: Mapping[str, ColumnLabel]) -> Versions:
    """Check the user's labels against the data, and add them to every version."""
    labels = versions[0].labels
    variables = dict(labels.variables)
    levels = dict(labels.levels)
    for name, label in given.items():
        column = str(name)
        find_column(versions[0].data, column)
        text, level_labels = _read_label(column, label)
        if text is not None:
            variables[column] = text
        if level_labels:
            levels[column] = {**levels.get(column, {}), **_by_code(versions, column, level_labels)}
            _refuse_repeats(column, levels[column])
    return with_design_labels(versions, replace(labels, variables=variables, levels=levels))


def with_design_labels(versions: Sequence[Survey], labels: DesignLabels) -> Versions:
    return tuple(replace(survey, labels=labels) for survey in versions)


def _read_label(column: str, label: object) -> tuple[str | None, LevelLabels]:
    """Return a column's own label, if one is given, and those of its levels."""
    text: object = None
    levels: object = {}
    if isinstance(label, str):
        text = label
    elif isinstance(label, tuple | list) and len(label) == 2:
        text, levels = label
    else:
        levels = label
    if (
        not isinstance(levels, Mapping)
        or not isinstance(text, str | None)
        or not all(isinstance(level_label, str) for level_label in levels.values())
    ):
        raise SvyCausalError(
            f"The label of {column} must be text, a mapping from its levels to text, or both, as "
            "in ('Age group', {0: 'Under 65', 1: '65 or over'})."
        )
    if not all(each.strip() for each in [*levels.values(), "text" if text is None else text]):
        raise SvyCausalError(f"A label of {column} is blank. Give it some text, or leave it out.")
    return text, levels


def _by_code(versions: Versions, column: str, labels: LevelLabels) -> dict[str, str]:
    """Return the labels by the text of each level, and refuse a level that no version has."""
    varies = column in versions[0].imputed_columns
    factors = [
        as_factor(read_column(find_column(survey.data, column)))
        for survey in (versions if varies else versions[:1])
    ]
    is_condition = versions[0].codebook.is_condition(column)

    def code_of(level: Hashable) -> str:
        for factor in factors:
            if (code := factor.find(level)) is not None:
                return level_label(factor.levels[code])
        if is_condition and level in (0, 1):  # though the condition holds in every row, or none
            return "1" if level else "0"
        known = map(level_label, factors[0].levels[:1000])
        raise SvyCausalError(
            f"{column} has no level {level_label(level)!r}. {suggestion(level_label(level), known)}"
        )

    return {code_of(level): label for level, label in labels.items()}


def _refuse_repeats(column: str, labels: Mapping[str, str]) -> None:
    """Refuse two levels with one label, which a table could not tell apart."""
    texts = list(labels.values())
    if repeated := [text for text in texts if texts.count(text) > 1]:
        raise SvyCausalError(
            f"Two levels of {column} have the label {repeated[0]!r}. Labels merge no levels: to "
            "merge them, use design.assign(...)."
        )


def after_replacing(
    old: Survey, new: Survey, name: str, is_condition: bool, ranges: Ranges | None
) -> DesignLabels:
    """Return the labels once a column is assigned. Its old ones stay only if its values do."""
    labels = old.labels
    if name in old.data and _has_same_values(old, new, name):
        return labels if ranges is None else replace(labels, ranges={**labels.ranges, name: ranges})
    all_ranges = {column: known for column, known in labels.ranges.items() if column != name}
    return DesignLabels(
        variables={column: text for column, text in labels.variables.items() if column != name},
        levels={column: texts for column, texts in labels.levels.items() if column != name},
        conditions=labels.conditions | {name} if is_condition else labels.conditions - {name},
        ranges=all_ranges if ranges is None else {**all_ranges, name: ranges},
        cautions={column: each for column, each in labels.cautions.items() if column != name},
    )


def _has_same_values(old: Survey, new: Survey, name: str) -> bool:
    """Tell whether a column kept each value that it still has, as under relevel() or factor()."""
    labels = old.labels
    if not (labels.names(name) or name in labels.conditions or name in labels.ranges):
        return False  # nothing rests on the answer
    before, after = (
        pd.Series(survey.data[name].array.take(old.domain_rows), dtype=object)
        for survey in (old, new)
    )
    is_known = before.notna() & after.notna()
    return bool(is_known.any() and np.array_equal(before[is_known], after[is_known]))
