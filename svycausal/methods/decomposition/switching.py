"""Fairlie's equations (4) to (7) over a set of pairs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from svycausal.methods.decomposition.orders import Plan
from svycausal.methods.decomposition.pairing import Pairs
from svycausal.numerics.arrays import Array, group_sums, row_blocks
from svycausal.numerics.families import Family
from svycausal.numerics.matrix import ModelMatrix
from svycausal.parallel import progress

Observer = Callable[[slice, Array, Array], None]


@dataclass(frozen=True, eq=False)
class Switched:
    values: Array  # the mean prediction for each subset
    contributions: Array
    gradient: Array  # blocks x coefficients, with the pairs held fixed


@dataclass(frozen=True, eq=False)
class Switching:
    """`by_block` holds each row's x'b by block; `membership` each column's block, or none."""

    matrix: ModelMatrix
    membership: Array
    intercept: float
    by_block: Array
    family: Family

    def run(self, pairs: Pairs, plan: Plan, observe: Observer | None = None) -> Switched:
        """A block contributes v(S) - v(S and the block), averaged over the plan's sets S.

        v(S) is the pairs' mean of F(x'b), where x takes the second row's values in the blocks of S,
        and the first row's in the rest. With two blocks in order, that is (4) and then (5).
        `observe` sees each run of pairs with its predictions and slopes: pairs x sets.
        """
        masses, count = pairs.masses, len(plan.subsets)
        values, slope_sums = np.zeros(count), [_ColumnSums(self.matrix, count) for _ in pairs.rows]
        parts = list(row_blocks(len(masses), max(count, len(self.matrix.at))))
        for part in parts if observe is None else progress(parts, "pairs"):
            one, other = (self.by_block[rows[part]] for rows in pairs.rows)
            linear_predictor = (other - one) @ plan.subsets.T
            linear_predictor += (self.intercept + one.sum(axis=1))[:, None]
            predicted, slope = (
                self.family.mean(linear_predictor),
                self.family.slope(linear_predictor),
            )
            values += masses[part] @ predicted
            for sums, rows in zip(slope_sums, pairs.rows):
                sums.add(rows[part], masses[part], slope)
            if observe is not None:
                observe(part, predicted, slope)
        switched = plan.subsets @ self.membership.T == 1
        gradient = plan.weights @ np.where(switched, slope_sums[1].total(), slope_sums[0].total())
        return Switched(values, plan.weights @ values, gradient)


class _ColumnSums:
    """slopes' diag(masses) X over many runs of rows. Factors are summed by code until the end."""

    def __init__(self, matrix: ModelMatrix, count: int) -> None:
        self.matrix = matrix
        self.dense = np.zeros((count, len(matrix.at)))
        self.by_code = [np.zeros((len(block.table), count)) for block in matrix.blocks]

    def add(self, rows: Array, masses: Array, slopes: Array) -> None:
        part = self.matrix.take(rows)
        self.dense += slopes.T @ (part.dense * masses[:, None])
        for sums, block in zip(self.by_code, part.blocks):
            sums += group_sums(block.codes, len(sums), block.weigh(masses), slopes)

    def total(self) -> Array:
        total = np.empty((len(self.dense), self.matrix.width))
        total[:, self.matrix.at] = self.dense
        for sums, block in zip(self.by_code, self.matrix.blocks):
            total[:, block.at] = sums.T @ block.table
        return total
