"""From bytes to text."""

import codecs
import re

from svycausal.errors import SvyCausalError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_ACCENTED = "À-ÏÑ-ÖØ-Üß-ïñ-öø-üœ"
_SYMBOLS = "€£°§µ²³«»ºª¿¡\u00a0\u2018\u2019\u201c\u201d\u2013\u2014\u2026"
# What other code pages turn into under cp1252: rare signs, long runs, and signs inside words
_NOT_WESTERN = re.compile(
    rf"[^\x00-\x7f{_ACCENTED}{_SYMBOLS}]|[{_ACCENTED}]{{3}}|[€£§³¿¡«»ºª][{_ACCENTED}]|[^\W\d][£§³¿¡ºª€][^\W\d]|[a-z][À-Þ]"
)


def decode(raw: bytes, name: str, encoding: str | None) -> str:
    chosen = encoding or _declared(raw)
    try:
        text = raw.decode(chosen or "utf-8")
    except LookupError:
        raise SvyCausalError(
            f"encoding={encoding!r} is unknown. Try 'utf-8' or 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        text = raw.decode("cp1252", errors="replace")
        line = raw.count(b"\n", 0, error.start) + 1
        word = re.findall(
            r"\w*[^\x00-\x7f]+\w*|$", text[max(error.start - 20, 0) : error.start + 20]
        )[0]
        mixed = re.search(rb"[\xc2\xc3][\x80-\xbf]", raw[: error.start])
        if chosen or mixed or _NOT_WESTERN.search(text):
            raise SvyCausalError(
                f"{name} is not valid {chosen or 'UTF-8'} at line {line}, and its encoding cannot "
                "be told. Pass encoding=, such as 'cp1252' (Western), 'cp1250' (Central European), "
                "'cp1251' (Cyrillic) or 'mac_roman'."
            ) from None
        warn(
            f"{name} is not UTF-8, and was read as cp1252, giving {word!r} in line {line}. Pass "
            "encoding= if that is wrong."
        )
    text = text.lstrip("\ufeff").rstrip("\x1a\x00")
    if "\x00" in text:
        raise SvyCausalError(
            f"{name} is not text, or not in this encoding. Check its suffix, or pass encoding=."
        )
    return text


def _declared(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    even, odd = raw[:2000:2], raw[1:2000:2]  # UTF-16 pads plain letters with a zero byte
    if odd.count(0) > len(odd) / 2:
        return "utf-16-le"
    return "utf-16-be" if even.count(0) > len(even) / 2 else None
