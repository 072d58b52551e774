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
    matrix, poor = model.matrix, []
    means = matrix.tdot(target) / target.sum()
    for label, members in zip(sample.groups.labels, sample.groups.masks):
        if not target[~members].any():
            continue
        weights = sample.weights * members
        implied = weights * matrix.dot(factorise(matrix, weights).solve(means))
        if (negative := -np.minimum(implied, 0).sum()) > MUCH_NEGATIVE_WEIGHT:
            poor.append(f"{label} ({negative:.0%})")
    cause = (
        "The groups overlap poorly, so the regression extrapolates: it gives much negative weight "
        "to the rows with {groups}. The estimate rests on the model's form, and its interval may "
        "miss."
    )
    advice = "Use estimand='ATO', or add the terms that let the model bend."
    return [warning(cause, advice, groups=poor)] if poor else []
