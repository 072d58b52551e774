"""IPUMS extracts: a data file with its DDI codebook beside it."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from svycausal.errors import SvyCausalError, import_extra, warn
from svycausal.io.archives import COMPRESSED, opening, unpacked
from svycausal.io.fixed import Field, read_fixed
from svycausal.io.labels import Contents
from svycausal.io.request import Request
from svycausal.io.text import read_text

LARGEST_CODEBOOK = 2 * 10**8  # bytes
_SPECIAL_CODE = re.compile(r"^(?:Codes)?\s*(-?\d+(?:\.\d+)?)\s*=\s*(\S.*)$", re.MULTILINE)


def extract_of(file: Path) -> tuple[Path, Path] | None:
    """The codebook and the data, given either. Only fixed-width data needs its codebook."""
    stem, _, suffix = COMPRESSED.sub("", file.name).rpartition(".")
    if suffix.lower() not in ("xml", "dat"):
        return None
    beside = {each.name.lower(): each for each in file.parent.iterdir()}
    codebook = beside.get(f"{stem}.xml".lower())
    if codebook is None or b"codeBook" not in opening(codebook, 4096):
        return None
    if suffix.lower() == "dat":
        return codebook, file
    for ending in (".dat", ".dat.gz", ".dat.bz2", ".dat.xz", ".csv", ".csv.gz"):
        if data := beside.get(f"{stem}{ending}".lower()):
            return codebook, data
    raise SvyCausalError(
        f"{file.name} is a codebook. Put its data, {stem}.dat.gz, in the same folder."
    )


def read_ipums(codebook: Path, data: Path, request: Request) -> Contents:
    root = _parsed(codebook)
    texts: list[str] = []
    layout, codes = {}, {}
    for variable in root.iterfind(".//{*}dataDscr/{*}var"):
        key, place, form = (
            variable.get("name") or variable.get("ID"),
            *map(variable.find, ("{*}location", "{*}varFormat")),
        )
        first, last = (
            (0, 0) if place is None else (int(place.get(end, 0)) for end in ("StartPos", "EndPos"))
        )
        label, kinds = (
            variable.findtext("{*}labl", "").strip(),
            tuple(variable.get("rectype", "").split()),
        )
        layout[key] = Field(first, last, int(variable.get("dcml") or 0), label, kinds)
        is_text = form is not None and form.get("type") == "character"
        codes[key], texts = _value_labels(variable, is_text), texts + [key] * is_text
    file, request = unpacked(data, replace(request, name=data.name))
    charset = next((each.get("charset") for each in root.iterfind(".//{*}fileType")), None)
    request = replace(request, text=(*request.text, *texts), encoding=request.encoding or charset)
    if request.name.lower().endswith(".csv"):
        return Contents(
            read_text(file, request), {key: field.label for key, field in layout.items()}, codes
        )
    if not layout or not all(1 <= field.first <= field.last for field in layout.values()):
        raise SvyCausalError(
            f"{codebook.name} does not give every variable's position. Download it again."
        )
    is_hierarchical = root.find(".//{*}fileStrc[@type='hierarchical']") is not None
    if not is_hierarchical:
        _check_width(file, max(field.last for field in layout.values()), request, codebook)
        layout = {key: field._replace(record_types=()) for key, field in layout.items()}
        return replace(read_fixed(file, layout, request), value_labels=codes)
    first_type = opening(file)[layout["RECTYPE"].first - 1 : layout["RECTYPE"].last].decode()
    if not any(first_type in field.record_types for field in layout.values()):
        raise SvyCausalError(
            f"{codebook.name} does not describe the records of {data.name}. Ask IPUMS for a "
            "rectangular extract."
        )
    warn(
        f"{data.name} is hierarchical: each row is one kind of record, as RECTYPE says, and has "
        "only that kind's variables. Merge them by their identifiers, or ask IPUMS for a "
        "rectangular "
        "extract."
    )
    return replace(read_fixed(file, layout, request, "RECTYPE"), value_labels=codes)


def _parsed(codebook: Path) -> Any:
    """The codebook is untrusted, so it may define no entities and fetch nothing."""
    library = import_extra("defusedxml.ElementTree", "io")
    if codebook.stat().st_size > LARGEST_CODEBOOK:
        raise SvyCausalError(
            f"{codebook.name} is over the limit of {LARGEST_CODEBOOK // 10**6} MB for a codebook."
        )
    try:
        return library.parse(codebook, forbid_dtd=True).getroot()
    except (library.ParseError, ValueError) as error:
        raise SvyCausalError(
            f"{codebook.name} is no plain XML codebook ({error}). Download it again from IPUMS."
        ) from None


def _value_labels(variable: Any, is_text: bool) -> dict[Any, str]:
    """With a continuous variable's missing codes, which IPUMS lists in its prose."""
    pairs = [
        (each.findtext("{*}catValu", ""), each.findtext("{*}labl", ""))
        for each in variable.iterfind("{*}catgry")
    ]
    pairs = pairs or _SPECIAL_CODE.findall(variable.findtext("{*}codInstr", ""))
    if is_text:
        return {code.strip(): label.strip() for code, label in pairs}
    numeric = (
        (code.strip(), label.strip())
        for code, label in pairs
        if re.fullmatch(r"\s*-?\d+(\.\d+)?\s*", code)
    )
    return {float(code) if "." in code else int(code): label for code, label in numeric}


def _check_width(file: Path, width: int, request: Request, codebook: Path) -> None:
    with file.open("rb") as stream:
        first = len(stream.readline().rstrip(b"\r\n"))
        stream.seek(max(file.stat().st_size - 2 * width - 4, 0))
        last = len(stream.read().rstrip(b"\r\n\x1a").splitlines()[-1])
    if first != width or last < width:
        raise SvyCausalError(
            f"{request.name} has a line of {first if first != width else last} characters, where "
            f"{codebook.name} describes {width}. They come from different extracts, or the data is "
            "cut short."
        )
