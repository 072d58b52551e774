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
    """Return the mean share of a group's effective size that weights of tilt / probability keep.

    `probabilities` are of being in that group, for every row of the population. With weights w,
    tilt h and probabilities p, the share is (sum w h)^2 / (sum(w p) sum(w h^2 / p)).
    """
    tilted = population * tilt
    squares = (tilted * tilt) @ (1 / np.maximum(probabilities, 1e-14))
    return float(tilted.sum() ** 2 / ((population @ probabilities) * squares))


def extreme_weights(
    label: str, before: Array, after: Array, expected: float, advice: str
) -> list[Notice]:
    """Warn if one group's weights `after` adjustment are much more uneven than `before`.

    An interval misses most often when the rare, heavy rows were not drawn. The weights in hand
    then look harmless, so their `expected` share is judged too.
    """
    size_before = effective_size(before)
    size_after = effective_size(after)
    largest_share = after.max() / after.sum()
    is_dominated = largest_share > max(LARGEST_SHARE, 5 * before.max() / before.sum())
    if size_after < LEAST_EFFECTIVE_SHARE * size_before or is_dominated:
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
    values = {
        "size": size_before,
        "left": size_after,
        "largest": largest_share,
        "implied": expected * size_before,
    }
    return [warning(cause + " Intervals may then be too short.", advice, label=label, **values)]


def uneven_weights(stage: DesignStage, final: Array, advice: str) -> list[Notice]:
    """Warn of extreme weights in each group that a score reweights."""
    groups = stage.groups
    probabilities = stage.score.probabilities
    weights = stage.sample.weights * stage.kept
    tilt = stage.estimand.tilt(probabilities)
    is_entropy = isinstance(stage.score, EntropyScore)
    notices = []
    for label, members, group_probabilities in zip(groups.labels, groups.masks, probabilities):
        rows = np.flatnonzero(members & stage.kept)
        # Entropy's implied scores say nothing of rows that were not drawn.
        expected = 1.0 if is_entropy else expected_share(weights, group_probabilities, tilt)
        notices += extreme_weights(label, weights[rows], final[rows], expected, advice)
    return notices


def require_overlap(stage: DesignStage, advice: str) -> None:
    """Raise an error if some rows have no chance of being in a group that is reweighted."""
    score = stage.score
    estimand = stage.estimand
    if estimand.is_overlap or isinstance(score, EntropyScore):
        return
    lacks_overlap = np.zeros(len(stage.kept), dtype=bool)
    for group, (members, probabilities) in enumerate(zip(stage.groups.masks, score.probabilities)):
        if group != estimand.focal_group:
            lacks_overlap |= members & (probabilities < IMPOSSIBLE)
            if score.separating or not score.is_fitted:
                lacks_overlap |= stage.target & (probabilities < CERTAIN) & ~members
    if count := np.count_nonzero(lacks_overlap & stage.kept):
        cause = f" ({listing(score.separating)} gives their group away)" if score.separating else ""
        raise SvyCausalError(
            f"The score is 0 or 1 in {counted(count, 'row')}{cause}, so no weighting can give the "
            f"{estimand.name}. {advice}"
        )
