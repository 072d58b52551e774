"""Nearest neighbours in several dimensions, on a k-d tree."""

from typing import NamedTuple

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.methods.match.problem import TIED, Links, Problem, share_out
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.matrix import ModelMatrix
from svycausal.parallel import progress

FIRST_LOOK = 8  # pools fetched for a focal row


def mahalanobis_points(matrix: ModelMatrix, first: Array, kept: Array) -> Array:
    """Return coordinates whose unweighted pooled within-group covariance is the identity."""
    masks = [(kept & first).astype(float), (kept & ~first).astype(float)]
    values = matrix.toarray()
    values -= values[kept.argmax()]  # a constant column becomes exactly zero
    first_means, second_means = (mask @ values / mask.sum() for mask in masks)
    deviations = (values - np.where(first[:, None], first_means, second_means))[kept]
    degrees_of_freedom = max(len(deviations) - 2, 1)
    sd = np.sqrt((deviations**2).sum(axis=0) / degrees_of_freedom)
    varies = sd > 1e-12 * np.abs(values).max(axis=0)
    if not varies.any():
        raise SvyCausalError("No covariate varies within the groups, so there is no distance.")
    deviations = deviations[:, varies] / sd[varies]
    variances, axes = np.linalg.eigh(deviations.T @ deviations / degrees_of_freedom)
    is_beyond_rounding = variances > 1e-10 * variances[-1]
    rotation = (
        axes[:, is_beyond_rounding] / np.sqrt(variances[is_beyond_rounding]) / sd[varies, None]
    )
    return np.einsum("ij,jk->ik", values[:, varies], rotation)  # equal rows stay exactly equal


class _Candidates(NamedTuple):
    """The nearest pools, in order of distance, which is infinite for those out of reach."""

    pools: Array
    distances: Array


class _Tree:
    """A tree on some pools. A further coordinate sets the exact cells out of each other's reach."""

    def __init__(self, problem: Problem, heads: Array) -> None:
        diameter = float(np.linalg.norm(np.ptp(problem.points, axis=0))) + 1
        self.points = np.column_stack([problem.points, problem.cells * 2 * diameter])
        self.reach = np.nextafter(min(problem.caliper, diameter), np.inf)
        self.heads = heads
        self.build(np.arange(len(heads)))

    def build(self, pools: Array) -> None:
        """Build the tree anew, on these pools alone."""
        from scipy.spatial import KDTree

        self.pools = pools
        self.tree = KDTree(self.points[self.heads[pools]])

    def query(self, rows: Array, count: int) -> _Candidates:
        """Return each row's nearest `count` pools, and one more to show whether a tie runs on."""
        distances, positions = self.tree.query(
            self.points[rows], count + 1, distance_upper_bound=self.reach
        )
        return _Candidates(self.pools.take(positions, mode="clip"), distances)


def with_replacement(problem: Problem) -> Links:
    """Link each focal row to its nearest `ratio` controls, which others may reuse."""
    pools = problem.pools()
    tree = _Tree(problem, pools.heads)
    ratio = min(problem.ratio, len(pools.sizes))
    batches = []
    for block in progress(list(row_blocks(len(problem.focal), 128)), "matching"):
        focal = problem.focal[block]
        count = ratio
        while len(focal):
            candidates, distances = tree.query(focal, count)
            # A tie may run on beyond the pools fetched.
            farthest = distances[:, -1]
            unsure = np.isfinite(farthest) & (farthest <= distances[:, ratio - 1] + TIED)
            sure = ~unsure
            batches.append(
                share_out(focal[sure], candidates[sure], distances[sure], pools, problem.ratio)
            )
            focal = focal[unsure]
            count *= 4
    return Links.of_batches(batches, pools)


def greedy(problem: Problem) -> Links:
    """Give each focal row in turn its nearest free control, in `ratio` rounds."""
    pools = problem.pools()
    tree = _Tree(problem, pools.heads)
    next_free = pools.starts.copy()
    ends = pools.starts + pools.sizes
    pairs: list[tuple[int, int, float]] = []
    waiting = problem.focal
    wasted = 0  # candidates fetched in vain since the tree was built
    for _ in range(min(problem.ratio, len(pools.rows))):
        served = []
        for block in progress(list(row_blocks(len(waiting), 128)), "matching"):
            rows = waiting[block]
            first_look = tree.query(rows, FIRST_LOOK)
            for row, candidates, distances in zip(rows, first_look.pools, first_look.distances):
                while len(pairs) < len(pools.rows):
                    is_free = next_free[candidates] < ends[candidates]
                    free_distances = np.where(is_free, distances, np.inf)
                    shortest = free_distances.min()
                    # No pool beyond those fetched can be as near, or none is within reach.
                    if shortest + TIED < distances[-1] or np.isinf(distances[-1]):
                        if np.isfinite(shortest):
                            tied = candidates[free_distances <= shortest + TIED]
                            pool = tied[pools.ranks[next_free[tied]].argmin()]
                            pairs.append((row, pools.rows[next_free[pool]], shortest))
                            served.append(row)
                            next_free[pool] += 1
                        break
                    wasted += len(candidates)
                    if wasted > len(tree.pools):  # used-up pools now cost more than a new tree
                        tree.build(np.flatnonzero(next_free < ends))
                        wasted = 0
                    candidates, distances = tree.query(row, 2 * len(candidates))
        waiting = np.array(served, dtype=int)
    focal, controls, distance = np.array(pairs).reshape(-1, 3).T
    return Links.of_pairs(focal, controls, distance)
