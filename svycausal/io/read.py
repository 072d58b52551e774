"""`read_survey`, and the checks of its arguments."""

from __future__ import annotations

import codecs
import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from svycausal.errors import (
    SvyCausalError,
    checks_keywords,
    choose,
    flag,
    number_between,
    suggestion,
    whole_number,
)
from svycausal.io.labels import finish_frame
from svycausal.io.request import GIGABYTE, Request

Missing = str | float | Sequence[str | float]


@checks_keywords
def read_survey(
    path: str | os.PathLike[str],
    *,
    columns: Sequence[str] | None = None,
    value_labels: bool = True,
    na: Missing | Mapping[str, Missing] = (),
    text: str | Sequence[str] = (),
    encoding: str | None = None,
    sep: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    layout: Mapping[str, int | Sequence[int]] | None = None,
    sheet: str | int | None = None,
    member: str | None = None,
    catalog: str | os.PathLike[str] | None = None,
    max_gb: float = 50,
) -> pd.DataFrame:
    """Read a Stata, SAS, SPSS, R, IPUMS, Parquet, Excel, delimited or fixed-width file.

    It may be compressed or zipped. Variable labels go into ``data.attrs["labels"]``, and value
    labels into ``data.attrs["value_labels"]``. Where a file can be read in two ways, the error
    names the argument that settles it. An option that the file's format cannot honour is refused.

    Parameters
    ----------
    path : str or path
        For an IPUMS extract, either the data or its .xml codebook, in one folder.
    columns : list of str, optional
        Read only these.
    value_labels : bool
        Make a category of each column whose labels cover all its values, unless they spell a
        quantity such as age. False keeps the codes.
    na : list or mapping
        More values or labels that mean missing: for every column, or as ``{"income": [77, 99]}``.
    text : str or list of str
        Columns to keep as text, such as identifiers with leading zeros.
    encoding : str, optional
        Of the file's text, by Python's name. Detected by default.
    sep : str, optional
        The delimiter. Detected by default.
    decimal : {".", ","}, optional
        The decimal mark. Detected by default.
    header : int, optional
        The line or row with the column names, counted from 1. Detected by default.
    layout : mapping, optional
        For fixed-width text: each column's first and last position, counted from 1, and any implied
        decimals, as ``{"id": (1, 6), "sex": 7, "weight": (8, 15, 2)}``.
    sheet : str or int, optional
        The worksheet, where there are several.
    member : str, optional
        The file in a zip archive, or the data set in an R or SAS transport file, where there are
        several. For both, write ``"file.rda/data"``.
    catalog : str or path, optional
        A SAS format catalogue (.sas7bcat), for the value labels.
    max_gb : float
        The limit on the file's expanded size, in gigabytes.
    """
    from svycausal.io.formats import read_contents  # here, since Arrow is slow to import

    file = _existing_file(path)
    makes_categories = flag("value_labels", value_labels)
    if sep is not None and (not isinstance(sep, str) or len(sep) != 1):
        raise SvyCausalError(f"sep={sep!r} must be one character, such as ';' or ' '.")
    if columns is not None and not _as_tuple(columns):
        raise SvyCausalError("columns= names no column. Leave it out to read them all.")
    with tempfile.TemporaryDirectory() as folder:
        request = Request(
            name=file.name,
            folder=Path(folder),
            limit=number_between("max_gb", max_gb) * GIGABYTE,
            columns=None if columns is None else list(dict.fromkeys(_as_tuple(columns))),
            na=_missing_by_column(na),
            text=_as_tuple(text),
            encoding=None if encoding is None else _codec_name(encoding),
            sep=sep,
            decimal=None if decimal is None else choose("decimal", decimal, (".", ",")),
            header=None if header is None else whole_number("header", header),
            sheet=sheet,
            member=member,
            catalog=None if catalog is None else _existing_file(catalog),
        )
        try:
            return finish_frame(read_contents(file, request, layout), request, makes_categories)
        except MemoryError:
            raise request.too_large() from None


def _as_tuple(given: Any) -> tuple[Any, ...]:
    """Return the user's values as a tuple, in which a lone string or number is one value."""
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(given)
    return (given,)


def _missing_by_column(na: Missing | Mapping[str, Missing]) -> dict[str | None, tuple[object, ...]]:
    """Return `na=` by column, with the values that apply to every column under None."""
    if isinstance(na, Mapping):
        return {column: _as_tuple(values) for column, values in na.items()}
    return {None: _as_tuple(na)}


def _codec_name(encoding: str) -> str:
    """Return Python's standard name for an encoding, with "utf-8-sig" as plain "utf-8"."""
    try:
        return codecs.lookup(encoding).name.removesuffix("-sig")
    except (LookupError, TypeError):
        raise SvyCausalError(
            f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'."
        ) from None


def _existing_file(path: object) -> Path:
    """Return the file at `path`, or raise with the nearest name in its folder."""
    if not isinstance(path, str | os.PathLike):
        raise SvyCausalError(f"read_survey takes a file's path, not a {type(path).__name__}.")
    file = Path(path).expanduser()
    if file.is_file():
        return file
    neighbours = []
    if file.parent.is_dir():
        neighbours = [entry.name for entry in file.parent.iterdir() if entry.is_file()]
    if neighbours:
        hint = suggestion(file.name, neighbours)
    else:
        hint = "Download the file first, or check the folder."
    raise SvyCausalError(f"There is no file {str(path)!r}. {hint}")
