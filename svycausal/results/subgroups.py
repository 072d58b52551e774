"""How a result with `by=` prints and plots: as its subgroups side by side."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import fields, replace
from functools import cache
from typing import TYPE_CHECKING, TypeVar, cast

import pandas as pd
from typing_extensions import Self

from svycausal.display.labels import Label, Labels
from svycausal.display.table import Cell, Kind, Table
from svycausal.errors import SvyCausalError, checks_keywords, suggestion
from svycausal.inference.wald import WaldTest, verdict
from svycausal.results.estimates import (
    BLANK,
    Columns,
    estimates_table,
    label_of,
    plot_estimates,
    side_by_side,
)
from svycausal.results.facts import Facts, stacked_facts
from svycausal.results.record import ComparedLevels
from svycausal.results.result import Panel, Result
from svycausal.results.split import Split, stack_subgroups

if TYPE_CHECKING:
    from matplotlib.axes import Axes

R = TypeVar("R", bound=Result)


def stack_results(parts: Mapping[str, R], split: Split) -> R:
    """Return the subgroups' results as one of the same class, with their joint covariance."""
    first = next(iter(parts.values()))
    record = split.record({label: part._record for label, part in parts.items()})
    design_df = min(count.design_df for count in record.counts)
    inferences = {label: part._inference for label, part in parts.items()}
    stacked = replace(
        first,
        _inference=stack_subgroups(inferences, design_df),
        _record=record,
        _others={},
        _fits=(),
        _split=split,
        _parts=parts,
        _source=None,
    )
    state = {field.name: getattr(stacked, field.name) for field in fields(stacked)}
    return cast(R, _restored(type(first), state))


def _restored(kind: type[Result], state: Mapping[str, object]) -> Result:
    return _side_by_side_class(kind)(**state)  # type: ignore[arg-type]


@cache
def _side_by_side_class(kind: type[Result]) -> type[Result]:
    """Return the method's class, with `SideBySide` in front of it.

    One class cannot serve both: `plot` takes a kind of plot alone, but a term with `by=`.
    """
    namespace = {"__module__": kind.__module__, "__doc__": kind.__doc__}
    return type(kind.__name__, (SideBySide, kind), namespace)


class SideBySide(Result):
    """The tables and the plot of a result with `by=`. It adds no member to a method's class."""

    def __reduce__(self) -> tuple[object, ...]:
        kind = type(self._first_part)
        return _restored, (kind, {field.name: getattr(self, field.name) for field in fields(self)})

    @checks_keywords
    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """The subgroups' rows: estimate, se, t, p, lower, upper and df."""
        frame = self._inference.tidy(level)
        by_method = pd.concat([part.tidy(level) for part in self._parts.values()])
        by_method = by_method.set_axis(frame.index)
        return frame.assign(**{name: by_method[name] for name in by_method if name not in frame})

    def glance(self) -> pd.DataFrame:
        """One row about the whole analysis. ``result[level].glance()`` has a subgroup's fit."""
        return Result.glance(self)

    @checks_keywords
    def plot(
        self,
        term: str | None = None,
        *,
        level: float = 0.95,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a forest plot or, without an outcome, a Love plot. Return the matplotlib axes.

        Parameters
        ----------
        term : str, optional
            The row to show in each subgroup. By default the first that is no intercept.
        """
        if not self._row_names and term in (None, "balance"):
            return self._plot_without_outcome(labels, ax)
        if term is None and (drawn := self._plot_subgroups(level, ax)):
            return self._labelled(drawn, labels)
        name = self._row_to_plot(term)
        shown = self._inference.where(lambda row: row.name == name)
        shown = shown.relabelled(
            row._replace(name=row.subgroup, subgroup="", caption=()) for row in shown.rows
        )
        title = f"{self._record.title}: {name}"
        pvalue = self._equality_pvalue(name)
        if not math.isnan(pvalue):
            title += f"\nTest of equal effects: p = {pvalue:.2g}"
        return self._labelled(plot_estimates(shown, title, level, ax), labels)

    def _row_to_plot(self, term: str | None) -> str:
        names = self._row_names
        one_subgroup = f"result[{next(iter(self._subgroup_labels))!r}]"
        if not names:
            raise SvyCausalError(
                "The formula has no outcome, so there is no forest plot. Use balance().plot(), or "
                f"choose a subgroup, as in {one_subgroup}.plot()."
            )
        if term in (None, "estimates") and term not in names:
            slopes = (row.name for row in self._inference.rows if not row.is_intercept)
            return next(slopes, names[0])
        if term is None or term not in names:
            raise SvyCausalError(
                f"With by=, plot() takes the term to show, and no row is {term!r}. "
                f"{suggestion(term, names)} For the method's own plots, choose a subgroup, as in "
                f"{one_subgroup}.plot({term!r})."
            )
        return term

    def _as_ratios(self) -> Self:
        assert self._split is not None
        parts = {label: part._as_ratios() for label, part in self._parts.items()}
        return stack_results(parts, self._split)

    @property
    def _first_part(self) -> Result:
        return next(iter(self._parts.values()))

    @property
    def _ratio_name(self) -> str:
        names = {part._ratio_name for part in self._parts.values()}
        return names.pop() if len(names) == 1 else ""

    @property
    def _row_names(self) -> list[str]:
        """The names that rows have within a subgroup."""
        return list(dict.fromkeys(row.name for row in self._inference.rows))

    def _equality_pvalue(self, name: str) -> float:
        """Return the p-value that a row is equal in every subgroup, or NaN if there is none."""
        try:
            return self.heterogeneity([name]).pvalue
        except SvyCausalError:
            return math.nan

    def _compared_levels(self) -> dict[str, ComparedLevels]:
        """Return the levels that each subgroup's rows compare, by the rows' full labels."""
        by_label = {}
        for subgroup, part in self._parts.items():
            for name, compared in part._compared_levels().items():
                by_label[f"{subgroup}:{name}"] = compared._replace(subgroup=subgroup)
        return by_label

    def _for_table(self) -> pd.DataFrame:
        return Result._for_table(self)

    def _panels(self) -> dict[str, Panel]:
        return Result._panels(self)

    def _equations(self) -> dict[str, Result]:
        assert self._split is not None
        by_heading: dict[str, dict[str, Result]] = {}
        for label, part in self._parts.items():
            for heading, equation in part._equations().items():
                by_heading.setdefault(heading, {})[label] = equation
        return {heading: stack_results(parts, self._split) for heading, parts in by_heading.items()}

    def _facts(self) -> Facts:
        facts = stacked_facts([part._facts() for part in self._parts.values()])
        names = self._row_names
        if len(names) == 1 and not math.isnan(self._equality_pvalue(names[0])):
            facts["Equal effects"] = [verdict(self.heterogeneity())]
        return facts

    def _tables(self) -> list[Table]:
        return [self._estimates_table(), *self._tables_of_tests()]

    def _tables_of_ratios(self) -> list[Table]:
        return self._tables()

    def _estimates_table(self) -> Table:
        """Return a row for each subgroup, or a column if each has several estimates."""
        names, labels, sizes = self._row_names, list(self._parts), self._sizes()
        if not names:
            frame = pd.DataFrame({key: values for key, (_, values) in sizes.items()}, labels)
            return Table.of("", frame, {key: kind for key, (kind, _) in sizes.items()})
        if len(names) == 1 and len(self._inference) == len(labels):
            table = estimates_table(self._inference, names[0], labels, sizes).without("t value")
            return replace(table, title="", corner=names[0], frame=self.tidy())
        return self._column_for_each_subgroup(sizes)

    def _sizes(self) -> Columns:
        """Return each subgroup's rows, degrees of freedom and any balance."""
        parts = self._parts.values()
        sizes: dict[str, tuple[Kind, list[float]]] = {
            "Rows": ("count", [part.nobs for part in parts]),
            "df": ("count", [part.df for part in parts]),
        }
        balance = [float(part._record.statistics.get("max_smd", math.nan)) for part in parts]
        if not all(map(math.isnan, balance)):
            sizes["Max |SMD|"] = "ratio", balance
        return sizes

    def _column_for_each_subgroup(self, footer: Columns) -> Table:
        frames = {label: part._for_table() for label, part in self._parts.items()}
        labels = {row.name: label_of(row._replace(subgroup="")) for row in self._inference.rows}
        table = side_by_side("", frames, footer=footer, labels=labels)
        equality = {labels[name]: Cell(self._equality_pvalue(name), "p") for name in labels}
        rows = tuple(
            (label, (*cells, equality[label] if isinstance(label, Label) else BLANK))
            for label, cells in table.rows
        )
        return replace(table, headers=(*table.headers, "Equal: p"), rows=rows, frame=self.tidy())

    def _tables_of_tests(self) -> list[Table]:
        """Return a table for each test that a subgroup's own header would show."""
        by_name: dict[str, dict[str, WaldTest]] = {}
        for label, part in self._parts.items():
            for name, test in part._tests().items():
                by_name.setdefault(name, {})[label] = test
        return [table_of_tests(name, tests) for name, tests in by_name.items()]


def table_of_tests(title: str, tests: Mapping[str, WaldTest]) -> Table:
    statistic = "Chi-squared" if all(test.df2 is None for test in tests.values()) else "F"
    frame = pd.DataFrame(
        [(test.statistic, test.df1, test.df2, test.pvalue) for test in tests.values()],
        list(tests),
        [statistic, "df1", "df2", "P value"],
        dtype=float,
    )
    kinds: dict[str, Kind] = {statistic: "statistic", "P value": "p"}
    for name in ("df1", "df2"):
        kinds[name] = "count" if (frame[name] % 1 == 0).all() else "statistic"
    return Table.of(title, frame if statistic == "F" else frame.drop(columns="df2"), kinds)
