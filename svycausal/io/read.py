"""`read_survey`: find out what a file is, and hand it to its reader."""

from __future__ import annotations

import gzip
import os
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO

import pandas as pd

from svycausal.errors import (
    SvyCausalError,
    checks_keywords,
    choose,
    flag,
    import_extra,
    listing,
    suggestion,
    whole_number,
)
from svycausal.io.cells import Layout
from svycausal.io.excel import read_excel
from svycausal.io.statistical import read_statistical
from svycausal.io.text import read_text

_SIGNATURES = {
    b"HEADER RECORD*******LIB": "xport",
    b"<stata_dta>": "dta",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"PAR1": "parquet",
    b"\xd0\xcf\x11\xe0": "excel",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
_SUFFIXES = {
    ".dta": "dta", ".xpt": "xport", ".xport": "xport", ".sas7bdat": "sas7bdat", ".sav": "sav",
    ".zsav": "sav", ".por": "por", ".parquet": "parquet", ".pq": "parquet", ".xlsx": "excel",
    ".xlsm": "excel", ".xls": "excel", ".csv": "text", ".tsv": "text", ".tab": "text",
    ".txt": "text", ".dat": "text",
}  # fmt: skip
_UNSUPPORTED = (".rda", ".rdata", ".rds", ".json", ".pdf", ".ods", ".html", ".xml", ".pkl")
_DEEPEST_ARCHIVE = 3


@checks_keywords
def read_survey(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    value_labels: bool = True,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    na: Sequence[str] = (),
    sheet: str | int | None = None,
    member: str | None = None,
) -> pd.DataFrame:
    """Read a Stata, SAS, SPSS, Parquet, Excel or delimited text file, also gzipped or zipped.

    Variable labels go into ``data.attrs["labels"]``, and value labels into
    ``data.attrs["value_labels"]``. Where a file can be read in two ways, the error names the
    argument that settles it.

    Parameters
    ----------
    columns : list of str, optional
        Keep only these.
    value_labels : bool
        Make a category of each column whose labels cover all its values. False keeps the codes.
    encoding, sep, decimal : str, optional
        The text encoding, the delimiter, and the decimal mark, "." or ",". Detected by default.
    header : int, optional
        The line or row with the column names, counted from 1. Detected by default.
    na : list of str
        More spellings of a missing value in text and Excel files, beside blank, "NA" and ".".
    sheet, member : str, optional
        The worksheet, or the file inside a zip archive, where there are several.
    """
    if not isinstance(path, str | os.PathLike):
        raise SvyCausalError(f"read_survey takes a file's path, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    if not file.is_file():
        neighbours = (
            [each.name for each in file.parent.iterdir() if each.is_file()]
            if file.parent.is_dir()
            else []
        )
        hint = (
            suggestion(file.name, neighbours)
            if neighbours
            else "Download the file first, or check the folder."
        )
        raise SvyCausalError(f"There is no file {str(path)!r}. {hint}")
    layout = Layout(
        None if decimal is None else choose("decimal", decimal, (".", ",")),
        None if header is None else whole_number("header", header),
        tuple(map(str, [na] if isinstance(na, str | int) else na)),
    )
    wanted = None if columns is None else [columns] if isinstance(columns, str) else list(columns)
    with tempfile.TemporaryDirectory() as folder:
        file, name = _unpacked(file, Path(folder), member)
        kind = _kind(file, name)
        try:
            if kind == "text":
                frame = read_text(file, name, layout, encoding, sep)
            elif kind == "excel":
                frame = read_excel(file, name, layout, sheet)
            elif kind == "parquet":
                import_extra("pyarrow", "io")
                frame = pd.read_parquet(file)
            else:
                frame = read_statistical(
                    file, kind, wanted, flag("value_labels", value_labels), encoding
                )
        except (SvyCausalError, MemoryError):
            raise
        except Exception as error:  # each library has errors of its own for a damaged file
            raise SvyCausalError(
                f"{name} cannot be read as a {kind} file ({error}). It may be damaged or cut "
                "short, so download or save it again."
            ) from error
    for column in wanted or ():
        if column not in frame.columns:
            raise SvyCausalError(
                f"{name} has no column {column!r}. {suggestion(column, frame.columns)}"
            )
    return frame if wanted is None else frame[wanted]


def _opening(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(64)


def _kind(file: Path, name: str) -> str:
    """The contents decide, and failing that the suffix."""
    opening, suffix = _opening(file), Path(name).suffix.lower()
    if not opening:
        raise SvyCausalError(f"{name} is empty. Download or save it again.")
    if opening.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        raise SvyCausalError(
            f"{name} is a web page, as a failed download leaves. Download it again."
        )
    for signature, kind in _SIGNATURES.items():
        if opening.startswith(signature):
            return kind
    if opening.startswith(b"PK\x03\x04"):
        return "excel"
    if suffix in _UNSUPPORTED:
        raise SvyCausalError(
            f"read_survey does not read {suffix} files. Save {name} as .csv, .dta or .parquet."
        )
    kind = _SUFFIXES.get(suffix, "text")
    return "text" if kind == "excel" else kind  # some agencies name delimited text .xls


def _unpacked(file: Path, folder: Path, member: str | None) -> tuple[Path, str]:
    """The file inside any archives, and its name. Names in an archive are never used as paths."""
    name = file.name
    for depth in range(_DEEPEST_ARCHIVE):
        opening, target = _opening(file), folder / str(depth)
        try:
            if opening.startswith(b"\x1f\x8b"):
                name = name[:-3] if name.lower().endswith(".gz") else name
                with gzip.open(file) as source:
                    _copy(source, target)
            elif opening.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(file) as archive:
                    if "[Content_Types].xml" in archive.namelist() or name.lower().endswith(".ods"):
                        break
                    name = _choose_member(archive, name, member)
                    with archive.open(name) as inner:
                        _copy(inner, target)
            else:
                break
        except (OSError, EOFError, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
            raise SvyCausalError(
                f"{name} cannot be unpacked ({error}). Unpack it yourself, or download it again."
            ) from error
        file = target
    return file, name


def _copy(source: IO[bytes] | gzip.GzipFile, target: Path) -> None:
    with target.open("wb") as stream:
        shutil.copyfileobj(source, stream)


def _choose_member(archive: zipfile.ZipFile, name: str, member: str | None) -> str:
    files = [
        n
        for n in archive.namelist()
        if not n.endswith("/") and not Path(n).name.startswith(".") and "__MACOSX" not in n
    ]
    if member is not None:
        found = [each for each in files if member in (each, Path(each).name)]
        if len(found) != 1:
            raise SvyCausalError(
                f"{name} has no single file {member!r}. {suggestion(member, files)}"
            )
        return found[0]
    tables = [each for each in files if Path(each.lower().removesuffix(".gz")).suffix in _SUFFIXES]
    likely = [each for each in tables if not each.lower().endswith(".txt")] or tables or files
    if len(likely) != 1:
        raise SvyCausalError(
            f"{name} holds {listing(likely) or 'no file'}. Choose one with member=."
        )
    return likely[0]
