"""One analysis repeated in several subgroups."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd

from svycausal.display.labels import Label, Labels
from svycausal.display.report import Printable, reports_by_subgroup
from svycausal.display.table import Cell, Table
from svycausal.errors import SvyCausalError, checks_keywords, choose, suggestion
from svycausal.inference.inference import Inference, join
from svycausal.inference.wald import verdict
from svycausal.results.estimates import (
    BLANK,
    Columns,
    estimates_table,
    label_of,
    plot_estimates,
    side_by_side,
)
from svycausal.results.record import Facts, common_facts
from svycausal.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def stack_subgroups(parts: Mapping[str, Inference], design_df: float) -> Inference:
    labelled = [
        part.relabelled(row._replace(name=row.label, subgroup=label) for row in part.rows)
        for label, part in parts.items()
    ]
    return join(labelled, design_df)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class SubgroupResult(Result):
    """The result of `by=`, with rows such as ``"sex[Female]:lead"`` and their joint covariance.

    ``result["Female"]`` is one subgroup's whole result. The method's own members, such as
    `means()`, `balance()` and `data`, give every subgroup's at once.
    """

    _parts: Mapping[str, Result]
    _levels: Mapping[Hashable, str]

    @property
    def subgroups(self) -> dict[Hashable, Result]:
        """Each subgroup's result, by its level."""
        return {level: self._parts[label] for level, label in self._levels.items()}

    def __getitem__(self, level: Hashable) -> Result:
        label = self._levels.get(level, level)
        if label not in self._parts:
            raise SvyCausalError(f"No subgroup is {level!r}. {suggestion(level, self._levels)}")
        return self._parts[str(label)]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(type(next(iter(self._parts.values()))), name):
            raise AttributeError(f"The result has no member {name!r}.")
        members = {label: getattr(part, name) for label, part in self._parts.items()}
        if callable(next(iter(members.values()))):
            return partial(self._call_each, name, members)
        return self._gathered(name, members)

    def _call_each(self, name: str, methods: Mapping[str, Any], *args: Any, **options: Any) -> Any:
        return self._gathered(name, {key: call(*args, **options) for key, call in methods.items()})

    def _gathered(self, name: str, found: Mapping[str, Any]) -> Any:
        first = next(iter(found.values()))
        if isinstance(first, pd.DataFrame | pd.Series):
            return pd.concat(found, names=["subgroup"])
        if isinstance(first, Result):
            inferences = {label: part._inference for label, part in found.items()}
            inference = stack_subgroups(inferences, self._inference.design_df)
            record = replace(self._record, title=first._record.title)
            return replace(self, _inference=inference, _record=record, _parts=found)
        if isinstance(first, Printable):
            return reports_by_subgroup({label: part._report() for label, part in found.items()})
        level = next(iter(self._levels))
        raise SvyCausalError(f"Each subgroup has its own {name}, as in result[{level!r}].{name}.")

    @checks_keywords
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The subgroups' rows: estimate, se, t, p, lower, upper and df."""
        frame = self._inference.tidy(level)
        own = pd.concat([part.tidy(level) for part in self._parts.values()]).set_axis(frame.index)
        return frame.assign(**{name: own[name] for name in own if name not in frame})

    def exponentiate(self) -> SubgroupResult:
        """The estimates as ratios, with tests and intervals on the log scale."""
        return self._gathered("", {k: part.exponentiate() for k, part in self._parts.items()})

    @checks_keywords
    def plot(
        self,
        term: str | None = None,
        *,
        level: float = 0.95,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a forest plot, and return the matplotlib axes.

        Parameters
        ----------
        term : str, optional
            The row to show in each subgroup. By default the first that is no intercept.
        """
        names = self._names
        if not names:
            raise SvyCausalError("The formula has no outcome. Put one on the left of '~'.")
        usual = next((name for name in names if name != "Intercept"), names[0])
        name = usual if term is None else choose("term", term, names)
        shown = self._inference.where(lambda row: row.name == name)
        shown = shown.relabelled(
            row._replace(name=row.subgroup, subgroup="", caption=()) for row in shown.rows
        )
        p = self._equality(name)
        title = f"{self._record.title}: {name}"
        title += "" if math.isnan(p) else f"\nTest of equal effects: p = {p:.2g}"
        return self._labelled(plot_estimates(shown, title, level, ax), labels)

    @property
    def _ratio_name(self) -> str:
        return next(iter(self._parts.values()))._ratio_name

    @property
    def _names(self) -> list[str]:
        return list(dict.fromkeys(row.name for row in self._inference.rows))

    def _equality(self, name: str) -> float:
        try:
            return self.heterogeneity([name]).pvalue
        except SvyCausalError:
            return math.nan

    def _contrasts(self) -> dict[str, tuple[str, ...]]:
        return {
            f"{subgroup}:{name}": (*contrast, subgroup)
            for subgroup, part in self._parts.items()
            for name, contrast in part._contrasts().items()
        }

    def _describe(self) -> Facts:
        facts = common_facts([part._facts() for part in self._parts.values()])
        if len(self._names) == 1 and not math.isnan(self._equality(self._names[0])):
            facts["Equal effects"] = [verdict(self.heterogeneity())]
        return facts

    def _tables(self) -> list[Table]:
        parts = self._parts
        columns: Columns = {
            "Rows": ("count", [part.nobs for part in parts.values()]),
            "df": ("count", [part.df for part in parts.values()]),
        }
        balance = [part._record.statistics.get("max_smd", math.nan) for part in parts.values()]
        if not all(map(math.isnan, balance)):
            columns = {**columns, "Max |SMD|": ("ratio", balance)}
        if not self._names:
            frame = pd.DataFrame({key: values for key, (_, values) in columns.items()}, list(parts))
            return [Table.of("", frame, {key: kind for key, (kind, _) in columns.items()})]
        if len(self._names) == 1 and len(self._inference) == len(parts):
            table = estimates_table(self._inference, self._names[0], list(parts), columns)
            return [
                replace(
                    table.without("t value"), title="", corner=self._names[0], frame=self.tidy()
                )
            ]
        frames = {label: part._for_table() for label, part in parts.items()}
        labels = {row.name: label_of(row._replace(subgroup="")) for row in self._inference.rows}
        table = side_by_side("", frames, footer=columns, labels=labels)
        tests = {labels[name]: Cell(self._equality(name), "p") for name in self._names}
        rows = tuple(
            (label, (*cells, tests[label] if isinstance(label, Label) else BLANK))
            for label, cells in table.rows
        )
        return [replace(table, headers=(*table.headers, "Equal: p"), rows=rows, frame=self.tidy())]
