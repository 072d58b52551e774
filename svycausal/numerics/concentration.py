"""Weighted mid-ranks, and twice the covariance of a variable with them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.numerics.arrays import Array, argsort, group_sums
from svycausal.numerics.estimate import Estimate
from svycausal.numerics.influence import Influence
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.noise import merged_levels
from svycausal.numerics.survival import running_sums


def rank_codes(values: Array) -> Array:
    """Number the distinct values from the lowest. Those that differ by rounding alone are tied."""
    order = argsort(values)
    rising = merged_levels(values[order])
    codes = np.empty(len(values), dtype=np.intp)
    codes[order] = np.cumsum(np.r_[False, rising[1:] != rising[:-1]])
    return codes


@dataclass(frozen=True, eq=False)
class Ranks:
    """Rows ranked by their `codes`, with `shares` of the weight that sum to one."""

    codes: Array
    shares: Array

    @classmethod
    def of(cls, codes: Array, weights: Array) -> Ranks:
        return cls(codes, weights / weights.sum())

    @cached_property
    def midranks(self) -> Array:
        """The share of the weight below each row, plus half that tied with it."""
        tied = np.bincount(self.codes, self.shares)
        return (np.cumsum(tied) - tied / 2)[self.codes]

    @cached_property
    def contrasts(self) -> Array:
        """The multipliers s (2 R - 1), with which a variable sums to 2 cov(v, R)."""
        return self.shares * (2 * self.midranks - 1)

    def covariances(self, values: Array) -> Estimate:
        """Return G = 2 cov(v, R) for each column v, through the ranks too.

        G is the sum over all pairs of s_i s_j v_i sign(r_i - r_j). So a row's influence is
        s_i (v_i (2 R_i - 1) + sum_j s_j v_j sign(r_j - r_i) - 2 G).
        """
        estimates = self.contrasts @ values
        tied = group_sums(self.codes, self.codes.max() + 1, self.shares, values)
        # Above less below is the total, less twice the running sum, plus what is tied.
        tied -= 2 * running_sums(tied.copy())
        tied += self.shares @ values - 2 * estimates
        influence = Influence.of(self.contrasts, ModelMatrix.of(values))
        influence += Influence.of(self.shares, ModelMatrix.lookup(self.codes, tied))
        return Estimate(estimates, influence)
