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
    )
    notes = ["Standard errors in brackets."]
    for fact in ("Contrast", "Effect"):
        stated = {heading: dict(r._header.facts).get(fact) for heading, r in headed.items()}
        distinct = set(stated.values())
        if len(distinct) == 1 and None not in distinct:
            notes.append(f"{fact}: {distinct.pop()}.")
        else:
            notes += [f"{fact} in {heading}: {text}." for heading, text in stated.items() if text]
    for heading, result in headed.items():
        notes += [
            f"{heading}: {note}" for note in result._header.notes if note.startswith("Warning")
        ]
    known = {
        name: label for r in headed.values() for name, label in r._header.variable_labels.items()
    }
    return Report(title, (table,), (), tuple(notes), known).summary(
        digits=digits, labels=labels, stars=stars
    )


def side_by_side(
    title: str,
    frames: Mapping[str, pd.DataFrame],
    names: Sequence[str] | None = None,
    counts: Mapping[str, Sequence[float]] | None = None,
) -> Table:
    """Frames with the columns estimate, se, p and perhaps percent, above some rows of counts."""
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
        rows.append(
            ("", tuple(BLANK if r is None else Cell(r.se, "bracketed", r.se) for r in found))
        )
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
