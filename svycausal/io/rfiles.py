"""R's data files, with factors, dates and haven's labels."""

from __future__ import annotations

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, import_extra, listing
from svycausal.io.archives import opening
from svycausal.io.labels import DAY, Contents, moments
from svycausal.io.request import Request

NO_INTEGER64 = np.iinfo(np.int64).min


def read_r(file: Path, request: Request) -> Contents:
    rdata = import_extra("rdata", "io")
    is_workspace = opening(file).startswith(b"RD")
    parsed = rdata.parser.parse_data(
        file.read_bytes(), extension=".rda" if is_workspace else ".rds"
    )
    encoding = request.encoding or getattr(parsed.extra, "encoding", None) or "utf-8"
    objects = dict(_pairs(parsed.object)) if is_workspace else {request.name: parsed.object}
    tables = {
        key: own
        for key, own in objects.items()
        if "data.frame" in list(_attributes(own, encoding).get("class", ()))
    }
    if not tables:
        raise SvyCausalError(f"{request.name} holds no data frame. In R, save one with saveRDS().")
    if request.member not in tables and (request.member or len(tables) > 1):
        raise SvyCausalError(f"{request.name} holds {listing(tables)}. Choose one with member=.")
    table = tables[request.member or next(iter(tables))]
    names = list(_attributes(table, encoding)["names"])
    columns, labels, codes = {}, {}, {}
    for key in request.chosen(names):
        vector = table.value[names.index(key)]
        attributes = _attributes(vector, encoding)
        if (
            vector.info.type.name not in ("LGL", "INT", "REAL", "STR")
            or np.prod(list(attributes.get("dim", ()))[1:]) > 1
        ):
            raise SvyCausalError(
                f"In {request.name}, {key} is a list or a matrix. Leave it out with columns=."
            )
        columns[key] = _column(_values(vector, encoding), attributes, f"In {request.name}, {key}")
        if len(label := attributes.get("label", ())) == 1:
            labels[key] = str(label.iloc[0])
        if "labels" in attributes:
            codes[key] = {code: text for text, code in attributes["labels"].dropna().items()}
    return Contents(pd.DataFrame(columns), labels, codes)


def _pairs(node: Any) -> Iterator[tuple[str, Any]]:
    """The names and values of a pair list."""
    while node is not None and node.info.type.name == "LIST":
        symbol = node.tag.referenced_object or node.tag
        yield symbol.value.value.decode("utf-8", "replace"), node.value[0]
        node = node.value[1]


def _attributes(node: Any, encoding: str) -> dict[str, Any]:
    """Those that are plain vectors, each indexed by its names."""
    found = {}
    for key, vector in _pairs(node.attributes):
        if vector.info.type.name in ("INT", "REAL", "STR") and key != "row.names":
            values, names = _values(vector, encoding), dict(_pairs(vector.attributes)).get("names")
            found[key] = values.set_axis(_values(names, encoding)) if names else values
    return found


def _values(vector: Any, encoding: str) -> pd.Series:
    if vector.info.type.name == "STR":
        return pd.Series(
            [_string(each, encoding) for each in vector.value], dtype=object
        ).infer_objects()
    values = np.ma.asarray(vector.value)
    if not np.ma.is_masked(values):
        return pd.Series(values.data.astype(np.int64) if values.dtype.kind == "i" else values.data)
    return pd.Series(np.ma.filled(values.astype(float), np.nan))


def _string(node: Any, encoding: str) -> str | float:
    if node.value is None:
        return np.nan
    declared = "utf-8" if node.info.gp & 8 else "cp1252" if node.info.gp & 4 else encoding
    try:
        return node.value.decode(declared)
    except UnicodeDecodeError:
        raise SvyCausalError(
            f"The file's text is not in {declared}. Pass encoding=, such as 'cp1252'."
        ) from None


def _column(values: pd.Series, attributes: dict[str, Any], name: str) -> pd.Series:
    classes = list(attributes.get("class", ()))
    if "factor" in classes:
        levels = attributes["levels"].to_numpy()
        labelled = np.append(levels, np.nan)[values.fillna(0).to_numpy(dtype=int) - 1]
        return pd.Series(
            pd.Categorical(labelled, pd.Series(levels).dropna().unique(), "ordered" in classes)
        )
    if "Date" in classes:
        return moments(values, "1970-01-01", DAY, name)
    if "POSIXct" in classes:
        zone = next(iter(attributes.get("tzone", ())), "") or "UTC"
        return (
            moments(values, "1970-01-01", 1, name)
            .dt.tz_localize("UTC")
            .dt.tz_convert(zone)
            .dt.tz_localize(None)
        )
    if "integer64" in classes:
        whole = values.to_numpy().view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(whole.copy(), whole == NO_INTEGER64))
    if "na_range" in attributes:  # SPSS's missing codes
        values = values.mask(values.between(*attributes["na_range"]))
    return (
        values.mask(values.isin(attributes["na_values"].tolist()))
        if "na_values" in attributes
        else values
    )
