"""Compressed files and zip archives. Names in an archive are never used as paths."""

from __future__ import annotations

import bz2
import gzip
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any, BinaryIO

from svycausal.errors import SvyCausalError, listing, suggestion
from svycausal.io.request import Request

DEEPEST = 4
CHUNK = 2**24
COMPRESSED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)
_OPENERS: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open, rb"BZh\d1AY": bz2.open, rb"\xfd7zXZ": lzma.open,
}  # fmt: skip
_TABLES = re.compile(
    r"\.(dta|xpt|xport|sas7bdat|z?sav|por|parquet|pq|xls[xmb]?|ods|rds|rda|rdata|csv|tsv|tab|txt|dat|zip)$"
)
_ABOUT = re.compile(r"read_?me|licen[sc]e|citation")


def opening(file: Path, size: int = 512) -> bytes:
    with file.open("rb") as stream:
        return stream.read(size)


def unpacked(file: Path, request: Request) -> tuple[Path, Request]:
    """The file inside any archives. The request gets its name, and loses a used `member`."""
    for _ in range(DEEPEST):
        start, target = (
            opening(file),
            request.folder / f"unpacked{len(list(request.folder.iterdir()))}",
        )
        opener = next((each for mark, each in _OPENERS.items() if re.match(mark, start)), None)
        try:
            if opener is not None:
                with file.open("rb") as packed, opener(packed) as source:
                    _copy(source, target, request, packed, file.stat().st_size)
                request = replace(request, name=COMPRESSED.sub("", request.name))
            elif start.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(file) as archive:
                    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):  # a workbook
                        request.check_size(sum(each.file_size for each in archive.infolist()))
                        return file, request
                    name, member = _choose(archive, request)
                    request.check_size(archive.getinfo(name).file_size)
                    with archive.open(name) as source:
                        _copy(source, target, request)
                request = replace(request, name=PurePosixPath(name).name, member=member)
            else:
                request.check_size(file.stat().st_size)
                return file, request
        except (
            OSError,
            EOFError,
            RuntimeError,
            zipfile.BadZipFile,
            zlib.error,
            lzma.LZMAError,
        ) as error:
            raise SvyCausalError(
                f"{request.name} cannot be unpacked ({error}). Unpack it yourself, or download it "
                "again."
            ) from error
        file = target
    raise SvyCausalError(
        f"{request.name} is packed more than {DEEPEST - 1} times over. Unpack it yourself."
    )


def _copy(
    source: Any, target: Path, request: Request, packed: BinaryIO | None = None, size: int = 0
) -> None:
    with target.open("wb") as stream:
        while chunk := source.read(CHUNK):
            stream.write(chunk)
            # At the rate so far, halved to be sure, so that a vast file is refused at once
            projected = stream.tell() * size / packed.tell() / 2 if packed else 0
            request.check_size(max(stream.tell(), projected))


def _choose(archive: zipfile.ZipFile, request: Request) -> tuple[str, str | None]:
    """A member's name, and what is left of `member=` for an archive or data set inside it."""
    paths = (PurePosixPath(name) for name in archive.namelist() if not name.endswith("/"))
    files = [
        str(path)
        for path in paths
        if not path.name.startswith(".") and "__MACOSX" not in path.parts
    ]
    if (member := request.member) is not None:
        for outer, inner in ((member, None), member.rpartition("/")[::2]):
            if (
                len(found := [each for each in files if outer in (each, PurePosixPath(each).name)])
                == 1
            ):
                return found[0], inner
        raise SvyCausalError(
            f"{request.name} has no single file {member!r}. {suggestion(member, files)}"
        )
    tables = [each for each in files if _TABLES.search(COMPRESSED.sub("", each.lower()))]
    tables = [
        each for each in tables if not _ABOUT.search(PurePosixPath(each).name.lower())
    ] or tables
    # A .txt beside a binary table is documentation. Beside other text, it may be the data.
    binary = [
        each
        for each in tables
        if not each.lower().endswith((".txt", ".csv", ".tsv", ".tab", ".dat"))
    ]
    likely = [each for each in tables if not (binary and each.lower().endswith(".txt"))] or files
    if len(likely) != 1:
        raise SvyCausalError(
            f"{request.name} holds {listing(likely) or 'no file'}. Choose one with member=."
        )
    return likely[0], None
