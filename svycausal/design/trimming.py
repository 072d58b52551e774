"""The trimming of weights."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from svycausal.design.survey import Survey
from svycausal.errors import SvyCausalError, counted, number_between
from svycausal.numerics.arrays import Array
from svycausal.numerics.influence import Influence


@dataclass(frozen=True, eq=False)
class Trimming:
    """Weights held within bounds. The `free` ones share equally what that took off or added.

    A replicate counts the trimmed weights and shares out its own excess. Trimming its weights
    afresh would cap a PSU for being drawn twice, and so hide variance.
    """

    label: str
    members: Array
    calibrated: Array
    untrimmed: Array  # infinite outside the members
    free: Array

    def apply(self, weights: Array) -> Array:
        counts = weights / self.untrimmed
        excess = weights @ self.members - counts @ self.calibrated
        return counts * (self.calibrated + self.free * excess / ((counts @ self.free) or 1))

    def residualise(self, influence: Influence) -> Influence:
        """A row also moves the estimate through the excess that it hands to the free rows."""
        per_weight = self.free / np.where(self.members, self.calibrated, 1) / self.free.sum()
        excess = np.where(self.members, self.untrimmed, 0) - self.calibrated
        return influence + Influence.from_array(excess) @ influence.weighted_sum(per_weight)


def trim_survey(
    survey: Survey, upper: float | None, lower: float | None, quantile: float | None
) -> Survey:
    """Check the user's bounds, and trim the survey's weights to them."""
    if (upper is not None and quantile is not None) or (
        upper is None and quantile is None and lower is None
    ):
        raise SvyCausalError("Give upper= or quantile=, or else lower=.")
    if quantile is not None:
        share = number_between("quantile", quantile, 0, 1)
        high = float(np.quantile(survey.weights[survey.active_rows], share))
    elif upper in (None, math.inf):
        high = math.inf
    else:
        high = number_between("upper", upper)
    low = number_between("lower", lower) if lower else 0
    return survey.adjusted(trimming(survey, low, high))


def trimming(survey: Survey, lower: float, upper: float) -> Trimming:
    from scipy.optimize import brentq

    weights, rows = survey.weights, survey.active_rows
    own = weights[rows]
    if not lower < own.mean() < upper:
        raise SvyCausalError(
            f"The weights' mean, {own.mean():,.6g}, must lie between lower= and upper= for their "
            "total to be kept. The bounds are weights, and quantile= is a high share such as 0.99."
        )
    shift = 0.0
    if own.min() < lower or own.max() > upper:
        reach = own.max()
        shift = brentq(
            lambda c: (own + c).clip(lower, upper).sum() - own.sum(),
            -reach,
            reach,
            xtol=1e-15 * reach,
        )
    members = np.zeros(len(weights), dtype=bool)
    members[rows] = True
    trimmed = (weights + shift).clip(lower, upper) * members
    free = members & (trimmed == weights + shift)
    bounds = [
        f"{word} {x:,.6g}" for word, x in (("below", lower), ("above", upper)) if 0 < x < np.inf
    ]
    label = f"{counted(len(rows) - free.sum(), 'weight')} trimmed {' and '.join(bounds)}"
    return Trimming(label, members, trimmed, np.where(members, weights, np.inf), free)
