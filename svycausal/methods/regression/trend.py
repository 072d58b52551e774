"""The order of a factor's levels, and the scores that a test for trend gives them."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np

from svycausal.design.sample import Sample
from svycausal.display.labels import column_of
from svycausal.errors import (
    Notice,
    SvyCausalError,
    listing,
    number_between,
    suggestion,
    warning,
)
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.learned import interval_edges
from svycausal.formula.survival_terms import is_strata
from svycausal.formula.syntax import Call, Variable, column_variable, is_call
from svycausal.formula.values import Factor, as_factor, as_numbers, level_label
from svycausal.numerics.arrays import Array
from svycausal.numerics.quantiles import Distribution

Scores: TypeAlias = Sequence[float] | Array | Mapping[Any, float] | str | None


def factor_named(sample: Sample, name: str) -> Variable:
    """Return the model's factor with this label, or else the one that is made from this column."""
    variables = [v for v in sample.formula.covariates.variables if not is_strata(v)]
    typed = str(name).replace(" ", "")
    named = [variable for variable in variables if variable.label.replace(" ", "") == typed]
    named = named or [variable for variable in variables if name in variable.columns]
    factors = [variable for variable in named if isinstance(sample.values[variable], Factor)]
    if len(factors) == 1:
        return factors[0]
    if factors:
        labels = listing(variable.label for variable in factors)
        raise SvyCausalError(f"Several factors use {name}: {labels}. Name one.")
    if named:
        raise SvyCausalError(
            f"{name} enters the model as a number, so it has no levels to score. Its coefficient "
            "is a trend already."
        )
    hint = suggestion(name, [variable.label for variable in variables])
    raise SvyCausalError(f"The model has no covariate {name!r}. {hint}")


def in_own_order(sample: Sample, variable: Variable) -> Factor:
    """Return the variable on all the data's rows, without the move of a base level to the front."""
    node = variable.node
    while isinstance(node, Call) and is_call(node, ("relevel", "C")) and node.args:
        levels = dict(node.keywords).get("levels", node.args[2] if len(node.args) > 2 else None)
        node = node.args[0] if levels is None else Call("factor", (node.args[0], levels))
    # A factor's state holds the sample's levels alone, which would hide another subgroup's.
    states = {key: state for key, state in sample.states.items() if "levels" not in state}
    evaluate = Evaluator(sample.survey.data, states=states, notices=[])
    return as_factor(evaluate(Variable(node, variable.label)))


def has_order(factor: Factor) -> bool:
    """Tell whether a factor is declared to be ordered, or its levels are intervals."""
    return factor.ordered or all(interval_edges(level) for level in factor.levels)


def scores_by_level(
    sample: Sample, variable: Variable, present: Collection[str], scores: Scores
) -> dict[str, float]:
    """Return the score of each of the `present` levels, in their order."""
    levels = [label for label in in_own_order(sample, variable).labels if label in present]
    if scores is None:
        return {level: float(k) for k, level in enumerate(levels, 1)}
    if isinstance(scores, str):
        return _medians(sample, variable, levels, scores)
    if hasattr(scores, "items"):  # a mapping or a Series
        by_level = {level_label(level): score for level, score in scores.items()}
        if lacking := [level for level in levels if level not in by_level]:
            raise SvyCausalError(f"scores= gives none for {listing(lacking)}.")
        given = [by_level[level] for level in levels]
    elif np.ndim(scores) == 1 and len(scores) == len(levels):
        given = list(scores)
    else:
        raise SvyCausalError(f"scores= needs a number for each of {listing(levels, 20)}.")
    return {level: number_between("scores", x, -np.inf) for level, x in zip(levels, given)}


def _medians(
    sample: Sample, variable: Variable, levels: Sequence[str], column: str
) -> dict[str, float]:
    """Return the weighted median of a column in each level, or those of groups by quantile."""
    if column == "median":
        ranges = sample.codebook.design.ranges
        groups = ranges.get(variable.label) or ranges.get(column_of(variable.label))
        if not groups:
            raise SvyCausalError(
                f"scores='median' is for groups from ntile(). For {variable.label}, name the "
                "column whose medians are the scores, as in scores='bmi'."
            )
        return {level: groups[level].median for level in levels}
    values = as_numbers(Evaluator(sample.survey.data, sample.rows)(column_variable(column)), column)
    factor = sample.factor(variable)
    medians = {}
    for code, level in enumerate(factor.labels):
        members = (factor.codes == code) & np.isfinite(values)
        if not members.any():
            raise SvyCausalError(f"{column} is missing wherever {variable.label} is {level}.")
        distribution = Distribution.of(values[members], sample.weights[members])
        medians[level] = float(distribution.quantile(0.5))
    return {level: medians[level] for level in levels if level in medians}


def with_scores(sample: Sample, variable: Variable, scores: Mapping[str, float]) -> Sample:
    """Return the sample with the factor replaced by its levels' scores."""
    factor = sample.factor(variable)
    by_code = [scores[level] for level in factor.labels]
    if len(set(by_code)) < 2:
        raise SvyCausalError(
            f"A trend needs levels with different scores, and {variable.label} has only "
            f"{by_code[0]:g} in the rows used."
        )
    values = {**sample.values, variable: factor.per_row(by_code)}
    return replace(sample, values=values, _models={})


def alphabetical_order(sample: Sample, variable: Variable, levels: Sequence[str]) -> list[Notice]:
    """Warn if three or more levels are text, whose order is only the alphabet's."""
    if len(levels) < 3 or len(variable.columns) != 1:
        return []
    column = Evaluator(sample.survey.data, sample.rows)(column_variable(variable.columns[0]))
    if not isinstance(column, Factor) or column.declared or list(levels) != sorted(levels):
        return []
    return [
        warning(
            "The levels of {name} were scored in the alphabet's order: {levels}.",
            "If that is not their order, give scores= by level, or set it with factor(x, levels=).",
            name=variable.label,
            levels=list(levels),
        )
    ]
