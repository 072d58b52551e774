"""Piecewise straight lines, to take out what an index predicts."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svycausal.numerics.arrays import Array

FLAT = 1e-14  # the variance of an index that does not vary


@dataclass(frozen=True, eq=False)
class Trend:
    """A weighted straight line in an index, in each of several bins."""

    centres: Array
    levels: Array
    slopes: Array

    @classmethod
    def fit(cls, bins: Array, count: int, index: Array, values: Array, weights: Array) -> Trend:
        sizes = np.bincount(bins, weights, count)

        def means(weighted: Array) -> Array:
            return np.bincount(bins, weighted, count) / np.where(sizes != 0, sizes, np.inf)

        centres, levels = means(weights * index), means(weights * values)
        apart = index - centres[bins]
        weighted = weights * apart
        variance, together = means(weighted * apart), means(weighted * values)
        return cls(centres, levels, together / np.where(variance > FLAT, variance, np.inf))

    def at(self, bins: Array, index: Array) -> Array:
        return self.levels[bins] + self.slopes[bins] * (index - self.centres[bins])
