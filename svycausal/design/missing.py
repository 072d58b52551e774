"""How much is missing, in which patterns, and what was imputed in its place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from svycausal.design.imputations import Versions
from svycausal.display import plots
from svycausal.display.labels import Clauses, Label, Labels
from svycausal.display.report import Printable, Report, styled
from svycausal.display.table import Kind, Table
from svycausal.errors import SvyCausalError, checks_keywords, choose, counted
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Variable
from svycausal.formula.values import Basis, Factor, Value, as_factor, is_missing, take
from svycausal.numerics.arrays import Array, combine_codes, one_row_each
from svycausal.numerics.quantiles import Distribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PATTERNS = 10
FEW_VALUES = 8
_KINDS: dict[str, Kind] = {"Rows": "count", "% of weight": "percent"}


class _PlottedValues(NamedTuple):
    """The observed values or one version's imputed ones, and how to draw them."""

    values: Value
    weights: Array
    marker: str
    style: dict[str, object]


def _plot_level_shares(
    name: str, factor: Factor, series: Sequence[_PlottedValues], ax: Axes | None
) -> Axes:
    """Draw each series' share of the weight at each level of the factor."""
    level_count = len(factor.levels)
    ax = plots.canvas(ax, f"Observed and imputed {name}", "Share of the weight", rows=level_count)
    for values, weights, marker, style in series:
        # Bin 0 takes the values at none of these levels, and is dropped.
        bins = as_factor(values).with_levels(factor.levels).codes + 1
        shares = np.bincount(bins, weights / weights.sum(), level_count + 1)[1:]
        ax.plot(shares, np.arange(len(shares)), marker, **style)
    plots.label_rows(ax, [Label(name, level=level) for level in factor.labels])
    plots.legend(ax, beside=True)
    return ax


def _plot_cumulative_shares(name: str, series: Sequence[_PlottedValues], ax: Axes | None) -> Axes:
    """Draw each series' weighted distribution function."""
    ax = plots.canvas(ax, f"Observed and imputed {name}", name, "Cumulative share of the weight")
    shares = np.linspace(0, 1, 501)
    for values, weights, _, style in series:
        ax.plot(Distribution.of(np.asarray(values), weights).quantile(shares), shares, **style)
    plots.legend(ax)
    return ax


@dataclass(frozen=True, eq=False, repr=False)
class Missingness(Printable):
    """The missing values of some variables. In an imputed design, those that were filled in."""

    _versions: Versions
    _variables: Sequence[Variable]

    def __post_init__(self) -> None:
        record = self._versions[0].imputation
        if record is not None and not record.has_same_rows:
            raise SvyCausalError(
                "The imputations hold different rows, so they cannot be compared. Call missing() "
                "on the design before unweighted()."
            )

    @property
    def patterns(self) -> pd.DataFrame:
        """Each combination of missing variables, with its rows and share of the weight."""
        gaps = {variable.label: self._missing_mask(variable) for variable in self._variables}
        codes, count = combine_codes([is_gap.astype(np.intp) for is_gap in gaps.values()])
        names = []
        for row in one_row_each(codes, count):
            missing_names = [name for name, is_gap in gaps.items() if is_gap[row]]
            names.append(", ".join(missing_names) or "(none)")
        columns = {"rows": np.bincount(codes), "share": np.bincount(codes, self._weight_shares)}
        patterns = pd.DataFrame(columns, pd.Index(names, name="missing"))
        return patterns.sort_values("share", ascending=False, kind="stable")

    @checks_keywords
    def plot(
        self, variable: str | None = None, *, labels: Labels = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the imputed values beside the observed ones, or before imputing the shares missing.

        Parameters
        ----------
        variable : str, optional
            By default, the one that is missing most.
        """
        shares = self._frame()["share"]
        by_label = {listed.label: listed for listed in self._variables}
        most_missing = shares[list(by_label)].idxmax()
        name = most_missing if variable is None else choose("variable", variable, list(by_label))
        if len(self._versions) > 1:
            return self._labelled(self._plot_imputed(by_label[name], ax), labels)
        ax = plots.canvas(ax, "Missing values", "% of the weight", rows=len(shares))
        ax.barh(np.arange(len(shares)), 100 * shares, height=0.6, color=plots.BLUE)
        plots.label_rows(ax, shares.index)
        return self._labelled(ax, labels)

    @property
    def _rows(self) -> Array:
        """The rows under study that have weight."""
        return self._versions[0].active_rows

    @property
    def _weight_shares(self) -> Array:
        """Each row's share of the total weight."""
        weights = self._versions[0].weights[self._rows]
        return weights / weights.sum()

    def _missing_mask(self, variable: Variable) -> Array:
        """Return the mask of the rows in which the variable is missing, or was imputed.

        Without the original, a value counts as imputed if the versions disagree on it.
        """
        record = self._versions[0].imputation
        original = None if record is None else record.original
        if original is not None and set(variable.columns) <= set(original.columns):
            return is_missing(Evaluator(original, self._rows)(variable))
        first, *later = (Evaluator(survey.data, self._rows)(variable) for survey in self._versions)
        gaps = is_missing(first)
        if record is not None and record.varies(variable.columns):
            for value in later:
                factor = as_factor(first)
                gaps |= factor.codes != as_factor(value).with_levels(factor.levels).codes
        return gaps

    def _frame(self) -> pd.DataFrame:
        """Return the rows and share of weight missing in each variable and, of several, in any."""
        gaps = {variable.label: self._missing_mask(variable) for variable in self._variables}
        gaps["(any)"] = np.any(list(gaps.values()), axis=0)
        rows = {
            name: (int(is_gap.sum()), self._weight_shares @ is_gap) for name, is_gap in gaps.items()
        }
        frame = pd.DataFrame.from_dict(rows, orient="index", columns=["rows", "share"])
        has_one_variable = len(gaps) == 2
        return frame.iloc[:-1] if has_one_variable else frame

    def _plot_imputed(self, variable: Variable, ax: Axes | None) -> Axes:
        """Draw the distribution of the observed values, and that of each version's imputed ones."""
        gaps = self._missing_mask(variable)
        shares = self._weight_shares
        name = variable.label
        values = [Evaluator(survey.data, self._rows)(variable) for survey in self._versions]
        filled = gaps & ~np.any([is_missing(value) for value in values], axis=0)
        if isinstance(values[0], Basis) or gaps.all() or not filled.any():
            raise SvyCausalError(f"{name} does not have both observed and imputed values to draw.")
        style: dict[str, object] = {"color": plots.BLUE, "label": "observed", "zorder": 3}
        series = [_PlottedValues(take(values[0], ~gaps), shares[~gaps], "o", style)]
        for number, value in enumerate(values):
            legend_label = "each imputation" if number == 0 else None
            style = {"color": plots.ORANGE, "alpha": 0.5, "label": legend_label}
            series.append(_PlottedValues(take(value, filled), shares[filled], "s", style))
        factor = as_factor(values[0])
        if isinstance(values[0], Factor) or len(factor.levels) <= FEW_VALUES:
            return _plot_level_shares(name, factor, series, ax)
        return _plot_cumulative_shares(name, series, ax)

    def _report(self) -> Report:
        survey = self._versions[0]
        frame = self._frame()
        patterns = self.patterns

        def table(title: str, frame: pd.DataFrame) -> Table:
            shown = pd.DataFrame({"Rows": frame["rows"], "% of weight": 100 * frame["share"]})
            formatted = Table.of(title, shown.rename_axis(None), _KINDS)
            return Table(title, formatted.headers, formatted.rows, frame)

        hidden_count = len(patterns) - MOST_PATTERNS
        facts = {
            "Subset": Clauses(survey.subsets),
            "Rows": f"{len(self._rows):,} with weight",
            "Imputations": survey.imputation.describe() if survey.imputation else "",
        }
        return Report(
            _title="Missing values" + (", before imputation" if survey.imputation else ""),
            _tables=(
                table("", frame),
                table("Patterns: what is missing together", patterns.head(MOST_PATTERNS)),
            ),
            _facts=tuple((key, text) for key, text in facts.items() if text),
            _notes=(f"Not shown: {counted(hidden_count, 'rarer pattern')}.",)
            if hidden_count > 0
            else (),
            _style=styled(survey.codebook),
        )
