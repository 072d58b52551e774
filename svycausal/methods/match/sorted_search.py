"""Nearest neighbours on one score, by sorted search: O(n log n) however the scores lie."""

import math
import sys
from typing import Any

import numpy as np

from svycausal.methods.match.problem import TIED, Links, Pools, Problem, share_out
from svycausal.numerics.arrays import Array, row_blocks
from svycausal.parallel import progress


def _brackets(problem: Problem, pools: Pools, positions: Array) -> tuple[Array, Array, Array]:
    """For each focal row: its cell's first pool, the first pool not below it, and the end."""
    points, cells = problem.points[:, 0], problem.cells
    heads, focal = pools.heads, problem.focal
    if not cells.any():
        at = np.searchsorted(positions, points[focal])
        return np.zeros_like(at), at, np.full_like(at, len(heads))
    # Complex numbers sort by their real part, and then by their imaginary one.
    at = np.searchsorted(cells[heads] + 1j * positions, cells[focal] + 1j * points[focal])
    bounds = np.searchsorted(cells[heads], np.arange(cells.max() + 2))
    return bounds[cells[focal]], at, bounds[cells[focal] + 1]


def with_replacement(problem: Problem) -> Links:
    pools, points = problem.pools(), problem.points[:, 0]
    positions, reach = points[pools.heads], min(problem.ratio, len(pools.sizes))
    low, at, high = _brackets(problem, pools, positions)
    found = []
    for part in row_blocks(len(at), 2 * reach):
        focal = problem.focal[part]
        candidates = at[part, None] + np.arange(-reach, reach)
        distances = np.abs(positions.take(candidates, mode="clip") - points[focal, None])
        outside = (candidates < low[part, None]) | (candidates >= high[part, None])
        distances[outside | (distances > problem.caliper)] = np.inf
        order = distances.argsort(axis=1)
        nearest = (np.take_along_axis(each, order, 1) for each in (candidates, distances))
        found.append(share_out(focal, next(nearest), next(nearest), pools, problem.ratio))
    focal, pool, share, distance = (np.concatenate(parts) for parts in zip(*found))
    return Links(focal, pool, share, distance, pools)


def greedy(problem: Problem) -> Links:
    pools, points = problem.pools(), problem.points[:, 0]
    positions = points[pools.heads]
    stock, waiting = _Stock(pools, positions), problem.focal
    bounds, found = np.array(_brackets(problem, pools, positions)) + 1, []
    for _ in range(min(problem.ratio, len(pools.rows))):
        taken = stock.serve(points[waiting], bounds, problem.caliper)
        waiting, bounds = waiting[taken >= 0], bounds[:, taken >= 0]
        found.append((waiting, pools.rows[taken[taken >= 0]]))
    focal, controls = (np.concatenate(parts) for parts in zip(*found))
    return Links.of_pairs(focal, controls, np.abs(points[focal] - points[controls]))


class _Stock:
    """The controls still free. Pools are numbered from 1, between two that never run out.

    Used-up pools are skipped through pointers, which shorten as they are followed. The arrays
    are memoryviews, as those are the quickest to index one item at a time.
    """

    def __init__(self, pools: Pools, positions: Array) -> None:
        numbers = np.arange(len(pools.sizes) + 2)
        self.arrays: list[Any] = [
            np.r_[-np.inf, positions, np.inf].data,
            np.r_[0, pools.starts, 0].data,
            np.r_[0, pools.starts + pools.sizes, 0].data,
            numbers.data,
            numbers.copy().data,
            pools.ranks.data,
        ]

    def serve(self, points: Array, bounds: Array, caliper: float) -> Array:
        """Give each point in turn its nearest free control: a position in the pools, or -1."""
        positions, heads, ends, downward, upward, ranks = self.arrays
        taken, inf, reach = [], math.inf, min(caliper, sys.float_info.max)
        favourites = self._favourites(points, bounds, reach)
        requests = zip(points.data, favourites.data, *(bound.data for bound in bounds))
        for point, pool, low, above, high in progress(requests, "matching", len(points)):
            if (head := heads[pool]) == (end := ends[pool]):
                below = above - 1
                while (link := downward[below]) != below:
                    downward[below] = below = downward[link]
                while (link := upward[above]) != above:
                    upward[above] = above = upward[link]
                down = point - positions[below] if below >= low else inf
                up = positions[above] - point if above < high else inf
                if down > reach and up > reach:
                    taken.append(-1)
                    continue
                if abs(down - up) <= TIED:
                    pool = below if ranks[heads[below]] < ranks[heads[above]] else above
                else:
                    pool = below if down < up else above
                head, end = heads[pool], ends[pool]
            taken.append(head)
            heads[pool] = head + 1
            if head + 1 == end:
                downward[pool], upward[pool] = pool - 1, pool + 1
        return np.array(taken, dtype=np.intp)

    def _favourites(self, points: Array, bounds: Array, reach: float) -> Array:
        """Each point's nearest pool, which spares the search while it lasts; 0 if unclear."""
        (low, above, high), positions = bounds, np.asarray(self.arrays[0])
        down = np.where(above > low, points - positions[above - 1], np.inf)
        up = np.where(above < high, positions[above] - points, np.inf)
        clear = (np.minimum(down, up) <= reach) & ((down < up - TIED) | (up < down - TIED))
        return (above - (down < up)) * clear
