"""How the exactly paired contributions move with the weights and with the coefficients.

A change in either moves rows along the ranks, and so changes who is paired with whom. The
pairing is too rough to differentiate row by row, so its effect is averaged in bins of rank.
The equations are (F2) and (F3) in docs/methods/decomposition.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svycausal.methods.decomposition.fairlie.orders import Plan
from svycausal.methods.decomposition.fairlie.pairing import Pairs, Ranked, exact_pairs
from svycausal.methods.decomposition.fairlie.switching import Switched, Switching
from svycausal.numerics.arrays import Array, effective_size, group_sums, renumber, row_blocks
from svycausal.numerics.matrix import ModelMatrix
from svycausal.numerics.trend import FLAT

MOST_BINS = 100


@dataclass(frozen=True, eq=False)
class Linearised:
    """The contributions are the sum of the two groups' means of `parts` (rows x blocks).

    That holds for nearby weights too, so the parts give each row's influence. `reranking` is
    what the change of partners adds to the gradient in the coefficients.
    """

    switched: Switched
    parts: Array
    reranking: Array


def linearise(switching: Switching, groups: tuple[Ranked, Ranked], plan: Plan) -> Linearised:
    pairs, classes = exact_pairs(*groups)
    sizes = [effective_size(group.weights) for group in groups]
    larger, root = int(sizes[1] > sizes[0]), np.sqrt(min(sizes))
    ranks = _Ranks(switching, pairs, plan, int(np.clip(root, 1, MOST_BINS)))
    switched = switching.run(pairs, plan, ranks.observe)
    # With few distinct rows, sampling error moves a cut by less than the width of a class.
    discrete = len(pairs.masses) <= 2 * root
    along = ranks.steps(classes, larger) if discrete else ranks.integral(larger)
    own = (-1 if larger else 1) * switching.family.mean(switching.intercept + ranks.totals[larger])
    _share_out(own, along, pairs.masses)
    tables, places = (
        [np.zeros((1, along.shape[1]))],
        np.zeros(len(switching.by_block), dtype=np.intp),
    )
    # What is not linear in a pair goes to the smaller group's row, which has many partners.
    ranks.by_pair -= along
    for side, by_pair in ((larger, along), (1 - larger, ranks.by_pair)):
        count = len(groups[side].masses)
        covered = np.bincount(classes[side], pairs.masses, count)
        places[groups[side].rows] = sum(map(len, tables)) + groups[side].classes
        tables.append(
            group_sums(classes[side], count, pairs.masses / covered[classes[side]], by_pair)
        )
    parts = np.vstack(tables).take(places, axis=0)
    reranking = (
        np.zeros_like(switched.gradient) if discrete else ranks.reranking(0) + ranks.reranking(1)
    )
    return Linearised(switched, parts, reranking)


def _share_out(totals: Array | float, parts: Array, weights: Array) -> None:
    """Make each pair's parts add up to its total. In place, as these arrays are large."""
    remainders, shares = totals - np.einsum("ij->i", parts), variance_shares(parts, weights)
    for rows in row_blocks(*parts.shape):
        parts[rows] += np.outer(remainders[rows], shares)


def variance_shares(parts: Array, weights: Array) -> Array:
    """Each block's share of the parts' variance, by which a small remainder is divided."""
    centre = weights @ parts / weights.sum()
    variances = np.zeros(len(centre))
    for rows in row_blocks(*parts.shape):
        variances += weights[rows] @ (parts[rows] - centre) ** 2
    return (
        variances / variances.sum()
        if variances.sum() > 0
        else np.full(len(variances), 1 / len(variances))
    )


class _Ranks:
    """Sums along the ranks, gathered while the pairs are evaluated. Side 0 is the first group."""

    def __init__(self, switching: Switching, pairs: Pairs, plan: Plan, bins: int) -> None:
        self.switching = switching
        self.pairs = pairs
        self.plan = plan
        masses = pairs.masses
        middles = (np.cumsum(masses) - masses / 2) * bins
        self.bins = renumber(middles.astype(np.intp).clip(max=bins - 1), bins)[0]
        self.sizes = np.bincount(self.bins, masses)[:, None]
        ends = np.cumsum(np.bincount(self.bins))
        self.runs = [slice(start, end) for start, end in zip(np.r_[0, ends], ends)]
        self.by_block = [switching.by_block.take(rows, axis=0) for rows in pairs.rows]
        self.totals = [np.einsum("ij->i", own) for own in self.by_block]
        self.uses = 1 - plan.subsets, plan.subsets
        self.to_gains = [(plan.weights * self._partner_drift(side)).T.copy() for side in (0, 1)]
        self.slopes = np.zeros((len(self.sizes), len(plan.subsets)))
        self.by_pair = np.empty((len(masses), len(plan.weights)))
        self.partner_gains = [np.empty_like(self.by_pair) for _ in self.to_gains]

    def _partner_drift(self, side: int) -> Array:
        """Per unit of a row's own index, how far its partner moves each subset's index."""
        apart = self.totals[side] - self.pairs.masses @ self.totals[side]
        weighted = self.pairs.masses * apart
        return (
            self.uses[1 - side] @ (weighted @ self.by_block[1 - side]) / (weighted @ apart + 1e-24)
        )

    def observe(self, part: slice, predicted: Array, slope: Array) -> None:
        np.matmul(predicted, self.plan.weights.T, out=self.by_pair[part])
        self.slopes += group_sums(self.bins[part], len(self.sizes), self.pairs.masses[part], slope)
        for gain, to_gain in zip(self.partner_gains, self.to_gains):
            np.matmul(slope, to_gain, out=gain[part])

    def steps(self, classes: tuple[Array, Array], side: int) -> Array:
        """One side's part of each pair, exactly: the changes that come with its own class's."""
        own, other = (np.diff(classes[k], prepend=0) != 0 for k in (side, 1 - side))
        changes = np.diff(self.by_pair, axis=0, prepend=self.by_pair[:1])
        return np.cumsum(changes * (own / (1 + other))[:, None], axis=0)

    def integral(self, side: int) -> Array:
        """One side's part of each pair, smoothly: its gradient, integrated along the ranks."""
        own, slopes = self.by_block[side], self.slopes / self.sizes
        gradients = np.array([(self.plan.weights * slope) @ self.uses[side] for slope in slopes])
        centres = group_sums(self.bins, len(self.sizes), self.pairs.masses, own) / self.sizes
        jumps = np.einsum(
            "jkl,jl->jk", np.diff(gradients, axis=0), (centres[1:] + centres[:-1]) / 2
        )
        levels = np.vstack([np.zeros(own.shape[1]), np.cumsum(jumps, axis=0)])
        along = np.empty_like(own)
        for run, gradient, level in zip(self.runs, gradients, levels):
            along[run] = own[run] @ gradient.T.copy() - level
        return along

    def reranking(self, side: int) -> Array:
        """The covariance, given the rank, of a row's columns with its gain from a new partner."""
        masses, gains, matrix = self.pairs.masses, self.partner_gains[side], self.switching.matrix
        for run in self.runs:  # take out each bin's straight line in the rank's index
            shares, index = masses[run] / masses[run].sum(), self.totals[side][run]
            apart = index - shares @ index
            variance = shares @ apart**2
            line = np.array(
                [np.ones(len(apart)), apart * (variance**-0.5 if variance > FLAT else 0)]
            )
            gains[run] -= line.T @ ((line * shares) @ gains[run])
        _share_out(0.0, gains, masses)
        by_row = group_sums(self.pairs.rows[side], len(matrix), masses, gains)
        return ModelMatrix.of(by_row).cross(matrix, np.ones(len(matrix)))
