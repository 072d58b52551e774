"""Stata, SAS and SPSS files, with their labels and dates."""

from __future__ import annotations

import mmap
import re
from pathlib import Path
from typing import Any

import pandas as pd

from svycausal.errors import SvyCausalError, import_extra, listing, warn
from svycausal.io.archives import opening
from svycausal.io.labels import DAY, Contents, moments
from svycausal.io.request import Request

# For each family of formats: a pattern, the origin, and the seconds in a unit
_STATA = ((r"%-?t[cC]", "1960-01-01", 0.001), (r"%-?t?d", "1960-01-01", DAY))
_SPSS = ((r"([AEJS]?DATE|DATETIME|YMDHMS)\d", "1582-10-14", 1),)
_SAS = (
    (r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM|[EB]8601D[TNZ]|IS8601D[TN])[\d.]*$", "1960-01-01", 1),
    (
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|WEEKDAT[EX]|WORDDAT[EX]|MONYY|NLDATE|([EB]|IS)8601DA)[\d.]*$",
        "1960-01-01",
        DAY,
    ),
)
_DATES = {"dta": _STATA, "sav": _SPSS, "por": _SPSS, "xport": _SAS, "sas7bdat": _SAS}
_TIMES = r"(D?TIME|TIMEAMPM|HHMM|TOD|([EB]|IS)8601TM)[\d.]*$"
_MEMBER = b"HEADER RECORD*******MEMB"


def read_statistical(file: Path, kind: str, request: Request) -> Contents:
    library = import_extra("pyreadstat", "io")
    if kind == "xport":
        file = _one_data_set(file, request)
    reader = getattr(library, f"read_{kind}")
    meta = _decoded(reader, file, request, quietly=True, metadataonly=True)[1]
    wanted = request.chosen(meta.column_names)
    request.check_memory(max(meta.number_rows or 0, 0) * len(wanted))
    options: dict[str, Any] = {"usecols": request.columns, "disable_datetime_conversion": True}
    frame, meta = _decoded(reader, file, request, **options)
    if (
        request.encoding is None
        and kind == "dta"
        and not re.match(rb"<stata_dta><header><release>(11[89]|12)", opening(file))
    ):
        frame, meta = _before_stata_14(frame, meta, request) or reader(
            str(file), encoding="UTF-8", **options
        )
    frame = frame.infer_objects()  # integers with gaps arrive as objects
    formats = {key: str(meta.original_variable_types.get(key)) for key in wanted}
    for key, shown in formats.items():
        for pattern, origin, seconds in _DATES[kind]:
            if re.match(pattern, shown):
                frame[key] = moments(frame[key], origin, seconds, f"In {request.name}, {key}")
        if re.match(_TIMES, shown):
            clock = moments(frame[key], "2000-01-01", 1, key)
            is_clock = frame[key].dropna().between(0, DAY, inclusive="left").all()
            frame[key] = clock.dt.time if is_clock else clock - pd.Timestamp("2000-01-01")
    codes = meta.variable_value_labels
    if request.catalog is not None:
        known = _decoded(library.read_sas7bcat, request.catalog, request)[1].value_labels
        codes = {
            key: known.get(shown.rstrip("0123456789.").upper(), {})
            for key, shown in formats.items()
        }
        if not any(codes.values()):
            warn(f"No column read from {request.name} has a format of {request.catalog.name}.")
    return Contents(frame[wanted], meta.column_names_to_labels, codes)


def _decoded(
    reader: Any, file: Path, request: Request, quietly: bool = False, **options: Any
) -> Any:
    encoding = request.encoding
    for attempt in [encoding] if encoding else [None, "cp1252"]:
        try:
            found = reader(
                str(file), **({"encoding": _iconv(attempt)} if attempt else {}), **options
            )
        except Exception as error:
            if not isinstance(error, UnicodeError) and not re.search(
                "encoding|character set", str(error)
            ):
                raise
            continue
        if attempt != encoding and not quietly:
            _report_cp1252(request)
        return found
    raise SvyCausalError(
        f"The text in {request.name} is not in {encoding or 'the encoding that it declares'}. Try "
        "another encoding=."
    )


def _iconv(encoding: str) -> str:
    """From Python's name for an encoding."""
    name = encoding.replace("iso8859", "iso-8859").replace("mac-roman", "macintosh")
    return name.replace("euc_", "euc-").upper()


def _report_cp1252(request: Request) -> None:
    warn(
        f"{request.name} does not declare its true encoding, and was read as cp1252. Pass "
        "encoding= if its text looks wrong."
    )


def _before_stata_14(
    frame: pd.DataFrame, meta: Any, request: Request
) -> tuple[pd.DataFrame, Any] | None:
    """Such a file declares no encoding. This gives None if its text is really UTF-8."""
    texts = [*meta.column_labels, *(x for own in meta.value_labels.values() for x in own.values())]
    texts += [x for key in frame if frame[key].dtype.kind == "O" for x in frame[key].unique()]
    if foreign := " ".join(x for x in texts if isinstance(x, str) and not x.isascii()):
        try:
            foreign.encode("cp1252").decode("utf-8")
            return None
        except UnicodeError:
            _report_cp1252(request)
    return frame, meta


def _one_data_set(file: Path, request: Request) -> Path:
    """A transport file may hold several, which the library would run together."""
    if file.stat().st_size % 80:
        raise SvyCausalError(
            f"The SAS transport file {request.name} is cut short. Download it again."
        )
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = [
            at
            for at in (found.start() for found in re.finditer(re.escape(_MEMBER), data))
            if not at % 80
        ]
        width = 32 if data[20:25] == b"LIBV8" else 8
        names = [data[at + 168 : at + 168 + width].decode("latin-1").strip() for at in starts]
        if len(names) < 2 and request.member is None:
            return file
        if request.member not in names:
            raise SvyCausalError(f"{request.name} holds {listing(names)}. Choose one with member=.")
        k, target = names.index(request.member), request.folder / "data set"
        target.write_bytes(data[: starts[0]] + data[starts[k] : [*starts, len(data)][k + 1]])
    return target
