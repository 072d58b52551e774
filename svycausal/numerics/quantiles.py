"""Weighted distribution functions and their inverses."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from svycausal.errors import number_between
from svycausal.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Distribution:
    """The distinct values in order, and the share of weight at or below each."""

    values: Array
    shares: Array

    @classmethod
    def of(cls, values: Array, weights: Array) -> Distribution:
        order = np.argsort(values)
        rising = values[order]
        starts = np.flatnonzero(np.r_[True, rising[1:] != rising[:-1]])
        running = np.cumsum(np.add.reduceat(weights[order], starts))
        return cls(rising[starts], running / running[-1])

    def share_at(self, points: Array) -> Array:
        """Return the share of the weight at or below each point."""
        return np.r_[0, self.shares][np.searchsorted(self.values, points, side="right")]

    def quantile(self, share: Array | float) -> Array:
        """Return the least value whose cumulative share reaches `share`; NaN outside [0, 1]."""
        # The slack keeps a share that is met exactly from depending on the order of summation.
        positions = np.searchsorted(self.shares, np.asarray(share) - 1e-12)
        positions = positions.clip(max=len(self.values) - 1)
        return np.where((share >= 0) & (share <= 1 + 1e-12), self.values[positions], np.nan)


def probabilities(option: str, given: Any) -> Array:
    """Read one probability or several, as distinct numbers strictly between 0 and 1."""
    listed = list(given) if np.ndim(given) and len(given) else [given]
    checked = [number_between(option, value, 0, 1) for value in listed]
    return np.array(list(dict.fromkeys(checked)))
