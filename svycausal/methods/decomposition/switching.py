"""Fairlie's equations (4) to (7) over a set of pairs."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from svycausal.methods.decomposition.orders import Plan
from svycausal.methods.decomposition.pairing import Pairs
from svycausal.numerics.arrays import Array, row_blocks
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
    """`indexes` holds each row's x'b by block; `membership` each column's block, or none."""

    matrix: ModelMatrix
    membership: Array
    intercept: float
    indexes: Array
    family: Family

    def run(self, pairs: Pairs, plan: Plan, observe: Observer | None = None) -> Switched:
        """`observe` sees each run of pairs with its predictions and slopes: pairs x subsets."""
        masses, count = pairs.masses, len(plan.subsets)
        values, pulls = np.zeros(count), np.zeros((2, count, self.matrix.width))
        parts = list(row_blocks(len(masses), max(count, self.matrix.width)))
        for part in parts if observe is None else progress(parts, "pairs"):
            one, other = (self.indexes[rows[part]] for rows in pairs.rows)
            index = (other - one) @ plan.subsets.T
            index += (self.intercept + one.sum(axis=1))[:, None]
            predicted, slope = self.family.mean(index), self.family.slope(index)
            values += masses[part] @ predicted
            for pull, rows in zip(pulls, pairs.rows):
                pull += slope.T @ (self.matrix.take(rows[part]).toarray() * masses[part, None])
            if observe is not None:
                observe(part, predicted, slope)
        switched = plan.subsets @ self.membership.T == 1
        gradient = plan.weights @ np.where(switched, pulls[1], pulls[0])
        return Switched(values, plan.weights @ values, gradient)
