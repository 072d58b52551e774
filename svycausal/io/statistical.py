"""Stata, SAS and SPSS files, with their labels."""

from collections import Counter
from pathlib import Path
from typing import Any

import pandas as pd

from svycausal.errors import SvyCausalError, import_extra, listing, suggestion, warn
from svycausal.formula.values import level_label


def read_statistical(
    file: Path, kind: str, columns: list[str] | None, value_labels: bool, encoding: str | None
) -> pd.DataFrame:
    library = import_extra("pyreadstat", "io")
    if kind == "xport" and file.stat().st_size % 80:
        raise SvyCausalError("The SAS transport file is cut short. Download it again.")

    def read(**options: Any) -> Any:
        reader = getattr(library, f"read_{kind}")
        try:
            return reader(
                str(file), **({} if encoding is None else {"encoding": encoding}), **options
            )
        except UnicodeDecodeError:
            if encoding is not None:
                raise SvyCausalError(
                    f"The file is not in {encoding}. Try another encoding=."
                ) from None
        warn(
            "The file does not declare its encoding, and was read as cp1252. Pass encoding= if "
            "its labels look wrong."
        )
        return reader(str(file), encoding="cp1252", **options)

    if columns is not None:
        known = read(metadataonly=True)[1].column_names
        if unknown := [name for name in columns if name not in known]:
            raise SvyCausalError(
                f"The file has no column {unknown[0]!r}. {suggestion(unknown[0], known)}"
            )
    frame, meta = read(usecols=columns)
    frame = frame.infer_objects()  # integers with gaps arrive as objects
    codes = {
        name: dict(labels) for name, labels in meta.variable_value_labels.items() if name in frame
    }
    if value_labels:
        frame = _with_categories(frame, codes)
    frame.attrs["labels"] = {
        name: label for name, label in meta.column_names_to_labels.items() if label
    }
    frame.attrs["value_labels"] = codes
    return frame


def _with_categories(frame: pd.DataFrame, codes: dict[str, dict[Any, str]]) -> pd.DataFrame:
    columns, partly = {name: frame[name] for name in frame}, []
    for name, labels in codes.items():
        values = sorted(frame[name].dropna().unique())
        labelled = [value for value in values if value in labels]
        if len(labelled) == len(values) > 0:
            repeats = Counter(labels[value] for value in values)
            names = [
                labels[v] if repeats[labels[v]] == 1 else f"{labels[v]} ({level_label(v)})"
                for v in values
            ]
            columns[name] = pd.Categorical(frame[name], values).rename_categories(names)
        elif labelled:
            partly.append(f"{name} ({level_label(labelled[-1])} = {labels[labelled[-1]]})")
    if partly:
        warn(
            f"Only some values have labels in {listing(partly, 5)}, so the codes were kept. If "
            "those mean missing, recode them before analysis; data.attrs['value_labels'] lists "
            "them."
        )
    return pd.DataFrame(columns)
