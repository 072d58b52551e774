"""Matching without replacement that makes the total distance least."""

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.methods.match.problem import WITHIN, Links, Problem
from svycausal.numerics.arrays import Array, split_rows

MAX_DISTANCES = 25_000_000


def optimal(problem: Problem) -> Links:
    count = int(problem.cells.max()) + 1
    focal, controls = (
        [rows[at] for at in split_rows(problem.cells[rows], count)]
        for rows in (problem.focal, problem.controls)
    )
    largest = max(len(f) * min(problem.ratio, len(c)) * len(c) for f, c in zip(focal, controls))
    if largest > MAX_DISTANCES:
        raise SvyCausalError(
            f"Optimal matching would need {largest:,} distances, over the limit of "
            f"{MAX_DISTANCES:,}. Split the problem with exact=, or use method='nearest'."
        )
    found = [_assign(problem, f, c) for f, c in zip(focal, controls) if len(f) and len(c)]
    pairs = np.hstack([np.empty((3, 0)), *found])
    return Links.of_pairs(pairs[0], pairs[1], pairs[2])


def _assign(problem: Problem, focal: Array, controls: Array) -> Array:
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    distances = cdist(problem.points[focal], problem.points[controls])
    ratio, longest = min(problem.ratio, len(controls)), distances.max() or 1.0
    allowed = distances <= problem.caliper
    if (covariates := problem.covariates) is not None:
        allowed &= cdist(covariates[focal], covariates[controls], "chebyshev") <= 1 + WITHIN
    # On a line many pairings have the least total; the small square picks the most even one.
    costs = distances / longest * (1 + 1e-6 * distances / longest)
    if allowed.all() and ratio * len(focal) <= len(controls):
        costs = np.tile(costs, (ratio, 1))
    else:
        # A reward beyond any total puts more matches first, and first matches before second ones.
        reward = 2.0 * min(ratio * len(focal), len(controls))
        costs = np.vstack([allowed * (costs - reward * (ratio - turn)) for turn in range(ratio)])
    slots, chosen = linear_sum_assignment(costs)
    choosers = slots % len(focal)
    real = allowed[choosers, chosen]
    return np.array([focal[choosers], controls[chosen], distances[choosers, chosen]])[:, real]
