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
        """Regress the values on the index in each of `count` bins. A flat index gets slope 0."""
        sizes = np.bincount(bins, weights, count)

        def means(weighted: Array) -> Array:
            return np.bincount(bins, weighted, count) / np.where(sizes != 0, sizes, np.inf)

        centres = means(weights * index)
        levels = means(weights * values)
        deviations = index - centres[bins]
        weighted = weights * deviations
        variance = means(weighted * deviations)
        covariance = means(weighted * values)
        return cls(centres, levels, covariance / np.where(variance > FLAT, variance, np.inf))

    def at(self, bins: Array, index: Array) -> Array:
        """Return the height of each row's line at its index."""
        return self.levels[bins] + self.slopes[bins] * (index - self.centres[bins])
