"""A fitted model's columns and predictions on other rows."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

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
from svycausal.inference.inference import Inference
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.families import Family
from svycausal.numerics.glm import Fit
from svycausal.numerics.solve import NormalEquations

ESTIMABLE = 1e-7


class LinearPredictor(NamedTuple):
    """Each row's x'b plus its offset, and the standard error of that."""

    values: Array
    se: Array


class MeanPrediction(NamedTuple):
    """Each row's predicted mean, and its interval."""

    means: Array
    limits: Array  # the lower limits, then the upper: 2 x rows


def offset_of(terms: Terms, values: dict[Variable, Value]) -> Array | float:
    """Return the sum of the formula's offsets, or 0 if it has none."""
    return sum((as_numbers(values[variable], variable.label) for variable in terms.offsets), 0.0)


@dataclass(frozen=True, eq=False)
class NewRows:
    """The model of a sample, built on the complete `rows` of another frame."""

    rows: Array
    model: Model
    offset: Array | float

    @classmethod
    def of(cls, sample: Sample, frame: pd.DataFrame, terms: Terms | None = None) -> NewRows:
        """Evaluate the covariates in `frame`, with the sample's levels, knots and centres."""
        terms = terms or sample.formula.covariates
        evaluate = Evaluator(frame, states=sample.states, notices=[])
        values = {variable: evaluate(variable) for variable in terms.variables}
        complete = np.ones(len(frame), dtype=bool)
        for variable, value in values.items():
            complete &= ~is_missing(value)
            known = sample.values[variable]
            if isinstance(known, Factor):
                values[variable] = _recoded(variable.label, as_factor(value), known)
            elif isinstance(value, Factor):
                values[variable] = as_numbers(value, variable.label)
        rows = np.flatnonzero(complete)
        values = {
            variable: checked_finite(variable.label, take(value, rows))
            for variable, value in values.items()
        }
        return cls(rows, build_model(terms, values, len(rows)), offset_of(terms, values))

    def aliased(self, rank: NormalEquations) -> Array:
        """Mark the rows whose prediction depends on aliased coefficients."""
        matrix = self.model.matrix
        aliased = np.zeros(len(matrix), dtype=bool)
        if not rank.null.size:
            return aliased
        for rows in row_blocks(len(matrix), matrix.width):
            x = matrix.take(rows).toarray()
            is_moved = np.abs(x @ rank.null) > ESTIMABLE * (np.abs(x) @ np.abs(rank.null))
            aliased[rows] = is_moved.any(axis=1)
        return aliased

    def linear_predictor(self, fit: Fit, covariance: Array, lone: Array) -> LinearPredictor:
        """Return each row's linear predictor, with its standard error sqrt(x'Vx).

        A row that depends on aliased coefficients gets NaN. `lone` marks the levels whose variance
        is unknown.
        """
        matrix = self.model.matrix
        values = matrix.dot(fit.coef) + self.offset
        values[self.aliased(fit.rank)] = np.nan
        se = np.empty(len(matrix))
        for rows in row_blocks(len(matrix), matrix.width):
            x = matrix.take(rows).toarray()
            se[rows] = np.sqrt(np.abs(((x @ covariance) * x).sum(axis=1)))
        has_no_se = np.isnan(values) | fit.separation.rows(matrix)
        has_no_se |= self.model.levels.matrix.dot(lone * 1.0) != 0
        return LinearPredictor(values, np.where(has_no_se, np.nan, se))


def coefficient_covariance(inference: Inference, positions: Array, size: int) -> Array:
    """Spread the rows' covariance over all a fit's coefficients, with zeros for aliased ones.

    A row without a standard error still counts, as the predictions that rest on it are marked.
    """
    deviations = inference.versions[0].deviations
    assert deviations is not None
    covariance = np.zeros((size, size))
    covariance[np.ix_(positions, positions)] = deviations.covariance()
    if not np.nansum(inference.se):
        covariance[:] = np.nan
    return covariance


def _recoded(label: str, new: Factor, known: Factor) -> Factor:
    """Code the new values by the `known` factor's levels, and refuse any other level."""
    codes = new.with_levels(known.levels).codes
    unseen = np.unique(new.codes[(codes < 0) & (new.codes >= 0)])
    if len(unseen):
        raise SvyCausalError(
            f"{label} has levels that the model never saw: "
            f"{listing(new.labels[code] for code in unseen)}. It knows {listing(known.labels)}."
        )
    return replace(known, codes=codes)


def on_response_scale(family: Family, linear_predictor: Array, limits: Array) -> MeanPrediction:
    """Apply the inverse link to the linear predictor, and to its interval's `limits`.

    An interval that passes a pole, as of the inverse link at 0, has no bound there.
    """
    with np.errstate(all="ignore"):
        means = family.mean(linear_predictor)
        ends = family.mean(limits)
    is_decreasing = family.slope(linear_predictor) < 0
    lower, upper = np.where(is_decreasing, ends[::-1], ends)
    is_bounded = np.array([lower <= means, upper >= means]) | np.isnan(limits[0])
    return MeanPrediction(means, np.where(is_bounded, [lower, upper], [[-np.inf], [np.inf]]))
