"""What can be wrong with a fitted model, as notices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from svycausal.analysis.guards import lone_units
from svycausal.design.sample import Sample
from svycausal.errors import Notice, warning
from svycausal.formula.model import INTERCEPT, Columns, Model
from svycausal.formula.outcomes import Outcome
from svycausal.formula.syntax import walk
from svycausal.formula.terms import Terms
from svycausal.formula.values import Factor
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
        usual_values = (0, 1) if k in matrix.at else (0,)
        for usual in usual_values:
            differing_units = units[column != usual]
            if len(differing_units):
                confined[k] |= differing_units.min() == differing_units.max()
            else:
                confined[k] |= or_absent
    return confined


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
