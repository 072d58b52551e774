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
    """`na` has each column's missing values, and under None those of every column."""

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

    def chosen(self, names: Sequence[str]) -> list[str]:
        """The columns to read, of those that the file has."""
        known = set(names)
        for column in (*(self.columns or ()), *filter(None, self.na), *self.text):
            if column not in known:
                raise SvyCausalError(
                    f"{self.name} has no column {column!r}. {suggestion(column, names)}"
                )
        return list(names) if self.columns is None else self.columns

    def missing(self, column: str) -> tuple[object, ...]:
        return (*self.na.get(None, ()), *self.na.get(column, ()))

    def check_size(self, size: float) -> None:
        if size > self.limit:
            raise SvyCausalError(
                f"{self.name} expands to more than the limit of {self.limit / GIGABYTE:g} GB. If "
                "you trust the file, raise max_gb=."
            )

    def check_memory(self, cells: int, further: float = 0) -> None:
        if (needed := cells * BYTES_PER_CELL + further) > _memory():
            raise self.too_large(f", as it needs about {needed / GIGABYTE:.1f} GB")

    def too_large(self, detail: str = "") -> SvyCausalError:
        return SvyCausalError(
            f"{self.name} does not fit in memory{detail}. Read part of it with columns=."
        )


def _memory() -> float:
    """The least of the machine's, a container's and the process's own limit, where known."""
    limits = [float("inf")]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(ValueError, OSError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with contextlib.suppress(ImportError):
        import resource

        if (own := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limits.append(own / 2)  # the rest goes to libraries, threads and the mapped file
    return min(limits)
