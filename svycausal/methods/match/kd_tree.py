"""Nearest neighbours in several dimensions, on a k-d tree."""

import numpy as np

from svycausal.errors import SvyCausalError
from svycausal.methods.match.problem import TIED, Links, Problem, share_out
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.numerics.matrix import ModelMatrix
from svycausal.parallel import progress

FIRST_LOOK = 8


def mahalanobis_points(matrix: ModelMatrix, first: Array, kept: Array) -> Array:
    """Coordinates in which the unweighted pooled within-group covariance is the identity."""
    masks = [(kept & first) * 1.0, (kept & ~first) * 1.0]
    values = matrix.toarray()
    values -= values[kept.argmax()]  # a constant column becomes exactly zero
    means = [mask @ values / mask.sum() for mask in masks]
    within = (values - np.where(first[:, None], *means))[kept]
    sd = np.sqrt((within**2).sum(axis=0) / max(len(within) - 2, 1))
    varies = sd > 1e-12 * np.abs(values).max(axis=0)
    if not varies.any():
        raise SvyCausalError("No covariate varies within the groups, so there is no distance.")
    within = within[:, varies] / sd[varies]
    variances, axes = np.linalg.eigh(within.T @ within / max(len(within) - 2, 1))
    real = variances > 1e-10 * variances[-1]
    rotation = axes[:, real] / np.sqrt(variances[real]) / sd[varies, None]
    return np.einsum("ij,jk->ik", values[:, varies], rotation)  # equal rows stay exactly equal


class _Tree:
    """A tree on some pools. A further coordinate sets the exact cells out of each other's reach."""

    def __init__(self, problem: Problem, heads: Array) -> None:
        diameter = float(np.linalg.norm(np.ptp(problem.points, axis=0))) + 1
        self.points = np.column_stack([problem.points, problem.cells * 2 * diameter])
        self.reach = np.nextafter(min(problem.caliper, diameter), np.inf)
        self.heads = heads
        self.plant(np.arange(len(heads)))

    def plant(self, pools: Array) -> None:
        from scipy.spatial import KDTree

        self.pools, self.tree = pools, KDTree(self.points[self.heads[pools]])

    def query(self, rows: Array, count: int) -> tuple[Array, Array]:
        distances, found = self.tree.query(
            self.points[rows], count + 1, distance_upper_bound=self.reach
        )
        return self.pools.take(found, mode="clip"), distances


def with_replacement(problem: Problem) -> Links:
    pools = problem.pools()
    tree, found = _Tree(problem, pools.heads), []
    ratio = min(problem.ratio, len(pools.sizes))
    for part in progress(list(row_blocks(len(problem.focal), 128)), "matching"):
        focal, count = problem.focal[part], ratio
        while len(focal):
            candidates, distances = tree.query(focal, count)
            # A tie may run on beyond the pools fetched.
            unsure = np.isfinite(distances[:, -1]) & (
                distances[:, -1] <= distances[:, ratio - 1] + TIED
            )
            found.append(
                share_out(
                    focal[~unsure], candidates[~unsure], distances[~unsure], pools, problem.ratio
                )
            )
            focal, count = focal[unsure], 4 * count
    focal, pool, share, distance = (np.concatenate(parts) for parts in zip(*found))
    return Links(focal, pool, share, distance, pools)


def greedy(problem: Problem) -> Links:
    pools = problem.pools()
    tree = _Tree(problem, pools.heads)
    heads = pools.starts.copy()
    ends = pools.starts + pools.sizes
    pairs: list[tuple[int, int, float]] = []
    waiting, wasted = problem.focal, 0
    for _ in range(min(problem.ratio, len(pools.rows))):
        served = []
        for part in progress(list(row_blocks(len(waiting), 128)), "matching"):
            for row, candidates, distances in zip(
                waiting[part], *tree.query(waiting[part], FIRST_LOOK)
            ):
                while len(pairs) < len(pools.rows):
                    free = np.where(heads[candidates] < ends[candidates], distances, np.inf)
                    best = free.min()
                    if best + TIED < distances[-1] or np.isinf(distances[-1]):
                        if np.isfinite(best):
                            tied = candidates[free <= best + TIED]
                            pool = tied[pools.ranks[heads[tied]].argmin()]
                            pairs.append((row, pools.rows[heads[pool]], best))
                            served.append(row)
                            heads[pool] += 1
                        break
                    wasted += len(candidates)
                    if wasted > len(tree.pools):  # used-up pools now cost more than a new tree
                        tree.plant(np.flatnonzero(heads < ends))
                        wasted = 0
                    candidates, distances = tree.query(row, 2 * len(candidates))
        waiting = np.array(served, dtype=int)
    found = np.array(pairs).reshape(-1, 3).T
    return Links.of_pairs(found[0], found[1], found[2])
