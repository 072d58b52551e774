"""Completing a survey's columns by multiple imputation."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from svycausal.design.imputations import COLUMN, MAX_VERSIONS, Versions, with_record
from svycausal.design.survey import Imputation, Survey
from svycausal.errors import SvyCausalError, counted, warn, whole_number
from svycausal.formula.cells import cross_classify
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.model import check_covariates
from svycausal.formula.syntax import Variable, column_variable
from svycausal.formula.terms import Names, Terms, parse_columns
from svycausal.formula.values import (
    Basis,
    Factor,
    Value,
    checked_finite,
    find_column,
    is_missing,
    take,
)
from svycausal.numerics.arrays import Array, combine_codes
from svycausal.numerics.chained import Incomplete, run_chain
from svycausal.parallel import repeat

MAX_PREDICTORS = 500
MOSTLY_MISSING = 0.5


class _Task(NamedTuple):
    """The rows of one group, and the arguments of their chain."""

    rows: Array
    predictors: Array
    incomplete: dict[str, Incomplete]
    clusters: Array


class _Donation(NamedTuple):
    """The rows that lack one column's value, and the row that each copies it from."""

    column: str
    recipients: Array
    donors: Array


def listed_variables(survey: Survey, formula: Names) -> tuple[Variable, ...]:
    """Return the variables that a formula lists. "~ ." lists every column outside the design."""
    if isinstance(formula, str) and formula.strip("~ ") == ".":
        formula = survey.free_columns
    return parse_columns("formula", formula, survey.column_names, joined_by="")


def checked_imputation_count(m: object) -> int:
    count = whole_number("m", m, 2)
    if count > MAX_VERSIONS:
        raise SvyCausalError(f"m={m!r} is over the limit of {MAX_VERSIONS:,} imputations.")
    return count


def impute(
    versions: Versions,
    variables: Sequence[Variable],
    by: Sequence[Variable],
    *,
    count: int,
    iterations: int,
    seed: int,
    n_jobs: int | None,
) -> Versions:
    """Return at least `count` completed versions. Each old version starts as many chains."""
    first = versions[0]
    old_record = first.imputation
    columns = _variables_by_column(first, variables)
    tasks_by_version = [_group_tasks(survey, columns, by) for survey in versions]
    if not any(task.incomplete for tasks in tasks_by_version for task in tasks):
        warn("None of these variables is missing in the subset, so the imputations are all alike.")
    count = math.ceil(count / len(versions)) * len(versions)

    def chain(number: int) -> list[_Donation]:
        rng = np.random.default_rng([seed, number])
        donations = []
        for task in tasks_by_version[number % len(tasks_by_version)]:
            incomplete = list(task.incomplete.values())
            donors_by_variable = run_chain(
                task.predictors, incomplete, task.clusters, iterations, rng
            )
            for name, variable, donors in zip(task.incomplete, incomplete, donors_by_variable):
                donations.append(_Donation(name, task.rows[variable.missing], task.rows[donors]))
        return donations

    completed = []
    filled_columns: set[str] = set()
    for number, donations in enumerate(repeat(chain, count, "imputations", n_jobs)):
        completed.append(_fill(versions[number % len(versions)], donations))
        filled_columns.update(donation.column for donation in donations)
    modelled = frozenset([*columns, *(name for variable in by for name in variable.columns)])
    kind = "imputations by chained equations"
    varying = frozenset(filled_columns)
    original = first.data
    if old_record is not None:
        kind += f", on {len(versions)} {old_record.kind}"
        varying |= old_record.varying
        if old_record.modelled is not None:
            modelled &= old_record.modelled
        if old_record.original is not None:
            original = old_record.original
    record = Imputation(
        kind=kind,
        column=COLUMN,
        labels=tuple(range(1, count + 1)),
        varying=varying,
        modelled=modelled,
        original=original,
    )
    return with_record(completed, record)


def _fill(survey: Survey, donations: Sequence[_Donation]) -> Survey:
    """Return the survey with each missing value copied from its donor."""
    source_rows: dict[str, Array] = {}
    for name, recipients, donors in donations:
        if name not in source_rows:
            source_rows[name] = np.arange(len(survey.data))
        source_rows[name][recipients] = donors
    data = survey.data.copy(deep=False)
    for name, rows in source_rows.items():
        column = find_column(data, name)
        data[column.name] = column.take(rows).set_axis(data.index)
    return replace(survey, data=data)


def _variables_by_column(
    survey: Survey, variables: Sequence[Variable]
) -> dict[str, list[Variable]]:
    """Group the variables by the column that each is a function of.

    A column is imputed on the scale of its first expression, and predicts through them all.
    """
    columns: dict[str, list[Variable]] = {}
    for variable in variables:
        in_data = [name for name in variable.columns if name in survey.data.columns]
        names = in_data or variable.columns
        if len(names) != 1:
            raise SvyCausalError(
                "Each variable to impute is one column, or a function of one, and "
                f"{variable.label} is not. Make it with design.assign(...), or keep interactions "
                "with by=."
            )
        columns.setdefault(names[0], []).append(variable)
    return columns


def _group_tasks(
    survey: Survey, columns: Mapping[str, list[Variable]], by: Sequence[Variable]
) -> list[_Task]:
    """Check the variables, and return a task for each group of `by`, or one for all the rows."""
    rows = survey.active_rows
    evaluate = Evaluator(survey.data, rows)
    values = {
        variable: checked_finite(variable.label, evaluate(variable))
        for expressions in columns.values()
        for variable in expressions
    }
    check_covariates(Terms(tuple((variable,) for variable in values)), values, len(rows))
    for name, expressions in columns.items():
        gaps = is_missing(evaluate(column_variable(name)))
        for variable in expressions:
            if mismatches := np.count_nonzero(is_missing(values[variable]) != gaps):
                raise SvyCausalError(
                    f"{variable.label} and {name} are missing in different rows "
                    f"({mismatches:,} differ). Make it a column with design.assign(...), and "
                    "impute that."
                )
        if MOSTLY_MISSING < gaps.mean() < 1:
            warn(
                f"{name} is missing in {gaps.mean():.0%} of the rows. If it was not asked of "
                "everyone, subset the design to those who were asked before you impute."
            )
    groups = {"": np.arange(len(rows))}
    if by:
        cells = cross_classify({variable: evaluate(variable) for variable in by})
        groups = {f" where {cell.condition}": cell.rows for cell in cells}
        if outside := len(rows) - sum(map(len, groups.values())):
            raise SvyCausalError(
                f"by= is missing in {counted(outside, 'row')}. Leave them out with "
                "design.subset(...), or impute that variable in the formula instead."
            )
    tasks = []
    for place, positions in groups.items():
        group_values = {
            name: [take(values[variable], positions) for variable in expressions]
            for name, expressions in columns.items()
        }
        tasks.append(_build_task(survey, rows[positions], group_values, place))
    return tasks


def _build_task(
    survey: Survey, rows: Array, values: Mapping[str, list[Value]], place: str
) -> _Task:
    """Build one group's predictors. `place` words the group for a message.

    The design enters as the weight, its log, and a random effect for each PSU or stratum.
    """
    weights = survey.weights[rows]
    blocks = [np.ones((len(rows), 1)), _standardised(np.column_stack([weights, np.log(weights)]))]
    incomplete = {}
    for name, expressions in values.items():
        target = expressions[0]
        missing = is_missing(target)
        start = sum(block.shape[1] for block in blocks)
        if missing.all():
            raise SvyCausalError(f"{name} is missing in every row{place}, so it has no donors.")
        width = sum(len(value.used()) if isinstance(value, Factor) else 1 for value in expressions)
        if start + width > MAX_PREDICTORS:
            raise SvyCausalError(
                f"With {name}, the imputation has over the limit of {MAX_PREDICTORS} columns. Drop "
                "variables, or group their levels."
            )
        block = np.hstack([_predictor_columns(value) for value in expressions])
        blocks.append(block)
        if not missing.any():
            continue
        columns = slice(start, start + block.shape[1])
        if isinstance(target, Factor):
            incomplete[name] = Incomplete(columns, missing, target.codes, len(target.levels))
        else:
            incomplete[name] = Incomplete(columns, missing, block[:, 0])
    units = np.zeros(len(rows), dtype=np.intp)
    if (stages := survey.stages) is not None:
        units = stages.stages[0].clusters_or_strata(rows)
    clusters, _ = combine_codes([units])
    return _Task(rows, np.hstack(blocks), incomplete, clusters)


def _predictor_columns(value: Value) -> Array:
    """Return a factor's dummies without the first, or standardised numbers."""
    if isinstance(value, Factor):
        return (value.codes[:, None] == value.used()[1:]).astype(float)
    return _standardised(value.columns if isinstance(value, Basis) else value[:, None])


def _standardised(columns: Array) -> Array:
    """Scale each column to mean 0 and standard deviation 1. A constant one becomes zeros."""
    centred = columns - np.nanmean(columns, axis=0)
    sd = np.nanstd(columns, axis=0)
    varies = sd > 1e-12 * np.nanmax(np.abs(columns), axis=0)
    return centred / np.where(varies, sd, np.inf)
