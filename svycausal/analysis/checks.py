"""What can be wrong with a fitted model, as notices."""

from __future__ import annotations

from collections.abc import Sequence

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


def aliasing(kept: Array, model: Columns, name: str) -> list[Notice]:
    if kept.all():
        return []
    cause = "Dropped from {name} as constant or collinear: {columns}."
    return [warning(cause, name=name, columns=model.named(~kept))]


def model_notices(fit: Fit, model: Columns, name: str) -> list[Notice]:
    """The columns that a fit dropped, and the terms that separate its outcome."""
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
) -> tuple[Array, list[Notice]]:
    """Mask of the levels that have one row or one PSU among `members`.

    Such a level is fitted exactly, so its own variance never reaches a standard error.
    """
    rows = np.arange(len(sample)) if members is None else np.flatnonzero(members)
    levels = model.levels
    some = rows[:: max(len(rows) // max(ROWS_TO_GLANCE_AT, 20 * len(levels.names)), 1)]
    lone = np.array(levels.terms) != INTERCEPT
    if len(some) < len(rows):
        lone = _confined(sample, levels, some, lone, or_absent=True)
    lone = _confined(sample, levels, rows, lone, or_absent=False)
    if not lone.any() or sample.is_one_unit(rows):
        return np.zeros_like(lone), []
    names = [name + place for name in levels.named(lone)]
    return lone, [lone_units(names, "the rows that rest on it have no standard error")]


def resting_on(model: Model, levels: Array) -> Array:
    """Mask of the coefficients that are these levels' own, or have one of them as their base."""
    is_base = levels & ~(model.coding == 1).any(axis=1)
    based = [term for term, base in zip(model.levels.terms, is_base) if base]
    own = (model.coding[levels] != 0).any(axis=0)
    return own | np.isin(model.terms, [*based, *([INTERCEPT] if based else [])])


def _confined(
    sample: Sample, levels: Columns, rows: Array, candidates: Array, *, or_absent: bool
) -> Array:
    """Mask of the columns that leave 0, or as 0/1 columns leave 1, in a single unit."""
    confined = np.zeros(len(candidates), dtype=bool)
    if sample.survey.is_census or not candidates.any():
        return confined
    matrix, units = levels.matrix.take(rows), sample.survey.units_of(sample.rows[rows])
    for k in np.flatnonzero(candidates):
        column = matrix.column(int(k))
        sides = [column != 0, *([column != 1] if k in matrix.at else [])]
        for own in (units[side] for side in sides):
            confined[k] |= own.min() == own.max() if len(own) else or_absent
    return confined


def codings(
    sample: Sample, outcomes: Sequence[Outcome], terms: Terms | None = None
) -> dict[str, Coding]:
    """What each outcome and each variable of `terms` took from these rows: levels, knots, scale."""
    found = {outcome.name: Coding(outcome.coding) for outcome in outcomes}
    for variable in terms.variables if terms else ():
        value = sample.values[variable]
        if isinstance(value, Factor) and len(value.levels) == 1:
            continue  # it has no rows to compare
        states = [sample.states.get(node, {}) for node in walk(variable.node)]
        learnt = [state for state in states if state and "levels" not in state]
        base = value.labels[0] if isinstance(value, Factor) else ""
        found[variable.label] = Coding(base, repr(learnt))
    return found
