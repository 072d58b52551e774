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
    """The contributions, as the sum of the two groups' means of `parts` (rows x blocks).

    That holds for nearby weights too, so the parts give each row's influence. `reranking` is
    what the change of partners adds to the gradient in the coefficients.
    """

    switched: Switched
    parts: Array
    reranking: Array


def linearise(switching: Switching, groups: tuple[Ranked, Ranked], plan: Plan) -> Linearised:
    """Pair the groups exactly, and split each pair's contributions between its two rows."""
    pairs, classes = exact_pairs(*groups)
    first_size, second_size = (effective_size(group.weights) for group in groups)
    larger = 1 if second_size > first_size else 0
    smaller = 1 - larger
    root_size = np.sqrt(min(first_size, second_size))
    ranks = _RankSums(switching, pairs, plan, bins=int(np.clip(root_size, 1, MOST_BINS)))
    switched = switching.run(pairs, plan, ranks.observe)

    # With few distinct rows, sampling error moves a cut by less than the width of a class.
    is_discrete = len(pairs.masses) <= 2 * root_size
    if is_discrete:
        reranking = np.zeros_like(switched.gradient)
    else:
        reranking = ranks.reranking(0) + ranks.reranking(1)
    ranks.partner_gains.clear()  # to make room for the parts
    larger_parts = ranks.steps(classes, larger) if is_discrete else ranks.integral(larger)
    # Over all blocks, a pair contributes its first row's prediction less its second row's.
    sign = 1 if larger == 0 else -1
    larger_totals = sign * switching.family.mean(switching.intercept + ranks.indices[larger])
    _share_out(larger_totals, larger_parts, pairs.masses)
    # What is not linear in a pair goes to the smaller group's row, which has many partners.
    smaller_parts = ranks.contributions
    smaller_parts -= larger_parts  # in place, as these arrays are large

    # A row takes the mean part of its class's pairs. Rows of neither group keep zeros.
    parts = np.zeros_like(switching.by_block)
    for side, pair_parts in ((larger, larger_parts), (smaller, smaller_parts)):
        group = groups[side]
        class_means = _class_means(classes[side], len(group.masses), pairs.masses, pair_parts)
        parts[group.rows] = class_means.take(group.classes, axis=0)
    return Linearised(switched, parts, reranking)


def _class_means(classes: Array, count: int, masses: Array, parts: Array) -> Array:
    """Return the mean of the pairs' `parts` in each class, weighted by their `masses`."""
    class_masses = np.bincount(classes, masses, count)
    return group_sums(classes, count, masses / class_masses[classes], parts)


def _share_out(totals: Array | float, parts: Array, weights: Array) -> None:
    """Make each row of `parts` (matched pairs x blocks of covariates) add up to its total.

    The remainder is small, and left by linearising each block. It goes to the blocks in proportion
    to their variances, so that one without variance gets none. This works in place, as the arrays
    are large.
    """
    remainders = totals - np.einsum("ij->i", parts)
    shares = variance_shares(parts, weights)
    for rows in row_blocks(*parts.shape):
        parts[rows] += np.outer(remainders[rows], shares)


def variance_shares(parts: Array, weights: Array) -> Array:
    """Return each block's share of the parts' variance, by which a small remainder is divided."""
    centre = weights @ parts / weights.sum()
    variances = np.zeros(len(centre))
    for rows in row_blocks(*parts.shape):
        variances += weights[rows] @ (parts[rows] - centre) ** 2
    if variances.sum() > 0:
        return variances / variances.sum()
    return np.full(len(variances), 1 / len(variances))


class _RankSums:
    """Sums along the ranks, gathered while the pairs are evaluated.

    Side 0 is the first group, and side 1 the second. A row's index is its x'b, without the
    intercept.
    """

    def __init__(self, switching: Switching, pairs: Pairs, plan: Plan, bins: int) -> None:
        self.switching = switching
        self.pairs = pairs
        self.plan = plan
        masses = pairs.masses
        middles = (np.cumsum(masses) - masses / 2) * bins
        self.bin_of_pair = renumber(middles.astype(np.intp).clip(max=bins - 1), bins)[0]
        self.bin_masses = np.bincount(self.bin_of_pair, masses)[:, None]
        ends = np.cumsum(np.bincount(self.bin_of_pair))
        self.bin_slices = [slice(start, end) for start, end in zip(np.r_[0, ends], ends)]

        # Each of these has an entry for each side.
        self.indices = [np.einsum("ij->i", switching.by_block)[rows] for rows in pairs.rows]
        self.supplies_block = (1 - plan.subsets, plan.subsets)  # subsets x blocks, 0 or 1
        self.gain_per_slope = [
            (plan.weights * self._partner_drift(side)).T.copy() for side in (0, 1)
        ]

        # `observe` fills these. The gains are d in (F3), for each side.
        self.slope_sums = np.zeros((len(self.bin_masses), len(plan.subsets)))  # bins x subsets
        self.contributions = np.empty((len(masses), len(plan.weights)))  # pairs x blocks
        self.partner_gains = [np.empty_like(self.contributions) for _ in (0, 1)]

    def _by_block(self, side: int) -> Array:
        """Return x'b by block for one side of each pair. It is large, and so is not kept."""
        return self.switching.by_block.take(self.pairs.rows[side], axis=0)

    def _partner_drift(self, side: int) -> Array:
        """Return how far a row's partner moves each subset's index, per unit of the row's index.

        That is the slope of the regression of the partner's blocks on the row's index.
        """
        partner = 1 - side
        centred = self.indices[side] - self.pairs.masses @ self.indices[side]
        weighted = self.pairs.masses * centred
        covariances = weighted @ self._by_block(partner)
        variance = weighted @ centred
        return self.supplies_block[partner] @ covariances / (variance + 1e-24)

    def observe(self, batch: slice, predicted: Array, slope: Array) -> None:
        """Record one batch of pairs, from its predictions and slopes (pairs x subsets)."""
        np.matmul(predicted, self.plan.weights.T, out=self.contributions[batch])
        self.slope_sums += group_sums(
            self.bin_of_pair[batch], len(self.bin_masses), self.pairs.masses[batch], slope
        )
        for gains, gain_per_slope in zip(self.partner_gains, self.gain_per_slope):
            np.matmul(slope, gain_per_slope, out=gains[batch])

    def steps(self, classes: tuple[Array, Array], side: int) -> Array:
        """Return one side's part of each pair exactly: the steps where its class changes, summed.

        Where both sides change class at once, from the pair (a, b) to (A, B), the step of the side
        that goes from a to A is its mean over the two partners. With c a pair's contributions,
        that is [c(A, b) - c(a, b) + c(A, B) - c(a, B)] / 2.
        """
        side_changes = np.diff(classes[side], prepend=classes[side][0]) != 0
        partner_changes = np.diff(classes[1 - side], prepend=classes[1 - side][0]) != 0
        steps = np.diff(self.contributions, axis=0, prepend=self.contributions[:1])
        steps[~side_changes] = 0

        after = np.flatnonzero(side_changes & partner_changes)
        before = after - 1
        first_rows, second_rows = self.pairs.rows
        contributions_of = self.switching.pair_contributions
        first_moved = contributions_of(first_rows[after], second_rows[before], self.plan)
        second_moved = contributions_of(first_rows[before], second_rows[after], self.plan)
        crossed = first_moved - second_moved if side == 0 else second_moved - first_moved
        steps[after] = (steps[after] + crossed) / 2
        return np.cumsum(steps, axis=0)

    def integral(self, side: int) -> Array:
        """Return one side's part of each pair smoothly: its gradient, integrated along the ranks.

        That is g in (F2). The gradient G is constant in a bin, so there g = G x - offset, where
        x is the row's x'b by block. The offsets make g continuous midway between the bins' means.
        """
        by_block = self._by_block(side)
        mean_slopes = self.slope_sums / self.bin_masses
        gradients = np.array(
            [(self.plan.weights * slope) @ self.supplies_block[side] for slope in mean_slopes]
        )
        bin_sums = group_sums(self.bin_of_pair, len(self.bin_masses), self.pairs.masses, by_block)
        bin_means = bin_sums / self.bin_masses
        boundaries = (bin_means[1:] + bin_means[:-1]) / 2
        jumps = np.einsum("jkl,jl->jk", np.diff(gradients, axis=0), boundaries)
        offsets = np.vstack([np.zeros(by_block.shape[1]), np.cumsum(jumps, axis=0)])
        parts = np.empty_like(by_block)
        for in_bin, gradient, offset in zip(self.bin_slices, gradients, offsets):
            parts[in_bin] = by_block[in_bin] @ gradient.T.copy() - offset
        return parts

    def reranking(self, side: int) -> Array:
        """Return one side's term E[Cov(x, d | rank)] in (F3): blocks x columns.

        x is a row's columns, and d its gain from a new partner. This overwrites the side's gains.
        """
        masses = self.pairs.masses
        gains = self.partner_gains[side]
        matrix = self.switching.matrix
        for in_bin in self.bin_slices:  # take out each bin's straight line in the rank's index
            shares = masses[in_bin] / masses[in_bin].sum()
            index = self.indices[side][in_bin]
            centred = index - shares @ index
            variance = shares @ centred**2
            scale = variance**-0.5 if variance > FLAT else 0
            orthonormal = np.array([np.ones(len(centred)), centred * scale])
            gains[in_bin] -= orthonormal.T @ ((orthonormal * shares) @ gains[in_bin])
        _share_out(0.0, gains, masses)
        gains_by_row = group_sums(self.pairs.rows[side], len(matrix), masses, gains)
        return ModelMatrix.of(gains_by_row).cross(matrix, np.ones(len(matrix)))
