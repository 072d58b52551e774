"""The weight that missing values remove from each level of a variable."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from svycausal.formula.model import MAX_COLUMNS
from svycausal.formula.syntax import Variable
from svycausal.formula.values import Factor, Value, as_factor, has_levels, level_label
from svycausal.numerics.arrays import Array, combine_codes, one_row_each

HEAVY_IN_A_COVARIATE = 0.2  # a regression conditions on its covariates, so it bears more loss
FALSE_ALARMS = 0.01  # for all the levels of a variable together


class Loss(NamedTuple):
    """The weight of some rows that missing values removed, and of those that stayed.

    A loss that `is_ordinary` is not worth naming beside that of the whole sample.
    """

    lost: float
    kept: float
    is_ordinary: bool = False

    @property
    def share(self) -> float:
        return self.lost / (self.lost + self.kept) if self.lost else 0.0


def losses_by_level(
    crossings: Sequence[Sequence[Variable]],
    covariates: Sequence[Variable],
    values: Mapping[Variable, Value],
    weights: Array,
    keep: Array,
) -> dict[str, Loss]:
    """Return the loss in each cell of the crossings, and at each level of a categorical covariate.

    The keys are conditions, such as `sex = F & race = 2`. `keep` marks the complete rows.
    """
    losses: dict[str, Loss] = {}
    for variable in covariates:
        if has_levels(values[variable]):
            factors = {variable.label: as_factor(values[variable])}
            losses |= _losses_by_cell(factors, weights, keep, HEAVY_IN_A_COVARIATE)
    for variables in filter(None, crossings):
        factors = {variable.label: as_factor(values[variable]) for variable in variables}
        losses |= _losses_by_cell(factors, weights, keep, 0)
    return losses


def _losses_by_cell(
    factors: Mapping[str, Factor], weights: Array, keep: Array, least_share: float
) -> dict[str, Loss]:
    """Return each cell's loss. It is ordinary if it is below `least_share`, or could be chance."""
    is_classified = np.all([factor.codes >= 0 for factor in factors.values()], axis=0)
    rows = np.flatnonzero(is_classified & (weights > 0))
    cells, count = combine_codes([factor.codes[rows] for factor in factors.values()])
    if count > MAX_COLUMNS:  # the estimator refuses so many
        return {}
    weights = weights[rows]
    lost = np.bincount(cells, weights * ~keep[rows])
    kept = np.bincount(cells, weights * keep[rows])
    effective_sizes = (lost + kept) ** 2 / np.bincount(cells, weights**2)
    shares = lost / (lost + kept)
    chances = _chances_of_losing(shares, effective_sizes, lost.sum() / (lost + kept).sum())
    is_ordinary = (shares <= least_share) | (chances > FALSE_ALARMS / count)
    losses = {}
    for k, row in enumerate(rows[one_row_each(cells, count)]):
        condition = " & ".join(
            f"{name} = {level_label(factor.levels[factor.codes[row]])}"
            for name, factor in factors.items()
        )
        losses[condition] = Loss(float(lost[k]), float(kept[k]), bool(is_ordinary[k]))
    return losses


def _chances_of_losing(shares: Array, sizes: Array, usual_share: float) -> Array:
    """Return P(X >= size * share) for X binomial with that size and the usual share."""
    counts = sizes * shares
    return np.where(counts > 0, special.betainc(counts, sizes - counts + 1, usual_share), 1)
