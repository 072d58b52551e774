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
        """Return a replicate's trimmed weights, with its excess shared among the free rows."""
        multiplicity = weights / self.untrimmed
        excess = weights @ self.members - multiplicity @ self.calibrated
        free_count = (multiplicity @ self.free) or 1
        return multiplicity * (self.calibrated + self.free * excess / free_count)

    def residualise(self, influence: Influence) -> Influence:
        """Add each row's influence through the excess that it hands to the free rows."""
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
    """Return the step that makes each weight clip(w + c, lower, upper), keeping their total."""
    from scipy.optimize import brentq

    weights = survey.weights
    rows = survey.active_rows
    active_weights = weights[rows]
    if not lower < active_weights.mean() < upper:
        raise SvyCausalError(
            f"The weights' mean, {active_weights.mean():,.6g}, must lie between lower= and "
            "upper= for their total to be kept. The bounds are weights, and quantile= is a high "
            "share such as 0.99."
        )
    shift = 0.0
    if active_weights.min() < lower or active_weights.max() > upper:
        largest = active_weights.max()
        shift = brentq(
            lambda c: (active_weights + c).clip(lower, upper).sum() - active_weights.sum(),
            -largest,
            largest,
            xtol=1e-15 * largest,
        )
    members = np.zeros(len(weights), dtype=bool)
    members[rows] = True
    trimmed = (weights + shift).clip(lower, upper) * members
    free = members & (trimmed == weights + shift)
    bounds = []
    if 0 < lower < np.inf:
        bounds.append(f"below {lower:,.6g}")
    if 0 < upper < np.inf:
        bounds.append(f"above {upper:,.6g}")
    label = f"{counted(len(rows) - free.sum(), 'weight')} trimmed {' and '.join(bounds)}"
    return Trimming(label, members, trimmed, np.where(members, weights, np.inf), free)
