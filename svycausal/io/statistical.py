"""Stata, SAS and SPSS files, with their labels and dates."""

from __future__ import annotations

import mmap
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from svycausal.errors import SvyCausalError, import_extra, listing, warn
from svycausal.io.archives import first_bytes
from svycausal.io.labels import DAY, Contents, to_datetimes
from svycausal.io.request import Request

Metadata = Any  # pyreadstat's description of a file
Reader = Callable[..., tuple[pd.DataFrame, Metadata]]


class _DateFormat(NamedTuple):
    """A family of display formats, whose values count units since an origin."""

    pattern: str
    origin: str
    unit_seconds: float


_STATA_DATES = (
    _DateFormat(r"%-?t[cC]", "1960-01-01", 0.001),
    _DateFormat(r"%-?t?d", "1960-01-01", DAY),
)
_SPSS_DATES = (_DateFormat(r"([AEJS]?DATE|DATETIME|YMDHMS)\d", "1582-10-14", 1),)
_SAS_DATES = (
    _DateFormat(
        r"(DATETIME|DATEAMPM|MDYAMPM|NLDATM|[EB]8601D[TNZ]|IS8601D[TN])[\d.]*$", "1960-01-01", 1
    ),
    _DateFormat(
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|WEEKDAT[EX]|WORDDAT[EX]|MONYY|NLDATE|([EB]|IS)8601DA)[\d.]*$",
        "1960-01-01",
        DAY,
    ),
)
_DATE_FORMATS = {
    "dta": _STATA_DATES,
    "sav": _SPSS_DATES,
    "por": _SPSS_DATES,
    "xport": _SAS_DATES,
    "sas7bdat": _SAS_DATES,
}
_TIME_FORMAT = r"(D?TIME|TIMEAMPM|HHMM|TOD|([EB]|IS)8601TM)[\d.]*$"
_STATA_14_OR_LATER = rb"<stata_dta><header><release>(11[89]|12)"

# A SAS transport file is made of records, and each data set starts with this header.
_RECORD_BYTES = 80
_MEMBER_HEADER = b"HEADER RECORD*******MEMB"
_MEMBER_NAME_OFFSET = 168


def read_statistical(file: Path, kind: str, request: Request) -> Contents:
    """Read a Stata, SAS or SPSS file with pyreadstat's reader for this `kind`."""
    pyreadstat = import_extra("pyreadstat", "io")
    if kind == "xport":
        file = _extract_data_set(file, request)
    reader = getattr(pyreadstat, f"read_{kind}")
    _, metadata = _read_decoded(reader, file, request, quietly=True, metadataonly=True)
    wanted = request.columns_to_read(metadata.column_names)
    request.check_memory(max(metadata.number_rows or 0, 0) * len(wanted))
    options = {"usecols": request.columns, "disable_datetime_conversion": True}
    frame, metadata = _read_decoded(reader, file, request, quietly=False, **options)
    is_old_stata = kind == "dta" and not re.match(_STATA_14_OR_LATER, first_bytes(file))
    # Such a file declares no encoding, and has been read as cp1252.
    if is_old_stata and request.encoding is None and (text := _non_ascii_text(frame, metadata)):
        if _is_misread_utf8(text):
            frame, metadata = reader(str(file), encoding="UTF-8", **options)
        else:
            _report_cp1252(request)
    frame = frame.infer_objects()  # integers with gaps arrive as objects
    formats = {name: str(metadata.original_variable_types.get(name)) for name in wanted}
    for name, display_format in formats.items():
        for date in _DATE_FORMATS[kind]:
            if re.match(date.pattern, display_format):
                subject = f"In {request.name}, {name}"
                frame[name] = to_datetimes(frame[name], date.origin, date.unit_seconds, subject)
        if re.match(_TIME_FORMAT, display_format):
            frame[name] = _to_times(frame[name], name)
    value_labels = metadata.variable_value_labels
    if request.catalog is not None:
        _, catalog = _read_decoded(pyreadstat.read_sas7bcat, request.catalog, request)
        value_labels = {
            name: catalog.value_labels.get(display_format.rstrip("0123456789.").upper(), {})
            for name, display_format in formats.items()
        }
        if not any(value_labels.values()):
            warn(f"No column read from {request.name} has a format of {request.catalog.name}.")
    return Contents(frame[wanted], metadata.column_names_to_labels, value_labels)


def _to_times(seconds: pd.Series, name: str) -> pd.Series:
    """Turn seconds into times of day if all lie within a day, and otherwise into durations."""
    any_midnight = "2000-01-01"
    datetimes = to_datetimes(seconds, any_midnight, 1, name)
    if seconds.dropna().between(0, DAY, inclusive="left").all():
        return datetimes.dt.time
    return datetimes - pd.Timestamp(any_midnight)


def _read_decoded(
    reader: Reader, file: Path, request: Request, quietly: bool = False, **options: object
) -> tuple[pd.DataFrame, Metadata]:
    """Call `reader` with the user's encoding; or with the file's own, and failing that cp1252."""
    attempts = [request.encoding] if request.encoding else [None, "cp1252"]
    for encoding in attempts:
        encoding_option = {"encoding": _iconv_name(encoding)} if encoding else {}
        try:
            frame, metadata = reader(str(file), **encoding_option, **options)
        except Exception as error:
            if isinstance(error, UnicodeError) or re.search("encoding|character set", str(error)):
                continue
            raise
        if encoding != request.encoding and not quietly:
            _report_cp1252(request)
        return frame, metadata
    expected = request.encoding or "the encoding that it declares"
    raise SvyCausalError(f"The text in {request.name} is not in {expected}. Try another encoding=.")


def _iconv_name(encoding: str) -> str:
    """Translate Python's name for an encoding into iconv's, which pyreadstat takes."""
    name = encoding.replace("iso8859", "iso-8859").replace("mac-roman", "macintosh")
    return name.replace("euc_", "euc-").upper()


def _report_cp1252(request: Request) -> None:
    """Warn that the file's encoding was guessed."""
    warn(
        f"{request.name} does not declare its true encoding, and was read as cp1252. Pass "
        "encoding= if its text looks wrong."
    )


def _non_ascii_text(frame: pd.DataFrame, metadata: Metadata) -> str:
    """Join all the labels and distinct text values that are not plain ASCII."""
    texts = list(metadata.column_labels)
    for code_labels in metadata.value_labels.values():
        texts.extend(code_labels.values())
    for name in frame:
        if frame[name].dtype.kind == "O":
            texts.extend(frame[name].unique())
    return " ".join(text for text in texts if isinstance(text, str) and not text.isascii())


def _is_misread_utf8(text: str) -> bool:
    """Return whether text that was decoded as cp1252 is really UTF-8."""
    try:
        text.encode("cp1252").decode("utf-8")
    except UnicodeError:
        return False
    return True


def _extract_data_set(file: Path, request: Request) -> Path:
    """Return a SAS transport file that holds only the wanted data set.

    A file may hold several, which pyreadstat would run together.
    """
    if file.stat().st_size % _RECORD_BYTES:
        raise SvyCausalError(
            f"The SAS transport file {request.name} is cut short. Download it again."
        )
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = [
            header.start()
            for header in re.finditer(re.escape(_MEMBER_HEADER), data)
            if header.start() % _RECORD_BYTES == 0
        ]
        name_width = 32 if data[20:25] == b"LIBV8" else 8
        names = []
        for start in starts:
            name_start = start + _MEMBER_NAME_OFFSET
            names.append(data[name_start : name_start + name_width].decode("latin-1").strip())
        if len(names) < 2 and request.member is None:
            return file
        if request.member not in names:
            raise SvyCausalError(f"{request.name} holds {listing(names)}. Choose one with member=.")
        chosen = names.index(request.member)
        ends = [*starts[1:], len(data)]
        library_header = data[: starts[0]]
        target = request.folder / "data set"
        target.write_bytes(library_header + data[starts[chosen] : ends[chosen]])
    return target
