"""Compressed files and zip archives. Names in an archive are never used as paths."""

from __future__ import annotations

import bz2
import gzip
import io
import lzma
import posixpath
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import IO, NamedTuple

from svycausal.errors import SvyCausalError, listing, suggestion
from svycausal.io.request import Request

MOST_LAYERS = 4  # the file itself, and the archives around it
CHUNK_BYTES = 2**24
COMPRESSED = re.compile(r"\.(gz|bz2|xz)$", re.IGNORECASE)

_Decompressor = Callable[[IO[bytes]], io.BufferedIOBase]
_DECOMPRESSORS: dict[bytes, _Decompressor] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}
_UNPACKING_ERRORS = (
    OSError,
    EOFError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    lzma.LZMAError,
)
_BINARY_TABLE = re.compile(r"\.(dta|xpt|xport|ssp|sas7bdat|z?sav|por|parquet|pq|rds|rda|rdata)$")
_OTHER_TABLE = re.compile(r"\.(xls[xmb]?|ods|csv|tsv|tab|txt|dat|asc|raw|prn|zip)$")
_DOCUMENTATION = re.compile(
    r"(?<![a-z])(read[-_ ]?me|leeme|leia-?me|lisez-?moi|liesmich)|code[-_ ]?book|dictionary"
    r"|documentation|user[-_ ]?(guide|note)|change[-_ ]?log|[-_ ](layout|cb|dict|docs?)\."
    r"|(^|/)(licen[sc]e|citation|copying|notice|terms|notes|variables|layout)(\.|$)"
    r"|\.(pdf|docx?|rtf|html?|md|xml|json|do|dct|sas|sps|r|map|fr[qw]|dcf|cbk|sas7bcat|png|jpg)$"
)


class _Member(NamedTuple):
    """A file in a zip archive, and what is left of `member=` for an archive or data set in it."""

    name: str
    inner: str | None = None


def first_bytes(file: Path, size: int = 512) -> bytes:
    with file.open("rb") as stream:
        return stream.read(size)


def last_bytes(file: Path, size: int = 512) -> bytes:
    with file.open("rb") as stream:
        stream.seek(max(file.stat().st_size - size, 0))
        return stream.read()


def unpack(file: Path, request: Request) -> tuple[Path, Request]:
    """Return the file inside any archives, and a request with its name and no used `member`."""
    for _ in range(MOST_LAYERS):
        start = first_bytes(file)
        target = request.folder / f"unpacked{len(list(request.folder.iterdir()))}"
        decompress = _decompressor(start)
        try:
            if decompress is not None:
                with file.open("rb") as packed, decompress(packed) as source:
                    _copy_within_limit(source, target, request, packed, file.stat().st_size)
                request = replace(request, name=COMPRESSED.sub("", request.name))
            elif start.startswith(b"PK\x03\x04"):
                with zipfile.ZipFile(file) as archive:
                    if _is_workbook(archive):
                        request.check_size(sum(entry.file_size for entry in archive.infolist()))
                        return file, request
                    member = _choose_member(archive, request)
                    request.check_size(archive.getinfo(member.name).file_size)
                    with archive.open(member.name) as entry:
                        _copy_within_limit(entry, target, request)
                name = PurePosixPath(member.name).name
                request = replace(request, name=name, member=member.inner)
            else:
                request.check_size(file.stat().st_size)
                return file, request
        except _UNPACKING_ERRORS as error:
            raise SvyCausalError(
                f"{request.name} cannot be unpacked ({error}). Unpack it yourself, or download it "
                "again."
            ) from error
        file = target
    raise SvyCausalError(
        f"{request.name} is packed more than {MOST_LAYERS - 1} times over. Unpack it yourself."
    )


def _decompressor(start: bytes) -> _Decompressor | None:
    """Return the function that opens a file with these first bytes, if it is compressed."""
    for signature, decompress in _DECOMPRESSORS.items():
        if re.match(signature, start):
            return decompress
    return None


def _is_workbook(archive: zipfile.ZipFile) -> bool:
    """Return whether the archive is really an Excel or OpenDocument file."""
    names = archive.namelist()
    return "[Content_Types].xml" in names or "mimetype" in names


def _copy_within_limit(
    source: IO[bytes] | io.BufferedIOBase,
    target: Path,
    request: Request,
    packed: IO[bytes] | None = None,
    packed_size: int = 0,
) -> None:
    """Copy `source` to `target`, and refuse it once it passes the request's limit on size.

    `packed` is the compressed stream that `source` reads, whose position shows the progress.
    """
    with target.open("wb") as stream:
        while chunk := source.read(CHUNK_BYTES):
            stream.write(chunk)
            # At the rate so far, halved to be sure, so that a vast file is refused at once
            projected_size = stream.tell() * packed_size / packed.tell() / 2 if packed else 0
            request.check_size(max(stream.tell(), projected_size))


def _choose_member(archive: zipfile.ZipFile, request: Request) -> _Member:
    """Return the file that `member=` names, or else the only one that looks like data."""
    paths = (PurePosixPath(name) for name in archive.namelist() if not name.endswith("/"))
    files = [
        str(path)
        for path in paths
        if not path.name.startswith(".") and "__MACOSX" not in path.parts
    ]
    if request.member is not None:
        return _named_member(files, request.member, request.name)
    candidates = _likely_tables(files)
    if files and not candidates:
        raise SvyCausalError(
            f"{request.name} seems to hold only documentation: {listing(files)}. If one is the "
            "data, name it in member=."
        )
    if len(candidates) != 1:
        raise SvyCausalError(
            f"{request.name} holds {listing(candidates) or 'no file'}. Choose one with member=."
        )
    return _Member(candidates[0])


def _named_member(files: list[str], member: str, archive_name: str) -> _Member:
    """Find `member` by its path or its bare name, whole or else as "file/what is inside"."""
    outer, _, inner = member.rpartition("/")
    for wanted in (_Member(member), _Member(outer, inner)):
        matches = [file for file in files if wanted.name in (file, PurePosixPath(file).name)]
        if len(matches) == 1:
            return _Member(matches[0], wanted.inner)
    raise SvyCausalError(
        f"{archive_name} has no single file {member!r}. {suggestion(member, files)}"
    )


def _likely_tables(files: list[str]) -> list[str]:
    """Return the files whose names suggest data rather than documentation."""
    folder = posixpath.commonpath([posixpath.dirname(file.lstrip("/")) for file in files] or [""])
    names = {file: COMPRESSED.sub("", file.removeprefix(folder).lower()) for file in files}
    names = {file: name for file, name in names.items() if not _DOCUMENTATION.search(name)}
    # A .txt beside a binary table is documentation. Beside anything else, either may be the data.
    if any(map(_BINARY_TABLE.search, names.values())):
        names = {file: name for file, name in names.items() if not name.endswith(".txt")}
    tables = [
        file
        for file, name in names.items()
        if _BINARY_TABLE.search(name) or _OTHER_TABLE.search(name)
    ]
    if all(names[file].endswith(".txt") for file in tables):
        return list(names)
    return tables
