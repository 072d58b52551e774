"""The warning for weights so uneven that an interval cannot be trusted."""

from __future__ import annotations

import numpy as np

from svycausal.numerics.arrays import Array, effective_size
from svycausal.results.analysis import Analysis

LEAST_EFFECTIVE_SHARE = 0.25


def expected_share(population: Array, chances: Array, target: Array | float = 1.0) -> float:
    """The share of a group's effective size that weights of target / chance keep, on average.

    `chances` are of being in that group, for every row of the population.
    """
    tilted = population * target
    squares = (tilted * target) @ (1 / np.maximum(chances, 1e-14))
    return float(tilted.sum() ** 2 / ((population @ chances) * squares))


def warn_of_extreme_weights(
    analysis: Analysis, label: str, before: Array, after: Array, expected: float, advice: str
) -> None:
    """An interval misses most often when the rare, heavy rows were not drawn.

    The weights in hand then look harmless, so their `expected` share is judged too.
    """
    sizes = [effective_size(w) for w in (before, after)]
    largest = after.max() / after.sum()
    if sizes[1] < LEAST_EFFECTIVE_SHARE * sizes[0] or (
        largest > 0.1 and largest > 5 * before.max() / before.sum()
    ):
        cause = (
            f"The weights are extreme where {label}: they cut the effective sample size from "
            f"{sizes[0]:,.0f} to {sizes[1]:,.0f}, and one row has {largest:.1%} of the total."
        )
    elif expected < LEAST_EFFECTIVE_SHARE:
        cause = (
            f"Part of the population has almost no counterpart where {label}: the scores imply an "
            f"effective sample size of {expected * sizes[0]:,.0f}, though the weights in this "
            f"sample give {sizes[1]:,.0f}."
        )
    else:
        return
    analysis.warn(f"{cause} Intervals may then be too short. {advice}")
