"""The driver: for each subgroup and version, sample -> fit; then deviations -> pool -> result."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar, overload

from svycausal.analysis.estimator import MAIN, Estimator, Fitted
from svycausal.analysis.infer import Inferred, infer
from svycausal.analysis.pooling import pooled
from svycausal.design.design import SurveyDesign, columns_of, versions_of
from svycausal.design.sample import (
    Inputs,
    Loss,
    Sample,
    build_sample,
    left_out_of_imputation,
    next_version,
)
from svycausal.design.survey import Survey
from svycausal.errors import Notice, SvyCausalError, listing, warning
from svycausal.formula.cells import cross_classify, readers_by_cell
from svycausal.formula.evaluate import Reader
from svycausal.formula.outcomes import may_be_a_log
from svycausal.formula.terms import Formula, Names, Terms, parse_columns
from svycausal.parallel import progress, worker_count
from svycausal.results.record import (
    Record,
    RowCount,
    gather_notices,
    summed,
    summed_losses,
    union_of_rows,
)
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
    versions = versions_of(design)
    fits = _fit_versions(estimator, versions, n_jobs, [None] * len(versions))
    return pooled([_result(estimator, kind, *each) for each in zip(fits, infer(fits))])


def _fit_versions(
    estimator: Estimator,
    versions: Sequence[Survey],
    n_jobs: int | None,
    readers: Sequence[Reader | None],
) -> list[Fitted]:
    fits: list[Fitted] = []
    for k, (survey, read) in enumerate(
        progress(zip(versions, readers), "imputations", len(versions))
    ):
        try:
            if not fits:
                first = sample = build_sample(survey, estimator.inputs, n_jobs, read)
            else:
                sample = next_version(first, survey, estimator.inputs, read)
            fits.append(estimator.fit(sample))
        except SvyCausalError as error:
            if not fits or survey.imputation is None:
                raise
            raise SvyCausalError(f"In imputation {survey.imputation.labels[k]}: {error}") from error
    _refuse_different_groups({f"imputation {k}": fit for k, fit in enumerate(fits, 1)})
    return fits


def _result(estimator: Estimator, kind: type[R], fit: Fitted, inferred: Inferred) -> R:
    sample = fit.sample
    notices = {notice.text(): notice for notice in (*sample.notices, *inferred.notices)}
    record = Record(
        title=estimator.title,
        formula=sample.formula.text,
        counts=(inferred.count,),
        notices=tuple(notices.values()),
        codings=fit.codings,
        unimputable=frozenset(name for v in estimator.inputs.unimputable for name in v.columns),
        may_be_logs=all(may_be_a_log(y, sample.values[y]) for y in sample.formula.outcomes),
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
    variables = parse_columns("by", by, columns_of(design))
    names = " + ".join(variable.label for variable in variables)
    splits = Inputs(formula=Formula(names, (), None, Terms()), extra=variables)
    wholes = [build_sample(survey, splits) for survey in versions_of(design)]
    subsets, levels = _subsets(wholes)
    fits: dict[str, list[Fitted]] = {}
    failures: dict[str, str] = {}
    for label, own in progress(subsets.items(), "subgroups", len(subsets)):
        try:
            if len(own) < len(wholes):
                raise SvyCausalError("Some imputations have no row in it.")
            fits[label] = _fit_versions(estimator, [s for s, _ in own], n_jobs, [r for _, r in own])
        except SvyCausalError as error:
            failures[label] = str(error)
    if not fits:
        raise SvyCausalError(
            "No subgroup can be estimated. In {}: {}".format(*next(iter(failures.items())))
        )
    _refuse_different_groups({label: own[0] for label, own in fits.items()})
    inferred = iter(infer([fit for own in fits.values() for fit in own]))
    parts = {
        label: pooled([_result(estimator, kind, fit, next(inferred)) for fit in own])
        for label, own in fits.items()
    }
    records = [part._record for part in parts.values()]
    counts = tuple(
        _joint_count(whole, [r.counts[k] for r in records]) for k, whole in enumerate(wholes)
    )
    notices = [
        *wholes[0].notices,
        *left_out_of_imputation(wholes[0].survey, variables, estimator.inputs.variables),
        *(
            replace(warning("Not estimated. {error}", error=e), where=f"In {k}")
            for k, e in failures.items()
        ),
        *_different_codings(parts),
        *gather_notices(
            {label: r.notices for label, r in zip(parts, records)}, "In every subgroup"
        ),
    ]
    record = replace(
        records[0],
        formula=f"{records[0].formula}, by {names}",
        counts=counts,
        notices=tuple(notices),
        statistics={"subgroups": len(parts)}
        | ({"imputations": len(counts)} if len(counts) > 1 else {}),
    )
    design_df = min(count.design_df for count in counts)
    return SubgroupResult(
        _inference=stack_subgroups(
            {label: part._inference for label, part in parts.items()}, design_df
        ),
        _record=record,
        _parts=parts,
        _levels={level: label for label, level in levels.items() if label in parts},
    )


def _subsets(
    wholes: Sequence[Sample],
) -> tuple[dict[str, list[tuple[Survey, Reader]]], dict[str, Hashable]]:
    """Each subgroup's subset in each version, with a reader of its columns; and its level."""
    subsets: dict[str, list[tuple[Survey, Reader]]] = {}
    levels = {}
    for whole in wholes:
        cells = cross_classify(whole.values)
        if len(cells) > MAX_SUBGROUPS:
            raise SvyCausalError(
                f"by={whole.formula.text!r} makes {len(cells):,} subgroups, over the limit of "
                f"{MAX_SUBGROUPS}. Group its values, as with cut()."
            )
        members = [whole.rows[cell.rows] for cell in cells]
        for cell, rows, read in zip(cells, members, readers_by_cell(whole.survey.data, members)):
            subsets.setdefault(cell.label, []).append(
                (whole.survey.within(rows, cell.condition), read)
            )
            levels[cell.label] = cell.key
    return subsets, levels


def _joint_count(whole: Sample, counts: Sequence[RowCount]) -> RowCount:
    within = [{**count.dropped, "outside the subset": 0} for count in counts]
    lost = len(whole) - sum(len(count.survey.domain_rows) for count in counts)
    losses = summed_losses([{"": Loss(whole.losses[""].lost, 0)}, *(c.losses for c in counts)])
    for count in counts:
        for label, loss in count.losses.items():
            losses[" & ".join(filter(None, [count.survey.subsets[-1], label]))] = loss
    return RowCount(
        survey=whole.survey,
        rows=union_of_rows(counts),
        by_group=summed([count.by_group for count in counts]),
        dropped=summed([whole.dropped, *within, {"in subgroups not estimated": lost}]),
        missing=summed([whole.missing, *(count.missing for count in counts)]),
        losses=losses,
    )


def _refuse_different_groups(fits: Mapping[str, Fitted]) -> None:
    groups = {label: fit.sample.compared for label, fit in fits.items()}
    contrasts = {each.contrast: label for label, each in groups.items() if each is not None}
    if len(contrasts) > 1:
        shown = listing((f"{contrast} in {label}" for contrast, label in contrasts.items()), 3)
        are_pairs = all(each.is_pair for each in groups.values() if each is not None)
        advice = "Name the two with compare=." if are_pairs else "Name one they share with base=."
        raise SvyCausalError(f"The analyses would compare different groups: {shown}. {advice}")


def _different_codings(parts: Mapping[str, Result]) -> list[Notice]:
    codings = [part._record.codings for part in parts.values()]
    names = dict.fromkeys(name for each in codings for name in each)
    differ = [name for name in names if len({each[name] for each in codings if name in each}) > 1]
    cause = (
        "The subgroups code {names} differently (in base level, knots, scale or coding), so those "
        "rows cannot be compared across them."
    )
    advice = "Make the column with design.assign(...) first, or fix the base level or knots."
    return [warning(cause, advice, names=differ)] if differ else []
