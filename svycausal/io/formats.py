"""Finding out what a file is, and handing it to its reader."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from svycausal.errors import SvyCausalError, listing
from svycausal.io.archives import opening, unpacked
from svycausal.io.excel import read_excel
from svycausal.io.fixed import MORTALITY, checked_layout, read_fixed, read_mortality
from svycausal.io.ipums import extract_of, read_ipums
from svycausal.io.labels import Contents
from svycausal.io.request import Request
from svycausal.io.rfiles import read_r
from svycausal.io.statistical import read_statistical
from svycausal.io.text import read_text

_SIGNATURES = {
    rb"HEADER RECORD\*{7}LIB": "xport",
    rb"<stata_dta>": "dta",
    rb"\$FL[23]": "sav",
    rb"PAR1": "parquet",
    rb"\xd0\xcf\x11\xe0|PK\x03\x04": "excel",
    rb"\x00{12}\xc2\xea\x81\x60": "sas7bdat",
    rb"RD[XAB][23]\r?\n|X\n\x00\x00\x00[\x02\x03]": "R",
}
_SUFFIXES = {
    ".dta": "dta", ".xpt": "xport", ".xport": "xport", ".sas7bdat": "sas7bdat", ".sav": "sav",
    ".zsav": "sav", ".por": "por", ".parquet": "parquet", ".pq": "parquet", ".rds": "R",
    ".rda": "R", ".rdata": "R",
}  # fmt: skip
_UNSUPPORTED = (
    ".json",
    ".pdf",
    ".html",
    ".xml",
    ".pkl",
    ".7z",
    ".rar",
    ".tar",
    ".zst",
    ".sas7bcat",
)
_OPTIONS = {  # that each kind of file can honour
    "text": ("encoding", "sep", "decimal", "header"),
    "excel": ("decimal", "header", "sheet"),
    "fixed-width": ("encoding", "decimal", "layout"),
    "IPUMS": ("encoding",),
    "parquet": (),
    "R": ("encoding", "member"),
    "xport": ("encoding", "member", "catalog"),
    "sas7bdat": ("encoding", "catalog"),
    **dict.fromkeys(("dta", "sav", "por"), ("encoding",)),
}


def read_contents(file: Path, request: Request, layout: Mapping[str, object] | None) -> Contents:
    kind, extract = "IPUMS", extract_of(file) if layout is None else None
    if extract is None:
        file, request = unpacked(file, request)
        kind = _kind(file, request.name)
    mortality = MORTALITY.match(request.name) if request.name.lower().endswith(".dat") else None
    kind = "fixed-width" if kind == "text" and (layout is not None or mortality) else kind
    _refuse_unused(kind, request, layout)
    try:
        if extract is not None:
            return read_ipums(*extract, request)
        if layout is not None:
            return read_fixed(file, checked_layout(layout), request)
        if kind == "fixed-width" and mortality:
            return read_mortality(file, mortality[1], request)
        if kind in ("text", "excel"):
            return Contents((read_text if kind == "text" else read_excel)(file, request))
        if kind in ("parquet", "R"):
            return (read_r if kind == "R" else _read_parquet)(file, request)
        return read_statistical(file, kind, request)
    except (SvyCausalError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has errors of its own
        raise SvyCausalError(
            f"{request.name} cannot be read as {kind} ({error}). If it is damaged or cut short, "
            "download it again. If its own program opens it, save it from there in another format."
        ) from error


def _kind(file: Path, name: str) -> str:
    """The contents decide, and failing that the suffix. Some agencies name delimited text .xls."""
    start, suffix = opening(file), Path(name).suffix.lower()
    if not start:
        raise SvyCausalError(f"{name} is empty. Download or save it again.")
    if start.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise SvyCausalError(
            f"{name} is a web page, as a failed download leaves. Download it again."
        )
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, start):
            return kind
    if suffix in _UNSUPPORTED:
        advice = (
            "Pass it as catalog=, with the data."
            if suffix == ".sas7bcat"
            else "Save it as .csv, .dta or .parquet."
        )
        raise SvyCausalError(f"read_survey does not read {suffix} files such as {name}. {advice}")
    return _SUFFIXES.get(suffix, "text")


def _refuse_unused(kind: str, request: Request, layout: object) -> None:
    given = {**vars(request), "layout": layout}
    if kind in ("parquet", "excel") and request.encoding == "utf-8":  # which is how they hold text
        del given["encoding"]
    options = dict.fromkeys(option for own in _OPTIONS.values() for option in own)
    if unused := [f"{x}=" for x in options if given.get(x) is not None and x not in _OPTIONS[kind]]:
        raise SvyCausalError(
            f"{request.name} is read as {kind}, for which {listing(unused)} has no meaning. Leave "
            "it out."
        )


def _read_parquet(file: Path, request: Request) -> Contents:
    with pa.parquet.ParquetFile(file) as source:
        schema, rows = source.schema_arrow, source.metadata.num_rows
    request.check_memory(rows * len(request.chosen(schema.names)))
    frame = pd.read_parquet(file, columns=request.columns)
    for field in schema:
        if pa.types.is_date(field.type) and field.name in frame:
            frame[field.name] = frame[field.name].astype("datetime64[us]")
    stored, frame.attrs = frame.attrs, {}
    labels, codes = stored.pop("labels", {}), stored.pop("value_labels", {})
    frame.attrs = stored
    # JSON turned the codes into text.
    codes = {
        key: {float(code): text for code, text in own.items()}
        if frame[key].dtype.kind in "iuf"
        else own
        for key, own in codes.items()
        if key in frame
    }
    return Contents(frame, labels, codes, is_coded=True)
