"""How the exactly paired contributions move with the weights and with the coefficients.

A change in either moves rows along the ranks, and so changes who is paired with whom. The
pairing is too rough to differentiate row by row, so its effect is averaged in bins of rank.
The equations are (F2) and (F3) in docs/methods/decomposition.md.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from svycausal.methods.decomposition.orders import Plan
from svycausal.methods.decomposition.pairing import Pairs, Ranked, exact_pairs
from svycausal.methods.decomposition.switching import Switched, Switching
from svycausal.numerics.arrays import Array, effective_size, group_sums
from svycausal.numerics.trend import Trend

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
    along += np.outer(own - along.sum(axis=1), variance_shares(along, pairs.masses))
    parts = np.zeros_like(switching.by_block)
    # What is not linear in a pair goes to the smaller group's row, which has many partners.
    for side, by_pair in ((larger, along), (1 - larger, ranks.by_pair - along)):
        count = len(groups[side].masses)
        covered = np.bincount(classes[side], pairs.masses, count)[:, None]
        means = group_sums(classes[side], count, pairs.masses, by_pair) / np.where(
            covered, covered, 1
        )
        parts[groups[side].rows] = means[groups[side].classes]
    reranking = (
        np.zeros_like(switched.gradient) if discrete else ranks.reranking(0) + ranks.reranking(1)
    )
    return Linearised(switched, parts, reranking)


def variance_shares(parts: Array, weights: Array) -> Array:
    """Each block's share of the parts' variance, by which a small remainder is divided."""
    variances = weights @ (parts - weights @ parts / weights.sum()) ** 2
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
        self.bins = np.unique(middles.astype(int).clip(max=bins - 1), return_inverse=True)[1]
        self.sizes = np.bincount(self.bins, masses)[:, None]
        self.by_block = [switching.by_block[rows] for rows in pairs.rows]
        self.totals = [own.sum(axis=1) for own in self.by_block]
        self.uses = 1 - plan.subsets, plan.subsets
        self.drifts = [self._partner_drift(side) for side in (0, 1)]
        self.slopes = np.zeros((len(self.sizes), len(plan.subsets)))
        self.by_pair = np.empty((len(masses), len(plan.weights)))
        self.partner_gains = [np.empty_like(self.by_pair) for _ in self.drifts]

    def _partner_drift(self, side: int) -> Array:
        """Per unit of a row's own index, how far its partner moves each subset's index."""
        apart = self.totals[side] - self.pairs.masses @ self.totals[side]
        weighted = self.pairs.masses * apart
        return (
            self.uses[1 - side] @ (weighted @ self.by_block[1 - side]) / (weighted @ apart + 1e-24)
        )

    def observe(self, part: slice, predicted: Array, slope: Array) -> None:
        self.by_pair[part] = predicted @ self.plan.weights.T
        self.slopes += group_sums(self.bins[part], len(self.sizes), self.pairs.masses[part], slope)
        for gain, drift in zip(self.partner_gains, self.drifts):
            gain[part] = slope @ (self.plan.weights * drift).T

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
        runs = np.split(own, np.flatnonzero(np.diff(self.bins)) + 1)
        return np.vstack([run @ g.T - level for run, g, level in zip(runs, gradients, levels)])

    def reranking(self, side: int) -> Array:
        """The covariance, given the rank, of a row's columns with its gain from a new partner."""
        masses = self.pairs.masses
        total = self.totals[side]
        matrix = self.switching.matrix
        residuals, bins = self.partner_gains[side], (self.bins, len(self.sizes))
        for gain in residuals.T:  # in place, as these arrays are large
            gain -= Trend.fit(*bins, total, gain, masses).at(self.bins, total)
        remainder, rows = residuals.sum(axis=1), self.pairs.rows[side]
        by_row = (
            np.bincount(rows, masses * (gain - share * remainder), len(matrix))
            for gain, share in zip(residuals.T, variance_shares(residuals, masses))
        )
        return np.array([matrix.tdot(block) for block in by_row])
