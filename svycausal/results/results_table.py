"""`svy_table`: several results in one table."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from svycausal.display import plots
from svycausal.display.labels import Codebook, Label, Labels
from svycausal.display.report import Report, Stars, styled
from svycausal.display.table import Table
from svycausal.errors import Notice, SvyCausalError, checks_keywords, choose, flag, suggestion
from svycausal.formula.model import INTERCEPT
from svycausal.numerics.families import GAUSSIAN
from svycausal.results.estimates import Columns, forest, label_of, on_its_scale, side_by_side
from svycausal.results.joint import Key, Results, named_results
from svycausal.results.record import gather_notices
from svycausal.results.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class ResultsTable(Report):
    """Results side by side."""

    _results: Mapping[str, Result]
    _sources: Mapping[str, Mapping[str, str]]  # for each row shown, each result's own name for it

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
            Of the intervals.
        labels : mapping or True, optional
            The text to show for a row, a variable or a level. By default, the table's own.
        ax : matplotlib axes, optional
            Where to draw.
        """
        names = [name for name in self._sources if name != INTERCEPT] or list(self._sources)
        names = [n for n in names if len(self._sources[n]) == len(self._results)] or names
        if rows is not None:
            wanted = [rows] if isinstance(rows, str) else rows
            names = [choose("rows", name, list(self._sources)) for name in wanted]
        series = {}
        for heading, result in self._results.items():
            at = [k for k, name in enumerate(names) if heading in self._sources[name]]
            own = [result._inference.position(self._sources[names[k]][heading]) for k in at]
            series[heading] = np.array(at, dtype=float), result._inference.part(np.array(own, int))
        shown = [row for _, part in series.values() for row in part.rows]
        if len({row.ratio for row in shown}) > 1:
            raise SvyCausalError(
                "One axis cannot show both ratios and differences. Use exponentiate() on the "
                "regressions, or the same effect= throughout."
            )
        is_single = len(names) == 1
        title = self._title or (names[0] if is_single else "Estimates")
        ax = forest(shown, title, level, ax, len(series) if is_single else len(shown) * 2 // 3)
        for k, (heading, (places, part)) in enumerate(series.items()):
            shift = k if is_single else 0.7 * ((k + 0.5) / len(series) - 0.5)
            plots.draw_intervals(
                ax, part.tidy(level), places + shift, 0 if is_single else k, heading
            )
        captions = {row.label: label_of(row) for row in shown}
        plots.label_rows(ax, list(series) if is_single else [captions.get(n, n) for n in names])
        if not is_single:
            plots.legend(ax, beside=True)
        given = (self._style.naming.given or None) if labels is None else labels
        return self._labelled(on_its_scale(ax, shown), given)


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
    headed = named_results("svy_table", results)
    sources, synonyms = _aligned(headed)
    shown = list(sources) if rows is None else _named(rows, sources, synonyms, headed)
    unwanted = [] if drop is None else _named(drop, sources, synonyms, headed)
    shown = [name for name in shown if name not in unwanted]
    if not shown:
        raise SvyCausalError("No row is left to show. Check rows= and drop=.")
    sources = {name: (sources | synonyms)[name] for name in shown}
    table = _table(headed, sources, flag("intervals", intervals))
    every = sources | (synonyms if rows is None and drop is None else {})
    frame = pd.concat({k: _column(k, r._for_table(), every) for k, r in headed.items()}, axis=1)
    report = ResultsTable(
        _title=title,
        _tables=(replace(table, frame=frame.reindex(list(every))),),
        _notes=(
            f"{'95% intervals' if intervals else 'Standard errors'} in brackets.",
            *(_notes(headed) if flag("notes", notes) else []),
        ),
        _style=styled(Codebook(tuple(r._record.count.survey.data for r in headed.values()))),
        _results=headed,
        _sources=sources,
    )
    return replace(report, _style=report.summary(digits=digits, labels=labels, stars=stars)._style)


Sources = dict[str, dict[str, str]]


def _aligned(results: Mapping[str, Result]) -> tuple[Sources, Sources]:
    """For each row, each result's own name for it; and the same under the names that gave way."""
    contrasts = {heading: result._contrasts() for heading, result in results.items()}
    coefficients = {
        contrast: name
        for own in contrasts.values()
        for name, contrast in own.items()
        if name.rpartition(":")[2] != contrast[0]  # an effect is named after its outcome
    }
    sources: Sources = {}
    synonyms: Sources = {}
    for heading, result in results.items():
        names = list(result._for_table().index)
        common = [coefficients.get(contrasts[heading].get(name, ()), name) for name in names]
        for name, shared in zip(names, common):
            shared = shared if common.count(shared) == 1 else name
            sources.setdefault(shared, {})[heading] = name
            if shared != name:
                synonyms[name] = sources[shared]
    return sources, {name: own for name, own in synonyms.items() if name not in sources}


def _named(
    wanted: Sequence[str], sources: Sources, synonyms: Sources, results: Mapping[str, Result]
) -> list[str]:
    """The rows that some rows, terms or parts of a decomposition stand for."""
    found = []
    for name in [wanted] if isinstance(wanted, str) else wanted:
        own = [name] if name in sources or name in synonyms else []
        for result in results.values():  # each may have its own name for it, as in "p10:gap"
            rows = [] if name in result._inference.index else result._inference.rows
            named = [row.label for row in rows if name in (row.term, row.name)]
            own += named or [row.label for row in rows if row.label.endswith(f":{name}")]
        if not own:
            raise SvyCausalError(f"No result has a row {name!r}. {suggestion(name, sources)}")
        found += own
    return list(dict.fromkeys(found))


def _column(heading: str, frame: pd.DataFrame, sources: Sources) -> pd.DataFrame:
    own = {
        name: each[heading] for name, each in sources.items() if each.get(heading) in frame.index
    }
    return frame.loc[list(own.values())].set_axis(pd.Index(list(own), name="term"))


def _table(results: Mapping[str, Result], sources: Sources, intervals: bool) -> Table:
    """A result with several statistics, such as quantiles, gets a column for each."""
    labels: dict[str, Label] = {}
    frames, owners, dfs = {}, [], []
    for heading, result in results.items():
        for subheading, (frame, captions) in result._panels().items():
            own = _column(heading, frame, sources)
            if subheading and not len(own):
                continue
            dfs.append(result._inference.least_df([sources[name][heading] for name in own.index]))
            if subheading:
                own = own.rename(index={name: label.text for name, label in captions.items()})
            titles = [heading] * (len(results) > 1 or not subheading) + [subheading] * bool(
                subheading
            )
            frames[": ".join(titles)] = own
            owners.append(result)
            labels |= {label.text: label for label in captions.values()}
    is_split = len(frames) != len(results) or list(frames) != list(results)
    footer: Columns = {
        "Rows": ("count", [result.nobs for result in owners]),
        "df": ("count", dfs),
    }
    return side_by_side("", frames, None if is_split else list(sources), footer, intervals, labels)


def _notes(results: Mapping[str, Result]) -> list[str | Notice]:
    """What a reader needs to compare the columns, said once where they agree."""
    notes: list[str | Notice] = []
    facts = {heading: result._facts() for heading, result in results.items()}
    for key, clauses in (("Contrast", 1), ("Estimand", 1), ("Effect", 2), ("Family", 1)):
        stated: dict[str, list[str]] = {}
        for heading, own in facts.items():
            if text := "; ".join(filter(None, own.get(key, [])[:clauses])):
                stated.setdefault(text, []).append(heading)
        for text, headings in stated.items():
            if key == "Family" and text == GAUSSIAN.name:
                continue
            where = "" if len(headings) == len(results) else f" in {', '.join(headings)}"
            notes.append(f"{key}{where}: {text}.")
    warned = {
        heading: [notice for notice in result._record.notices if notice.level != "note"]
        for heading, result in results.items()
    }
    return notes + gather_notices(warned, "In every column")
