"""What can be wrong with a fitted model, as notices."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from svycausal.analysis.guards import lone_units, share_one_value
from svycausal.design.sample import Sample
from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.cells import cross_classify
from svycausal.formula.learned import interval_edges
from svycausal.formula.model import INTERCEPT, Columns, Model
from svycausal.formula.outcomes import Outcome
from svycausal.formula.quantile_groups import common_ranges
from svycausal.formula.syntax import Variable, walk
from svycausal.formula.terms import Terms
from svycausal.formula.values import Factor, Value, has_levels
from svycausal.numerics.arrays import Array
from svycausal.numerics.glm import Fit
from svycausal.results.record import Coding

ROWS_TO_GLANCE_AT = 4096


class LoneLevels(NamedTuple):
    """A mask of the model's levels that have one row or one PSU, and the warning about them."""

    mask: Array
    notices: list[Notice]


def aliasing(kept: Array, model: Columns, name: str) -> list[Notice]:
    """Return a warning that names the columns outside `kept`, if there are any."""
    if kept.all():
        return []
    cause = "Dropped from {name} as constant or collinear: {columns}."
    return [warning(cause, name=name, columns=model.named(~kept))]


def model_notices(fit: Fit, model: Columns, name: str) -> list[Notice]:
    """Warn of the columns that a fit dropped, and the terms that separate its outcome."""
    notices = aliasing(fit.rank.kept, model, name)
    if fit.separated.any():
        notices.append(
            warning(
                "In {name}, {terms} predicts some rows exactly (separation), so {columns} cannot "
                "be estimated.",
                "Merge sparse levels, or drop the term.",
                name=name,
                terms=model.terms_of(fit.separated),
                columns=model.named(fit.separated),
            )
        )
    return notices


def lone_levels(
    sample: Sample, model: Model, members: Array | None = None, place: str = ""
) -> LoneLevels:
    """Find the levels that have one row or one PSU among `members`.

    Such a level is fitted exactly, so its own variance never reaches a standard error. `place`
    follows each level's name in the warning.
    """
    rows = np.arange(len(sample)) if members is None else np.flatnonzero(members)
    levels = model.levels
    candidates = np.array(levels.terms) != INTERCEPT
    # In a large sample, a thinned set of rows clears most levels cheaply.
    rows_wanted = max(ROWS_TO_GLANCE_AT, 20 * len(levels.names))
    thinned = rows[:: max(len(rows) // rows_wanted, 1)]
    if len(thinned) < len(rows):
        candidates = _confined_to_one_unit(sample, levels, thinned, candidates, or_absent=True)
    lone = _confined_to_one_unit(sample, levels, rows, candidates, or_absent=False)
    if not lone.any() or sample.is_one_unit(rows):
        return LoneLevels(np.zeros_like(lone), [])
    names = [name + place for name in levels.named(lone)]
    return LoneLevels(lone, [lone_units(names, "the rows that rest on it have no standard error")])


def resting_on(model: Model, levels: Array) -> Array:
    """Mark the coefficients that code one of these levels, or have one of them as their base."""
    is_base = levels & ~(model.coding == 1).any(axis=1)
    affected_terms = [term for term, base in zip(model.levels.terms, is_base) if base]
    if affected_terms:
        affected_terms.append(INTERCEPT)
    codes_a_level = (model.coding[levels] != 0).any(axis=0)
    return codes_a_level | np.isin(model.terms, affected_terms)


def _confined_to_one_unit(
    sample: Sample, levels: Columns, rows: Array, candidates: Array, *, or_absent: bool
) -> Array:
    """Mark the candidate columns that differ from 0, or from 1, in a single row or PSU.

    With `or_absent`, also mark those that differ in none of `rows`.
    """
    confined = np.zeros(len(candidates), dtype=bool)
    if sample.survey.is_census or not candidates.any():
        return confined
    matrix = levels.matrix.take(rows)
    units = sample.survey.units_of(sample.rows[rows])
    for k in np.flatnonzero(candidates):
        column = matrix.column(int(k))
        usual_values = (0, 1) if k in matrix.dense_columns else (0,)
        for usual in usual_values:
            differing_units = units[column != usual]
            if len(differing_units):
                confined[k] |= differing_units.min() == differing_units.max()
            else:
                confined[k] |= or_absent
    return confined


def levels_without_events(sample: Sample, outcome: Outcome) -> list[Notice]:
    """Warn of the model's levels, and cells of its interactions, where the outcome takes one value.

    A linear model fits such a level without separation, and its standard errors stay as R's.
    """
    if outcome.is_constant or sample.survey.is_census:
        return []
    conditions = []
    for term in sample.formula.covariates.terms:
        if not all(has_levels(sample.values[variable]) for variable in term):
            continue
        if _varies_at_a_glance([sample.values[variable] for variable in term], outcome.values):
            continue
        for cell in cross_classify({variable: sample.factor(variable) for variable in term}):
            if share_one_value(outcome.values[cell.rows]) and not sample.is_one_unit(cell.rows):
                conditions.append(cell.condition)
    if not conditions:
        return []
    return [
        warning(
            "{outcome} takes one value where {conditions}, so the variance there cannot be "
            "measured. The standard errors count it as zero, as R's do, so do not trust a test or "
            "interval that rests on those rows.",
            "Widen the subset, or merge sparse levels.",
            outcome=outcome.name,
            conditions=conditions,
        )
    ]


def _varies_at_a_glance(variables: Sequence[Value], y: Array) -> bool:
    """Tell whether a thinned set of rows already shows y to vary in every cell of the variables.

    Each variable is a factor, or a number that takes two values.
    """
    thinned = slice(None, None, max(len(y) // ROWS_TO_GLANCE_AT, 1))
    y = y[thinned]
    cells = np.zeros(len(y), dtype=np.intp)
    cell_count = 1
    for value in variables:
        if isinstance(value, Factor):
            level_count = len(value.levels)
            codes = value.codes[thinned]
        else:
            assert isinstance(value, np.ndarray)
            level_count = 2
            codes = value[thinned] != value[0]
        cell_count *= level_count
        if cell_count > len(y):
            return False
        cells = cells * level_count + codes
    one_value_of_cell = np.zeros(cell_count)
    one_value_of_cell[cells] = y
    differs = ~np.isclose(y, one_value_of_cell[cells], atol=0)
    return bool(np.bincount(cells[differs], minlength=cell_count).all())


class LoneMargins(NamedTuple):
    """A two-way table's levels that have one row or one PSU.

    `decisive` are those without which there is no table to test. `notices` warn of the others.
    """

    decisive: list[str]
    notices: list[Notice]


def lone_margins(sample: Sample, factors: Mapping[Variable, Factor]) -> LoneMargins:
    """Find the levels of a table's variables that have one row or one PSU."""
    decisive = []
    incidental = []
    for variable, factor in factors.items():
        lone = [
            f"{variable.label} = {label}"
            for code, label in enumerate(factor.labels)
            if sample.is_one_unit(factor.codes == code)
        ]
        if len(factor.levels) - len(lone) < 2:
            decisive += lone
        else:
            incidental += lone
    if decisive or not incidental:
        return LoneMargins(decisive, [])
    return LoneMargins([], [lone_units(incidental, "the test's p-value may be too small")])


def codings(
    sample: Sample, outcomes: Sequence[Outcome], terms: Terms | None = None
) -> dict[str, Coding]:
    """Return the levels, knots and scale that the outcomes and `terms` took from these rows."""
    by_name = {outcome.name: Coding(outcome.coding) for outcome in outcomes}
    for variable in terms.variables if terms else ():
        value = sample.values[variable]
        if isinstance(value, Factor) and len(value.levels) == 1:
            continue  # it has no rows to compare
        states = [sample.states.get(node, {}) for node in walk(variable.node)]
        learnt = [state for state in states if state and "levels" not in state]
        base = value.labels[0] if isinstance(value, Factor) else ""
        by_name[variable.label] = Coding(base, repr(learnt))
    return by_name


def refuse_different_intervals(imputations: Sequence[Sample]) -> None:
    """Refuse a factor that each imputation cut at edges of its own, as its levels cannot pool."""
    if len(imputations) == 1:
        return
    for variable in imputations[0].values:
        values = [sample.values.get(variable) for sample in imputations]
        factors = [value for value in values if isinstance(value, Factor)]
        common_ranges(variable.label, factors)
        level_sets = {factor.levels for factor in factors}
        if len(level_sets) < 2:
            continue
        levels = {level for levels in level_sets for level in levels}
        intervals = sorted(filter(None, map(interval_edges, levels)))
        if any(low < high for (_, high), (low, _) in itertools.pairwise(intervals)):
            raise SvyCausalError(
                f"{variable.label} has other intervals in each imputation, so its levels cannot be "
                "pooled. Give the breaks as numbers, or name the intervals with labels=."
            )
