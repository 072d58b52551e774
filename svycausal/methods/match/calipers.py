"""Nearest neighbours among the controls that lie within calipers on some covariates."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from svycausal.methods.match.problem import TIED, WITHIN, Links, Problem, share_out
from svycausal.numerics.arrays import Array
from svycausal.parallel import progress

FIRST_LOOK = 32


class _Admissible:
    """Pools of controls that agree in their point and in the calipers' covariates."""

    def __init__(self, problem: Problem) -> None:
        assert problem.covariates is not None
        self.problem, self.covariates = problem, problem.covariates
        self.pools = replace(problem, points=np.hstack([problem.points, self.covariates])).pools()
        heads = self.pools.heads
        self.points, self.values = problem.points[heads], self.covariates[heads]
        self.left = self.pools.sizes.copy()
        # Complex numbers sort by their real part, and then by their imaginary one.
        cells, own = problem.cells[heads], problem.cells + 1j * self.covariates[:, 0]
        self.by_covariate = np.argsort(own[heads])
        ordered, reach = own[heads][self.by_covariate], 1j * (1 + WITHIN)
        self.slices = (
            np.searchsorted(ordered, own - reach),
            np.searchsorted(ordered, own + reach, "right"),
        )
        self.cell_edges = np.searchsorted(cells, np.arange(problem.cells.max() + 2))
        self.places = np.searchsorted(
            cells + 1j * self.points[:, 0], problem.cells + 1j * problem.points[:, 0]
        )

    def nearest(self, row: int, count: int) -> tuple[Array, Array]:
        """Pools with the `count` nearest free controls and any that tie, and their distances.

        On one score it looks outward from the row's place, for as long as that is less work than
        trying every control within the first caliper.
        """
        problem, reach = self.problem, FIRST_LOOK
        everyone = self.by_covariate[self.slices[0][row] : self.slices[1][row]]
        while problem.points.shape[1] == 1 and 4 * reach < len(everyone):
            low, high = self.cell_edges[problem.cells[row] : problem.cells[row] + 2]
            start, end = max(self.places[row] - reach, low), min(self.places[row] + reach, high)
            edges = [
                k for k, is_inside in ((start - 1, start > low), (end, end < high)) if is_inside
            ]
            beyond = np.abs(self.points[edges, 0] - problem.points[row, 0]).min(initial=np.inf)
            pools, distances, last = self._among(row, np.arange(start, end), count)
            if min(last, problem.caliper) + TIED < beyond:
                return pools, distances
            reach *= 4
        return self._among(row, everyone, count)[:2]

    def _among(self, row: int, pools: Array, count: int) -> tuple[Array, Array, float]:
        within = np.abs(self.values[pools] - self.covariates[row]).max(axis=1) <= 1 + WITHIN
        pools = pools[within & (self.left[pools] > 0)]
        distances = np.sqrt(np.square(self.points[pools] - self.problem.points[row]).sum(axis=1))
        last = np.partition(distances, count - 1)[count - 1] if len(pools) >= count else np.inf
        near = np.flatnonzero(distances <= min(last + TIED, self.problem.caliper))
        near = near[distances[near].argsort()]
        return pools[near], distances[near], last


def with_replacement(problem: Problem) -> Links:
    search, found = _Admissible(problem), []
    for row in progress(problem.focal, "matching"):
        pools, distances = search.nearest(row, problem.ratio)
        if len(pools):
            found.append(
                share_out(
                    np.array([row]), pools[None], distances[None], search.pools, problem.ratio
                )
            )
    if not found:
        return Links.of_pairs(*np.empty((3, 0)))
    focal, pool, share, distance = (np.concatenate(parts) for parts in zip(*found))
    return Links(focal, pool, share, distance, search.pools)


def greedy(problem: Problem) -> Links:
    search, waiting = _Admissible(problem), list(problem.focal)
    ends, pairs = search.pools.starts + search.pools.sizes, []
    for _ in range(min(problem.ratio, len(problem.controls))):
        served = []
        for row in progress(waiting, "matching"):
            pools, distances = search.nearest(row, 1)
            if len(pools):
                heads = ends[pools] - search.left[pools]
                best = search.pools.ranks[heads].argmin()
                search.left[pools[best]] -= 1
                pairs.append((row, search.pools.rows[heads[best]], distances[best]))
                served.append(row)
        waiting = served
    return Links.of_pairs(*np.array(pairs).reshape(-1, 3).T)
