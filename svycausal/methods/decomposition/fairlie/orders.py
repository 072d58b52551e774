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
    """Contributions are weights @ v, with v the mean prediction once a subset has switched.

    For sampled orders, `samples` has such weights for each order and its reverse.
    """

    subsets: Array  # subsets x blocks, 0 or 1
    weights: Array  # blocks x subsets
    samples: Array | None = None

    def error(self, values: Array) -> float:
        """The largest standard error of a contribution that comes from sampling the orders."""
        if self.samples is None:
            return 0.0
        return float(
            (self.samples @ values).std(axis=0, ddof=1).max() / math.sqrt(len(self.samples))
        )


def one_order(order: Array) -> Plan:
    turns, steps = np.argsort(order), np.eye(len(order) + 1)
    switched = turns < np.arange(len(order) + 1)[:, None]
    return Plan(switched.astype(float), steps[turns] - steps[turns + 1])


def plan_for(order: str, blocks: int) -> Plan:
    if order in ("given", "reverse"):
        return one_order(np.arange(blocks)[:: 1 if order == "given" else -1])
    return _all_orders(blocks) if blocks <= MOST_EXACT_BLOCKS else _sampled_orders(blocks)


def _all_orders(blocks: int) -> Plan:
    subsets = (np.arange(2**blocks)[:, None] >> np.arange(blocks)) & 1
    # The share of orders in which a block follows exactly a given set of this size
    share = np.array([1 / (blocks * math.comb(blocks - 1, size)) for size in range(blocks)] + [0])
    sizes = subsets.sum(axis=1)[:, None]
    return Plan(subsets.astype(float), np.where(subsets == 1, -share[sizes - 1], share[sizes]).T)


def _sampled_orders(blocks: int) -> Plan:
    rng = np.random.default_rng(0)
    drawn = [rng.permutation(blocks) for _ in range(SAMPLED_PAIRS)]
    plans = [one_order(order[::step]) for order in drawn for step in (1, -1)]
    subsets, position = np.unique(
        np.vstack([p.subsets for p in plans]), axis=0, return_inverse=True
    )
    samples = np.zeros((SAMPLED_PAIRS, blocks, len(subsets)))
    for k, (plan, at) in enumerate(zip(plans, position.reshape(len(plans), -1))):
        samples[k // 2][:, at] += plan.weights / 2
    return Plan(subsets, samples.mean(axis=0), samples)
