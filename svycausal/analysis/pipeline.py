"""The driver: for each subgroup, sample -> fit; then deviations -> notices -> result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TypeVar, overload

from svycausal.analysis.estimator import MAIN, Estimator, Fitted
from svycausal.analysis.infer import Inferred, infer
from svycausal.design.design import SurveyDesign, columns_of, survey_of
from svycausal.design.sample import Inputs, build_sample
from svycausal.design.survey import Survey
from svycausal.errors import Notice, SvyCausalError, listing, warning
from svycausal.formula.cells import cross_classify, readers_by_cell
from svycausal.formula.terms import Formula, Names, Terms, parse_columns
from svycausal.parallel import progress, worker_count
from svycausal.results.record import Record, RowCount, gather_notices, summed, union_of_rows
from svycausal.results.result import Result
from svycausal.results.subgroups import SubgroupResult, stack_subgroups

R = TypeVar("R", bound=Result)

MAX_SUBGROUPS = 500


@overload
def run(estimator: Estimator, design: SurveyDesign, kind: type[R], *, n_jobs: int | None) -> R: ...
@overload
def run(
    estimator: Estimator,
    design: SurveyDesign,
    kind: type[R],
    *,
    n_jobs: int | None,
    by: Names | None,
) -> R | SubgroupResult: ...
def run(
    estimator: Estimator,
    design: SurveyDesign,
    kind: type[R],
    *,
    n_jobs: int | None,
    by: Names | None = None,
) -> R | SubgroupResult:
    """Analyse the design, in subgroups if asked, and raise each warning once."""
    if by is None:
        result: R | SubgroupResult = analyse(estimator, design, kind, n_jobs)
    else:
        result = _in_subgroups(estimator, design, kind, n_jobs, by)
    for notice in result._record.notices:
        notice.emit()
    return result


def analyse(estimator: Estimator, design: SurveyDesign, kind: type[R], n_jobs: int | None) -> R:
    """One analysis of the whole design. Its notices are kept, but not raised."""
    worker_count(n_jobs)
    fit = estimator.fit(build_sample(survey_of(design), estimator.inputs, n_jobs))
    return _result(estimator, kind, fit, infer([fit])[0])


def _result(estimator: Estimator, kind: type[R], fit: Fitted, inferred: Inferred) -> R:
    sample = fit.sample
    notices = {notice.text(): notice for notice in (*sample.notices, *inferred.notices)}
    record = Record(
        title=estimator.title,
        formula=sample.formula.text,
        count=inferred.count,
        notices=tuple(notices.values()),
        codings=fit.codings,
        conditional=fit.conditional,
        statistics=fit.statistics,
    )
    others = {name: each for name, each in inferred.inferences.items() if name != MAIN}
    return kind(
        _inference=inferred.inferences[MAIN], _record=record, _others=others, _details=fit.details
    )


def _in_subgroups(
    estimator: Estimator, design: SurveyDesign, kind: type[Result], n_jobs: int | None, by: Names
) -> SubgroupResult:
    worker_count(n_jobs)
    survey, variables = survey_of(design), parse_columns("by", by, columns_of(design))
    whole = build_sample(survey, Inputs(formula=Formula("", variables, None, Terms())))
    cells = cross_classify(whole.values)
    names = " + ".join(variable.label for variable in variables)
    if len(cells) > MAX_SUBGROUPS:
        raise SvyCausalError(
            f"by={names!r} makes {len(cells):,} subgroups, over the limit of {MAX_SUBGROUPS}. "
            "Group its values, as with cut()."
        )
    fits: dict[str, Fitted] = {}
    failures: dict[str, SvyCausalError] = {}
    members = [whole.rows[cell.rows] for cell in cells]
    readers = readers_by_cell(survey.data, members)
    for cell, rows, read in progress(zip(cells, members, readers), "subgroups", len(cells)):
        subset = survey.within(rows, cell.condition)
        try:
            fits[cell.label] = estimator.fit(build_sample(subset, estimator.inputs, n_jobs, read))
        except SvyCausalError as error:
            failures[cell.label] = error
    if not fits:
        label, cause = next(iter(failures.items()))
        raise SvyCausalError(f"No subgroup can be estimated. In {label}: {cause}") from cause
    _refuse_different_groups(fits)
    parts = {
        label: _result(estimator, kind, fit, inferred)
        for (label, fit), inferred in zip(fits.items(), infer(list(fits.values())))
    }
    lost = sum(len(cell.rows) for cell in cells if cell.label in failures)
    count = _joint_count(survey, whole.dropped, whole.missing, list(parts.values()), lost)
    notices = [
        *whole.notices,
        *(
            replace(warning("Not estimated. {error}", error=str(error)), where=f"In {label}")
            for label, error in failures.items()
        ),
        *_different_codings(parts),
        *gather_notices(
            {k: part._record.notices for k, part in parts.items()}, "In every subgroup"
        ),
    ]
    first = next(iter(parts.values()))._record
    record = replace(
        first,
        formula=f"{first.formula}, by {names}",
        count=count,
        notices=tuple(notices),
        statistics={"subgroups": len(parts)},
    )
    return SubgroupResult(
        _inference=stack_subgroups(
            {k: part._inference for k, part in parts.items()}, count.design_df
        ),
        _record=record,
        _parts=parts,
        _levels={cell.key: cell.label for cell in cells if cell.label in parts},
    )


def _joint_count(
    survey: Survey,
    dropped: Mapping[str, int],
    missing: Mapping[str, int],
    parts: Sequence[Result],
    lost: int,
) -> RowCount:
    counts = [part._record.count for part in parts]
    within = [{**count.dropped, "outside the subset": 0} for count in counts]
    return RowCount(
        survey=survey,
        rows=union_of_rows(counts),
        by_group=summed([count.by_group for count in counts]),
        dropped=summed([dropped, *within, {"in subgroups not estimated": lost}]),
        missing=summed([missing, *(count.missing for count in counts)]),
    )


def _refuse_different_groups(fits: Mapping[str, Fitted]) -> None:
    groups = {label: fit.sample.compared for label, fit in fits.items()}
    contrasts = {each.contrast: label for label, each in groups.items() if each is not None}
    if len(contrasts) > 1:
        shown = listing((f"{contrast} in {label}" for contrast, label in contrasts.items()), 3)
        raise SvyCausalError(
            f"The subgroups would compare different groups: {shown}. Name the two with compare=."
        )


def _different_codings(parts: Mapping[str, Result]) -> list[Notice]:
    codings = [part._record.codings for part in parts.values()]
    differ = [name for name in codings[0] if len({each.get(name) for each in codings}) > 1]
    cause = (
        "The subgroups code {names} differently (in base level, knots, scale or coding), so those "
        "rows cannot be compared across them."
    )
    advice = "Make the column with design.assign(...) first, or fix the base level or knots."
    return [warning(cause, advice, names=differ)] if differ else []
