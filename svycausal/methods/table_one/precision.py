"""Table 1's standard errors, intervals and row percents: those of `svy_prop` and `svy_mean`."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, NamedTuple

import pandas as pd

from svycausal.analysis.pipeline import analyse
from svycausal.design.design import SurveyDesign
from svycausal.design.sample import Inputs
from svycausal.formula.syntax import Call, Variable
from svycausal.formula.terms import Formula, Terms
from svycausal.methods.descriptive.means import DescriptiveResult, MeanEstimator
from svycausal.methods.descriptive.proportions import ProportionEstimator, ProportionResult
from svycausal.methods.table_one.summaries import Summary
from svycausal.results.result import Result

Percent = Literal["column", "row"]
Spread = Literal["sd", "se", "ci"]

PRECISION = ["se", "lower", "upper"]


class CellFormat(NamedTuple):
    """The user's choice of what the percents add up over, and of what stands in brackets."""

    percent: Percent = "column"
    spread: Spread = "sd"


class Estimated(NamedTuple):
    """Further statistics of one variable, by group and level, and the results that gave them."""

    statistics: pd.DataFrame
    results: list[Result]


def estimated(
    design: SurveyDesign,
    variable: Variable,
    summary: Summary,
    group: Variable | None,
    cells: CellFormat,
    n_jobs: int | None,
) -> Estimated | None:
    """Return what the variable's cells need beyond its description, if they need anything."""
    if summary == "factor" and cells.percent == "row":
        assert group is not None
        shares = _shares(design, group, variable, n_jobs)
        frame = _by_level_and_domain(shares, group, variable).swaplevel()
        return Estimated(_as_percents(frame, cells), [shares])
    if cells.spread == "sd" or summary == "median":
        return None
    estimate = _means if summary == "mean" else _shares
    results: list[Result] = [estimate(design, variable, None, n_jobs)]
    frames = [_by_level_and_domain(results[0], variable, None)]
    if group is not None:
        results.append(estimate(design, variable, group, n_jobs))
        frames.append(_by_level_and_domain(results[1], variable, group))
    frame = pd.concat(frames)
    return Estimated(frame[PRECISION] if summary == "mean" else _as_percents(frame, cells), results)


def _inputs(outcome: Variable, by: Variable | None) -> Inputs:
    return Inputs(
        formula=Formula(outcome.label, (outcome,), None, Terms()), extra=(by,) if by else ()
    )


def _shares(
    design: SurveyDesign, variable: Variable, by: Variable | None, n_jobs: int | None
) -> Result:
    """Estimate the share of each level of the variable, within each level of `by`."""
    factor = replace(variable, node=Call("factor", (variable.node,)))
    estimator = ProportionEstimator(title="", inputs=_inputs(factor, by), method="beta")
    return analyse(estimator, design, ProportionResult, n_jobs)


def _means(
    design: SurveyDesign, variable: Variable, by: Variable | None, n_jobs: int | None
) -> Result:
    estimator = MeanEstimator(title="", inputs=_inputs(variable, by), totals=False, deff=False)
    return analyse(estimator, design, DescriptiveResult, n_jobs)


def _by_level_and_domain(result: Result, variable: Variable, by: Variable | None) -> pd.DataFrame:
    """Index the result's rows by their domain and their level. Either is "" if there is none."""

    def level_in(label: str, owner: Variable | None) -> str:
        return label[len(owner.label) + 1 : -1] if owner else ""

    rows = result._inference.rows
    keys = [(level_in(row.subgroup, by), level_in(row.name, variable)) for row in rows]
    return result.tidy().set_axis(pd.MultiIndex.from_tuples(keys))


def _as_percents(frame: pd.DataFrame, cells: CellFormat) -> pd.DataFrame:
    percents = 100 * frame[["estimate", *PRECISION]].rename(columns={"estimate": "percent"})
    if cells.spread == "sd":
        return percents[["percent"]]
    return percents.assign(unreliable=(frame["reliability"] == "suppress") * 1.0)
