"""How much is missing, in which patterns, and what was imputed in its place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from svycausal.design.imputations import Versions
from svycausal.display import plots
from svycausal.display.labels import Codebook, Label, Labels
from svycausal.display.report import Printable, Report, styled
from svycausal.display.table import Kind, Table
from svycausal.errors import SvyCausalError, checks_keywords, choose, counted
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Variable
from svycausal.formula.values import Basis, Factor, as_factor, is_missing, take
from svycausal.numerics.arrays import Array, combine_codes, one_row_each
from svycausal.numerics.quantiles import Distribution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_PATTERNS = 10
FEW_VALUES = 8
_KINDS: dict[str, Kind] = {"Rows": "count", "% of weight": "percent"}


@dataclass(frozen=True, eq=False, repr=False)
class Missingness(Printable):
    """The missing values of some variables. In an imputed design, those that were filled in."""

    _versions: Versions
    _variables: Sequence[Variable]

    @property
    def patterns(self) -> pd.DataFrame:
        """Each combination of missing variables, with its rows and share of the weight."""
        gaps = {variable.label: self._gaps(variable) for variable in self._variables}
        codes, count = combine_codes([gap.astype(np.intp) for gap in gaps.values()])
        names = [
            ", ".join(name for name, gap in gaps.items() if gap[row]) or "(none)"
            for row in one_row_each(codes, count)
        ]
        columns = {"rows": np.bincount(codes), "share": np.bincount(codes, self._shares)}
        return pd.DataFrame(columns, pd.Index(names, name="missing")).sort_values(
            "share", ascending=False
        )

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
        shares, by_label = self._frame()["share"], {v.label: v for v in self._variables}
        most = shares[list(by_label)].idxmax()
        name = most if variable is None else choose("variable", variable, list(by_label))
        if len(self._versions) > 1:
            return self._labelled(self._plot_imputed(by_label[name], ax), labels)
        ax = plots.canvas(ax, "Missing values", "% of the weight", rows=len(shares))
        ax.barh(np.arange(len(shares)), 100 * shares, height=0.6, color=plots.BLUE)
        plots.label_rows(ax, shares.index)
        return self._labelled(ax, labels)

    @property
    def _rows(self) -> Array:
        return self._versions[0].active_rows

    @property
    def _shares(self) -> Array:
        weights = self._versions[0].weights[self._rows]
        return weights / weights.sum()

    def _gaps(self, variable: Variable) -> Array:
        """Without the original, a value counts as imputed if the versions disagree on it."""
        record = self._versions[0].imputation
        original = None if record is None else record.original
        if original is not None and set(variable.columns) <= set(original.columns):
            return is_missing(Evaluator(original, self._rows)(variable))
        value, *others = (Evaluator(each.data, self._rows)(variable) for each in self._versions)
        gaps = is_missing(value)
        for other in others if record and record.varies(variable.columns) else ():
            own = as_factor(value)
            gaps |= own.codes != as_factor(other).with_levels(own.levels).codes
        return gaps

    def _frame(self) -> pd.DataFrame:
        gaps = {variable.label: self._gaps(variable) for variable in self._variables}
        gaps["(any)"] = np.any(list(gaps.values()), axis=0)
        rows = {name: (int(gap.sum()), self._shares @ gap) for name, gap in gaps.items()}
        return pd.DataFrame.from_dict(rows, orient="index", columns=["rows", "share"]).iloc[
            : -1 if len(gaps) == 2 else None
        ]

    def _plot_imputed(self, variable: Variable, ax: Axes | None) -> Axes:
        gaps, shares, name = self._gaps(variable), self._shares, variable.label
        values = [Evaluator(each.data, self._rows)(variable) for each in self._versions]
        filled = gaps & ~np.any([is_missing(each) for each in values], axis=0)
        if isinstance(values[0], Basis) or gaps.all() or not filled.any():
            raise SvyCausalError(f"{name} does not have both observed and imputed values to draw.")
        series = [
            (take(values[0], ~gaps), shares[~gaps]),
            *((take(v, filled), shares[filled]) for v in values),
        ]
        factor, title = as_factor(values[0]), f"Observed and imputed {name}"
        styles: list[dict[str, Any]] = [{"color": plots.BLUE, "label": "observed", "zorder": 3}]
        styles += [
            {"color": plots.ORANGE, "alpha": 0.5, "label": None if k else "each imputation"}
            for k in range(len(values))
        ]
        if isinstance(values[0], Factor) or len(factor.levels) <= FEW_VALUES:
            ax = plots.canvas(ax, title, "Share of the weight", rows=len(factor.levels))
            for (own, weights), style in zip(series, styles):
                codes = as_factor(own).with_levels(factor.levels).codes + 1
                heights = np.bincount(codes, weights / weights.sum(), len(factor.levels) + 1)[1:]
                ax.plot(
                    heights, np.arange(len(heights)), "o" if "zorder" in style else "s", **style
                )
            plots.label_rows(ax, [Label(name, level=level) for level in factor.labels])
            plots.legend(ax, beside=True)
            return ax
        ax, steps = (
            plots.canvas(ax, title, name, "Cumulative share of the weight"),
            np.linspace(0, 1, 501),
        )
        for (own, weights), style in zip(series, styles):
            ax.plot(Distribution.of(np.asarray(own), weights).quantile(steps), steps, **style)
        plots.legend(ax)
        return ax

    def _report(self) -> Report:
        survey, frame, patterns = self._versions[0], self._frame(), self.patterns

        def table(title: str, frame: pd.DataFrame) -> Table:
            shown = pd.DataFrame(dict(zip(_KINDS, (frame["rows"], 100 * frame["share"]))))
            made = Table.of(title, shown.rename_axis(None), _KINDS)
            return Table(title, made.headers, made.rows, frame)

        more = len(patterns) - MOST_PATTERNS
        facts = {
            "Subset": "; ".join(survey.subsets),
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
            _notes=(f"Not shown: {counted(more, 'rarer pattern')}.",) if more > 0 else (),
            _style=styled(Codebook((survey.data,))),
        )
