"""`svy_subgroups`."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from svycausal.analysis.subgroups import divide
from svycausal.design.design import SurveyDesign, columns_of, survey_of
from svycausal.display.labels import Labels
from svycausal.display.report import Report, medical_style
from svycausal.errors import (
    Notice,
    SvyCausalError,
    Worded,
    counted,
    failure,
    listing,
    note,
    suggestion,
    warning,
)
from svycausal.formula.syntax import Name, spelt
from svycausal.formula.terms import Names, parse_columns, parse_variables
from svycausal.inference.contrasts import rows_named
from svycausal.methods.subgroups.codings import shown_variables, with_common_codings
from svycausal.methods.subgroups.covariates import MethodCall, parsed_model, without_constants
from svycausal.methods.subgroups.estimates import Analysis, Subgrouping
from svycausal.methods.subgroups.table import SubgroupTable, subgroup_table
from svycausal.results.medical_lines import as_reported
from svycausal.results.medical_notes import (
    DESIGN_NOTE,
    note_on_adjustment,
    note_on_outcome,
    notes_on_data,
)
from svycausal.results.record import gather_notices
from svycausal.results.result import Result

MOST_LEVELS = 60
MOST_ESTIMATES = 6

INTERACTION_NOTE = (
    "P for interaction is from a design-based test that the estimates are equal in a variable's "
    "subgroups."
)


def svy_subgroups(
    method: Callable[..., Result],
    /,
    formula: Names,
    design: SurveyDesign,
    *,
    by: Names,
    term: str | Sequence[str] | None = None,
    title: str = "",
    digits: int | None = None,
    labels: Labels = None,
    **options: Any,
) -> SubgroupTable:
    """Repeat an analysis in the levels of each of some variables, for a table and a forest plot.

    Each subgroup has its own fit, without any covariate that is constant there. If the term shown
    is cut, scaled or splined by the data, all take the overall coding. The p for
    interaction is that of ``by=`` and `heterogeneity`. A subgroup that cannot be estimated keeps
    its row, and a note gives the reason. Ratios need no `exponentiate()`.

    Parameters
    ----------
    method : function
        Any estimator, such as `svy_cox`, `svy_glm` or `svy_match`.
    formula : str
        The method's formula.
    design : SurveyDesign
        The survey, or a subset of it.
    by : str or list of str
        The variables, which are taken one at a time.
    term : str or list of str, optional
        The row or formula term to show. It is needed where the method gives several.
    title : str
        The caption.
    digits : int, optional
        Decimals. By default two, or more for a narrow interval.
    labels : mapping or bool, optional
        The text to show for a variable or a level. By default, the design's.
    **options
        For the method, such as ``family="binomial"``.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_glm, svy_subgroups
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> model = "lwage ~ educ + black + south"
    >>> table = svy_subgroups(svy_glm, model, design, by=["black", "south"], term="educ")
    >>> list(table.to_frame().index)
    ['Overall', 'black[0]', 'black[1]', 'south[0]', 'south[1]']
    """
    if not callable(method):
        raise SvyCausalError(
            "svy_subgroups takes the method first, as in svy_subgroups(svy_glm, ...)."
        )
    variables = parse_columns("by", by, columns_of(design), joined_by="")
    overall = method(formula, design=design, **options)
    if not isinstance(overall, Result) or not len(overall._inference):
        raise SvyCausalError("svy_subgroups needs a method that gives estimates, and an outcome.")
    overall = as_reported(overall)
    analysis = Analysis(method, overall, _rows_to_show(overall, term))
    model = parsed_model(formula, survey_of(design).free_columns)
    if model is None:
        shown = list(parse_variables(formula, columns_of(design)))
    else:
        shown = shown_variables(model, analysis.terms)
    _refuse_conditional_effects(analysis)
    design = with_common_codings(design, shown)
    divisions = [divide(design, spelt(each), model.outcomes if model else ()) for each in variables]
    for variable, division in zip(variables, divisions):
        if len(division.subsets) > MOST_LEVELS:
            raise SvyCausalError(
                f"{variable.label} has {len(division.subsets):,} values, over the limit of "
                f"{MOST_LEVELS} subgroups. Group them, as with cut() or ntile()."
            )
    call = MethodCall(formula, options)
    subgroupings = [
        analysis.within(division, without_constants(call, model, division))
        for division in divisions
    ]
    notices = _notices_of_subgroups(analysis, subgroupings)
    for notice in notices:
        notice.emit()
    expressions = [variable.label for variable in variables if not isinstance(variable.node, Name)]
    ranges = {
        name: each for division in divisions for name, each in division.wholes[0].ranges.items()
    }
    report = Report(
        _title=title,
        _tables=(),
        _notes=(*_notes(analysis, subgroupings), *notices),
        _style=medical_style(overall._codebook.extended(expressions, ranges)),
    )
    return subgroup_table(analysis, subgroupings, report.summary(digits=digits, labels=labels))


def _rows_to_show(overall: Result, term: str | Sequence[str] | None) -> list[str]:
    """Return the rows that `term` names: as themselves, by their term, or by what they compare."""
    rows = [row for row in overall._inference.rows if not row.is_intercept] or list(
        overall._inference.rows
    )
    known = [row.label for row in rows]
    if term is None:
        if len({row.term or row.label for row in rows}) > 1 or len(rows) > MOST_ESTIMATES:
            raise SvyCausalError(f"Choose the row to show with term=: {listing(known)}.")
        return known
    compared = overall._compared_levels()
    names = [name for name in known if name in compared and compared[name].variable == term]
    names = names or rows_named(overall._inference.rows, term)
    for name in names:
        if name not in overall._inference.labels:
            raise SvyCausalError(f"The result has no row {name!r}. {suggestion(name, known)}")
    if not 0 < len(names) <= MOST_ESTIMATES:
        raise SvyCausalError(
            f"term= names {len(names)} rows, and the table has room for 1 to {MOST_ESTIMATES}. "
            f"Choose among {listing(names or known)}."
        )
    if len({row.ratio for row in overall._inference.rows if row.label in names}) > 1:
        raise SvyCausalError("One table cannot show both ratios and differences. Choose one row.")
    return names


def _refuse_conditional_effects(analysis: Analysis) -> None:
    """Refuse a term whose coefficients hold only at the base level of what it interacts with."""
    specification = analysis.overall._specification()
    for term in analysis.terms:
        if specification and (partners := specification.partners.get(term)):
            raise SvyCausalError(
                f"{term} interacts with {listing(partners)} in the model, so its coefficient is "
                "not everyone's effect. Drop the interaction: each subgroup has its own fit."
            )


def _notes(analysis: Analysis, subgroupings: Sequence[Subgrouping]) -> list[str | Notice]:
    """Say what was estimated, what it is adjusted for, and who has no subgroup."""
    overall = analysis.overall
    notes: list[str | Notice] = [_note_on_rows(analysis)]
    if specification := overall._specification():
        notes.append(note_on_outcome(overall, specification))
        notes.append(note_on_adjustment(overall, specification, analysis.terms, analysis.terms))
    if any(subgrouping.left_out for subgrouping in subgroupings):
        notes.append("A covariate is left out of the subgroups in which it is constant.")
    notes += [DESIGN_NOTE, INTERACTION_NOTE]
    for subgrouping in subgroupings:
        if subgrouping.unassigned:
            count = Worded(counted(subgrouping.unassigned, "observation"))
            cause = "{name} is missing for {count}, left out of its subgroups."
            notes.append(note(cause, name=subgrouping.name, count=count))
    return [*notes, *notes_on_data({"": overall})]


def _note_on_rows(analysis: Analysis) -> Notice:
    """Say which levels the estimates compare, or else whose estimates they are."""
    compared = analysis.overall._compared_levels()
    if not all(name in compared for name in analysis.rows):
        rows = [row for row in analysis.overall._inference.rows if row.label in analysis.rows]
        names = [" for ".join(reversed(row.caption)) or row.label for row in rows]
        return note("Estimates are for {rows}.", rows=names)
    pairs = [compared[name] for name in analysis.rows]
    levels = list(dict.fromkeys(f"{pair.variable}[{pair.level}]" for pair in pairs))
    bases = list(dict.fromkeys(f"{pair.variable}[{pair.base}]" for pair in pairs))
    if len(levels) > 1:  # the columns' headings name them
        return note("Estimates are against {bases}.", bases=bases)
    return note("Estimates are for {levels}, against {bases}.", levels=levels, bases=bases)


def _notices_of_subgroups(analysis: Analysis, subgroupings: Sequence[Subgrouping]) -> list[Notice]:
    """Return each reason for a missing estimate, and each warning that is not the overall's."""
    given = {notice.text() for notice in analysis.overall._record.notices}
    by_subgroup: dict[str, list[Notice]] = {}
    for subgrouping in subgroupings:
        by_subgroup[subgrouping.name] = list(subgrouping.notices)
        for label, subgroup in subgrouping.subgroups.items():
            if subgroup.result is None:
                by_subgroup[label] = [failure("Not estimable.", subgroup.reason)]
                continue
            own = subgroup.result._record.notices
            by_subgroup[label] = [n for n in own if n.level != "note" and n.text() not in given]
            fitted = subgroup.result._inference.labels
            if lacking := [row for row in analysis.rows if row not in fitted]:
                cause = "There is no estimate for {rows}, so the p for interaction leaves that out."
                by_subgroup[label].append(warning(cause, rows=lacking))
    return gather_notices(by_subgroup, "In every subgroup")
