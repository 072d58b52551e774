"""What the user asked of a file, and the limits on its size."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

from svycausal.errors import SvyCausalError, suggestion

GIGABYTE = 10**9
BYTES_PER_CELL = 9


@dataclass(frozen=True, kw_only=True)
class Request:
    """The checked options of `read_survey`, with the `name` by which messages call the file.

    `na` has each column's missing values, and under None those of every column.
    """

    name: str
    folder: Path  # for temporary files
    limit: float  # in bytes
    columns: list[str] | None
    na: Mapping[str | None, tuple[object, ...]]
    text: tuple[str, ...]
    encoding: str | None
    sep: str | None
    decimal: str | None
    header: int | None
    sheet: str | int | None
    member: str | None
    catalog: Path | None

    def columns_to_read(self, names: Sequence[str]) -> list[str]:
        """Return the columns to read, after checking that the file has all that options name."""
        known = set(names)
        with_missing_values = [column for column in self.na if column]
        for column in (*(self.columns or ()), *with_missing_values, *self.text):
            if column not in known:
                raise SvyCausalError(
                    f"{self.name} has no column {column!r}. {suggestion(column, names)}"
                )
        return list(names) if self.columns is None else self.columns

    def missing_values(self, column: str) -> tuple[object, ...]:
        """Return the values that `na=` declares missing in this column."""
        return (*self.na.get(None, ()), *self.na.get(column, ()))

    def check_size(self, size: float) -> None:
        """Raise if `size`, in bytes, is over the limit of `max_gb=`."""
        if size > self.limit:
            raise SvyCausalError(
                f"{self.name} expands to more than the limit of {self.limit / GIGABYTE:g} GB. If "
                "you trust the file, raise max_gb=."
            )

    def check_memory(self, cells: int, further_bytes: float = 0) -> None:
        """Raise if a table of so many cells would not fit in memory."""
        needed = cells * BYTES_PER_CELL + further_bytes
        if needed > _memory():
            raise self.too_large(f", as it needs about {needed / GIGABYTE:.1f} GB")

    def cut_short(self) -> SvyCausalError:
        """Return the error for a file whose end is missing."""
        return SvyCausalError(f"{self.name} is cut short. Download or copy it again.")

    def too_large(self, detail: str = "") -> SvyCausalError:
        """Return the error for a file that does not fit in memory."""
        return SvyCausalError(
            f"{self.name} does not fit in memory{detail}. Read part of it with columns=."
        )


def _memory() -> float:
    """Return the least of the machine's, a container's and the process's limits, in bytes.

    A limit that cannot be found out is passed over.
    """
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        address_space, _ = resource.getrlimit(resource.RLIMIT_AS)
        if address_space > 0:
            # The rest goes to libraries, threads and the mapped file.
            limits.append(address_space / 2)
    return min(limits)
