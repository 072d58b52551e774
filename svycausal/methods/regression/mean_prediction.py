"""A regression's mean prediction over some rows."""

from __future__ import annotations

from svycausal.effects.weights import FittedWeights
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.families import Family
from svycausal.numerics.matrix import ModelMatrix


def mean_prediction(
    coefficients: Estimate,
    matrix: ModelMatrix,
    offset: Array | float,
    family: Family,
    weights: FittedWeights,
    *,
    rows_are_fixed: bool = False,
) -> Estimate:
    """Return sum w mu(x'b + offset) / sum w, for the family's inverse link mu.

    Its influence has two parts. The rows that are averaged give one, unless they are taken as
    fixed. The coefficients b give the other, through the gradient sum w mu' x / sum w.
    """
    linear_predictor = matrix.dot(coefficients.value) + offset
    average = weights.mean(family.mean(linear_predictor)[:, None])
    if rows_are_fixed:
        average = Estimate.fixed(average.value)
    gradient = matrix.tdot(weights.values * family.slope(linear_predictor)) / weights.values.sum()
    return average.plus_influence(coefficients.influence @ gradient)
