"""Weights that come from a fitted stage, and the weighted means that they give."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from svycausal.effects.estimands import Estimand
from svycausal.effects.scores import PropensityScore
from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, total
from svycausal.numerics.influence import Influence


@dataclass(frozen=True, eq=False)
class FittedWeights:
    """`through` takes any estimates' derivatives in the log of these weights (rows x k).

    It returns the fitted stage's part in their influence.
    """

    values: Array
    through: Callable[[Array], Influence]

    def size(self) -> Estimate:
        return total(self.values).plus_influence(self.through(self.values))

    def total(self, columns: Array) -> Estimate:
        """`columns` is rows x outcomes."""
        through = self.through(self.values[:, None] * columns)
        return total(self.values, columns).plus_influence(through)

    def mean(self, columns: Array) -> Estimate:
        average = mean(self.values, columns)
        terms = (self.values / self.values.sum())[:, None] * (columns - average.value)
        return average.plus_influence(self.through(terms))


def group_weights(
    score: PropensityScore, weights: Array, estimand: Estimand, group: int
) -> FittedWeights:
    """w h(x) / p_group(x), for the tilting function h. `weights` is 0 outside the group."""
    if group == estimand.focal_group:
        return FittedWeights(weights, partial(score.influence, elasticities={}))
    probabilities = score.probabilities
    elasticities = estimand.elasticities(probabilities)
    elasticities[group] = elasticities.get(group, 0) - 1
    if estimand.is_overlap and len(probabilities) == 2:
        values = weights * probabilities[1 - group]  # right also where a score is 0 or 1
    else:
        values = weights * estimand.tilt(probabilities) / np.where(weights, probabilities[group], 1)
    return FittedWeights(values, partial(score.influence, elasticities=elasticities))


def target_weights(score: PropensityScore, weights: Array, estimand: Estimand) -> FittedWeights:
    """The target population. `weights` is 0 outside the groups that stand for it."""
    if not estimand.is_overlap:
        return FittedWeights(weights, partial(score.influence, elasticities={}))
    through = partial(score.influence, elasticities=estimand.elasticities(score.probabilities))
    return FittedWeights(weights * estimand.tilt(score.probabilities), through)
