"""From the variables' statistics to the rows and columns of Table 1."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import pandas as pd

from svycausal.display.labels import Label
from svycausal.display.table import Cell, Kind, Table
from svycausal.formula.syntax import Variable
from svycausal.methods.table_one.summaries import OVERALL, STATISTICS, Summarised, Summary
from svycausal.results.estimates import BLANK

# For each further column: the panel that it follows, its kind, and each variable's value
Extras = dict[str, tuple[int, Kind, dict[Variable, float]]]

_GLOSSES = {
    "mean": ", mean (SD)",
    "median": ", median [quartiles]",
    "binary": ", n (%)",
    "factor": ", n (%)",
}
_HEADINGS = {"p": "P value", "smd": "SMD", "smd before": "SMD before", "smd after": "SMD after"}


@dataclass(frozen=True, eq=False)
class Panel:
    """The variables under one set of weights. `sizes` has each group's `n` and `percent`."""

    stage: str  # "before" or "after"; empty without an adjustment
    groups: list[str]  # the levels shown, where "" is everyone
    sizes: pd.DataFrame
    results: dict[Variable, Summarised]
    statistics: dict[Variable, pd.DataFrame]

    def numbers(self, variable: Variable, group: str, level: str) -> dict[str, float]:
        """With the count of those who lack the variable. An absent level has no observations."""
        frame = self.statistics[variable]
        if group not in frame.index.unique("group"):
            return {"n": 0, "missing": self.sizes.loc[group, "n"]}
        own = frame.loc[group]
        found = own.loc[level].dropna() if level in own.index else {"n": 0, "percent": 0}
        return {**found, "missing": round(self.sizes.loc[group, "n"] - own["n"].sum(), 6)}


def lay_out(
    panels: Sequence[Panel],
    group: Variable | None,
    summaries: Mapping[Variable, Summary],
    extras: Extras,
    shows_missing: bool,
) -> Table:
    columns: list[tuple[Label, Panel, str | None]] = []
    for k, panel in enumerate(panels):
        for level in panel.groups:
            name = f"{group.label} = {level}" if group and level else OVERALL
            columns.append((Label(name, suffix=panel.stage and f", {panel.stage}"), panel, level))
        columns += [(Label(name), panel, None) for name, extra in extras.items() if extra[0] == k]
    sizes = [
        BLANK if j is None else Cell(tuple(p.sizes.loc[j]), "count_percent") for _, p, j in columns
    ]
    rows: list[tuple[str | Label, tuple[Cell, ...]]] = [
        (Label("Observations", gloss=", n (%)"), tuple(sizes))
    ]
    numbers: dict[str, dict[tuple[str, str], float]] = {}
    for variable, summary in summaries.items():
        name, first = variable.label, panels[0].statistics[variable]
        levels = {"binary": ["1"], "factor": list(first.index.unique("level"))}.get(summary, [""])
        further = [
            Cell(extras[h.text][2][variable], extras[h.text][1]) if j is None else BLANK
            for h, _, j in columns
        ]
        heading = Label(name, gloss=_GLOSSES[summary])
        if summary == "factor":
            rows.append((heading, tuple(further)))
        sd = first["sd"].iloc[0]
        for level in levels:
            found = [None if j is None else p.numbers(variable, j, level) for _, p, j in columns]
            cells = [
                (BLANK if summary == "factor" else cell) if own is None else _cell(summary, own, sd)
                for own, cell in zip(found, further)
            ]
            rows.append(
                (Label(name, level=level) if summary == "factor" else heading, tuple(cells))
            )
            numbers[f"{name}[{level}]" if summary == "factor" else name] = {
                (h.text + h.suffix, key): value
                for (h, _, _), own, cell in zip(columns, found, further)
                for key, value in ({"": cell.value} if own is None else own).items()
            }
        if shows_missing and any(own and own["missing"] for own in found):
            gaps = (BLANK if own is None else Cell(own["missing"], "count") for own in found)
            rows.append((Label(name, level="Missing"), tuple(gaps)))
    frame = pd.DataFrame(list(numbers.values()), list(numbers), dtype=float)
    order = [
        (h.text + h.suffix, key) for h, _, _ in columns for key in ("", *STATISTICS, "missing")
    ]
    frame = frame[[key for key in order if key in frame]]
    frame.columns = pd.MultiIndex.from_tuples(frame.columns)
    headers = tuple(_HEADINGS[h.text] if j is None else h for h, _, j in columns)
    return Table("", headers, tuple(rows), frame.rename_axis("variable"))


def _cell(summary: Summary, own: Mapping[str, float], sd: float) -> Cell:
    def values(*names: str) -> tuple[float, ...]:
        return tuple(own.get(name, math.nan) for name in names)

    if summary == "mean":
        return Cell(values("mean", "sd"), "mean_sd", sd)
    if summary == "median":
        return Cell(values("median", "lower_quartile", "upper_quartile"), "quartiles", sd)
    return Cell(values("n", "percent"), "count_percent")
