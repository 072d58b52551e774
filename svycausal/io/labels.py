"""The last steps for every format: missing codes, text columns, and labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from svycausal.errors import listing, warn
from svycausal.formula.values import level_label
from svycausal.io.request import Request

DAY = 86_400  # seconds
WIDE = 80  # columns
WORTH_COPYING = 2**25  # cells


class SharedLabels(dict[str, Any]):
    """pandas copies `attrs` deeply whenever a column is taken. These it shares instead."""

    def __deepcopy__(self, memo: object) -> SharedLabels:
        return self

    def __or__(self, other: Any) -> SharedLabels:  # type: ignore[override]
        return SharedLabels({**self, **other})


@dataclass(frozen=True, eq=False)
class Contents:
    """What a reader found. If it `is_coded`, the columns have their final types already."""

    frame: pd.DataFrame
    labels: Mapping[str, str] = field(default_factory=dict)
    value_labels: Mapping[str, Mapping[Any, str]] = field(default_factory=dict)
    is_coded: bool = False


def finished(contents: Contents, request: Request, makes_categories: bool) -> pd.DataFrame:
    frame, makes_categories = contents.frame, makes_categories and not contents.is_coded
    codes = {key: dict(own) for key, own in contents.value_labels.items() if key in frame and own}
    changed, partly = {}, []
    for key in frame:
        if not (request.missing(key) or key in request.text or (makes_categories and key in codes)):
            continue
        column = _without(frame[key], request.missing(key), codes.get(key, {}))
        if key in request.text:
            column = column.astype(object).map(level_label, na_action="ignore").infer_objects()
        elif makes_categories and key in codes:
            column, special = _labelled(column, codes[key])
            partly += [f"{key} ({level_label(x)} = {codes[key][x]})" for x in special[-1:]]
        changed[key] = column
    if partly:
        warn(
            f"Only some values have labels in {listing(partly, 5)}, so the codes were kept. If "
            "those mean missing, list them in na=; data.attrs['value_labels'] has them all."
        )
    unnamed = [key for key in frame if str(key).startswith("Unnamed: ") and frame[key].isna().all()]
    if changed or unnamed:
        columns = {key: changed.get(key, frame[key]) for key in frame if key not in unnamed}
        frame = pd.DataFrame(columns, copy=False)
    if frame.shape[1] > WIDE and frame.size < WORTH_COPYING:
        frame = frame.copy()  # joins the columns, or pandas warns whenever one is added
    labels = {key: label for key, label in contents.labels.items() if label and key in frame}
    frame.attrs = {
        **contents.frame.attrs,
        "labels": SharedLabels(labels),
        "value_labels": SharedLabels(codes),
    }
    return frame


def _without(
    column: pd.Series, missing: tuple[object, ...], labels: Mapping[Any, str]
) -> pd.Series:
    """A missing value may be given as a number, as text or by its label."""
    if not missing:
        return column
    texts = [level_label(each) for each in missing]
    wanted: list[object] = [code for code, label in labels.items() if label in texts]
    if column.dtype.kind in "iuf" or isinstance(column.dtype, pd.CategoricalDtype):
        wanted += [
            float(text) for text in texts if re.fullmatch(r"-?\d*\.?\d+([eE][-+]?\d+)?", text)
        ]
    column = column.mask(column.isin(wanted if column.dtype.kind in "iuf" else [*wanted, *texts]))
    return column.cat.remove_unused_categories() if hasattr(column, "cat") else column


def _labelled(column: pd.Series, labels: Mapping[Any, str]) -> tuple[pd.Series, list[Any]]:
    """A category, if the labels cover its values; or else the numbers, with their special codes."""
    values = sorted(column.dropna().unique())
    labelled = [value for value in values if value in labels]
    if _is_quantity(labels):
        return column, [
            value for value in labelled if not re.search(r"\d", labels[value]) and value
        ]
    if len(labelled) < len(values) or not values:
        return column, labelled
    repeats = Counter(labels[value] for value in values)
    names = [labels[v] + f" ({level_label(v)})" * (repeats[labels[v]] > 1) for v in values]
    return pd.Series(pd.Categorical(column, values).rename_categories(names), column.index), []


def _is_quantity(labels: Mapping[Any, str]) -> bool:
    """Whether most labels spell their own code, with any one unit: "7", or "7 years"."""
    spelt = (
        re.fullmatch(rf"0*{re.escape(level_label(code))}( \D*?)?s?", label.strip())
        for code, label in labels.items()
    )
    units = Counter(found[1] for found in spelt if found)
    return max(units.values(), default=0) >= max(3, len(labels) / 2)


def moments(counts: pd.Series, origin: str, seconds: float, name: str) -> pd.Series:
    """Datetimes from a count of units since the origin."""
    elapsed = counts.astype(float) * seconds + (
        pd.Timestamp(origin).as_unit("s").asm8.astype("int64")
    )
    is_possible = elapsed.between(-62_135_596_800, 253_402_300_799)  # the years 1 to 9999
    if count := int((~is_possible & counts.notna()).sum()):
        warn(
            f"{name} has {count:,} dates beyond the year 9999 or before the year 1, read as "
            "missing."
        )
    whole = (counts.where(is_possible).astype(float) * seconds * 1000).round().to_numpy() * 1000
    return pd.Series(
        pd.Timestamp(origin).as_unit("us").asm8 + whole.astype("timedelta64[us]"), counts.index
    )
