"""Pairing the two groups' rows: exactly by weight, or by the paper's random subsamples."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from svycausal.numerics.arrays import Array, stable_order


@dataclass(frozen=True, eq=False)
class Ranked:
    """A group's rows in order of their predictions. Rows with equal blocks form one class."""

    rows: Array
    weights: Array  # they sum to one
    classes: Array

    @classmethod
    def of(cls, members: Array, weights: Array, by_block: Array) -> Ranked:
        """Rank the `members` by their index x'b, which `by_block` holds block by block."""
        rows = np.flatnonzero(members)
        group_blocks = by_block.take(rows, axis=0)
        block_count = group_blocks.shape[1]
        index = np.einsum("ij,j->i", group_blocks, np.ones(block_count)).round(12)
        # Rows that tie in the prediction by coincidence are ordered by a mixture of their blocks.
        mixture = np.sqrt(np.arange(block_count) + 2)
        tie_breaker = np.einsum("ij,j->i", group_blocks, mixture).round(12)
        order = stable_order(index, tie_breaker, weights[rows])
        starts_class = (np.diff(index[order]) != 0) | (np.diff(tie_breaker[order]) != 0)
        rows = rows[order]
        return cls(rows, weights[rows] / weights[rows].sum(), np.r_[0, np.cumsum(starts_class)])

    @property
    def masses(self) -> Array:
        """Each class's share of the weight."""
        return np.bincount(self.classes, self.weights)

    @property
    def examples(self) -> Array:
        """The first row of each class."""
        return self.rows[np.flatnonzero(np.diff(self.classes, prepend=-1))]


@dataclass(frozen=True, eq=False)
class Pairs:
    """A row of each group, and the pair's share of the weight."""

    rows: tuple[Array, Array]
    masses: Array


class ExactPairs(NamedTuple):
    """The pairs in order of rank, with each pair's class in the first and in the second group."""

    pairs: Pairs
    classes: tuple[Array, Array]


def exact_pairs(first: Ranked, second: Ranked) -> ExactPairs:
    """Lay both groups along their cumulative weights, and cut wherever either's class changes."""
    first_ends = np.cumsum(first.masses)[:-1]
    second_ends = np.cumsum(second.masses)[:-1]
    edges = np.unique(np.concatenate([[0, 1], first_ends, second_ends]).clip(0, 1))
    first_classes = np.searchsorted(first_ends, edges[:-1], side="right")
    second_classes = np.searchsorted(second_ends, edges[:-1], side="right")
    rows = (first.examples[first_classes], second.examples[second_classes])
    return ExactPairs(Pairs(rows, np.diff(edges)), (first_classes, second_classes))


def drawn_pairs(
    first: Ranked, second: Ranked, rng: np.random.Generator, matching: str, pair_weights: str
) -> Pairs:
    """Draw subsamples of the smaller group's size, and match them by rank or at random."""
    size = min(len(first.rows), len(second.rows))
    by_weight = pair_weights == "both"
    first_drawn = _subsample(first, size, by_weight, rng)
    second_drawn = _subsample(second, size, by_weight, rng)
    if matching == "random":
        second_drawn = rng.permutation(second_drawn)
    if by_weight:
        masses = np.ones(size)
    elif pair_weights == "first":
        masses = first.weights[first_drawn]
    else:
        masses = second.weights[second_drawn]
    return Pairs((first.rows[first_drawn], second.rows[second_drawn]), masses / masses.sum())


def _subsample(group: Ranked, size: int, by_weight: bool, rng: np.random.Generator) -> Array:
    """Draw `size` of the group's positions, and return them in rank order.

    The draw `by_weight` is systematic. With equal weights, that is a simple random one.
    """
    shuffled = rng.permutation(len(group.rows))
    if not by_weight:
        return np.sort(shuffled[:size])
    points = (np.arange(size) + rng.random()) / size
    ends = np.cumsum(group.weights[shuffled])[:-1]
    return np.sort(shuffled[np.searchsorted(ends, points)])
