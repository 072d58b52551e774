"""`svy_table_one`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from svycausal.analysis.pipeline import analyse
from svycausal.design.design import SurveyDesign, columns_of, design_of, survey_of, versions_of
from svycausal.design.sample import MISSING, Inputs, build_sample
from svycausal.display.labels import Codebook, Labels
from svycausal.display.report import Report, styled
from svycausal.effects.propensity_result import PropensityResult
from svycausal.effects.propensity_stage import Reweighted
from svycausal.errors import Notice, SvyCausalError, checks_keywords, counted, flag, listing
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.groups import MAX_GROUPS
from svycausal.formula.model import check_covariates
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Formula, Names, Terms, parse_columns, parse_variables
from svycausal.formula.values import Basis, Factor
from svycausal.methods.table_one.expressions import stored, with_expressions
from svycausal.methods.table_one.layout import Extras, Panel, lay_out
from svycausal.methods.table_one.summaries import (
    Summarised,
    Summariser,
    Summary,
    standardised_difference,
)
from svycausal.results.result import Result

_CELLS = {
    "mean": "weighted mean (SD)",
    "median": "weighted median [quartiles]",
    **dict.fromkeys(("binary", "factor"), "unweighted count (weighted percent)"),
}
_TESTS = {
    "mean": "a design-based t or F test for means",
    "median": "a design-based rank test for medians",
    **dict.fromkeys(("binary", "factor"), "Rao and Scott's test for percents"),
}


@checks_keywords
def svy_table_one(
    formula: Names,
    design: SurveyDesign | PropensityResult,
    *,
    by: str | None = None,
    median: Names | bool = False,
    tests: bool = True,
    smd: bool = True,
    missing: bool = True,
    title: str = "",
    digits: int | None = None,
    labels: Labels = None,
    n_jobs: int | None = None,
) -> Report:
    """Describe a sample and its groups, like R's ``svyCreateTableOne`` or ``tbl_svysummary``.

    A number gets its weighted mean and SD. A factor, a condition or a 0/1 column gets its
    unweighted count and weighted percent. Each variable uses all the observations that have it.
    An expression such as ``I(x > median(x))`` learns from the design's rows, once for all columns.
    `to_frame()` has the numbers, and `to_docx` and the like export the table.

    Parameters
    ----------
    formula : str or list of str
        The variables, as ``"~ age + race + factor(educ)"``.
    design : SurveyDesign, or a result of `svy_subclass`, `svy_match` or `svy_ipw`
        A result gives its groups before and after adjustment, without tests.
    by : str, optional
        The groups. Observations that lack it are left out, and counted in a note.
    median : str, list of str or bool
        The numbers to describe by their median and quartiles; True for all.
    tests : bool
        Show design-based p-values for the difference between the groups.
    smd : bool
        Show absolute standardised differences. With more than two groups, their mean over pairs.
    missing : bool
        Count each variable's missing values.
    title : str
        The caption.
    digits : int, optional
        Decimals. By default, enough for three digits of the SD.
    labels : mapping or bool, optional
        The text to show for a variable, or for a level such as ``"sex[2]"``.
    n_jobs : int, optional
        Workers for a replicate design.

    Examples
    --------
    >>> from svycausal import SurveyDesign, datasets, svy_table_one
    >>> design = SurveyDesign(datasets.card(), weights="weight")
    >>> table = svy_table_one("~ educ + south + wage", design, by="black", median="wage")
    >>> round(float(table.to_frame().loc["educ", ("black = 1", "mean")]), 1)
    12.1
    """
    result = design if isinstance(design, PropensityResult) else None
    notes: list[str | Notice] = []
    if isinstance(design, PropensityResult) and not design._subgroup_labels:
        designs, group = _before_and_after(design, by)
        sources = tuple(design._each(lambda fit: fit.details.sample.survey))
    elif isinstance(design, Result):
        raise SvyCausalError(
            "Table 1 takes a design, or one result of svy_subclass, svy_match or svy_ipw. With "
            "by=, choose a subgroup, as in result['Female']."
        )
    else:
        designs, group, notes = _with_known_group(design, by)
        sources = versions_of(design)
    columns = columns_of(design_of(*sources))
    variables = [v for v in parse_variables(formula, columns) if v != group]
    designs = with_expressions(designs, sources, [*variables, group] if group else variables)
    whole, group = next(iter(designs.values())), group and stored(group)
    medians = (
        [] if isinstance(median, bool) else list(map(stored, parse_variables(median, columns)))
    )
    summaries = _summaries(whole, [stored(v) for v in variables], medians, median is True)
    is_tested = flag("tests", tests) and group is not None and result is None
    panels = [
        _panel(stage, rows, group, summaries, is_tested, n_jobs) for stage, rows in designs.items()
    ]
    notes.append(
        f"Cells are {'; '.join(dict.fromkeys(map(_CELLS.__getitem__, summaries.values())))}."
    )
    extras: Extras = {}
    if is_tested:
        pvalues = {v: panels[0].results[v].test_of(summary) for v, summary in summaries.items()}
        extras["p"] = 0, "p", pvalues
        notes.append(
            f"P values are from {listing(dict.fromkeys(map(_TESTS.get, summaries.values())))}."
        )
    for k, panel in enumerate(panels if flag("smd", smd) and group is not None else ()):
        extras[f"smd {panel.stage}".strip()] = k, "ratio", _differences(panel, panels[0], result)
    if len(extras) > is_tested:
        notes.append(
            "SMD: absolute standardised mean difference"
            + (", in pooled SDs" if _focal(result) is None else ", in the target group's SDs")
            + (" before adjustment" if result else "")
            + "."
        )
    if result is not None:
        estimand = result._common(lambda details: details.stage.estimand.name)
        notes.append(f"After: {result._record.title.lower()}, for the {estimand}.")
    survey = survey_of(whole)
    if survey.imputation:
        notes.append(f"Averaged over {survey.imputation.describe()}.")
    if survey.data.attrs.get("simulated"):
        notes.append("The data is simulated.")
    report = Report(
        _title=title,
        _tables=(lay_out(panels, group, summaries, extras, flag("missing", missing)),),
        _notes=tuple(notes),
        _style=styled(Codebook((survey.data,))),
    )
    return report.summary(digits=digits, labels=labels)


def _with_known_group(
    design: SurveyDesign, by: str | None
) -> tuple[dict[str, SurveyDesign], Variable | None, list[str | Notice]]:
    if by is None:
        return {"": design_of(*versions_of(design))}, None, []
    group, *more = parse_columns("by", by, columns_of(design))
    if more:
        raise SvyCausalError("by= takes one variable. Cross several with 'interaction(a, b)'.")
    inputs = Inputs(formula=Formula(group.label, (), None, Terms()), extra=(group,))
    samples = [build_sample(survey, inputs) for survey in versions_of(design)]
    if (count := len(samples[0].factor(group).levels)) > MAX_GROUPS:
        raise SvyCausalError(
            f"by={by!r} makes {count:,} groups, over the limit of {MAX_GROUPS}. Group its values."
        )
    lost = np.mean([sample.dropped[MISSING] for sample in samples])
    known = design_of(
        *(
            s.survey if len(s) == len(s.survey.data) else replace(s.survey, domain=s.rows)
            for s in samples
        )
    )
    return (
        {"": known},
        group,
        [f"Left out: {counted(lost, 'observation')} without {group.label}."] if lost else [],
    )


def _before_and_after(
    result: PropensityResult, by: str | None
) -> tuple[dict[str, SurveyDesign], Variable | None]:
    samples = result._each(lambda fit: fit.details.sample)
    group = samples[0].formula.group
    assert group is not None
    if by is not None and parse_columns("by", by, columns_of(result.design)) != (group,):
        raise SvyCausalError(f"This result compares the groups of {group.label}. Leave out by=.")
    before = design_of(*(replace(sample.survey, domain=sample.rows) for sample in samples))
    return {"before": before, "after": result.design}, group


def _summaries(
    design: SurveyDesign,
    variables: Sequence[Variable],
    chosen: Sequence[Variable],
    all_medians: bool,
) -> dict[Variable, Summary]:
    if not variables:
        raise SvyCausalError("Table 1 needs a variable other than the group.")
    survey, found = survey_of(design), {}
    evaluate = Evaluator(survey.data, survey.domain, notices=[])
    values = {variable: evaluate(variable) for variable in variables}
    check_covariates(Terms(tuple((v,) for v in variables)), values, evaluate.size)
    for variable, value in values.items():
        assert not isinstance(value, Basis)
        summary: Summary = "median" if all_medians or variable in chosen else "mean"
        if isinstance(value, Factor):
            summary = "factor"
        elif variable not in chosen and not ((value != 0) & (value != 1) & ~np.isnan(value)).any():
            summary = "binary"
        found[variable] = summary
    if wrong := [v.label for v in chosen if found.get(v) != "median"]:
        raise SvyCausalError(f"median= names {listing(wrong)}, which is no number in the table.")
    return found


def _panel(
    stage: str,
    design: SurveyDesign,
    group: Variable | None,
    summaries: dict[Variable, Summary],
    is_tested: bool,
    n_jobs: int | None,
) -> Panel:
    def summarise(variable: Variable, summary: Summary, is_tested: bool) -> Summarised:
        formula = Formula(variable.label, (variable,), None, Terms())
        inputs = Inputs(formula=formula, extra=(group,) if group else ())
        estimator = Summariser(inputs=inputs, summary=summary, is_tested=is_tested)
        return analyse(estimator, design, Summarised, n_jobs)

    results = {v: summarise(v, summary, is_tested) for v, summary in summaries.items()}
    for notice in {n.text(): n for r in results.values() for n in r._record.notices}.values():
        notice.emit()
    statistics = {variable: result.statistics for variable, result in results.items()}
    if group is None:
        count = np.mean([len(survey.active_rows) for survey in versions_of(design)])
        return Panel(
            stage, [""], pd.DataFrame({"n": [count], "percent": [100.0]}, [""]), results, statistics
        )
    sizes = summarise(group, "factor", False).statistics.loc["", ["n", "percent"]]
    sizes = pd.concat([sizes.sum().to_frame("").T, sizes])
    return Panel(stage, list(sizes.index[bool(stage) :]), sizes, results, statistics)


def _focal(result: PropensityResult | None) -> str | None:
    """Return the level of the group whose population is the target, if there is one."""

    def level(details: Reweighted) -> str | None:
        focal_group = details.stage.estimand.focal_group
        return None if focal_group is None else details.stage.groups.levels[focal_group]

    return None if result is None else result._common(level)


def _differences(
    panel: Panel, before: Panel, result: PropensityResult | None
) -> dict[Variable, float]:
    """A result's are measured as in its `balance()`."""
    focal = _focal(result)
    return {
        v: standardised_difference(own, before.statistics[v], focal, worst=result is not None)
        for v, own in panel.statistics.items()
    }
