"""`svy_table`: several results in one table."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from svycausal.errors import SvyCausalError, checks_keywords, suggestion
from svycausal.results.report import Labels, Report, Stars
from svycausal.results.result import Result
from svycausal.results.table import Cell, Table

BLANK = Cell("", "text")


@checks_keywords
def svy_table(
    results: Mapping[Any, Result] | Sequence[Result],
    *,
    rows: Sequence[str] | None = None,
    title: str = "",
    intervals: bool = False,
    notes: bool = True,
    digits: int | None = None,
    labels: Labels = None,
    stars: Stars = None,
) -> Report:
    """Set results side by side, with standard errors in brackets, like Stata's ``esttab``.

    Parameters
    ----------
    results : mapping or list
        One column for each result, headed by its key.
    rows : list of str, optional
        The rows to show, in order. By default, all.
    intervals : bool
        Show 95% intervals in place of standard errors.
    notes : bool
        False leaves out the notes on contrasts, estimands and warnings.
    digits, labels, stars
        As for `Result.summary`.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_glm, svy_table
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> fits = {"Weighted": design, "Unweighted": design.unweighted()}
    >>> svy_table({name: svy_glm("lwage ~ educ", d) for name, d in fits.items()}, rows=["educ"])
           Weighted  Unweighted
    ...
    """
    if isinstance(results, list | tuple):
        results = {f"({k})": result for k, result in enumerate(results, 1)}
    if (
        not isinstance(results, Mapping)
        or not results
        or not all(isinstance(r, Result) for r in results.values())
    ):
        raise SvyCausalError("svy_table needs results, as in svy_table({'Weighted': result, ...}).")
    headed = {
        ", ".join(map(str, key)) if isinstance(key, tuple) else str(key): r
        for key, r in results.items()
    }
    frames = {heading: result._for_table() for heading, result in headed.items()}
    table = side_by_side(
        "",
        frames,
        rows,
        {"Rows": [r.nobs for r in headed.values()], "df": [r.df for r in headed.values()]},
        intervals,
    )
    remarks = [f"{'95% intervals' if intervals else 'Standard errors'} in brackets."]
    remarks += _notes(headed) if notes else []
    known = {
        name: label for r in headed.values() for name, label in r._header.variable_labels.items()
    }
    return Report(title, (table,), (), tuple(remarks), known).summary(
        digits=digits, labels=labels, stars=stars
    )


def _notes(results: Mapping[str, Result]) -> list[str]:
    """What a reader needs to compare the columns, said once where they agree."""
    notes = []
    for fact in ("Contrast", "Estimand", "Effect"):
        stated: dict[str, list[str]] = {}
        for heading, result in results.items():
            if text := dict(result._header.facts).get(fact):
                stated.setdefault(text.partition("; changed")[0], []).append(heading)
        for text, headings in stated.items():
            where = "" if len(headings) == len(results) else f" in {', '.join(headings)}"
            notes.append(f"{fact}{where}: {text}.")
    for heading, result in results.items():
        notes += [
            f"{heading}: {note}" for note in result._header.notes if note.startswith("Warning")
        ]
    return notes


def _uncertainty(row: Any, interval: bool) -> Cell:
    return (
        Cell((row.lower, row.upper), "interval", row.se)
        if interval
        else Cell(row.se, "bracketed", row.se)
    )


def side_by_side(
    title: str,
    frames: Mapping[str, pd.DataFrame],
    names: Sequence[str] | None = None,
    counts: Mapping[str, Sequence[float]] | None = None,
    intervals: bool = False,
) -> Table:
    """Frames with the columns of `tidy()`, above some rows of counts."""
    present = list(dict.fromkeys(name for frame in frames.values() for name in frame.index))
    names = present if names is None else [names] if isinstance(names, str) else list(names)
    records = [dict(zip(f.index, f.itertuples(index=False))) for f in frames.values()]
    rows: list[tuple[str, tuple[Cell, ...]]] = []
    for name in names:
        if name not in present:
            raise SvyCausalError(f"No result has a row {name!r}. {suggestion(name, present)}")
        found = [own.get(name) for own in records]
        rows.append(
            (name, tuple(BLANK if r is None else Cell(r.estimate, se=r.se, p=r.p) for r in found))
        )
        rows.append(("", tuple(BLANK if r is None else _uncertainty(r, intervals) for r in found)))
        shares = [math.nan if r is None else getattr(r, "percent", math.nan) for r in found]
        if not all(map(math.isnan, shares)):
            rows.append(("", tuple(BLANK if math.isnan(s) else Cell(s, "percent") for s in shares)))
    footer = [
        (label, tuple(Cell(n, "count") for n in each)) for label, each in (counts or {}).items()
    ]
    frame = pd.concat({heading: f.reindex(names) for heading, f in frames.items()}, axis=1)
    return Table(
        title, tuple(frames), (*rows, *footer), frame, rule_before=len(rows) if footer else None
    )
