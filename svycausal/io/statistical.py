"""Stata, SAS and SPSS files, with their labels and dates."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svycausal.errors import SvyCausalError, import_extra, listing, warn
from svycausal.formula.values import intended_decimals
from svycausal.io.archives import first_bytes, last_bytes, unpack
from svycausal.io.labels import DAY, Code, Contents, to_datetimes
from svycausal.io.request import Request
from svycausal.io.transport import check_last_row, extract_data_set
from svycausal.numerics.arrays import Array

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
_STATA_START, _STATA_END = b"<stata_dta>", b"</stata_dta>"  # from Stata 13


def read_statistical(file: Path, kind: str, request: Request) -> Contents:
    """Read a Stata, SAS or SPSS file with pyreadstat's reader for this `kind`."""
    pyreadstat = import_extra("pyreadstat", "io")
    if kind == "xport":
        file = extract_data_set(file, request)
    elif kind == "dta":
        _check_stata_end(file, request)
    reader = getattr(pyreadstat, f"read_{kind}")
    _, metadata = _read_decoded(reader, file, request, quietly=True, metadataonly=True)
    if kind == "xport":
        check_last_row(file, sum(metadata.variable_storage_width.values()), request)
    wanted = request.columns_to_read(metadata.column_names)
    declared_rows = max(metadata.number_rows or 0, 0)
    request.check_memory(declared_rows * len(wanted))
    options = {"usecols": request.columns, "disable_datetime_conversion": True}
    frame, metadata = _read_decoded(reader, file, request, quietly=False, **options)
    if len(frame) < declared_rows and kind in ("dta", "sav"):
        raise request.cut_short()
    if kind == "xport" and frame.empty:
        warn(f"{request.name} has no rows. If it is cut short, download it again.")
    if kind == "dta":
        _report_lost_value_labels(file, metadata, request)
    is_old_stata = kind == "dta" and not re.match(_STATA_14_OR_LATER, first_bytes(file))
    # Such a file declares no encoding, and has been read as cp1252.
    if is_old_stata and request.encoding is None and (text := _non_ascii_text(frame, metadata)):
        if _is_misread_utf8(text):
            frame, metadata = reader(str(file), encoding="UTF-8", **options)
        else:
            _report_cp1252(request)
    frame = frame.infer_objects()  # integers with gaps arrive as objects
    for name in wanted:
        if metadata.readstat_variable_types.get(name) == "float":  # single precision, now widened
            frame[name] = _as_typed(frame[name], request.missing_values(name))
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
        value_labels = _catalogue_labels(
            formats, request.catalog, pyreadstat.read_sas7bcat, request
        )
    return Contents(frame[wanted], metadata.column_names_to_labels, value_labels)


def _as_typed(singles: pd.Series, missing: tuple[object, ...]) -> Array:
    """Return the decimals that were typed. A `missing` code may have more digits than were kept."""
    codes = np.array([code for code in missing if isinstance(code, int | float)], np.float32)
    values = singles.to_numpy(dtype=float)
    return intended_decimals(np.where(np.isin(values, codes), np.nan, values))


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


def _check_stata_end(file: Path, request: Request) -> None:
    """Refuse a file of Stata 13 or later that lacks its closing tag."""
    if first_bytes(file).startswith(_STATA_START) and _STATA_END not in last_bytes(file):
        raise request.cut_short()


def _report_lost_value_labels(file: Path, metadata: Metadata, request: Request) -> None:
    """Warn if an old Stata file, which ends with its value labels, lacks some that it names."""
    if first_bytes(file).startswith(_STATA_START):
        return
    named = metadata.variable_to_label
    if lost := [name for name, labels in named.items() if labels not in metadata.value_labels]:
        warn(
            f"{request.name} names value labels for {listing(lost, 5)}, but does not hold them. "
            "If it is cut short, download it again."
        )


def _catalogue_labels(
    formats: Mapping[str, str], catalog: Path, reader: Reader, request: Request
) -> dict[str, Mapping[Code, str]]:
    """Return each column's value labels, from the SAS format that it is displayed in."""
    unpacked, inner = unpack(catalog, replace(request, name=catalog.name, member=None))
    try:
        _, metadata = _read_decoded(reader, unpacked, inner)
    except import_extra("pyreadstat", "io").ReadstatError as error:
        raise SvyCausalError(
            f"{catalog.name} cannot be read as a SAS catalogue ({error}). If it is cut short, "
            "download it again."
        ) from error
    by_format = {_format_name(name): labels for name, labels in metadata.value_labels.items()}
    found = {name: by_format.get(_format_name(each), {}) for name, each in formats.items()}
    if not any(found.values()):
        warn(f"No column read from {request.name} has a format of {catalog.name}.")
    return found


def _format_name(display_format: str) -> str:
    """Return a SAS format's name without its width: SEXF for sexf8.0."""
    return display_format.rstrip("0123456789.").upper()
