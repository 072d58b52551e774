"""Completing a survey's columns by multiple imputation."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from svycausal.design.chained.chain import Completion, run_chain
from svycausal.design.chained.convergence import poor_mixing
from svycausal.design.chained.items import Item
from svycausal.design.chained.plan import Plan, Request, make_plan
from svycausal.design.imputations import COLUMN, MAX_VERSIONS, Versions, with_record
from svycausal.design.survey import Imputation, Modelled, Survey, Trace
from svycausal.errors import SvyCausalError, warn, whole_number
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Names, parse_columns
from svycausal.formula.values import Factor, find_column, read_column
from svycausal.parallel import repeat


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
    request: Request,
    *,
    count: int,
    iterations: int,
    seed: int,
    n_jobs: int | None,
) -> Versions:
    """Return at least `count` completed versions. Each old version starts as many chains."""
    plans = [make_plan(survey, request, warns=k == 0) for k, survey in enumerate(versions)]
    if not any(plan.incomplete for plan in plans):
        warn("None of these variables is missing in the subset, so the imputations are all alike.")
    count = math.ceil(count / len(versions)) * len(versions)

    def chain(number: int) -> dict[str, Completion]:
        rng = np.random.default_rng([seed, number])
        return run_chain(plans[number % len(plans)], iterations, rng)

    chains = repeat(chain, count, "imputations", n_jobs)
    completed = [
        _filled(versions[number % len(versions)], plans[number % len(plans)], completions)
        for number, completions in enumerate(chains)
    ]
    record = _record(versions, request, plans, chains)
    for notice in poor_mixing(record.traces, record.nests):
        notice.emit()
    return with_record(completed, record)


def _filled(survey: Survey, plan: Plan, completions: Mapping[str, Completion]) -> Survey:
    """Return the survey with one chain's answers in its gaps."""
    data = survey.data.copy(deep=False)
    for name, completion in completions.items():
        column = find_column(data, name)
        data[column.name] = _filled_column(column, plan, plan.items[name], completion)
    return replace(survey, data=data)


def _filled_column(column: pd.Series, plan: Plan, item: Item, completion: Completion) -> pd.Series:
    """Fill a column from rows that have the same answers, so that it keeps its type.

    Only normal draws are new numbers.
    """
    recipients = plan.rows[completion.positions]
    if item.method == "normal":
        numbers = np.array(read_column(column))
        numbers[recipients] = completion.answers
        return pd.Series(numbers, column.index)
    observed = np.flatnonzero(~item.missing)
    distinct, first_rows = np.unique(item.answers[observed], return_index=True)
    donors = observed[first_rows[np.searchsorted(distinct, completion.answers)]]
    source_rows = np.arange(len(column))
    source_rows[recipients] = plan.rows[donors]
    return column.take(source_rows).set_axis(column.index)


def _record(
    versions: Versions,
    request: Request,
    plans: Sequence[Plan],
    chains: Sequence[Mapping[str, Completion]],
) -> Imputation:
    """Return what the completed versions have in common, with all that the old ones had."""
    incomplete = {item.name: item for plan in plans for item in plan.incomplete}
    by_columns = [name for variable in request.by for name in variable.columns]
    record = Imputation(
        kind="imputations by chained equations",
        column=COLUMN,
        labels=tuple(range(1, len(chains) + 1)),
        varying=frozenset(incomplete),
        modelled=(Modelled(frozenset(incomplete), frozenset([*plans[0].items, *by_columns])),),
        original=versions[0].data,
        methods={name: item.describe() for name, item in incomplete.items()},
        clusters=plans[0].cluster_description,
        traces=tuple(trace for item in incomplete.values() for trace in _traces(item, chains)),
    )
    old = versions[0].imputation
    if old is None:
        return record
    return replace(
        record,
        kind=f"{record.kind}, on {len(versions)} {old.kind}",
        varying=record.varying | old.varying,
        modelled=(*old.modelled, *record.modelled),
        original=record.original if old.original is None else old.original,
        methods={**old.methods, **record.methods},
        nests=old.nests or len(versions),
    )


def _traces(item: Item, chains: Sequence[Mapping[str, Completion]]) -> list[Trace]:
    """Return the trace of a number, or of each level of a factor; of two levels, the second's."""
    by_chain = [chain[item.name].means for chain in chains if item.name in chain]
    if len(by_chain) < len(chains) or len({means.shape for means in by_chain}) > 1:
        return []  # the old versions differ in their gaps or levels
    means = np.array(by_chain)
    if not isinstance(item.value, Factor):
        return [Trace(item.name, None, means[:, :, 0])]
    codes = item.value.used()
    labels = item.value.labels
    shown = codes[1:] if len(codes) == 2 else codes
    return [Trace(item.name, labels[code], means[:, :, code]) for code in shown]
