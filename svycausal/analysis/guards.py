"""Data whose variance no sample shows. Every fit is checked, unless it opts out by name."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from svycausal.analysis.estimator import Fitted, Labelled
from svycausal.design.sample import Sample
from svycausal.errors import Notice, warning
from svycausal.formula.outcomes import Outcome
from svycausal.formula.survival import Survival
from svycausal.formula.values import Factor, Value
from svycausal.inference.inference import Row, Variance
from svycausal.numerics.arrays import Array

ONE_UNIT_USED = warning(
    "Only one row or one PSU is used, so no variance can be measured and no standard error is "
    "given.",
    "Widen the subset, or merge the subgroup with another.",
)


def guarded(fit: Fitted) -> Fitted:
    """Return the fit with its doubtful rows marked, and a warning for each cause."""
    used = np.ones(len(fit.sample), dtype=bool)
    for left_out in fit.dropped.values():
        used &= ~left_out
    fit = _with_magnitudes(fit)
    if fit.sample.survey.is_census:
        return fit
    if "constant outcome" not in fit.unguarded:
        fit = _guard_constant_outcomes(fit)
    if "no events" not in fit.unguarded:
        fit = _guard_groups_without_events(fit, used)
    return _guard_lone_groups(fit, used)


def _with_magnitudes(fit: Fitted) -> Fitted:
    """Give each estimate the magnitude beside which its standard error may be rounding error."""

    def magnitude(labelled: Labelled) -> Array | float:
        if fit.sample.survey.is_census:
            return 0.0
        if labelled.magnitude is not None:
            return labelled.magnitude
        return 0.0 if "constant outcome" in fit.unguarded else labelled.estimate.magnitude

    estimates = {
        name: labelled._replace(magnitude=magnitude(labelled))
        for name, labelled in fit.estimates.items()
    }
    return replace(fit, estimates=estimates)


def _guard_constant_outcomes(fit: Fitted) -> Fitted:
    """Mark the rows of an outcome that takes one value, or has no events at all."""
    for variable in fit.sample.formula.outcomes:
        if _is_constant(fit.sample.values[variable]):
            fit = _marked(fit, _rests_on(fit.sample, variable.label), "zero")
    return fit


def _guard_groups_without_events(fit: Fitted, used: Array) -> Fitted:
    """Mark the rows of an outcome that has no events, or one value, in a compared group."""
    sample = fit.sample
    if sample.compared is None:
        return fit
    for variable in sample.formula.outcomes:
        value = sample.values[variable]
        if _is_constant(value):
            continue
        for label, members in zip(sample.groups.labels, sample.groups.masks):
            if _lacks_events(value, members & used):
                fit = _marked(fit, _rests_on(sample, variable.label), "unmeasured")
                fit = replace(fit, notices=[*fit.notices, no_events(variable.label, label)])
    return fit


def _guard_lone_groups(fit: Fitted, used: Array) -> Fitted:
    """Mark every row if the sample, or a compared group, is one row or lies in one PSU."""
    sample = fit.sample
    if sample.is_one_unit(used):
        notice = ONE_UNIT_USED
    else:
        lone = list(fit.lone)
        if sample.compared is not None and "lone group" not in fit.unguarded:
            for label, members in zip(sample.groups.labels, sample.groups.masks):
                if sample.is_one_unit(members & used):
                    lone.append(label)
        if not lone:
            return fit
        notice = lone_units(lone, "no standard error is given")
    fit = _marked(fit, lambda row: True, "unmeasured")
    return replace(fit, notices=[*fit.notices, notice])


def _is_constant(value: Value) -> bool:
    """Tell whether an outcome takes one value or, for a survival time, has no events."""
    if isinstance(value, Survival):
        return not _survival_events(value).any()
    if isinstance(value, Factor):
        return len(value.levels) == 1
    return isinstance(value, np.ndarray) and Outcome("", value, binary=False).is_constant


def _lacks_events(value: Value, members: Array) -> bool:
    """Tell whether the `members` have no event of a survival outcome, or one value of another."""
    if isinstance(value, Survival):
        return not _survival_events(value)[members].any()
    if isinstance(value, Factor):
        return share_one_value(value.codes[members])
    return isinstance(value, np.ndarray) and share_one_value(value[members])


def share_one_value(values: Array) -> bool:
    """Tell whether several rows all have one value. A single row is the lone-group guard's case.

    Any value counts, so a count that is always 0 and a yes/no item in any coding are alike.
    """
    return len(values) > 1 and Outcome("", values, binary=False).is_constant


def _survival_events(value: Survival) -> Array:
    """Return the mask of the rows whose follow-up ends in an event."""
    return value.columns[:, 2] == value.censored + 1


def _rests_on(sample: Sample, outcome: str) -> Callable[[Row], bool]:
    """Return the test of whether a row is about this outcome. A sole outcome has every row."""
    if len(sample.formula.outcomes) == 1:
        return lambda row: True
    return lambda row: outcome in (row.term, row.name) or row.name.startswith(f"{outcome}:")


def _marked(fit: Fitted, applies: Callable[[Row], bool], variance: Variance) -> Fitted:
    """Return the fit with this kind of variance in some rows. An unmeasured one stays so."""

    def mark(row: Row) -> Row:
        if applies(row) and row.variance != "unmeasured":
            return row._replace(variance=variance)
        return row

    estimates = {
        name: labelled._replace(rows=[mark(row) for row in labelled.rows])
        for name, labelled in fit.estimates.items()
    }
    return replace(fit, estimates=estimates)


def lone_units(labels: Sequence[str], consequence: str) -> Notice:
    """Return the warning for groups or levels that have one row or one PSU."""
    return warning(
        "Only one row or one PSU has {labels}, so its variance cannot be measured and "
        "{consequence}.",
        "Merge it with another, or leave it out.",
        labels=list(labels),
        consequence=consequence,
    )


def no_variation(labels: Sequence[str]) -> Notice:
    """Return the warning for estimates whose standard error is zero."""
    return warning(
        "The sample shows no variation in {labels}, as when an outcome is constant, has no events "
        "or is fitted exactly. That is not certainty, so there is no interval or test.",
        "Check the outcome's coding and the subset.",
        labels=list(labels),
    )


def no_events(outcome: str, group: str) -> Notice:
    """Return the warning for a group in which the outcome takes one value, as with no events."""
    return warning(
        "{outcome} takes one value where {label}, so the variance in that group cannot be "
        "measured and the effect has no standard error.",
        "Widen the subset, or merge rare outcomes.",
        outcome=outcome,
        label=group,
    )
