"""A fitted model's columns and predictions on other rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from svycausal.design.sample import Sample
from svycausal.errors import SvyCausalError, listing
from svycausal.formula.evaluate import Evaluator
from svycausal.formula.model import Model, build_model
from svycausal.formula.syntax import Variable
from svycausal.formula.terms import Terms
from svycausal.formula.values import (
    Factor,
    Value,
    as_factor,
    as_numbers,
    checked_finite,
    is_missing,
    take,
)
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.families import Family
from svycausal.numerics.glm import Fit

ESTIMABLE = 1e-7


def offset_of(terms: Terms, values: dict[Variable, Value]) -> Array | float:
    return sum((as_numbers(values[variable], variable.label) for variable in terms.offsets), 0.0)


@dataclass(frozen=True, eq=False)
class NewRows:
    """The model of a sample, built on the complete `rows` of another frame."""

    rows: Array
    model: Model
    offset: Array | float

    @classmethod
    def of(cls, sample: Sample, frame: pd.DataFrame) -> NewRows:
        terms, evaluate = (
            sample.formula.covariates,
            Evaluator(frame, states=sample.states, notices=[]),
        )
        values = {variable: evaluate(variable) for variable in terms.variables}
        complete = np.ones(len(frame), dtype=bool)
        for variable, value in values.items():
            complete &= ~is_missing(value)
            if isinstance(known := sample.values[variable], Factor):
                values[variable] = _recoded(variable.label, as_factor(value), known)
            elif isinstance(value, Factor):
                values[variable] = as_numbers(value, variable.label)
        rows = np.flatnonzero(complete)
        values = {v: checked_finite(v.label, take(value, rows)) for v, value in values.items()}
        return cls(rows, build_model(terms, values, len(rows)), offset_of(terms, values))

    def linear_predictor(self, fit: Fit, covariance: Array, lone: Array) -> tuple[Array, Array]:
        """With its standard error. `lone` marks the levels whose variance is unknown."""
        matrix, null = self.model.matrix, fit.rank.null
        values, se = matrix.dot(fit.coef) + self.offset, np.empty(len(matrix))
        for part in row_blocks(len(matrix), matrix.width):
            block = matrix.take(part).toarray()
            se[part] = np.sqrt(np.abs(((block @ covariance) * block).sum(axis=1)))
            beyond = np.abs(block @ null) > ESTIMABLE * (np.abs(block) @ np.abs(null))
            values[part][beyond.any(axis=1)] = np.nan
        unknown = np.isnan(values) | fit.separation.rows(matrix)
        unknown |= self.model.levels.matrix.dot(lone * 1.0) != 0
        return values, np.where(unknown, np.nan, se)


def _recoded(label: str, new: Factor, known: Factor) -> Factor:
    codes = new.with_levels(known.levels).codes
    if len(unseen := np.unique(new.codes[(codes < 0) & (new.codes >= 0)])):
        raise SvyCausalError(
            f"{label} has levels that the model never saw: "
            f"{listing(new.labels[k] for k in unseen)}. It knows {listing(known.labels)}."
        )
    return replace(known, codes=codes)


def on_response_scale(
    family: Family, linear_predictor: Array, limits: Array
) -> tuple[Array, Array]:
    """An interval that passes a pole, as of the inverse link at 0, has no bound there."""
    with np.errstate(all="ignore"):
        means, ends = family.mean(linear_predictor), family.mean(limits)
    lower, upper = np.where(family.slope(linear_predictor) < 0, ends[::-1], ends)
    bounded = np.array([lower <= means, upper >= means]) | np.isnan(limits[0])
    return means, np.where(bounded, [lower, upper], [[-np.inf], [np.inf]])
