"""Pairing the two groups' rows: exactly by weight, or by the paper's random subsamples."""

from __future__ import annotations

from dataclasses import dataclass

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
        rows = np.flatnonzero(members)
        own = by_block.take(rows, axis=0)
        # Rows that tie in the prediction by coincidence are ordered by a mixture of their blocks.
        mixtures = np.ones(own.shape[1]), np.sqrt(np.arange(own.shape[1]) + 2)
        total, other = (np.einsum("ij,j->i", own, m).round(12) for m in mixtures)
        order = stable_order(total, other, weights[rows])
        changes = (np.diff(total[order]) != 0) | (np.diff(other[order]) != 0)
        rows = rows[order]
        return cls(rows, weights[rows] / weights[rows].sum(), np.r_[0, np.cumsum(changes)])

    @property
    def masses(self) -> Array:
        return np.bincount(self.classes, self.weights)

    @property
    def examples(self) -> Array:
        return self.rows[np.flatnonzero(np.diff(self.classes, prepend=-1))]


@dataclass(frozen=True, eq=False)
class Pairs:
    """A row of each group, and the pair's share of the weight."""

    rows: tuple[Array, Array]
    masses: Array


def exact_pairs(first: Ranked, second: Ranked) -> tuple[Pairs, tuple[Array, Array]]:
    """Lay both groups along their cumulative weights, and cut wherever either's class changes.

    Also gives each pair's two classes.
    """
    ends = [np.cumsum(group.masses)[:-1] for group in (first, second)]
    edges = np.unique(np.concatenate([[0, 1], *ends]).clip(0, 1))
    one, other = (np.searchsorted(own, edges[:-1], side="right") for own in ends)
    return Pairs((first.examples[one], second.examples[other]), np.diff(edges)), (one, other)


def drawn_pairs(
    first: Ranked, second: Ranked, rng: np.random.Generator, matching: str, pair_weights: str
) -> Pairs:
    """Subsamples of the smaller group's size, matched by rank or at random."""
    size, by_weight = min(len(first.rows), len(second.rows)), pair_weights == "both"
    one, other = (_subsample(group, size, by_weight, rng) for group in (first, second))
    if matching == "random":
        other = rng.permutation(other)
    masses = (
        np.ones(size)
        if by_weight
        else first.weights[one]
        if pair_weights == "first"
        else second.weights[other]
    )
    return Pairs((first.rows[one], second.rows[other]), masses / masses.sum())


def _subsample(group: Ranked, size: int, by_weight: bool, rng: np.random.Generator) -> Array:
    """Positions in rank order. With equal weights, the systematic draw is a simple random one."""
    shuffled = rng.permutation(len(group.rows))
    if not by_weight:
        return np.sort(shuffled[:size])
    points = (np.arange(size) + rng.random()) / size
    return np.sort(shuffled[np.searchsorted(np.cumsum(group.weights[shuffled])[:-1], points)])
