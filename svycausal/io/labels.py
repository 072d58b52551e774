"""The last steps for every format: missing codes, text columns, and labels."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import pandas as pd

from svycausal.errors import listing, warn
from svycausal.formula.missing_codes import describe_codes, missing_codes
from svycausal.formula.values import level_label
from svycausal.io.request import Request

DAY = 86_400  # seconds
MANY_COLUMNS = 80
MOST_CELLS_TO_COPY = 2**25

Code = Hashable  # a value that has a label: a number, or text


class SharedLabels(dict[str, object]):
    """Labels that frames share, since pandas copies `attrs` deeply whenever a column is taken."""

    def __deepcopy__(self, memo: object) -> SharedLabels:
        return self

    def __or__(self, other: Mapping[str, object]) -> SharedLabels:  # type: ignore[override]
        return SharedLabels({**self, **other})


@dataclass(frozen=True, eq=False)
class Contents:
    """The data that a reader found, with the labels of its variables and of their values."""

    frame: pd.DataFrame
    labels: Mapping[str, str] = field(default_factory=dict)
    value_labels: Mapping[str, Mapping[Code, str]] = field(default_factory=dict)
    has_final_types: bool = False  # so no column is to be made a category


def finish_frame(contents: Contents, request: Request, makes_categories: bool) -> pd.DataFrame:
    """Apply `na=`, `text=` and the value labels, and store all the labels in the frame's `attrs`.

    A column that has neither a name nor a value is dropped.
    """
    frame = contents.frame
    value_labels = {
        name: dict(code_labels)
        for name, code_labels in contents.value_labels.items()
        if name in frame and code_labels
    }
    makes_categories = makes_categories and not contents.has_final_types
    recoded = _recode_columns(frame, value_labels, request, makes_categories)
    blank = [
        name for name in frame if str(name).startswith("Unnamed: ") and frame[name].isna().all()
    ]
    if recoded or blank:
        columns = {name: recoded.get(name, frame[name]) for name in frame if name not in blank}
        frame = pd.DataFrame(columns, copy=False)
    if frame.shape[1] > MANY_COLUMNS and frame.size < MOST_CELLS_TO_COPY:
        frame = frame.copy()  # joins the columns, or pandas warns whenever one is added
    labels = {name: label for name, label in contents.labels.items() if label and name in frame}
    frame.attrs = {
        **contents.frame.attrs,
        "labels": SharedLabels(labels),
        "value_labels": SharedLabels(value_labels),
    }
    return frame


def _recode_columns(
    frame: pd.DataFrame,
    value_labels: Mapping[str, Mapping[Code, str]],
    request: Request,
    makes_categories: bool,
) -> dict[str, pd.Series]:
    """Return the columns that `na=`, `text=` or value labels change. Warn of partial labels."""
    recoded = {}
    partly_labelled = []
    for name in frame:
        missing = request.missing_values(name)
        code_labels = value_labels.get(name, {})
        may_be_category = makes_categories and name in value_labels
        if not (missing or name in request.text or may_be_category):
            continue
        column = _mask_missing(frame[name], missing, code_labels)
        if name in request.text:
            column = column.astype(object).map(level_label, na_action="ignore").infer_objects()
        elif may_be_category:
            column, special_codes = _apply_value_labels(column, code_labels)
            if special_codes:
                shown = describe_codes({code: code_labels[code] for code in special_codes})
                partly_labelled.append(f"{name} ({shown})")
        recoded[name] = column
    if partly_labelled:
        warn(
            f"Only some values have labels in {listing(partly_labelled, 8)}, so the codes were "
            "kept. If those mean missing, list them in na=; data.attrs['value_labels'] has them "
            "all."
        )
    return recoded


def _mask_missing(
    column: pd.Series, missing: tuple[object, ...], labels: Mapping[Code, str]
) -> pd.Series:
    """Blank the `missing` values, each of which may be given as a number, as text or by label."""
    if not missing:
        return column
    texts = [level_label(value) for value in missing]
    to_mask: list[object] = [code for code, label in labels.items() if label in texts]
    is_numeric = column.dtype.kind in "iuf"
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if is_numeric or is_category:
        to_mask += [
            float(text) for text in texts if re.fullmatch(r"-?\d*\.?\d+([eE][-+]?\d+)?", text)
        ]
    if not is_numeric:
        to_mask += texts
    column = column.mask(column.isin(to_mask))
    return column.cat.remove_unused_categories() if hasattr(column, "cat") else column


def _apply_value_labels(
    column: pd.Series, labels: Mapping[Code, str]
) -> tuple[pd.Series, list[Code]]:
    """Return the column, as a category if the labels cover its values, and its special codes.

    The special codes are the labelled values of a column that stays as it is, with those that
    mean no answer first. In a quantity, they leave out zero and the values that spell an amount.
    """
    values = sorted(column.dropna().unique())
    no_answer = missing_codes(labels)
    labelled = [value for value in values if value in labels]
    labelled.sort(key=lambda code: code not in no_answer)
    if _is_quantity(labels):
        return column, [
            code
            for code in labelled
            if code in no_answer or (code and not re.search(r"\d", labels[code]))
        ]
    if len(labelled) < len(values) or not values:
        return column, labelled
    uses = Counter(labels[value] for value in values)
    names = []
    for value in values:
        label = labels[value]
        names.append(f"{label} ({level_label(value)})" if uses[label] > 1 else label)
    return pd.Series(pd.Categorical(column, values).rename_categories(names), column.index), []


def _is_quantity(labels: Mapping[Code, str]) -> bool:
    """Return whether most labels spell their own code, with any one unit: "7", or "7 years"."""
    labels_per_unit: Counter[str | None] = Counter()
    for code, label in labels.items():
        if spelt := re.fullmatch(rf"0*{re.escape(level_label(code))}( \D*?)?s?", label.strip()):
            unit = spelt[1]
            labels_per_unit[unit] += 1
    return max(labels_per_unit.values(), default=0) >= max(3, len(labels) / 2)


def to_datetimes(counts: pd.Series, origin: str, unit_seconds: float, subject: str) -> pd.Series:
    """Turn counts of units since `origin` into datetimes, to the millisecond.

    Impossible dates become missing, with a warning that begins with `subject`.
    """
    start = pd.Timestamp(origin)
    unix_seconds = counts.astype(float) * unit_seconds + start.as_unit("s").asm8.astype("int64")
    is_possible = unix_seconds.between(-62_135_596_800, 253_402_300_799)  # the years 1 to 9999
    if impossible := int((~is_possible & counts.notna()).sum()):
        warn(
            f"{subject} has {impossible:,} dates beyond the year 9999 or before the year 1, read "
            "as missing."
        )
    milliseconds = (counts.where(is_possible).astype(float) * unit_seconds * 1000).round()
    elapsed = (milliseconds.to_numpy() * 1000).astype("timedelta64[us]")
    return pd.Series(start.as_unit("us").asm8 + elapsed, counts.index)
