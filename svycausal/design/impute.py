"""Completing a survey's columns by multiple imputation."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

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

# The rows of one group, and the arguments of their chain
Task = tuple[Array, Array, dict[str, Incomplete], Array]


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
    """Each old version starts as many chains as the next."""
    first, old = versions[0], versions[0].imputation
    columns = _by_column(first, variables)
    tasks = [_tasks(survey, columns, by) for survey in versions]
    if not any(task[2] for own in tasks for task in own):
        warn("None of these variables is missing in the subset, so the imputations are all alike.")
    count = -(-count // len(versions)) * len(versions)

    def chain(number: int) -> list[tuple[str, Array, Array]]:
        rng, found = np.random.default_rng([seed, number]), []
        for rows, predictors, incomplete, clusters in tasks[number % len(tasks)]:
            donors = run_chain(predictors, list(incomplete.values()), clusters, iterations, rng)
            for (name, variable), own in zip(incomplete.items(), donors):
                found.append((name, rows[variable.missing], rows[own]))
        return found

    made, filled = [], set()
    for number, found in enumerate(repeat(chain, count, "imputations", n_jobs)):
        survey = versions[number % len(versions)]
        sources: dict[str, Array] = {}
        for name, recipients, donors in found:
            sources.setdefault(name, np.arange(len(survey.data)))[recipients] = donors
        data = survey.data.copy(deep=False)
        for name, source in sources.items():
            column = find_column(data, name)
            data[column.name] = column.take(source).set_axis(data.index)
        made.append(replace(survey, data=data))
        filled |= set(sources)
    modelled = frozenset([*columns, *(name for variable in by for name in variable.columns)])
    record = Imputation(
        kind="imputations by chained equations"
        + (f", on {len(versions)} {old.kind}" if old else ""),
        column=COLUMN,
        labels=tuple(range(1, count + 1)),
        varying=frozenset(filled) | (old.varying if old else frozenset()),
        modelled=modelled if old is None or old.modelled is None else modelled & old.modelled,
        original=first.data if old is None or old.original is None else old.original,
    )
    return with_record(made, record)


def _by_column(survey: Survey, variables: Sequence[Variable]) -> dict[str, list[Variable]]:
    """A column is imputed on the scale of its first expression, and predicts through them all."""
    columns: dict[str, list[Variable]] = {}
    for variable in variables:
        names = [
            name for name in variable.columns if name in survey.data.columns
        ] or variable.columns
        if len(names) != 1:
            raise SvyCausalError(
                "Each variable to impute is one column, or a function of one, and "
                f"{variable.label} is not. Make it with design.assign(...), or keep interactions "
                "with by=."
            )
        columns.setdefault(names[0], []).append(variable)
    return columns


def _tasks(
    survey: Survey, columns: Mapping[str, list[Variable]], by: Sequence[Variable]
) -> list[Task]:
    rows = survey.active_rows
    evaluate = Evaluator(survey.data, rows)
    values = {v: checked_finite(v.label, evaluate(v)) for own in columns.values() for v in own}
    check_covariates(Terms(tuple((variable,) for variable in values)), values, len(rows))
    for name, own in columns.items():
        gaps = is_missing(evaluate(column_variable(name)))
        for variable in own:
            if odd := np.count_nonzero(is_missing(values[variable]) != gaps):
                raise SvyCausalError(
                    f"{variable.label} and {name} are missing in different rows ({odd:,} differ). "
                    "Make it a column with design.assign(...), and impute that."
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
    return [
        _task(
            survey,
            rows[at],
            {name: [take(values[v], at) for v in own] for name, own in columns.items()},
            place,
        )
        for place, at in groups.items()
    ]


def _task(survey: Survey, rows: Array, values: Mapping[str, list[Value]], place: str) -> Task:
    """The design enters as the weight, its log, and a random effect for each PSU or stratum."""
    weights = survey.weights[rows]
    blocks = [np.ones((len(rows), 1)), _standardised(np.column_stack([weights, np.log(weights)]))]
    incomplete = {}
    for name, own in values.items():
        missing, start = is_missing(own[0]), sum(block.shape[1] for block in blocks)
        if missing.all():
            raise SvyCausalError(f"{name} is missing in every row{place}, so it has no donors.")
        width = sum(len(each.used()) if isinstance(each, Factor) else 1 for each in own)
        if start + width > MAX_PREDICTORS:
            raise SvyCausalError(
                f"With {name}, the imputation has over the limit of {MAX_PREDICTORS} columns. Drop "
                "variables, or group their levels."
            )
        blocks.append(np.hstack([_predictors(each) for each in own]))
        at, target = slice(start, start + blocks[-1].shape[1]), own[0]
        if missing.any() and isinstance(target, Factor):
            incomplete[name] = Incomplete(at, missing, target.codes, len(target.levels))
        elif missing.any():
            incomplete[name] = Incomplete(at, missing, blocks[-1][:, 0])
    units = np.zeros(len(rows), dtype=np.intp)
    if (stages := survey.stages) is not None:
        stage = stages.stages[0]
        units = stage.unit_strata[rows] if stage.units is None else stage.units[rows]
    return rows, np.hstack(blocks), incomplete, combine_codes([units])[0]


def _predictors(value: Value) -> Array:
    if isinstance(value, Factor):
        return (value.codes[:, None] == value.used()[1:]).astype(float)
    return _standardised(value.columns if isinstance(value, Basis) else value[:, None])


def _standardised(columns: Array) -> Array:
    centred, sd = columns - np.nanmean(columns, axis=0), np.nanstd(columns, axis=0)
    return centred / np.where(sd > 1e-12 * np.nanmax(np.abs(columns), axis=0), sd, np.inf)
