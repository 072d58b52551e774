"""Weighted means whose weights depend on the score."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svycausal.numerics.arrays import Array
from svycausal.numerics.estimate import Estimate, mean, total
from svycausal.propensity.scores import Score


@dataclass(frozen=True, eq=False)
class Tilted:
    """Weights, and their derivatives in each row's index."""

    weights: Array
    slopes: Array
    score: Score

    def size(self) -> Estimate:
        return total(self.weights).plus_influence(self.score.influence(self.slopes))

    def total(self, values: Array) -> Estimate:
        """`values` is rows x outcomes."""
        through_score = self.score.influence(self.slopes[:, None] * values)
        return total(self.weights, values).plus_influence(through_score)

    def mean(self, values: Array) -> Estimate:
        average = mean(self.weights, values)
        slopes = (self.slopes / self.weights.sum())[:, None] * (values - average.value)
        return average.plus_influence(self.score.influence(slopes))


def group_weights(score: Score, weights: Array, estimand: str, first: bool) -> Tilted:
    """h(e) / P(this group), with h = 1, e, 1 - e or e(1 - e). `weights` is 0 outside the group."""
    if estimand == ("ATT" if first else "ATC"):
        return Tilted(weights, np.zeros(len(weights)), score)
    own, other = score.chances() if first else score.chances()[::-1]
    slopes = weights * score.family.slope(score.index) * (-1 if first else 1)
    if estimand == "ATO":
        return Tilted(weights * other, slopes, score)
    own = np.where(weights != 0, own, 1)
    return Tilted(weights * (1 if estimand == "ATE" else other) / own, slopes / own**2, score)


def target_weights(score: Score, weights: Array, estimand: str) -> Tilted:
    """The target population. `weights` is 0 outside the groups that it draws on."""
    if estimand != "ATO":
        return Tilted(weights, np.zeros(len(weights)), score)
    first, second = score.chances()
    return Tilted(
        weights * first * second,
        weights * (second - first) * score.family.slope(score.index),
        score,
    )
