"""The result of a decomposition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from svycausal.errors import checks_keywords, choose
from svycausal.results import plots
from svycausal.results.inference import Inference
from svycausal.results.result import Header, Result
from svycausal.results.table import Table

MEANS = ("mean_first", "mean_second")


class Row(NamedTuple):
    """`part` is gap, explained and so on; `block` is empty for the part's total."""

    part: str
    block: str = ""
    quantile: str = ""

    @property
    def name(self) -> str:
        return ":".join(filter(None, (self.quantile, self.part, self.block)))

    @property
    def is_level(self) -> bool:
        return self.part in MEANS


@dataclass(frozen=True, eq=False, repr=False)
class DecompositionResult(Result):
    """The gap, its parts, the groups' means and each block's contributions."""

    _rows: tuple[Row, ...]

    @classmethod
    def of(
        cls, inference: Inference, rows: Sequence[Row], header: Header, labels: tuple[str, str]
    ) -> DecompositionResult:
        # A part that is zero by construction has only rounding error to test.
        unit = np.array(
            [inference.errors[rows.index(Row("gap", "", row.quantile))] for row in rows]
        )
        real = ~(np.maximum(np.abs(inference.values), inference.errors) < 1e-9 * unit)
        inference = replace(
            inference,
            values=inference.values * real,
            covariance=inference.covariance * np.outer(real, real),
        )
        result = cls(inference, header, (), tuple(rows))
        return replace(result, _tables=result._build_tables(labels))

    @checks_keywords
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each estimate: estimate, se, t, p, lower, upper, and percent of the gap."""
        frame = self._inference.tidy(level)
        gaps = frame["estimate"][
            [Row("gap", "", row.quantile).name for row in self._rows]
        ].to_numpy()
        meaningful = (gaps != 0) & [not row.is_level for row in self._rows]
        return frame.assign(percent=100 * frame["estimate"] / np.where(meaningful, gaps, np.nan))

    @checks_keywords
    def plot(self, part: str | None = None, *, level: float = 0.95, ax: Any = None) -> Any:
        """Draw a part's contributions with their intervals, by default the first part's."""
        parts = list(
            dict.fromkeys(row.part for row in self._rows if row.part != "gap" and not row.is_level)
        )
        part = parts[0] if part is None else choose("part", part, parts)
        rows = sorted(
            (row for row in self._rows if row.part == part), key=lambda row: not row.block
        )
        blocks, quantiles = (list(dict.fromkeys(each)) for each in list(zip(*rows))[1:])
        title = (
            f"{part.replace('_', ', ').capitalize()} part of the gap in "
            f"{self._header.statistics['outcome']}"
        )
        ax = plots.canvas(
            ax,
            title,
            f"Contribution and {100 * level:g}% interval",
            rows=len(blocks) * (len(quantiles) + 1) // 2,
        )
        ax.axvline(0, color=plots.GREY, linewidth=0.8)
        frame = self.tidy(level)
        for series, quantile in enumerate(quantiles):
            own = [row for row in rows if row.quantile == quantile]
            at = np.array([blocks.index(row.block) for row in own]) + 0.7 * (
                (series + 0.5) / len(quantiles) - 0.5
            )
            plots.draw_intervals(
                ax, frame.loc[[row.name for row in own]], at, series, quantile or None
            )
        plots.label_rows(ax, [block or "Total" for block in blocks])
        if quantiles != [""]:
            plots.legend(ax, beside=True)
        return ax

    def _for_table(self) -> pd.DataFrame:
        frame = self.tidy().drop(columns="t")
        levels = np.array([row.is_level for row in self._rows])
        gaps = np.array([row.part == "gap" for row in self._rows])
        frame = frame.assign(p=frame["p"].mask(levels), percent=frame["percent"].mask(gaps))
        return pd.concat([frame[levels], frame[~levels]])

    def _build_tables(self, labels: tuple[str, str]) -> tuple[Table, ...]:
        frame, sections = self.tidy(), dict[tuple[str, str], list[int]]()
        for k, row in enumerate(self._rows):
            section = "means" if row.is_level else row.part if row.block else ""
            sections.setdefault((row.quantile, section), []).append(k)
        tables = []
        for (quantile, section), at in sections.items():
            names = (
                labels
                if section == "means"
                else [self._rows[k].block or self._rows[k].part for k in at]
            )
            part = self._inference.part(at, names)
            where = f"Quantile {quantile[1:]}" if quantile else ""
            if section == "means":
                tables.append(
                    part.table(f"{where} of each group" if where else "Group means", tests=False)
                )
                continue
            title = ", ".join(filter(None, [where, section and f"{section} part"]))
            percent: dict[str, Any] = {"% of gap": ("percent", frame["percent"].to_numpy()[at])}
            tables.append(part.table(title[:1].upper() + title[1:], **percent))
        return (replace(tables[0], frame=frame), *tables[1:])
