"""Nearest neighbours on one score, by sorted search: O(n log n) however the scores lie."""

import math

import numpy as np

from svycausal.methods.match.problem import TIED, Links, Pools, Problem, share_out
from svycausal.numerics.arrays import Array, row_blocks


def _neighbourhoods(problem: Problem, pools: Pools) -> tuple[Array, Array, Array]:
    """For each focal row: its cell's first pool, the first pool not below it, and the end."""
    points, cells = problem.points[:, 0], problem.cells
    distinct = np.unique(points[pools.heads])
    span = len(distinct) + 1

    def keys(rows: Array) -> Array:
        return cells[rows] * span + np.searchsorted(distinct, points[rows])

    ordered, floor = keys(pools.heads), cells[problem.focal] * span
    low, at, high = (
        np.searchsorted(ordered, k) for k in (floor, keys(problem.focal), floor + span)
    )
    return low, at, high


def with_replacement(problem: Problem) -> Links:
    pools, points = problem.pools(), problem.points[:, 0]
    low, at, high = _neighbourhoods(problem, pools)
    reach, positions, found = min(problem.ratio, len(pools.sizes)), points[pools.heads], []
    for part in row_blocks(len(at), 2 * reach):
        focal, candidates = problem.focal[part], at[part, None] + np.arange(-reach, reach)
        distances = np.abs(positions.take(candidates, mode="clip") - points[focal, None])
        outside = (candidates < low[part, None]) | (candidates >= high[part, None])
        distances[outside | (distances > problem.caliper)] = np.inf
        order = distances.argsort(axis=1)
        nearest = (np.take_along_axis(each, order, 1) for each in (candidates, distances))
        found.append(share_out(focal, next(nearest), next(nearest), pools, problem.ratio))
    focal, pool, share, distance = (np.concatenate(parts) for parts in zip(*found))
    return Links(focal, pool, share, distance, pools)


def greedy(problem: Problem) -> Links:
    """Used-up pools are skipped through pointers that shorten as they are followed."""
    pools, points = problem.pools(), problem.points[:, 0]
    # Pools are numbered from 1 here, between two that are never used up.
    positions = [-math.inf, *points[pools.heads].tolist(), math.inf]
    heads, ends = [0, *pools.starts.tolist(), 0], [0, *(pools.starts + pools.sizes).tolist(), 0]
    downward = list(range(len(positions)))
    upward, ranks = downward.copy(), pools.ranks
    bounds = ((bound + 1).tolist() for bound in _neighbourhoods(problem, pools))
    waiting = list(zip(problem.focal.tolist(), points[problem.focal].tolist(), *bounds))
    focal, taken, distances = [], [], []
    for _ in range(min(problem.ratio, len(pools.rows))):
        served = []
        for request in waiting:
            row, point, low, at, high = request
            below, above = _follow(downward, at - 1), _follow(upward, at)
            down = point - positions[below] if below >= low else math.inf
            up = positions[above] - point if above < high else math.inf
            tied = abs(down - up) <= TIED
            go_down = ranks[heads[below]] < ranks[heads[above]] if tied else down < up
            pool, distance = (below, down) if go_down else (above, up)
            if distance > problem.caliper or distance == math.inf:
                continue
            focal.append(row)
            taken.append(heads[pool])
            distances.append(distance)
            served.append(request)
            heads[pool] += 1
            if heads[pool] == ends[pool]:
                downward[pool], upward[pool] = pool - 1, pool + 1
        waiting = served
    return Links.of_pairs(
        np.array(focal), pools.rows[np.array(taken, dtype=int)], np.array(distances)
    )


def _follow(pointers: list[int], at: int) -> int:
    while pointers[at] != at:
        pointers[at] = pointers[pointers[at]]
        at = pointers[at]
    return at
