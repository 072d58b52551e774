"""Several versions of one survey's data: imputations, implicates or plausible values."""

from __future__ import annotations

import re
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from svycausal.design.columns import as_frame, design_variables
from svycausal.design.survey import Imputation, Survey, same_record
from svycausal.errors import SvyCausalError, counted, listing
from svycausal.formula.cells import cross_classify
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.values import find_column

MAX_VERSIONS = 1000
COLUMN = "imputation"
_ROW_IDENTIFIERS = (".id", "_mi_id")  # mice's and Stata's

Versions = tuple[Survey, ...]


def read_versions(
    data: Any, imputation: str | None, build: Callable[[pd.DataFrame], Survey]
) -> Versions:
    """One survey for a plain table; several for a long one, or for a list of tables."""
    original, column = None, COLUMN if imputation is None else str(imputation)
    if isinstance(data, list | tuple):
        frames: dict[Hashable, pd.DataFrame] = {k: as_frame(each) for k, each in enumerate(data, 1)}
    elif imputation is None:
        return (build(as_frame(data)),)
    else:
        column, frames = _split(as_frame(data), imputation)
        original, frames = _without_original(frames)
    if not 2 <= len(frames) <= MAX_VERSIONS:
        raise SvyCausalError(
            f"The data has {counted(len(frames), 'completed version')}, and pooling takes from 2 "
            f"to {MAX_VERSIONS:,}. imputation= names the column that numbers them."
        )
    _refuse_misshapen(frames)
    first, *others = frames.values()
    varying = {str(name) for frame in others for name in _differing(first, frame)}
    surveys = [build(first)]
    for label, frame in list(frames.items())[1:]:
        if varying.isdisjoint(surveys[0].design_columns):
            surveys.append(replace(surveys[0], data=frame, source=frame))
        else:
            surveys.append(build(frame))
            _refuse_other_design(surveys[0], surveys[-1], next(iter(frames)), label)
    record = Imputation(
        kind="imputations" if imputation is None else f"imputations, in {column}",
        column=column,
        labels=tuple(frames),
        varying=frozenset(varying - {column}),
        original=original,
    )
    bookkeeping = {column, *_ROW_IDENTIFIERS, "_mi_miss"}
    return tuple(
        replace(each, imputation=record, design_columns=each.design_columns | bookkeeping)
        for each in surveys
    )


def _split(frame: pd.DataFrame, imputation: str) -> tuple[str, dict[Hashable, pd.DataFrame]]:
    variables = design_variables("imputation", imputation, frame, joined_by="")
    if len(variables) != 1:
        raise SvyCausalError("imputation= names one column, which numbers the versions.")
    cells, name = cross_classify({variables[0]: Evaluator(frame)(variables[0])}), variables[0].label
    if missing := len(frame) - sum(len(cell.rows) for cell in cells):
        raise SvyCausalError(
            f"{name} is missing in {counted(missing, 'row')}, so they are in no version."
        )
    if len(cells) > MAX_VERSIONS + 1:
        raise SvyCausalError(
            f"{name} has {len(cells):,} values, over the limit of {MAX_VERSIONS:,} versions."
        )
    return name, {cell.key: frame.take(cell.rows) for cell in cells}


def _without_original(
    frames: dict[Hashable, pd.DataFrame],
) -> tuple[pd.DataFrame | None, dict[Hashable, pd.DataFrame]]:
    """Version 0 is the incomplete original if it has gaps that the others fill."""
    key = next((name for name in _ROW_IDENTIFIERS if name in next(iter(frames.values()))), None)
    if key is not None:
        frames = {label: frame.sort_values(key, kind="stable") for label, frame in frames.items()}
    zero, rest = (
        frames.get(0, frames.get("0")),
        {k: f for k, f in frames.items() if k not in (0, "0")},
    )
    if zero is None or not rest:
        return None, frames
    if key == "_mi_id":  # Stata's mlong style repeats the incomplete rows alone
        rest = {
            label: pd.concat([zero[~zero[key].isin(frame[key])], frame]).sort_values(key)
            for label, frame in rest.items()
        }
    gaps = np.max([frame.isna().sum() for frame in rest.values()], axis=0)
    if not (zero.isna().sum() > gaps).any():
        return None, frames
    return (zero if len(zero) == len(next(iter(rest.values()))) else None), rest


def _refuse_misshapen(frames: Mapping[Hashable, pd.DataFrame]) -> None:
    (first_label, first), *others = frames.items()
    for label, frame in others:
        cause = ""
        if odd := set(first.columns) ^ set(frame.columns):
            cause = f"only one of them has {listing(sorted(map(str, odd)), 5)}"
        elif len(frame) != len(first):
            cause = f"they have {len(first):,} and {len(frame):,} rows"
        elif any(key in first and set(first[key]) != set(frame[key]) for key in _ROW_IDENTIFIERS):
            cause = "their rows have different identifiers"
        if cause:
            raise SvyCausalError(
                f"Versions {first_label} and {label} do not line up: {cause}. Give every version "
                "the same rows and columns, and narrow them afterwards with design.subset(...)."
            )


def _refuse_other_design(first: Survey, other: Survey, *labels: Hashable) -> None:
    """Rows may come in any order, but each stratum and PSU must hold as many."""
    names = sorted(first.unit_columns)
    if names and not first.data[names].value_counts().sort_index().equals(
        other.data[names].value_counts().sort_index()
    ):
        raise SvyCausalError(
            f"Versions {labels[0]} and {labels[1]} do not line up: they differ in "
            f"{listing(names)}. Only the weights of a design may differ between versions."
        )


def _differing(first: pd.DataFrame, other: pd.DataFrame) -> list[Hashable]:
    return [name for name in first.columns if not same_values(first[name], other[name])]


def same_values(one: pd.Series, other: pd.Series) -> bool:
    return bool(one.reset_index(drop=True).equals(other.reset_index(drop=True)))


def share_equal_parts(versions: Sequence[Survey]) -> Versions:
    """Make what equals the first version's the same object, so that work on it is done once."""
    first, shared = versions[0], [versions[0]]
    for survey in versions[1:]:
        same = {
            name: getattr(first, name)
            for name in ("domain", "weights", "scheme", "adjustments")
            if same_record(getattr(first, name), getattr(survey, name))
        }
        shared.append(replace(survey, **same))
    return tuple(shared)


def change_versions(versions: Versions, change: Callable[[Survey], Survey]) -> Versions:
    """Apply a change to every version."""
    return share_equal_parts([change(survey) for survey in versions])


def with_record(versions: Sequence[Survey], record: Imputation) -> Versions:
    return tuple(replace(survey, imputation=record) for survey in versions)


def after_assigning(versions: Versions, name: str, sources: Sequence[str]) -> Versions:
    """Note whether the new column varies, and whether the imputation knew what it is made of."""
    if (record := versions[0].imputation) is None:
        return versions
    varies = not all(same_values(versions[0].data[name], each.data[name]) for each in versions[1:])
    varying, modelled = (
        record.varying | {name} if varies else record.varying - {name},
        record.modelled,
    )
    if modelled is not None:
        modelled = modelled | {name} if modelled.issuperset(sources) else modelled - {name}
    return with_record(versions, replace(record, varying=varying, modelled=modelled))


def with_plausible_values(versions: Versions, sets: Mapping[str, str | Sequence[str]]) -> Versions:
    """Version k holds each set's kth column under the set's name. No column is copied."""
    first, old = versions[0], versions[0].imputation
    columns = {name: _plausible_columns(name, given, first) for name, given in sets.items()}
    counts = {len(each) for each in columns.values()}
    if len(counts) != 1:
        shown = listing(f"{name} has {len(each)}" for name, each in columns.items())
        raise SvyCausalError(
            f"plausible_values needs sets of one size, as in math='PV[0-9]+MATH'. {shown}".strip()
        )
    count = counts.pop()
    if len(versions) > 1 and len(versions) % count:
        raise SvyCausalError(
            f"The design has {len(versions)} versions, which {count} plausible values cannot share "
            "evenly. Add the plausible values first, and then impute."
        )
    used, made = frozenset(name for each in columns.values() for name in each), []
    for k in range(max(count, len(versions))):
        survey = versions[k % len(versions)]
        data = survey.data.copy(deep=False)
        for name, each in columns.items():
            data[name] = find_column(survey.data, each[k % count])
        made.append(
            replace(survey, data=data, design_columns=survey.design_columns | (used - set(columns)))
        )
    record = old or Imputation(
        kind=f"plausible values of {listing(columns)}",
        column=COLUMN,
        labels=tuple(range(1, count + 1)),
    )
    return with_record(made, replace(record, varying=record.varying | set(columns)))


def _plausible_columns(name: str, given: str | Sequence[str], survey: Survey) -> list[str]:
    if name in survey.design_columns:
        raise SvyCausalError(f"{name} defines the design. Choose another name for the values.")
    if isinstance(given, str):
        try:
            found = [str(c) for c in survey.data.columns if re.fullmatch(given, str(c))]
        except re.error as error:
            raise SvyCausalError(f"{name}={given!r} is no valid pattern: {error}.") from None
        found.sort(key=lambda column: [int(digits) for digits in re.findall(r"\d+", column)])
        if len({re.sub(r"\d+", "", column) for column in found}) > 1:
            raise SvyCausalError(
                f"{name}={given!r} matches columns of several scales: {listing(found, 6)}. Narrow "
                "it, or list the columns."
            )
    else:
        found = [str(column) for column in given] if np.ndim(given) == 1 else []
    if len(set(found)) < max(len(found), 2):
        raise SvyCausalError(
            f"{name}={given!r} gives {counted(len(set(found)), 'different column')}. It must list "
            "at least two, each once, or match their whole names, as 'PV[0-9]+MATH' does."
        )
    return found


def stacked_data(versions: Versions) -> pd.DataFrame:
    """Return a copy of the rows in each version's domain, one version below another."""
    return stack_versions(
        versions[0], [survey.data.take(survey.domain_rows) for survey in versions]
    )


def stacked_weights(versions: Versions) -> pd.Series:
    """Return the weights of the rows in `stacked_data`."""
    return pd.concat(
        pd.Series(survey.weights, survey.data.index, name="weight").take(survey.domain_rows)
        for survey in versions
    )


def stack_versions(survey: Survey, frames: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """A frame for each version, one below another, with a column that numbers them."""
    if (record := survey.imputation) is None:
        return frames[0]
    long, column = pd.concat(frames), COLUMN
    while column in long.columns and column != record.column:
        column += "_"
    return long.assign(
        **{column: np.repeat(np.array(record.labels), [len(frame) for frame in frames])}
    )
