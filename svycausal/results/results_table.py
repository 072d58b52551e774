"""`svy_table`: several results in one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from svycausal.display import plots
from svycausal.display.codebook import joint_codebook
from svycausal.display.labels import Label, Labels
from svycausal.display.report import Report, Stars, styled
from svycausal.display.table import Table
from svycausal.errors import Notice, SvyCausalError, checks_keywords, choose, flag
from svycausal.formula.model import INTERCEPT
from svycausal.inference.inference import Inference
from svycausal.numerics.arrays import Array
from svycausal.numerics.families import GAUSSIAN
from svycausal.results.alignment import Sources, align_rows, column_of_result, rows_named
from svycausal.results.estimates import Columns, forest, label_of, on_its_scale, side_by_side
from svycausal.results.joint import Key, Results, named_results
from svycausal.results.record import gather_notices
from svycausal.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The lines of the header that the notes repeat, and how many clauses of each
CLAUSES_IN_NOTES = {"Contrast": 1, "Estimand": 1, "Effect": 2, "Family": 1}


class PlotSeries(NamedTuple):
    """One result's estimates in a forest plot, and the line of the plot that each goes on."""

    lines: Array
    inference: Inference


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultsTable(Report):
    """Results side by side."""

    _results: Mapping[str, Result]
    _sources: Sources

    @checks_keywords
    def plot(
        self,
        rows: str | Sequence[str] | None = None,
        *,
        level: float = 0.95,
        labels: Labels = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw a forest plot, and return the matplotlib axes.

        Parameters
        ----------
        rows : str or list of str, optional
            By default, those that every result has, other than an intercept.
        level : float
            The confidence level of the intervals.
        labels : mapping or True, optional
            The text to show for a row, a variable or a level. By default, the table's own.
        ax : matplotlib axes, optional
            Where to draw.
        """
        names = self._rows_to_plot(rows)
        series = {heading: self._series(heading, names) for heading in self._results}
        shown = [row for column in series.values() for row in column.inference.rows]
        if len({row.ratio for row in shown}) > 1:
            raise SvyCausalError(
                "One axis cannot show both ratios and differences. Use exponentiate() on the "
                "regressions, or the same effect= throughout."
            )
        if len(names) == 1:  # each result takes a line
            ax = forest(shown, self._title or names[0], level, ax, len(series))
            for k, (heading, (lines, inference)) in enumerate(series.items()):
                plots.draw_intervals(ax, inference.tidy(level), lines + k, 0, heading)
            plots.label_rows(ax, list(series))
        else:  # each row takes a line, and the results are spread around it
            ax = forest(shown, self._title or "Estimates", level, ax, len(shown) * 2 // 3)
            for k, (heading, (lines, inference)) in enumerate(series.items()):
                shift = 0.7 * ((k + 0.5) / len(series) - 0.5)
                plots.draw_intervals(ax, inference.tidy(level), lines + shift, k, heading)
            captions = {row.label: label_of(row) for row in shown}
            plots.label_rows(ax, [captions.get(name, name) for name in names])
            plots.legend(ax, beside=True)
        if labels is None:
            labels = self._style.naming.given or None
        return self._labelled(on_its_scale(ax, shown), labels)

    def _rows_to_plot(self, rows: str | Sequence[str] | None) -> list[str]:
        """Return the rows asked for, or else those that all results have, bar an intercept."""
        if rows is not None:
            wanted = [rows] if isinstance(rows, str) else rows
            return [choose("rows", name, list(self._sources)) for name in wanted]
        names = [name for name in self._sources if name != INTERCEPT] or list(self._sources)
        in_every_result = [name for name in names if len(self._sources[name]) == len(self._results)]
        return in_every_result or names

    def _series(self, heading: str, names: Sequence[str]) -> PlotSeries:
        """Return the estimates that one result has for these rows of the table."""
        inference = self._results[heading]._inference
        lines = [k for k, name in enumerate(names) if heading in self._sources[name]]
        positions = [inference.position(self._sources[names[k]][heading]) for k in lines]
        return PlotSeries(np.array(lines, dtype=float), inference.part(np.array(positions, int)))


@checks_keywords
def svy_table(
    results: Results[Key],
    *,
    rows: Sequence[str] | None = None,
    drop: Sequence[str] | None = None,
    title: str = "",
    intervals: bool = False,
    notes: bool = True,
    digits: int | None = None,
    labels: Labels = None,
    stars: Stars = None,
) -> ResultsTable:
    """Set results side by side, with standard errors in brackets, like Stata's ``esttab``.

    A regression's coefficient for a group shares a row with the effects of that group on the same
    outcome, so that crude, adjusted, matched and weighted estimates line up.

    Parameters
    ----------
    results : mapping or list
        One column for each result, headed by its key.
    rows : list of str, optional
        The rows or formula terms to show, in order. By default, all.
    drop : list of str, optional
        Rows or formula terms to leave out.
    title : str
        The caption.
    intervals : bool
        Show 95% intervals in place of standard errors.
    notes : bool
        False leaves out the notes on contrasts, estimands and warnings.
    digits : int, optional
        Decimals. By default the standard errors decide.
    labels : mapping or bool, optional
        The text to show for a row, a variable or a level. True takes the file's labels.
    stars : bool or list of float, optional
        The levels to star, such as ``(0.01, 0.05, 0.1)``. By default R's.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_glm, svy_table
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> fits = {"Weighted": design, "Unweighted": design.unweighted()}
    >>> svy_table({name: svy_glm("lwage ~ educ", d) for name, d in fits.items()}, rows=["educ"])
           Weighted  Unweighted
    ...
    """
    by_heading = named_results("svy_table", results)
    alignment = align_rows(by_heading)
    all_sources = alignment.sources | alignment.synonyms
    wanted = list(alignment.sources) if rows is None else rows_named(rows, alignment, by_heading)
    unwanted = [] if drop is None else rows_named(drop, alignment, by_heading)
    sources = {name: all_sources[name] for name in wanted if name not in unwanted}
    if not sources:
        raise SvyCausalError("No row is left to show. Check rows= and drop=.")
    table = _table(by_heading, sources, flag("intervals", intervals))
    # The full table's frame has a shared row under each of its names.
    frame_sources = all_sources if rows is None and drop is None else sources
    columns = {
        heading: column_of_result(heading, result._for_table(), frame_sources)
        for heading, result in by_heading.items()
    }
    frame = pd.concat(columns, axis=1).reindex(list(frame_sources))
    footnotes: list[str | Notice] = [
        "95% intervals in brackets." if intervals else "Standard errors in brackets."
    ]
    if flag("notes", notes):
        footnotes += _notes(by_heading)
    codebook = joint_codebook([result._codebook for result in by_heading.values()])
    report = ResultsTable(
        _title=title,
        _tables=(replace(table, frame=frame),),
        _notes=tuple(footnotes),
        _style=styled(codebook),
        _results=by_heading,
        _sources=sources,
    )
    return replace(report, _style=report.summary(digits=digits, labels=labels, stars=stars)._style)


def _table(results: Mapping[str, Result], sources: Sources, intervals: bool) -> Table:
    """Lay out the table. A result with several statistics gets a column for each."""
    labels: dict[str, Label] = {}
    columns = {}
    row_counts = []
    least_dfs = []
    for heading, result in results.items():
        for statistic, panel in result._panels().items():
            column = column_of_result(heading, panel.frame, sources)
            if statistic and not len(column):
                continue
            names_in_result = [sources[name][heading] for name in column.index]
            least_dfs.append(result._inference.least_df(names_in_result))
            row_counts.append(result.nobs)
            title = heading
            if statistic:
                title = f"{heading}: {statistic}" if len(results) > 1 else statistic
                texts = {name: label.text for name, label in panel.labels.items()}
                column = column.rename(index=texts)
            columns[title] = column
            labels |= {label.text: label for label in panel.labels.values()}
    is_split = list(columns) != list(results)
    footer: Columns = {"Rows": ("count", row_counts), "df": ("count", least_dfs)}
    return side_by_side("", columns, None if is_split else list(sources), footer, intervals, labels)


def _notes(results: Mapping[str, Result]) -> list[str | Notice]:
    """Return the notes that a reader needs to compare the columns, once where they agree."""
    notes: list[str | Notice] = []
    facts = {heading: result._facts() for heading, result in results.items()}
    for key, clause_count in CLAUSES_IN_NOTES.items():
        headings_by_text: dict[str, list[str]] = {}
        for heading, result_facts in facts.items():
            clauses = result_facts.get(key, [])[:clause_count]
            if text := "; ".join(filter(None, clauses)):
                headings_by_text.setdefault(text, []).append(heading)
        for text, headings in headings_by_text.items():
            if key == "Family" and text == GAUSSIAN.name:
                continue
            where = "" if len(headings) == len(results) else f" in {', '.join(headings)}"
            notes.append(f"{key}{where}: {text}.")
    warned = {
        heading: [notice for notice in result._record.notices if notice.level != "note"]
        for heading, result in results.items()
    }
    return notes + gather_notices(warned, "In every column")
