"""From a text file in any encoding to one in UTF-8."""

from __future__ import annotations

import codecs
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from svycausal.errors import SvyCausalError, warn
from svycausal.io.archives import opening
from svycausal.io.request import Request

CHUNK = 2**18
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ACCENTED = "À-ÏÑ-ÖØ-Üß-ïñ-öø-üœ"
_SYMBOLS = "€£°§µ²³«»ºª¿¡\u00a0\u2018\u2019\u201c\u201d\u2013\u2014\u2026"
# What other code pages turn into under cp1252: rare signs, long runs, and signs inside words
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f{_ACCENTED}{_SYMBOLS}]|[{_ACCENTED}]{{3}}|[€£§³¿¡«»ºª][{_ACCENTED}]|[^\W\d][£§³¿¡ºª€][^\W\d]|[a-z][À-Þ]|Ã[£§µº]"
)


class Utf8(NamedTuple):
    path: Path
    line_feeds: int
    is_ascii: bool


def as_utf8(file: Path, request: Request) -> Utf8:
    encoding = request.encoding or _declared(opening(file, 2000))
    if encoding in (None, "utf-8") and (found := _if_utf8(file)):
        return found
    target, example, name = request.folder / "utf8", "", request.name
    try:
        with (
            file.open(encoding=encoding or "cp1252", newline="") as source,
            target.open("w", encoding="utf-8", newline="") as copy,
        ):
            while text := source.read(CHUNK):
                if encoding is None and not text.isascii():
                    if _NOT_WESTERN.search(text):
                        raise UnicodeError
                    example = example or re.findall(r"\w*[^\x00-\x7f]+\w*", text)[0]
                copy.write(text if "\x00" not in text else text.rstrip("\x00"))
    except UnicodeError:
        raise SvyCausalError(
            f"{name} is not valid {encoding or 'UTF-8'}, and its encoding cannot be told. Pass "
            "encoding=, such as 'cp1252' (Western), 'cp1250' (Central European), 'cp1251' "
            "(Cyrillic) or 'mac_roman'."
        ) from None
    if not (found := _if_utf8(target)):
        raise SvyCausalError(
            f"{name} is not text, or not in this encoding. Check its suffix, or pass encoding=."
        )
    if example:
        warn(
            f"{name} is not UTF-8, and was read as cp1252, giving {example!r}. Pass encoding= if "
            "that is wrong."
        )
    return found


def _chunks(file: Path) -> Iterator[bytes]:
    with file.open("rb") as stream:
        while chunk := stream.read(CHUNK):
            yield chunk


def _if_utf8(file: Path) -> Utf8 | None:
    decoder, line_feeds, is_ascii = codecs.getincrementaldecoder("utf-8")(), 0, True
    try:
        for chunk in _chunks(file):
            if b"\x00" in chunk:
                return None
            if not (is_ascii := is_ascii and chunk.isascii()):
                decoder.decode(chunk)
            line_feeds += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == 10))
        decoder.decode(b"", final=True)
    except UnicodeDecodeError:
        return None
    return Utf8(file, line_feeds, is_ascii)


def _declared(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[::2], raw[1::2]  # UTF-16 pads plain letters with a zero byte
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else None
