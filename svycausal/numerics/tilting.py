"""Exponential tilting within groups: weights s exp(x'b), scaled to each group's total.

This is calibration on the columns x and on a dummy for each group. The dummies are never written
out, so thousands of groups cost no more than a few.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.numerics.arrays import Array
from svycausal.numerics.matrix import ModelMatrix

MAX_STEPS = 100
SOLVED = 1e-10  # the error in a column's mean
LONGEST_STEP = 4.0  # in any row's log weight
SPANNED = 1e-10  # the variance left to a column that the groups and the other columns determine


@dataclass(frozen=True, eq=False)
class GroupedColumns:
    """A matrix whose columns are on about the unit scale, and each row's group."""

    matrix: ModelMatrix
    groups: Array

    def sums(self, values: Array) -> Array:
        """Return the sum of the values in each group."""
        return np.bincount(self.groups, values)


@dataclass(frozen=True, eq=False)
class WithinGroups:
    """The weighted regression on some columns, with an intercept for each group."""

    columns: GroupedColumns
    weights: Array

    @cached_property
    def _group_weights(self) -> Array:
        return self.columns.sums(self.weights)

    @cached_property
    def inverse(self) -> Array:
        """A generalised inverse of the columns' covariance within the groups, times the weight."""
        matrix = self.columns.matrix
        group_weights = self._group_weights
        totals = matrix.totals(self.weights, self.columns.groups, len(group_weights))
        products = matrix.gram(self.weights) - (totals.T / group_weights) @ totals
        variances, axes = np.linalg.eigh(products)
        varies = variances > SPANNED * group_weights.sum()
        return (axes[:, varies] / variances[varies]) @ axes[:, varies].T

    def _group_means(self, values: Array) -> Array:
        """Return, for each row, the weighted mean of the values in its group."""
        return (self.columns.sums(self.weights * values) / self._group_weights)[self.columns.groups]

    def slopes(self, values: Array) -> Array:
        """Return the columns' coefficients in the regression of the values."""
        centred = values - self._group_means(values)
        return self.inverse @ self.columns.matrix.tdot(self.weights * centred)

    def fitted(self, values: Array) -> Array:
        """Return the values as the groups and the columns predict them."""
        along_columns = self.columns.matrix.dot(self.slopes(values))
        return along_columns + self._group_means(values - along_columns)


def tilt(columns: GroupedColumns, start: Array, group_totals: Array, totals: Array) -> Array:
    """Return the weights nearest to `start`, in entropy, that have these totals.

    Some positive weights must have them. Newton's method then finds the b that makes
    ``sum_g W_g log sum_(j in g) s_j exp(x_j'b) - b'totals`` least, where W are the `group_totals`.
    """
    matrix = columns.matrix
    total_weight = group_totals.sum()
    weights = start * (group_totals / columns.sums(start))[columns.groups]
    for _ in range(MAX_STEPS):
        shortfall = totals - matrix.tdot(weights)
        step = WithinGroups(columns, weights).inverse @ shortfall
        if step @ shortfall < SOLVED**2 * total_weight:
            break
        move = matrix.dot(step)
        centres = columns.sums(weights * move) / group_totals
        move -= centres[columns.groups]  # which changes no weight, and keeps exp() in range
        gain = step @ totals - group_totals @ centres
        share = min(1.0, LONGEST_STEP / np.abs(move).max())
        while True:  # halve the step until the loss is no worse
            moved = weights * np.exp(share * move)
            growth = columns.sums(moved) / group_totals
            if group_totals @ np.log(growth) <= share * gain + 1e-13 * total_weight:
                break
            share /= 2
        weights = moved / growth[columns.groups]
    return weights
