"""Nearest neighbours among the controls that lie within calipers on some covariates."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from svycausal.methods.match.problem import TIED, WITHIN, Links, Problem, share_out
from svycausal.numerics.arrays import Array
from svycausal.parallel import progress

FIRST_LOOK = 32  # pools on each side of a focal row


class _Neighbours(NamedTuple):
    """The pools nearest to one focal row, in order of distance."""

    pools: Array
    distances: Array
    last_distance: float  # of the last pool wanted; infinite if there are too few


class _CaliperSearch:
    """A search among pools of controls that agree in their point and the calipers' covariates."""

    def __init__(self, problem: Problem) -> None:
        assert problem.covariates is not None
        self.problem = problem
        self.covariates = problem.covariates
        self.pools = replace(problem, points=np.hstack([problem.points, self.covariates])).pools()
        heads = self.pools.heads
        self.pool_points = problem.points[heads]
        self.pool_covariates = self.covariates[heads]
        self.free_counts = self.pools.sizes.copy()

        # Each row's window holds the pools of its cell that are within the first caliper.
        # Complex numbers sort by their real part, and then by their imaginary one.
        keys = problem.cells + 1j * self.covariates[:, 0]
        self.by_covariate = np.argsort(keys[heads], kind="stable")
        sorted_keys = keys[heads][self.by_covariate]
        reach = 1j * (1 + WITHIN)
        self.window_starts = np.searchsorted(sorted_keys, keys - reach)
        self.window_ends = np.searchsorted(sorted_keys, keys + reach, "right")

        # Each row's place is where it falls among the pools, by cell and then by score.
        pool_cells = problem.cells[heads]
        self.cell_edges = np.searchsorted(pool_cells, np.arange(problem.cells.max() + 2))
        self.places = np.searchsorted(
            pool_cells + 1j * self.pool_points[:, 0], problem.cells + 1j * problem.points[:, 0]
        )

    def nearest(self, row: int, count: int) -> _Neighbours:
        """Return the pools with the `count` nearest free controls, and any that tie.

        On one score it looks outward from the row's place, for as long as that is less work than
        trying every control within the first caliper.
        """
        problem = self.problem
        window = self.by_covariate[self.window_starts[row] : self.window_ends[row]]
        reach = FIRST_LOOK
        while problem.points.shape[1] == 1 and 4 * reach < len(window):
            cell = problem.cells[row]
            cell_start, cell_end = self.cell_edges[cell : cell + 2]
            start = max(self.places[row] - reach, cell_start)
            end = min(self.places[row] + reach, cell_end)
            just_outside = []
            if start > cell_start:
                just_outside.append(start - 1)
            if end < cell_end:
                just_outside.append(end)
            outside_distances = np.abs(self.pool_points[just_outside, 0] - problem.points[row, 0])
            nearest_outside = outside_distances.min(initial=np.inf)
            neighbours = self._nearest_among(row, np.arange(start, end), count)
            if min(neighbours.last_distance, problem.caliper) + TIED < nearest_outside:
                return neighbours
            reach *= 4
        return self._nearest_among(row, window, count)

    def _nearest_among(self, row: int, pools: Array, count: int) -> _Neighbours:
        """Return the nearest `count` of these pools that are free and within every caliper."""
        is_within = (
            np.abs(self.pool_covariates[pools] - self.covariates[row]).max(axis=1) <= 1 + WITHIN
        )
        pools = pools[is_within & (self.free_counts[pools] > 0)]
        distances = np.sqrt(
            np.square(self.pool_points[pools] - self.problem.points[row]).sum(axis=1)
        )
        last_distance = np.inf
        if len(pools) >= count:
            last_distance = np.partition(distances, count - 1)[count - 1]
        near = np.flatnonzero(distances <= min(last_distance + TIED, self.problem.caliper))
        near = near[distances[near].argsort(kind="stable")]
        return _Neighbours(pools[near], distances[near], last_distance)


def with_replacement(problem: Problem) -> Links:
    """Link each focal row to its nearest controls within the calipers, which others may reuse."""
    search = _CaliperSearch(problem)
    batches = []
    for row in progress(problem.focal, "matching"):
        pools, distances, _ = search.nearest(row, problem.ratio)
        if len(pools):
            batches.append(
                share_out(
                    np.array([row]), pools[None], distances[None], search.pools, problem.ratio
                )
            )
    if not batches:
        return Links.of_pairs(focal=np.empty(0), controls=np.empty(0), distance=np.empty(0))
    return Links.of_batches(batches, search.pools)


def greedy(problem: Problem) -> Links:
    """Give each focal row in turn its nearest free control within the calipers, `ratio` times."""
    search = _CaliperSearch(problem)
    waiting = list(problem.focal)
    ends = search.pools.starts + search.pools.sizes
    pairs = []
    for _ in range(min(problem.ratio, len(problem.controls))):
        served = []
        for row in progress(waiting, "matching"):
            pools, distances, _ = search.nearest(row, 1)
            if len(pools):
                next_free = ends[pools] - search.free_counts[pools]
                best = search.pools.ranks[next_free].argmin()
                search.free_counts[pools[best]] -= 1
                pairs.append((row, search.pools.rows[next_free[best]], distances[best]))
                served.append(row)
        waiting = served
    focal, controls, distance = np.array(pairs).reshape(-1, 3).T
    return Links.of_pairs(focal, controls, distance)
