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

# Called with a run of pairs, their predictions, and their slopes
Observer = Callable[[slice, Array, Array], None]


@dataclass(frozen=True, eq=False)
class Switched:
    """What switching the blocks gives over one set of pairs."""

    values: Array  # the mean prediction for each subset
    contributions: Array
    gradient: Array  # blocks x coefficients, with the pairs held fixed


@dataclass(frozen=True, eq=False)
class Switching:
    """The reference model, arranged so that blocks can be switched between a pair's rows.

    `by_block` holds each row's x'b by block; `membership` each column's block, or none.
    """

    matrix: ModelMatrix
    membership: Array
    intercept: float
    by_block: Array
    family: Family

    @cached_property
    def dense_by_row(self) -> Array:
        """The dense columns, stored by row.

        Pairs visit the rows out of order, which is slow in a matrix stored by column.
        """
        return np.ascontiguousarray(self.matrix.dense)

    def run(self, pairs: Pairs, plan: Plan, observe: Observer | None = None) -> Switched:
        """Return the blocks' contributions over these pairs, and their gradient.

        A block contributes v(S) - v(S and the block), averaged over the plan's sets S.
        v(S) is the pairs' mean of F(x'b), where x takes the second row's values in the blocks of S,
        and the first row's in the rest. With two blocks in order, that is (4) and then (5).
        `observe` sees each run of pairs with its predictions and slopes: pairs x sets.
        """
        masses = pairs.masses
        first_rows, second_rows = pairs.rows
        set_count = len(plan.subsets)
        values = np.zeros(set_count)
        first_sums = _ColumnSums(self, set_count)
        second_sums = _ColumnSums(self, set_count)
        runs = list(row_blocks(len(masses), max(set_count, len(self.matrix.at)) // 2))
        # Each set's x'b is the changes in its blocks, plus the first row's x'b.
        terms_in_set = np.vstack([plan.subsets.T, np.ones(set_count)])
        tracked_runs = runs if observe is None else progress(runs, "pairs")
        for run in tracked_runs:
            first = self.by_block.take(first_rows[run], axis=0)
            second = self.by_block.take(second_rows[run], axis=0)
            terms = np.column_stack([second - first, self.intercept + np.einsum("ij->i", first)])
            predicted, slope = self.family.mean_and_slope(terms @ terms_in_set)
            values += masses[run] @ predicted
            first_sums.add(first_rows[run], masses[run], slope)
            second_sums.add(second_rows[run], masses[run], slope)
            if observe is not None:
                observe(run, predicted, slope)
        is_switched = plan.subsets @ self.membership.T == 1  # sets x columns
        gradient = plan.weights @ np.where(is_switched, second_sums.total(), first_sums.total())
        return Switched(values, plan.weights @ values, gradient)


class _ColumnSums:
    """The product slopes' diag(masses) X, gathered over many runs of rows.

    Factors are summed by code until the end.
    """

    def __init__(self, switching: Switching, set_count: int) -> None:
        matrix = switching.matrix
        self.matrix = matrix
        self.by_row = switching.dense_by_row
        self.dense = np.zeros((set_count, len(matrix.at)))
        self.by_code = [np.zeros((len(block.table), set_count)) for block in matrix.blocks]

    def add(self, rows: Array, masses: Array, slopes: Array) -> None:
        """Add one run of rows, whose `slopes` are rows x sets."""
        self.dense += slopes.T @ (self.by_row.take(rows, axis=0) * masses[:, None])
        for sums, block in zip(self.by_code, self.matrix.blocks):
            run_block = block.take(rows)
            sums += group_sums(run_block.codes, len(sums), run_block.weigh(masses), slopes)

    def total(self) -> Array:
        """Return the product so far: sets x columns."""
        total = np.empty((len(self.dense), self.matrix.width))
        total[:, self.matrix.at] = self.dense
        for sums, block in zip(self.by_code, self.matrix.blocks):
            total[:, block.at] = sums.T @ block.table
        return total
