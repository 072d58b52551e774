"""Reading an outcome that has several levels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from svycausal.analysis.guards import lone_units
from svycausal.design.sample import Sample
from svycausal.display.labels import Naming, column_of
from svycausal.errors import Notice, SvyCausalError, counted, note, warning
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.learned import interval_edges
from svycausal.formula.syntax import Call, Variable, column_variable, is_call, walk
from svycausal.formula.values import Basis, Factor, as_factor
from svycausal.methods.regression.trend import in_own_order
from svycausal.numerics.arrays import Array

MOST_LEVELS = 50
MOST_FRACTIONS = 12  # as of a scale scored in halves


class LevelOutcome(NamedTuple):
    """An outcome's levels in the rows used. `lone` marks those with one row or one PSU.

    `name` is without any wrapper such as relevel(), and `words` are the levels' labels.
    """

    name: str
    factor: Factor
    words: list[str]
    lone: Array
    notices: list[Notice]


def read_levels(sample: Sample, family: str) -> LevelOutcome:
    """Read the one outcome as levels. Refuse a constant, and what looks continuous."""
    variable, *others = sample.formula.outcomes
    value = sample.values[variable]
    if others or isinstance(value, Basis):
        raise SvyCausalError(f"family={family!r} takes one outcome. Fit each on its own.")
    factor = as_factor(value)
    name = column_of(variable.label)
    _refuse_continuous(name, factor, family)
    if len(factor.levels) < 2:
        raise SvyCausalError(
            f"The outcome {variable.label} is {factor.labels[0]} in every row used, so there is "
            "nothing to model. Check the subset and its coding."
        )
    lone = np.array([sample.is_one_unit(factor.codes == k) for k in range(len(factor.levels))])
    notices = _absent_levels(sample, variable, factor)
    if lone.any():
        levels = [f"{name} = {factor.labels[k]}" for k in np.flatnonzero(lone)]
        notices.append(lone_units(levels, "the rows that rest on it have no standard error"))
    if family == "ordinal":
        notices += _alphabetical_order(sample, variable, factor)
    naming = Naming(sample.codebook, journal=True)
    words = [naming.level_label(name, level) for level in factor.labels]
    return LevelOutcome(name, factor, words, lone, notices)


def _refuse_continuous(name: str, factor: Factor, family: str) -> None:
    count = len(factor.levels)
    has_fractions = any(isinstance(x, float) and x % 1 for x in factor.levels[: MOST_LEVELS + 1])
    is_sparse = count > MOST_FRACTIONS and (has_fractions or count > len(factor.codes) / 2)
    if count > MOST_LEVELS or is_sparse:
        raise SvyCausalError(
            f"The outcome {name} has {count:,} values in {counted(len(factor.codes), 'row')}, like "
            f"a continuous one, and family={family!r} takes at most {MOST_LEVELS} levels. Group it "
            "with cut() or ntile(), or use family='gaussian'."
        )


def _absent_levels(sample: Sample, variable: Variable, factor: Factor) -> list[Notice]:
    """Name the levels that no row used has. That is no warning if only the subset excludes them."""
    everywhere = in_own_order(sample, variable)
    absent = [k for k, label in enumerate(everywhere.labels) if label not in factor.labels]
    if not absent or not isinstance(sample.values[variable], Factor):
        return []
    excluded = np.setdiff1d(everywhere.codes, everywhere.codes[sample.survey.domain_rows])
    cause = "No observation that is used has {levels}, so the model leaves that out."
    levels = [f"{column_of(variable.label)} = {everywhere.labels[k]}" for k in absent]
    if np.isin(absent, excluded).all():
        return [note(cause, levels=levels)]
    return [warning(cause, "Check the outcome's coding and the missing values.", levels=levels)]


def _alphabetical_order(sample: Sample, variable: Variable, factor: Factor) -> list[Notice]:
    """Warn if the levels are text in the alphabet's order, which nobody chose."""
    labels = factor.labels
    is_text = all(isinstance(level, str) for level in factor.levels)
    is_sorted = labels in (sorted(labels), sorted(labels, key=str.casefold))
    if not is_text or not is_sorted or factor.ranges or all(map(interval_edges, labels)):
        return []
    calls = [node for node in walk(variable.node) if isinstance(node, Call)]
    if any(map(_lists_levels, calls)):
        return []
    evaluate = Evaluator(sample.survey.data, sample.rows[:1])
    columns = [column_variable(name) for name in variable.columns if name in sample.survey.data]
    if any(getattr(evaluate(column), "ordered", False) for column in columns):
        return []
    return [
        warning(
            "The levels of {name} were taken in the alphabet's order: {order}.",
            f"If that is not their order, write factor({variable.columns[0]}, levels=c(...)) from "
            "the lowest to the highest, or make the column an ordered categorical.",
            name=variable.label,
            order=" < ".join(labels),
        )
    ]


def _lists_levels(call: Call) -> bool:
    """Tell whether a call sets an order, as factor(x, levels=) and cut(x, breaks) do."""
    if is_call(call, ("factor", "ordered")):
        return len(call.args) > 1 or not {"levels", "labels"}.isdisjoint(dict(call.keywords))
    return is_call(call, ("cut",))
