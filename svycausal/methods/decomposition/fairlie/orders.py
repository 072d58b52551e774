"""The orders in which blocks switch from the first group's values to the second's."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from svycausal.numerics.arrays import Array

MOST_EXACT_BLOCKS = 12
SAMPLED_PAIRS = 100


@dataclass(frozen=True, eq=False)
class Plan:
    """The subsets of blocks to switch, and how to combine them into contributions.

    Contributions are weights @ v, with v the mean prediction once a subset has switched.
    For sampled orders, `samples` has such weights for each order and its reverse.
    """

    subsets: Array  # subsets x blocks, 0 or 1
    weights: Array  # blocks x subsets
    samples: Array | None = None

    def error(self, values: Array) -> float:
        """Return the largest standard error that sampling the orders gives a contribution."""
        if self.samples is None:
            return 0.0
        contributions = self.samples @ values  # sampled pairs of orders x blocks
        return float(contributions.std(axis=0, ddof=1).max() / math.sqrt(len(self.samples)))


def one_order(order: Array) -> Plan:
    """Return the plan in which each block contributes v before its turn, less v after it."""
    turns = np.argsort(order)
    switched = turns < np.arange(len(order) + 1)[:, None]
    identity = np.eye(len(order) + 1)
    return Plan(switched.astype(float), identity[turns] - identity[turns + 1])


def plan_for(order: str, blocks: int) -> Plan:
    """Return the plan for the option `order`, with this number of blocks."""
    if order == "given":
        return one_order(np.arange(blocks))
    if order == "reverse":
        return one_order(np.arange(blocks)[::-1])
    if blocks <= MOST_EXACT_BLOCKS:
        return _all_orders(blocks)
    return _sampled_orders(blocks)


def _all_orders(blocks: int) -> Plan:
    """Return the plan that averages over every order, which gives Shapley values.

    Of K blocks, block k contributes the sum over the sets S without k of
    (v(S) - v(S and k)) / (K choose(K - 1, |S|)).
    """
    subsets = (np.arange(2**blocks)[:, None] >> np.arange(blocks)) & 1
    # The share of orders in which a block follows exactly a given set of this size
    share = np.array([1 / (blocks * math.comb(blocks - 1, size)) for size in range(blocks)] + [0])
    sizes = subsets.sum(axis=1)[:, None]
    weights = np.where(subsets == 1, -share[sizes - 1], share[sizes])
    return Plan(subsets.astype(float), weights.T)


def _sampled_orders(blocks: int) -> Plan:
    """Return the plan that averages over a fixed sample of orders, each with its reverse."""
    rng = np.random.default_rng(0)
    plans = []
    for _ in range(SAMPLED_PAIRS):
        order = rng.permutation(blocks)
        plans += [one_order(order), one_order(order[::-1])]
    with_repeats = np.vstack([plan.subsets for plan in plans])
    subsets, positions = np.unique(with_repeats, axis=0, return_inverse=True)
    positions = positions.reshape(len(plans), -1)  # of each plan's subsets among the distinct ones
    samples = np.zeros((SAMPLED_PAIRS, blocks, len(subsets)))
    for k, plan in enumerate(plans):
        samples[k // 2][:, positions[k]] += plan.weights / 2
    return Plan(subsets, samples.mean(axis=0), samples)
