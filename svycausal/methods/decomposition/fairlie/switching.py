"""Fairlie's equations (4) to (7) over a set of pairs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from svycausal.methods.decomposition.fairlie.orders import Plan
from svycausal.methods.decomposition.fairlie.pairing import Pairs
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

    @cached_property
    def dense_by_row(self) -> Array:
        """Pairs visit the rows out of order, which is slow in a matrix stored by column."""
        return np.ascontiguousarray(self.matrix.dense)

    def run(self, pairs: Pairs, plan: Plan, observe: Observer | None = None) -> Switched:
        """A block contributes v(S) - v(S and the block), averaged over the plan's sets S.

        v(S) is the pairs' mean of F(x'b), where x takes the second row's values in the blocks of S,
        and the first row's in the rest. With two blocks in order, that is (4) and then (5).
        `observe` sees each run of pairs with its predictions and slopes: pairs x sets.
        """
        masses, count = pairs.masses, len(plan.subsets)
        values, slope_sums = np.zeros(count), [_ColumnSums(self, count) for _ in pairs.rows]
        parts = list(row_blocks(len(masses), max(count, len(self.matrix.at)) // 2))
        sets = np.vstack([plan.subsets.T, np.ones(count)])
        for part in parts if observe is None else progress(parts, "pairs"):
            one, other = (self.by_block.take(rows[part], axis=0) for rows in pairs.rows)
            terms = np.column_stack([other - one, self.intercept + np.einsum("ij->i", one)])
            predicted, slope = self.family.mean_and_slope(terms @ sets)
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

    def __init__(self, switching: Switching, count: int) -> None:
        self.matrix = matrix = switching.matrix
        self.by_row = switching.dense_by_row
        self.dense = np.zeros((count, len(matrix.at)))
        self.by_code = [np.zeros((len(block.table), count)) for block in matrix.blocks]

    def add(self, rows: Array, masses: Array, slopes: Array) -> None:
        self.dense += slopes.T @ (self.by_row.take(rows, axis=0) * masses[:, None])
        for sums, block in zip(self.by_code, self.matrix.blocks):
            own = block.take(rows)
            sums += group_sums(own.codes, len(sums), own.weigh(masses), slopes)

    def total(self) -> Array:
        total = np.empty((len(self.dense), self.matrix.width))
        total[:, self.matrix.at] = self.dense
        for sums, block in zip(self.by_code, self.matrix.blocks):
            total[:, block.at] = sums.T @ block.table
        return total
