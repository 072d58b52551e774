"""A regression's outcome and the rows of its coefficients."""

from __future__ import annotations

import math
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from svycausal.analysis.estimator import Labelled
from svycausal.design.sample import Sample
from svycausal.display.labels import column_of
from svycausal.errors import Notice, SvyCausalError, warning
from svycausal.formula.model import INTERCEPT, Columns
from svycausal.formula.outcomes import Outcome, read_outcome
from svycausal.formula.syntax import Variable
from svycausal.formula.values import Factor
from svycausal.inference.inference import Row, Variance
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, stack
from svycausal.numerics.families import Family
from svycausal.numerics.glm import Fit
from svycausal.results.record import ComparedLevels


def outcomes_for(sample: Sample, family: Family) -> list[Outcome]:
    """Read the outcomes as the family needs them, and refuse values that it cannot model."""
    outcomes = []
    for variable in sample.formula.outcomes:
        value = sample.values[variable]
        is_proportion = isinstance(value, np.ndarray) and value.min() >= 0 and value.max() <= 1
        outcome = read_outcome(variable.label, value, family.binary and not is_proportion)
        if family.binary and outcome.is_constant:
            raise SvyCausalError(
                f"The outcome {outcome.name} is {outcome.values[0]:g} in every row used, so there "
                "is nothing to model. Check the subset and its coding."
            )
        family.check(outcome.values, outcome.name)
        outcomes.append(outcome)
    return outcomes


def counts_of_one_or_two(outcomes: list[Outcome], family: Family) -> list[Notice]:
    """Warn where a Poisson model reads what looks like a yes/no item as a count."""
    names = [
        outcome.name
        for outcome in outcomes
        if family.distribution == "poisson"
        and outcome.range == (1, 2)
        and (outcome.values == outcome.values.round()).all()
    ]
    cause = "{name} is 1 or 2 in every row, and was taken as a count."
    advice = "For a risk ratio, write the outcome as a condition: I({0} == 1) or I({0} == 2)."
    return [warning(cause, advice.format(name), name=name) for name in names]


def coefficients(
    estimate: Estimate,
    fit: Fit,
    columns: Columns,
    outcome: Outcome,
    unmeasured: Array | bool = False,
    *,
    shown: Array | None = None,
    prefix: str = "",
    slopes: int = 0,
    design_df: float = math.nan,
) -> Labelled:
    """Label the coefficients at the positions `shown`, by default those that the fit kept.

    Those that are `unmeasured`, or separated, get no standard error. `prefix` goes before each
    name, and a test loses a degree of freedom for each of the `slopes`.
    """
    if shown is None:
        shown = np.flatnonzero(fit.rank.kept)
    lacks_variance = fit.separated | unmeasured
    usual: Variance = "zero" if outcome.is_constant else "measured"
    rows = [
        Row(
            prefix + columns.names[k],
            term="" if columns.terms[k] == INTERCEPT else columns.terms[k],
            variance="unmeasured" if lacks_variance[k] else usual,
            slopes=slopes,
            caption=(outcome.name, columns.names[k]) if prefix else (),
            design_df=design_df,
        )
        for k in shown
    ]
    magnitude = outcome.magnitude / fit.rank.lengths[shown] if fit.family.linear else 0.0
    return Labelled(rows, replace(estimate[shown], magnitude=magnitude))


def end_to_end(parts: list[Labelled]) -> Labelled:
    """Join several outcomes' coefficients."""
    rows = [row for part in parts for row in part.rows]
    return Labelled(rows, stack([part.estimate for part in parts]))


def main_effects(sample: Sample) -> dict[str, Variable]:
    """Return the variables whose coefficients each compare two levels, by their plain names.

    A coefficient means that only in a model with an intercept, for a 0/1 number or a factor coded
    by dummies, whose data columns are in no other term.
    """
    covariates = sample.formula.covariates
    if not covariates.intercept:
        return {}
    uses_of_column: Counter[str] = Counter()
    for term in covariates.terms:
        for variable in term:
            uses_of_column.update(name for name in variable.columns if name in sample.survey.data)
    by_name = {}
    for variable in (term[0] for term in covariates.terms if len(term) == 1):
        if any(uses_of_column[column] > 1 for column in variable.columns):
            continue
        value = sample.values[variable]
        if isinstance(value, Factor) and value.contrast is None:
            by_name[column_of(variable.label)] = variable
        elif isinstance(value, np.ndarray) and ((value == 0) | (value == 1)).all():
            by_name[re.sub(r"^I\((.*)\)$", r"\1", variable.label)] = variable  # I(x > 0) is x > 0
    return by_name


def levels_of_main_effects(sample: Sample, outcome: str) -> dict[str, ComparedLevels]:
    """Return the level and the base that each main effect's coefficient compares, by its name.

    In ``y ~ race + smoker``, "race[2]" compares race 2 with race 1, and "smoker" 1 with 0.
    """
    by_name = {}
    for name, variable in main_effects(sample).items():
        value = sample.values[variable]
        if isinstance(value, Factor):
            base, *levels = value.labels
            for level in levels:
                by_name[f"{variable.label}[{level}]"] = ComparedLevels(outcome, name, level, base)
        else:
            by_name[variable.label] = ComparedLevels(outcome, name, level="1", base="0")
    return by_name
