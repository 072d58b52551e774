"""Covariate balance in the population, before and after adjustment."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from svycausal.errors import checks_keywords
from svycausal.formula.model import INTERCEPT, Columns, Model
from svycausal.formula.sample import Groups
from svycausal.numerics.arrays import Array, effective_size
from svycausal.numerics.matrix import ModelMatrix
from svycausal.propensity import plots
from svycausal.results.report import Labels, Printable, Report
from svycausal.results.table import Table

BALANCED = 0.1
BADLY_BALANCED = 0.25
_HEADINGS = {
    "smd_before": "SMD before",
    "smd_after": "SMD after",
    "variance_ratio_before": "Var. ratio before",
    "variance_ratio_after": "Var. ratio after",
    "p_before": "Group p before",
    "p_after": "Group p after",
    "p_interaction": "Group x subclass p",
}


def shown_columns(model: Model) -> Array:
    """Every level of a factor, but of two levels only the second, which tells all."""
    terms = np.array(model.levels.terms)
    shown = terms != INTERCEPT
    for term in set(model.terms):
        at = np.flatnonzero(terms == term)
        if len(at) == 2 and model.terms.count(term) == 1:
            shown[at[0]] = False
    return shown


def _moments(matrix: ModelMatrix, weights: list[Array]) -> list[tuple[Array, Array, Array]]:
    """Means, variances, and whether each column is 0/1. A 0/1 column's variance is p(1 - p)."""
    found = []
    for own, means, spread in zip(weights, *matrix.moments(weights)):
        binary = np.abs(spread - means * (1 - means)) < 1e-9 * spread + 1e-11 * (spread == 0)
        found.append(
            (means, spread / np.where(binary, 1, max(1 - 1 / effective_size(own), 1e-300)), binary)
        )
    return found


def compare_groups(
    columns: Columns, groups: Groups, before: Array, after: Array, estimand: str
) -> pd.DataFrame:
    """Means, standardised differences and variance ratios under two sets of weights."""
    moments = _moments(columns.matrix, [w * mask for w in (before, after) for mask in groups.masks])
    stages = {"before": moments[:2], "after": moments[2:]}
    (_, first_spread, first_binary), (_, second_spread, second_binary) = stages["before"]
    pooled = (first_spread + second_spread) / 2
    focal = {"ATT": first_spread, "ATC": second_spread}.get(estimand, pooled)
    unit = np.sqrt(np.where(focal > 0, focal, pooled))
    frame = {}
    with np.errstate(all="ignore"):
        for stage, ((first, one, _), (second, other, _)) in stages.items():
            apart = np.where(
                np.abs(first - second) > 1e-12 * (np.abs(first) + unit), first - second, 0
            )
            frame[f"first_{stage}"], frame[f"second_{stage}"] = first, second
            frame[f"smd_{stage}"] = np.where(apart == 0, 0, apart / unit)
            frame[f"variance_ratio_{stage}"] = np.where(
                first_binary & second_binary, np.nan, one / other
            )
    return pd.DataFrame(frame, pd.Index(columns.names, name="covariate"))


def sample_sizes(groups: Groups, before: Array, after: Array) -> pd.DataFrame:
    rows = {}
    for label, mask in zip(groups.labels, groups.masks):
        rows[label] = {
            f"{measure} {stage}": size(weights * mask)
            for measure, size in (("Rows", np.count_nonzero), ("Effective size", effective_size))
            for stage, weights in (("before", before), ("after", after))
        }
    return pd.DataFrame.from_dict(rows, orient="index")


@dataclass(frozen=True, eq=False, repr=False)
class Balance(Printable):
    """Survey-weighted balance. `to_frame()` also has the groups' means."""

    _frame: pd.DataFrame
    _sizes: pd.DataFrame
    _groups: tuple[str, str]
    _estimand: str
    _variable_labels: dict[str, str]

    @property
    def sizes(self) -> pd.DataFrame:
        """Each group's rows and Kish's effective sample size, before and after."""
        return self._sizes.copy()

    @checks_keywords
    def plot(self, *, labels: Labels = None, ax: Any = None) -> Any:
        """A Love plot of the standardised differences. Returns the matplotlib axes."""
        return plots.love(self.summary(labels=labels).to_frame(), BALANCED, ax)

    def _report(self) -> Report:
        frame = self._frame
        shown = frame[[name for name in _HEADINGS if name in frame]].rename(columns=_HEADINGS)
        kinds = {
            heading: "p" if name.startswith("p_") else "ratio"
            for name, heading in _HEADINGS.items()
        }
        main = Table.of("", shown.rename_axis(None), kinds)
        tables = [
            Table(main.title, main.headers, main.rows, frame),
            Table.of("Sample sizes", self._sizes, "count"),
        ]
        notes = (
            ["Variance ratios are NA for 0/1 columns."]
            if frame["variance_ratio_before"].isna().any()
            else []
        )
        if "p_after" in frame:
            tests = shown[[heading for heading in shown if kinds[heading] == "p"]]
            counts = {
                "p < 0.05": (tests < 0.05).sum(),
                "0.05 to 0.10": ((tests >= 0.05) & (tests < 0.1)).sum(),
            }
            tables.append(
                Table.of(
                    f"Design-based tests, of {len(frame)} columns", pd.DataFrame(counts).T, "count"
                )
            )
        unit = {
            "ATT": f"the weighted SD where {self._groups[0]}",
            "ATC": f"the weighted SD where {self._groups[1]}",
        }
        fallback = "the root mean of the two groups' weighted variances"
        facts = (
            ("Contrast", " minus ".join(self._groups)),
            (
                "SMD",
                f"difference of weighted means over {unit.get(self._estimand, fallback)}, before "
                "adjustment",
            ),
        )
        return Report(
            "Covariate balance", tuple(tables), facts, tuple(notes), self._variable_labels
        )
