"""Finding out what a file is, and handing it to its reader."""

from __future__ import annotations

import re
from collections.abc import Mapping
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from svycausal.errors import SvyCausalError, listing
from svycausal.io.archives import first_bytes, unpack
from svycausal.io.excel import read_excel
from svycausal.io.fixed import MORTALITY_FILE, checked_layout, read_mortality, read_with_layout
from svycausal.io.ipums import find_extract, read_ipums
from svycausal.io.labels import Contents
from svycausal.io.request import Request
from svycausal.io.rfiles import read_r
from svycausal.io.spelling import respelt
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
    ".dta": "dta", ".xpt": "xport", ".xport": "xport", ".ssp": "xport",
    ".sas7bdat": "sas7bdat", ".sav": "sav",
    ".zsav": "sav", ".por": "por", ".parquet": "parquet", ".pq": "parquet", ".rds": "R",
    ".rda": "R", ".rdata": "R",
}  # fmt: skip
_UNSUPPORTED_SUFFIXES = (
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
_PARSED_AS_TEXT = ("text", "excel", "fixed-width", "IPUMS")
_CPORT = (b"**COMPRESSED** ", b"LIB CONTROL ")
# The options that each kind of file can honour
_OPTIONS = {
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
    """Unpack a file, find its kind, and read it with that kind's reader."""
    extract = find_extract(file) if layout is None else None
    if extract is not None:
        kind = "IPUMS"
    else:
        file, request = unpack(file, request)
        kind = _detect_kind(file, request.name)
    mortality_survey = _mortality_survey(request.name)
    if kind == "text" and (layout is not None or mortality_survey):
        kind = "fixed-width"
    _refuse_unused_options(kind, request, layout)
    try:
        if extract is not None:
            contents = read_ipums(extract.codebook, extract.data, request)
        elif layout is not None:
            contents = read_with_layout(file, checked_layout(layout), request)
        elif kind == "fixed-width" and mortality_survey:
            contents = read_mortality(file, mortality_survey, request)
        else:
            contents = _read_kind(file, kind, request)
    except (SvyCausalError, MemoryError, Warning):
        raise
    except Exception as error:  # each library has errors of its own
        raise SvyCausalError(
            f"{request.name} cannot be read as {kind} ({error}). If it is damaged or cut short, "
            "download it again. If its own program opens it, save it from there in another format."
        ) from error
    return respelt(contents, request.text, is_trimmed=kind in _PARSED_AS_TEXT)


def _read_kind(file: Path, kind: str, request: Request) -> Contents:
    """Read a file that describes its own columns."""
    if kind == "text":
        return Contents(read_text(file, request))
    if kind == "excel":
        return Contents(read_excel(file, request))
    if kind == "parquet":
        return _read_parquet(file, request)
    if kind == "R":
        return read_r(file, request)
    return read_statistical(file, kind, request)


def _mortality_survey(name: str) -> str | None:
    """Return the survey, NHANES or NHIS, if this is the name of a linked mortality file."""
    match = MORTALITY_FILE.match(name)
    if match and name.lower().endswith(".dat"):
        return match[1]
    return None


def _detect_kind(file: Path, name: str) -> str:
    """Return the kind of file that its first bytes show, or failing that its suffix.

    The bytes come first because some agencies name delimited text .xls.
    """
    start = first_bytes(file)
    suffix = Path(name).suffix.lower()
    if not start:
        raise SvyCausalError(f"{name} is empty. Download or save it again.")
    if start.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise SvyCausalError(
            f"{name} is a web page, as a failed download leaves. Download it again."
        )
    if start.startswith(_CPORT):
        raise SvyCausalError(
            f"{name} is a SAS CPORT file, which only SAS can open. Download the Stata, text or "
            "XPORT version if there is one, or convert it with PROC CIMPORT."
        )
    for signature, kind in _SIGNATURES.items():
        if re.match(signature, start):
            return kind
    if suffix in _UNSUPPORTED_SUFFIXES:
        if suffix == ".sas7bcat":
            advice = "Pass it as catalog=, with the data."
        else:
            advice = "Save it as .csv, .dta or .parquet."
        raise SvyCausalError(f"read_survey does not read {suffix} files such as {name}. {advice}")
    return _SUFFIXES.get(suffix, "text")


def _refuse_unused_options(kind: str, request: Request, layout: object) -> None:
    """Raise if the user gave an option that this kind of file cannot honour."""
    given = {**vars(request), "layout": layout}
    if kind in ("parquet", "excel") and request.encoding == "utf-8":  # which is how they hold text
        del given["encoding"]
    all_options = dict.fromkeys(option for options in _OPTIONS.values() for option in options)
    unused = [
        f"{option}="
        for option in all_options
        if given.get(option) is not None and option not in _OPTIONS[kind]
    ]
    if unused:
        raise SvyCausalError(
            f"{request.name} is read as {kind}, for which {listing(unused)} has no meaning. Leave "
            "it out."
        )


def _read_parquet(file: Path, request: Request) -> Contents:
    """Read a Parquet file, with any labels that pandas saved from a frame's `attrs`."""
    with pa.parquet.ParquetFile(file) as source:
        schema = source.schema_arrow
        row_count = source.metadata.num_rows
    request.check_memory(row_count * len(request.columns_to_read(schema.names)))
    frame = pd.read_parquet(file, columns=request.columns)
    for field in schema:
        if pa.types.is_date(field.type) and field.name in frame:
            frame[field.name] = frame[field.name].astype("datetime64[us]")
    labels = frame.attrs.pop("labels", {})
    saved_value_labels = frame.attrs.pop("value_labels", {})
    value_labels = {}
    for name, code_labels in saved_value_labels.items():
        if name not in frame:
            continue
        if frame[name].dtype.kind in "iuf":  # JSON turned the codes into text
            code_labels = {float(code): label for code, label in code_labels.items()}
        value_labels[name] = code_labels
    return Contents(frame, labels, value_labels, has_final_types=True)
