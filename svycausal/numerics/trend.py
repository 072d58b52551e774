"""Piecewise straight lines, to take out what an index predicts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svycausal.numerics.arrays import Array, group_means


@dataclass(frozen=True, eq=False)
class Trend:
    """A weighted straight line in an index, in each of several bins."""

    centres: Array
    levels: Array
    slopes: Array

    @classmethod
    def fit(cls, bins: Array, count: int, index: Array, values: Array, weights: Array) -> Trend:
        centres, levels = (group_means(bins, count, weights, x) for x in (index, values))
        apart = index - centres[bins]
        variance = group_means(bins, count, weights, apart**2)
        together = group_means(bins, count, weights, apart * values)
        return cls(
            centres,
            levels,
            np.divide(together, variance, out=np.zeros(count), where=variance > 1e-14),
        )

    def at(self, bins: Array, index: Array) -> Array:
        return self.levels[bins] + self.slopes[bins] * (index - self.centres[bins])
