"""How far a regression must extrapolate to predict for the target population."""

from __future__ import annotations

import numpy as np

from svycausal.design.sample import Sample
from svycausal.errors import Notice, warning
from svycausal.formula.model import Model
from svycausal.numerics.arrays import Array
from svycausal.numerics.solve import factorise

MUCH_NEGATIVE_WEIGHT = 0.1  # of a total of 1


def extrapolation(sample: Sample, model: Model, target: Array) -> list[Notice]:
    """Warn of each group whose rows reach the `target` weights' means only by negative weights.

    A group's linear fit at the target's means m is a weighted sum of its outcomes, with the weights
    w x'(X'WX)^-1 m. They add up to 1, and turn negative as m leaves the group's own data.
    """
    matrix = model.matrix
    target_means = matrix.tdot(target) / target.sum()
    extrapolated = []
    for label, members in zip(sample.groups.labels, sample.groups.masks):
        if not target[~members].any():
            continue
        weights = sample.weights * members
        implied_weights = weights * matrix.dot(factorise(matrix, weights).solve(target_means))
        negative_weight = -np.minimum(implied_weights, 0).sum()
        if negative_weight > MUCH_NEGATIVE_WEIGHT:
            extrapolated.append(f"{label} ({negative_weight:.0%})")
    cause = (
        "The groups overlap poorly, so the regression extrapolates: it gives much negative weight "
        "to the rows with {groups}. The estimate rests on the model's form, and its interval may "
        "miss."
    )
    advice = "Use estimand='ATO', or add the terms that let the model bend."
    return [warning(cause, advice, groups=extrapolated)] if extrapolated else []
