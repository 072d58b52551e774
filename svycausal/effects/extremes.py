"""Scores so extreme that no weighting is possible, or that an interval cannot be trusted."""

from __future__ import annotations

import numpy as np

from svycausal.effects.entropy import EntropyScore
from svycausal.effects.propensity_stage import DesignStage
from svycausal.errors import Notice, SvyCausalError, counted, listing, warning
from svycausal.numerics.arrays import Array, effective_size

CERTAIN = 1e-6  # a probability this near to 0 or 1
IMPOSSIBLE = 1e-14
LEAST_EFFECTIVE_SHARE = 0.25
LARGEST_SHARE = 0.1  # of one row in the total, if also five times what the survey gave any


def expected_share(population: Array, probabilities: Array, tilt: Array | float = 1.0) -> float:
    """The share of a group's effective size that weights of tilt / probability keep, on average.

    `probabilities` are of being in that group, for every row of the population.
    """
    tilted = population * tilt
    squares = (tilted * tilt) @ (1 / np.maximum(probabilities, 1e-14))
    return float(tilted.sum() ** 2 / ((population @ probabilities) * squares))


def extreme_weights(
    label: str, before: Array, after: Array, expected: float, advice: str
) -> list[Notice]:
    """An interval misses most often when the rare, heavy rows were not drawn.

    The weights in hand then look harmless, so their `expected` share is judged too.
    """
    size, left = effective_size(before), effective_size(after)
    largest = after.max() / after.sum()
    is_dominated = largest > max(LARGEST_SHARE, 5 * before.max() / before.sum())
    if left < LEAST_EFFECTIVE_SHARE * size or is_dominated:
        cause = (
            "The weights are extreme where {label}: they cut the effective sample size from "
            "{size:,.0f} to {left:,.0f}, and one row has {largest:.1%} of the total."
        )
    elif expected < LEAST_EFFECTIVE_SHARE:
        cause = (
            "Part of the population has almost no counterpart where {label}: the scores imply an "
            "effective sample size of {implied:,.0f}, though the weights in this sample give "
            "{left:,.0f}."
        )
    else:
        return []
    values = {"size": size, "left": left, "largest": largest, "implied": expected * size}
    return [warning(cause + " Intervals may then be too short.", advice, label=label, **values)]


def uneven_weights(stage: DesignStage, final: Array, advice: str) -> list[Notice]:
    """For each group that a score reweights."""
    groups, probabilities, notices = stage.groups, stage.score.probabilities, []
    weights, tilt = stage.sample.weights * stage.kept, stage.estimand.tilt(probabilities)
    is_entropy = isinstance(stage.score, EntropyScore)
    for label, members, own in zip(groups.labels, groups.masks, probabilities):
        rows = np.flatnonzero(members & stage.kept)
        # Entropy's implied scores say nothing of rows that were not drawn.
        expected = 1.0 if is_entropy else expected_share(weights, own, tilt)
        notices += extreme_weights(label, weights[rows], final[rows], expected, advice)
    return notices


def require_overlap(stage: DesignStage, advice: str) -> None:
    score, estimand = stage.score, stage.estimand
    if estimand.is_overlap or isinstance(score, EntropyScore):
        return
    bad = np.zeros(len(stage.kept), dtype=bool)
    for group, (members, own) in enumerate(zip(stage.groups.masks, score.probabilities)):
        if group != estimand.focal_group:
            bad |= members & (own < IMPOSSIBLE)
            if score.separating or not score.is_fitted:
                bad |= stage.target & (own < CERTAIN) & ~members
    if count := np.count_nonzero(bad & stage.kept):
        cause = f" ({listing(score.separating)} gives their group away)" if score.separating else ""
        raise SvyCausalError(
            f"The score is 0 or 1 in {counted(count, 'row')}{cause}, so no weighting can give the "
            f"{estimand.name}. {advice}"
        )
