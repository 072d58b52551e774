"""`svy_table`: several results in one table."""

from collections.abc import Mapping, Sequence

from svycausal.display.report import Labels, Report, Stars
from svycausal.errors import checks_keywords, flag
from svycausal.results.estimates import Columns, side_by_side
from svycausal.results.joint import Results, named_results
from svycausal.results.record import printed
from svycausal.results.result import Result


@checks_keywords
def svy_table(
    results: Results,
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
    headed = named_results("svy_table", results)
    frames = {heading: result._for_table() for heading, result in headed.items()}
    footer: Columns = {
        "Rows": ("count", [result.nobs for result in headed.values()]),
        "df": ("count", [result.df for result in headed.values()]),
    }
    table = side_by_side("", frames, rows, footer, flag("intervals", intervals))
    remarks = [f"{'95% intervals' if intervals else 'Standard errors'} in brackets."]
    remarks += _notes(headed) if flag("notes", notes) else []
    known = {
        name: label for r in headed.values() for name, label in r._record.variable_labels.items()
    }
    report = Report(_title=title, _tables=(table,), _notes=tuple(remarks), _variable_labels=known)
    return report.summary(digits=digits, labels=labels, stars=stars)


def _notes(results: Mapping[str, Result]) -> list[str]:
    """What a reader needs to compare the columns, said once where they agree."""
    notes, facts = [], {heading: result._facts() for heading, result in results.items()}
    for key, clauses in (("Contrast", 1), ("Estimand", 1), ("Effect", 2)):
        stated: dict[str, list[str]] = {}
        for heading, own in facts.items():
            if text := "; ".join(filter(None, own.get(key, [])[:clauses])):
                stated.setdefault(text, []).append(heading)
        for text, headings in stated.items():
            where = "" if len(headings) == len(results) else f" in {', '.join(headings)}"
            notes.append(f"{key}{where}: {text}.")
    for heading, result in results.items():
        warned = [notice for notice in result._record.notices if notice.level != "note"]
        notes += [f"{heading}: {printed(notice)}" for notice in warned]
    return notes
