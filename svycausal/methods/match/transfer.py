"""The survey weights that matches carry: their focal rows', their own, or their own rescaled."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from svycausal.methods.match.problem import Links
from svycausal.methods.match.search import Matching
from svycausal.numerics.arrays import Array, combine_codes, effective_size, split_rows

TransferRule = bool | Literal["local"]

FEWEST_IN_A_RUN = 40  # effective matches
FEWEST_IN_A_CELL = 20  # pairs


@dataclass(frozen=True, eq=False)
class Transfer:
    """The weights that one group's matches get from `links`; docs/methods/matching.md, (M1).

    Under local transfer a match j of focal row i gets ``share_ij * w_j * R_g``, where g is i's
    neighbourhood and R_g makes the neighbourhood's matches total its focal rows' weight.
    `rescaling` holds R_g for each focal row; it is 1 with own weights, and None under Lenis's rule.
    """

    links: Links
    survey_weights: Array
    rescaling: Array | None
    neighbourhoods: Array | None = None
    are_strata: bool = False  # of coarsened matching, whose controls all count

    @classmethod
    def of(
        cls, rule: TransferRule, links: Links, weights: Array, matching: Matching, scores: Array
    ) -> Transfer:
        if rule is False:
            return cls(links, weights, np.ones(len(weights)))
        if rule is True or (np.ptp(weights) == 0 and not matching.search.is_coarsened):
            return cls(links, weights, None)
        focal = matching.by_score[links.matched(len(weights))[matching.by_score]]
        effective = effective_size(weights * links.received(np.ones(len(weights))))
        size = run_length(len(focal), effective)
        are_strata, cells = matching.search.is_coarsened, matching.cells[focal]
        own = (
            combine_codes([cells])[0] if are_strata else neighbourhoods(scores[focal], cells, size)
        )
        ratios = np.bincount(own, weights[focal]) / np.bincount(
            own, links.match_means(weights)[focal]
        )
        codes, rescaling = np.zeros(len(weights), dtype=np.intp), np.zeros(len(weights))
        codes[focal], rescaling[focal] = own, ratios[own]
        return cls(links, weights, rescaling, codes, are_strata)

    @cached_property
    def control_weights(self) -> Array:
        if self.rescaling is None:
            return self.links.received(self.survey_weights)
        return self.survey_weights * self._uses

    @cached_property
    def _uses(self) -> Array:
        """How often each match is used, times its rescaling."""
        assert self.rescaling is not None
        return self.links.received(self.rescaling)

    def carried_weights(self) -> Array:
        """For each match, its control weight times the survey weight that one use of it carries."""
        weights = self.survey_weights
        if self.rescaling is None:
            return self.links.received(weights**2)
        return weights**2 * self.links.received(self.rescaling**2)

    def moved(self, fixed: Array, residuals: Array, usual_weights: Array) -> Array:
        """The influence that matches pass to their focal rows; docs/methods/matching.md, (M3).

        `fixed` is the part of each match's residual that the matching fixes, and `usual_weights`
        is the mean survey weight of matches at that place.
        """
        links, weights, rescaling = self.links, self.survey_weights, self.rescaling
        if rescaling is None:
            return weights * links.match_means(fixed) - self.control_weights * fixed
        if self.are_strata:  # each stratum's mean of it
            levels = links.match_means(weights * fixed) / np.maximum(
                links.match_means(weights), 1e-300
            )
            return weights * (levels - links.received(rescaling * levels))
        along = usual_weights * fixed
        moved = rescaling * links.match_means(along) - self._uses * along
        if (codes := self.neighbourhoods) is None:
            return moved
        sums = np.bincount(codes, rescaling * links.match_means(weights * residuals))
        levels = (sums / self._neighbourhood_weights)[codes] * (rescaling > 0)
        to_focal = levels * (weights - rescaling * links.match_means(usual_weights))
        return moved + to_focal - links.received(rescaling * levels) * (weights - usual_weights)

    @cached_property
    def _neighbourhood_weights(self) -> Array:
        assert self.neighbourhoods is not None and self.rescaling is not None
        return np.bincount(self.neighbourhoods, self.survey_weights * (self.rescaling > 0))

    def leverage_factor(self) -> Array | float:
        """1 / sqrt(1 - h), where h is a match's share of its neighbourhood's mean."""
        if self.neighbourhoods is None or self.rescaling is None or self.are_strata:
            return 1.0
        per_weight = self.rescaling / self._neighbourhood_weights[self.neighbourhoods]
        leverage = self.survey_weights * self.links.received(per_weight)
        return np.maximum(1 - leverage, 0.5) ** -0.5


def run_length(count: int, effective: float) -> float:
    """Return how many of `count` rows make a run, given the effective number of matches."""
    return max(count ** (2 / 3), FEWEST_IN_A_RUN * count / effective)


def neighbourhoods(scores: Array, cells: Array, size: float) -> Array:
    """Return a code for each row, given in order of the score, in runs of at least `size`.

    A ratio over k pairs has a bias of order 1 / k, and a run's spread of scores leaves one of order
    (k / n)^2. Runs of n^(2/3) pairs make both vanish faster than the standard error. Runs stay
    within exact cells and never split tied scores, so that both balance exactly. Cells too small
    for a ratio share their runs.
    """
    cells = np.where(np.bincount(cells)[cells] >= FEWEST_IN_A_CELL, cells + 1, 0)
    codes, start = np.empty(len(scores), dtype=np.intp), 0
    for rows in split_rows(*combine_codes([cells])):
        tied = np.cumsum(np.diff(scores[rows], prepend=scores[rows[0]]) != 0)
        counts = np.bincount(tied)
        heaps = counts >= FEWEST_IN_A_RUN
        heaps &= not 0 < counts[~heaps].sum() < FEWEST_IN_A_CELL
        others = counts * ~heaps
        runs = max(int(others.sum() / size), 1)
        middles = (np.cumsum(others) - others / 2) / max(others.sum(), 1)
        own = np.where(heaps, runs + np.cumsum(heaps), (middles * runs).astype(np.intp))
        codes[rows], start = start + own[tied], start + int(own.max()) + 1
    return combine_codes([codes])[0]
