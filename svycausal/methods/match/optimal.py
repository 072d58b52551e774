"""Matching without replacement that makes the total distance least."""

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.methods.match.problem import WITHIN, Links, Problem
from svycausal.numerics.arrays import Array, split_rows

MAX_DISTANCES = 25_000_000


def optimal(problem: Problem) -> Links:
    """Solve an assignment problem in each exact cell, unless one needs too many distances."""
    focal_by_cell = _split_by_cell(problem.focal, problem.cells)
    controls_by_cell = _split_by_cell(problem.controls, problem.cells)
    largest = max(
        len(focal) * min(problem.ratio, len(controls)) * len(controls)
        for focal, controls in zip(focal_by_cell, controls_by_cell)
    )
    if largest > MAX_DISTANCES:
        raise SvyCausalError(
            f"Optimal matching would need {largest:,} distances, over the limit of "
            f"{MAX_DISTANCES:,}. Split the problem with exact=, or use method='nearest'."
        )
    pairs_by_cell = [np.empty((3, 0))]
    for focal, controls in zip(focal_by_cell, controls_by_cell):
        if len(focal) and len(controls):
            pairs_by_cell.append(_assign(problem, focal, controls))
    focal, controls, distance = np.hstack(pairs_by_cell)
    return Links.of_pairs(focal, controls, distance)


def _split_by_cell(rows: Array, cells: Array) -> list[Array]:
    """Return those of the `rows` that are in each cell. `cells` covers all rows."""
    cell_count = int(cells.max()) + 1
    return [rows[positions] for positions in split_rows(cells[rows], cell_count)]


def _assign(problem: Problem, focal: Array, controls: Array) -> Array:
    """Return one cell's best pairs (3 x pairs): the focal row, the control and the distance."""
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    distances = cdist(problem.points[focal], problem.points[controls])
    ratio = min(problem.ratio, len(controls))
    longest = distances.max() or 1.0
    allowed = distances <= problem.caliper
    covariates = problem.covariates
    if covariates is not None:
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
    pairs = np.array([focal[choosers], controls[chosen], distances[choosers, chosen]])
    return pairs[:, allowed[choosers, chosen]]
