"""SAS transport files: choosing one data set, and checking that it is whole."""

from __future__ import annotations

import mmap
import re
from pathlib import Path

from svycausal.errors import SvyCausalError, listing, warn
from svycausal.io.request import Request

# The file is made of records. A header starts each data set, its columns and its rows.
RECORD_BYTES = 80
LONG_ZEROS = 800  # bytes
MEMBER_HEADER = b"HEADER RECORD*******MEMB"
MEMBER_NAME_OFFSET = 168
ROWS_HEADER = b"HEADER RECORD*******OBS"
ROW_COUNT = slice(48, 63)  # of that header, in version 8


def extract_data_set(file: Path, request: Request) -> Path:
    """Return a transport file that holds only the wanted data set.

    A file may hold several, which pyreadstat would run together.
    """
    if file.stat().st_size % RECORD_BYTES:
        raise request.cut_short()
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        starts = [
            header.start()
            for header in re.finditer(re.escape(MEMBER_HEADER), data)
            if header.start() % RECORD_BYTES == 0
        ]
        if starts and data.find(ROWS_HEADER, starts[-1]) < 0:
            raise request.cut_short()
        name_width = 32 if data[20:25] == b"LIBV8" else 8
        names = []
        for start in starts:
            name_start = start + MEMBER_NAME_OFFSET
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


def check_last_row(file: Path, row_bytes: int, request: Request) -> None:
    """Refuse a data set that stops inside a row, or short of the rows that it declares.

    After the last row, a whole file has only the blanks that fill its last record.
    """
    with file.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        start = data.find(ROWS_HEADER)
        header = data[start : start + RECORD_BYTES]
        rows, spare = divmod(len(data) - start - RECORD_BYTES, max(row_bytes, 1))
        padding = data[len(data) - spare :]
        ends_in_zeros = not any(data[-max(2 * row_bytes, LONG_ZEROS) :])
    count = header[ROW_COUNT].strip()
    declared = int(count) if b"OBSV8" in header and count.isdigit() else 0
    is_padded = len(padding) < RECORD_BYTES and (not padding.strip(b" ") or not any(padding))
    if not is_padded or rows < declared:
        raise request.cut_short()
    if ends_in_zeros:
        warn(f"{request.name} ends in rows of zeros, as when a download is cut short. Check them.")
