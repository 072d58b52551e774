"""Differences that are only rounding error, which a description must not take for variation."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from svycausal.design.sample import Sample
from svycausal.errors import SvyCausalError
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.syntax import Call, Chain, Variable
from svycausal.formula.values import Value, as_numbers
from svycausal.numerics.arrays import Array, one_row_each

# Both are shares of the values' size, so that the units do not matter.
CONSTANT = 5e-13  # the widest range that a constant gets from arithmetic on larger numbers
TIED = 2e-15  # a few units in the last place


def is_constant(values: Array) -> bool:
    """Tell whether the values differ by no more than rounding."""
    return bool(np.ptp(values) <= CONSTANT * np.abs(values).max())


def constants_by(groups: Array, count: int, values: Array) -> Array:
    """Return each group's one value, or NaN where its values differ by more than rounding."""
    examples = values[one_row_each(groups, count)]
    differs = np.abs(values - examples[groups]) > CONSTANT * np.abs(examples)[groups]
    return np.where(np.bincount(groups, differs, count) == 0, examples, np.nan)


def with_ties_restored(values: Array) -> Array:
    """Give one value to those that differ only by rounding, as 0.1 + 0.2 and 0.3 do."""
    if is_constant(values):
        return np.full(len(values), values.min())
    ordered = np.sort(values)
    gaps = np.diff(ordered)
    is_new = gaps > TIED * np.abs(ordered[1:])
    if not gaps[~is_new].any():
        return values
    distinct = ordered[np.r_[True, is_new]]
    merged = distinct[np.searchsorted(distinct, values, side="right") - 1]
    # A long chain of close values is no tie.
    return np.where(values - merged <= 4 * TIED * np.abs(values), merged, values)


def zero_if_cancelled(variable: Variable, value: Value, evaluate: Evaluator) -> Value:
    """Return zeros for a difference, such as ``I(a - b)``, of which only rounding is left."""
    node = variable.node
    if isinstance(node, Call) and node.function == "I" and len(node.args) == 1:
        node = node.args[0]
    if not isinstance(node, Chain) or not isinstance(value, np.ndarray):
        return value
    if any(symbol not in ("+", "-") for symbol, _ in node.links):
        return value
    operands = [node.first, *(operand for _, operand in node.links)]
    sizes = np.zeros(len(value))
    for operand in operands:
        term = replace(variable, node=operand)
        try:
            sizes += np.abs(as_numbers(evaluate(term), term.label))
        except SvyCausalError:  # a single number, whose size the other terms show if it cancels
            continue
    if np.isinf(value).any() or (np.abs(value) > TIED * sizes).any():
        return value
    return np.where(np.isnan(value), np.nan, 0.0)


def without_cancellation(sample: Sample) -> Sample:
    """Return the sample with `zero_if_cancelled` applied to each outcome."""
    evaluate = Evaluator(sample.survey.data, sample.rows, dict(sample.states), notices=[])
    outcomes = {
        outcome: zero_if_cancelled(outcome, sample.values[outcome], evaluate)
        for outcome in sample.formula.outcomes
    }
    return replace(sample, values={**sample.values, **outcomes})
